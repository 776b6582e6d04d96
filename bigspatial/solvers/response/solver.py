"""The response model's solver."""

import warnings
from dataclasses import replace

import numpy as np

from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.likelihood import Likelihood
from bigspatial.errors import DataError, DataWarning, warn
from bigspatial.fit.fit import Model
from bigspatial.fit.posterior import Posterior
from bigspatial.inference.chains import Schedule, with_angles_unwrapped
from bigspatial.inference.priors import Priors, describe_prior
from bigspatial.solvers.broad_trend import guarded_trend
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.response.estimation import ResponseEstimate
from bigspatial.solvers.response.field import ResponsePosterior, field_at
from bigspatial.solvers.response.sampler import conjugate_prior, sample_conjugate, sample_response


def sample_posterior(
    model: Model,
    conditioning: Conditioning,
    start: ResponseEstimate,
    schedule: Schedule,
    conjugate: bool,
    checkpoint: Checkpoint | None,
) -> Posterior:
    observed, parameters = conditioning.observed, start.parameters
    if observed.featureless:
        raise DataError("Values without any variation have no posterior to sample. Use fit.")
    likelihood = Likelihood(conditioning.factors(), start.field.trend)
    if conjugate:
        prior = conjugate_prior(parameters, observed.labels.error is not None)
        chains = sample_conjugate(likelihood, parameters, prior, start.values, schedule)
        described = {"variance": describe_prior(prior)}
        described |= {"nugget": "in proportion to the variance"} if start.values["nugget"] else {}
    else:
        priors = Priors(parameters)
        chains = sample_response(likelihood, parameters, priors, start.values, schedule, checkpoint)
        described = priors.descriptions

    chains = replace(chains, values=with_angles_unwrapped(chains.values, start.values))
    medians = dict(zip(start.values, np.median(chains.values, axis=(0, 1)).tolist(), strict=True))
    medians = parameters.decode(parameters.encode(medians)) if _has_cosine(medians) else medians
    field = field_at(conditioning, start, medians)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit gave them.
        notes = [*observed.notes, *conditioning.notes()]
    if guarded_trend(observed, field)[1]:
        notes.append(
            "Wide gaps return to the mean, which a thin sample of the sites contradicts. The "
            "posterior takes the model as true; `fit` guards against this."
        )
        warn(notes[-1])
    report = replace(start.report, notes=tuple(notes), candidates=())
    estimate = ResponseEstimate(parameters, medians, field, report)
    posterior = ResponsePosterior(model, conditioning, estimate, chains, described)
    posterior._warn_if_unsettled()
    return posterior


def _has_cosine(values: dict[str, float]) -> bool:
    """Medians taken one by one could break its bound on range × frequency."""
    return any(name.endswith("frequency") for name in values)
