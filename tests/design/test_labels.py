"""Labels typed in two ways, and dates left as text, are pointed out."""

import re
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
    with pytest.warns(
        rj.RebjaxWarning, match=r"'label' holds dates.*(dayfirst|to_datetime).*factor\(label\)"
    ) as caught:
        design("label * x", frame)
    assert len(caught) == 1
    design("factor(label)", frame)
    design("label", frame.astype({"label": "category"}))
    from_formula("y ~ x + (1 | label)", frame)


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (["01-Mar", "10-Mar"], "2024-03-01"),
        (["Apr-24", "May-24"], "2024-04-01"),
        (["24-03-01", "24-03-10", "24-03-19"], "2024-03-01"),
        (["01/03", "10/03", "19/03"], "2024-03-01"),
        (["2024-W09", "2024-W10"], "2024-02-26"),
        (["2024-03", "2024-04", "2024-09"], "2024-03-01"),
    ],
)
def test_the_advice_on_dates_works(labels, first):
    frame = labelled(labels)
    with pytest.warns(rj.RebjaxWarning, match="holds dates as text") as caught:
        design("label", frame)
    message = str(caught[0].message)
    assert "dayfirst" not in message
    calls = re.findall(r"(pandas\.to_datetime\(.*?\)),? (?:if that is ([^;.]*)|for each)", message)
    found = [eval(call, {"pandas": pd, "data": frame})[0] for call, _ in calls]
    assert pd.Timestamp(first) in found
    assert all(f"{time.day} {time:%B %Y}".startswith(claim) for time, (_, claim) in zip(found, calls))


@pytest.mark.parametrize(
    "labels",
    [
        ["₹1,20,000", "₹95,000", "₹2,50,000"],
        ["$1.5k", "$2k", "$900"],
        ["<5%", "10%", "25%", "40%"],
        ["<0.5", "1.2", "3.4"],
        ["EUR950", "EUR1200", "EUR40"],
    ],
)
def test_amounts_as_text(labels):
    with pytest.warns(rj.RebjaxWarning, match=r"holds numbers as text.*factor\(label\)"):
        design("label", labelled(labels))
    design("factor(label)", labelled(labels))


@pytest.mark.parametrize(
    "labels",
    [
        *(["1-2", "3-4", "5-6"], ["<18", "18-25", "65+"], ["<5%", "5-10%", ">10%"], ["1", "2", "3+"]),
        *(["1/2", "1/4", "1/16"], ["09/10", "10/11"], ["EUR1", "EUR2", "EUR3"], ["5k", "10k", "21k"]),
        *(["<$10k", "$10k-$20k", "$20k+"], ["W1", "W2"], ["1.1", "1.2", "2.1"]),
    ],
)
def test_classes_are_no_amounts_or_dates(labels):
    design("label", labelled(labels))


def test_many_dates_as_text_are_an_error():
    with pytest.raises(rj.DataError, match="'label' holds numbers or dates as text.*dayfirst"):
        design("label", labelled(pd.date_range("2024-01-02", periods=30).strftime("%d/%m/%Y")))
