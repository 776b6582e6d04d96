"""The quantities that are known by name: where each exists, and what values it can take.

A quantity is known by its CF ``standard_name``. A variable that has none is known by its own name,
if that is a standard name or one of the products' names here.

=========================  =================================  ========  =========  =========
Quantity                   Products' names                    Surface   Limits     Transform
=========================  =================================  ========  =========  =========
Sea temperature            sst, analysed_sst                  sea
Sea salinity               sss, smap_sss, sss_smap, PSAL      sea       0 or more
Sea level                  ssha                               sea
Wind speed                                                    sea       0 or more
Chlorophyll                chlor_a, chl_ocx                   sea       0 or more  log
Sea ice fraction                                              sea       0 or more  arcsine
Sea ice thickness                                             sea       0 or more
Wave height                                                   sea       0 or more
Soil moisture              soil_moisture, sm                  soil      0 or more
Leaf area                  Lai, Fpar, Lai_500m, ...           soil      0 or more
Land temperature           LST, LST_Day_1km, ...              land
Vegetation index           NDVI                                         -1 to 1
Aerosol optical depth      AOD, aot_869, ...                            0 or more
Concentrations             PM1, PM25, PM2.5, PM10                       0 or more
Precipitation                                                           0 or more
=========================  =================================  ========  =========  =========

Soil is all land other than Antarctica. Wind speed is kept to the sea only if it was measured there.
"""

import math
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

Surface = Literal["land", "sea", "soil"]  # Soil is the land but for Antarctica.


class Quantity(NamedTuple):
    """Both patterns must match a whole name."""

    title: str
    standard_names: str  # CF's.
    product_names: str  # What the products that have no standard name call the variable.
    surface: Surface | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)  # Only such as hold in any units.
    transform: str | None = None


_POSITIVE = (0.0, math.inf)
USUAL_TOPS = (1.0, 100.0)  # Of fractions, and of percentages.

QUANTITIES = (
    Quantity(
        "sea temperature",
        r"sea_surface_(skin_|subskin_|foundation_)?temperature",
        r"sst4?|analysed_sst|(adjusted_)?sea_surface_temperature(_4um)?",
        "sea",
    ),
    Quantity("sea temperature", r"sea_water_(potential_|conservative_)?temperature", "", "sea"),
    Quantity(
        "sea salinity",
        r"sea_(surface|water)_(practical_|absolute_)?salinity",
        r"sss|smap_sss|sss_smap|PSAL(_ADJUSTED)?",
        "sea",
        _POSITIVE,
    ),
    Quantity("sea level", r"sea_surface_height_above_\w+", r"ssha", "sea"),
    Quantity(
        "chlorophyll",
        r"mass_concentration_\w*chlorophyll\w*_in_sea_water",
        r"chlor_a|chl_ocx",
        "sea",
        _POSITIVE,
        "log",
    ),
    Quantity("sea ice", r"sea_ice_area_fraction", "", "sea", _POSITIVE, "arcsine"),
    Quantity("sea ice", r"sea_ice_thickness", "", "sea", _POSITIVE),
    Quantity("wave height", r"sea_surface_wave_significant_height", "", "sea", _POSITIVE),
    Quantity(
        "soil moisture",
        r"volume_fraction_of_condensed_water_in_soil|mass_content_of_water_in_soil(_layer)?",
        r"soil_moisture(_(dca|scah|scav))?(_pm)?|sm",
        "soil",
        _POSITIVE,
    ),
    Quantity("land temperature", "", r"LST(_1KM|_(Day|Night)(_\w+)?)?", "land"),
    Quantity("leaf area", r"leaf_area_index", r"(Lai|Fpar)(_500m|_1km)?", "soil", _POSITIVE),
    Quantity(
        "a vegetation index",
        r"normalized_difference_vegetation_index",
        r"(.*[ _])?NDVI",
        limits=(-1.0, 1.0),
    ),
    Quantity(
        "precipitation",
        r"(lwe_)?(thickness_of_)?(precipitation|rainfall|snowfall)_(amount|flux|rate)",
        "",
        limits=_POSITIVE,
    ),
    Quantity(
        "aerosol optical depth",
        r"atmosphere_\w*optical_(thickness|depth)_due_to_\w*aerosol\w*",
        r"AO[DT](_?\d+)?|Optical_Depth_(Land_And_Ocean|0\d\d)"
        r"|Aerosol_Optical_Thickness_550_(Land|Ocean|Land_Ocean)(_Best_Estimate)?",
        limits=_POSITIVE,
    ),
    # Winds that were measured at sea say little of those over land. Others are not masked.
    Quantity("wind at sea", r"wind_speed(_of_gust)?", "", "sea", _POSITIVE),
    Quantity(
        "a concentration",
        r"(dry_atmosphere_)?(mass|mole|number)_(concentration|fraction)_of_\w+",
        r"PM_?(1|2[._]?5|10)",
        limits=_POSITIVE,
    ),
)


def quantity_of(name: str, attrs: Mapping[str, str]) -> Quantity | None:
    """A standard name that is stated decides, so that an anomaly is not taken for its quantity."""
    stated = attrs.get("standard_name", "").strip()
    for quantity in QUANTITIES:
        by_product = not stated and re.fullmatch(quantity.product_names, name, re.IGNORECASE)
        if by_product or re.fullmatch(quantity.standard_names, stated or name):
            return quantity
    return None
