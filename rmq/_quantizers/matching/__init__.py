"""Grids and rows that keep each step's mean and covariance."""
