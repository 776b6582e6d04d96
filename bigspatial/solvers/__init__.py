"""Each family's mathematics, behind the `Solver` and `Field` of `interface`."""
