"""Threads for calls into XLA, which leave the main thread free to hear Ctrl-C.

Python crashes if it shuts down around such a call. It waits for its threads first, but a second
Ctrl-C ends that wait, and JAX does not wait at all for a compilation that was interrupted.
"""

from __future__ import annotations

import atexit
import contextvars
import signal
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

POLL_SECONDS = 0.2  # short enough for the progress bar and Ctrl-C

_unfinished: set[Future[Any]] = set()


class Threads(ThreadPoolExecutor):
    """Leaving its context cancels the calls that have not begun, and does not wait for the others."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        future = super().submit(contextvars.copy_context().run, function, *arguments, **options)
        _unfinished.add(future)
        future.add_done_callback(_unfinished.discard)
        return future

    def __exit__(self, *error: object) -> None:
        self.shutdown(wait=False, cancel_futures=True)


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
