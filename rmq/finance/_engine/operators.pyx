"""Sparse matrices that take values on one pricing grid back to the grid before it."""

import numpy as np

cimport cython
from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.math cimport cbrt, exp, fabs, log, log1p, sqrt
from libc.string cimport memset

from rmq._core cimport Buffer, active_kernels, count_below
from rmq._simd cimport RMQ_GAUSS, RMQ_STENCIL, rmq_piece, rmq_segment

include "axis.pxi"
include "step_laws.pxi"

cdef double REACH = 6.2  # deviations of one step
cdef double[RMQ_GAUSS] GAUSS_NODES, GAUSS_WEIGHTS  # on (0, 1)
GAUSS_NODES = [0.06943184420297371, 0.33000947820757187, 0.6699905217924281, 0.9305681557970262]
GAUSS_WEIGHTS = [0.17392742256872692, 0.3260725774312731, 0.3260725774312731, 0.17392742256872692]


@cython.final
cdef class Operator:
    """Rows of eight-wide segments, and each row's chance of leaving through an open end."""

    def __init__(self, Py_ssize_t rows, Py_ssize_t width):
        self.rows, self.width = rows, width
        self.starts, self.leak = np.zeros(rows + 1, dtype=np.intp), np.zeros(rows)

    def __dealloc__(self):
        PyMem_RawFree(self.segments)

    cdef rmq_segment* append(self, Py_ssize_t row, Py_ssize_t first) except NULL nogil:
        """Add a segment to `row`, which is the last row so far."""
        cdef Py_ssize_t at = max(self.starts[row], self.starts[row + 1])
        cdef void* grown
        if at == self.capacity:
            grown = PyMem_RawRealloc(self.segments, (2 * at + 6 * self.rows) * sizeof(rmq_segment))
            if grown == NULL:
                with gil:
                    raise MemoryError
            self.segments, self.capacity = <rmq_segment*>grown, 2 * at + 6 * self.rows
        self.starts[row + 1] = at + 1
        self.segments[at].first = first
        return self.segments + at


cdef struct Row:
    # Dense weights, which are zero outside [begin, end), and the quadrature behind them.
    double* weights
    Py_ssize_t begin
    Py_ssize_t end
    double leak
    Py_ssize_t panels
    Py_ssize_t* piece_of
    double* z
    double* x
    double* mass


cdef inline void cover(Row* row, Py_ssize_t first) noexcept nogil:
    row.begin, row.end = min(row.begin, first), max(row.end, first + RMQ_STENCIL)


cdef void lay_panels(Row* row, Axis axis, const Lognormal* law) noexcept nogil:
    """Gauss panels in Z, at most one unit wide, that break at the nodes."""
    cdef double low = -REACH + min(law.shape, 0), top = REACH + max(law.shape, 0), high, width
    cdef Py_ssize_t k, parts, _part, at = 0
    cdef Py_ssize_t piece = count_below(axis.x, axis.size, state_at(law, low)) - 1
    row.panels = 0
    while low < top:
        high = top
        if piece + 1 < axis.size:
            high = max(min(normal_at(law, axis.x[piece + 1]), top), low)
        parts = 1 + <Py_ssize_t>(high - low)
        width = (high - low) / parts
        for _part in range(parts):
            for k in range(RMQ_GAUSS):
                row.z[at + k] = low + width * GAUSS_NODES[k]
                row.mass[at + k] = width * GAUSS_WEIGHTS[k]
            row.piece_of[row.panels] = piece
            row.panels, at, low = row.panels + 1, at + RMQ_GAUSS, low + width
        low, piece = high, piece + 1
    active_kernels().place_quadrature(law.mean, law.scale, law.shape, at, row.z, row.x, row.mass)


cdef inline bint stops(int end) noexcept nogil:
    return end == ABSORBING or end == KILLING


cdef void stop_at_ends(Row* row, Axis axis, const Lognormal* law, double start) noexcept nogil:
    """Take out the mass whose Brownian bridge in Z touches an end that stops it."""
    cdef double origin = normal_at(law, start), before, after, width, images
    cdef double[2] edge, chance
    cdef Py_ssize_t k, node
    cdef int side, image
    for side in range(2):
        edge[side] = 1e101 * (2 * side - 1)
        if stops(axis.ends[side]):
            edge[side] = normal_at(law, axis.x[side * (axis.size - 1)])
    width = edge[1] - edge[0]
    for k in range(row.panels * RMQ_GAUSS):
        for side in range(2):
            before = (1 - 2 * side) * (origin - edge[side])
            after = (1 - 2 * side) * (row.z[k] - edge[side])
            chance[side] = 0
            if after <= 0:
                chance[side] = 1
            elif before * after < 14 and after < 1e50:
                chance[side] = exp(-2 * max(before, 0) * after)
        if max(chance[0], chance[1]) == 1:
            chance[1], chance[0] = chance[1] == 1, chance[1] < 1
        elif width < 12:  # paths that touch both ends were counted twice
            before, after, images = origin - edge[0], row.z[k] - edge[0], 0
            for image in range(1, 2 + <int>min(5 / width, 200)):
                images += exp(-2 * image * width * (image * width + after - before))
                images += exp(-2 * image * width * (image * width - after + before))
                images -= exp(-2 * (image * width + before) * (image * width + after))
                images -= exp(-2 * ((image + 1) * width - before) * ((image + 1) * width - after))
            chance[1] -= images
        for side in range(2):
            if axis.ends[side] == ABSORBING and chance[side]:
                node = side * (axis.size - 1)
                row.weights[node] += chance[side] * row.mass[k]
                cover(row, min(node, axis.size - RMQ_STENCIL))
        row.mass[k] *= max(1 - chance[0] - chance[1], 0)


cdef Py_ssize_t extension_depth(Axis axis, int side, double deviation) noexcept nogil:
    """Extrapolation is stable only from nodes as far inside as a step reaches outside."""
    cdef Py_ssize_t last = axis.size - 1, depth = axis.piece_at(axis.x[0] + deviation) + 1
    if side:
        depth = last - axis.piece_at(axis.x[last] - deviation)
    return max(depth, axis.least_depth(side))


cdef double add_law(Row* row, Axis axis, const Lognormal* law, double start) noexcept nogil:
    """Add the integral of each basis function against a law. Return the law's total mass."""
    cdef Py_ssize_t k, panel, depth, inner, begin = 0, end
    cdef double total = 0
    cdef int side
    lay_panels(row, axis, law)
    for k in range(row.panels * RMQ_GAUSS):
        total += row.mass[k]
    if stops(axis.ends[0]) or stops(axis.ends[1]):
        stop_at_ends(row, axis, law, start)
    end = row.panels
    for panel in range(row.panels):
        if 0 <= row.piece_of[panel] < axis.size - 1:
            continue
        side = row.piece_of[panel] >= 0
        begin, end = begin + 1 - side, end - side
        if axis.ends[side] == OPEN or axis.ends[side] == NATURAL:
            depth = extension_depth(axis, side, fabs(law.scale * law.shape))
            cover(row, side * (axis.size - RMQ_STENCIL))
            inner = max(depth, RMQ_STENCIL - 1)
            cover(row, axis.size - 1 - inner if side else inner + 1 - RMQ_STENCIL)
            for k in range(panel * RMQ_GAUSS, (panel + 1) * RMQ_GAUSS):
                axis.extend(side, row.x[k], row.mass[k], depth, row.weights)
                row.leak += row.mass[k] * (axis.ends[side] == OPEN)
    if begin < end:
        cover(row, axis.pieces[row.piece_of[begin]].first)
        cover(row, axis.pieces[row.piece_of[end - 1]].first)
        active_kernels().scatter_panels(
            axis.pieces, row.piece_of + begin, end - begin,
            row.x + begin * RMQ_GAUSS, row.mass + begin * RMQ_GAUSS, row.weights,
        )
    return total


def integrate_steps(
    const double[::1] x, const double[:, ::1] moments, Axis axis not None,
    const double[:, ::1] source_factors, const double[:, ::1] target_factors,
):
    """The operator that integrates interpolated values against the step from each of `x`.

    The factors scale the rows and the columns. Each of their rows is a line of the grid: the
    sources of one line step to the same line of the target.
    """
    cdef Py_ssize_t lines = source_factors.shape[0], count = source_factors.shape[1]
    if not (
        moments.shape[0] == 3 and moments.shape[1] == x.shape[0] == lines * count
        and target_factors.shape[0] == lines and target_factors.shape[1] == axis.size
    ):
        raise ValueError("The states, moments and factors do not fit together.")
    cdef Operator matrix = Operator(x.shape[0], lines * axis.size)
    cdef Py_ssize_t i, k, line, first, room = (axis.size + 20) * RMQ_GAUSS
    cdef double[:, ::1] scratch = np.zeros((5, room))
    cdef Row row
    cdef Lognormal law
    cdef rmq_segment* segment
    cdef double factor
    row.weights, row.piece_of = &scratch[0, 0], <Py_ssize_t*>&scratch[1, 0]
    row.z, row.x, row.mass = &scratch[2, 0], &scratch[3, 0], &scratch[4, 0]
    with nogil:
        for i in range(x.shape[0]):
            line, row.begin, row.end, row.leak = i // count, axis.size, 0, 0
            law = lognormal(x[i] + moments[0, i], moments[1, i], moments[2, i])
            factor = source_factors[line, i % count] / add_law(&row, axis, &law, x[i])
            if axis.ends[0] == REFLECTING and row.piece_of[0] < 0:
                law = Lognormal(2 * axis.x[0] - law.mean, -law.scale, -law.shape)
                add_law(&row, axis, &law, x[i])
            matrix.leak[i], matrix.starts[i + 1] = row.leak, matrix.starts[i]
            while row.begin < row.end:
                first = min(row.begin, axis.size - RMQ_STENCIL)
                segment = matrix.append(i, line * axis.size + first)
                for k in range(RMQ_STENCIL):
                    segment.weight[k] = (
                        factor * row.weights[first + k] * target_factors[line, first + k]
                    )
                    row.weights[first + k] = 0
                row.begin += RMQ_STENCIL
    return matrix


cdef inline double escape(Axis axis, double x) noexcept nogil:
    """How far x lies past an open end, as a part of the grid's width."""
    cdef double low = axis.x[0], high = axis.x[axis.size - 1]
    cdef double past = max((low - x) * (axis.ends[0] == OPEN), (x - high) * (axis.ends[1] == OPEN))
    return min(max(past, 0) / (high - low), 1)


cdef int add_point(
    Operator matrix, Py_ssize_t row, Axis first, Axis second, double x, double y, double weight
) except -1 nogil:
    cdef double[RMQ_STENCIL] along, across
    cdef Py_ssize_t j, k, begin = first.weights_at(x, along), line = second.weights_at(y, across)
    cdef rmq_segment* segment
    for j in range(RMQ_STENCIL):
        if across[j] != 0:
            segment = matrix.append(row, (line + j) * first.size + begin)
            for k in range(RMQ_STENCIL):
                segment.weight[k] = weight * across[j] * along[k]
    return 0


def average_points(Axis first not None, Axis second not None, const double[:, :, ::1] points):
    """The operator that averages interpolated values over a few points for each source.

    `points` holds their first coordinates, second coordinates and weights.
    """
    if points.shape[0] != 3:
        raise ValueError("points must have shape (3, points, sources).")
    cdef Operator matrix = Operator(points.shape[2], first.size * second.size)
    cdef Py_ssize_t i, p
    cdef double x, y, weight, end, image, lever, low = first.x[0], high = first.x[first.size - 1]
    with nogil:
        for i in range(points.shape[2]):
            matrix.starts[i + 1] = matrix.starts[i]
            for p in range(points.shape[1]):
                x, y, weight = points[0, p, i], points[1, p, i], points[2, p, i]
                matrix.leak[i] += weight * (escape(first, x) + escape(second, y))
                end = min(max(x, low), high)
                image = min(max(2 * end - x, low), high)
                if image == end or (x < low and first.ends[0] == REFLECTING):
                    add_point(matrix, i, first, second, x, y, weight)
                else:  # the line through the end and the mirror image is stable, and keeps means
                    lever = (x - end) / (image - end)
                    add_point(matrix, i, first, second, image, y, weight * lever)
                    add_point(matrix, i, first, second, end, y, weight * (1 - lever))
    return matrix
