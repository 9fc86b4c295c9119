"""Check that a function or a scheme is the one behind a run, by computing some of the run's replicates again.

A traced function cannot change, and needs no check. This is for one that runs as Python, and
for one that is passed again. The observed value alone would not do: many functions share it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rebjax.engine.run import Run
from rebjax.engine.statistic import Statistic
from rebjax.errors import InputError, listing

_REPLAYED = 256


def require_same(run: Run, function: Statistic, params: np.ndarray, values: np.ndarray) -> None:
    """`params` and `values` are the run's (B, parameters) and the function's (B, columns)."""
    params, values = params[:_REPLAYED], values[:_REPLAYED]
    if _differ(function.on_observed(run.problem), function.observed, 1e-4 * _spread(values)).any():
        raise InputError(
            f"The function for {listing(function.columns)} no longer gives the values that this run observed. "
            "It must be the same function, and the variables it refers to must be unchanged."
        )
    if columns := _mismatches(run, function, params, values):
        raise InputError(
            f"The function for {listing(columns)} no longer gives this run's replicates. It must be the same "
            "function, and the variables it refers to must be unchanged. If so, and rebjax 0.1.0 saved the run, "
            "then these replicates are another function's: run the bootstrap again."
        )


def draws_again(run: Run, raw: np.ndarray) -> bool:
    """Whether the run's scheme gives these replicates. A few searches may end elsewhere on another processor."""
    saved = raw[:_REPLAYED, : len(run.problem.params)]
    found = _replayed(run, None, len(saved))[0]
    differs = _differ(found, saved, 0.05 * _spread(saved), relative=1e-3 if len(saved) < 5 else 1e-6)
    return bool((differs.mean(axis=0) <= 0.5).all())


def require_workers_agree(run: Run, raw: np.ndarray) -> None:
    """A worker imports a module's function by name, and finds that module's variables as they were at import."""
    function, n_params = run.statistic, len(run.problem.params)
    if run.settings.executor is None or function is None or not function.can_change:
        return
    if columns := _mismatches(run, function, *np.hsplit(raw[:_REPLAYED], [n_params])):
        is_random = _mismatches(run, function, *_replayed(run, function, min(len(raw), _REPLAYED)))
        if not is_random:
            raise InputError(
                f"The executor's workers compute other values for {listing(columns)} than this process does. They "
                "import the statistic's module afresh, without your changes to its variables. Pass those values "
                "with functools.partial, or write the statistic with jax.numpy."
            )


def _mismatches(run: Run, function: Statistic, params: np.ndarray, values: np.ndarray) -> list[str]:
    if function.argument == "derive":
        found = function.on_params(run.problem, params)
    else:
        refitted, found = _replayed(run, function, len(params))
        # Another release or processor may end a search elsewhere, which is not the function's doing.
        same_fit = ~_differ(refitted, params, 1e-5 * _spread(params), relative=1e-12).any(axis=1)
        found = np.where(same_fit[:, None], found, values)
    # In float32 the statistic's own rounding depends on the compiler too.
    is_single = function.argument == "statistic" and run.settings.dtype == np.float32
    wrong = _differ(found, values, 1e-3 * _spread(values), relative=1e-4 if is_single else 1e-6)
    return [column for column, is_wrong in zip(function.columns, wrong.any(axis=0)) if is_wrong]


def _replayed(run: Run, function: Statistic | None, count: int) -> list[np.ndarray]:
    here = replace(run, statistic=function, settings=replace(run.settings.at_home(), progress=False))
    return np.hsplit(here.replicates(range(count))[0], [len(run.problem.params)])


def _differ(found: np.ndarray, expected: np.ndarray, margin: np.ndarray, relative: float = 1e-6) -> Any:
    return ~np.isclose(found, expected, rtol=relative, atol=np.maximum(margin, 1e-12), equal_nan=True)


def _spread(values: np.ndarray) -> np.ndarray:
    """Each column's median absolute deviation."""
    finite = np.ma.masked_invalid(values)
    return np.ma.median(np.abs(finite - np.ma.median(finite, axis=0)), axis=0).filled(0)
