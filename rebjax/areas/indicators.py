"""What is asked of a domain. Each indicator is of the response in its own units, with any transform undone."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Annotated, Any

import numpy as np
import scipy

from rebjax.design import Design
from rebjax.design.transforms import KNOWN, Transform, transform_of
from rebjax.errors import InputError, suggestion

_NAMES = ("mean", "total", "headcount", "gap", "gini", "median")
_SYNONYMS = {"proportion": "mean", "poverty_rate": "headcount", "head_count": "headcount", "poverty_gap": "gap"}
_NO_BOUNDS = -np.inf, np.inf

Populations = Annotated[np.ndarray, "populations units"]


@dataclass(frozen=True)
class Indicator:
    name: str
    transform: Transform | None
    bounds: tuple[float, float]

    def undo(self, transformed: np.ndarray) -> np.ndarray:
        return transformed if self.transform is None else np.asarray(self.transform.link.mean(transformed))


@dataclass(frozen=True)
class Sum(Indicator):
    """The mean, or the total, of a value for each unit. By default that value is the response."""

    is_total: bool = False

    @property
    def is_linear(self) -> bool:
        """In the transformed response."""
        return self.transform is None

    @property
    def kink(self) -> float:
        """A transformed response at which the value jumps or bends, if there is one; otherwise any."""
        return 0.0

    def value(self, transformed: np.ndarray) -> np.ndarray:
        return self.undo(transformed)

    def normal_mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray | None:
        """The value's mean if the transformed response is normal; None if that has no closed form."""
        if self.transform is None:
            return mean
        return None if self.transform.average is None else np.asarray(self.transform.average(mean, variance))


@dataclass(frozen=True)
class Headcount(Sum):
    """The share of units below the line (Foster, Greer and Thorbecke 1984)."""

    line: float = 0.0

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def kink(self) -> float:
        return self.line if self.transform is None else float(self.transform.link.predictor(np.array(self.line)))

    def value(self, transformed: np.ndarray) -> np.ndarray:
        return 1.0 * self._is_below(transformed)

    def _is_below(self, transformed: np.ndarray) -> np.ndarray:
        """It is judged on the model's scale, so that rounding cannot move a unit that lies on the line."""
        return transformed < self.kink if self._rises else transformed > self.kink

    @property
    def _rises(self) -> bool:
        return self.transform is None or bool(self.transform.link.slope(np.array(self.kink)) > 0)

    def normal_mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray | None:
        h = (self.kink - mean) / np.sqrt(variance)
        return np.asarray(scipy.special.ndtr(h if self._rises else -h))


@dataclass(frozen=True)
class Gap(Headcount):
    """The mean shortfall from the line, as a share of the line. A unit above it has none."""

    def value(self, transformed: np.ndarray) -> np.ndarray:
        return np.where(self._is_below(transformed), 1 - self.undo(transformed) / self.line, 0)

    def normal_mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray | None:
        ndtr = scipy.special.ndtr
        sd = np.sqrt(variance)
        h = (self.kink - mean) / sd
        if self.transform is None:
            return np.asarray(sd * (h * ndtr(h) + np.exp(-(h**2) / 2) / math.sqrt(2 * math.pi)) / self.line)
        if (rate := self.transform.log_rate) is None:
            return None
        shift = -self.transform.link.bounds[0]
        shifted_mean = np.exp(rate * mean + rate**2 * variance / 2)
        return np.asarray(((self.line + shift) * ndtr(h) - shifted_mean * ndtr(h - rate * sd)) / self.line)


@dataclass(frozen=True)
class Summary(Indicator):
    """Any other function of all of a domain's units."""

    function: Callable[[Populations], Annotated[np.ndarray, "populations"]]
    is_of_shape: bool = True  # it is about the same for any large subset of the units

    def __call__(self, transformed: Populations) -> Annotated[np.ndarray, "populations"]:
        return self.function(self.undo(transformed))


def gini(y: Populations) -> np.ndarray:
    """The mean absolute difference between two units, over twice the mean."""
    n = y.shape[1]
    return np.asarray(np.sort(y, axis=1) @ (2 * np.arange(1, n + 1) - n - 1) / (n * y.sum(axis=1)))


def _quantile(probability: float, y: Populations) -> np.ndarray:
    """R's type 7."""
    ordered = np.sort(y, axis=1)
    below, share = divmod(probability * (y.shape[1] - 1), 1)
    low, high = ordered[:, int(below)], ordered[:, min(int(below) + 1, y.shape[1] - 1)]
    return np.asarray(low + share * (high - low))


def _one_at_a_time(function: Callable[[np.ndarray], Any], y: Populations) -> np.ndarray:
    results = [function(population) for population in y]
    try:
        return np.array(results, float).reshape(len(y))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"indicator must give one number for the values of an area's units, but gave {results[0]!r}."
        ) from error


def indicator_of(given: Any, line: Any, design: Design) -> Indicator:
    """The one that the user's arguments name, if the model can give it."""
    transform = transform_of(design)
    if design.is_transformed and transform is None:
        raise InputError(
            f"small_area can undo {KNOWN}, but not {design.response}. For estimates on that scale, make it a column."
        )
    bounds = transform.link.bounds if transform else design.family.bounds
    name = _name_of(given)
    if (line is None) == (name in ("headcount", "gap")):
        raise InputError(
            f"The {name} needs the poverty line, as line=." if line is None else "line goes with 'headcount' or 'gap'."
        )
    if name in ("mean", "total"):
        if transform and transform.average is None:
            raise InputError(f"If {design.response} is normal, {transform.column} has no mean. Ask for the 'median'.")
        return Sum(name, transform, bounds if name == "mean" else _bounds_of_total(bounds), is_total=name == "total")
    if not design.parameters.own.has_residual:
        raise InputError(
            f"The {name} needs a Gaussian model of the units' own responses. This model gives a 'mean' or a 'total'."
        )
    if name in ("headcount", "gap"):
        least = max(bounds[0], 0 if name == "gap" else -np.inf)
        if not (isinstance(line, Real) and least < float(line) < np.inf):
            raise InputError(
                f"line must be a finite number above {least:g}, in the response's own units, not {line!r}."
            )
        if name == "gap":
            return Gap(name, transform, (0, np.inf), line=float(line))
        return Headcount(name, transform, (0, 1), line=float(line))
    if callable(given):
        return Summary(name, transform, _NO_BOUNDS, partial(_one_at_a_time, given), is_of_shape=False)
    if name == "gini":
        return Summary(name, transform, (0, np.inf), gini)
    probability = 0.5 if name == "median" else float(name.removeprefix("quantile "))
    return Summary(name, transform, bounds, partial(_quantile, probability))


def _name_of(given: Any) -> str:
    if callable(given):
        name = getattr(given, "__name__", "")
        return f"indicator {name}" if name.isidentifier() else "own indicator"
    name = str(given).lower()
    if percentile := re.fullmatch(r"(?:q|quantile_?)(\d\d?)", name):
        given = int(percentile[1]) / 100
    if isinstance(given, Real) and 0 < float(given) < 1:
        return f"quantile {float(given)!r}"
    if _SYNONYMS.get(name, name) not in _NAMES:
        raise InputError(
            f"Unknown indicator {given!r}. {suggestion(name, _NAMES)} For a quantile, pass its probability, such as "
            "0.9. It may also be your own function of an area's values."
        )
    return _SYNONYMS.get(name, name)


def _bounds_of_total(bounds: tuple[float, float]) -> tuple[float, float]:
    return 0 if bounds[0] >= 0 else -np.inf, np.inf
