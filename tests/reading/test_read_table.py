"""A file as people save it gives the same table as a clean one, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import rebjax as rj

CLEAN = "école,score,dose,note\nSüd,1.5,1200,a\nNord,-2.25,7,b c\nSüd,NA,30,d\nNord,0.125,4,e\n"
EXPECTED = pd.DataFrame(
    {
        "école": ["Süd", "Nord"] * 2,
        "score": [1.5, -2.25, np.nan, 0.125],
        "dose": [1200, 7, 30, 4],
        "note": ["a", "b c", "d", "e"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return rj.read_table(tmp_path / name, **options)

    return read


VARIANTS = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "tabs": CLEAN.replace(",", "\t"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "points for thousands": EUROPEAN.replace("1200", "1.200"),
    "commas for thousands": CLEAN.replace("1200", '"1,200"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Trial 7, spring\n\n" + CLEAN,
    "padded title": "Trial 7;;;\nExported 2024;by me;;\n;;;\n" + EUROPEAN,
    "blank rows": CLEAN.replace("\nNord", "\n\n,,,\nNord") + "\n\n",
    "padding": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    **{
        f"missing as {word!r}": CLEAN.replace("NA", word)
        for word in ("", "n/a", "#N/A", "NaN", "NULL", ".", "-", "None")
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_table(read, name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), EXPECTED)


def test_a_legacy_code_page_is_read_and_announced(read):
    with pytest.warns(rj.RebjaxWarning, match="Windows-1252.*'école'"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert list(read("школа,y\nа,1\n".encode("cp1251"), encoding="cp1251")) == ["школа", "y"]  # noqa: RUF001


def test_excel_parquet_and_stata(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as writer:
        EXPECTED.to_excel(writer, sheet_name="trial", index=False, startrow=2, startcol=1)
        writer.sheets["trial"]["A1"] = "A title"
    EXPECTED.to_parquet(tmp_path / "data.parquet")
    EXPECTED.to_stata(tmp_path / "data.dta", write_index=False, version=118)
    for suffix in ("xlsx", "parquet", "dta"):
        pd.testing.assert_frame_equal(rj.read_table(tmp_path / f"data.{suffix}"), EXPECTED, check_dtype=suffix != "dta")

    with pd.ExcelWriter(tmp_path / "data.xlsx", mode="a") as writer:
        pd.DataFrame({"id": ["007", "7"], "day": pd.to_datetime(["2024-01-02", None])}).to_excel(
            writer, sheet_name="other", index=False
        )
    with pytest.raises(rj.FileError, match="several sheets.*'trial', 'other'"):
        rj.read_table(tmp_path / "data.xlsx")
    assert rj.read_table(tmp_path / "data.xlsx", sheet=1).to_dict("list") == {
        "id": ["007", "7"],
        "day": [pd.Timestamp("2024-01-02"), pd.NaT],
    }


def test_labels_stay_distinct(read):
    table = read("id,long,arm,flag\n007,90071992547409930001,None,TRUE\n7,90071992547409930002,drug,false\n")
    assert table.to_dict("list") == {
        "id": ["007", "7"],
        "long": ["90071992547409930001", "90071992547409930002"],
        "arm": ["None", "drug"],
        "flag": [True, False],
    }
    assert read("id,y\n1.1,2\n1.10,-999\n", text=["id"], missing=["-999"]).fillna(0).to_dict("list") == {
        "id": ["1.1", "1.10"],
        "y": [2, 0],
    }


def test_numbers_are_read_exactly(read):
    values = np.random.default_rng(0).normal(size=100) * 10.0 ** np.arange(-50, 50)
    assert (read(pd.DataFrame({"x": values, "y": 1}).to_csv(index=False)).x == values).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("30", "thirty"), "line 4.*'dose' has 'thirty'"),
        ("a\tb\n1,200\tx\n3,400\ty\n", "decimals or thousands"),
        ("a;b\n1,5;x\n2,5;y\n3.25;z\n", "line 4.*decimal mark differs"),
        ("a,b,a\n1,2,3\n", "more than one column named 'a'"),
        (CLEAN + "Süd,1,5,3,x\n", "line 6: 5 cell"),
        (CLEAN + "Source: the trial\n", "line 6: 1 cell"),
        (CLEAN + CLEAN, "line 6 repeats the column names"),
        (CLEAN.replace("Süd,1.5", '"Süd,1.5'), "line 2.*never closed"),
        ("1,2\n3,4\n", "numbers where the column names"),
        ("a,b\n", "no data"),
        ("", "empty"),
        ("a;b\n950;x\n1.200;y\n", "line 3.*point could mark"),
        (CLEAN.encode() + b"Gen\xe8ve,1,2,f\n", "UTF-8 but for a byte on line 6"),
        (b"PK\x03\x04 cut short", "cannot be read as Excel"),
    ],
)
def test_ambiguous_or_broken_files_name_the_cause(read, content, message):
    with pytest.raises(rj.FileError, match=message):
        read(content)


def test_values_that_only_look_missing_or_equal(read):
    table = read("ion,region,y\nNa,NA,-999.0\nNA,EU,2.5\n", text=["region"], missing=["-999"])
    assert table.fillna({"ion": "", "y": 0}).to_dict("list") == {
        "ion": ["Na", ""],
        "region": ["NA", "EU"],
        "y": [0, 2.5],
    }
    with pytest.warns(rj.RebjaxWarning, match=r"text=\['plot'\]"):
        read("plot,y\n" + "1.1,3\n1.10,4\n" * 2)


def test_decimal_option_leaves_true_excel_numbers_alone(tmp_path):
    pd.DataFrame({"typed": ["1,5", "2,5"], "true": [1.234, 2.345]}).to_excel(tmp_path / "data.xlsx", index=False)
    assert rj.read_table(tmp_path / "data.xlsx", decimal=",").to_dict("list") == {
        "typed": [1.5, 2.5],
        "true": [1.234, 2.345],
    }


def test_a_summary_row_is_pointed_out(read):
    with pytest.warns(rj.RebjaxWarning, match="line 6 begins with 'Total'"):
        assert len(read(CLEAN + "Total,-0.625,1241,\n")) == 5


def test_a_missing_file(tmp_path):
    with pytest.raises(rj.FileError, match="does not exist"):
        rj.read_table(tmp_path / "none.csv")
