"""Whatever the bytes and the options, only an InputError comes out of read_table.

For a longer run: python tests/test_read_fuzz.py SEED CASES
"""

import gzip
import io
import random
import sys
import tempfile
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from test_read_formats import FIXTURES, zipped

import rebjax as rj

TEXT = (
    "Trial 7\n\nsite,day,share,cost,y\nSüd,25/01/2024 10:30 CET,5%,$1.50,1\nNord,1 Feb 2024 3 pm UTC,7%,($2),#REF!\n"
    'Süd,2024-03-01T10:00Z,0,"$1,200",3\n\nSource: us\n'
).encode()
PIECES = [*'",;\t\n\r\0 %$(-/:.9', "\xa0", "²", "٣", "\u0131nf", "1e999", "9" * 30, "00/00/00", "sep=\n", "TRUE", "NA"]
OPTIONS = {
    "sheet": [0, 7, -1, "", "trial", "²", 1.5, []],
    "sep": [",", ";", " ", '"', "\n", "\0", "", "ab", 1],
    "decimal": [",", ".", "", 1],
    "encoding": ["cp1251", "utf-16", "idna", "hex", "unicode_escape", "", "\0", 1],
    "header": [1, 3, 0, 10**30, "1"],
    "text": [["y"], "site", None, 1, [None]],
    "missing": [["1"], -999, None, ["", "nan", "1e999"], [[]]],
    "dayfirst": [True, False, "yes"],
    "rows": [1, 2, 0, 10**30, 1.5],
}
NAMES = ["text.csv", "text.gz", "text.zip", "book.xlsx", "frame.parquet"]
NAMES += ["survey.dta", "trial.dta", "trial.rds", "survey.rds", "odd.rds", "grouped.rds", "ascii.rds", "two.RData"]
SLOW_NAMES = ["survey.sav", "trial.zsav", "trial.xpt", "trial.sas7bdat", "frame.por"]  # each read starts a process


def original(name, folder):
    frame = pd.DataFrame({"site": ["a", "b"], "y": [1.5, 2], "day": pd.to_datetime(["2024-01-25", None])})
    if name.startswith("text"):
        return {"csv": TEXT, "gz": gzip.compress(TEXT, mtime=0), "zip": zipped({zipfile.ZipInfo("a"): TEXT})}[name[5:]]
    if name == "book.xlsx":
        frame.to_excel(folder / name, index=False)
    elif name == "frame.parquet":
        frame.to_parquet(folder / name)
    elif name == "frame.por":
        pytest.importorskip("pyreadstat").write_por(frame[["site", "y"]], folder / name)
    data = (FIXTURES / name if (FIXTURES / name).exists() else folder / name).read_bytes()
    return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data  # or its checksum would stop every case


def mutated(data, rng):
    if b"xl/workbook.xml" in data and rng.random() < 0.8:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        return zipped(parts | {(part := "xl/worksheets/sheet1.xml"): mutated(parts[part], rng)})
    data = bytearray(data)
    for _ in range(rng.choice([0, 1, 1, 1, 2, 5])):
        at, kind = rng.randrange(len(data) + 1), rng.random()
        if kind < 0.1:
            del data[at:]
        elif kind < 0.4:
            data[at : at + rng.randrange(3)] = rng.choice(PIECES).encode()
        elif kind < 0.5:
            data[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\xff" * 4, bytes(4)])
        else:
            data[at : at + 1] = rng.randbytes(1)
    return bytes(data)


def fuzz(name, folder, seed, n_cases):
    data = original(name, folder)
    for case in range(n_cases):
        rng = random.Random(f"{name} {seed} {case}")
        (folder / name).write_bytes(mutated(data, rng))
        options = {option: rng.choice(values) for option, values in OPTIONS.items() if rng.random() < 0.06}
        with warnings.catch_warnings(action="ignore"), suppress(rj.InputError):
            assert isinstance(rj.read_table(folder / name, **options), pd.DataFrame)


@pytest.mark.parametrize("name", NAMES + SLOW_NAMES)
def test_only_input_errors_come_out(name, tmp_path):
    fuzz(name, tmp_path, 0, 2 if name in SLOW_NAMES else 200 if name == "text.csv" else 20)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in NAMES + SLOW_NAMES:
            print(name, flush=True)
            fuzz(name, Path(scratch), sys.argv[1], int(sys.argv[2]) // (30 if name in SLOW_NAMES else 1))
