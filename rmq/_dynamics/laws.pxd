cdef struct Moments:
    # The part of a step that a boundary does not absorb.
    double mass
    double mean
    double variance


cdef Moments free_part(
    double a, double b, double c, double survival, double level, bint absorbs
) noexcept nogil
