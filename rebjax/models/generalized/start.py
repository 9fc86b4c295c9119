"""A rough fit without random effects, which sets the origin and the units of the linear predictor."""

from __future__ import annotations

import numpy as np

from rebjax.design import Design
from rebjax.models.generalized import families

_STEPS = 12


def first_guess(design: Design, Q: np.ndarray) -> tuple[np.ndarray, float]:
    """Coefficients of the orthonormal `Q`, and the standard deviation of a typical row's working response."""
    assert design.family is not None
    y, n = design.counts, design.trials
    share = (y.sum() + 0.5) / (n.sum() + 1)
    level = np.log(share / (1 - share)) if design.family.link == "logit" else np.log(share)
    level = level - np.log(np.mean(np.exp(design.offset - design.offset.max()))) - design.offset.max()
    gamma = Q.T @ np.full(len(y), 0.0 if design.family.link == "probit" else level)
    for _ in range(_STEPS):
        score, weight, *_ = families.terms(design.family, design.offset + Q @ gamma, y, n)
        # A light ridge keeps separated data finite.
        step = np.linalg.solve((Q.T * (weight + 1e-3 * weight.mean() + 1e-12)) @ Q, Q.T @ score)
        size = np.abs(Q @ step).max()
        gamma = gamma + step * (np.log1p(size) / size if size > 0.5 else 1)
        if size < 0.05:
            break
    weight = np.minimum(weight, 10) if design.family.has_shape else weight
    return gamma, float(np.clip(np.mean(weight), 1e-4, 1e12) ** -0.5)
