"""A problem's algebra: analysed once, and then eliminated at any values of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import ERROR_SCALE
from bigspatial.engine.fused.elimination import CellPatches
from bigspatial.engine.fused.spectrum import gamma_limit
from bigspatial.engine.scratch import Scratch
from bigspatial.engine.sizing import check_worker_holds
from bigspatial.engine.tasks import Broadcast, Persisted, compute
from bigspatial.errors import DataError
from bigspatial.gaussian.fused.moments import Prior
from bigspatial.gaussian.fused.patches import (
    BODIES,
    FieldStencil,
    Measurements,
    PlacedBasis,
    PrecisionPattern,
)
from bigspatial.gaussian.fused.woodbury import Coefficients, Eliminated, FusedSetting
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.linalg.runs import Labelling
from bigspatial.solvers.fused.cells import Cells
from bigspatial.solvers.fused.components import (
    SAR,
    Spline,
    neighborhood_of,
    order_of,
    span_of,
    stiffness_of,
)
from bigspatial.solvers.fused.dissection import Dissection
from bigspatial.solvers.fused.memory import Demand, check_memory, keeper_of, warn_of_spilling
from bigspatial.solvers.fused.problem import FusedProblem

if TYPE_CHECKING:
    from bigspatial.models.fgp import FGP

# As shares of the data's variance. The precision form needs some noise, and a field.
_LEAST_NOISE, _NO_FIELD = 1e-8, 1e-30


class System:
    """`order` is the field's, or 0 for none. No cell has more neighbours than `degree`."""

    def __init__(self, problem: FusedProblem, model: "FGP") -> None:
        ground, batches, sketch = problem.ground, problem.batches, problem.ground.sketch
        self.problem, self.order = problem, order_of(model.field)
        self.is_spline, self.stiffness = isinstance(model.field, Spline), stiffness_of(model.field)
        self._power = 2 if isinstance(model.field, SAR) else 1
        self.neighborhood = neighborhood_of(model.field)
        self.degree = sketch.degree if self.order else 0
        self._stencil = FieldStencil(self.order, self.is_spline, self.neighborhood, self.degree)
        self.least_noise = _LEAST_NOISE * problem.variance
        self._limits: dict[int, float] = {}
        # A footprint ties all its cells together.
        ties = min((batches.pairs - batches.count) / sketch.cells, sketch.cells, 9 * batches.widest)
        levels = 0 if sketch.overlap else len({*sketch.basis.levels} - {BODIES})
        shape = span_of(model.field), sketch.barriers is not None, ties, sketch.overlap
        demand = Demand(sketch.cells, levels, *shape)
        step = f"{sketch.step}km" if problem.labels.space.spherical else sketch.step
        check_memory(demand, step)
        keeper, how = keeper_of(demand), (self._stencil, problem.trend.size + 1, model.subdomains)
        found = Dissection(ground, batches, *how, keeper)
        if self.neighborhood > 1:
            self.degree = found.degree
        demand = replace(demand, factor_size=found.factor_size, working_size=found.working_size)
        check_memory(demand, step)
        keeper = keeper if isinstance(keeper, Scratch) else keeper_of(demand)
        if not isinstance(keeper, Scratch):
            warn_of_spilling(demand)
        self.patchwork = CellPatches(found, batches, keeper)
        self._demand, self.boxes = demand, found.boxes

    def settle(self) -> CellPatches:
        """Let the workers drop the batches that the patches were made from."""
        self.problem.batches.release()
        return self.patchwork

    def gamma_limit(self, sign: int) -> float:
        """The gamma of this sign at which I - gamma H turns singular."""
        if self.is_spline:
            return sign / self.degree
        if self.neighborhood == 1 and (spectrum := self.problem.ground.sketch.spectrum):
            return 1 / spectrum[sign > 0]
        if sign not in self._limits:
            self._limits[sign] = gamma_limit(self.patchwork, sign, self.degree)
        return self._limits[sign]

    def check_gamma(self, gamma: float) -> None:
        if abs(gamma) * self.degree < 1 - 1e-12:
            return
        if gamma / self.gamma_limit(1 if gamma > 0 else -1) >= 1 - 1e-12:
            raise DataError(
                f"gamma={gamma!r} is outside its valid interval on these cells, which is "
                f"({self.gamma_limit(-1):.8g}, {self.gamma_limit(1):.8g}), ends excluded. Choose "
                "a value within it, or leave it to be estimated."
            )

    def setting(self, values: Mapping[str, float]) -> FusedSetting:
        """No field is one whose variance is lost in rounding."""
        variance = values.get("variance", _NO_FIELD * self.problem.variance)
        nuggets = tuple(values[name] for name in self.problem.nugget_names)
        gamma, stiffness = values.get("gamma", 0.0), tuple(values[name] for name in self.stiffness)
        rest = self.least_noise, stiffness, values.get(ERROR_SCALE)
        return FusedSetting(self._power, variance, gamma, nuggets, *rest)

    def coefficients(self, top: Eliminated, roots: Sequence[FloatArray]) -> Coefficients:
        """Beta is for what least squares left, so its priors are not about zero."""
        problem, trend = self.problem, self.problem.trend
        prior = (-problem.least_squares, trend.prior_precisions) if trend.precisions else None
        return Coefficients(top, roots, problem.count, prior)

    def jitter(self, setting: FusedSetting) -> float:
        """What `least_noise` adds to the least noisy observation."""
        least = setting.noise(
            np.arange(len(setting.nuggets)), self.problem.batches.least_errors
        ).min()
        return max(self.least_noise - float(least), 0.0)

    def ask_prior(
        self,
        setting: FusedSetting,
        root: FloatArray,
        question: Callable[..., Any],
        *inputs: Persisted,
    ) -> Any:
        """`question(prior, *inputs)`, on one worker. `root` is that of K."""
        demand, ground = self._demand, self.problem.ground
        what = f"For covariances before the data, an FGP factors its {demand.cells:,} cells"
        check_worker_holds(demand.in_one_piece, what, "Fit larger cells.")
        bodies = ground.cells.bodies if self.is_spline else Broadcast(None)
        how = {"question": question, "stencil": self._stencil, "setting": setting, "root": root}
        return ground.cells.ask(_answer, ground.basis, bodies, *inputs, **how)

    def covariance(self, setting: FusedSetting, root: FloatArray) -> FloatArray:
        """A (S K S' + Q^-1) A' + V, in the order of the rows."""
        measured = Measurements.join(compute(self.patchwork.measurements()))
        measured = measured.take(np.argsort(measured.rows, kind="stable"))
        field = self.ask_prior(setting, root, Prior.among, Broadcast(measured.averages))
        return field + np.diag(setting.noise(measured.sensors, measured.error_variances))


@one_blas_thread()
def _answer(
    cells: Cells,
    placed: PlacedBasis,
    bodies: Labelling | None,
    *inputs: Any,
    question: Callable[..., Any],
    stencil: FieldStencil,
    setting: FusedSetting,
    root: FloatArray,
) -> Any:
    every, links = cells.around(np.arange(len(cells)), min(stencil.steps, 1))
    sizes = None if bodies is None else bodies.sizes()[bodies.at(every)]
    pattern = PrecisionPattern(stencil.terms(links, len(every), sizes), cells.layout(every))
    basis = placed.on(every, cells.centres(every), np.arange(len(placed.functions)))
    return question(Prior(pattern, basis, setting, root), *inputs)
