"""How a run is carried out: precision, tile size, devices, executor and progress. None of it changes the draws."""

from __future__ import annotations

import secrets
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from rebjax.common.arrays import PyTree
from rebjax.common.limits import BATCH
from rebjax.errors import InputError, UnknownArgument, flag, listing, whole_number
from rebjax.runtime.backend import require_no_trace
from rebjax.runtime.device import Job, Kernel
from rebjax.runtime.hardware import USUAL_COUNT, Hardware, default_devices, on_default_platform
from rebjax.runtime.keys import is_key, refuse_traced, seed_of
from rebjax.runtime.memory import Memory
from rebjax.runtime.remote import MOST_TASKS, hardware_of
from rebjax.runtime.resources import require_memory
from rebjax.runtime.tiles import FEWEST_LANES, numpy_tile
from rebjax.runtime.uncompiled import LONG_RUN, occasion_for

_OVERSTATED = 10  # how many times too high a footprint can be on an accelerator


Seed = int | np.random.Generator | jax.Array | None


def choose_seed(seed: Any) -> int:
    """A NumPy generator gives its next number, and a JAX key its words, which results record as any other seed."""
    refuse_traced(seed)
    if is_key(seed):
        return seed_of(seed)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(4), "little")
    return secrets.randbits(32) if seed is None else whole_number(seed, "seed", 0)


@dataclass(frozen=True)
class Settings:
    dtype: np.dtype
    devices: tuple[Any, ...]  # of this process
    batch_size: int | None = None
    executor: Any = None
    progress: bool | None = None
    workers: Hardware | None = None  # the executor's
    names_devices: bool = False  # the user chose them
    memory: Memory = field(default_factory=Memory, compare=False, repr=False)  # shared by the calls that follow a run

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
            raise UnknownArgument(
                f"This call has no argument {listing(others)}. Besides those that its help names, it takes "
                "dtype, batch_size, devices, executor and progress."
            )
        require_no_trace()
        chosen = _devices(devices)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
        if executor is not None and devices is not None:
            raise InputError("Pass devices or executor, not both: each worker uses its own devices.")
        progress = None if progress is None else flag(progress, "progress", "None shows a bar on long runs.")
        batch_size = None if batch_size is None else BATCH.checked(batch_size)
        dtype = None if dtype is None else checked_dtype(dtype)
        workers = None if executor is None else hardware_of(executor, chosen, progress)
        names_devices = devices is not None or jax.default_device.value is not None
        usual = np.dtype(np.float32 if (workers or chosen[0]).platform == "tpu" else np.float64)
        return cls(usual if dtype is None else dtype, chosen, batch_size, executor, progress, workers, names_devices)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices and executors belong to one process, so a pickled copy takes its new home's defaults."""
        return Settings.of, (self.dtype, self.batch_size)

    def usable(self) -> Settings:
        """For work that follows a run: without the executor, if that has since been closed."""
        try:
            if self.executor is not None:
                self.executor.submit(int)
        except Exception:  # each executor refuses in its own way
            return self.at_home()
        return self

    def at_home(self) -> Settings:
        return replace(self, executor=None, workers=None)

    @property
    def hardware(self) -> Hardware:
        return self.workers or Hardware.of(self.devices)

    def job(self, kernel: Kernel, inputs: PyTree, footprint: int, count: int, **others: Any) -> Job:
        """For `count` replicates of about `footprint` floats each. A CPU's tile never depends on `count`."""
        allows_numpy = self._allows_numpy(kernel, footprint)
        if allows_numpy and (occasion := occasion_for(kernel, inputs, count, self.memory)):
            tile = self.batch_size or numpy_tile(footprint * self.dtype.itemsize)
            return Job(kernel, inputs, tile, self.dtype, occasion=occasion, **others)
        hardware = self.hardware
        widest = hardware.widest(USUAL_COUNT if hardware.is_cpu else max(self._at_a_time(count), USUAL_COUNT))
        is_fixed = hardware.is_cpu or self.batch_size is not None
        job = Job(kernel, inputs, self.tile(footprint, widest), self.dtype, widest=0 if is_fixed else widest, **others)
        return job._replace(is_long=allows_numpy or count >= LONG_RUN)  # if it could do without a kernel, it is long

    def _allows_numpy(self, kernel: Kernel, footprint: int) -> bool:
        """Only a kernel that says so runs on NumPy arrays, in place of the float64 of one CPU that nobody named."""
        is_one_cpu = self.hardware.is_cpu and self.hardware.n_devices == 1 and not self.names_devices
        is_vast = self.tile(footprint) < FEWEST_LANES and self.batch_size is None
        return getattr(kernel, "takes_numpy", False) and is_one_cpu and self.dtype == np.float64 and not is_vast

    def outer_job(self, kernel: Kernel, inputs: PyTree, footprint: int, lanes: int, count: int) -> Job:
        """For `count` data sets, of which each is bootstrapped inside the kernel, `lanes` replicates at a time."""
        if (hardware := self.hardware).is_cpu:
            return Job(kernel, inputs, min(4, self.tile(footprint)), self.dtype, is_outer=True)
        widest = hardware.widest(self._at_a_time(count), lanes)
        tile = hardware.tile(footprint * self.dtype.itemsize * lanes, widest)
        return Job(kernel, inputs, tile, self.dtype, widest=widest, is_outer=True)

    def tile(self, footprint: int, widest: int = 2**14) -> int:
        """Replicates per tile, by their footprint alone."""
        needed, hardware = footprint * self.dtype.itemsize, self.hardware
        least = needed if hardware.is_cpu else needed / _OVERSTATED
        if self.batch_size is not None:
            require_memory(least * self.batch_size, f"batch_size={self.batch_size}", "Lower it.", hardware.memory)
            return self.batch_size
        require_memory(least, "One replicate", "Use dtype='float32', or a larger device.", hardware.memory)
        return hardware.tile(needed, widest)

    def _at_a_time(self, count: int) -> int:
        """How many of them one machine is given."""
        return count if self.executor is None else -(-count // MOST_TASKS)


def _devices(devices: Any) -> tuple[Any, ...]:
    local = on_default_platform()
    if devices is None:
        return default_devices()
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


def checked_dtype(dtype: Any) -> np.dtype:
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")
