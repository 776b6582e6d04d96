"""Which of a source's attributes are true of a map that is made from it."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

PREFIX = "source_"

# What says which file the source is, who made it and how, and what it covers. In ACDD's, GHRSST's,
# OBPG's and ECS's words, which are matched without case or punctuation.
_OF_THE_SOURCE = re.compile(
    r"(.*(uu|tracking|granule|dataset|product|collection|entry|file|record))?id|identifier.*|.*doi"
    r"|.*(version|versionid|revision|checksum|filename|level)|shortname|longname"
    r"|(creator|publisher|contributor|producer|production|processing|processor|product).*"
    r"|(algorithm|software|pge|metadata|naming|granule|input|l2flag|inventory).*"
    r"|institution|institute|contact|author|originator|project|program|source|summary|citation"
    r"|date.*|.*(date|datetime)|creation.*|(start|stop|end)time|range(beginning|ending).*"
    r"|(geospatial|timecoverage|spatialres|temporal).*|.*(most|bounding).*(tude|coordinate)"
    r"|data(min|max|bins).*|(numberof|percent|qa).*|(core|archive|struct)metadata.*"
    r"|cdmdatatype|featuretype|externalvariables|standardnamevocabulary"
)
_LISTS = ("ancillary_variables", "coordinates")
_REFERENCES = ("bounds", "climatology", "geometry", "grid_mapping")
_TERMS = ("cell_measures", "formula_terms")


def inherited(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """A source's global attributes, with those that are true of it alone under other names."""
    kept = {key: value for key, value in attrs.items() if not str(key).startswith("bigspatial_")}
    own = [key for key in kept if _is_of_the_source(str(key))]
    return {key: value for key, value in kept.items() if key not in own} | {
        f"{PREFIX}{key}": kept[key] for key in own
    }


def _is_of_the_source(key: str) -> bool:
    plain = re.sub(r"[\W_]", "", key.lower())
    return not key.startswith(PREFIX) and bool(_OF_THE_SOURCE.fullmatch(plain))


def without_dangling(dataset: xr.Dataset) -> xr.Dataset:
    """A copy in which no attribute names a variable that was left behind."""
    dataset, present = dataset.copy(), {*map(str, dataset.variables)}
    for variable in dataset.variables.values():
        attrs = variable.attrs
        for key in attrs.keys() & {*_LISTS, *_REFERENCES, *_TERMS}:
            if kept := _still_there(key, str(attrs[key]), present):
                attrs[key] = kept
            else:
                del attrs[key]
        methods = re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", "")))
        if not {*re.findall(r"(\S+):", methods)} <= {"area", *present, *variable.dims}:
            attrs[f"{PREFIX}cell_methods"] = attrs.pop("cell_methods")
    return dataset


def _still_there(key: str, text: str, present: set[str]) -> str:
    if key in _LISTS:  # Our own variables may have spaces in their names.
        whole = re.sub("|".join(map(re.escape, sorted(present, key=len, reverse=True))), "", text)
        return " ".join(n for n in text.split() if n in present) if whole.strip() else text
    pattern = r"\S+:\s*(\S+)" if key in _TERMS else r"[^\s:]+"
    return text if {*re.findall(pattern, text)} <= present else ""
