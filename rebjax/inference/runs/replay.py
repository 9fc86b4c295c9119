"""Check that a function or a scheme is the one behind a run, by computing some of the run's replicates again.

A traced function cannot change, and needs no check. This is for one that runs as Python, and
for one that is passed again. The observed value alone would not do: many functions share it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from rebjax.engine.run import Run
from rebjax.engine.statistic import Statistic
from rebjax.errors import InputError, listing

_MOST_REPLAYED = 256  # replicates, which bounds the cost of a check

# Two values agree within a margin, in units of their column's `_spread`, plus a relative tolerance.
_OBSERVED_MARGIN = 1e-4  # a function's value at the fit
_FUNCTION_MARGIN = 1e-3  # its replicates
_SCHEME_MARGIN = 0.05  # a scheme's replicates, which another scheme would move by about their whole spread
_SAME_FIT_MARGIN = 1e-5  # refits so close that a function must agree on them
_LEAST_MARGIN = 1e-12  # absolute, for a column with no spread

_TOLERANCE = 1e-6
_SAME_FIT_TOLERANCE = 1e-12
_FLOAT32_TOLERANCE = 1e-4  # a statistic's own rounding then depends on the compiler too
_SHORT_RUN_TOLERANCE = 1e-3
_SHORT_RUN = 5  # fewer replicates than this have no spread to go by


def require_same(
    run: Run,
    function: Statistic,
    params: Annotated[np.ndarray, "B parameters"],
    values: Annotated[np.ndarray, "B columns"],
) -> None:
    """Refuse a function that does not give its observed value, or its `values` at the run's replicates."""
    params, values = params[:_MOST_REPLAYED], values[:_MOST_REPLAYED]
    if _differ(function.on_observed(run.problem), function.observed, _OBSERVED_MARGIN * _spread(values)).any():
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


def draws_again(run: Run, raw: Annotated[np.ndarray, "B columns"]) -> bool:
    """Whether the run's scheme gives these replicates. A few searches may end elsewhere on another processor."""
    saved = raw[:_MOST_REPLAYED, : len(run.problem.params)]
    refitted, _ = _replayed(run, None, len(saved))
    tolerance = _SHORT_RUN_TOLERANCE if len(saved) < _SHORT_RUN else _TOLERANCE
    differs = _differ(refitted, saved, _SCHEME_MARGIN * _spread(saved), tolerance)
    return bool((differs.mean(axis=0) <= 0.5).all())


def require_workers_agree(run: Run, raw: Annotated[np.ndarray, "B columns"]) -> None:
    """Refuse a statistic that an executor's workers computed otherwise than this process does.

    A worker imports a module's function by name, and finds that module's variables as they were at import.
    """
    function = run.statistic
    if run.settings.executor is None or function is None or not function.can_change:
        return
    params, values = np.hsplit(raw[:_MOST_REPLAYED], [len(run.problem.params)])
    if columns := _mismatches(run, function, params, values):
        is_random = _mismatches(run, function, *_replayed(run, function, len(params)))  # it differs from itself
        if not is_random:
            raise InputError(
                f"The executor's workers compute other values for {listing(columns)} than this process does. They "
                "import the statistic's module afresh, without your changes to its variables. Pass those values "
                "with functools.partial, or write the statistic with jax.numpy."
            )


def _mismatches(
    run: Run,
    function: Statistic,
    params: Annotated[np.ndarray, "B parameters"],
    values: Annotated[np.ndarray, "B columns"],
) -> list[str]:
    """Name the columns for which the function does not give these values again."""
    if function.argument == "derive":
        recomputed = function.on_params(run.problem, params)
    else:
        refitted, recomputed = _replayed(run, function, len(params))
        # Another release or processor may end a search elsewhere, which is not the function's doing.
        is_same_fit = ~_differ(refitted, params, _SAME_FIT_MARGIN * _spread(params), _SAME_FIT_TOLERANCE).any(axis=1)
        recomputed = np.where(is_same_fit[:, None], recomputed, values)
    is_float32 = function.argument == "statistic" and run.settings.dtype == np.float32
    tolerance = _FLOAT32_TOLERANCE if is_float32 else _TOLERANCE
    differs = _differ(recomputed, values, _FUNCTION_MARGIN * _spread(values), tolerance)
    return [column for column, is_wrong in zip(function.columns, differs.any(axis=0)) if is_wrong]


def _replayed(run: Run, function: Statistic | None, count: int) -> list[np.ndarray]:
    """Compute the first replicates again in this process: their parameters, and the function's values."""
    local = replace(run, statistic=function, settings=replace(run.settings.at_home(), progress=False))
    raw, _ = local.replicates(range(count))
    return np.hsplit(raw, [len(run.problem.params)])


def _differ(actual: np.ndarray, expected: np.ndarray, margin: np.ndarray, tolerance: float = _TOLERANCE) -> Any:
    return ~np.isclose(actual, expected, rtol=tolerance, atol=np.maximum(margin, _LEAST_MARGIN), equal_nan=True)


def _spread(values: Annotated[np.ndarray, "B columns"]) -> Annotated[np.ndarray, "columns"]:
    """Each column's median absolute deviation."""
    finite = np.ma.masked_invalid(values)
    return np.ma.median(np.abs(finite - np.ma.median(finite, axis=0)), axis=0).filled(0)
