"""Whether a fit's effects and errors look normal, by their skewness and kurtosis (D'Agostino and Pearson 1973)."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.inference.diagnosis.errors import FEWEST_VALUES, RowErrors
from rebjax.inference.terms import FitBatch

# Residuals and predicted effects show less of these than their laws have.
_HARMFUL_KURTOSIS = 1.0
_HARMFUL_SKEWNESS = 0.7
_EXTREME_KURTOSIS = 0.6  # over the root of the rows
_CLEAR_MARGIN = 1.0  # standard errors beyond the threshold of doubt


class Normality(NamedTuple):
    doubted: Annotated[np.ndarray, "B"]  # on slight evidence, so about one normal data set in six is doubted
    heavy_effects: Annotated[np.ndarray, "B"]  # a tail is clearly heavy, and heavy enough to matter
    heavy_errors: Annotated[np.ndarray, "B"]
    extreme_errors: Annotated[np.ndarray, "B"]  # so heavy that a few rows make the residual variance

    @classmethod
    def of(cls, fits: FitBatch, errors: RowErrors) -> Normality:
        """Judge the errors, and each effect of each level, as a series of its own."""
        series = [_moments(errors.values, _dependence_factor(errors))]
        for level in fits.problem.model.standardised_effects(fits.sample, fits.estimate):
            series += [_moments(effects, 1) for effects in level.swapaxes(0, 1)]
        moments = _Moments(*np.stack(series, axis=1))

        evidence = np.maximum(moments.skewness_z, moments.kurtosis_z)
        threshold = np.sqrt(2 * np.log(4 * len(series)))  # about the largest by chance: two moments, two tails each
        is_large = (moments.kurtosis > _HARMFUL_KURTOSIS) | (moments.skewness > _HARMFUL_SKEWNESS)
        is_harmful = is_large & (evidence > threshold + _CLEAR_MARGIN)
        is_extreme = moments.kurtosis[0] > _EXTREME_KURTOSIS * np.sqrt(len(errors.values))
        return cls(
            doubted=(evidence > threshold).any(axis=0),
            heavy_effects=is_harmful[1:].any(axis=0),
            heavy_errors=is_harmful[0],
            extreme_errors=is_harmful[0] & is_extreme,
        )


class _Moments(NamedTuple):
    """The absolute skewness and the signed excess kurtosis, also in standard errors. Light tails raise no doubt."""

    skewness: np.ndarray
    kurtosis: np.ndarray
    skewness_z: np.ndarray
    kurtosis_z: np.ndarray


def _dependence_factor(errors: RowErrors) -> float:
    """How much the kurtosis's variance grows because a cluster's residuals are correlated.

    Each of n has the correlation r = 1 / (n - 1) with the others, which gives 1 + (n - 1) r^4. That is 2 for pairs.
    """
    if not len(errors.retained):
        return 1
    correlation = (1 / errors.retained - 1).clip(max=1)
    return float(1 + np.mean(correlation**3))


def _moments(values: Annotated[np.ndarray, "n B"], dependence_factor: float) -> _Moments:
    """NaN marks a value that does not exist. Too few values, or equal ones, give zeros."""
    exists = np.isfinite(values)
    n = exists.sum(axis=0).clip(min=FEWEST_VALUES - 1).astype(float)
    mean = np.where(exists, values, 0).sum(axis=0) / n
    centred = np.where(exists, values - mean, 0)
    squares = centred**2
    second, third, fourth = (power.sum(axis=0) / n for power in (squares, squares * centred, squares**2))
    is_usable = (n >= FEWEST_VALUES) & (second > 1e-20)
    second = np.where(is_usable, second, 1)

    skewness = is_usable * np.abs(third / second**1.5)
    kurtosis = is_usable * (fourth / second**2 - 3 * (n - 1) / (n + 1))
    skewness_variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    kurtosis_variance = dependence_factor * 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    return _Moments(skewness, kurtosis, skewness / np.sqrt(skewness_variance), kurtosis / np.sqrt(kurtosis_variance))
