"""Compile functions, and keep only the most recently used machine code.

`jax.jit` keeps its code for every shape that it has seen. On a CPU that code is mapped in small
pieces, and a process that runs out of mappings (65,530 on Linux) dies. So every kernel is
compiled ahead of time from a throwaway function, and this module holds the only reference.
"""

from __future__ import annotations

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from rebjax.runtime.threads import in_thread

_MOST_KERNELS = 96
_MOST_PIECES = 5000  # a piece of machine code takes three mappings
_ABANDONED_PER_SWEEP = 192


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    code: Any = None
    pieces: int = 0


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()
_abandoned, _occasions = itertools.count(1), itertools.count(1)
_occasion = jax.make_user_context(0)


def compiled(key: Any, make: Callable[[], Callable[..., Any]], options: dict[str, Any], *arguments: Any) -> Any:
    """The machine code of `make()` for arguments like these. `key` must determine what `make` returns."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    key = (key, tree, shapes, tuple(options.items()), jax.enable_x64.value)
    with _lock:
        entry = _entries.setdefault(key, _Entry())
        _entries.move_to_end(key)
    with entry.lock:  # threads that want the same kernel wait for one of them
        if entry.code is None:
            function = make()
            code = in_thread(
                jax.jit(lambda *given: function(*given), compiler_options=options).lower(*arguments).compile
            )
            entry.code, entry.pieces = code, (code.as_text() or "").count(" fusion(")
            _release_oldest()
    return entry.code


def _release_oldest() -> None:
    """Code that is still running stays alive through its caller's reference."""
    with _lock:
        while len(_entries) > 1 and (
            len(_entries) > _MOST_KERNELS or sum(entry.pieces for entry in _entries.values()) > _MOST_PIECES
        ):
            _entries.popitem(last=False)
            _leave_traces_behind()


def traced_afresh() -> AbstractContextManager[None]:
    """A context in which JAX reuses no earlier trace.

    It remembers each jitted helper, loop body and branch by the function's identity, and so would
    miss a change to the variables that one of those reads.
    """
    _leave_traces_behind()
    return _occasion(next(_occasions))


def _leave_traces_behind() -> None:
    """JAX keeps a trace of each of its own functions for every shape and context: over 1 MB for each design."""
    if next(_abandoned) % _ABANDONED_PER_SWEEP == 0:
        jax.clear_caches()
