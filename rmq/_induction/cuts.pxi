# Adding a function to the values on a part of the axis, with its edges placed between the nodes.
#
# A chain's weights are a smooth density p times each node's volume, so a price is a trapezoid sum.
# Where the part starts or ends inside a cell, the two nodes get what that sum misses: their hat
# functions' share of the cell, and Euler and Maclaurin's term, h^2 / 12 times the slope of p d.


cdef inline double volume(const double* x, Py_ssize_t size, Py_ssize_t i) noexcept nogil:
    return 0.5 * (x[min(i + 1, size - 1)] - x[max(i - 1, 0)])


cdef inline bint is_atom(Py_ssize_t size, Py_ssize_t i, const int* ends) noexcept nogil:
    """Whether a node stands for itself alone, and not for its surroundings."""
    return (i == 0 or i == size - 1) and ends[i > 0] >= END_ABSORBING


cdef inline Pair edge_terms(double s, double left, double right, double term) noexcept nogil:
    """Each hat times the gain: its integral over the share s of a cell, less `term` its slope."""
    cdef double slope = right - left, gain = left + slope * s
    cdef double whole = s * (left + 0.5 * slope * s), upper = s * s * (0.5 * left + slope * s / 3)
    return Pair(whole - upper - term * (slope * (1 - s) + gain), upper - term * (slope * s - gain))


cdef inline Pair cell_terms(
    const double* x, Py_ssize_t size, Py_ssize_t i, const int* ends, double left, double right,
    bint took_left, bint took_right, double lower, double upper, double least, double term,
) noexcept nogil:
    """Corrections to nodes i and i + 1, whose gains are `left` and `right` if they took them."""
    cdef double gap = x[i + 1] - x[i]
    cdef double begin = max((lower - x[i]) / gap, 0), end = min((upper - x[i]) / gap, 1)
    if left > least >= right:
        end = min(end, left / (left - right))
    elif right > least >= left:
        begin = max(begin, left / (left - right))
    if not (begin < end or took_left or took_right):
        return Pair(0, 0)
    cdef Pair last = edge_terms(end, left, right, 0 if took_right else term)
    cdef Pair first = edge_terms(begin, left, right, 0 if took_left else term)
    left, right = left * took_left, right * took_right  # what the sum already counts
    last.below -= first.below + (2 * left + right) / 6
    last.above -= first.above + (left + 2 * right) / 6
    return Pair(
        0 if is_atom(size, i, ends) else last.below * gap / volume(x, size, i),
        0 if is_atom(size, i + 1, ends) else last.above * gap / volume(x, size, i + 1),
    )


def add_between(
    const double[::1] x not None, ends, double[:, :, ::1] values not None,
    const double[:, :, ::1] gains not None, const double[::1] lower not None,
    const double[::1] upper not None, double least, double term,
):
    """Add `gains` where lower < x < upper and they exceed `least`, which is 0 or -inf.

    `term` is the weight in Euler and Maclaurin's term. With 0 the nodes get their own gains alone.
    """
    cdef Py_ssize_t n = x.shape[0], lines = values.shape[1], columns = values.shape[2], i, _j, c
    cdef int[2] kinds = ends
    cdef double left, right
    cdef bint took_left, took_right
    cdef Pair terms
    if not (fits(values, n, lines, lower.shape[0]) and fits(gains, n, lines, upper.shape[0])):
        raise ValueError("The arrays do not fit the axis.")
    if lower.shape[0] != upper.shape[0]:
        raise ValueError("Each column needs both of its limits.")
    cdef const double* low = &lower[0]
    cdef const double* high = &upper[0]
    cdef const double* gain = &gains[0, 0, 0]
    cdef double* value = &values[0, 0, 0]
    cdef double here, there
    cdef Py_ssize_t row = lines * columns
    with nogil:
        for i in range(n):
            here, there = x[i], x[min(i + 1, n - 1)]
            for _j in range(lines):
                for c in range(columns):
                    took_left = (low[c] < here) & (here < high[c]) & (gain[c] > least)
                    value[c] += gain[c] if took_left else 0
                for c in range(columns if term and i < n - 1 else 0):
                    if there < low[c] or high[c] < here:
                        continue
                    left, right = gain[c], gain[row + c]
                    took_left = (low[c] < here) & (here < high[c]) & (left > least)
                    took_right = (low[c] < there) & (there < high[c]) & (right > least)
                    if (took_left & took_right) | ((left <= least) & (right <= least)):
                        continue
                    terms = cell_terms(
                        &x[0], n, i, kinds, left, right, took_left, took_right, low[c], high[c],
                        least, term,
                    )
                    value[c] += terms.below
                    value[row + c] += terms.above
                gain += columns
                value += columns


def straight_lines(
    const double[::1] x not None, Py_ssize_t lines, const double[::1] intercepts not None,
    const double[::1] slopes not None,
):
    """Each column's intercept + slope x, repeated on so many lines of a second factor."""
    cdef Py_ssize_t i, j, c, columns = slopes.shape[0]
    if intercepts.shape[0] != columns:
        raise ValueError("Each column needs its line.")
    result = np.empty((x.shape[0], lines, columns))
    cdef double[:, :, ::1] out = result
    for i in range(x.shape[0]):
        for j in range(lines):
            for c in range(columns):
                out[i, j, c] = intercepts[c] + slopes[c] * x[i]
    return result


cdef struct Tail:
    # The sums of the weights w, and of w x, from one end of the axis up to a cell.
    double mass
    double moment


def expected_payoffs(
    const double[::1] x not None, ends, const double[:, ::1] weights not None,
    const double[::1] intercepts not None, const double[::1] slopes not None,
    const double[::1] lower not None, const double[::1] upper not None,
):
    """For each column of `weights`, its sum against each linear payoff that `add_between` makes.

    Either every lower limit is infinite, or every upper one.
    """
    cdef Py_ssize_t n = x.shape[0], width = weights.shape[1], count = slopes.shape[0], i, k, c, cut
    cdef int[2] kinds = ends
    cdef Pair terms
    cdef bint fit = intercepts.shape[0] == lower.shape[0] == upper.shape[0] == count > 0
    if not (fit and weights.shape[0] == n):
        raise ValueError("The arrays do not fit the axis.")
    result = np.empty((width, count))
    cdef double[:, ::1] out = result
    cdef bint pays_above = lower[0] > -INFINITY
    cdef Buffer memory = Buffer()
    cdef Tail* tails = <Tail*>memory.reserve((n + 1) * width * sizeof(Tail))  # by cut, then column
    cdef Tail tail
    for k in range(width):  # summed from the end that pays, so that a far tail keeps its digits
        tail = tails[pays_above * n * width + k] = Tail(0, 0)
        for c in range(n):
            i = n - 1 - c if pays_above else c
            tail.mass += weights[i, k]
            tail.moment += weights[i, k] * x[i]
            tails[(i + 1 - pays_above) * width + k] = tail
    for c in range(count):
        cut = count_below(&x[0], n, lower[c] if pays_above else upper[c])
        cut += pays_above and cut < n and x[cut] == lower[c]
        for k in range(width):
            tail = tails[cut * width + k]
            out[k, c] = intercepts[c] * tail.mass + slopes[c] * tail.moment
        if 0 < cut < n:
            terms = cell_terms(
                &x[0], n, cut - 1, kinds, intercepts[c] + slopes[c] * x[cut - 1],
                intercepts[c] + slopes[c] * x[cut], not pays_above, pays_above, lower[c],
                upper[c], -INFINITY, 1.0 / 12,
            )
            for k in range(width):
                out[k, c] += terms.below * weights[cut - 1, k] + terms.above * weights[cut, k]
    return result
