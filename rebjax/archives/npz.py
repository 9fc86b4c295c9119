"""Read an .npz file that may be damaged.

NumPy's reader allocates whatever shape an entry declares, and skips the checksum of an entry that it does
not read to the end. This one accounts for every byte of the file before it allocates any array.
"""

from __future__ import annotations

import math
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

_MIB = 2**20
_MOST_ENTRIES = 10_000
_LONGEST_DESCRIPTOR = 24  # streaming writers put one after each entry; no entry is small enough to hide there
_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field
_NPY_LENGTH_BYTES = {b"\x93NUMPY\x01\x00": 2, b"\x93NUMPY\x02\x00": 4}
_LONGEST_NPY_HEADER = 4096
_NPY_HEADER = re.compile(
    rb"\{'descr': '(?P<dtype>[<>|](?:[biufcU][1-9]\d{0,7}|[mM]8\[[mun]?s\]))', "
    rb"'fortran_order': (?P<fortran>True|False), 'shape': \((?P<shape>(?:\d{1,18}\b,? ?){0,8})\),? ?\} *\n"
)


class Damage(Exception):
    """What is wrong with a file, as a clause. `open_archive` turns it into a `FileError` that names the file."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise Damage(fault)


@dataclass(frozen=True)
class Stored:
    """An entry whose checksum is right, and whose bytes are exactly as many as its type and shape need."""

    dtype: np.dtype
    shape: tuple[int, ...]
    fortran_order: bool
    start: int  # of the values, within the entry
    container: zipfile.ZipFile
    member: zipfile.ZipInfo

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self) -> np.ndarray:
        values = np.empty(math.prod(self.shape), self.dtype)
        target = values.view(np.uint8)
        with _zip_faults(), self.container.open(self.member) as stream:
            stream.read(self.start)
            for first in range(0, len(target), _MIB):
                target[first : first + _MIB] = np.frombuffer(stream.read(_MIB), np.uint8)
        values = values.astype(self.dtype.newbyteorder("="), copy=False)
        if self.dtype.kind == "U":
            require(values.view(np.uint32).max(initial=0) <= 0x10FFFF, f"{self.member.filename!r} is not Unicode text")
        return values.reshape(self.shape, order="F" if self.fortran_order else "C")


def entries_of(file: IO[bytes]) -> dict[str, Stored]:
    """Every entry by name. They can be read for as long as the file is open."""
    size = file.seek(0, os.SEEK_END)
    with _zip_faults():
        container = zipfile.ZipFile(file)
        members = container.infolist()
        require(len(members) <= _MOST_ENTRIES, f"it has {len(members):,} entries")
        _require_every_byte_used(file, container, size)
        _require_modest_inflation(members, size)
        entries: dict[str, Stored] = {}
        for member in members:
            name = member.filename.removesuffix(".npy")
            require(member.filename.endswith(".npy"), f"the entry {name[:60]!r} is not an array")
            require(name not in entries, f"the entry {name[:60]!r} occurs twice")
            entries[name] = _verified(container, member)
    return entries


@contextmanager
def _zip_faults() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OverflowError, RuntimeError, ValueError) as error:
        raise Damage(str(error)[:200].rstrip(".") or "an entry ends early") from error


def _require_every_byte_used(file: IO[bytes], container: zipfile.ZipFile, size: int) -> None:
    """The directory has no checksum, so an entry that it has lost shows only as a gap between the others."""
    file.seek(size - len(container.comment) - 22)
    record = file.read(22)
    is_last = record[:4] == b"PK\x05\x06" and int.from_bytes(record[20:], "little") == len(container.comment)
    require(is_last, "other bytes follow the end of the archive")
    starts, ends = [], [0]
    for member in sorted(container.infolist(), key=lambda member: member.header_offset):
        require(0 <= member.header_offset < size, "an entry lies outside the file")
        file.seek(member.header_offset)
        preamble = _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
        starts.append(member.header_offset)
        ends.append(member.header_offset + preamble + member.compress_size)
    gaps = [start - end for start, end in zip([*starts, container.start_dir], ends)]
    is_packed = gaps[0] == 0 and all(0 <= gap <= _LONGEST_DESCRIPTOR for gap in gaps)
    require(is_packed, "its directory does not match the places and sizes of its entries")


def _require_modest_inflation(members: list[zipfile.ZipInfo], size: int) -> None:
    """Responses and replicates hardly compress, and indicator columns do. Only filler shrinks a thousandfold."""
    for member in members:
        name = repr(member.filename[:60])
        if member.compress_type == zipfile.ZIP_STORED:
            require(member.file_size == member.compress_size, f"{name} is not as long as it declares")
        else:  # zipfile puts no bound on what one read of another method yields
            require(member.compress_type == zipfile.ZIP_DEFLATED, f"{name} is neither stored nor deflated")
    inflated = sum(member.file_size for member in members)
    require(
        inflated <= max(16 * _MIB, min(200 * size, 256 * _MIB), 20 * size),
        f"its {size:,} bytes would inflate to {inflated:,}; if you compressed it yourself, load the original",
    )


def _verified(container: zipfile.ZipFile, member: zipfile.ZipInfo) -> Stored:
    name = repr(member.filename[:60])
    with container.open(member) as stream:  # compares the two copies of the name, and at the end the checksum
        opening = stream.read(_LONGEST_NPY_HEADER)
        length = len(opening) + sum(map(len, iter(lambda: stream.read(_MIB), b"")))
    require(length == member.file_size, f"{name} is not as long as it declares")
    require(opening[:8] in _NPY_LENGTH_BYTES, f"{name} is not an array")
    text_start = 8 + _NPY_LENGTH_BYTES[opening[:8]]
    start = text_start + int.from_bytes(opening[8:text_start], "little")
    match = _NPY_HEADER.fullmatch(opening[text_start:start])
    if match is None or start > len(opening):
        raise Damage(f"{name} is not an array of numbers, times or text")
    try:
        dtype = np.dtype(match["dtype"].decode())
    except TypeError as error:
        raise Damage(f"{name} has the unknown type {match['dtype'].decode()!r}") from error
    shape = tuple(map(int, re.findall(rb"\d+", match["shape"])))
    stored = Stored(dtype, shape, match["fortran"] == b"True", start, container, member)
    require(
        stored.nbytes == length - start,
        f"{name} declares the shape {shape} of {dtype}, and holds {length - start:,} bytes",
    )
    return stored
