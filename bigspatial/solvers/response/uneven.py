"""A variance and a nugget that vary in space, time and depth, kept if held-out gaps favour them.

Two smooth factors, a(x) and b(x), are 1 in an even model. An observation's noise has the variance
b(x) × nugget, plus any known error. Each site is regressed on its neighbours under the even kernel,
with each one's noise divided by its a(x). The conditional variance is then multiplied by the site's
a(x). Any such regressions make a valid Gaussian density, and where a and b are locally constant it
is the kernel with its variance multiplied by a. Multiplying the field itself by sqrt(a) would also
multiply its broad departures from the trend, and so print the pattern of a on the map. Here the map
changes only through the ratio of noise to signal.

A target is treated like a last site. In draws and areal means, its error given the trend is
multiplied by sqrt(a). What roughness adds to its variance levels off at twice the kernel's whole
variance, or else a rough coast would have absurd means, under a logarithm, far from its data.

The estimate takes five steps:

1. The even model is fitted. Its kernel and trend are right on average, and are kept.
2. One pass standardises each site's innovation from its ten nearest neighbours, at seven ratios of
   noise to signal. Their sums go to a mesh with about one node for 25 sites, and at most about
   16,000 nodes. The mesh is flat, or three-dimensional for data that span much of the sphere.
3. log a and log b, which are quadratic B-splines on the mesh, are built from broad to fine by
   smoothed scoring steps. A step is kept only if, made from one colour of a chequerboard, it raises
   the other's log-likelihood by 3. Steps fade beyond the data, so a wide gap has only broad ones.
4. Squares of three sizes, from three spacings to a twelfth of the scene, hide about a fifth of the
   sites. Surfaces made without them predict up to 4,000 of them. "auto" takes the uneven model if
   their mean log-density beats the even one's.
5. Both factors are multiplied by the number that would have made 95% intervals cover 95% of those n
   sites. Its logarithm is first shrunk by n / (n + 300). With a fixed nugget or known errors, only
   the field's variance varies, and this step never lowers it.

In time, each layer has a further factor on both variances: the mean square of its standardised
innovations. Its logarithm is drawn towards the other layers', the more so the fewer sites it has.
These factors are found before the surfaces, and are judged with them. A time with no data has their
mean, and a fit of `fit.model` finds them again for its own times.

The surfaces keep their shape at all times. They ignore barriers, so a target that reaches no
observation takes the even variance instead. Their mesh is evenly spaced, so it cannot resolve the
inside of a small cluster far from the rest.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bigspatial import progress
from bigspatial.arrays import FloatArray
from bigspatial.covariance.parameters import Parameters
from bigspatial.covariance.terms import (
    FIELD,
    NUGGET,
    Covariance,
    DepthFactors,
    LayerFactors,
    Unevenness,
)
from bigspatial.engine.levels import depth_quantiles
from bigspatial.engine.likelihood import Likelihood
from bigspatial.engine.prediction import Predictor, predict_points
from bigspatial.engine.unevenness import (
    MockGaps,
    mesh_for,
    split_by,
    tally_depths,
    tally_layers,
    tally_roughness,
)
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.least_squares import log_likelihood_at, profile
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sites import noise_variances
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.inference.local_likelihood import RATIOS, MeshSums, choose_steps, take_steps
from bigspatial.solvers.arguments import is_auto
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.interface import Targets
from bigspatial.solvers.response.estimation import ResponseEstimate
from bigspatial.solvers.sites import ObservedSites
from bigspatial.space.targets import Lattice, Scattered

_FEWEST_TRIED, _NEIGHBORS = 20, 30

_FEWEST_SITES = 200
_HALF_TRUSTED = 300  # So many held-out values earn half the change of scale that they call for.

# The logarithm of a mean of n squares has this variance over n: 2 if they were Gaussian.
_SCATTER = 6.0
_CALMEST, _LEAST_SPREAD = 1e-4, 0.01
_MOST_DEPTHS, _SITES_A_DEPTH = 24, 60


class HeldOutGain(NamedTuple):
    gain: float  # In log-density, for each value.
    coverage: float
    log_scale: float  # Of the variances, for 95% intervals to hold.


def with_surfaces(field: FittedField, surfaces: Unevenness | None) -> FittedField:
    return replace(field, covariance=replace(field.covariance, uneven=surfaces))


def judge(
    conditioning: Conditioning, even: FittedField, surfaces: Unevenness, gaps: MockGaps
) -> HeldOutGain | None:
    """None if too few sites can be held out. The `surfaces` must owe nothing to those."""
    rest, hidden = split_by(conditioning.partitions, gaps)
    positions = np.repeat(hidden.positions, hidden.counts, axis=0)
    targets, log_densities = Scattered.bare(positions, hidden.values[:, 1:]), []
    for field in (even, with_surfaces(even, surfaces)):
        count = min(_NEIGHBORS, rest.sites)
        predictor = Predictor(rest, conditioning.rule, field, count, False)
        means, sds = predict_points(predictor, targets, Marginals()).T
        noise = noise_variances(hidden, field.trend, field.covariance)
        variances = sds**2 + noise + 1e-15 * even.covariance.variance
        squares = (hidden.values[:, 0] - means) ** 2 / variances
        log_densities.append((squares + np.log(variances)) / -2)
    gains = log_densities[1] - log_densities[0]
    if (scored := np.isfinite(gains)).sum() < _FEWEST_TRIED:
        return None
    squares = squares[scored] / ndtri(0.975) ** 2
    log_scale = np.log(np.quantile(squares, 0.95) + 1e-12) / (1 + _HALF_TRUSTED / len(squares))
    return HeldOutGain(float(gains[scored].mean()), float(np.mean(squares < 1)), float(log_scale))


def made_uneven(
    uneven: Any, conditioning: Conditioning, even: ResponseEstimate
) -> ResponseEstimate:
    """The kernel and the mean stay as they are: an even fit gets them right on average."""
    observed = conditioning.observed
    if not uneven or observed.scales.grouped or not conditioning.is_ordered:
        return even
    surfaces: Unevenness | None
    if isinstance(uneven, Unevenness):
        if uneven.mesh.axes.shape[1] != len(observed.scales.frame):
            raise DataError(
                "The model's surfaces were fitted in other coordinates. Fit it with uneven=True."
            )
        surfaces, note = uneven, "The variance and the nugget vary in space as in an earlier fit."
        if uneven.by_layer is not None and observed.scales.step:
            surfaces = replace(uneven, by_layer=_by_layer(conditioning, even, uneven.by_layer))
    elif observed.featureless or observed.partitions.sites < _FEWEST_SITES:
        if is_auto(uneven):
            return even
        surfaces = None
        note = f"The variance was left even: it takes {_FEWEST_SITES} sites that differ to map it."
        warn(note)
    else:
        with progress.stage("Mapping the local variance"):
            surfaces, note = _estimated(conditioning, even, is_auto(uneven))
    if surfaces is None:
        return even.noted(note)
    field = with_surfaces(even.field, surfaces)
    sums = Likelihood(conditioning.factors(), field.trend).sums(field.covariance)[0]
    found = log_likelihood_at(sums, field.beta)
    found = profile(sums, field.trend).log_likelihood if field.trend.precisions else found
    report = replace(even.report, log_likelihood=found)
    return replace(even, field=field, report=report).noted(note)


def _moves_nugget(observed: ObservedSites, parameters: Parameters) -> bool:
    """Stated noise stays put. The tally frees it, or the field would make up for its faults."""
    return {*parameters.nuggets} <= {*parameters.free} and observed.labels.error is None


def _by_layer(
    conditioning: Conditioning, even: ResponseEstimate, earlier: LayerFactors | None = None
) -> LayerFactors | None:
    """Each layer's own roughness, drawn towards the others'. None if they do not differ."""
    observed, layers = conditioning.observed, conditioning.observed.layers
    graph, spacing = conditioning.short_lists(), observed.scales.spacing
    squares, counts = tally_layers(graph, even.field, layers, spacing)
    found, doubts = np.log(squares + _CALMEST), _SCATTER / counts
    if earlier is None:
        trust = 1 / (doubts + found.var() + 1e-9)
        mean = np.average(found, weights=trust)
        spread = np.average((found - mean) ** 2 - doubts, weights=trust**2)
        if not spread > _LEAST_SPREAD:
            return None
    mean, spread = (float(mean), float(spread)) if earlier is None else earlier.prior
    kept = np.append(spread / (spread + doubts), 0.0)
    logs = mean + kept * (np.append(found, 0.0) - mean) + (1 - kept) * spread / 2
    moves = (
        _moves_nugget(observed, even.parameters) if earlier is None else earlier.logs[NUGGET].any()
    )
    return LayerFactors(layers.spans, np.array([logs, logs * moves]), (mean, spread))


def _by_depth(
    conditioning: Conditioning, even: ResponseEstimate, field: FittedField
) -> DepthFactors | None:
    """The roughness at quantiles of the depths, as the deep sea is far calmer than a thermocline.

    None if it differs by no more than chance.
    """
    observed = conditioning.observed
    count = int(np.clip(observed.partitions.sites // _SITES_A_DEPTH, 2, _MOST_DEPTHS))
    depths = depth_quantiles(observed.partitions, count)
    squares, counts = tally_depths(conditioning.short_lists(), field, depths)
    found, doubts = np.log(squares[counts > 0] + _CALMEST**2), _SCATTER / counts[counts > 0]
    if len(found) < 2 or not (spread := found.var() - doubts.mean()) > _LEAST_SPREAD:
        return None
    kept = spread / (spread + doubts)
    logs = found.mean() + kept * (found - found.mean()) + (1 - kept) * spread / 2
    moves = _moves_nugget(observed, even.parameters)
    return DepthFactors(depths[counts > 0], np.array([logs, logs * moves]))


def _estimated(
    conditioning: Conditioning, even: ResponseEstimate, must_gain: bool
) -> tuple[Unevenness | None, str]:
    observed, is_timed = conditioning.observed, bool(conditioning.observed.scales.step)
    mesh, by_layer = mesh_for(observed.partitions, observed.scales), None
    gaps, field = MockGaps(mesh, observed.scales, observed.layers if is_timed else None), even.field
    if is_timed and (by_layer := _by_layer(conditioning, even)):
        field = with_surfaces(field, Unevenness(mesh, np.zeros((2, *mesh.shape)), by_layer))
    if by_depth := _by_depth(conditioning, even, field) if observed.scales.stretch else None:
        field = with_surfaces(
            field, Unevenness(mesh, np.zeros((2, *mesh.shape)), by_layer, by_depth)
        )
    outside, inside = tally_roughness(conditioning.short_lists(), field, gaps, RATIOS)
    training, whole = _as_tally(outside), _as_tally(outside + inside)
    if not ((steps := choose_steps(training)) or by_layer or by_depth):
        return None, "The data are about as rough everywhere, so the variance was left even."
    moves_nugget = _moves_nugget(observed, even.parameters)

    def surfaces_of(tally: MeshSums, log_scale: float) -> Unevenness:
        logs = take_steps(tally, steps) + log_scale
        logs[NUGGET] *= moves_nugget
        return Unevenness(mesh, logs, by_layer, by_depth)

    tried = surfaces_of(training, 0.0)
    verdict = judge(conditioning, even.field, tried, gaps)
    if must_gain and not (verdict and verdict.gain > 0):
        return None, "The variance was left even, since held-out gaps did not favour an uneven one."
    # Errors that are overstated make intervals too wide near the data, but not in gaps.
    log_scale = max(verdict.log_scale, -np.inf if moves_nugget else 0.0) if verdict else 0.0
    surfaces = surfaces_of(whole, log_scale)
    note = _description(surfaces, whole.counts)
    if verdict:
        note += (
            f" In held-out gaps, 95% intervals then covered {verdict.coverage:.1%}, so the sds "
            f"were multiplied by {np.exp(log_scale / 2):.2f}."
        )
    return surfaces, note


def _as_tally(columns: FloatArray) -> MeshSums:
    return MeshSums(columns[..., 0], *np.split(columns[..., 1:], 2, axis=-1))


def _description(surfaces: Unevenness, counts: FloatArray) -> str:
    def span(which: int) -> str:
        order = np.argsort(logs := surfaces.logs[which].ravel())
        shares = np.cumsum(counts.ravel()[order]) / counts.sum()
        low, high = np.exp(logs[order[np.searchsorted(shares, [0.05, 0.95])]] / 2)
        return f"{low:.2g} to {high:.2g} times"

    noise = f"the noise's {span(NUGGET)}" if np.ptp(surfaces.logs[NUGGET]) else "the noise is even"
    text = (
        f"The field is uneven: its variance differs from place to place. At 90% of the sites its "
        f"sd is {span(FIELD)} the overall one, and {noise}."
    )
    if (by_depth := surfaces.by_depth) is not None:
        low, high = np.exp(np.quantile(by_depth.logs[FIELD], [0, 1]) / 2)
        text += f" It is also scaled at each depth, by {low:.2g} to {high:.2g}."
    if surfaces.by_layer is None:
        return text
    low, high = np.exp(np.quantile(surfaces.by_layer.logs[FIELD], [0.05, 0.95]) / 2)
    return f"{text} It is also scaled at each time, mostly by {low:.2g} to {high:.2g}."


def local_parameters(covariance: Covariance, targets: Targets) -> xr.Dataset:
    shape: tuple[int, ...]
    if isinstance(targets, Lattice):
        positions, shape = targets.window(slice(None), slice(None)).positions(), targets.shape
    elif isinstance(targets, Scattered):
        positions, shape = targets.positions, (len(targets),)
    else:
        raise DataError("Local parameters are those of points. Give a lattice or a table.")
    located, values = np.isfinite(positions).all(axis=1), np.full((2, len(positions)), np.nan)
    values[FIELD, located] = covariance.variance * covariance.field_factors(positions[located])
    values[NUGGET, located] = covariance.nugget * covariance.nugget_factors(positions[located])
    return targets.wrap(
        {"variance": values[FIELD].reshape(shape), "nugget": values[NUGGET].reshape(shape)}
    )
