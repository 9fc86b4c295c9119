"""Whether the errors or the effects are larger in just the rows that a test or a coefficient depends on most."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.engine.problem import Problem
from rebjax.inference.diagnosis.errors import FEWEST_VALUES, RowErrors
from rebjax.inference.terms import FitBatch

# By how much a term's true variance exceeds the model's, for a default scheme to give way, for a warning on
# a scheme that the user chose, and for a warning on an interval.
NOTABLE_EXCESS, LARGE_EXCESS, HARMFUL_EXCESS = 0.1, 0.3, 0.6
_SLIGHT_EVIDENCE = 1.0  # standard errors


def coefficient_weights(problem: Problem, columns: np.ndarray) -> Annotated[np.ndarray, "rows columns"]:
    """How much each row counts in the variance of these coefficients, by least squares."""
    contrasts = problem.units.transform[columns, : problem.parameters.n_fixed]
    return np.asarray(problem.layout.x @ contrasts.T) ** 2


def spread_follows(
    errors: RowErrors, weights: Annotated[np.ndarray, "rows terms"], least_excess: float
) -> Annotated[np.ndarray, "terms B"]:
    """Whether the errors are larger in the rows that count most in each term."""
    return _are_larger_with(errors.values, weights[errors.is_used], least_excess)


def effects_follow(
    fit: FitBatch, weights: Annotated[np.ndarray, "rows terms"], least_excess: float
) -> Annotated[np.ndarray, "terms 1"]:
    """Whether one data set's effects are larger in the outermost clusters whose rows count most in each term.

    If the model says that the errors' spread differs, the effects' often does too, and slight evidence serves.
    """
    layout = fit.problem.layout
    effects = np.asarray(fit.problem.model.standardised_effects(fit.sample, fit.estimate)[0])
    n_known = np.isfinite(effects).sum(axis=1)
    is_used = n_known[:, 0] > 0
    sizes = np.sqrt(np.nansum(effects**2, axis=1)[is_used] / n_known[is_used])
    mean_weights = np.asarray(layout.top_sums(weights) / layout.top_sizes[:, None])
    threshold = None if fit.problem.design.dispersion is None else _SLIGHT_EVIDENCE
    return _are_larger_with(sizes, mean_weights[is_used], least_excess, threshold)


def _are_larger_with(
    values: Annotated[np.ndarray, "n B"],
    weights: Annotated[np.ndarray, "n terms"],
    least_excess: float,
    threshold: float | None = None,
) -> Annotated[np.ndarray, "terms B"]:
    """Whether the values are clearly larger where a term's weights are, and by enough to matter.

    The test is Glejser's (1969), of the correlation between the sizes of the two. Their squares would leave it
    to a few rows.
    """
    (n_rows, n_fits), n_terms = values.shape, weights.shape[1]
    if n_rows < FEWEST_VALUES:
        return np.zeros((n_terms, n_fits), bool)

    weight_sizes = _relative_to_mean(np.sqrt(weights))
    sizes = _relative_to_mean(np.abs(values))
    null_sd = np.outer(weight_sizes.std(axis=0), sizes.std(axis=0)) * np.sqrt(n_rows)
    if threshold is None:
        threshold = np.sqrt(2 * np.log(10 * n_terms))  # which the largest of so many seldom reaches by chance
    is_clear = weight_sizes.T @ sizes > threshold * null_sd

    excess = _relative_to_mean(weights).T @ _relative_to_mean(values**2) / n_rows
    return is_clear & (excess > least_excess)


def _relative_to_mean(values: np.ndarray) -> np.ndarray:
    return values / values.mean(axis=0).clip(min=1e-300) - 1
