"""Optimisers. They know no model."""
