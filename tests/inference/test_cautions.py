"""A call that is known not to hold warns once and names a better one, and a sound call is silent."""

import warnings

import datasets
import numpy as np
import pytest
from inference.test_rule import SKEWED, data_set, split_plot
from scipy import stats

import rebjax as rj
from rebjax.inference.policy import default_scheme

pytestmark = pytest.mark.filterwarnings("error::rebjax.errors.CoverageWarning")


def ordinary(sd_u=1.0):
    return rj.fit("y ~ x + (1 | g)", datasets.clustered([5] * 30, seed=2, sd_u=sd_u))


def spreading():
    frame = datasets.clustered([5] * 30).assign(x=np.random.default_rng(1).exponential(size=150))
    return frame.eval("y = y + 2 * x * w")


def the_warning(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    assert [one.category for one in caught] == [rj.CoverageWarning]
    assert caught[0].filename == __file__
    return str(caught[0].message)


@pytest.mark.parametrize(
    ("model", "scheme", "method", "reason"),
    [
        (split_plot, None, "percentile", "too few clusters"),
        (lambda: ordinary(0.35), "preb1", "basic", "too imprecise"),
        (lambda: data_set(SKEWED), "parametric", "percentile", "heavy tails"),
        (lambda: rj.fit("y ~ x + (1 | g)", spreading()), "preb1", "percentile", "'x': the errors' spread"),
        (ordinary, "preb0", "percentile", "preb0 does not reproduce"),
        (ordinary, "within", "percentile", "keeps the outermost clusters"),
    ],
)
def test_a_bootstrap_interval_that_fails_says_why(model, scheme, method, reason):
    boot = rj.bootstrap(model(), scheme, 100, seed=0)
    message = the_warning(lambda: boot.confint(method=method))
    assert reason in message
    assert "model.confint()" in message


def test_normal_theory_warns_of_heavy_tails():
    assert "heavy tails" in the_warning(lambda: data_set(SKEWED).confint(method="profile"))
    assert "too imprecise" in the_warning(lambda: ordinary(0.35).confint(method="wald"))


def test_an_interval_of_zero_width_warns():
    boot = rj.bootstrap(ordinary(), "preb1", 100, seed=0).derive(lambda r: {"fixed": 0 * r["x"]})
    assert "'fixed': the interval has zero width" in the_warning(boot.confint)


@pytest.mark.parametrize("treated", [1, 2])
def test_a_term_that_rests_on_one_or_two_clusters_warns(treated):
    model = rj.fit("y ~ x + (1 | g)", datasets.clustered([5] * 30, sd_u=1).assign(x=lambda d: 1.0 * (d.g < treated)))
    assert "'x': one or two clusters" in the_warning(rj.bootstrap(model, "preb1", 100, seed=0).confint)
    assert "'x': one or two clusters" in the_warning(lambda: model.confint(method="wald"))
    with pytest.warns(rj.RebjaxWarning) as caught:
        model.confint(n_resamples=100, seed=0)
    assert sum("'x': one or two clusters" in str(one.message) for one in caught) == 1


def test_sound_calls_are_silent():
    model = ordinary()
    tables = [rj.bootstrap(model, scheme, 100, seed=0).confint() for scheme in (None, "parametric", "cluster")]
    tables += [model.confint(method=method, n_resamples=100, seed=0) for method in ("auto", "profile", "wald")]
    tables += [split_plot().confint(), data_set(SKEWED).confint(n_resamples=100, seed=0)]
    assert all((table["lower"] < table["upper"]).all() for table in tables)


def test_the_default_scheme_follows_the_outermost_clusters():
    def default(count):
        frame = datasets.clustered([2] * 2 * count).eval("h = g // 2")
        return default_scheme(rj.fit("y ~ x + (1 | h/g)", frame)._problem.model).name

    assert [default(count) for count in (3, 9, 10, 19, 20)] == ["parametric"] * 2 + ["cgr"] * 2 + ["cluster"]


def test_a_test_of_a_slope_allows_for_a_spread_that_only_rises_along_it():
    """The spread is no greater far from the mean of x than near it."""
    frame = datasets.clustered([8] * 30, seed=1).eval("y = 2 * x * w")
    null, full = (rj.fit(f"y ~ x + ({effects} | g)", frame) for effects in ("1", "x"))
    assert rj.compare(null, full, n_resamples=99, seed=0).scheme == "cgr_wild"


def test_tests_and_means_allow_for_effects_that_spread_more_in_one_arm():
    frame = datasets.clustered([6] * 60, seed=1).eval("arm = g < 15")
    effects = np.random.default_rng(0).normal(size=60)[frame["g"]]
    frame["y"] = frame["w"] + effects * np.where(frame["arm"], 4, 1)
    model = rj.fit("y ~ arm + (1 | g)", frame)
    options = {"n_resamples": 99, "seed": 0}
    assert rj.anova(model, **options).attrs["scheme"] == "wild(hc2, webb)"
    assert "effects' spread" in the_warning(lambda: rj.anova(model, "preb1", **options))
    pair = rj.bootstrap(model, n_resamples=999, seed=0).pairwise("arm").iloc[0]
    means = frame.groupby("g")["y"].mean()
    welch = stats.ttest_ind(means[:15], means[15:], equal_var=False).confidence_interval()
    assert pair["upper"] - pair["lower"] == pytest.approx(welch.high - welch.low, rel=0.15)


def test_tests_allow_for_a_spread_that_follows_the_tested_column():
    full, null = (rj.fit(f"y ~ {fixed} + (1 | g)", spreading()) for fixed in ("x", "1"))
    options = {"n_resamples": 99, "seed": 0}
    assert (
        rj.coef_test(full, terms="x", **options).attrs["scheme"]
        == rj.compare(null, full, **options).scheme
        == "cgr_wild"
    )
    assert "Use 'cgr_wild'" in the_warning(lambda: rj.coef_test(full, "preb1", terms="x", **options))
    assert "Use 'cgr_wild'" in the_warning(lambda: rj.compare(null, full, "parametric", **options))
    assert rj.coef_test(ordinary(), **options).attrs["scheme"] == "preb1"

    deviations = rj.resample(full, "cgr_wild", 4000, seed=0) - full.predict(random=False).to_numpy()
    assert deviations.var() == pytest.approx(full.varcomp.sum(), rel=0.03)
    assert np.corrcoef(deviations.var(axis=0), full.residuals() ** 2)[0, 1] > 0.97
