"""Chains of high order for pricing, on grids that a coarse quantization tree lays out."""
