"""Why the likelihoods of two fits, and so their AICs, cannot be compared."""

from __future__ import annotations

import numpy as np

from rebjax.design import Design
from rebjax.engine.problem import Problem


def why_incomparable(first: Problem, second: Problem) -> str | None:
    """None if they can be. The order of the rows does not matter."""
    a = first.design
    b = second.design
    if not (first.model.has_likelihood and second.model.has_likelihood):
        return "a survey fit has only a pseudo-likelihood"
    if len(a.y) != len(b.y):
        return f"they use different rows, {len(a.y):,} and {len(b.y):,}"
    if not _have_same_rows(_observations(a), _observations(b)):
        return "their responses differ, or are transformed differently"
    if a.family.is_discrete != b.family.is_discrete:
        return "one gives chances and the other densities"
    is_restricted = first.layout.structure.reml
    if is_restricted != second.layout.structure.reml:
        return "only one is by REML; fit it with reml=False"
    if is_restricted and not _have_same_fixed_part(a, b):
        return "they are by REML with different fixed effects; fit them with reml=False"
    return None


def _observations(design: Design) -> np.ndarray:
    """A row's count, and any number of trials. One trial is as good as none."""
    return np.column_stack([design.counts, design.trials if design.family.has_trials else np.ones(len(design.y))])


def _have_same_fixed_part(a: Design, b: Design) -> bool:
    """A restricted likelihood changes even with the coding of the columns, so those must be the same."""
    if a.X.shape != b.X.shape:
        return False
    if sorted(map(str, a.columns)) == sorted(map(str, b.columns)):
        order = [list(map(str, b.columns)).index(str(name)) for name in a.columns]
    else:
        order = list(range(len(a.columns)))
    return _have_same_rows(np.column_stack([a.y, a.offset, a.X]), np.column_stack([b.y, b.offset, b.X[:, order]]))


def _have_same_rows(first: np.ndarray, second: np.ndarray) -> bool:
    first, second = (rows[np.lexsort(rows.T[::-1])] for rows in (first, second))
    return bool(np.allclose(first, second, rtol=1e-10, atol=0))
