"""Steps between scattered points, kept as sparse matrices."""
