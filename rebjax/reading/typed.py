"""Finish a frame from a format that records its own types: names, missing codes and value labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.display import shown
from rebjax.errors import listing, warn
from rebjax.reading.columns import column_names, tidy
from rebjax.reading.dates import read_dates
from rebjax.reading.options import Options

Labels = Mapping[Any, str]
"""The label of each code that has one."""

_NO_ANSWER = re.compile(
    r"(?i)\b(dk|n/a|na|refus\w*|declined|missing|unknown|do(n.?t| not) know|no (answer|response)|inapplicable"
    r"|not (applicable|asked|stated|answered)|keine angabe|wei(ß|ss) nicht|ne sait pas|no sabe|no contesta)\b"
)


class Typed(NamedTuple):
    frame: pd.DataFrame
    labels: Mapping[str, Labels] = {}
    blank_is_missing: bool = False


def finish(typed: Typed, options: Options, name: str) -> pd.DataFrame:
    frame = typed.frame.iloc[: options.rows]
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    labels = [typed.labels.get(column, {}) for column in frame.columns]
    frame.columns = column_names([str(column) for column in frame.columns], name, options.is_used)
    options.require_named_columns(frame.columns)
    words = [*options.missing, *([""] if typed.blank_is_missing else [])]
    for column, known in zip(frame.columns, labels):
        values = _mask(frame[column], words, known)
        frame[column] = options.converted(column, partial(_interpreted, values, known, options, name), values.copy)
    return frame


def _interpreted(values: pd.Series, labels: Labels, options: Options, name: str) -> pd.Series:
    is_text = values.name in options.text
    if labels and not pd.api.types.is_datetime64_any_dtype(values):
        values = _labelled(values, labels, is_text, name)
    if is_text:
        return values.map(str, na_action="ignore")
    if pd.api.types.infer_dtype(values) == "string" and values.name not in options.labels:
        return _dates_or_text(values, options.dayfirst, name)
    return values


def _mask(values: pd.Series, words: list[str], labels: Labels) -> pd.Series:
    """A missing value may be named by its code or by its label."""
    if not words or (values.dtype == object and not values.map(pd.api.types.is_hashable).all()):
        return values
    if values.dtype.kind in "mM":
        return values.mask(values.isin(_times_among(words, values)))
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").dropna()
    if values.dtype == np.float32:  # which holds 99.9 as another number
        numbers = numbers[numbers.abs() < 1e38].astype(np.float32)
    named = [code for code, label in labels.items() if label.strip() and (label in words or tidy(label) in words)]
    found = values.isin([*words, *numbers, *named])
    return values.mask(found) if found.any() else values


def _times_among(words: list[str], times: pd.Series) -> list[Any]:
    """The values that a word spells, such as the date 9999-12-31."""
    return [time for time in times.dropna().unique() if shown(time) in words] if any(words) else []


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
            _warn_of_labelled_numbers(codes, {code: labels[code] for code in named}, column, str(values.name))
            return values
        warn(
            f"{column} was read as a factor, but its code {_spelt(bare[0])} has no label. Name it in missing=[...] "
            f"if it is no level, or pass text=[{values.name!r}] to confirm."
        )
    levels = [labels[code] if labels.get(code, "").strip() else _spelt(code) for code in codes]
    uses = Counter(levels)  # two codes with one label stay two levels
    levels = [f"{level} ({_spelt(code)})" if uses[level] > 1 else level for level, code in zip(levels, codes)]
    return pd.Series(pd.Categorical.from_codes(positions, levels, ordered=True), name=values.name)


def _warn_of_labelled_numbers(codes: list[Any], named: Labels, column: str, name: str) -> None:
    """Name the codes that may be no measurements, or else say that a short list of codes may be a factor."""
    bare = [code for code in codes if code not in named]
    answers = [code for code in codes if not _NO_ANSWER.search(named.get(code, ""))]
    low, high = bare[0], bare[-1]
    while low - 1 in answers and low != 0:  # labelled codes that run on from the others belong to them
        low -= 1
    while high + 1 in answers:
        high += 1
    first, last = answers[0], answers[-1]
    is_scale = first in named and last in named and (last - first <= 10 or (first, last) == (0, 100))
    if is_scale and not any(code in named and not bare[0] < code < bare[-1] for code in answers[1:-1]):
        low, high = first, last
    if outside := [code for code in named if code not in answers or not low <= code <= high]:
        shown = ", ".join(f"{_spelt(code)}, labelled {named[code]!r}" for code in outside[:12])
        warn(
            f"{column} was read as numbers, among them {shown}. If that is no measurement, pass "
            f"missing=[{listing([_spelt(code) for code in outside], len(outside))}]; if the column is a factor, "
            f"pass text=[{name!r}]."
        )
    elif len(named) > 1 and len(codes) <= 12 and not is_scale:
        warn(
            f"{column} was read as numbers, since only {len(named)} of its {len(codes)} values have a label. "
            f"If it is a factor, pass text=[{name!r}]."
        )


def _dates_or_text(values: pd.Series, dayfirst: bool | None, name: str) -> pd.Series:
    codes, distinct = pd.factorize(values.mask(values == ""))
    cells = np.asarray(distinct, dtype=object)

    def place(k: int) -> str:
        return f"{name}, row {np.argmax(codes == k) + 1}: column {values.name!r} has {cells[k]!r}"

    times = read_dates(cells, np.bincount(codes[codes >= 0]), dayfirst, str(values.name), place)
    return values if times is None else times.reindex(codes).reset_index(drop=True)
