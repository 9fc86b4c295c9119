"""The bootstrap likelihood-ratio test of two nested models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.common.display import as_html, as_text, replicates_used
from rebjax.engine.kernels import Outputs
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, report_failures, status_series
from rebjax.errors import warn
from rebjax.inference.hypotheses.nesting import n_variances
from rebjax.inference.hypotheses.null import lean_of, p_value, simulate
from rebjax.inference.policy import default_for_variances, require_null, scheme_for_combinations
from rebjax.runtime.settings import Settings

_LEAST_SINGLE_ERROR, _HARMFUL_ERROR = 1e-4, 0.05  # of a likelihood ratio


@dataclass(frozen=True, eq=False)
class Comparison:
    """A bootstrap likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    p_value : float
        (1 + simulated statistics at least as large) / (1 + `n_used`).
    null_distribution : numpy.ndarray
        The simulated statistics; NaN where either refit failed.
    status : pandas.Series
        The worse status of the two refits, for each replicate.
    df : int
        How many more parameters the full model has.
    reml : bool
        Whether the models were compared by REML.
    """

    statistic: float
    p_value: float
    null_distribution: np.ndarray
    status: pd.Series
    df: int
    reml: bool
    scheme: str
    seed: int

    @property
    def n_used(self) -> int:
        return int(np.isfinite(self.null_distribution).sum())

    def summary(self) -> pd.DataFrame:
        """The test as a table of one row."""
        row = {"statistic": self.statistic, "df": self.df, "p_value": self.p_value, "n_used": self.n_used}
        return pd.DataFrame(row, index=pd.Index([f"{'REML' if self.reml else 'ML'} likelihood ratio"], name="test"))

    def __repr__(self) -> str:
        return f"{self._title()}\n{as_text(self.summary())}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.summary())

    def _title(self) -> str:
        return (
            f"Comparison: {self.scheme}, {replicates_used(self.n_used, len(self.null_distribution))}, seed {self.seed}"
        )


def _added_leverage(null: Problem, full: Problem) -> np.ndarray:
    """(rows, 2 or more): each row's part in the fixed columns that `full` adds, and in the random ones.

    A slope that covaries with the intercept also mimics a spread that rises or falls steadily along its column.
    So each added random column gives two more: the rows' squared distances from its two ends.
    """
    rows, parts = null.position[full.source], []
    for small, large in ((null.layout.x, full.layout.x), (null.layout.z, full.layout.z)):
        added = (large**2).sum(axis=1) - (small**2).sum(axis=1)[rows]
        parts.append(np.clip(added, 0, None) * (large.shape[1] > small.shape[1]))
    small, large, real = null.layout.z[rows], full.layout.z, full.layout.real
    added = large - small @ np.linalg.lstsq(small[real], large[real])[0]
    for column in added.T[added[real].std(axis=0) > 1e-6]:
        parts += [(column - end) ** 2 for end in (column[real].min(), column[real].max())]
    return np.column_stack(parts)


def _single_precision_error(outputs: Outputs) -> float:
    """By how much float32 may have missed a simulated ratio, with a warning if that matters. It is 0 in float64."""
    is_fitted = ~np.isnan(outputs["value"])
    if "rounding" not in outputs or not is_fitted.any():
        return 0.0
    # No ratio of nested models is negative, so those that are show how far short the searches stop.
    shortfall = -np.quantile(outputs["value"][is_fitted], 0.01)
    error = float(max(_LEAST_SINGLE_ERROR, np.median(outputs["rounding"][is_fitted]), shortfall))
    if error > _HARMFUL_ERROR:
        warn(
            f"float32 resolves these likelihood ratios only to about {error:.2g}, so the p-value is rough. "
            "Pass dtype='float64', and on a TPU also devices='cpu'."
        )
    return error


def compared(
    null: Problem,
    full: Problem,
    differ: tuple[bool, bool],
    choice: schemes.Choice,
    count: int,
    seed: int,
    settings: Settings,
    is_default: bool,
) -> Comparison:
    """`differ` says whether the fixed parts do, and whether the random parts do."""
    fixed_differ, random_differ = differ
    require_null(choice, null, random_differ)
    schemes.bind(choice, null.model, null.design.groups)
    reml = null.layout.structure.reml and full.layout.structure.reml and not fixed_differ
    null, full = (m if m.layout.structure.reml == reml else prepare(m.design, reml) for m in (null, full))
    choice = scheme_for_combinations(choice, full, _added_leverage(null, full), is_default)
    if is_default and random_differ:
        choice = default_for_variances(choice, null)
    run = Run(null, choice, seed, settings)
    run.caution()
    outputs = simulate(run, full, count, None, "likelihood ratio")
    null_values, status = outputs["value"], outputs["status"]
    report_failures(status, "The p-value rests on the others")

    # In standard units the REML criterion is free of how the fixed effects were coded.
    dof = len(null.design.y) - null.design.X.shape[1] * reml
    gain = (
        null.fitted.estimate.deviance
        - full.fitted.estimate.deviance
        + 2 * dof * np.log(null.row_scales[0] / full.row_scales[0])
    )
    # An extra variance that is estimated at zero gives a tie at exactly zero, up to rounding.
    tie = 100 * dof * np.finfo(float).eps + null.model.deviance_tolerance + _single_precision_error(outputs)
    observed = 0.0 if gain[0] < tie else float(gain[0])
    null_values[null_values < tie] = 0
    df = full.design.X.shape[1] + n_variances(full.design) - null.design.X.shape[1] - n_variances(null.design)
    p = p_value(null_values, observed)
    if observed == 0 and "lean" in outputs:  # the tie is broken by how far beyond the boundary each fit would go
        lean = min(float(lean_of(null.model, *null.observed)[0]), 0)
        p = p_value(null_values + (null_values == 0) * outputs["lean"], lean)
    return Comparison(observed, p, null_values, status_series(status, full), df, reml, choice.name, seed)
