"""On new data a term means what it meant in the fit, or predicting is refused."""

import pickle
import sys

import datasets
import numpy as np
import pandas as pd
import pytest
from formula_data import design, new_rows, rows
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.design import from_formula

ROWS, NEW = rows(), new_rows()
X = ROWS.x.to_numpy()


def encoded(built, new=NEW):
    return built.encoder.apply(new, False).X[:, 1]


def in_place(values):
    values -= 1
    return values


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x - np.mean(x)) / np.std(x))", (NEW.x - X.mean()) / X.std()),
        ("I((x - x.min()) / x.std())", (NEW.x - X.min()) / X.std(ddof=1)),
        ("I(x / len(x) + x.size)", NEW.x / 96 + 96),
        ("pmin(x, np.percentile(x, [10, 90])[1])", np.minimum(NEW.x, np.quantile(X, 0.9))),
        ("I(x - middle(log(x / max(x))))", NEW.x - np.median(np.log(X / X.max()))),
        ("I(x > median(x))", NEW.x.gt(np.median(X))),
        ("I(x - x.iloc[0])", NEW.x - X[0]),
        ("I(x - g.map(x.groupby(g).mean()))", NEW.x - X.reshape(12, 8).mean(axis=1)[:3]),
        ("np.column_stack([x, w]).max(axis=1)", np.maximum(NEW.x, NEW.w)),
        ("sum([x, w, k.astype('int') & 1])", NEW.x + NEW.w + NEW.k % 2),
        ("I(x * np.ones(len(x)))", NEW.x),
        ("I(in_place(x) + x)", 2 * NEW.x - 1),
    ],
)
def test_summaries_are_kept(term, expected):
    built = design(term, middle=np.median, in_place=in_place)
    assert_allclose(encoded(built), expected)
    assert_allclose(encoded(pickle.loads(pickle.dumps(built)), NEW[2:]), expected[2:])


def test_summaries_in_random_terms_and_offsets():
    new = from_formula("y ~ offset(w / sd(w)) + (I(x - min(x)) | g)", ROWS).encoder.apply(NEW, True)
    assert_allclose(new.offset, NEW.w / ROWS.w.std())
    assert_allclose(new.random[0][0][:, 1], NEW.x - X.min())


@pytest.mark.parametrize(
    "term",
    [
        *("rank(x)", "x.cumsum()", "x.diff().fillna(0)", "lag(x).fillna(0)", "x.groupby(g).transform('mean')"),
        *("pd.qcut(x, 3, labels=False)", "pd.cut(x, 3)", "standardised(x)", "winsorised(x)", "I(x * per_row)"),
        *("per_row", "np.arange(len(x))", "np.sort(x)", "I(k %in% (w > 0))", "k.groupby(k).transform('size')"),
    ],
)
def test_what_cannot_be_kept_is_refused(term):
    context = {
        "pd": pd,
        "standardised": lambda v: (v - v.mean()) / v.std(),
        "winsorised": lambda v: v.clip(upper=v.quantile(0.99)),
        "per_row": np.arange(96.0),
    }
    built = design(term, **context)
    for new in (NEW, ROWS):
        with pytest.raises(rj.FormulaError, match="depends on the other rows") as caught:
            encoded(built, new)
        assert term in str(caught.value)


def test_a_dependence_that_only_new_rows_show():
    built = design("x.groupby(g).transform('mean')", ROWS.assign(x=ROWS.g % 3))
    with pytest.raises(rj.FormulaError, match="depends on the other rows"):
        encoded(built, NEW.assign(g=50))


def test_every_call_that_takes_new_data_refuses():
    frame = datasets.small_data()
    model = rj.fit("y ~ rank(x) + (1 | g)", frame)
    assert_allclose(model.predict(), rj.fit("y ~ x + (1 | g)", frame.assign(x=frame.x.rank())).fitted)
    for call in (rj.Fit.predict, rj.predicted_means, rj.cluster_means):
        with pytest.raises(rj.FormulaError, match=r"rank\(x\)"):
            call(model, frame)


@pytest.mark.parametrize("term", ["factor(x > 6 * flag)", "ifelse(x > 6, 'far', ifelse(flag, 'a', 'b'))"])
def test_factors_made_in_a_term_keep_their_levels(term):
    built = design(term)
    assert_allclose(encoded(built, ROWS[5:6]), built.X[5:6, 1])


@pytest.mark.parametrize("term", ["factor(floor(x))", "ifelse(x > 6, 'far', ifelse(flag, 'a', 'b'))"])
def test_an_unseen_level_made_in_a_term(term):
    with pytest.raises(rj.DataError, match="never saw"):
        encoded(design(term))


def test_context_is_copied_and_columns_come_first():
    knots = np.array([2.0, 3.0])
    built = design("I(pmax(x, knots[1]) + w)", knots=knots, w=100, unused=sys.stdout)
    knots += 1
    assert_allclose(encoded(built), np.maximum(NEW.x, 3) + NEW.w)


def test_a_context_function_that_changed():
    settings = {"power": 2}
    built = design("bend(x)", bend=lambda v: v ** settings["power"])
    assert_allclose(encoded(built), NEW.x**2)
    settings["power"] = 3
    with pytest.raises(rj.FormulaError, match=r"'bend\(x\)' no longer gives"):
        encoded(built)


def test_a_fit_pickles_whatever_its_context(monkeypatch):
    built = design("twice(numpy.sqrt(x))", twice=lambda v: 2 * v, numpy=np)
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(rj.InputError, match="'twice'.*did not survive pickling"):
        encoded(pickle.loads(pickle.dumps(built)))
    monkeypatch.undo()
    pytest.importorskip("cloudpickle")
    assert_allclose(encoded(pickle.loads(pickle.dumps(built))), 2 * np.sqrt(NEW.x))


def test_a_series_in_context_is_never_misaligned():
    shuffled = ROWS.sample(frac=1, random_state=0)
    assert_allclose(design("I(x - z)", shuffled, z=shuffled.w).X[:, 1], shuffled.x - shuffled.w)
    with pytest.raises(rj.DataError, match="not the data's index"):
        design("I(x - z)", shuffled, z=ROWS.w)


@pytest.mark.parametrize(
    ("context", "message"), [([1], "must map names"), ({1: 2}, "as strings"), ({"bend": 2}, "not a function")]
)
def test_bad_context(context, message):
    with pytest.raises(rj.InputError, match=message):
        rj.fit("y ~ bend(x) + (1 | g)", ROWS, context=context)


def test_one_row_and_labels_of_another_type():
    model = datasets.model("sleep")
    expected = model.fitted[2]
    for row in ({"Days": 2, "Subject": "308"}, datasets.data("sleep").iloc[2]):
        assert model.predict(row).item() == pytest.approx(expected)
    with pytest.warns(rj.RebjaxWarning, match="1 row.*new clusters"):
        assert model.predict({"Days": [2, 2], "Subject": ["308", "new"]})[0] == pytest.approx(expected)
