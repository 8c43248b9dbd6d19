"""Kinks and jumps that lie between the nodes of an axis, and interpolation along one.

Values have the shape (first factor, second factor, column), with 1 for a missing second factor.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs

from rmq._core cimport Buffer, count_below
from rmq._induction.axes cimport (
    END_ABSORBING, END_BARRIER, END_OPEN, END_REFLECTING, Pair, fits,
)

OPEN, REFLECTING, ABSORBING, BARRIER = END_OPEN, END_REFLECTING, END_ABSORBING, END_BARRIER

include "cuts.pxi"
include "projection.pxi"
