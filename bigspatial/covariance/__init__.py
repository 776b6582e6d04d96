"""Kernels and their parameters."""
