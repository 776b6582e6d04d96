"""One picture of a job: its data, its map and the map's sd.

The `quicklook` of `bs.fill` shows the map's own cells, the empty ones included, and of a large map
evenly spaced ones. The targets of `at` are dots. Several variables get a row each, and a vector
gets a further row of arrows. The command line draws from the map that it stored.
"""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bigspatial.aliases import PathLike
from bigspatial.evaluate.cells import MapCells
from bigspatial.fit.fitted import FittedModel
from bigspatial.io.write.destinations import replacing
from bigspatial.plot.files import png_of
from bigspatial.plot.fits import FitPlots
from bigspatial.plot.maps import Scenes

_MOST_ROWS = 6  # Variables.


def write_quicklook(fitted: FittedModel, cells: Sequence[MapCells], path: PathLike) -> None:
    scenes = Scenes(fitted, dict(enumerate(cells)))
    names = [labels.value for labels in fitted.labels[:_MOST_ROWS]]
    rows = len(names) + (fitted.vector is not None)
    height = rows * (1.0 + 3.6 * min(scenes.aspect(None), 1.8))

    def draw(figure: Figure) -> None:
        panels = figure.subplots(rows, 3, squeeze=False)
        for name, row in zip(names, panels, strict=False):
            FitPlots(scenes)(row, variable=name)
        if fitted.vector is not None:
            FitPlots(scenes).vectors(panels[-1, 1])
            for spare in panels[-1, ::2]:
                spare.remove()

    picture = png_of(draw, (15, height), dpi=110, bbox_inches="tight")
    with replacing(path, overwrite=True) as draft:
        draft.write_bytes(picture)
