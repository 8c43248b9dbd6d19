"""Backward induction on a whole book: one column of values per claim.

Column 0 is reserved. It gathers the chance of leaving the grids.

Exercise replaces the continuation value C by C + s (G - C). Away from the edge of the exercise
region s is 0 or 1. Near it, s is the share of the node's basis function that lies inside, so
that the next integral is taken over exactly that region, to the order of the interpolation.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.string cimport memcpy

from rmq._core cimport active_kernels
from rmq.finance._engine.operators cimport ABSORBING, NATURAL, Axis, Operator
from rmq._simd cimport RMQ_LANES, RMQ_STENCIL, rmq_piece

LANES = RMQ_LANES


cdef struct Column:
    # One claim on one line of the grid. It pays intercept + slope x on (lower, upper).
    const double* values
    double* out
    Py_ssize_t stride
    double intercept
    double slope
    double lower
    double upper
    double carried  # 1 if exercise also yields the column before, as a swing right does


cdef inline double gain_at(const Column* column, Axis axis, Py_ssize_t i) noexcept nogil:
    cdef const double* value = column.values + i * column.stride
    return column.intercept + column.slope * axis.x[i] + column.carried * (value - 1)[0] - value[0]


cdef inline bint is_wall(Axis axis, Py_ssize_t i) noexcept nogil:
    cdef int end = axis.ends[i > 0]
    return (i == 0 or i == axis.size - 1) and (end == NATURAL or end == ABSORBING)


cdef void cross(
    Axis axis, Py_ssize_t j, double x, double sign, const double* gains, double* out,
    Py_ssize_t stride,
) noexcept nogil:
    """Correct the nodes around piece j, where a region starts (sign 1) or ends (-1) at x."""
    cdef double[RMQ_STENCIL] shares
    cdef Py_ssize_t k, first = axis.pieces[j].first
    axis.share_above(j, x, shares)
    for k in range(RMQ_STENCIL):
        if not is_wall(axis, first + k):
            out[(first + k) * stride] += sign * (shares[k] - (first + k > j)) * gains[k]


cdef double root_in(const rmq_piece* piece, const double* gains, double u) noexcept nogil:
    cdef double[RMQ_STENCIL] terms
    cdef double value, slope
    cdef int power, k, _iteration
    for power in range(RMQ_STENCIL):
        terms[power] = 0
        for k in range(RMQ_STENCIL):
            terms[power] += piece.basis[power * RMQ_STENCIL + k] * gains[k]
    for _iteration in range(3):
        value = slope = 0
        for power in range(RMQ_STENCIL - 1, -1, -1):
            value, slope = value * u + terms[power], slope * u + value
        if slope != 0:
            u = min(max(u - value / slope, -0.5), 0.5)
    return piece.middle + u / piece.inverse_width


cdef void refine_piece(const Column* column, Axis axis, Py_ssize_t j) noexcept nogil:
    cdef double left = axis.x[j], right = axis.x[j + 1], root
    cdef double before = gain_at(column, axis, j), after = gain_at(column, axis, j + 1)
    cdef double begin = max(left, column.lower), end = min(right, column.upper)
    cdef bint took_left = before > 0 and column.lower < left < column.upper
    cdef bint took_right = after > 0 and column.lower < right < column.upper
    cdef double[RMQ_STENCIL] gains
    cdef Py_ssize_t k
    if (took_left and took_right) or not (before > 0 or after > 0) or not begin <= end:
        return
    for k in range(RMQ_STENCIL):
        gains[k] = gain_at(column, axis, axis.pieces[j].first + k)
    if (before > 0) != (after > 0):
        root = root_in(axis.pieces + j, gains, before / (before - after) - 0.5)
        if before > 0:
            end = max(min(end, root), begin)
        else:
            begin = min(max(begin, root), end)
    if not took_left:
        cross(axis, j, begin, 1, gains, column.out, column.stride)
    if not took_right:
        cross(axis, j, end, -1, gains, column.out, column.stride)


cdef void refine(const Column* column, Axis axis, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Refine pieces [first, last], and one that holds the whole of (lower, upper)."""
    cdef Py_ssize_t j
    for j in range(first, last + 1):
        refine_piece(column, axis, j)
    if first > last and column.lower < column.upper:
        j = axis.piece_at(column.lower if column.lower > -INFINITY else column.upper)
        j += column.lower == axis.x[j + 1] and j + 2 < axis.size
        refine_piece(column, axis, j)


@cython.final
cdef class Table:
    """Values with a row per node, the first factor varying fastest, and a column per claim.

    Methods take that factor's nodes `x`. Without an `axis` on them, they act node by node.
    """

    cdef Py_ssize_t rows, stride, capacity
    cdef double[::1] memory
    cdef double* now
    cdef double* spare
    cdef double* marks

    def __init__(self, Py_ssize_t rows, Py_ssize_t columns):
        if rows < 1 or columns < 1:
            raise ValueError("A table cannot be empty.")
        self.stride = (columns + RMQ_LANES - 1) // RMQ_LANES * RMQ_LANES
        self.reserve(rows)
        self.rows = rows

    cdef int reserve(self, Py_ssize_t rows) except -1:
        if rows <= self.capacity:
            return 0
        cdef double[::1] memory = np.zeros((2 * rows + 3) * self.stride + RMQ_LANES)
        # Vector loads are fastest from whole cache lines.
        cdef double* base = &memory[0] + (-<size_t>&memory[0]) % 64 // sizeof(double)
        if self.rows:
            memcpy(base, self.now, self.rows * self.stride * sizeof(double))
        self.memory, self.capacity, self.now = memory, rows, base
        self.spare, self.marks = base + rows * self.stride, base + 2 * rows * self.stride
        return 0

    @property
    def values(self):
        """A writable view, which is stale after any method call."""
        cdef Py_ssize_t at = self.now - &self.memory[0]
        return self.memory.base[at:at + self.rows * self.stride].reshape(self.rows, self.stride)

    def assign(self, values):
        self.reserve(len(values))
        self.rows = len(values)
        self.values[:] = values

    cdef int check(self, const double[::1] x, Axis axis, Py_ssize_t width) except -1:
        if not (
            x.shape[0] and self.rows % x.shape[0] == 0 and width == self.stride
            and (axis is None or axis.size == x.shape[0])
        ):
            raise ValueError("The nodes or the terms do not fit the table.")
        return 0

    def roll_back(
        self, Py_ssize_t columns, tuple operators, Py_ssize_t count,
        const double[::1] x=None, Axis axis=None, const double[:, ::1] terms=None,
    ):
        """Do `count` times: exercise, if there are `terms`, then apply each operator in turn.

        Only the first `columns` are in use. The rows of `terms` are the last five fields of
        `Column`.
        """
        cdef Py_ssize_t _repeat
        cdef Operator matrix
        columns = min((columns + RMQ_LANES - 1) // RMQ_LANES * RMQ_LANES, self.stride)
        for _repeat in range(count):
            if terms is not None:
                self.check(x, axis, terms.shape[1] if terms.shape[0] == 5 else -1)
                with nogil:
                    self.exercise(columns, x, axis, &terms[0, 0])
            for matrix in operators:
                if matrix.width != self.rows:
                    raise ValueError("An operator does not fit the table.")
                self.reserve(matrix.rows)
                with nogil:
                    self.apply(columns, matrix)
            PyErr_CheckSignals()

    cdef void apply(self, Py_ssize_t columns, Operator matrix) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* out = self.spare
        active_kernels().apply_rows(
            matrix.segments, &matrix.starts[0], matrix.rows, self.now, self.stride, columns, out
        )
        for i in range(matrix.rows):
            out[i * self.stride] = min(out[i * self.stride] + matrix.leak[i], 1)
        self.now, self.spare, self.rows = out, self.now, matrix.rows

    cdef void exercise(
        self, Py_ssize_t columns, const double[::1] x, Axis axis, const double* terms
    ) noexcept nogil:
        cdef Py_ssize_t c, at, line, stride = self.stride
        cdef double* first = self.marks + stride
        cdef double* last = self.marks + 2 * stride
        cdef Column column
        for line in range(self.rows // x.shape[0]):
            at = line * x.shape[0] * stride
            active_kernels().exercise_nodes(
                &x[0], x.shape[0], terms, self.now + at, stride, columns, self.spare + at,
                self.marks, first, last,
            )
            for c in range(1, columns if axis is not None else 0):
                column = Column(
                    self.now + at + c, self.spare + at + c, stride, terms[c], terms[stride + c],
                    terms[2 * stride + c], terms[3 * stride + c], terms[4 * stride + c],
                )
                refine(&column, axis, <Py_ssize_t>first[c] - 1, <Py_ssize_t>last[c] - 1)
        self.now, self.spare = self.spare, self.now

    def knock_out(self, const double[::1] x, Axis axis, const double[:, ::1] barriers):
        """Zero each column outside its two barriers, which are the rows of `barriers`."""
        cdef Py_ssize_t c, line, size = x.shape[0]
        self.check(x, axis, barriers.shape[1] if barriers.shape[0] == 2 else -1)
        with nogil:
            for c in range(self.stride):
                if barriers[0, c] < x[0] and x[size - 1] < barriers[1, c] and axis is not None:
                    continue
                for line in range(self.rows // size):
                    keep_between(
                        barriers[0, c], barriers[1, c], x, axis,
                        self.now + line * size * self.stride + c, self.stride,
                    )


cdef void keep_between(
    double lower, double upper, const double[::1] x, Axis axis, double* values, Py_ssize_t stride
) noexcept nogil:
    cdef double[2] barriers = [lower, upper]
    cdef double[2][RMQ_STENCIL] kept
    cdef Py_ssize_t[2] piece = [-1, -1]
    cdef Py_ssize_t i, j, side
    for side in range(2):
        if axis is not None and x[0] <= barriers[side] <= x[x.shape[0] - 1]:
            j = axis.piece_at(barriers[side])
            piece[side] = j + (side == 0 and barriers[side] == x[j + 1] and j + 2 < axis.size)
            for i in range(RMQ_STENCIL):
                kept[side][i] = values[(axis.pieces[piece[side]].first + i) * stride]
    for i in range(x.shape[0]):
        if not lower < x[i] < upper:
            values[i * stride] = 0
    for side in range(2):
        if piece[side] >= 0:
            cross(axis, piece[side], barriers[side], 1 - 2 * side, kept[side], values, stride)
