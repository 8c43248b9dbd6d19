"""Integrals of a mixture of step laws a + b Z + c Z^2 over the cells of a grid.

The distortion, its gradient and Hessian, the weights and the transition probabilities
all come from three integrals per cell. Each is the sum of two parts: the sources whose
a lies in the cell, counted whole, and a difference of tails (see _simd/kernels.h) at its edges.
"""

import os

import numpy as np

cimport cython
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport INFINITY, fabs, frexp, ldexp
from libc.stdlib cimport qsort
from libc.string cimport memset

from rmq._simd cimport (
    RMQ_BLOCK, RMQ_BOTH_ROOTS, RMQ_GAUSSIAN, RMQ_NEAR_ROOT, RMQ_PANEL_SIZE,
    rmq_supported_kernels,
)

cdef double REACH = 9.0  # deviations; the mass beyond is 1e-19
cdef double FAR_FROM_ZERO = 64  # spreads; nearer than this, moving the origin saves few digits
cdef double LEAST_SLOPE = 1e-9  # b over c; with less, the quadratic's roots lose their digits
cdef double LEAST_UNIT = 1e-300  # so that its inverse is finite
cdef double LEAST_DEVIATION = 1e-100  # in the law's unit; it stands for none, and can be divided by
# A panel's radius, over the gap between points. A smaller one would serve too few edges to pay.
cdef double LEAST_PANEL = 0.25
cdef double PANEL_ROUNDING = 1e-12  # of its position; a smaller panel cannot be addressed
# How far past its first edge a panel is centred, in radii. Further serves more of the edges
# above, but leaves that edge less room to move down.
cdef double PANEL_LEAD = 0.8
cdef double VERTEX_SHARE = 0.25  # its 26th power, the series' remainder, is the rounding
cdef const rmq_kernels* kernels

cdef enum:
    SPARE_PANELS = 16  # beyond one for each edge; when they run out, all are made again


def kernel_paths():
    """The instruction sets that this processor can run, fastest first."""
    names = []
    while rmq_supported_kernels(len(names)) != NULL:
        names.append(rmq_supported_kernels(len(names)).name.decode())
    return names


def kernel_path():
    """The instruction set in use."""
    return kernels.name.decode()


def use_kernel_path(name):
    """Switch to one of `kernel_paths()`."""
    global kernels
    names = kernel_paths()
    if name not in names:
        raise ValueError(f"RMQ_KERNEL is {name!r}; unset it, or choose one of {names}.")
    kernels = rmq_supported_kernels(names.index(name))


use_kernel_path(os.environ.get("RMQ_KERNEL") or kernel_paths()[0])


cdef const rmq_kernels* active_kernels() noexcept nogil:
    return kernels


def is_within(const double[::1] values, double bound):
    """Whether no value is NaN or larger than `bound`; cheaper than NumPy on small arrays."""
    cdef Py_ssize_t i, inside = 0
    for i in range(values.shape[0]):
        inside += fabs(values[i]) <= bound
    return inside == values.shape[0]


cdef class Buffer:
    """Scratch memory that only grows, and forgets its contents when it does."""

    cdef void* reserve(self, size_t size) except NULL:
        if size >= self.capacity:
            PyMem_RawFree(self.data)
            self.capacity = 0
            self.data = PyMem_RawMalloc(size + 1)
            if self.data == NULL:
                raise MemoryError
            self.capacity = size + 1
        return self.data

    def __dealloc__(self):
        PyMem_RawFree(self.data)


cdef bint thomas(
    Py_ssize_t size, double* diagonal, const double* beside, double* values
) noexcept nogil:
    """Solve a symmetric tridiagonal system in place. False unless positive definite."""
    cdef Py_ssize_t j
    cdef double pivot = diagonal[0]
    for j in range(size):
        if not pivot > 0:
            return False
        diagonal[j] = 1 / pivot
        if j + 1 < size:
            pivot = diagonal[j + 1] - beside[j] * beside[j] * diagonal[j]
            values[j + 1] -= beside[j] * diagonal[j] * values[j]
    values[size - 1] *= diagonal[size - 1]
    for j in range(size - 2, -1, -1):
        values[j] = values[j] * diagonal[j] - beside[j] * diagonal[j] * values[j + 1]
    return True


def solve_tridiagonal(diagonal, const double[::1] beside, values):
    """Solve a positive definite tridiagonal system by Thomas's algorithm."""
    cdef double[::1] pivots = np.array(diagonal), solution = np.array(values)
    if not pivots.shape[0] == solution.shape[0] == beside.shape[0] + 1:
        raise ValueError("The diagonals and the values do not fit together.")
    cdef const double* off_diagonal = &beside[0] if beside.shape[0] else NULL
    if not thomas(pivots.shape[0], &pivots[0], off_diagonal, &solution[0]):
        raise ValueError("The matrix is not positive definite.")
    return solution.base


cdef Cells cells_in(double* memory, Py_ssize_t size) noexcept nogil:
    return Cells(
        size, memory, memory + size, memory + 2 * size, memory + 3 * size, memory + 4 * size
    )


cdef double coupling(const Cells* cells, Py_ssize_t j) noexcept nogil:
    """Minus the entry (j, j + 1) of the Hessian of half the distortion."""
    return 0.25 * cells.density[j] * (cells.point[j + 1] - cells.point[j])


cdef class Law:
    """A scalar law that can integrate itself over the cells of a grid."""

    cdef int reserve(self, Py_ssize_t size) except -1:
        return 0

    cdef int integrate(self, Cells* cells) except -1 nogil:
        with gil:
            raise NotImplementedError

    def derivatives(self, grid):
        """Weights, distortion, gradient, and the Hessian's two diagonals, at a grid."""
        cdef Py_ssize_t j, size = len(grid)
        table = np.zeros((5, size))
        table[0] = (grid - self.origin) / self.unit
        cdef double[:, ::1] memory = table
        cdef Cells cells = cells_in(&memory[0, 0], size)
        cdef double link, before = 0, distortion = 0
        self.reserve(size)
        with nogil:
            self.integrate(&cells)
            for j in range(size):  # the Hessian takes the rows of the points and the densities
                link = -2 * coupling(&cells, j) if j + 1 < size else 0
                cells.point[j] = 2 * cells.mass[j] + link + before
                cells.density[j] = before = link
                cells.first[j] *= -2 * self.unit
                distortion += cells.second[j]
        return table[1], self.unit * self.unit * distortion, table[2], table[0], table[4, :size - 1]


cdef inline void add_tails(
    double sign, double offset, double zeroth, double first, double second, double* moments
) noexcept nogil:
    """Add one edge's part to a cell's moments; the edge lies at `offset` from the point."""
    moments[0] += sign * zeroth
    moments[1] += sign * (offset * zeroth - first)
    moments[2] += sign * (offset * (offset * zeroth - 2 * first) + second)


cdef inline void add_source(
    double weight, double offset, double b, double c, double* moments
) noexcept nogil:
    """Add a whole source, whose a lies at `offset` from the point."""
    offset += c
    moments[0] += weight
    moments[1] += weight * offset
    moments[2] += weight * (offset * offset + b * b + 2 * c * c)


cdef inline void add_parabola(
    const Cells* cells, Py_ssize_t j, double edge, double sign, double* factors
) noexcept nogil:
    """The transpose of `add_tails`: cell j's value, slope and curvature at an edge."""
    if j < 0:
        return
    cdef double offset = edge - cells.point[j]
    factors[0] += sign * (cells.mass[j] + offset * (cells.first[j] + offset * cells.second[j]))
    factors[1] -= sign * (cells.first[j] + 2 * offset * cells.second[j])
    factors[2] += sign * cells.second[j]


cdef inline double whole_parabola(
    const Cells* cells, Py_ssize_t j, const rmq_sources* s, Py_ssize_t i
) noexcept nogil:
    """The weighted mean of cell j's parabola under the whole of source i."""
    cdef double[3] moments = [0, 0, 0]
    add_source(s.weight[i], s.a[i] - cells.point[j], s.b[i], s.c[i], moments)
    return cells.mass[j] * moments[0] + cells.first[j] * moments[1] + cells.second[j] * moments[2]


cdef double reach_within(double deviations, double b, double c) noexcept nogil:
    """The largest value of b z + c z^2, for |z| up to `deviations` and at most REACH."""
    cdef double z = min(deviations, REACH)
    if b < -2 * c * z:
        return -b * b / (4 * c)
    return z * (b + z * c)


cdef double reach(double b, double c) noexcept nogil:
    return reach_within(REACH, b, c)


cdef inline int roots_needed(double b, double c) noexcept nogil:
    if c == 0:
        return RMQ_GAUSSIAN
    return RMQ_NEAR_ROOT if b > 2 * REACH * fabs(c) else RMQ_BOTH_ROOTS


cdef inline double smooth_width(double b, double c) noexcept nogil:
    """How far the Taylor series of a source's density holds, about any point that it reaches.

    That is its least slope s = b + 2 c z, or a share of the distance s^2 / 4c to its vertex.
    """
    if c == 0:
        return b
    cdef double slope = max(b - 2 * (REACH + 1) * fabs(c), 0)
    return min(slope, VERTEX_SHARE * slope * slope / (4 * fabs(c)))


cdef inline double least_slope(double b, double c) noexcept nogil:
    return max(fabs(b), max(LEAST_SLOPE * fabs(c), LEAST_DEVIATION))


cdef void tails_of_source(double gap, double b, double c, double* tails) noexcept nogil:
    """The first three tails of one source, at `gap` above its a."""
    cdef double unit = max(max(fabs(b), fabs(c)), max(fabs(gap), LEAST_UNIT))
    b, c, gap = least_slope(b / unit, c / unit), c / unit, gap / unit
    kernels.one_source_tails(gap, b, c, roots_needed(b, c), tails)
    tails[1] *= unit
    tails[2] *= unit * unit


cdef void integrate_source(
    rmq_source source, int order, const double* edge, const double* point, Py_ssize_t count,
    Py_ssize_t stride, double* tails, double* out,
) noexcept nogil:
    """One source's transition probabilities, and with `order` 2 its cells' next two moments.

    The arguments are those of the kernel's `cell_moments`, in a law's unit.
    """
    source.b = least_slope(source.b, source.c)
    kernels.cell_moments(
        &source, roots_needed(source.b, source.c), order, edge, point, count, stride, tails, out
    )


cdef struct Keyed:
    double key
    Py_ssize_t index


cdef int compare_keys(const void* left, const void* right) noexcept nogil:
    cdef const Keyed* one = <const Keyed*>left
    cdef const Keyed* other = <const Keyed*>right
    if one.key != other.key:
        return 1 if one.key > other.key else -1
    return (one.index > other.index) - (one.index < other.index)


@cython.final
cdef class Mixture(Law):
    """The laws a + b Z + c Z^2 with their weights, cut off below `lower`.

    A mixture is smooth on the scale of its narrowest source. So it is expanded
    once in Taylor panels, and every later grid is read from those.
    """

    def __cinit__(self):
        self.source_memory, self.panel_memory = Buffer(), Buffer()

    def __init__(self, a, b, c, weights, lower=-INFINITY):
        self.assign(a, b, c, weights, lower)

    cdef int assign(
        self, const double[::1] a, const double[::1] b, const double[::1] c,
        const double[::1] weights, double lower,
    ) except -1:
        cdef Py_ssize_t count = a.shape[0]
        if count == 0 or b.shape[0] != count or weights.shape[0] != count or (
            c is not None and c.shape[0] != count
        ):
            raise ValueError("A mixture needs arrays of one length, and not empty.")
        self.resize(count)
        cdef const double* curves = NULL
        if c is not None:
            curves = &c[0]
        self.fill(&a[0], &b[0], curves, &weights[0], lower)
        return 0

    cdef int resize(self, Py_ssize_t count) except -1:
        self.source_memory.reserve(10 * (count + RMQ_BLOCK) * sizeof(double))
        self.count = count
        return 0

    cdef void fill(
        self, const double* a, const double* b, const double* c, const double* weights,
        double lower,
    ) noexcept nogil:
        cdef Py_ssize_t i, k, count = self.count, padded = count + RMQ_BLOCK
        cdef double* memory = <double*>self.source_memory.data
        cdef Keyed* order = <Keyed*>(memory + 8 * padded)
        cdef double spread = 0, scale, slope, curve, bound
        cdef bint ordered = True, rising = True, falling = True
        cdef int exponent
        self.sources = rmq_sources(
            memory, memory + padded, memory + 2 * padded, memory + 3 * padded
        )
        self.highest, self.lowest = memory + 4 * padded, memory + 5 * padded
        self.width, self.given_at = memory + 6 * padded, <Py_ssize_t*>(memory + 7 * padded)
        for i in range(count):
            order[i] = Keyed(a[i], i)
            ordered &= i == 0 or a[i - 1] <= a[i]
            spread = max(spread, max(fabs(b[i]), fabs(c[i]) if c else 0))
        if not ordered:
            qsort(order, count, sizeof(Keyed), compare_keys)

        # Subtracting a nearby origin and dividing by a power of two are both exact.
        spread = max(spread, order[count - 1].key - order[0].key)
        self.origin = order[0].key if FAR_FROM_ZERO * spread < fabs(order[0].key) else 0
        frexp(max(spread, LEAST_UNIT), &exponent)
        self.unit, scale = ldexp(1, exponent), ldexp(1, -exponent)
        self.lower, self.upper = (lower - self.origin) * scale, INFINITY

        self.roots, self.noise, self.panel_count = RMQ_GAUSSIAN, 0, 0
        bound = -INFINITY
        for k in range(count):
            i = self.given_at[k] = order[k].index
            curve = c[i] * scale if c else 0
            slope = least_slope(b[i] * scale, curve)
            memory[k] = (a[i] - self.origin) * scale
            memory[padded + k], memory[2 * padded + k] = slope, curve
            memory[3 * padded + k] = weights[i]
            self.noise += weights[i] * (slope * slope + 2 * curve * curve)
            self.width[k] = smooth_width(slope, curve)
            self.roots = max(self.roots, roots_needed(slope, curve))
            bound = max(bound, memory[k] + reach(slope, curve))
            self.highest[k] = bound
        bound = INFINITY
        for k in range(count - 1, -1, -1):
            bound = min(bound, memory[k] - reach(self.sources.b[k], -self.sources.c[k]))
            self.lowest[k] = bound
            if k:
                rising &= self.width[k - 1] <= self.width[k]
                falling &= self.width[k - 1] >= self.width[k]
        self.monotone = rising or falling
        for k in range(count, padded):
            memory[k], memory[padded + k] = 0, 1
            memory[2 * padded + k], memory[3 * padded + k] = 0, 0

    cdef int reserve(self, Py_ssize_t size) except -1:
        cdef Py_ssize_t j
        self.panel_count, self.panel_capacity = 0, size + SPARE_PANELS
        self.series = <double*>self.panel_memory.reserve(
            self.panel_capacity
            * (RMQ_PANEL_SIZE * sizeof(double) + sizeof(Panel) + sizeof(Py_ssize_t))
        )
        self.panels = <Panel*>(self.series + RMQ_PANEL_SIZE * self.panel_capacity)
        self.panel_of = <Py_ssize_t*>(self.panels + self.panel_capacity) + 1
        for j in range(-1, self.panel_capacity - 1):
            self.panel_of[j] = 0
        return 0

    cdef void find_span(self, double left, double right, Py_ssize_t* span) noexcept nogil:
        """Find the range of sources that reach [left, right]."""
        span[0] = count_below(self.highest, self.count, left)
        span[1] = count_below(self.lowest, self.count, right)
        # With no spread at all, a source reaches just the edge that it lies on.
        while span[1] < self.count and self.lowest[span[1]] <= right:
            span[1] += 1

    cdef double narrowest(
        self, double left, double right, double enough, Py_ssize_t* span
    ) noexcept nogil:
        """The least width among the sources that reach [left, right], or any below `enough`."""
        cdef Py_ssize_t i
        cdef double least = INFINITY
        self.find_span(left, right, span)
        if self.monotone and span[0] < span[1]:
            return min(self.width[span[0]], self.width[span[1] - 1])
        for i in range(span[0], span[1]):
            least = min(least, self.width[i])
            if least <= enough:
                break
        return least

    cdef double panel_radius(self, double edge, double gap, Py_ssize_t* span) noexcept nogil:
        """That of a panel which starts at `edge`, with its sources; 0 if none is worth making."""
        cdef double centre, radius = self.narrowest(edge, edge, LEAST_PANEL * gap, span)
        if not LEAST_PANEL * gap < radius < INFINITY:
            return 0
        centre = edge + PANEL_LEAD * radius
        radius = self.narrowest(centre - radius, centre + radius, LEAST_PANEL * gap, span)
        return radius if max(LEAST_PANEL * gap, PANEL_ROUNDING * fabs(edge)) < radius else 0

    cdef Py_ssize_t find_panel(self, Py_ssize_t j, double edge, double gap) noexcept nogil:
        """The panel that covers edge j, made if it is worth making; or else -1."""
        cdef Py_ssize_t index, neighbour
        cdef Py_ssize_t[2] span
        cdef double radius, centre
        for neighbour in range(j - 1, j + 2):
            index = self.panel_of[neighbour]
            if index < self.panel_count and fabs(
                (edge - self.panels[index].centre) * self.panels[index].inverse_radius
            ) <= 1:
                self.panel_of[j] = index
                return index
        radius = self.panel_radius(edge, gap, span)
        if radius == 0:
            return -1
        if self.panel_count == self.panel_capacity:
            self.panel_count = 0
        index, centre = self.panel_count, edge + PANEL_LEAD * radius
        self.panel_count += 1
        self.panel_of[j] = index
        self.panels[index] = Panel(
            centre, 1 / radius, count_below(self.sources.a, self.count, centre)
        )
        kernels.expand_panel(
            &self.sources, span[0], span[1], self.roots, centre, radius,
            self.series + RMQ_PANEL_SIZE * index,
        )
        return index

    cdef Py_ssize_t tails_at(
        self, Py_ssize_t j, double edge, double gap, double* tails
    ) noexcept nogil:
        """Sum the tails at edge j. Return how many sources they count as lying below."""
        cdef Py_ssize_t index = -1
        cdef Py_ssize_t[2] span
        if gap < INFINITY:
            index = self.find_panel(j, edge, gap)
        if index >= 0:
            kernels.read_panel(
                self.series + RMQ_PANEL_SIZE * index,
                (edge - self.panels[index].centre) * self.panels[index].inverse_radius,
                tails,
            )
            return self.panels[index].split
        self.find_span(edge, edge, span)
        kernels.sum_tails(&self.sources, span[0], span[1], self.roots, edge, tails)
        return count_below(self.sources.a, self.count, edge)

    cdef int integrate(self, Cells* cells) except -1 nogil:
        cdef Py_ssize_t i, j, below = 0, split
        cdef const double* point = cells.point
        cdef const rmq_sources* s = &self.sources
        cdef double[4] tails = [0, 0, 0, 0]
        cdef double[3] moments
        cdef double x, edge = point[0]
        if self.lower > -INFINITY:
            edge = self.lower
            below = self.tails_at(0, edge, INFINITY, tails)
        for j in range(cells.size):
            x = point[j]
            moments[0] = moments[1] = moments[2] = 0
            add_tails(-1, edge - x, tails[0], tails[1], tails[2], moments)
            split = self.count
            if j + 1 < cells.size:
                edge = upper_edge(point, j)
                split = self.tails_at(j, edge, point[j + 1] - x, tails)
                add_tails(1, edge - x, tails[0], tails[1], tails[2], moments)
                cells.density[j] = tails[3]
            for i in range(below, split):
                add_source(s.weight[i], s.a[i] - x, s.b[i], s.c[i], moments)
            for i in range(split, below):  # overlapping panels can step back
                add_source(-s.weight[i], s.a[i] - x, s.b[i], s.c[i], moments)
            below = split
            cells.mass[j], cells.first[j] = moments[0], moments[1]
            cells.second[j] = moments[2]
        return 0

    cdef void expect(self, const Cells* cells, double* out) noexcept nogil:
        """Add to `out` each source's weighted integral of a parabola on each cell.

        This is `integrate` transposed: the cells' three moments hold the parabolas' terms.
        """
        cdef const rmq_sources* s = &self.sources
        cdef double* found = <double*>self.source_memory.data + 8 * (self.count + RMQ_BLOCK)
        cdef Py_ssize_t i, j, below = 0, split = 0
        cdef Py_ssize_t[2] span
        cdef double[RMQ_PANEL_SIZE] series
        cdef double[4] jumps
        cdef double edge, gap, centre = 0, radius = 0
        memset(found, 0, (self.count + RMQ_BLOCK) * sizeof(double))
        for j in range(-(self.lower > -INFINITY), cells.size):  # the upper edge of cell j
            edge, gap = self.lower, INFINITY
            if j >= 0:
                edge = INFINITY
            if 0 <= j < cells.size - 1:
                edge, gap = upper_edge(cells.point, j), cells.point[j + 1] - cells.point[j]
            if radius and edge > centre + radius:
                kernels.contract_panel(
                    s, span[0], span[1], self.roots, centre, radius, series, found
                )
                radius = 0
            if edge == INFINITY:
                split = self.count
            else:
                jumps[0] = jumps[1] = jumps[2] = jumps[3] = 0
                add_parabola(cells, j, edge, 1, jumps)
                add_parabola(cells, j + 1, edge, -1, jumps)
                if not radius:
                    radius = self.panel_radius(edge, gap, span)
                    centre = edge + PANEL_LEAD * radius
                    split = count_below(s.a, self.count, centre)
                    memset(series, 0, sizeof(series) if radius else 0)
                if radius:
                    kernels.write_panel(series, (edge - centre) / radius, jumps)
                else:
                    self.find_span(edge, edge, span)
                    kernels.share_tails(s, span[0], span[1], self.roots, edge, jumps, found)
            for i in range(below if j >= 0 else split, split):
                found[i] += whole_parabola(cells, j, s, i)
            for i in range(split, below):  # a panel's centre can lie past the next edges
                found[i] -= whole_parabola(cells, j, s, i)
            below = split
        for i in range(self.count):
            out[self.given_at[i]] += found[i]
