"""Loops and derivatives that are Python on NumPy arrays, and JAX's own on traced ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Annotated, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rebjax.common.arrays import Flags, Floats, Integers, PyTree, namespace, on_cpu

_State = TypeVar("_State")
_IMAGINARY_STEP = 1e-40
_STEPPED_ENTRIES = 2**14  # of a function's values at a time, so that they stay in the cache
_WRITTEN_OUT = 24  # turns
_WORTH_A_TURN = 2048  # elements


def is_traced(tree: PyTree) -> bool:
    return namespace(*jax.tree.leaves(tree)) is not np


def repeat_while(
    proceeds: Callable[[_State], Flags | np.bool_], step: Callable[[_State], _State], state: _State
) -> _State:
    if is_traced(state):
        return lax.while_loop(proceeds, step, state)
    while proceeds(state):
        state = step(state)
    return state


def repeat(count: int, step: Callable[[Integers, _State], _State], state: _State) -> _State:
    """An accelerator gets a short loop written out, and fuses its turns into a few launches."""
    if is_traced(state) and (on_cpu() or count > _WRITTEN_OUT):
        return lax.fori_loop(0, count, step, state)
    for k in np.arange(count, dtype=np.int32):
        state = step(np.asarray(k), state)
    return state


def for_each(function: Callable[..., tuple[Floats, ...]], *batches: Floats) -> tuple[Floats, ...]:
    """`vmap` over the last axis, for a function of vectors that returns numbers.

    On NumPy arrays it gets the whole batch. So it must sum along `axis=0`, and take its own vectors by `shared_by`.
    """
    return jax.vmap(function, in_axes=-1)(*batches) if is_traced(batches) else function(*batches)


def shared_by(vectors: Floats, *shared: Floats) -> list[Floats]:
    """Inside `for_each`: the `shared` vectors, shaped to go with one of these `vectors` or with a batch of them."""
    return [vector.reshape(-1, *[1] * (vectors.ndim - 1)) for vector in shared]


def lane_by_lane(size: int, function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """`vmap` over the first axis. A CPU takes lanes of a large `size` in turn, to stay in its cache."""
    if on_cpu() and size >= _WORTH_A_TURN:
        return lax.map(lambda own: function(*own), batches)
    return jax.vmap(function)(*batches)


def each_lane(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """`function` of one replicate at a time, as a batch of one, where a whole batch would take too much memory."""
    count = max(values.shape[-1] for values in jax.tree.leaves(batches))
    if not is_traced(batches):
        results = [function(*_lane(batches, np.asarray(b))) for b in range(count)]
        # Each replicate's values stay together in memory, where the next such call wants them.
        return jax.tree.map(lambda *parts: np.moveaxis(np.stack([part[..., 0] for part in parts]), 0, -1), *results)
    results = lax.map(lambda b: function(*_lane(batches, b)), jnp.arange(count, dtype=jnp.int32))
    return jax.tree.map(lambda values: jnp.moveaxis(values[..., 0], 0, -1), results)


def each_lane_apart(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """The same where memory is no concern, so that a kernel takes all the replicates at once."""
    count = max(values.shape[-1] for values in jax.tree.leaves(batches))
    if count == 1 or not is_traced(batches):
        return function(*batches) if count == 1 else each_lane(function, *batches)
    whole = jax.tree.map(lambda values: jnp.broadcast_to(values, (*values.shape[:-1], count)), batches)
    return jax.vmap(lambda own: only_lane(function(*as_batch(own))), -1, -1)(whole)


def as_batch(tree: PyTree) -> PyTree:
    """One replicate's arrays as a batch of one."""
    return jax.tree.map(lambda values: values[..., None], tree)


def only_lane(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda values: values[..., 0], tree)


def redo_lanes(function: Callable[..., PyTree], wanted: Flags, results: PyTree, *batches: PyTree) -> PyTree:
    """`results`, with the `wanted` replicates worked out again, each as a batch of one."""
    if not is_traced(wanted):
        return where_needed(wanted, partial(each_lane, function), results, *batches)

    def redo(state: tuple[Flags, PyTree]) -> tuple[Flags, PyTree]:
        b = lax.argmax(state[0], 0, np.int32)
        new = jax.tree.unflatten(jax.tree.structure(results), jax.tree.leaves(function(*_lane(batches, b))))
        merged = jax.tree.map(lambda all_, one: lax.dynamic_update_slice_in_dim(all_, one, b, -1), state[1], new)
        return state[0] & (jnp.arange(len(wanted), dtype=jnp.int32) != b), merged

    return lax.while_loop(lambda state: state[0].any(), redo, (wanted, results))[1]


def where_needed(is_needed: Flags, function: Callable[..., PyTree], otherwise: PyTree, *batches: PyTree) -> PyTree:
    """`function` of the batches for some replicates, and `otherwise` for the rest, which NumPy then skips."""
    if is_traced((is_needed, batches)):
        return choose(is_needed, function(*batches), otherwise)
    lanes = np.flatnonzero(is_needed)
    return (
        with_lanes(otherwise, lanes, function(*lanes_of(batches, lanes)), len(is_needed)) if len(lanes) else otherwise
    )


def lanes_of(batches: PyTree, lanes: Integers) -> PyTree:
    """Some replicates of a batch. What all replicates share stays as it is."""

    def chosen(values: Floats) -> Floats:
        return values if np.shape(values)[-1:] in ((), (1,)) else namespace(values, lanes).take(values, lanes, axis=-1)

    return jax.tree.map(chosen, batches)


def with_lanes(batches: PyTree, lanes: Integers, new: PyTree, count: int) -> PyTree:
    """A batch of `count` replicates, with some of them replaced."""

    def replaced(old: Floats, new: Floats) -> Floats:
        if is_traced(lanes):
            return jnp.broadcast_to(old, (*old.shape[:-1], count)).at[..., lanes].set(new, unique_indices=True)
        whole = np.broadcast_to(old, (*old.shape[:-1], count)).copy()
        whole[..., lanes] = new
        return whole

    leaves, tree = jax.tree.flatten(batches)
    return jax.tree.unflatten(tree, map(replaced, leaves, jax.tree.leaves(new)))


def _lane(batches: PyTree, b: Integers) -> PyTree:
    def one(values: Floats) -> Floats:
        if values.shape[-1] == 1:
            return values
        return lax.dynamic_slice_in_dim(values, b, 1, -1) if is_traced(b) else values[..., int(b) : int(b) + 1]

    return jax.tree.map(one, batches)


def in_turn(function: Callable[[Floats], PyTree], values: Floats, is_small: bool) -> PyTree:
    """`function` of each value. If their memory `is_small`, an accelerator takes all at once, in fewer launches."""
    if not is_traced(values):
        return jax.tree.map(lambda *parts: np.stack(parts), *map(function, values))
    return jax.vmap(function)(values) if is_small and not on_cpu() else lax.map(function, values)


def at(values: Floats, k: Integers) -> Floats:
    """`values[k]` inside `repeat`."""
    return lax.dynamic_index_in_dim(values, k, keepdims=False) if is_traced(k) else values[int(k)]


def stored(values: Floats) -> Floats:
    """Write these out, in a loop of their own. On a CPU, XLA would compute them again for each use, unvectorised."""
    return lax.optimization_barrier(values) if _is_in_cpu_kernel(values) else values


def stored_apart(values: Floats) -> Floats:
    """`stored`, for much arithmetic on large arrays. XLA would write over an operand, and then not vectorise."""
    return stored(values[None])[0] if _is_in_cpu_kernel(values) else values


def _is_in_cpu_kernel(values: Floats) -> bool:
    return type(values) is not np.ndarray and on_cpu() and is_traced(values)


def choose(condition: Flags, new: _State, old: _State) -> _State:
    """`where`, for each array of two states."""
    return jax.tree.map(lambda a, b: namespace(condition, a, b).where(condition, a, b), new, old)


def derivatives_at_zero(function: Callable[[Floats], Floats], directions: Floats) -> Floats:
    """The derivative of `function` along each row of `directions`, one at a time to save memory.

    On the host it is the imaginary part of a complex step, which is exact to rounding.
    """
    if not len(directions):
        return function(directions.sum(axis=0))[None][:0]
    if not is_traced(directions):
        return np.stack([function(1j * _IMAGINARY_STEP * one).imag / _IMAGINARY_STEP for one in directions])
    return in_turn(lambda one: jax.jvp(function, (0 * one,), (one,))[1], directions, len(directions) <= 6)


def pulled_back(
    function: Callable[[Floats], Floats], point: Annotated[Floats, "k B"], gradient: Annotated[Floats, "n B"]
) -> Annotated[Floats, "k B"]:
    """Take a gradient in a function's values to one in its arguments. The function must treat each replicate alone.

    The host has no reverse mode, so it takes a complex step in every direction, with several side by side in a batch.
    """
    batch = max(point.shape[1], gradient.shape[1])
    if is_traced((point, gradient)):
        point, gradient = (jnp.broadcast_to(part, (len(part), batch)) for part in (point, gradient))
        return jax.vjp(function, point)[1](gradient)[0]
    k, lanes = point.shape
    slopes = np.zeros((k, batch), gradient.dtype)
    n_at_once = max(1, _STEPPED_ENTRIES // max(len(gradient) * lanes, 1))
    for first in range(0, k, n_at_once):
        directions = np.eye(k)[:, first : first + n_at_once, None]
        stepped = function((point[:, None] + 1j * _IMAGINARY_STEP * directions).reshape(k, -1))
        jacobian = stepped.imag.reshape(len(gradient), -1, lanes)
        slopes[first : first + n_at_once] = np.einsum("ndB,nB->dB", jacobian, gradient) / _IMAGINARY_STEP
    return slopes


def in_tiles(function: Callable[[Floats], PyTree], count: int, tile: int, like: Floats | None = None) -> PyTree:
    """`function` of the numbers below `count`, in tiles of at most `tile`. They are traced, unless `like` is not."""
    if like is not None and not is_traced(like):
        parts = (
            function(np.arange(first, min(first + tile, count), dtype=np.int32)) for first in range(0, count, tile)
        )
        return jax.tree.map(lambda *values: np.concatenate(values, axis=-1), *parts)
    n_tiles = -(-count // tile)
    tile = min(tile, -(-count // (8 * n_tiles)) * 8)
    numbers = jnp.arange(n_tiles * tile, dtype=jnp.int32).reshape(n_tiles, tile)

    def joined(tiles: Floats) -> Floats:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], numbers.size)[..., :count]

    return jax.tree.map(joined, lax.map(function, numbers))


def for_each_dataset(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """Call `function` on batches of one: all at once for an accelerator, in turn to stay in a CPU's cache."""
    if not is_traced(batches):
        return each_lane(lambda *own: as_batch(function(*own)), *batches)

    def one(own: tuple[PyTree, ...]) -> PyTree:
        return function(*as_batch(own))

    leading = jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), batches)
    results = lax.map(one, leading) if on_cpu() else jax.vmap(one)(leading)
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), results)
