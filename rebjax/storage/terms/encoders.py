"""The terms of a whole model: its fixed part, offsets, random terms and submodels."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from rebjax.archives.archive import Arrays
from rebjax.archives.npz import Damage, require
from rebjax.archives.schema import FLAG, FLOATS, TEXT, Entry, Nullable, Omissible, Value, one_of, whole
from rebjax.design.arrays import Design, Source
from rebjax.design.dispersion import with_visits_in_order
from rebjax.design.encoder import Encoder, Factor, Independence
from rebjax.design.language import limits
from rebjax.design.language.algebra import is_number
from rebjax.design.language.columns import Column, Reading
from rebjax.design.language.context import Missing
from rebjax.design.language.limits import shorten
from rebjax.design.language.terms import Coding, Expression, Terms
from rebjax.design.language.variable import Learnt, Variable
from rebjax.design.submodels import Submodel
from rebjax.errors import InputError, warn
from rebjax.storage.terms.frames import COLUMN, frame_entries, read_frame, written_frame
from rebjax.storage.terms.trees import Reader, Writer
from rebjax.storage.terms.values import Unsavable, read, written

Header = dict[str, Any]

_READ_LATER = Value("a value", lambda value: True)
_KEY = Value("a key", lambda key: isinstance(key, str) and bool(re.fullmatch(r"_rj\d+_", key)))
_NUMBER = Value("a finite number", lambda value: type(value) is float and np.isfinite(value))
_VARIABLE = {
    "name": TEXT,
    "columns": [{"name": TEXT, "reading": one_of(*get_args(Reading)), "levels": _READ_LATER}],
    "levels": _READ_LATER,
    "is_logical": FLAG,
    "width": whole(0, limits.COLUMNS.most),  # of its values on the fit's rows; 0 for a plain column, which has none
    "tree": Omissible(_READ_LATER),
    "lost": Omissible(TEXT),  # why it has no tree
}
_TERMS = {
    "text": TEXT,
    "keys": [_KEY],
    "variables": [whole(0)],  # for each key, a position in the model's list
    "terms": [[Value("a key or a number", lambda key: _KEY.accepts(key) or (TEXT.accepts(key) and is_number(key)))]],
    "reads": [TEXT],
    "names": [TEXT],
    "as_factors": [_KEY],
    "checks": [_NUMBER],
}
TERMS_FIELD = {
    "columns": [COLUMN],
    "variables": [_VARIABLE],
    "fixed": _TERMS,
    "offsets": [whole(0)],
    "factors": [{"group": [TEXT], "terms": [_TERMS], "correlated": [FLAG]}],
    "kept": [whole(0)],
    "given": [whole(0)],
    "submodels": [_TERMS],
    "weights": Nullable(TEXT),
}


def terms_entries(header: Header) -> dict[str, Entry]:
    entries = frame_entries(header["columns"])
    for k, variable in enumerate(header["variables"]):
        if variable["width"]:
            entries[f"variable{k}"] = Entry(FLOATS, ("rows", variable["width"]), finite=True)
    if len(header["kept"]) < (n_columns := len(header["fixed"]["names"])) and header["kept"]:
        entries["aliases"] = Entry(FLOATS, (len(header["kept"]), n_columns), finite=True)
    return entries


class TermsWriter:
    def __init__(self, design: Design) -> None:
        assert design.encoder is not None and design.source is not None
        self._variables: list[Header] = []
        self._rows_as_fitted = design.source.rows
        columns, self.arrays = written_frame(design.source.rows)
        rows = read_frame(columns, self.arrays, design.index)  # as they will be loaded
        encoder = design.encoder
        kept, given, aliases = encoder.independence
        self.arrays |= {"aliases": aliases} if aliases.size else {}
        self.header = {
            "columns": columns,
            "fixed": self._terms(encoder.fixed, rows),
            "offsets": [self._variable(offset.variable, rows) for offset in encoder.offsets],
            "factors": [self._factor(factor, rows) for factor in encoder.factors],
            "kept": list(map(int, kept)),
            "given": list(map(int, given)),
            "submodels": [self._terms(one.terms, _rows_for(one, rows)) for one in design.submodels if one.terms],
            "weights": design.source.weights,
            "variables": self._variables,
        }

    def _factor(self, factor: Factor, rows: pd.DataFrame) -> Header:
        terms = [self._terms(part, rows) for part, _ in factor.terms]
        return {"group": factor.group, "terms": terms, "correlated": [flag for _, flag in factor.terms]}

    def _terms(self, terms: Terms, rows: pd.DataFrame) -> Header:
        with warnings.catch_warnings(action="ignore"):  # any were given when the model was fitted
            coding = terms.coding(self._rows_as_fitted)
        return coding._asdict() | {
            "text": terms.text,
            "keys": list(terms.by_key),
            "variables": [self._variable(variable, rows) for variable in terms.by_key.values()],
            "reads": terms.variables,
        }

    def _variable(self, variable: Variable, rows: pd.DataFrame) -> int:
        """Its position in the list."""
        values = variable.numbered_values
        columns = variable.columns.values()
        saved = {
            "name": variable.name,
            "columns": [{"name": c.name, "reading": c.reading, "levels": _levels(c.levels)} for c in columns],
            "levels": _levels(variable.levels),
            "is_logical": bool(variable.is_logical),
            "width": values.shape[1],
        }
        self._variables.append(saved | _tree_or_reason(variable, saved, rows))
        if values.size:
            self.arrays[f"variable{len(self._variables) - 1}"] = values
        return len(self._variables) - 1


def _levels(levels: pd.Index | None) -> Any:
    """Those of an unknown type become text, as they do in the data."""
    try:
        return written(levels)
    except Unsavable:
        return {"index": list(map(str, () if levels is None else levels))}


def _tree_or_reason(variable: Variable, saved: Header, rows: pd.DataFrame) -> Header:
    """A tree is kept only if it is seen to give the values of the fit again."""
    lacking = [captured for captured in variable.code.captured.values() if isinstance(captured, Missing)]
    try:
        if not lacking:
            variable.require_repeatable()
    except InputError as error:  # the model cannot predict even now
        return {"lost": str(error)}
    if lacking and lacking[0].name is None:
        return {"lost": lacking[0].reason}
    try:
        writer = Writer(variable.code, variable.memory)
        tree = {"tree": writer.tree(variable.code.tree)}
        copy = _read_variable(saved | tree, variable.numbered_values, rows, writer.own)
        if not lacking:
            with warnings.catch_warnings(action="ignore"):
                copy.require_repeatable()
        return tree
    except (Unsavable, Damage, InputError) as error:
        what = error if isinstance(error, Unsavable) else "something that is not one of rebjax's own functions"
        reason = (
            f"The term {shorten(variable.name)} uses {what}, which a file cannot hold, so the loaded model cannot "
            "predict or give means. Make it a column of the data, or a function that you pass in context=."
        )
        warn(reason)
        return {"lost": reason}


def _rows_for(submodel: Submodel, rows: pd.DataFrame) -> pd.DataFrame:
    return with_visits_in_order(rows, list(submodel.settings)) if submodel.is_relative else rows


def with_terms(design: Design, header: Header, arrays: Arrays, context: Mapping[str, Any]) -> Design:
    """Give a loaded design its encoder. No term is evaluated until the model is asked about some rows."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _TermsReader(header, arrays, context).added_to(design)
    except (TypeError, LookupError, AttributeError, NotImplementedError, OSError) as error:
        raise Damage(f"its terms do not fit together ({str(error)[:200]})") from error


class _TermsReader:
    def __init__(self, header: Header, arrays: Arrays, context: Mapping[str, Any]) -> None:
        self._header = header
        self._arrays = arrays
        self._context = context

    def added_to(self, design: Design) -> Design:
        header = self._header
        rows = read_frame(header["columns"], self._arrays, design.index)
        fixed = self._terms(header["fixed"], rows)
        independence = Independence(header["kept"], header["given"], self._arrays.get("aliases", np.zeros((0, 0))))
        names = fixed.names
        has_columns = tuple(names[j] for j in header["given"]) == design.columns
        require(
            has_columns and {*header["given"]} <= {*header["kept"]} <= {*range(len(names))}, "its terms are not X's"
        )
        offsets = [Expression.restored(self._variable(k, rows), "offset") for k in header["offsets"]]
        factors = [self._factor(saved, rows) for saved in header["factors"]]
        require(tuple(factor.name for factor in factors) == design.groups, "its random terms are of other factors")
        for factor, level in zip(factors, design.levels):
            effects = [name for part, _ in factor.terms for name in part.names]
            require(sorted(effects) == sorted(level.columns), f"the terms of {level.name!r} are not its effects")
        encoder = Encoder(fixed, offsets, factors).restored(rows, independence, design.levels)
        require(all(factor.keys.is_unique for factor in factors), "two of its units have the same labels in its data")
        for factor, level, codes in zip(factors, design.levels, encoder.units_of(rows)):
            require(not factor.terms or (codes == level.codes).all(), f"its data have other units of {level.name!r}")

        of_submodels = dict(zip((one.argument for one in design.submodels), header["submodels"], strict=True))

        def with_own_terms(submodel: Submodel) -> Submodel:
            own_rows = _rows_for(submodel, rows)
            terms = self._terms(of_submodels[submodel.argument], own_rows)
            require({*submodel.columns} <= {*terms.names}, f"the terms of its {submodel.argument} are others")
            return replace(submodel, terms=terms, settings=own_rows[terms.variables])

        source = Source(rows, encoder.grouping(), encoder.only_grouping(), header["weights"], None)
        return replace(design.with_submodels(with_own_terms), encoder=encoder, source=source)

    def _factor(self, saved: Header, rows: pd.DataFrame) -> Factor:
        terms = (self._terms(part, rows) for part in saved["terms"])
        return Factor(tuple(saved["group"]), list(zip(terms, saved["correlated"], strict=True)))

    def _terms(self, saved: Header, rows: pd.DataFrame) -> Terms:
        by_key = {key: self._variable(k, rows) for key, k in zip(saved["keys"], saved["variables"], strict=True)}
        coding = Coding([tuple(term) for term in saved["terms"]], saved["names"], saved["as_factors"], saved["checks"])
        used = {key for term in coding.terms for key in term if not is_number(key)}
        require(used == by_key.keys() >= {*coding.as_factors}, "a term lacks one of its variables")
        require(len(coding.checks) == len(coding.names) == len({*coding.names}), "its terms lack names or checks")
        reads = {name for variable in by_key.values() for name in variable.code.columns.values()}
        require(reads <= {*saved["reads"]} <= {*rows.columns}, "its terms read columns that it does not have")
        return Terms.restored(saved["text"], by_key, saved["reads"], coding, rows)

    def _variable(self, k: int, rows: pd.DataFrame) -> Variable:
        values = self._arrays.get(f"variable{k}", np.zeros((0, 0)))
        return _read_variable(self._header["variables"][k], values, rows, self._context)


def _read_variable(saved: Header, values: np.ndarray, rows: pd.DataFrame, context: Mapping[str, Any]) -> Variable:
    reader = Reader([column["name"] for column in saved["columns"]], context)
    code, memory = reader.code(saved["name"], saved.get("tree", {"constant": None}))
    if "tree" not in saved:
        code.captured["lost"] = Missing(None, saved["lost"])
    columns = {
        alias: Column(rows[column["name"]], column["name"], column["reading"], _read_levels(column["levels"]))
        for alias, column in zip(code.columns, saved["columns"])
    }
    levels = _read_levels(saved["levels"])
    variable = Variable(code)
    require(variable.is_column != bool(values.size), f"the term {shorten(variable.name)} lacks its values")
    if levels is not None and values.size:
        require(np.isin(values, np.arange(len(levels))).all(), f"the term {shorten(variable.name)} has unknown levels")
    return variable.restored(Learnt(columns, levels, bool(saved["is_logical"]), memory, values), rows)


def _read_levels(saved: Any) -> pd.Index | None:
    levels = read(saved)
    are_labels = isinstance(levels, pd.Index) and len(levels) and levels.is_unique and not levels.hasnans
    are_labels = are_labels and not getattr(levels, "is_overlapping", False)
    require(levels is None or are_labels, "the levels of a factor are not distinct labels")
    return levels
