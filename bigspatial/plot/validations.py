"""What `validation.plot` holds. Each plot takes matplotlib axes, or makes its own."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import PercentFormatter

from bigspatial.docstrings import sharing
from bigspatial.errors import DataError
from bigspatial.evaluate.places import Chart
from bigspatial.evaluate.scores import is_covered, mean_and_error
from bigspatial.evaluate.validation import FoldResults
from bigspatial.plot.canvas import BLUE, FAINT, ORANGE, Canvas, axes_for, finish
from bigspatial.plot.colours import SIGNED, with_ends
from bigspatial.wording import with_units

_LEVELS = np.r_[0.1:0.95:0.1, 0.95, 0.99]
_BINS, _FEWEST_A_BIN = 12, 15
_MOST_DRAWN = 500_000


class ValidationPlots:
    def __init__(self, outcome: FoldResults) -> None:
        self._fitted, self._tables = outcome.fitted, outcome.tables

    def _table(self, variable: str | None) -> tuple[int, pd.DataFrame]:
        own = next(iter(self._tables)) if variable is None else self._fitted.variable(variable)
        if own not in self._tables:
            raise DataError(f"{variable!r} was not held out. Add it to variables=.")
        return own, self._tables[own]

    def calibration(self, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
        """Plot the share of hidden values that each interval held, against its probability.

        Error bars that are right follow the diagonal. Below it they are too narrow. The band is two
        standard errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default it makes a new figure.
        variable : str, optional
            Of several, the one to draw. By default it is the first that was hidden.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5))
        >>> check = bs.cross_validate(model, bs.samples.soils(), "nickel", folds="loo")
        >>> ax = check.plot.calibration()
        """
        table, ax = self._table(variable)[1], axes_for(ax)
        z = table["z"].to_numpy()
        each = [mean_and_error(is_covered(z, p).astype(float), table) for p in _LEVELS]
        held, errors = np.array(each).T
        ax.plot([0, 1], [0, 1], color=ORANGE, linewidth=2, label="as promised")
        band = np.clip([held - 2 * errors, held + 2 * errors], 0, 1)
        ax.fill_between(_LEVELS, *band, color=BLUE, alpha=0.15, linewidth=0)
        ax.plot(_LEVELS, held, "o-", color=BLUE, markersize=4, label="as found")
        ax.text(0.97, 0.06, "below the line: too narrow", ha="right", color=FAINT, size=9)
        ax.set(xlim=(0, 1.01), ylim=(0, 1.02))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        return finish(ax, "Calibration", "the interval's probability", "hidden values within it")

    @sharing(calibration)
    def error_by_distance(self, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
        """Plot the RMSE and the predicted sd, by distance to the nearest remaining observation.

        Where the two agree, the error bars are right at that distance from the data.

        Parameters
        ----------
        ax, variable

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5))
        >>> check = bs.cross_validate(model, bs.samples.soils(), "nickel", folds="loo")
        >>> ax = check.plot.error_by_distance()
        """
        (own, table), ax = self._table(variable), axes_for(ax)
        table, labels = table[np.isfinite(table["distance"])], self._fitted.labels[own]
        if len(table):
            count = int(np.clip(len(table) // (2 * _FEWEST_A_BIN), 2, _BINS))
            low, high = table["distance"].quantile([0, max(0.8, 1 - _FEWEST_A_BIN / len(table))])
            edges = np.linspace(low**0.5, high**0.5, count)[1:] ** 2 * (1 + 1e-6)
            squares = {"error": (table["mean"] - table["measured"]) ** 2, "sd": table["sd"] ** 2}
            groups = pd.DataFrame(squares | {"distance": table["distance"]}).groupby(
                np.searchsorted(edges, table["distance"])
            )
            bins = groups.mean()[groups.size() >= min(_FEWEST_A_BIN, groups.size().median())]
            at = bins["distance"]
            ax.plot(at, bins["sd"] ** 0.5, color=ORANGE, linewidth=2, label="as promised (sd)")
            ax.plot(at, bins["error"] ** 0.5, "o-", color=BLUE, ms=4, label="as found (RMSE)")
        ax.set_xlim(left=0)
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
        when = " of its time" * bool(self._fitted.step)
        across = with_units(f"distance to the nearest observation{when}", labels.space.units)
        units = self._fitted.attrs(own).get("units")
        up = with_units(f"error in {labels.value}", units)
        return finish(ax, "Error by distance", across, up, legend=bool(len(table)))

    @sharing(calibration)
    def errors(self, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
        """Map the errors of the hidden values, in standard deviations, of all times.

        A patch of one strong colour is a place where the model does badly.

        Parameters
        ----------
        ax, variable

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5))
        >>> check = bs.cross_validate(model, bs.samples.soils(), "nickel", folds="loo")
        >>> ax = check.plot.errors()
        """
        own, table = self._table(variable)
        fitted, every = self._fitted, self._fitted.observations
        stride = len(table) // _MOST_DRAWN + 1
        some, places = every.take(table.index.to_numpy()[::stride]), every.places[::stride]
        chart = Chart.around(places, fitted.labels[own].space)
        canvas = Canvas(fitted, chart, places, float(some.days.max()))
        ax, z = canvas.axes(ax), table["z"].to_numpy()[::stride].clip(-99, 99)
        drawn = canvas.sites(
            ax, some.places, z, stride > 1, cmap=with_ends(SIGNED), norm=Normalize(-4, 4)
        )
        return canvas.finish(
            ax, "Errors of the hidden values", drawn, "(measured - predicted) / sd"
        )

    def __repr__(self) -> str:
        return "<plots: calibration, error_by_distance, errors>"
