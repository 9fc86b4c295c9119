"""`Fit.coefficients`, `anova` and `variance_test`, against lmerTest and exact tests."""

import json

import datasets
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.design.hypotheses import provisos, term_hypotheses

REFERENCE = json.loads((datasets.ROOT / "tests" / "reference" / "analyses.json").read_text())["fits"]
AVERAGED = ["nested_by_formula", "nested_restarting"]  # a / b, in which lmerTest does not average a over b
GAUSSIAN = [name for name in REFERENCE if "F" in REFERENCE[name] and name not in AVERAGED]


def f_values(model):
    beta, vcov = model.fixef.to_numpy(), model.vcov.to_numpy()
    hypotheses = term_hypotheses(model._problem.design)
    wald = {k: L @ beta @ np.linalg.solve(L @ vcov @ L.T, L @ beta) for k, L in hypotheses.items()}
    return pd.Series(wald) / [len(L) or np.nan for L in hypotheses.values()]


@pytest.mark.parametrize("name", GAUSSIAN)
def test_satterthwaite_and_type_three_agree_with_lmertest(name):
    model, expected = datasets.analysis(name), REFERENCE[name]
    assert_allclose(np.sort(model.coefficients["df"]), np.sort(expected["df"]), rtol=2e-3)
    assert_allclose(np.sort(model.coefficients["p_value"]), np.sort(expected["p_value"]), rtol=5e-3)
    assert list(f_values(model).index) == expected["terms"]
    assert_allclose(f_values(model), pd.to_numeric(expected["F"], "coerce"), rtol=2e-4)
    assert [len(L) or "NA" for L in term_hypotheses(model._problem.design).values()] == expected["numerator"]


def test_a_generalised_model_gets_z_tests():
    model = datasets.analysis("poisson")
    assert np.isinf(model.coefficients["df"]).all()
    assert_allclose(model.coefficients["p_value"], REFERENCE["poisson"]["p_value"], rtol=5e-3)
    assert "Pr(>|z|)" in model.summary()


def test_the_summary_shows_the_tests():
    line = next(line for line in datasets.model("sleep_slope").summary().splitlines() if line.startswith("Days"))
    assert line.split()[3:] == ["17", "6.771", "3.26e-06"]


@given(st.permutations(["low", "mid", "top"]), st.sampled_from(["b", "C(b, contr.sum)", "C(b, contr.helmert)"]))
def test_the_hypotheses_ignore_the_coding(levels, b):
    frame = datasets.factorial().sample(frac=1, random_state=0)
    frame = frame.assign(a=pd.Categorical(frame.a, levels), x=1e4 * frame.x + 1e6, y=frame.y / 1e3)
    assert_allclose(f_values(rj.fit(f"y ~ a * {b} + x + (1 | g)", frame)), REFERENCE["two_way"]["F"], rtol=2e-4)


def test_a_term_is_averaged_over_one_that_is_nested_in_it():
    """Here lmerTest tests `a` at the first level of `b`, which depends on the coding."""
    found = f_values(rj.fit("y ~ a / b + (1 | g/b)", datasets.factorial()))
    assert found["a"] == pytest.approx(REFERENCE["nested"]["F"][0], rel=2e-4)


def test_the_table_says_where_a_term_is_tested():
    def notes(terms):
        return provisos(rj.fit(f"y ~ {terms} + (1 | g)", datasets.factorial())._problem.design)

    assert notes("a * b + x") == [] and notes("a * center(x)") == ["a is tested at center(x) = 0"]
    assert "OUTSIDE THE DATA" in notes("a * dose")[0]
    assert "empty cell" in str(rj.anova(datasets.analysis("empty_cell"), n_resamples=20, seed=0))


def test_all_terms_share_one_compilation(compilations, monkeypatch):
    monkeypatch.setenv("REBJAX_CACHE", "0")
    model = datasets.analysis("three_way")
    table = rj.anova(model, n_resamples=99, seed=0, batch_size=33)
    assert len(compilations) <= 1
    assert_allclose(table["F"], REFERENCE["three_way"]["F"], rtol=2e-4)
    assert list(table.columns[:3]) == ["F", "df", "p_value"]


def test_a_balanced_split_plot_gives_the_exact_f_tests():
    generator, (g, b) = np.random.default_rng(3), np.divmod(np.arange(36), 3)
    y = 1.5 * generator.normal(size=12)[g] + generator.normal(size=36) + 0.8 * (g % 3) + 0.3 * b
    model = rj.fit("y ~ factor(a) * factor(b) + (1 | g)", {"y": y, "a": g % 3, "b": b, "g": g})
    table = rj.anova(model, "parametric", 20_000, seed=0)
    assert_allclose(table["p_value"], stats.f.sf(table["F"], [2, 2, 4], [9, 18, 18]), atol=0.012)


def test_the_null_is_imposed_and_each_replicate_is_a_fresh_fit():
    frame = datasets.factorial()
    full, null = (rj.fit(f"y ~ {terms} + (1 | g)", frame) for terms in ("c + x + a:x", "c + x"))
    values = [f_values(rj.fit(full.formula, frame.assign(y=y)))["a:x"] for y in rj.resample(null, "cgr", 39, seed=1)]
    table = rj.anova(full, "cgr", 39, seed=1)
    assert table.p_value["a:x"] == (1 + (np.array(values) >= table.F["a:x"]).sum()) / 40


@pytest.mark.parametrize("name", ["crossed", "poisson"])
def test_other_classes_agree_with_normal_theory(name):
    table = rj.anova(datasets.analysis(name), n_resamples=400, seed=0)
    liberal, cautious = (stats.f.sf(table.F, table.df, dof) for dof in (1e6, 12))
    assert ((table.p_value > liberal - 0.05) & (table.p_value < cautious + 0.05)).all()


def test_arrays_give_a_test_of_each_column():
    model, frame = datasets.small_model(), datasets.small_data()
    table = rj.anova(rj.fit_arrays(frame.y, model.X, frame.g), n_resamples=200, seed=0)
    assert table.p_value.to_dict() == rj.coef_test(model, n_resamples=200, seed=0, terms="x").p_value.to_dict()


@pytest.mark.parametrize("seed", [0, 1, 4, 9])
def test_a_lone_variance_gives_the_exact_f_test(seed):
    frame = datasets.clustered([5] * 8, seed=seed, sd_u=0.25).eval("y = y - 2 * x")
    exact = stats.f_oneway(*frame.y.to_numpy().reshape(8, 5)).pvalue
    table = rj.variance_test(rj.fit("y ~ 1 + (1 | g)", frame), "parametric", 20_000, seed=0)
    assert table.p_value["var(Intercept | g)"] == pytest.approx(exact, abs=0.012)


def test_each_effect_is_tested_as_compare_would():
    full = datasets.model("sleep_slope")
    table = rj.variance_test(full, "parametric", 200, seed=0)
    assert list(table.index) == ["var(Intercept | Subject)", "var(Days | Subject)"]
    assert_allclose(table.statistic, [22.897, 42.837], atol=2e-3)  # lme4's anova(refit=FALSE)
    assert table.p_value.iloc[1] == rj.compare(datasets.model("sleep"), full, "parametric", 200, seed=0).p_value


def test_the_only_effect_of_other_classes():
    """The references are R's `glm` and nlme's `gls`, which have no random effect."""
    counts = rj.variance_test(datasets.model("cbpp"), n_resamples=200, seed=0)
    assert counts.statistic.item() == pytest.approx(198.0584 - 184.0526, abs=1e-3)
    assert counts.p_value.item() < 0.02
    serial = rj.variance_test(datasets.model("ovary"), n_resamples=200, seed=0)
    assert serial.statistic.item() == pytest.approx(11.0078, abs=1e-3)


def test_mistakes(tmp_path):
    model = datasets.small_model()
    with pytest.raises(rj.InputError, match=r"use rebjax\.compare"):
        rj.anova(model, model)
    with pytest.raises(rj.InputError, match="no fixed term but the intercept"):
        rj.anova(datasets.model("dyestuff"))
    with pytest.raises(rj.InputError, match="no fixed term"):
        rj.anova(rj.fit("y ~ 0 + (1 | g)", datasets.small_data()))
    with pytest.raises(rj.SchemeError, match="cannot impose a null"):
        rj.anova(model, "cluster")
    with pytest.raises(rj.SchemeError, match="about the random effects"):
        rj.variance_test(model, "wild")


def test_terms_choose_what_is_tested():
    model, slopes, options = (
        datasets.analysis("two_way"),
        datasets.model("sleep_slope"),
        {"n_resamples": 200, "seed": 0},
    )
    for test, fit, terms in ((rj.anova, model, ["a:b", "x"]), (rj.variance_test, slopes, ["var(Days | Subject)"])):
        chosen, whole = test(fit, "parametric", terms=terms, **options), test(fit, "parametric", **options)
        pd.testing.assert_frame_equal(chosen, whole.loc[terms])
    with pytest.raises(rj.InputError, match="no fixed term 'a:c'"):
        rj.anova(model, terms="a:c")
    with pytest.raises(rj.InputError, match="no variance of a random effect 'var.Residual"):
        rj.variance_test(slopes, terms="var(Residual)")
