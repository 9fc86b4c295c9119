"""The rule behind `Fit.confint()`: what it picks, that studies run the same, and that it covers."""

import datasets
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.inference.diagnosis import Diagnosis, diagnose
from rebjax.inference.intervals.rule import decide
from rebjax.inference.policy import Recipe
from rebjax.inference.terms import Terms
from rebjax.runtime.settings import Settings
from rebjax.studies.automatic import simulated

ENDS = ["lower", "upper"]
SKEWED = rj.Scenario([5] * 30, effects="chi2", errors="chi2")


def split_plot(block_sd=1.0, reml=True):
    row, generator = np.arange(48), np.random.default_rng(1)
    y = row % 2 + block_sd * generator.normal(size=3)[row // 16] + generator.normal(size=12)[row // 4]
    frame = pd.DataFrame({"block": row // 16, "plot": row // 4, "dose": row % 2, "y": y + generator.normal(size=48)})
    return rj.fit("y ~ dose + (1 | block/plot)", frame, reml=reml)


def data_set(scenario, number=0, reml=True):
    Y, realised = datasets.simulate(scenario, number + 1)
    design = realised.problem.design
    return rj.fit_arrays(Y[number], design.X, design.levels[0].codes, names=design.columns, reml=reml)


def test_a_balanced_split_plot_gets_exact_t_intervals_and_compiles_nothing(compilations):
    model = split_plot()
    table = model.confint()
    assert table["method"].tolist() == ["wald"] * 2 + ["profile"] * 3
    assert_allclose(
        table.loc["dose", ENDS].astype(float), stats.t.interval(0.95, 35, model.fixef["dose"], model.se["dose"])
    )
    assert not compilations


def test_a_variance_at_zero_keeps_its_few_degrees_of_freedom():
    frame = datasets.data("dyestuff2")
    model = rj.fit("Yield ~ 1 + (1 | Batch)", frame)
    expected = stats.t.interval(0.95, 5, model.fixef.iloc[0], model.se.iloc[0])
    table = model.confint(statistic=rj.icc)
    assert_allclose(table[ENDS].iloc[0], expected, rtol=1e-3)
    assert table.loc["icc", "lower"] == 0
    assert 0.25 < table.loc["icc", "upper"] < 0.5  # the exact F interval ends at 0.33


def test_an_ml_fit_keeps_its_estimates_and_gets_the_intervals_of_reml():
    by_ml, by_reml = split_plot(reml=False), split_plot()
    assert_allclose(by_ml.confint()["estimate"], by_ml.params)
    assert_allclose(by_ml.confint()[ENDS], by_reml.confint()[ENDS])
    crowded = rj.fit(
        "y ~ factor(f) + (1 | g)",
        datasets.clustered([30] * 3).assign(f=np.arange(90) // 2 % 15 + np.arange(90) % 2 * 15),
        reml=False,
    )
    row = crowded.confint(0.8).loc["var(Residual)"]
    assert row["lower"] == row["estimate"]


def test_skewed_data_add_a_bootstrap_and_an_icc_agrees_with_its_ratio():
    model = data_set(SKEWED)
    statistics = [rj.icc, rj.variance_ratio, rj.contrast({"x": 2})]
    table, profile = (
        model.confint(method=m, n_resamples=400, seed=0, statistic=statistics) for m in ("auto", "profile")
    )
    assert table["method"].str.removesuffix(" + cluster studentized").tolist() == ["wald"] * 2 + ["profile"] * 4 + [
        "wald"
    ]
    assert ((table["lower"] <= profile["lower"] + 1e-6) & (profile["upper"] <= table["upper"] + 1e-6))[2:6].all()
    limits = table[ENDS]
    assert_allclose(limits.loc["icc"], limits.loc["variance_ratio"] / (1 + limits.loc["variance_ratio"]), rtol=1e-4)
    assert_allclose(limits.loc["contrast"], 2 * limits.loc["x"])


def test_a_skewed_variance_is_missed_less_often_than_by_the_bootstrap_t_alone(optimised):
    """Most samples understate such a variance, so an uncorrected interval lies below it far too often."""
    options = {"n_datasets": 400, "n_resamples": 200, "seed": 7}
    table = rj.study(SKEWED, ["auto", "cluster"], intervals="studentized", **options).table
    too_low = table.set_index(["term", "scheme"])["too_low"]["var(Intercept | cluster)"]
    assert too_low["auto"] < 0.075 < 0.1 < too_low["cluster"]


def test_a_drawn_seed_repeats_the_call():
    model = data_set(SKEWED)
    first = model.confint(n_resamples=100)
    pd.testing.assert_frame_equal(model.confint(n_resamples=100, seed=first.attrs["seed"]), first)


def test_statistics_of_the_response_and_predictions_are_bootstrapped():
    model = datasets.small_model()
    for statistic, name in (
        (rj.cluster_means(model), "basic"),
        (lambda r: {"mean": r.y.mean(), "b": r["x"]}, "percentile"),
    ):
        table = model.confint(n_resamples=300, seed=0, statistic=statistic)
        expected = rj.bootstrap(model, "cgr", 300, seed=0, statistic=statistic).confint()
        rough = table["method"] == f"cgr {name}"
        assert rough.sum() == (12 if name == "basic" else 1)
        assert_allclose(table[rough][["estimate", *ENDS]], expected[rough][["estimate", *ENDS]])
    assert_allclose(table[ENDS].loc["b"], table[ENDS].loc["x"])


def test_a_bootstrap_that_mostly_fails_is_not_used():
    frame = datasets.clustered([5] * 30).eval("f = g * (g < 6)")
    model = rj.fit("y ~ x + factor(f) + (1 | g)", frame)
    with pytest.warns(rj.RebjaxWarning, match="refits failed.*not used"):
        table = model.confint(n_resamples=100, seed=0)
    assert table.loc["x", "method"] == "wald"


def test_a_batch_of_data_sets_gets_what_each_gets_alone():
    scenario = SKEWED.realise(0)
    fits = simulated(scenario, 0, range(4), Settings.of())

    def wide(recipe: Recipe, needed):
        return np.array([-1.0, 0.5])[:, None] * np.ones((4, 1, len(needed)))

    together = decide("auto", Diagnosis(fits, Terms(fits.problem)), 0.9, wide)
    for number in range(4):
        model = data_set(SKEWED, number)
        shift = np.array([1, 2, 0, 0])[:, None, None]
        alone = decide("auto", diagnose(model._problem), 0.9, lambda *a, s=shift: wide(*a) + s)
        assert_allclose(alone.limits[..., 0], (together.limits + shift)[..., number], rtol=1e-4, atol=1e-7)
        assert (alone.methods[:, 0] == together.methods[:, number]).all()


def test_a_study_of_the_rule_covers_and_resumes(tmp_path):
    options = {"n_datasets": 400, "n_resamples": 200, "seed": 7, "checkpoint": tmp_path}
    result = rj.study(SKEWED, ["auto", "profile"], **options)
    auto, profile = (
        result.table.query(f"scheme == interval == '{name}'").set_index("term") for name in ("auto", "profile")
    )
    assert (auto["coverage"] > [0.92, 0.92, 0.87, 0.92, 0.87]).all()  # few clusters show little of a skewed law
    assert profile["coverage"]["var(Residual)"] < 0.7
    pd.testing.assert_frame_equal(rj.study(SKEWED, ["auto", "profile"], **options).table, result.table)
    result.save(tmp_path / "study.npz")
    pd.testing.assert_frame_equal(rj.load(tmp_path / "study.npz").table, result.table)
    with pytest.raises(rj.InputError, match="among the schemes"):
        rj.study(SKEWED, "preb1", intervals="auto", n_datasets=2)


def test_normal_data_are_seldom_doubted_and_skewed_data_nearly_always():
    rates = []
    for scenario in (rj.Scenario([5] * 30).realise(0), SKEWED.realise(0)):
        fits = simulated(scenario, 0, range(500), Settings.of())
        rates.append([flags.mean() for flags in Diagnosis(fits, Terms(fits.problem)).normality])
    assert 0.07 < rates[0][0] < 0.2
    assert max(rates[0][1:]) < 0.03
    assert rates[1][0] > 0.98


def test_a_function_of_the_shape_is_lengthened_toward_more_dispersion():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(40), 8)
    mean = np.exp(1 + generator.exponential(size=40))[g]
    model = rj.fit("y ~ 1 + (1 | g)", {"y": generator.gamma(2, mean / 2), "g": g}, family="gamma")
    statistic = lambda r: {"log": jnp.log(r["shape"])}  # noqa: E731
    row = model.confint(n_resamples=300, seed=0, statistic=statistic).loc["log"]
    plain = rj.bootstrap(model, "cluster", 300, seed=0).derive(statistic).confint(method="studentized").loc["log"]
    assert row["method"] == "profile + cluster studentized"
    assert row["estimate"] - row["lower"] > 1.2 * (plain["estimate"] - plain["lower"])
