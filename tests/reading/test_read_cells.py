"""Dates, signs, odd spaces, error cells and notes give the clean table, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import rebjax as rj
from rebjax.cli.parser import build_parser

DAYS = pd.Series(pd.date_range("2024-01-25", periods=6, freq="5D"))
TOTALS = ["All", "Summe", "Gesamt:", "Totale", "Total général", "All sites", "Итого", "合計"]
TABLE = "site,arm,y\nnorth 1,a,1.5\nnorth 2,b,2.5\nsouth 1,a,0.5\nsouth 2,b,4\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        return rj.read_table(tmp_path / "data.csv", **options)

    return read


@pytest.fixture
def column(read):
    def column(cells, **options):
        return read("x,y\n" + "".join(f'"{cell}",0.5\n' for cell in cells), **options).x.tolist()

    return column


@pytest.mark.parametrize(
    "form",
    "%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%d-%m-%Y|%m-%d-%Y|%Y/%m/%d|%Y.%m.%d|%d/%m/%y|%m/%d/%y|%d.%m.%y|%m-%d-%y|%d %b %Y|"  # noqa: SIM905
    "%d-%b-%y|%B %d, %Y|%d%b%Y|%Y-%b-%d|%A, %d %B %Y|%a %m/%d/%Y|%dth of %B %Y|%b. %dth, %Y|%d. %m. %Y".split("|"),
)
def test_dates_in_any_spelling(column, form):
    assert column([*DAYS.dt.strftime(form), "NA", "-"]) == [*DAYS, pd.NaT, pd.NaT]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1/25/2024 12:05 AM", "2/1/2024 3:04:05 pm"], ["2024-01-25 00:05", "2024-02-01 15:04:05"]),
        (["25JAN2024:10:30:00", "Thu Feb  1 09:00:00 2024"], ["2024-01-25 10:30", "2024-02-01 09:00"]),
        (["25.01.2024 10:30 CET", "25.07.2024 10:30 +02:00"], ["2024-01-25 09:30Z", "2024-07-25 08:30Z"]),
        (["Thu, 25 Jan 2024 10:30:00 -0330", "2024-01-26 10:00 UTC"], ["2024-01-25 14:00Z", "2024-01-26 10:00Z"]),
        (["3. März 2024", "1er août 2024", "5 de enero de 2024"], ["2024-03-03", "2024-08-01", "2024-01-05"]),
        (["Jan 2024", "March 2024", "2024m5"], ["2024-01-01", "2024-03-01", "2024-05-01"]),
        (["Nov-23", "Dec-23", "Jan-24"], ["2023-11-01", "2023-12-01", "2024-01-01"]),
        (["2023-11", "2023-12", "2024-01"], ["2023-11-01", "2023-12-01", "2024-01-01"]),
        (["Thu 1/2/2024", "Fri 1/3/2024"], ["2024-02-01", "2024-03-01"]),
        (["31/12/99", "01/01/00"], ["1999-12-31", "2000-01-01"]),
    ],
)
def test_times_zones_and_months(column, cells, expected):
    assert column(cells) == list(map(pd.Timestamp, expected))


def test_an_open_order_stays_text_until_it_is_given(column):
    cells = ["01/02/2024", "03/04/2024"]
    assert column(cells) == cells
    assert column(cells, dayfirst=True) == [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-04-03")]
    assert column(cells, dayfirst=False) == [pd.Timestamp("2024-01-02"), pd.Timestamp("2024-03-04")]
    with pytest.raises(rj.FileError, match="line 3.*'25/04/2024'.*dayfirst=False"):
        column(["01/02/2024", "25/04/2024"], dayfirst=False)


@pytest.mark.parametrize(
    "cells",
    [
        ["1-2-3", "1-13-4"],
        ["1.13.10", "1.14.11"],
        ["01-13-01", "02-14-02"],
        ["2024-1-1", "2024-1-2"],
        ["24/01/25", "24/01/30", "24/02/04"],
        ["2010-11", "2011-12"],
        ["May", "June", "April"],
        ["MARCH1", "SEPT10", "DEC11"],
        ["Jan-24", "Jan-31", "Feb-07"],
        ["(1)", "(2)"],
        ["PEN 1", "PEN 2"],
        ["CAD1", "CAD2"],
        ["EUR1", "EUR2", "EUR3"],
        ["USD7", "USD120"],
        ["GBP 1", "GBP 2", "GBP 4"],
        ["CHF-1", "CHF-2"],
        ["EUR1", "USD1"],
        ["2001-01", "2001-02", "2002-01", "2002-07"],
        ["01/2001", "02/2001", "01/2002"],
        ["#1", "#A", "#yes!"],
        ["5%", "10%", "control"] * 4,
    ],
)
def test_labels_that_look_like_something_else(column, cells):
    assert column(cells) == cells


def test_one_date_in_two_spellings_is_pointed_out(column):
    with pytest.warns(rj.RebjaxWarning, match="same date as '25/1/2024'"):
        assert column(["25/1/2024", "25/01/2024"]) == [DAYS[0]] * 2


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["5%", "-2.5 %", "0", "10\u00a0%"], [5, -2.5, 0, 10]),
        (["$1,200.50", "-$3", "$-4", "($5.00)", "$ (6)", "7", "$ - "], [1200.5, -3, -4, -5, -6, 7, 0]),
        (["12 €", "EUR 3.5", "4EUR", "1\u202f200\u00a0€"], [12, 3.5, 4, 1200]),
        (["EUR12", "EUR3.50"], [12, 3.5]),
        (["USD 950", "USD 1200"], [950, 1200]),
        (["$1.250", "$0.125"], [1.25, 0.125]),
        (["3", "(4)", "2.50-"], [3, -4, -2.5]),
        (["site\u00a0a", "site\u2009a", "si\u200bte a"], ["site a"] * 3),
    ],
)
def test_signs_and_spaces(column, cells, expected):
    assert column(cells) == expected


@pytest.mark.parametrize("cells", [["1.200 €", "950 €", "12.000 €"], ["€1.200", "€950", "€12.000"]])
def test_money_with_three_decimals_is_asked_about(read, cells):
    table = "price,y\n" + "".join(f"{cell},0.5\n" for cell in cells)
    with pytest.raises(rj.FileError, match="line 2.*decimal='price=,' for thousands"):
        read(table)
    for decimal in ("price=,", {"price": ","}):
        assert read(table, decimal=decimal).to_dict("list") == {"price": [1200, 950, 12000], "y": [0.5] * 3}
    for decimal in ("price=.", "."):
        assert read(table, decimal=decimal).price.tolist() == [1.2, 950, 12]
    with pytest.raises(rj.DataError, match="no column 'prize'"):
        read(table, decimal={"prize": ","})


def test_dollars_among_decimal_commas(read):
    with pytest.raises(rj.FileError, match=r"decimal='a=\.' for thousands"):
        read("a;y\n$1,200;0,5\n$950;1,5\n")


def test_what_could_be_labels_is_not_converted_in_silence(column):
    with pytest.warns(rj.RebjaxWarning, match=r"read as a month.*text=\['x'\]"):
        assert column(["2001-01", "2001-02"]) == [pd.Timestamp("2001-01-01"), pd.Timestamp("2001-02-01")]
    with pytest.warns(rj.RebjaxWarning, match=r"read as money.*text=\['x'\]"):
        assert column(["PHP 5", "PHP 12"]) == [5, 12]


def test_a_label_that_recurs_is_no_total(read):
    assert len(read("arm,y\n" + "Some,1\nAll,2\n" * 3)) == 6


@pytest.mark.parametrize(
    ("codes", "labels", "message"),
    [
        ([1, 2, 3, 4], {1: "low", 2: "mid"}, r"only 2 of its 4 values have a label\. If it is a factor"),
        ([0, 1, 2, 3, 4, 5, 8, 9], {8: "dk", 9: "refused"}, r"missing=\['8', '9'\]"),
        (range(10), {8: "dk", 9: "refused"}, r"missing=\['8', '9'\]"),
        ([1, 2, 3, 4, 5, 9], {1: "low", 5: "high", 9: "other"}, r"missing=\['9'\]"),
    ],
)
def test_advice_on_partly_labelled_numbers(tmp_path, codes, labels, message):
    pd.DataFrame({"v": codes}).to_stata(tmp_path / "a.dta", write_index=False, value_labels={"v": labels})
    with pytest.warns(rj.RebjaxWarning, match=message):
        assert rj.read_table(tmp_path / "a.dta").v.tolist() == list(codes)


def test_signs_with_decimal_commas(read):
    assert read("a\u00a0b;c\n5,5 %;1.200,50 €\n7 %;3 €\n").to_dict("list") == {"a b": [5.5, 7], "c": [1200.5, 3]}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["25/01/2024", "26/01/2024", "01/27/2024"], "line 4.*month first, but '25/01/2024'"),
        (["25/01/2024", "26/01/2024", "31/02/2024"], "line 4.*no date"),
        (["2024-01-25", "2024-02-30", "2024-03-01"], "line 3.*no date"),
        (["25 Jan 2024", "soon", "26 Jan 2024"], "line 3.*no date"),
        (["2024-02-01", "1/25/2024"], "line 2.*swapped"),
        (["25/01/48", "26/01/52"], "line 2.*century"),
        (["25/01/2024 10:00 UTC", "25/01/2024 11:00"], "line 3.*time zone"),
        (["5%", "10%", "0.05"], "line 4.*'0.05', but also '5%'"),
        (["$5", "$6", "€7"], "line 4.*one unit"),
    ],
)
def test_a_column_that_contradicts_itself(column, cells, message):
    with pytest.raises(rj.FileError, match=message):
        column(cells)


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "Err:502", "#WERT!", "#¡VALOR!", "#ДЕЛ/0!", "#NV", "#####"])
def test_error_cells_are_missing_and_reported(column, error):
    with pytest.warns(rj.RebjaxWarning, match="line 3.*spreadsheet's error.* 1 such"):
        np.testing.assert_array_equal(column([1, error, 3]), [1, np.nan, 3])
    np.testing.assert_array_equal(column([1, error], missing=[error]), [1, np.nan])


def test_errors_and_notes_in_a_workbook(tmp_path):
    cells = [["a", 1.5], ["b", "#DIV/0!"], ["c", "#N/A"], ["d", 2], [None, None], ["Source: the trial", None]]
    pd.DataFrame(cells, columns=["site", "y"]).to_excel(tmp_path / "data.xlsx", index=False)
    with pytest.warns(rj.RebjaxWarning) as caught:
        np.testing.assert_array_equal(rj.read_table(tmp_path / "data.xlsx").y, [1.5, np.nan, np.nan, 2])
    notes, errors = (str(warning.message) for warning in caught)
    assert "line 7" in notes and "line 3" in errors and "'#DIV/0!'" in errors
    assert len(rj.read_table(tmp_path / "data.xlsx", rows=1)) == 1


@pytest.mark.parametrize(
    "notes",
    [
        "\nConfidential\n",
        "Source: the trial,,\n",
        ",,\n* by weight,,\nn = 4,,\n",
        "Exported:,2024-01-25,\n",
        "\nNote: north, south, east and west, too\n",
        ",,all were weighed when dry\n",
        "\n" + "see the protocol for more,,\n" * 9,
    ],
)
def test_notes_are_skipped_and_named(read, notes):
    with pytest.warns(rj.RebjaxWarning, match="skipped as notes. Pass rows=4"):
        pd.testing.assert_frame_equal(read(TABLE + notes), read(TABLE))
    pd.testing.assert_frame_equal(read(TABLE + notes, rows=4), read(TABLE))


@pytest.mark.parametrize(
    "last", ["Confidential,,", "\nAll,,2.1", "Mean,,2.1\nSD,,1.5", *(f"{word},,8.5" for word in TOTALS)]
)
def test_a_doubtful_last_row_is_kept_and_named(read, last):
    with pytest.warns(rj.RebjaxWarning, match="read as data.*rows=4"):
        assert len(read(TABLE + last)) > 4


@pytest.mark.parametrize("last", ["south 3,,", ",a,", "west 1,c,3", "\nwest 1,c,3"])
def test_a_sparse_last_row_is_data(read, last):
    assert len(read(TABLE + last)) == 5


def test_a_row_cut_short_is_not_a_note(read):
    with pytest.raises(rj.FileError, match="line 6: 2 cell.*rows=4"):
        read(TABLE + "south 3,a")


def test_flags_and_their_older_abbreviations():
    parse = build_parser().parse_args
    given = parse(["fit", "a.csv", "y ~ x", "--no-dayfirst", "--rows", "4", "--d", ","])
    assert (given.dayfirst, given.rows, given.decimal) == (False, 4, ",")
    given = parse(["study", "--da", "3", "--no"])
    assert (given.datasets, given.progress, given.dayfirst) == (3, False, None)
