"""The kinds of residual."""

from __future__ import annotations

import numpy as np

from rebjax.design.basis import weighted
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, suggestion
from rebjax.families.links import slope

KINDS = ("conditional", "marginal", "pearson", "normalized", "response", "deviance", "working")


def residuals(problem: Problem, kind: str) -> np.ndarray:
    if kind not in KINDS:
        raise InputError(f"Unknown kind of residual {kind!r}. {suggestion(str(kind), KINDS)}")
    design, family = problem.design, problem.design.family
    predictor = problem.marginal if kind == "marginal" else problem.conditional
    mean = np.asarray(family.mean(predictor))
    differences = design.y / (design.trials if design.is_pair else 1) - mean
    if kind == "working":
        return differences / slope(family.link, predictor)
    if kind == "deviance":
        squares = family.unit_deviance(mean, design.counts, design.trials, problem.dispersion)
        squares = squares / problem.variance_ratios
        return np.sign(differences) * np.sqrt(squares.clip(min=0))
    if kind not in ("pearson", "normalized"):
        return differences
    standard = problem.pearson_residuals
    if kind == "pearson":
        return standard
    errors = standard * np.sqrt(problem.variance_ratios)  # whitening divides by that again
    whitened = problem.model.whiten(errors[problem.source, None], problem.fitted.estimate)
    return np.asarray(whitened)[problem.position, 0]


def of_one_spread(problem: Problem, y: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, str]:
    """Residuals that should vary alike in all rows, and their name. Errors stay in the response's units."""
    roots = problem.design.roots
    if problem.parameters.roles.residual is None or problem.design.dispersion:
        return problem.pearson(y, mean), "Pearson"
    return weighted(y - mean, roots), "conditional" if roots is None else "weighted conditional"
