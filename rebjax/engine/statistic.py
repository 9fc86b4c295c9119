"""A user's function of one replicate, taken as it is at the moment when it is passed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import Floats
from rebjax.design.parameters import Parameters
from rebjax.engine.evaluators import Hosted, Traced, blank_state, in_params, observed_state, shared_arrays
from rebjax.engine.problem import Problem
from rebjax.engine.ready_made import READY_MADE, SHARES, scale_of
from rebjax.engine.replicate import Replicate, Shared, State
from rebjax.engine.returned import Vector, column_names, distinct, flatten
from rebjax.errors import InputError, listing, warn
from rebjax.runtime.backend import cast, on_host
from rebjax.runtime.program import Program, require_repeatable

_Evaluated = tuple[Traced | Hosted, list[str], Any]


@dataclass(frozen=True, eq=False)
class Statistic:
    evaluator: Traced | Hosted | None  # None after loading a file
    argument: str  # "statistic", or "derive" for a function that sees only the parameters
    columns: tuple[str, ...]
    observed: np.ndarray
    bounds: tuple[float, float] = (-np.inf, np.inf)
    predicts: bool = False  # replicates are estimate + prediction error
    ready_made: str | None = None

    @property
    def can_change(self) -> bool:
        """Whether it still runs the user's Python code, and so depends on their variables and their process."""
        return self.evaluator is not None and self.evaluator.can_change

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool = False) -> np.ndarray:
        """(n, columns) from (n, parameters) alone, or the (n, columns, parameters) derivatives.

        Whatever depends on the response or the predicted effects comes out as NaN.
        """
        shape = (len(self.columns), params.shape[1]) if gradient else (len(self.columns),)
        result = np.full((len(params), *shape), np.nan)
        if self.evaluator is not None:
            self.evaluator.on_params(problem, params, gradient, result)
        result[~np.isfinite(params).all(axis=1)] = np.nan
        return result

    def depends_on_params_alone(self, problem: Problem) -> np.ndarray:
        """For each column, whether it keeps its observed value when the data are blanked out."""
        try:
            blanked = self.on_params(problem, problem.params[None])[0]
        except Exception:  # the user's code may refuse NaN in any way it likes
            return np.zeros(len(self.columns), bool)
        return np.isclose(blanked, self.on_observed(problem), rtol=1e-10, atol=0)

    def on_observed(self, problem: Problem) -> np.ndarray:
        """The values that it gives now for the original fit."""
        if self.evaluator is None or self.argument == "derive":  # by the kernel that the replicates need anyway
            return self.on_params(problem, problem.params[None])[0]
        return self.evaluator.at(shared_arrays(problem), observed_state(problem))

    def run_by(self, function: Any, problem: Problem, dtype: DTypeLike) -> Statistic:
        """These columns, computed from now on by a function that is passed again."""
        dtype = np.float64 if self.argument == "derive" else dtype
        fresh = prepare_statistic(function, problem, self.argument, dtype=dtype, quiet=True)
        if len(fresh.columns) != len(self.columns):
            raise InputError(
                f"The function for {listing(self.columns)} no longer gives {len(self.columns)} value(s), but "
                f"{len(fresh.columns)}. Pass the function that the run was made with."
            )
        return replace(self, evaluator=fresh.evaluator)

    def caution_if_unweighted(self, problem: Problem, occasion: str) -> None:
        """Rows are dropped and copied only through the weights, which a statistic of rows must therefore read."""
        if (evaluator := self.evaluator) is None:
            return
        shared, state = shared_arrays(problem), observed_state(problem)
        wave, usual = np.cos(np.arange(len(state.y))), evaluator.at(shared, state)

        def responds(changed: State) -> bool:
            return not np.allclose(evaluator.at(shared, changed), usual, rtol=1e-12, atol=0, equal_nan=True)

        moved = state._replace(y=state.y + problem.units.scale * wave)
        reweighted = state._replace(weights=np.round(1 + wave))
        if responds(moved) and not responds(reweighted):
            warn(
                f"The statistic reads r.y but not r.weights. {occasion} r.y is always the original response, and "
                "r.weights says how often each row occurs; weight the statistic by it."
            )


@dataclass(eq=False)
class _Call:
    """The user's function as one of arrays. `hidden` are the parts of a state that it may not see."""

    function: Callable[[Replicate], Any]
    parameters: Parameters
    hidden: tuple[str, ...]
    pairs: bool = False  # it gets ready-made means as a pair of names and values
    works_on_means: bool = False  # it was seen to take them, and not just to hand them on

    def result(self, shared: Shared, state: State) -> Any:
        replicate, result = Replicate(self.parameters, shared, state, self.hidden, self.pairs), None
        try:
            return (result := replicate._result_of(self.function))
        finally:
            self.works_on_means = replicate._gave_means and not isinstance(result, Vector)

    def __call__(self, shared: Shared, state: State) -> np.ndarray:
        return flatten(self.result(shared, state), np, np.float64)


def prepare_statistic(
    function: Any,
    problem: Problem,
    argument: str,
    *,
    dtype: DTypeLike = np.float64,
    draws_effects: bool = True,
    taken: Collection[str] = (),
    quiet: bool = False,
) -> Statistic:
    """Trace the function if JAX can, and evaluate it on the observed fit.

    `argument` is "statistic", or "derive" for a function that may see only the parameters.
    `dtype` is the precision of the kernels that will run it.
    """
    if isinstance(function, list | tuple):
        raise InputError(
            f"{argument} takes one function here. Add the others afterwards, as in boot.derive(f).derive(g)."
        )
    if not callable(function):
        raise InputError(f"{argument} needs a function of one replicate, not {function!r}.")
    is_derived, name = argument == "derive", getattr(function, "__name__", "")
    hidden = ("y", "fitted", "ranef", "effects") if is_derived else () if draws_effects else ("effects",)
    call = _Call(function, problem.parameters, hidden)
    default = name if name.isidentifier() else "derived" if is_derived else argument
    shared, state = shared_arrays(problem), (blank_state if is_derived else observed_state)(problem)

    evaluator, columns, observed = _as_written(call, (shared, state, np.dtype(dtype), default), quiet)
    if isinstance(evaluator, Hosted) and not quiet:
        warn(
            f"JAX cannot trace the {argument} function ({evaluator.obstacle}), so it runs on the host, one "
            "replicate at a time. Write it with jax.numpy, without Python branches on values, to run it on the device."
        )
    if clash := [column for column in columns if column in problem.parameters.names]:
        raise InputError(f"The {argument} column(s) {listing(clash)} would hide a parameter; use other names.")
    lower, upper = getattr(function, "bounds", (-np.inf, np.inf))
    predicts, ready_made = getattr(function, "predicts", False), name if READY_MADE.get(name) is function else None
    statistic = Statistic(evaluator, argument, distinct(columns, taken), observed, (lower, upper), predicts, ready_made)
    return statistic if isinstance(evaluator, Hosted) else replace(statistic, observed=statistic.on_observed(problem))


def _as_written(call: _Call, arguments: tuple[Shared, State, np.dtype, str], quiet: bool) -> _Evaluated:
    """Ready-made means are an array, and were a pair in 0.1.0. A function that runs on the pair keeps that meaning."""

    def on_pairs() -> _Evaluated | None:
        with suppress(Exception):
            if call.works_on_means and (found := _evaluator(replace(call, pairs=True), *arguments))[1]:
                return found
        return None

    try:
        on_arrays = _evaluator(call, *arguments)
    except Exception:
        if released := on_pairs():
            return released
        raise
    if (released := on_pairs()) and not quiet:
        warn(
            "This statistic can take its ready-made means in two ways. It gets the pair (names, values), as in 0.1.0, "
            "so means(r)[1] is all of the means. Write means(r).values for those, or means(r)[..., 1] for the second."
        )
    return released or on_arrays


def _evaluator(call: _Call, shared: Shared, state: State, dtype: np.dtype, default: str) -> _Evaluated:
    """The evaluator, its column names and, if finding those gave them, the observed values."""
    try:
        return *_trace(call, shared, state, dtype, default), None
    except InputError:
        raise
    except Exception as error:  # if the function is simply broken, the call below says so
        obstacle = type(error).__name__
    with on_host():
        result = call.result(*jax.tree.map(np.array, (shared, state)))
        observed = flatten(result, np, np.float64)
        return Hosted(call, len(observed), obstacle), column_names(result, np, default), observed


def _trace(call: _Call, shared: Shared, state: State, dtype: np.dtype, default: str) -> tuple[Traced, list[str]]:
    columns: list[str] = []

    def values(shared: Shared, state: State) -> Floats:
        result = call.result(shared, state)
        flat, columns[:] = flatten(result, jnp, state.params.dtype), column_names(result, jnp, default)
        return flat

    def slopes(shared: Shared, state: State) -> Floats:
        try:
            return jax.jacfwd(in_params(values, shared, state))(state.params)
        except Exception:  # it has no forward derivative, and so no standard error
            return jnp.full((len(columns), len(state.params)), jnp.nan)

    def trace(function: Callable[..., Any], dtype: DTypeLike = np.float64) -> Program:
        with on_host(dtype):
            return Program.trace(function, *cast((shared, state), dtype))

    program = trace(values)
    if program.calls_back:  # a callback that has not said how to take a batch raises here, and so runs on the host
        with on_host():
            jax.eval_shape(jax.vmap(in_params(program, shared, state)), state.params[None])
    for_kernel = program if dtype == np.float64 else trace(values, dtype)
    derivative = trace(slopes) if program.lost_rules else None
    if derivative or for_kernel is not program:
        what = f"The function for {listing(columns, 3)}"
        require_repeatable(program, trace(values), what, "Draw any random numbers beforehand")
    return Traced(program, for_kernel, derivative), columns


def scale_notes(problem: Problem, functions: Sequence[Statistic]) -> list[str]:
    """A line that names the scale of any ready-made shares of variance in a generalised model."""
    names = [column for function in functions if function.ready_made in SHARES for column in function.columns]
    scale = scale_of(problem.parameters)
    return [f"{', '.join(names)}: {scale}"] if names and scale else []
