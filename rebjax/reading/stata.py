"""Stata's .dta files, through pandas."""

from __future__ import annotations

import io
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from rebjax.reading.options import Options
from rebjax.reading.source import Source, reading_as
from rebjax.reading.text import decoder_for
from rebjax.reading.typed import Typed

_FIRST_IN_UTF_8 = 118  # the format of Stata 14; earlier ones hold the system's code page


def read_stata(source: Source, options: Options) -> Typed:
    """pandas would make a factor of any variable with one label, so the labels are fetched apart."""
    with (
        reading_as("Stata", source.name),
        np.errstate(all="ignore"),
        pd.read_stata(io.BytesIO(source.data), convert_categoricals=False, iterator=True) as reader,
    ):
        reader.variable_labels()  # reads the header
        if reader._nobs > len(source.data):
            raise ValueError("it claims more rows than it can hold")
        is_old = reader._format_version < _FIRST_IN_UTF_8
        reader._encoding = "latin-1"  # which keeps each byte, until the encoding is known
        reader._fmtlist = [
            "%9.0g" if re.match("%-?ty", form) else form for form in reader._fmtlist
        ]  # years are numbers
        frame, sets = reader.read(), reader.value_labels()
        if not frame.columns.is_unique:
            raise ValueError("two of its variables have one name")
        label_sets = [sets.get(key, {}) for key in reader._lbllist]
    texts = [name for name in frame.columns if pd.api.types.infer_dtype(frame[name]) == "string"]
    stored = [
        *(cell for name in texts for cell in frame[name].dropna().unique()),
        *(label for labels in label_sets for label in labels.values()),
        *(frame.columns if is_old else ()),
    ]
    decoded = _decoder(stored, options.encoding, is_old, source.name)
    for name in texts:
        frame[name] = frame[name].map(decoded, na_action="ignore")
    frame = frame.rename(columns=decoded) if is_old else frame
    labels = [{code: decoded(label) for code, label in own.items()} for own in label_sets]
    return Typed(frame, dict(zip(frame.columns, labels)), blank_is_missing=True)


def _decoder(stored: list[str], encoding: str | None, is_old: bool, name: str) -> Callable[[str], str]:
    """From text that was read as Latin-1 to what it says. A newer file can hold an old one's text, unconverted."""
    sample = "\n".join(text for text in stored if not text.isascii()).encode("latin-1")
    is_utf_8 = sample.decode("utf-8", "replace").encode() == sample
    decode = decoder_for(sample, None if is_utf_8 and not is_old else encoding, name)
    return lambda text: text if text.isascii() else decode(text.encode("latin-1"))
