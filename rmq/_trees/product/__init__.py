"""Steps onto the product of two ordered grids."""
