"""Labels typed in two ways, and dates left as text, are pointed out."""

import string

import numpy as np
import pandas as pd
import pytest
from formula_data import design, rows

import rebjax as rj
from rebjax.design import from_arrays, from_formula


def labelled(labels):
    return rows().assign(label=np.resize(np.array(labels, dtype=object), 96))


@pytest.mark.parametrize("other", ["Site a", "site a ", "site\xa0a", "site  a", "sitea", "site a.", "site a\u200b"])
@pytest.mark.parametrize("formula", ["y ~ label + x:factor(label) + (1 | g)", "y ~ I(label == 'b') + (1 | g)"])
def test_near_duplicates_get_one_warning(other, formula):
    with pytest.warns(rj.RebjaxWarning, match="'label' has labels that differ only") as caught:
        from_formula(formula, labelled(["site a", "b", other]))
    assert len(caught) == 1
    assert all(repr(label) in str(caught[0].message) for label in ("site a", other))


def test_near_duplicate_groups_are_not_merged():
    frame = labelled(["M", "F", "m", "f"]).astype({"label": "category"})
    for build in (
        lambda: from_formula("y ~ x + (1 | label)", frame),
        lambda: from_arrays(frame.y, frame.x, frame.label, None, "g"),
    ):
        with pytest.warns(rj.RebjaxWarning, match="'M' and 'm'; 'F' and 'f'"):
            assert len(build().levels[0].labels) == 4


@pytest.mark.parametrize(
    "labels",
    [["AA", "Aa", "aa"], list(string.ascii_letters[:30]), ["p 1 11", "p 11 1"], ["1.5", "15", "x"], ["may", "june"]],
)
def test_deliberate_labels_and_unused_columns_pass(labels):
    design("label", labelled(labels).assign(unused=["a", "A"] * 48))


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y-%m-%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%d-%b", "%a %d/%m/%Y %H:%M"],
)
def test_dates_as_text(form):
    frame = labelled(pd.date_range("2024-01-02", periods=5).strftime(form))
    with pytest.warns(rj.RebjaxWarning, match=r"'label' holds dates.*dayfirst.*factor\(label\)") as caught:
        design("label * x", frame)
    assert len(caught) == 1
    design("factor(label)", frame)
    design("label", frame.astype({"label": "category"}))
    from_formula("y ~ x + (1 | label)", frame)


def test_many_dates_as_text_are_an_error():
    with pytest.raises(rj.DataError, match="'label' holds numbers or dates as text.*dayfirst"):
        design("label", labelled(pd.date_range("2024-01-02", periods=30).strftime("%d/%m/%Y")))
