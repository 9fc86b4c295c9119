"""Quantile residuals, `Fit.diagnose` and `Fit.plot`. benchmarks/checks.py measures the checks' error rates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from family_cases import FAMILIES, data, fit, formula
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj

GENERATOR_SEED, G = 5, np.repeat(np.arange(30), 10)


def counts(fault=None):
    generator = np.random.default_rng(GENERATOR_SEED)
    x, effects = generator.normal(size=300), 0.5 * generator.normal(size=30)
    effects[0] = 3.5 if fault == "odd cluster" else effects[0]
    mean = np.exp(1.3 + 0.3 * x + effects[G]) * (generator.gamma(3, 1 / 3, 300) if fault == "overdispersion" else 1)
    y = generator.poisson(mean) * (generator.random(300) > (0.2 if fault == "zeros" else 0))
    y[17] += 25 * (fault == "outlier")
    return pd.DataFrame({"y": y, "x": x, "g": G})


def poisson(fault=None, **options):
    return rj.fit("y ~ x + (1 | g)", counts(fault), family="poisson", **options)


def test_a_quantile_residual_lies_within_its_responses_step():
    model = poisson()
    shares = stats.norm.cdf(model.residuals("quantile", seed=0))
    law = stats.poisson(model.fitted)
    assert ((law.cdf(model.y - 1) <= shares) & (shares <= law.cdf(model.y))).all()
    assert model.residuals("quantile", seed=0).equals(model.residuals("quantile", seed=0))
    assert not model.residuals("quantile", seed=0).equals(model.residuals("quantile", seed=1))


@pytest.mark.parametrize(
    "name", ["hurdle gamma", "zero-inflated beta-binomial", "ordinal, cloglog", "hurdle negative binomial"]
)
def test_quantile_residuals_of_a_right_model_are_normal(name):
    column = FAMILIES[name][0].removeprefix("cbind(").partition(",")[0]
    frame = data().assign(**{column: rj.resample(fit(name), "parametric", 1, seed=1)[0]})
    residuals = rj.fit(formula(name), frame, **FAMILIES[name][1]).residuals("quantile", seed=0)
    assert stats.kstest(residuals, "norm").pvalue > 0.05


def test_a_gaussian_quantile_residual_is_the_normalized_one():
    for options in ({}, {"correlation": rj.AR1()}, {"dispersion": "~ arm"}):
        model = rj.fit("log(amount) ~ x + (1 | plot)", data(), **options)
        assert_allclose(model.residuals("quantile"), model.residuals("normalized"))


def test_a_right_model_passes_every_check_and_gets_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", rj.RebjaxWarning)
        table = poisson().diagnose(199, seed=0)
    assert (table["p_adjusted"] > 0.05).all()
    assert (table["p_adjusted"] >= table["p_value"]).all()
    assert "No check has" in str(table)


@pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")
@pytest.mark.parametrize(
    ("fault", "check", "advice"),
    [
        ("zeros", "zeros", "zero_inflation='~ 1'"),
        ("overdispersion", "dispersion", "family='negative_binomial'"),
        ("outlier", "outliers", "far out"),
        ("odd cluster", "kurtosis(Intercept | g)", "heavy tails"),
    ],
)
def test_each_fault_fails_its_check(fault, check, advice):
    table = poisson(fault).diagnose(299, seed=0)
    assert table.loc[check, "p_adjusted"] < 0.05
    assert advice in str(table)


def test_far_too_many_zeros_get_a_warning_that_the_remedy_ends():
    with pytest.warns(rj.RebjaxWarning) as caught:
        poisson("zeros")
    assert any(
        "zeros, where this poisson model expects" in str(w.message) and "zero_inflation='~ 1'" in str(w.message)
        for w in caught
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", rj.RebjaxWarning)
        poisson("zeros", zero_inflation="~ 1")


def test_a_gaussian_response_that_wants_a_logarithm_fails_until_it_gets_one():
    generator = np.random.default_rng(0)
    frame = counts().assign(
        y=lambda d: np.exp(0.5 * d["x"] + 0.4 * generator.normal(size=30)[G] + 0.4 * generator.normal(size=300))
    )
    raw, logged = (rj.fit(f"{y} ~ x + (1 | g)", frame).diagnose(299, seed=0)["p_adjusted"] for y in ("y", "log(y)"))
    assert (raw[["spread", "skewness(Residual)"]] < 0.05).all()
    assert (logged > 0.05).all()


def test_the_plot_shows_the_residuals_the_frequencies_and_each_effect():
    model = fit("ordinal, logit", "crossed slopes")
    cloud, _, frequencies, *effects = model.plot(seed=3).axes
    assert_allclose(
        cloud.collections[0].get_offsets(), np.column_stack([model.fitted, model.residuals("quantile", seed=3)])
    )
    assert [bar.get_height() for bar in frequencies.patches] == data()["rating"].value_counts().sort_index().tolist()
    assert_allclose(frequencies.lines[0].get_ydata(), model.predict().sum())
    assert len(effects) == 3
