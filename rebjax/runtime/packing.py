"""Feed a kernel any tree of arrays, with a lane for each item, as one row of floats for each."""

from __future__ import annotations

import math
from itertools import pairwise

import jax
import numpy as np

from rebjax.common.arrays import Floats, PyTree
from rebjax.runtime.device import Feed


def feed_of(batches: PyTree) -> tuple[Feed, PyTree]:
    """The feed, and the tree with no lanes, by which the kernel unpacks it. Whole numbers must be below 2^24."""
    leaves = jax.tree.leaves(batches)
    count = leaves[0].shape[-1]
    rows = np.concatenate([values.reshape(math.prod(values.shape[:-1]), count).T for values in leaves], axis=1)
    return Feed(rows, _copy, rows.shape[1]), jax.tree.map(lambda values: values[..., :0], batches)


def _copy(rows: np.ndarray, block: np.ndarray) -> None:
    block[...] = rows


def unpacked(like: PyTree, fed: Floats) -> PyTree:
    leaves, tree = jax.tree.flatten(like)
    edges = np.cumsum([0, *(math.prod(values.shape[:-1]) for values in leaves)])
    parts = (fed[:, start:stop].T for start, stop in pairwise(edges))
    whole = (part.reshape(*values.shape[:-1], len(fed)).astype(values.dtype) for part, values in zip(parts, leaves))
    return jax.tree.unflatten(tree, whole)
