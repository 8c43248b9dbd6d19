"""Rows on scattered points that have a given mean and covariance.

A row is a prior tilted by exp(theta . f(z)), where z is the move from the wanted mean, in the
prior's deviations, and f lists each z_a and each z_a z_b. The tilt minimises the convex
log(sum of the row) - theta . wanted + ridge |theta|^2 / 2. The ridge keeps it finite where no row
has the wanted covariance, and hardly touches the mean.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from rmq._core cimport active_kernels
from rmq._simd cimport RMQ_BLOCK

# A smaller ridge comes nearer to a covariance that is barely in reach, in more iterations.
cdef double COVARIANCE_RIDGE = 1e-3, MEAN_RIDGE = 1e-9
cdef double SETTLED = 1e-7  # Newton's decrement; what is left, the last linear tilt takes out
cdef double NEAR = 0.02  # a decrement at which a linear tilt may already be positive
cdef double LEAST_FACTOR = 0.2  # of a linear tilt; less would bend the tails out of shape
cdef double LEAST_PIVOT = 1e-9  # of its diagonal entry; a smaller one has lost its digits
cdef double NEGLIGIBLE = 1e-14  # a probability that is not worth keeping
cdef double ABSENT = -1e30  # the log weight of the padding

cdef enum:
    MAX_EVALUATIONS = 60  # for one row; the hardest that can be matched take about half

MAX_FULL_DIMENSION = 8  # beyond it no grid could hold every covariance, so only z_a^2 is matched


cdef inline Py_ssize_t packed(Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    return row * (row + 1) // 2 + column


cdef bint solve_positive(double* matrix, Py_ssize_t size, double* values) noexcept nogil:
    """Cholesky's method in place, on a packed lower triangle. False if it is near singular."""
    cdef Py_ssize_t i, j, k
    cdef double total
    cdef double* row
    cdef double* other
    for i in range(size):
        row = matrix + packed(i, 0)
        for j in range(i + 1):
            other, total = matrix + packed(j, 0), row[j]
            for k in range(j):
                total -= row[k] * other[k]
            if j < i:
                row[j] = total * other[j]
            elif total > LEAST_PIVOT * row[i]:
                row[i] = 1 / sqrt(total)
            else:
                return False
        for k in range(i):
            values[i] -= row[k] * values[k]
        values[i] *= row[i]
    for i in range(size - 1, -1, -1):
        row = matrix + packed(i, 0)
        values[i] *= row[i]
        for k in range(i):
            values[k] -= row[k] * values[i]
    return True


@cython.final
cdef class Tilting:
    """Finds rows on one set of points, each of which has a log volume."""

    cdef Py_ssize_t size, padded, dimension, terms
    cdef Py_ssize_t count, stride  # of the points that this row reaches, and with padding
    cdef bint is_full
    cdef const double[::1] log_volumes
    cdef double[:, ::1] points
    cdef double[::1] memory
    cdef int32_t[::1] reached
    cdef double* features  # a row for 1, and then for each term
    cdef double* prior
    cdef double* row
    cdef double* factor
    cdef double* gram
    cdef double* matrix
    cdef double* wanted
    cdef double* theta
    cdef double* step

    def __init__(self, points, const double[::1] log_volumes not None):
        self.size, self.dimension = points.shape
        if self.size != log_volumes.shape[0] or self.size == 0:
            raise ValueError("Each point needs a volume.")
        self.padded, self.log_volumes = whole_blocks(self.size), log_volumes
        self.is_full = self.dimension <= MAX_FULL_DIMENSION
        self.terms = self.dimension
        self.terms += packed(self.dimension, 0) if self.is_full else self.dimension
        self.points = np.zeros((self.dimension + 1, self.padded))
        self.points.base[:self.dimension, :self.size] = points.T
        self.reached = np.empty(self.size, dtype=np.int32)
        cdef Py_ssize_t line = whole_blocks(max(self.size, self.terms) + 1)
        cdef Py_ssize_t pairs = packed(self.terms + 1, 0)
        self.memory = np.zeros(
            (self.terms + 5) * line + (RMQ_BLOCK + 1) * pairs + 3 * (self.terms + 1)
        )
        self.prior = &self.memory[0] + (-<size_t>&self.memory[0]) % 64 // sizeof(double)
        self.row, self.factor = self.prior + line, self.prior + 2 * line
        self.features = self.prior + 3 * line
        self.gram = self.features + (self.terms + 1) * line
        self.matrix = self.gram + RMQ_BLOCK * pairs
        self.wanted = self.matrix + pairs
        self.theta, self.step = self.wanted + self.terms + 1, self.wanted + 2 * (self.terms + 1)

    def rows(
        self, const double[:, ::1] means not None, const double[:, :, ::1] whitenings not None,
        const double[:, :, ::1] covariances not None, const double[:, :, :, ::1] skews,
        double squared_reach,
    ):
        """The CSR data, columns and row starts. The rows must be few enough to be dense.

        `whitenings` turn a move into z, in which `covariances` are wanted. The prior is the
        density of Z + skew(Z, Z), out to `squared_reach` beyond the nearest point's |z|^2.
        """
        cdef Py_ssize_t i, j, at = 0, sources = means.shape[0], d = self.dimension
        shapes = [means.shape[1], whitenings.shape[1], whitenings.shape[2]]
        shapes += [covariances.shape[1], covariances.shape[2]]
        if shapes != [d] * 5 or not sources == whitenings.shape[0] == covariances.shape[0] or (
            skews is not None and skews.base.shape != (sources, d, d, d)
        ):
            raise ValueError("The moments do not fit the points.")
        cdef double[::1] data = np.empty(sources * self.size + 1)
        cdef int32_t[::1] columns = np.empty(sources * self.size + 1, dtype=np.int32)
        cdef int32_t[::1] starts = np.zeros(sources + 1, dtype=np.int32)
        cdef bint is_skewed = skews is not None and self.is_full
        cdef double total
        with nogil:
            for i in range(sources):
                self.reach(&means[i, 0], &whitenings[i, 0, 0], squared_reach)
                self.tabulate(&means[i, 0], &whitenings[i, 0, 0], &covariances[i, 0, 0])
                if is_skewed:
                    self.skew_prior(&skews[i, 0, 0, 0])
                self.tilt()
                total = 0
                for j in range(self.count):
                    data[at], columns[at] = self.row[j], self.reached[j]
                    if self.row[j] > NEGLIGIBLE:
                        total, at = total + self.row[j], at + 1
                for j in range(starts[i], at):
                    data[j] *= 1 / total
                starts[i + 1] = at
        return data.base[:at].copy(), columns.base[:at].copy(), starts.base

    cdef void reach(
        self, const double* mean, const double* whitening, double squared_reach
    ) noexcept nogil:
        cdef Py_ssize_t j, count = 0
        cdef double* distance = self.row
        cdef double least = INFINITY
        active_kernels().whitened_distances(
            &self.points[0, 0], self.dimension, self.padded, whitening, mean, distance
        )
        for j in range(self.size):
            least = min(least, distance[j])
        for j in range(self.size):
            self.reached[count] = j
            count += not distance[j] > least + squared_reach
        self.count, self.stride = count, whole_blocks(count)
        for j in range(count):
            self.prior[j] = self.log_volumes[self.reached[j]] - 0.5 * distance[self.reached[j]]
        for j in range(count, self.stride):
            self.prior[j] = ABSENT

    cdef inline double* feature(self, Py_ssize_t term) noexcept nogil:
        return self.features + (term + 1) * self.stride

    cdef void tabulate(
        self, const double* mean, const double* whitening, const double* covariance
    ) noexcept nogil:
        cdef Py_ssize_t a, b, j, d = self.dimension, term = d
        memset(self.features, 0, (self.terms + 1) * self.stride * sizeof(double))
        for j in range(self.count):
            self.features[j] = 1
        for a in range(d):  # the moves wait in the rows of the products
            for j in range(self.count):
                self.feature(d + a)[j] = self.points[a, self.reached[j]] - mean[a]
        for a in range(d):
            active_kernels().gather(
                whitening + a * d, d, self.feature(d), self.stride, self.feature(a)
            )
            self.wanted[a] = 0
        memset(self.feature(d), 0, d * self.stride * sizeof(double))
        for a in range(d):
            for b in range(0 if self.is_full else a, a + 1):
                active_kernels().add_products(
                    self.feature(a), self.feature(b), 1, self.stride, self.feature(term)
                )
                self.wanted[term], term = covariance[a * d + b], term + 1

    cdef void skew_prior(self, const double* skew) noexcept nogil:
        """With q = skew(z, z), the log density gains z . q - 5 |q|^2 / 2, to the second order."""
        cdef Py_ssize_t a, b, c, d = self.dimension
        cdef double* q = self.row
        for a in range(d):
            self.theta[a] = 0
            for b in range(d):
                self.theta[a] -= 3 * skew[(a * d + b) * d + b]  # it keeps the mean at zero
                for c in range(b + 1):
                    self.step[packed(b, c)] = skew[(a * d + b) * d + c] * (1 + (c < b))
            memset(q, 0, self.stride * sizeof(double))
            active_kernels().gather(self.step, self.terms - d, self.feature(d), self.stride, q)
            active_kernels().add_products(q, self.feature(a), 1, self.stride, self.prior)
            active_kernels().add_products(q, q, -2.5, self.stride, self.prior)
        active_kernels().gather(self.theta, d, self.feature(0), self.stride, self.prior)

    cdef inline double ridge(self, Py_ssize_t term) noexcept nogil:
        return MEAN_RIDGE if term < self.dimension else COVARIANCE_RIDGE

    cdef double evaluate(self) noexcept nogil:
        """Set `row` to the probabilities at `theta`, and return the objective."""
        cdef Py_ssize_t k
        cdef double total = 0, objective
        memcpy(self.row, self.prior, self.stride * sizeof(double))
        active_kernels().gather(self.theta, self.terms, self.feature(0), self.stride, self.row)
        active_kernels().exponentiate(self.row, self.stride)
        active_kernels().gather(self.row, self.stride, self.features, 1, &total)
        objective = log(total) + self.row[self.stride]
        for k in range(self.stride):
            self.row[k] *= 1 / total
        for k in range(self.terms):
            objective += self.theta[k] * (0.5 * self.ridge(k) * self.theta[k] - self.wanted[k])
        return objective

    cdef inline double mean_of(self, Py_ssize_t term) noexcept nogil:
        return self.gram[packed(term + 1, 0)]

    cdef double newton_step(self, Py_ssize_t terms, bint has_ridge) noexcept nogil:
        """Solve Cov(f) step = wanted - E f for the first `terms`. Return the decrement, or -1."""
        cdef Py_ssize_t a, b
        cdef double decrement = 0
        for a in range(terms):
            for b in range(a + 1):
                self.matrix[packed(a, b)] = (
                    self.gram[packed(a + 1, b + 1)] - self.mean_of(a) * self.mean_of(b)
                )
            self.matrix[packed(a, a)] += has_ridge * self.ridge(a)
            self.factor[a] = self.step[a] = (
                self.wanted[a] - self.mean_of(a) - has_ridge * self.ridge(a) * self.theta[a]
            )
        if not solve_positive(self.matrix, terms, self.step):
            return -1
        for a in range(terms):
            decrement += self.step[a] * self.factor[a]
        return fabs(decrement)

    cdef bint finish(self, Py_ssize_t terms) noexcept nogil:
        """Match the first `terms` exactly by the factor 1 + step . (f - E f), if it is positive."""
        cdef Py_ssize_t j
        cdef double constant = 1
        if self.newton_step(terms, False) < 0:
            return False
        for j in range(terms):
            constant -= self.step[j] * self.mean_of(j)
        for j in range(self.stride):
            self.factor[j] = constant
        active_kernels().gather(self.step, terms, self.feature(0), self.stride, self.factor)
        for j in range(self.count):
            if not self.factor[j] >= LEAST_FACTOR and self.row[j] > NEGLIGIBLE:
                return False
        for j in range(self.count):
            self.row[j] *= max(self.factor[j], 0)
        return True

    cdef void tilt(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double objective, decrement, length = 1, best = INFINITY
        cdef int evaluation
        memset(self.theta, 0, self.terms * sizeof(double))
        for evaluation in range(MAX_EVALUATIONS):
            objective = self.evaluate()
            if evaluation and not objective <= best:  # go back half of the way, or all at the end
                length *= 0.5
                for k in range(self.terms):
                    self.step[k] *= 1 if evaluation == MAX_EVALUATIONS - 2 else 0.5
                    self.theta[k] -= self.step[k]
                if evaluation < MAX_EVALUATIONS - 1:
                    continue
            best, length = objective, min(2 * length, 1)
            active_kernels().gram_lanes(
                self.features, self.terms + 1, self.stride, self.row, self.gram
            )
            decrement = self.newton_step(self.terms, True)
            if 0 <= decrement < NEAR:
                if self.finish(self.terms):
                    return
                self.newton_step(self.terms, True)
            if not decrement > SETTLED or evaluation >= MAX_EVALUATIONS - 2:
                break
            for k in range(self.terms):
                self.step[k] *= length
                self.theta[k] += self.step[k]
        self.finish(self.dimension)


cdef inline Py_ssize_t whole_blocks(Py_ssize_t count) noexcept nogil:
    return (count + RMQ_BLOCK - 1) // RMQ_BLOCK * RMQ_BLOCK
