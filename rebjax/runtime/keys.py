"""JAX's random keys where a user passes one, and the refusal of a call that was made under a user's trace."""

from __future__ import annotations

from typing import Any, NoReturn

import jax
import numpy as np

from rebjax.errors import InputError


def is_key(value: Any) -> bool:
    """Whether it holds keys: typed ones, or the pairs of words from `jax.random.PRNGKey`."""
    if not isinstance(value, jax.Array | np.ndarray):
        return False
    is_typed = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return bool(is_typed or (value.dtype == np.uint32 and value.shape[-1:] == (2,)))


def as_key(value: Any, argument: str) -> jax.Array:
    """One typed key."""
    if not is_key(value):
        raise InputError(f"{argument} must be a JAX key, as from jax.random.key(0), not {value!r}.")
    key = jax.random.wrap_key_data(value, impl="threefry2x32") if value.dtype == np.uint32 else value
    if key.shape:
        raise InputError(f"{argument} must be one key, and this is an array of them with the shape {key.shape}.")
    return key


def seed_of(key: Any) -> int:
    """The key's words as one number, so that `jax.random.key(7)` is the seed 7."""
    words = np.asarray(jax.random.key_data(as_key(key, "seed")))
    return int.from_bytes(words.astype(">u4").tobytes(), "big")


def refuse_traced(*arguments: Any) -> None:
    """Refuse arguments that are placeholders in a user's `jit`, `vmap` or `grad`, or dicts of those."""
    for argument in arguments:
        parts = argument.values() if isinstance(argument, dict) else [argument]
        if any(isinstance(part, jax.core.Tracer) for part in parts):
            refuse_trace()


def refuse_trace() -> NoReturn:
    raise InputError(
        "This call works on the host, and cannot run under jax.jit, vmap or grad. Fit the model once outside. Then "
        "rebjax.solver(model) and rebjax.sampler(model, scheme) give pure functions that refit it and draw from it."
    )
