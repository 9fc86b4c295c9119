"""The cores and memory that this process may use: the machine's, within any container's or batch job's limits.

psutil knows the machine. No maintained library follows a cgroup up its tree, which is where SLURM puts its limits.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

from rebjax.errors import TooLargeError

_CGROUPS = PurePosixPath("/sys/fs/cgroup")


def cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroups("cpu"):
        share = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(share) == 2:
            limits.append(math.ceil(share[0] / share[1]))
    return min(limits + _slurm("CPUS_ON_NODE"))


def host_memory() -> int:
    """In bytes."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    megabytes = _slurm("MEM_PER_NODE") or [a * b for a, b in zip(_slurm("MEM_PER_CPU"), _slurm("CPUS_ON_NODE"))]
    return min(limits + [2**20 * size for size in megabytes] + _left_by_ulimit() + _dask_share())


def _left_by_ulimit() -> list[int]:
    """What `ulimit -v` leaves of this process's address space."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return [] if limit == psutil.RLIM_INFINITY else [max(limit - process.memory_info().vms, 1)]


def _dask_share() -> list[int]:
    """In a Dask task, the worker's limit over its threads. Dask kills a worker that exceeds it."""
    try:
        worker = sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):  # this is no task of Dask's
        return []
    limit = worker.memory_manager.memory_limit
    return [int(limit) // worker.state.nthreads] if limit else []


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


def _cgroups(controller: str) -> Iterator[PurePosixPath]:
    """Our groups of versions 1 and 2, and all above them. A container may show its own group as the root."""
    for line in _text(PurePosixPath("/proc/self/cgroup")).splitlines() or ["0::/", f"1:{controller}:/"]:
        names, _, path = line.partition(":")[2].partition(":")
        if not names or controller in names.split(","):
            own = PurePosixPath(path.lstrip("/"))
            for mount in {names, controller} if names else {""}:
                yield from (_CGROUPS / mount / part for part in (own, *own.parents))


def _numbers(*files: PurePosixPath) -> list[int]:
    """The positive numbers in these files. No limit is written as "max" or -1."""
    return _positive(" ".join(map(_text, files)))


def _slurm(name: str) -> list[int]:
    """What the job was given, for a site that does not enforce it by cgroups."""
    return _positive(os.environ.get(f"SLURM_{name}", ""))


def _positive(text: str) -> list[int]:
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]


def _text(path: PurePosixPath) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""
