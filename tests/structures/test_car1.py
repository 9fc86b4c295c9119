"""Correlated errors beside slopes and nesting: against nlme and dense algebra, and where their data are awkward."""

import json
from pathlib import Path

import datasets
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from own_parts import CAR1ByMatrix, Widening
from scipy import optimize, stats

import rebjax as rj

NLME = json.loads((Path(oracle.__file__).parent / "reference" / "correlated.json").read_text())["fits"]
FORMULA, CAR1, ENDS = "y ~ day + arm + (1 | clinic) + (day | patient)", rj.CAR1("day"), ["lower", "upper"]


@pytest.mark.parametrize("key", NLME)
def test_fits_agree_with_nlme(key):
    name, criterion = key.split("/")
    model, expected = datasets.model(name, criterion == "reml"), NLME[key]
    assert expected["loglik"] - 1e-7 <= model.loglik <= expected["loglik"] + 1e-5
    assert_allclose(model.fixef, expected["beta"], rtol=1e-4)
    assert_allclose(model.varcomp.iloc[-2:], [expected["sigma"] ** 2, expected["correlation"]], rtol=3e-3)
    assert_allclose(model.se, expected["se"], rtol=1e-3)
    for k, covariance in enumerate(expected["covariances"]):
        assert_allclose(model._problem.parameters.covariance(model.params.to_numpy(), k), covariance, rtol=5e-3)
    assert_allclose(model.residuals("normalized")[:20], expected["normalized"], atol=2e-3)


def test_on_even_times_car1_is_ar1():
    ar1 = datasets.model("sleep_ar1")
    car1 = rj.fit(ar1.formula, datasets.data("sleep"), correlation=rj.CAR1("Days"))
    assert_allclose(car1.params, ar1.params, rtol=1e-6)
    ours, theirs = (rj.bootstrap(model, "preb1", 100, seed=1).replicates for model in (car1, ar1))
    assert (np.abs(ours.to_numpy() - theirs) < 1e-4 * theirs.std()).all(axis=None)


@given(unit=st.sampled_from([1 / 30, 0.2, 7, 1440]), origin=st.sampled_from([-50, 0, 20_000]), seed=st.integers(0, 9))
def test_the_unit_of_time_only_raises_phi_to_a_power(unit, origin, seed):
    frame = datasets.data("visits_car1").sample(frac=1, random_state=seed)
    model = rj.fit(FORMULA, frame.assign(time=origin + unit * frame.day), correlation=rj.CAR1("time"))
    expected = datasets.model("visits_car1")
    assert model.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert_allclose([*model.params[:-1], model.params["car1"] ** unit], expected.params, rtol=1e-4)


def test_intervals_do_not_depend_on_the_unit_of_time():
    frame = datasets.data("ovary_car1")
    tables = []
    for unit in (1, 22):
        model = rj.fit(datasets.model("ovary").formula, frame.assign(t=unit * frame.Time), correlation=rj.CAR1("t"))
        boot = rj.bootstrap(model, "parametric", 100, seed=0)
        limits = [model.confint(method="wald"), model.confint(method="profile")]
        limits += [boot.confint(method=name, terms="car1") for name in ("basic", "studentized")]
        tables.append([table.loc["car1", ENDS].astype(float) ** unit for table in limits])
    assert_allclose(*tables, rtol=1e-3)


def test_a_function_of_phi_gets_that_function_of_its_interval():
    model = datasets.model("ovary_car1")
    table = model.confint(method="profile", statistic=lambda r: {"near": r["car1"] ** 0.05})[ENDS]
    assert_allclose(table.loc["near"], table.loc["car1"] ** 0.05, rtol=1e-4)


def test_dates_and_durations_count_in_days():
    frame = datasets.data("visits_car1")
    lasting = pd.to_timedelta(frame.day, unit="D")
    for times in (lasting, pd.Timestamp("2021-03-01") + lasting):
        model = rj.fit(FORMULA, frame.assign(when=times), correlation=rj.CAR1("when"))
        assert_allclose(model.params, datasets.model("visits_car1").params, rtol=1e-5)


def alternating():
    """Errors whose neighbours are negatively correlated."""
    frame = datasets.clustered([6] * 15).assign(t=np.tile([0, 1, 2, 4, 5, 7], 15))
    return frame.assign(y=frame.y - 0.6 * (frame.y - 1 - 2 * frame.x).groupby(frame.g).shift(fill_value=0))


def test_a_correlation_of_zero_is_the_model_without_one():
    plain, model = (rj.fit("y ~ x + (1 | g)", alternating(), correlation=c) for c in (None, rj.CAR1("t")))
    assert_allclose(model.params, [*plain.params, 0], atol=1e-6)
    assert model.loglik == pytest.approx(plain.loglik, abs=1e-9)
    assert model.singular

    lower, upper = model.confint(method="profile").loc["car1", ENDS]
    design = model._problem.design

    def deviance(log_ratio):
        return (
            -2 * oracle.profile(design.y, design.X, oracle.covariance(design, [np.exp(log_ratio), 1, upper]), True)[0]
        )

    least = optimize.minimize_scalar(deviance, bounds=(-20, 5), method="bounded").fun
    assert (lower, least + 2 * model.loglik) == (0, pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3))


@pytest.mark.parametrize("phi", [0.0, 0.6])
def test_refits_on_ragged_times_reach_the_highest_maximum(phi):
    generator = np.random.default_rng(5)
    frame = datasets.clustered(generator.integers(1, 9, 14)).assign(t=lambda d: generator.uniform(0, 8, len(d)))
    model = rj.fit("y ~ x + (1 | g)", frame, correlation=rj.CAR1("t"))
    design = model._problem.design
    Y = generator.multivariate_normal(0 * design.y, oracle.covariance(design, [0.3, 1, phi]), 24)
    ratios, phis = np.append(0, np.geomspace(0.01, 5, 14)), np.append(0, np.exp(-np.geomspace(0.02, 300, 25)))
    grid = [oracle.covariance(design, [ratio, 1, value]) for ratio in ratios for value in phis]
    best = [max(oracle.profile(y, design.X, V, True)[0] for V in grid) for y in Y]
    assert (rj.refit(model, Y).loglik > np.array(best) - 1e-6).all()


@pytest.mark.parametrize("correlation", [rj.CAR1("t"), rj.AR1("t")])
def test_errors_that_act_as_an_intercept_leave_its_variance_free_to_be_zero(correlation):
    generator, (g, t) = np.random.default_rng(1), np.divmod(np.arange(180), 6)
    errors = generator.multivariate_normal(np.zeros(6), 0.999 ** np.abs(t[:6, None] - t[:6]), 30).ravel()
    model = rj.fit("y ~ t + (1 | g)", {"y": errors, "t": t, "g": g}, correlation=correlation)
    design = model._problem.design

    def deviance(log_rate):
        V = oracle.covariance(design, [0, 1, np.exp(-np.exp(log_rate))])
        return -2 * oracle.profile(design.y, design.X, V, True)[0]

    without_intercept = optimize.minimize_scalar(deviance, bounds=(-12, 0), method="bounded").fun
    assert model.varcomp.iloc[0] > 0.5 and without_intercept + 2 * model.loglik < stats.chi2.ppf(0.95, 1)
    assert model.confint(method="profile").loc["var(Intercept | g)", "lower"] == 0


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_a_row_entered_twice_is_named_and_does_not_trap_the_search(gap):
    frame = datasets.data("sleep").astype({"Days": float})
    frame.loc[1, "Days"] = gap
    formula = "Reaction ~ Days + (1 | Subject)"
    frame.loc[1, "Reaction"] += 60
    with pytest.warns(rj.RebjaxWarning, match="Two rows of Subject 308 are .* times closer"):
        model = rj.fit(formula, frame, correlation=rj.CAR1("Days"))
    assert model.loglik >= rj.fit(formula, frame).loglik - 1e-7


def test_the_recursion_and_the_matrix_give_the_same_replicates():
    frame = datasets.data("rats_car1")
    formula = datasets.model("rats_car1").formula
    by_matrix = rj.fit(formula, frame, correlation=CAR1ByMatrix("Time"))
    ours, theirs = (
        rj.bootstrap(m, "parametric", 64, seed=0).replicates for m in (by_matrix, datasets.model("rats_car1"))
    )
    assert (np.abs(ours - theirs) < 1e-4 * theirs.std()).all(axis=None)


def test_a_series_of_thousands():
    generator = np.random.default_rng(0)
    gaps = generator.exponential(size=(4, 3000))
    errors = generator.normal(size=gaps.shape)
    for step in range(1, gaps.shape[1]):
        rho = 0.7 ** gaps[:, step]
        errors[:, step] = rho * errors[:, step - 1] + np.sqrt(1 - rho**2) * errors[:, step]
    frame = {"y": errors.ravel(), "t": gaps.cumsum(axis=1).ravel(), "g": np.repeat(range(4), 3000)}
    assert rj.fit("y ~ 1 + (1 | g)", frame, correlation=rj.CAR1("t")).params["car1"] == pytest.approx(0.7, abs=0.02)


def test_the_innermost_intercept_is_tested_with_its_series_kept():
    model = datasets.model("weighted_visits_car1")
    design = model._problem.design

    def deviance(theta):
        V = oracle.covariance(design, [np.exp(theta[0]), 0, 1, stats.norm.cdf(theta[1])])
        return -2 * oracle.profile(design.y, design.X, V, True)[0]

    table = rj.variance_test(model, "parametric", 19, seed=0, terms="var(Intercept | patient)")
    least = optimize.minimize(deviance, [-2, 1], method="Nelder-Mead").fun
    assert table["statistic"].item() == pytest.approx(least + 2 * model.loglik, abs=1e-3)


def test_a_longer_series_goes_on_at_its_own_pace():
    model = datasets.model("rats_car1")
    planned = rj.power(model, "Time", size=13, n_datasets=8, seed=0).design()
    assert planned["Time"][:13].tolist() == [1, 8, 15, 22, 29, 36, 43, 44, 50, 57, 64, 71, 78]


@pytest.mark.parametrize(
    ("member", "wrong"),
    [("starts", lambda self, timeline: np.array([1.0, 0.2])), ("matrix", lambda self, values, times: np.eye(3)[None])],
)
def test_a_wrong_shape_in_a_structure_of_ones_own_is_named(member, wrong, monkeypatch):
    monkeypatch.setattr(Widening, member, wrong)
    with pytest.raises(rj.InputError, match=f"Widening.{member} must"):
        rj.fit("y ~ x + (1 | g)", datasets.small_data(), correlation=Widening())


def test_mistakes():
    frame = datasets.data("visits_car1")

    def refused(message, data=frame, formula=FORMULA, correlation=CAR1, **options):
        with pytest.raises(rj.InputError, match=message):
            rj.fit(formula, data, correlation=correlation, **options)

    refused("needs the column of times", correlation=rj.CAR1())
    refused(r"must be .*rebjax.AR1\(...\), rebjax.CAR1\(...\) or None", correlation="car1")
    refused("holds labels, which have no distances", correlation=rj.CAR1("arm"))
    refused("repeats a value within patient", frame.assign(day=frame.day // 20))
    refused("repeats a value within patient", frame.assign(day=frame.day.mask(frame.index == 1, frame.day[0] + 1e-13)))
    refused("the name of a column of the data, not a Series", correlation=rj.CAR1(frame.day))
    refused("round to 0.*shorter unit", frame.assign(day=frame.day / 3650))
    refused("round to 1.*longer unit", frame.assign(day=frame.day * 1e9))
    refused(
        "need nested grouping factors", frame.assign(nurse=frame.index % 5), "y ~ day + (1 | nurse) + (1 | patient)"
    )
    refused("go with a Gaussian response", frame.assign(y=frame.y > 0), family="binomial")
    pairs = frame.groupby("patient").head(2).assign(day=lambda d: d.groupby("patient").cumcount())
    refused("cannot be told from the random effects of 'patient'", pairs, "y ~ day + (1 | patient)")
    refused("up to 40 rows in a cluster", datasets.clustered([41, 5, 5]), "y ~ x + (1 | g)", Widening())
    with pytest.raises(rj.InputError, match="car1 between 0 and 1"):
        rj.Scenario.from_fit(datasets.model("visits_car1"), params={"car1": -0.2})
    with pytest.raises(rj.InputError, match=r"full lacks its AR\(1\) errors"):
        rj.compare(datasets.model("visits_ar1"), datasets.model("visits_car1"))
