"""Models whose errors have known variances, against metafor, sae and theory."""

import json

import datasets
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meta_cases import MODELS, data, fit
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.schemes import SCHEMES

METAFOR = json.loads((datasets.ROOT / "tests" / "reference" / "meta.json").read_text())


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_metafors(name, method):
    model, expected = fit(name, reml=method == "REML"), METAFOR[f"{name}; {method}"]
    assert model.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose([model.fixef, model.se], [expected["fixef"], expected["se"]], atol=1e-5)
    assert_allclose(np.sort(model.varcomp.filter(like="var(")), expected["variances"], atol=1e-5)
    assert "var(Residual)" not in model.params


def test_the_icc_the_predictions_and_the_profile_are_metafors():
    model, expected = fit("rows"), METAFOR["one effect for each row"]
    assert rj.icc(model) == pytest.approx(expected["I2"], abs=1e-6)
    assert_allclose(model.fitted, expected["blups"], atol=1e-6)
    assert_allclose(
        model.confint(method="profile").iloc[2][["lower", "upper"]].tolist(), expected["profile"], atol=2e-4
    )


def test_the_bcg_trials():
    trials = pd.read_csv(datasets.shared_file("bcg.csv")).assign(row=range(13))
    model = rj.fit("yi ~ 1 + (1 | row)", trials, sampling_variance="vi")
    assert_allclose([*model.params, model.se.item()], [-0.7145324, 0.3132433, 0.1797815], atol=2e-6)


@pytest.mark.parametrize(("reml", "expected"), [(True, 0.01855033), (False, 0.01551751)])
def test_the_milk_areas(reml, expected):
    milk = pd.read_csv(datasets.shared_file("milk.csv"))
    model = rj.fit("yi ~ factor(MajorArea) + (1 | SmallArea)", milk, sampling_variance=milk.SD**2, reml=reml)
    assert model.varcomp.item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("v", [1e-9, 1e-4, 0.05, 30])
@pytest.mark.parametrize("n", [2, 8])
def test_equal_variances_leave_the_excess_of_the_sample_variance(n, v):
    frame = data()[:n].assign(v=v)
    model = rj.fit("y ~ 1 + (1 | row)", frame, sampling_variance="v")
    assert_allclose(model.params, [frame.y.mean(), max(frame.y.var() - v, 0)], rtol=1e-5, atol=1e-10)
    assert model.coefficients["df"].item() == pytest.approx(np.inf if model.singular else n - 1, rel=1e-3)


@settings(max_examples=10)
@given(st.integers(-6, 6), st.integers(0, 99), st.sampled_from(list(MODELS)))
def test_units_and_row_order_do_not_matter(power, seed, name):
    unit, model = 10.0**power, fit(name)
    changed = fit(name, data().sample(frac=1, random_state=seed).eval("y = y * @unit").eval("v = v * @unit ** 2"))
    assert_allclose(changed.fixef / unit, model.fixef, atol=1e-5)
    assert_allclose(changed.varcomp / unit**2, model.varcomp, atol=1e-5)


@pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")
@pytest.mark.parametrize("scheme", ["parametric", "cgr", "wild", "cluster", "preb1", "two_stage"])
def test_a_scheme_gives_about_the_models_standard_error(scheme):
    model = fit("studies" if scheme in ("preb1", "two_stage") else "rows", data()[:-1])
    ratio = rj.bootstrap(model, SCHEMES[scheme], 200, seed=0).replicates["Intercept"].std() / model.se["Intercept"]
    assert 0.8 < ratio < 1.3


def test_a_giant_study_leaves_the_interval_as_it_is():
    large, giant = (fit("rows", data()[:20].assign(v=np.append(v, 0.3 * np.ones(19)))) for v in (1e-3, 1e-9))
    widths = [np.diff(model.confint(n_resamples=200, seed=0)[["lower", "upper"]][:2]) for model in (large, giant)]
    assert_allclose(*widths, rtol=0.2)
    assert giant.plot().axes[0].get_xlabel() == "standard error"


def test_single_precision_and_responses_far_from_the_fit():
    model = fit("nested")
    Y = data().y.to_numpy() * np.array([[0], [0.1], [1], [8]])
    expected = [fit("nested", data().assign(y=y + 1e-9 * data().x)).params for y in Y]
    for dtype, tolerance in (("float64", 1e-4), ("float32", 2e-2)):
        assert_allclose(rj.refit(model, Y, dtype=dtype).params, expected, rtol=tolerance, atol=tolerance / 100)


def test_many_responses_with_their_own_variances_and_gaps():
    generator, frame = np.random.default_rng(0), data()
    Y = pd.DataFrame(frame.y.to_numpy()[:, None] + generator.normal(0, 0.2, (len(frame), 3))) * 100
    V = pd.DataFrame(frame.v.to_numpy()[:, None] * generator.uniform(0.5, 2, Y.shape)) * 100**2
    Y.iloc[:4, 1] = np.nan
    for variances in (V, V[0]):
        fits = rj.fit_many(Y, "~ x + (1 | row)", frame, sampling_variance=variances)
        for k in Y:
            alone = fit("rows", frame.assign(y=Y[k], v=V[k if variances is V else 0]).dropna())
            assert_allclose(fits.params.loc[k], alone.params, rtol=1e-4)
            assert fits.loglik[k] == pytest.approx(alone.loglik, abs=1e-6)


def test_the_derivative_of_the_variance_is_that_of_a_sample_variance():
    frame = data()[:8].assign(v=0.01)
    with jax.enable_x64():
        solve = rj.solver(rj.fit("y ~ 1 + (1 | row)", frame, sampling_variance="v"))
        gradient = jax.grad(lambda y: solve(y).params[1])(frame.y.to_numpy())
    assert_allclose(gradient, 2 * (frame.y - frame.y.mean()) / 7, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")
def test_the_further_calls():
    small, large = fit("studies", reml=False), fit("nested", reml=False)
    assert rj.compare(small, large, n_resamples=19, seed=0).statistic == pytest.approx(
        2 * (large.loglik - small.loglik)
    )
    assert fit("studies").diagnose(199, seed=0).loc["dispersion", "p_value"] < 0.05
    assert fit("rows").residuals("quantile").std() == pytest.approx(1, abs=0.1)
    by_kr = rj.fit("y ~ x + (1 | row)", data().assign(v=0.1), sampling_variance="v").marginal_means(
        "x", at={"x": [0]}, df="kenward_roger"
    )
    assert by_kr["df"].item() == pytest.approx(len(data()) - 2, rel=1e-3)
    power = rj.power(fit("rows"), "Intercept", effect=0.15, clusters=[30, 240], n_datasets=100, seed=0).table["power"]
    assert power[0] < 0.6 < 0.85 < power[1]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"v": lambda d: d.v.mask(d.row == 3, 0)}, {}, "'v' must be finite and above zero.*first at row 3"),
        ({"v": "large"}, {}, "sampling variances 'v' must be numbers"),
        ({}, {"weights": "v"}, "leave out weights"),
        ({}, {"family": "poisson"}, "goes with a Gaussian response"),
        ({}, {"dispersion": "~ x"}, "leave out correlation and dispersion"),
    ],
)
def test_a_mistake_is_named(changes, options, message):
    with pytest.raises(rj.InputError, match=message):
        fit("rows", data().assign(**changes), **options)


def test_models_with_other_variances_are_not_compared():
    with pytest.raises(rj.InputError, match="same weights"):
        rj.compare(fit("studies", data().eval("v = 2 * v")), fit("nested"))
