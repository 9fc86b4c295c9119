"""A folder in which a study keeps its finished data sets, so that it can resume."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from rebjax.archive import read_archive, write_archive
from rebjax.errors import FileError, listing


class Checkpoint:
    """With no folder it remembers nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder)
        self._settings: dict[str, Any] = {}

    def saved_settings(self) -> dict[str, Any]:
        path = self._folder and self._folder / "settings.npz"
        return read_archive(path, "checkpoint")[0]["settings"] if path and path.exists() else {}

    def claim(self, settings: dict[str, Any]) -> None:
        """Record the study's settings, or confirm that the folder was made with the same."""
        self._settings = settings
        if self._folder is None:
            return
        self._require_same(self.saved_settings() or settings)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"Cannot use {str(self._folder)!r} as the checkpoint folder: {error.strerror}.") from error
        self.write("settings", {})

    def read(self, cell: str) -> dict[str, np.ndarray]:
        path = self._folder and self._folder / f"{cell}.npz"
        if not (path and path.exists()):
            return {}
        header, arrays = read_archive(path, "checkpoint")
        self._require_same(header["settings"])
        return arrays

    def write(self, cell: str, arrays: dict[str, np.ndarray]) -> None:
        if self._folder is not None:
            write_archive(self._folder / f"{cell}.npz", "checkpoint", {"settings": self._settings}, arrays)

    def _require_same(self, saved: dict[str, Any]) -> None:
        changed = [name for name, value in self._settings.items() if saved.get(name) != value]
        if changed:
            raise FileError(
                f"The checkpoint in {str(self._folder)!r} is from a study with other settings: {listing(changed)}. "
                "Repeat the original call, or use an empty folder."
            )
