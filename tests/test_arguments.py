"""Flags are truth values, counts have limits, labels are matched, and a message speaks the user's language."""

import subprocess
import sys

import datasets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebjax as rj

ROWS = datasets.small_data()


@pytest.fixture(scope="module")
def model():
    return datasets.small_model()


@pytest.fixture(scope="module")
def boot(model):
    return rj.bootstrap(model, n_resamples=50, seed=0)


FLAGS = {
    "Fit.predict": lambda model, boot, value: model.predict(random=value),
    "Bootstrap.predict": lambda model, boot, value: boot.predict(ROWS, random=value),
    "fit": lambda model, boot, value: rj.fit(model.formula, ROWS, reml=value),
    "progress": lambda model, boot, value: rj.anova(model, progress=value),
    "Scenario": lambda model, boot, value: rj.Scenario([5] * 9, reml=value),
    "Cases": lambda model, boot, value: rj.Cases("row", pooled=value),
    "Autoregressive": lambda model, boot, value: rj.laws.Autoregressive(across_clusters=value),
    "Spatial": lambda model, boot, value: rj.laws.Spatial(standardise=value),
}


@pytest.mark.parametrize("value", ["False", "", 2, [], pd.NA, np.nan])
@pytest.mark.parametrize("call", FLAGS)
def test_a_flag_is_true_or_false(call, value, model, boot):
    with pytest.raises(rj.InputError, match="must be True or False"):
        FLAGS[call](model, boot, value)


@pytest.mark.parametrize(
    "term", ["poly(x, 2, raw='no')", "ns(x, 2, intercept='F')", "scale(x, 'no')", "I(x - mean(x, na.rm='F'))"]
)
def test_a_flag_in_a_formula_is_no_text(term):
    with pytest.raises(rj.FormulaError, match="must be TRUE or FALSE"):
        rj.fit(f"y ~ {term} + (1 | g)", ROWS)


def test_numpys_truth_values_and_numbers_are_flags(model):
    for value in (np.False_, 0):
        assert_allclose(model.predict(random=value), model.X @ model.fixef)


_TOO_MANY = """
import resource, time, datasets, rebjax as rj
from rebjax.cli import main
model, scenario = datasets.small_model(), rj.Scenario([5] * 9)
boot = rj.bootstrap(model, n_resamples=20, seed=0)
resource.setrlimit(resource.RLIMIT_AS, (12 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
calls = [
    *(lambda n, f=f: f(model, "parametric", n, seed=0) for f in (rj.bootstrap, rj.resample, rj.anova, rj.coef_test)),
    lambda n: rj.variance_test(model, n_resamples=n),
    lambda n: model.confint(n_resamples=n, statistic=lambda r: r.y[0]),
    lambda n: rj.bootstrap(model, batch_size=n),
    boot.extend,
    lambda n: boot.confint(method="double", n_inner=n),
    lambda n: boot.marginal_means("x", at={"x": range(n)}),
    lambda n: rj.plot_lineup(model, n=n),
    lambda n: rj.Scenario([n, 5]),
    lambda n: rj.Scenario(range(2, n)),
    lambda n: rj.study(scenario, "preb1", n_datasets=n),
    lambda n: rj.study(scenario, "preb1", n_datasets=5, n_resamples=n),
    *(lambda n, name=name: rj.power(model, "x", **{name: n}) for name in ("clusters", "size", "n_datasets")),
    lambda n: rj.power(model, "x", clusters=10**6, size=10**6),
    lambda n: rj.power(model, "x", clusters=range(2, n)),
]
for k, call in enumerate(calls):
    for count in (2 * 10**9, 10**11, 10**400):
        try:
            call(count)
        except rj.InputError:
            continue
        raise SystemExit(f"Call {k} took {count}.")
assert main(["study", "--sizes", "7x100000000000"]) == 2
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_every_count_has_a_limit():
    done = subprocess.run(
        [sys.executable, "-c", _TOO_MANY], cwd=datasets.ROOT / "tests", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_refit_matches_a_frame_by_its_labels():
    frame = ROWS.set_axis([f"S{k}" for k in ROWS.index])
    frame.loc["S3", "x"] = np.nan
    with pytest.warns(rj.RebjaxWarning, match="Dropped 1"):
        model = rj.fit("y ~ x + (1 | g)", frame)
    responses = pd.DataFrame({"first": frame.y, "doubled": 2 * frame.y}).T.sort_index(axis=1)
    refits = rj.refit(model, responses)
    assert_allclose(refits.params["x"], model.fixef["x"] * np.array([1, 2]), rtol=1e-6)
    assert list(refits.params.index) == list(refits.loglik.index) == list(refits.status.index) == ["first", "doubled"]
    assert_allclose(rj.refit(model, model.y[::-1]).params.iloc[0], model.params, rtol=1e-6)
    with pytest.raises(rj.DataError, match="lack 'S7'"):
        rj.refit(model, responses.rename(columns={"S7": "S07"}))
    with pytest.raises(rj.DataError, match="Transpose it"):
        rj.refit(model, responses.T)


def test_columns_that_are_only_numbered_go_by_position():
    model = rj.fit("y ~ x + (1 | g)", ROWS[::-1])
    with pytest.warns(rj.RebjaxWarning, match="matched by position"):
        refits = rj.refit(model, pd.DataFrame([model.y.to_numpy()]))
    assert_allclose(refits.params.iloc[0], model.params, rtol=1e-6)


def test_arrays_with_labels_are_matched_by_them(model):
    X, y, groups = (part.set_axis(ROWS.index + 100) for part in (model.X, ROWS.y, ROWS.g))
    assert_allclose(rj.fit_arrays(y, X[::-1], groups.sample(frac=1, random_state=0)).params, model.params)


def test_a_scenario_takes_a_series_of_values(model):
    assert_allclose(rj.Scenario.from_fit(model, params=2 * model.params[::-1]).params, 2 * model.params)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda model: rj.fit("factor(g) ~ x + (1 | g)", ROWS, family="binomial"), r"I\(factor\(g\) == 11\)"),
        (lambda model: rj.power(model, {"z": 9}), "names no coefficient"),
        (lambda model: rj.bootstrap(model, rj.contrast({"x": 9})), r"not contrast\('contrast'\)"),
        (lambda model: rj.bootstrap(model, n_resamples=np.float64(2.5)), "not 2.5"),
        (lambda model: rj.compare(model, model, model), "compare takes two models"),
        (lambda model: rj.cluster_means(model, ROWS.assign(g=99)), r"use boot\.predict"),
        (lambda model: rj.fit("y ~ x + (1 | g) + (1 | g)", ROWS), "Keep one"),
        (
            lambda model: rj.Scenario([5] * 9, errors=lambda key, shape: np.random.default_rng().laplace(size=shape)),
            "Draw from its key",
        ),
        (
            lambda model: rj.bootstrap(datasets.model("ticks"), rj.Cases(("LOCATION", "BROOD"))),
            "only the outermost clusters can be cases",
        ),
    ],
)
def test_advice_applies_and_shows_nothing_private(call, advice, model):
    with pytest.raises(rj.InputError, match=advice):
        call(model)
