"""Orderings and neighbours, on plain arrays."""
