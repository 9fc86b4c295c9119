"""A design as a table without a response, for a user to look at; and such a table as a design."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design, Pair
from rebjax.design.frames import as_numbers, require_columns, to_pandas
from rebjax.design.grouping import arranged, units
from rebjax.design.resizing import require_estimable
from rebjax.design.series import with_correlation
from rebjax.design.weights import precisions
from rebjax.errors import DataError, listing, warn
from rebjax.families.counts import require_counts


def as_table(design: Design) -> pd.DataFrame:
    """In the data's own columns where those are known, and otherwise in those of X. Clusters are numbered from 1."""
    source = design.source
    if source is None:
        columns = dict(zip(design.columns, design.X.T)) | ({"offset": design.offset} if design.offset.any() else {})
        for level in design.levels:
            columns |= dict(zip(level.columns, level.Z.T)) | {level.name: 1 + level.codes}
        if (columns.get("Intercept", np.zeros(1)) == 1).all():
            del columns["Intercept"]
        table = pd.DataFrame(columns)
    else:
        table = source.rows.reset_index(drop=True)
        for level in sorted(design.levels, key=lambda level: len(level.labels), reverse=True):
            table = table.assign(**dict.fromkeys(source.only_grouping[level.name], 1 + level.codes))
        table = _with_hidden_units(design, table)
    if design.weights is not None:
        weights = 1 / design.weights if design.family.knows_variances else design.weights
        table[_weights_name(design)] = weights.astype(int) if design.family.has_trials else weights
    if design.correlation.measures_time and design.correlation.order not in table:
        table[design.correlation.order] = design.sequence
    if design.has_series:
        table = table.iloc[design.in_time].reset_index(drop=True)
    return table


def _with_hidden_units(design: Design, table: pd.DataFrame) -> pd.DataFrame:
    """Copies of a unit cannot get new labels in a column that a term reads too."""
    assert design.source is not None
    for level in design.levels:
        if len(units(table, design.source.grouping[level.name])[1]) < len(level.labels):
            warn(
                f"Some units of {level.name!r} share their labels, which the formula reads too. The column "
                f"'unit of {level.name}' tells them apart, but as design= they would be merged."
            )
            table[f"unit of {level.name}"] = 1 + level.codes
    return table


def on_table(pilot: Design, given: Any, trials: int | None = None) -> Design:
    """The pilot's model on other rows. Its terms keep their meaning, such as the centre of `scale(x)`."""
    table = to_pandas(given).reset_index(drop=True)
    X, offset, effects = _encoded(pilot, table)
    levels = []
    for level, Z in zip(pilot.levels, effects):
        columns = pilot.source.grouping[level.name] if pilot.source else (level.name,)
        _require_complete(table, list(columns))
        codes, labels = units(table, columns)
        if len(labels) < 2:
            raise DataError(f"The design has only one cluster of {level.name!r}; a variance needs at least two.")
        levels.append(replace(level, labels=labels, codes=codes, Z=Z))
    source = pilot.source and pilot.source._replace(rows=table[table.columns.intersection(pilot.source.rows.columns)])
    planned = replace(
        pilot.with_submodels(lambda submodel: submodel.on(table)),
        y=np.zeros(len(table)),
        offset=offset,
        X=X,
        levels=arranged(levels),
        index=table.index,
        weights=_weights(pilot, table) if trials is None else None,
        encoder=None,
        source=source,
    )
    keeps_order = pilot.correlation.measures_time or pilot.visits is not None or pilot.correlation.order in table
    planned = with_correlation(
        planned, pilot.correlation if keeps_order else replace(pilot.correlation, order=None), table
    )
    require_estimable(planned, "The design")
    return planned


def _encoded(pilot: Design, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """X, the offset, and each level's Z."""
    if pilot.encoder is not None:
        _require_complete(table, pilot.encoder.variables())
        rows = pilot.encoder.apply(table, random=True, named=False)
        return rows.X, rows.offset, [Z for Z, _ in rows.random]
    table = table if "Intercept" in table else table.assign(Intercept=1.0)

    def matrix(names: tuple[str, ...]) -> np.ndarray:
        _require_complete(table, list(names))
        if texts := [name for name in names if as_numbers(table[name]) is None]:
            raise DataError(f"The design's {listing(texts)} must hold numbers.")
        return np.asarray(table[list(names)].to_numpy(float))

    offset = matrix(("offset",))[:, 0] if pilot.offset.any() else np.zeros(len(table))
    return matrix(pilot.columns), offset, [matrix(level.columns) for level in pilot.levels]


def _require_complete(table: pd.DataFrame, names: list[str]) -> None:
    require_columns(table, names)
    if not len(table):
        raise DataError("The design has no rows.")
    if gaps := [name for name in names if table[name].isna().any()]:
        raise DataError(f"The design has missing values in {listing(gaps)}. Leave out the rows that will not be seen.")


def _weights_name(design: Design) -> str:
    unnamed = "sampling_variance" if design.family.knows_variances else "weights"
    return (design.source and design.source.weights) or ("trials" if design.family.has_trials else unnamed)


def _trials_of(pair: Pair, table: pd.DataFrame) -> np.ndarray | None:
    """If they do not depend on the columns that the table lacks, as those of cbind(k, n - k) do not on k."""
    absent = [name for name in pair.variables if name not in table]
    with suppress(DataError):
        with_none, with_one = (pair.trials(table.assign(**dict.fromkeys(absent, count))) for count in (0, 1))
        return with_none if np.array_equal(with_none, with_one) else None
    return None


def _weights(pilot: Design, table: pd.DataFrame) -> np.ndarray | None:
    """From the table's own column, or its successes and failures, or else the pilot's if those are all equal."""
    name, pair = _weights_name(pilot), pilot.source and pilot.source.pair
    if pilot.weights is None and not (pilot.family.has_trials and name in table):
        return None
    if name in table:
        _require_complete(table, [name])
        weights = precisions(name, table, pilot.family.knows_variances).to_numpy()
    elif pair and (trials := _trials_of(pair, table)) is not None:
        weights = trials
    elif np.ptp(pilot.trials) == 0:
        weights = np.full(len(table), pilot.trials[0])
    else:
        raise DataError(f"The pilot's rows differ in their {name}, so the design needs a column {name!r}.")
    if pilot.family.has_trials:
        require_counts(weights, f"The column {name!r}", table.index)
    if not weights.all():
        raise DataError(f"The design's {name} must be above zero. Leave out the rows that will not be seen.")
    return weights
