"""One device call: a loop over tiles, sharded over devices."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rebjax.engine.backend import cast, compiler_options, precision

Kernel = Callable[[Any, Array], Any]


class Job(NamedTuple):
    """A kernel and its NumPy inputs. `finish` turns each chunk of outputs into what is kept, on the host."""

    kernel: Kernel
    inputs: Any
    tile: int
    dtype: np.dtype
    finish: Callable[[Any], Any] | None = None


def tile_loop(kernel: Kernel, tile: int, on_cpu: bool) -> Callable[[Any, Array], Any]:
    """The function that a device runs: `span` is [[first tile, number of tiles]].

    The count is an argument and the output buffer has a fixed capacity, so a new B never recompiles.
    """
    traced_once = jax.jit(lambda inputs, number: kernel(inputs, number))
    budget, most = (2**20, 256) if on_cpu else (2**26, 16)

    def loop(inputs: Any, span: Array) -> Any:
        first, count = span[0]
        lanes = jnp.arange(tile, dtype=jnp.int32)
        shapes = jax.eval_shape(traced_once, inputs, lanes)
        capacity = np.clip(budget // sum(s.size * s.dtype.itemsize for s in jax.tree.leaves(shapes)), 1, most)

        def step(k: Array, buffers: Any) -> Any:
            outputs = traced_once(inputs, (first + k) * tile + lanes)
            return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, k, 0), buffers, outputs)

        empty = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), count, step, empty)

    return loop


@functools.lru_cache(maxsize=128)
def _compiled(kernel: Kernel, tile: int, devices: tuple[Any, ...]) -> tuple[Callable[..., Any], Any]:
    """The jitted loop, and where its inputs go. Devices share the inputs and need no collectives."""
    platform = devices[0].platform
    loop, placement = tile_loop(kernel, tile, platform == "cpu"), devices[0]
    if len(devices) > 1:
        mesh, whole, split = Mesh(np.array(devices), ("tiles",)), PartitionSpec(), PartitionSpec("tiles")
        loop = jax.shard_map(loop, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
        placement = NamedSharding(mesh, whole)
    return jax.jit(loop, compiler_options=compiler_options(platform)), placement


class Loaded:
    """A job that is compiled, with its inputs on the devices. It may be called from several threads."""

    def __init__(self, job: Job, devices: tuple[Any, ...]) -> None:
        self._job, self._n_devices = job, len(devices)
        self._loop, placement = _compiled(job.kernel, job.tile, devices)
        with precision(job.dtype):
            self._inputs = jax.device_put(cast(job.inputs, job.dtype), placement)
            empty = self._loop(self._inputs, np.zeros((len(devices), 2), np.int32))
        self.capacity = len(jax.tree.leaves(empty)[0])
        """The most tiles that one call takes."""

    def __call__(self, tiles: range) -> Any:
        """The kernel's outputs as NumPy arrays, with the replicates on the first axis."""
        edges = tiles.start + len(tiles) * np.arange(self._n_devices + 1) // self._n_devices
        counts = np.diff(edges)
        with precision(self._job.dtype):
            buffers = self._loop(self._inputs, np.column_stack([edges[:-1], counts]).astype(np.int32))

        def unpack(buffer: Array) -> np.ndarray:
            shards = np.split(np.asarray(buffer), self._n_devices)
            used = np.concatenate([np.moveaxis(shard[:count], -1, 1) for shard, count in zip(shards, counts)])
            return used.reshape(len(tiles) * self._job.tile, *used.shape[2:])

        return jax.tree.map(unpack, buffers)
