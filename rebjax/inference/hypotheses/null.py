"""Simulate under a null hypothesis, and refit on the device. Every bootstrap test comes here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rebjax import schemes
from rebjax.common.arrays import Floats, Integers
from rebjax.engine import core
from rebjax.engine.kernels import Outputs
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run
from rebjax.inference.formulas.runaways import RUNAWAY_VARIANCE_RATIO
from rebjax.models import Model
from rebjax.models.base import DevianceParts
from rebjax.models.estimates import NOT_CONVERGED, SEPARATED, Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.matrices import sweep, symmetric_root
from rebjax.numerics.padding import padded
from rebjax.numerics.rows import take
from rebjax.runtime.schedule import collect


class _Both(NamedTuple):
    null: core.Plan
    full: core.Plan  # which draws nothing
    rows: Integers  # for each of its rows, the same row in the null's layout
    contrasts: Floats | None  # (r, p) of gamma, whitened at the fit and padded with zeros; None for a likelihood ratio


@dataclass(frozen=True)
class _UnderNull:
    """The null's X beta lies in the span of the full model's X, so only the deviations from it are refitted."""

    scheme: schemes.Scheme

    def __call__(self, inputs: _Both, number: Integers) -> Outputs:
        null, model = inputs.null, inputs.full.model
        drawn = core.draw(null, self.scheme, number)
        sample = Sample(take(drawn.response(null.model.layout), inputs.rows) * model.layout.mask[:, None])
        full, outputs = core.fit(inputs.full, sample), {}
        if inputs.contrasts is not None:
            value = _wald(inputs.contrasts, model.coefficient_covariance(sample, full), full)
        else:
            reduced = core.fit(null, drawn)
            worse = jnp.maximum(full.status, reduced.status)
            full = full._replace(
                status=jnp.where((full.status == SEPARATED) & (worse < NOT_CONVERGED), full.status, worse)
            )
            value = reduced.deviance - full.deviance
            if value.dtype == jnp.float32:
                of_null, of_full = null.model.deviance_parts(drawn, reduced), model.deviance_parts(sample, full)
                value = _difference(inputs, of_null, of_full)
                outputs["rounding"] = jnp.finfo(value.dtype).eps * (of_null.magnitude + of_full.magnitude)
            if null.model.layout.structure.without_effects:
                outputs["lean"] = lean_of(null.model, drawn, reduced)
        return outputs | {"value": full.where_valid(value), "status": full.status}


def _difference(inputs: _Both, of_null: DevianceParts, of_full: DevianceParts) -> Floats:
    """Row by row. Each deviance is as large as the data, and single precision would lose their difference."""
    by_row = (take(of_null.rows, inputs.rows) - of_full.rows) * inputs.full.model.layout.mask[:, None]
    change = by_row.sum(axis=0) + (of_null.units - of_full.units)
    return inputs.full.model.deviance_change(change, of_full) + (of_null.logdet - of_full.logdet)


def _wald(contrasts: Floats, covariance: Floats, estimate: Estimate) -> Floats:
    """An infinite estimate is extreme, though its statistic vanishes."""
    spread, unused = jnp.einsum("ra,abB,sb->rsB", contrasts, covariance, contrasts), ~contrasts.any(axis=1)
    inverse = sweep(spread + jnp.diag(unused)[..., None], len(contrasts)).inverse
    values = contrasts @ estimate.gamma
    ran_away = (estimate.status == SEPARATED) & ~(spread.diagonal().max(axis=1) < RUNAWAY_VARIANCE_RATIO)
    return jnp.where(ran_away, np.inf, (values[:, None] * inverse * values).sum(axis=(0, 1)))


def lean_of(model: Model, sample: Sample, estimate: Estimate) -> Floats:
    """(B,) for a model whose one variance is held at zero: how far a scoring step would move its ratio."""
    return model.studentizing(sample, estimate).step[len(model.layout.structure.all_entries) - 1] / estimate.sigma2


def simulate(run: Run, full: Problem, count: int, contrasts: Floats | None, label: str) -> Outputs:
    """Null values of Wald's chi-squared for these `contrasts`, or without any of the likelihood ratio."""
    null = run.plan(refits=contrasts is None)
    model = full.for_refits(full.padded, _factors_in(full, run.problem))
    model = model.moved(full.layout.x.T @ (run.problem.marginal - full.marginal)[full.source, None] / full.units.scale)
    rows = padded(run.problem.position[full.source], len(model.layout.mask))
    inputs = _Both(null if contrasts is None else _for_drawing(null), core.Plan(model, None, null.key), rows, contrasts)
    job = run.settings.job(_UnderNull(run.scheme), inputs, model.footprint(run.scheme.demand, True), count)
    outputs = collect(job, range(count), run.settings, label)
    return outputs | {"value": outputs["value"].astype(float)}


def _for_drawing(null: core.Plan) -> core.Plan:
    """Without its plan and its fixed columns, whose shapes would make each term's null compile afresh."""

    def emptied(node: object) -> object:
        return node._replace(gamma=node.gamma[:0]) if isinstance(node, Estimate) else node

    model = null.model.without_plan()
    pools = jax.tree.map(emptied, null.pools, is_leaf=lambda node: isinstance(node, Estimate))
    return null._replace(model=replace(model, layout=replace(model.layout, x=model.layout.x[:, :0])), pools=pools)


def _factors_in(full: Problem, null: Problem) -> list[np.ndarray]:
    """The null's fit, as (q, q, 1) factors of the full model's levels."""
    rows, found = null.position[full.source][full.layout.real], []
    for k, level in enumerate(full.design.levels):
        z = full.layout.z[full.layout.real, full.layout.structure.columns(k)]
        covariance = np.zeros((z.shape[1],) * 2)
        for j, (other, factor) in enumerate(zip(null.design.levels, null.fitted.estimate.factors)):
            if other.is_twin_of(level):
                root = np.linalg.lstsq(z, null.layout.z[rows, null.layout.structure.columns(j)])[0] @ factor[..., 0]
                covariance += root @ root.T
        found.append(symmetric_root(covariance)[..., None])
    return found


def p_value(null_values: np.ndarray, observed: float) -> float:
    count = (~np.isnan(null_values)).sum()
    return float((1 + (null_values >= observed - 1e-9 * abs(observed)).sum()) / (count + 1)) if count else np.nan
