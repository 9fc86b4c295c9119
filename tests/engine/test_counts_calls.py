"""What users do with a fit to counts."""

import functools
from concurrent.futures import ThreadPoolExecutor

import datasets
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import rebjax as rj

HERDS, FORMULA = datasets.data("cbpp"), datasets.COUNTS["cbpp"][1]
LAST = "factor(period)[T.4]"


@functools.cache
def rare():
    """With two cases in the last period, so that many replicates have none."""
    cases = HERDS.incidence.mask(HERDS.period == 4, HERDS.herd.isin([3, 5]) * 1)
    return rj.fit(FORMULA, HERDS.assign(incidence=cases), family="binomial")


@pytest.mark.parametrize("scheme", ["preb1", "wild", "cgr_wild", "two_stage"])
def test_other_schemes_are_refused_with_the_reason(scheme):
    with pytest.raises(
        rj.SchemeError, match="binomial response: .*Use 'parametric', 'cgr', 'cluster', 'generalized_cluster'"
    ):
        rj.bootstrap(datasets.model("cbpp"), scheme)


def test_bootstrap_is_refit_of_resample_in_any_tile_and_precision():
    model = datasets.model("cbpp")
    Y = rj.resample(model, "parametric", 60, seed=3)
    expected = rj.refit(model, Y)
    fresh = rj.fit(FORMULA, HERDS.assign(incidence=Y[0]), family="binomial")
    assert_allclose([*expected.params.iloc[0], expected.loglik[0]], [*fresh.params, fresh.loglik], atol=1e-5)
    with ThreadPoolExecutor(1) as pool:
        for settings, tolerance in (({"executor": pool}, 1e-6), ({"batch_size": 7, "dtype": "float32"}, 0.01)):
            found = rj.bootstrap(model, n_resamples=60, seed=3, **settings).replicates
            assert_allclose((found - expected.params) / expected.params.std(), 0, atol=tolerance)
    with pytest.raises(rj.DataError, match=r"successes.*Y\[0, 0\] is 99"):
        rj.refit(model, Y[0] * 0 + 99)


def test_proportions_come_back_as_proportions():
    model = rj.fit("I(incidence / size) ~ factor(period) + (1 | herd)", HERDS, family="binomial", weights="size")
    Y = rj.resample(model, "parametric", 5, seed=0)
    assert 0 < Y.max() <= 1
    assert_allclose(rj.refit(model, Y).params, rj.bootstrap(model, n_resamples=5, seed=0).replicates, atol=1e-6)


@pytest.mark.parametrize("scheme", ["parametric", "cgr"])
def test_a_rows_count_follows_its_law(scheme, optimised):
    model = datasets.model("ticks_shape")
    (variance, shape), modes = model.varcomp, model.ranef["BROOD"]["Intercept"]
    effects = stats.norm.ppf(np.arange(0.5, 500) / 500) if scheme == "parametric" else stats.zscore(modes.to_numpy())
    row = model.predict(random=False).argmax()
    means = model.predict(random=False).iloc[row] * np.exp(np.sqrt(variance) * effects)
    edges, Y = np.array([2, 5, 10, 15, 25, 40, 80]), rj.resample(model, scheme, 6000, seed=0)
    expected = np.diff(
        stats.nbinom.cdf(edges[:, None], shape, shape / (shape + means)).mean(axis=1), prepend=0, append=1
    )
    assert stats.chisquare(np.bincount(np.searchsorted(edges, Y[:, row])), 6000 * expected).pvalue > 0.001


def test_a_cluster_replicate_is_a_fit_of_its_copies():
    model = datasets.model("cbpp")
    boot = rj.bootstrap(model, "cluster", 2, seed=0, statistic=lambda r: {"w": r.weights, "p": r.fitted})
    params, counts, chances = np.split(boot.replicates.to_numpy()[0], [5, 61])
    copies = [HERDS[counts > k].assign(herd=lambda d, k=k: d.herd + 99 * k) for k in range(int(counts.max()))]
    fresh = rj.fit(FORMULA, pd.concat(copies), family="binomial")
    assert_allclose([*params, *chances[counts > 0]], [*fresh.params, *fresh.fitted[: (counts > 0).sum()]], atol=1e-4)


def test_separated_replicates_are_kept_and_fill_their_tail(tmp_path):
    boot = rj.bootstrap(rare(), n_resamples=400, seed=0).derive(rj.odds_ratios)
    lacks_cases = rj.resample(rare(), "parametric", 400, seed=0)[:, HERDS.period == 4].sum(axis=1) == 0
    assert (lacks_cases == (boot.status == "separated")).all() and lacks_cases.mean() > 0.05
    assert boot.n_failed == 0 and f"{lacks_cases.sum()} separated" in repr(boot)
    assert boot.summary()["infinite"].to_dict() == dict.fromkeys(boot.observed.index, 0) | {LAST: lacks_cases.sum()}
    with pytest.warns(rj.RebjaxWarning, match="replicates are separated.*T.4"):
        table = boot.confint()
    assert table.lower[LAST] == -np.inf and table.lower[f"odds_ratio[{LAST}]"] < 1e-8
    assert_allclose(table.upper[:5], boot.replicates.iloc[:, :5].quantile(0.975))

    # The other estimates are those of the rows that remain in doubt.
    y = rj.resample(rare(), "parametric", 400, seed=0)[lacks_cases][0]
    rest = rj.fit(FORMULA, HERDS.assign(incidence=y)[HERDS.period < 4], family="binomial")
    assert_allclose(boot.replicates[lacks_cases].iloc[0][rest.params.index], rest.params, atol=1e-4)
    boot.save(tmp_path / "run.npz")
    assert rj.load(tmp_path / "run.npz").status.equals(boot.status)


def test_profile_limits_are_where_an_independent_likelihood_falls():
    model = datasets.model("cbpp")
    table, design = model.confint(method="profile", statistic=rj.odds_ratios), model._design
    for j, side in ((3, "lower"), (4, "upper")):
        held, others = table[side].iloc[j], np.delete(model.params.to_numpy(), j)
        best = optimize.minimize(
            lambda free, j=j, held=held: -oracle.laplace(design, np.insert(free, j, held))[0], others, tol=1e-3
        )
        assert 2 * (model.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)
    assert_allclose(table.iloc[5:, :3], np.exp(table.iloc[1:4, :3]), rtol=1e-3)
    wald = model.confint(method="wald")
    assert_allclose(wald.upper[:4], model.fixef + stats.norm.ppf(0.975) * model.se)


def test_the_rule_holds_the_profile_and_names_the_scale():
    model = datasets.model("cbpp")
    table, profile = model.confint(n_resamples=200, seed=0, statistic=rj.icc), model.confint(method="profile")
    assert (table.lower[:5] <= profile.lower).all() and (table.upper[:5] >= profile.upper).all()
    assert table.estimate["icc"] == pytest.approx(0.4125 / (0.4125 + np.pi**2 / 3), rel=1e-4)
    assert all(
        "logit) scale, with the distribution variance pi^2 / 3" in text for text in (repr(table), model.summary())
    )


def test_shares_of_variance_for_counts():
    model = datasets.model("ticks_shape")
    (variance, shape), eta = model.varcomp, model.predict(random=False, scale="link")
    own = np.log(1 + 1 / np.exp(eta + variance / 2).mean() + 1 / shape)
    assert_allclose(
        [rj.icc(model), rj.r2_marginal(model)], [variance / (variance + own), eta.var() / (eta.var() + variance + own)]
    )
    assert_allclose(rj.rate_ratios(model), np.exp(model.fixef[1:]))
    assert "plus the variance of INDEX" in datasets.model("ticks").summary()
    with pytest.raises(rj.InputError, match="needs the link logit"):
        rj.odds_ratios(model)


def test_predictions_on_both_scales():
    model, new = datasets.model("cbpp"), pd.DataFrame({"period": [1, 4], "herd": [1, 2]})
    link = model.fixef.iloc[0] + np.array([0, model.fixef[LAST]]) + model.ranef["herd"]["Intercept"][[1, 2]].to_numpy()
    assert_allclose([model.predict(new, scale="link"), model.predict(new)], [link, special.expit(link)])
    assert_allclose(rj.cluster_means(model, new)(model), special.expit(link))
    assert_allclose(rj.predicted_means(model, new)(model), model.predict(new, random=False))


def test_tests_agree_with_the_chi_squared_law_where_that_holds(optimised):
    frame = datasets.data("contraception")
    null, full = (rj.fit(f"use ~ {terms} + (1 | district)", frame, family="binomial") for terms in ("1", "age"))
    found = rj.compare(null, full, n_resamples=1500, seed=0)
    assert found.statistic == pytest.approx(2 * (full.loglik - null.loglik))
    expected = stats.chi2.sf(found.statistic, 1)
    assert_allclose(
        [found.p_value, *rj.coef_test(full, n_resamples=1500, seed=0, terms="age").p_value], expected, atol=0.025
    )


def test_a_study_draws_from_its_truth(optimised):
    scenario = rj.Scenario.from_fit(datasets.model("cbpp"), params={"factor(period)[T.2]": 0.5})
    table = rj.study(scenario, ["parametric", "profile"], n_datasets=256, n_resamples=100, seed=0).table
    coefficients = table[~table.term.str.startswith("var")]
    assert_allclose(coefficients.coverage, 0.94, atol=0.045)  # three standard errors
    assert coefficients.query("term == 'factor(period)[T.2]'").truth.tolist() == [0.5, 0.5]
    assert (table.bias.abs() < 0.08).all()
    with pytest.raises(rj.InputError, match="no law of errors"):
        rj.Scenario.from_fit(datasets.model("cbpp"), errors="t")


def test_float32_fails_openly_on_vast_counts():
    herds = datasets.data("cbpp")
    counts = np.random.default_rng(0).poisson(1e5 * herds["size"])
    model = rj.fit(datasets.COUNTS["cbpp_rate"][1], herds.assign(incidence=counts), family="poisson")
    with pytest.warns(rj.RebjaxWarning, match="3 of 3 refits failed.*dtype='float64'"):
        rj.refit(model, [counts] * 3, dtype="float32")
