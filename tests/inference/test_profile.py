"""Profile and Wald intervals, against lme4, lmerTest, dense algebra and theory."""

import json
from pathlib import Path

import datasets
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import rebjax as rj

ENDS, CUTOFF = ["lower", "upper"], stats.chi2.ppf(0.95, 1)
IN_R = json.loads((Path(__file__).parents[1] / "reference" / "intervals.json").read_text())


def correlation(r):
    G = r.covariances["Subject"]
    return G[0, 1] / jnp.sqrt(G[0, 0] * G[1, 1])


@pytest.mark.parametrize("name", IN_R)
def test_an_ml_profile_is_that_of_lme4(name):
    model = datasets.model(name, reml=False)
    table = model.confint(method="profile", statistic=correlation if name == "sleep_slope" else None)
    theirs, p = dict(zip(IN_R[name]["terms"], np.array(IN_R[name]["profile"], float))), len(model.fixef)
    assert_allclose((table[ENDS][:p].T - np.array([*theirs.values()])[-p:].T) / model.se, 0, atol=1e-4)
    for term, limits in list(theirs.items())[:-p]:
        effect, _, group = term.removeprefix("sd_").partition("|")
        ours = "var(Residual)" if term == "sigma" else f"var({effect.strip('()')} | {group})"
        ours = ours.replace("Machine:Worker", "Worker:Machine")
        if term.startswith("cor_"):
            assert_allclose(table.loc["correlation", ENDS].astype(float), limits, atol=1e-4)
        elif np.isfinite(limits).all():  # lme4 cannot profile sigma beside a variance of zero
            assert_allclose(table.loc[ours, ENDS].astype(float) ** 0.5, limits, rtol=1e-4)
    assert set(table["method"]) == {"profile"}


@pytest.mark.parametrize("name", IN_R)
def test_wald_has_the_degrees_of_freedom_of_lmertest(name):
    model = datasets.model(name)
    half = stats.t.ppf(0.95, IN_R[name]["df"]) * model.se
    table = model.confint(0.9, "wald")[: len(half)]
    assert_allclose([model.fixef - table["lower"], table["upper"] - model.fixef], [half, half], rtol=1e-5)


def dense_rise(model, term, value):
    """How far the criterion rises with one parameter held, by a search on the dense likelihood."""
    design, p, j = model._problem.design, len(model.fixef), model.params.index.get_loc(term)
    scales = np.append(model.se, np.abs(model.varcomp) + 0.05)

    def deviance(params):
        V, r = oracle.covariance(design, params[p:]), design.y - design.X @ params[:p]
        logdet = np.linalg.slogdet(V)[1] + model.reml * np.linalg.slogdet(design.X.T @ np.linalg.solve(V, design.X))[1]
        return logdet + r @ np.linalg.solve(V, r)

    bounds = [(1e-9, None) if name.startswith("var") else (None, None) for name in model.params.index]
    bounds[-1] = (-0.99 / scales[-1], 0.99 / scales[-1]) if "ar1" in model.params else bounds[-1]
    bounds[j] = (value / scales[j],) * 2
    best = optimize.minimize(lambda v: deviance(v * scales), model.params / scales, bounds=bounds, tol=1e-12)
    return best.fun - deviance(model.params.to_numpy())


@pytest.mark.parametrize(
    ("random", "correlation"), [("(1 | g)", None), ("(1 | g)", rj.AR1()), ("(w || g)", None), ("(0 + w | g)", None)]
)
def test_a_reml_profile_is_that_of_the_dense_criterion(random, correlation):
    model = rj.fit(f"y ~ x + {random}", datasets.small_data(), correlation=correlation)
    for term, limits in model.confint(method="profile")[ENDS].iterrows():
        for limit in limits:
            rise = dense_rise(model, term, limit)
            assert rise < CUTOFF if limit == 0 else rise == pytest.approx(CUTOFF, abs=2e-3)


def test_a_profile_follows_any_rising_function_to_zero_and_far_out():
    def scales(r):
        variance = r["var(Intercept | g)"]
        return {"sd": jnp.sqrt(variance), "same": 3 * variance, "odds": jnp.exp(r["x"]), "ratio": rj.variance_ratio(r)}

    for sd in (0.0, 0.9, 1000):
        model = rj.fit("y ~ x + (1 | g)", datasets.clustered([6] * 4, sd_u=sd))
        table = model.confint(method="profile", statistic=[scales, rj.icc])[ENDS]
        variance, ratio = table.loc["var(Intercept | g)"], table.loc["ratio"]
        expected = [np.sqrt(variance), 3 * variance, np.exp(table.loc["x"])]
        assert_allclose(table.loc[["sd", "same", "odds"]], expected, rtol=2e-4)
        assert_allclose(1 - table.loc["icc"], 1 / (1 + ratio), rtol=2e-4)
        assert (variance["lower"] == 0) if sd == 0 else variance["upper"] > 5 * model.varcomp.iloc[0]


@pytest.mark.parametrize("method", ["profile", "auto"])
def test_a_ratio_whose_divisor_may_be_zero_is_unbounded(method):
    model = rj.fit("y ~ x + w + (1 | g)", datasets.clustered([9] * 8))
    with pytest.warns(rj.CoverageWarning, match="'over': the data rule out no value"):
        table = model.confint(
            method=method, seed=0, statistic=lambda r: {"over": r["x"] / r["w"], "under": r["w"] / r["x"]}
        )
    assert table.loc["w", "lower"] < 0 < table.loc["w", "upper"]
    assert table[ENDS].loc["over"].tolist() == [-np.inf, np.inf]
    assert -0.5 < table.loc["under", "lower"] < 0 < table.loc["under", "upper"] < 0.5


@pytest.mark.parametrize("method", ["profile", "wald", "auto"])
def test_a_function_of_ones_own_stays_in_its_range(method):
    def own(r):
        G = r.covariances["Subject"]
        return {
            "r": correlation(r),
            "sd": jnp.sqrt(G[0, 0]),
            "share": G[0, 0] / (G[0, 0] + r["var(Residual)"]),
            "cov": G[0, 1],
        }

    frame = datasets.data("sleep_slope").query("Days < 4 and Subject < 350")
    table = rj.fit("Reaction ~ Days + (Days | Subject)", frame).confint(
        0.999, method, n_resamples=200, seed=0, statistic=own
    )
    limits = table[ENDS].loc[["r", "sd", "share"]]
    assert (limits["lower"] >= [-1, 0, 0]).all()
    assert (limits["upper"] <= [1, np.inf, 1]).all()
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    assert_allclose(table[ENDS].loc["cov"], table[ENDS].loc["cov(Intercept, Days | Subject)"], rtol=1e-4)


def test_wald_gives_a_balanced_residual_variance_its_exact_interval():
    model = datasets.model("dyestuff")
    exact = model.params["var(Residual)"] * 24 / stats.chi2.ppf([0.975, 0.025], 24)
    assert_allclose(model.confint(method="wald")[ENDS].loc["var(Residual)"], exact, rtol=1e-6)
    assert datasets.model("dyestuff2").confint(method="wald").loc["var(Intercept | Batch)", "upper"] > 1


def test_a_contrast_is_the_coefficient_of_a_recoded_model():
    frame, contrast = datasets.small_data(), rj.contrast({"Intercept": 1, "x": 3})
    moved = rj.fit("y ~ I(x - 3) + (1 | g)", frame)
    for method in ("wald", "profile"):
        found = datasets.small_model().confint(method=method, statistic=contrast)[ENDS].loc["contrast"]
        assert_allclose(found, moved.confint(method=method)[ENDS].loc["Intercept"], rtol=1e-4)


@given(st.integers(0, 1000), st.integers(-6, 6), st.sampled_from(["profile", "wald"]))
def test_units_labels_and_row_order_do_not_matter(seed, power, method):
    frame, generator = datasets.clustered([3, 4, 5, 6, 7, 8, 9], seed), np.random.default_rng(seed)
    other = frame.assign(y=10.0**power * frame.y, w=frame.w * 1000, g=generator.permutation(7)[frame.g])
    other = other.iloc[generator.permutation(len(frame))]
    plain, scaled = (rj.fit("y ~ x + (w || g)", one).confint(method=method)[ENDS] for one in (frame, other))
    factors = pd.Series([1, 1, 1, 1e-6, 1], plain.index) * 10.0 ** (power * np.array([1, 1, 2, 2, 2]))
    assert_allclose(scaled.div(factors, axis=0), plain, rtol=2e-3, atol=1e-5)


def test_bad_arguments():
    model = datasets.small_model()
    with pytest.raises(rj.InputError, match=r"bootstrap\(model\).confint\(method='bca'\)"):
        model.confint(method="bca")
    with pytest.raises(rj.InputError, match="Did you mean 'profile'"):
        model.confint(method="profil")
    with pytest.raises(rj.InputError, match="no argument 'scheme'"):
        model.confint(scheme="cgr")
    with pytest.raises(rj.InputError, match="level"):
        model.confint(95)
    with pytest.raises(rj.InputError, match="smooth function of the parameters alone, which 'mean'"):
        model.confint(method="wald", statistic=lambda r: {"mean": r.y.mean()})
    with pytest.raises(rj.InputError, match=r"model.confint\(method='profile'\)"):
        rj.bootstrap(model, "preb1", 20, seed=0).confint(method="profile")
