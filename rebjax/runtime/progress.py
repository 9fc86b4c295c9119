"""The progress bar."""

from __future__ import annotations

import sys
from typing import Any


def progress_bar(progress: bool | None, total: int, label: str, unit: str = "fit") -> Any:
    """By default it appears only for a person who is watching, and only after a second."""
    in_notebook = "ipykernel" in sys.modules
    if not (progress or (progress is None and (in_notebook or (sys.stderr and sys.stderr.isatty())))):
        return _NoBar()
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, unit=unit, delay=0 if progress else 1, leave=bool(progress), smoothing=0.05)


class _NoBar:
    def __enter__(self) -> _NoBar:
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, count: int) -> None:
        pass
