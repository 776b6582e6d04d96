import pandas as pd
import xarray as xr


def test_a_value_called_y_and_a_covariate_called_x(run, survey):
    names = {"lon": "easting", "lat": "northing", "sst": "y", "depth": "x"}
    survey.rename(columns=names).to_csv("named.csv", index=False)
    run("fill named.csv --value y --nu 0.5 --out map.nc")
    with xr.open_dataset("map.nc") as filled:
        assert filled["y"].dims == ("northing", "easting")
    run("fit named.csv --value y --covariate x --nu 0.5 --out fit.zarr")
    run("predict fit.zarr --at named.csv --out at.csv")
    assert {"easting", "northing", "y", "y_sd"} <= {*pd.read_csv("at.csv")}
