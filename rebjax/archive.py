"""The container for everything that rebjax saves: one .npz file with a JSON header, and no pickle."""

from __future__ import annotations

import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from rebjax.errors import FileError, MissingFileError

FORMAT_VERSION = 1

Arrays = dict[str, np.ndarray]


def write_archive(path: str | os.PathLike[str], kind: str, header: dict[str, Any], arrays: Arrays) -> None:
    """The file appears whole or not at all: it is written beside its place, then renamed."""
    path = Path(path).expanduser()
    text = json.dumps({"kind": kind, **header}).encode()
    contents: dict[str, Any] = {
        "format_version": np.array(FORMAT_VERSION),
        "header": np.frombuffer(text, np.uint8),
        **arrays,
    }
    if any(values.dtype.hasobject for values in contents.values()):
        raise TypeError("An archive holds no Python objects.")
    partial = path.parent / f".{path.name}.{secrets.token_hex(4)}.partial"
    try:
        with partial.open("xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise FileError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error
    finally:
        if partial.exists():
            partial.unlink()


def read_archive(path: str | os.PathLike[str], *kinds: str) -> tuple[dict[str, Any], Arrays]:
    name = repr(str(path))
    try:
        with open_file(path) as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if "format_version" not in archive:
                raise FileError(f"{name} is not a result saved by rebjax: it has no format version.")
            version = int(archive["format_version"])
            if version > FORMAT_VERSION:
                raise FileError(
                    f"{name} has format version {version}, and this rebjax reads up to version {FORMAT_VERSION}. "
                    "It was saved by a newer release; upgrade rebjax."
                )
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        kind = header["kind"]
    except FileError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(f"{name} is truncated, damaged or not a result saved by rebjax ({error}).") from error
    if kind not in kinds:
        raise FileError(f"{name} holds a {kind}, not a {' or '.join(kinds)}.")
    return header, arrays


def open_file(path: str | os.PathLike[str]) -> Any:
    try:
        return Path(path).expanduser().open("rb")
    except FileNotFoundError as error:
        raise MissingFileError(f"The file {str(path)!r} does not exist.") from error
    except OSError as error:
        raise FileError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
