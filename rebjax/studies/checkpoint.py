"""A folder in which a study keeps its finished data sets, so that it can resume."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from rebjax.archives.archive import Arrays, open_archive, write_archive
from rebjax.archives.npz import require
from rebjax.archives.schema import (
    DTYPE,
    FLOATS,
    NAME,
    REVISION,
    STUDY_SETTINGS,
    TEXT,
    Entry,
    Omissible,
    Value,
    check_field,
    whole,
)
from rebjax.errors import FileError, listing

_NUMBER = Value("a number", lambda value: isinstance(value, float))
_SETTINGS = STUDY_SETTINGS | {
    "n_inner": whole(0),
    "scenarios": [[NAME]],  # each one's name and digest
    "laws": Omissible([[_NUMBER]]),  # each one's signature, if any has a law of the user's
    "schemes": [TEXT],
    "own_schemes": Omissible([TEXT]),  # those of them that are the user's; unknown before format version 3
    "statistic": Omissible([TEXT]),  # the columns of the user's, in each scenario; none before format version 3
    "intervals": [TEXT],
    "dtype": DTYPE,
    "revision": Omissible(REVISION),
}
_HEADER = {"kind": TEXT, "settings": _SETTINGS, "cell": Omissible(TEXT)}
_REFITTED = 16
_WAY_OUT = "Delete it and repeat the call, with the study's seed: only what this file held is computed again."


class Checkpoint:
    """With no folder it remembers nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder)
        self._settings: dict[str, Any] = {}
        self._from_fits: Collection[int] = ()

    def saved_settings(self) -> dict[str, Any]:
        path = self._folder and self._folder / "settings.npz"
        if not (path and path.exists()):
            return {}
        with open_archive(path, "checkpoint", way_out=_WAY_OUT) as archive:
            _check_header(archive.header, "settings")
            archive.read({})
        return archive.header["settings"]

    def claim(self, settings: dict[str, Any], from_fits: Collection[int] = ()) -> None:
        """Record the study's settings, or confirm that the folder was made with the same.

        `from_fits` are the scenarios whose values are a fit's. Those differ in their last digits between releases
        and processors, and so does the digest. Such a scenario is known by the data sets that it gives instead.
        """
        self._settings, self._from_fits = settings, from_fits
        if self._folder is None:
            return
        if saved := self.saved_settings():
            self._require_same(saved)
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"Cannot use {str(self._folder)!r} as the checkpoint folder: {error.strerror}.") from error
        self.write("settings", {})

    def read(self, cell: str, shape: tuple[int, int, int], refit: Callable[[range], np.ndarray]) -> Arrays:
        """What is saved of one scenario under one scheme, by data set. `refit` estimates data sets afresh."""
        path = self._folder and self._folder / f"{cell}.npz"
        if not (path and path.exists()):
            return {}
        with open_archive(path, "checkpoint", way_out=_WAY_OUT) as archive:
            _check_header(archive.header, cell)
            self._require_same(archive.header["settings"])
            entries = _cell_entries(self._settings, shape)
            arrays = archive.read(entries)
            if arrays["done"].any():
                _check_finished(arrays, [name for name in entries if name not in arrays])
            else:
                arrays = {"done": arrays["done"]}
        saved = archive.header["settings"]
        is_in_doubt = self._predates_signatures(saved) or saved["scenarios"] != self._settings["scenarios"]
        if arrays["done"].any() and (is_in_doubt or saved.get("statistic")):  # a function is known by its values
            self._require_same_data(arrays, refit)
        return arrays

    def write(self, cell: str, arrays: Arrays) -> None:
        if self._folder is not None:
            write_archive(
                self._folder / f"{cell}.npz", "checkpoint", {"settings": self._settings, "cell": cell}, arrays
            )

    def _predates_signatures(self, saved: dict[str, Any]) -> bool:
        """Version 0.1.0 mixed the text of a user's law into its scenario's digest, which so cannot be compared."""
        return "laws" in self._settings and "laws" not in saved

    def _require_same(self, saved: dict[str, Any]) -> None:
        ours, saved = dict(self._settings), dict(saved)
        saved.setdefault("own_schemes", ours.get("own_schemes"))
        saved.setdefault("statistic", [])
        by_data = set(self._from_fits)
        if self._predates_signatures(saved):
            by_data |= {k for k, signature in enumerate(ours.pop("laws")) if signature}
        elif "laws" in ours and _close(ours["laws"], saved["laws"]):
            del ours["laws"]
        for settings in (ours, saved):
            settings["scenarios"] = [one[:1] if k in by_data else one for k, one in enumerate(settings["scenarios"])]
        if changed := [name for name, value in ours.items() if saved.get(name) != value]:
            self._refuse(changed)

    def _require_same_data(self, arrays: Arrays, refit: Callable[[range], np.ndarray]) -> None:
        first = int(arrays["done"].argmax())
        count = int(np.append(arrays["done"][first:][:_REFITTED], False).argmin())
        saved = arrays["estimate"][first : first + count]
        margin = 1e-3 * np.nan_to_num(np.abs(saved)).max(axis=0)
        same = np.isclose(refit(range(first, first + count)), saved, rtol=0, atol=margin, equal_nan=True).all(axis=1)
        if same.mean() < 0.8:  # a few searches may end at another optimum
            self._refuse(["scenarios", "laws", *["statistic"] * bool(self._settings["statistic"])])

    def _refuse(self, changed: list[str]) -> None:
        raise FileError(
            f"The checkpoint in {str(self._folder)!r} is from a study with other settings: {listing(changed)}. "
            "Repeat the original call, or use an empty folder."
        )


def _close(ours: list[list[float]], saved: list[list[float]]) -> bool:
    same_sizes = list(map(len, ours)) == list(map(len, saved))
    return same_sizes and np.allclose(np.concatenate(ours), np.concatenate(saved), rtol=1e-5, atol=1e-5)


def _check_header(header: dict[str, Any], cell: str) -> None:
    check_field(header, _HEADER)
    require(header.get("cell", cell) == cell, f"it was written as {header.get('cell')!r}, and has been renamed")


def _cell_entries(settings: dict[str, Any], shape: tuple[int, int, int]) -> dict[str, Entry]:
    """A study that was stopped before its first result has written `done` alone."""
    count, n_terms = shape[0], shape[2]
    return {
        "done": Entry(("b",), (count,)),
        "estimate": Entry(FLOATS, (count, n_terms), optional=True),
        "intervals": Entry(FLOATS, (*shape, 2), optional=True),
        "bootstrap_bias": Entry(FLOATS, (count, n_terms), optional=True),
        "failed_refits": Entry(FLOATS, (count,), (0, settings["n_resamples"]), finite=True, optional=True),
    }


def _check_finished(arrays: Arrays, missing: list[str]) -> None:
    require(not missing, f"its finished data sets lack {listing(missing)}")
    done = arrays["done"]
    require(arrays["estimate"][done].any(axis=1).all(), "a finished data set has no results")  # rows begin as zeros
    require((arrays["failed_refits"] % 1 == 0).all(), "'failed_refits' are not counts")
