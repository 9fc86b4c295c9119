"""How large a formula, and what it expands to, may be."""

from __future__ import annotations

from typing import NamedTuple

from rebjax.errors import FormulaError


class Limit(NamedTuple):
    most: int
    unit: str
    way_out: str

    def check(self, count: float, subject: str = "The formula") -> None:
        if count > self.most:
            raise FormulaError(f"{subject} exceeds the limit of {self.most:,} {self.unit}; {self.way_out}.")


_PRECOMPUTE = "work out its parts as columns of the data"

LENGTH = Limit(50_000, "characters", "shorten the columns' names, or use fit_arrays")
NESTING = Limit(50, "nested brackets", _PRECOMPUTE)
OPERATIONS = Limit(250, "chained or nested operations", _PRECOMPUTE)
TERMS = Limit(5_000, "terms", "use fewer or lower interactions")
PRODUCTS = Limit(500_000, "steps in expanding its interactions", "use fewer or lower interactions")
FACTORS = Limit(10, "factors in one interaction", "combine some of them into one column")
COLUMNS = Limit(10_000, "columns", "use fewer interactions, or factors with fewer levels")
BASIS = Limit(1_000, "columns in one polynomial or spline", "lower its degree or df")
SEQUENCE = Limit(1_000_000, "items in a list", _PRECOMPUTE)
RANDOM_TERMS = Limit(200, "random terms", "use fewer")
EFFECTS = Limit(64, "random effects", "use fewer, or make a factor a grouping level, as in (1 | g/f)")
VARIANCES = Limit(300, "variances and covariances", "use fewer random effects, or || for uncorrelated ones")


def shorten(text: str, most: int = 120) -> str:
    """Quote part of a formula in a message without flooding it."""
    return repr(text if len(text) <= most else text[:most] + "...")
