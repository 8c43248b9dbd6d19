# What every row onto one ordered grid has in common.

cdef enum:
    MARGIN = 2 * RMQ_LANES  # of each array, on both sides, for loops that run past a row's ends


cdef inline double* zeros(Buffer memory, Py_ssize_t count) except NULL:
    """They start on a cache line."""
    cdef size_t line = RMQ_LANES * sizeof(double)
    cdef char* start = <char*>memory.reserve(count * sizeof(double) + line)
    return <double*>memset(start + (-<size_t>start) % line, 0, count * sizeof(double))


cdef class Line:
    """Turns a step law into weights on one factor's grid.

    An absorbing level is the grid's first point, and the others are called free.
    """

    cdef Py_ssize_t size, free, stride
    cdef Py_ssize_t begin, end  # the weights that `fill` found are row[begin:end]
    cdef bint absorbs, reflects
    cdef double level
    cdef Buffer memory
    cdef double* row
    cdef double* point  # the free ones; the margins repeat the ends

    cdef int allocate(
        self, const double[::1] grid, double level, bint absorbs, Py_ssize_t arrays
    ) except -1:
        """Make room for `arrays` more after `point`, each `stride` from the last."""
        cdef Py_ssize_t j
        if grid.shape[0] == 0:
            raise ValueError("A grid cannot be empty.")
        self.size, self.free, self.level = grid.shape[0], grid.shape[0] - absorbs, level
        self.absorbs, self.reflects = absorbs, level > -INFINITY and not absorbs
        self.stride = (self.size + RMQ_LANES - 1) // RMQ_LANES * RMQ_LANES + 2 * MARGIN
        self.memory = Buffer()
        self.row = zeros(self.memory, (arrays + 2) * self.stride) + MARGIN
        self.point = self.row + self.stride
        for j in range(-MARGIN, self.free + MARGIN):
            self.point[j] = grid[min(max(j, 0) + absorbs, self.size - 1)]
        return 0

    cdef void fill(self, rmq_source law, double deviations) noexcept nogil:
        """Find the row of a law, out to so many deviations. The law's weight is its survival."""
        self.begin = self.end = 0

    cdef void absorb(self, double mass) noexcept nogil:
        """Give the level its mass, once the free points have theirs."""
        if self.begin >= self.end:
            self.begin = self.end = 1
        elif not mass > 0:
            return
        memset(self.row, 0, self.begin * sizeof(double))
        self.row[0], self.begin = mass, 0
