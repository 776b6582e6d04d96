"""Writing maps and fits so that an unfinished one never looks finished."""

from bigspatial.data.outputs.swapping import check_destination, replacing

__all__ = ["check_destination", "replacing"]
