"""Writing a result as a table, with a row for each cell or site."""

import itertools
import json
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from bigspatial import progress
from bigspatial.data.columns import calendar_of
from bigspatial.data.crs import grid_mapping_name
from bigspatial.data.outputs.chunks import Stored
from bigspatial.data.outputs.conventions import description
from bigspatial.data.outputs.georeferencing import Georeference, georeference
from bigspatial.deferred import parquet, shapely

CSV_COMPANION = ".json"

_BATCH_ROWS = 250_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def copy_to_csv(store: Stored, path: Path) -> None:
    """The metadata go in a JSON file beside the table, since comment lines trip up CSV readers."""
    with store.open() as stored:
        place = georeference(stored)
        labels = {*stored.coords} - ({place.east, place.north} if place else set())
        with path.open("w", encoding="utf-8", newline="") as file:
            for number, rows in enumerate(_batches(stored, "Writing CSV")):
                rows = rows.assign(**{name: _as_typed(rows[name]) for name in labels & {*rows}})
                # With this line ending, text that holds either of its characters is quoted.
                _inert(rows).to_csv(file, header=number == 0, index=False, lineterminator="\r\n")
        metadata = json.dumps(description(stored), indent=2)
    path.with_name(path.name + CSV_COMPANION).write_text(metadata + "\n", encoding="utf-8")


def copy_to_parquet(store: Stored, path: Path) -> None:
    """As GeoParquet, where the rows are points."""
    with store.open() as stored:
        place = None if "geometry" in stored.variables else georeference(stored)
        metadata = {"bigspatial": json.dumps(description(stored))}
        if place is not None:
            metadata["geo"] = json.dumps(_geoparquet_metadata(place))
        tables = (_arrow_table(rows, place) for rows in _batches(stored, "Writing Parquet"))
        first = next(tables)
        with parquet.ParquetWriter(path, first.schema.with_metadata(metadata)) as file:
            for table in itertools.chain([first], tables):
                file.write_table(table)


def _batches(dataset: xr.Dataset, stage_name: str) -> Iterator[pd.DataFrame]:
    """All rows in the result's own order, a bounded number at a time."""
    sizes = max(dataset.data_vars.values(), key=lambda variable: variable.ndim).sizes
    columns = [
        name
        for name in (*dataset.coords, *dataset.data_vars)
        if set(dataset[name].dims) <= set(sizes) and name != grid_mapping_name(dataset)
    ]
    slabs = _slabs(dict(sizes))
    with progress.stage(stage_name, len(slabs)) as stage:
        for slab in slabs:
            shape = {dim: part.stop - part.start for dim, part in slab.items()}
            parts = (dataset.variables[name].isel(slab, missing_dims="ignore") for name in columns)
            values = (_plain(part.set_dims(shape).values.ravel()) for part in parts)
            yield pd.DataFrame(dict(zip(columns, values, strict=True)))
            stage.advance()


def _slabs(sizes: dict[Hashable, int]) -> list[dict[Hashable, slice]]:
    """Blocks that follow one another in row-major order."""
    room, cuts = _BATCH_ROWS, []
    for size in reversed(sizes.values()):
        step = max(min(size, room), 1)
        room = room // step if step == size else 1
        cuts.append([slice(at, min(at + step, size)) for at in range(0, max(size, 1), step)])
    return [dict(zip(sizes, parts, strict=True)) for parts in itertools.product(*cuts[::-1])]


def _plain(values: np.ndarray) -> np.ndarray:
    """Numbers and times as they are, and all else as text."""
    if values.dtype.kind in "biufmM":
        return values
    if calendar_of(values):  # Dates that only another calendar has.
        return np.array([date.isoformat() for date in values], dtype=object)
    text = (item.decode(errors="replace") if isinstance(item, bytes) else item for item in values)
    return np.array([str(item) for item in text], dtype=object)


def _as_typed(labels: pd.Series) -> pd.Series:
    """A file's numbers are read as floats, but station 17 is not to come back as 17.0."""
    if labels.dtype.kind != "f":
        return labels
    is_whole = (labels.abs() <= 2**53) & (labels == labels.round())
    return labels.astype("Int64") if (is_whole | labels.isna()).all() else labels


def _inert(rows: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before any name or text that a spreadsheet would run as a formula."""
    text = [name for name in rows if rows[name].dtype.kind not in "biufmM"]
    return rows.assign(**{name: rows[name].map(_inert_text) for name in text}).rename(
        columns=_inert_text
    )


def _inert_text(text: str) -> str:
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky else text


def _arrow_table(rows: pd.DataFrame, place: Georeference | None) -> pa.Table:
    table = pa.Table.from_pandas(rows, preserve_index=False)
    if place is None:
        return table
    points = shapely.points(rows[[place.east, place.north]].to_numpy(np.float64) * place.scale)
    return table.append_column("geometry", pa.array(shapely.to_wkb(points), pa.binary()))


def _geoparquet_metadata(place: Georeference) -> dict[str, object]:
    crs = place.crs.to_json_dict() if place.crs else None
    column = {"encoding": "WKB", "geometry_types": ["Point"], "crs": crs}
    return {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
