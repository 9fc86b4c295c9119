"""What a row's law depends on besides its linear predictor: a dispersion, a chance of zero, or thresholds.

Each of those is a *part*. It has some parameters, and gives the rows one value or several, which the family takes as
`own`. A part may be linear in some columns of D, the matrix of a model's `dispersion=` and zero terms.

The parameters have two forms. They are *reported* as in `Fit.params`. The likelihood is differentiated in their
*natural* form, in which any bound is a plain zero. One that has that bound is searched for by its root.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple, TypeAlias

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.common.parameter import Parameter, Role
from rebjax.families import links
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.matrices import Gram, rank_tolerance
from rebjax.numerics.sweep import sweep

LEAST_DISPERSION = 1e-8  # stands for zero, so one over it is an infinite shape
_VANISHED_DISPERSION = 1e-4  # times one that could hardly be told from zero
_LOGIT_INSIDE = 4.0  # from a chance of zero within this, a search can still move either way
_DISPERSION_INSIDE = 0.01  # the same, beside one that could hardly be told from zero

Own: TypeAlias = tuple[Floats, ...]
"""Each broadcasts against the linear predictor."""
Values: TypeAlias = Annotated[Floats, "parameters ..."]
Columns: TypeAlias = Annotated[Floats, "rows r"]
AddUp: TypeAlias = Callable[[Floats, Floats | None], Floats]
"""Sums (rows, B) values times each of some columns, or as they are, into (..., columns, B)."""


class Rows(NamedTuple):
    """Some responses, for a part to judge whether they leave it at a boundary."""

    D: Columns
    y: Annotated[Floats, "rows B"]
    is_used: Annotated[Flags, "rows B"]
    negligible_chance: Floats
    negligible_dispersion: Floats | float


@dataclass(frozen=True)
class Part(ABC):
    """Its parameters are those that it lists, and then a coefficient for each of its `columns` of D."""

    columns: range = range(0)

    @property
    def listed(self) -> tuple[Parameter, ...]:
        return ()

    @property
    def size(self) -> int:
        return len(self.listed) + len(self.columns)

    @property
    def n_values(self) -> int:
        """How many entries of `own` it gives."""
        return 1

    @property
    def is_root(self) -> tuple[bool, ...]:
        """Which natural parameters cannot be negative."""
        return (False,) * self.size

    @abstractmethod
    def by_row(self, reported: Values, D: Columns) -> Own: ...

    def reported(self, natural: Values) -> Values:
        return natural

    def natural(self, reported: Values) -> Values:
        return reported

    @abstractmethod
    def gradient(self, own: Own, d_own: Own, D: Columns, add_up: AddUp) -> list[Floats]:
        """Derivatives in the natural parameters, in pieces, from each row's in `own`."""

    @abstractmethod
    def start(self, guess: tuple[float, ...], D: np.ndarray) -> np.ndarray:
        """Natural parameters that give all rows about these values."""

    def settled(self, reported: Values, rows: Rows) -> tuple[Values, Flags | bool]:
        """A search's estimate as it is to be kept, and whether it is infinite or degenerate."""
        return reported, False

    def inside(self, natural: np.ndarray, rows: Rows) -> np.ndarray:
        """On the host: back from an infinite value, to where a search can move. Roots are left to the caller."""
        return natural

    def of(self, D: Columns) -> Columns:
        return D[:, self.columns.start : self.columns.stop]


@dataclass(frozen=True)
class Dispersion(Part):
    """One dispersion for all rows, which is reported as its reciprocal, the shape."""

    meaning: str = ""

    @property
    def listed(self) -> tuple[Parameter, ...]:
        return (Parameter("shape", 0, np.inf, self.meaning, is_reciprocal=True),)

    @property
    def is_root(self) -> tuple[bool, ...]:
        return (True,)

    def by_row(self, reported: Values, D: Columns) -> Own:
        return (1 / reported[0],)

    def reported(self, natural: Values) -> Values:
        return 1 / natural

    def natural(self, reported: Values) -> Values:
        return 1 / reported

    def gradient(self, own: Own, d_own: Own, D: Columns, add_up: AddUp) -> list[Floats]:
        return [add_up(d_own[0], None)]

    def start(self, guess: tuple[float, ...], D: np.ndarray) -> np.ndarray:
        return np.array(guess)


@dataclass(frozen=True)
class LinearPart(Part):
    """Its one value follows from a predictor that is linear in the natural parameters, and may run off to infinity."""

    boundary_in_words: ClassVar[str]
    way_out: ClassVar[str]

    @abstractmethod
    def matrix(self, D: Columns) -> Columns:
        """The predictor's columns."""

    @abstractmethod
    def is_finite(self, value: Floats, rows: Rows) -> Annotated[Flags, "rows B"]:
        """Whether each row's value is clear of the ends of its range."""

    @abstractmethod
    def clipped(self, predictor: np.ndarray, rows: Rows) -> np.ndarray:
        """The predictor, brought well within that range."""

    def settled(self, reported: Values, rows: Rows) -> tuple[Values, Flags]:
        """It is infinite if the rows where it is not cannot determine its parameters."""
        (value,) = self.by_row(reported, rows.D)
        share = (self.is_finite(value, rows) & rows.is_used).astype(value.dtype) / len(value)
        return reported, sweep(Gram(self.matrix(rows.D))(share), self.size, rank_tolerance(value.dtype)).deficient

    def inside(self, natural: np.ndarray, rows: Rows) -> np.ndarray:
        _, is_infinite = self.settled(self.reported(natural), rows)
        if not is_infinite.any():
            return natural
        matrix = np.asarray(self.matrix(rows.D))[rows.is_used.any(axis=1)]
        return np.where(is_infinite, np.linalg.pinv(matrix) @ self.clipped(matrix @ natural, rows), natural)


@dataclass(frozen=True)
class VaryingDispersion(LinearPart):
    """A dispersion whose logarithm is linear in its columns. The shape is that of a row in which they are zero."""

    meaning: str = ""

    boundary_in_words = "The dispersion goes to nothing"
    way_out = "Simplify dispersion=, or use the family without a shape."

    @property
    def listed(self) -> tuple[Parameter, ...]:
        return (Parameter("shape", 0, np.inf, self.meaning, is_reciprocal=True),)

    def by_row(self, reported: Values, D: Columns) -> Own:
        xp = namespace(reported, D)
        log_dispersion = self.of(D) @ reported[1:] - xp.log(reported[0])
        return (stored_apart(xp.exp(log_dispersion.clip(-40, 40)) + LEAST_DISPERSION),)

    def reported(self, natural: Values) -> Values:
        xp = namespace(natural)
        return xp.concatenate([xp.exp(-natural[:1]), natural[1:]])

    def natural(self, reported: Values) -> Values:
        xp = namespace(reported)
        return xp.concatenate([-xp.log(reported[:1]), reported[1:]])

    def gradient(self, own: Own, d_own: Own, D: Columns, add_up: AddUp) -> list[Floats]:
        return [add_up(stored_apart(d_own[0] * (own[0] - LEAST_DISPERSION)), self.matrix(D))]

    def start(self, guess: tuple[float, ...], D: np.ndarray) -> np.ndarray:
        return np.append(np.log(guess), np.zeros(len(self.columns)))

    def matrix(self, D: Columns) -> Columns:
        return namespace(D).pad(self.of(D), [(0, 0), (1, 0)], constant_values=1)

    def is_finite(self, value: Floats, rows: Rows) -> Annotated[Flags, "rows B"]:
        return value > _VANISHED_DISPERSION * rows.negligible_dispersion + 2 * LEAST_DISPERSION

    def clipped(self, predictor: np.ndarray, rows: Rows) -> np.ndarray:
        return np.maximum(predictor, np.log(_DISPERSION_INSIDE * rows.negligible_dispersion + LEAST_DISPERSION))


@dataclass(frozen=True)
class ZeroLogit(LinearPart):
    """The log odds of a zero, which are linear in its columns."""

    boundary_in_words = "The zero model's chance goes to 0 or 1"
    way_out = "Where it is 0, those rows need no model of their zeros."

    def by_row(self, reported: Values, D: Columns) -> Own:
        return (stored_apart(self.of(D) @ reported),)

    def gradient(self, own: Own, d_own: Own, D: Columns, add_up: AddUp) -> list[Floats]:
        return [add_up(d_own[0], self.of(D))]

    def start(self, guess: tuple[float, ...], D: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.lstsq(self.of(D), np.full(len(D), guess[0]))[0])

    def matrix(self, D: Columns) -> Columns:
        return self.of(D)

    def is_finite(self, value: Floats, rows: Rows) -> Annotated[Flags, "rows B"]:
        return links.mean("logit", -namespace(value).abs(value)) > rows.negligible_chance

    def clipped(self, predictor: np.ndarray, rows: Rows) -> np.ndarray:
        return predictor.clip(-_LOGIT_INSIDE, _LOGIT_INSIDE)


@dataclass(frozen=True)
class ResidualVariance(Part):
    """A Gaussian row's, apart from its weight. The Gaussian solvers estimate it in ways of their own."""

    @property
    def listed(self) -> tuple[Parameter, ...]:
        return (Parameter("var(Residual)", lower=0, role=Role.RESIDUAL),)

    def by_row(self, reported: Values, D: Columns) -> Own:
        return (reported[0] * namespace(reported, D).exp(self.of(D) @ reported[1:]),)

    def gradient(self, own: Own, d_own: Own, D: Columns, add_up: AddUp) -> list[Floats]:
        raise NotImplementedError("Only the Gaussian solvers estimate a residual variance, and they do not ask.")

    def start(self, guess: tuple[float, ...], D: np.ndarray) -> np.ndarray:
        return np.append(guess, np.zeros(len(self.columns)))
