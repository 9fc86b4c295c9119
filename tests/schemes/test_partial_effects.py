"""Designs where Z lacks an intercept, or some clusters have no random effect."""

import datasets
import numpy as np
import pandas as pd
import pytest
from fixtures.make_corrected import partially_nested
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj


def slope_only():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(100), 10)
    x = generator.normal(size=len(g))
    y = 1 + (0.5 + 0.7 * generator.normal(size=100)[g]) * x + generator.normal(size=len(g))
    return rj.fit("y ~ x + (0 + x | g)", pd.DataFrame({"y": y, "x": x, "g": g}))


def a_variance_for_each_arm():
    frame = datasets.clustered([6] * 60, sd_u=1).eval("a = g % 2 * 1.0").eval("b = 1 - a")
    return rj.fit("y ~ a + (0 + a + b || g)", frame)


@pytest.mark.parametrize("scheme", ["preb1", "mreb1", "cgr"])
@pytest.mark.parametrize("design", [slope_only, partially_nested])
def test_responses_have_the_fitted_covariance(design, scheme):
    model = design()
    deviations = rj.resample(model, scheme, 4000, seed=0) - model.predict(random=False).to_numpy()
    (level,), (between, within) = model._problem.design.levels, model.varcomp
    same = np.equal.outer(level.codes, level.codes)
    expected = between * same * (level.Z @ level.Z.T) + within * np.eye(model.nobs)
    error = deviations.T @ deviations / len(deviations) - expected
    assert abs(error[same & ~np.eye(model.nobs, dtype=bool)].mean()) < 0.01  # no false random intercept
    assert abs(np.diag(error).mean()) < 0.03
    assert abs(deviations.mean()) < 0.01


@pytest.mark.parametrize("design", [slope_only, partially_nested, a_variance_for_each_arm])
def test_the_default_centres_on_the_fit_with_its_standard_errors(design):
    model = design()
    table = rj.bootstrap(model, n_resamples=2000, seed=0).summary()
    assert_allclose(table["se"][model.se.index], model.se, rtol=0.08)
    assert (table["bias"].abs() < 0.15 * table["se"]).all()


def test_cgr_draws_each_effect_from_the_units_that_have_one():
    model = partially_nested()
    drawn = rj.bootstrap(model, "cgr", 300, seed=0, statistic=lambda r: r.effects["g"][:15, 0]).replicates.iloc[:, 4:]
    own = model.ranef["g"].to_numpy()[:15, 0]
    assert_allclose(np.unique(drawn.round(9)), np.sort(stats.zscore(own)) * model.varcomp.iloc[0] ** 0.5, atol=1e-8)
