# How far a factor can get from its start, and how closely nodes should lie on the way.
#
# By large deviations, the chance of reaching x within T is about exp(-z^2 / 2), where
#
#     z^2 / 2 = max over E >= 0 of  (integral to x of (sqrt(b^2 + 2 E v) - b) / v)  -  E T,
#
# with b the outward drift and v the variance. So z counts deviations from the drift's own path, and
# is exact for Brownian motion with drift and for Ornstein-Uhlenbeck.

cdef double LEAST_ENERGY = 0.05, ENERGY_RATIO = 2.5  # times 1 / T; a finer ladder adds under 5%
cdef double CORE = 1.5  # deviations, past which cells widen; more serves far strikes, at a cost
cdef double LEAST_NOISE = 0.02  # of the drift's move, so that a path spans at most 50 deviations
# Of the inward drift's move. Nearer a wall z stops growing, for cells that crowded on toward it
# would have rates so high that rounding decided on exercise. More resolves less of the wall.
cdef double BESIDE_WALL = 1e-4
cdef double MAX_BEND = 12  # in logarithm, between the widths at the two ends of a cell

cdef enum:
    ENERGIES = 20


def count_inside(const double[:, ::1] sampled not None, bint is_still):
    """The surveyed states before a wall: where the model is undefined, or has no noise and stops.

    Rows are the outward drift, the usual variance, a high one, and the diffusion times the one
    before. A factor that `is_still` has no noise anywhere, which then makes no wall.
    """
    cdef Py_ssize_t i
    if sampled.shape[0] != 4:
        raise ValueError("Each state needs its samples.")
    for i in range(1, sampled.shape[1]):
        if not isfinite(sampled[0, i] + sampled[2, i]):
            return i
        if not (is_still or sampled[0, i] > 0 or (sampled[2, i] > 0 and sampled[3, i] >= 0)):
            return i
    return sampled.shape[1]


def outward_spacing(
    const double[:, ::1] side not None, int sign, double horizon, double core_time,
    double farthest, bint is_tilted,
):
    """Rows of states, z and the mesh's length, out to `farthest`; and the path's length.

    `side` has rows of states from the start outward, the outward drift, the usual variance and a
    high one. Lengths are in local deviations. The usual variance sets them, and the high one z.
    `is_tilted` adds the drift that a payoff which grows like the diffusion would feel. Near the
    start, nodes also resolve `core_time`. Both z and the length get the `sign`.
    """
    cdef Py_ssize_t i, count = side.shape[1]
    if side.shape[0] != 4 or not count:
        raise ValueError("A side needs its start.")
    result = np.zeros((3, count))
    cdef double[:, ::1] out = result
    cdef double[2 * ENERGIES] actions
    cdef double high = 0, length = 0
    cdef double gap, drift, variance, pull, rate, step, y = 0, z = 0, last, path = 0, thinning
    memset(actions, 0, sizeof(actions))
    out[0, 0] = side[0, 0]
    for i in range(1, count):
        gap, drift = fabs(side[0, i] - side[0, i - 1]), 0.5 * (side[1, i] + side[1, i - 1])
        variance, last = 0.5 * (side[2, i] + side[2, i - 1]), z
        pull = max(side[1, i - 1] - side[1, i], 0) / gap  # the speed of mean reversion
        if -drift * horizon * BESIDE_WALL <= fabs(side[0, count - 1] - side[0, i - 1]):
            high = z = min(deviations(side, i, 2, horizon, is_tilted, actions), farthest * farthest)
            if side[3, i] != side[2, i] or actions[ENERGIES + 1]:
                high = deviations(side, i, 3, horizon, is_tilted, actions + ENERGIES)
        rate = 1 / horizon + 2 * pull
        step = gap / sqrt(variance + (LEAST_NOISE * max(drift, 0)) ** 2 / rate + 1e-300)
        step = min(step, farthest * farthest * sqrt(horizon))
        thinning = sqrt(1 + (0.5 * (z + last) / CORE) ** 2)
        y += step
        length += max(
            step * sqrt(rate) / thinning if z < farthest else 0,
            CORE * (asinh(sqrt(1 + z * z) / CORE) - asinh(sqrt(1 + last * last) / CORE)),
            CORE * (asinh(y / CORE / sqrt(core_time)) - asinh((y - step) / CORE / sqrt(core_time))),
        )
        if z == 0:
            path += step * sqrt(rate)
        out[0, i], out[1, i], out[2, i] = side[0, i], sign * high, sign * length
        if not high < farthest:
            return result[:, :i + 1], path
    return result, path


cdef inline double deviations(
    const double[:, ::1] side, Py_ssize_t i, Py_ssize_t row, double horizon, bint is_tilted,
    double* actions,
) noexcept:
    """Add the cell that ends at state i to each energy's integral, and return z there."""
    cdef double gap = fabs(side[0, i] - side[0, i - 1]), energy = 0, most = 0, root
    cdef double variance = 0.5 * (side[row, i] + side[row, i - 1]) + 1e-300
    cdef double drift = 0.5 * (side[1, i] + side[1, i - 1])
    cdef int k
    if is_tilted:
        drift += 0.25 * fabs(side[row, i] - side[row, i - 1]) / gap
    for k in range(ENERGIES):
        root = sqrt(drift * drift + 2 * energy * variance)
        root = 2 * energy / (root + drift) if drift > 0 else (root - drift) / variance
        actions[k] += gap * root
        most = max(most, actions[k] - energy * horizon)
        energy = energy * ENERGY_RATIO if k else LEAST_ENERGY / horizon
    return sqrt(2 * most)


cdef double on_polyline(
    double x, const double* xs, const double* ys, Py_ssize_t count
) noexcept nogil:
    """As `np.interp`, whose calls would be a good part of a small price's time."""
    cdef Py_ssize_t low = 0, high = count - 1, middle
    if not xs[0] <= x < xs[high]:
        return ys[0] if x < xs[0] else ys[high]
    while high - low > 1:
        middle = (low + high) // 2
        if xs[middle] <= x:
            low = middle
        else:
            high = middle
    return ys[low] + (x - xs[low]) / (xs[high] - xs[low]) * (ys[high] - ys[low])


def interpolated(list points, const double[::1] xs not None, const double[::1] ys not None):
    if not 0 < xs.shape[0] == ys.shape[0]:
        raise ValueError("Each x needs its y.")
    return [on_polyline(x, &xs[0], &ys[0], xs.shape[0]) for x in points]


def coarse_cells(const double[:, ::1] table not None, list fixed, double cell):
    """Cut the way between increasing `fixed` states into even lengths of about `cell`.

    `table` is as from `outward_spacing`. Returns rows of the nodes and their z, and of the bend
    and the middle of the cell that follows each.
    """
    if table.shape[0] != 3 or not table.shape[1] or len(fixed) < 2:
        raise ValueError("Cells need a table and two ends.")
    cdef const double* states = &table[0, 0]
    cdef const double* lengths = &table[2, 0]
    cdef Py_ssize_t n = table.shape[1], i = 0, k, count
    cdef double first, half, bend
    marks = [on_polyline(x, states, lengths, n) for x in fixed]
    counts = [max(round((marks[k + 1] - marks[k]) / cell), 1) for k in range(len(marks) - 1)]
    result = np.zeros((4, sum(counts) + 1))
    cdef double[:, ::1] out = result
    for node, first, last, count in zip(fixed, marks, marks[1:], counts):
        half = 0.5 * (last - first) / count
        for k in range(count):
            out[0, i + k] = on_polyline(first + 2 * k * half, lengths, states, n)
            out[3, i + k] = on_polyline(first + (2 * k + 1) * half, lengths, states, n)
        out[0, i] = node
        i += count
    out[0, i] = fixed[len(counts)]
    for k in range(i + 1):
        out[1, k] = on_polyline(out[0, k], states, &table[1, 0], n)
    for k in range(i):
        bend = 2 * log((out[0, k + 1] - out[3, k]) / (out[3, k] - out[0, k]))
        out[2, k] = min(max(bend, -MAX_BEND), MAX_BEND) if bend == bend else 0
    return result


def subdivided(const double[::1] nodes not None, const double[::1] bends not None, int parts):
    """Cut each cell in parts whose widths grow by exp(bend) from one end to the other.

    A bend of plus or minus infinity crowds them as squares toward the first or the last end.
    """
    cdef Py_ssize_t j, k, cells = bends.shape[0]
    cdef double s, bend
    if nodes.shape[0] != cells + 1 or parts < 1:
        raise ValueError("Each cell needs its bend.")
    result = np.empty(cells * parts + 1)
    cdef double[::1] x = result
    for j in range(cells):
        bend = bends[j]
        for k in range(parts):
            s = <double>k / parts
            if not isfinite(bend):
                s = s * s if bend > 0 else s * (2 - s)
            elif bend:
                s = expm1(bend * s) / expm1(bend)
            x[j * parts + k] = nodes[j] + s * (nodes[j + 1] - nodes[j])
    x[cells * parts] = nodes[cells]
    return result
