"""The two samplers: with the graph on the measurements, or on the fields beneath them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.covariance.multivariate import CrossMatern
from bigspatial.engine.stitched_forms import Form
from bigspatial.engine.variables import Job, dense_work, run_jobs
from bigspatial.gaussian.shares import Request, Share
from bigspatial.gaussian.stitched_fields import Company, field_density, update_field
from bigspatial.graphs.variables import Factor
from bigspatial.linalg.triangular import whiten
from bigspatial.models.graphical.priors import GraphPriors
from bigspatial.models.graphical.sampler import Chain, Proposal, Sampler, Steps, negated
from bigspatial.models.graphical.state import Problem


def _with_row(cross: CrossMatern, proposal: Proposal) -> CrossMatern:
    marginals = cross.marginals.copy()
    marginals[proposal.variable] = proposal.row
    return replace(cross, marginals=marginals)


class ResponseSampler(Sampler):
    """Shares are evaluated at one `beta`. Their Gram matrices carry them to each chain's own."""

    def __init__(
        self,
        problem: Problem,
        form: Form,
        priors: GraphPriors,
        largest: int | None,
        beta: FloatArray,
    ) -> None:
        super().__init__(problem, form, priors, largest)
        self._beta = beta

    def evaluate(self, questions: list[Any]) -> list[Any]:
        return self.form.shares(questions) if questions else []

    def _densities(
        self, chain: Chain, asked: Sequence[tuple[Factor, CrossMatern]]
    ) -> Steps[list[Share]]:
        places = self.problem.coefficients
        return (
            yield [Request(f, c.among(f.members), self._beta[places(f.members)]) for f, c in asked]
        )

    def _height(self, chain: Chain, factor: Factor, share: Share) -> float:
        places = self.problem.coefficients(factor.members)
        return share.moved(chain.state.beta[places] - self._beta[places])

    def _move_variables(
        self, chain: Chain, proposals: list[Proposal], random: np.random.Generator
    ) -> Steps[list[float]]:
        of_variable, cross = self.plan(chain.state.graph).of_variable, chain.state.cross
        moves = [
            ([], [], cross)
            if one.row is None
            else (
                negated(of_variable[one.variable]),
                of_variable[one.variable],
                _with_row(cross, one),
            )
            for one in proposals
        ]
        results = yield from self._gains(chain, moves)
        for one, (gain, shares) in zip(proposals, results, strict=True):
            if gain + one.prior_gain > one.luck:
                chain.state = replace(chain.state, cross=_with_row(chain.state.cross, one))
                chain.forget(one.variable)
                chain.known |= shares
        return [gain for gain, _ in results]

    def _finish(self, chain: Chain, random: np.random.Generator) -> Steps[None]:
        """All the coefficients at once, from their normal conditional."""
        if not len(self._beta):
            return
        powers = sorted(self.plan(chain.state.graph).powers.items())
        yield from self._gains(chain, [(powers, [], chain.state.cross)])
        shares = [replace(chain.known[f], gram=power * chain.known[f].gram) for f, power in powers]
        gram, prior = (
            self.problem.total([f for f, _ in powers], shares).gram,
            self.priors.beta_precision,
        )
        try:
            root = np.linalg.cholesky(gram[1:, 1:] + prior * np.eye(len(self._beta)))
        except np.linalg.LinAlgError:  # That does not depend on beta, which may thus stay.
            return
        whitened = whiten(root, gram[1:, 0] - prior * self._beta) + random.normal(size=len(root))
        chain.state = replace(
            chain.state, beta=self._beta + whiten(root, whitened, transposed=True)
        )


class LatentSampler(Sampler):
    """A variable's parameters move with its field integrated out, and the field is then redrawn."""

    def evaluate(self, questions: list[Any]) -> list[Any]:
        return run_jobs(self.form.variables, questions)

    def _densities(
        self, chain: Chain, asked: Sequence[tuple[Factor, CrossMatern]]
    ) -> Steps[list[Share]]:
        positions, jobs = self.problem.measured.reference.positions, []
        for (members, _, _), cross in asked:
            fields = chain.fields[[*members]]
            run = partial(_density, cross=cross.among(members), positions=positions, fields=fields)
            jobs.append(Job(run, (), dense_work(fields.size)))
        return (yield jobs)

    def _height(self, chain: Chain, factor: Factor, share: Share) -> float:
        return share.log_density

    def _companies(self, chain: Chain, variable: int, cross: CrossMatern) -> list[Company]:
        companies = []
        for factor, power in self.plan(chain.state.graph).of_variable[variable]:
            others = [i for i in factor.members if i != variable]
            companies.append(Company(power, cross.among([*others, variable]), chain.fields[others]))
        return companies

    def _move_variables(
        self, chain: Chain, proposals: list[Proposal], random: np.random.Generator
    ) -> Steps[list[float]]:
        (positions, rows), cross, jobs = self.problem.measured.reference, chain.state.cross, []
        for one in proposals:
            present = self._companies(chain, one.variable, cross)
            unknowns = len(positions) + len(self.problem.coefficients([one.variable]))
            run = partial(
                update_field,
                positions=positions,
                rows=rows[one.variable],
                present=present,
                proposed=None
                if one.row is None
                else self._companies(chain, one.variable, _with_row(cross, one)),
                beta_precision=self.priors.beta_precision,
                luck=one.luck - one.prior_gain,
                normals=random.normal(size=unknowns),
            )
            work = sum(3 * dense_work(len(company.cross) * len(positions)) for company in present)
            jobs.append(Job(run, [one.variable], work))
        results = yield jobs
        beta = chain.state.beta.copy()
        for one, (gain, drawn) in zip(proposals, results, strict=True):
            cross = _with_row(cross, one) if gain > one.luck - one.prior_gain else cross
            if drawn is not None:
                chain.fields[one.variable], beta[self.problem.coefficients([one.variable])] = drawn
        chain.state, chain.known = replace(chain.state, cross=cross, beta=beta), {}
        return [gain for gain, _ in results]

    def start_fields(self, chain: Chain, random: np.random.Generator) -> None:
        """From each variable's data alone, as if there were no graph."""
        state = chain.state
        chain.state = replace(state, graph=replace(state.graph, edges=frozenset()))
        still = [Proposal(i, None, -np.inf, 0.0, np.zeros(0)) for i in range(self.problem.size)]
        self.drive([self._move_variables(chain, still, random)])
        chain.state = replace(chain.state, graph=state.graph)


def _density(_: Any, **arguments: Any) -> Share:
    return Share.empty(1, 0, field_density(**arguments))
