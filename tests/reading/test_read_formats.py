"""Compressed files, and those of Stata, SPSS, SAS and R. fixtures/tables/make.R wrote the fixtures."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rebjax as rj

FIXTURES = Path(__file__).parents[1] / "fixtures" / "tables"
CSV = b"g,y\na,1.5\nb,2\n"


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content)
        return rj.read_table(tmp_path / "data", **options)

    return read


@pytest.fixture
def stata(read):
    def stata(values, labels, **options):
        pd.DataFrame({"x": values}).to_stata(file := io.BytesIO(), write_index=False, value_labels={"x": labels})
        return read(file.getvalue(), **options).x

    return stata


def test_compression_is_known_by_content(read):
    archive = zipped({"d/": "", "d/a.csv": CSV, "__MACOSX/d/._a.csv": "x", "README.txt": "x", ".DS_Store": "x"})
    for content in (gzip.compress(CSV), bz2.compress(CSV), lzma.compress(CSV), archive, gzip.compress(archive)):
        assert read(content).to_dict("list") == {"g": ["a", "b"], "y": [1.5, 2]}


def test_archives_that_cannot_be_read(read):
    for content, message in [
        (zipped({"a.csv": CSV, "b.csv": CSV}), "several files: 'a.csv', 'b.csv'"),
        (zipped({}), "no table"),
        (gzip.compress(CSV)[:-5], "cannot be read as gzip"),
        (gzip.compress(bytes(2**22)) * 2500, "inflates to more than"),
        (zipped({"xl/workbook.xml": bytes(44 * 2**20)}), "inflates to more than"),
    ]:
        with pytest.raises(rj.FileError, match=message):
            read(content)


@pytest.mark.parametrize(
    "name",
    [
        "ascii.rds",
        "tibble.rds",
        "one.rda",
        *(f"trial.{end}" for end in ("rds", "dta", "sav", "zsav", "xpt", "sas7bdat")),
    ],
)
def test_each_package_gives_the_same_table(read, name):
    table = read((FIXTURES / name).read_bytes())
    np.testing.assert_array_equal(table["plot"], [1, 2, np.nan, 4])
    np.testing.assert_array_equal(table.y, [1.5, np.nan, -2.25, 0.125])
    np.testing.assert_array_equal(table.wet.astype(float), [1, 0, np.nan, 1])
    assert table.site.fillna("?").tolist() == ["Süd", "Nord", "?", "Nord"]
    assert table.day.tolist() == list(pd.to_datetime(["2024-01-25", None, "2024-02-03", "1969-12-31"]))
    assert pd.to_datetime(table.time, utc=True)[2] == pd.Timestamp("2024-02-03 00:00:01Z")
    if not name.endswith(("xpt", "sas7bdat")):
        assert list(table.dose.cat.categories) == ["low", "mid", "high"]
        assert table.dose.cat.codes.tolist() == [0, 2, -1, 1]


def test_a_portable_file_and_long_durations(tmp_path):
    import pyreadstat

    frame = pd.DataFrame({"Y": [1.5, 2.0], "WAIT": [60.0, 90000.0]})
    pyreadstat.write_por(frame, tmp_path / "data.por", variable_format={"WAIT": "TIME8"})
    assert rj.read_table(tmp_path / "data.por").to_dict("list") == {
        "Y": [1.5, 2],
        "WAIT": [pd.Timedelta(minutes=1), pd.Timedelta(hours=25)],
    }


@pytest.mark.parametrize("name", ["survey.dta", "survey.sav", "survey.rds"])
def test_value_labels_and_declared_missing_values(name):
    table = rj.read_table(FIXTURES / name, missing=["refused"])
    np.testing.assert_array_equal(table.age, [31, np.nan, 45, 52])
    np.testing.assert_array_equal(table.pay, [10, np.nan, 30, np.nan])
    assert list(table.arm.cat.categories) == ["placebo", "low", "high"]
    assert table.arm.tolist() == ["low", "placebo", "high", "placebo"]


def test_a_few_labels_leave_numbers(stata):
    with pytest.warns(rj.RebjaxWarning, match=r"'refused'.*missing=\['99'\]"):
        assert stata([31, 99, 45], {99: "refused"}).tolist() == [31, 99, 45]
    np.testing.assert_array_equal(stata([31, 99, 45], {99: "refused"}, missing=[99]), [31, np.nan, 45])
    assert stata([1, 2, 3, 4, 5], {1: "worst", 3: "fair", 5: "best"}).tolist() == [1, 2, 3, 4, 5]
    assert stata([1, 2, 3], {1: "worst", 3: "best"}, text=["x"]).tolist() == ["worst", "2", "best"]


def test_labels_make_a_factor(stata):
    assert list(stata([2, 1, -9], {1: "z", 2: "a"}, missing=["-9"]).cat.categories) == ["z", "a"]
    assert stata([1, 2, 3], {1: "a", 2: "other", 3: "other"}).tolist() == ["a", "other (2)", "other (3)"]
    with pytest.warns(rj.RebjaxWarning, match="code 4 has no label"):
        assert stata([1, 2, 3, 4], {1: "a", 2: "b", 3: "c"}).tolist() == ["a", "b", "c", "4"]


def test_dates_kept_as_strings(read):
    content = pd.DataFrame({"day": ["25/01/2024", None], "kept": ["25/01/2024"] * 2}).to_parquet()
    assert read(content, text="kept").to_dict("list") == {
        "day": [pd.Timestamp("2024-01-25"), pd.NaT],
        "kept": ["25/01/2024"] * 2,
    }


def test_r_objects():
    assert rj.read_table(FIXTURES / "grouped.rds").height.tolist() == [70, 80, 75, 88]
    assert rj.read_table(FIXTURES / "two.RData", sheet="growth", rows=3).child.tolist() == ["b", "b", "a"]
    with pytest.raises(rj.FileError, match="'trial', 'growth'.*sheet="):
        rj.read_table(FIXTURES / "two.RData")
    with pytest.raises(rj.FileError, match="no data frame.*'integer'"):
        rj.read_table(FIXTURES / "vector.rds")
    with pytest.warns(rj.RebjaxWarning, match="left out 'list'"):
        table = rj.read_table(FIXTURES / "odd.rds")
    assert table.iloc[0].to_dict() == {
        "row": 1,
        "wait": pd.Timedelta(hours=1),
        "scaled": -1,
        "pair.yes": 1,
        "pair.no": 3,
        "kept": "a",
        "latin": "Süd",
        "level": "a",
        "long": 1,
    }
    assert table.kept[1] == "NA" and table.level[1] == "<NA>"
