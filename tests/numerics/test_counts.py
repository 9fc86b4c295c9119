"""Binomial, Poisson and gamma draws against their exact laws, and the special functions behind them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from rebjax.numerics import counts
from rebjax.numerics.special import log1p_parts, log_of_likelier, log_rising
from rebjax.numerics.streams import Streams, root_key
from rebjax.runtime.backend import host_function

COUNT = 40_000


def drawn(sampler, dtype, *columns, numbers=range(COUNT)):
    def draw(number, *columns):
        return sampler(Streams.start(root_key(1), number), *(jnp.tile(c[:, None], len(numbers)) for c in columns))

    return host_function(draw, brief=False)(np.array(numbers, np.int32), *(np.array(c, dtype) for c in columns))


def assert_follows(values, law):
    """Pearson's test, in up to 40 classes of about equal chance."""
    edges = np.unique(law.ppf(np.append(np.linspace(0.001, 0.999, 40), [0.0002, 0.9998])))
    edges = edges[law.sf(edges) > 1e-4]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(values)
    if len(edges):
        assert (
            stats.chisquare(np.bincount(np.searchsorted(edges, values), minlength=len(expected)), expected).pvalue
            > 1e-4
        )
    assert abs(values.mean(dtype=float) - law.mean()) <= 4.5 * law.std() / np.sqrt(len(values))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_poisson(dtype, optimised):
    means = [0, 1e-3, 0.7, 9.99, 10, 14.3, 250, 1e5, *[1e11] * (dtype == "float64")]
    for values, mean in zip(drawn(counts.poisson, dtype, means), means):
        assert_follows(values, stats.poisson(mean)) if mean < 1e9 else assert_follows(
            values, stats.norm(mean, mean**0.5)
        )


@pytest.mark.parametrize(("most", "dtype"), [(1, "float64"), (64, "float64"), (None, "float64"), (None, "float32")])
def test_binomial(most, dtype, optimised):
    cases = [
        (0, 0.3),
        (1, 0.3),
        (1, 0.999),
        (7, 0),
        (7, 1),
        (20, 0.5),
        (21, 0.48),
        (64, 0.6),
        (300, 0.97),
        (10**6, 2e-6),
    ]
    cases = [(n, p) for n, p in [*cases, (45, 0.25), (10**6, 0.3)] if most is None or n <= most]
    for values, case in zip(drawn(lambda *given: counts.binomial(*given, most), dtype, *zip(*cases)), cases):
        assert_follows(values, stats.binom(*case))


def test_gamma(optimised):
    shapes = [0.05, 0.9, 1, 3.3, 1e8]
    found = drawn(lambda streams, all_: jnp.vstack([counts.gamma(streams, 1, k) for k in all_]), "float64", shapes)
    for values, shape in zip(found, shapes):
        assert_follows(values, stats.gamma(shape, scale=1 / shape))


def test_a_draw_depends_on_neither_its_neighbours_nor_further_rows():
    many, one = (
        drawn(counts.poisson, "float64", [3, 40, 900], numbers=range(30)),
        drawn(counts.poisson, "float64", [3, 40], numbers=[17]),
    )
    assert_allclose(many[:2, 17], one[:, 0])


def test_special_functions():
    y = np.array([0, 1, 2, 7, 90, 4000.0])[:, None]
    alpha = np.array([0, 1e-8, 1e-3, 0.3, 1, 50])
    terms = [np.arange(n)[:, None] for n in y[:, 0]]
    expected = [[np.log1p(j * alpha).sum(axis=0) for j in terms], [(j / (1 + j * alpha)).sum(axis=0) for j in terms]]
    assert_allclose(log_rising(y, alpha), expected, rtol=1e-11, atol=1e-11)
    assert_allclose(log_rising(y, 1.0)[0], special.gammaln(y + 1), atol=1e-11)
    x = np.array([-0.9, -0.099, 1e-12, 0.099, 0.101, 1e6])
    assert_allclose(log1p_parts(x)[0], np.log1p(x), rtol=1e-13)
    chances = np.linspace(0.5, 1, 9)
    assert_allclose(host_function(log_of_likelier)(chances), np.log(chances), atol=1e-15)
