"""Cholesky factors and solves: dense, several small ones at a time, sparse and incomplete."""
