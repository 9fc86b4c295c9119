"""One device call: a loop over tiles, sharded over devices."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rebjax.arrays import Floats, Integers, PyTree
from rebjax.runtime.backend import cast, compiler_options, precision
from rebjax.runtime.compiling import compiled

Kernel = Callable[[PyTree, Floats], PyTree]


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


def tile_loop(kernel: Kernel, tile: int, on_cpu: bool) -> Callable[[PyTree, Floats], PyTree]:
    """The function that a device runs: `span` is [[first tile, number of tiles]].

    The count is an argument and the output buffer has a fixed capacity, so a new B never recompiles.
    """
    traced_once = jax.jit(lambda inputs, number: kernel(inputs, number))
    budget, most = (2**20, 256) if on_cpu else (2**26, 16)

    def loop(inputs: PyTree, span: Integers) -> PyTree:
        first, count = span[0]
        lanes = jnp.arange(tile, dtype=jnp.int32)
        shapes = jax.eval_shape(traced_once, inputs, lanes)
        capacity = np.clip(budget // sum(s.size * s.dtype.itemsize for s in jax.tree.leaves(shapes)), 1, most)

        def step(k: Integers, buffers: PyTree) -> PyTree:
            outputs = traced_once(inputs, (first + k) * tile + lanes)
            return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, k, 0), buffers, outputs)

        empty = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), count, step, empty)

    return loop


def _sharded_loop(kernel: Kernel, tile: int, mesh: Mesh) -> Callable[..., PyTree]:
    """Devices share the inputs, and need no collectives."""
    loop, split = tile_loop(kernel, tile, mesh.devices[0].platform == "cpu"), PartitionSpec("tiles")
    if mesh.size == 1:
        return loop
    return jax.shard_map(loop, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)


class Loaded:
    """A job that is compiled, with its inputs on the devices. It may be called from several threads."""

    def __init__(self, job: Job, devices: tuple[jax.Device, ...]) -> None:
        self._job, self._n_devices = job, len(devices)
        mesh, no_tiles = Mesh(np.array(devices), ("tiles",)), np.zeros((len(devices), 2), np.int32)
        placement = NamedSharding(mesh, PartitionSpec()) if len(devices) > 1 else devices[0]
        make, options = partial(_sharded_loop, job.kernel, job.tile, mesh), compiler_options(devices[0].platform)
        with precision(job.dtype):
            self._inputs = jax.device_put(cast(job.inputs, job.dtype), placement)
            self._loop = compiled((job.kernel, job.tile, devices), make, options, self._inputs, no_tiles)
        self.capacity = jax.tree.leaves(self._loop.out_info)[0].shape[0]
        """The most tiles that one call takes."""

    def __call__(self, tiles: range) -> PyTree:
        """The kernel's outputs as NumPy arrays, with the replicates on the first axis."""
        edges = tiles.start + len(tiles) * np.arange(self._n_devices + 1) // self._n_devices
        counts = np.diff(edges)
        with precision(self._job.dtype):
            buffers = self._loop(self._inputs, np.column_stack([edges[:-1], counts]).astype(np.int32))

        def unpack(buffer: Floats) -> np.ndarray:
            shards = np.split(np.asarray(buffer), self._n_devices)
            used = np.concatenate([np.moveaxis(shard[:count], -1, 1) for shard, count in zip(shards, counts)])
            return used.reshape(len(tiles) * self._job.tile, *used.shape[2:])

        return jax.tree.map(unpack, buffers)
