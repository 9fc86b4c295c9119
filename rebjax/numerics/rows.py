"""Gathers, sums and shifts along the first axis."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rebjax.common.arrays import Flags, Floats, Integers, namespace


def take(values: Floats, index: Integers) -> Floats:
    """`values[index]` for indices known to be in range; the checks would cost more than the gather."""
    if namespace(values, index) is np:
        return values.take(index, axis=0)
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(values: Floats, index: Integers) -> Floats:
    """(...) from (n, ...): along the first axis, each position's own entry."""
    if namespace(values, index) is np:
        return np.take_along_axis(values, np.asarray(index)[None], 0)[0]
    return jnp.take_along_axis(values, index[None], 0, mode="promise_in_bounds")[0]


def sum_by(values: Floats, index: Integers, count: int) -> Floats:
    """Sum the rows of `values` into `count` groups."""
    if namespace(values, index) is jnp:
        return jax.ops.segment_sum(values, index, count, mode="promise_in_bounds")
    if (np.diff(index) < 0).any():
        order = np.argsort(index, kind="stable")
        values, index = values[order], index[order]
    starts, sums = np.flatnonzero(np.diff(index, prepend=-1)), np.zeros((count, *values.shape[1:]), values.dtype)
    if count:
        sums[index[starts]] = np.add.reduceat(values, starts)
    return sums


def tally(drawn: Integers, counted: Flags, size: int) -> Integers:
    """(size, B): how often each number occurs in each column of (n, B), where `counted`."""
    xp, batch = namespace(drawn, counted), drawn.shape[1]
    cells, ones = drawn * batch + xp.arange(batch, dtype=np.int32), xp.broadcast_to(counted, drawn.shape)
    if xp is np:
        return np.bincount(cells[ones], minlength=size * batch).reshape(size, batch)
    counts = jnp.zeros(size * batch, jnp.int32).at[cells.ravel()]
    return counts.add(ones.astype(jnp.int32).ravel(), mode="promise_in_bounds").reshape(size, batch)


def running_total(counts: Integers) -> Integers:
    """`cumsum`, which for a GPU some JAX releases lower to a serial loop with a 64-bit counter."""
    if namespace(counts) is np:
        return np.cumsum(counts, dtype=counts.dtype)
    return lax.platform_dependent(counts, cpu=lax.cumsum, default=lambda c: lax.associative_scan(jnp.add, c))


def kept_first(values: Floats, keep: Flags) -> Floats:
    """The rows to keep, in their order, and then zeros."""
    if namespace(values, keep) is np:
        return np.concatenate([values[keep], np.zeros_like(values[~keep])])
    places = jnp.where(keep, running_total(keep.astype(jnp.int32)) - 1, len(keep))
    return jnp.zeros_like(values).at[places].set(values, mode="drop")


def shift(values: Floats, steps: int) -> Floats:
    """Move rows down (up, if negative), filling with zeros."""
    if namespace(values) is jnp:
        padding = [(steps, -steps, 0)] + [(0, 0, 0)] * (values.ndim - 1)
        return lax.pad(values, jnp.zeros((), values.dtype), padding)
    moved = np.roll(values, steps, axis=0)
    moved[slice(steps) if steps >= 0 else slice(steps, None)] = 0
    return moved
