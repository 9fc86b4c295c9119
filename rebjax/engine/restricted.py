"""The fit of a model under a linear hypothesis about its coefficients."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from rebjax.design.hypotheses import null_space
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.errors import DataError

_NEGLIGIBLE_WEIGHT = 1e-9  # of a coefficient in a combination of length 1, which is then only rounding


def restricted_fit(full: Problem, L: Annotated[np.ndarray, "df p"]) -> Problem:
    """The fit under L beta = 0.

    The columns that L involves give way to the combinations of them that it leaves free. The others stay as they are.
    """
    design = full.design
    lengths = np.linalg.norm(design.X, axis=0)
    constraints = np.linalg.qr((L / lengths).T)[0].T  # orthonormal, and for columns of length 1
    is_involved = np.abs(constraints).max(axis=0) > _NEGLIGIBLE_WEIGHT
    free = (design.X / lengths)[:, is_involved] @ null_space(constraints[:, is_involved])
    X = np.hstack([design.X[:, ~is_involved], free])
    names = (*np.array(design.columns, object)[~is_involved], *(f"_free{j}_" for j in range(free.shape[1])))
    return prepare(replace(design, X=X, columns=names), full.layout.structure.reml)


def likelihood_ratio(full: Problem, L: Annotated[np.ndarray, "df p"]) -> float:
    """The statistic for L beta = 0 in a generalised model; NaN if the model without it cannot be fitted."""
    try:
        null = restricted_fit(full, L)
    except DataError:
        return np.nan
    return max(float((null.fitted.estimate.deviance - full.fitted.estimate.deviance)[0]), 0.0)
