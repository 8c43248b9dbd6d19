# What correlation adds to the rectangles' probabilities, by Mehler's series.
#
#     P(X < x, Y < y) - P(X < x) P(Y < y) = sum over n >= 1 of rho^n / n g_{n-1}(x) g_{n-1}(y),
#
# where g are Hermite functions. A term costs a few products where a normal tail costs sixty, but
# the terms cancel: the error is 1e-15 of the whole, and not of each rectangle.

cdef double PAIR_REACH = 8.3  # deviations in the plane; the mass beyond is 1e-15
cdef double LEAST_DEVIATION = 1e-100  # in the frame's unit; it stands for none
cdef double LAST_TERM = 1e-11  # rho^n; the terms themselves are then near 1e-15

cdef enum:
    MAX_TABLE = 1000000  # numbers; a larger table would be slower than quadrature


@cython.final
cdef class MehlerSeries:
    """Tables go by corner, the upper edge of a point's cell in each factor."""

    cdef CellLine first, second
    cdef Py_ssize_t capacity, width, height
    cdef Buffer memory
    cdef double* roots
    cdef double* corners
    cdef double* along  # by term and the first factor's corner
    cdef double* across  # by term and the second factor's corner
    cdef double* column

    def __init__(self, CellLine first, CellLine second, Py_ssize_t capacity):
        cdef Py_ssize_t n
        self.first, self.second, self.capacity, self.memory = first, second, capacity, Buffer()
        self.width, self.height = first.stride, second.stride
        self.along = zeros(
            self.memory, capacity * (3 + self.width + self.height) + self.width * self.height
        )
        self.across = self.along + capacity * self.width
        self.corners = self.across + capacity * self.height
        self.roots = self.corners + self.width * self.height
        self.column = self.roots + 2 * capacity
        for n in range(capacity):
            self.roots[2 * n], self.roots[2 * n + 1] = 1 / sqrt(n + 1), sqrt(n / (n + 1.0))

    cdef double hermite(
        self, CellLine line, rmq_source law, Py_ssize_t terms, bint back, double* table
    ) noexcept nogil:
        cdef const double* edge = line.edge + 1 - line.absorbs
        law.a = (law.a - line.origin) * line.scale
        law.b = max(fabs(law.b) * line.scale, LEAST_DEVIATION)
        cdef Py_ssize_t first = count_below(edge, line.size - 1, law.a - PAIR_REACH * law.b)
        cdef Py_ssize_t last = count_below(edge, line.size - 1, law.a + PAIR_REACH * law.b)
        first -= first % RMQ_LANES  # stores are quickest to whole cache lines
        return active_kernels().hermite_series(
            &law, edge + first, last - first, terms, self.roots, back, line.stride, table + first
        )

    cdef void add(
        self, const Pair* pairs, Py_ssize_t count, double rho, Py_ssize_t terms,
        const double* given, Py_ssize_t columns, bint back, double* out,
    ) noexcept nogil:
        """As `carry_group`, for the first column of `given` and `out`."""
        cdef const rmq_kernels* kernels = active_kernels()
        cdef Py_ssize_t i, j, n, rows = self.second.size - 1
        cdef double power = 1
        cdef rmq_source law = rmq_source(pairs.second_mean, pairs.second_deviation, 0, 1)
        memset(self.along, 0, terms * self.width * sizeof(double))
        memset(self.across, 0, terms * self.height * sizeof(double))
        self.hermite(self.second, law, terms, False, self.across)
        for n in range(terms):
            power *= rho
            for j in range(rows):
                self.across[n * self.height + j] *= power / (n + 1)
        if back:
            self.difference(<double*>given, columns, back)
            for n in range(terms):
                kernels.gather(
                    self.across + n * self.height, rows, self.corners, self.width,
                    self.along + n * self.width,
                )
        for i in range(count):
            law = rmq_source(pairs[i].mean, pairs[i].deviation, 0, pairs[i].survival)
            if back:
                out[i * columns] += self.hermite(self.first, law, terms, back, self.along)
            else:
                law.weight *= given[i * columns]
                self.hermite(self.first, law, terms, back, self.along)
        if not back:
            memset(self.corners, 0, rows * self.width * sizeof(double))
            for j in range(rows):
                for n in range(terms):
                    self.column[n] = self.across[n * self.height + j]
                kernels.gather(
                    self.column, terms, self.along, self.width, self.corners + j * self.width
                )
            self.difference(out, columns, back)

    cdef void difference(self, double* grid, Py_ssize_t columns, bint back) noexcept nogil:
        """The mixed difference, from the grid's points to the corners between them or back."""
        cdef Py_ssize_t i, j, line = self.first.size * columns
        cdef double* corner
        cdef double* at
        for j in range(self.second.size - 1):
            for i in range(self.first.size - 1):
                corner, at = self.corners + j * self.width + i, grid + j * line + i * columns
                if back:
                    corner[0] = (at[0] - at[columns]) - (at[line] - at[line + columns])
                else:
                    at[0] += corner[0]
                    at[columns] -= corner[0]
                    at[line] -= corner[0]
                    at[line + columns] += corner[0]
