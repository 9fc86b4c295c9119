"""Hand a job's tiles to host threads or to an executor, and gather the results."""

from __future__ import annotations

import functools
import pickle
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Any

import jax
import numpy as np

from rebjax.arrays import PyTree
from rebjax.errors import InputError
from rebjax.runtime.backend import cores, host_memory
from rebjax.runtime.device import Job, Loaded
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.settings import Settings
from rebjax.runtime.threads import Threads

_CALL_SECONDS = 0.2  # short enough for the progress bar and Ctrl-C
_MOST_TASKS = 64

Chunk = tuple[int, PyTree]
"""The number of a chunk's first replicate, and its arrays with the replicates first."""
Chunks = Generator[Chunk, None, None]


def chunks(job: Job, spans: Sequence[range], settings: Settings, at_once: bool = False) -> closing[Chunks]:
    """Compute these spans of replicates, in any order. Leaving the context cancels what is left.

    Tiles always start at multiples of the tile size, so a replicate is computed in the same lane of
    the same tile however the work is divided. `at_once` gives each thread all its tiles in one call.
    """
    if settings.executor is None:
        return closing(_local_chunks(job, spans, settings, at_once))
    return closing(_remote_chunks(job, spans, settings.executor))


def collect(job: Job, span: range, settings: Settings, label: str = "", at_once: bool = False) -> PyTree:
    """The job's arrays for one span of replicates, in order."""
    whole = None
    with progress_bar(settings.progress, len(span), label) as bar, chunks(job, [span], settings, at_once) as parts:
        for first, part in parts:
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((len(span), *a.shape[1:]), a.dtype), part)
            for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part)):
                target[first - span.start :][: len(values)] = values
            bar.update(len(values))
    return whole


def _cut(pending: deque[range], tile: int, n_tiles: int) -> tuple[range, range]:
    """Take up to `n_tiles` tiles off the front: the replicates wanted, and the tiles that hold them."""
    span = pending.popleft()
    first = span.start // tile
    stop = min(span.stop, (first + n_tiles) * tile)
    if stop < span.stop:
        pending.appendleft(range(stop, span.stop))
    return range(span.start, stop), range(first, -(-stop // tile))


def _local_chunks(job: Job, spans: Sequence[range], settings: Settings, at_once: bool = False) -> Chunks:
    loaded, n_devices = Loaded(job, settings.devices), len(settings.devices)
    # On a CPU, a thread per core with tiles of its own beats leaving the cores to XLA.
    n_threads = min(cores(), max(1, host_memory() // 2**30)) if settings.on_cpu and n_devices == 1 else 1
    pending = deque(span for span in spans if span)
    running: set[Future[tuple[range, PyTree, float]]] = set()
    affordable = loaded.capacity if at_once else n_devices

    def call(span: range, tiles: range) -> tuple[range, PyTree, float]:
        started, skip = time.perf_counter(), span.start - tiles.start * job.tile
        outputs = jax.tree.map(lambda values: values[skip : skip + len(span)], loaded(tiles))
        return span, outputs, (time.perf_counter() - started) / len(tiles)

    with Threads(n_threads, "rebjax") as threads:
        while pending or running:
            share = -(-sum(map(len, pending)) // (job.tile * n_threads))
            while pending and len(running) < n_threads:
                n_tiles = max(n_devices, min(affordable, share, loaded.capacity) // n_devices * n_devices)
                running.add(threads.submit(call, *_cut(pending, job.tile, n_tiles)))
            done, running = wait(running, timeout=_CALL_SECONDS, return_when=FIRST_COMPLETED)
            for future in done:
                span, outputs, seconds_per_tile = future.result()
                # Each call pages in its working memory afresh, so slow tiles are worth a longer call.
                affordable = int(np.clip(12 * seconds_per_tile, _CALL_SECONDS, 1.5) / seconds_per_tile)
                yield span.start, outputs if job.finish is None else job.finish(outputs)


def _remote_chunks(job: Job, spans: Sequence[range], executor: Any) -> Chunks:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    finish = job.finish if job.finish_at_home else None
    sent = job if finish is None else job._replace(finish=None)
    payload = sent if isinstance(executor, ThreadPoolExecutor) else _serialise(sent)
    pending = deque(span for span in spans if span)
    n_tiles = -(-sum(map(len, pending)) // (job.tile * _MOST_TASKS))
    running: set[Future[list[Chunk]]] = set()
    try:
        while pending:
            running.add(executor.submit(_work, payload, _cut(pending, job.tile, n_tiles)[0]))
        while running:
            done, running = wait(running, timeout=_CALL_SECONDS, return_when=FIRST_COMPLETED)
            for future in done:
                for first, outputs in future.result():
                    yield first, outputs if finish is None else finish(outputs)
    finally:
        for future in running:
            future.cancel()


def _serialise(job: Job) -> bytes:
    try:
        from cloudpickle import dumps
    except ImportError:
        dumps = pickle.dumps
    try:
        return dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"The statistic cannot be sent to the executor's workers ({error}). "
            "Define it at the top level of a module, or install cloudpickle."
        ) from error


_deserialise = functools.lru_cache(maxsize=2)(pickle.loads)


def _work(payload: Job | bytes, span: range) -> list[Chunk]:
    """One task. It depends on its arguments alone, so it can be repeated after a worker is lost."""
    job = payload if isinstance(payload, Job) else _deserialise(payload)
    return list(_local_chunks(job, [span], Settings.of(job.dtype)))
