# The best cuts of an ordered sample, when each cell costs its squared error and a fixed penalty.


cdef inline double with_cell(
    const double* least, const double* mass, const double* total, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    """The cost up to cut j, by way of cut i. The sum of squares is left out: all ways share it."""
    return least[i] - (total[j] - total[i]) * (total[j] - total[i]) / (mass[j] - mass[i])


def best_cuts(const double[::1] mass not None, const double[::1] total not None, double penalty):
    """`mass` and `total` sum the weights and the weighted samples up to each possible cut.

    The costs are concave, so once a later cut beats an earlier one it does for good. A queue holds
    the cuts that may yet be best, each with the place from which it is.
    """
    cdef Py_ssize_t count = mass.shape[0], head = 0, tail = 0, j, low, high, middle, rival
    if count < 2 or total.shape[0] != count:
        raise ValueError("Each cut needs its sums.")
    cdef double[::1] costs = np.zeros(count)
    cdef Py_ssize_t[:, ::1] work = np.zeros((3, count), dtype=np.intp)
    cdef Py_ssize_t* before = &work[0, 0]
    cdef Py_ssize_t* queue = &work[1, 0]
    cdef Py_ssize_t* since = &work[2, 0]
    cdef double* least = &costs[0]
    cdef const double* m = &mass[0]
    cdef const double* s = &total[0]
    with nogil:
        for j in range(1, count):
            while head < tail and since[head + 1] <= j:
                head += 1
            before[j] = queue[head]
            least[j] = with_cell(least, m, s, before[j], j) + penalty
            if j == count - 1:
                break
            while True:
                rival, low = queue[tail], max(since[tail], j + 1)
                if tail == head or (
                    with_cell(least, m, s, j, low) > with_cell(least, m, s, rival, low)
                ):
                    break
                tail -= 1
            high = count
            while low < high:
                middle = (low + high) // 2
                if with_cell(least, m, s, j, middle) > with_cell(least, m, s, rival, middle):
                    low = middle + 1
                else:
                    high = middle
            if low < count:
                tail += 1
                queue[tail], since[tail] = j, low
    cuts = [count - 1]
    while cuts[len(cuts) - 1]:
        cuts.append(before[<Py_ssize_t>cuts[len(cuts) - 1]])
    return np.array(cuts[::-1])
