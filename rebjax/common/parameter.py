"""What is known of one parameter before it is estimated: its name, its role and its range."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace


class Role(Enum):
    """In the order in which the parameters stand. Variances and covariances of the effects alternate by block."""

    COEFFICIENT = auto()
    VARIANCE = auto()
    COVARIANCE = auto()
    RESIDUAL = auto()
    EXTRA = auto()  # any further parameter of the family or of the errors' correlation


class Parameter(NamedTuple):
    """One parameter. A family or a correlation structure lists its own as `Parameter(name, lower, upper, meaning)`.

    Attributes
    ----------
    name : str
        As in `Fit.params`.
    lower, upper : float
        Its range. The search keeps to it, and so does every interval.
    meaning : str
        A phrase for the summary.
    is_reciprocal : bool
        One over it behaves like a variance, which may be zero. Its intervals are formed on that scale.
    per_unit_time : bool
        It is a correlation at a distance of one, so another unit of time raises it to a power.
    is_coefficient : bool
        It is one of a further linear predictor, or a threshold. So it has a standard error and is tested as the
        mean's coefficients are, with which it may be closely correlated.
    """

    name: str
    lower: float = -np.inf
    upper: float = np.inf
    meaning: str = ""
    is_reciprocal: bool = False
    per_unit_time: bool = False
    is_coefficient: bool = False
    role: Role = Role.EXTRA

    @property
    def is_square(self) -> bool:
        """Whether `from_free` squares its free form, so that an estimate of zero is an ordinary minimum."""
        return self.lower == 0 and self.upper < np.inf

    def from_free(self, free: Floats) -> Floats:
        """Map the whole line onto the range."""
        if self.is_square:
            return self.upper * free**2 / (1 + free**2)
        if np.isfinite([self.lower, self.upper]).all():
            return (self.lower + self.upper) / 2 + (self.upper - self.lower) / 2 * free / (1 + free**2) ** 0.5
        if np.isfinite(self.lower):
            return self.lower + namespace(free).exp(free)
        return self.upper - namespace(free).exp(free) if np.isfinite(self.upper) else free

    def to_free(self, value: Floats) -> Floats:
        """The inverse of `from_free`."""
        if self.is_square:
            return (value / (self.upper - value)) ** 0.5
        if np.isfinite([self.lower, self.upper]).all():
            return (value - (self.lower + self.upper) / 2) / ((self.upper - value) * (value - self.lower)) ** 0.5
        if np.isfinite(self.lower):
            return namespace(value).log(value - self.lower)
        return namespace(value).log(self.upper - value) if np.isfinite(self.upper) else value
