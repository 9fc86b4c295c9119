"""Refit a response tensor that the user supplies."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rebjax.engine.kernels import Outputs, refit_tile
from rebjax.engine.problem import Problem
from rebjax.errors import DataError
from rebjax.models import Demand
from rebjax.numerics.padding import padded
from rebjax.runtime.device import Feed
from rebjax.runtime.schedule import collect
from rebjax.runtime.settings import Settings


def refit_tensor(problem: Problem, Y: Any, settings: Settings) -> Outputs:
    Y, model = _validated(Y, len(problem.position)), problem.for_refits(problem.padded)
    feed = Feed(Y, partial(_standardise, problem.marginal, problem.row_scales), len(model.layout.real))
    inputs, footprint = (model, padded(problem.source, len(model.layout.mask))), model.footprint(Demand(), False)
    job = settings.job(refit_tile, inputs, footprint + 2 * feed.width, len(Y), feed=feed)
    return collect(job, range(len(Y)), settings, "refit")


def _standardise(marginal: np.ndarray, row_scales: np.ndarray, given: np.ndarray, block: np.ndarray) -> None:
    used = block[:, : len(marginal)]
    np.subtract(given, marginal, out=used, casting="unsafe")
    used /= row_scales


def _validated(Y: Any, n_rows: int) -> np.ndarray:
    try:
        Y = np.asarray(Y)
        Y = np.atleast_2d(
            Y if Y.dtype.kind in "fiub" else Y.astype(float, casting="unsafe" if Y.dtype == object else "safe")
        )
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
