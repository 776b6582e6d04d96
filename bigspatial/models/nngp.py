"""The nearest-neighbour Gaussian process (Datta, Banerjee, Finley and Gelfand 2016)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from bigspatial.covariance.kernels import Kernel, Parameter, has_time, is_fixed
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.errors import DataError
from bigspatial.fit.fit import Fit
from bigspatial.fit.posterior import Posterior
from bigspatial.fit.preparation import with_steps
from bigspatial.gaussian.latent.density import SAMPLERS
from bigspatial.gaussian.latent.families import FAMILIES
from bigspatial.inference.chains import Schedule
from bigspatial.inference.priors import checked_priors
from bigspatial.models.model import ConditionalModel
from bigspatial.solvers.arguments import check_choice, check_kernel, refuse_uneven
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.neighbor_graph import lend_graph
from bigspatial.solvers.sites import ObservedSites

if TYPE_CHECKING:
    from bigspatial.solvers.latent.problem import LatentProblem

_RESPONSE_ONLY = ("sensor", "shared_error", "average", "start", "conjugate")

_SIZES_DOC = """
        trials, exposure
            A variable of the number of trials of a binomial count, or of a Poisson count's
            exposure. Either is 1 by default.
        """
_SAMPLER_DOC = """
        sampler
            For a latent model: "chromatic" needs no sparse Cholesky factor, and serves any size.
            With one, "block" draws the whole field at once, and "collapsed" integrates it out of
            the parameters' update too. "auto" takes the first, but the last for a small problem
            with a smooth field.
        """


class HierarchicalModel(ConditionalModel):
    """A response model, or a latent one if any of its arguments or its data ask for that."""

    latent: bool | None
    family: str
    varying: Any
    reference: Any
    dynamic: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_settings(self)

    @with_steps
    def fit(
        self,
        data: Any,
        value: str | Sequence[str] | None = None,
        *,
        trials: str | None = None,
        exposure: str | None = None,
        **options: Any,
    ) -> Fit:
        options |= _sizes(self, trials, exposure)
        if not _is_latent(self, value):
            return super().fit(data, value, **options)  # type: ignore[arg-type]
        from bigspatial.solvers.latent.field import fit_latent

        folder = options.pop("checkpoint", None)
        problem = _problem(self, data, value, options)
        return fit_latent(problem, _checkpoint(folder, self, problem, "fit"))

    @with_steps
    def sample(
        self,
        data: Any,
        value: str | Sequence[str] | None = None,
        *,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int | None = None,
        sampler: str = "auto",
        trials: str | None = None,
        exposure: str | None = None,
        **options: Any,
    ) -> Posterior:
        check_choice("sampler", sampler, SAMPLERS)
        options |= _sizes(self, trials, exposure)
        if _is_latent(self, value):
            schedule = Schedule.checked(
                draws, warmup, chains, seed, bool(options.get("checkpoint"))
            )
            return _sample(self, data, value, schedule, sampler, options)
        if sampler != "auto":
            raise DataError(
                "sampler= chooses among the latent model's. Give the model latent=True."
            )
        options |= {"draws": draws, "warmup": warmup, "chains": chains, "seed": seed}
        return super().sample(data, value, **options)  # type: ignore[arg-type]

    fit.__doc__ = f"{(ConditionalModel.fit.__doc__ or '').rstrip()}{_SIZES_DOC}"
    sample.__doc__ = f"{(ConditionalModel.sample.__doc__ or '').rstrip()}{_SAMPLER_DOC}"


def _sizes(model: HierarchicalModel, trials: str | None, exposure: str | None) -> dict[str, str]:
    given = {"trials": trials, "exposure": exposure}
    for (argument, name), family in zip(given.items(), FAMILIES[1:], strict=True):
        if name is not None and model.family != family:
            raise DataError(f'{argument}= goes with a model of family="{family}". Give it that.')
    size = trials or exposure
    return {} if size is None else {"size": size}


def _check_settings(model: Any) -> None:
    """And put `varying` and `reference` in one form."""
    if model.reference is not None:
        from bigspatial.solvers.latent.problem import ReferenceSites

        if not isinstance(model.reference, ReferenceSites):
            object.__setattr__(model, "reference", ReferenceSites(model.reference))
    check_choice("family", model.family, FAMILIES)
    for name in ("latent", "dynamic"):
        if getattr(model, name) not in (None, True, False):
            raise DataError(f"{name} must be True or False, not {getattr(model, name)!r}.")
    given = [model.varying] if isinstance(model.varying, str) else model.varying or ()
    varying = dict(given) if isinstance(given, Mapping) else tuple(given)
    if not all(isinstance(name, str) for name in varying) or len({*varying}) < len(varying):
        raise DataError(f"varying takes the names of covariates, once each, not {given!r}.")
    object.__setattr__(model, "varying", varying)
    for kernel in _slope_kernels(model):
        check_kernel(kernel)
    noiseless = model.nugget is None or (is_fixed(model.nugget) and not model.nugget)
    if model.family != "gaussian" and (model.transform is not None or not noiseless):
        raise DataError(
            f'family="{model.family}" has a link and a noise of its own, and takes no transform '
            "or nugget. For overdispersion, add a kernel of very short range."
        )
    if model.dynamic and (has_time(model.kernel) or model.trend == "seasonal"):
        raise DataError("A dynamic model takes a kernel and a trend of place alone. Drop one.")
    _is_latent(model, None)


def _is_latent(model: Any, value: Any) -> bool:
    needs = {
        f'family="{model.family}"': model.family != "gaussian",
        "varying=": bool(model.varying),
        "reference=": model.reference is not None,
        "dynamic=True": model.dynamic,
        "a list of several values": isinstance(value, list | tuple) and len(value) > 1,
    }
    reasons = [reason for reason, holds in needs.items() if holds]
    if reasons and model.latent is False:
        raise DataError(f"Only the latent model takes {reasons[0]}. Leave latent=False out.")
    if reasons or model.latent:
        refuse_uneven(model.uneven, "The latent model")
    return bool(reasons or model.latent)


def _slope_kernels(model: Any) -> list[Any]:
    return [*model.varying.values()] if isinstance(model.varying, Mapping) else []


def _sample(
    model: Any, data: Any, value: Any, schedule: Schedule, sampler: str, options: dict[str, Any]
) -> Posterior:
    from bigspatial.solvers.latent.solver import sample_latent

    folder = options.pop("checkpoint", None)
    priors = [checked_priors(k, model.nugget) for k in (model.kernel, *_slope_kernels(model))]
    problem = _problem(model, data, value, options)
    sampling = priors, sampler, schedule.warmup, schedule.chains, schedule.seed
    return sample_latent(problem, schedule, sampler, _checkpoint(folder, model, problem, sampling))


def _checkpoint(
    folder: Any, model: Any, problem: "LatentProblem", task: object
) -> Checkpoint | None:
    if folder is None:
        return None
    conditioning = problem.conditioning
    digests = problem.observed.digest, conditioning.partitions.site_digest
    job = f"{model!r} {digests} {conditioning.identity()} {problem.groups} {task}"
    if (days := problem.layout.days) is not None:  # The rows hold only their ranks.
        job += f" {days.tolist()}"
    return Checkpoint.open(folder, job)


def _problem(model: Any, data: Any, value: Any, options: dict[str, Any]) -> "LatentProblem":
    from bigspatial.solvers.latent.problem import latent_problem

    for name in _RESPONSE_ONLY:
        if options.pop(name, None) not in (None, False):
            raise DataError(f"{name}= serves the response model, not the latent one. Leave it out.")
    covariates: Sequence[str] = options.pop("covariates", ())
    error, size, graph = (options.pop(name, None) for name in ("error", "size", "neighbor_graph"))
    problem = latent_problem(model, data, value, covariates, error, size, options)
    if graph is not None:
        lend_graph(graph, problem.conditioning)
    return problem


@dataclass(frozen=True, repr=False)
class NNGP(HierarchicalModel):
    """A Gaussian process in which each observation is conditioned on a few earlier ones.

    Parameters
    ----------
    kernel
        The covariance of the field. None lets the likelihood choose among a few.
    neighbors
        How many earlier sites each is conditioned on. All of them gives the exact process.
    order
        "random", "maxmin", "x", "y", "sum" (of the coordinates) or "given" (the rows').
    nugget
        The variance of independent noise. None estimates it.
    uneven
        True lets the variance and the nugget vary smoothly in space. "auto" does so where that
        predicts held-out gaps better.
    trend
        "constant", "linear" in the coordinates, "none", "auto" for the better of the first two,
        or "seasonal" for a constant and a yearly wave. Covariates add to it.
    transform
        "log" models the logarithm of the value. Predictions are in the original units.
    latent
        Condition the field on its neighbours, rather than the noisy values on theirs. Each of
        the following implies it, as does a list of several values.
    family
        "gaussian", "binomial" (logit link) or "poisson" (log link).
    varying
        Covariates whose slopes vary in space; or a mapping from each to its slope's kernel.
    reference
        A lattice or a table of the sites that carry the field. By default, the observed ones.
    dynamic
        The field and the coefficients take a random step from each observed time to the next.
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    neighbors: int = 30
    order: str = "random"
    nugget: Parameter = None
    uneven: Any = False
    trend: str = "constant"
    transform: str | None = None
    latent: bool | None = None
    family: str = "gaussian"
    varying: Sequence[str] | Mapping[str, Kernel | None] = ()
    reference: Any = None
    dynamic: bool = False

    def _conditioning(self, observed: ObservedSites) -> Conditioning:
        return Conditioning(observed, self.neighbors)
