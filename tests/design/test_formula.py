"""Formulas give the columns that R would, and bad input names its cause."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.design import from_formula


@pytest.fixture
def frame():
    frame = datasets.small_data()
    rows = np.arange(len(frame))
    return frame.assign(k=rows % 5, f=np.array(list("abc"))[rows % 3], positive=np.exp(frame.y), h=rows % 2)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("I(k^2)", lambda d: {"Intercept": 1, "I(k ** 2)": d.k**2}),
        ("0 + I(2 * k^2 + 1)", lambda d: {"I(2 * k ** 2 + 1)": 2 * d.k**2 + 1}),
        ("x - 1", lambda d: {"x": d.x}),
        ("-1 + sqrt(x) + log(x)", lambda d: {"sqrt(x)": np.sqrt(d.x), "log(x)": np.log(d.x)}),
        ("0 + (x + w)^2", lambda d: {"x": d.x, "w": d.w, "x:w": d.x * d.w}),
        ("f", lambda d: {"Intercept": 1, "f[T.b]": d.f == "b", "f[T.c]": d.f == "c"}),
        ("factor(h) + k", lambda d: {"Intercept": 1, "factor(h)[T.1]": d.h, "k": d.k}),
        ("C(h, contr.sum)", lambda d: {"Intercept": 1, "C(h, contr.sum)[S.0]": 1 - 2 * d.h}),
        ("0 + x:f", lambda d: {f"x:f[{level}]": d.x * (d.f == level) for level in "abc"}),
        (
            "I(f == 'a') + I((k > 2) | (h == 1))",
            lambda d: {"Intercept": 1, "I(f == 'a')": d.f == "a", "I((k > 2) | (h == 1))": (d.k > 2) | (d.h == 1)},
        ),
        ("0 + scale(x) + np.exp(w)", lambda d: {"scale(x)": (d.x - d.x.mean()) / d.x.std(), "np.exp(w)": np.exp(d.w)}),
    ],
)
def test_fixed_columns(frame, terms, columns):
    design, expected = (from_formula(f"y ~ {terms} + (1 | g)", frame), pd.DataFrame(columns(frame), frame.index))
    assert list(design.columns) == list(expected.columns)
    assert_allclose(design.X, expected.astype(float))


def test_awkward_names(frame):
    renamed = frame.rename(columns={"positive": "body mass", "x": "Math.Age", "f": "class", "g": "in", "w": "scale"})
    design = from_formula("log(`body mass`) ~ log(Math.Age) + class + scale(scale) + (1 | in)", renamed)
    assert design.columns == ("Intercept", "log(Math.Age)", "class[T.b]", "class[T.c]", "scale(scale)")
    assert design.groups == ("in",)
    assert_allclose(design.y, frame.y)
    assert_allclose(design.X[:, 1], np.log(frame.x))


def test_offsets_add_up(frame):
    model = rj.fit("y ~ x + offset(2 * w) + offset(k) + (1 | g)", frame)
    by_hand = rj.fit("I(y - 2 * w - k) ~ x + (1 | g)", frame)
    assert_allclose(model.params, by_hand.params)
    assert_allclose(model.fitted, by_hand.fitted + 2 * frame.w + frame.k)


def test_poly_spans_the_powers_and_is_orthonormal(frame):
    X = from_formula("y ~ poly(x, 2) + (1 | g)", frame).X
    assert_allclose(X[:, 1:].T @ X[:, 1:], np.eye(2), atol=1e-12)
    assert np.linalg.matrix_rank(np.column_stack([X, frame.x, frame.x**2])) == 3


def test_random_term_spellings(frame):
    def structure(terms):
        return [(level.name, level.columns, level.blocks) for level in from_formula(f"y ~ x + {terms}", frame).levels]

    assert structure("(x || g)") == structure("(0 + x | g) + (1 | g)") == [("g", ("Intercept", "x"), (1, 1))]
    assert structure("(1 | g/h)") == structure("(1 | g:h) + (1 | g)")
    assert [name for name, *_ in structure("(1 | h/g/f)")] == ["h", "h:g", "h:g:f"]
    assert structure("(f | g)") == [("g", ("Intercept", "f[T.b]", "f[T.c]"), (3,))]
    combined = from_formula("y ~ x + (1 | g:h)", frame).levels[0]
    assert list(combined.labels[combined.codes]) == list(frame.g.astype(str) + ":" + frame.h.astype(str))


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, lambda d: pl.from_pandas(d).lazy(), pa.table, lambda d: d.to_dict("list")]
)
def test_other_frames(frame, convert):
    frame = frame.assign(k=frame.k.astype("Int64").mask(frame.index == 4), f=frame.f.mask(frame.index == 7))
    with pytest.warns(rj.RebjaxWarning, match="Dropped 2 of"):
        designs = [from_formula("y ~ x + f + k + (1 | g)", data) for data in (frame, convert(frame))]
    assert designs[0].columns == designs[1].columns
    assert_allclose(designs[0].X, designs[1].X)


def test_unused_list_columns_and_arrow_level_order(frame):
    with_lists = pl.from_pandas(frame).with_columns(tags=pl.lit([1, 2]))
    assert from_formula("y ~ x + (1 | g)", with_lists).columns == ("Intercept", "x")
    reordered = pa.table(frame.assign(f=pd.Categorical(frame.f, list("cab"))))
    assert from_formula("y ~ f + (1 | g)", reordered).columns == ("Intercept", "f[T.a]", "f[T.b]")


def test_mean_keeps_its_training_value(frame):
    model = rj.fit("y ~ I(x - mean(x)) + (1 | g)", frame)
    assert_allclose(model.predict(frame[:3]), datasets.small_model().fitted[:3])


def test_aliased_column_is_named_and_dropped(frame):
    with pytest.warns(rj.RebjaxWarning, match="aliased.*'twice'"):
        model = rj.fit("y ~ x + twice + (1 | g)", frame.assign(twice=2 * frame.x + 1))
    assert_allclose(model.params, datasets.small_model().params)
    assert model.aliased == ("twice",)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ X + (1 | g)", {}, "no column 'X'. Did you mean 'x'"),
        ("y ~ x + (1 | school)", {}, "no column 'school'"),
        ("y ~ x", {}, "no random term"),
        ("y x + (1 | g)", {}, "one '~'"),
        ("y ~ x + (1 | g", {}, "Unbalanced"),
        ("y ~ x + 1 | g", {}, "own parentheses"),
        ("y ~ x + (1 | )", {}, "Cannot read the random term"),
        ("y ~ x + (0 | g)", {}, "no effects"),
        ("y ~ . + (1 | g)", {}, "name the terms"),
        ("y ~ I(x > 0 & b) + (1 | g)", {"b": lambda d: d.w > 0}, "own parentheses"),
        ("y ~ I(b + (x > 0.5)) + (1 | g)", {"b": lambda d: d.w > 0}, "logical or"),
        ("y ~ n + (1 | g)", {"n": lambda d: d.index.astype(str).where(d.index % 7 > 0, "ND")}, "as text, such as 'ND'"),
        ("y ~ wobble(x) + (1 | g)", {}, "wobble"),
        ("y ~ x + (1 | g) + (x | g)", {}, "'Intercept' more than once"),
        ("y ~ x + (1 | g) + (1 | twin)", {"twin": lambda d: d.g + 100}, "same clusters"),
        ("y ~ factor(g) + (1 | g)", {}, "already give each cluster"),
        ("y ~ x + (1 | g)", {"x": lambda d: d.x.mask(d.index == 5, np.inf)}, "'x' is infinite.*row 5"),
        ("y ~ x + (1 | g)", {"y": lambda d: d.y.mask(d.index == 5, -np.inf)}, "'y' is infinite"),
        ("y ~ log(k) + (1 | g)", {}, r"'log\(k\)' is infinite"),
        ("log(w) ~ x + (1 | g)", {}, r"'log\(w\)' is not a number"),
        ("f ~ x + (1 | g)", {}, "response 'f' must be one column of numbers"),
        ("y ~ x + (1 | g)", {"g": 1}, "only one cluster"),
        ("y ~ x + (1 | g)", {"g": lambda d: d.index}, "singleton"),
        ("y ~ x + (1 | g)", {"y": 3.0}, "'y' is constant"),
        ("y ~ x + (1 | g)", {"y": lambda d: 2 * d.x}, "exactly"),
        ("y ~ x + (1 | g)", {"y": lambda d: np.sin(d.g)}, "constant within each cluster"),
        ("y ~ x + (1 | g)", {"y": np.nan}, "every row has a missing value"),
        ("y ~ f + (1 | g)", {"f": "a"}, "single level"),
        ("y ~ x + (1 | g)", {"x": lambda d: d.x.map("{:.1%}".format)}, "numbers or dates as text"),
        ("y ~ x + (1 | g)", {"x": lambda d: d.x.astype(str).mask(d.index == 9, "oops")}, "row 9 has 'oops'"),
    ],
)
def test_bad_input_names_its_cause(frame, formula, change, message):
    with pytest.raises(ValueError, match=message) as caught:
        rj.fit(formula, frame.assign(**change))
    assert isinstance(caught.value, rj.InputError)


def test_confounded_variances_are_pointed_out(frame):
    two_visits = datasets.data("sleep").query("Days < 2")
    for formula, data, groups in [
        ("y ~ x + (1 | g) + (0 + f | g)", frame, "'g' apart"),
        ("y ~ x + (arm | g)", frame.assign(arm=frame.g % 2), "'g' apart"),
        ("Reaction ~ Days + (Days | Subject)", two_visits, "'Subject', 'Residual' apart"),
    ]:
        with pytest.warns(rj.RebjaxWarning, match=groups):
            from_formula(formula, data)


def test_too_few_rows(frame):
    with pytest.raises(rj.DataError, match="Too few rows"):
        rj.fit("y ~ x + w + (1 | g)", frame.head(4))


def test_ar1_input(frame):
    timed = frame.assign(t=frame.groupby("g").cumcount())
    with pytest.raises(rj.DataError, match="repeats a value"):
        from_formula("y ~ x + (1 | g)", timed, rj.AR1(order="h"))
    with pytest.warns(rj.RebjaxWarning, match="unevenly spaced"):
        from_formula("y ~ x + (1 | g)", timed.assign(t=timed.t**2), rj.AR1(order="t"))
