"""Finish a frame from a format that records its own types: names, missing codes and value labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.errors import warn
from rebjax.reading.columns import column_names, tidy
from rebjax.reading.dates import read_dates
from rebjax.reading.options import Options

Labels = Mapping[Any, str]
"""The label of each code that has one."""


class Typed(NamedTuple):
    frame: pd.DataFrame
    labels: Mapping[str, Labels] = {}
    blank_is_missing: bool = False


def finish(typed: Typed, options: Options, name: str) -> pd.DataFrame:
    frame = typed.frame.iloc[: options.rows]
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    labels = [typed.labels.get(column, {}) for column in frame.columns]
    frame.columns = column_names([str(column) for column in frame.columns], name)
    options.require_text_columns(frame.columns)
    words = [*options.missing, *([""] if typed.blank_is_missing else [])]
    for column, known in zip(frame.columns, labels):
        values = _mask(frame[column], words, known)
        if known and not pd.api.types.is_datetime64_any_dtype(values):
            values = _labelled(values, known, column in options.text, name)
        if column in options.text:
            values = values.map(str, na_action="ignore")
        elif pd.api.types.infer_dtype(values) == "string":
            values = _dates_or_text(values, options.dayfirst, name)
        frame[column] = values
    return frame


def _mask(values: pd.Series, words: list[str], labels: Labels) -> pd.Series:
    """A missing value may be named by its code or by its label."""
    if not words or (values.dtype == object and not values.map(pd.api.types.is_hashable).all()):
        return values
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").dropna()
    if values.dtype == np.float32:  # which holds 99.9 as another number
        numbers = numbers[numbers.abs() < 1e38].astype(np.float32)
    named = [code for code, label in labels.items() if label.strip() and (label in words or tidy(label) in words)]
    found = values.isin([*words, *numbers, *named])
    return values.mask(found) if found.any() else values


def _spelt(code: Any) -> str:
    return str(code).removesuffix(".0") if isinstance(code, float) else str(code)


def _labelled(values: pd.Series, labels: Labels, as_text: bool, name: str) -> pd.Series:
    """A factor in the order of its codes if the labels name its values, and otherwise the numbers themselves."""
    positions, distinct = pd.factorize(values, sort=True)
    codes = distinct.tolist()
    named = [code for code in codes if labels.get(code, "").strip()]
    bare = sorted(set(codes) - set(named))
    if not named:
        return values
    column = f"{name}: column {values.name!r}"
    if bare and not as_text and pd.api.types.is_numeric_dtype(values):
        if len(named) < 3 * len(bare):
            scale = named == [codes[0], codes[-1]] and (codes[-1] - codes[0] <= 10 or named == [0, 100])
            outside = [code for code in named if not bare[0] - 1 <= code <= bare[-1] + 1]
            if outside and not scale:
                warn(
                    f"{column} was read as numbers, among them {_spelt(outside[-1])}, labelled "
                    f"{labels[outside[-1]]!r}. If that is no measurement, pass missing=[{_spelt(outside[-1])!r}]; "
                    f"if the column is a factor, pass text=[{values.name!r}]."
                )
            return values
        warn(
            f"{column} was read as a factor, but its code {_spelt(bare[0])} has no label. Name it in missing=[...] "
            f"if it is no level, or pass text=[{values.name!r}] to confirm."
        )
    levels = [labels[code] if labels.get(code, "").strip() else _spelt(code) for code in codes]
    uses = Counter(levels)  # two codes with one label stay two levels
    levels = [f"{level} ({_spelt(code)})" if uses[level] > 1 else level for level, code in zip(levels, codes)]
    return pd.Series(pd.Categorical.from_codes(positions, levels, ordered=True), name=values.name)


def _dates_or_text(values: pd.Series, dayfirst: bool | None, name: str) -> pd.Series:
    codes, distinct = pd.factorize(values.mask(values == ""))
    cells = np.asarray(distinct, dtype=object)

    def place(k: int) -> str:
        return f"{name}, row {np.argmax(codes == k) + 1}: column {values.name!r} has {cells[k]!r}"

    times = read_dates(cells, np.bincount(codes[codes >= 0]), dayfirst, str(values.name), place)
    return values if times is None else times.reindex(codes).reset_index(drop=True)
