"""The stages of a kernel that runs on NumPy arrays. One that would take long is compiled on its own.

A kernel draws, solves, and works out by-products. The calls of an analysis have different kernels, but the same
stages, so a design's solver is compiled at most once for them all.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import PyTree
from rebjax.runtime.backend import cast, host_device
from rebjax.runtime.compiling import compiled
from rebjax.runtime.ledger import Ledger, shapes_of
from rebjax.runtime.memory import Memory
from rebjax.runtime.tiles import cpu_tile

# In rough seconds of one core on NumPy. Compiling a solver takes two or three, and an analysis calls it several times.
_ledger = Ledger(at_once=1.7, in_all=12.0)
_lock = threading.Lock()


class Cost(NamedTuple):
    """Roughly what a stage takes for one replicate."""

    seconds: float  # on NumPy; infinite if it has to be compiled
    footprint: int  # floats
    gains_by_compiling: bool = True


@dataclass(frozen=True, eq=False)
class Occasion:
    """A job that runs on NumPy arrays, with the decisions that all its tiles follow."""

    name: Hashable
    count: int  # of its replicates
    may_compile: bool
    memory: Memory
    _decisions: dict[Hashable, bool] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process decides for itself."""
        return Occasion, (self.name, self.count, self.may_compile, self.memory)

    def compiles(self, stage: Hashable, seconds: float) -> bool:
        if seconds == np.inf or not self.may_compile:
            return seconds == np.inf
        with _lock:
            if stage not in self._decisions:
                self._decisions[stage] = _ledger.pays(stage, self.name, self.count * seconds)
            return self._decisions[stage]


_occasion: ContextVar[Occasion | None] = ContextVar("occasion", default=None)


@contextmanager
def during(occasion: Occasion | None) -> Iterator[None]:
    token = _occasion.set(occasion)
    try:
        yield
    finally:
        _occasion.reset(token)


def is_staging() -> bool:
    """Whether this is a job on NumPy arrays, and not within one of its stages."""
    return _occasion.get() is not None


def stage(function: Callable[..., PyTree], static: tuple[Any, ...], shared: PyTree, batches: PyTree, cost: Cost) -> Any:
    """While `is_staging`: `function(*static, shared, *batches)`, as NumPy arrays, compiled if that pays.

    The batches and the results have their replicates on the last axis.
    """
    occasion = _occasion.get()
    assert occasion is not None
    count = max(values.shape[-1] for values in jax.tree.leaves(batches))
    width = max(cpu_tile(cost.footprint * np.dtype(float).itemsize), 2)
    shapes = shapes_of((shared, _tile(batches, range(2), count)))
    is_compiled = cost.gains_by_compiling and occasion.compiles((function, static, shapes), cost.seconds)

    def run() -> PyTree:
        with during(None):
            if not is_compiled:
                return jax.tree.map(np.asarray, function(*static, shared, *batches))
            tiles = [_tile(batches, range(first, first + width), count) for first in range(0, count, width)]
            return jax.tree.map(partial(_joined, count), *_compiled_calls(function, static, shared, tiles))

    return occasion.memory.recalled((function, static, shapes), (shared, batches), run, count * cost.seconds)


def _tile(batches: PyTree, lanes: range, count: int) -> PyTree:
    """The last replicate fills up the last tile. What all replicates share stays as it is."""
    index = np.array(lanes).clip(max=count - 1)
    return jax.tree.map(lambda values: values if values.shape[-1] == 1 else values.take(index, -1), batches)


def _compiled_calls(function: Callable[..., PyTree], static: tuple[Any, ...], shared: PyTree, tiles: PyTree) -> PyTree:
    shared, tiles = jax.device_put(cast(shared, np.float64), host_device()), cast(tiles, np.float64)
    code = compiled((function, static), partial(partial, function, *static), [host_device()], shared, *tiles[0])
    return [jax.tree.map(np.asarray, code(shared, *tile)) for tile in tiles]


def _joined(count: int, *tiles: np.ndarray) -> np.ndarray:
    return tiles[0] if tiles[0].shape[-1] == 1 else np.concatenate(tiles, axis=-1)[..., :count]
