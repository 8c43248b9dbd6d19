# A table that is a cubic between its levels. In NumPy it would take most of a price's time.


def piecewise_cubic(
    const double[::1] levels not None, const double[:, ::1] cubics not None,
    const double[::1] x not None,
):
    """Column k of `cubics` holds the powers 3 to 0 of x - levels[k]. It is flat outside."""
    cdef Py_ssize_t i, k = 0, count = levels.shape[0]
    cdef double u
    if count == 0 or cubics.shape[0] != 4 or cubics.shape[1] != count:
        raise ValueError("Each level needs its cubic.")
    result = np.empty(x.shape[0])
    cdef double[::1] values = result
    for i in range(x.shape[0]):
        if not (k + 1 < count and levels[k] <= x[i] < levels[k + 1]):  # most often it is in order
            k = max(count_below(&levels[0], count, x[i]) - 1, 0)
        u = 0 if x[i] < levels[0] or x[i] > levels[count - 1] else x[i] - levels[k]
        values[i] = ((cubics[0, k] * u + cubics[1, k]) * u + cubics[2, k]) * u + cubics[3, k]
    return result
