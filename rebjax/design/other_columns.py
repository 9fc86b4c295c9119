"""The data's columns as labels of the used rows, for a later call that names one which the model does not read."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.design.frames import factorize
from rebjax.errors import DataError, InputError, suggestion


class OtherColumns:
    """It refers to the user's frame, and copies nothing until a column is asked for."""

    def __init__(self, frame: pd.DataFrame, used: Annotated[np.ndarray, "N"] | slice = slice(None)) -> None:
        self._frame, self.used = frame.copy(deep=False), used
        self._codes: dict[str, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled fit holds only the columns that were asked for."""
        return OtherColumns, (pd.DataFrame(self._codes),)

    def of_rows(self, rows: np.ndarray) -> OtherColumns:
        """For some of the used rows."""
        return OtherColumns(self._frame, np.arange(len(self._frame))[self.used][rows]) if self._frame.size else self

    def codes(self, name: str) -> Annotated[np.ndarray, "N"]:
        """The number of each row's label."""
        if name not in self._codes:
            if name not in self._frame:
                hint = suggestion(str(name), [str(column) for column in self._frame]) if self._frame.size else ""
                raise InputError(
                    f"The fit's data have no column {name!r}. {hint or 'Fit the model to a frame with it.'}"
                )
            column = self._frame[name].iloc[self.used]
            if column.isna().any():
                raise DataError(f"{name!r} is missing in {column.isna().sum()} of the rows that were fitted.")
            self._codes[name] = factorize(column)[0]
        return self._codes[name]
