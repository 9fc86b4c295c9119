"""Every family keeps the contract, against SciPy's distributions and automatic differentiation."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from rebjax.families import FAMILIES, Family, with_zeros
from rebjax.numerics.gamma_function import RisingSums, log_gamma
from rebjax.numerics.streams import Streams, root_key
from rebjax.runtime.backend import on_host

DISPERSION, ZERO_LOGIT, THRESHOLDS, CATEGORIES = 0.3, -0.6, (-1.5, -0.2, 1.0), (1.0, 2.0, 4.0, 7.0)
INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
}
LAWS = {
    "gaussian": lambda mean, n: stats.norm(mean, np.sqrt(DISPERSION)),
    "binomial": lambda mean, n: stats.binom(n, mean),
    "poisson": lambda mean, n: stats.poisson(mean),
    "negative_binomial": lambda mean, n: stats.nbinom(1 / DISPERSION, 1 / (1 + DISPERSION * mean)),
    "gamma": lambda mean, n: stats.gamma(1 / DISPERSION, scale=DISPERSION * mean),
    "beta": lambda mean, n: stats.beta(mean / DISPERSION, (1 - mean) / DISPERSION),
    "beta_binomial": lambda mean, n: stats.betabinom(n, mean / DISPERSION, (1 - mean) / DISPERSION),
}
PLAIN = [kind(link) for kind in FAMILIES.values() for link in kind.links]
PLAIN = [replace(family, values=CATEGORIES) if family.has_thresholds else family for family in PLAIN]
WITH_ZEROS = [with_zeros(kind(kind.links[0]), argument) for kind in FAMILIES.values() for argument in kind.zero_models]
every_family = pytest.mark.parametrize("family", PLAIN + WITH_ZEROS, ids=lambda family: f"{family.title}-{family.link}")


class Law:
    """One row's distribution function, log-density and first two moments, from SciPy and the definitions."""

    def __init__(self, family, eta, n):
        inverse = INVERSE_LINKS[family.link]
        if family.has_thresholds:
            chances = np.diff([0, *inverse(np.array(THRESHOLDS) - eta), 1])
            self.base = stats.rv_discrete(values=(np.array(CATEGORIES, int), chances))()
        else:
            self.base = LAWS[family.name](inverse(eta), int(n))
        self.is_discrete = family.is_discrete
        self.share = 1.0  # of the base's law, above zero
        if family.plain is not family:
            self.share = special.expit(-ZERO_LOGIT) / (self.base.sf(0) if "hurdle" in family.title else 1)
        self.has_zeros = family.plain is not family
        self.mean = self.share * self.base.mean()
        self.variance = self.share * (self.base.var() + self.base.mean() ** 2) - self.mean**2

    def cdf(self, y):
        return np.where(y < 0, 0, 1 - self.share * self.base.sf(y)) if self.has_zeros else self.base.cdf(y)

    def log_density(self, y):
        if self.has_zeros and y == 0:
            return np.log(self.cdf(0))
        return np.log(self.share) + (self.base.logpmf if self.is_discrete else self.base.logpdf)(y)


def rows(family):
    """Predictors, responses, trials and the family's own values; and the law of each row."""
    is_risk = family.has_trials and family.link == "log"
    eta = np.linspace(-2, -0.2 if is_risk else 1.0, 24)[:, None]
    n = np.full(eta.shape, 12.0 if family.has_trials else 1.0)
    own = THRESHOLDS if family.has_thresholds else (DISPERSION,) * bool(family.shape or family.has_errors)
    own = tuple(np.full(1, value) for value in own + (ZERO_LOGIT,) * (family.plain is not family))
    y = 1.0 * family.draw_on_host(np.random.default_rng(0), eta, n, own)
    return (eta, y, n, own), [Law(family, *row) for row in np.hstack([eta, n])]


@every_family
def test_the_density_the_distribution_and_the_moments(family):
    (eta, y, n, own), laws = rows(family)
    assert_allclose(family.log_density(eta, y, n, own)[:, 0], list(map(Law.log_density, laws, y[:, 0])), atol=1e-7)
    assert_allclose(family.cumulative(eta, y, n, own)[:, 0], list(map(Law.cdf, laws, y[:, 0])), atol=1e-9)
    assert_allclose((family.n_trials(n) * family.expected(eta, own))[:, 0], [law.mean for law in laws])
    assert_allclose(family.variance(eta, n, own)[:, 0], [law.variance for law in laws])
    assert family.is_possible(y, n).all()
    assert (family.log_density(eta, 0 * y, 0 * n, own) == 0).all()


@every_family
def test_the_derivatives_are_those_of_the_density(family):
    (eta, y, n, own), _ = rows(family)
    step = 1e-5

    def value_score_and_weight(eta, own):
        derivatives = family.derivatives(eta, y, n, own)
        value = derivatives.value_and_weight_slope()[0] + family.left_out_with_own(y, n, own)[0] + family.left_out(y, n)
        return np.array([value, derivatives.score, derivatives.weight])

    derivatives = family.derivatives(eta, y, n, own)
    assert_allclose(value_score_and_weight(eta, own)[0], family.log_density(eta, y, n, own), atol=1e-9)
    in_eta = (value_score_and_weight(eta + step, own) - value_score_and_weight(eta - step, own)) / (2 * step)
    expected = [derivatives.score, -derivatives.weight, derivatives.value_and_weight_slope()[1]]
    assert_allclose(in_eta, expected, rtol=1e-5, atol=1e-6)
    assert (derivatives.positive_weight >= -1e-12).all()

    left_out_slopes = family.left_out_with_own(y, n, own)[1]
    for j, (slopes, left_out) in enumerate(zip(derivatives.in_own(), left_out_slopes, strict=True)):
        above, below = ((*own[:j], own[j] + change, *own[j + 1 :]) for change in (step, -step))
        in_own = (value_score_and_weight(eta, above) - value_score_and_weight(eta, below)) / (2 * step)
        assert_allclose(in_own, [slopes.value + left_out, slopes.score, slopes.weight], rtol=1e-5, atol=1e-6)


@every_family
def test_padding_adds_nothing(family):
    (eta, y, n, own), _ = rows(family)
    derivatives = family.derivatives(eta, 0 * y, 0 * n, own)
    value, slopes = family.left_out_with_own(0 * y, 0 * n, own)
    parts = derivatives.score, derivatives.weight, derivatives.value_and_weight_slope(), derivatives.in_own()
    assert all(np.abs(part).max() < 1e-14 for part in jax.tree.leaves((parts, value, slopes)))


def test_automatic_derivatives_serve_a_family_with_two_values_of_its_own():
    family = with_zeros(FAMILIES["gamma"]("log"), "hurdle")
    (eta, y, n, own), _ = rows(family)
    written, automatic = family.derivatives(eta, y, n, own), Family.derivatives(family, eta, y, n, own)
    assert_allclose([automatic.score, automatic.weight], [written.score, written.weight], atol=1e-10)
    for own_slopes, left_out, slopes in zip(
        written.in_own(), family.left_out_with_own(y, n, own)[1], automatic.in_own()
    ):
        assert_allclose(slopes, own_slopes._replace(value=own_slopes.value + left_out), atol=1e-9)


@every_family
def test_draws_follow_the_law(family):
    (eta, _, n, own), laws = rows(family)
    eta = eta.repeat(2000, axis=1)
    with on_host():
        streams = Streams.start(np.asarray(root_key(0)), np.arange(2000, dtype=np.int32))
        for_replicates = np.asarray(family.draw(streams, eta, n, own, None))
    for drawn in (for_replicates, family.draw_on_host(np.random.default_rng(0), eta, n, own)):
        at_most = np.array([law.cdf(row) for law, row in zip(laws, drawn)])
        below = np.array(
            [law.cdf(row - np.where(family.is_discrete | (row == 0), 0.5, 0)) for law, row in zip(laws, drawn)]
        )
        shares = below + np.random.default_rng(1).random(drawn.shape) * (at_most - below)
        assert stats.kstest(shares.ravel(), "uniform").pvalue > 0.001


def test_log_gamma_and_its_derivatives_are_scipys():
    x = np.geomspace(1e-6, 1e5, 200)
    result = log_gamma(x)
    stirling = (x - 0.5) * np.log(x) - x + np.log(2 * np.pi) / 2
    assert_allclose(result.remainder + stirling, special.gammaln(x), rtol=1e-12, atol=1e-12)
    assert_allclose(result.digamma_less_log + np.log(x), special.digamma(x), rtol=1e-11, atol=1e-12)
    assert_allclose([result.trigamma, result.tetragamma], special.polygamma([[1], [2]], x), rtol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 2e-4)])
@pytest.mark.parametrize("step", [0, 1e-8, 1e-3, 0.3, 50])
def test_rising_sums_are_the_sums_even_as_the_step_vanishes(step, dtype, tolerance):
    counts, start = np.array([0, 1, 8, 9, 10, 37, 2000]), 0.07
    sums = RisingSums(counts.astype(dtype), np.full(1, start, dtype), np.full(1, step, dtype))
    for power in (1, 2, 3):
        terms = [(start + np.arange(count) * step) ** -power for count in counts]
        assert_allclose(sums.plain(power), [own.sum() for own in terms], rtol=tolerance)
        assert_allclose(sums.weighted(power), [own @ np.arange(len(own)) for own in terms], rtol=tolerance)
