"""One tile of a study: simulate data sets, fit them, bootstrap each, and form its intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.design.parameters import Roles
from rebjax.engine import core
from rebjax.engine.kernels import DoubleReplicates, Inputs, Outputs, Replicates, View, of_statistic
from rebjax.inference.formulas.ingredients import adjusted, centre_of, centred_steps, delta_method, inner_ranks
from rebjax.inference.formulas.methods import (
    METHODS,
    evidence_of,
    finite_mean,
    interval,
    unless_mostly_failed,
)
from rebjax.inference.formulas.runaways import limiting_errors, unbounded
from rebjax.models.estimates import NOT_CONVERGED, OK, SEPARATED, Estimate, may_be_infinite, possible_statuses
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.loops import for_each_dataset, in_tiles, only_lane
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.schemes import Fitted, Scheme
from rebjax.schemes.cluster import LeaveOneOut
from rebjax.studies.generators import numbers_and_responses
from rebjax.studies.process import StudyInputs

OUTER_TILE = 16  # replicates at a time, when each has inner ones


def with_ratio(layout: Layout, params: Floats) -> Floats:
    """A study's terms: the parameters, and for a single random intercept var_u / var_e."""
    if not layout.structure.intercept_only:
        return params
    p = layout.x.shape[1]
    return namespace(params).concatenate([params, params[p : p + 1] / params[p + 1 : p + 2]])


def simulate_tile(study: StudyInputs, given: Floats) -> Outputs:
    """Data sets and their fits, measured from the true X beta, with any statistic."""
    sample, estimate, _ = _fitted(study, given)
    model = study.plan.model
    outputs = {"response": sample.response(model.layout), "estimate": estimate}
    vector = estimate.vector(model.layout.structure)
    return outputs | of_statistic(model, study.view, sample, estimate, None, vector)


def _fitted(study: StudyInputs, given: Floats) -> tuple[Sample, Estimate, Streams]:
    """`given` are the data sets' numbers, or a generator's feed. A separated one fails, as `fit` would refuse it."""
    numbers, fed = (given, None) if given.ndim == 1 else numbers_and_responses(given)
    model, streams = study.plan.model, study.plan.streams(numbers)
    if study.generated is None:
        sample = study.process.draw(model, study.scales, streams)
    else:
        sample = study.generated.sample(model, streams, fed)
    estimate = core.fit(study.plan, sample)
    status = jnp.where(estimate.status == SEPARATED, np.int8(NOT_CONVERGED), estimate.status)
    return sample, estimate._replace(status=status), streams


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

    def __call__(self, study: StudyInputs, given: Floats) -> Outputs:
        """Estimates and intervals, with the coefficients measured from their true values."""
        sample, estimate, streams = _fitted(study, given)
        # Each data set is bootstrapped around its own origin, and its intervals are moved from there afterwards.
        origin = study.plan.model.origin(estimate)
        residuals = sample.residuals(study.plan.model.layout, origin)
        fitted = Fitted(residuals, estimate._replace(gamma=estimate.gamma - origin))
        scored = for_each_dataset(partial(self._bootstrap, study), fitted, origin, streams)
        p, n_terms = len(origin), len(scored["estimate"])
        moved = jnp.pad(study.units.transform[:p, :p] @ origin, [(0, n_terms - p), (0, 0)])
        intervals = estimate.where_valid(scored["intervals"] + moved[:, None])
        return scored | {"estimate": scored["estimate"] + moved, "intervals": intervals}

    def _bootstrap(self, study: StudyInputs, fitted: Fitted, origin: Floats, streams: Streams) -> Outputs:
        layout, needs = study.plan.model.layout, {METHODS[name].needs for name in self.methods}
        study = study._replace(view=study.view and _seen_from(study.view, layout, origin))
        inputs = Inputs(study.plan.around(self.scheme, fitted, streams), study.view)
        observed = Sample(fitted.residuals), fitted.estimate
        kernel = Replicates(self.scheme, covariances="se" in needs)
        of_fit = kernel.outputs(inputs, *observed)
        outputs = in_tiles(partial(kernel, inputs), self.count, self.tile)

        target = (
            study.plan.model.inverse_information(*observed)[..., 0] if self.scheme.adjustment == "calibrate" else None
        )
        estimate, unadjusted = _terms(study, of_fit)[:, 0], _terms(study, outputs)
        replicates = self._adjusted(study, outputs, of_fit, target)
        if min(possible_statuses(layout.structure)) < OK:
            replicates = unbounded(replicates, may_be_infinite(outputs["status"]))
        centre = centre_of(self.scheme.adjustment, study.units, unadjusted, estimate)
        evidence = evidence_of(study.units, estimate, study.bounds, replicates)
        evidence = evidence._replace(unadjusted=unadjusted, centre=centre)
        if "se" in needs:
            se, step = _standard_errors(study, of_fit)
            replicate_se, steps = _standard_errors(study, outputs)
            if min(possible_statuses(layout.structure)) < OK:
                replicate_se = limiting_errors(replicate_se, se[:, 0], may_be_infinite(outputs["status"]))
            step, steps = self.steps * step[:, 0], self.steps * centred_steps(self.scheme, step[:, 0], steps)
            evidence = evidence._replace(se=se[:, 0], replicate_se=replicate_se, step=step, replicate_step=steps)
        if "jackknife" in needs:
            jackknife = partial(
                Replicates(LeaveOneOut()),
                Inputs(inputs.plan._replace(pools=LeaveOneOut().pools(study.plan.model, fitted)), study.view),
            )
            left_out = in_tiles(jackknife, layout.structure.units[0], self.tile)
            evidence = evidence._replace(
                jackknife=unbounded(_terms(study, left_out), may_be_infinite(left_out["status"]))
            )
        if "ranks" in needs:
            ranks = in_tiles(partial(self._ranks, study, inputs, centre), self.count, min(self.tile, OUTER_TILE))
            evidence = evidence._replace(ranks=ranks)
        formula = unless_mostly_failed if self.needs_most else interval
        return {
            "estimate": estimate,
            "intervals": jnp.stack([formula(METHODS[name], evidence, self.level) for name in self.methods]),
            "bootstrap_bias": finite_mean(replicates) - estimate,
            "failed_refits": (outputs["status"] >= NOT_CONVERGED).sum(dtype=jnp.int32),
        }

    def _adjusted(self, study: StudyInputs, outputs: Outputs, of_fit: Outputs, target: Floats | None) -> Floats:
        """(terms, B) after the scheme's adjustment. As in a single run, a tilt moves a statistic's mean."""
        units, kind = study.units, self.scheme.adjustment
        params, observed = units.params(outputs["vector"]), units.params(of_fit["vector"])[:, 0]
        params, _ = adjusted(kind, self.roles, units, params, observed, target)
        values = outputs.get("statistic", params[:0])
        if kind == "tilt" and "statistic" in outputs:
            values = values - finite_mean(values)[:, None] + of_fit["statistic"]
        return jnp.concatenate([with_ratio(study.plan.model.layout, params), values])

    def _ranks(self, study: StudyInputs, inputs: Inputs, centre: Floats, number: Integers) -> Floats:
        def rank(outputs: Outputs) -> Floats:
            inner, target = only_lane((outputs["inner"], outputs.get("target")))
            return inner_ranks(self._adjusted(study, inner, outputs, target), outputs["vector"][:, 0], centre)

        return for_each_dataset(
            rank, DoubleReplicates(Replicates(self.scheme), self.n_inner, self.tile)(inputs, number)
        )


def _seen_from(view: View, layout: Layout, origin: Annotated[Floats, "p 1"]) -> View:
    """The view of responses and coefficients that are measured from this gamma."""
    units = view.units._replace(origin=view.units.origin + view.units.transform[:, : len(origin)] @ origin[:, 0])
    return view._replace(
        units=units, origin=view.origin + view.row_scales * take(layout.x @ origin[:, 0], view.position)
    )


def _terms(study: StudyInputs, outputs: Outputs) -> Annotated[Floats, "terms B"]:
    """The parameters, any ratio, and any statistic."""
    terms = with_ratio(study.plan.model.layout, study.units.params(outputs["vector"]))
    return jnp.concatenate([terms, outputs.get("statistic", terms[:0])])


def _standard_errors(study: StudyInputs, outputs: Outputs) -> tuple[Floats, Floats]:
    """By the delta method. A statistic of more than the parameters has none."""

    def terms(vector: Floats) -> Floats:
        linear = study.units.transform @ vector
        own = with_ratio(study.plan.model.layout, linear)
        if study.view is None or study.view.statistic is None or study.blank is None:
            return own
        params = study.units.from_linear(study.view.units.origin + linear)
        values = study.view.statistic(study.view.shared, study.blank._replace(params=params))
        return jnp.concatenate([own, values * jnp.where(jnp.isnan(values), np.nan, 1)])

    return delta_method(jax.vmap(jax.jacfwd(terms), -1, -1)(outputs["vector"]), outputs["studentizing"])
