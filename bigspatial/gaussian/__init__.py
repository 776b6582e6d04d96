"""Gaussian computations on plain arrays."""
