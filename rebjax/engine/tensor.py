"""Refit a response tensor that the user supplies."""

from __future__ import annotations

from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.design import Design
from rebjax.design.frames import to_pandas
from rebjax.design.matching import is_numbered, positions_by_label
from rebjax.engine.kernels import Outputs, Refitting, view_of
from rebjax.engine.problem import Problem
from rebjax.engine.run import columns_of
from rebjax.engine.statistic import Statistic
from rebjax.errors import DataError
from rebjax.models import Demand
from rebjax.numerics.padding import padded
from rebjax.runtime.device import Feed
from rebjax.runtime.schedule import collect
from rebjax.runtime.settings import Settings

_KEPT = "se", "deviance", "status"
_CELLS_PER_CHECK = 2**18  # the tensor is checked in parts, so that no temporary is as large as it

Tensor = Annotated[np.ndarray, "B N"]


def by_used_rows(Y: Any, design: Design) -> tuple[Any, pd.Index | None]:
    """Put a labelled tensor's columns in the order of the used rows, and give its responses' names if it has any."""
    if isinstance(Y, pd.Series):
        Y = Y.to_frame().T
    if not hasattr(Y, "columns"):
        return Y, None
    frame = to_pandas(Y)
    rows_have_data_labels = not is_numbered(frame.index, len(frame)) and design.index.isin(frame.index).all()
    if rows_have_data_labels and not design.index.isin(frame.columns).any():
        raise DataError("Y has a row for each row of the data, and must have a column for each. Transpose it.")
    positions = positions_by_label(frame.columns, design.index, "The columns of Y", design.n_dropped)
    return (frame if positions is None else frame.iloc[:, positions]), frame.index


def refit_tensor(problem: Problem, Y: Any, statistic: Statistic | None, settings: Settings) -> Outputs:
    """Fit the model to each row of Y, for its "columns" and "se", its "deviance" in standard units and its "status"."""
    Y = _validated(Y, len(problem.position))
    model = problem.for_refits(problem.padded)
    if not problem.design.family.takes_any_number:
        _require_possible(problem.design, Y)
    feed = Feed(Y, partial(_standardise, problem.origin, problem.row_scales), len(model.layout.real))
    source = padded(problem.source, len(model.layout.mask))
    footprint = model.footprint(Demand(), True) + 2 * feed.width  # each response as it is fed, and as it is laid out
    view = statistic and statistic.evaluator and view_of(problem, statistic.evaluator.for_kernel)
    finishing = {"finish": partial(_finish, problem, statistic), "finish_at_home": True}
    job = settings.job(Refitting(), (model, source, problem.units, view), footprint, len(Y), feed=feed, **finishing)
    return collect(job, range(len(Y)), settings, "refit")


def _finish(problem: Problem, statistic: Statistic | None, outputs: Outputs) -> Outputs:
    return {"columns": columns_of(problem, statistic, outputs)} | {name: outputs[name] for name in _KEPT}


def _standardise(origin: np.ndarray, row_scales: np.ndarray, responses: Tensor, block: np.ndarray) -> None:
    """Write (responses - origin) / row_scales into the first columns of a padded block, without a temporary."""
    used = block[:, : len(origin)]
    np.subtract(responses, origin, out=used, casting="unsafe")
    used /= row_scales


def _require_possible(design: Design, Y: Tensor) -> None:
    """Refuse a value that the family cannot give, such as a negative count."""
    family = design.family
    step = max(1, _CELLS_PER_CHECK // Y.shape[1])
    for first in range(0, len(Y), step):
        is_impossible = ~family.is_possible(Y[first : first + step] / design.per_count, design.trials)
        if is_impossible.any():
            row, column = np.argwhere(is_impossible)[0] + [first, 0]
            holds_shares = family.has_trials and not design.is_pair
            kind = f"shares of {family.possible_values}" if holds_shares else family.possible_values
            raise DataError(f"Y must hold {kind}, as model.y does, but Y[{row}, {column}] is {Y[row, column]}.")


def _validated(Y: Any, n_rows: int) -> Tensor:
    """Y as a finite array of real numbers with the right shape. One that already is such an array is not copied."""
    try:
        Y = np.asarray(Y)
        if Y.dtype.kind not in "fiub":  # floats, signed and unsigned integers, booleans
            Y = Y.astype(float, casting="unsafe" if Y.dtype == object else "safe")
        Y = np.atleast_2d(Y)
    except (TypeError, ValueError) as error:
        raise DataError(f"Y must be a (B, N) array of real numbers: {error}.") from error
    if Y.ndim != 2 or Y.shape[1] != n_rows or not len(Y):
        hint = " Transpose it." if Y.ndim == 2 and len(Y) == n_rows else ""
        raise DataError(
            f"Y must have shape (B, {n_rows}), a column for each used row of the data, not {Y.shape}.{hint}"
        )
    if not np.isfinite([Y.min(), Y.max()]).all():
        row, column = np.argwhere(~np.isfinite(Y))[0]
        raise DataError(f"Y must be finite, but Y[{row}, {column}] is {Y[row, column]}. Correct or drop that response.")
    return Y
