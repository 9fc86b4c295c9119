"""The folder in which compiled kernels outlive the process. Whatever goes wrong with it costs time only.

Loading an entry runs its code, so the folder is used only while nobody else can write to it.
"""

from __future__ import annotations

import hashlib
import os
import tempfile
import time
import zlib
from contextlib import suppress
from pathlib import Path

import platformdirs

VARIABLE = "REBJAX_CACHE"
_OFF = ("0", "off", "no", "false", "none")
_ON = ("", "1", "on", "yes", "true")
_MOST_BYTES = 256 * 2**20
_ENTRY, _UNFINISHED = ".kernel", ".part"
_ABANDONED_SECONDS = 3600


def folder() -> Path | None:
    """None if the cache is turned off, or if its owner cannot be checked, as on Windows."""
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in _OFF or not hasattr(os, "geteuid"):
        return None
    try:
        root = platformdirs.user_cache_dir("rebjax", appauthor=False) if chosen.lower() in _ON else chosen
        return Path(root).expanduser() / "kernels"
    except (OSError, RuntimeError, KeyError):  # a user without a home
        return None


def read(name: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    path = place / (name + _ENTRY)
    try:
        if not (_is_private(place.stat()) and path.is_file()):
            return None
        with open(path, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, packed = file.read(32), file.read(_MOST_BYTES)
    except OSError:
        return None
    if seal != _seal(name, packed):
        return None
    with suppress(OSError):
        os.utime(path)  # it is now the most recently used
    return zlib.decompress(packed)


def write(name: str, content: bytes) -> None:
    """An entry appears whole or not at all, so any number of processes may share the folder."""
    if (place := folder()) is None:
        return
    with suppress(OSError):
        place.parent.mkdir(0o700, parents=True, exist_ok=True)
        place.mkdir(0o700, exist_ok=True)
        if not _is_private(place.stat()):
            return
        packed, (handle, unfinished) = zlib.compress(content, 1), tempfile.mkstemp(_UNFINISHED, dir=place)
        try:
            with open(handle, "wb") as file:
                file.write(_seal(name, packed) + packed)
            os.replace(unfinished, place / (name + _ENTRY))
        finally:
            Path(unfinished).unlink(missing_ok=True)
            _prune(place)


def _seal(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()


def _is_private(stat: os.stat_result) -> bool:
    return stat.st_uid == os.geteuid() and not stat.st_mode & 0o022


def _prune(place: Path) -> None:
    """Remove the least recently used entries beyond the limit, and what killed processes left half written."""
    entries = []
    for found in os.scandir(place):
        with suppress(OSError):  # another process may be pruning too
            stat = found.stat()
            if found.name.endswith(_ENTRY):
                entries.append((stat.st_mtime, stat.st_size, found.path))
            elif found.name.endswith(_UNFINISHED) and time.time() - stat.st_mtime > _ABANDONED_SECONDS:
                os.unlink(found.path)
    room = _MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            with suppress(OSError):
                os.unlink(path)
