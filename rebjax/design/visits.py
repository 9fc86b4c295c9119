"""Read the column that orders a cluster's rows: as times, or as visits that all clusters share."""

from __future__ import annotations

import re
from typing import Annotated

import numpy as np
import pandas as pd

from rebjax.common.display import shown
from rebjax.design.frames import as_numbers, factorize, require_columns, require_finite
from rebjax.design.language.times import clock_of
from rebjax.errors import DataError, listing, warn
from rebjax.structures import Correlation

_SECONDS_IN_A_DAY = 86_400
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)")


def times_of(correlation: Correlation, rows: pd.DataFrame) -> Annotated[np.ndarray, "N"]:
    """For a structure that does not count visits. Labels give their places in their order."""
    column, subject = _column(correlation, rows)
    numbers = as_numbers(column)
    if numbers is not None:
        is_in_days = correlation.measures_time and clock_of(column) is not None
        times = numbers.to_numpy() / (_SECONDS_IN_A_DAY if is_in_days else 1)
        require_finite(times, subject, rows.index)
        return np.asarray(times)
    if correlation.measures_time:
        raise DataError(
            f"{subject} holds labels, which have no distances; use numbers, dates or durations. "
            "Periods need .dt.to_timestamp()."
        )
    return _in_order(correlation, column, subject)[0].astype(float)


def visits_of(correlation: Correlation, rows: pd.DataFrame) -> tuple[Annotated[np.ndarray, "N"], pd.Index]:
    """The number of each row's visit, and the visits in their order."""
    column, subject = _column(correlation, rows)
    codes, visits = _in_order(correlation, column, subject)
    if isinstance(column.dtype, pd.CategoricalDtype) and correlation.is_directed:
        between = column.cat.categories[column.cat.codes.min() : column.cat.codes.max()]
        if len(unseen := between.difference(visits, sort=False)):
            warn(f"No used row has {correlation.order} {listing(unseen)}, so that does not count as a step.")
    return codes.astype(float), visits.rename(correlation.order)


def places_among(labels: pd.Index, rows: pd.DataFrame) -> Annotated[np.ndarray, "N"]:
    """For other rows than the fit's: the number of each one's label among those of the fit."""
    require_columns(rows, [labels.name])
    column = rows[labels.name]
    places = labels.map(shown).get_indexer(column.astype(object).map(shown))
    if (places < 0).any():
        raise DataError(f"The fit has no {labels.name} {listing(column[places < 0].unique())}.")
    return np.asarray(places)


def in_order_of_numbers(column: pd.Series) -> pd.Series:
    """Text that differs by a number alone becomes a categorical in that order. Any other column stays as it is."""
    if pd.api.types.infer_dtype(column) != "string":
        return column
    labels = factorize(column)[1]
    numbers = _numbers_in(labels)
    return column if numbers is None else column.astype(pd.CategoricalDtype(labels[np.argsort(numbers)]))


def _column(correlation: Correlation, rows: pd.DataFrame) -> tuple[pd.Series, str]:
    require_columns(rows, [str(correlation.order)])
    return rows[correlation.order], f"The {type(correlation).__name__} order {correlation.order!r}"


def _in_order(correlation: Correlation, column: pd.Series, subject: str) -> tuple[np.ndarray, pd.Index]:
    """Text has an order only if its labels differ by a number alone, as "week 2" and "week 10" do."""
    codes, labels = factorize(column)
    if as_numbers(column) is not None:
        return codes, labels
    if isinstance(column.dtype, pd.CategoricalDtype):
        if has_numbers_out_of_order(labels) and correlation.is_directed and not column.cat.ordered:
            warn(
                f"{subject} has its categories in the order {listing(labels)}, which is not that of their numbers. "
                "They are taken as they stand. Pass the text itself, or an ordered categorical."
            )
        return codes, labels
    if (numbers := _numbers_in(labels)) is not None:
        order = np.argsort(numbers)
        return np.argsort(order)[codes], labels[order]
    if correlation.is_directed:
        raise DataError(
            f"{subject} holds text; use numbers, dates or a categorical, as from pd.Categorical(column, [first, ...])."
        )
    return codes, labels


def has_numbers_out_of_order(labels: pd.Index) -> bool:
    """Among labels of one form, such as "week 2" and "week 12". Others, such as "baseline", may stand anywhere."""
    by_form: dict[tuple[str, str], list[float]] = {}
    for match in filter(None, (_NUMBERED.fullmatch(str(label)) for label in labels)):
        before, number, after = match.groups()
        by_form.setdefault((before, after), []).append(float(number))
    return any(numbers != sorted(numbers) for numbers in by_form.values())


def _numbers_in(labels: pd.Index) -> list[float] | None:
    parts = [match.groups() for label in labels if (match := _NUMBERED.fullmatch(str(label)))]
    numbers = [float(number) for _, number, _ in parts]
    has_one_form = len({(before, after) for before, _, after in parts}) == 1
    return numbers if has_one_form and len(set(numbers)) == len(labels) else None
