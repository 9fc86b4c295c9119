"""Where R's and Python's habits meet in a term: indices, text, dates and the user's own functions."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from formula_data import design, rows
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

import rebjax as rj

DAYS = np.arange(96) * 5 % 91
START, CUT = pd.Timestamp("2024-01-01"), pd.Timestamp("2024-02-10")
ROWS = rows().assign(t=START + pd.to_timedelta(DAYS, "D"))
DOSE = {"a": 20, "b": 1, "c": 5}


def assert_column(term, expected, frame=ROWS, **context):
    built = design(term, frame, **context)
    assert_allclose(built.X[:, 1:], np.asarray(expected, dtype=float)[:, None])
    assert_allclose(built.encoder.apply(frame.iloc[[50, 3]], False).X, built.X[[50, 3]])


@pytest.mark.parametrize(
    "value",
    [
        *("x[1]", "quantile(x)[2]", "quantile(x, c(.25, .75))[1]", "range(x)[1]", "c(1, 5, 9)[1]", "c(1, 5)[[1]]"),
        *("log(x)[1]", "(2 * x)[1]", "x[x > 2][1]", "range(np.log(x))[1]", "quantile(x)[n]", "mean(x[1:3])"),
        *("sum(quantile(x)[c(2, 4)])", "c(1, 5, 9, 2, 4)[k]", "x[length(x) - 1]", "poly(x, 2)[1, 1]"),
        "sum([quantile(x)[2] for w in x])",
    ],
)
def test_an_index_that_r_counts_from_one_is_refused(value):
    with pytest.raises(rj.FormulaError, match="from 1 and Python from 0"):
        design(f"I(x - {value})", n=2)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("np.percentile(x, [25, 75])[1]", ROWS.x.quantile(0.75)),
        ("np.asarray(quantile(x))[1]", ROWS.x.quantile(0.25)),
        ("cuts[1]", 3),
        ("sorted(x)[1]", np.sort(ROWS.x)[1]),
        ("x[np.argmax(w)]", ROWS.x[ROWS.w.idxmax()]),
        ("mean(x[flag])", ROWS.x[ROWS.flag].mean()),
    ],
)
def test_pythons_own_indices_count_from_zero(value, expected):
    assert_column(f"I(x - {value})", ROWS.x - expected, cuts=[2, 3])


@pytest.mark.parametrize(
    ("term", "message"),
    [("log(base=2, x)", "named argument before"), ("poly(x,2)[,1]", r"m\[:, 0\]"), ("I(range(x)[-1])", "negative")],
)
def test_r_spellings_are_named(term, message):
    with pytest.raises(rj.FormulaError, match=message):
        design(term)


@pytest.mark.parametrize(
    "term", ["I(f.map(dose))", "as.numeric(f.map(dose))", "own(f)", "own(f=f)", "I(f.apply(dose.get))"]
)
def test_mapped_text_is_numbers(term):
    assert_column(term, ROWS.f.map(DOSE), dose=DOSE, own=lambda f: f.map(DOSE))


def test_relabelled_text_keeps_its_reference_level():
    names = {"a": "z", "b": "y", "c": "x"}
    for term in ("I(f.map(names))", "C(f.map(dose))"):
        assert_array_equal(design(term, names=names, dose=DOSE).X, design("f").X)
    assert_column("I(f.map(names).map(doses))", ROWS.f.map(DOSE), names=names, doses={"z": 20, "y": 1, "x": 5})
    assert_column("as.numeric(f.map(spelt))", ROWS.f.map(DOSE), spelt={"a": "20", "b": "1", "c": "5"})


@pytest.mark.parametrize(
    "column",
    [
        *(ROWS.t, ROWS.t.dt.tz_localize("Asia/Tokyo"), ROWS.t.dt.date, ROWS.t - START, ROWS.k, ROWS.f, ROWS.flag),
        ROWS.t + pd.Timedelta(microseconds=123457),
        ROWS.f.astype(pd.CategoricalDtype(list("zcba"), ordered=True)),
    ],
)
def test_a_function_gets_the_column_of_the_frame(column):
    seen = []
    design("own(v, x)", ROWS.assign(v=column), own=lambda v, x: seen.append(v) or x)
    pd.testing.assert_series_equal(seen[0], column.rename("v"))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("days(t, start)", DAYS),
        ("days(t, min(t))", DAYS),
        ("days(t, t.min())", DAYS),
        ("I((t - start).dt.days)", DAYS),
        ("I((pd.to_datetime(t) - pd.Timestamp('2024-01-01')).dt.days)", DAYS),
        ("I((t - start) / pd.Timedelta(days=1))", DAYS),
        ("I((t - t.min()) / 86400)", DAYS),
        ("since(t)", 86400 * DAYS),
        ("I(t.apply(since))", 86400 * DAYS),
        ("I(pmax(t, cut) - cut)", 86400 * np.maximum(DAYS - 40, 0)),
        ("I(t.between(start, cut))", DAYS <= 40),
        ("I(t %in% c(start, cut))", np.isin(DAYS, (0, 40))),
        ("I(t.dt.month)", ROWS.t.dt.month),
        ("I(t > '2024-02-10')", DAYS > 40),
    ],
)
def test_dates_in_terms(term, expected):
    functions = {"days": lambda t, t0: (pd.to_datetime(t) - t0).dt.days, "since": lambda t: t - START}
    assert_column(term, expected, start=START, cut=CUT, pd=pd, **functions)


@pytest.mark.parametrize("cut", [CUT, CUT.to_pydatetime(), datetime.date(2024, 2, 10), np.datetime64("2024-02-10")])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_date_is_compared_in_the_zone_of_the_column(cut, zone):
    assert_column("I(t >= cut)", DAYS >= 40, ROWS.assign(t=ROWS.t.dt.tz_localize(zone)), cut=cut)


def test_a_zone_on_the_value_alone_is_refused():
    with pytest.raises(rj.FormulaError, match="time zone"):
        design("I(t > cut)", ROWS, cut=CUT.tz_localize("Asia/Tokyo"))


@pytest.mark.parametrize("terms", ["a:b:c:d", "a + b:c + a:b:c:d", "0 + a:b + c:d:x + a:c:d", "b + d + x:a:b + a:b:d"])
def test_factors_are_coded_as_formulaic_codes_them(terms):
    frame = pd.DataFrame(list(itertools.product("pq", repeat=4)) * 6, columns=list("abcd")).join(ROWS[["x", "y", "g"]])
    built, expected = pickle.loads(pickle.dumps(design(terms, frame))), model_matrix(terms, frame)
    assert built.columns == tuple(expected.columns)
    assert_array_equal(built.encoder.apply(frame, False).X, expected)


def test_a_lone_interaction_of_eight_factors():
    frame = pd.DataFrame(list(itertools.product("pq", repeat=8)) * 2).add_prefix("v")
    built = design(":".join(frame), frame.assign(y=np.sin(np.arange(512)), g=np.arange(512) % 7))
    assert built.X.shape == (512, 256)
