"""Stopping, control, BSDEs and filters, on any tree.

In each, ``x`` is a grid, of shape ``(N,)`` or ``(N, d)``. Results are immutable. Those of the
backward problems are indexed like the tree: ``values[k]`` lies on ``tree.grids[k]``.
"""

from rmq.solve._bsde import bsde
from rmq.solve._control import control
from rmq.solve._filtering import filtering
from rmq.solve._stopping import stopping

__all__ = ["bsde", "control", "filtering", "stopping"]
