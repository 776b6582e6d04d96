"""The patterns of a long series: the principal components of many gappy layers, by EM.

A few layers, taken as they are, tell a covariance only roughly, however many more there are. So
each layer is completed from the components, and the components are found again from all of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bigspatial.arrays import FloatArray
from bigspatial.gaussian.patterns.amplitudes import AmplitudePrior, amplitude_prior, amplitudes
from bigspatial.gaussian.patterns.network import Network

_ROUNDS = 0.25, 1.0, 1.0  # The layers' share in each. The first is only a better start.
_SPREAD = 0.01  # Slight, since the components hold the changes in the common pattern's strength.


class Pool(NamedTuple):
    patterns: FloatArray  # (places, patterns): the common one, and then the components
    layers: FloatArray  # (places, layers), completed


def pooled_prior(count: int) -> AmplitudePrior:
    """Components are scaled by their sds, so their amplitudes are independent and alike."""
    return AmplitudePrior(np.eye(count), _SPREAD)


def pooled(layers: FloatArray, start: FloatArray, network: Network) -> Pool:
    """Of gappy (layers, places), the clearest first. `start` has some completed, as columns.

    There are as many patterns as those, or as the places allow.
    """
    count, done, unknown = start.shape[1] - 1, start, np.empty((len(start), 0))
    for share in _ROUNDS:
        common, axes, sds, typical = _components(done, unknown, count)
        patterns = np.column_stack([common, axes * sds])
        some = layers[: max(round(share * len(layers)), start.shape[1])]
        done, scatter = np.empty(some.shape[::-1]), np.zeros((len(sds), len(sds)))
        for column, values in enumerate(some):
            done[:, column], errors = _completed(values, patterns, network)
            along = axes[np.isnan(values)].T @ errors
            scatter += _weights(done[:, column] - common, typical) * (along @ along.T)
        # Without their errors, the completed values would pass for better known than they are.
        variances, turn = np.linalg.eigh(scatter)
        unknown = axes @ (turn * np.sqrt(np.maximum(variances, 0.0)))
    common, axes, sds, _ = _components(done, unknown, count)
    return Pool(np.column_stack([common, axes * sds]), done)


def _completed(
    values: FloatArray, patterns: FloatArray, network: Network
) -> tuple[FloatArray, FloatArray]:
    """A layer less its mean, and a root of the covariance of the errors in its gaps."""
    seen = np.isfinite(values)
    if seen.all():
        return values - values.mean(), np.empty((0, 0))
    contrasts, prior = network.contrasts(seen), pooled_prior(patterns.shape[1])
    found = amplitudes(contrasts @ patterns, contrasts @ np.nan_to_num(values), prior)
    guess = patterns @ found.mean
    whole = guess + network.filled(values - guess)
    return whole - whole.mean(), (patterns[~seen] - patterns[seen].mean(axis=0)) @ found.root


def _components(
    layers: FloatArray, unknown: FloatArray, count: int
) -> tuple[FloatArray, FloatArray, FloatArray, float]:
    """The common pattern; the axes and sds of departures from it; and their median variance."""
    common = layers @ amplitude_prior(layers.T @ layers / len(layers)).directions[:, 0]
    departures = layers - common[:, None]
    typical = float(np.median(departures.var(axis=0))) + 1e-9 * float(layers.var())
    root = np.hstack([departures * np.sqrt(_weights(departures, typical)), unknown])
    axes, sizes, _ = linalg.svd(root - root.mean(axis=0), full_matrices=False, check_finite=False)
    return common, axes[:, :count], sizes[:count] / np.sqrt(layers.shape[1]), typical


def _weights(departures: FloatArray, typical: float) -> FloatArray:
    """A large departure is more likely weather or cloud than something that recurs."""
    return (typical / np.maximum(departures.var(axis=0), typical)) ** 2
