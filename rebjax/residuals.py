"""The kinds of residual."""

from __future__ import annotations

import numpy as np
import scipy

from rebjax.design.basis import weighted
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, suggestion
from rebjax.models.generalized import families

KINDS = ("conditional", "marginal", "pearson", "normalized", "response", "deviance", "working")


def residuals(problem: Problem, kind: str) -> np.ndarray:
    if kind not in KINDS:
        raise InputError(f"Unknown kind of residual {kind!r}. {suggestion(str(kind), KINDS)}")
    predictor = problem.marginal if kind == "marginal" else problem.conditional
    if problem.design.family is not None:
        return _of_counts(problem, predictor, kind)
    design, values = problem.design, problem.design.y - predictor
    if kind == "deviance" and design.weights is not None:
        return values * np.sqrt(design.weights)
    if kind in ("pearson", "normalized"):
        values /= problem.row_scales * np.sqrt(problem.fitted.estimate.sigma2)
    if kind == "normalized":
        values = problem.model.whiten(values[problem.source, None], problem.fitted.estimate)[problem.position, 0]
    return np.asarray(values)


def of_one_spread(problem: Problem, y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Of any response and its fitted means: weighted residuals, and for counts Pearson's."""
    design, n = problem.design, problem.design.trials
    if design.family is None:
        return weighted(y - fitted, design.roots)
    return (y / design.per_count - n * fitted) / np.sqrt(families.variance(design.family, fitted, n, _alpha(problem)))


def _alpha(problem: Problem) -> float:
    return 1 / problem.params[-1] if problem.design.family and problem.design.family.has_shape else 0.0


def _of_counts(problem: Problem, predictor: np.ndarray, kind: str) -> np.ndarray:
    design, mean = problem.design, np.asarray(problem.mean(predictor))
    family = design.family
    assert family is not None
    y, n, alpha = design.counts, design.trials, _alpha(problem)
    if kind in ("pearson", "normalized"):
        return of_one_spread(problem, design.y, mean)
    if kind == "working":
        return (y / n - mean) / families.slope(family.link, predictor)
    if kind != "deviance":
        return y / n - mean
    half = scipy.special.xlogy(y, y / (n * mean))
    if family.has_trials:
        half += scipy.special.xlogy(n - y, (n - y) / (n * (1 - mean)).clip(min=1e-300))
    else:
        half -= (y + 1 / alpha) * np.log1p(alpha * (y - mean) / (1 + alpha * mean)) if alpha else y - mean
    return np.sign(y - n * mean) * np.sqrt(2 * half.clip(min=0))
