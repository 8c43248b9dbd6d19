# The rates at which a chain jumps to its neighbours, so as to have a given drift and variance.

cdef enum:
    WORK_PER_SIGNAL_CHECK = 4000000  # node steps; about a hundredth of a second


cdef inline Pair jump_rates(
    const double* x, Py_ssize_t size, Py_ssize_t i, const int* ends, double drift, double variance,
    double outflow,
) noexcept nogil:
    """Solve above h+ - below h- = drift and above h+^2 + below h-^2 = variance.

    Where the drift swamps the noise a rate is negative. That keeps the error of second order.
    """
    cdef double left, right, inverse, inward
    if 0 < i < size - 1:
        left, right = x[i] - x[i - 1], x[i + 1] - x[i]
        # Differencing the drift across both cells is stable, but adds a variance. Take that out.
        variance = max(variance - drift * (right - left), 0.5 * variance)
        inverse = 1 / (left + right)
        return Pair((variance / left - drift) * inverse, (variance / right + drift) * inverse)
    inverse = 1 / (x[1] - x[0] if i == 0 else x[i - 1] - x[i])
    inward = 0
    if ends[i > 0] == END_OPEN:  # a rate far below zero would make the step unstable
        inward = max(drift * inverse, -outflow)
    elif ends[i > 0] == END_REFLECTING:
        inward = max((drift + variance * inverse) * inverse, 0)
    return Pair(0, inward) if i == 0 else Pair(inward, 0)


cdef inline bint is_given(Py_ssize_t size, Py_ssize_t i, const int* ends) noexcept nogil:
    return (i == 0 or i == size - 1) and ends[i > 0] == END_BARRIER


cdef int check_steps(Py_ssize_t rows, Py_ssize_t steps, double half_span) except -1:
    if steps < 1 or (rows not in (1, 3) if half_span else rows != steps):
        raise ValueError("Give a constant or a parabola in time, or a generator for each step.")
    return 0


def step_times(double start, double end, double origin, Py_ssize_t steps, tuple taper):
    """Times that are even in the root of their distance from `origin`, or even if that is NaN."""
    result = np.empty(steps + 1 + len(taper))
    cdef double[::1] times = result
    cdef double first = sqrt(fabs(start - origin)), last = sqrt(fabs(end - origin)), root
    cdef double side = 1 if start + end > 2 * origin else -1
    cdef Py_ssize_t k
    for k in range(steps):
        root = first + (last - first) * k / steps
        times[k] = origin + side * root * root if origin == origin else (
            start + (end - start) * k / steps
        )
    times[0], times[steps + len(taper)] = start, end
    for k in range(len(taper)):
        times[steps + k] = end + <double>taper[k] * (times[steps - 1] - end)
    return result
