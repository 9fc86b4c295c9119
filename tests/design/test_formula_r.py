"""R's spellings give R's columns. The answers are in reference/formulas.json, from make_formulas.py."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formula_data import design, new_rows, rows
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.design import from_formula

R = json.loads((Path(__file__).parents[1] / "reference" / "formulas.json").read_text())
ROWS = rows().astype({"f": "category"})


def assert_spans(X, expected):
    residuals = ROWS.y - X @ np.linalg.lstsq(X, ROWS.y)[0]
    assert X.shape[1] == expected["rank"]
    assert_allclose(residuals @ residuals, expected["rss"], rtol=1e-9)


@pytest.mark.parametrize("terms", R["fixed"])
def test_fixed_terms_span_what_lme4_fits(terms):
    assert_spans(design(terms, ROWS).X, R["fixed"][terms])


@pytest.mark.parametrize("terms", R["random"])
def test_random_terms_span_what_lme4_fits(terms):
    assert_spans(from_formula(f"y ~ ({terms} | g)", ROWS).levels[0].Z, R["random"][terms])


def test_a_fit_with_booleans_has_the_likelihood_of_lmer():
    ((formula, loglik),) = R["loglik"].items()
    assert_allclose(rj.fit(formula, ROWS, reml=False).loglik, loglik, atol=1e-5)


@pytest.mark.parametrize("term", R["values"])
@pytest.mark.filterwarnings("ignore:Dropped the aliased")
def test_functions_on_the_fitted_and_on_new_rows(term):
    built, expected = design(term, ROWS), np.array(R["values"][term])
    found = np.vstack([built.X[:4], built.encoder.apply(new_rows(), False).X])[:, 1:]
    assert_allclose(found, expected[:, : expected.shape[1] - len(built.aliased)], atol=1e-10)


@pytest.mark.parametrize("call", R["summaries"])
def test_summaries_keep_their_fitted_value(call):
    X = design(f"I(x / {call})", ROWS).encoder.apply(new_rows(), False).X
    assert_allclose(X[:, 1], new_rows().x / R["summaries"][call], rtol=1e-10)


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_names_of_booleans(dtype):
    frame = ROWS.astype({"flag": dtype})
    for terms, names in {
        "x * flag": ("Intercept", "x", "flag", "x:flag"),
        "0 + flag + f": ("flag", "f[a]", "f[b]", "f[c]"),
        "0 + flag + I(w > 0)": ("flag[False]", "flag[True]", "I(w > 0)"),
        "flag / x": ("Intercept", "flag", "flag[False]:x", "flag[True]:x"),
    }.items():
        built = design(terms, frame)
        assert built.columns == names
        for new in (frame[:1], frame[:1].astype({"flag": int})):
            assert_allclose(built.encoder.apply(new, False).X, built.X[:1])
    with pytest.raises(rj.DataError, match="held truth values"):
        built.encoder.apply(frame.assign(flag=0.5), False)


def test_names_of_calls():
    built = design("ns(x, 2, Boundary.knots=c(0, 6)) + as.numeric(f=='a') + I(k %in% c(1,2)) + as.factor(b) + Q('w')")
    assert built.columns[1:] == (
        *(f"ns(x, 2, Boundary.knots=c(0, 6))[{j}]" for j in (1, 2)),
        *("as.numeric(f == 'a')", "I(k %in% c(1, 2))", "factor(b)[T.True]", "Q('w')"),
    )


def test_q_quotes_any_name():
    frame = ROWS.rename(columns={"y": "body mass", "x": "a+b (`cm`)", "g": "site #"})
    built = from_formula("""Q("body mass") ~ log(Q('a+b (`cm`)')) + (1 | Q("site #"))""", frame)
    assert built.groups == ("site #",)
    assert_allclose(np.column_stack([built.y, built.X[:, 1]]), np.column_stack([ROWS.y, np.log(ROWS.x)]))


def test_as_numeric_reads_text_and_counts_a_factors_levels():
    frame = ROWS.assign(text=ROWS.x.astype(str), dose=pd.Categorical(10 * ROWS.k, [99, 0, 10, 20, 30, 40]))
    built = design("as.numeric(text) + as.numeric(dose)", frame)
    assert_allclose(built.X[:, 1:], np.column_stack([ROWS.x, ROWS.k + 2]))
    assert_allclose(built.encoder.apply({"text": ["7.5"], "dose": [30]}, False).X, [[1, 7.5, 5]])


def test_a_column_named_intercept():
    frame = ROWS.assign(Intercept=ROWS.x)
    built = from_formula("y ~ Intercept + (0 + Intercept | g)", frame)
    assert (built.columns, built.levels[0].columns) == (("Intercept", "`Intercept`"), ("`Intercept`",))
    assert_allclose(built.X[:, 1], ROWS.x)
    assert design("0 + Intercept + x", ROWS.assign(Intercept=1)).columns == ("Intercept", "x")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("splines::bs(x, df=4)", "'splines::bs'.*write bs alone"),
        ("diag(x | g)", r"diag\(\).*\(x \|\| group\)"),
        ("s(x)", r"s\(\).*ns\(x"),
        ("cbind(x, w)", r"cbind\(\)"),
        ("I(k %% 2)", "'%%'"),
        ("I(x %*% w)", r"'%\*%'"),
        ("I(!flag)", "'!'.*~flag"),
        ("I(flag && b)", "'&&'"),
        ("I(flag || b)", r"'\|\|'"),
        ("d$x", r"'\$'"),
        ("is.na(x)", r"is.na\(\).*dropped"),
        ("I(k %in% 1:3)", r"a:b.*c\(1, 2, 3\)"),
        ("I(x - x[1])", r"x.iloc\[0\]"),
        ("I(x - x[-1])", "negative index"),
        ("I(1 < x < 3)", "own parentheses"),
        ("x > 2", r"inside I\(\)"),
        ("x \u2212 1", "U\\+2212"),
        ("x:offset(w)", "term of its own"),
        ("np.log(x, 2)", "takes 1 argument"),
        ("log(f)", "needs numbers"),
        ("lgo(x)", r"no function lgo\(\).*context="),
        ("I(x - cutoff)", "no column 'cutoff'.*context="),
        ("I(x == 'a')", "compares the text 'a' with numbers"),
        ("as.numeric(f)", r"cannot read 'a'.*as.numeric\(factor"),
        ("relevel(f, 'z')", "no level 'z'"),
        ("factor(f, levels=c('a', 'b'))", "leave out 'c'"),
        ("ns(x, knots=9)", "between its boundary knots"),
        ("poly(x, w, degree=2)", "one column"),
    ],
)
def test_other_spellings_are_named(terms, message):
    with pytest.raises(rj.InputError, match=message):
        design(terms)


@pytest.mark.parametrize("term", R["tied"])
def test_a_knot_on_the_boundary_moves_inside(term):
    with pytest.warns(rj.RebjaxWarning, match="moved inside"):
        built = design(term, ROWS)
    found = np.vstack([built.X[:4], built.encoder.apply(new_rows(), False).X])[:, 1:]
    assert_allclose(found, R["tied"][term], atol=1e-10)


@pytest.mark.parametrize(("digits", "expected"), list(zip([0, 1, 2, 3, -1], R["rounded"])))
def test_halves_are_rounded_as_in_r(digits, expected):
    halves = (np.arange(-150, 151) * 10 + 5) / 10.0 ** (digits + 1)
    frame = pd.DataFrame({"x": halves, "g": np.arange(301) % 7, "y": np.cos(halves)})
    assert_allclose(design(f"round(x, {digits})", frame).X[:, 1], expected, atol=1e-12)
