"""The names under which a summary shows the parameters."""

import numpy as np
import pandas as pd

import bigspatial as bs


def test_a_worldwide_anisotropy_is_shown_in_plain_words_and_keeps_its_keys():
    lon, lat, noise = np.random.default_rng(0).uniform(-1, 1, (3, 60))
    table = pd.DataFrame({"lon": 180 * lon, "lat": 70 * lat, "z": np.sin(5 * lat) + noise / 5})
    fit = bs.NNGP(bs.Matern(1.5, range=3000, anisotropic=True)).fit(table, "z")
    assert "global anisotropy 3" in fit.summary()
    assert "stretch_up" in fit.params
    assert "stretch_up" not in fit.summary()
