"""Which means are compared, and with what weights. The kinds are those of emmeans."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from itertools import combinations, islice, pairwise
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from rebjax.common.display import shown
from rebjax.design.grid import Margins
from rebjax.design.visits import has_numbers_out_of_order
from rebjax.errors import InputError, listing, suggestion, warn

_MOST_COMPARISONS = 2000  # their pivots are all in memory at once
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
_R_NAMES = {"pairwise": "pairs", "trt.vs.ctrl": "control", "dunnett": "control", "consec": "consecutive"}
_R_NAMES |= {"poly": "polynomial"}
_IN_ORDER = ("consecutive", "polynomial")  # the kinds that depend on the order of the levels
_ROUNDING = 1e-9


class Comparison(NamedTuple):
    name: str | None  # None for one mean less another, which is named after the two
    weights: dict[int, float]  # by the mean's position

    def reversed(self) -> Comparison:
        return self._replace(weights={position: -weight for position, weight in self.weights.items()})

    def label(self, levels: list[str], operator: str) -> str:
        if self.name is not None:
            return self.name
        taken, kept = sorted(self.weights, key=self.weights.__getitem__)
        return f"{levels[kept]} {operator} {levels[taken]}"


class Compared(NamedTuple):
    """The comparisons in all the levels of `by`. Those in one level are a *family*, and are adjusted together."""

    weights: Annotated[Any, "comparisons means"]  # sparse, so that a mean of NaN spoils only its own comparisons
    family: Annotated[np.ndarray, "comparisons"]
    labels: pd.DataFrame  # a column that names each, and then those of `by`

    @property
    def are_differences(self) -> bool:
        """Whether the weights of each add up to zero."""
        return bool((np.abs(self.weights.sum(axis=1)) <= _ROUNDING * abs(self.weights).sum(axis=1)).all())


class Comparing(NamedTuple):
    """The user's arguments."""

    contrasts: Any = "pairs"
    reverse: bool = False
    control: Any = None

    @property
    def kind(self) -> str:
        if isinstance(self.contrasts, Mapping | pd.DataFrame):
            return "own"
        name = str(self.contrasts).lower()
        if (name := _R_NAMES.get(name, name)) not in _KINDS:
            raise InputError(
                f"Unknown contrasts {self.contrasts!r}. {suggestion(name, _KINDS)} For weights of your own, pass a "
                "dict, as in {'drugs - placebo': [-1, 0.5, 0.5]}."
            )
        return "control" if name == "pairs" and self.control is not None else name

    def notes(self, grid: Margins) -> list[str]:
        """What the names of the comparisons do not show."""
        notes = []
        if self.kind == "polynomial":
            order = ", ".join(dict.fromkeys(_names_of_means(grid)))
            notes.append(f"The levels are taken as equally spaced, in the order {order}")
        return notes + ["The weights' signs are reversed"] * (self.reverse and self.kind in ("polynomial", "own"))

    def in_words(self, measures: str) -> str:
        """To stand before "means" or "slopes". The `measures` are differences or ratios."""
        control = "the first level" if self.control is None else shown(self.control)
        return {
            "pairs": f"pairwise {measures} of the",
            "control": f"{measures} with {control} as the control, of the",
            "consecutive": f"{measures} of consecutive",
            "polynomial": "polynomial contrasts of the",
            "own": "contrasts of the",
        }[self.kind]

    def on(self, grid: Margins, operator: str = "-") -> Compared:
        """The means of one level of `by` are consecutive in the grid."""
        if not isinstance(self.reverse, bool | np.bool_):
            raise InputError(f"reverse must be True or False, not {self.reverse!r}.")
        names = _names_of_means(grid)
        if self.kind in _IN_ORDER:
            _caution_on_order(grid)
        starts = np.flatnonzero(~grid.labels.duplicated(grid.by)) if grid.by else np.zeros(1, int)
        entries: list[tuple[int, int, float]] = []
        families: list[int] = []
        labels: list[str] = []
        for family, (start, stop) in enumerate(pairwise([*starts, len(names)])):
            levels = names[start:stop]
            for comparison in islice(self._among(levels), _MOST_COMPARISONS + 1):
                comparison = comparison.reversed() if self.reverse else comparison
                entries += [(len(labels), start + place, weight) for place, weight in comparison.weights.items()]
                families.append(family)
                labels.append(comparison.label(levels, operator))
            if len(labels) > _MOST_COMPARISONS:
                raise InputError(
                    f"pairwise takes up to {_MOST_COMPARISONS:,} pairs, and {len(names):,} means give more. Choose "
                    "levels with at=, or pass contrasts='control'."
                )
        if not labels:
            cause = "each level of by has" if grid.by and grid.nesting else "at= leaves"
            raise InputError(f"pairwise needs two levels of {listing(grid.factors)} or more, and {cause} one.")

        rows, columns, weights = zip(*entries)
        table = grid.labels[grid.by].iloc[starts[families]].reset_index(drop=True)
        table.insert(0, "contrast", labels, allow_duplicates=True)  # a clash is refused later, in better words
        matrix = scipy.sparse.csr_array((np.array(weights, float), (rows, columns)), (len(labels), len(names)))
        return Compared(matrix, np.array(families), table)

    def _among(self, levels: list[str]) -> Iterator[Comparison]:
        if self.control is not None and self.kind != "control":
            raise InputError("control names the level that the others are compared with. Pass contrasts='control'.")
        if self.kind == "own":
            return _by_own_weights(self.contrasts, levels)
        if self.control is not None:
            return _against_control(len(levels), _position(self.control, levels, "control"))
        return _KINDS[self.kind](len(levels))


def _names_of_means(grid: Margins) -> list[str]:
    return list(grid.labels[grid.factors].map(shown).agg(" ".join, axis=1))


def _caution_on_order(grid: Margins) -> None:
    """Text is sorted by the alphabet, which puts "week 12" before "week 2"."""
    for factor in grid.factors:
        levels = list(grid.labels[factor].unique())
        is_alphabetical = all(isinstance(level, str) for level in levels) and levels == sorted(levels)
        if is_alphabetical and has_numbers_out_of_order(pd.Index(levels)):
            warn(
                f"The levels of {factor!r} are compared in the order {listing(levels)}, which is not that of their "
                f"numbers. Give their order with at={{{factor!r}: [...]}}, or make the column a categorical."
            )


def _difference(first: int, second: int) -> Comparison:
    return Comparison(None, {first: 1, second: -1})


def _all_pairs(n_levels: int) -> Iterator[Comparison]:
    return (_difference(earlier, later) for earlier, later in combinations(range(n_levels), 2))


def _against_control(n_levels: int, control: int = 0) -> Iterator[Comparison]:
    return (_difference(level, control) for level in range(n_levels) if level != control)


def _consecutive(n_levels: int) -> Iterator[Comparison]:
    return (_difference(later, earlier) for earlier, later in pairwise(range(n_levels)))


def _polynomials(n_levels: int) -> Iterator[Comparison]:
    """The orthogonal polynomials of the textbooks' tables, in their smallest whole numbers.

    They follow from the recurrence of Gram's polynomials, in exact arithmetic.
    """
    centred = np.array([Fraction(2 * level - n_levels + 1, 2) for level in range(n_levels)])
    previous, current = centred**0, centred
    for degree, name in enumerate(_DEGREES[: n_levels - 1], 1):
        whole = [int(value) for value in current * math.lcm(*(value.denominator for value in current))]
        divisor = math.gcd(*whole)
        yield Comparison(name, {level: value // divisor for level, value in enumerate(whole) if value})
        ratio_of_norms = Fraction(degree**2 * (n_levels**2 - degree**2), 4 * (4 * degree**2 - 1))
        previous, current = current, centred * current - ratio_of_norms * previous


_KINDS: dict[str, Callable[[int], Iterator[Comparison]]] = {
    "pairs": _all_pairs,
    "control": _against_control,
    "consecutive": _consecutive,
    "polynomial": _polynomials,
}


def _by_own_weights(given: Any, levels: list[str]) -> Iterator[Comparison]:
    """Each has a weight for every level in turn, or for some by name. One alone needs no name of its own."""
    if isinstance(given, pd.DataFrame):
        given = given.fillna(0).to_dict("index")
    if not any(map(pd.api.types.is_list_like, given.values())):
        given = {"contrast": given}
    for name, weights in given.items():
        subject = f"The contrast {name!r}"
        if isinstance(weights, Mapping | pd.Series):
            by_position = {_position(level, levels, subject): weight for level, weight in weights.items()}
        elif np.shape(weights) == (len(levels),):
            by_position = dict(enumerate(weights))
        else:
            raise InputError(f"{subject} needs {len(levels)} weights, one for each of {listing(levels)}.")
        numbers = pd.to_numeric(pd.Series(by_position, dtype=object), errors="coerce").astype(float)
        if not (np.isfinite(numbers).all() and numbers.any()):
            raise InputError(f"{subject} needs finite numbers for weights, of which some are not zero.")
        yield Comparison(str(name), numbers[numbers != 0].to_dict())


def _position(level: Any, levels: list[str], subject: str) -> int:
    """A combination of several factors' levels is a tuple, or their names with spaces between."""
    name = " ".join(map(shown, level)) if isinstance(level, tuple) else shown(level)
    if name not in levels:
        raise InputError(f"{subject} names no level {level!r}. {suggestion(name, levels)}")
    return levels.index(name)
