"""What a file's author sees in their own program is what is read."""

import datetime
import io
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import rebjax as rj


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content)
        return rj.read_table(tmp_path / "data", **options)

    return read


def workbook(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(file := io.BytesIO())
    return file.getvalue()


def stata(frame, **options):
    frame.to_stata(file := io.BytesIO(), write_index=False, **options)
    return file.getvalue()


def test_a_cell_merged_down_stands_for_each_row(read):
    rows = [["Trial"], ["school", "y", "size"], ["a", 1, 30], [None, 2], ["b", 3, 45], [None, 4], [None, 5]]
    table = read(workbook(rows, "A1:C1", "A3:A4", "A5:A7", "C3:C4", "C5:C7"))
    assert table.to_dict("list") == {"school": list("aabbb"), "y": [1, 2, 3, 4, 5], "size": [30, 30, 45, 45, 45]}


def test_a_value_merged_across_is_pointed_out(read):
    with pytest.warns(rj.RebjaxWarning, match="line 3: a cell is merged across"):
        read(workbook([["g", "before", "after"], ["a", 1, 2], ["b", 3], ["c", 4, 5]], "B3:C3"))


def test_a_formula_without_a_result_is_pointed_out(read):
    with pytest.warns(rj.RebjaxWarning, match="line 3, column 3: a formula has no stored result"):
        table = read(workbook([["g", "x", "y"], ["a", 1, 2], ["b", 3, "=2*B3"], ["c", 4, 8]]))
    assert table.y.isna().tolist() == [False, True, False]


def test_statas_years_are_numbers(read):
    frame = pd.DataFrame({"year": pd.to_datetime(["2001", "2002"]), "day": pd.to_datetime(["2001-03-04"] * 2)})
    table = read(stata(frame, convert_dates={"year": "ty", "day": "td"}))
    assert table.year.tolist() == [2001, 2002] and table.day.tolist() == frame.day.tolist()


@pytest.mark.parametrize("version", [114, 117])
def test_old_stata_files_take_an_encoding(read, version):
    def stored(text):
        return text.encode("cp1251").decode("latin-1")

    frame = pd.DataFrame({"town": [stored("Москва"), "x"], "arm": [1, 2]})
    content = stata(frame, version=version, value_labels={"arm": {1: stored("да"), 2: stored("нет")}})
    assert read(content, encoding="cp1251").to_dict("list") == {"town": ["Москва", "x"], "arm": ["да", "нет"]}
    with pytest.warns(rj.RebjaxWarning, match="pass encoding="):
        read(content)


def test_new_stata_files_are_utf_8(read):
    frame = pd.DataFrame({"город": ["Москва", "東京"]})
    assert read(stata(frame, version=118)).to_dict("list") == frame.to_dict("list")


def test_an_open_end_in_spss(tmp_path):
    until = [datetime.date(2024, 1, 25), datetime.date(9999, 12, 31)]
    pyreadstat.write_sav(pd.DataFrame({"id": [1.0, 2.0], "until": until}), str(tmp_path / "spells.sav"))
    assert [day.date() for day in rj.read_table(tmp_path / "spells.sav").until] == until
    assert rj.read_table(tmp_path / "spells.sav", missing="9999-12-31").until.isna().tolist() == [False, True]


def test_text_that_r_made_from_numbers():
    table = rj.read_table(Path(__file__).parents[1] / "fixtures" / "tables" / "deferred.rds")
    assert table.id.fillna("?").tolist() == ["1e+05", "Inf", "NaN", "?", "0.3", "123456", "1e-04"]
    assert table.n[0] == "100000"


def test_a_word_among_zeros_and_ones_may_mean_no_value(read):
    content = ("y,smokes\n" + "1.5,0\n2.5,1\n" * 6 + "3.5,kA\n" * 3).encode()
    with pytest.warns(rj.RebjaxWarning, match=r"pass missing=\['kA'\]"):
        read(content)
    assert read(content, missing="kA").smokes.sum() == 6
    assert read(content, text="smokes").smokes.nunique() == 3
