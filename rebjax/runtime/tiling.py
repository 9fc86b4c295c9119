"""Loops over tiles and data sets, inside a kernel."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from rebjax.arrays import Floats, PyTree, on_cpu


def in_tiles(function: Callable[[Floats], PyTree], count: int, tile: int) -> PyTree:
    """`function` of the numbers below `count`, inside a kernel, in tiles of at most `tile`."""
    n_tiles = -(-count // tile)
    tile = min(tile, -(-count // (8 * n_tiles)) * 8)
    numbers = jnp.arange(n_tiles * tile, dtype=jnp.int32).reshape(n_tiles, tile)

    def joined(tiles: Floats) -> Floats:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], numbers.size)[..., :count]

    return jax.tree.map(joined, lax.map(function, numbers))


def for_each_dataset(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """Call `function` on batches of one: all at once for an accelerator, in turn to stay in a CPU's cache."""

    def one(own: tuple[PyTree, ...]) -> PyTree:
        return function(*jax.tree.map(lambda values: values[..., None], own))

    leading = jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), batches)
    results = lax.map(one, leading) if on_cpu() else jax.vmap(one)(leading)
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), results)
