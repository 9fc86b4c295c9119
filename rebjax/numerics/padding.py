"""Round shapes up to a few sizes, so that similar designs share a compiled kernel."""

from __future__ import annotations

import numpy as np

from rebjax.common.arrays import Floats, rounded_up


def capacity(count: int) -> int:
    """At most a half more, and a quarter or an eighth where the work on the padding is dearer."""
    return rounded_up(count, 2 if count <= 1024 else 4 if count <= 8192 else 8)


def places(sizes: np.ndarray, rooms: np.ndarray) -> np.ndarray:
    """Where each member lies when groups of these sizes, in order, each begin a room of their own."""
    spare = rooms - sizes
    return (np.arange(sizes.sum()) + np.repeat(np.cumsum(spare) - spare, sizes)).astype(np.int32)


def padded(values: Floats, length: int, axis: int = 0) -> np.ndarray:
    """With zeros after them."""
    result = np.zeros((*values.shape[:axis], length, *values.shape[axis + 1 :]), values.dtype)
    result[(slice(None),) * axis + (slice(values.shape[axis]),)] = values
    return result
