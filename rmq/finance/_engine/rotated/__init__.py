"""Three factors and more: signed weights on rotated product grids."""
