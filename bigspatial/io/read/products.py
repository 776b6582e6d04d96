"""What products do that no convention tells: their screening, their errors and their scaling.

These products are screened by default. The rule says which rows are kept.

GHRSST ``sea_surface_temperature``
    ``quality_level >= 4``. Its ``sses_bias`` is not subtracted.
NASA ocean colour: ``chlor_a``, ``Rrs_*``, ``Kd_490`` and the like
    None of the ``l2_flags`` is set that NASA's own Level 3 leaves out. For ``pic`` and ``calcite``,
    those that a bloom sets are allowed: COCCOLITH, HILT, CHLFAIL, CHLWARN and MAXAERITER.
NASA ocean temperature: ``sst``, ``sst4``
    ``qual_sst <= 2``, or ``qual_sst4 <= 2``.
SMAP ``soil_moisture``, ``soil_moisture_pm``
    Bit 0 of ``retrieval_qual_flag`` is clear.
SMAP salinity
    For JPL's ``smap_sss``, bit 0 of ``quality_flag`` is clear, and for ``smap_high_spd``, bit 9.
    For RSS's ``sss_smap``, bits 0 to 10 of ``iqc_flag`` are clear.
Land temperature: MOD11, MOD21, VNP21
    Bits 0 and 1 of the QC are clear.
NDVI and EVI
    The pixel reliability is 0 or 1 in MOD13, and 0 to 3 in VNP13.
Leaf area and FPAR
    In MOD15, bit 0 of ``FparLai_QC`` is clear. In VNP15, its bits 0 to 2 make 0 or 1.
Surface reflectance: MOD09GA, GQ, A1, Q1; VNP09A1, H1
    Bits 0 and 1 of the QC are clear. The state is clear or assumed clear, with no shadow (bit 2)
    and no internal cloud flag (bit 10).
Surface reflectance: VNP09GA
    ``QF1`` is clear or probably clear, and ``QF2`` has no shadow.
Aerosol optical depth: MOD04, and VIIRS Dark Target and Deep Blue
    The confidence is at least 1, or 2 for Deep Blue.
Aerosol optical depth: MCD19A2, VNP19A2
    Bits 8 to 11 of ``AOD_QA`` are clear.
GOES ABI: any variable with a ``DQF``, other than a mask
    The code is the one that the file calls good, or of high quality. Aerosol of medium quality is
    less accurate, but shows more of a smoke plume: ``quality="DQF <= 1"``.
TROPOMI gases, aerosol and clouds
    ``qa_value`` is at least 0.5; or 0.75 for nitrogen dioxide, and 0.8 for the aerosol index.
Argo: ``TEMP``, ``PSAL``, ``DOXY`` and the like
    The value's own QC, ``POSITION_QC`` and ``JULD_QC`` are each 1, 2, 5 or 8. Raw values stay raw,
    so name ``PSAL_ADJUSTED`` for the corrected ones.
Soil moisture ``sm``
    In ESA CCI, bits 0 to 5 of ``flag`` are clear. In ASCAT, ``ssf <= 1``: the ground is not frozen,
    melting or ice.
ASCAT ``wind_speed``, ``wind_dir``
    Bits 16 to 18 of ``wvc_quality_flag`` are clear: both quality controls, and the monitoring.

A rule applies wherever the value and its flag have these names, in a Dataset as in a file. Argo's
and ESA CCI's names are common, so their rules also need the product's attributes or its other
variables. If no variable is named, the rules are those of the product's main one. The notes count
each row under the first rule that it fails.

A known product that lacks its flag gets a warning. MOD09GQ always does, since its cloud state is in
MOD09GA. A common name such as ``sst`` or ``NDVI`` counts as a product's only if the attributes or
the other variables show it, so analyses and Level 3 maps that never had flags get no warning.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bigspatial.io.read.contents import Contents, Wanted, last_name
from bigspatial.io.read.hdf4 import HDF4_PACKING
from bigspatial.space.coordinates import AUXILIARY, surplus_dims
from bigspatial.space.crs import cited_by
from bigspatial.space.packing import UNMASKED_DTYPE, numbers_in
from bigspatial.space.points import is_points

_GHRSST, _COLOUR, _OCEAN = "GHRSST", "NASA ocean colour", "NASA ocean temperature"
_JPL, _RSS = "SMAP salinity (JPL)", "SMAP salinity (RSS)"
_TEMPERATURE, _REFLECTANCE, _AEROSOL = "MODIS temperature", "MODIS reflectance", "MODIS aerosol"
# Analyses and most maps have no flags to lose, so these signs are of swaths and GHRSST's Level 3.
_IS_GHRSST = r"\bsst_dtime\b|gds_version_id=.*processing_level=L[23]"
_IS_OCEAN_SWATH = r"processing_level=L2 .*OBPG|\bmsec\b"
_IS_JPL_SWATH = r"\brow_time\b|REV_START_YEAR="
_IS_LST, _IS_VIIRS_INDEX = r"M[OY]D(11|21)|V(NP|J\d)21", r"V(NP|J\d)13"
_BAND = r"sur_refl_b0\d"
_IS_TROPOMI, _IS_ARGO = r"\bground_pixel\b", r"Conventions=Argo|(?i:\bcycle_number\b)"
_IS_CCI = r"\b(t0|dnflag)\b|id=ESACCI-SOILMOISTURE"
_VIIRS_REFLECTANCE, _VIIRS_AEROSOL = "VIIRS reflectance", "VIIRS aerosol"
_VIIRS_BAND, _VIIRS_STATES = r"SurfReflect_[IM]\d+", ("SurfReflect_State", "SurfReflect_State_500m")
_ARGO_VALUES = (
    r"(?i:(TEMP|PSAL|PRES|CNDC|DOXY|CHLA|CDOM|NITRATE|BBP\d+|PH_IN_SITU_TOTAL)(_ADJUSTED)?)"
)
# Good, probably good, changed and estimated.
_ARGO_GOOD = "{} in (1, 2, 5, 8)"
_TROPOMI_VALUES = (
    r"(methane|carbonmonoxide|formaldehyde|sulfurdioxide|ozone)_\w*(column|ratio)\w*"
    r"|aerosol_mid_(height|pressure)|cloud_(fraction|optical_thickness|(top|base)_\w+)"
)
_STATES = ("sur_refl_state_500m", "sur_refl_state_250m")
_RELIABILITY = (r"\1pixel reliability", r"\1pixel_reliability")
# Bits 0 and 1 are the cloud state, where 3 is "assumed clear". Bit 2 is shadow, and bit 10 is
# the cloud that the product's own algorithm found.
_CLEAR, _NO_INTERNAL_CLOUD = "{} & 7 in (0, 3)", "{} & 1024 == 0"
# The flags that NASA's own Level 3 ocean colour leaves out: their bits, and what they mean.
_COLOUR_FLAGS = {
    "ATMFAIL": (0, "the atmospheric correction failed"),
    "LAND": (1, "land"),
    "HIGLINT": (3, "sun glint"),
    "HILT": (4, "very high or saturated radiance"),
    "HISATZEN": (5, "seen at too slanting an angle"),
    "STRAYLIGHT": (8, "stray light"),
    "CLDICE": (9, "cloud or ice"),
    "COCCOLITH": (10, "a bloom of coccolithophores"),
    "HISOLZEN": (12, "the sun is too low"),
    "LOWLW": (14, "very low water-leaving radiance"),
    "CHLFAIL": (15, "the chlorophyll algorithm failed"),
    "NAVWARN": (16, "a doubtful position"),
    "MAXAERITER": (19, "the aerosol correction did not converge"),
    "CHLWARN": (21, "chlorophyll out of bounds"),
    "ATMWARN": (22, "a doubtful atmospheric correction"),
    "NAVFAIL": (25, "no position"),
    "FILTER": (26, "too few pixels for the smoothing filter"),
}
_CALCITE = r"pic|calcite"
# A bright bloom of coccolithophores sets these, and it is what calcite measures.
_BLOOM_FLAGS = ("HILT", "COCCOLITH", "CHLFAIL", "MAXAERITER", "CHLWARN")
_COLOUR_VALUES = (
    rf"chl\w*|Rrs\w*|nLw_\d+|Kd_\w+|poc|{_CALCITE}|nflh|aot_\d+|angstrom|ipar"
    r"|(a|bb|aph|adg|bbp)_\d+\w*"
)
_GOES_GOOD, _GOES_MASKS = r"good_|high_quality", r"DQF|PQI|Smoke|Dust|Aerosol|Mask"
# In a variable's encoding: the product that its file is named after.
_NAMED_AS = "bigspatial_named_as"

SHORT_NAMES = {"sea_surface_temperature": "sst", "analysed_sst": "sst"}
_DISTINCT_VALUES = (
    r"sea_surface_temperature|analysed_sst|chlor_a|sst|soil_moisture|smap_sss|sss_smap"
    r"|LST|LST_1KM|LST_Day_(\d+(?i:km)|CMG)|.*NDVI|Optical_Depth_Land_And_Ocean|sur_refl_b01(_1)?"
    r"|methane_mixing_ratio|nitrogendioxide_tropospheric_column|Optical_Depth_055"
)
# In order of preference: main variables, and one that must be there too if theirs is a common name.
_MAIN_VALUES = (
    (_DISTINCT_VALUES, ""),
    (r"soil_moisture_pm|Lai_500m|SurfReflect_(I1|M5)(_1)?|Rrs_443|ssha", ""),
    (r"Aerosol_Optical_Thickness_550_Land_Ocean_Best_Estimate", ""),
    (r"ColumnAmount(NO2Trop|SO2(_PBL)?)?|L2gpValue", ""),
    (r"ColumnAmountO3", ""),
    (r"carbonmonoxide_total_column|(formaldehyde|sulfurdioxide)_\w+_vertical_column", "qa_value"),
    (r"ozone_total_vertical_column|aerosol_index_354_388|aerosol_mid_height", "qa_value"),
    (r"AOD|SST|CMI|CMI_C13|Rad|TPW|HT|TEMP|PRES|COD|PSD|CPS|DSR|RSR|RRQPE|CAPE", r"DQF\w*"),
    (r"sm", r"sm_uncertainty|sm_noise|freqbandID|ssf"),
    (r"wind_speed", r"wvc_quality_flag"),
    (r"Lai", r"FparLai_QC"),
    (r"TEMP", r"PRES|PSAL"),
    (r"T2", r"XLAT|PSFC|U10"),
)
# Among the variables of those products, any that can place, time or screen a pixel.
_SUPPORTING = re.compile(
    r"lat|lon|^.$|^.dim$|_[xy]$|crs|proj|ref$|mapping|time(?!_utc)|date|^(year|day|msec|depth)$|cntl_pt"
    r"|(?<!tb_)qual|l2_flags|qc|qa_|_qa$|dqf|state|reliability",
    re.IGNORECASE,
)
_ERRORS = {
    r"sst|sea_surface_temperature": "sses_standard_deviation",
    r"analysed_sst": "analysis_error",
    r"soil_moisture(_pm)?": r"soil_moisture_error\1",
    r"LST": "Error_LST",
    r"(sst4?)": r"stdv_\1",
    r"(sm)": r"\1_noise",
    r"(.+)": r"\1_uncertainty \1_unc \1_error \1_ERROR \1_sd \1_precision \1_Estimated_Uncertainty",
}

# Products whose scale_factor, where it is a power of ten above 1, is a divisor.
_DIVIDING = r"M[OYC]D(09|13)|V(NP|J\d)13"
# HDF4 products that have stored * scale + offset all the same.
_OFFSET_LAST = r"M[OY]D(11|21)"
# Extracts that other tools have cut from these hold the agency's integers without their scale.
_UNDECLARED = (
    (r"M[OY]D13.*?(NDVI|EVI)", 1e-4, "1"),
    (r"M[OY]D11.*?(LST_Day|LST_Night|LST)", 0.02, "K"),
)


def flag_in_words(flag: str) -> str:
    return f"{flag} ({_COLOUR_FLAGS[flag][1]})" if flag in _COLOUR_FLAGS else flag


class ProductRule(NamedTuple):
    """`rule` applies to values whose names match, wherever its flag is present.

    In the rule, {} is each of `flags`: the names that one flag has in a family of products.
    Where other data use the value's name too, a missing flag is remarked on only if `sign` is
    found in the dataset's `_identity`. Where they use the flag's name too, the rule `needs_sign`.
    """

    product: str
    values: str
    flags: tuple[str, ...]
    rule: str
    sign: str = ""
    needs_sign: bool = False


_VEGETATION = ProductRule(
    "MODIS vegetation",
    r"(.*?)(NDVI|EVI2?)",
    _RELIABILITY,
    "0 <= {} <= 1",
    r"M[OYC]D13|(16.days|[Mm]onthly).(NDVI|EVI)",
)
# VIIRS ranks the same variable from 0 to 11, and its "marginal" is 3.
_VIIRS_VEGETATION = _VEGETATION._replace(product="VIIRS vegetation", rule="0 <= {} <= 3", sign="")
SCREENS = (
    ProductRule(
        _GHRSST,
        r"sst|(adjusted_)?sea_surface_temperature",
        ("quality_level",),
        "{} >= 4",
        _IS_GHRSST,
    ),
    ProductRule(_GHRSST, r"sea_surface_temperature_4um", ("quality_level_4um",), "{} >= 4"),
    ProductRule(_OCEAN, r"(sst4?|sst_triple)", (r"qual_\1",), "{} <= 2", _IS_OCEAN_SWATH),
    ProductRule(
        "SMAP soil moisture",
        r"soil_moisture(?!_error|_std)(.*)",
        (r"retrieval_qual_flag\1",),
        "{} & 1 == 0",
        r"SPL[23]SM|L[23]_SM_P|\btb_time_seconds",
    ),
    ProductRule(_JPL, r"smap_sss", ("quality_flag",), "{} & 1 == 0", _IS_JPL_SWATH),
    ProductRule(_JPL, r"smap_high_spd", ("quality_flag",), "{} & 512 == 0", _IS_JPL_SWATH),
    # Bits 0 to 10: no retrieval, strong or moderate land or ice, glint, the galaxy, a poor fit.
    ProductRule(
        _RSS, r"sss_smap(_40km)?", ("iqc_flag",), "{} & 2047 == 0", r"\bcellat\b|level=L2C"
    ),
    ProductRule(_TEMPERATURE, r"LST_(Day|Night)_(\d+(?i:km)|CMG)", (r"QC_\1",), "{} & 3 == 0"),
    ProductRule(_TEMPERATURE, r"LST_(Day|Night)", (r"QC_\1",), "{} & 3 == 0", _IS_LST),
    ProductRule(_TEMPERATURE, r"LST_1(?i:km)", ("QC",), "{} & 3 == 0"),
    ProductRule(_TEMPERATURE, r"LST", ("QC",), "{} & 3 == 0", _IS_LST),
    _VEGETATION,
    ProductRule("MODIS leaf area", r"(Lai|Fpar)_(500m|1km)", ("FparLai_QC",), "{} & 1 == 0"),
    ProductRule(_REFLECTANCE, rf"{_BAND}_1", ("QC_500m_1", "QC_250m_1"), "{} & 3 == 0"),
    ProductRule(_REFLECTANCE, rf"{_BAND}_1", ("state_1km_1",), _CLEAR),
    ProductRule(_REFLECTANCE, rf"{_BAND}_1", ("state_1km_1",), _NO_INTERNAL_CLOUD),
    ProductRule(_REFLECTANCE, _BAND, ("sur_refl_qc_500m", "sur_refl_qc_250m"), "{} & 3 == 0"),
    ProductRule(_REFLECTANCE, _BAND, _STATES, _CLEAR),
    ProductRule(_REFLECTANCE, _BAND, _STATES, _NO_INTERNAL_CLOUD),
    ProductRule(
        _AEROSOL, r"(Image_)?Optical_Depth_Land_And_Ocean", ("Land_Ocean_Quality_Flag",), "{} >= 1"
    ),
    ProductRule(_AEROSOL, r"(AOD_550_Dark_Target_Deep_Blue_Combined)", (r"\1_QA_Flag",), "{} >= 1"),
    ProductRule(
        _AEROSOL, r"(Deep_Blue_Aerosol_Optical_Depth_550_Land)", (r"\1_QA_Flag",), "{} >= 2"
    ),
    # Bits 8 to 11 are 0 for the best quality: clear, with no cloud or snow nearby.
    ProductRule("MAIAC aerosol", r"Optical_Depth_0(47|55)", ("AOD_QA",), "{} & 3840 == 0"),
    ProductRule(
        _VIIRS_AEROSOL,
        r"Aerosol_Optical_Thickness_550_(Land|Ocean)",
        (r"Aerosol_Optical_Thickness_QA_Flag_\1",),
        "{} >= 2",
    ),
    # Bits 0 to 2 are 0 or 1 where the main method worked.
    ProductRule("VIIRS leaf area", r"Lai|Fpar", ("FparLai_QC",), "{} & 7 <= 1", r"V(NP|J\d)15"),
    # Bit 3 of the first is set where cloud is probable or sure, and that of the second in shadow.
    ProductRule(_VIIRS_REFLECTANCE, rf"{_VIIRS_BAND}_1", ("SurfReflect_QF1_1",), "{} & 8 == 0"),
    ProductRule(_VIIRS_REFLECTANCE, rf"{_VIIRS_BAND}_1", ("SurfReflect_QF2_1",), "{} & 8 == 0"),
    ProductRule(
        _VIIRS_REFLECTANCE, _VIIRS_BAND, ("SurfReflect_QC", "SurfReflect_QC_500m"), "{} & 3 == 0"
    ),
    ProductRule(_VIIRS_REFLECTANCE, _VIIRS_BAND, _VIIRS_STATES, _CLEAR),
    ProductRule(_VIIRS_REFLECTANCE, _VIIRS_BAND, _VIIRS_STATES, _NO_INTERNAL_CLOUD),
    ProductRule(
        "TROPOMI", r"nitrogendioxide_\w*column\w*", ("qa_value",), "{} >= 0.75", _IS_TROPOMI
    ),
    ProductRule("TROPOMI", r"aerosol_index_\d+_\d+", ("qa_value",), "{} >= 0.8", _IS_TROPOMI),
    ProductRule("TROPOMI", _TROPOMI_VALUES, ("qa_value",), "{} >= 0.5", _IS_TROPOMI),
    ProductRule("Argo", _ARGO_VALUES, (r"\g<0>_QC", r"\g<0>_qc"), _ARGO_GOOD, _IS_ARGO, True),
    ProductRule("Argo", _ARGO_VALUES, ("POSITION_QC", "position_qc"), _ARGO_GOOD, _IS_ARGO, True),
    ProductRule(
        "Argo", _ARGO_VALUES, ("JULD_QC", "TIME_QC", "time_qc"), _ARGO_GOOD, _IS_ARGO, True
    ),
    # Bit 6 only advises that the ground is barren.
    ProductRule("ESA CCI soil moisture", r"sm", ("flag",), "{} & 63 == 0", _IS_CCI, True),
    # The ground is unfrozen, or its state is unknown.
    ProductRule("ASCAT soil moisture", r"sm", ("ssf",), "{} <= 1", r"\bproc_flag\b"),
    # Bits 16 to 18: the variational and KNMI quality controls, and the product's monitoring.
    ProductRule(
        "ASCAT wind",
        r"wind_(speed|dir)",
        ("wvc_quality_flag",),
        "{} & 458752 == 0",
        r"\bwvc_index\b",
    ),
)


def recommended_rules(dataset: xr.Dataset, value: str) -> Iterator[tuple[str, str]]:
    """The product's name and a rule, for each that applies to this value."""
    for screen in _screens(dataset, value):
        for flag in screen.flags:
            if flag in dataset.variables and "`" not in flag:
                yield (
                    screen.product,
                    screen.rule.format(flag if flag.isidentifier() else f"`{flag}`"),
                )


def missing_flags(dataset: xr.Dataset, value: str, dims: Sequence[str]) -> list[str]:
    """A remark, if this is a known product and flags of its screening are not on its pixels."""
    if is_points(dataset) or f"{value}_sd" in dataset.variables:  # Read or mapped here already.
        return []
    lacking = [
        screen
        for screen in _screens(dataset, value)
        if not any(
            flag in dataset.variables and not surplus_dims(dataset.variables[flag], dims)
            for flag in screen.flags
        )
        and re.search(screen.sign, _identity(dataset, value))
    ]
    if not lacking:
        return []
    flags = dict.fromkeys(" or ".join(map(repr, screen.flags)) for screen in lacking)
    return [
        f"{value!r} was not screened by {', nor by '.join(flags)}, which {lacking[0].product} "
        "needs and these pixels lack. Cloudy or poor values may remain. Get the data with the "
        "flags, or pass quality=False to take the values as they are."
    ]


def _screens(dataset: xr.Dataset, value: str) -> Iterator[ProductRule]:
    """Those for this value, with the names of their flags spelt out."""
    for screen, flags in _screens_named(value):
        if screen is _VEGETATION and re.match(_IS_VIIRS_INDEX, product_name(dataset.attrs)):
            screen = _VIIRS_VEGETATION
        if not screen.needs_sign or re.search(screen.sign, _identity(dataset, value)):
            yield screen._replace(flags=flags)
    if re.fullmatch(_COLOUR_VALUES, value):
        for rule in _colour_rules(dataset, value):
            yield ProductRule(_COLOUR, value, ("l2_flags",), rule, _IS_OCEAN_SWATH)
    yield from _goes_screens(dataset, value)


@lru_cache(maxsize=256)
def _screens_named(value: str) -> list[tuple[ProductRule, tuple[str, ...]]]:
    matches = ((screen, re.fullmatch(screen.values, value)) for screen in SCREENS)
    return [(screen, tuple(map(match.expand, screen.flags))) for screen, match in matches if match]


def _goes_screens(dataset: xr.Dataset, value: str) -> Iterator[ProductRule]:
    """Each product has codes of its own in its DQF, so the good one is found by its name."""
    own = dataset.variables[value]
    cited = sorted(name for name in cited_by(own, "ancillary_variables") if name.startswith("DQF"))
    if not cited and own.ndim > 1 and "DQF" in dataset.variables:
        cited = ["DQF"]
    if not cited or re.match(_GOES_MASKS, value):
        return
    flag = "DQF_Overall" if "DQF_Overall" in cited else cited[0]
    attrs = dataset.variables[flag].attrs if flag in dataset.variables else {}
    meanings = str(attrs.get("flag_meanings", "")).split()
    codes, masks = (numbers_in(attrs.get(key)).tolist() for key in ("flag_values", "flag_masks"))
    good = [at for at, text in enumerate(meanings[: len(codes)]) if re.match(_GOES_GOOD, text)]
    if good and len(masks) == len(codes):
        rule = f"{{}} & {masks[good[0]]} == {codes[good[0]]}"
    else:
        rule = f"{{}} == {codes[good[0]] if good else 0}"
    yield ProductRule("GOES", value, (flag,), rule)


def _colour_rules(dataset: xr.Dataset, value: str) -> list[str]:
    """By the flags' names, or by their bits if the names have been lost."""
    spared = _BLOOM_FLAGS if re.fullmatch(_CALCITE, value) else ()
    bits = {flag: bit for flag, (bit, _) in _COLOUR_FLAGS.items() if flag not in spared}
    attrs = dataset.variables["l2_flags"].attrs if "l2_flags" in dataset.variables else {}
    if meanings := str(attrs.get("flag_meanings", "")).replace(",", " ").split():
        return [f"not {flag}" for flag in bits if flag in meanings]
    return [f"l2_flags & {sum(1 << bit for bit in bits.values())} == 0"]


def _identity(dataset: xr.Dataset, value: str) -> str:
    """The names and attributes by which a product can be told."""
    attrs = dataset.attrs
    keys = ("gds_version_id", "processing_level", "project", "REV_START_YEAR", "Conventions", "id")
    names = [product_name(attrs), dataset.variables[value].encoding.get(_NAMED_AS, "")]
    stated = [f"{key}={attrs[key]}" for key in keys if key in attrs]
    return " ".join([*names, *stated, *map(str, dataset.variables), *map(str, dataset.dims)])


def main_value(names: list[str]) -> str | None:
    """The variable that a known product is mostly used for."""
    last = [last_name(name) for name in names]
    for values, beside in _MAIN_VALUES:
        found = [name for name, own in zip(names, last, strict=True) if re.fullmatch(values, own)]
        if found and (not beside or any(re.fullmatch(beside, own) for own in last)):
            return found[0]
    return None


def needed_for(names: Sequence[str]) -> Wanted:
    """Which variables reading these can involve: all of them, unless the product is known."""
    last = [last_name(name) for name in names]
    if not last or last[0] == "sst" or not re.fullmatch(_DISTINCT_VALUES, last[0]):
        return bool
    return lambda name: name in last or _SUPPORTING.search(name)


# These include errors that neighbouring pixels share, which no held-out pixel can show.
VALIDATED_ERRORS = {"sses_standard_deviation": "they are the producer's own statistics of error"}


def error_of(dataset: xr.Dataset, value: str) -> str | None:
    """The variable that holds the standard deviation of each pixel of `value`."""
    matches = ((re.fullmatch(pattern, value), names) for pattern, names in _ERRORS.items())
    found = (match.expand(name) for match, names in matches if match for name in names.split())
    listed = dataset[value].attrs.get("ancillary_variables", "") if value in dataset else ""
    declared = (
        name
        for name in map(last_name, str(listed).split())
        if name in dataset.variables
        and str(dataset[name].attrs.get("standard_name")).endswith(" standard_error")
    )
    return next((name for name in (*declared, *found) if name in dataset.variables), None)


def product_name(attrs: Mapping[Any, Any]) -> str:
    names = (attrs.get(key) for key in ("SHORTNAME", "ShortName", "shortName", "short_name"))
    return str(next(filter(None, names), ""))


def sensor_name(attrs: Mapping[Any, Any]) -> str:
    """Such as "Terra MODIS", or else the product's name, or nothing."""
    platforms = ("platform", "Platform", "ASSOCIATEDPLATFORMSHORTNAME")
    instruments = ("sensor", "instrument", "Sensor", "ASSOCIATEDINSTRUMENTSHORTNAME")
    words = (
        next((str(attrs[k]) for k in keys if k in attrs), "") for keys in (platforms, instruments)
    )
    return " ".join(filter(None, words)) or product_name(attrs)


def restate_packing(contents: Contents, file_name: str) -> None:
    """Rewrite each variable's scale and offset as CF means them."""
    product = product_name(contents.attrs) or file_name
    offset_first = contents.attrs.pop(HDF4_PACKING, False) and not re.match(_OFFSET_LAST, product)
    divides = re.match(_DIVIDING, product)
    for variable in contents.variables.values() if offset_first or divides else ():
        scale, offset = (numbers_in(variable.attrs.get(k)) for k in ("scale_factor", "add_offset"))
        factor = float(scale[0]) if scale.size else 1.0
        if divides and factor > 1 and math.log10(factor).is_integer():
            variable.attrs["scale_factor"] = factor = 1 / factor
        if offset_first and offset.size and not _says_offset_last(variable):
            variable.attrs["add_offset"] = -factor * float(offset[0])
    _supply_scale(contents, file_name)


def _says_offset_last(variable: xr.Variable) -> bool:
    texts = (text for text in variable.attrs.values() if isinstance(text, str))
    return any("scale_factor + add_offset" in text for text in texts)


def _supply_scale(contents: Contents, file_name: str) -> None:
    band = contents.variables.get("band_1")
    second = contents.variables.get("band_2")
    is_alone = second is None or AUXILIARY in second.encoding
    if band is None or not is_alone or re.search(r"Q[AC]|[Qq]ual", file_name):
        return
    for pattern, scale, units in _UNDECLARED:
        if match := re.match(pattern, file_name):
            contents.variables = {match[1]: contents.variables.pop("band_1"), **contents.variables}
            band.encoding[_NAMED_AS] = file_name
            stored = np.dtype(band.encoding.get(UNMASKED_DTYPE, band.dtype))
            if stored.kind in "iu" and stored.itemsize == 2 and "scale_factor" not in band.attrs:
                band.attrs |= {"scale_factor": scale, "units": units}
                contents.remarks[match[1]] = (
                    f"{match[1]!r} declares no scale, but its file is named as MODIS's, so its "
                    f"integers were multiplied by {scale:g}. If that is wrong, rename the file."
                )
            return
