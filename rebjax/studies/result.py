"""A study's table, and the papers' way of printing it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rebjax.archives.archive import Arrays, write_archive
from rebjax.common.display import Table, WithOneTable, as_html
from rebjax.errors import InputError, suggestion
from rebjax.figures.coverage import draw_coverage
from rebjax.inference.formulas.methods import finite_mean

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ["scenario", "scheme", "interval", "term"]
_SETTINGS = ("n_datasets", "n_resamples", "level", "seed")


def score(
    outputs: Arrays, truth: np.ndarray, origin: np.ndarray, terms: list[str], methods: Sequence[str], null: float = 0.0
) -> pd.DataFrame:
    """The table's rows for one scenario and scheme, from each data set's estimates and intervals.

    Those are measured from `origin`, which is zero for any terms beyond its end.
    """
    origin = np.pad(origin, (0, len(truth) - len(origin)))[:, None]
    target = truth[:, None] - origin
    lower, upper = np.moveaxis(outputs["intervals"], (-1, 0), (0, -1))  # (methods, terms, data sets)
    usable = ~(np.isnan(lower) | np.isnan(upper))
    n_used = usable.sum(axis=-1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.where(usable, values, 0).sum(axis=-1) / np.where(n_used, n_used, np.nan)

    coverage = mean((lower <= target) & (target <= upper))
    errors = outputs["estimate"].T - target
    rmse = np.sqrt(finite_mean(errors**2))
    columns = {
        "truth": truth,
        "coverage": coverage,
        "coverage_se": np.sqrt(coverage * (1 - coverage) / np.maximum(n_used, 1)),
        "width": mean(upper - lower),
        "bias": finite_mean(errors),
        "failed": len(outputs["estimate"]) - n_used,
        "too_low": mean(upper < target),
        "too_high": mean(lower > target),
        "power": mean((lower + origin > null) | (upper + origin < null)),
        "bootstrap_bias": finite_mean(outputs["bootstrap_bias"].T),
        "failed_refits": int(outputs["failed_refits"].sum()),
        "median_width": np.ma.median(np.ma.masked_array(upper - lower, ~usable), axis=-1).filled(np.nan),
        "bias_se": _error_of_mean(errors),
        "rmse": rmse,
        "rmse_se": _error_of_mean(errors**2) / (2 * np.where(rmse > 0, rmse, np.inf)),  # by the delta method
    }
    index = pd.MultiIndex.from_product([methods, terms], names=_KEYS[2:])
    return pd.DataFrame(
        {name: np.broadcast_to(v, n_used.shape).ravel() for name, v in columns.items()}, index
    ).reset_index()


def _error_of_mean(values: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of `finite_mean`."""
    count = np.isfinite(values).sum(axis=-1)
    squares = finite_mean((values - finite_mean(values)[..., None]) ** 2)
    return np.sqrt(squares / np.where(count > 1, count - 1, np.nan))


@dataclass(frozen=True, eq=False)
class Study(WithOneTable):
    """The result of `study`.

    Attributes
    ----------
    table : DataFrame
        A row for each `scenario`, `scheme`, `interval` and `term`: its `truth`; the `coverage` and its
        Monte Carlo error `coverage_se`; the mean `width`; the estimator's `bias`; the data sets that
        `failed` to give an interval; the shares of intervals that were `too_low` and `too_high`; the
        `power`, or share that exclude zero; the mean `bootstrap_bias`; the `failed_refits`; the
        `median_width`; and the estimator's root mean squared error `rmse`. `bias_se` and `rmse_se` are Monte Carlo
        errors.
    """

    table: pd.DataFrame
    n_datasets: int
    n_resamples: int
    level: float
    seed: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", self._titled(self.table, self._title()))

    def summary(self, value: str = "coverage") -> pd.DataFrame:
        """One column of the table in the papers' layout: schemes down, terms across."""
        values = self.table.columns.drop(_KEYS)
        if value not in values:
            raise InputError(f"The study has no value {value!r}. {suggestion(value, values)}")
        wide = self.table.pivot(index=_KEYS[:3], columns="term", values=value)
        wide = wide.loc[pd.MultiIndex.from_frame(self.table[_KEYS[:3]]).unique(), self.table["term"].unique()]
        return self._titled(wide, self._title().replace("Coverage", value.capitalize(), 1))

    def _titled(self, table: pd.DataFrame, title: str) -> Table:
        titled = Table.of(table, title)
        titled.attrs.update(analysis="study", **{name: getattr(self, name) for name in _SETTINGS})
        titled.attrs.update({f"{key}s": list(map(str, self.table[key].unique())) for key in _KEYS[:3]})
        return titled

    def plot(self, terms: Sequence[str] | None = None) -> Figure:
        """Each scheme's coverage, with its Monte Carlo error, against the nominal level."""
        return draw_coverage(self.table, self.level, self.n_datasets, terms)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, which `rebjax.load` reads."""
        header = {name: getattr(self, name) for name in _SETTINGS}
        arrays = {name: np.array(c.tolist(), str) if name in _KEYS else c.to_numpy() for name, c in self.table.items()}
        write_archive(path, "study", {"settings": header, "columns": list(arrays)}, arrays)

    def _main_table(self) -> Table:
        return self.summary()

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.summary().to_string(float_format='{:.3f}'.format, na_rep='')}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.summary().round(3))

    def _title(self) -> str:
        error = np.sqrt(self.level * (1 - self.level) / self.n_datasets)
        failed = f"; up to {self.table['failed'].max()} data sets failed" * bool(self.table["failed"].any())
        return (
            f"Coverage of {100 * self.level:g}% intervals: {self.n_datasets:,} data sets x {self.n_resamples:,} "
            f"replicates, seed {self.seed}; Monte Carlo error {error:.3f} at the nominal level{failed}"
        )
