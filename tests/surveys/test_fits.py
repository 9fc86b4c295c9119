"""Fits to survey data, against WeMix, R's survey package and copied rows."""

import json
import warnings

import datasets
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from survey_cases import DESIGNS, MODELS, REPLICATES, data, fit

import rebjax as rj

IN_R = json.loads((datasets.ROOT / "tests" / "reference" / "surveys.json").read_text())
FAY = [f"fay{r + 1}" for r in range(REPLICATES)]


@pytest.mark.parametrize("scaling", ["size", "effective", None])
@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_that_of_wemix(name, scaling):
    model, expected = fit(name, scaling=scaling), IN_R[f"{name}; {scaling}"]
    assert model.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose(model.fixef, expected["fixef"], atol=1e-6)
    assert_allclose(model.se, expected["se"], atol=1e-4)
    assert_allclose(np.sort(model.varcomp.filter(like="var(")), expected["variances"], atol=1e-6)


def test_pisa():
    formula = "isei ~ female + high_school + college + one_for + both_for + test_lang + (1 | id_school)"
    pupils = pd.read_csv(datasets.shared_file("pisa2000_us.csv"))
    model = rj.fit(formula, pupils, survey=rj.Survey(weights="w_fstuwt", cluster_weights="wnrschbw"))
    assert model.loglik == pytest.approx(-1443093.917, abs=1e-3)
    assert_allclose(
        [*model.fixef[["female", "college"]], model.se["female"]], [0.593790, 19.394943, 0.873289], atol=1e-6
    )
    assert_allclose(model.varcomp, [34.69367, 218.73819], atol=1e-4)
    with pytest.warns(rj.RebjaxWarning, match="residuals contradict the weights.*survey="):
        rj.fit(formula, pupils, weights="w_fstuwt")


@pytest.mark.parametrize("design", DESIGNS)
def test_without_a_variance_between_clusters_the_errors_are_those_of_svyglm(design):
    def centred(name):
        by_school = data().assign(weighted=data().w * data()[name]).groupby("school")
        return data()[name] - by_school["weighted"].transform("sum") / by_school["w"].transform("sum")

    frame = data().assign(centred=centred("y"), within=centred("x"))
    model = rj.fit("centred ~ within + (1 | school)", frame, survey=rj.Survey("w", "W", None, **DESIGNS[design]))
    found, expected = model.coefficients.loc["within"], IN_R[design]
    assert_allclose(found[["estimate", "se", "df"]], [expected["estimate"], expected["se"], expected["df"]], rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_are_copies_of_rows_and_clusters(name):
    frame = data().assign(w=1 + data().index % 3, W=1 + data().school % 2)
    rows = frame.loc[frame.index.repeat(frame.w)]
    copies = pd.concat([rows, rows[rows.W == 2].eval("school = school + 100").eval("room = room + 100")])
    formula, options = MODELS[name]
    weighted, copied = fit(name, frame, scaling=None), rj.fit(formula, copies, reml=False, **options)
    assert_allclose(weighted.params, copied.params, atol=1e-5)
    assert weighted.loglik == pytest.approx(copied.loglik, abs=1e-6)


@pytest.mark.parametrize("scaling", ["size", "effective", None])
def test_successes_among_trials_are_their_single_trials(scaling):
    frame = data().assign(w=1.5 + (data().arm == "b"))
    cells = frame.groupby(["school", "arm", "w", "W"], as_index=False)["passed"].agg(k="sum", n="size")
    options = {"family": "binomial", "survey": rj.Survey("w", "W", scaling)}
    single = rj.fit("passed ~ arm + (1 | school)", frame, **options)
    for grouped in (
        rj.fit("cbind(k, n - k) ~ arm + (1 | school)", cells, **options),
        rj.fit("I(k / n) ~ arm + (1 | school)", cells, weights="n", **options),
    ):
        assert_allclose([*grouped.params, *grouped.se], [*single.params, *single.se], rtol=1e-4)


@settings(max_examples=8)
@given(st.integers(-4, 6), st.integers(0, 99), st.sampled_from(list(MODELS)), st.sampled_from(list(DESIGNS)))
def test_the_weights_unit_the_labels_and_the_order_do_not_matter(power, seed, name, design):
    frame = data().sample(frac=1, random_state=seed).eval("school = 99 - school").eval("stratum = 50 - stratum")
    frame[["w", "W"]] *= 10.0**power
    frame[FAY] *= 100.0**power
    changed, model = fit(name, frame, **DESIGNS[design]), fit(name, **DESIGNS[design])
    assert_allclose([*changed.params, *changed.se], [*model.params, *model.se], rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Under this scale")
@pytest.mark.parametrize("name", ["intercept", "binomial"])
@pytest.mark.parametrize(("kind", "scale"), [("brr", 1 / 16), ("bootstrap", 1 / 16), ("jackknife", 15 / 16)])
def test_replicate_weights_give_the_spread_of_their_own_fits(name, kind, scale):
    factors = data()[FAY].div(data().w * data().W, axis=0).round(9)
    model = fit(name, data().assign(**factors.mul(data().W, axis=0)), replicates=FAY, replicate_type=kind)
    alone = np.array([fit(name, data().assign(W=data().W * factors[column])).fixef for column in FAY])
    assert_allclose(model.se, np.sqrt(scale * ((alone - model.fixef.to_numpy()) ** 2).sum(axis=0)), rtol=1e-3)


@pytest.mark.parametrize("n_taken_whole", [0, 36])
def test_a_jackknife_of_the_clusters_is_near_the_sandwich(n_taken_whole):
    frame = data().assign(w=data().W * data().w.where(data().school >= n_taken_whole, 1))  # the overall weights
    frame = frame.assign(**{f"jk{school}": frame.w * (frame.school != school) * 48 / 47 for school in range(48)})
    model = fit(frame=frame, replicates="jk", replicate_type="jackknife")
    assert_allclose(model.se, fit(frame=frame).se, rtol=0.12)
    with pytest.warns(rj.RebjaxWarning, match="variances about 0.021 times the usual"):
        fit(frame=frame, replicates="jk", replicate_type="brr")
    assert model.coefficients["df"].eq(47).all()


def test_a_stratum_of_one_unit_is_named_or_adds_no_variance():
    frame = data().query("not (stratum == 3 and district == 1)")
    with pytest.raises(rj.DataError, match="of '3' in 'stratum' have one sampling unit.*Merge.*'certainty'"):
        fit(frame=frame, **DESIGNS["strata"])
    model = fit(frame=frame, **DESIGNS["strata"], single_unit="certainty")
    boot = rj.bootstrap(
        model, n_resamples=40, seed=0, statistic=lambda r: r.weights[(frame.stratum == 3).to_numpy()].sum()
    )
    assert np.ptp(boot.replicates.iloc[:, -1]) < 1e-9
    assert model.coefficients["df"].eq(11).all()


def test_a_dominant_cluster_and_a_term_beyond_the_designs_freedom_are_named():
    with pytest.warns(rj.RebjaxWarning, match="48 are worth 1.2 equal ones.*'5'"):
        fit(frame=data().assign(W=data().W.mask(data().school == 5, 1e4)))
    with pytest.warns(rj.RebjaxWarning, match="No test of 'arm': it has 2 degrees of freedom, and the survey only 1"):
        assert np.isnan(rj.anova(fit(psu="district"), n_resamples=20, seed=0, terms="arm")["F"].item())


def test_rows_without_a_weight_are_dropped_with_a_warning():
    frame = data().assign(w=data().w.mask(data().index == 0), W=data().W * (data().school != 5))
    with pytest.warns(rj.RebjaxWarning, match="Dropped .*missing values or zero weights"):
        model = fit(frame=frame)
    assert_allclose(model.params, fit(frame=data()[1:].query("school != 5")).params)


@pytest.mark.parametrize(
    ("changes", "design", "message"),
    [
        ({"w": lambda d: d.w * np.sign(d.index - 2.5)}, {}, "'w' are negative or infinite in 3 row"),
        ({}, {"cluster_weights": "w"}, "one number for each 'school', but 'w' varies"),
        ({}, {"cluster_weights": ["W", "w"]}, "Multiply an inner level's weights"),
        ({}, {"psu": "room"}, "psu='room' must hold whole clusters"),
        ({}, {"strata": "region"}, "region"),
        ({"stratum": lambda d: d.stratum.mask(d.index == 7)}, {"strata": "stratum"}, "missing in 1 row.*row 7"),
        ({}, {"scaling": "cluster"}, "'size', 'effective' or None"),
        ({}, {"replicates": "fay"}, "need the replicate_type"),
        ({}, {"replicates": "fay", "replicate_type": "fay"}, "goes with fay="),
        ({}, {"replicates": "brr", "replicate_type": "brr"}, "two columns or more"),
        ({}, {"replicates": "fay", "fay": 0.5, "strata": "stratum"}, "leave those out"),
        ({}, {"replicates": "fay", "fay": 0.5, "scale": [1, 2]}, "each of the 16"),
        ({"W": lambda d: 7 * d.W, "w": lambda d: 999 * d.w}, DESIGNS["replicates"], "average neither to"),
        (
            {f"by_row{r}": lambda d, r=r: d.w * (0.5 + (d.index + r) % 2) for r in range(4)},
            {"replicates": "by_row", "fay": 0.5},
            "variation lies within 'school'",
        ),
    ],
)
def test_a_mistake_in_the_design_is_named(changes, design, message):
    with pytest.raises(rj.InputError, match=message):
        fit(frame=data().assign(**changes), **design)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | school) + (1 | arm)", {}, "needs nested random terms"),
        ("y ~ x", {"cluster": "school"}, "needs nested random terms"),
        ("y ~ x + (1 | school)", {"weights": "w"}, "do not go with survey"),
        ("y ~ x + (1 | school)", {"sampling_variance": "w"}, "not with gaussian with known variances"),
        ("passed ~ x + (1 | school)", {"family": "poisson"}, "not with poisson"),
        ("I(passed * (arm != 'c')) ~ arm + (1 | school)", {"family": "binomial"}, "separated.*no likelihood ratio"),
    ],
)
def test_a_model_that_takes_no_survey_is_refused(formula, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.fit(formula, data(), survey=rj.Survey("w", "W"), **options)


@pytest.mark.parametrize("seed", range(4))
def test_only_weights_that_are_no_precisions_warn(seed):
    generator, frame = np.random.default_rng(seed), datasets.clustered([8] * 50, seed, sd_e=0)
    frame["w"], errors = 100 * np.exp(0.7 * generator.normal(size=400)), generator.standard_t(6, 400)
    with warnings.catch_warnings(action="error"):
        rj.fit("y ~ x + (1 | g)", frame.assign(y=frame.y + 10 * errors / np.sqrt(frame.w)), weights="w")
    with pytest.warns(rj.RebjaxWarning, match="residuals contradict the weights.*survey="):
        rj.fit("y ~ x + (1 | g)", frame.assign(y=frame.y + errors), weights="w")
