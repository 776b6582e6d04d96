"""The files that the command line's arguments name."""

from collections.abc import Sequence

from bigspatial.data.sources import _expand


def expand(patterns: Sequence[str]) -> list[str]:
    """Expand globs once, so that the files checked and fingerprinted are the files read."""
    return [str(path) for path in _expand(list(patterns))]
