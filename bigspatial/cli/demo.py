"""First steps that need no data: the samples as files, and a cloudy scene filled and scored."""

from pathlib import Path

import click
import pandas as pd
import xarray as xr

from bigspatial import samples
from bigspatial.cli.terminal import note, say
from bigspatial.evaluate.scores import score
from bigspatial.io.write.destinations import check_destination, replacing
from bigspatial.io.write.output import write
from bigspatial.jobs.fill import plan_fill
from bigspatial.plot.maps import before_and_after
from bigspatial.samples.files import FILES


def write_samples(folder: str, overwrite: bool) -> None:
    samples.write(folder, overwrite=overwrite)
    say("\n".join(f"Wrote {Path(folder, name)}" for name in FILES))


def run_demo(out: str, width: int) -> None:
    folder = Path(out).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    store, picture = folder / "filled.zarr", folder / "demo.png"
    for path in (store, picture):
        check_destination(path, overwrite=True)

    scene, truth = samples.scene(width=width), samples.scene(clouds=False, width=width)
    hidden = scene["sst"].isnull()
    note(f"Simulated {hidden.size:,} cells of sea, {int(hidden.sum()):,} of them under cloud.")
    note("The first run also compiles the numerical kernels; later ones are quicker.")
    plan = plan_fill(scene["sst"])
    lazy = plan.map(fitted := plan.fit())
    say(fitted.summary())
    write(lazy, store, overwrite=True)

    filled = xr.load_dataset(store, engine="zarr")
    click.echo(_table(score(truth["sst"].where(hidden), filled["sst"], filled["sst_sd"])))
    with replacing(picture, overwrite=True) as draft:
        before_and_after(scene["sst"], filled["sst"], filled["sst_sd"]).savefig(str(draft), dpi=130)
    say(f"Wrote {store} and {picture}")


def _table(scores: pd.Series) -> str:
    return (
        "\nAgainst the truth under the clouds:\n"
        f"  MAE       {scores['mae']:.3f} degC\n"
        f"  RMSE      {scores['rmse']:.3f} degC\n"
        f"  CRPS      {scores['crps']:.3f} degC\n"
        f"  Coverage  {scores['coverage']:.1%} of cells are in their 95% interval\n"
    )
