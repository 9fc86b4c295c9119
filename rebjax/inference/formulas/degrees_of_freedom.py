"""Student's t for combinations of the coefficients, with Satterthwaite's (1946) degrees of freedom.

An estimated variance v is taken as a scaled chi-squared with the same mean and variance, which has
2 v^2 / Var(v) degrees of freedom. `numerics.special.satterthwaite` is that formula. Its uses differ only in how they
find Var(v), and each model class does so in its own way.
"""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np
import scipy

from rebjax.inference.interval import PerTerm
from rebjax.inference.terms import FitBatch

_AS_GOOD_AS_NORMAL = 1e10  # degrees of freedom

Contrasts = Annotated[np.ndarray, "terms p B"]
"""Linear combinations of the coefficients in standard units."""


def reported_dof(fits: FitBatch, contrasts: Contrasts) -> tuple[PerTerm, PerTerm]:
    """The contrasts' variances, and the degrees of freedom of lmerTest. A generalised model's are infinite."""
    return fits.problem.model.contrast_variances(fits.sample, fits.estimate, contrasts, cautious=False)


def cautious_dof(fits: FitBatch, contrasts: Contrasts) -> tuple[PerTerm, PerTerm]:
    """The same, but a variance that is estimated at zero does not count as known, and no model's are infinite."""
    return fits.problem.model.contrast_variances(fits.sample, fits.estimate, contrasts, cautious=True)


def dof_of_f(dof: PerTerm) -> Annotated[np.ndarray, "B"]:
    """Those of the denominator of F, the mean of the uncorrelated t^2 that have these. Under 2, one has no mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        matched = 2 + 1 / (1 / (dof - 2)).mean(axis=0)
    are_equal = np.isclose(dof, dof[0]).all(axis=0)
    return np.where(are_equal, dof[0], np.where((dof > 2).all(axis=0), matched, 2.0))


def t_quantile(dof: np.ndarray, probability: np.ndarray | float) -> np.ndarray:
    return scipy.special.stdtrit(dof.clip(max=_AS_GOOD_AS_NORMAL), probability)


def two_sided_p_value(t: np.ndarray, dof: np.ndarray) -> np.ndarray:
    if np.isinf(dof).all():  # SciPy's functions take longer to import than a small model takes to fit
        return np.vectorize(math.erfc, otypes=[float])(np.abs(t) / 2**0.5)
    return 2 * scipy.special.stdtr(dof.clip(max=_AS_GOOD_AS_NORMAL), -np.abs(t))
