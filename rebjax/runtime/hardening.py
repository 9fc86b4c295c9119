"""Rewrite traced code for a user's own `jit` on a CPU, where the options of `compiling.py` cannot be set.

Two of those options matter, and each has a stand-in:

- By default XLA hands sums to YNNPACK, whose fusions can return garbage in jaxlib 0.10.2. It takes only a reduction
  that is written as a plain sum, maximum or minimum, so here each is written in another way.
- By default XLA drops barriers before it fuses, which makes the solvers four times as slow. It keeps a call that is
  marked not to be inlined, so here each barrier stands in one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

# For each reduction: its starting value, and its operation.
_REDUCTIONS: dict[str, tuple[float, Callable[[Any, Any], Any]]] = {
    "reduce_sum": (0, lambda a, b: a - (-b)),
    "reduce_max": (-np.inf, lambda a, b: -lax.min(-a, -b)),
    "reduce_min": (np.inf, lambda a, b: -lax.max(-a, -b)),
}


def hardened(function: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
    """Call a function of arrays, with the stand-ins."""
    return list(core.jaxpr_as_fun(_rewritten(jax.make_jaxpr(function)(*arguments)))(*arguments))


def _rewritten(code: Any) -> Any:
    """A traced function, or any option of an operation, which may hold the body of a loop or of a call."""
    if isinstance(code, core.Jaxpr):
        return code.replace(eqns=[_with_stand_in(equation) for equation in code.eqns])
    if isinstance(code, core.ClosedJaxpr):
        return code.replace(jaxpr=_rewritten(code.jaxpr))
    return tuple(map(_rewritten, code)) if type(code) is tuple else code


def _with_stand_in(equation: Any) -> Any:
    name, types = equation.primitive.name, [operand.aval for operand in equation.invars]
    if name == "optimization_barrier":
        stand_in = jax.make_jaxpr(_barrier_in_a_call)(*types)
    elif name in _REDUCTIONS and jnp.issubdtype(types[0].dtype, jnp.floating):
        start, operation = _REDUCTIONS[name]
        axes = equation.params["axes"]
        stand_in = jax.make_jaxpr(jax.jit(lambda x: lax.reduce(x, x.dtype.type(start), operation, axes)))(*types)
    else:
        return equation.replace(params={key: _rewritten(option) for key, option in equation.params.items()})
    (call,) = stand_in.eqns
    return equation.replace(primitive=call.primitive, params=call.params, ctx=call.ctx)


_barrier = jax.jit(lambda *values: lax.optimization_barrier(values))


def _barrier_in_a_call(*values: Any) -> Any:
    with set_xla_metadata(inlineable="false"):
        return _barrier(*values)
