"""Dask task graphs: partitions, halos and ordered reductions."""
