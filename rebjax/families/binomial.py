"""Successes among trials. The response is 0 and 1, a proportion with its trials, or successes and failures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.errors import DataError
from rebjax.families.base import Derivatives, Family, Observed
from rebjax.families.binomial_links import OF_LINKS
from rebjax.families.counts import (
    is_count,
    log_poisson,
    log_poisson_at_its_mean,
    require_counts,
    require_resolvable,
    y_log_ratio,
)
from rebjax.numerics import counts
from rebjax.numerics.special import log_rising
from rebjax.numerics.streams import Streams

_DECIMALS = range(2, 7)  # of a rounded proportion


@dataclass(frozen=True)
class Binomial(Family):
    name = "binomial"
    synonyms = ("bernoulli",)
    links = tuple(OF_LINKS)
    has_trials = True
    weights_are = "numbers of trials"
    is_discrete = True
    possible_values = "successes"

    def absorbs_row_effects(self, n: np.ndarray) -> bool:
        """A single trial's variance follows from its mean."""
        return bool(n.max() == 1)

    def checked(self, response: Observed) -> tuple[np.ndarray, np.ndarray | None]:
        what, y, index = f"The response {response.name!r}", response.y, response.index
        if not response.is_pair and (outside := (y < 0) | (y > 1)).any():
            raise DataError(
                f"{what} is outside 0 to 1 in {outside.sum()} row(s), first at row {index[outside.argmax()]} "
                f"({y[outside.argmax()]:.6g}). Give 0 and 1, cbind(successes, failures), or a proportion with weights=."
            )
        trials = np.ones(len(y)) if response.weights is None else response.weights
        require_counts(trials, "The weight", index, "A binomial's weights are its numbers of trials.")
        trials = np.round(trials)
        successes = y if response.is_pair else _successes(y, trials, what, index)
        if (successes > trials).any():
            raise DataError(f"{what} has more successes than trials at row {index[(successes > trials).argmax()]}.")
        require_resolvable(response, successes, "the proportions' logits")
        return np.round(successes) / (1 if response.is_pair else trials), None if response.weights is None else trials

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return is_count(y) & (y.round() <= n)

    def log_density(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Floats:
        """The successes and the failures are two Poisson counts, given their sum."""
        xp = namespace(eta, y)
        log_trials = xp.log(xp.maximum(n, 1))
        of_success, of_failure = OF_LINKS[self.link].log_chances(eta)
        both = log_poisson(y, log_trials + of_success) + log_poisson(n - y, log_trials + of_failure)
        return xp.where(n > 0, both - log_poisson_at_its_mean(n), 0)

    def variance(self, mean: Floats, n: Floats, dispersion: Floats | float) -> Floats:
        return n * mean * (1 - mean)

    def unit_deviance(self, mean: np.ndarray, y: np.ndarray, n: np.ndarray, dispersion: float) -> np.ndarray:
        return 2 * (y_log_ratio(y, n * mean) + y_log_ratio(n - y, n * (1 - mean)))

    def draw(self, streams: Streams, mean: Floats, n: Floats, dispersion: Floats | None, most: int | None) -> Floats:
        return counts.binomial(streams, n, mean, most)

    def draw_on_host(
        self, generator: np.random.Generator, mean: np.ndarray, n: np.ndarray, dispersion: float
    ) -> np.ndarray:
        return generator.binomial(n.astype(int), mean)

    def distribution_variance(self, mean: Floats, dispersion: Floats | float) -> Floats:
        return OF_LINKS[self.link].latent_variance + 0 * mean

    @property
    def distribution_variance_in_words(self) -> str:
        return OF_LINKS[self.link].latent_variance_in_words

    def derivatives(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Derivatives:
        return OF_LINKS[self.link].derivatives(eta, y, n)

    def left_out(self, y: Floats, n: Floats) -> Floats:
        return log_rising(n, 1.0)[0] - log_rising(y, 1.0)[0] - log_rising(n - y, 1.0)[0]


def _successes(shares: np.ndarray, trials: np.ndarray, what: str, index: pd.Index) -> np.ndarray:
    """The counts behind some proportions. A rounded one still tells its count, if no other count rounds to it."""
    successes = shares * trials
    nearest = np.round(successes)
    is_known = np.abs(successes - nearest) < 1e-3
    way_out = "Give a proportion its numbers of trials as weights=, or write cbind(successes, failures)."
    if not is_known.all() and (decimals := _decimals_of(shares)):
        rounds_to_it = np.abs(shares - nearest / trials) <= 0.501 * 10.0**-decimals
        is_known |= rounds_to_it & (trials <= 10**decimals)
        if (rounds_to_it | is_known).all():
            way_out = (
                f"The proportions are rounded to {decimals} decimals, which cannot tell the successes among "
                f"{trials[is_known.argmin()]:,.0f} trials. Give more decimals, or write cbind(successes, failures)."
            )
    successes = np.where(is_known, nearest, successes)
    require_counts(successes, f"{what} times its trials", index, way_out)
    return successes


def _decimals_of(shares: np.ndarray) -> int | None:
    """To how many they were rounded, if they were. They may since have been stored in single precision."""
    return next((d for d in _DECIMALS if np.allclose(shares, np.round(shares, d), rtol=1e-7, atol=1e-12)), None)
