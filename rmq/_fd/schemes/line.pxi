# One factor. A step is the L-stable Runge-Kutta rule of second order with two equal solves:
#
#     z = S u,    u = S (u + (z - u) (1 - g) / g),    S = (1 - g dt G)^-1,    g = 1 - 1 / sqrt(2).

cdef double STAGE = 1 - sqrt(0.5)
cdef double SPENT = 1e-3  # of c in `paste`; a smaller correction is not passed to further nodes

cdef enum:
    BOTH_SIDES = 2  # `Region.ANYWHERE`; exercise at the lowest nodes is 0, and at the highest 1


@cython.final
cdef class Line:
    """A chain on increasing nodes. It takes values back, or if `direction` is 1, weights on."""

    cdef const double[::1] x
    cdef int[2] ends
    cdef Py_ssize_t size, used  # nodes, and lanes of the block in hand
    cdef double outflow
    cdef bint is_forward, pastes
    cdef Buffer memory
    cdef double* factors  # for either direction of the solve
    cdef double* stage
    cdef double* spare
    cdef double[2 * RMQ_WIDE] edges

    def __init__(self, const double[::1] x not None, ends, double outflow, int direction):
        if x.shape[0] < 3:
            raise ValueError("A line needs three nodes.")
        self.x, self.size, self.outflow, self.is_forward = x, x.shape[0], outflow, direction > 0
        self.ends[0], self.ends[1] = ends
        self.memory = Buffer()

    def generator(self, const double[:, ::1] fields not None):
        """Its three diagonals, from each node's drift, variance and discount rate."""
        cdef Py_ssize_t i, n = self.size
        cdef const double* x = &self.x[0]
        cdef Pair rates
        if fields.shape[0] != 3 or fields.shape[1] != n:
            raise ValueError("Each node needs its fields.")
        result = np.zeros((3, n))
        cdef double[:, ::1] g = result
        for i in range(n):
            if is_given(n, i, self.ends):
                continue
            rates = jump_rates(x, n, i, self.ends, fields[0, i], fields[1, i], self.outflow)
            g[1, i] = -rates.below - rates.above - fields[2, i]
            if not self.is_forward:
                g[0, i], g[2, i] = rates.below, rates.above
                continue
            if i > 0:
                g[2, i - 1] = rates.below
            if i < n - 1:
                g[0, i + 1] = rates.above
        return result

    def roll(
        self, double[:, :, ::1] values not None, const double[:, :, ::1] generators not None,
        const double[::1] times not None, double middle, double half_span,
        const double[:, :, ::1] obstacle=None, int side=0,
        const double[:, :, ::1] earlier_obstacle=None, const double[:, :, ::1] end_values=None,
    ):
        """Step `values` along `times`, in place.

        `generators` are the coefficients of a polynomial in (t - middle) / half_span. If
        `half_span` is 0, there is one for each step instead. For a single step, an obstacle may
        move from `earlier_obstacle`, and a barrier's values to `end_values`.
        """
        cdef Py_ssize_t n = self.size, columns = values.shape[2], steps = times.shape[0] - 1, i
        check_steps(generators.shape[0], steps, half_span)
        if (
            values.shape[0] != n or generators.shape[1] != 3 or generators.shape[2] != n
            or not (fits(obstacle, n, 1, columns) and fits(earlier_obstacle, n, 1, columns))
            or not (fits(values, n, 1, columns) and fits(end_values, 2, 1, columns))
        ):
            raise ValueError("The arrays do not fit the line.")
        cdef Py_ssize_t wide = block_width(columns), padded = (columns + wide - 1) // wide * wide
        self.factors = aligned(self.memory, n * (6 * RMQ_STEPS + 2 * wide) + (3 * n + 2) * padded)
        self.stage = self.factors + 6 * RMQ_STEPS * n
        self.spare = self.stage + wide * n
        cdef Blocks blocks = Blocks(columns, self.spare + wide * n, NULL, NULL, NULL)
        memset(self.stage, 0, wide * n * sizeof(double))
        self.pastes = earlier_obstacle is None
        if obstacle is not None:
            blocks.obstacle = blocks.earlier = blocks.values + padded * n
            to_blocks(&obstacle[0, 0, 0], n, columns, blocks.obstacle, 0)
            if not self.pastes:
                blocks.earlier = blocks.values + 2 * padded * n
                to_blocks(&earlier_obstacle[0, 0, 0], n, columns, blocks.earlier, 0)
                for i in range(padded * n):
                    blocks.earlier[i] += STAGE * (blocks.obstacle[i] - blocks.earlier[i])
        if end_values is not None:
            blocks.ends = blocks.values + 3 * padded * n
            to_blocks(&end_values[0, 0, 0], 2, columns, blocks.ends, 0)
        with nogil:
            to_blocks(&values[0, 0, 0], n, columns, blocks.values, RMQ_FLOOR)
            if not self.march(&blocks, generators, times, middle, half_span, side):
                to_blocks(&values[0, 0, 0], n, columns, blocks.values, RMQ_FLOOR)
                self.march(&blocks, generators, times, middle, half_span, BOTH_SIDES)
            from_blocks(blocks.values, n, columns, &values[0, 0, 0])

    cdef int march(
        self, Blocks* blocks, const double[:, :, ::1] generators, const double[::1] times,
        double middle, double half_span, int side,
    ) except -1 nogil:
        """False if an exercise region turned out not to reach the end that `side` names."""
        cdef Py_ssize_t n = self.size, steps = times.shape[0] - 1, chunk, begin, count, k, first
        cdef Py_ssize_t work = 0
        cdef int width, direction
        cdef double[RMQ_STEPS * RMQ_STEPS] weights
        cdef double length, s
        for chunk in range((steps + RMQ_STEPS - 1) // RMQ_STEPS):
            begin = chunk * RMQ_STEPS
            count = min(RMQ_STEPS, steps - begin)
            memset(weights, 0, sizeof(weights))
            for k in range(count):
                length = STAGE * fabs(times[begin + k + 1] - times[begin + k])
                if half_span:
                    s = (0.5 * (times[begin + k + 1] + times[begin + k]) - middle) / half_span
                    weights[k], weights[RMQ_STEPS + k] = length, length * s
                    weights[2 * RMQ_STEPS + k] = length * s * s
                else:
                    weights[RMQ_STEPS * k + k] = length
            for direction in range(2):
                if side == direction or side == BOTH_SIDES:
                    active_kernels().factorise_line(
                        &generators[0 if half_span else begin, 0, 0],
                        generators.shape[0] if half_span else count, n, weights, direction,
                        self.factors + 3 * RMQ_STEPS * n * direction,
                    )
            first = 0
            while first < blocks.columns:
                width = block_width(blocks.columns - first)
                for k in range(count):
                    if not self.step(blocks, first, width, k, side):
                        return False
                first += width
            work += count * n * blocks.columns
            if work > WORK_PER_SIGNAL_CHECK:
                work = 0
                with gil:
                    PyErr_CheckSignals()
        return True

    cdef bint step(
        self, Blocks* blocks, Py_ssize_t first, int width, Py_ssize_t k, int side
    ) noexcept nogil:
        """Step `k` of the chunk, for the block of columns at `first`. False as for `march`."""
        cdef Py_ssize_t at = first * self.size, lane, end, row
        cdef double* u = blocks.values + at
        cdef double* z = self.stage
        cdef rmq_solve solve = rmq_solve(self.size, width, 0, 1, 0)
        cdef int stage
        self.used = min(width, blocks.columns - first)
        for stage in range(2):
            for end in range(2 if blocks.ends != NULL else 0):
                row = end * (self.size - 1) * width
                for lane in range(width if self.ends[end] == END_BARRIER else 0):
                    u[row + lane] += (1 if stage else STAGE) * (
                        blocks.ends[2 * first + end * width + lane] - u[row + lane]
                    )
                    z[row + lane] = u[row + lane]
            if stage:
                solve.of_given, solve.of_out = 1 / STAGE - 1, 2 - 1 / STAGE
            if not self.solve(
                &solve, k, side, z if stage else u, u if stage else z,
                (blocks.obstacle if stage else blocks.earlier) + at if blocks.obstacle else NULL,
            ):
                return False
        return True

    cdef bint solve(
        self, rmq_solve* solve, Py_ssize_t k, int side, const double* given, double* out,
        const double* obstacle,
    ) noexcept nogil:
        """One implicit solve, kept above the obstacle if there is one. False as for `march`."""
        cdef Py_ssize_t i, count = self.size * solve.width, row = side * (count - solve.width)
        if side != BOTH_SIDES:
            self.sweep(solve, k, side, given, out, obstacle)
            for i in range(self.used if obstacle else 0):
                if self.edges[RMQ_WIDE + i] >= 0 and out[row + i] > obstacle[row + i]:
                    return False
            return True
        # Each direction is exact at the edges that face it, and too low at the others.
        memcpy(self.spare, out, count * sizeof(double))
        self.sweep(solve, k, 0, given, out, obstacle)
        self.sweep(solve, k, 1, given, self.spare, obstacle)
        for i in range(count):
            out[i] = max(out[i], self.spare[i])
        return True

    cdef void sweep(
        self, rmq_solve* solve, Py_ssize_t k, int direction, const double* given, double* out,
        const double* obstacle,
    ) noexcept nogil:
        """Brennan and Schwartz's solve from one end, and then the pasting at each boundary."""
        cdef const double* factors = self.factors + 3 * RMQ_STEPS * self.size * direction + k
        cdef Py_ssize_t lane, i, edge, start = direction * (self.size - 1) * solve.width
        cdef double ratio
        solve.is_reversed = direction
        active_kernels().solve_line(solve, factors, given, obstacle, out, self.edges)
        for lane in range(self.used if obstacle and self.pastes else 0):
            edge = <Py_ssize_t>self.edges[lane]
            if 1 < edge < self.size - 2:
                i = self.size - 1 - edge if direction else edge
                ratio = (self.x[i + 1] - self.x[i]) / (self.x[i] - self.x[i - 1])
                paste(
                    factors, edge, self.size, (1 - 2 * direction) * solve.width,
                    1 / ratio if direction else ratio,
                    obstacle + start + lane, out + start + lane,
                )


cdef inline void paste(
    const double* factors, Py_ssize_t edge, Py_ssize_t size, Py_ssize_t stride, double ratio,
    const double* g, double* u,
) noexcept nogil:
    """Place the exercise boundary between nodes, so that errors do not depend on where it falls.

    Just past it, u - g is c d^2 at d cells' distance, where c is the rate at which waiting loses
    over the rate of jumps. The first node that waits, at d, should see its neighbour on that
    parabola too, at c (d - 1)^2, and not at 0. The solve gave it w, so
    c d^2 = w + link c (d - 1)^2.
    """
    cdef const double* f = factors + 3 * RMQ_STEPS * edge
    cdef Py_ssize_t k, at = edge * stride
    cdef double link = f[5 * RMQ_STEPS], c = curvature(f, g + at, stride), d, w, extra
    # A kink or a jump of the payoff has no smooth pasting.
    if not (0 < c < 2 * curvature(f - 3 * RMQ_STEPS, g + at - stride, stride) and 0 < link < 1):
        return
    c *= ratio  # from both cells beside the edge to the one past it
    w = (u[at + stride] - g[at + stride]) / c
    d = min((w + link) / (link + sqrt(link + (1 - link) * w)), 2)
    extra = c * (d - 1) * (d - 1)
    if d > 1:
        u[at] += extra
    w = SPENT * c
    for k in range(edge + 1, size):
        extra *= factors[3 * RMQ_STEPS * k + 2 * RMQ_STEPS]
        u[k * stride] += extra
        if extra < w:
            break


cdef inline double curvature(const double* f, const double* g, Py_ssize_t stride) noexcept nogil:
    """The c of `paste` at one node, whose factors hold its row of 1 - h G, times its pivot."""
    cdef double away = f[RMQ_STEPS], toward = f[2 * RMQ_STEPS]
    cdef double own = 1 + away * f[5 * RMQ_STEPS] - f[0]
    return (own * g[0] - toward * g[-stride] - away * g[stride]) / (toward + away)


cdef struct Blocks:
    # Columns in blocks of `block_width`, each stored by node and then lane.
    Py_ssize_t columns
    double* values
    double* obstacle
    double* earlier  # the obstacle at the first stage
    double* ends


cdef inline int block_width(Py_ssize_t left) noexcept nogil:
    return RMQ_WIDE if left > 2 * RMQ_LANES else RMQ_LANES


cdef void to_blocks(
    const double* table, Py_ssize_t size, Py_ssize_t columns, double* out, double floor
) noexcept nogil:
    """Spare lanes repeat the last column."""
    cdef Py_ssize_t first = 0, i, lane, width, used
    while first < columns:
        width = block_width(columns - first)
        used = min(width, columns - first)
        for i in range(size):
            for lane in range(used):
                out[lane] = table[i * columns + first + lane] + floor
            for lane in range(used, width):
                out[lane] = out[used - 1]
            out += width
        first += width


cdef void from_blocks(
    const double* blocks, Py_ssize_t size, Py_ssize_t columns, double* table
) noexcept nogil:
    cdef Py_ssize_t first = 0, i, lane, width
    while first < columns:
        width = block_width(columns - first)
        for i in range(size):
            for lane in range(min(width, columns - first)):
                table[i * columns + first + lane] = blocks[lane]
            blocks += width
        first += width
