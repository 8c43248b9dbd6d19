"""Nearest points for many samples: the inner loops of Lloyd's method and of CLVQ."""

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from rmq._core cimport active_kernels
from rmq._simd cimport RMQ_INDEX_MASK, RMQ_LEAF

include "partition.pxi"

cdef enum:
    PRUNED_DIMENSIONS = 8  # from here up, pruning costs more than it saves
    SELECTION_ROUNDS = 40  # twice what distinct keys need; the limit ends a search among ties
    PIVOT_STRIDE = 7919  # a prime, so that the pivots of ordered samples do not repeat


@cython.final
cdef class SampleCloud:
    """Weighted samples in a k-d tree whose leaves are scanned as vectors.

    The samples stay put while the grid moves, so the tree is built over them, once. On the
    way down, a point is dropped as soon as another is nearer to every corner of the box.
    """

    cdef Py_ssize_t count, dimension, leaves, depth
    cdef double[:, :, ::1] values  # leaf, axis, lane
    cdef double[:, :, ::1] boxes  # node, (middle, half width), axis
    cdef double[::1] weights
    cdef Py_ssize_t[::1] order

    def __init__(self, const double[:, ::1] samples, const double[::1] weights):
        cdef Py_ssize_t i, axis, source
        self.count, self.dimension = samples.shape[0], samples.shape[1]
        if self.count == 0 or self.dimension == 0 or weights.shape[0] != self.count:
            raise ValueError("A cloud needs one weight for each of its samples.")
        self.leaves = (self.count + RMQ_LEAF - 1) // RMQ_LEAF
        self.depth = int(self.leaves - 1).bit_length() + 1
        self.order = np.arange(self.count, dtype=np.intp)
        self.boxes = np.empty((1 << self.depth, 2, self.dimension))
        self.values = np.empty((self.leaves, self.dimension, RMQ_LEAF))
        self.weights = np.empty(self.count)
        cdef double[::1] keys = np.empty(self.count)
        with nogil:
            self.split(&samples[0, 0], &keys[0], 1, 0, self.leaves)
            for i in range(self.leaves * RMQ_LEAF):
                source = self.order[min(i, self.count - 1)]
                self.weights[min(i, self.count - 1)] = weights[source]
                for axis in range(self.dimension):
                    self.values[i // RMQ_LEAF, axis, i % RMQ_LEAF] = samples[source, axis]

    cdef void split(
        self, const double* samples, double* keys, Py_ssize_t node,
        Py_ssize_t first, Py_ssize_t last,
    ) noexcept nogil:
        """Arrange leaves [first, last) under `node`."""
        cdef Py_ssize_t i, axis, widest = 0, middle = (first + last) // 2
        cdef Py_ssize_t begin = first * RMQ_LEAF, end = min(last * RMQ_LEAF, self.count)
        cdef Py_ssize_t* order = &self.order[0]
        cdef double low, high, value
        for axis in range(self.dimension):
            low, high = INFINITY, -INFINITY
            for i in range(begin, end):
                value = samples[order[i] * self.dimension + axis]
                low, high = min(low, value), max(high, value)
            self.boxes[node, 0, axis] = 0.5 * (low + high)
            self.boxes[node, 1, axis] = 0.5 * (high - low)
            if self.boxes[node, 1, axis] > self.boxes[node, 1, widest]:
                widest = axis
        if last - first > 1:
            for i in range(begin, end):
                keys[i] = samples[order[i] * self.dimension + widest]
            select(keys, order, begin, end - 1, middle * RMQ_LEAF)
            self.split(samples, keys, 2 * node, first, middle)
            self.split(samples, keys, 2 * node + 1, middle, last)

    def assign(self, const double[:, ::1] points, int64_t[::1] owners=None):
        """Give each sample to its nearest point, and note which in `owners` if given.

        Returns a row per point: its cell's weight, squared error and weighted sum of samples.
        """
        cdef Py_ssize_t j, size = points.shape[0]
        if size == 0 or points.shape[1] != self.dimension or (
            owners is not None and owners.shape[0] != self.count
        ):
            raise ValueError("The points or the owners do not fit the samples.")
        cdef double[:, ::1] totals = np.zeros((size, self.dimension + 2))
        cdef Py_ssize_t[::1] candidates = np.empty(size * (self.depth + 1), dtype=np.intp)
        cdef int64_t* noted = NULL
        if owners is not None:
            noted = &owners[0]
        with nogil:
            for j in range(size):
                candidates[j] = j
            self.visit(
                &points[0, 0], &candidates[0], size, 1, 0, self.leaves, &totals[0, 0], noted
            )
        return totals.base

    cdef Py_ssize_t prune(
        self, const double* points, Py_ssize_t* candidates, Py_ssize_t count, Py_ssize_t node
    ) noexcept nogil:
        """Append the candidates that may own a part of the node's box, and count them."""
        cdef const double* middle = &self.boxes[node, 0, 0]
        cdef const double* half = &self.boxes[node, 1, 0]
        cdef const double* point
        cdef const double* best = points + candidates[0] * self.dimension
        cdef Py_ssize_t k, axis, kept = 0
        cdef double least = INFINITY, total, gap
        for k in range(count):
            point, total = points + candidates[k] * self.dimension, 0
            for axis in range(self.dimension):
                total += (point[axis] - middle[axis]) * (point[axis] - middle[axis])
            if total < least:
                least, best = total, point
        for k in range(count):
            point, total = points + candidates[k] * self.dimension, 0
            for axis in range(self.dimension):
                gap = point[axis] - best[axis]
                total += gap * (0.5 * (point[axis] + best[axis]) - middle[axis])
                total -= max(gap, -gap) * half[axis]
            candidates[count + kept] = candidates[k]
            kept += not total > 0
        return kept

    cdef void visit(
        self, const double* points, Py_ssize_t* candidates, Py_ssize_t count, Py_ssize_t node,
        Py_ssize_t first, Py_ssize_t last, double* totals, int64_t* owners,
    ) noexcept nogil:
        cdef Py_ssize_t lane, axis, at, middle = (first + last) // 2
        cdef Py_ssize_t kept = count
        cdef double[RMQ_LEAF] least, owner
        cdef const double* leaf
        cdef double* total
        cdef double weight
        if self.dimension < PRUNED_DIMENSIONS:
            kept = self.prune(points, candidates, count, node)
            candidates += count
        if last - first > 1:
            self.visit(points, candidates, kept, 2 * node, first, middle, totals, owners)
            self.visit(points, candidates, kept, 2 * node + 1, middle, last, totals, owners)
            return
        leaf, at = &self.values[first, 0, 0], first * RMQ_LEAF
        active_kernels().nearest_for_leaf(
            leaf, self.dimension, points, candidates, kept, least, owner
        )
        for lane in range(min(<Py_ssize_t>RMQ_LEAF, self.count - at)):
            total = totals + <Py_ssize_t>owner[lane] * (self.dimension + 2)
            weight = self.weights[at + lane]
            total[0] += weight
            total[1] += weight * least[lane]
            for axis in range(self.dimension):
                total[2 + axis] += weight * leaf[axis * RMQ_LEAF + lane]
            if owners:
                owners[self.order[at + lane]] = <int64_t>owner[lane]


cdef inline void swap(double* keys, Py_ssize_t* order, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    keys[i], keys[j] = keys[j], keys[i]
    order[i], order[j] = order[j], order[i]


cdef void select(
    double* keys, Py_ssize_t* order, Py_ssize_t low, Py_ssize_t high, Py_ssize_t rank
) noexcept nogil:
    """Put the smaller keys before `rank`. It gives up on ties: any order is still correct."""
    cdef Py_ssize_t i, below, _round
    cdef double pivot
    cdef bint smaller
    for _round in range(SELECTION_ROUNDS):
        if high - low < 2:
            return
        pivot = keys[low + (PIVOT_STRIDE * _round + (high - low) // 2) % (high - low)]
        below = low
        for i in range(low, high + 1):  # always swapping is cheaper than a branch
            smaller = keys[i] < pivot
            swap(keys, order, i, below)
            below += smaller
        if below == rank:
            return
        if below < rank:
            low = below
        else:
            high = below - 1


def compete(double[:, ::1] columns, const double[:, ::1] samples, const double[::1] gains):
    """CLVQ: each sample in turn draws its nearest point, a column, toward itself."""
    cdef Py_ssize_t i, j, axis, dimension = columns.shape[0], size = columns.shape[1]
    if not (
        0 < size <= RMQ_INDEX_MASK and 0 < dimension == samples.shape[1]
        and gains.shape[0] == samples.shape[0]
    ):
        raise ValueError("The points, samples and gains do not fit together.")
    cdef double[::1] distances = np.empty(size)
    with nogil:
        for i in range(samples.shape[0]):
            j = active_kernels().nearest_in_columns(
                &columns[0, 0], dimension, size, &samples[i, 0], &distances[0]
            )
            for axis in range(dimension):
                columns[axis, j] += gains[i] * (samples[i, axis] - columns[axis, j])
