"""The data's columns that a model reads, with their types. Labels are stored once each, with a code for every row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rebjax.archives.archive import Arrays
from rebjax.archives.npz import require
from rebjax.archives.schema import FLAG, FLOATS, INTEGERS, NAME, Entry, Omissible, Value, one_of
from rebjax.common.display import numbered
from rebjax.storage.terms.values import Unsavable, is_zone, read, written, zone_of

COLUMN = {
    "name": NAME,
    "kind": one_of("plain", "labels", "categorical"),
    "zone": Omissible(Value("the name of a time zone", is_zone)),
    "ordered": Omissible(FLAG),
    "labels": Omissible([Value("a label", lambda value: True)]),  # unless they are all text, and are an entry
}


def frame_entries(columns: list[dict[str, Any]]) -> dict[str, Entry]:
    entries = {}
    for k, column in enumerate(columns):
        if column["kind"] == "plain":
            entries[f"column{k}"] = Entry((*FLOATS, *INTEGERS, "u", "b", "m", "M"), ("rows",), finite=True)
            continue
        entries[f"column{k}"] = Entry(INTEGERS, ("rows",), (0, np.inf))
        if "labels" not in column:
            entries[f"column{k}_labels"] = Entry(("U",), (f"labels of column {k}",))
    return entries


def written_frame(frame: pd.DataFrame) -> tuple[list[dict[str, Any]], Arrays]:
    columns = []
    arrays = {}
    for k, (name, column) in enumerate(frame.items()):
        fields, values, labels = _written_column(column)
        columns.append({"name": name if isinstance(name, str | int) else str(name), **fields})
        arrays[f"column{k}"] = values
        if labels is not None and all(isinstance(label, str) for label in labels):
            arrays[f"column{k}_labels"] = np.array(list(labels), str)
        elif labels is not None:
            columns[-1]["labels"] = list(map(_written_label, labels, numbered(list(map(str, labels)))))
    return columns, arrays


def _written_column(column: pd.Series) -> tuple[dict[str, Any], np.ndarray, pd.Index | None]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        fields = {"kind": "categorical", "ordered": bool(column.cat.ordered)}
        return fields, column.cat.codes.to_numpy(), column.cat.categories
    if zone := zone_of(column.dtype):
        return {"kind": "plain", "zone": zone}, column.dt.tz_convert(None).to_numpy(), None
    values = column.to_numpy()
    values = pd.Series(values).infer_objects().to_numpy() if values.dtype.hasobject else values
    if values.dtype.kind in "iubmM" or (values.dtype.kind == "f" and np.isfinite(values).all()):
        return {"kind": "plain"}, values.astype(float) if values.dtype.kind == "f" else values, None
    codes, labels = pd.factorize(column)
    return {"kind": "labels"}, codes, labels


def _written_label(label: Any, as_text: str) -> Any:
    """One of an unknown type becomes text, which must differ from that of any other."""
    try:
        return written(label)
    except Unsavable:
        return as_text


def read_frame(columns: list[dict[str, Any]], arrays: Arrays, index: pd.Index) -> pd.DataFrame:
    frame = {}
    for k, column in enumerate(columns):
        values = arrays[f"column{k}"]
        if column["kind"] == "plain":
            series = pd.Series(values)
            frame[column["name"]] = (
                series.dt.tz_localize("UTC").dt.tz_convert(column["zone"]) if "zone" in column else series
            )
            continue
        listed = map(read, column["labels"]) if "labels" in column else arrays[f"column{k}_labels"].tolist()
        labels = pd.Index(list(listed), tupleize_cols=False)
        require(values.max() < len(labels), f"the codes of the column {column['name']!r} go beyond its labels")
        require(not labels.hasnans, f"the column {column['name']!r} has a missing label")
        if column["kind"] == "categorical":
            frame[column["name"]] = pd.Series(pd.Categorical.from_codes(values, labels, bool(column.get("ordered"))))
        else:
            frame[column["name"]] = pd.Series(labels[values])
    require(len(frame) == len(columns), "two of the data's columns have the same name")
    return pd.DataFrame(frame, pd.RangeIndex(len(index))).set_axis(index)
