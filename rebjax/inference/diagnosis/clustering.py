"""Whether the rows of a cluster are correlated, in a model that takes them as independent."""

from __future__ import annotations

import numpy as np

from rebjax.engine.problem import Problem

_CLEAR_Z = 2.0


def has_unmodelled_correlation(problem: Problem) -> bool:
    """By the products of Pearson's residuals within clusters, which then average zero (Breusch and Pagan 1980)."""
    if problem.model.has_dependent_rows:
        return False
    clusters, residuals = problem.design.levels[0].codes, problem.pearson_residuals
    sums, squares, fourths = (np.bincount(clusters, residuals**power) for power in (1, 2, 4))
    return bool((sums**2 - squares).sum() > _CLEAR_Z * np.sqrt(2 * (squares**2 - fourths).sum().clip(min=1e-300)))
