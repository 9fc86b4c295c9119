"""Overdispersed successes among trials: binomial, with a chance that is itself beta, with mean p and shape 1 / alpha.

With q = 1 - p, and sums over the whole numbers j from 0, the log-density is that of the binomial coefficient plus

    sum_{j < y} log(p + j alpha) + sum_{j < n - y} log(q + j alpha) - sum_{j < n} log(1 + j alpha).

At alpha = 0 that is the binomial's. Two trials of one row have the correlation 1 / (1 + shape).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.errors import DataError
from rebjax.families.base import Derivatives, Family, Observed, Shape, Slopes
from rebjax.families.binomial import Binomial
from rebjax.families.latent import LATENT_ERRORS, Chance
from rebjax.families.parts import Own
from rebjax.numerics import counts
from rebjax.numerics.gamma_function import RisingSums
from rebjax.numerics.special import log_rising
from rebjax.numerics.streams import Streams

_LEAST_SHARE_OF_EXPECTED = 0.5  # of a row's rough expected information, that a Newton step for the modes gives it


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    name = "beta_binomial"
    synonyms = ("betabinomial",)
    links = tuple(LATENT_ERRORS)
    shape = Shape("Beta-binomial: a row's trials have the correlation 1 / (1 + shape)", can_be_infinite=True)
    typical_own = (0.1,)

    def checked(self, response: Observed) -> tuple[np.ndarray, np.ndarray | None]:
        y, trials = super().checked(response)
        successes = y if response.is_pair or trials is None else y * trials
        if trials is None or ((successes == 0) | (successes == trials)).all():
            raise DataError(
                f"No row of {response.name!r} has both a success and a failure, so a beta-binomial's shape has no "
                "estimate. Give cbind(successes, failures), or use family='binomial'."
            )
        return y, trials

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        beyond = _beyond_binomial(y, n, Chance.at(self.link, eta), own[0])
        return super().log_density(eta, y, n, ()) + (n > 0) * beyond

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        """Add up the chances, each from the one before."""
        (alpha,) = own
        p, q, _, _ = Chance.at(self.link, eta)
        log_chance = self.log_density(eta, 0 * eta, n + 0 * eta, own)
        total = np.zeros(np.broadcast_shapes(y.shape, log_chance.shape))
        for k in range(int(np.nan_to_num(np.minimum(y, n)).max()) + 1):
            total += np.where((k <= y) & (k <= n), np.exp(log_chance), 0)
            left = np.maximum(n - k, 1)
            log_chance = log_chance + np.log(left * (p + k * alpha) / ((k + 1) * (q + (left - 1) * alpha)))
            log_chance = np.minimum(log_chance, 0)
        return total.clip(max=1)

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        (alpha,) = own
        return super().variance(eta, n, ()) * (1 + n * alpha) / (1 + alpha)

    def unit_deviance(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> None:
        return None

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        p, q, _, _ = Chance.at(self.link, eta)
        return counts.binomial(streams.fork(0), n, counts.beta(streams.fork(1), p / own[0], q / own[0]), most)

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        p, q, _, _ = Chance.at(self.link, eta)
        return generator.binomial(n.astype(int), generator.beta(p / own[0], q / own[0]))

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        """First in p and in alpha, and then by the chain rule."""
        (alpha,) = own
        chance = Chance.at(self.link, eta)
        p, q, curve, density = chance
        successes, failures = RisingSums(y, p, alpha), RisingSums(n - y, q, alpha)
        first = successes.plain(1) - failures.plain(1)
        second = -successes.plain(2) - failures.plain(2)
        score, weight = chance.score_and_weight(first, second)

        def value_and_weight_slope() -> tuple[Floats, Floats]:
            binomial = y * curve.log_below + (n - y) * curve.log_above
            value = binomial + _beyond_binomial(y, n, chance, alpha)
            return value, chance.weight_slope(first, second, third=2 * (successes.plain(3) - failures.plain(3)))

        def in_own() -> tuple[Slopes]:
            of_first = failures.weighted(2) - successes.weighted(2)
            of_second = 2 * (successes.weighted(3) + failures.weighted(3))
            of_value = successes.weighted(1) + failures.weighted(1) - log_rising(n, alpha)[1]
            return (Slopes(of_value, *chance.score_and_weight(of_first, of_second)),)

        expected = n * density**2 * (1 + alpha) / (p * q * (1 + n * alpha))
        safe_weight = namespace(weight).maximum(weight, _LEAST_SHARE_OF_EXPECTED * expected)
        return Derivatives(score, weight, value_and_weight_slope, in_own, safe_weight)

    def information_on_dispersion(self, eta: Floats, n: Floats, dispersion: Floats) -> Floats:
        return n * (n - 1) / (2 * (1 + n * dispersion) ** 2) + 0 * eta

    def negligible_dispersion(self, y: Floats, n: Floats) -> Floats:
        return 1 / (1 + n.mean(axis=0))

    def contains(self, other: Family) -> bool:
        return isinstance(other, Binomial)


def _beyond_binomial(y: Floats, n: Floats, chance: Chance, alpha: Floats) -> Floats:
    """The log-density less the binomial's."""
    return log_rising(y, alpha / chance.p)[0] + log_rising(n - y, alpha / chance.q)[0] - log_rising(n, alpha)[0]
