"""The kinds of residual."""

from __future__ import annotations

import numpy as np

from rebjax.design.basis import weighted
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, suggestion
from rebjax.families.links import slope
from rebjax.inference.checks.fitted_law import FittedLaw
from rebjax.runtime.settings import Seed, choose_seed

KINDS = ("conditional", "marginal", "pearson", "normalized", "response", "deviance", "working", "quantile")


def residuals(problem: Problem, kind: str, seed: Seed = None) -> np.ndarray:
    if kind not in KINDS:
        raise InputError(f"Unknown kind of residual {kind!r}. {suggestion(str(kind), KINDS)}")
    design, family = problem.design, problem.design.family
    if kind == "quantile" and not design.has_series:
        uniform = np.random.default_rng(choose_seed(seed)).random(len(design.y))
        return FittedLaw.of_fit(problem).quantile_residuals(uniform[:, None])[:, 0]
    predictor = problem.marginal if kind == "marginal" else problem.conditional
    differences = design.y / (design.trials if design.is_pair else 1) - np.asarray(problem.mean(predictor))
    if kind == "working":
        if not family.has_plain_mean:
            raise InputError(_lacking(problem, "working", "its mean depends on more than the linear predictor"))
        return differences / slope(family.link, predictor)
    if kind == "deviance":
        squares = family.unit_deviance(predictor, design.counts, design.trials, problem.own)
        if squares is None:
            raise InputError(
                _lacking(problem, "deviance", "no mean that is set to a row's response fits that row best")
            )
        if not family.shape or not family.shape.can_be_infinite:  # otherwise the deviance has the dispersion in it
            squares = squares / problem.variance_ratios
        return np.sign(differences) * np.sqrt(squares.clip(min=0))
    if kind not in ("pearson", "normalized", "quantile"):
        return differences
    standard = problem.pearson_residuals
    if kind == "pearson" or not design.has_series:
        return standard
    errors = standard * np.sqrt(problem.variance_ratios)  # whitening divides by that again
    whitened = problem.model.whiten(errors[problem.source, None], problem.fitted.estimate)
    return np.asarray(whitened)[problem.position, 0]


def _lacking(problem: Problem, kind: str, reason: str) -> str:
    return f"The {problem.design.family.title} family has no {kind} residuals, since {reason}. Use 'quantile'."


def of_one_spread(law: FittedLaw) -> tuple[np.ndarray, str]:
    """Residuals that should vary alike in all rows, and their name. Errors stay in the response's units."""
    design = law.problem.design
    if not design.is_additive or design.dispersion:
        return law.pearson_residuals, "Pearson"
    return weighted(
        law.y - law.predictor, design.roots
    ), "conditional" if design.roots is None else "weighted conditional"
