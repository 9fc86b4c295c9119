"""A second basin of the likelihood, which a profile that sets out from the fit can miss.

Errors that are correlated almost perfectly act as a random intercept. So a fit with a large intercept variance and a
moderate correlation has a *rival*, with no intercept variance and a correlation near 1. If the data do not reject the
rival, every interval must hold its value.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.inference.interval import Interval, PerTerm
from rebjax.inference.terms import FitBatch, Terms
from rebjax.models.surface import Surface
from rebjax.numerics.bfgs import Point, Starts, minimise

_TURNS = 60
_NOISE = 1e-6  # of the deviance, below which the search need not look


def holding_rival(interval: Interval, fits: FitBatch, terms: Terms, cutoff: PerTerm) -> Interval:
    """Widen profile intervals to the rival's values, wherever its deviance is less than `cutoff` above the fit's."""
    has_inner_effects = bool(fits.problem.design.levels[-1].columns)
    if not (has_inner_effects and any(extra.upper == 1 for extra in fits.problem.model.extras)):
        return interval
    surface = fits.problem.model.surface(fits.sample, with_coefficients=False)
    with np.errstate(all="ignore"):
        rival = surface.at(_least_from(surface, _start(surface, fits)))
        values = terms.values(rival.vector)
    is_inside = rival.deviance - surface.at(surface.point(fits.estimate)).deviance < cutoff
    return interval.replaced(is_inside & np.isfinite(values), interval.holding(Interval(values, values)))


def _start(surface: Surface, fits: FitBatch) -> Annotated[np.ndarray, "coordinates B"]:
    """Hand the innermost intercept to the errors, keeping a row's variance and its correlation with its neighbour."""
    estimate = fits.estimate
    factor = np.array(estimate.factors[-1])
    ratio = (factor[0] ** 2).sum(axis=0)
    factor[0] = factor[:, 0] = 0
    pairs = zip(surface.link.extras, estimate.extras)
    extras = tuple((ratio + value) / (ratio + 1) if extra.upper == 1 else value for extra, value in pairs)
    factors = tuple(root / np.sqrt(1 + ratio) for root in (*estimate.factors[:-1], factor))
    return surface.point(estimate._replace(factors=factors, sigma2=estimate.sigma2 * (1 + ratio), extras=extras))


def _least_from(surface: Surface, start: np.ndarray) -> np.ndarray:
    """A root of zero is stationary, so a lone intercept's variance stays there."""

    def evaluate(point: Floats, last: Point | None = None) -> Point:
        height = surface.at(np.asarray(point))
        return Point(point, height.deviance, height.gradient, np.full(height.deviance.shape, _NOISE), ())

    steps = (1 + start**2) / surface.layout.sizes.sum()
    starts = Starts(start, np.eye(len(start))[..., None] * steps, start[:, :0], start[:, :0], np.array(0))
    best, _ = minimise(evaluate, starts, start.shape[1], lambda point: point, np.array(_TURNS))
    return np.asarray(best.theta)
