import subprocess
import sys
import time

import datasets
import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from datasets import simulate
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.numerics.streams import Streams, root_key

SMALL = rj.Scenario([2, 5, 9] * 6)
SIZE = {"n_datasets": 30, "n_resamples": 50}


@pytest.mark.parametrize(
    ("paper", "where"),
    [
        ("tho", "sizes == 'unbalanced' and law == 'normal' and scheme in ('preb1', 'reb1')"),
        ("tho", "sizes == 'balanced' and law == 'chi2' and scheme in ('parametric', 'cluster')"),
        ("chambers", "set == 'B' and size == 5 and scheme in ('reb0', 'reb1')"),
    ],
)
def test_reduced_versions_of_the_published_tables(paper, where, monkeypatch, optimised):
    monkeypatch.syspath_prepend(datasets.ROOT / "benchmarks")
    import published

    cells = published.reproduce(paper, where, n_datasets=250)
    assert len(cells) >= 8
    assert cells.gap.abs().max() < published.LIMIT


def test_the_table_scores_what_bootstrap_would_give(monkeypatch):
    """One data set, bootstrapped once by the study and once through the public calls with the same streams."""
    methods = ["percentile", "bca", "studentized", "double"]
    table = rj.study(
        SMALL, "preb2", n_datasets=1, n_resamples=200, intervals=methods, n_inner=20, level=0.8, seed=0
    ).table
    Y, realised = simulate(SMALL, 1)
    design = realised.problem.design
    # The order of rows within a cluster is part of the stream, so the study's layout is kept.
    monkeypatch.setattr(np, "lexsort", lambda keys: np.argsort(realised.problem.position))
    model = rj.fit_arrays(Y[0], design.X, design.levels[0].codes)
    key = np.asarray(Streams.start(root_key(0, 2), jax.numpy.arange(1)).fork(1000).key[:, 0])
    monkeypatch.setattr("rebjax.engine.core.root_key", lambda seed: key)
    boot = rj.bootstrap(model, "preb2", 200, seed=0).derive(rj.variance_ratio)
    for method, rows in table.groupby("interval"):
        expected = boot.confint(0.8, method, n_inner=20).reset_index(drop=True)
        assert_allclose(rows.width, expected.upper - expected.lower, rtol=1e-6)
        assert_allclose(rows.bias, expected.estimate - [1, 2, 0.04, 0.16, 0.25], rtol=1e-6)
        assert list(rows.coverage) == list(
            (expected.lower <= rows.truth.to_numpy()) & (rows.truth.to_numpy() <= expected.upper)
        )


def test_the_table_is_tidy_and_all_schemes_see_the_same_data(tmp_path):
    result = rj.study({"<a>": SMALL}, ["preb1", rj.Wild()], **SIZE, seed=1)
    table = result.table
    assert list(table.columns[:10]) == [
        "scenario",
        "scheme",
        "interval",
        "term",
        "truth",
        "coverage",
        "coverage_se",
        "width",
        "bias",
        "failed",
    ]
    assert_allclose(table.bias[:5], table.bias[5:], rtol=1e-9)
    assert_allclose(table.coverage + table.too_low + table.too_high, 1)
    assert_allclose(table.coverage_se, np.sqrt(table.coverage * (1 - table.coverage) / 30))
    assert result.summary().loc["<a>", "wild", "percentile"].tolist() == table.coverage[5:].tolist()
    assert "&lt;a&gt;" in result._repr_html_()
    pd.testing.assert_frame_equal(rj.study({"<a>": SMALL}, "preb1", **SIZE, seed=1).table, table[:5])
    result.save(tmp_path / "study.npz")
    pd.testing.assert_frame_equal(rj.load(tmp_path / "study.npz").table, table, check_exact=True)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ("normal", stats.norm()),
        ("chi2", stats.chi2(1)),
        (rj.laws.ChiSquared(4), stats.chi2(4)),
        ("t", stats.t(5)),
        (rj.laws.LogNormal(0.5), stats.lognorm(0.5)),
        (lambda key, shape: jax.random.exponential(key, shape) - 1, stats.expon()),
    ],
)
def test_laws_are_standardised_versions_of_their_namesakes(law, reference):
    Y, _ = simulate(rj.Scenario([500, 500], beta=[0], var_u=0, var_e=4, errors=law), 50)
    assert stats.kstest(Y.ravel() / 2 * reference.std() + reference.mean(), reference.cdf).pvalue > 0.001


def test_an_unstandardised_law_is_rescaled_openly():
    with pytest.warns(rj.RebjaxWarning, match="standardised"):
        Y, _ = simulate(rj.Scenario([50, 50], beta=[0], var_u=0, var_e=1, errors=jax.random.uniform), 500)
    assert_allclose([Y.mean(), Y.var()], [0, 1], atol=0.02)


@pytest.mark.parametrize("errors", ["ar1", "ar1_across", "spatial"])
def test_dependent_errors_and_their_targets(errors):
    Y, realised = simulate(rj.Scenario([20, 20], beta=[0], var_u=0.25, var_e=1, errors=errors), 40_000)
    distance, same = np.abs(np.subtract.outer(range(40), range(40))), np.kron(np.eye(2), np.ones((20, 20)))
    correlation = 0.5**distance * (same if errors == "ar1" else 1)
    if errors == "spatial":
        inverse = np.linalg.inv(np.eye(40) - 0.45 * same * np.maximum(5 - distance, 0) * (distance > 0))
        assert np.diag(inverse @ inverse.T).mean() == pytest.approx(0.3205, abs=5e-5)  # as the slides state for WA
        correlation = inverse @ inverse.T / 0.3205
    assert np.abs(np.cov(Y.T) - 0.25 * same - correlation).max() < 0.06
    shared = correlation[(same > 0) & (distance > 0)].mean()
    assert_allclose(realised.truth(), [0, 0.25 + shared, 1 - shared], atol=1e-5)


@pytest.mark.parametrize("name", ["sleep_slope", "machines", "sleep_ar1"])
def test_a_fitted_model_as_the_truth_has_its_covariance(name):
    model = datasets.model(name)
    Y, realised = simulate(rj.Scenario.from_fit(model, errors="chi2"), 40_000)
    V = oracle.covariance(realised.problem.design, model.varcomp)
    assert np.abs((np.cov(Y.T) - V) / np.sqrt(np.outer(np.diag(V), np.diag(V)))).max() < 0.06
    assert_allclose(realised.truth(), model.params)


def test_power_on_a_users_design():
    model = datasets.model("sleep")
    scenario = rj.Scenario.from_fit(model, params={"Days": 2 * model.se["Days"]})
    row = rj.study(scenario, "parametric", n_datasets=1000, n_resamples=300, seed=0).table.iloc[1]
    assert row.power == pytest.approx(stats.norm.sf(1.96 - 2), abs=0.05)
    assert row.coverage == pytest.approx(0.95, abs=0.025)


def test_a_study_can_fit_the_ar1_model():
    scenario = rj.Scenario([8] * 40, errors=rj.laws.Autoregressive(0.4), correlation=rj.AR1())
    table = rj.study(scenario, "parametric", n_datasets=200, n_resamples=150, seed=0).table.set_index("term")
    assert table.truth.to_dict() == {
        "Intercept": 1,
        "x": 2,
        "var(Intercept | cluster)": 0.04,
        "var(Residual)": 0.16,
        "ar1": 0.4,
        "ratio": 0.25,
    }
    assert_allclose(table.coverage, 0.94, atol=0.06)


def test_a_killed_study_resumes_to_the_identical_result(tmp_path):
    size = {"n_datasets": 4000, "n_resamples": 50}
    script = f"""
import sys, time, rebjax as rj
from rebjax.studies import cells
parts = cells.SchemeCell.parts
def first_part_only(*arguments):
    yield next(parts(*arguments))
    time.sleep(120)
cells.SchemeCell.parts, cells._CHECKPOINT_SECONDS = first_part_only, -1
rj.study(rj.Scenario([2, 5, 9] * 6), 'preb1', **{size}, seed=1, checkpoint=sys.argv[1])
"""
    with subprocess.Popen([sys.executable, "-c", script, tmp_path]) as process:
        deadline = time.monotonic() + 120
        while not (tmp_path / "cell0.npz").exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        process.kill()
    with np.load(tmp_path / "cell0.npz") as saved:
        assert 0 < saved["done"].mean() < 1
    resumed = rj.study(SMALL, "preb1", **size, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(resumed.table, rj.study(SMALL, "preb1", **size, seed=1).table, check_exact=True)


def test_a_checkpoint_fills_only_its_gaps_and_refuses_other_settings(tmp_path):
    whole = rj.study(SMALL, "preb1", **SIZE, seed=1, checkpoint=tmp_path)
    arrays = dict(np.load(tmp_path / "cell0.npz"))
    arrays["done"][[5, 6, 21]], arrays["intervals"][[5, 6, 21]] = False, 0
    arrays["failed_refits"][0] = 7  # survives only if this data set is not computed again
    np.savez(tmp_path / "cell0.npz", **arrays)
    with pytest.warns(rj.RebjaxWarning, match=r"7 refit\(s\) failed"):
        assert rj.study(SMALL, "preb1", **SIZE, seed=1, checkpoint=tmp_path).table.width.equals(whole.table.width)
    for scenario, seed, setting in [(SMALL, 2, "seed"), (rj.Scenario([2, 5, 9] * 6, var_u=0.05), 1, "scenarios")]:
        with pytest.raises(rj.FileError, match=f"other settings.*{setting}"):
            rj.study(scenario, "preb1", **SIZE, seed=seed, checkpoint=tmp_path)


@pytest.mark.parametrize(
    "arguments",
    [
        {"cluster_sizes": 100},
        {"cluster_sizes": [3, 0]},
        {"var_u": -1},
        {"var_e": 0},
        {"effects": "ar1"},
        {"errors": "cauchy"},
        {"beta": []},
    ],
    ids=str,
)
def test_bad_scenarios(arguments):
    with pytest.raises(rj.InputError, match=next(iter(arguments))):
        rj.Scenario(**{"cluster_sizes": [3, 4]} | arguments)
