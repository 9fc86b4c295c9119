"""Parquet, and the files of SPSS and SAS."""

from __future__ import annotations

import io
import os
import pickle
import subprocess
import sys
import warnings
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rebjax.errors import FileError, optional_module
from rebjax.reading.options import Options
from rebjax.reading.source import Source, reading_as
from rebjax.reading.typed import Typed


def read_parquet(source: Source, options: Options) -> Typed:
    optional_module("pyarrow", "files")
    with reading_as("Parquet", source.name):
        return Typed(pd.read_parquet(io.BytesIO(source.data)))


def read_sav(source: Source, options: Options) -> Typed:
    return _readstat("read_sav", "SPSS", source, options.encoding)


def read_por(source: Source, options: Options) -> Typed:
    return _readstat("read_por", "SPSS", source, None)


def read_sas7bdat(source: Source, options: Options) -> Typed:
    return _readstat("read_sas7bdat", "SAS", source, options.encoding)


def read_xpt(source: Source, options: Options) -> Typed:
    """The format does not count its rows, so the reader would notice neither of these."""
    if source.data.count(b"HEADER RECORD*******MEMB") > 1:
        raise FileError(f"{source.name} holds several SAS data sets. Export the one you want to a file of its own.")
    if len(source.data) % 80:
        raise FileError(f"{source.name} is cut short, or is no SAS transport file. Export it again.")
    return _readstat("read_xport", "SAS", source, options.encoding)


def _readstat(function: str, kind: str, source: Source, encoding: str | None) -> Typed:
    """ReadStat is C, and a damaged file can crash or hang it, so it runs in a process of its own."""
    optional_module("pyreadstat", "files")
    command = [sys.executable, "-P", str(Path(__file__).with_name("readstat_worker.py")), function, encoding or ""]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    with reading_as(kind, source.name):
        try:
            seconds = 20 + len(source.data) / 20_000
            done = subprocess.run(command, input=source.data, capture_output=True, env=settings, timeout=seconds)
        except subprocess.TimeoutExpired:
            raise ValueError("it is damaged, and the reader did not finish") from None
        if done.returncode:
            raise ValueError("it is damaged, and the reader stopped")
        answer = pickle.loads(done.stdout)  # written by the worker, not taken from the file
        if isinstance(answer, str):
            advice = " (encoding= may help)" if "encod" in answer or "codec" in answer else ""
            raise ValueError(f"{answer or 'it is damaged'}{advice}")
        columns, labels = answer
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            frame = pd.DataFrame({name: _series(values) for name, values in columns.items()})
    return Typed(frame, labels, blank_is_missing=True)


def _series(values: Any) -> pd.Series:
    first = next((value for value in values if value is not None and value == value), None)
    if isinstance(first, date):
        # Not through pandas 2, whose nanoseconds end in 2262: an open end is often written as the year 9999.
        return pd.Series(np.array([value if isinstance(value, date) else None for value in values], "datetime64[us]"))
    if isinstance(first, time):
        return pd.Series([_since_midnight(value) for value in values], dtype="timedelta64[us]")
    return pd.Series(values, dtype=float if first is None else None)


def _since_midnight(clock: Any) -> timedelta | None:
    if not isinstance(clock, time):
        return None
    return timedelta(hours=clock.hour, minutes=clock.minute, seconds=clock.second, microseconds=clock.microsecond)
