"""The colour scale that suits a quantity, and a colour bar that shows what the scale clips.

The colours follow the variable's name, standard name and long name. Temperature runs from blue to
red; soil moisture and rain from yellow to blue; vegetation from yellow to green; ice and snow from
blue to white; and aerosol and concentrations from yellow to brown. Other values get viridis, and a
direction a cyclic scale. An anomaly, an eastward or northward component, or an unknown quantity
that lies well on both sides of zero gets a diverging scale, centred on zero. The scale is
logarithmic for chlorophyll, under ``transform="log"``, and for very skewed positive values, if they
span a factor of three.

The scale spans the middle 99% of the observations. Where a map has values beyond it, that end of
the colour bar is pointed, and gives the furthest value. To change the colours, use matplotlib:
``ax.images[0].set(cmap="magma", clim=(0, 1))``, or ``ax.collections[0]`` for dots.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import FigureBase
from matplotlib.ticker import FuncFormatter, LogLocator

from bigspatial.arrays import FloatArray
from bigspatial.space.quantities import quantity_of

PLAIN, SIGNED, WET, CYCLIC = "viridis", "RdBu_r", "YlGnBu", "twilight"
SPREADS = ListedColormap(colormaps["magma_r"](np.linspace(0, 0.8, 256)))  # Black hides a coast.

# The first whose words are in a variable's names. A wrong guess costs only a colour, so these
# are looser than the known quantities, whose titles are searched too.
_BY_WORDS = (
    (r"temperature|temp|sst|lst|t2m|bt", "RdYlBu_r"),
    (r"chlorophyll|chla?|salinity", PLAIN),
    (r"moisture|soil water|swi|precip\w*|rain\w*|humidity|water vapou?r", WET),
    (r"vegetation|ndvi|evi|lai|leaf area|canopy|biomass|tree cover", "YlGn"),
    (r"ice|snow", "Blues_r"),
    (r"aerosol|concentration|pm ?(1|2 ?5|10)", "YlOrBr"),
)
_DEPARTURES = r"anomal\w*|difference|change|departure|residual|bias|trend|(east|north|up)ward"
_LEAST_SIDE = 0.25  # Of the longer side of zero, for a nameless quantity to count as signed.
_SKEW = 10  # A scale whose top is this many times the median would leave most values one colour.
_LOG_SPAN = 3  # The ratio of the ends from which a logarithmic scale shows more.


def limits_of(values: FloatArray) -> tuple[float, float]:
    """The middle 99%, so that a few extreme values do not take the whole scale."""
    if np.isnan(values).all():
        return 0.0, 1.0
    low, high = np.nanquantile(values, [0.005, 0.995])
    if high <= low:
        low, high = np.nanmin(values), np.nanmax(values)
    return float(low), float(high)


def norm_of(values: FloatArray, is_log: bool) -> Normalize:
    low, high = limits_of(values)
    return (LogNorm if is_log and high > _LOG_SPAN * low > 0 else Normalize)(low, high)


def colours_for(
    name: str, attrs: Mapping[str, str], values: FloatArray, is_log: bool = False
) -> dict[str, Any]:
    """matplotlib's `cmap` and `norm` for a variable. `is_log` is for a fit to its logarithms."""
    quantity = quantity_of(name, attrs)
    names = [quantity and quantity.title, name, attrs.get("standard_name"), attrs.get("long_name")]
    words = re.sub(r"[\W_]+", " ", " ".join(filter(None, names)).lower())
    usual = next((cmap for known, cmap in _BY_WORDS if re.search(rf"\b({known})\b", words)), None)
    low, high = limits_of(values)
    reach = max(-low, high)
    # NDVI is a "normalized difference", and yet no departure from anything.
    is_departure = re.search(rf"\b(?<!normali[sz]ed )({_DEPARTURES})\b", words)
    is_balanced = usual is None and min(-low, high) >= _LEAST_SIDE * reach
    if low < 0 < high and (is_departure or is_balanced):
        cmap = "BrBG" if usual in (WET, "YlGn") else SIGNED
        return {"cmap": with_ends(cmap), "norm": Normalize(-reach, reach)}
    is_log |= quantity is not None and quantity.transform == "log"
    is_log |= low > 0 and high > _SKEW * float(np.nanmedian(values))
    return {"cmap": with_ends(usual or PLAIN), "norm": norm_of(values, is_log)}


def with_ends(name: str | Colormap) -> Colormap:
    """Values past a dark end of the scale are darker still. A darker pale end would be land."""
    cmap = colormaps.get_cmap(name)
    under, over = (rgb * (0.6 if rgb.mean() < 0.5 else 1) for rgb in cmap([0.0, 1.0])[:, :3])
    return cmap.with_extremes(under=tuple(under), over=tuple(over))


def colour_bar(figure: FigureBase, drawn: ScalarMappable, label: str, **placed: Any) -> Colorbar:
    """An end is pointed if values lie past it, and its tip gives the furthest of them."""
    values: np.ma.MaskedArray = np.ma.masked_invalid(np.ma.asarray(drawn.get_array()))
    low, high = drawn.get_clim()
    least, most = (values.min(), values.max()) if values.count() else (low, high)
    slack = 1e-3 * (low if isinstance(drawn.norm, LogNorm) else high - low)
    is_under, is_over = bool(least < low - slack), bool(most > high + 1e-3 * (high - low))
    extend = ("neither", "min", "max", "both")[is_under + 2 * is_over]
    bar = figure.colorbar(drawn, extend=extend, extendfrac=0.04, **placed)
    low, high = drawn.get_clim()  # The bar widens a scale of no width.
    if isinstance(drawn.norm, LogNorm):
        bar.ax.minorticks_off()
        decades = np.log10(high / low)
        bar.set_ticks(
            LogLocator(subs=(1,) if decades > 3 else (1, 3) if decades > 2 else (1, 2, 5))
        )
    elif drawn.cmap.name == CYCLIC:
        bar.set_ticks([*np.linspace(low, high, 5).round(3)])
    bar.formatter = FuncFormatter(lambda at, _: f"{0 if abs(at) < 1e-9 * (high - low) else at:.8g}")
    digits = int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3.5, 3, 8))
    for is_clipped, word, value, end in ((is_under, "min", least, 0), (is_over, "max", most, 1)):
        if is_clipped:
            text, along = f"{word} {float(f'{value:.{digits}g}'):.8g}", 1.1 * end - 0.05
            if bar.orientation == "vertical":
                bar.ax.text(0, along, text, va=("top", "bottom")[end], **_tip(bar))
            else:
                bar.ax.text(along, 0.5, text, ha=("right", "left")[end], va="center", **_tip(bar))
    bar.set_label(label, parse_math=False, size=9)
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.spines[:].set_visible(False)
    return bar


def _tip(bar: Colorbar) -> dict[str, Any]:
    return {"transform": bar.ax.transAxes, "size": 7, "color": "0.35"}
