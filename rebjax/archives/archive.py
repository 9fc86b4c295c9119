"""The container for everything that rebjax saves: one .npz file with a JSON header, and no pickle."""

from __future__ import annotations

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rebjax.archives.npz import Damage, Stored, entries_of, require
from rebjax.archives.schema import INTEGERS, TEXT, Entry, check_field, read_entries
from rebjax.errors import FileError, MissingFileError, warn

FORMAT_VERSION = 3
_HEADER_BYTES = 4 * 2**20  # and more for a file with enough values to need that many names

Arrays = dict[str, np.ndarray]
_TABLES = {"study": "result.table", "fit": "model.coefficients"}
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".json", ".parquet", ".feather", ".rds", ".dta", ".sav")


def write_archive(path: str | os.PathLike[str], kind: str, header: dict[str, Any], arrays: Arrays) -> None:
    """The file appears whole or not at all: it is written beside its place, then renamed."""
    path = Path(path).expanduser()
    if path.suffix.lower() in _TABLE_ENDINGS:
        warn(
            f"save writes a binary archive for rebjax.load, so {path.name!r} will be no {path.suffix} file. End its "
            f"name in .npz; for a table, write {_TABLES.get(kind, 'boot.confint()')}.to_csv(path)."
        )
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


@dataclass(frozen=True)
class Archive:
    """An open file with sound checksums. Its header's fields and its entries are still to be checked."""

    header: dict[str, Any]
    stored: dict[str, Stored]
    version: int

    def read(self, entries: Mapping[str, Entry]) -> Arrays:
        """All the arrays, if they are as described."""
        return read_entries(self.stored, entries)


@contextmanager
def open_archive(path: str | os.PathLike[str], *kinds: str, way_out: str = "") -> Iterator[Archive]:
    """Any `Damage`, found here or within the block, comes out as a `FileError` that names the file."""
    name = repr(str(path))
    with open_file(path) as file:
        try:
            stored = entries_of(file)
            version = _known_version(stored, name)
            header = _take_header(stored)
            if header["kind"] not in kinds:
                raise FileError(f"{name} holds a {header['kind'][:60]}, not a {' or '.join(kinds)}.")
            yield Archive(header, stored, version)
        except Damage as error:
            message = f"{name} is truncated, damaged or not a result saved by rebjax: {error}."
            raise FileError(f"{message} {way_out or 'Use another copy, or make the run again.'}") from error
        except MemoryError as error:
            raise FileError(f"{name} needs more memory than there is. {error}") from error
        except OSError as error:
            raise FileError(f"Cannot read {name}: {error.strerror or error}.") from error


def _take(stored: dict[str, Stored], name: str, entry: Entry) -> np.ndarray:
    require(name in stored, f"it has no {name.replace('_', ' ')}")
    return read_entries({name: stored.pop(name)}, {name: entry})[name]


def _known_version(stored: dict[str, Stored], name: str) -> int:
    version = int(_take(stored, "format_version", Entry(INTEGERS, (), (1, np.inf))))
    if version > FORMAT_VERSION:
        raise FileError(
            f"{name} has format version {version}, and this rebjax reads up to version {FORMAT_VERSION}. "
            "It was saved by a newer release; upgrade rebjax."
        )
    return version


def _take_header(stored: dict[str, Stored]) -> dict[str, Any]:
    size = stored["header"].nbytes if "header" in stored else 0
    others = sum(entry.member.compress_size for name, entry in stored.items() if name != "header")
    require(size <= _HEADER_BYTES + 4 * others, f"its header takes {size:,} bytes")
    text = _take(stored, "header", Entry(("u1",), ("bytes",))).tobytes()
    try:
        header = json.loads(text.decode(), object_pairs_hook=_distinct_fields)
    except RecursionError as error:
        raise Damage("its header is nested too deeply") from error
    except ValueError as error:
        raise Damage(f"its header is not valid JSON ({error})") from error
    require(isinstance(header, dict), "header is not a set of named fields")
    check_field(header.get("kind"), TEXT, "header.kind")
    return header


def _distinct_fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    require(len(fields) == len(pairs), "its header gives a field twice")
    return fields


def open_file(path: str | os.PathLike[str]) -> Any:
    try:
        return Path(path).expanduser().open("rb")
    except FileNotFoundError as error:
        raise MissingFileError(f"The file {str(path)!r} does not exist.") from error
    except OSError as error:
        raise FileError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
