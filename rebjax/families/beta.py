"""Proportions strictly between 0 and 1, which are no counts of trials, such as the share of ground that a plant covers.

With mean p, q = 1 - p and shape phi, the response is Beta(p phi, q phi) (Ferrari and Cribari-Neto 2004). With R the
remainder of Stirling's formula and K = p log(p / y) + q log(q / (1 - y)), its log-density is

    log(phi p q / (2 pi)) / 2 - phi K - log(y (1 - y)) + R(phi) - R(p phi) - R(q phi).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.families import links
from rebjax.families.base import Derivatives, Family, Observed, Shape, Slopes
from rebjax.families.latent import LATENT_ERRORS, Chance
from rebjax.families.parts import Own
from rebjax.numerics import counts
from rebjax.numerics.gamma_function import log_gamma
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import beyond_tangent, stirling_remainder
from rebjax.numerics.stacks import log, log_of_any_size
from rebjax.numerics.streams import Streams

_LEAST_SHARE_OF_EXPECTED = 0.5  # of a row's expected information, that a Newton step for the modes gives it


@dataclass(frozen=True)
class Beta(Family):
    name = "beta"
    synonyms = ("beta_family",)
    links = tuple(LATENT_ERRORS)
    shape = Shape("Beta: variance = mean (1 - mean) / (1 + shape)", can_be_infinite=False)
    zero_models = ("hurdle",)
    possible_values = "numbers strictly between 0 and 1"
    distribution_variance_in_words = "of a row at the overall mean, by the delta method"

    def checked(self, response: Observed) -> tuple[np.ndarray, None]:
        y = response.y
        response.refuse_weights(self.name, "For successes among trials, use family='beta_binomial'.")
        response.refuse(
            (y < 0) | (y > 1), "outside 0 to 1", "A beta response is a proportion. Divide a percentage by 100."
        )
        otherwise = "For successes among trials, use family='beta_binomial'."
        response.refuse(
            y == 0, "exactly 0", f"A beta response is not. To model the zeros, add hurdle='~ 1'. {otherwise}"
        )
        response.refuse(
            y == 1,
            "exactly 1",
            f"A beta response is not. To model the ones, fit I(1 - y) with hurdle='~ 1'. {otherwise}",
        )
        return y, None

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return (y > 0) & (y < 1)

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        xp = namespace(eta, y)
        shape = 1 / own[0]
        curve = LATENT_ERRORS[self.link].curve(eta)
        p, q = xp.exp(curve.log_below), xp.exp(curve.log_above)
        log_y, log_rest = _logs(y, n)
        divergence = p * beyond_tangent(log_y - curve.log_below) + q * beyond_tangent(log_rest - curve.log_above)
        stirling = (xp.log(shape / (2 * np.pi)) + curve.log_below + curve.log_above) / 2 - shape * divergence
        remainders = stirling_remainder(shape) - stirling_remainder(p * shape) - stirling_remainder(q * shape)
        return n * (stirling + remainders - log_y - log_rest)

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        chance = Chance.at(self.link, eta)
        return np.asarray(scipy.special.betainc(chance.p / own[0], chance.q / own[0], y.clip(0, 1)))

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        mean = self.mean(eta)
        return mean * (1 - mean) * own[0] / (1 + own[0])

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        chance = Chance.at(self.link, eta)
        return n * _off_the_ends(counts.beta(streams, chance.p / own[0], chance.q / own[0]))

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        chance = Chance.at(self.link, eta)
        return np.asarray(_off_the_ends(generator.beta(chance.p / own[0], chance.q / own[0])))

    def distribution_variance(self, mean: Callable[[], Floats], own: Own) -> Floats:
        average = mean()
        slope = LATENT_ERRORS[self.link].density_at_chance(average)
        return average * (1 - average) * own[0] / (1 + own[0]) / slope**2

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        """First in the mean p and in phi, and then by the chain rule."""
        xp = namespace(eta, y)
        shape = 1 / own[0]
        chance = Chance.at(self.link, eta)
        p, q, curve, _ = chance
        of_p, of_q = log_gamma(p * shape), log_gamma(q * shape)
        log_y, log_rest = _logs(y, n)
        log_ratios = stored_apart(curve.log_below - log_y), stored_apart(curve.log_above - log_rest)

        first = n * shape * (log_ratios[1] - log_ratios[0] + of_q.digamma_less_log - of_p.digamma_less_log)
        second = -n * shape**2 * (of_p.trigamma + of_q.trigamma)
        score, weight = chance.score_and_weight(first, second)
        divergence = p * log_ratios[0] + q * log_ratios[1]

        def value_and_weight_slope() -> tuple[Floats, Floats]:
            value = (curve.log_below + curve.log_above) / 2 - shape * divergence - of_p.remainder - of_q.remainder
            third = n * shape**3 * (of_q.tetragamma - of_p.tetragamma)
            return n * value, chance.weight_slope(first, second, third)

        def in_own() -> tuple[Slopes]:
            of_value = -n * (divergence + p * of_p.digamma_less_log + q * of_q.digamma_less_log + own[0])
            of_first = first / shape - n * shape * (p * of_p.trigamma - q * of_q.trigamma)
            of_second = 2 * second / shape - n * shape**2 * (p * of_p.tetragamma + q * of_q.tetragamma)
            in_shape = of_value, *chance.score_and_weight(of_first, of_second)
            return (Slopes(*(-(shape**2) * slope for slope in in_shape)),)

        safe_weight = xp.maximum(weight, -_LEAST_SHARE_OF_EXPECTED * second * chance.density**2)
        return Derivatives(score, weight, value_and_weight_slope, in_own, safe_weight)

    def left_out(self, y: Floats, n: Floats) -> Floats:
        log_y, log_rest = _logs(y, n)
        return -n * (log_y + log_rest)

    def left_out_with_own(self, y: Floats, n: Floats, own: Own) -> tuple[Floats, tuple[Floats]]:
        shape = 1 / own[0]
        of_shape = log_gamma(shape)
        value = log(shape / (2 * np.pi)) / 2 + of_shape.remainder
        return n * value, (-n * shape * (shape * of_shape.digamma_less_log + 1),)

    def starting_own(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> tuple[float]:
        """From the squared residuals, whose mean is p q / (1 + phi)."""
        mean = np.asarray(links.mean(self.link, eta))
        share = np.clip((n * (y - mean) ** 2).sum() / (n * mean * (1 - mean)).sum(), 1e-7, 0.7)
        return (float(share / (1 - share)),)


def _logs(y: Floats, n: Floats) -> tuple[Floats, Floats]:
    """Of y and of 1 - y; finite on padding too."""
    xp = namespace(y, n)
    inside = xp.where(n > 0, y, 0.5)
    return stored_apart(log_of_any_size(inside)), stored_apart(log(1 - inside))


def _off_the_ends(drawn: Floats) -> Floats:
    """A draw can round to 0 or 1."""
    precision = np.finfo(drawn.dtype)
    return drawn.clip(precision.tiny, 1 - precision.epsneg)
