"""Precision, and small jobs on the host. Nothing here changes JAX's global configuration."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import PyTree
from rebjax.runtime.compiling import compiled
from rebjax.runtime.keys import refuse_trace
from rebjax.runtime.program import Program

_SMALL_ARRAY = 10**6  # elements


@contextmanager
def arithmetic(dtype: DTypeLike) -> Iterator[None]:
    """The settings that traced code is written for, whatever the user's are. It can be entered under their trace."""
    with (
        jax.enable_x64(np.dtype(dtype) == np.float64),
        jax.default_matmul_precision("highest"),  # a TPU would use bfloat16, and a GPU TF32
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
    ):
        yield


@contextmanager
def precision(dtype: DTypeLike = np.float64) -> Iterator[None]:
    """Those, and the settings under which kernels are run. Each thread enters its own."""
    with (
        arithmetic(dtype),
        _without_a_mesh(),
        jax.disable_jit(False),
        jax.debug_nans(False),  # a failed replicate is NaN
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def require_no_trace() -> None:
    """Refuse a run under a user's `jit`, `vmap` or `grad`."""
    with _without_a_mesh():
        pass


def _without_a_mesh() -> AbstractContextManager[Any]:
    try:
        return jax.set_mesh(None)
    except ValueError:  # it is only allowed outside any trace, and so is a kernel
        refuse_trace()


@contextmanager
def on_host(dtype: DTypeLike = np.float64) -> Iterator[None]:
    """The CPU, for the small jobs around a run: a user's statistics and laws."""
    with precision(dtype), jax.default_device(host_device()):
        yield


def host_device() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # the user has restricted JAX to an accelerator
        return jax.local_devices()[0]


def host_function(function: Callable[..., Any], static: int = 0, brief: bool = True) -> Callable[..., Any]:
    """Jit `function` for `on_host`, with its first `static` arguments static. It returns NumPy arrays.

    `brief` says that it passes over its arguments only a few times.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        fixed, arrays = arguments[:static], arguments[static:]
        # These run once, so on small data all their time goes to compiling.
        small = brief and max(map(np.size, jax.tree.leaves(arrays))) < _SMALL_ARRAY
        make = functools.partial(functools.partial, function, *fixed)
        with on_host():
            code = compiled((function, fixed), make, [host_device()], *arrays, brief=small)
            return jax.tree.map(np.asarray, code(*arrays))

    return call


def cast(arrays: PyTree, dtype: DTypeLike) -> PyTree:
    """Give a tree's floats this dtype, and make its signed integers 32-bit. A program keeps its own types."""

    def convert(values: PyTree) -> PyTree:
        if isinstance(values, Program):
            return values
        values = np.asarray(values)
        target = dtype if values.dtype.kind == "f" else np.int32 if values.dtype == np.int64 else values.dtype
        return values.astype(target, copy=False)

    return jax.tree.map(convert, arrays, is_leaf=lambda node: isinstance(node, Program))
