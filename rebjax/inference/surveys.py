"""What a fit to survey data can and cannot be asked. Its tests and intervals rest on the design, and not on a law."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy

from rebjax.engine.problem import Problem
from rebjax.errors import InputError, listing
from rebjax.inference.formulas.degrees_of_freedom import t_quantile

_WITHOUT_FURTHER_REFITS = ("percentile", "basic", "normal", "shortest")


def require_likelihood(problem: Problem, call: str, way_out: str = "") -> None:
    """Refuse a call that compares likelihoods, or that simulates from the model."""
    if not problem.model.has_likelihood:
        raise InputError(
            f"{call} needs a true likelihood. A survey fit has a pseudo-likelihood, which grows with the weights and "
            f"is not the law of the sample. {way_out}".strip()
        )


def replicate_scales(problem: Problem) -> Annotated[np.ndarray, "R"] | None:
    """Those of the file's own replicate weights, if the fit has any."""
    return None if problem.design.survey is None else problem.design.survey.scales


def require_method_of_run(problem: Problem, method: str) -> None:
    """Refuse what a survey's replicates cannot give, such as a "bca interval"."""
    if replicate_scales(problem) is not None:
        raise InputError(
            f"Replicate weights have a scale of their own, and are no random draws, so they have no {method}. "
            "confint() gives their t intervals, and model.coefficients their tests."
        )
    needs_refits = method.endswith(" interval") and method.split()[0] not in _WITHOUT_FURTHER_REFITS
    if needs_refits and not problem.model.has_likelihood:
        raise InputError(
            f"A survey's replicates have no {method}: one that keeps a single unit of a stratum has no standard error "
            f"or replicates of its own. Use model.confint(), or {listing(_WITHOUT_FURTHER_REFITS)}."
        )


def replicate_errors(
    scales: Annotated[np.ndarray, "R"], replicates: Annotated[np.ndarray, "R terms"], estimate: np.ndarray
) -> Annotated[np.ndarray, "terms"]:
    """Standard errors from the deviations from the full sample's estimate."""
    return np.asarray(np.sqrt(scales @ (replicates - estimate) ** 2))


def t_limits(problem: Problem, estimate: np.ndarray, se: np.ndarray, level: float) -> Annotated[np.ndarray, "terms 2"]:
    margin = se * t_quantile(np.array(float(problem.layout.survey.dof)), (1 + level) / 2)
    return np.column_stack([estimate - margin, estimate + margin])


def adjusted_wald(problem: Problem, chi_squared: float, df: int) -> tuple[float, int]:
    """Korn and Graubard's (1990) F, and the degrees of freedom of its denominator."""
    dof = int(problem.layout.survey.dof)
    left = dof - df + 1
    return chi_squared * left / (dof * df), left


def wald_p_value(problem: Problem, chi_squared: float, df: int) -> float:
    F, denominator = adjusted_wald(problem, chi_squared, df)
    return float(scipy.special.fdtrc(df, denominator, F))
