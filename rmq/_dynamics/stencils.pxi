# Derivatives of a coefficient, from a narrow and a wide stencil about each state.

# Half of each, in steps. A narrower first one has less bias, and more rounding.
cdef double[2] WIDTHS = [1e-3, 1.0]
cdef double[2] ROOM = [0.1, 0.5]  # their most, over the distance to a boundary, which is singular
cdef double LEAST_GAP = 1e-13  # of the state, so that the points differ
cdef double DISAGREEMENT = 0.5  # of the two that marks a kink; less would mark smooth bends too


def stencils(const double[::1] x, const double[::1] step, double floor):
    """Three points of each stencil about each state, with shape (2, 3, states)."""
    check_law(x, step, None, None)
    cdef double[:, :, ::1] points = np.empty((2, 3, x.shape[0]))
    cdef Py_ssize_t i, k, n
    cdef double gap
    for k in range(2):
        for i in range(x.shape[0]):
            gap = WIDTHS[k] * step[i]
            if x[i] > floor:
                gap = min(gap, ROOM[k] * (x[i] - floor))
            gap = max(gap, LEAST_GAP * fabs(x[i]) + TINY)
            for n in range(3):
                points[k, n, i] = max(x[i] - gap, floor) + n * gap
    return points.base


def differentiate(const double[:, :, ::1] points, const double[::1] values):
    """The first and second derivatives, from the values at all of `stencils`, in its order."""
    cdef Py_ssize_t i, k, n, count = points.shape[2]
    if points.shape[0] != 2 or points.shape[1] != 3 or values.shape[0] != 6 * count:
        raise ValueError("The values do not fit the stencils.")
    cdef double[:, ::1] out = np.empty((2, count))
    cdef double[2][2] found
    cdef double left, right, before, after
    for i in range(count):
        for k in range(2):
            left, right = points[k, 1, i] - points[k, 0, i], points[k, 2, i] - points[k, 1, i]
            n = 3 * k * count + i
            before = (values[n + count] - values[n]) / left
            after = (values[n + 2 * count] - values[n + count]) / right
            found[k][0] = (before * right + after * left) / (left + right)
            found[k][1] = 2 * (after - before) / (left + right)
        # At a kink or a jump the narrow stencil sees a spike, and beside one it sees nothing.
        # What the step feels there is the wide one's.
        for n in range(2):
            out[n, i] = found[
                fabs(found[0][n] - found[1][n]) > DISAGREEMENT * fabs(found[1][n])
            ][n]
    return out.base
