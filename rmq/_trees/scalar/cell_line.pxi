# The paper's rows: the probability of each point's Voronoi cell.

cdef double NO_EDGE = 1e150  # stands for infinity, which the kernel would multiply by zero


@cython.final
cdef class CellLine(Line):
    """With `order` 2, the weights also integrate the parabola through each point's neighbours.

    States are rescaled as `frame` rescales them, so that the rows lead to its weights exactly.
    """

    cdef int order
    cdef Mixture frame  # the sources, weighted by their survival, and then any mirror images
    cdef double origin, scale
    cdef double* edge  # each cell's lower one
    cdef double* tails
    cdef double* moments
    cdef double* image  # the moments of the mirror image
    cdef double* stencils  # what a cell's two moments give to the points below, at and above it

    def __init__(self, grid, double level, bint absorbs, Mixture frame not None, int order):
        cdef Py_ssize_t j
        self.allocate(grid, level, absorbs, 16)
        self.order, self.origin, self.scale = order, frame.origin, 1 / frame.unit
        self.frame = frame
        self.edge, self.tails = self.point + self.stride, self.point + 2 * self.stride
        self.moments, self.image = self.tails + 3 * self.stride, self.tails + 6 * self.stride
        self.stencils = self.tails + 9 * self.stride
        for j in range(self.free + MARGIN):
            self.point[j] = (self.point[j] - self.origin) * self.scale
            self.edge[j] = 0.5 * (self.point[j - 1] + self.point[j]) if j < self.free else NO_EDGE
        self.edge[0] = max((level - self.origin) * self.scale, -NO_EDGE)
        for j in range(self.free if order and self.free > 1 else 0):
            self.fit_parabola(j)

    cdef void fit_parabola(self, Py_ssize_t j) noexcept nogil:
        """On cell j, v(x) = v_j + slope (x - x_j) + curve (x - x_j)^2. At an end it is a line."""
        cdef double* slope = self.stencils + j
        cdef double* curve = slope + 3 * self.stride
        cdef Py_ssize_t at = self.stride, above = 2 * self.stride
        cdef double left = self.point[j] - self.point[j - 1]
        cdef double right = self.point[j + 1] - self.point[j]
        if j == 0:
            slope[above] = 1 / right
        elif j == self.free - 1:
            slope[0] = -1 / left
        else:
            curve[0], curve[above] = 1 / (left * (left + right)), 1 / (right * (left + right))
            slope[0], slope[above] = -right * curve[0], left * curve[above]
        slope[at], curve[at] = -slope[0] - slope[above], -curve[0] - curve[above]

    cdef void expect(
        self, const double* values, Py_ssize_t columns, Py_ssize_t sources, double* work,
        double* out,
    ) noexcept nogil:
        """Every source's row times one column of `values`, by the mixture's Taylor panels."""
        cdef Py_ssize_t i, j, k, n, stride = self.stride
        cdef double absorbed = values[0] if self.absorbs else 0
        cdef double* terms = self.moments
        for j in range(self.free):
            terms[j] = values[(j + self.absorbs) * columns] - absorbed
        for k in range(2):
            for j in range(self.free):
                terms[(k + 1) * stride + j] = 0
            for n in range(0, 3 if self.order else 0, 2):
                for j in range(self.free):
                    terms[(k + 1) * stride + j] += self.stencils[(3 * k + n) * stride + j] * (
                        terms[j + n - 1] - terms[j]
                    )
        cdef Cells cells = Cells(
            self.free, self.point, terms, terms + stride, terms + 2 * stride, NULL
        )
        memset(work, 0, 2 * sources * sizeof(double))
        if self.free:
            self.frame.expect(&cells, work)
        for i in range(sources):
            out[i * columns] = absorbed + work[i] + work[sources + i]

    cdef void fill(self, rmq_source law, double deviations) noexcept nogil:
        cdef Py_ssize_t j, k, first, count
        cdef double low, high, lost = 0
        self.begin = self.end = 0
        if self.absorbs and not (law.weight > 0 and self.free):
            self.absorb(1)
            return
        law.a = (law.a - self.origin) * self.scale
        law.b, law.c = fabs(law.b) * self.scale, law.c * self.scale
        low = law.a - reach_within(deviations, law.b, -law.c)
        high = law.a + reach_within(deviations, law.b, law.c)
        if self.reflects:
            high = max(high, 2 * self.edge[0] - low)
        first = max(count_below(self.edge, self.free, low) - 1, 0)
        count = count_below(self.edge + first, self.free - first, high)
        count = max(count + (self.edge[first + count] <= high), 1)
        count = min(count, self.free - first)
        cdef double* out = self.moments if self.order else self.row + self.absorbs + first
        self.integrate(law, first, count, out)
        if self.absorbs and first == 0:
            lost = min(max(self.tails[0] + (law.a < self.edge[0]), 0), 1)
        elif self.reflects and low <= self.edge[0]:
            law.a, law.c = 2 * self.edge[0] - law.a, -law.c
            self.integrate(law, first, count, self.image)
            for k in range(self.order + 1):
                for j in range(count):
                    out[k * self.stride + j] += self.image[k * self.stride + j]
        self.begin, self.end = self.absorbs + first, self.absorbs + first + count
        if self.order:
            self.spread_moments(first, count)
        if self.absorbs:
            self.absorb(1 - law.weight + law.weight * lost)

    cdef inline void integrate(
        self, rmq_source law, Py_ssize_t first, Py_ssize_t count, double* out
    ) noexcept nogil:
        integrate_source(
            law, self.order, self.edge + first, self.point + first, count, self.stride,
            self.tails, out,
        )

    cdef void spread_moments(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """Turn the cells' moments into weights, which reach one point further on each side."""
        cdef double* row = self.row + self.absorbs + first
        cdef double* slopes = self.moments + self.stride
        cdef double* curves = slopes + self.stride
        memcpy(row, self.moments, count * sizeof(double))
        (row - 1)[0] = row[count] = 0
        slopes[count] = slopes[count + 1] = curves[count] = curves[count + 1] = 0
        active_kernels().add_stencils(
            self.stencils + first - 1, slopes - 1, curves - 1, count + 2, self.stride, row - 1
        )
        self.begin, self.end = self.begin - (first > 0), min(self.end + 1, self.size)
