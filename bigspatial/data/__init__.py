"""Readers, coordinates, grids and stores."""
