"""Gathers, sums and shifts along the first axis."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def take(values: Any, index: Any) -> Array:
    """`values[index]` for indices known to be in range; the checks would cost more than the gather."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Array, index: Any, count: int) -> Array:
    """Sum the rows of `values` into `count` groups."""
    return jax.ops.segment_sum(values, index, count, mode="promise_in_bounds")


def running_total(counts: Array) -> Array:
    """`cumsum`, which for a GPU some JAX releases lower to a serial loop with a 64-bit counter."""
    return lax.platform_dependent(counts, cpu=lax.cumsum, default=lambda c: lax.associative_scan(jnp.add, c))


def shift(values: Array, steps: int) -> Array:
    """Move rows down (up, if negative), filling with zeros."""
    padding = [(steps, -steps, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.zeros((), values.dtype), padding)
