"""The command that fits one model to each of many responses."""

from __future__ import annotations

from argparse import Namespace
from fnmatch import fnmatchcase
from functools import partial

import pandas as pd

import rebjax as rj
from rebjax.cli.files import read_data, read_like
from rebjax.cli.models import Outcome, model_options_of, scheme_of, settings_of
from rebjax.cli.output import Report
from rebjax.common.display import as_text
from rebjax.errors import DataError, InputError, among, listing

_MOST_SHOWN = 40  # responses, in a table for the terminal


def many(arguments: Namespace) -> Outcome:
    """A row for each response: its parameters, its variance shares, or its test."""
    _require_consistent(arguments)
    data = read_data(arguments)
    if arguments.id:
        data = data.set_axis(_labels(data, arguments.id, arguments.file))
    if arguments.responses:
        Y = _by_row(arguments.responses, data, arguments)
    else:
        Y = _matching_columns(data, arguments.columns)
    options = model_options_of(arguments) | {"dtype": arguments.dtype, "progress": arguments.progress}
    if arguments.response_weights:
        options["weights"] = _by_row(arguments.response_weights, data, arguments)
    fits = rj.fit_many(Y, arguments.formula, data, **options)

    if arguments.test:
        table = fits.test(arguments.test, scheme_of(arguments), level=arguments.level, **settings_of(arguments))
    elif arguments.shares:
        table = fits.variance_shares()
    else:
        table = fits.params.join(fits.se.add_prefix("se(").add_suffix(")")).join(fits.loglik)
    return _report(fits, table, arguments), None, partial(rj.plot_responses, table)


def _require_consistent(arguments: Namespace) -> None:
    for flag in ("plot", "scheme", "strata"):
        if getattr(arguments, flag) and not arguments.test:
            raise InputError(f"--{flag} goes with --test TERM.")
    if arguments.weights and arguments.response_weights:
        raise InputError("Give --weights for weights that all responses share, or --response-weights, but not both.")
    if arguments.transposed and not arguments.id:
        raise InputError("--transposed needs --id COLUMN: the column of FILE whose labels head the responses' file.")


def _labels(table: pd.DataFrame, column: str, path: str) -> pd.Index:
    """As text, since a transposed file has them for headings."""
    among([column], list(table.columns), "--id", f"column of {path}")
    labels = pd.Index(table[column].astype(str)).rename(None)
    if table[column].isna().any() or not labels.is_unique:
        unclear = labels[labels.duplicated() | table[column].isna().to_numpy()].unique()
        raise DataError(f"--id {column} must give each row of {path} its own label, but has {listing(unclear, 3)}.")
    return labels


def _by_row(path: str, data: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    """A file's values, with a column for each response, and with the data's labels for its rows."""
    table = read_like(path, data, arguments, has_row_names=arguments.transposed)
    if arguments.transposed:
        return table.set_index(table.columns[0]).T
    if arguments.id:
        return table.set_axis(_labels(table, arguments.id, path)).drop(columns=arguments.id)
    if len(table) != len(data):
        raise DataError(
            f"{path} has {len(table)} rows, and the data {len(data)}. Match them by --id COLUMN, and add --transposed "
            "if each response is a row."
        )
    return table


def _matching_columns(data: pd.DataFrame, patterns: list[str]) -> pd.DataFrame:
    names: dict[str, None] = {}
    for pattern in patterns:
        found = [pattern] if pattern in data else [name for name in data.columns if fnmatchcase(name, pattern)]
        if not found:
            raise DataError(f"--columns {pattern!r} matches none of {listing(data.columns)}.")
        names |= dict.fromkeys(found)
    return data[list(names)]


def _report(fits: rj.Fits, table: pd.DataFrame, arguments: Namespace) -> Report:
    recorded = dict(table.attrs)
    whole = pd.DataFrame(table).join(fits.nobs).join(fits.status).rename_axis("response")
    is_cut = len(whole) > _MOST_SHOWN and not arguments.output
    lines = [
        repr(fits).splitlines()[0],
        *([recorded.pop("title")] if "title" in recorded else []),
        "",
        as_text(whole, most=_MOST_SHOWN if is_cut else len(whole)),
        *recorded.get("notes", ()),
        *(["For every response's row, use --output or --format csv."] if is_cut else []),
    ]
    return Report("\n".join(lines), whole.reset_index(), {"formula": arguments.formula} | recorded)
