"""Every scheme respects the rows' weights."""

import datasets
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rebjax as rj

FRAME = datasets.data("weighted_intercept")
FORMULA, W = datasets.CROSSED_OR_WEIGHTED["weighted_intercept"][1], FRAME.w.to_numpy()
G = np.unique(FRAME.Subject, return_inverse=True)[1]


def deviations(model, scheme, count):
    return rj.resample(model, scheme, count, seed=1) - model.predict(random=False).to_numpy()


@pytest.mark.parametrize("scheme", ["parametric", "cgr", "preb1", "mreb1", "reb1"])
def test_each_rows_error_has_its_own_variance(scheme, optimised):
    model = datasets.model("weighted_intercept")
    covariance, (between, within) = np.cov(deviations(model, scheme, 40_000).T), model.varcomp
    same = np.equal.outer(G, G) & ~np.eye(len(G), dtype=bool)
    assert covariance[same].mean() == pytest.approx(between, rel=0.02)
    steps = np.flatnonzero(np.diff(G) == 0)  # a difference of neighbours is free of their effect
    variances = covariance[steps, steps] + covariance[steps + 1, steps + 1] - 2 * covariance[steps, steps + 1]
    assert_allclose(variances, within * (1 / W[steps] + 1 / W[steps + 1]), rtol=0.1)


def test_a_donors_errors_are_weighted_and_centred():
    model = datasets.model("weighted_intercept")
    r = model.residuals("marginal").to_numpy()
    u = np.bincount(G, W * r) / np.bincount(G, W)
    pool = (np.sqrt(W) * (r - u[G]))[G == 0]
    drawn = deviations(model, "rebnc0", 30)[:, G == 0]
    errors = (drawn[:, :, None] - u) * np.sqrt(W[G == 0])[:, None]  # if each effect were the one that was drawn
    in_pool = (np.abs(errors[..., None] - (pool - pool.mean())) < 1e-8).any(axis=-1)
    assert (in_pool.all(axis=1).sum(axis=1) == 1).all()


def test_wild_takes_the_leverage_of_weighted_least_squares():
    model = datasets.model("weighted_intercept")
    X = model.X.to_numpy()
    leverage = W * (X @ np.linalg.inv(X.T * W @ X) * X).sum(axis=1)
    drawn = deviations(model, rj.Wild(weights="rademacher"), 3)
    assert_allclose(np.abs(drawn), [np.abs(model.residuals("marginal")) / np.sqrt(1 - leverage)] * 3)


def test_autoregressive_errors_are_coloured_and_then_divided():
    model = datasets.model("weighted_ar1")
    between, within, rho = model.varcomp
    lags, sd = np.abs(np.subtract.outer(np.arange(10), np.arange(10))), W[:10] ** -0.5
    expected = between + within * np.outer(sd, sd) * rho**lags
    found = np.cov(deviations(model, "parametric", 8000)[:, :10].T)
    assert_allclose((found - expected) / np.sqrt(np.outer(*[np.diag(expected)] * 2)), 0, atol=0.05)


def test_cases_carry_their_weights():
    model = datasets.model("weighted_intercept")
    replicates = rj.bootstrap(model, "within", 2, seed=0, statistic=lambda r: r.weights).replicates.to_numpy()
    for params, counts in zip(replicates[:, :4], replicates[:, 4:].astype(int)):
        assert_allclose(params, rj.fit(FORMULA, FRAME.loc[FRAME.index.repeat(counts)], weights="w").params, rtol=1e-5)


def test_a_statistic_and_refit_see_the_responses_of_resample():
    model = datasets.model("weighted_intercept")
    Y, boot = rj.resample(model, "cgr", 3, seed=0), rj.bootstrap(model, "cgr", 3, seed=0, statistic=lambda r: r.y)
    refits, fresh = rj.refit(model, Y), rj.fit(FORMULA, FRAME.assign(Reaction=Y[0]), weights="w")
    assert_allclose(boot.replicates, np.hstack([refits.params, Y]), rtol=1e-6)
    assert_allclose([*refits.params.iloc[0], refits.loglik[0]], [*fresh.params, fresh.loglik], rtol=1e-6)


def test_a_study_simulates_them():
    model = datasets.model("weighted_intercept")
    Y, _ = datasets.simulate(rj.Scenario.from_fit(model, params={"var(Intercept | Subject)": 0}), 4000)
    assert_allclose(Y.var(axis=0), model.varcomp["var(Residual)"] / W, rtol=0.1)
