"""The devices that will run a job, and the tiles that suit them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from rebjax.common.arrays import rounded_up
from rebjax.runtime.device import MEMORY_SHARE, halved
from rebjax.runtime.resources import free_memory
from rebjax.runtime.tiles import cpu_tile

USUAL_COUNT = 2000  # replicates; fewer get the same tiles, and so the same kernel
_FULL = 2**16  # lanes that keep an accelerator busy


def on_default_platform() -> list[Any]:
    """The local devices of the kind that `jax.default_device` names, as a device or as a platform."""
    chosen = jax.default_device.value
    return jax.local_devices() if chosen is None else jax.local_devices(backend=getattr(chosen, "platform", chosen))


def default_devices() -> tuple[Any, ...]:
    """The device that `jax.default_device` names, or else every local accelerator, or else one CPU."""
    if isinstance(chosen := jax.default_device.value, jax.Device):
        return (chosen,)
    local = on_default_platform()
    return tuple(local[:1] if local[0].platform == "cpu" else local)


class Hardware(NamedTuple):
    """One machine's devices. Unlike them, this can be sent to another process."""

    platform: str
    n_devices: int
    memory: int  # free bytes on the fullest

    @classmethod
    def of(cls, devices: Sequence[Any]) -> Hardware:
        return cls(devices[0].platform, len(devices), min(map(free_memory, devices)))

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    def widest(self, count: int, lanes: int = 1) -> int:
        """The tile that shares out `count` items among the devices, and no more than fills one if each has `lanes`."""
        return min(rounded_up(-(-count // self.n_devices), 4), halved(_FULL, _FULL / lanes))

    def tile(self, needed: int, widest: int) -> int:
        """Items per tile, given a rough figure for the bytes of each."""
        if not self.is_cpu:
            return halved(widest, MEMORY_SHARE * self.memory / needed)
        return cpu_tile(needed, widest, MEMORY_SHARE * self.memory)
