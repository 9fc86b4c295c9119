"""`coef_test` and `compare`."""

import datasets
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj

SIZES = np.bincount(datasets.small_data().g)


def test_wild_p_values_on_the_junior_school_project():
    table = rj.coef_test(datasets.model("jsp728"), "wild", 10_000, seed=0)
    assert table.p_value["gender[T.M]"] == pytest.approx(0.27, abs=0.025)
    assert table.p_value["class[T.nonmanual]"] == pytest.approx(0.066, abs=0.012)
    assert table.p_value["mathAge8"] == 1 / 10_001
    assert_allclose(table.t, datasets.model("jsp728").fixef / datasets.model("jsp728").se)


def test_p_values_are_uniform_under_the_null():
    by_t, by_ratio = [], []
    for seed in range(200):
        frame = datasets.clustered(SIZES, seed=seed)
        full = rj.fit("y ~ x + w + (1 | g)", frame)
        by_t.append(rj.coef_test(full, "preb1", 199, seed=seed, terms=["w"]).p_value["w"])
        by_ratio.append(rj.compare(rj.fit("y ~ x + (1 | g)", frame), full, n_resamples=199, seed=seed).p_value)
    assert stats.kstest(by_t, "uniform").pvalue > 0.01
    assert stats.kstest(by_ratio, "uniform").pvalue > 0.01


def test_an_intercept_only_model_gives_the_exact_t_test():
    frame = datasets.data("dyestuff").eval("Yield = Yield - 1490")
    exact = stats.ttest_1samp(frame.groupby("Batch").Yield.mean(), 0).pvalue
    table = rj.coef_test(rj.fit("Yield ~ 1 + (1 | Batch)", frame), "parametric", 20_000, seed=0)
    assert table.p_value["Intercept"] == pytest.approx(exact, abs=0.01)


def test_a_factor_column_is_dropped_alone():
    frame = datasets.small_data().assign(f=lambda d: np.array(list("abc"))[d.index % 3])
    frame = frame.assign(b=frame.f == "b", c=frame.f == "c")
    full, null = rj.fit("y ~ f + (1 | g)", frame), rj.fit("y ~ c + (1 | g)", frame)
    fits = [rj.fit(full.formula, frame.assign(y=y)) for y in rj.resample(null, "cgr", 30, seed=1)]
    t = np.abs([fit.fixef["f[T.b]"] / fit.se["f[T.b]"] for fit in [full, *fits]])
    assert rj.coef_test(full, "cgr", 30, seed=1, terms="f[T.b]").p_value.item() == (t >= t[0]).mean()


def test_compare_refits_both_models_by_ml_when_fixed_effects_differ():
    frame = datasets.small_data()
    result = rj.compare(datasets.small_model(), rj.fit("y ~ x + w + (1 | g)", frame), n_resamples=100, seed=0)
    null, full = datasets.small_model(False), rj.fit("y ~ x + w + (1 | g)", frame, reml=False)
    Y = rj.resample(null, "parametric", 100, seed=0)
    assert (result.reml, result.df) == (False, 1)
    assert result.statistic == pytest.approx(2 * (full.loglik - null.loglik))
    assert_allclose(result.null_distribution, 2 * (rj.refit(full, Y).loglik - rj.refit(null, Y).loglik), atol=1e-8)
    assert result.p_value == (1 + (result.null_distribution >= result.statistic).sum()) / 101


def test_machines_need_the_nested_effect():
    null = rj.fit("score ~ Machine + (1 | Worker)", datasets.data("machines"), reml=False)
    result = rj.compare(null, datasets.model("machines", False), "residual", 1000, seed=0)
    assert result.statistic == pytest.approx(68.4338, abs=1e-3)
    assert result.p_value == 1 / 1001
    assert (result.null_distribution == 0).mean() == pytest.approx(0.65, abs=0.06)  # Pinheiro and Bates's mixture


@pytest.mark.parametrize(("null", "full"), [("sleep_uncorrelated", "sleep_slope"), ("sleep", "sleep_ar1")])
def test_an_interior_null_follows_chi_squared(null, full):
    null, full = datasets.model(null), datasets.model(full)
    result = rj.compare(null, full, n_resamples=2000, seed=0)
    assert result.reml
    assert result.statistic == pytest.approx(2 * (full.loglik - null.loglik))
    assert result.null_distribution.mean() == pytest.approx(1, abs=0.15)


def test_coef_test_on_a_nested_model():
    table = rj.coef_test(datasets.model("machines"), "parametric", 5000, seed=0, terms=["Machine[T.B]"])
    assert table.p_value.item() == pytest.approx(2 * stats.t(10).sf(table.t.item()), abs=0.004)


def test_models_that_cannot_be_compared():
    frame, model = datasets.small_data(), datasets.small_model()
    larger = rj.fit("y ~ x + w + (1 | g)", frame)
    for null, full, message in [
        (larger, model, "smaller model first"),
        (rj.fit("y ~ w + (1 | g)", frame), model, "not nested.*'w'"),
        (model, model, "same model"),
        (rj.fit("y ~ 1 + (1 | g)", frame.iloc[:-1]), model, "same rows"),
        (rj.fit("y ~ offset(w) + (1 | g)", frame), model, "offset"),
        (datasets.model("sleep"), datasets.model("sleep_slope_only"), "lacks its random effect"),
    ]:
        with pytest.raises(rj.InputError, match=message):
            rj.compare(null, full)
    for scheme in ("cluster", "preb2", "reb1_adj"):
        with pytest.raises(rj.SchemeError, match="cannot impose a null.*'preb1'"):
            rj.coef_test(model, scheme)
    with pytest.raises(rj.SchemeError, match="about the random effects"):
        rj.compare(datasets.model("sleep"), datasets.model("sleep_slope"), "wild")
