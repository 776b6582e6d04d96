"""NNGP and BORA-GP on the field itself: counts, varying slopes, several responses."""
