"""The left-hand side of a formula, and the range that its family allows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design
from rebjax.design.family import Family
from rebjax.design.language.formula import pair_in
from rebjax.design.language.terms import Expression
from rebjax.errors import DataError, FormulaError, InputError

_LARGEST = 2.0**53
_DECIMALS = range(2, 7)  # of a rounded proportion
_MOST_EVENTS = 1e12, 1e10  # in all, with one grouping factor and with several; beyond them, rounding derails the search


class Response:
    """One column, or the successes and failures of `cbind`."""

    def __init__(self, text: str, frame: pd.DataFrame, context: Mapping[str, Any], family: Family | None) -> None:
        self._takes_labels = family is not None and family.has_trials
        if (pair := pair_in(text)) and not self._takes_labels:
            raise FormulaError(
                "cbind() gives successes and failures, for family='binomial'. Fit one response at a time."
            )
        self._parts = [Expression(part, frame, context, "response") for part in pair or [text]]
        self.variables = [name for part in self._parts for name in part.variables]
        self.is_pair = pair is not None

    def trials(self, rows: pd.DataFrame) -> np.ndarray:
        """Of a pair."""
        counts = [part.values(rows) for part in self._parts]
        for values, part in zip(counts, self._parts):
            require_counts(values, f"The count {part.text!r}", rows.index)
        return counts[0] + counts[1]

    def values(self, rows: pd.DataFrame) -> tuple[np.ndarray, str | None]:
        """The numbers, and the label that counts as a success if it is a factor."""
        if self._takes_labels and not self.is_pair:
            return self._parts[0].numbers_or_outcomes(rows)
        return self._parts[0].values(rows), None


def require_counts(values: np.ndarray, what: str, index: pd.Index, way_out: str = "") -> None:
    is_whole = np.abs(values - np.round(values)) <= 1e-6 + 1e-12 * np.abs(values)
    for is_bad, fault in (
        (values < 0, "negative"),
        (~is_whole, "not a whole number"),
        (values > _LARGEST, "too large"),
    ):
        if is_bad.any():
            raise DataError(
                f"{what} is {fault} in {is_bad.sum()} row(s), first at row {index[is_bad.argmax()]} "
                f"({values[is_bad.argmax()]:.6g}). {way_out or 'Correct or remove those rows.'}"
            )


def _successes(shares: np.ndarray, trials: np.ndarray, what: str, index: pd.Index) -> np.ndarray:
    """The counts behind some proportions. A rounded one still tells its count, if no other count rounds to it."""
    successes = shares * trials
    nearest = np.round(successes)
    is_known = np.abs(successes - nearest) < 1e-3
    way_out = "Give a proportion its numbers of trials as weights=, or write cbind(successes, failures)."
    if not is_known.all() and (decimals := _decimals_of(shares)):
        rounds_to_it = np.abs(shares - nearest / trials) <= 0.501 * 10.0**-decimals
        is_known |= rounds_to_it & (trials <= 10**decimals)
        if (rounds_to_it | is_known).all():
            way_out = (
                f"The proportions are rounded to {decimals} decimals, which cannot tell the successes among "
                f"{trials[is_known.argmin()]:,.0f} trials. Give more decimals, or write cbind(successes, failures)."
            )
    successes = np.where(is_known, nearest, successes)
    require_counts(successes, f"{what} times its trials", index, way_out)
    return successes


def _decimals_of(shares: np.ndarray) -> int | None:
    """To how many they were rounded, if they were. They may since have been stored in single precision."""
    return next((d for d in _DECIMALS if np.allclose(shares, np.round(shares, d), rtol=1e-7, atol=1e-12)), None)


def _require_resolvable(design: Design, counts: np.ndarray, instead: str) -> None:
    if counts.sum() > (most := _MOST_EVENTS[len(design.levels) > 1]):
        raise DataError(
            f"The counts of {design.response!r} add up to {counts.sum():.3g}, and beyond {most:.0e} rounding swamps "
            f"this model's likelihood. Fit {instead} as a Gaussian response."
        )


def in_family(design: Design, family: Family | None, is_pair: bool = False) -> Design:
    """The design with its family, once its response is known to be in range. A binomial's weights are its trials."""
    if family is None:
        return design
    what, y, index = f"The response {design.response!r}", design.y, design.index
    if design.sequence is not None:
        raise InputError(f"AR1 errors go with a Gaussian response; a {family.name} model has no errors of its own.")
    if family.n_quadrature > 1 and sum(len(level.columns) for level in design.levels) > 1:
        raise InputError(
            "n_quadrature above 1 needs a single random effect, such as (1 | group). Leave it out, for Laplace's "
            "approximation."
        )
    if not family.has_trials:
        if design.weights is not None:
            raise InputError(f"A {family.name} model takes no weights. For an exposure, add offset(log(exposure)).")
        require_counts(y, what, index, "A count is a whole number from 0. For a rate, add offset(log(exposure)).")
        _require_resolvable(design, y, "their logarithms")
        return replace(design, family=family, y=np.round(y))
    if not is_pair and (outside := (y < 0) | (y > 1)).any():
        raise DataError(
            f"{what} is outside 0 to 1 in {outside.sum()} row(s), first at row {index[outside.argmax()]} "
            f"({y[outside.argmax()]:.6g}). Give 0 and 1, cbind(successes, failures), or a proportion with weights=."
        )
    trials = np.ones(len(y)) if design.weights is None else design.weights
    require_counts(trials, "The weight", index, "A binomial's weights are its numbers of trials.")
    trials = np.round(trials)
    successes = y if is_pair else _successes(y, trials, what, index)
    if (successes > trials).any():
        raise DataError(f"{what} has more successes than trials at row {index[(successes > trials).argmax()]}.")
    _require_resolvable(design, successes, "the proportions' logits")
    y, weights = np.round(successes) / (1 if is_pair else trials), None if design.weights is None else trials
    return replace(design, family=family, y=y, weights=weights, is_pair=is_pair)
