"""Adaptive Metropolis in unbounded coordinates, and the chains' R-hat and effective size.

The chains start round the posterior's mode, with proposals shaped by the information matrix. Steps
alternate between a random walk and an independent draw from a multivariate t. Both are fitted to
all the chains at four points of the warm-up, and then frozen. Where most independent draws are
accepted they are worth several steps of the walk, which then takes only one step in eight.

R-hat and effective sizes are the rank-normalised ones of ArviZ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit, ndtri

from bigspatial.arrays import FloatArray

_TAIL_DEGREES = 5.0
_GOOD_ACCEPTANCE = 0.3
_WINDOW_ENDS = (0.125, 0.25, 0.5, 1.0)  # As shares of the warm-up.
_WEIGHT_OF_GUESS = 20  # In draws.
_MOST_TRIES = 200
_OFTEN, _SELDOM = 2, 8  # Steps from one of the walk's to the next.

# For (chains, d) points: (chains, 1 + extras), the log-density and then whatever goes with it.
Density = Callable[[FloatArray], FloatArray]

FEWEST_DRAWS = 8


@dataclass(frozen=True, eq=False)
class Unbounded:
    """A logistic map onto the box, with a slope of at most 1."""

    lower: FloatArray
    upper: FloatArray

    @property
    def _rates(self) -> FloatArray:
        return 4 / np.maximum(self.upper - self.lower, 4.0)

    def to_box(self, free: FloatArray) -> FloatArray:
        return self.lower + (self.upper - self.lower) * expit(self._rates * free)

    def from_box(self, point: FloatArray) -> FloatArray:
        """A point on a wall is taken a little way in."""
        shares = (point - self.lower) / (self.upper - self.lower)
        return logit(np.clip(shares, 1e-3, 1 - 1e-3)) / self._rates

    def log_slopes(self, free: FloatArray) -> FloatArray:
        scaled = self._rates * free
        return (
            np.log((self.upper - self.lower) * self._rates) + log_expit(scaled) + log_expit(-scaled)
        )


@dataclass(frozen=True, eq=False)
class Tuning:
    """What proposals are drawn from."""

    centre: FloatArray
    covariance: FloatArray
    step: float
    period: int = _OFTEN

    @staticmethod
    def first(mode: FloatArray, covariance: FloatArray) -> "Tuning":
        return Tuning(mode, covariance, 2.38 / np.sqrt(max(len(mode), 1)))

    def walks(self, step: int) -> bool:
        """Otherwise that step's proposal does not depend on where the chain is."""
        return step % self.period == 1

    def propose(
        self, step: int, points: FloatArray, generators: list[np.random.Generator]
    ) -> FloatArray:
        """A point for each chain."""
        moves = np.array([g.normal(size=len(self.centre)) for g in generators])
        moves = moves @ np.linalg.cholesky(self.covariance).T
        if self.walks(step):
            return points + self.step * moves
        spreads = [np.sqrt(_TAIL_DEGREES / g.chisquare(_TAIL_DEGREES)) for g in generators]
        return self.centre + np.array(spreads)[:, None] * moves

    def correction(self, step: int, points: FloatArray, proposed: FloatArray) -> FloatArray:
        """For each chain, the log-ratio of the chances of going back and of going."""
        if self.walks(step):
            return np.zeros(len(points))
        return self.log_density(points) - self.log_density(proposed)

    def retuned(self, points: FloatArray, start: int) -> "Tuning":
        """From (steps, chains, d) points, from step `start` on. This guess steadies a few."""
        walks = np.array([self.walks(start + step) for step in range(1, len(points))])
        moved = np.count_nonzero(np.diff(points, axis=0), axis=2) > 0
        draws = np.concatenate(points[1:])
        total = len(draws) + _WEIGHT_OF_GUESS
        centre = (draws.sum(axis=0) + _WEIGHT_OF_GUESS * self.centre) / total
        scatter = (draws - centre).T @ (draws - centre) + _WEIGHT_OF_GUESS * self.covariance
        step = np.clip(self.step * np.exp(2 * (moved[walks].mean() - _GOOD_ACCEPTANCE)), 0.05, 3.0)
        period = _SELDOM if moved[~walks].mean() > 0.5 else _OFTEN
        return Tuning(centre, scatter / total, float(step), period)

    def log_density(self, points: FloatArray) -> FloatArray:
        """Of the independent proposal, but for a constant."""
        offsets = points - self.centre
        squares = np.sum(offsets * np.linalg.solve(self.covariance, offsets.T).T, axis=1)
        return -(_TAIL_DEGREES + len(self.centre)) / 2 * np.log1p(squares / _TAIL_DEGREES)


def window_ends(warmup: int) -> list[int]:
    """The steps after which proposals are tuned anew."""
    return sorted({end for share in _WINDOW_ENDS if (end := int(share * warmup)) >= 10})


class Metropolis:
    """`history[i]` is (chains, d + 1 + extras): each chain's point, then what `density` gave."""

    def __init__(
        self,
        density: Density,
        mode: FloatArray,
        covariance: FloatArray,
        chains: int,
        warmup: int,
        seed: int,
        history: list[FloatArray],
    ) -> None:
        self._density, self._chains, self._seed, self._size = density, chains, seed, len(mode)
        self._tuning = Tuning.first(mode, covariance)
        self._windows = [0, *window_ends(warmup)]
        self.history = history or [self._disperse()]

    def _generators(self, step: int) -> list[np.random.Generator]:
        return [np.random.default_rng([self._seed, chain, step]) for chain in range(self._chains)]

    def _disperse(self) -> FloatArray:
        """Starts wider than the posterior, so that R-hat means something."""
        root, generators = np.linalg.cholesky(self._tuning.covariance), self._generators(0)
        states = self._states(np.tile(self._tuning.centre, (self._chains, 1)))
        waiting = np.ones(self._chains, dtype=bool)
        for _ in range(_MOST_TRIES):
            normals = np.array([generator.normal(size=self._size) for generator in generators])
            trials = self._states(self._tuning.centre + 1.5 * normals @ root.T)
            usable = waiting & np.isfinite(trials[:, self._size])
            states[usable], waiting[usable] = trials[usable], False
            if not waiting.any():
                break
        return states

    def _states(self, points: FloatArray) -> FloatArray:
        return np.hstack([points, self._density(points)])

    def advance(self) -> None:
        step, size, now = len(self.history), self._size, self.history[-1]
        while len(self._windows) > 1 and self._windows[1] < step:
            start = self._windows.pop(0)
            window = np.array(self.history[start : self._windows[0] + 1])[:, :, :size]
            self._tuning = self._tuning.retuned(window, start)
        generators = self._generators(step)
        points = self._tuning.propose(step, now[:, :size], generators)
        correction = self._tuning.correction(step, now[:, :size], points)
        trials = self._states(points)
        exponentials = np.array([generator.exponential() for generator in generators])
        accepted = trials[:, size] - now[:, size] + correction > -exponentials
        self.history.append(np.where(accepted[:, None], trials, now))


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
