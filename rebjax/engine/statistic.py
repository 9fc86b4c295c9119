"""A user's function of one replicate: its column names, and how to run it on many."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from rebjax.engine.backend import host_function, on_host
from rebjax.engine.parameters import Parameters
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Replicate, Shared, State
from rebjax.errors import InputError, listing, warn


class Vector(NamedTuple):
    """Many named values in one array, which traces far faster than a dict of them."""

    names: tuple[str, ...]
    values: Any


@dataclass(frozen=True)
class Statistic:
    """Two statistics are equal when they compute the same program.

    The function itself would be the wrong key for compiled kernels: a fresh lambda would
    recompile, and one whose global variable has changed would not.
    """

    function: Callable[[Replicate], Any] | None = field(compare=False)  # None after loading a file
    parameters: Parameters
    program: str | None  # None if it runs on the host
    columns: tuple[str, ...] = field(compare=False)
    observed: np.ndarray = field(compare=False)
    bounds: tuple[float, float] = field(default=(-np.inf, np.inf), compare=False)
    predicts: bool = field(default=False, compare=False)  # replicates are estimate + prediction error

    def __call__(self, shared: Shared, state: State) -> Any:
        assert self.function is not None
        result = self.function(Replicate(self.parameters, shared, state))
        return _flatten(result, np if self.program is None else jnp, state.params.dtype)

    def on_states(self, shared: Shared, states: State) -> np.ndarray:
        """(n, columns) from NumPy states with the replicates first, one Python call for each."""
        values = np.full((len(states.params), len(self.columns)), np.nan)
        with on_host():
            for b in np.flatnonzero(np.isfinite(states.params).all(axis=1)):
                row = self(shared, jax.tree.map(lambda array, b=b: array[b], states))
                if row.shape != values[b].shape:
                    raise InputError(
                        f"The statistic gave {len(self.columns)} value(s) for the observed fit and "
                        f"{row.size} for a replicate; it must always give the same number."
                    )
                values[b] = row
        return values

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool = False) -> np.ndarray:
        """(n, columns) from (n, parameters) alone, or the (n, columns, parameters) derivatives.

        Whatever depends on the response or the predicted effects comes out as NaN.
        """
        shape = (len(self.columns), params.shape[1]) if gradient else (len(self.columns),)
        result = np.full((len(params), *shape), np.nan)
        if self.function is None:
            return result
        shared, blank = shared_arrays(problem), _blank_state(problem)
        if self.program is not None:
            step = int(np.clip(2**22 // (len(blank.y) * (params.shape[1] if gradient else 1)), 1, 4096))
            for start in range(0, len(params), step):  # equal chunks, so that one compilation serves any n
                chunk = params[start : start + step]
                padded = np.resize(chunk, (step, params.shape[1]))
                result[start : start + step] = _on_params(self, gradient, shared, blank, padded)[: len(chunk)]
        else:
            evaluate = _differences if gradient else lambda function, values, _: function(values)
            scales = np.abs(problem.units.transform).max(axis=1)
            with on_host(), np.errstate(all="ignore"):
                for b in np.flatnonzero(np.isfinite(params).all(axis=1)):
                    result[b] = evaluate(lambda v: self(shared, blank._replace(params=v)), params[b], scales)
        result[~np.isfinite(params).all(axis=1)] = np.nan
        return result

    def depends_on_params_alone(self, problem: Problem) -> np.ndarray:
        """For each column, whether it keeps its observed value when the data are blanked out."""
        try:
            blanked = self.on_params(problem, problem.params[None])[0]
        except Exception:  # the user's code may refuse NaN in any way it likes
            return np.zeros(len(self.columns), bool)
        return np.isclose(blanked, self.observed, rtol=1e-10, atol=0)

    def caution_if_unweighted(self, problem: Problem, occasion: str) -> None:
        """Rows are dropped and copied only through the weights, which a statistic of rows must therefore read."""
        if self.function is None:
            return
        shared, state = shared_arrays(problem), _observed_state(problem)
        wave = np.cos(np.arange(len(state.y)))

        def responds(**changes: Any) -> bool:
            with on_host():
                arrays = jax.tree.map(
                    np.array if self.program is None else jnp.asarray, (shared, state._replace(**changes))
                )
                return not np.allclose(np.asarray(self(*arrays)), self.observed, rtol=1e-12, atol=0, equal_nan=True)

        if responds(y=state.y + problem.units.scale * wave) and not responds(weights=np.round(1 + wave)):
            warn(
                f"The statistic reads r.y but not r.weights. {occasion} r.y is always the original response, and "
                "r.weights says how often each row occurs; weight the statistic by it."
            )

    def with_function(self, function: Any, problem: Problem, argument: str) -> Statistic:
        """This statistic, run by `function` once that is seen to compute the same thing."""
        fresh = prepare_statistic(function, problem, argument, quiet=True)
        same = len(fresh.columns) == len(self.columns)
        if not (same and np.allclose(fresh.observed, self.observed, rtol=1e-6, atol=1e-12, equal_nan=True)):
            raise InputError(
                f"The function for {listing(self.columns)} no longer gives the values that this run observed. "
                "It must be the same function, and the variables it refers to must be unchanged."
            )
        return replace(self, function=function, program=fresh.program)


def prepare_statistic(
    function: Any,
    problem: Problem,
    argument: str,
    *,
    draws_effects: bool = True,
    taken: Collection[str] = (),
    quiet: bool = False,
) -> Statistic:
    """Run the function on the observed fit, and see whether JAX can trace it.

    `argument` is "statistic", or "derive" for a function that may see only the parameters.
    """
    if not callable(function):
        raise InputError(f"{argument} needs a function of one replicate, not {function!r}.")
    parameters, shared = problem.parameters, shared_arrays(problem)
    state = _observed_state(problem) if argument == "statistic" else State(problem.params, np.ones(len(shared.X)))
    state = state if draws_effects else state._replace(effects=None)

    def traced(shared: Shared, state: State) -> Any:
        return _flatten(function(Replicate(parameters, shared, state)), jnp, np.float64)

    with on_host():
        try:
            program, obstacle = fingerprint(traced, shared, state), None
        except InputError:
            raise
        except Exception as error:  # if the function is simply broken, the call below says so
            program, obstacle = None, error
        arrays = jax.tree.map(np.array if program is None else jnp.asarray, (shared, state))
        result = function(Replicate(parameters, *arrays))
        observed = _flatten(result, np, np.float64)
    if obstacle is not None and not quiet:
        warn(
            f"JAX cannot trace the {argument} function ({type(obstacle).__name__}), so it runs on the host, one "
            "replicate at a time. Write it with jax.numpy, without Python branches on values, to run it on the device."
        )
    name = getattr(function, "__name__", "")
    columns = _columns(result, name if name.isidentifier() else {"derive": "derived"}.get(argument, argument))
    if clash := [column for column in columns if column in parameters.names]:
        raise InputError(f"The {argument} column(s) {listing(clash)} would hide a parameter; use other names.")
    bounds, predicts = getattr(function, "bounds", (-np.inf, np.inf)), getattr(function, "predicts", False)
    return Statistic(function, parameters, program, _distinct(columns, taken), observed, bounds, predicts)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of the program that `function` traces to now, constants included."""
    text = jax.jit(lambda *given: function(*given), keep_unused=True).lower(*arguments).as_text()
    text += str(id(function)) if "callback" in text else ""  # a callback's code is not in the text
    return hashlib.sha256(text.encode()).hexdigest()


def shared_arrays(problem: Problem) -> Shared:
    arrays = [values.view() for values in (problem.design.X, *(level.Z for level in problem.design.levels))]
    for values in arrays:
        values.flags.writeable = False
    return Shared(arrays[0], tuple(arrays[1:]))


def _observed_state(problem: Problem) -> State:
    y = problem.design.y
    return State(problem.params, np.ones(len(y)), y, problem.conditional, problem.ranef, problem.ranef)


def _blank_state(problem: Problem) -> State:
    rows = np.full(len(problem.design.y), np.nan)
    effects = tuple(np.full((len(level.labels), level.Z.shape[1]), np.nan) for level in problem.design.levels)
    return State(None, np.ones(len(rows)), rows, rows, effects, effects)


def _map_params(statistic: Statistic, gradient: bool, shared: Shared, blank: State, params: Any) -> Any:
    def one(values: Any) -> Any:
        return statistic(shared, blank._replace(params=values))

    return jax.vmap(jax.jacfwd(one) if gradient else one)(params)


_on_params = host_function(_map_params, static=2, brief=False)


def _differences(function: Callable[[Any], Any], values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Forward differences, which never step below a variance of zero."""
    steps, centre = 1e-7 * (np.abs(values) + 1e-2 * scales), function(values)
    return np.stack([(function(values + step) - centre) / step.sum() for step in np.diag(steps)], axis=-1)


def _parts(result: Any) -> list[tuple[str | None, Any]]:
    if isinstance(result, Mapping | pd.Series):
        return [(str(name), values) for name, values in result.items()]
    return [(None, result.values if isinstance(result, Vector) else result)]


def _flatten(result: Any, xp: Any, dtype: Any) -> Any:
    parts = _parts(result)
    if not parts or any(values is None or isinstance(values, str | Mapping) for _, values in parts):
        raise InputError(f"A statistic must return a number, a vector or a dict of them, not {result!r}.")
    return xp.concatenate([xp.ravel(xp.asarray(values, dtype=dtype)) for _, values in parts])


def _columns(result: Any, default: str) -> list[str]:
    if isinstance(result, Vector):
        return list(result.names)
    return [
        f"{name or default}[{', '.join(map(str, place))}]" if place else name or default
        for name, values in _parts(result)
        for place in np.ndindex(np.shape(values))
    ]


def _distinct(columns: list[str], taken: Collection[str]) -> tuple[str, ...]:
    """Number the names that are already in use."""
    used, result = set(taken), []
    for column in columns:
        name, copy = column, 1
        while name in used:
            copy += 1
            name = f"{column}_{copy}"
        used.add(name)
        result.append(name)
    return tuple(result)
