"""Where and when: coordinate systems, times, units, rasters, barriers and targets."""
