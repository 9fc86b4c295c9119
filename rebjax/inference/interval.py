"""Many intervals at once, and the few things that are done to them."""

from __future__ import annotations

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

PerTerm: TypeAlias = Annotated[np.ndarray, "terms B"]
"""A value for each term in each of B data sets."""


class Interval(NamedTuple):
    lower: PerTerm
    upper: PerTerm

    @classmethod
    def of(cls, limits: Annotated[np.ndarray, "terms 2 B"]) -> Interval:
        return cls(limits[:, 0], limits[:, 1])

    @property
    def limits(self) -> Annotated[np.ndarray, "terms 2 B"]:
        return np.stack(self, axis=1)

    @property
    def width(self) -> PerTerm:
        return self.upper - self.lower

    @property
    def is_finite(self) -> PerTerm:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    def holding(self, other: Interval) -> Interval:
        """The shortest intervals that hold both."""
        return Interval(np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper))

    def replaced(self, where: PerTerm, other: Interval) -> Interval:
        return Interval(np.where(where, other.lower, self.lower), np.where(where, other.upper, self.upper))

    def scale_arms(self, estimate: PerTerm, lower: PerTerm, upper: PerTerm) -> Interval:
        """Multiply each *arm*, which is the distance from the estimate to a limit."""
        return Interval(estimate + lower * (self.lower - estimate), estimate + upper * (self.upper - estimate))

    def within(self, bounds: Annotated[np.ndarray, "2 terms"]) -> Interval:
        """Cut to each term's range."""
        least, greatest = bounds[..., None]
        return Interval(self.lower.clip(least, greatest), self.upper.clip(least, greatest))


def holding_estimates(limits: Annotated[np.ndarray, "... 2"], estimates: np.ndarray) -> Annotated[np.ndarray, "... 2"]:
    """Widen the limits to hold the estimates. An ML fit's variance can lie below the interval of REML."""
    interval = Interval(limits[..., 0], limits[..., 1]).holding(Interval(estimates, estimates))
    return np.stack(interval, axis=-1)
