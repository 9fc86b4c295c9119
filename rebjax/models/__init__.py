"""From a batch of samples to a batch of estimates.

This module picks the solver. Every function takes a `Layout` and a `Sample` and is traceable.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from rebjax.models import byproducts
from rebjax.models.copies import on_each_design, overflowed, sum_over_copies
from rebjax.models.intercept import fit_intercept
from rebjax.models.layout import NOT_CONVERGED, Estimate, Layout, Sample
from rebjax.models.nested import Search, fit_nested
from rebjax.models.spectrum import Spectrum
from rebjax.models.weighted import fit_weighted

Plan = Spectrum | Search
"""What was worked out once for a design, to make each refit cheap."""


def solve(layout: Layout, plan: Plan, sample: Sample) -> Estimate:
    structure = layout.structure
    resamples_cases = sample.weights is not None or sample.tree is not None
    if resamples_cases and structure.intercept_only and not structure.ar1:
        estimate = on_each_design(fit_weighted, layout, sample)
    elif isinstance(plan, Spectrum):
        estimate = fit_intercept(layout, plan, sample)
    else:
        estimate = on_each_design(lambda layout, sample: fit_nested(layout, plan, sample)[0], layout, sample)
    if sample.tree is None:
        return estimate
    return estimate._replace(status=jnp.where(overflowed(sample.tree), NOT_CONVERGED, estimate.status))


def random_effects(layout: Layout, sample: Sample, estimate: Estimate) -> tuple[Array, ...]:
    """The BLUPs of the original units, (units, q, B) per level. Copies of a unit are averaged."""
    effects = on_each_design(byproducts.predicted_effects, layout, sample, estimate)
    if sample.tree is None:
        return effects
    averages = []
    for level, (values, count) in enumerate(zip(effects, layout.structure.units)):
        copies = sum_over_copies(sample.tree, level, jnp.ones_like(values[:, :1]), count)
        averages.append(sum_over_copies(sample.tree, level, values, count) / jnp.maximum(copies, 1))
    return tuple(averages)


def row_weights(layout: Layout, sample: Sample) -> Array | None:
    """(rows, B): how often each row occurs; None if each occurs once."""
    if sample.tree is not None:
        ones = jnp.ones(sample.tree.sources[-1].shape, layout.x.dtype)
        return sum_over_copies(sample.tree, -1, ones, len(layout.mask))
    return None if sample.weights is None else layout.to_rows(sample.weights, 0)


def coefficient_covariance(layout: Layout, sample: Sample, estimate: Estimate) -> Array:
    return on_each_design(byproducts.coefficient_covariance, layout, sample, estimate)


def sandwich_covariance(layout: Layout, sample: Sample, estimate: Estimate) -> Array:
    return on_each_design(byproducts.sandwich_covariance, layout, sample, estimate)


def model_covariance(layout: Layout, sample: Sample, estimate: Estimate) -> Array:
    """The variance parameters' inverse expected information, under the fit's own criterion."""
    return byproducts.inverse_information(layout, sample, estimate, layout.structure.reml)
