cdef struct Moments:
    # The part of a step that a boundary does not absorb.
    double mass
    double mean
    double variance


cdef Moments free_part(
    double a, double b, double c, double survival, double level, bint absorbs
) noexcept nogil
cdef void regress(
    const double* x, const double* y, const double* weights, Py_ssize_t count, double* out
) noexcept nogil
