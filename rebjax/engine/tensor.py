"""Refit a response tensor that the user supplies."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from rebjax.engine.kernels import Outputs, refit_tile
from rebjax.engine.problem import Problem
from rebjax.errors import DataError
from rebjax.models import Demand
from rebjax.runtime.backend import free_memory
from rebjax.runtime.device import Job
from rebjax.runtime.schedule import collect
from rebjax.runtime.settings import Settings


def refit_tensor(problem: Problem, Y: Any, settings: Settings) -> Outputs:
    """The tensor goes to the device in blocks of one fixed shape, so that a new B never recompiles."""
    Y = _validated(Y, len(problem.position))
    tile = settings.tile(problem.model.footprint(Demand(), False) + 2 * Y.shape[1])
    room = 2**26 if settings.on_cpu else min(2**29, min(map(free_memory, settings.devices)) // 8)
    rows = tile * int(np.clip(room // (tile * Y.shape[1] * settings.dtype.itemsize), 2, 256))
    parts = []
    for first in range(0, len(Y), rows):
        given, block = Y[first : first + rows], _aligned_zeros((rows, Y.shape[1]), settings.dtype)
        np.subtract(given, problem.marginal, out=block[: len(given)], casting="unsafe")
        block[: len(given)] /= problem.units.scale
        job = Job(refit_tile, (problem.model, problem.source, block), tile, settings.dtype)
        parts.append(collect(job, range(len(given)), settings, "refit", at_once=True))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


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


def _aligned_zeros(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """JAX takes a 64-byte aligned CPU array without copying it, so its unused rows cost nothing."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
