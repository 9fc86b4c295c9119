"""Simulate under a null hypothesis, and refit on the device. Every bootstrap test comes here.

The replicates are drawn from the fit that obeys the null. A statistic T then has the Monte Carlo p-value

    p = (1 + #{T* >= T}) / (1 + B)

of Davison and Hinkley (1997, chapter 4). T is one of

    Wald's chi-squared     (C gamma)' (C vcov C')^-1 (C gamma), from the full model alone, for the null C gamma = 0;
    the likelihood ratio   the null model's deviance less the full model's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, TypeAlias

import jax
import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.engine import core
from rebjax.engine.kernels import Drawing, Outputs
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run
from rebjax.inference.formulas.pivots import count_of
from rebjax.inference.formulas.runaways import RUNAWAY_VARIANCE_RATIO
from rebjax.models import Model
from rebjax.models.base import DevianceParts
from rebjax.models.estimates import NOT_CONVERGED, SEPARATED, Estimate, may_be_infinite
from rebjax.models.samples import Sample
from rebjax.numerics.matrices import symmetric_root
from rebjax.numerics.padding import padded
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import matrix_times
from rebjax.numerics.sweep import sweep
from rebjax.runtime.schedule import collect

_RELATIVE_TIE = 1e-9  # a replicate that repeats the data counts as extreme, however its statistic was rounded

WhitenedContrasts: TypeAlias = Annotated[Floats, "r p"]
"""C, scaled so that C vcov C' is the identity at the fit. Rows of zeros may pad it."""


def p_value(null_values: Annotated[np.ndarray, "B"], observed: float) -> float:
    """The Monte Carlo p-value, from the replicates that did not fail; NaN if there are none."""
    count = count_of(null_values)
    if not count:
        return np.nan
    n_as_extreme = (null_values >= observed - _RELATIVE_TIE * abs(observed)).sum()
    return float((1 + n_as_extreme) / (count + 1))


# On the host.


def simulate(run: Run, full: Problem, count: int, contrasts: WhitenedContrasts | None, label: str) -> Outputs:
    """Draw from `run.problem`, the null's fit, and give each replicate's "value" of T and its "status".

    T is Wald's chi-squared for these `contrasts`, or without any the likelihood ratio.
    """
    null = run.problem
    null_plan = run.plan() if contrasts is None else _for_drawing(run.plan(refits=False))
    model = _ready_for_null(full, null)
    rows = padded(null.position[full.source], len(model.layout.mask))
    inputs = _Inputs(null_plan, core.Plan(model, None, null_plan.key), rows, contrasts)
    job = run.settings.job(_UnderNull(run.scheme), inputs, model.footprint(run.scheme.demand, True), count)
    return _in_double(collect(job, range(count), run.settings, label))


def simulate_around_fit(run: Run, count: int, contrasts: WhitenedContrasts, label: str) -> Outputs:
    """The same from resampled cases, which cannot obey a null. T* measures C gamma* from the fit's C gamma instead."""
    job = run.settings.job(_AroundFit(run.scheme), (run.plan(), contrasts), run.footprint(True), count)
    return _in_double(collect(job, range(count), run.settings, label))


def _in_double(outputs: Outputs) -> Outputs:
    return outputs | {"value": outputs["value"].astype(float)}


def _for_drawing(null: core.Plan) -> core.Plan:
    """Drop the model's plan and its fixed columns, whose shapes would make each term's null compile afresh."""

    def without_coefficients(node: object) -> object:
        return node._replace(gamma=node.gamma[:0]) if isinstance(node, Estimate) else node

    model = null.model.without_plan()
    layout = replace(model.layout, x=model.layout.x[:, :0])
    pools = jax.tree.map(without_coefficients, null.pools, is_leaf=lambda node: isinstance(node, Estimate))
    return null._replace(model=replace(model, layout=layout), pools=pools)


def _ready_for_null(full: Problem, null: Problem) -> Model:
    """The full model, ready for refits that end near the null's fit, and measuring its coefficients from that fit."""
    factors = _null_factors(full, null)
    model = full.for_refits(full.padded, factors).starting_at(factors)
    null_gamma = full.layout.x.T @ (null.marginal - full.marginal)[full.source, None] / full.units.scale
    return model.moved(null_gamma)


def _null_factors(full: Problem, null: Problem) -> list[Annotated[np.ndarray, "q q 1"]]:
    """The null's fitted covariances, as factors of the full model's levels.

    The null's columns are Z A for the full model's Z, so its factor F becomes A F.
    """
    null_rows = null.position[full.source][full.layout.real]
    factors = []
    for k, level in enumerate(full.design.levels):
        z = full.layout.z[full.layout.real, full.layout.structure.columns(k)]
        covariance = np.zeros((z.shape[1], z.shape[1]))
        for j, (null_level, null_factor) in enumerate(zip(null.design.levels, null.fitted.estimate.factors)):
            if level.columns and null_level.columns and null_level.is_twin_of(level):
                null_z = null.layout.z[null_rows, null.layout.structure.columns(j)]
                root = np.linalg.lstsq(z, null_z)[0] @ null_factor[..., 0]
                covariance += root @ root.T
        factors.append(symmetric_root(covariance)[..., None])
    return factors


# On the device.


class _Inputs(NamedTuple):
    null: core.Plan
    full: core.Plan  # which draws nothing
    rows: Annotated[Integers, "rows"]  # for each row of the full model's layout, the same row in the null's
    contrasts: WhitenedContrasts | None  # None for a likelihood ratio


@dataclass(frozen=True)
class _UnderNull(Drawing):
    """The kernel. It draws from the null's fit, refits, and gives T*.

    The null's X beta lies in the span of the full model's X, so only the deviations from it are refitted.
    """

    def __call__(self, inputs: _Inputs, numbers: Annotated[Integers, "B"]) -> Outputs:
        model = inputs.full.model
        drawn = core.draw(inputs.null, self.scheme, numbers)
        response = take(drawn.response(inputs.null.model.layout), inputs.rows)
        sample = Sample(response * model.layout.mask[:, None])
        estimate = core.fit(inputs.full, sample)
        if inputs.contrasts is None:
            return _likelihood_ratio(inputs, drawn, sample, estimate)
        value = _wald(inputs.contrasts, model.coefficient_covariance(sample, estimate), estimate)
        return {"value": estimate.where_valid(value), "status": estimate.status}


@dataclass(frozen=True)
class _AroundFit(Drawing):
    """The kernel for resampled cases."""

    def __call__(self, inputs: tuple[core.Plan, WhitenedContrasts], numbers: Annotated[Integers, "B"]) -> Outputs:
        plan, contrasts = inputs
        sample = core.draw(plan, self.scheme, numbers)
        estimate = core.fit(plan, sample)
        value = _wald(contrasts, plan.model.coefficient_covariance(sample, estimate), estimate)
        return {"value": estimate.where_valid(value), "status": estimate.status}


def _wald(contrasts: WhitenedContrasts, vcov: Annotated[Floats, "p p B"], estimate: Estimate) -> Annotated[Floats, "B"]:
    """Wald's chi-squared. An estimate that ran away to infinity counts as extreme, though its statistic vanishes."""
    xp = namespace(vcov)
    covariance = matrix_times(contrasts, matrix_times(contrasts, vcov).swapaxes(0, 1))
    is_padding = ~contrasts.any(axis=1)
    precision = sweep(covariance + xp.diag(is_padding)[..., None], len(contrasts)).inverse
    values = contrasts @ estimate.gamma
    variance_ratio = covariance.diagonal().max(axis=1)  # to the fit's variances, which are 1
    ran_away = (estimate.status == SEPARATED) & ~(variance_ratio < RUNAWAY_VARIANCE_RATIO)
    return xp.where(ran_away, np.inf, (values[:, None] * precision * values).sum(axis=(0, 1)))


def _likelihood_ratio(inputs: _Inputs, null_sample: Sample, full_sample: Sample, full_fit: Estimate) -> Outputs:
    """Refit the null model too, and subtract the deviances. The two samples are the same data in two layouts.

    In float32 the outputs also have each ratio's "rounding" error. A null without effects adds its "scoring_step".
    """
    null_model, full_model = inputs.null.model, inputs.full.model
    null_fit = core.fit(inputs.null, null_sample)
    status = _joint_status(null_fit.status, full_fit.status)
    full_fit = full_fit._replace(status=status)
    outputs = {}
    value = null_fit.deviance - full_fit.deviance
    if value.dtype == np.float32:
        of_null = null_model.deviance_parts(null_sample, null_fit)
        of_full = full_model.deviance_parts(full_sample, full_fit)
        value = _deviance_difference(inputs, of_null, of_full)
        outputs["rounding"] = np.finfo(value.dtype).eps * (of_null.magnitude + of_full.magnitude)
    if null_model.layout.structure.without_effects:
        outputs["scoring_step"] = scoring_step(null_model, null_sample, null_fit)
    return outputs | {"value": full_fit.where_valid(value), "status": status}


def _joint_status(null: Annotated[Integers, "B"], full: Annotated[Integers, "B"]) -> Annotated[Integers, "B"]:
    """The worse of two refits' statuses. The full model's separation is reported unless a refit failed."""
    xp = namespace(full)
    worse = xp.maximum(full, null)
    return xp.where(may_be_infinite(full) & (worse < NOT_CONVERGED), full, worse)


def _deviance_difference(inputs: _Inputs, of_null: DevianceParts, of_full: DevianceParts) -> Annotated[Floats, "B"]:
    """Subtract two deviances row by row. Each is as large as the data, so float32 would lose their difference."""
    model = inputs.full.model
    by_row = (take(of_null.rows, inputs.rows) - of_full.rows) * model.layout.mask[:, None]
    change = by_row.sum(axis=0) + (of_null.units - of_full.units)
    return model.deviance_change(change, of_full) + (of_null.logdet - of_full.logdet)


def scoring_step(model: Model, sample: Sample, estimate: Estimate) -> Annotated[Floats, "B"]:
    """Where one step of Fisher's scoring would take a model's only variance, which is held at zero, over sigma2.

    The step ignores the boundary, so it is negative where the variance would be estimated at zero.
    """
    variance = len(model.layout.structure.all_entries) - 1
    return model.studentizing(sample, estimate).step[variance] / estimate.sigma2
