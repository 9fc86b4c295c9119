"""Loops and derivatives that are Python on NumPy arrays, and JAX's own on traced ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from rebjax.arrays import Flags, Floats, Integers, PyTree, namespace

_State = TypeVar("_State")
_IMAGINARY_STEP = 1e-40


def is_traced(tree: PyTree) -> bool:
    return namespace(*jax.tree.leaves(tree)) is not np


def repeat_while(proceeds: Callable[[_State], Flags], step: Callable[[_State], _State], state: _State) -> _State:
    if is_traced(state):
        return lax.while_loop(proceeds, step, state)
    while proceeds(state):
        state = step(state)
    return state


def repeat(count: int, step: Callable[[Integers, _State], _State], state: _State) -> _State:
    if is_traced(state):
        return lax.fori_loop(0, count, step, state)
    for k in np.arange(count):
        state = step(np.asarray(k), state)
    return state


def at(values: Floats, k: Integers) -> Floats:
    """`values[k]` inside `repeat`."""
    return lax.dynamic_index_in_dim(values, k, keepdims=False) if is_traced((values, k)) else values[k]


def stored(values: Floats) -> Floats:
    """Write these out, in a loop of their own. On a CPU, XLA would compute them again for each use, unvectorised."""
    if not is_traced(values):
        return values
    return lax.platform_dependent(values, cpu=lax.optimization_barrier, default=lambda same: same)


def choose(condition: Flags, new: _State, old: _State) -> _State:
    """`where`, for each array of two states."""
    return jax.tree.map(lambda a, b: namespace(condition, a, b).where(condition, a, b), new, old)


def derivatives_at_zero(function: Callable[[Floats], Floats], directions: Floats) -> Floats:
    """The derivative of `function` along each row of `directions`, one at a time to save memory.

    On the host it is the imaginary part of a complex step, which is exact to rounding.
    """
    if not is_traced(directions):
        return np.stack([function(1j * _IMAGINARY_STEP * one).imag / _IMAGINARY_STEP for one in directions])
    return lax.map(lambda one: jax.jvp(function, (0 * one,), (one,))[1], directions)
