"""A name for a kernel that is known before it is traced, and that changes whenever its machine code could."""

from __future__ import annotations

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from types import NoneType
from typing import Any

import jax
import jaxlib
import numpy as np

from rebjax.runtime.primitives import core, home_of

_PACKAGE = Path(__file__).resolve().parent.parent
_VERSIONED = ("rebjax", "jax", "jaxlib", "numpy", "builtins")  # whose code the name covers
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_JAX_CACHE = "jax_compilation_cache_dir"  # often a new folder for each job, and no part of any code
_UNSTEADY = ("mhz", "bogomips", "clock", "processor", "apicid", "core id", "physical id")  # lines of /proc/cpuinfo


class _Unnameable(Exception):
    pass


def fingerprint(key: Any, devices: Sequence[jax.Device]) -> str | None:
    """None if the key holds anything of the user's own, such as a scheme's class, whose code could change unseen."""
    if _SOURCES is None or _stamps() != _SOURCES[0]:  # the files are no longer the code that is running
        return None
    try:
        own = _described(key)
    except _Unnameable:
        return None
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, devices[0].client.platform_version
    chips = [(one.platform, one.device_kind, one.id, getattr(one, "compute_capability", "")) for one in devices]
    chosen = {name: value for name, value in jax.config.values.items() if name != _JAX_CACHE}
    settings = sorted(chosen.items()), [os.environ.get(name) for name in _VARIABLES]
    return hashlib.sha256(repr((own, _SOURCES[1], versions, processor(), chips, settings)).encode()).hexdigest()


def _described(value: Any) -> Any:
    """Nested tuples of plain values, whose text is the same in every process."""
    if value is NoneType or type(value) in (NoneType, bool, int, float, complex, str):
        return value
    if isinstance(value, bytes):
        return "bytes", hashlib.sha256(value).hexdigest()
    if isinstance(value, range):
        return repr(value)
    if isinstance(value, np.dtype):
        return "dtype", repr(value)
    if isinstance(value, np.generic | np.ndarray) and value.dtype != object:
        return "array", repr(value.dtype), value.shape, _described(value.tobytes())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _described(value.node_data()), _described(value.children())
    if isinstance(value, enum.Enum):
        return _name(type(value)), value.name
    if isinstance(value, tuple | list):
        return _name(type(value)), *map(_described, value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _name(type(value)), *(_described(getattr(value, field.name)) for field in dataclasses.fields(value))
    if not callable(value) and isinstance(value, core().Primitive):
        return "primitive", value.name, _covered(*home_of(value) or ("", ""))
    return _name(value)


def _name(value: Any) -> str:
    """Of a class or function that is found again under that name, and so has no variables of its own."""
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "")
    found = functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
    if found is not value:
        raise _Unnameable
    return _covered(module, name)


def _covered(module: str, name: str) -> str:
    if module.partition(".")[0] not in _VERSIONED:
        raise _Unnameable
    return f"{module}:{name}"


@functools.cache
def processor() -> str:
    """Its model and instruction sets. Where the system does not list those, this very machine."""
    lines = []
    try:
        with open("/proc/cpuinfo", errors="replace") as file:
            while (line := file.readline()).strip():
                lines += [] if any(word in line.partition(":")[0].lower() for word in _UNSTEADY) else [line]
    except OSError:
        pass
    return "".join(lines) if len(lines) > 2 else repr(tuple(platform.uname()))


def _stamps() -> list[tuple[str, int, int]] | None:
    try:
        paths = sorted(f"{folder}/{name}" for folder, _, names in os.walk(_PACKAGE) for name in names)
        return [(path, (stat := os.stat(path)).st_mtime_ns, stat.st_size) for path in paths if path.endswith(".py")]
    except OSError:
        return None


def _sources() -> tuple[Any, str] | None:
    """When each source file was written, and a digest of them all; None without sources."""
    stamps, digest = _stamps(), hashlib.sha256()
    try:
        for path, _, size in stamps or ():
            with open(path, "rb") as file:
                digest.update(f"{path.removeprefix(str(_PACKAGE))} {size}".encode() + file.read())
    except OSError:
        return None
    return (stamps, digest.hexdigest()) if stamps else None


_SOURCES = _sources()
