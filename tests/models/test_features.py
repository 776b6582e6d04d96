"""The manual's table of features is the one that the refusals come from."""

from pathlib import Path

import bigspatial as bs
from bigspatial.solvers.features import Feature

MANUAL = Path(__file__).parents[2] / "docs" / "choosing.md"


def test_the_manual_shows_what_each_solver_supports():
    models = bs.NNGP(), bs.NNGP(latent=True), bs.FGP(), bs.GraphicalGP()
    lines = MANUAL.read_text().splitlines()
    for feature in Feature:
        cells = ("yes" if feature in model.solver().supports else "no" for model in models)
        assert f"| {feature.label} | {' | '.join(cells)} |" in lines
