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
    """Each hat's integral with the gain, from the cell's start to s; less that much slope."""
    cdef double slope = right - left, gain = left + slope * s
    cdef double whole = s * (left + 0.5 * slope * s), upper = s * s * (0.5 * left + slope * s / 3)
    return Pair(whole - upper - term * (slope * (1 - s) + gain), upper - term * (slope * s - gain))


cdef inline Pair cell_terms(
    const double* x, Py_ssize_t size, Py_ssize_t i, const int* ends, double left, double right,
    bint took_left, bint took_right, double lower, double upper, bint is_optional, double term,
) noexcept nogil:
    """What nodes i and i + 1 get, when their gains are `left` and `right`."""
    cdef double gap = x[i + 1] - x[i]
    cdef double begin = max((lower - x[i]) / gap, 0), end = min((upper - x[i]) / gap, 1)
    if is_optional and left > 0 >= right:
        end = min(end, left / (left - right))
    elif is_optional and right > 0 >= left:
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
    const double[::1] upper not None, bint is_optional, double term,
):
    """Add `gains` where lower < x < upper, and if `is_optional`, only where they are positive.

    `term` stands for the 1/12. With 0 the nodes get their own gains alone.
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
    cdef double here, there, least = 0 if is_optional else -INFINITY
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
                        is_optional, term,
                    )
                    value[c] += terms.below
                    value[row + c] += terms.above
                gain += columns
                value += columns


def straight_lines(const double[::1] x not None, Py_ssize_t lines, const double[:, ::1] pieces):
    """Each column's intercept + slope x, from the first two rows of `pieces`."""
    cdef Py_ssize_t i, j, c, columns = pieces.shape[1]
    if pieces.shape[0] < 2:
        raise ValueError("Each column needs its line.")
    result = np.empty((x.shape[0], lines, columns))
    cdef double[:, :, ::1] out = result
    for i in range(x.shape[0]):
        for j in range(lines):
            for c in range(columns):
                out[i, j, c] = pieces[0, c] + pieces[1, c] * x[i]
    return result


def expected_pieces(
    const double[::1] x not None, ends, const double[:, ::1] weights not None,
    const double[:, ::1] pieces not None,
):
    """For each column of `weights`, its sum against what `add_between` makes of each piece.

    `pieces` has rows of intercepts, slopes, and lower and upper limits, of which one is infinite.
    """
    cdef Py_ssize_t n = x.shape[0], count = weights.shape[1], i, k, c, cut
    cdef int[2] kinds = ends
    cdef double left, right, limit
    cdef bint is_above
    cdef Pair terms
    if weights.shape[0] != n or pieces.shape[0] != 4:
        raise ValueError("The arrays do not fit the axis.")
    result = np.empty((count, pieces.shape[1]))
    cdef double[:, ::1] out = result
    # Sums of w and of w x, from each end, so that a far tail keeps its digits.
    cdef Buffer memory = Buffer()
    cdef double* sums = aligned(memory, 4 * (n + 1) * count)
    cdef double* at
    cdef double mass, moment
    for k in range(count):
        at = sums + 4 * (n + 1) * k
        at[0] = at[1] = mass = moment = 0
        for i in range(n):
            mass, moment = mass + weights[i, k], moment + weights[i, k] * x[i]
            at[4 * i + 4], at[4 * i + 5] = mass, moment
        at[4 * n + 2] = at[4 * n + 3] = mass = moment = 0
        for i in range(n - 1, -1, -1):
            mass, moment = mass + weights[i, k], moment + weights[i, k] * x[i]
            at[4 * i + 2], at[4 * i + 3] = mass, moment
    for c in range(pieces.shape[1]):
        is_above = pieces[2, c] > -INFINITY
        limit, cut, i = pieces[3 - is_above, c], 0, n
        while cut < i:  # count the nodes on the limit's lower side
            k = (cut + i) // 2
            if x[k] < limit or (is_above and x[k] == limit):
                cut = k + 1
            else:
                i = k
        for k in range(count):
            at = sums + 4 * ((n + 1) * k + cut) + 2 * is_above
            out[k, c] = pieces[0, c] * at[0] + pieces[1, c] * at[1]
        if 0 < cut < n:
            left = pieces[0, c] + pieces[1, c] * x[cut - 1]
            right = pieces[0, c] + pieces[1, c] * x[cut]
            terms = cell_terms(
                &x[0], n, cut - 1, kinds, left, right, not is_above, is_above, pieces[2, c],
                pieces[3, c], False, 1.0 / 12,
            )
            for k in range(count):
                out[k, c] += terms.below * weights[cut - 1, k] + terms.above * weights[cut, k]
    return result
