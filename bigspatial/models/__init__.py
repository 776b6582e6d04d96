"""The public models, which hold settings and name a solver."""
