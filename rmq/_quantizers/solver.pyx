"""Stationary scalar grids, by a safeguarded Newton method or by Lloyd's."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, cbrt, fabs, sqrt
from libc.string cimport memcpy

from rmq._core cimport (
    Buffer, Cells, Law, Mixture, cells_in, coupling, thomas, upper_edge,
)

cdef double STALLED = 2e-7  # a residual that is good enough once rounding stops progress


cdef class CallableLaw(Law):
    """A law given by `integrate(grid)`, which returns the four rows of `Cells`."""

    cdef object callback

    def __init__(self, integrate, double lower, double upper, double variance):
        self.callback = integrate
        self.origin, self.unit, self.lower, self.upper = 0, 1, lower, upper
        self.noise = variance

    cdef int integrate(self, Cells* cells) except -1 nogil:
        cdef Py_ssize_t size = cells.size
        with gil:
            rows = self.callback(np.array(<double[:size]>cells.point))
            np.asarray(<double[:size]>cells.mass)[:] = rows[0]
            np.asarray(<double[:size]>cells.first)[:] = rows[1]
            np.asarray(<double[:size]>cells.second)[:] = rows[2]
            np.asarray(<double[:size]>cells.density)[:size - 1] = rows[3]
        return 0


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
    return excess if excess > 1e-13 * fabs(cells.second[j]) else 0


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
    return not (
        mass > 0 and mass * gap * gap + state.cells.second[j] > 1e-3 * state.worst
    )


@cython.final
cdef class Solver:
    """Finds one grid after another, and starts each from those before it."""

    cdef bint lloyd
    cdef double tolerance
    cdef Py_ssize_t max_iterations, iterations, work
    cdef Buffer memory, history_memory
    cdef Mixture mixture
    cdef Law law
    cdef Iterate now, trial
    cdef double* step
    cdef double* diagonal
    cdef double* beside
    cdef double* history  # the last three grids, standardised, newest first
    cdef Py_ssize_t history_size, history_depth, order

    def __init__(self, bint lloyd, double tolerance, Py_ssize_t max_iterations):
        self.lloyd, self.tolerance, self.max_iterations = lloyd, tolerance, max_iterations
        self.memory, self.history_memory = Buffer(), Buffer()
        self.mixture = Mixture.__new__(Mixture)

    def solve_mixture(self, a, b, c, weights, double lower, Py_ssize_t size):
        """`solve` for `Mixture(a, b, c, weights, lower)`, in memory that is reused."""
        self.mixture.assign(a, b, c, weights, lower)
        return self.solve(self.mixture, size)

    def solve(self, Law law not None, Py_ssize_t size):
        """Return grid, weights, distortion, iterations, residual and success.

        The grid is smaller than `size` if the law has fewer values that float64 tells
        apart, and empty if the law has no mass.
        """
        cdef bint converged
        self.prepare(law, size)
        result = np.empty((2, size))
        cdef double[:, ::1] view = result
        with nogil:
            converged = self.run(size, &view[0, 0], &view[1, 0])
        size = self.now.cells.size
        result.setflags(False)
        return (
            result[0, :size], result[1, :size], self.distortion(),
            self.iterations, self.now.residual, converged,
        )

    cdef int prepare(self, Law law, Py_ssize_t size) except -1:
        if size < 1:
            raise ValueError("size must be positive.")
        cdef double* memory = <double*>self.memory.reserve(13 * size * sizeof(double))
        self.law = law
        law.reserve(size)
        self.now.cells = cells_in(memory, size)
        self.trial.cells = cells_in(memory + 5 * size, size)
        self.step, self.diagonal = memory + 10 * size, memory + 11 * size
        self.beside = memory + 12 * size
        if size != self.history_size:
            self.history = <double*>self.history_memory.reserve(3 * size * sizeof(double))
            self.history_size, self.history_depth, self.order = size, 0, 0
        return 0

    cdef inline double distortion(self) noexcept nogil:
        return self.now.distortion * self.law.unit * self.law.unit

    cdef int run(self, Py_ssize_t size, double* grid, double* weights) except -1 nogil:
        cdef Cells* cells = &self.now.cells
        cdef double mean, deviation
        cdef Py_ssize_t j
        cdef bint converged = True
        self.iterations, self.work = 0, 0
        if not self.find_mean():
            cells.size, self.now.distortion, self.now.residual = 0, 0, 0
            return True
        mean, deviation = cells.point[0], sqrt(scatter(cells, 0) / cells.mass[0])
        if size > 1 and deviation > self.resolution(mean):
            if not self.predict(size, mean, deviation):
                self.start_cold(size)
            converged = self.iterate()
            self.remember(mean, deviation)
        if self.law.origin != 0:
            self.round_to_states()
        if converged and cells.size == 1:  # its cell is infinitely wide
            self.now.residual = 0
        for j in range(cells.size):
            grid[j] = self.law.origin + self.law.unit * cells.point[j]
            weights[j] = max(cells.mass[j], 0)
        return converged

    cdef inline double resolution(self, double x) noexcept nogil:
        """The least spread near x that is worth two points."""
        return max(4 * DBL_EPSILON * fabs(self.law.origin / self.law.unit + x), 1e-90)

    cdef int find_mean(self) except -1 nogil:
        cdef Cells* cells = &self.now.cells
        cdef int _attempt
        cells.size, cells.point[0] = 1, min(max(0, self.law.lower), self.law.upper)
        for _attempt in range(3):  # the variance is accurate only about a nearby point
            self.measure(&self.now)
            if not cells.mass[0] > 0:
                return False
            if cells.first[0] * cells.first[0] <= 1e-24 * cells.mass[0] * cells.second[0]:
                break
            if _attempt < 2:
                cells.point[0] = centroid(cells, 0)
        return True

    cdef int measure(self, Iterate* state) except -1 nogil:
        cdef Cells* cells = &state.cells
        cdef const double* x = cells.point
        cdef Py_ssize_t j, last = cells.size - 1
        cdef double miss, width, distortion = 0, worst = 0, residual = 0
        self.work += cells.size + 16
        if self.work > 20000:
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
            miss = fabs(cells.first[j]) - 4 * DBL_EPSILON * fabs(x[j]) * cells.mass[j]
            if last == 0:
                width = sqrt(max(cells.mass[j] * cells.second[j], 0))
            if miss > residual * width:
                residual = miss / width if width > 0 else INFINITY
        state.residual = residual if distortion == distortion else INFINITY
        return 0

    cdef inline void accept(self) noexcept nogil:
        self.now, self.trial = self.trial, self.now

    cdef bint is_ordered(self, const Cells* cells) noexcept nogil:
        cdef Py_ssize_t j
        cdef bint ordered = (
            cells.point[0] >= self.law.lower and cells.point[cells.size - 1] <= self.law.upper
        )
        for j in range(1, cells.size):
            ordered &= cells.point[j - 1] < cells.point[j]
        return ordered

    cdef inline double forecast(self, Py_ssize_t order, Py_ssize_t j) noexcept nogil:
        cdef const double* past = self.history + j
        cdef Py_ssize_t size = self.history_size
        if order == 0:
            return past[0]
        if order == 1:
            return 2 * past[0] - past[size]
        return 3 * (past[0] - past[size]) + past[2 * size]

    cdef int predict(self, Py_ssize_t size, double mean, double deviation) except -1 nogil:
        """Start from the trend of the last grids, unless that is a poor fit."""
        cdef Py_ssize_t j, order
        if self.history_depth == 0:
            return False
        self.trial.cells.size = size
        for order in range(self.order, -1, -1):
            for j in range(size):
                self.trial.cells.point[j] = mean + deviation * self.forecast(order, j)
            if self.is_ordered(&self.trial.cells):
                self.measure(&self.trial)
                self.accept()
                return self.now.idle == 0 and self.now.residual < 1
        return False

    cdef void remember(self, double mean, double deviation) noexcept nogil:
        """Record the grid, and the order of extrapolation that would have found it best."""
        cdef Py_ssize_t j, order, size = self.history_size
        cdef double error, least = INFINITY
        if self.now.cells.size != size:
            self.history_depth, self.order = 0, 0
            return
        for j in range(size):
            self.step[j] = (self.now.cells.point[j] - mean) * (1 / deviation)
        for order in range(self.history_depth):
            error = 0
            for j in range(0, size, 8):
                error += fabs(self.step[j] - self.forecast(order, j))
            if error < least:
                least, self.order = error, order
        memcpy(self.history + 2 * size, self.history + size, size * sizeof(double))
        memcpy(self.history + size, self.history, size * sizeof(double))
        memcpy(self.history, self.step, size * sizeof(double))
        self.history_depth = min(self.history_depth + 1, 3)

    cdef int start_cold(self, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t target = self.now.cells.size
        cdef int _round
        while target < size:
            target = min(3 * target, size)
            self.spread(target)
        for _round in range(3):
            self.spread(size)
        return 0

    cdef int spread(self, Py_ssize_t size) except -1 nogil:
        """Share out `size` points by the cube root of each cell's distortion.

        In the limit of small cells this is the optimal density, the law's to the power 1/3.
        """
        cdef const Cells* cells = &self.now.cells
        cdef double* new = self.trial.cells.point
        cdef double* share = self.step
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
            radius = sqrt(3 * scatter(cells, j) / cells.mass[j])
            left = upper_edge(cells.point, j - 1) if j > 0 else self.law.lower
            right = upper_edge(cells.point, j) if j + 1 < cells.size else self.law.upper
            left = min(max(left, centroid(cells, j) - radius), right)
            right = max(min(right, centroid(cells, j) + radius), left)
            while placed < size and placed + 0.5 < passed + share[j]:
                x = left + (right - left) * (placed + 0.5 - passed) / share[j]
                placed += 1
                if count == 0 or x > new[count - 1] + self.resolution(x):
                    new[count] = x
                    count += 1
            passed += share[j]
        if count:
            self.trial.cells.size = count
            self.measure(&self.trial)
            self.accept()
        return 0

    cdef inline double half_split(self, Py_ssize_t j) noexcept nogil:
        """How far from its centroid cell j's two halves would lie; 0 if not worth it."""
        cdef const Cells* cells = &self.now.cells
        cdef double radius
        if is_idle(&self.now, j) or not scatter(cells, j) > 0.25 * self.now.worst:
            return 0
        radius = 0.8 * sqrt(scatter(cells, j) / cells.mass[j])
        return radius if radius > self.resolution(cells.point[j]) else 0

    cdef int relocate(self) except -1 nogil:
        """Take a Lloyd step in which idle and missing points split the worst cells.

        Returns whether the grid changed. Idle points that no cell can use are dropped.
        """
        cdef const Cells* cells = &self.now.cells
        cdef double* new = self.trial.cells.point
        cdef double* radius = self.step
        cdef Py_ssize_t j, count = 0, free = self.history_size - cells.size
        cdef bint changed = False, dropped = False
        cdef double x, left, right
        for j in range(cells.size):
            # A point is idle only while its neighbour stays.
            dropped = is_idle(&self.now, j) and not (dropped and cells.mass[j] > 0)
            radius[j] = -1 if dropped else self.half_split(j)
            free += dropped
            changed |= dropped
        for j in range(cells.size):
            if radius[j] < 0:
                continue
            left = upper_edge(cells.point, j - 1) if j > 0 else self.law.lower
            right = upper_edge(cells.point, j) if j + 1 < cells.size else self.law.upper
            x = min(max(centroid(cells, j), left), right)
            if radius[j] > 0 and free > 0 and left < x < right:
                new[count] = max(x - radius[j], 0.5 * (x + left))
                count += count == 0 or new[count] > new[count - 1]
                x = min(x + radius[j], 0.5 * (x + right))
                free -= 1
                changed = True
            new[count] = x
            count += count == 0 or x > new[count - 1]
        if not (changed and count):
            return False
        self.trial.cells.size = count
        self.measure(&self.trial)
        self.accept()
        return True

    cdef int iterate(self) except -1 nogil:
        cdef double damping = 0, best = INFINITY
        cdef Py_ssize_t stalled = 0, run = 0, relocations = 0
        while True:
            if (
                (self.now.idle or self.now.cells.size < self.history_size)
                and relocations < 200 and self.relocate()
            ):
                relocations += 1
                best, run = INFINITY, 0
            elif self.now.residual <= self.tolerance:
                return True
            elif self.now.residual <= STALLED and stalled > (1000 if self.lloyd else 4):
                return True
            elif self.lloyd:
                run = self.lloyd_step(run)
            else:
                damping = self.newton_step(damping)
            self.iterations += 1
            stalled = 0 if self.now.residual < 0.5 * best else stalled + 1
            if stalled == 0:
                best = self.now.residual
            if self.iterations >= self.max_iterations:
                return self.now.residual <= self.tolerance

    cdef Py_ssize_t lloyd_step(self, Py_ssize_t run) except -1 nogil:
        """Move to the centroids, with Nesterov's momentum. Return the length of its run."""
        cdef const Cells* cells = &self.now.cells
        cdef double* previous = self.beside
        cdef double* target = self.diagonal
        cdef double progress = 0
        cdef Py_ssize_t j
        for j in range(cells.size):
            target[j] = centroid(cells, j) if cells.mass[j] > 0 else cells.point[j]
            if run:
                progress += cells.first[j] * (target[j] - previous[j])
        if not progress > 0:
            run = 0
        self.trial.cells.size = cells.size
        for j in range(cells.size):
            self.trial.cells.point[j] = target[j]
            if run:
                self.trial.cells.point[j] += run / (run + 3.0) * (target[j] - previous[j])
            previous[j] = target[j]
        if self.is_ordered(&self.trial.cells):
            self.measure(&self.trial)
            if run == 0 or self.trial.idle == 0:
                self.accept()
                return run + 1
        return 0

    cdef bint newton_direction(self, double damping) noexcept nogil:
        """Solve for the step. Damping 0 is Newton's and 1 is Lloyd's."""
        cdef const Cells* cells = &self.now.cells
        cdef const double* mass = cells.mass
        cdef Py_ssize_t j
        cdef double link = 0
        for j in range(cells.size):
            self.diagonal[j] = mass[j] - link
            self.step[j] = cells.first[j]
            if j + 1 < cells.size:
                link = coupling(cells, j)
                # No minimum has a larger coupling; a spike in the density can.
                if link * (mass[j] + mass[j + 1]) > 0.98 * mass[j] * mass[j + 1]:
                    link = 0.98 * mass[j] * mass[j + 1] / (mass[j] + mass[j + 1])
                link *= 1 - damping
                self.diagonal[j] -= link
                self.beside[j] = -link
        return thomas(cells.size, self.diagonal, self.beside, self.step)

    cdef double safe_length(self) noexcept nogil:
        """The part of the step that keeps every gap within a factor 5 of what it is."""
        cdef const double* x = self.now.cells.point
        cdef Py_ssize_t j, last = self.now.cells.size - 1
        cdef double length = 1, change, gap
        for j in range(last):
            change, gap = self.step[j + 1] - self.step[j], x[j + 1] - x[j]
            if length * change < -0.8 * gap:
                length = -0.8 * gap / change
            elif length * change > 4 * gap:
                length = 4 * gap / change
        if length * self.step[0] < 0.8 * (self.law.lower - x[0]):
            length = 0.8 * (self.law.lower - x[0]) / self.step[0]
        if length * self.step[last] > 0.8 * (self.law.upper - x[last]):
            length = 0.8 * (self.law.upper - x[last]) / self.step[last]
        return length

    cdef double newton_step(self, double damping) except -1 nogil:
        """Try one damped step, and return the damping for the next."""
        cdef Py_ssize_t j, size = self.now.cells.size
        cdef double least = 0.25 / (<double>size * size)  # below the Hessian's eigenvalues
        cdef double length, gain, noise
        while damping < 1 and not self.newton_direction(damping):
            damping = min(max(2 * damping, least), 1)
        if damping == 1:
            self.lloyd_step(0)
            return 0.25
        length = self.safe_length()
        self.trial.cells.size = size
        for j in range(size):
            self.trial.cells.point[j] = self.now.cells.point[j] + length * self.step[j]
        if self.is_ordered(&self.trial.cells):
            self.measure(&self.trial)
            gain = self.now.distortion - self.trial.distortion
            noise = 16 * DBL_EPSILON * (self.law.noise + size * self.now.distortion)
            if gain > noise or (gain >= -noise and self.trial.residual < 2 * self.now.residual):
                self.accept()
                if length < 0.25:
                    return min(max(2 * damping, least), 1)
                return damping / 6 if damping > least else 0
        return min(max(8 * damping, 4 * least), 1)

    cdef int round_to_states(self) except -1 nogil:
        """Round the points as the caller will see them, so that the weights are theirs."""
        cdef Cells* cells = &self.now.cells
        cdef double x, origin = self.law.origin, unit = self.law.unit
        cdef Py_ssize_t j, count = 0
        for j in range(cells.size):
            x = ((origin + unit * cells.point[j]) - origin) / unit
            if count == 0 or x > cells.point[count - 1]:
                cells.point[count] = x
                count += 1
        cells.size = count
        return self.measure(&self.now)


include "euler_loop.pxi"
