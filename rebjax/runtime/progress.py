"""The progress bar, and the line that says what a wait is for.

By default they appear only for a person who is watching, and only after a second.
"""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

_Call = TypeVar("_Call", bound=Callable[..., Any])
_DELAY_SECONDS, _TICK_SECONDS = 1.0, 0.2


class Bar:
    """It shows nothing unless it is given a tqdm bar."""

    def __init__(self, shown: Any = None) -> None:
        self.shown, self._lock, self._notes = shown, threading.Lock(), [""]

    def update(self, count: int) -> None:
        if self.shown is not None:
            with self._lock:
                note = self._notes[-1]
                self.shown.set_postfix_str("" if note == self.shown.desc else note, refresh=False)
                self.shown.update(count)

    @contextmanager
    def noting(self, note: str) -> Iterator[None]:
        self._notes.append(note)
        try:
            yield
        finally:
            self._notes.remove(note)


_current: ContextVar[Bar | None] = ContextVar("bar", default=None)


@contextmanager
def progress_bar(progress: bool | None, total: int | None, label: str, unit: str = "fit") -> Iterator[Bar]:
    """Without a total it shows the label and the time. A thread keeps the time moving while nothing is counted."""
    in_notebook = "ipykernel" in sys.modules
    if not (progress or (progress is None and (in_notebook or (sys.stderr and sys.stderr.isatty())))):
        with _as_current(_current.get() or Bar()):
            yield Bar()
        return
    from tqdm.auto import tqdm

    stays, layout = bool(progress and total), None if total else "{desc}{postfix} [{elapsed}]"
    options: dict[str, Any] = {"delay": 0 if stays else _DELAY_SECONDS, "leave": stays, "bar_format": layout}
    options |= {} if in_notebook else _size_if_unset()
    with tqdm(total=total, desc=label, unit=unit, miniters=0, smoothing=0.05, **options) as shown:
        bar, ended = Bar(shown), threading.Event()

        def tick() -> None:
            while not ended.wait(_TICK_SECONDS):
                bar.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            with _as_current(bar):
                yield bar
        finally:
            ended.set()
            ticker.join()
            bar.update(0)


@contextmanager
def waiting(reason: str, progress: bool | None = None) -> Iterator[None]:
    """Give the reason on the bar that is open, or else on a line of its own."""
    bar = _current.get()
    with progress_bar(progress, None, reason) if bar is None else bar.noting(reason):
        yield


def _keyword_progress(*arguments: Any, progress: Any = None, **options: Any) -> Any:
    return progress


def announced(reason: str, progress_of: Callable[..., Any] = _keyword_progress) -> Callable[[_Call], _Call]:
    """For a public call that can be long: it runs `waiting`, unless its arguments turn progress off."""

    def decorate(function: _Call) -> _Call:
        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            progress = progress_of(*arguments, **options)
            with waiting(reason, bool(progress) if isinstance(progress, bool | np.bool_) else None):
                return function(*arguments, **options)

        return cast(_Call, call)

    return decorate


def _size_if_unset() -> dict[str, int]:
    """tqdm shows nothing in a terminal of no size, such as that of some containers and batch jobs."""
    try:
        return {} if all(os.get_terminal_size(sys.stderr.fileno())) else {"ncols": 80, "nrows": 24}
    except (OSError, ValueError, AttributeError):
        return {}


@contextmanager
def _as_current(bar: Bar) -> Iterator[None]:
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
