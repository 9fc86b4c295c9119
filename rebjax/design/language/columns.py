"""Read one of the user's columns as numbers, truth values or a factor, and read new data the same way."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from rebjax.design.frames import as_numbers, factorize, require_finite
from rebjax.design.labels import refuse_misread_numbers
from rebjax.design.language.times import clock_of
from rebjax.design.language.values import is_factor, is_logical, recoded
from rebjax.errors import DataError

# "labels" is for the argument of factor(), and "stored" for that of as.numeric(), which tells text from a factor.
Reading = Literal["plain", "labels", "stored"]


class Column:
    """One way in which a term reads a column."""

    def __init__(self, column: pd.Series, name: str, reading: Reading, levels: pd.Index | None = None) -> None:
        """Unless its `levels` are given, they are learnt."""
        self.name, self.reading, self.levels = name, reading, levels
        self._logical, self._ordered = is_logical(column), is_factor(column) and bool(column.cat.ordered)
        holds_labels = reading == "labels" or as_numbers(column) is None
        self.is_text = holds_labels and reading != "labels" and not is_factor(column)
        self.clock = None if holds_labels else clock_of(column)
        self._dtype = column.dtype
        if levels is not None:
            return
        if reading == "stored" and holds_labels:
            self.levels = column.cat.categories if is_factor(column) else None
        elif holds_labels:
            self.levels = _levels(column, name, self.is_text)
            if is_factor(column) and reading == "labels":  # relevel() counts the unused levels too
                self.levels = column.cat.categories

    def read(self, column: pd.Series) -> Any:
        subject = f"The column {self.name!r}"
        if self.levels is not None:
            return recoded(column, self.levels, subject, self._ordered).array
        if self.is_text:
            return column.to_numpy(dtype=object)
        numbers = as_numbers(column)
        if numbers is None:
            held = "truth values" if self._logical else "times" if self.clock else "numbers"
            raise DataError(f"{subject} held {held} in the fit, but holds text here.")
        values = numbers.to_numpy()
        require_finite(values, subject, column.index)
        return values.astype(bool) if self._logical and np.isin(values, (0, 1)).all() else values

    def as_text(self, values: pd.Series) -> pd.Series:
        """What `read` gave, with plain text as text again: pandas maps a categorical to a categorical."""
        if not (self.is_text and is_factor(values)):
            return values
        return values.astype(self._dtype if isinstance(self._dtype, pd.StringDtype) else object)

    def as_in_frame(self, values: pd.Series) -> pd.Series:
        """What `read` gave, in the type of the fit's column. Numbers stay 64 bits wide, so that none overflows."""
        values = self.as_text(values).rename(self.name)
        if self.clock is not None:
            return self.clock.restore(values)
        if isinstance(self._dtype, pd.CategoricalDtype):
            return values.cat.set_categories(self._dtype.categories)
        if self._dtype.kind in "iu" and values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all():
            return values.astype(np.int64)
        return values


def _levels(column: pd.Series, name: str, is_text: bool) -> pd.Index:
    levels = factorize(column)[1]
    if is_text:
        refuse_misread_numbers(column, levels, name)
    if len(levels) < 2:
        raise DataError(
            f"The factor {name!r} has the single level {levels[0]!r} in the used rows; take it out of the formula."
        )
    return levels
