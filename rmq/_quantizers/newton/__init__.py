"""Optimal grids in one dimension, by Newton's method."""
