"""What `Fit.plot` shows."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rebjax.engine.problem import Problem
from rebjax.figures.diagnostics import draw_diagnostics
from rebjax.inference.checks.fitted_law import FittedLaw
from rebjax.reports.residuals import residuals
from rebjax.runtime.settings import Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 25
_SHARE_IN_BARS = 0.98  # of the rows; the others share the last bar


def plot_fit(problem: Problem, title: str, seed: Seed) -> Figure:
    design = problem.design
    effects = {
        f"{column} | {level.name}": values
        for level, by_unit in zip(design.levels, problem.ranef)
        for column, values in zip(level.columns, by_unit.T)
    }
    across = pd.Series(np.asarray(problem.mean(problem.conditional)), name="fitted value")
    if design.family.knows_variances:  # a row's own effect would tie its fitted value to its residual
        across = pd.Series(design.trials**-0.5, name="standard error")
    frequencies = _frequencies(problem) if design.family.is_discrete and not design.is_binary else None
    return draw_diagnostics(title, across, residuals(problem, "quantile", seed), effects, frequencies)


def _frequencies(problem: Problem) -> pd.DataFrame:
    """How many rows have each value, and how many the fit expects to. Large counts are pooled, but never with zero."""
    design, law = problem.design, FittedLaw.of_fit(problem)
    if design.family.categories:
        ends, labels = np.unique(design.counts)[:-1], list(design.family.categories)
    else:
        largest = max(int(np.quantile(design.counts, _SHARE_IN_BARS)), 1)
        ends = np.arange(0, largest, -(-largest // _MOST_BARS))
        between = (f"{high}" if high == low + 1 else f"{low + 1}-{high}" for low, high in pairwise(ends))
        labels = ["0", *between, f"{ends[-1] + 1}+"]
    at_most = {
        "observed": [(design.counts <= end).sum() for end in ends],
        "expected": [law.chance_of_at_most(float(end)).sum() for end in ends],
    }
    columns = {name: np.diff(totals, prepend=0, append=len(design.y)) for name, totals in at_most.items()}
    return pd.DataFrame(columns, pd.Index(labels, name=design.response))
