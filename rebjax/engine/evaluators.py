"""The two ways to run a user's function of one replicate: as a traced program, or as Python on the host."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from rebjax.common.arrays import Floats
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Replicate, Shared, State
from rebjax.errors import InputError
from rebjax.runtime.backend import host_function, on_host
from rebjax.runtime.program import Program


@dataclass(frozen=True, eq=False)
class Traced:
    """Programs from (Shared, State) to a vector. The function that they came from is not kept."""

    program: Program  # in float64
    for_kernel: Program  # in the run's precision
    slopes: Program | None  # the derivatives, where the function has rules of its own for them

    @property
    def can_change(self) -> bool:
        return self.program.calls_back

    def at(self, shared: Shared, state: State) -> np.ndarray:
        return _at(self.program, shared, state)

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool, result: np.ndarray) -> None:
        shared, blank = shared_arrays(problem), blank_state(problem)
        program, differentiate = (self.slopes, False) if gradient and self.slopes else (self.program, gradient)
        if differentiate and program.calls_back:  # JAX cannot differentiate Python code
            return
        most = 4096 if len(params) > 50_000 else 256  # a profile asks for a few rows, thousands of times
        step = int(np.clip(2**22 // (len(blank.y) * (params.shape[1] if gradient else 1)), 1, most))
        step = min(step, 8) if program.calls_back else step  # JAX may write a callback out once for each replicate
        for start in range(0, len(params), step):  # equal chunks, so that few compilations serve any n
            chunk = params[start : start + step]
            padded = chunk[np.arange(step) % len(chunk)]
            result[start : start + step] = _on_params(differentiate, program, shared, blank, padded)[: len(chunk)]


@dataclass(frozen=True, eq=False)
class Hosted:
    """A function from (Shared, State) to a vector that JAX cannot trace. It is called once for each replicate."""

    function: Callable[[Shared, State], np.ndarray]
    size: int
    obstacle: str  # the kind of error that tracing raised
    for_kernel = None
    can_change = True

    def at(self, shared: Shared, state: State) -> np.ndarray:
        with on_host():
            return self._checked(shared, jax.tree.map(np.array, state))

    def on_states(self, shared: Shared, states: State) -> np.ndarray:
        """(n, columns) from NumPy states with the replicates first."""
        values = np.full((len(states.params), self.size), np.nan)
        with on_host():
            for b in np.flatnonzero(np.isfinite(states.params).all(axis=1)):
                values[b] = self._checked(shared, jax.tree.map(lambda array, b=b: array[b], states))
        return values

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool, result: np.ndarray) -> None:
        shared, blank = shared_arrays(problem), blank_state(problem)
        scales = np.abs(problem.units.transform).max(axis=1)

        def value(values: np.ndarray) -> np.ndarray:
            return self._checked(shared, blank._replace(params=values.copy()))

        with on_host(), np.errstate(all="ignore"):
            for b in np.flatnonzero(np.isfinite(params).all(axis=1)):
                result[b] = _differences(value, params[b], scales) if gradient else value(params[b])

    def _checked(self, shared: Shared, state: State) -> np.ndarray:
        values = self.function(shared, state)
        if values.size != self.size:
            raise InputError(
                f"The statistic gave {self.size} value(s) for the observed fit and {values.size} for a "
                "replicate; it must always give the same number."
            )
        return values


def shared_arrays(problem: Problem) -> Shared:
    arrays = [
        values.view()
        for values in (problem.design.X, problem.design.offset, *(level.Z for level in problem.design.levels))
    ]
    for values in arrays:
        values.flags.writeable = False
    return Shared(arrays[0], arrays[1], tuple(arrays[2:]))


def observed_state(problem: Problem) -> State:
    y = problem.design.y
    return State(problem.params, np.ones(len(y)), y, problem.mean(problem.conditional), problem.ranef, problem.ranef)


def observed_replicate(problem: Problem) -> Replicate:
    return Replicate(problem.parameters, shared_arrays(problem), observed_state(problem))


def blank_state(problem: Problem) -> State:
    """The observed parameters, with NaN for whatever depends on the response."""
    rows = np.full(len(problem.design.y), np.nan)
    effects = tuple(np.full((len(level.labels), level.Z.shape[1]), np.nan) for level in problem.design.levels)
    return State(problem.params, np.ones(len(rows)), rows, rows, effects, effects)


def in_params(function: Callable[[Shared, State], Floats], shared: Shared, state: State) -> Callable[[Floats], Floats]:
    """The function, with everything but the parameters held fixed."""
    return lambda params: function(shared, state._replace(params=params))


def _map_params(differentiate: bool, program: Program, shared: Shared, blank: State, params: Floats) -> Floats:
    one = in_params(program, shared, blank)
    return jax.vmap(jax.jacfwd(one) if differentiate else one)(params)


_at = host_function(Program.__call__)
_on_params = host_function(_map_params, static=1, brief=False)


def _differences(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Forward differences, which never step below a variance of zero."""
    steps, centre = 1e-7 * (np.abs(values) + 1e-2 * scales), function(values)
    return np.stack([(function(values + step) - centre) / step.sum() for step in np.diag(steps)], axis=-1)
