"""Run a job's tiles on this machine's devices, from host threads."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from rebjax.common.arrays import PyTree
from rebjax.runtime.device import Job, Loaded
from rebjax.runtime.resources import cores, host_memory
from rebjax.runtime.threads import POLL_SECONDS, Threads, one_blas_thread
from rebjax.runtime.uncompiled import Uncompiled

Chunk = tuple[int, PyTree]
"""The number of a chunk's first replicate, and its arrays with the replicates first."""
Chunks = Generator[Chunk, None, None]

_affordable: WeakKeyDictionary[Any, int] = WeakKeyDictionary()  # tiles for one call, by each kernel's last run


def cut(pending: deque[range], tile: int, n_tiles: int) -> tuple[range, range]:
    """Take up to `n_tiles` tiles off the front: the replicates wanted, and the tiles that hold them."""
    span = pending.popleft()
    first = span.start // tile
    stop = min(span.stop, (first + n_tiles) * tile)
    if stop < span.stop:
        pending.appendleft(range(stop, span.stop))
    return range(span.start, stop), range(first, -(-stop // tile))


def local_chunks(job: Job, spans: Sequence[range], devices: tuple[jax.Device, ...]) -> Chunks:
    loaded = Loaded(job, devices) if job.occasion is None else Uncompiled(job)
    n_devices = len(devices) if job.occasion is None else 1
    # On a CPU, a thread per core with tiles of its own beats leaving the cores to XLA.
    n_threads = min(cores(), max(1, host_memory() // 2**30)) if devices[0].platform == "cpu" and n_devices == 1 else 1
    pending, tile = deque(span for span in spans if span), loaded.tile
    running: set[Future[tuple[range, PyTree, float]]] = set()
    is_quick = job.feed is not None and not job.is_outer
    affordable = loaded.capacity if is_quick or not loaded.code else _affordable.get(loaded.code, 1)

    def call(span: range, tiles: range) -> tuple[range, PyTree, float]:
        started, skip = time.perf_counter(), span.start - tiles.start * tile
        outputs = jax.tree.map(lambda values: values[skip : skip + len(span)], loaded(tiles, span.stop))
        return span, outputs, (time.perf_counter() - started) / len(tiles)

    with Threads(n_threads, "rebjax") as threads, one_blas_thread():
        while pending or running:
            share = -(-sum(map(len, pending)) // (tile * n_threads))
            while pending and len(running) < n_threads:
                n_tiles = -(-min(affordable, share, loaded.capacity) // n_devices) * n_devices
                running.add(threads.submit(call, *cut(pending, tile, max(n_tiles, n_devices))))
            done, running = wait(running, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED)
            for future in done:
                span, outputs, seconds_per_tile = future.result()
                # Each call pages in its working memory afresh, so slow tiles are worth a longer call.
                affordable = int(np.clip(20 * seconds_per_tile, POLL_SECONDS, 1.5) / seconds_per_tile)
                if loaded.code:
                    _affordable[loaded.code] = affordable
                yield span.start, outputs if job.finish is None else job.finish(outputs)
