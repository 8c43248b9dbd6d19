# Two factors. `_simd/alternating.h` has the step and the layout. The first factor is stored from
# its high end down, since the step is then exact for a put's exercise.

cdef enum:
    TABLES = 7  # of a generator: three along each factor, and the mixed derivative's
cdef double SAME_STEP = 1e-9  # relative; even steps differ by rounding


@cython.final
cdef class Plane:
    """A chain on the product of two axes. Its methods are those of a `Line`."""

    cdef const double[::1] x, y
    cdef int[4] ends
    cdef double outflow
    cdef Py_ssize_t[:, ::1] spans
    cdef rmq_plane plane
    cdef Buffer memory, column_memory
    cdef double* blended

    def __init__(
        self, const double[::1] x not None, const double[::1] y not None, ends, double outflow,
        int direction, double theta,
    ):
        """`theta` is how implicit a step is. A step forward is the transpose of a step back."""
        cdef Py_ssize_t d, nx = x.shape[0], ny = y.shape[0], width = whole_lanes(ny), start
        if nx < 3 or ny < 3:
            raise ValueError("An axis needs three nodes.")
        self.x, self.y, self.outflow = x, y, outflow
        self.ends[0], self.ends[1], self.ends[2], self.ends[3] = ends
        self.plane.diagonals, self.plane.width = nx + ny - 1, width
        self.plane.size = (self.plane.diagonals + 2 * RMQ_MARGIN) * width
        self.plane.size += RMQ_LANES * (self.plane.size // RMQ_LANES % 2 == 0)  # against aliasing
        self.plane.is_forward, self.plane.theta = direction > 0, theta
        # Splitting is more stable if a factor that the drift pushes off a wall is solved last.
        y_first = END_REFLECTING in ends[:2] and END_REFLECTING not in ends[2:]
        self.plane.is_swapped = y_first != self.plane.is_forward
        self.spans = np.empty((self.plane.diagonals, 2), dtype=np.intp)
        for d in range(self.plane.diagonals):
            start = (d + RMQ_MARGIN) * width
            self.spans[d, 0] = start + max(d - nx + 1, 0) // RMQ_LANES * RMQ_LANES
            self.spans[d, 1] = start + whole_lanes(min(d + 1, ny))
        self.plane.spans = &self.spans[0, 0]
        self.memory, self.column_memory = Buffer(), Buffer()
        cdef Py_ssize_t n = self.plane.size
        cdef Py_ssize_t total = (6 + 3 * RMQ_PLANES) * n + (RMQ_PLANES + 1) * width
        self.plane.factors = aligned(self.memory, total + TABLES * n)
        memset(self.plane.factors, 0, total * sizeof(double))
        self.plane.work, self.blended = self.plane.factors + 6 * n, self.plane.factors + total

    cdef inline Py_ssize_t place(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return (self.x.shape[0] - 1 - i + j + RMQ_MARGIN) * self.plane.width + j

    def generator(self, const double[:, ::1] fields not None):
        """From each factor's drift and variance, the covariance and the discount rate."""
        cdef Py_ssize_t i, j, k, p, nx = self.x.shape[0], ny = self.y.shape[0]
        cdef Py_ssize_t n = self.plane.size, w = self.plane.width
        cdef const double* x = &self.x[0]
        cdef const double* y = &self.y[0]
        cdef double outflow = self.outflow
        cdef Pair along, up
        if fields.shape[0] != 6 or fields.shape[1] != nx * ny:
            raise ValueError("Each node needs its fields.")
        result = np.zeros(TABLES * n + RMQ_LANES)
        result = result[-result.ctypes.data % 64 // 8:][:TABLES * n].reshape(TABLES, n)
        cdef double[:, ::1] g = result
        cdef Py_ssize_t a = 3 * self.plane.is_swapped, b = 3 - a  # where each factor has its tables
        with nogil:
            for i in range(nx):
                for j in range(0 if is_given(nx, i, self.ends) else ny):
                    k, p = i * ny + j, self.place(i, j)
                    along = jump_rates(x, nx, i, self.ends, fields[0, k], fields[1, k], outflow)
                    up = jump_rates(y, ny, j, self.ends + 2, fields[2, k], fields[3, k], outflow)
                    g[a + 1, p] = -along.below - along.above - 0.5 * fields[5, k]
                    g[b + 1, p] = -up.below - up.above - 0.5 * fields[5, k]
                    if 0 < i < nx - 1 and 0 < j < ny - 1:
                        g[6, p] = fields[4, k] / ((x[i - 1] - x[i + 1]) * (y[j + 1] - y[j - 1]))
                    if not self.plane.is_forward:
                        g[a, p], g[a + 2, p] = along.above, along.below
                        g[b, p], g[b + 2, p] = up.below, up.above
                        continue
                    g[a + 2, p - w] += along.above
                    g[a, p + w] += along.below
                    g[b + 2, p - w - 1] += up.below
                    g[b, p + w + 1] += up.above
        return result

    def roll(
        self, double[:, :, ::1] values not None, const double[:, :, ::1] generators not None,
        const double[::1] times not None, double middle, double half_span,
        const double[:, :, ::1] obstacle=None, const double[:, :, ::1] sources=None,
    ):
        """`sources` add to the values' rate of change."""
        cdef Py_ssize_t nx = self.x.shape[0], ny = self.y.shape[0], n = self.plane.size
        cdef Py_ssize_t columns = values.shape[2], k, block, first, p, work = 0
        cdef const double* g = &generators[0, 0, 0]
        cdef double s, dt, factorised = 0  # the step whose factors can serve again
        check_steps(generators.shape[0], times.shape[0] - 1, half_span)
        if (
            generators.shape[1] != TABLES or generators.shape[2] != n
            or not (fits(values, nx, ny, columns) and fits(obstacle, nx, ny, columns))
            or not fits(sources, nx, ny, columns)
        ):
            raise ValueError("The arrays do not fit the plane.")
        cdef Py_ssize_t kinds = 1 + (sources is not None) + (obstacle is not None)
        cdef double* u = aligned(self.column_memory, kinds * columns * n)
        cdef double* pushes = u + columns * n if sources is not None else NULL
        cdef double* floors = u + (kinds - 1) * columns * n if obstacle is not None else NULL
        with nogil:
            memset(u, 0, kinds * columns * n * sizeof(double))
            self.skew(&values[0, 0, 0], columns, u)
            if pushes:
                self.skew(&sources[0, 0, 0], columns, pushes)
            if floors:
                self.skew(&obstacle[0, 0, 0], columns, floors)
            for k in range(times.shape[0] - 1):
                dt = fabs(times[k + 1] - times[k])
                self.plane.generator = g if half_span else g + k * TABLES * n
                if half_span and generators.shape[0] == 3:
                    s = (0.5 * (times[k] + times[k + 1]) - middle) / half_span
                    for p in range(TABLES * n):
                        self.blended[p] = g[p] + s * (g[TABLES * n + p] + s * g[2 * TABLES * n + p])
                    self.plane.generator = self.blended
                if not dt:
                    continue
                if fabs(dt - factorised) > SAME_STEP * dt:
                    active_kernels().factorise_plane(&self.plane, dt)
                    factorised = dt if half_span and generators.shape[0] == 1 else 0
                for block in range((columns + RMQ_PLANES - 1) // RMQ_PLANES):
                    first = block * RMQ_PLANES
                    active_kernels().step_plane(
                        &self.plane, dt, min(RMQ_PLANES, columns - first), u + first * n,
                        pushes + first * n if pushes else NULL,
                        floors + first * n if floors else NULL,
                    )
                work += n * columns
                if work > WORK_PER_SIGNAL_CHECK:
                    work = 0
                    with gil:
                        PyErr_CheckSignals()
            self.unskew(u, columns, &values[0, 0, 0])

    cdef void skew(self, const double* table, Py_ssize_t columns, double* out) noexcept nogil:
        cdef Py_ssize_t i, j, c, ny = self.y.shape[0]
        for i in range(self.x.shape[0]):
            for c in range(columns):
                for j in range(ny):
                    out[c * self.plane.size + self.place(i, j)] = table[(i * ny + j) * columns + c]

    cdef void unskew(self, const double* planes, Py_ssize_t columns, double* table) noexcept nogil:
        cdef Py_ssize_t i, j, c, ny = self.y.shape[0], n = self.plane.size
        for i in range(self.x.shape[0]):
            for c in range(columns):
                for j in range(ny):
                    table[(i * ny + j) * columns + c] = planes[c * n + self.place(i, j)]


cdef inline Py_ssize_t whole_lanes(Py_ssize_t count) noexcept nogil:
    return (count + RMQ_LANES - 1) // RMQ_LANES * RMQ_LANES
