"""Threads for calls into XLA, which leave the main thread free to hear Ctrl-C.

Python crashes if it shuts down around such a call. It waits for its threads first, but a second
Ctrl-C ends that wait, and JAX does not wait at all for a compilation that was interrupted.
"""

from __future__ import annotations

import atexit
import contextvars
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

POLL_SECONDS = 0.2  # short enough for the progress bar and Ctrl-C

_unfinished: set[Future[Any]] = set()
_blas_limits: list[Any] = []  # an entry for each job that is running
_blas_lock = threading.Lock()


class Threads(ThreadPoolExecutor):
    """Leaving its context cancels the calls that have not begun, and does not wait for the others."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        future = super().submit(contextvars.copy_context().run, function, *arguments, **options)
        _unfinished.add(future)
        future.add_done_callback(_unfinished.discard)
        return future

    def __exit__(self, *error: object) -> None:
        self.shutdown(wait=False, cancel_futures=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """While each core has a thread of ours. BLAS's own would only fight them, and cost a third of the time.

    The limit is the whole process's, so the first to enter sets it and the last to leave lifts it.
    """
    with _blas_lock:
        _blas_limits.append(_blas_limits[0] if _blas_limits else _blas_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController()


def in_thread(function: Callable[[], Any]) -> Any:
    with Threads(1, "rebjax") as threads:
        return result_of(threads.submit(function))


def result_of(future: Future[Any]) -> Any:
    try:
        while not wait([future], timeout=POLL_SECONDS).done:  # Windows cannot interrupt an endless wait
            pass
        return future.result()
    finally:
        future.cancel()


@atexit.register
def _outlast_calls() -> None:
    """From here on, Ctrl-C ends the process outright."""
    if _unfinished:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        wait(list(_unfinished))
