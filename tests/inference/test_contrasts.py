"""Contrasts, comparisons of means, slopes and type II tests, against lmerTest, emmeans and exact theory."""

import functools
import json
import warnings

import datasets
import family_cases
import numpy as np
import pandas as pd
import pytest
import survey_cases
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from question_cases import QUESTIONS, TYPE_TWO
from scipy import stats

import rebjax as rj

R = json.loads((datasets.ROOT / "tests" / "reference" / "questions.json").read_text())
SIMULATED = {"p_value": {"atol": 5e-3, "rtol": 0}, "lower": {"atol": 8e-3}, "upper": {"atol": 8e-3}}  # on both sides


@functools.cache
def boot(name):
    return rj.bootstrap(datasets.analysis(name), "parametric", 400, seed=0)


@pytest.mark.parametrize("name", QUESTIONS)
def test_answers_agree_with_lmertest_and_emmeans(name):
    model, call, first, options, in_r = QUESTIONS[name]
    table = getattr(datasets.analysis(model), call)(first, **options)
    expected = pd.DataFrame(R["questions"][name]).astype(float)
    shared = expected.columns.intersection(table.columns)
    assert len(shared) >= 4
    for column in shared:
        tolerance = SIMULATED.get(column) if "mvt" in in_r else None
        assert_allclose(table[column], expected[column], **tolerance or {"rtol": 3e-3, "atol": 2e-5}, err_msg=column)


@pytest.mark.parametrize("name", TYPE_TWO)
def test_type_two_agrees_with_lmertest(name):
    table, expected = rj.anova(datasets.analysis(name), "parametric", 2, seed=0, type=2), R["type two"][name]
    assert_allclose(table["F"], expected["F"], rtol=2e-4)
    assert table["df"].tolist() == expected["df"]
    assert repr(table).startswith("Type II tests")


def test_the_polynomials_are_those_of_the_textbooks():
    frame = datasets.factorial().assign(step=lambda d: d["item"] % 5)
    model = rj.fit("y ~ 0 + factor(step) + (1 | g)", frame)
    weights = pd.DataFrame(rj.contrast_of_means(model, "step", "polynomial").weights).T
    assert weights.index.tolist() == ["linear", "quadratic", "cubic", "quartic"]
    assert weights.to_numpy().tolist() == [[-2, -1, 0, 1, 2], [2, -1, -2, -1, 2], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]]


def test_comparisons_are_named_by_their_direction():
    model = datasets.analysis("two_way")
    assert model.pairwise("a", contrasts="control")["contrast"].tolist() == ["mid - low", "top - low"]
    assert model.pairwise("a", contrasts="consec", reverse=True)["contrast"].tolist() == ["low - mid", "mid - top"]
    by_name = model.pairwise("a", contrasts={"top": 1, "low": -1})
    assert_allclose(by_name["estimate"], model.pairwise("a", contrasts="control")["estimate"][1])
    both = model.pairwise(["a", "b"], contrasts={"cell": {("top", "q"): 1, "low p": -1}})
    assert_allclose(both["estimate"], model.fixef[["a[T.top]", "b[T.q]", "a[T.top]:b[T.q]"]].sum())


def test_a_run_gives_the_same_estimates_and_never_narrower_limits():
    model, run = datasets.analysis("slopes"), boot("slopes")
    for call, options in [("slopes", {"by": "b"}), ("slopes", {"by": "b", "within": "a", "contrasts": "control"})]:
        of_fit, of_run = (getattr(source, call)("x", **options) for source in (model, run))
        assert list(of_run.columns) == list(of_fit.columns.drop("df"))
        assert_allclose(of_run[["estimate", "se"]], of_fit[["estimate", "se"]])
        assert ((of_run["upper"] - of_run["lower"]) / (of_fit["upper"] - of_fit["lower"])).between(0.98, 1.3).all()


def test_own_weights_on_the_response_scale_combine_the_means_there():
    model = datasets.analysis("poisson")
    means = model.marginal_means("a", scale="response", random="average")["estimate"]
    for source in (model, boot("poisson")):
        table = source.pairwise("a", contrasts={"c": [-1, 0.5, 0.5]}, scale="difference", random="average")
        assert_allclose(table["estimate"], means @ [-1, 0.5, 0.5])


def test_a_contrast_is_tested_as_the_coefficient_of_another_coding():
    frame = datasets.factorial()
    model, recoded = (rj.fit(f"y ~ {b} + x + (1 | g)", frame) for b in ("b", "relevel(b, 'q')"))
    contrast = rj.contrast({"b[T.r]": 1, "b[T.q]": -1}, "r - q")
    expected = rj.coef_test(recoded, "parametric", 399, seed=0, terms=recoded.fixef.index[2])
    for options in ({"contrast": contrast}, {"terms": [contrast]}, {"terms": [0, -1, 1, 0]}):
        assert_allclose(rj.coef_test(model, "parametric", 399, seed=0, **options), expected, rtol=1e-5)
    assert rj.coef_test(model, contrast, 19, seed=0).index.tolist() == ["r - q"]
    assert_allclose(model.test(contrast).iloc[0, :5], recoded.coefficients.iloc[2], rtol=1e-5)


@given(st.floats(1e-6, 1e6), st.integers(0, 9))
def test_a_slope_follows_its_covariates_units_and_not_the_rows_order(unit, seed):
    frame = datasets.factorial().sample(frac=1, random_state=seed).assign(x=lambda d: d["x"] * unit)
    slopes = rj.fit("y ~ b * x + (1 | g)", frame).slopes("x", by="b", weights="cells")
    beta = rj.fit("y ~ 0 + b + b:x + (1 | g)", datasets.factorial()).fixef[3:]
    assert_allclose(slopes["estimate"] * unit, beta, rtol=1e-6)


def test_a_splines_slope_exists_at_the_ends_of_the_data():
    frame = datasets.factorial()
    ends = {"x": [frame["x"].min(), frame["x"].max()]}
    spline, cubic = (
        rj.fit(f"y ~ {x} + (1 | g)", frame).slopes("x", by="x", at=ends) for x in ("bs(x, 3)", "poly(x, 3)")
    )
    assert_allclose(spline["estimate"], cubic["estimate"], rtol=1e-5)


def test_a_survey_fit_has_the_designs_tests():
    model = survey_cases.fit()
    names = list(model.fixef.index[1:])
    assert_allclose(model.test(names).iloc[:, :5], model.coefficients.loc[names])
    joint, dof, df = model.test(names, joint=True).iloc[0], model.coefficients["df"].iloc[0], len(names)
    chi_squared = model.fixef[names] @ np.linalg.solve(model.vcov.loc[names, names], model.fixef[names])
    assert_allclose(joint["p_value"], stats.f.sf(chi_squared * (dof - df + 1) / (dof * df), df, dof - df + 1))


def balanced():
    generator, g = np.random.default_rng(3), np.repeat(np.arange(24), 6)
    arm = np.array(list("abc"))[g % 3]
    y = 0.7 * (arm == "c") + generator.normal(size=24)[g] + generator.normal(size=144)
    return rj.fit("y ~ arm + (1 | g)", pd.DataFrame({"y": y, "arm": arm, "g": g}))


def test_the_power_of_a_term_and_of_a_contrast_is_that_of_the_clusters_means():
    model = balanced()
    variance = (model.varcomp.iloc[0] + model.varcomp.iloc[1] / 6) / 8  # of an arm's mean
    means = model.marginal_means("arm")["estimate"]
    noncentrality = np.array([0, 1, 4]) * ((means - means.mean()) ** 2).sum() / variance + 1e-12
    of_term = rj.power(model, "arm", effect=[0, 1, 2], n_datasets=2000, seed=0).table
    assert_allclose(of_term["power"], stats.ncf.sf(stats.f.isf(0.05, 2, 21), 2, 21, noncentrality), atol=0.03)
    assert "F test of arm" in repr(of_term)

    difference = rj.contrast_of_means(model, "arm", {"c - b": [0, -1, 1]})
    of_contrast = rj.power(model, difference, effect=1.2, n_datasets=2000, seed=0)
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 21), 1, 21, 1.2**2 / (2 * variance))
    assert of_contrast.table["power"].item() == pytest.approx(expected, abs=0.03)
    assert of_contrast.term == "c - b"
    by_bootstrap = rj.power(model, difference, effect=1.2, n_datasets=200, seed=0, scheme="wald").table
    assert by_bootstrap["power"].item() == pytest.approx(expected, abs=0.1)
    assert abs(by_bootstrap["bias"].item()) < 0.1


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.test({"xx": 1}), "names no coefficient 'xx'"),
        (lambda m: m.test({"var(Residual)": 1}), "must be of the fixed effects"),
        (lambda m: m.test([1, 2]), "needs 10 weights"),
        (lambda m: m.test({"x": 0}), "some are not zero"),
        (lambda m: m.test({"x": "one"}), "must be numbers"),
        (lambda m: m.test("a", null=1), "against zero"),
        (lambda m: m.pairwise("a", contrasts="helmert"), "Unknown contrasts"),
        (lambda m: m.pairwise("a", contrasts={"c": [1, -1]}), "needs 3 weights, one for each of 'low'"),
        (lambda m: m.pairwise("a", contrasts={"c": {"Low": 1}}), "names no level 'Low'"),
        (lambda m: m.pairwise("a", contrasts="polynomial", control="low"), "contrasts='control'"),
        (lambda m: m.marginal_means("a", weights="observed"), "names no weighting"),
        (lambda m: m.slopes("a"), "covariate of plain numbers"),
        (lambda m: m.slopes("x", contrasts="pairs"), "Name them with by="),
        (lambda m: rj.anova(m, type=1), "type must be 2 or 3"),
        (lambda m: rj.power(m, "a", scheme="cgr"), "no interval"),
    ],
)
def test_bad_questions_name_their_cause(ask, message):
    with pytest.raises(rj.InputError, match=message):
        ask(datasets.analysis("two_way"))


def test_an_ordinal_contrast_must_be_a_difference():
    model = family_cases.fit("ordinal, logit")
    with pytest.raises(rj.InputError, match="add up to 0"):
        model.pairwise("x", at={"x": [0, 1]}, contrasts={"sum": [1, 1]})


def test_a_covariates_name_is_its_coefficient_unless_the_test_is_joint():
    model = datasets.analysis("slopes")
    alone, averaged = model.test("x"), model.test("x", joint=True)
    assert alone["t"].item() == pytest.approx(model.coefficients["t"]["x"])
    assert "that coefficient alone" in repr(alone)
    assert averaged["F"].item() == pytest.approx(rj.anova(model, n_resamples=2, seed=0, terms="x")["F"].item())
    assert model.test("x:b")["F"].item() == model.test("b:x")["F"].item()
    assert "the F law" in rj.methods(averaged)


@pytest.mark.parametrize(("n_levels", "n_blocks"), [(3, 6), (8, 3), (8, 20)])
def test_small_p_values_of_balanced_pairs_are_tukeys(n_levels, n_blocks):
    generator = np.random.default_rng(0)
    block, level = np.divmod(np.arange(n_levels * n_blocks), n_levels)
    trend = np.linspace(0, 11 / n_blocks**0.5, n_levels)
    y = trend[level] + 3 * generator.normal(size=n_blocks)[block] + generator.normal(size=len(block))
    table = rj.fit("y ~ factor(a) + (1 | g)", {"y": y, "a": level, "g": block}).pairwise("a")
    tukey = stats.studentized_range.sf((table["estimate"] / table["se"]).abs() * 2**0.5, n_levels, table["df"])
    assert tukey.min() < 1e-3
    assert_allclose(table["p_value"], tukey, rtol=0.04)


def test_comparisons_in_order_say_which_order_and_warn_of_sorted_text():
    frame = datasets.factorial().assign(week=lambda d: (d["item"] % 3).map({0: "wk 2", 1: "wk 4", 2: "wk 12"}))
    model = rj.fit("y ~ week + (1 | g)", frame)
    for kind in ("polynomial", "consecutive"):
        with pytest.warns(rj.RebjaxWarning, match="in the order 'wk 12', 'wk 2', 'wk 4'"):
            model.pairwise("week", contrasts=kind)
    trends = model.pairwise("week", contrasts="polynomial", at={"week": ["wk 2", "wk 4", "wk 12"]})
    assert "in the order wk 2, wk 4, wk 12" in repr(trends)
    assert trends["estimate"][0] == pytest.approx(-model.fixef["week[T.wk 2]"])


def test_pythons_own_dates_stand_at_their_mean():
    frame = datasets.factorial().assign(day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d["item"], "D"))
    expected = rj.fit("y ~ day + b + (1 | g)", frame).marginal_means("b")
    model = rj.fit("y ~ day + b + (1 | g)", frame.assign(day=frame["day"].dt.date))
    assert_allclose(model.marginal_means("b")["estimate"], expected["estimate"])


def test_a_terms_test_says_where_that_term_is_tested():
    model = rj.fit("y ~ a * x + (1 | g)", datasets.factorial())
    assert "a is tested at x = 0" in repr(model.test("a"))
    assert "is tested at" not in repr(model.test("x:a"))


def test_a_slope_that_rests_on_a_far_row_of_a_larger_spread_warns():
    generator = np.random.default_rng(0)
    g = np.arange(400) // 8
    x = np.append(12, generator.exponential(size=399))
    y = generator.normal(size=50)[g] + (0.5 + x) * generator.normal(size=400)
    model = rj.fit("y ~ arm * x + (1 | g)", {"y": y, "x": x, "arm": np.array(["a", "b"])[g % 2], "g": g})
    with pytest.warns(rj.CoverageWarning, match="a few rows carry much of the result"):
        rj.bootstrap(model, n_resamples=39, seed=0).slopes("x", by="arm")
    with warnings.catch_warnings(action="error"):
        rj.bootstrap(model.update(dispersion="~ log(0.5 + x)"), n_resamples=39, seed=0).slopes("x", by="arm")
