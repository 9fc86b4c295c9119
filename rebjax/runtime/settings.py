"""How a run is carried out: precision, tile size, devices, executor and progress. None of it changes the draws."""

from __future__ import annotations

import secrets
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from rebjax.errors import InputError, listing, whole_number
from rebjax.runtime.backend import free_memory, require_memory

_CACHE_BYTES = 8 * 2**20  # a CPU tile's working set
_CPU_TILE_BYTES = 400 * 2**20


class _UnknownArgument(InputError, TypeError):
    pass


def choose_seed(seed: Any) -> int:
    return secrets.randbits(32) if seed is None else whole_number(seed, "seed", 0)


@dataclass(frozen=True)
class Settings:
    dtype: np.dtype
    devices: tuple[Any, ...]
    batch_size: int | None = None
    executor: Any = None
    progress: bool | None = None

    @classmethod
    def of(
        cls,
        dtype: Any = None,
        batch_size: Any = None,
        devices: Any = None,
        executor: Any = None,
        progress: Any = None,
        **others: Any,
    ) -> Settings:
        """Validate the user's arguments and fill in the defaults."""
        if others:
            raise _UnknownArgument(
                f"This call has no argument {listing(others)}. Besides those that its help names, it takes "
                "dtype, batch_size, devices, executor and progress."
            )
        chosen = _devices(devices)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
        if executor is not None and devices is not None:
            raise InputError("Pass devices or executor, not both: each worker uses its own devices.")
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r}.")
        batch_size = None if batch_size is None else whole_number(batch_size, "batch_size")
        return cls(_dtype(dtype, chosen[0].platform), chosen, batch_size, executor, progress)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices and executors belong to one process, so a pickled copy takes its new home's defaults."""
        return Settings.of, (self.dtype, self.batch_size)

    def usable(self) -> Settings:
        """For work that follows a run: without the executor, if that has since been closed."""
        try:
            if self.executor is not None:
                self.executor.submit(int)
        except Exception:  # each executor refuses in its own way
            return replace(self, executor=None)
        return self

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    def tile(self, footprint: int) -> int:
        """Replicates per tile, given the floats that each needs. It never depends on B."""
        needed, memory = footprint * self.dtype.itemsize, min(map(free_memory, self.devices))
        if self.batch_size is not None:
            require_memory(needed * self.batch_size, f"batch_size={self.batch_size}", "Lower it.", memory)
            return self.batch_size
        require_memory(needed, "One replicate", "Use dtype='float32', or a larger device.", memory)
        if self.on_cpu:  # stay in cache, but keep enough lanes to vectorise
            best = min(np.clip(_CACHE_BYTES // needed, 16, 256), _CPU_TILE_BYTES // needed)
        else:
            best = min(memory // 4 // needed, 2**14)
        return 2 ** int(np.log2(max(best, 1)))

    def outer_tile(self, footprint: int) -> int:
        """Data sets per tile, when each is bootstrapped in tiles of its own."""
        if self.on_cpu:
            return min(4, self.tile(footprint))
        room = min(map(free_memory, self.devices)) // 2 // (footprint * self.dtype.itemsize * self.tile(footprint))
        return 2 ** int(np.log2(np.clip(room, 1, 64)))


def _devices(devices: Any) -> tuple[Any, ...]:
    local = jax.local_devices()
    if devices is None:
        return tuple(local[:1] if local[0].platform == "cpu" else local)
    if isinstance(devices, str):
        try:
            return tuple(jax.local_devices(backend=devices))
        except RuntimeError as error:
            raise InputError(f"devices={devices!r} is not available; JAX has {local}.") from error
    if isinstance(devices, int | np.integer):
        if whole_number(devices, "devices") > len(local):
            raise InputError(f"devices={devices} asks for more than the {len(local)} that JAX has: {local}.")
        return tuple(local[:devices])
    chosen = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
    are_devices = all(isinstance(device, jax.Device) for device in chosen)
    if not (are_devices and len({d.platform for d in chosen}) == 1 and len(set(chosen)) == len(chosen)):
        raise InputError(
            f"devices must be a count, a platform name or distinct JAX devices of one kind, not {devices!r}."
        )
    return chosen


def _dtype(dtype: Any, platform: str) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float32 if platform == "tpu" else np.float64)
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
