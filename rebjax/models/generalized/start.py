"""A rough fit without random effects, which sets the origin and the units of the linear predictor."""

from __future__ import annotations

import numpy as np

from rebjax.design import Design
from rebjax.families.links import LINKS

_STEPS = 12


def first_guess(design: Design, Q: np.ndarray) -> tuple[np.ndarray, float]:
    """Coefficients of the orthonormal `Q`, and the standard deviation of a typical row's working response."""
    family, y, n = design.family, design.counts, design.trials
    gamma = Q.T @ np.full(len(y), _overall_level(design))
    for _ in range(_STEPS):
        eta = design.offset + Q @ gamma
        score, weight, *_ = family.starting_derivatives(eta, y, n)
        # A light ridge keeps separated data finite.
        step = np.linalg.solve((Q.T * (weight + 1e-3 * weight.mean() + 1e-12)) @ Q, Q.T @ score)
        size = np.abs(Q @ step).max()
        gamma = gamma + step * (np.log1p(size) / size if size > 0.5 else 1)
        if size < 0.05:
            break
    return gamma, float(np.clip(family.typical_weight(eta, y, n), 1e-4, 1e12) ** -0.5)


def _overall_level(design: Design) -> float:
    """Roughly the intercept of a model with nothing else but the offset."""
    if (link := LINKS[design.family.link].start) is None:
        return 0.0
    padding = 0.5 * design.family.is_discrete  # which keeps a mean of counts off its bounds
    mean = (design.counts.sum() + padding) / (design.trials.sum() + 2 * padding)
    return float(link(mean) - np.log(np.mean(np.exp(design.offset - design.offset.max()))) - design.offset.max())
