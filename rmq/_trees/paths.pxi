# Sampling paths of a chain.

cdef enum:
    PATHS_AT_ONCE = 256  # their entries stay in the nearest cache


def draw(
    const double[::1] probabilities, const int32_t[::1] columns, const int32_t[::1] starts,
    const int32_t[::1] row_of, const int32_t[::1] states, const double[::1] uniforms,
    int32_t[::1] moved,
):
    """Move each path by inverting its row's distribution. The rows are in CSR form.

    `row_of` gives each state's row, or -1 to leave its paths alone.
    """
    cdef Py_ssize_t i, j, row, first, count = states.shape[0]
    cdef Py_ssize_t[PATHS_AT_ONCE] entry
    cdef double u
    if not count == uniforms.shape[0] == moved.shape[0]:
        raise ValueError("Each path needs a state and a uniform.")
    cdef double[::1] below = np.empty(probabilities.shape[0])
    cdef int32_t[::1] guide = np.zeros(probabilities.shape[0] + 1, dtype=np.int32)
    for row in range(starts.shape[0] - 1):
        if starts[row + 1] <= starts[row]:
            raise ValueError("A row of the transition is empty.")
    with nogil:
        for row in range(starts.shape[0] - 1):
            fill_guide(&probabilities[0], starts[row], starts[row + 1], &below[0], &guide[0])
        # Short passes keep many paths' cache misses in flight at once.
        first = 0
        while first < count:
            for i in range(first, min(first + PATHS_AT_ONCE, count)):
                row = row_of[states[i]]
                entry[i - first] = -1 if row < 0 else guide[
                    starts[row] + <Py_ssize_t>(uniforms[i] * (starts[row + 1] - starts[row]))
                ]
            for i in range(first, min(first + PATHS_AT_ONCE, count)):
                j, u = entry[i - first], uniforms[i]
                if j >= 0:
                    j += below[j] <= u  # the usual steps, with no branch to mispredict
                    j += below[j] <= u
                    while below[j] <= u:
                        j += 1
                    moved[i] = columns[j]
            first += PATHS_AT_ONCE


cdef void fill_guide(
    const double* probabilities, Py_ssize_t begin, Py_ssize_t end, double* below, int32_t* guide
) noexcept nogil:
    """A row's distribution, and the first entry that each equal part of (0, 1) can pick."""
    cdef Py_ssize_t j, count = end - begin
    cdef int32_t latest = begin
    cdef double total = 0
    for j in range(begin, end - 1):
        total += probabilities[j]
        below[j] = total
        guide[begin + (<Py_ssize_t>(total * count) + 1 if 0 <= total < 1 else count)] = j + 1
    below[end - 1], guide[begin] = INFINITY, begin
    for j in range(begin, end):
        guide[j] = latest = max(guide[j], latest)


def write_points(
    const int32_t[:, ::1] states, const double[:, ::1] points, const Py_ssize_t[::1] offsets,
    double[:, :, ::1] paths, Py_ssize_t time,
):
    """Write the points of several times, from `time` on, into each path at once.

    `points` holds those times' grids, which start at `offsets`, and `states` index into them.
    """
    cdef Py_ssize_t i, k, axis, times = offsets.shape[0], dimension = points.shape[1]
    if not (
        times <= states.shape[0] and states.shape[1] == paths.shape[0]
        and 0 <= time <= paths.shape[1] - times and dimension == paths.shape[2]
    ):
        raise ValueError("The states, points and paths do not fit together.")
    with nogil:
        for i in range(paths.shape[0]):
            for axis in range(dimension):
                for k in range(times):
                    paths[i, time + k, axis] = points[offsets[k] + states[k, i], axis]
