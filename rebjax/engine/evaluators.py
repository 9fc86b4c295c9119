"""The two ways to run a user's function of one replicate: as a traced program, or as Python on the host."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import jax
import numpy as np

from rebjax.common.arrays import Floats
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Replicate, Shared, State
from rebjax.errors import InputError
from rebjax.runtime.backend import host_function, on_host
from rebjax.runtime.program import Program

# A traced function takes many parameter vectors in chunks of one size, so that few compilations serve any number.
_CELLS_PER_CHUNK = 2**22  # vectors times data rows times derivatives, which bounds the memory
_SMALL_CHUNK = 256  # a profile asks for a few vectors, thousands of times
_LARGE_CHUNK = 4096
_ENOUGH_FOR_LARGE_CHUNKS = 50_000
_CELLS_IN_PADDING = 2**15  # of a costly function, since a chunk may be mostly padding
_CHUNK_WITH_CALLBACKS = 8  # JAX may write a callback out once for each vector

# A function on the host is differentiated by steps of _RELATIVE_STEP * (|value| + _STEP_FLOOR * its unit).
_RELATIVE_STEP = 1e-7  # a little above the root of float64's epsilon
_STEP_FLOOR = 1e-2  # so that a parameter at zero moves too

Values = Annotated[np.ndarray, "columns"]
Params = Annotated[np.ndarray, "parameters"]
ManyParams = Annotated[np.ndarray, "n parameters"]
Sizes = Params | None
"""The typical size of each parameter, where derivatives are wanted."""


@dataclass(frozen=True, eq=False)
class Traced:
    """Programs from (Shared, State) to a vector. The function that they came from is not kept."""

    program: Program  # in float64
    for_kernel: Program  # in the run's precision
    jacobian: Program | None  # only where the function has derivative rules, which `program` has lost
    cost: int = 0  # roughly the values that it works out for one vector, if the function says

    @property
    def can_change(self) -> bool:
        return self.program.calls_back

    def at(self, shared: Shared, state: State) -> Values:
        return _at(self.program, shared, state)

    def on_params(self, shared: Shared, blank: State, params: ManyParams, sizes: Sizes, result: np.ndarray) -> None:
        """Write the values, or given `sizes` the derivatives, into `result`, as `Statistic.on_params` has them."""
        gradient = sizes is not None
        program = self.program
        differentiate = gradient
        if gradient and self.jacobian:
            program = self.jacobian
            differentiate = False
        if differentiate and program.calls_back:  # JAX cannot differentiate Python code
            return
        cells_per_vector = len(blank.y) * (params.shape[1] if gradient else 1)
        size = _chunk_size(len(params), cells_per_vector, program.calls_back)
        size = min(size, max(_CELLS_IN_PADDING // max(self.cost, 1), 2))
        for start in range(0, len(params), size):
            chunk = params[start : start + size]
            padded = chunk[np.arange(size) % len(chunk)]
            result[start : start + size] = _on_params(differentiate, program, shared, blank, padded)[: len(chunk)]


def _chunk_size(n_vectors: int, cells_per_vector: int, calls_back: bool) -> int:
    largest = _LARGE_CHUNK if n_vectors > _ENOUGH_FOR_LARGE_CHUNKS else _SMALL_CHUNK
    if calls_back:
        largest = _CHUNK_WITH_CALLBACKS
    return int(np.clip(_CELLS_PER_CHUNK // cells_per_vector, 1, largest))


@dataclass(frozen=True, eq=False)
class Hosted:
    """A function from (Shared, State) to a vector that JAX cannot trace. It is called once for each replicate."""

    function: Callable[[Shared, State], Values]
    size: int  # the number of columns
    obstacle: str  # the kind of error that tracing raised
    for_kernel = None
    can_change = True

    def at(self, shared: Shared, state: State) -> Values:
        with on_host():
            return self._checked(shared, jax.tree.map(np.array, state))

    def on_states(self, shared: Shared, states: State) -> Annotated[np.ndarray, "n columns"]:
        """Evaluate it on NumPy states with the replicates first. A failed replicate gets NaN."""
        values = np.full((len(states.params), self.size), np.nan)
        with on_host():
            for b in np.flatnonzero(np.isfinite(states.params).all(axis=1)):
                values[b] = self._checked(shared, jax.tree.map(lambda array, b=b: array[b], states))
        return values

    def on_params(self, shared: Shared, blank: State, params: ManyParams, sizes: Sizes, result: np.ndarray) -> None:
        """As `Traced.on_params`, with finite differences for the derivatives."""

        def of_params(vector: Params) -> Values:
            return self._checked(shared, blank._replace(params=vector.copy()))

        with on_host(), np.errstate(all="ignore"):
            for b in np.flatnonzero(np.isfinite(params).all(axis=1)):
                result[b] = of_params(params[b]) if sizes is None else _forward_differences(of_params, params[b], sizes)

    def _checked(self, shared: Shared, state: State) -> Values:
        values = self.function(shared, state)
        if values.size != self.size:
            raise InputError(
                f"The statistic gave {self.size} value(s) for the observed fit and {values.size} for a "
                "replicate; it must always give the same number."
            )
        return values


def shared_arrays(problem: Problem) -> Shared:
    """The design's columns, in a form that a user's function cannot write into."""
    design = problem.design
    Z = tuple(_read_only(level.Z) for level in design.levels)
    return Shared(_read_only(design.X), _read_only(design.offset), Z, _read_only(design.D))


def _read_only(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


def observed_state(problem: Problem) -> State:
    """The original fit as a replicate. Nothing was drawn for it, so its predicted effects stand in."""
    return State(
        params=problem.params,
        weights=problem.design.shares,
        y=problem.design.y,
        fitted=problem.mean(problem.conditional),
        ranef=problem.ranef,
        effects=problem.ranef,
    )


def observed_replicate(problem: Problem) -> Replicate:
    return Replicate(problem.parameters, shared_arrays(problem), observed_state(problem))


def blank_state(problem: Problem) -> State:
    """The observed parameters, with NaN for whatever depends on the response."""
    rows = np.full(len(problem.design.y), np.nan)
    effects = tuple(np.full((len(level.labels), level.Z.shape[1]), np.nan) for level in problem.design.levels)
    return State(problem.params, weights=problem.design.shares, y=rows, fitted=rows, ranef=effects, effects=effects)


def in_params(function: Callable[[Shared, State], Floats], shared: Shared, state: State) -> Callable[[Floats], Floats]:
    """The function, with everything but the parameters held fixed."""
    return lambda params: function(shared, state._replace(params=params))


def _map_params(differentiate: bool, program: Program, shared: Shared, blank: State, params: Floats) -> Floats:
    of_params = in_params(program, shared, blank)
    return jax.vmap(jax.jacfwd(of_params) if differentiate else of_params)(params)


_at = host_function(Program.__call__)
_on_params = host_function(_map_params, static=1, brief=False)


def _forward_differences(
    function: Callable[[Params], Values], params: Params, units: Params
) -> Annotated[np.ndarray, "columns parameters"]:
    """The Jacobian by forward differences, which never step below a variance of zero."""
    sizes = _RELATIVE_STEP * (np.abs(params) + _STEP_FLOOR * units)
    at_params = function(params)
    slopes = [(function(params + step) - at_params) / size for step, size in zip(np.diag(sizes), sizes)]
    return np.stack(slopes, axis=-1)
