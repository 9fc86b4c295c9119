"""How a p-value is shown. One that B replicates cannot tell from zero is a bound, such as "< 0.0005"."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ("p_value", "p_adjusted", "p_max_t", "p_fdr")

_LEAST_SHOWN = 1e-300
_ROUNDING = 1e-9


def p_text(p: float, floor: float = 0.0) -> str:
    """The bound is rounded up, to two digits."""
    if math.isnan(p):
        return "NaN"
    if not 0 < floor < 1:
        floor = _LEAST_SHOWN
    if not 0 <= p <= floor * (1 + _ROUNDING):
        return f"{p:.3g}"
    unit = 10.0 ** (math.floor(math.log10(floor)) - 1)
    return f"< {math.ceil(floor / unit - _ROUNDING) * unit:.2g}"


def with_p_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A copy, to be shown.

    `attrs["p_floors"]` names the columns that count replicates, each with its least value times one more than their
    number. That number is the column `n_used`, or else the attribute.
    """
    shown = pd.DataFrame(table).copy()
    if not table.columns.is_unique:
        return shown
    n_used = table["n_used"] if "n_used" in table.columns else _recorded_count(table)
    for name in (name for name, kind in table.dtypes.items() if name in COLUMNS and kind == "float64"):
        floors = table.attrs.get("p_floors", {}).get(name, 0) / (1 + np.zeros(len(table)) + np.asarray(n_used, float))
        shown[name] = np.array([p_text(p, floor) for p, floor in zip(table[name], floors)], object)
    return shown


def _recorded_count(table: pd.DataFrame) -> float:
    return float(table.attrs.get("n_used", table.attrs.get("n_resamples", np.inf)))


class _LikeAnySeries(type):
    def __instancecheck__(cls, instance: object) -> bool:
        """pandas compares two only if one is an instance of the other's class."""
        return isinstance(instance, pd.Series)


class Shares(pd.Series, metaclass=_LikeAnySeries):
    """P-values that are plain shares of the replicates. One of 0 prints as less than the least other share."""

    @classmethod
    def of(cls, shares: pd.Series, least: pd.Series) -> Shares:
        result = cls(shares)
        result.attrs["least"] = least.to_dict()
        return result

    def __repr__(self) -> str:
        least: dict[Any, float] = self.attrs.get("least", {})
        texts = [p_text(p, least.get(term, 0) * (p == 0)) for term, p in self.items()]
        return f"{pd.Series(texts, self.index).to_string()}\nName: {self.name}"
