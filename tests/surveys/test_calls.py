"""Every call crossed with survey fits. Each gives an answer that another route confirms, or a true refusal."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from survey_cases import DESIGNS, REPLICATES, data, fit

import rebjax as rj
from rebjax.cli import main

B, ENDS = 200, ["lower", "upper"]
each_case = pytest.mark.parametrize(
    ("name", "design"),
    [("intercept", "strata"), ("nested", "clusters"), ("binomial", "strata"), ("slopes", "replicates")],
)


@functools.cache
def model_and_run(name, design):
    model = fit(name, **DESIGNS[design])
    return model, rj.bootstrap(model, n_resamples=B, seed=0)


@each_case
def test_the_default_scheme_follows_the_design(name, design):
    model, boot = model_and_run(name, design)
    assert (boot.scheme, len(boot)) == (("replicate_weights", REPLICATES) if design == "replicates" else ("rao_wu", B))
    assert_allclose(boot.summary()["se"][:4], model.se, rtol=1e-5 if design == "replicates" else 0.2)
    assert "pseudo-likelihood" in model.summary()


def test_rao_wu_draws_all_but_one_unit_of_each_stratum():
    frame = data().assign(stratum=np.digitize(data().school, [2, 5]))  # of 2, 3 and 43 schools
    model, first_rows = (
        fit(frame=frame, weights=None, cluster_weights=None, strata="stratum"),
        ~frame.school.duplicated(),
    )
    boot = rj.bootstrap(model, n_resamples=B, seed=0, statistic=lambda r: r.weights[first_rows.to_numpy()])
    n = np.repeat([2, 3, 43], [2, 3, 43])
    times = boot.replicates.iloc[:, -48:].to_numpy() * (n - 1) / n
    assert_allclose(times, times.round(), atol=1e-9)
    assert_allclose(np.add.reduceat(times, [0, 2, 5], axis=1), np.tile([1, 2, 42], (B, 1)))
    assert_allclose((times * n / (n - 1)).mean(axis=0), 1, atol=0.3)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("name", ["nested", "binomial"])
def test_a_replicate_is_the_fit_under_its_weights(name):
    model = fit(name, **DESIGNS["strata"])
    boot = rj.bootstrap(model, n_resamples=2, seed=1, statistic=lambda r: r.weights)
    n_params = len(model.params)
    factors = (boot.replicates.iloc[1, n_params:] / boot.observed[n_params:]).round(9).to_numpy()
    assert_allclose(
        boot.replicates.iloc[1, :n_params], fit(name, data().assign(W=data().W * factors)).params, atol=1e-3
    )


@each_case
def test_intervals_and_tests_hold_the_designs_t(name, design):
    model, boot = model_and_run(name, design)
    table = model.coefficients
    margin = table["se"] * stats.t.ppf(0.975, table["df"])
    by_t = np.column_stack([table["estimate"] - margin, table["estimate"] + margin])
    assert_allclose(model.confint(method="wald")[ENDS][:4], by_t)
    auto = model.confint(n_resamples=B, seed=0, statistic=rj.icc)
    assert ((auto["lower"] < auto["estimate"]) & (auto["estimate"] < auto["upper"])).all()
    assert ((auto["upper"] - auto["lower"])[:4] / (2 * margin)).between(1 - 1e-9, 1.6).all()
    if design == "replicates":
        assert_allclose(boot.confint()[ENDS][:4], by_t, rtol=1e-4, atol=1e-6)
    else:
        assert_allclose(np.diff(boot.confint()[ENDS][:4])[:, 0], 2 * margin, rtol=0.3)

    tests = rj.coef_test(model, n_resamples=B, seed=0)
    assert_allclose(tests["t"], table["t"])
    assert (tests["p_value"] - table["p_value"]).between(-1e-9, 0.08).all()
    b, V, dof = model.fixef[2:], model.vcov.iloc[2:, 2:], table["df"].iloc[0]
    chi_squared, by_term = b @ np.linalg.solve(V, b), rj.anova(model, n_resamples=B, seed=0).loc["arm"]
    assert by_term["F"] == pytest.approx(chi_squared / 2)
    assert -1e-9 < by_term["p_value"] - stats.f.sf(chi_squared * (dof - 1) / (2 * dof), 2, dof - 1) < 0.08


@each_case
def test_means_and_bands(name, design):
    model, boot = model_and_run(name, design)
    pairs = model.pairwise("arm", adjust="none")
    assert_allclose(pairs.loc[0, ["se", "df"]].tolist(), model.coefficients.loc["arm[T.b]", ["se", "df"]])
    for options in ({}, {"scale": "response", "random": "average"}):
        of_fit, of_run = (source.marginal_means("arm", **options) for source in (model, boot))
        assert_allclose(of_run["se"], of_fit["se"])
        assert_allclose(np.diff(of_run[ENDS]), np.diff(of_fit[ENDS]), rtol=0.6)
    assert_allclose(boot.predict(data()[:3], random=False)["estimate"], model.predict(data()[:3], random=False))
    assert_allclose(model.predict(data()), model.fitted)
    assert len(model.plot().axes) >= 3


def test_an_average_effect_weighs_the_rows():
    model = fit("binomial")
    scaled = data().w / data().groupby("school").w.transform("mean") * data().W
    a, b = (np.average(model.predict(data().assign(arm=arm), random="average"), weights=scaled) for arm in "ab")
    assert rj.average_effect(model, "arm")(model).iloc[0] == pytest.approx(b - a)


@pytest.mark.parametrize(("name", "response"), [("intercept", "y"), ("binomial", "passed")])
def test_other_responses_are_refitted_under_the_same_weights(name, response):
    y = data()[response].to_numpy()[::-1]
    refits, alone = rj.refit(fit(name), y[None]), fit(name, data().assign(**{response: y}))
    assert_allclose([*refits.params.iloc[0], *refits.se.iloc[0]], [*alone.params, *alone.se], atol=1e-3)
    assert refits.loglik.item() == pytest.approx(alone.loglik, abs=1e-2)


@each_case
def test_a_saved_run_is_the_same(name, design, tmp_path):
    model, boot = model_and_run(name, design)
    boot.save(tmp_path / "run.npz")
    loaded = rj.load(tmp_path / "run.npz")
    pd.testing.assert_frame_equal(loaded.model.coefficients, model.coefficients)
    pd.testing.assert_frame_equal(loaded.confint(), boot.confint())
    if design != "replicates":
        assert_allclose(loaded.extend(3).replicates, boot.extend(3).replicates, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("name", "design"), [("binomial", "strata"), ("slopes", "replicates")])
def test_a_kernel_gives_the_same(name, design, dtype, monkeypatch, optimised):
    model, boot = model_and_run(name, design)
    monkeypatch.setenv("REBJAX_COMPILE", "always")
    compiled = rj.bootstrap(model, n_resamples=16, seed=0, dtype=dtype)
    assert_allclose(compiled.replicates, boot.replicates[:16], atol=1e-5 if dtype == "float64" else 2e-2)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, boot: model.aic,
        lambda model, boot: model.bic,
        lambda model, boot: model.confint(method="profile"),
        lambda model, boot: model.diagnose(),
        lambda model, boot: model.pairwise("arm", df="kenward_roger"),
        lambda model, boot: rj.variance_test(model),
        lambda model, boot: rj.compare(model, fit("slopes")),
        lambda model, boot: rj.power(model, "x"),
        lambda model, boot: rj.study(model, "wald", n_datasets=10),
        lambda model, boot: rj.solver(model),
        lambda model, boot: rj.small_area(model, data()),
        lambda model, boot: boot.ranef_intervals(),
        lambda model, boot: boot.predict(data()),
    ],
)
def test_a_call_that_needs_a_likelihood_says_so(call):
    with pytest.raises(rj.InputError, match="needs a true likelihood.*pseudo-likelihood"):
        call(*model_and_run("intercept", "strata"))


@pytest.mark.parametrize(
    ("design", "call", "message"),
    [
        ("strata", lambda model, boot: rj.bootstrap(model, "parametric"), "does not follow.*Use 'rao_wu'"),
        ("strata", lambda model, boot: rj.coef_test(model, "cluster"), "does not follow"),
        ("strata", lambda model, boot: rj.resample(model, "wild", 3, seed=0), "does not follow"),
        ("strata", lambda model, boot: boot.confint(method="studentized"), "no studentized interval"),
        ("strata", lambda model, boot: boot.confint(method="bca"), "no bca interval"),
        ("replicates", lambda model, boot: rj.bootstrap(model, "rao_wu"), "Use 'replicate_weights'"),
        ("replicates", lambda model, boot: boot.confint(method="percentile"), "no percentile interval.*t intervals"),
        ("replicates", lambda model, boot: boot.p_value(), "no p_value"),
        ("replicates", lambda model, boot: boot.extend(5), "no further replicates"),
        ("replicates", lambda model, boot: rj.refit(model, [data().y]), "Call fit for each"),
    ],
)
def test_what_does_not_follow_the_design_is_refused(design, call, message):
    with pytest.raises(rj.InputError, match=message):
        call(*model_and_run("intercept", design))


@pytest.mark.parametrize(
    ("design", "flags"),
    [("strata", "--survey-strata stratum --psu district"), ("replicates", "--replicates fay --fay 0.5")],
)
def test_the_command_line(design, flags, tmp_path, capsys):
    model, boot = model_and_run("intercept", design)
    data().to_csv(path := str(tmp_path / "pupils.csv"), index=False)
    flags = f"--survey-weights w --cluster-weights W {flags} -B {B} --seed 0 --format json --plot {tmp_path}/a.png"
    assert main(["bootstrap", path, model.formula, *flags.split()]) == 0
    rows = json.loads(capsys.readouterr().out)["table"]
    assert_allclose([row["lower"] for row in rows], boot.confint()["lower"], atol=1e-6)
