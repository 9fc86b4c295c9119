"""The user's own values and functions, as they were when the model was fitted."""

from __future__ import annotations

import contextlib
import copy
import importlib
import pickle
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import pandas as pd

from rebjax.errors import DataError, InputError


def checked_context(context: Any) -> Mapping[str, Any]:
    if context is None:
        return {}
    if not isinstance(context, Mapping):
        raise InputError(
            f"context must map names to values and functions, as in {{'cutoff': 2.5}}, not be a "
            f"{type(context).__name__}."
        )
    for name in context:
        if not isinstance(name, str):
            raise InputError(f"context's keys must be the names that the formula uses, as strings, not {name!r}.")
    return context


class Captured:
    """A copy of one entry of `context`. It never stops a fit from being pickled."""

    def __init__(self, name: str, value: Any, index: pd.Index) -> None:
        # What cannot be copied is shared, like a function, and `Variable` notices if it changes.
        with contextlib.suppress(Exception):
            value = copy.deepcopy(value)
        if isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(index):
            if not value.index.equals(index):
                raise DataError(
                    f"context[{name!r}] has a value for each row, but not the data's index; make it a column."
                )
            value = value.reset_index(drop=True)  # terms see their rows numbered from zero
        self.name, self.value, self._lost = name, value, False

    def require(self) -> None:
        if self._lost:
            raise InputError(
                f"context[{self.name!r}] did not survive pickling, so this copy of the model cannot predict for "
                "new data. Fit it again; to pickle it, install cloudpickle or define the function in a module."
            )

    def __getstate__(self) -> tuple[str, str | bytes | None]:
        if isinstance(self.value, ModuleType):
            return self.name, self.value.__name__
        for pickler in () if self._lost else ("cloudpickle", "pickle"):
            with contextlib.suppress(Exception):
                return self.name, importlib.import_module(pickler).dumps(self.value)
        return self.name, None

    def __setstate__(self, state: tuple[str, str | bytes | None]) -> None:
        self.name, stored = state
        self.value, self._lost = None, True
        if stored is not None:
            with contextlib.suppress(Exception):
                self.value = importlib.import_module(stored) if isinstance(stored, str) else pickle.loads(stored)
                self._lost = False


class Missing(Captured):
    """Stands for what a loaded term lacks: the user's own object of this name, or without a name its whole code."""

    def __init__(self, name: Any, reason: str) -> None:
        self.name, self.value, self.reason = name, None, reason

    def require(self) -> None:
        raise InputError(self.reason)

    def __reduce__(self) -> tuple[Any, ...]:
        return Missing, (self.name, self.reason)
