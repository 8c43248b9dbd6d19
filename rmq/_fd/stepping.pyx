"""Time steps of a chain that moves between neighbouring nodes.

Values have the shape (first factor, second factor, column), with 1 for a missing second factor.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, expm1, fabs, isfinite, log, sqrt
from libc.string cimport memcpy, memset

from rmq._core cimport Buffer, active_kernels
from rmq._induction.axes cimport END_BARRIER, END_OPEN, END_REFLECTING, Pair, aligned, fits
from rmq._simd cimport (
    RMQ_FLOOR, RMQ_LANES, RMQ_MARGIN, RMQ_PLANES, RMQ_STEPS, RMQ_WIDE, rmq_plane, rmq_solve,
)

include "operators/generator.pxi"
include "schemes/line.pxi"
include "schemes/plane.pxi"
include "operators/readout.pxi"
include "meshers/spacing.pxi"
