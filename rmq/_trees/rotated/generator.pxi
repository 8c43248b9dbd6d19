# A diffusion's generator on a product grid, applied one axis at a time:
#
#     L v = sum over a of (b_a D_a v + c_aa E_a v / 2 + sum over b > a of c_ab D_b D_a v) - r v.
#
# D_a and E_a are the first and second differences along axis a, on five points. The grid is taken a
# slab at a time, one for each node of the first axis, so that a slab's work stays in the cache.

cdef enum:
    MAX_AXES = 7
    LONG_RUN = 64  # points with the same weights; in shorter runs each point gets a copy of them


cdef struct Differences:
    const double* weights  # by node and then point of the five; or the other way if `pitch` > 1
    Py_ssize_t pitch
    Py_ssize_t size  # of the axis
    Py_ssize_t stride  # between its nodes


@cython.final
cdef class ProductGenerator:
    """`slopes` and `curves` hold each axis's weights of D and of E: five for each node."""

    cdef Py_ssize_t axes, slab, points
    cdef Differences[MAX_AXES] slopes, curves
    cdef list kept  # the arrays that those point into
    cdef Buffer memory
    cdef double* ones
    cdef double* slope  # D_a v on one slab
    cdef double* now
    cdef double* before

    def __init__(self, list slopes, list curves):
        cdef Py_ssize_t a, stride = 1
        self.axes, self.kept, self.memory = len(slopes), [], Buffer()
        if not 1 < self.axes == len(curves) <= MAX_AXES:
            raise ValueError("Each axis needs its differences.")
        for a in range(self.axes - 1, -1, -1):
            if not slopes[a].shape == curves[a].shape == (max(len(slopes[a]), 2), 5):
                raise ValueError("Each node needs five weights.")
            copies = 0 if a == 0 or stride >= LONG_RUN else len(slopes[a - 1]) if a > 1 else 1
            self.slopes[a] = self.differences(slopes[a], stride, copies)
            self.curves[a] = self.differences(curves[a], stride, copies)
            self.slab, stride = stride, stride * len(slopes[a])
        self.points = stride
        # Two slabs of zeros lie on each side of what differences are taken of.
        self.ones = zeros(self.memory, 2 * self.points + 10 * self.slab)
        self.slope = self.ones + 3 * self.slab
        self.now = self.slope + 3 * self.slab
        self.before = self.now + self.points + 2 * self.slab
        for a in range(self.slab):
            self.ones[a] = 1

    cdef Differences differences(self, weights, Py_ssize_t stride, Py_ssize_t copies) except *:
        """A run of the copied weights goes along the axis `copies` times."""
        cdef const double[:, ::1] table = np.ascontiguousarray(
            np.tile(weights.T.repeat(stride, axis=1), copies) if copies else weights
        )
        self.kept.append(table)
        return Differences(&table[0, 0], table.shape[1] if copies else 1, len(weights), stride)

    def series(
        self, const double[:, ::1] table not None, const double[::1] terms not None,
        double[::1] values not None, Py_ssize_t first, Py_ssize_t last,
    ):
        """Replace `values` by the sum of terms[k] T_k(1 + L) values, with Chebyshev's T_k.

        The rows of `table` are, for each axis a: b_a, c_aa / 2, and c_ab for each later axis; and
        last r. L is 0 outside the nodes of the first axis from `first` up to `last`.
        """
        cdef Py_ssize_t i, k, d = self.axes, n = self.points
        if not (table.shape[0] == d * (d + 3) // 2 + 1 and table.shape[1] == values.shape[0] == n):
            raise ValueError("The arrays do not fit the grid.")
        if terms.shape[0] == 0:
            raise ValueError("A series needs a term.")
        for k in range(terms.shape[0]):
            with nogil:
                if k == 0:
                    memcpy(self.now, &values[0], n * sizeof(double))
                    memcpy(self.before, &values[0], n * sizeof(double))
                    memset(&values[0], 0, n * sizeof(double))
                else:
                    for i in range(self.slopes[0].size):
                        self.recur(&table[0, 0], i, first <= i < last, k == 1)
                    self.now, self.before = self.before, self.now
                active_kernels().scatter(self.now, n, &terms[k], 1, &values[0])
            PyErr_CheckSignals()

    cdef void recur(
        self, const double* table, Py_ssize_t node, bint moves, bint is_first
    ) noexcept nogil:
        """On one slab, `before` becomes 2 (1 + L) now - before; or at first, (1 + L) now."""
        cdef Py_ssize_t a, b, j, start = node * self.slab
        cdef const double* v = self.now + start
        cdef double* out = self.before + start
        cdef double gain = 1 if is_first else 2
        for j in range(self.slab):
            out[j] = v[j] - (0 if is_first else 0.5) * out[j]
        table += start
        for a in range(self.axes if moves else 0):
            memset(self.slope, 0, self.slab * sizeof(double))
            self.add(&self.slopes[a], node, v, self.ones, self.slope)
            active_kernels().add_products(table, self.slope, 1, self.slab, out)
            self.add(&self.curves[a], node, v, table + self.points, out)
            table += 2 * self.points
            for b in range(a + 1, self.axes):
                self.add(&self.slopes[b], node, self.slope, table, out)
                table += self.points
        if moves:
            active_kernels().add_products(table, v, -1, self.slab, out)
        for j in range(self.slab):
            out[j] *= gain

    cdef inline void add(
        self, const Differences* along, Py_ssize_t node, const double* values,
        const double* factors, double* out,
    ) noexcept nogil:
        """Add the factors times the differences of one slab's values."""
        cdef Py_ssize_t k, run = along.pitch if along.pitch > 1 else along.stride
        cdef Py_ssize_t place = node if along.stride == self.slab else 0
        for k in range(self.slab // run):
            active_kernels().add_five_points(
                along.weights + (0 if along.pitch > 1 else 5 * ((place + k) % along.size)),
                along.pitch, values + k * run, along.stride, factors + k * run, run, out + k * run,
            )
