"""The files that the command line's arguments name."""

from collections.abc import Sequence

from bigspatial.data.sources import expand_paths


def expand(patterns: Sequence[str]) -> list[str]:
    """Expand globs once, so that the files checked and fingerprinted are the files read."""
    return [str(path) for path in expand_paths(list(patterns))]
