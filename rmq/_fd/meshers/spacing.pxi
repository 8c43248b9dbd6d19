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


def count_inside(
    const double[::1] drift not None, const double[::1] variance not None,
    const double[::1] sign_kept not None, double floor,
):
    """How many states lie before a wall: where the model is undefined, or has no noise and stops.

    A factor whose variance is given a `floor` has no noise anywhere, which then makes no wall.
    """
    cdef Py_ssize_t i
    if not drift.shape[0] == variance.shape[0] == sign_kept.shape[0]:
        raise ValueError("Each state needs its coefficients.")
    for i in range(1, drift.shape[0]):
        if not isfinite(drift[i] + variance[i]):
            return i
        if not (floor > 0 or drift[i] > 0 or (variance[i] > 0 and sign_kept[i] >= 0)):
            return i
    return drift.shape[0]


def outward_spacing(
    const double[::1] x not None, const double[::1] drifts not None,
    const double[::1] variances not None, const double[::1] high_variances not None, double tilt,
    double horizon, double core_time, double first_layer, double last_layer, double farthest,
):
    """At each state of a `Profile` out to `farthest`, z and the mesh's length; then the path's.

    The high variance sets z, and the usual one the length. A step adds the largest of: its local
    deviations, thinned in the tails; its gain in z; and what is needed to resolve the spread by
    `core_time`, and a layer of the given width at each end.
    """
    cdef Py_ssize_t i, count = x.shape[0]
    if not 0 < count == drifts.shape[0] == variances.shape[0] == high_variances.shape[0]:
        raise ValueError("Each state needs its coefficients.")
    far_array, length_array = np.zeros(count), np.zeros(count)
    cdef double[::1] far = far_array, lengths = length_array
    cdef double[ENERGIES] energies, actions, high_actions
    cdef double gap, drift, variance, pull, rate, step, y = 0, z = 0, last, path = 0, to_wall
    cdef bint has_high = False
    memset(actions, 0, sizeof(actions))
    energies[0], energies[1] = 0, LEAST_ENERGY
    for i in range(2, ENERGIES):
        energies[i] = energies[i - 1] * ENERGY_RATIO
    for i in range(1, count):
        gap, to_wall = fabs(x[i] - x[i - 1]), fabs(x[count - 1] - x[i - 1])
        drift, variance = 0.5 * (drifts[i] + drifts[i - 1]), 0.5 * (variances[i] + variances[i - 1])
        last, far[i] = z, far[i - 1]
        if -drift * horizon * BESIDE_WALL <= to_wall:
            if not has_high and high_variances[i] != variances[i]:
                has_high = True
                memcpy(high_actions, actions, sizeof(actions))
            z = deviations(gap, drift, &variances[i - 1], tilt, horizon, energies, actions)
            far[i] = z = min(z, farthest * farthest)
            if has_high:
                far[i] = deviations(
                    gap, drift, &high_variances[i - 1], tilt, horizon, energies, high_actions
                )
            if last == 0 and z > 1:  # the drift's path may end anywhere in this cell
                far[i] = z = 1
        pull = max(drifts[i - 1] - drifts[i], 0) / gap  # the speed of mean reversion
        rate = 1 / horizon + 2 * pull
        step = gap / sqrt(variance + (LEAST_NOISE * max(drift, 0)) ** 2 / rate + 1e-300)
        step = min(step, farthest * farthest * sqrt(horizon))
        y += step
        lengths[i] = lengths[i - 1] + max(
            step * sqrt(rate / (1 + (0.5 * (z + last) / CORE) ** 2)) if z < farthest else 0,
            widening(sqrt(1 + last * last), sqrt(1 + z * z), 1),
            widening(y - step, y, sqrt(core_time)),
            widening(fabs(x[i - 1] - x[0]), fabs(x[i] - x[0]), first_layer),
            widening(to_wall - gap, to_wall, last_layer),
        )
        if z == 0:
            path += step * sqrt(rate)
        if not far[i] < farthest:
            return far_array[:i + 1], length_array[:i + 1], path
    return far_array, length_array, path


def uneven_cells(
    const double[::1] x not None, const double[::1] values not None, double share, double floor
):
    """The cells over which the values do not change as the cells beside them suggest.

    The miss must exceed this `share` of the values, or of `floor` if that is larger.
    """
    cdef Py_ssize_t i
    cdef double before, gap, after, slope, expected
    if x.shape[0] != values.shape[0]:
        raise ValueError("Each state needs its value.")
    cells = []
    for i in range(1, x.shape[0] - 3):  # the last state may be a wall, with values of its own
        before, gap, after = x[i] - x[i - 1], x[i + 1] - x[i], x[i + 2] - x[i + 1]
        slope = (values[i] - values[i - 1]) / before
        expected = slope + ((values[i + 2] - values[i + 1]) / after - slope) * (
            (before + gap) / (before + 2 * gap + after)
        )
        if fabs(values[i + 1] - values[i] - gap * expected) > share * max(
            fabs(values[i]), fabs(values[i + 1]), floor
        ):
            cells.append(i)
    return cells


cdef inline double widening(double near, double far, double unit) noexcept:
    """The length between two distances, if cells are even out to CORE units and then geometric."""
    if not unit < INFINITY:
        return 0
    # This is CORE (asinh(far) - asinh(near)), with one logarithm.
    near, far = near / CORE / unit, far / CORE / unit
    return CORE * log((far + sqrt(1 + far * far)) / (near + sqrt(1 + near * near)))


cdef inline double deviations(
    double gap, double drift, const double* variances, double tilt, double horizon,
    const double* energies, double* actions,
) noexcept:
    """Add a cell, with the two `variances` at its ends, to each energy's integral; and return z."""
    cdef double most = 0, root, variance = 0.5 * (variances[0] + variances[1]) + 1e-300
    cdef double twice = 2 / horizon, per_variance = 1 / variance
    cdef int k
    drift += tilt * fabs(variances[1] - variances[0]) / gap
    for k in range(ENERGIES):  # the compiler vectorises this loop, as it holds no maximum
        root = sqrt(drift * drift + twice * energies[k] * variance)
        if drift > 0:
            actions[k] += gap * twice * energies[k] / (root + drift)
        else:
            actions[k] += gap * (root - drift) * per_variance
    for k in range(ENERGIES):
        most = max(most, actions[k] - energies[k])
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


def coarse_cells(
    const double[::1] states not None, const double[::1] lengths not None, list fixed, double cell
):
    """Cut the way between increasing `fixed` states into even lengths of about `cell`.

    Returns the nodes; each cell's middle, by length; and its bend, as `subdivided` takes it.
    """
    if not 0 < states.shape[0] == lengths.shape[0] or len(fixed) < 2:
        raise ValueError("Cells need a spacing and two ends.")
    cdef Py_ssize_t n = states.shape[0], i = 0, k, count
    cdef double first, half, bend
    marks = interpolated(fixed, states, lengths)
    counts = [max(round((marks[k + 1] - marks[k]) / cell), 1) for k in range(len(marks) - 1)]
    result = np.empty(sum(counts) + 1), np.empty(sum(counts)), np.empty(sum(counts))
    cdef double[::1] nodes, middles, bends
    nodes, middles, bends = result
    for node, first, last, count in zip(fixed, marks, marks[1:], counts):
        half = 0.5 * (last - first) / count
        for k in range(count):
            nodes[i + k] = on_polyline(first + 2 * k * half, &lengths[0], &states[0], n)
            middles[i + k] = on_polyline(first + (2 * k + 1) * half, &lengths[0], &states[0], n)
        nodes[i] = node
        i += count
    nodes[i] = fixed[len(counts)]
    for k in range(i):
        bend = 2 * log((nodes[k + 1] - middles[k]) / (middles[k] - nodes[k]))
        bends[k] = min(max(bend, -MAX_BEND), MAX_BEND) if bend == bend else 0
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
