"""From a path to the bytes of one table, out of any compression."""

from __future__ import annotations

import importlib
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from rebjax.errors import FileError, InputError, MissingFileError, RebjaxWarning, listing

_STREAMS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_TABLE = r".*\.(csv|tsv|tab|txt|dat|xls[xm]?|parquet|pq|dta|z?sav|por|sas7bdat|xpt|rds|rda|rdata)(\.(gz|bz2|xz))?"
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_FREE_BYTES, _RATIO, _CHUNK, _LAYERS = 32 * 2**20, 200, 2**20, 3


class Source(NamedTuple):
    data: bytes
    suffix: str
    name: str
    """The path, quoted for messages."""


@contextmanager
def reading_as(kind: str, name: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file. Here they all become a `FileError`."""
    try:
        yield
    except (InputError, RebjaxWarning):  # a filter can make a warning an error
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or "it is damaged"
        raise FileError(f"{name} cannot be read as {kind}: {cause}. Save or export it again.") from error


def open_source(path: str | os.PathLike[str]) -> Source:
    """Compression is known by the content, whatever the file is called."""
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"path must be the path of a file, not {type(path).__name__}.")
    name, inner = repr(str(path)), str(path).lower()
    try:
        data = Path(path).expanduser().read_bytes()
    except FileNotFoundError as error:
        raise MissingFileError(f"The file {name} does not exist.") from error
    except (OSError, ValueError, RuntimeError) as error:
        raise FileError(f"Cannot read {name}: {getattr(error, 'strerror', error)}.") from error
    size = len(data)
    for _ in range(_LAYERS + 1):
        if module := next((module for magic, module in _STREAMS.items() if re.match(magic, data)), None):
            data, inner = _inflate(module, data, size, name), re.sub(r"\.(gz|bz2|xz)$", "", inner)
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")) and (member := _unzip(data, size, name)):
            data, inner = member
        elif data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:257]:
            raise FileError(f"{name} is a tar archive. Unpack it, and read the table inside.")
        else:
            return Source(data, os.path.splitext(inner)[1], name)
    raise FileError(f"{name} is compressed more than {_LAYERS} times over. Unpack it first.")


def _require_modest(inflated: int, packed: int, name: str) -> None:
    if inflated > _FREE_BYTES + _RATIO * packed:
        raise FileError(
            f"{name} inflates to more than {_RATIO} times its size. If you trust it, unpack it or save it "
            "without compression, and read that file."
        )


def _inflate(module: str, data: bytes, size: int, name: str) -> bytes:
    """The limit follows the bytes consumed so far, so that a long bomb stops as early as a short one."""
    packed, inflated = io.BytesIO(data), io.BytesIO()
    with reading_as(f"{module} data", name), importlib.import_module(module).open(packed) as stream:
        while chunk := stream.read(_CHUNK):
            inflated.write(chunk)
            _require_modest(inflated.tell(), min(packed.tell(), size), name)
    return inflated.getvalue()


def _unzip(data: bytes, size: int, name: str) -> tuple[bytes, str] | None:
    """The one table in a zip file, and its name; None if the zip file is a workbook."""
    with reading_as("Excel or zip", name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        workbook = not _WORKBOOK_PARTS.isdisjoint(archive.namelist())
        members = archive.infolist() if workbook else [_only_table(archive.infolist(), name)]
        _require_modest(sum(member.file_size for member in members), size, name)
        for member in members:
            if member.flag_bits & 1:
                raise FileError(f"{name} is protected by a password. Unpack it first.")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # no bound holds for others
                raise FileError(f"{name} uses an unusual zip compression. Unpack it first.")
            with archive.open(member) as stream:  # one that understates its size fails its checksum here
                if not workbook:
                    return stream.read(member.file_size + 1), member.filename.lower()
                while stream.read(_CHUNK):
                    pass
    return None


def _only_table(members: list[zipfile.ZipInfo], name: str) -> zipfile.ZipInfo:
    files = [
        member
        for member in members
        if not member.is_dir()
        and "__MACOSX" not in member.filename
        and not PurePosixPath(member.filename).name.startswith((".", "~$"))
    ]
    tables = [
        member
        for member in files
        if re.fullmatch(_TABLE, member.filename.lower())
        and PurePosixPath(member.filename).stem.lower() not in ("readme", "license", "licence")
    ] or files
    if not tables:
        raise FileError(f"{name} is a zip file with no table in it.")
    if len(tables) > 1:
        names = listing(member.filename for member in tables)
        raise FileError(f"{name} holds several files: {names}. Unpack it, and read the one you want.")
    return tables[0]
