"""The models, and the fits that they return."""
