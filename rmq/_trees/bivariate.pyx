"""Transitions of a correlated Gaussian pair onto a product grid.

The pair shares one normal U, and given U its factors are independent. So a transition is a sum,
over a trapezoid rule in U, of outer products of the scalar kernel's rows.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, ceil, copysign, exp, fabs, sqrt
from libc.string cimport memset

from rmq._core cimport count_below, integrate_source
from rmq._simd cimport RMQ_GAUSSIAN

cdef double REACH = 8.0  # deviations; the mass beyond is 1e-15
cdef double MAX_CORRELATION = 0.999  # the rule needs ever more points as it nears 1
cdef double SPACING = 0.85  # of the rule, over the integrand's width; wider is quicker but errs
cdef double RULE_REACH = 7  # deviations; the mass beyond is 3e-12
cdef double NEGLIGIBLE = 1e-19, ROUNDING = 1e-15  # probabilities
cdef double LEAST_DEVIATION = 1e-150  # it stands for none, and can be divided by


@cython.final
cdef class Factor:
    """One factor's grid.

    `stencils[k, n, j]` is the weight that cell j's k-th moment gives to point j + n - 1. With no
    stencils, a cell's mass goes to its own point. An absorbing level is one more point, the first.
    """

    cdef double[::1] point, edge, scratch, cells, padded
    cdef const double[:, :, ::1] stencils
    cdef bint absorbs, reflects
    cdef Py_ssize_t free, size, begin, end
    cdef double* row  # the weights of the points, which are zero outside [begin, end)

    def __init__(self, points, stencils, double lower=-INFINITY, bint absorbs=False):
        self.free, self.absorbs = len(points), absorbs
        self.size, self.reflects = self.free + absorbs, lower > -INFINITY and not absorbs
        if self.size == 0 or (stencils is not None and stencils.shape != (3, 3, self.free)):
            raise ValueError("The stencils do not fit the points.")
        self.point, self.stencils = np.append(points, 0.0), stencils
        self.edge = np.append(lower, 0.5 * (points[1:] + points[:max(self.free - 1, 0)]))
        self.scratch, self.cells = np.empty(3 * self.size + 3), np.empty(3 * self.size)
        self.padded = np.zeros(self.size + 2)
        self.row = &self.padded[1]

    cdef double add(self, double a, double b, double share) noexcept nogil:
        """Add a part of the law a + b Z to the row. Return the mass that found a cell."""
        cdef const double* edge = &self.edge[0]
        cdef Py_ssize_t j, k, n, moments = 1 if self.stencils is None else 3
        cdef Py_ssize_t first = max(count_below(edge, self.free, a - REACH * b) - 1, 0)
        cdef Py_ssize_t last = min(count_below(edge, self.free, a + REACH * b) + 1, self.free)
        cdef double* out = self.row + self.absorbs + first
        cdef double* cells = &self.cells[0]
        cdef double total = 0
        if first >= last:
            return 0
        integrate_source(
            a, b, 0, RMQ_GAUSSIAN, edge, &self.point[0], self.free, first, last, moments,
            &self.scratch[0], cells, self.size,
        )
        for j in range(last - first if self.absorbs else 0):
            total += share * cells[j]
        for j in range(last - first if moments == 1 else 0):
            out[j] += share * cells[j]
        for k in range(moments if moments > 1 else 0):
            for n in range(3):
                for j in range(last - first):
                    out[j + n - 1] += (
                        share * self.stencils[k, n, first + j] * cells[k * self.size + j]
                    )
        self.begin = max(min(self.begin, self.absorbs + first - 1), 0)
        self.end = min(max(self.end, self.absorbs + last + 1), self.size)
        return total

    cdef void fill(self, double a, double b, double survival) noexcept nogil:
        if self.begin < self.end:
            memset(self.row + self.begin, 0, (self.end - self.begin) * sizeof(double))
        self.begin, self.end, b = self.size, 0, max(b, LEAST_DEVIATION)
        cdef double placed = self.add(a, b, survival)
        if self.reflects:
            self.add(2 * self.edge[0] - a, b, 1)
        if self.absorbs and placed < 1 - ROUNDING:
            self.row[0], self.begin, self.end = 1 - placed, 0, max(self.end, 1)


cdef void add_pair(
    Factor first, Factor second, const double* pair, double weight, double* out
) noexcept nogil:
    cdef double rho = min(fabs(pair[4]), MAX_CORRELATION), own = sqrt(1 - rho)
    cdef double gap = SPACING * sqrt((1 - rho) / (1 + rho)), total = 0, u, share, scale
    cdef Py_ssize_t i, j, m, count = <Py_ssize_t>ceil(RULE_REACH / gap) if rho > 0 else 0
    cdef double* line
    for m in range(-count, count + 1):
        total += exp(-0.5 * (m * gap) ** 2)
    for m in range(-count, count + 1):
        u = m * gap
        share, u = weight * exp(-0.5 * u * u) / total, sqrt(rho) * u
        if share < NEGLIGIBLE:
            continue
        first.fill(pair[0] + fabs(pair[1]) * u, own * fabs(pair[1]), pair[5])
        second.fill(pair[2] + copysign(pair[3], pair[4]) * u, own * fabs(pair[3]), 1)
        for j in range(second.begin, second.end):
            line, scale = out + j * first.size, share * second.row[j]
            for i in range(first.begin, first.end):
                line[i] += scale * first.row[i]


def joint_rows(
    const double[:, ::1] pairs, Factor first not None, Factor second not None,
    const double[::1] weights=None,
):
    """A dense row for each row (a1, b1, a2, b2, rho, survival) of `pairs`.

    With `weights`, one row: their weighted sum.
    """
    cdef Py_ssize_t i, count = pairs.shape[0]
    cdef double weight
    cdef bint sums = weights is not None
    if pairs.shape[1] != 6 or (sums and weights.shape[0] != count):
        raise ValueError("The pairs and the weights do not fit together.")
    cdef double[:, ::1] rows = np.zeros((1 if sums else count, first.size * second.size))
    with nogil:
        for i in range(count):
            weight = weights[i] if sums else 1
            add_pair(first, second, &pairs[i, 0], weight, &rows[0 if sums else i, 0])
    return rows.base
