"""Every family keeps the contract, against SciPy's distributions and automatic differentiation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rebjax.families import FAMILIES, Family
from rebjax.numerics.streams import Streams, root_key
from rebjax.runtime.backend import on_host

EVERY = [kind(link) for kind in FAMILIES.values() for link in kind.links]
DISPERSION = 0.3
LAWS = {
    "gaussian": lambda mean, n: stats.norm(mean, np.sqrt(DISPERSION)),
    "binomial": lambda mean, n: stats.binom(n.astype(int), mean),
    "poisson": lambda mean, n: stats.poisson(mean),
    "negative_binomial": lambda mean, n: stats.nbinom(1 / DISPERSION, 1 / (1 + DISPERSION * mean)),
    "gamma": lambda mean, n: stats.gamma(1 / DISPERSION, scale=DISPERSION * mean),
}
every_family = pytest.mark.parametrize("family", EVERY, ids=lambda family: f"{family.name}-{family.link}")


def rows(family):
    """Predictors, responses, trials and the dispersion; and SciPy's law of those responses."""
    eta = np.linspace(-2, 1.5, 40)[:, None]
    n = np.full(eta.shape, 12.0 if family.has_trials else 1.0)
    law = LAWS[family.name](family.mean(eta), n)
    dispersion = np.full(1, DISPERSION) if family.has_shape or family.has_errors else None
    return (eta, 1.0 * law.rvs(random_state=0), n, dispersion), law


@every_family
def test_the_density_and_the_variance(family):
    (eta, y, n, dispersion), law = rows(family)
    assert_allclose(family.log_density(eta, y, n, dispersion), (law.logpmf if family.is_discrete else law.logpdf)(y))
    assert_allclose(family.variance(family.mean(eta), n, DISPERSION), law.var())
    assert family.is_possible(y, n).all()
    assert (family.log_density(eta, 0 * y, 0 * n, dispersion) == 0).all()


@every_family
def test_the_derivatives_are_those_of_the_density(family):
    (eta, y, n, dispersion), _ = rows(family)
    own, automatic = family.derivatives(eta, y, n, dispersion), Family.derivatives(family, eta, y, n, dispersion)
    above, below = (family.log_density(eta + step, y, n, dispersion) for step in (1e-5, -1e-5))
    assert_allclose(own.score, (above - below) / 2e-5, atol=1e-6)
    assert_allclose(own.weight, automatic.weight, rtol=1e-7)
    assert_allclose(own.value_and_weight_slope()[1], automatic.value_and_weight_slope()[1], rtol=1e-6, atol=1e-9)
    value, slope = family.left_out_with_dispersion(y, dispersion)
    assert_allclose(
        own.value_and_weight_slope()[0] + value + family.left_out(y, n),
        automatic.value_and_weight_slope()[0],
        atol=1e-10,
    )
    if dispersion is not None:
        of_value, *others = own.in_dispersion()
        assert_allclose([of_value + slope, *others], automatic.in_dispersion(), atol=1e-9)


@every_family
def test_draws_follow_the_law(family):
    (eta, _, n, dispersion), law = rows(family)
    mean = family.mean(eta).repeat(2000, axis=1)
    with on_host():
        streams = Streams.start(root_key(0), jax.numpy.arange(2000))
        in_a_kernel = np.asarray(jax.jit(lambda *given: family.draw(streams, *given, None))(mean, n, dispersion))
    for drawn in (in_a_kernel, family.draw_on_host(np.random.default_rng(0), mean, n, DISPERSION)):
        below = law.cdf(drawn - family.is_discrete)
        shares = below + np.random.default_rng(1).random(drawn.shape) * (law.cdf(drawn) - below)
        assert stats.kstest(shares.ravel(), "uniform").pvalue > 0.001
