"""From files, tables and xarray objects to observations, rasters, domains and targets."""
