"""Transitions that are formed a row at a time and used at once, so that no matrix is held."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, copysign, exp, fabs, log, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from rmq._core cimport Buffer, Law, active_kernels, count_below, integrate_source, reach_within
from rmq._dynamics.laws cimport Moments, free_part
from rmq._simd cimport RMQ_LANES, rmq_kernels, rmq_source

include "line.pxi"
include "cell_line.pxi"
include "matched_line.pxi"
include "rows.pxi"
include "gaussian_pairs.pxi"
include "matched_pairs.pxi"


def draw(
    const double[::1] probabilities, const int32_t[::1] columns, const int32_t[::1] starts,
    const int32_t[::1] row_of, const int32_t[::1] states, const double[::1] uniforms,
    int32_t[::1] moved,
):
    """Move each path by inverting its row's distribution. The rows are valid CSR, and not empty.

    `row_of` gives each state's row, or -1 to leave its paths alone.
    """
    cdef Py_ssize_t i, j, row, begin, count
    cdef double total
    if not states.shape[0] == uniforms.shape[0] == moved.shape[0]:
        raise ValueError("Each path needs a state and a uniform.")
    cdef double[::1] below = np.empty(probabilities.shape[0])
    with nogil:
        for row in range(starts.shape[0] - 1):
            total = 0
            for j in range(starts[row], starts[row + 1]):
                total += probabilities[j]
                below[j] = total
        for i in range(states.shape[0]):
            row = row_of[states[i]]
            if row >= 0:
                begin, count = starts[row], starts[row + 1] - starts[row]
                total = below[begin + count - 1]
                moved[i] = columns[begin + count_below(&below[begin], count, uniforms[i] * total)]
