"""A function of one replicate that, under a user's `vmap`, runs as the batched code behind it.

The solvers take a batch on their last axis. Here each is a JAX primitive whose operands have any number of leading
*batch axes*, and `vmap` only adds one more. The batched code is traced once, when the user's program is lowered and
its batch and platform are known. There the batch axes become the solver's lanes, which a CPU takes in tiles.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType, PartitionSpec

from rebjax.common.arrays import PyTree, long_run, target
from rebjax.errors import InputError
from rebjax.runtime.backend import arithmetic
from rebjax.runtime.hardening import hardened
from rebjax.runtime.tiles import cpu_tile

_LONG = 10_000  # lanes, from which a faster program is worth more compiling


@dataclass(frozen=True, eq=False)
class Lanewise:
    """Call it with one replicate's arguments, which are trees of arrays without the last axis."""

    function: Callable[..., PyTree]  # of batches, in which an argument that all lanes share has one lane
    result: PyTree  # of one replicate, for its shapes and dtypes
    dtype: np.dtype
    footprint: int  # floats of one replicate

    def __call__(self, *arguments: PyTree) -> PyTree:
        operands, tree = jax.tree.flatten(arguments)
        results = lanewise_p.bind(*_varying_alike(operands), lanewise=self, tree=tree, n_axes=0)
        return jax.tree.unflatten(jax.tree.structure(self.result), results)

    @cached_property
    def outside_jit(self) -> Callable[..., Any]:
        """Its machine code lives as long as this object does."""
        return jax.jit(partial(lanewise_p.bind, lanewise=self), static_argnames=("tree", "n_axes"))


def _varying_alike(operands: list[Any]) -> list[Any]:
    """Inside `shard_map`, let each operand differ between the devices wherever any of them does."""
    varying = [jax.typeof(operand).manual_axis_type.varying for operand in operands]
    lacking = [tuple(frozenset().union(*varying) - own) for own in varying]
    return [lax.pcast(one, axes, to="varying") if axes else one for one, axes in zip(operands, lacking)]


def _batch_shape(operands: Any, n_axes: int) -> tuple[int, ...]:
    return np.broadcast_shapes(*(operand.shape[:n_axes] for operand in operands))


def _batch_spec(operands: Any, n_axes: int) -> list[Any]:
    """The mesh axes over which each batch axis is split, if the operands' types say so."""
    specs = [[*operand.sharding.spec, *[None] * n_axes] for operand in operands]
    return [next((spec[axis] for spec in specs if spec[axis] is not None), None) for axis in range(n_axes)]


def _result_types(*operands: Any, lanewise: Lanewise, tree: Any, n_axes: int) -> list[Any]:
    """Results are spread over the devices as the batch is. Inside `shard_map` they vary as the operands do."""
    like, spec = operands[0], PartitionSpec(*_batch_spec(operands, n_axes))
    shape, sharding = _batch_shape(operands, n_axes), like.sharding.update(spec=spec)
    return [
        like.update(shape=shape + one.shape, dtype=one.dtype, sharding=sharding, weak_type=False)
        for one in jax.tree.leaves(lanewise.result)
    ]


def _with_another_axis(operands: Any, axes: Any, *, n_axes: int, **options: Any) -> tuple[list[Any], list[int]]:
    moved = [one[None] if axis is None else jnp.moveaxis(one, axis, 0) for one, axis in zip(operands, axes)]
    results = lanewise_p.bind(*moved, n_axes=n_axes + 1, **options)
    return results, [0] * len(results)


def _refuse_derivative(*arguments: Any, **options: Any) -> NoReturn:
    """A solver's first derivatives are such a primitive themselves."""
    raise InputError("A solver has first derivatives only. For second ones, take differences of its gradient.")


def _lowered(platform: str, context: Any, *operands: Any, **options: Any) -> Any:
    """Inside `shard_map` each device has its own plain arrays, whose types need no longer say so."""

    def plain(types: Any) -> list[Any]:
        return [one.update(manual_axis_type=ManualAxisType()) for one in types]

    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    n_devices = getattr(context.module_context.axis_context, "num_devices", 1)  # which `shard_map` leaves at one
    return mlir.lower_fun(partial(_written_out, platform, n_devices))(context, *operands, **options)


def _written_out(
    platform: str, n_devices: int, *operands: Any, lanewise: Lanewise, tree: Any, n_axes: int
) -> list[Any]:
    """The primitive as ordinary operations. Where the batch is split by its type, each device takes its own part."""
    over_lanes = partial(_over_lanes, platform, lanewise, tree, n_axes)
    types = [jax.typeof(operand) for operand in operands]
    spec, mesh = _batch_spec(types, n_axes), types[0].sharding.mesh
    if not mesh.explicit_axes:
        return over_lanes(n_devices > 1, *operands)
    in_specs = tuple(
        PartitionSpec(*(names if size > 1 else None for names, size in zip(spec, one.shape))) for one in operands
    )
    whole_rows = [jax.sharding.reshard(one, jax.NamedSharding(mesh, own)) for one, own in zip(operands, in_specs)]
    on_one_device = partial(over_lanes, False)
    split = jax.shard_map(on_one_device, mesh=mesh, in_specs=in_specs, out_specs=PartitionSpec(*spec), check_vma=False)
    return split(*whole_rows)


def _over_lanes(platform: str, lanewise: Lanewise, tree: Any, n_axes: int, is_split: bool, *operands: Any) -> list[Any]:
    """A batch that the compiler may have split among devices is not cut into tiles as well."""
    shape = _batch_shape(operands, n_axes)
    count = math.prod(shape)
    results = jax.tree.leaves(lanewise.result)
    if not count:
        return [jnp.zeros(shape + one.shape, one.dtype) for one in results]

    def on_one_axis(operand: Any) -> Any:
        own = operand.shape[n_axes:]
        if math.prod(operand.shape[:n_axes]) == 1:
            return operand.reshape(1, *own)
        return jnp.broadcast_to(operand, shape + own).reshape(count, *own)

    def of_tile(*parts: Any) -> list[Any]:
        width = max(map(len, parts))
        arguments = jax.tree.unflatten(tree, [jnp.moveaxis(part, 0, -1) for part in parts])
        outputs = zip(jax.tree.leaves(lanewise.function(*arguments)), results, strict=True)
        whole = (jnp.broadcast_to(output, (*one.shape, width)).astype(one.dtype) for output, one in outputs)
        return [jnp.moveaxis(output, -1, 0) for output in whole]

    tile = cpu_tile(lanewise.footprint * lanewise.dtype.itemsize)
    with arithmetic(lanewise.dtype), target(platform), long_run(count >= _LONG):
        flat = [on_one_axis(operand) for operand in operands]
        if platform != "cpu":
            outputs = of_tile(*flat)
        elif count <= tile or is_split:
            outputs = hardened(of_tile, *flat)
        else:
            outputs = _in_tiles(partial(hardened, of_tile), flat, results, tile)
        return [output.reshape(shape + output.shape[1:]) for output in outputs]


def _in_tiles(of_tile: Callable[..., list[Any]], operands: list[Any], results: list[Any], tile: int) -> list[Any]:
    """The last tile overlaps the one before it, so that nothing is padded or copied."""
    count = max(map(len, operands))

    def step(k: Any, outputs: list[Any]) -> list[Any]:
        first = jnp.minimum(k * tile, count - tile)
        parts = (one if len(one) == 1 else lax.dynamic_slice_in_dim(one, first, tile) for one in operands)
        return [lax.dynamic_update_slice_in_dim(whole, part, first, 0) for whole, part in zip(outputs, of_tile(*parts))]

    empty = [jnp.zeros((count, *one.shape), one.dtype) for one in results]
    return lax.fori_loop(np.int32(0), np.int32(-(-count // tile)), step, empty)


lanewise_p = Primitive("rebjax_lanewise")
lanewise_p.multiple_results = True
lanewise_p.def_impl(lambda *operands, lanewise, **options: lanewise.outside_jit(*operands, **options))
lanewise_p.def_abstract_eval(_result_types)
ad.primitive_jvps[lanewise_p] = _refuse_derivative
batching.primitive_batchers[lanewise_p] = _with_another_axis
mlir.register_lowering(lanewise_p, partial(_lowered, "accelerator"))
mlir.register_lowering(lanewise_p, partial(_lowered, "cpu"), platform="cpu")
