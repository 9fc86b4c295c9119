"""Whether a fit's effects and errors look as its model says: normal, and of one spread."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rebjax import schemes
from rebjax.engine.problem import Problem
from rebjax.errors import CoverageWarning, warn
from rebjax.inference.terms import Fits
from rebjax.models.clusters import within_clusters

_FEWEST = 8  # values
_HARMFUL_EXCESS = 1.0  # of residuals and predicted effects, which show less than their laws have
_HARMFUL_SKEWNESS = 0.7
_EXTREME = 0.6  # excess kurtosis over the root of the rows


class Normality(NamedTuple):
    """Each is (B,)."""

    doubted: np.ndarray  # on slight evidence: about one normal data set in six is
    heavy_effects: np.ndarray  # a tail is clearly heavy, and heavy enough to matter
    heavy_errors: np.ndarray
    extreme_errors: np.ndarray  # so heavy that a few rows make the residual variance

    @classmethod
    def of(cls, fits: Fits) -> Normality:
        (errors, left, _), model = _errors(fits), fits.problem.model
        # A cluster's residuals are correlated, and those of a pair are one value twice.
        repeats = 1 + np.mean((1 / left - 1).clip(max=1) ** 3) if len(left) else 1
        series = [_departure(errors, repeats)]
        series += [
            _departure(u, 1)
            for level in model.standardised_effects(fits.sample, fits.estimate)
            for u in level.swapaxes(0, 1)
        ]
        skewed, heavy, skewness, excess = np.stack(series, axis=1)
        evidence, usual = np.maximum(skewed, heavy), np.sqrt(2 * np.log(4 * len(series)))
        harmful = (evidence > usual + 1) & ((excess > _HARMFUL_EXCESS) | (skewness > _HARMFUL_SKEWNESS))
        extreme = harmful[0] & (excess[0] > _EXTREME * np.sqrt(len(errors)))
        return cls((evidence > usual).any(axis=0), harmful[1:].any(axis=0), harmful[0], extreme)


def coefficient_weights(problem: Problem, columns: Sequence[int] | np.ndarray) -> np.ndarray:
    """(rows, columns): how much each row counts in the variance of these coefficients, by least squares."""
    return (
        np.asarray(problem.layout.x @ problem.units.transform[np.asarray(columns, int), : problem.parameters.n_fixed].T)
        ** 2
    )


def spread_follows(fits: Fits, weights: np.ndarray, notable: float = 0.1) -> np.ndarray:
    """(terms, B): whether the errors are clearly larger where a term's (rows, terms) `weights` are, and by enough.

    The test is Glejser's (1969), of the correlation between the sizes of the two; their squares would leave it
    to a few rows. `notable` is the least excess of the term's variance over the model's that counts.
    """
    errors, _, used = _errors(fits)
    if len(errors) < _FEWEST:
        return np.zeros((weights.shape[1], errors.shape[1]), bool)

    def relative(values: np.ndarray) -> np.ndarray:
        return values / values.mean(axis=0).clip(min=1e-300) - 1

    shares, sizes = relative(np.sqrt(weights[used])), relative(np.abs(errors))
    noise = np.outer(shares.std(axis=0), sizes.std(axis=0)) * np.sqrt(len(errors))
    is_clear = shares.T @ sizes > np.sqrt(2 * np.log(10 * weights.shape[1])) * noise
    return is_clear & (relative(weights[used]).T @ relative(errors**2) > notable * len(errors))


def suited(choice: schemes.Choice, full: Problem, weights: np.ndarray, is_default: bool) -> schemes.Choice:
    """The scheme for a test or a mean. `weights` (rows, tests) say how much each row of the layout counts in each."""
    assumes = isinstance(choice, schemes.Scheme) and "one spread" in choice.assumptions
    if not (assumes and weights.size and spread_follows(Fits.of(full), weights, 0.1 if is_default else 0.3).any()):
        return choice
    if is_default and schemes.FOR_UNEQUAL_SPREAD.applies(full.model):
        return schemes.FOR_UNEQUAL_SPREAD
    way_out = "Use 'cgr_wild'" if full.model.dependence is None else "Judge by model.confint()"
    warn(
        f"The errors' spread grows with a column in question, and {choice.name!r} takes it as constant, so a "
        f"p-value or an interval can be far too small. {way_out}.",
        CoverageWarning,
    )
    return choice


def _errors(fits: Fits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n, B) errors of one variance, the (n, 1) share of it that each residual had, and which rows these are."""
    model, layout, sample, estimate = fits.problem.model, fits.problem.layout, fits.sample, fits.estimate
    if layout.structure.family:  # counts have none
        return np.zeros((0, fits.response.shape[1])), np.zeros((0, 1)), np.zeros(len(layout.mask), bool)
    errors = sample.residuals(layout, estimate.gamma) - layout.random_part(model.predicted_effects(sample, estimate))
    errors, leverage = within_clusters(layout, model.whiten(errors, estimate))
    used = np.asarray((layout.mask > 0) & (leverage < 0.7))
    left = 1 - np.asarray(leverage)[used, None]
    return errors[used] / np.sqrt(left), left, used


def _departure(values: np.ndarray, repeats: float) -> np.ndarray:
    """(4, B): the size of the skewness and the excess kurtosis, in standard errors and then as they are.

    `values` are (n, B), with NaN for those that do not exist.
    """
    exists = np.isfinite(values)
    n = exists.sum(axis=0).clip(min=_FEWEST - 1).astype(float)
    centred = np.where(exists, values - np.where(exists, values, 0).sum(axis=0) / n, 0)
    squares = centred**2
    second, third, fourth = (part.sum(axis=0) / n for part in (squares, squares * centred, squares**2))
    usable = (n >= _FEWEST) & (second > 1e-20)
    second = np.where(usable, second, 1)
    skewness, excess = third / second**1.5, fourth / second**2 - 3 * (n - 1) / (n + 1)
    of_skewness = 6 * (n - 2) / ((n + 1) * (n + 3))
    of_kurtosis = repeats * 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    return usable * np.stack(
        [np.abs(skewness) / np.sqrt(of_skewness), excess / np.sqrt(of_kurtosis), np.abs(skewness), excess]
    )
