"""Run a job's tiles on an executor's workers.

An executor can neither broadcast nor address a worker. So a task only names its job, and a worker
that lacks the job says so, and the task goes out again with the job in it. Few tasks wait in the
queue, so that this repeat is likely to reach the same worker, which is idle.
"""

from __future__ import annotations

import itertools
import os
import pickle
import platform
import threading
import uuid
from collections import OrderedDict, deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax

from rebjax.errors import InputError
from rebjax.runtime.device import Feed, Job
from rebjax.runtime.hardware import Hardware, default_devices
from rebjax.runtime.local import Chunk, Chunks, cut, local_chunks
from rebjax.runtime.progress import waiting
from rebjax.runtime.threads import POLL_SECONDS, result_of

MOST_TASKS = 64
_JOBS_KEPT = 4  # by a worker
_IMPORTED_BY = os.getpid()  # a forked worker inherits this
_FORKED = (
    "The executor forks its workers, and JAX hangs in a forked process. Start them afresh, as in "
    "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
)

Devices = tuple[Any, ...]


class _Task(NamedTuple):
    job: str  # a name that no other job has
    number: int  # with it no two tasks are equal, which Dask would take for one, and cancel together
    span: range
    rows: Any  # its own part of any feed


def hardware_of(executor: Any, devices: Devices, progress: bool | None) -> Hardware:
    """That of the first worker to answer. Threads of this process use its own `devices`."""
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(_FORKED)
    with waiting("waiting for a worker", progress):
        task = _plain(executor).submit(_own_hardware, uuid.uuid4().hex, os.getpid(), _shared(devices, executor))
        return result_of(task)


def _shared(devices: Devices, executor: Any) -> Devices | None:
    """A thread does not inherit `jax.default_device`, and another process has devices of its own."""
    return devices if isinstance(executor, ThreadPoolExecutor) and jax.default_device.value is not None else None


def remote_chunks(job: Job, spans: Sequence[range], executor: Any, workers: Hardware, devices: Devices) -> Chunks:
    executor, name, finish = _plain(executor), uuid.uuid4().hex, job.finish if job.finish_at_home else None
    sent = job._replace(finish=None if finish else job.finish, feed=job.feed and job.feed.of(range(0)))
    payload = sent if isinstance(executor, ThreadPoolExecutor) else _serialise(sent)
    pending, numbers = _task_spans(spans, max(job.tile, job.widest) * workers.n_devices), itertools.count()
    running: dict[Future[tuple[str, list[Chunk] | None]], _Task] = {}
    served: dict[str, int] = {}  # for each worker: the last task that went out with the job for its sake

    def submit(span: range, with_job: bool) -> int:
        task = _Task(name, next(numbers), span, job.feed and job.feed.of(span).rows)
        running[executor.submit(_work, *task, _shared(devices, executor), payload if with_job else None)] = task
        return task.number

    try:
        while pending or running:
            while pending and (payload is sent or len(running) < 1 + 2 * len(served)):
                submit(pending.popleft(), with_job=payload is sent)
            for future in wait(running, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED).done:
                task, (worker, parts) = running.pop(future), future.result()
                if parts is None and task.number > served.get(worker, -1):
                    served[worker] = submit(task.span, with_job=True)
                elif parts is None:  # the job was already on its way
                    pending.appendleft(task.span)
                served.setdefault(worker, -1)
                for first, outputs in parts or ():
                    yield first, outputs if finish is None else finish(outputs)
    finally:
        for future in running:
            future.cancel()


def _task_spans(spans: Sequence[range], unit: int) -> deque[range]:
    """A `unit` of replicates keeps all of one worker's devices busy."""
    pending, tasks = deque(span for span in spans if span), deque[range]()
    n_units = -(-sum(map(len, pending)) // (unit * MOST_TASKS))
    while pending:
        tasks.append(cut(pending, unit, n_units)[0])
    return tasks


def _plain(executor: Any) -> Any:
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor  # a Dask client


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


_jobs: OrderedDict[str, Job] = OrderedDict()
_lock = threading.Lock()


def _own_hardware(occasion: str, caller: int, devices: Devices | None) -> Hardware:
    if caller == _IMPORTED_BY != os.getpid():
        raise InputError(_FORKED)
    return Hardware.of(devices or default_devices())


def _work(
    name: str, number: int, span: range, rows: Any, devices: Devices | None, payload: Job | bytes | None
) -> tuple[str, Any]:
    """This worker's name, and its chunks, or None if it lacks the job. A task can be repeated after a loss."""
    worker, job = f"{platform.node()} {os.getpid()}", payload if isinstance(payload, Job) else _kept(name, payload)
    if job is None:
        return worker, None
    feed = job.feed and Feed(rows, job.feed.write, job.feed.width, span.start)
    return worker, list(local_chunks(job._replace(feed=feed), [span], devices or default_devices()))


def _kept(name: str, payload: bytes | None) -> Job | None:
    with _lock:
        if payload is not None:
            _jobs[name] = pickle.loads(payload)
        if name in _jobs:
            _jobs.move_to_end(name)
        while len(_jobs) > _JOBS_KEPT:
            _jobs.popitem(last=False)
        return _jobs.get(name)
