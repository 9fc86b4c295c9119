"""One tile of a study: simulate data sets, fit them, bootstrap each, and form its intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.design.parameters import Roles
from rebjax.engine import core
from rebjax.engine.kernels import DoubleReplicates, Inputs, Outputs, Replicates
from rebjax.inference.formulas.ingredients import adjusted, centre_of, centred_steps, delta_method, inner_ranks
from rebjax.inference.formulas.methods import (
    METHODS,
    evidence_of,
    finite_mean,
    interval,
    unless_mostly_failed,
)
from rebjax.inference.formulas.runaways import limiting_errors, unbounded
from rebjax.models.base import Studentizing
from rebjax.models.estimates import NOT_CONVERGED, SEPARATED, Estimate
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.loops import for_each_dataset, in_tiles
from rebjax.numerics.streams import Streams
from rebjax.schemes import Fitted, Scheme
from rebjax.schemes.cluster import LeaveOneOut
from rebjax.studies.process import StudyInputs

OUTER_TILE = 16  # replicates at a time, when each has inner ones


def with_ratio(layout: Layout, params: Floats) -> Floats:
    """A study's terms: the parameters, and for a single random intercept var_u / var_e."""
    if not layout.structure.intercept_only:
        return params
    p = layout.x.shape[1]
    return namespace(params).concatenate([params, params[p : p + 1] / params[p + 1 : p + 2]])


def simulate_tile(study: StudyInputs, number: Integers) -> Outputs:
    """Data sets and their fits, measured from the true X beta."""
    model = study.plan.model
    sample, estimate = _fitted(study, study.plan.streams(number))
    return {"response": sample.response(model.layout), "estimate": estimate}


def _fitted(study: StudyInputs, streams: Streams) -> tuple[Sample, Estimate]:
    """A separated data set fails, as `fit` would refuse it."""
    sample = study.process.draw(study.plan.model, study.scales, streams)
    estimate = core.fit(study.plan, sample)
    return sample, estimate._replace(
        status=jnp.where(estimate.status == SEPARATED, np.int8(NOT_CONVERGED), estimate.status)
    )


@dataclass(frozen=True)
class Coverage:
    scheme: Scheme
    roles: Roles
    methods: tuple[str, ...]
    level: float
    count: int
    n_inner: int
    tile: int
    steps: bool = True  # False only to finish a study that 0.1.0 began
    needs_most: bool = False  # no interval where most refits failed, as for the rule of `Fit.confint`

    def __call__(self, study: StudyInputs, number: Integers) -> Outputs:
        """Estimates and intervals, with the coefficients measured from their true values."""
        layout, streams = study.plan.model.layout, study.plan.streams(number)
        sample, estimate = _fitted(study, streams)
        # Each data set is bootstrapped around its own origin, and its intervals are moved from there afterwards.
        origin = study.plan.model.origin(estimate)
        fitted = Fitted(sample.residuals(layout, origin), estimate._replace(gamma=estimate.gamma - origin))
        scored = for_each_dataset(partial(self._bootstrap, study), fitted, streams)
        terms = _terms(study, estimate.vector(layout.structure))
        moved = jnp.pad(
            study.units.transform[: len(origin), : len(origin)] @ origin, [(0, len(terms) - len(origin)), (0, 0)]
        )
        return scored | {"estimate": terms, "intervals": estimate.where_valid(scored["intervals"] + moved[:, None])}

    def _bootstrap(self, study: StudyInputs, fitted: Fitted, streams: Streams) -> Outputs:
        layout, needs = study.plan.model.layout, {METHODS[name].needs for name in self.methods}
        inputs = Inputs(study.plan.around(self.scheme, fitted, streams))
        observed = Sample(fitted.residuals), fitted.estimate
        vector = fitted.estimate.vector(layout.structure)
        outputs = in_tiles(partial(Replicates(self.scheme, covariances="se" in needs), inputs), self.count, self.tile)

        target = (
            study.plan.model.inverse_information(*observed)[..., 0] if self.scheme.adjustment == "calibrate" else None
        )
        estimate, unadjusted = _terms(study, vector)[:, 0], _terms(study, outputs["vector"])
        replicates = self._adjusted(study, outputs["vector"], vector[:, 0], target)
        if layout.structure.family.is_discrete:  # only such a response can be separated
            replicates = unbounded(replicates, outputs["status"] == SEPARATED)
        centre = centre_of(self.scheme.adjustment, study.units, unadjusted, estimate)
        evidence = evidence_of(study.units, estimate, study.bounds, replicates)
        evidence = evidence._replace(unadjusted=unadjusted, centre=centre)
        if "se" in needs:
            se, step = _standard_errors(study, vector, study.plan.model.studentizing(*observed))
            replicate_se, steps = _standard_errors(study, outputs["vector"], outputs["studentizing"])
            if layout.structure.family.is_discrete:  # only such a response can be separated
                replicate_se = limiting_errors(replicate_se, se[:, 0], outputs["status"] == SEPARATED)
            step, steps = self.steps * step[:, 0], self.steps * centred_steps(self.scheme, step[:, 0], steps)
            evidence = evidence._replace(se=se[:, 0], replicate_se=replicate_se, step=step, replicate_step=steps)
        if "jackknife" in needs:
            jackknife = partial(
                Replicates(LeaveOneOut()),
                Inputs(inputs.plan._replace(pools=LeaveOneOut().pools(study.plan.model, fitted))),
            )
            left_out = in_tiles(jackknife, layout.structure.units[0], self.tile)
            evidence = evidence._replace(
                jackknife=unbounded(_terms(study, left_out["vector"]), left_out["status"] == SEPARATED)
            )
        if "ranks" in needs:
            ranks = in_tiles(partial(self._ranks, study, inputs, centre), self.count, min(self.tile, OUTER_TILE))
            evidence = evidence._replace(ranks=ranks)
        formula = unless_mostly_failed if self.needs_most else interval
        return {
            "intervals": jnp.stack([formula(METHODS[name], evidence, self.level) for name in self.methods]),
            "bootstrap_bias": finite_mean(replicates) - estimate,
            "failed_refits": (outputs["status"] >= NOT_CONVERGED).sum(dtype=jnp.int32),
        }

    def _adjusted(self, study: StudyInputs, vectors: Floats, estimate: Floats, target: Floats | None) -> Floats:
        """(terms, B) after the scheme's adjustment."""
        model, units = study.plan.model, study.units
        params, observed = units.params(vectors), units.params(estimate[:, None])[:, 0]
        params, _ = adjusted(self.scheme.adjustment, self.roles, units, params, observed, target)
        return with_ratio(model.layout, params)

    def _ranks(self, study: StudyInputs, inputs: Inputs, centre: Floats, number: Integers) -> Floats:
        outputs = DoubleReplicates(Replicates(self.scheme), self.n_inner, self.tile)(inputs, number)

        def rank(inner: Floats, outer: Floats, target: Floats | None) -> Floats:
            values = self._adjusted(study, inner[..., 0], outer[..., 0], None if target is None else target[..., 0])
            return inner_ranks(values, outer[..., 0], centre)

        return for_each_dataset(rank, outputs["inner"]["vector"], outputs["vector"], outputs.get("target"))


def _terms(study: StudyInputs, vectors: Floats) -> Floats:
    return with_ratio(study.plan.model.layout, study.units.params(vectors))


def _standard_errors(study: StudyInputs, vectors: Floats, found: Studentizing) -> tuple[Floats, Floats]:
    layout, transform = study.plan.model.layout, study.units.transform
    gradient = jax.jacfwd(lambda vector: with_ratio(layout, transform @ vector))
    return delta_method(jax.vmap(gradient, -1, -1)(vectors), found)
