# Where a search starts: from the trend of the grids before it, or else from the law alone.

cdef double CENTRED = 1e-24  # a squared offset over the variance at which the mean is found

cdef enum:
    HISTORY = 3  # grids, which give a quadratic trend; a higher degree amplifies their errors
    GROWTH = 3  # of the size at each round of a cold start; more saves rounds but guesses more
    SETTLING_ROUNDS = 3  # at the full size; each costs about what a Newton step does
    CENTRING_ROUNDS = 3  # each gains the mean about sixteen digits


@cython.final
cdef class GridHistory:
    """The last grids, each standardised by its law's mean and deviation, newest first."""

    cdef Buffer memory
    cdef double* grids
    cdef Py_ssize_t size, depth
    cdef Py_ssize_t degree  # of the extrapolation that did best last time

    def __cinit__(self):
        self.memory = Buffer()

    cdef int prepare(self, Py_ssize_t size) except -1:
        if size != self.size:
            self.grids = <double*>self.memory.reserve(HISTORY * size * sizeof(double))
            self.size, self.depth, self.degree = size, 0, 0
        return 0

    cdef inline double extrapolate(self, Py_ssize_t degree, Py_ssize_t j) noexcept nogil:
        cdef const double* past = self.grids + j
        if degree == 0:
            return past[0]
        if degree == 1:
            return 2 * past[0] - past[self.size]
        return 3 * (past[0] - past[self.size]) + past[2 * self.size]

    cdef int start_warm(self, Iterates search, double mean, double deviation) except -1 nogil:
        """Start from the trend. False if there is none, or it is a poor fit."""
        cdef Py_ssize_t j, degree
        if self.depth == 0:
            return False
        search.trial.cells.size = self.size
        for degree in range(self.degree, -1, -1):
            for j in range(self.size):
                search.trial.cells.point[j] = mean + deviation * self.extrapolate(degree, j)
            if search.is_trial_ordered():
                search.move_to_trial(self.size)
                return search.now.idle == 0 and search.now.residual < 1
        return False

    cdef void record(self, Iterates search, double mean, double deviation) noexcept nogil:
        """Add the grid that was found, and note which degree would have foreseen it best."""
        cdef Py_ssize_t j, degree, size = self.size
        cdef double error, least = INFINITY
        cdef double* standard = search.step
        if search.now.cells.size != size:
            self.depth, self.degree = 0, 0
            return
        for j in range(size):
            standard[j] = (search.now.cells.point[j] - mean) * (1 / deviation)
        for degree in range(self.depth):
            error = 0
            for j in range(0, size, 8):  # every eighth point tells enough
                error += fabs(standard[j] - self.extrapolate(degree, j))
            if error < least:
                least, self.degree = error, degree
        memmove(self.grids + size, self.grids, (HISTORY - 1) * size * sizeof(double))
        memcpy(self.grids, standard, size * sizeof(double))
        self.depth = min(self.depth + 1, <Py_ssize_t>HISTORY)


cdef int start_at_mean(Iterates search) except -1 nogil:
    """Put one point at the mean. False if the law has no mass."""
    cdef Cells* cells = &search.now.cells
    cdef int attempt
    cells.size, cells.point[0] = 1, min(max(0, search.law.lower), search.law.upper)
    for attempt in range(CENTRING_ROUNDS):  # the variance is accurate only about a nearby point
        search.measure(&search.now)
        if not cells.mass[0] > 0:
            return False
        if cells.first[0] * cells.first[0] <= CENTRED * cells.mass[0] * cells.second[0]:
            break
        if attempt + 1 < CENTRING_ROUNDS:
            cells.point[0] = centroid(cells, 0)
    return True


cdef int start_cold(Iterates search) except -1 nogil:
    cdef Py_ssize_t size = search.now.cells.size
    cdef int _round
    while size < search.size:
        size = min(GROWTH * size, search.size)
        compand(search, size)
    for _round in range(SETTLING_ROUNDS):
        compand(search, size)
    return 0


cdef int compand(Iterates search, Py_ssize_t size) except -1 nogil:
    """Share out `size` points by the cube root of each cell's distortion.

    In the limit of small cells this is the optimal density, the law's to the power 1/3.
    """
    cdef const Cells* cells = &search.now.cells
    cdef double* new = search.trial.cells.point
    cdef double* share = search.step
    cdef Py_ssize_t j, count = 0, placed = 0
    cdef double total = 0, passed = 0, radius, left, right, x
    for j in range(cells.size):
        share[j] = cbrt(scatter(cells, j))
        total += share[j]
    if not total > 0:
        return 0
    for j in range(cells.size):
        if share[j] == 0:
            continue
        share[j] *= size / total
        radius = sqrt(3 * scatter(cells, j) / cells.mass[j])  # of a uniform law with its variance
        left = min(max(search.cell_start(j), centroid(cells, j) - radius), search.cell_end(j))
        right = max(min(search.cell_end(j), centroid(cells, j) + radius), left)
        while placed < size and placed + 0.5 < passed + share[j]:
            x = left + (right - left) * (placed + 0.5 - passed) / share[j]
            placed += 1
            if count == 0 or x > new[count - 1] + search.resolution(x):
                new[count] = x
                count += 1
        passed += share[j]
    if count:
        search.move_to_trial(count)
    return 0
