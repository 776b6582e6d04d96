"""Whole jobs: `fill`, its dry run, and adding maps to a store."""
