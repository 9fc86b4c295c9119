"""What the stages of a run gave, for the later calls on that run: its means and bands need the same refits again."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Hashable

import jax
import numpy as np

from rebjax.common.arrays import PyTree

_MOST_BYTES = 2**24


class Memory:
    """It keeps the results of pure functions by the bytes of their arguments, until it is full."""

    def __init__(self) -> None:
        self._results: dict[Hashable, PyTree] = {}
        self._room = _MOST_BYTES
        self._lock = threading.Lock()

    def recalled(self, function: Hashable, arguments: PyTree, compute: Callable[[], PyTree]) -> PyTree:
        """The result that was kept, or else a new one. The caller must not write into it."""
        digest = hashlib.sha256()
        for values in jax.tree.leaves(arguments):
            digest.update(np.ascontiguousarray(values).data)
        key = function, digest.digest()
        if key in self._results:
            return self._results[key]
        result = compute()
        size = sum(values.nbytes for values in jax.tree.leaves(result))
        with self._lock:
            if size <= self._room:
                self._room -= size
                self._results[key] = result
        return result
