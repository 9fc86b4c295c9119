"""One device call: a loop over tiles, sharded over devices."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rebjax.common.arrays import Floats, Integers, PyTree, long_run, on_cpu
from rebjax.runtime.backend import cast, precision
from rebjax.runtime.compiling import compiled
from rebjax.runtime.resources import free_memory, require_memory
from rebjax.runtime.stages import Occasion

Kernel = Callable[[PyTree, Floats], PyTree]

MEMORY_SHARE = 0.5  # of an accelerator's free memory, for one call
_FEED_BYTES, _OUTPUT_BYTES, _MOST_TILES = 2**26, 2**20, 256  # of one call on a CPU


class Feed(NamedTuple):
    """A row of data for each replicate, which the kernel gets in place of the replicate's number."""

    rows: np.ndarray
    write: Callable[[np.ndarray, np.ndarray], None]  # puts some of them, as the kernel wants them, into a zeroed block
    width: int  # of that block
    first: int = 0  # the replicate of the first row

    def of(self, span: range) -> Feed:
        start = max(span.start, self.first)
        return self._replace(rows=self.rows[start - self.first : max(span.stop - self.first, 0)], first=start)


class Job(NamedTuple):
    """A kernel and its NumPy inputs. `finish` turns each chunk of outputs into what is kept, on the host.

    Under an executor that happens on the workers, unless `finish_at_home`.
    """

    kernel: Kernel
    inputs: PyTree
    tile: int
    dtype: np.dtype
    finish: Callable[[PyTree], PyTree] | None = None
    finish_at_home: bool = False
    widest: int = 0  # unless it is 0, `tile` is only a guess, and becomes as much of this as the compiler says fits
    feed: Feed | None = None
    occasion: Occasion | None = None  # if the kernel is to run on NumPy arrays
    is_outer: bool = False  # each of its items is a whole bootstrap
    is_long: bool = False  # so that its kernel is traced as a `long_run`


def halved(size: int, most: float) -> int:
    """`size`, halved until it is at most `most`, or 1."""
    while size > max(most, 1):
        size = -(-size // 2)
    return size


def tile_loop(kernel: Kernel, tile: int) -> Callable[..., PyTree]:
    """The function that a device runs: `span` is [[first tile, number of tiles]], and `fed` their rows, if any.

    The count is an argument and the output buffer has a fixed capacity, so a new count never recompiles.
    An accelerator takes one tile, since it would wait for the host at each turn anyway.
    """
    traced_once = jax.jit(lambda inputs, given: kernel(inputs, given))

    def loop(inputs: PyTree, span: Integers, fed: Floats | None = None) -> PyTree:
        first, count = span[0]

        def given(k: Integers | int) -> Floats:
            return (first + k) * tile + jnp.arange(tile, dtype=jnp.int32) if fed is None else fed[k]

        def step(k: Integers, buffers: PyTree) -> PyTree:
            outputs = traced_once(inputs, given(k))
            return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, k, 0), buffers, outputs)

        if not on_cpu():
            return jax.tree.map(lambda one: one[None], kernel(inputs, given(0)))
        shapes = jax.eval_shape(traced_once, inputs, given(0))
        size = sum(s.size * s.dtype.itemsize for s in jax.tree.leaves(shapes))
        capacity = np.clip(_OUTPUT_BYTES // size, 1, _MOST_TILES) if fed is None else len(fed)
        empty = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), count, step, empty)

    return loop


def _sharded_loop(kernel: Kernel, tile: int, mesh: Mesh) -> Callable[..., PyTree]:
    """Devices share the inputs, and need no collectives."""
    loop, split = tile_loop(kernel, tile), PartitionSpec("tiles")
    if mesh.size == 1:
        return loop
    return jax.shard_map(loop, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False)


def working_memory(code: Any) -> int | None:
    """The bytes that one call takes on each device, by the compiler's own figure, if it gives one."""
    found = code.memory_analysis()
    return found and found.temp_size_in_bytes + found.output_size_in_bytes


class Loaded:
    """A job that is compiled, with its inputs on the devices. It may be called from several threads."""

    def __init__(self, job: Job, devices: tuple[jax.Device, ...]) -> None:
        self._job, self._devices, self._mesh = job, devices, Mesh(np.array(devices), ("tiles",))
        shared, split = (NamedSharding(self._mesh, spec) for spec in (PartitionSpec(), PartitionSpec("tiles")))
        with precision(job.dtype):
            self._inputs = jax.device_put(cast(job.inputs, job.dtype), shared if len(devices) > 1 else devices[0])
            self._split = split if len(devices) > 1 else jax.tree.leaves(self._inputs)[0].sharding
            self._compile(job.tile)
            if job.widest:
                self._fit_to_memory()
        self.capacity = jax.tree.leaves(self.code.out_info)[0].shape[0]
        """The most tiles that one call takes."""

    def _compile(self, tile: int) -> None:
        job, n_devices, self.tile, self._block = self._job, len(self._devices), tile, None
        if job.feed is not None:
            room = _FEED_BYTES * (self._devices[0].platform == "cpu")
            count = int(np.clip(room // (tile * job.feed.width * job.dtype.itemsize), 1, _MOST_TILES))
            shape = n_devices * count, tile, job.feed.width
            self._block = jax.ShapeDtypeStruct(shape, job.dtype, sharding=self._split)
        make, no_tiles = partial(_sharded_loop, job.kernel, tile, self._mesh), np.zeros((n_devices, 2), np.int32)
        with long_run(job.is_long):
            key = job.kernel, tile, job.is_long
            self.code = compiled(key, make, self._devices, self._inputs, no_tiles, self._block)

    def _fit_to_memory(self) -> None:
        """The tile grows at most once, and then shrinks until it fits."""
        free, widest = min(map(free_memory, self._devices)), self._job.widest
        while needed := working_memory(self.code):
            needed += self._block.size * self._block.dtype.itemsize // len(self._devices) if self._block else 0
            if (tile := halved(widest, self.tile * MEMORY_SHARE * free / needed)) == self.tile:
                require_memory(needed, "One replicate", "Use dtype='float32', or a larger device.", free)
                return
            self._compile(widest := tile)

    def __call__(self, tiles: range, stop: int | None = None) -> PyTree:
        """The outputs of whole tiles as NumPy arrays, with the replicates on the first axis, wherever they `stop`."""
        n_devices = len(self._devices)
        edges = tiles.start + len(tiles) * np.arange(n_devices + 1) // n_devices
        counts = np.diff(edges)
        with precision(self._job.dtype):
            spans = np.column_stack([edges[:-1], counts]).astype(np.int32)
            buffers = self.code(self._inputs, spans, self._fed(edges * self.tile))

        def unpack(buffer: Floats) -> np.ndarray:
            shards = np.split(np.asarray(buffer), n_devices)
            used = np.concatenate([np.moveaxis(shard[:count], -1, 1) for shard, count in zip(shards, counts)])
            return used.reshape(len(tiles) * self.tile, *used.shape[2:])

        return jax.tree.map(unpack, buffers)

    def _fed(self, edges: np.ndarray) -> jax.Array | None:
        """Each device's rows, which lie between these replicates."""
        if (feed := self._job.feed) is None or self._block is None:
            return None
        # JAX takes a 64-byte aligned CPU array without copying it, so its unused rows cost nothing.
        size = self._block.size * self._block.dtype.itemsize
        raw = np.zeros(size + 64, np.uint8)
        block = raw[-raw.ctypes.data % 64 :][:size].view(self._block.dtype)
        for shard, start, stop in zip(block.reshape(len(self._devices), -1, feed.width), edges, edges[1:]):
            part = feed.of(range(start, stop))
            feed.write(part.rows, shard[part.first - start :][: len(part.rows)])
        return jax.device_put(block.reshape(self._block.shape), self._split)
