"""Precision, devices and memory. Nothing here changes JAX's global configuration."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from rebjax.arrays import PyTree
from rebjax.errors import TooLargeError
from rebjax.runtime.compiling import compiled
from rebjax.runtime.program import Program
from rebjax.runtime.threads import in_thread

_SMALL_ARRAY = 10**6  # elements


@contextmanager
def precision(dtype: DTypeLike = np.float64) -> Iterator[None]:
    """The settings that kernels are written for, whatever the user's are. Each thread enters its own."""
    with (
        jax.enable_x64(np.dtype(dtype) == np.float64),
        jax.default_matmul_precision("highest"),  # a TPU would use bfloat16, and a GPU TF32
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.set_mesh(None),
        jax.disable_jit(False),
        jax.debug_nans(False),  # a failed replicate is NaN
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        jax.threefry_partitionable(True),
    ):
        yield


@contextmanager
def on_host(dtype: DTypeLike = np.float64) -> Iterator[None]:
    """The CPU, for the small jobs around a run: the first fit, pools, derived columns."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # the user has restricted JAX to an accelerator
        device = None
    with precision(dtype), jax.default_device(device):
        yield


def host_function(function: Callable[..., Any], static: int = 0, brief: bool = True) -> Callable[..., Any]:
    """Jit `function` for `on_host`, with its first `static` arguments static. It returns NumPy arrays.

    `brief` says that it passes over its arguments only a few times.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        fixed, arrays = arguments[:static], arguments[static:]
        # These run once, so on small data all their time goes to compiling.
        small = brief and max(map(np.size, jax.tree.leaves(arrays))) < _SMALL_ARRAY
        options = compiler_options("cpu") | (_supported(xla_backend_optimization_level=0) if small else {})
        with on_host():
            code = compiled((function, fixed), lambda: functools.partial(function, *fixed), options, *arrays)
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


def compiler_options(platform: str) -> dict[str, Any]:
    """On a CPU: 512-bit vectors, the code generator that compiles faster, loops left to our threads, barriers kept.

    Of YNNPACK it takes only matrix products: in jaxlib 0.10.2 its fused sums can return garbage.
    """
    if platform != "cpu":
        return {}
    return (
        _supported(xla_cpu_prefer_vector_width=512)
        | _supported(xla_cpu_use_fusion_emitters=False)
        | _supported(xla_cpu_experimental_ynn_fusion_type="LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
        | _supported(xla_disable_hlo_passes="cpu-parallel-task-assigner,cse_barrier_expander")
    )


@functools.cache
def _supported(**options: Any) -> dict[str, Any]:
    """The options if this XLA knows them, since they come and go between releases."""
    try:
        with on_host():
            in_thread(jax.jit(jax.lax.optimization_barrier, compiler_options=options).lower(0.0).compile)
    except RuntimeError:
        return {}
    return options


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_memory() -> int:
    """Bytes of memory that this process may use at most."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=64 * 10**9)


def free_memory(device: Any) -> int:
    if device.platform == "cpu":
        return host_memory()
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 8 * 10**9) - stats.get("bytes_in_use", 0)


def require_memory(needed: float, what: str, way_out: str, available: float | None = None) -> None:
    available = host_memory() if available is None else available
    if needed > 0.8 * available:
        raise TooLargeError(
            f"{what} would take {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB is all there is. {way_out}"
        )
