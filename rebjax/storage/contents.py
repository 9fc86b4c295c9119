"""What a saved fit, bootstrap and study hold: their header fields and entries. FORMAT.md has the same."""

from __future__ import annotations

import re
from dataclasses import fields
from typing import Any

import numpy as np

from rebjax.archives.archive import Archive, Arrays
from rebjax.archives.npz import require
from rebjax.archives.schema import (
    DTYPE,
    FLAG,
    FLOATS,
    INTEGERS,
    LABELS,
    NAME,
    REVISION,
    SEED,
    STUDY_SETTINGS,
    TEXT,
    Entry,
    Nullable,
    Omissible,
    Value,
    check_field,
    one_of,
    whole,
)
from rebjax.design.language import limits
from rebjax.engine.ready_made import READY_MADE
from rebjax.families import FAMILIES, MOST_NODES
from rebjax.models.estimates import BOUNDARY, OK, RANK_DEFICIENT
from rebjax.storage.terms.encoders import TERMS_FIELD, terms_entries
from rebjax.structures import STRUCTURES

# A fit's memory grows with the cube of these, and its compiling faster than their square.
_MOST_EFFECTS = limits.EFFECTS.most
_MOST_VARIANCE_PARAMETERS = limits.VARIANCES.most

SUBMODEL_ENTRIES = {"dispersion": "D", "zero_inflation": "zeros", "hurdle": "zeros"}
"""What the names of each one's entries begin with."""

_NOT_NEGATIVE, _SHARE = (0, np.inf), (0, 1)
_DATA = (*FLOATS, *INTEGERS)


def _is_finite(value: Any) -> bool:
    """NumPy would hold a longer integer as an object."""
    return (type(value) is float and np.isfinite(value)) or (type(value) is int and abs(value) < 2**63)


def _are_bounds(value: Any) -> bool:
    """In either order, since 0.1.0 saved whatever a function declared."""
    return isinstance(value, list) and len(value) == 2 and all(b is None or _is_finite(b) for b in value)


_FUNCTION = {
    "columns": [TEXT],
    "bounds": Value("a lower and an upper bound", _are_bounds),
    "predicts": FLAG,
    "ready_made": Nullable(one_of(*READY_MADE)),
}
_SCHEMES = {
    "Wild": {"kind": TEXT, "hc": TEXT, "weights": TEXT},
    "Cases": {
        "kind": TEXT,
        "levels": [Value("a name or a depth", lambda value: isinstance(value, int) or TEXT.accepts(value))],
        "pooled": Nullable(FLAG),
        "strata": Omissible(Nullable(TEXT)),
    },
    "own": {
        "kind": TEXT,
        "name": TEXT,
        "adjustment": Nullable(one_of("tilt", "calibrate")),
        "assumptions": [TEXT],
        "draws_effects": FLAG,
        "resamples_cases": FLAG,
    },
}
_FAMILY = {
    "name": one_of(*FAMILIES),
    "link": TEXT,
    "n_quadrature": whole(1, MOST_NODES),
    "is_pair": Value("true or false", lambda value: isinstance(value, bool)),
    "success": Nullable(TEXT),
    "values": Omissible([Value("a finite number", _is_finite)]),
    "labels": Omissible([TEXT]),
}
_SURVEY = {
    "survey_row_weights": Entry(FLOATS, ("rows",), _NOT_NEGATIVE, finite=True),
    "survey_cluster_weights": Entry(FLOATS, ("units of level 0",), _NOT_NEGATIVE, finite=True),
    "survey_psu": Entry(INTEGERS, ("units of level 0",), _NOT_NEGATIVE),
    "survey_stratum": Entry(INTEGERS, ("sampling units",), _NOT_NEGATIVE),
    "survey_factors": Entry(FLOATS, ("units of level 0", "replicates"), _NOT_NEGATIVE, finite=True, optional=True),
    "survey_scales": Entry(FLOATS, ("replicates",), _NOT_NEGATIVE, finite=True, optional=True),
}
_STUDY_KEYS = ("scenario", "scheme", "interval", "term")


def _correlation_fields(saved: Any) -> dict[str, Any]:
    """A structure's own options, beyond its two columns, are flags."""
    kind = STRUCTURES.get(str(saved.get("name"))) if isinstance(saved, dict) else None
    options = {field.name: FLAG for field in fields(kind)} if kind else {}
    return options | {"name": one_of(*STRUCTURES), "order": Nullable(TEXT), "by": Nullable(TEXT)}


def _model_header(header: dict[str, Any]) -> dict[str, Any]:
    name = NAME if header.get("formula") is None else TEXT  # fit_arrays takes names of any type
    return {
        "kind": TEXT,
        "response": TEXT,
        "columns": [name],
        "formula": Nullable(TEXT),
        "n_dropped": whole(0),
        "aliased": [name],
        "levels": [{"name": name, "columns": [TEXT], "blocks": [whole(1, _MOST_EFFECTS)]}],
        "reml": Value("true or false", lambda value: isinstance(value, bool)),
        "crossed": Omissible(Value("true", lambda value: value is True)),
        "family": Omissible(_FAMILY),
        "survey": Omissible(Value("true", lambda value: value is True)),
        "known_variances": Omissible(Value("true", lambda value: value is True)),
        "correlation": Omissible(_correlation_fields(header.get("correlation"))),
        **dict.fromkeys(SUBMODEL_ENTRIES, Omissible({"columns": [TEXT], "variables": [TEXT]})),
        "terms": Omissible(TERMS_FIELD),
    }


def _bootstrap_header(header: dict[str, Any]) -> dict[str, Any]:
    scheme: Any = TEXT
    if isinstance(header.get("scheme"), dict):
        check_field(header["scheme"].get("kind"), one_of(*_SCHEMES), "header.scheme.kind")
        scheme = _SCHEMES[header["scheme"]["kind"]]
    return _model_header(header) | {
        "scheme": scheme,
        "scheme_in_doubt": Omissible(Value("true", lambda value: value is True)),
        "revision": Omissible(REVISION),
        "seed": SEED,
        "dtype": DTYPE,
        "batch_size": Nullable(whole(1, 2**31)),
        "statistic": Nullable(_FUNCTION),
        "derived": [_FUNCTION],
    }


def arrays_of_fit(archive: Archive) -> Arrays:
    """Check the header, and each entry on its own."""
    check_field(archive.header, _model_header(archive.header))
    return archive.read(_model_entries(archive))


def bootstrap_arrays(archive: Archive) -> Arrays:
    """The same, for a run."""
    header = archive.header
    check_field(header, _bootstrap_header(header))
    entries = _model_entries(archive) | {
        "replicates": Entry(FLOATS, ("replicates", "raw columns")),
        "status": Entry(INTEGERS, ("replicates",), (BOUNDARY if "family" in header else OK, RANK_DEFICIENT)),
    }
    for k, function in enumerate(header["derived"]):
        entries[f"derived{k}"] = Entry(FLOATS, ("replicates", len(function["columns"])))
    if isinstance(header["scheme"], dict) and header["scheme"].get("strata") is not None:
        entries["strata"] = Entry(INTEGERS, ("rows",), _NOT_NEGATIVE)
    return archive.read(entries | _evidence_entries(archive))


def _model_entries(archive: Archive) -> dict[str, Entry]:
    header = archive.header
    _check_levels(header["levels"])
    require("correlation" not in header or "sequence" in archive.stored, "its correlated errors have no 'sequence'")
    entries = {
        "y": Entry(_DATA, ("rows",), finite=True),
        "offset": Entry(_DATA, ("rows",), finite=True),
        "X": Entry(_DATA, ("rows", len(header["columns"])), finite=True),
        "index": Entry(LABELS, ("rows",)),
        "sequence": Entry(_DATA, ("rows",), finite=True, optional=True),
        "weights": Entry(FLOATS, ("rows",), _NOT_NEGATIVE, finite=True, optional=True),
        "observed": Entry(FLOATS, ("columns",)),
    }
    for k, level in enumerate(header["levels"]):
        entries[f"labels{k}"] = Entry(LABELS, (f"units of level {k}",))
        entries[f"codes{k}"] = Entry(INTEGERS, ("rows",), _NOT_NEGATIVE)
        entries[f"Z{k}"] = Entry(_DATA, ("rows", len(level["columns"])), finite=True)
    entries |= _SURVEY if "survey" in header else {}
    entries |= terms_entries(header["terms"]) if "terms" in header else {}
    return entries | _entries_of_errors(header)


def _entries_of_errors(header: dict[str, Any]) -> dict[str, Entry]:
    entries = {}
    if (correlation := header.get("correlation")) is not None:
        entries["visits"] = Entry(LABELS, ("visits",), optional=True)
        if correlation["by"] is not None:
            entries["by_codes"] = Entry(INTEGERS, ("rows",), _NOT_NEGATIVE)
            entries["by_labels"] = Entry(LABELS, ("levels of by",))
    zero_models = header.keys() & {"zero_inflation", "hurdle"}
    require(len(zero_models) <= ("family" in header), "it has more models of its zeros than its family can take")
    for argument, prefix in SUBMODEL_ENTRIES.items():
        if (submodel := header.get(argument)) is not None:
            n_columns = len(submodel["columns"])
            require(n_columns, f"its {argument} has no columns")
            entries[prefix] = Entry(FLOATS, ("rows", n_columns), finite=True)
            entries[f"{prefix}_reference"] = Entry(FLOATS, (n_columns,), finite=True)
            entries |= {f"{prefix}_variable{k}": Entry(LABELS, ("rows",)) for k in range(len(submodel["variables"]))}
    return entries


def _check_levels(levels: list[dict[str, Any]]) -> None:
    require(levels, "its model has no grouping factor")
    for level in levels:
        matches = sum(level["blocks"]) == len(level["columns"])
        require(matches, f"the blocks of {level['name']!r} do not match its {len(level['columns'])} random effect(s)")
    sizes = [size for level in levels for size in level["blocks"]]
    count = sum(size * (size + 1) // 2 for size in sizes)  # before any list of them is made
    require(
        sum(sizes) <= _MOST_EFFECTS and count <= _MOST_VARIANCE_PARAMETERS,
        f"its model has {sum(sizes):,} random effects with {count:,} variances and covariances, and a saved run "
        f"can have {_MOST_EFFECTS} with {_MOST_VARIANCE_PARAMETERS}",
    )


def _evidence_entries(archive: Archive) -> dict[str, Entry]:
    ranks = [name for name in archive.stored if re.fullmatch(r"evidence_ranks[1-9][0-9]{1,9}", name)]
    return {
        "evidence_se": Entry(FLOATS, ("studentized columns",), _NOT_NEGATIVE, optional=True),
        "evidence_replicate_se": Entry(FLOATS, ("studentized columns", "replicates"), _NOT_NEGATIVE, optional=True),
        "evidence_step": Entry(FLOATS, ("studentized columns",), optional=True),
        "evidence_replicate_step": Entry(FLOATS, ("studentized columns", "replicates"), optional=True),
        "evidence_unadjusted": Entry(FLOATS, ("studentized columns", "replicates"), optional=True),
        "evidence_jackknife": Entry(FLOATS, ("jackknifed columns", "units of level 0"), optional=True),
        **{name: Entry(FLOATS, (f"columns of {name}", "replicates"), _SHARE) for name in ranks},
    }


def study_arrays(archive: Archive) -> Arrays:
    """The table's columns, in order. Any that the user added to it are kept."""
    header = archive.header
    check_field(header, {"kind": TEXT, "settings": STUDY_SETTINGS, "columns": [TEXT]})
    n_datasets, n_resamples = header["settings"]["n_datasets"], header["settings"]["n_resamples"]
    shares = "coverage", "coverage_se", "too_low", "too_high", "power"
    entries = {
        **dict.fromkeys(header["columns"], Entry(LABELS, ("rows",))),
        **dict.fromkeys(_STUDY_KEYS, Entry(("U",), ("rows",))),
        **dict.fromkeys(("truth", "width", "bias", "bootstrap_bias"), Entry(FLOATS, ("rows",))),
        **dict.fromkeys(shares, Entry(FLOATS, ("rows",), _SHARE)),
        "failed": Entry(INTEGERS, ("rows",), (0, n_datasets)),
        "failed_refits": Entry(INTEGERS, ("rows",), (0, n_datasets * n_resamples)),
    }
    require(list(entries) == header["columns"], "header.columns does not name each column of a study once")
    arrays = archive.read(entries)
    keys = set(zip(*(arrays[name].tolist() for name in _STUDY_KEYS)))
    require(len(keys) == len(arrays["term"]), "two rows have the same scenario, scheme, interval and term")
    return arrays
