"""What the stages of a run gave, for the later calls on that run: its means and bands need the same refits again."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable, Hashable

import jax
import numpy as np

from rebjax.common.arrays import PyTree

_MOST_BYTES = 2**24
_LEAST_SECONDS_PER_BYTE = 3e-9  # of the arguments; it is about five times what reading them takes


class Memory:
    """It keeps the results of pure functions by the bytes of their arguments, until it is full."""

    def __init__(self) -> None:
        self._results: dict[Hashable, PyTree] = {}
        self._room = _MOST_BYTES
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy for another process is empty."""
        return Memory, ()

    def recalled(self, function: Hashable, arguments: PyTree, compute: Callable[[], PyTree], seconds: float) -> PyTree:
        """The result that was kept, or else a new one, which takes about these `seconds`. It is not to be changed."""
        leaves, digest = jax.tree.leaves(arguments), hashlib.sha256()
        if not _LEAST_SECONDS_PER_BYTE * sum(np.asarray(values).nbytes for values in leaves) < seconds < np.inf:
            return compute()
        for values in leaves:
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
