"""R's .rds and .rda files.

rdata parses them. Its conversion would also visit the formulas, functions and environments that data frames carry as
attributes, so only the columns are converted, here.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from rebjax.errors import FileError, listing, optional_module, warn
from rebjax.reading.options import Options
from rebjax.reading.source import Source, reading_as
from rebjax.reading.typed import Labels, Typed

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LATIN_1, _UTF_8 = 4, 8  # flags on a string
_NA_PAYLOAD = 1954  # which tells R's NA from any other NaN


def read_r(source: Source, options: Options) -> Typed:
    parser = optional_module("rdata.parser", "files")
    with reading_as("an R file", source.name), np.errstate(all="ignore"):
        with warnings.catch_warnings(action="ignore"):
            parsed = parser.parse_data(source.data, altrep_constructor_dict=_expanders(parser, len(source.data)))
        root = _Object(parsed.object, options.encoding or parsed.extra.encoding or "utf-8")
        workspace = source.data.startswith(b"RD")
        objects = dict(root.pairs()) if workspace else {"": root}
        if not workspace and root.kind == "VEC" and not root.strings("class"):  # a plain list, not a fitted model
            objects = dict(zip(root.strings("names"), root.items()))
        frames = [str(title) for title, value in objects.items() if value.is_frame()]
        if not frames:
            held = f"only {listing(objects)}" if workspace and objects else f"an object of type {root.description()}"
            raise FileError(f"{source.name} holds no data frame, but {held}. Save as.data.frame() of it from R.")
        title = "" if frames == [""] else options.choose(frames, frames, "data frame", source.name)
        typed, left_out = _frame(objects[title])
    if left_out:
        warn(f"{source.name}: left out {listing(left_out)}, whose cells are not single numbers, times or labels.")
    return typed


def _expanders(parser: Any, size: int) -> dict[bytes, Any]:
    """R stores 1:n as three numbers, and as.character(x) as x."""
    usual = dict(parser.DEFAULT_ALTREP_MAP)

    def sequence(expand: Any) -> Any:
        def bounded(state: Any) -> Any:
            if not 0 <= state.value[0] <= 2**24 + size:
                raise ValueError("it claims more rows than it can hold")
            return expand(state)

        return bounded

    def deferred(state: Any) -> Any:
        info = parser.RObjectInfo(parser.RObjectType.STR, False, False, False, 0, 0)
        numbers, penalty = state.value[0].value, int(state.value[1].value[0])
        if numbers.dtype.kind != "f":
            return info, [None if number is None else str(number) for number in np.ma.asarray(numbers).tolist()]
        values = np.ascontiguousarray(np.ma.getdata(numbers), float)
        is_na = np.ma.getmaskarray(numbers) | (np.isnan(values) & (values.view(np.uint64) % 2**32 == _NA_PAYLOAD))
        return info, [None if missing else as_r_prints(value, penalty) for value, missing in zip(values, is_na)]

    sequences = {key: sequence(usual[key]) for key in (b"compact_intseq", b"compact_realseq")}
    return usual | sequences | {b"deferred_string": deferred, b"wrap_list": usual[b"wrap_real"]}


def as_r_prints(number: float, penalty: int = 0) -> str:
    """R's as.character: 15 digits, in scientific notation if that is shorter by more than the option scipen."""
    if not np.isfinite(number):
        return "NaN" if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-", exp_digits=2)
    return fixed if len(fixed) <= len(scientific) + penalty else scientific


class _Object:
    """One R object, with its attributes by name."""

    def __init__(self, node: Any, encoding: str) -> None:
        self.node, self.encoding = node.referenced_object or node, encoding
        self.kind, self.value = self.node.info.type.name, self.node.value
        listed = self.node.attributes if self.kind in ("VEC", "STR", "INT", "REAL", "LGL") else None
        self.attributes = {} if listed is None else dict(_Object(listed, encoding).pairs())

    def pairs(self) -> Iterator[tuple[str, _Object]]:
        node = self.node
        while node.info.type.name == "LIST":
            yield str(self._text((node.tag.referenced_object or node.tag).value)), _Object(node.value[0], self.encoding)
            node = node.value[1]

    def items(self) -> list[_Object]:
        return [_Object(node, self.encoding) for node in self.value]

    def _text(self, node: Any) -> str | None:
        if node is None or isinstance(node, str):
            return node
        if node.value is None:
            return None
        codec = "utf-8" if node.info.gp & _UTF_8 else "cp1252" if node.info.gp & _LATIN_1 else self.encoding
        try:
            return str(node.value.decode("utf-8" if codec in ("ANSI_X3.4-1968", "US-ASCII") else codec))
        except UnicodeDecodeError as error:
            raise ValueError(f"its text is not {codec} (encoding= may help)") from error

    def vector(self) -> pd.Series:
        """The bare values, whatever the class."""
        if self.kind == "STR":
            return pd.Series([self._text(node) for node in self.value], dtype=object).infer_objects()
        values, missing = np.ma.getdata(self.value), np.ma.getmaskarray(self.value)
        if self.kind == "LGL":
            return pd.Series(pd.arrays.BooleanArray(values, missing) if missing.any() else values)
        if self.kind == "INT" and not missing.any():
            return pd.Series(values.astype(np.int64))
        return pd.Series(np.where(missing | np.isnan(values), np.nan, values))  # R's NA is a signalling NaN

    def strings(self, attribute: str) -> list[Any]:
        return self.attributes[attribute].vector().tolist() if attribute in self.attributes else []

    def is_frame(self) -> bool:
        return self.kind == "VEC" and "data.frame" in self.strings("class")

    def description(self) -> str:
        kinds = {"VEC": "list", "STR": "character", "INT": "integer", "REAL": "numeric", "LGL": "logical"}
        kinds |= {"CLO": "function", "ENV": "environment", "LANG": "call"}
        plain = "matrix" if "dim" in self.attributes else kinds.get(self.kind, self.kind.lower())
        return repr((self.strings("class") or [plain])[0])


def _frame(frame: _Object) -> tuple[Typed, list[str]]:
    """The columns, and the names of those that a table cannot hold."""
    columns: list[pd.Series] = []
    labels: dict[str, Labels] = {}
    left_out = []
    for name, column in zip(frame.strings("names"), frame.items(), strict=True):
        name, shape = (name if isinstance(name, str) else ""), column.strings("dim")
        if column.kind not in ("STR", "INT", "REAL", "LGL") or len(shape) > 2:
            left_out.append(name)
        elif len(shape) == 2 and shape[1] != 1:  # a matrix, such as cbind(yes, no)
            values, n_rows = _column(column), shape[0]
            if n_rows * shape[1] != len(values) or not n_rows:
                raise ValueError(f"its column {name!r} is damaged")
            heads = column.attributes["dimnames"].items()[1] if "dimnames" in column.attributes else None
            for j, head in enumerate(heads.vector() if heads and heads.kind == "STR" else range(1, shape[1] + 1)):
                columns.append(values[j * n_rows : (j + 1) * n_rows].reset_index(drop=True).rename(f"{name}.{head}"))
        else:
            columns.append(_column(column).rename(name))
            if "haven_labelled" in (classes := column.strings("class")) or classes == ["labelled"]:
                known = column.attributes.get("labels")
                labels[name] = dict(zip(known.vector(), map(str, known.strings("names")))) if known else {}
    if len({len(column) for column in columns}) != 1:
        raise ValueError("its columns differ in length" if columns else "its data frame has no columns")
    return Typed(pd.concat(columns, axis=1), labels), left_out


def _column(column: _Object) -> pd.Series:
    classes = column.strings("class")
    if "integer64" in classes:  # whole numbers in the bits of doubles
        whole = np.ma.getdata(column.value).view(np.int64)
        missing = whole == np.iinfo(np.int64).min
        return pd.Series(pd.arrays.IntegerArray(whole, missing) if missing.any() else whole)
    values = column.vector()
    if "factor" in classes:
        levels = [level if isinstance(level, str) else "<NA>" for level in column.strings("levels")]  # see addNA()
        return pd.Series(pd.Categorical.from_codes(values.fillna(0).astype(int) - 1, levels, "ordered" in classes))
    if "difftime" in classes:
        return _microseconds(values * _SECONDS[column.strings("units")[0]], "timedelta64[us]")
    if "Date" in classes:
        return _microseconds(values * 86400.0, "datetime64[us]")
    if "POSIXct" in classes:
        times = _microseconds(values, "datetime64[us]").dt.tz_localize("UTC")
        with suppress(LookupError, ValueError, TypeError, OSError):  # no zone, or one unknown here: the same instants
            return times.dt.tz_convert(column.strings("tzone")[0] or "UTC")
        return times
    declared = values.isin(column.strings("na_values"))  # SPSS's user-missing values, as haven keeps them
    if limits := column.strings("na_range"):
        declared |= values.between(*limits)
    return values.mask(declared) if declared.any() else values


def _microseconds(seconds: pd.Series, dtype: str) -> pd.Series:
    ticks = np.round(seconds.to_numpy(float) * 1e6)
    return pd.Series(np.where(np.abs(ticks) < 2.0**62, ticks, np.nan).astype(dtype))
