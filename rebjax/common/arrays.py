"""Names for arrays. Most code here runs on NumPy arrays on the host, and on traced arrays in a kernel.

Annotations give the shapes, as in `Annotated[Floats, "rows B"]`. The replicates (B) are on the last axis, where a
length of 1 means "the same for all replicates". p counts the coefficients, and q the effects of one unit.
"""

from __future__ import annotations

from types import ModuleType
from typing import Annotated, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Floats: TypeAlias = Annotated[np.ndarray | jax.Array, "in the run's precision"]
Integers: TypeAlias = Annotated[np.ndarray | jax.Array, "counts, codes and positions"]
Flags: TypeAlias = Annotated[np.ndarray | jax.Array, "truth values"]
Words: TypeAlias = Annotated[np.ndarray | jax.Array, "32 random bits each"]
PyTree: TypeAlias = Annotated[Any, "arrays in nested tuples and dicts, whose layout is their owner's business"]

target = jax.make_user_context("cpu")
"""The platform that a kernel is being traced for. Where a CPU and an accelerator want different code, ask `on_cpu`."""


long_run = jax.make_user_context(False)
"""Whether the kernel that is being traced will run for so long that a faster one is worth more compiling."""


differentiating = jax.make_user_context(False)
"""Whether the code that is being traced will be differentiated in reverse, which a loop of unknown length cannot be."""


def on_cpu() -> bool:
    return bool(target.value == "cpu")


def rounded_up(count: int, steps: int) -> int:
    """The next of some few sizes: the powers of two, with each gap between them cut into `steps`."""
    step = max(2 ** (count.bit_length() - 1) // steps, 1) if count else 1
    return -(-count // step) * step


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is JAX's, and otherwise NumPy."""
    for values in arrays:  # a search on the host asks so often that the slow test of a JAX array comes last
        if type(values) is not np.ndarray and isinstance(values, jax.Array):
            return jnp
    return np
