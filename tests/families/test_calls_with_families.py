"""The calls, crossed with the families that have more than a mean and a shape."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from family_cases import FAMILIES, data, fit, formula
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")

B, ENDS = 48, ["lower", "upper"]
CROSSED = [
    "zero-inflated poisson",
    "hurdle negative binomial",
    "hurdle gamma",
    "beta, probit, by arm",
    "beta-binomial",
    "log-binomial",
    "ordinal, logit",
]
each_family = pytest.mark.parametrize("name", CROSSED)
# The binary response has too few events for normal theory, or for x to show.
each_precise_family = pytest.mark.parametrize("name", [name for name in CROSSED if name != "log-binomial"])


@functools.cache
def run(name):
    return rj.bootstrap(fit(name), "parametric", B, seed=0)


def holds_its_estimates(table):
    return ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()


@each_family
def test_replicates_are_the_fits_of_the_resampled_responses(name):
    model, boot = fit(name), run(name)
    assert boot.n_failed == 0
    responses = rj.resample(model, "parametric", 2, seed=0)
    assert_allclose(rj.refit(model, responses).params, boot.replicates[:2], rtol=1e-3, atol=1e-5)
    column = FAMILIES[name][0].removeprefix("cbind(").partition(",")[0]
    again = rj.fit(formula(name), data().assign(**{column: responses[1]}), **FAMILIES[name][1])
    assert_allclose(again.params, boot.replicates.iloc[1], rtol=1e-3, atol=1e-4)
    assert_allclose(rj.solver(model)(np.asarray(responses[1])).params, again.params, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["zero-inflated poisson", "hurdle negative binomial", "beta-binomial", "ordinal, logit"]
)
def test_a_kernel_in_single_precision_gives_the_same_replicates(name):
    double, single = (
        rj.bootstrap(fit(name), "cluster", 16, seed=0, dtype=dtype).replicates for dtype in ("float64", "float32")
    )
    assert ((single - double).abs() / double.std()).max(axis=None) < 0.05


@each_precise_family
def test_intervals_agree_with_normal_theory(name):
    model = fit(name)
    assert f"{model.fixef['x']:.6g}" in str(model.summary())
    for table in (model.confint(method="profile", terms="x"), run(name).confint(method="studentized", terms="x")):
        arms = np.abs(table[ENDS].to_numpy() - model.fixef["x"]) / model.se["x"]
        assert ((arms > 1.2) & (arms < 3.2)).all()
    assert 0 < rj.icc(model) < 1


@each_precise_family
def test_a_strong_term_is_found(name):
    assert rj.anova(fit(name), n_resamples=19, seed=0, terms="x")["p_value"].item() == 0.05


@each_family
def test_bands_hold_the_predictions_and_the_observations(name):
    model, boot, rows = fit(name), run(name), data()[::6]
    for random in (True, False, "average"):
        band = boot.predict(rows, random=random)
        assert_allclose(band["estimate"], np.ravel(model.predict(rows, random=random)))
        assert holds_its_estimates(band)
    has_trials = name == "beta-binomial"
    band = boot.predict(rows, interval="observation", weights="trials" if has_trials else None)
    observed = model.y[rows.index] / (rows["trials"] if has_trials else 1)
    assert observed.between(band["lower"], band["upper"]).mean() > 0.85


@each_family
def test_a_pair_is_the_difference_of_its_means(name):
    means = run(name).marginal_means("arm", scale="response", random="average")
    pairs = run(name).pairwise("arm", scale="difference", random="average")
    assert_allclose(pairs["estimate"], means["estimate"][::2].to_numpy() - means["estimate"][1::2].to_numpy())
    assert holds_its_estimates(means)
    assert holds_its_estimates(pairs)


@each_family
def test_a_saved_run_extends_as_the_original(name, tmp_path):
    run(name).save(tmp_path / "run.npz")
    loaded = rj.load(tmp_path / "run.npz")
    pd.testing.assert_series_equal(loaded.model.params, fit(name).params)
    assert_allclose(loaded.extend(2).replicates, run(name).extend(2).replicates, rtol=1e-6)


@pytest.mark.parametrize("name", ["zero-inflated poisson", "hurdle gamma", "ordinal, logit"])
def test_many_responses_get_their_own_fits(name):
    Y = pd.DataFrame(np.transpose(rj.resample(fit(name), "parametric", 3, seed=0)))
    fits = rj.fit_many(Y, "~ x + arm + (1 | plot)", data(), **FAMILIES[name][1])
    assert_allclose(fits.params, run(name).replicates[:3], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["zero-inflated poisson", "ordinal, logit"])
def test_a_study_recovers_parameters_that_differ_from_the_fit(name):
    model = fit(name)
    truth = model.params.copy()
    truth.iloc[[1, -1]] += 0.5
    table = rj.study(rj.Scenario.from_fit(model, params=truth), "wald", n_datasets=96, seed=0).table
    assert_allclose(table["truth"], truth)
    assert (table["coverage"] > 0.85).all()
    assert (table["bias"].abs() < 0.12).all()


@pytest.mark.parametrize("name", ["hurdle gamma", "ordinal, logit"])
def test_the_command_line_fits_and_predicts(name, tmp_path, capsys):
    data().to_csv(path := str(tmp_path / "data.csv"), index=False)
    data()[:2].to_csv(new := str(tmp_path / "new.csv"), index=False)
    flags = [part for key, value in FAMILIES[name][1].items() for part in (f"--{key}", value)]
    assert main(["fit", path, formula(name), *flags, "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(fit(name).loglik)
    run_flags = ["-B", "20", "--seed", "0", "--output", str(tmp_path / "out.csv")]
    assert main(["predict", path, formula(name), new, *flags, "--average", *run_flags]) == 0
    assert_allclose(
        pd.read_csv(tmp_path / "out.csv")["estimate"], np.ravel(fit(name).predict(data()[:2], random="average"))
    )
    assert main(["diagnose", path, formula(name), *flags, *run_flags]) == 0
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["p_value"], fit(name).diagnose(20, seed=0)["p_value"])


def test_extra_zeros_and_a_shape_are_tested_by_the_likelihood_ratio():
    inflated, plain = fit("zero-inflated poisson"), rj.fit(formula("zero-inflated poisson"), data(), family="poisson")
    test = rj.compare(plain, inflated, n_resamples=19, seed=0)
    assert (test.statistic, test.df, test.p_value) == (pytest.approx(2 * (inflated.loglik - plain.loglik)), 2, 0.05)
    table = rj.variance_test(inflated, n_resamples=19, seed=0, terms="zero_inflation")
    assert table["statistic"].item() == pytest.approx(test.statistic)
    binomial = rj.fit(formula("beta-binomial"), data(), family="binomial")
    assert rj.compare(binomial, fit("beta-binomial"), n_resamples=19, seed=0).p_value == 0.05
    with pytest.raises(rj.InputError, match="same family, not poisson and hurdle poisson"):
        rj.compare(plain, fit("hurdle poisson"))


@pytest.mark.parametrize(
    ("name", "kind"), [("hurdle gamma", "working"), ("beta", "deviance"), ("zero-inflated poisson", "deviance")]
)
def test_a_residual_that_is_not_defined_is_refused(name, kind):
    with pytest.raises(rj.InputError, match=f"no {kind} residuals.*Use 'quantile'"):
        fit(name).residuals(kind)


def test_successes_that_weigh_nothing_under_the_log_link_keep_robust_errors_sane():
    frame = data().eval("common = 1 - event")
    log, logit = (
        rj.fit("common ~ arm", frame, family="binomial", link=link, cluster="plot") for link in ("log", "logit")
    )
    by_log, by_logit = (
        rj.bootstrap(model, "cluster", 39, seed=0).marginal_means("arm", scale="response") for model in (log, logit)
    )
    assert_allclose(by_log["se"], by_logit["se"], rtol=0.1)  # the model is saturated, so the link cannot matter


def test_a_failed_refit_is_no_obstacle_to_a_distribution_function():
    family, n = fit("beta-binomial")._design.family, np.full((1, 1), 4.0)
    with np.errstate(invalid="ignore"):
        chances = family.cumulative(np.array([[np.nan, 0]]), np.array([[np.nan, 4]]), n, (np.full((1, 2), 0.1),))
    assert chances[0, 1] == pytest.approx(1)
