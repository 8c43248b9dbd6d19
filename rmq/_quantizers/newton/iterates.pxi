# The grid that a search has reached, and the one that it tries next.

# A point is idle if it saves less than this share of the worst cell's distortion. A larger share
# leaves poor local minima sooner, but disturbs the sparse points of a sound tail.
cdef double IDLE_SHARE = 1e-3
cdef double SCATTER_ROUNDING = 1e-13  # of a cell's second moment; less than this is no scatter
cdef double POINT_ROUNDING = 4 * DBL_EPSILON  # of a point; it cannot be placed more finely
cdef double LEAST_SPREAD = 1e-90  # in the law's unit; the cube of less would underflow

cdef enum:
    CELLS_PER_SIGNAL_CHECK = 20000  # a few milliseconds; fewer would take the GIL more often
    CELLS_PER_CALL = 16  # what starting an integration costs, counted in cells


cdef struct Iterate:
    Cells cells
    double distortion
    double residual  # the largest distance from point to centroid, over the cell's width
    double worst  # the largest distortion of one cell
    Py_ssize_t idle  # points that would do more good elsewhere


cdef inline double centroid(const Cells* cells, Py_ssize_t j) noexcept nogil:
    return cells.point[j] + cells.first[j] / cells.mass[j]


cdef inline double scatter(const Cells* cells, Py_ssize_t j) noexcept nogil:
    """The distortion of cell j about its centroid."""
    if not cells.mass[j] > 0:
        return 0
    cdef double excess = cells.second[j] - cells.first[j] * cells.first[j] / cells.mass[j]
    return excess if excess > SCATTER_ROUNDING * fabs(cells.second[j]) else 0


cdef inline double nearest_gap(const Cells* cells, Py_ssize_t j) noexcept nogil:
    cdef double gap = INFINITY
    if j > 0:
        gap = cells.point[j] - cells.point[j - 1]
    if j + 1 < cells.size:
        gap = min(gap, cells.point[j + 1] - cells.point[j])
    return gap


cdef inline bint is_idle(const Iterate* state, Py_ssize_t j) noexcept nogil:
    """Whether point j saves far less than splitting the worst cell would."""
    cdef double mass = state.cells.mass[j], gap = nearest_gap(&state.cells, j)
    return not (mass > 0 and mass * gap * gap + state.cells.second[j] > IDLE_SHARE * state.worst)


@cython.final
cdef class Iterates:
    """Two grids for one law, and three vectors of scratch, each with room for `size` points."""

    cdef Law law
    cdef Py_ssize_t size, work
    cdef Iterate now, trial
    cdef Buffer memory
    cdef double* step
    cdef double* diagonal
    cdef double* beside

    def __cinit__(self):
        self.memory = Buffer()

    cdef int prepare(self, Law law, Py_ssize_t size) except -1:
        cdef double* memory = <double*>self.memory.reserve(13 * size * sizeof(double))
        self.law, self.size, self.work = law, size, 0
        law.reserve(size)
        self.now.cells = cells_in(memory, size)
        self.trial.cells = cells_in(memory + 5 * size, size)
        self.step, self.diagonal = memory + 10 * size, memory + 11 * size
        self.beside = memory + 12 * size
        return 0

    cdef inline double resolution(self, double x) noexcept nogil:
        """The least spread near x that is worth two points."""
        return max(POINT_ROUNDING * fabs(self.law.origin / self.law.unit + x), LEAST_SPREAD)

    cdef inline double cell_start(self, Py_ssize_t j) noexcept nogil:
        return upper_edge(self.now.cells.point, j - 1) if j > 0 else self.law.lower

    cdef inline double cell_end(self, Py_ssize_t j) noexcept nogil:
        cdef const Cells* cells = &self.now.cells
        return upper_edge(cells.point, j) if j + 1 < cells.size else self.law.upper

    cdef int measure(self, Iterate* state) except -1 nogil:
        cdef Cells* cells = &state.cells
        cdef const double* x = cells.point
        cdef Py_ssize_t j, last = cells.size - 1
        cdef double miss, width, distortion = 0, worst = 0, residual = 0
        self.work += cells.size + CELLS_PER_CALL
        if self.work > CELLS_PER_SIGNAL_CHECK:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
        self.law.integrate(cells)
        for j in range(cells.size):
            distortion += cells.second[j]
            worst = max(worst, scatter(cells, j))
        state.distortion, state.worst, state.idle = max(distortion, 0), worst, 0
        for j in range(cells.size):
            state.idle += is_idle(state, j)
            width = 0.5 * (x[min(j + 1, last)] - x[max(j - 1, 0)]) * cells.mass[j]
            miss = fabs(cells.first[j]) - POINT_ROUNDING * fabs(x[j]) * cells.mass[j]
            if last == 0:
                width = sqrt(max(cells.mass[j] * cells.second[j], 0))
            if miss > residual * width:
                residual = miss / width if width > 0 else INFINITY
        state.residual = residual if distortion == distortion else INFINITY
        return 0

    cdef inline void accept(self) noexcept nogil:
        self.now, self.trial = self.trial, self.now

    cdef int move_to_trial(self, Py_ssize_t count) except -1 nogil:
        """Take the trial's first `count` points, however good they are."""
        self.trial.cells.size = count
        self.measure(&self.trial)
        self.accept()
        return 0

    cdef bint is_trial_ordered(self) noexcept nogil:
        cdef const Cells* cells = &self.trial.cells
        cdef Py_ssize_t j
        cdef bint ordered = (
            cells.point[0] >= self.law.lower and cells.point[cells.size - 1] <= self.law.upper
        )
        for j in range(1, cells.size):
            ordered &= cells.point[j - 1] < cells.point[j]
        return ordered
