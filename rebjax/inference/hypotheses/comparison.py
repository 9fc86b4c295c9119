"""The bootstrap likelihood-ratio test of two nested models.

The statistic is 2 (loglik_full - loglik_null), by REML if both fits were and their fixed parts agree, and otherwise
by ML. A null variance lies on the boundary, where the statistic is not chi-squared, and is often exactly zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.common.arrays import Floats
from rebjax.common.display import Table, WithOneTable, as_html, as_text, replicates_used
from rebjax.engine.kernels import Outputs
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, report_failures, status_series
from rebjax.errors import warn
from rebjax.inference.hypotheses.nesting import Differences, n_variances
from rebjax.inference.hypotheses.null import p_value, scoring_step, simulate
from rebjax.inference.intervals.cautions import caution_on_combinations
from rebjax.inference.policy import default_for_variances, require_null, scheme_for_combinations
from rebjax.runtime.settings import Settings

# Errors in a likelihood ratio.
_DOUBLE_ERROR_PER_ROW = 100 * np.finfo(float).eps  # generous, for a deviance's rounding in float64
_LEAST_SINGLE_ERROR = 1e-4  # that a ratio in float32 is taken to have
_HARMFUL_ERROR = 0.05  # beyond which the p-value gets a warning
_SHORTFALL_QUANTILE = 0.01  # low among the simulated ratios, but not set by one stray search

_LEAST_ADDED_SPREAD = 1e-6  # in standard units; a column with less is constant but for rounding


@dataclass(frozen=True, eq=False)
class Comparison(WithOneTable):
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
        criterion = "REML" if self.reml else "ML"
        table = pd.DataFrame(row, index=pd.Index([f"{criterion} likelihood ratio"], name="test"))
        table.attrs.update(scheme=self.scheme, seed=self.seed, n_resamples=len(self.null_distribution))
        table.attrs.update(analysis="bootstrap tests", p_floors={"p_value": 1})
        table.attrs.update(subject="nested models", statistic=f"their {criterion} likelihood ratio")
        return Table.of(table, self._title())

    def _main_table(self) -> Table:
        return self.summary()

    def __repr__(self) -> str:
        return f"{self._title()}\n{as_text(self.summary())}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.summary())

    def _title(self) -> str:
        return (
            f"Comparison: {self.scheme}, {replicates_used(self.n_used, len(self.null_distribution))}, seed {self.seed}"
        )


def compared(
    null: Problem,
    full: Problem,
    differ: Differences,
    choice: schemes.Choice,
    count: int,
    seed: int,
    settings: Settings,
    is_default: bool,
) -> Comparison:
    """Test a model against a larger one that holds it. A scheme that `is_default` may give way to another."""
    require_null(choice, null, differ.random)
    null.bind(choice)  # only to refuse a scheme that does not suit the null
    reml = null.layout.structure.reml and full.layout.structure.reml and not differ.fixed
    null, full = _fitted_by(null, reml), _fitted_by(full, reml)
    choice = scheme_for_combinations(choice, full, _weights_of_added_columns(null, full), is_default, differ.random)
    if is_default and differ.random:
        choice = default_for_variances(choice, null)

    run = Run(null, choice, seed, settings)
    run.caution()
    if not full.model.has_dependent_rows:
        caution_on_combinations(full, choice)
    outputs = simulate(run, full, count, None, "likelihood ratio")
    null_values, status = outputs["value"], outputs["status"]
    report_failures(status, "The p-value rests on the others")

    n_observations = len(null.design.y) - (null.design.X.shape[1] if reml else 0)  # REML's are contrasts of the rows
    observed = _observed_ratio(null, full, n_observations)
    # An extra variance that is estimated at zero gives a tie at exactly zero, up to rounding.
    tie = n_observations * _DOUBLE_ERROR_PER_ROW + null.model.deviance_tolerance + _single_precision_error(outputs)
    if observed < tie:
        observed = 0.0
    null_values[null_values < tie] = 0
    if observed == 0 and "scoring_step" in outputs:
        p = _p_value_at_boundary(null, null_values, outputs["scoring_step"])
    else:
        p = p_value(null_values, observed)

    df = full.design.X.shape[1] + n_variances(full.design) - null.design.X.shape[1] - n_variances(null.design)
    return Comparison(observed, p, null_values, status_series(status, full), df, reml, choice.name, seed)


def _fitted_by(problem: Problem, reml: bool) -> Problem:
    """The fit by this criterion, which is made again if it was by the other."""
    return problem if problem.layout.structure.reml == reml else prepare(problem.design, reml)


def _observed_ratio(null: Problem, full: Problem, n_observations: int) -> float:
    """The difference of the fits' deviances, once both measure the response in the same unit.

    It is taken in standard units, where the REML criterion is free of how the fixed effects were coded.
    """
    change_of_unit = 2 * n_observations * np.log(null.row_scales[0] / full.row_scales[0])
    return float((null.fitted.estimate.deviance - full.fitted.estimate.deviance + change_of_unit)[0])


def _p_value_at_boundary(
    null: Problem, null_values: Annotated[np.ndarray, "B"], null_steps: Annotated[np.ndarray, "B"]
) -> float:
    """The p-value of a ratio of zero. Its tie with the replicates' is broken by how far below zero each would go."""
    observed_step = min(float(scoring_step(null.model, *null.observed)[0]), 0)
    return p_value(np.where(null_values == 0, np.nan_to_num(null_steps), null_values), observed_step)


def _single_precision_error(outputs: Outputs) -> float:
    """By how much float32 may have missed a simulated ratio, with a warning if that matters. It is 0 in float64."""
    is_fitted = ~np.isnan(outputs["value"])
    if "rounding" not in outputs or not is_fitted.any():
        return 0.0
    # No ratio of nested models is negative, so those that are show how far short the searches stop.
    shortfall = -np.quantile(outputs["value"][is_fitted], _SHORTFALL_QUANTILE)
    error = float(max(_LEAST_SINGLE_ERROR, np.median(outputs["rounding"][is_fitted]), shortfall))
    if error > _HARMFUL_ERROR:
        warn(
            f"float32 resolves these likelihood ratios only to about {error:.2g}, so the p-value is rough. "
            "Pass dtype='float64', and on a TPU also devices='cpu'."
        )
    return error


def _weights_of_added_columns(null: Problem, full: Problem) -> Annotated[np.ndarray, "rows checks"]:
    """How much each row counts in what `full` adds, for the check on whether the errors' spread follows that.

    The first two checks are of the leverage that the fixed columns add, and that the random ones do. A slope that
    covaries with the intercept also mimics a spread that rises or falls steadily along its column. So each added
    random column gives two more: the rows' squared distances from its two ends.
    """
    rows, real = null.position[full.source], full.layout.real
    null_z, full_z = null.layout.z[rows], full.layout.z
    weights = [_added_leverage(null.layout.x[rows], full.layout.x), _added_leverage(null_z, full_z)]
    added_z = full_z - null_z @ np.linalg.lstsq(null_z[real], full_z[real])[0]
    varies = added_z[real].std(axis=0) > _LEAST_ADDED_SPREAD
    for column in added_z.T[varies]:
        weights += [(column - end) ** 2 for end in (column[real].min(), column[real].max())]
    return np.column_stack(weights)


def _added_leverage(
    null_columns: Annotated[Floats, "rows fewer"], full_columns: Annotated[Floats, "rows more"]
) -> Annotated[np.ndarray, "rows"]:
    """The growth of each row's squared length. For orthonormal columns that length is its leverage."""
    if full_columns.shape[1] <= null_columns.shape[1]:
        return np.zeros(len(full_columns))
    return np.clip((full_columns**2).sum(axis=1) - (null_columns**2).sum(axis=1), 0, None)
