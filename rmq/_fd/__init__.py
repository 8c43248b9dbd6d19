"""Finite differences in one or two factors."""
