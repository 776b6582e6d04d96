"""The surfaces, as a group of a saved fit."""

from dataclasses import asdict
from types import SimpleNamespace

import numpy as np

from bigspatial.covariance.unevenness import Mesh, Unevenness
from bigspatial.data.places import Place, place
from bigspatial.engine.stores import PathLike, read_header, read_parts, write_parts
from bigspatial.engine.tasks import compute, task

_GROUP, _ATTRIBUTE = "surfaces", "bigspatial_surfaces"


def write_surfaces(path: Place, surfaces: Unevenness) -> None:
    parts = [task(SimpleNamespace, logs=one.ravel()) for one in surfaces.logs]
    write_parts(path / _GROUP, parts, _ATTRIBUTE, asdict(surfaces.mesh))


def read_surfaces(path: PathLike) -> Unevenness:
    header = read_header(place(path) / _GROUP, _ATTRIBUTE, "fit")
    parts = compute(read_parts(place(path) / _GROUP, header, SimpleNamespace).tasks())
    axes, origin = (np.array(header[name], dtype=float) for name in ("axes", "origin"))
    mesh = Mesh(axes, origin, float(header["step"]), tuple(header["shape"]))
    return Unevenness(mesh, np.reshape([part.logs for part in parts], (2, *mesh.shape)))
