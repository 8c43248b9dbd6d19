cimport cython

from rmq._core cimport Buffer
from rmq._simd cimport rmq_piece, rmq_segment


cpdef enum End:
    # What becomes of mass that passes an end of a grid.
    OPEN  # nothing is there; values continue as a line
    NATURAL  # the diffusion vanishes there; values continue as a parabola
    REFLECTING
    ABSORBING
    KILLING


@cython.final
cdef class Axis:
    cdef readonly object nodes
    cdef readonly bint is_regular
    cdef Py_ssize_t size
    cdef Buffer memory
    cdef double* x
    cdef double* measure  # the integral of each node's basis function
    cdef double* beyond  # for each piece, the part of those integrals that lies above it
    cdef rmq_piece* pieces
    cdef int[2] ends
    cdef void fit_piece(self, Py_ssize_t j) noexcept nogil
    cdef Py_ssize_t piece_at(self, double x) noexcept nogil
    cdef Py_ssize_t least_depth(self, int side) noexcept nogil
    cdef void extend(
        self, int side, double x, double weight, Py_ssize_t depth, double* row
    ) noexcept nogil
    cdef Py_ssize_t weights_at(self, double x, double* weights) noexcept nogil
    cdef void share_above(self, Py_ssize_t j, double x, double* shares) noexcept nogil


@cython.final
cdef class Operator:
    cdef readonly Py_ssize_t rows, width
    cdef Py_ssize_t capacity
    cdef rmq_segment* segments
    cdef Py_ssize_t[::1] starts
    cdef double[::1] leak
    cdef rmq_segment* append(self, Py_ssize_t row, Py_ssize_t first) except NULL nogil
