"""The user's own statistics, and the ready-made ones."""

import datasets
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rebjax as rj


def everything(r):
    return {
        "y": r.y,
        "fitted": r.fitted,
        "u": jnp.concatenate([u.ravel() for u in r.ranef.values()]),
        "Xb": r.X @ r.beta,
    }


def block(row, name):
    return row[row.index.str.startswith(f"{name}[")].to_numpy()


@pytest.mark.parametrize(
    ("name", "scheme"), [("sleep_slope", "preb1"), ("machines", "cgr"), ("orthodont_ar1", "parametric")]
)
def test_a_statistic_sees_the_fit_of_its_own_response(name, scheme):
    _, formula, correlation = datasets.MODELS[name]
    frame = datasets.data(name).sample(frac=1, random_state=0)
    model = rj.fit(formula, frame, correlation=correlation)
    boot, Y = (rj.bootstrap(model, scheme, 2, seed=0, statistic=everything), rj.resample(model, scheme, 2, seed=0))
    for row, y in [(boot.observed, model.y), (boot.replicates.iloc[1], Y[1])]:
        fresh = rj.fit(formula, frame.assign(**{model.y.name: y}), correlation=correlation)
        assert_allclose(block(row, "y"), y)
        assert_allclose(block(row, "fitted"), fresh.fitted, rtol=1e-6)
        assert_allclose(block(row, "Xb"), fresh.predict(random=False), rtol=1e-6)
        assert_allclose(
            block(row, "u"), np.concatenate([u.to_numpy().ravel() for u in fresh.ranef.values()]), atol=1e-4
        )


def test_under_within_the_effects_are_those_of_the_resampled_rows():
    frame = datasets.small_data()
    row = rj.bootstrap(
        datasets.small_model(), "within", 1, seed=0, statistic=lambda r: everything(r) | {"w": r.weights}
    ).replicates.iloc[0]
    fresh = rj.fit("y ~ x + (1 | g)", frame.loc[frame.index.repeat(block(row, "w").astype(int))])
    assert_allclose(block(row, "y"), frame.y)
    assert_allclose(block(row, "u"), fresh.ranef["g"].Intercept, atol=1e-8)
    assert_allclose(block(row, "fitted"), fresh.predict(frame), atol=1e-8)


def test_an_untraceable_statistic_runs_on_the_host_and_says_so_once():
    def on_host(r):
        return {"m": float(np.median(r.y - r.fitted)), "big": 1.0 if r.params["x"] > 2 else 0.0}

    def on_device(r):
        return {"m": jnp.median(r.y - r.fitted), "big": r["x"] > 2}

    with pytest.warns(rj.RebjaxWarning, match="on the host") as caught:
        host = rj.bootstrap(datasets.small_model(), "preb1", 200, seed=0, statistic=on_host).extend(100)
    assert len(caught) == 1
    device = rj.bootstrap(datasets.small_model(), "preb1", 300, seed=0, statistic=on_device)
    assert list(device.observed.index[-2:]) == ["m", "big"]
    assert_allclose(host.replicates, device.replicates, atol=1e-12)


def test_derive_adds_columns_to_a_new_bootstrap():
    boot = rj.bootstrap(datasets.small_model(), "preb1", 100, seed=0)
    derived = boot.derive(rj.icc).derive(lambda r: 2 * r.beta).derive(lambda r: r["x"]).derive(lambda r: -r["x"])
    assert list(derived.observed.index[4:]) == ["icc", "derived[0]", "derived[1]", "derived", "derived_2"]
    assert boot.replicates.shape == (100, 4)
    var_u, var_e = boot.replicates.iloc[:, 2:].to_numpy().T
    assert_allclose(derived.replicates.icc, var_u / (var_u + var_e))
    assert_array_equal(derived.extend(50).replicates.icc, boot.extend(50).derive(rj.icc).replicates.icc)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda r: r.y.mean(), "statistic="),
        (lambda r: r.params["X"], "Did you mean 'x'"),
        (lambda r: {"x": 1.0}, "hide a parameter"),
        (lambda r: None, "must return"),
        (rj.contrast([1, 2, 3]), "needs 2 weights"),
    ],
)
def test_bad_functions(function, message):
    with pytest.raises(rj.InputError, match=message):
        rj.bootstrap(datasets.small_model(), "preb1", 5, seed=0).derive(function)


def test_repeatability_of_the_beetles():
    summary = rj.bootstrap(datasets.model("beetles"), "parametric", 4000, seed=0).derive(rj.icc).summary().loc["icc"]
    assert summary.observed == pytest.approx(0.2985548, abs=1e-6)
    assert summary.se == pytest.approx(0.088, abs=0.004)


def test_r_squared_with_slopes_and_weights():
    model, days = datasets.model("sleep_slope"), datasets.data("sleep_slope").Days
    boot = rj.bootstrap(model, "parametric", 5, seed=0).derive(rj.r2_marginal).derive(rj.r2_conditional)
    for row in [boot.observed, boot.replicates.iloc[0]]:
        _, slope, var_0, var_1, cov, var_e = row.iloc[:6]
        fixed, random = (slope * days).var(), (var_0 + 2 * cov * days + var_1 * days**2).mean()
        assert_allclose(row.iloc[6:], np.array([fixed, fixed + random]) / (fixed + random + var_e))
    row = rj.bootstrap(
        datasets.small_model(), "cluster", 1, seed=0, statistic=lambda r: {"r2": rj.r2_marginal(r), "w": r.weights}
    ).replicates.iloc[0]
    fixed = (row.x * datasets.small_data().x.repeat(block(row, "w").astype(int))).var()
    assert row.r2 == pytest.approx(fixed / (fixed + row.iloc[2:4].sum()))


def test_contrasts_and_predicted_means():
    model = datasets.small_model()
    boot = rj.bootstrap(model, "preb1", 50, seed=0)
    at_half = boot.replicates.Intercept + 0.5 * boot.replicates.x
    for function, column in [
        (rj.contrast({"Intercept": 1, "x": 0.5}), "contrast"),
        (rj.contrast({"named": pd.Series({"x": 0.5, "Intercept": 1})}), "named"),
        (rj.contrast([[0, 1], [1, 0.5]], name="L"), "L[1]"),
        (rj.contrast(pd.DataFrame({"x": [0.5], "Intercept": [1]}, ["half"])), "half"),
        (rj.predicted_means(model, pd.DataFrame({"x": [0, 0.5]}, ["a", "b"])), "mean[b]"),
    ]:
        assert_allclose(boot.derive(function).replicates[column], at_half)


def test_cluster_means_have_hendersons_prediction_error():
    frame = datasets.clustered(datasets.UNBALANCED, sd_u=0.7)
    model = rj.fit("y ~ x + (1 | g)", frame)
    boot = rj.bootstrap(model, "parametric", 4000, seed=0, statistic=rj.cluster_means(model))
    summary, interval = boot.summary().iloc[4:], boot.confint().iloc[4:]
    assert_allclose(summary.observed, model.fitted.groupby(frame.g).mean())

    (var_u, var_e), W = model.varcomp, np.hstack([model.X, np.eye(100)[frame.g]])
    equations, rows = (
        W.T @ W / var_e + np.diag([0, 0] + [1 / var_u] * 100),
        pd.DataFrame(W).groupby(frame.g).mean().to_numpy(),
    )
    known_variances = np.sqrt(np.diag(rows @ np.linalg.solve(equations, rows.T)))
    assert_allclose(summary.se, known_variances, rtol=0.05)
    errors = boot.replicates.iloc[:, 4:] - summary.observed
    assert_allclose(interval[["upper", "lower"]].T, summary.observed.to_numpy() - errors.quantile([0.025, 0.975]))
    with pytest.raises(rj.InputError, match="drawn effects"):
        rj.bootstrap(model, "cluster", statistic=rj.cluster_means(model))


def test_cluster_means_for_new_rows_and_outer_levels():
    model, frame = datasets.model("machines"), datasets.data("machines")
    new = frame.iloc[[0, 30]]
    cells = rj.bootstrap(model, "parametric", 2, seed=0, statistic=rj.cluster_means(model, new)).observed.iloc[6:]
    assert_allclose(cells, model.predict(new))
    assert list(cells.index) == [f"mean[{row.Worker}:{row.Machine}]" for row in new.itertuples()]
    workers = rj.bootstrap(
        model, "parametric", 2, seed=0, statistic=rj.cluster_means(model, group="Worker")
    ).observed.iloc[6:]
    assert_allclose(workers, frame.score.mean() + model.ranef["Worker"].Intercept)
