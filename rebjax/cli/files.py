"""Read the data file, and a second file in the same terms."""

from __future__ import annotations

import re
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from functools import partial

import pandas as pd

from rebjax.errors import InputError, RebjaxWarning
from rebjax.reading.options import Options
from rebjax.reading.tables import read_with

_READING = ("sheet", "sep", "decimal", "encoding", "header", "text", "missing", "dayfirst", "rows")
_NAMING_COLUMNS: tuple[str, ...] = (
    "formula",
    "null",
    "weights",
    "ar1",
    "order",
    "new_weights",
    "x",
    "sampling_variance",
    "count",
)
_NAMING_COLUMNS += ("survey_weights", "cluster_weights", "replicates")


def read_data(arguments: Namespace) -> pd.DataFrame:
    return _read(arguments.file, _options(arguments))


def read_like(path: str, data: pd.DataFrame, arguments: Namespace, has_row_names: bool = False) -> pd.DataFrame:
    """Another file, whose columns hold labels where the data's do: a cluster "1.10" stays apart from "1.1".

    The data's separator, decimal mark and encoding apply if the file's own are not clear.
    """
    labels = [name for name, column in data.items() if column.dtype.kind == "O" and _holds_text(column)]
    shared = replace(_options(arguments), sheet=None, header=None, rows=None, text=[], marks={}, labels=labels)
    shared = replace(shared, has_row_names=has_row_names)
    with warnings.catch_warnings(action="error", category=RebjaxWarning), suppress(InputError, RebjaxWarning):
        return _with_text(path, replace(shared, sep=None, decimal=None, encoding=None), arguments.text)
    return _with_text(path, shared, arguments.text)


def _holds_text(column: pd.Series) -> bool:
    return all(isinstance(label, str) for label in column.dropna().unique())


def _with_text(path: str, options: Options, text: list[str]) -> pd.DataFrame:
    """`--text` may name columns that this file lacks."""
    frame = _read(path, options)
    present = [name for name in text if name in frame]
    return _read(path, replace(options, text=present)) if present else frame


def _options(arguments: Namespace) -> Options:
    mentions = "\n".join(getattr(arguments, name, None) or "" for name in _NAMING_COLUMNS)
    options = Options.of(**{name: getattr(arguments, name) for name in _READING})
    has_many_responses = "responses" in arguments  # then any column may be one
    return options if has_many_responses else replace(options, is_used=partial(_is_mentioned, mentions))


def _is_mentioned(text: str, name: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) is not None


def _read(path: str, options: Options) -> pd.DataFrame:
    frame = read_with(path, options)
    frame.index += 1  # messages then count rows as people do
    return frame
