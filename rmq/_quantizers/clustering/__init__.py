"""Optimal grids for a sample, by Lloyd's method or by CLVQ."""
