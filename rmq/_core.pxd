cimport cython

from rmq._simd cimport rmq_kernels, rmq_source, rmq_sources


cdef struct Cells:
    # A grid, and integrals of 1, (X - x) and (X - x)^2 over each point's cell.
    Py_ssize_t size
    double* point
    double* mass
    double* first
    double* second
    double* density  # at each cell's upper edge


cdef struct Panel:
    double centre
    double inverse_radius
    Py_ssize_t split


cdef class Buffer:
    cdef void* data
    cdef size_t capacity
    cdef void* reserve(self, size_t size) except NULL


cdef class Law:
    # Points are (state - origin) / unit, and mass outside (lower, upper) is ignored.
    cdef double origin, unit, lower, upper
    cdef double noise  # the size of the terms that cancel in the distortion
    cdef int reserve(self, Py_ssize_t size) except -1
    cdef int integrate(self, Cells* cells) except -1 nogil


@cython.final
cdef class Mixture(Law):
    cdef Buffer source_memory, panel_memory
    cdef Py_ssize_t count, panel_count, panel_capacity
    cdef int roots
    cdef bint monotone  # the widths, in the order of a
    cdef rmq_sources sources
    cdef double* width  # over which each source is smooth
    cdef double* highest
    cdef double* lowest
    cdef Py_ssize_t* given_at  # each source's place in the arrays that were given
    cdef Panel* panels
    cdef double* series
    cdef Py_ssize_t* panel_of
    cdef int assign(
        self, const double[::1] a, const double[::1] b, const double[::1] c,
        const double[::1] weights, double lower,
    ) except -1
    cdef int resize(self, Py_ssize_t count) except -1
    cdef void fill(
        self, const double* a, const double* b, const double* c, const double* weights,
        double lower,
    ) noexcept nogil
    cdef void find_span(self, double left, double right, Py_ssize_t* span) noexcept nogil
    cdef double narrowest(
        self, double left, double right, double enough, Py_ssize_t* span
    ) noexcept nogil
    cdef double panel_radius(self, double edge, double gap, Py_ssize_t* span) noexcept nogil
    cdef void expect(self, const Cells* cells, double* out) noexcept nogil
    cdef Py_ssize_t find_panel(self, Py_ssize_t j, double edge, double gap) noexcept nogil
    cdef Py_ssize_t tails_at(
        self, Py_ssize_t j, double edge, double gap, double* tails
    ) noexcept nogil


cdef const rmq_kernels* active_kernels() noexcept nogil
cdef Cells cells_in(double* memory, Py_ssize_t size) noexcept nogil
cdef double reach_within(double deviations, double b, double c) noexcept nogil
cdef double reach(double b, double c) noexcept nogil
cdef void tails_of_source(double gap, double b, double c, double* tails) noexcept nogil
cdef double coupling(const Cells* cells, Py_ssize_t j) noexcept nogil
cdef void integrate_source(
    rmq_source source, int order, const double* edge, const double* point, Py_ssize_t count,
    Py_ssize_t stride, double* tails, double* out,
) noexcept nogil
cdef bint thomas(
    Py_ssize_t size, double* diagonal, const double* beside, double* values
) noexcept nogil


cdef inline Py_ssize_t count_below(
    const double* ordered, Py_ssize_t size, double value
) noexcept nogil:
    cdef Py_ssize_t low = 0, half
    while size > 1:  # no branch on the data, which could not be predicted
        half = size >> 1
        low += half * (ordered[low + half - 1] < value)
        size -= half
    return low + (size == 1 and ordered[low] < value)


cdef inline double upper_edge(const double* point, Py_ssize_t j) noexcept nogil:
    return 0.5 * (point[j] + point[j + 1])
