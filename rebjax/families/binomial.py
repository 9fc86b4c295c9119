"""Successes among trials. The response is 0 and 1, a proportion with its trials, or successes and failures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.errors import DataError
from rebjax.families.base import Derivatives, Family, Observed
from rebjax.families.binomial_links import OF_LINKS, SHARPNESS, risk_under_log_link
from rebjax.families.counts import (
    is_count,
    log_poisson,
    log_poisson_at_its_mean,
    require_counts,
    require_resolvable,
    y_log_ratio,
)
from rebjax.families.latent import LATENT_ERRORS
from rebjax.families.parts import Own
from rebjax.numerics import counts
from rebjax.numerics.special import log_rising
from rebjax.numerics.streams import Streams

_DECIMALS = range(2, 7)  # of a rounded proportion
_NEARLY_CERTAIN = 0.95  # beyond this risk, the log link is no longer the plain logarithm


@dataclass(frozen=True)
class Binomial(Family):
    name = "binomial"
    synonyms = ("bernoulli",)
    links = tuple(OF_LINKS)
    has_trials = True
    weights_are = "numbers of trials"
    is_discrete = True
    zero_models = ("zero_inflation",)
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
        require_counts(
            trials, "The weight", index, "A binomial's weights are its numbers of trials; survey weights go in survey=."
        )
        trials = np.round(trials)
        successes = y if response.is_pair else _successes(y, trials, what, index)
        if (successes > trials).any():
            raise DataError(f"{what} has more successes than trials at row {index[(successes > trials).argmax()]}.")
        require_resolvable(response, successes, "the proportions' logits")
        return np.round(successes) / (1 if response.is_pair else trials), None if response.weights is None else trials

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return is_count(y) & (y.round() <= n)

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        """The successes and the failures are two Poisson counts, given their sum."""
        xp = namespace(eta, y)
        log_trials = xp.log(xp.maximum(n, 1))
        of_success, of_failure = OF_LINKS[self.link].log_chances(eta)
        both = log_poisson(y, log_trials + of_success) + log_poisson(n - y, log_trials + of_failure)
        return xp.where(n > 0, both - log_poisson_at_its_mean(n), 0)

    def mean(self, eta: Floats) -> Floats:
        return risk_under_log_link(eta) if self.link == "log" else super().mean(eta)

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        successes = np.floor(y).clip(0, n - 1)
        at_most = scipy.special.betainc(n - successes, successes + 1, 1 - self.mean(eta))
        return np.where(y < 0, 0, np.where(y >= n, 1, at_most))

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        mean = self.mean(eta)
        return n * mean * (1 - mean)

    def unit_deviance(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray | None:
        mean = np.asarray(self.mean(eta))
        return 2 * (y_log_ratio(y, n * mean) + y_log_ratio(n - y, n * (1 - mean)))

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        return counts.binomial(streams, n, self.mean(eta), most)

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return generator.binomial(n.astype(int), self.mean(eta))

    def distribution_variance(self, mean: Callable[[], Floats], own: Own) -> Floats | float:
        """Under the log link it is log(1 + variance / mean^2), as for counts."""
        if self.link in LATENT_ERRORS:
            return LATENT_ERRORS[self.link].variance
        average = mean()
        return -namespace(average).log(average)

    @property
    def distribution_variance_in_words(self) -> str:
        return LATENT_ERRORS[self.link].variance_in_words if self.link in LATENT_ERRORS else "log(1 / mean)"

    @property
    def sharpness(self) -> float:
        return SHARPNESS / 3 if self.link == "log" else 1.0

    def caution(self, eta: np.ndarray) -> str | None:
        if self.link != "log" or not (n_high := (eta > np.log(_NEARLY_CERTAIN)).sum()):
            return None
        return (
            f"The log link takes {n_high} fitted risk(s) above {_NEARLY_CERTAIN}, where it is bent to stay below 1, "
            "so the estimates and their errors cannot be trusted. For a risk ratio, fit the logit link and use "
            "rebjax.average_effect(model, variable, scale='ratio')."
        )

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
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
