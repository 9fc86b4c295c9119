"""The contract of the two ways to estimate an indicator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.areas.fits import AreaFits, Wanted
from rebjax.areas.population import Cells
from rebjax.numerics.streams import Streams

PerDomain = Annotated[np.ndarray, "domains"]
_LEAST_EFFECT = 0.1  # a standard deviation, in standard units, by which cells are told apart if the fitted one is less


class Sensitivity(NamedTuple):
    """What an error's variance follows from, roughly. It serves only to studentize."""

    slopes: Annotated[np.ndarray, "areas B"]  # of the area's domain's indicator, in a shift of its linear predictors
    noise: Annotated[np.ndarray, "domains B"]  # the variance that the unsampled units' own errors add


class Predictions(NamedTuple):
    """What a batch of replicates makes of each domain."""

    estimates: Annotated[np.ndarray, "domains B"]
    errors: Annotated[np.ndarray, "domains B"]  # the estimates, less the truth in each replicate's population
    sensitivity: Sensitivity


class Estimator(ABC):
    """The empirical best predictor: an indicator's mean given the sample, under the fitted model."""

    fit: AreaFits  # of the data
    estimate: PerDomain
    direct: PerDomain  # from each domain's own sample alone; NaN if it has none
    sensitivity: Sensitivity  # at the fit
    means: Cells  # one for each area
    wanted: Wanted
    size: int  # roughly how many floats one replicate takes on the host

    @abstractmethod
    def predictions(
        self, fits: AreaFits, true_effects: Annotated[np.ndarray, "areas q B"], streams: Streams
    ) -> Predictions:
        """Each replicate's estimates, and their errors in a population that has its effects."""


def effect_sd(fit: AreaFits) -> Annotated[np.ndarray, "q"]:
    """For `Cells.merged`."""
    return np.asarray(np.sqrt(fit.psi[0].diagonal()).clip(min=_LEAST_EFFECT))


def area_means(cells: Cells, n_areas: int) -> Cells:
    """A cell for each area. One without units gets zeros."""
    count = cells.totals(np.ones(len(cells.area)), n_areas)
    means = ((cells.totals(values, n_areas).T / np.where(count > 0, count, 1)).T for values in cells[2:])
    return Cells(np.arange(n_areas), count, *means)
