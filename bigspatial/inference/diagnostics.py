"""Rank-normalised R-hat and effective sample size as ArviZ defines them, for (chain, draw)."""

import numpy as np
from scipy.special import ndtri

from bigspatial.arrays import FloatArray

FEWEST_DRAWS = 8


def _normal_scores(draws: FloatArray) -> FloatArray:
    """Of each half of each chain. Ties share their mean rank."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    ordered = np.sort(halves, axis=None)
    ranks = (ordered.searchsorted(halves) + ordered.searchsorted(halves, side="right") + 1) / 2
    return ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))


def _variances(scores: FloatArray) -> tuple[float, float]:
    """Within the chains, and in all."""
    within = scores.var(axis=1, ddof=1).mean()
    return within, scores.var(axis=1).mean() + scores.mean(axis=1).var(ddof=1)


def r_hat(draws: FloatArray) -> float:
    """The worse of the figures for location and for spread. Infinite for a chain that is stuck."""
    both = (_variances(_normal_scores(d)) for d in (draws, np.abs(draws - np.median(draws))))
    return max(
        float(np.sqrt(total / within)) if within > 1e-12 else np.inf for within, total in both
    )


def effective_size(draws: FloatArray) -> float:
    """Autocorrelations are summed in pairs, for as long as those stay positive and falling."""
    scores = _normal_scores(draws)
    (within, total), length = _variances(scores), scores.shape[1]
    if within <= 1e-12:
        return float(len(draws))
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length) / total
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))
