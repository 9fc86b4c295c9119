"""Bring a saved run of an earlier format to today's, so that the rest of loading knows only one.

FORMAT.md lists the versions. Each step gets a header that is already known to be well formed.
"""

from __future__ import annotations

from typing import Any

from rebjax import schemes
from rebjax.archives.archive import Arrays

Header = dict[str, Any]


def migrated(header: Header, arrays: Arrays, version: int) -> Header:
    header = {"revision": 1} | header  # 0.1.0 had none. Its draws are those of `Scheme.uncorrected`
    if version == 2:
        header = _with_scheme_told_apart(header)
    if "sequence" in arrays:
        header = {"correlation": {"name": "ar1", "order": None}} | header  # before version 3 there was no other
    return _with_plain_flags(header)


def _with_scheme_told_apart(header: Header) -> Header:
    """Version 2 knew a scheme of the user's own by its name alone, which could be that of a built-in one."""
    name = header["scheme"]
    if not isinstance(name, str):
        return header
    if name in schemes.BY_NAME:
        return header | {"scheme_in_doubt": True}
    return header | {"scheme": schemes.to_json(schemes.Absent(name))}


def _with_plain_flags(header: Header) -> Header:
    """A function's `predicts` was saved as its author set it, which could be 0 or 1."""

    def plain(function: Header) -> Header:
        return function | {"predicts": bool(function["predicts"])}

    statistic = None if header["statistic"] is None else plain(header["statistic"])
    return header | {"statistic": statistic, "derived": [plain(function) for function in header["derived"]]}
