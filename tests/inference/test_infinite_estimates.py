"""An arm without events, a zero inflation that goes to nothing, and a category that a replicate loses."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import rebjax as rj

pytestmark = pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")


@functools.cache
def data():
    generator, g = np.random.default_rng(3), np.repeat(np.arange(12), 10)
    u, treated, x = 0.6 * generator.normal(size=12)[g], np.arange(120) % 2, generator.normal(size=120)
    event = (generator.random(120) < special.expit(u - 1)) * (1 - treated)
    count = generator.binomial(6, special.expit(u))  # with fewer zeros than a Poisson's
    rating = np.digitize(u + 0.5 * x + generator.logistic(size=120), [-4.2, -0.5, -0.42, 1.5])
    return pd.DataFrame({"g": g, "treated": treated, "x": x, "event": event, "count": count, "rating": rating})


def binomial(formula, **options):
    return rj.fit(f"event ~ {formula} + (1 | g)", data(), family="binomial", **options)


@pytest.mark.parametrize(("column", "sign"), [("treated", -1), ("I(1 - treated)", 1)])
def test_an_arm_without_events_has_a_likelihood_ratio_test_and_one_finite_limit(column, sign):
    with pytest.warns(rj.RebjaxWarning, match="separated by.*60 row.*are all 0.*likelihood ratio"):
        model = binomial(column)
    assert (model.fixef[column], model.se[column]) == (sign * np.inf, np.inf)
    of_other_arm = rj.fit("event ~ 1 + (1 | g)", data().query("treated == 0"), family="binomial")
    assert model.loglik == pytest.approx(of_other_arm.loglik, abs=1e-6)

    ratio = 2 * (model.loglik - binomial("1").loglik)
    assert model.coefficients.loc[column, "p_value"] == pytest.approx(stats.chi2.sf(ratio, 1), rel=1e-4)
    assert rj.anova(model, n_resamples=39, seed=0).loc[column, ["F", "p_value"]].tolist() == pytest.approx(
        [ratio, 0.025]
    )

    lower, upper = model.confint(method="profile").loc[column, ["lower", "upper"]]
    finite, infinite = (lower, upper)[::sign]
    assert infinite == sign * np.inf
    at_limit = binomial(f"offset({finite} * {column})")
    assert 2 * (model.loglik - at_limit.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_the_risk_in_that_arm_has_an_upper_limit_but_no_bootstrap_interval():
    model = binomial("treated")
    risk = model.confint(method="profile", statistic=rj.predicted_means(model, {"treated": [1]})).iloc[-1]
    assert risk["lower"] == 0
    assert 0.005 < risk["upper"] < 3 / 60  # the rule of three is for one side at 95%, and for the average cluster
    boot = rj.bootstrap(model, n_resamples=40, seed=0)
    with pytest.warns(rj.RebjaxWarning, match="No bootstrap interval for 'treated'"):
        table = boot.confint()
    assert table.loc["treated", ["lower", "upper"]].isna().all()
    assert np.isfinite(boot.summary().loc["Intercept"]).all()


def test_an_ordinal_arm_in_the_lowest_category_is_separated():
    frame = data().assign(rating=data()["rating"] * (1 - data()["treated"]))
    with pytest.warns(rj.RebjaxWarning, match="separated by 'treated'"):
        model = rj.fit("rating ~ treated + (1 | g)", frame, family="ordinal")
    assert model.fixef["treated"] == -np.inf
    assert np.isfinite(model.varcomp).all()


def test_a_zero_inflation_that_goes_to_nothing_leaves_the_plain_fit():
    with pytest.warns(rj.RebjaxWarning, match=r"goes to 0 or 1.*no finite estimate of 'zero_inflation\(Intercept\)'"):
        model = rj.fit("count ~ x + (1 | g)", data(), family="poisson", zero_inflation="~ 1")
    plain = rj.fit("count ~ x + (1 | g)", data(), family="poisson")
    assert model.singular
    assert model.params.iloc[-1] == -np.inf
    assert_allclose([model.loglik, *model.fixef, *model.se], [plain.loglik, *plain.fixef, *plain.se], atol=1e-5)
    lower, upper = model.confint(method="profile").iloc[-1][["lower", "upper"]]
    assert lower == -np.inf
    assert -5 < upper < -2

    boot = rj.bootstrap(model, n_resamples=100, seed=0)
    n_at_boundary, summary = (boot.status == "boundary").sum(), boot.summary()
    assert 30 < n_at_boundary < 90  # so the others did leave it
    assert summary["infinite"].tolist() == [0, 0, 0, n_at_boundary]
    assert_allclose(summary["se"][:2], plain.se, rtol=0.25)
    assert f"{n_at_boundary} boundary" in repr(boot)


def test_a_replicate_that_loses_a_category_is_the_fit_without_it():
    model = rj.fit("rating ~ x + (1 | g)", data(), family="ordinal")
    boot, responses = (
        rj.bootstrap(model, n_resamples=60, seed=0),
        np.asarray(rj.resample(model, "parametric", 60, seed=0)),
    )
    lacks = np.array([[category not in response for category in range(5)] for response in responses])
    assert ((boot.status == "boundary") == lacks.any(axis=1)).all()
    assert boot.summary()["infinite"].tolist() == [0, 0, lacks[:, 0].sum(), 0, 0, 0]
    for category in (0, 2):
        b = lacks[:, category].argmax()
        assert lacks[b, category]
        without = rj.fit("rating ~ x + (1 | g)", data().assign(rating=responses[b]), family="ordinal")
        assert_allclose(boot.replicates.iloc[b, :2], without.params[:2], atol=1e-4)
    assert np.isfinite(boot.confint(method="studentized").loc["x"]).all()


@pytest.mark.parametrize("random", [False, "average"])
def test_the_mean_of_an_arm_without_events_is_not_taken_as_known(random):
    frame = data().assign(arm=np.where(data().treated, "empty", np.array(["a", "b"])[np.arange(120) // 2 % 2]))
    model = rj.fit("event ~ arm + (1 | g)", frame, family="binomial")
    others = rj.fit("event ~ arm + (1 | g)", frame.query("treated == 0"), family="binomial")
    boot = rj.bootstrap(model, "parametric", 39, seed=0)
    with pytest.warns(rj.RebjaxWarning, match="1 row.*end of its range"):
        means = boot.marginal_means("arm", scale="response", random=random).set_index("arm")
    assert_allclose(means.loc["empty", ["lower", "upper"]], [0, 1], atol=1e-12)
    assert_allclose(boot.predict(frame[1:2], random=random)[["lower", "upper"]], [[0, 1]], atol=1e-12)

    pairs, expected = (fit.pairwise("arm", scale="ratio", random=random) for fit in (model, others))
    assert pairs["p_value"].isna().tolist() == [False, True, True]
    assert_allclose(pairs[["lower", "upper"]], [expected[["lower", "upper"]].iloc[0], [0, np.inf], [0, np.inf]], 1e-2)


def test_an_empty_arm_in_both_parts_of_a_zero_inflation_is_named():
    frame = data().eval("count = count * (1 - treated) * (x < 0.5)")
    with pytest.warns(rj.RebjaxWarning, match="zero_inflation has 'treated' too"):
        rj.fit("count ~ treated + (1 | g)", frame, family="poisson", zero_inflation="~ treated")


def test_many_responses_at_a_boundary_have_fits():
    Y = pd.DataFrame({"whole": data().rating.clip(1), "short": data().rating.clip(2)})
    with warnings.catch_warnings(action="error"):
        fits = rj.fit_many(Y, "~ x + (1 | g)", data(), family="ordinal")
    assert fits.status["short"] == "boundary"
    alone = rj.fit("rating ~ x + (1 | g)", data().assign(rating=Y.short), family="ordinal")
    assert fits.params.loc["short", "x"] == pytest.approx(alone.fixef["x"], abs=1e-3)
