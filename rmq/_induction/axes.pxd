# What the compiled code on a mesh shares with the code that places kinks.

from rmq._core cimport Buffer

cdef enum:
    # What an end of an axis is.
    END_OPEN  # the mesh stops, and values go on straight
    END_REFLECTING
    END_ABSORBING  # this factor stays, while discounting and any other factor go on
    END_BARRIER  # the value is given


cdef struct Pair:
    # A number for each of two neighbours.
    double below
    double above


cdef inline double* aligned(Buffer memory, Py_ssize_t count) except NULL:
    """Room for `count` numbers, starting on a cache line."""
    return <double*>((<size_t>memory.reserve(count * sizeof(double) + 64) + 63) & ~<size_t>63)


cdef inline bint fits(const double[:, :, ::1] array, Py_ssize_t a, Py_ssize_t b, Py_ssize_t c):
    return array is None or (array.shape[0] == a and array.shape[1] == b and array.shape[2] == c)
