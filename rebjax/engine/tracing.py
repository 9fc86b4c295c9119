"""From a user's function of one replicate to its evaluator: a traced program if JAX can make one, or else Python."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import Floats
from rebjax.design.parameters import Parameters
from rebjax.engine.evaluators import Hosted, Traced, in_params
from rebjax.engine.replicate import Replicate, Shared, State
from rebjax.engine.returned import Vector, column_names, flatten
from rebjax.errors import InputError, listing
from rebjax.runtime.backend import cast, on_host
from rebjax.runtime.program import Program, require_repeatable


@dataclass(eq=False)
class Call:
    """The user's function as one of arrays."""

    function: Callable[[Replicate], Any]
    parameters: Parameters
    hidden: tuple[str, ...]  # the parts of a state that it may not see

    # These two serve `paired_means.py` alone.
    gives_pairs: bool = False  # ready-made means reach the function as a pair of names and values
    computes_with_means: bool = False  # its latest call took such means, and did more than return them

    def result(self, shared: Shared, state: State) -> Any:
        """Whatever the function returns."""
        replicate = Replicate(self.parameters, shared, state, self.hidden, self.gives_pairs)
        result = None
        try:
            result = replicate._result_of(self.function)
        finally:
            self.computes_with_means = replicate._gave_means and not isinstance(result, Vector)
        return result

    def __call__(self, shared: Shared, state: State) -> Annotated[np.ndarray, "columns"]:
        return flatten(self.result(shared, state), np, np.float64)


class Built(NamedTuple):
    """An evaluator, and what was learnt of the function in making it."""

    evaluator: Traced | Hosted
    columns: list[str]
    observed: Annotated[np.ndarray, "columns"] | None  # None from tracing, which computes no values


def build_evaluator(call: Call, shared: Shared, state: State, dtype: np.dtype, default_name: str) -> Built:
    """Trace the function for kernels of this `dtype`. If that fails, call it on the host, at this state."""
    try:
        return _traced(call, shared, state, dtype, default_name)
    except InputError:
        raise
    except Exception as error:  # if the function is simply broken, the call on the host says so
        obstacle = type(error).__name__
    return _hosted(call, shared, state, obstacle, default_name)


def _hosted(call: Call, shared: Shared, state: State, obstacle: str, default_name: str) -> Built:
    with on_host():
        result = call.result(*jax.tree.map(np.array, (shared, state)))
        observed = flatten(result, np, np.float64)
        return Built(Hosted(call, len(observed), obstacle), column_names(result, np, default_name), observed)


def _traced(call: Call, shared: Shared, state: State, dtype: np.dtype, default_name: str) -> Built:
    """Record the function in float64, in the kernels' precision, and with any derivative rules that it defines."""
    columns: list[str] = []  # each trace fills it

    def values(shared: Shared, state: State) -> Annotated[Floats, "columns"]:
        result = call.result(shared, state)
        flat = flatten(result, jnp, state.params.dtype)
        columns[:] = column_names(result, jnp, default_name)
        return flat

    def derivatives(shared: Shared, state: State) -> Annotated[Floats, "columns parameters"]:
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
    jacobian = trace(derivatives) if program.lost_rules else None
    if jacobian or for_kernel is not program:  # several traces must all be of the same function
        subject = f"The function for {listing(columns, 3)}"
        require_repeatable(program, trace(values), subject, "Draw any random numbers beforehand")
    return Built(Traced(program, for_kernel, jacobian), columns, observed=None)
