"""The contract that every family keeps.

A row's response is `y`, and its linear predictor `eta`. For a binomial, `n` counts its trials and `y` its successes.
For any other family `n` is the row's precision, which is 1 without weights. It is 0 on padding.
`dispersion` is the residual variance, or one over the family's `shape`, or None for a family that has neither.
Arrays are (rows, B) or broadcast to that, and are NumPy's on the host and traced in a kernel.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.families import links
from rebjax.families.autodiff import differentiate
from rebjax.numerics.streams import Streams

TYPICAL_DISPERSION = 0.25
LEAST_DISPERSION = 1e-8  # stands for zero, so one over it is an infinite shape


class Shape(NamedTuple):
    """A family's own parameter, which is reported as `shape` and searched for as one over that."""

    meaning: str  # for the summary
    can_be_infinite: bool  # where the family becomes a simpler one


class Observed(NamedTuple):
    """A response as the user gave it, for a family to check."""

    name: str
    y: np.ndarray
    weights: np.ndarray | None
    is_pair: bool  # it came as cbind(successes, failures), so `y` counts the successes and `weights` the trials
    index: pd.Index  # of the rows, for messages
    n_factors: int  # the model's grouping factors


class Derivatives(NamedTuple):
    """Of each row's log-density in `eta`. What not every caller needs is worked out only when it is called for."""

    score: Floats
    weight: Floats  # minus the second derivative, which is the observed information
    value_and_weight_slope: Callable[
        [], tuple[Floats, Floats]
    ]  # the log-density, less `Family.left_out`; and the weight's derivative
    in_dispersion: Callable[[], tuple[Floats, Floats, Floats]] | None = None  # of that log-density, score and weight


@dataclass(frozen=True)
class Family(ABC):
    """The law of a response, with its link. Other code asks a family what it can do, and never which it is.

    Parameters
    ----------
    link : str
        One of the class's `links`.
    n_quadrature : int
        Nodes by which the random effects are integrated out. 1 is Laplace's approximation.
    """

    link: str
    n_quadrature: int = 1

    name: ClassVar[str]
    synonyms: ClassVar[tuple[str, ...]] = ()
    links: ClassVar[tuple[str, ...]]  # the first is the default
    shape: ClassVar[Shape | None] = None
    has_errors: ClassVar[bool] = False  # the response is its mean plus an error, so the likelihood is exact
    has_trials: ClassVar[bool] = False  # its weights are numbers of trials
    weights_are: ClassVar[str | None] = None  # in words; None if it takes none
    is_discrete: ClassVar[bool] = False
    takes_any_number: ClassVar[bool] = False  # so a finite response needs no check
    possible_values: ClassVar[str]  # in words, to follow "must hold"

    # What every family says for itself.

    @abstractmethod
    def checked(self, response: Observed) -> tuple[np.ndarray, np.ndarray | None]:
        """Refuse a response that is out of range. Return it and its weights as they are to be kept."""

    @abstractmethod
    def is_possible(self, y: Floats, n: Floats) -> Flags:
        """Whether each value can occur. Under a `solver` the arrays are traced."""

    @abstractmethod
    def log_density(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Floats:
        """With all constants, zero on padding, and in a form that loses no digits in float32."""

    @abstractmethod
    def variance(self, mean: Floats, n: Floats, dispersion: Floats | float) -> Floats:
        """Of `y`. A binomial's `mean` is that of one trial."""

    @abstractmethod
    def unit_deviance(self, mean: np.ndarray, y: np.ndarray, n: np.ndarray, dispersion: float) -> np.ndarray:
        """The squares of R's deviance residuals."""

    @abstractmethod
    def draw(self, streams: Streams, mean: Floats, n: Floats, dispersion: Floats | None, most: int | None) -> Floats:
        """For replicates, on NumPy arrays or traced ones. No row has more than `most` trials, if that is known."""

    @abstractmethod
    def draw_on_host(
        self, generator: np.random.Generator, mean: np.ndarray, n: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """For the few draws that no refit follows."""

    @abstractmethod
    def distribution_variance(self, mean: Floats, dispersion: Floats | float) -> Floats:
        """A row's own variance on the link's scale, for an ICC (Nakagawa, Johnson and Schielzeth 2017)."""

    @property
    @abstractmethod
    def distribution_variance_in_words(self) -> str: ...

    # What a family overrides for speed.

    def derivatives(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Derivatives:
        """By default from `log_density`, by automatic differentiation."""
        in_eta, in_dispersion = differentiate(self, eta, y, n, dispersion)
        value, score, weight, weight_slope = in_eta
        return Derivatives(score, weight, lambda: (value, weight_slope), in_dispersion and (lambda: in_dispersion))

    def left_out(self, y: Floats, n: Floats) -> Floats:
        """The part of the log-density that `derivatives` leaves out because no parameter is in it."""
        return 0 * y

    def left_out_with_dispersion(self, y: Floats, dispersion: Floats) -> tuple[Floats | float, Floats | float]:
        """Any further part that it leaves out because `eta` is not in it, and that part's derivative."""
        return 0.0, 0.0

    # What helps the search, and has a default that suits counts.

    def starting_dispersion(self, mean: np.ndarray, y: np.ndarray, n: np.ndarray) -> float:
        """From a fit without random effects."""
        return TYPICAL_DISPERSION

    def typical_weight(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> float:
        """The information in one row, which sets the units of the linear predictor."""
        return float(np.mean(self.starting_derivatives(eta, y, n).weight))

    def starting_derivatives(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> Derivatives:
        """For the fit without random effects, from which the search starts."""
        dispersion = self.starting_dispersion(np.asarray(self.mean(eta)), y, n)
        return self.derivatives(eta, y, n, np.full(1, dispersion) if self.shape else None)

    def information_on_dispersion(self, mean: Floats, n: Floats, dispersion: Floats) -> Floats:
        """Roughly each row's, for where the observed information cannot be used."""
        return n / (2 * dispersion**2) + 0 * mean

    def negligible_dispersion(self, y: Floats) -> Floats | float:
        """(B,): one that could hardly be told from zero, if it can be zero."""
        return 0.0

    def size_of_terms(self, eta: Floats, y: Floats, n: Floats) -> Floats:
        """Of those that are added up in `derivatives`' log-density, against which rounding is judged."""
        return (1 + namespace(eta, y).abs(eta)) * (y + n)

    def at_the_ends(self, y: Floats, n: Floats) -> tuple[Flags, Flags | bool]:
        """Whether each value is the least possible, and the greatest. Only those can be predicted perfectly."""
        return y == 0, self.has_trials & (y == n)

    def contains(self, other: Family) -> bool:
        """Whether `other` is this family, or a special case of it."""
        return type(other) is type(self)

    def absorbs_row_effects(self, n: np.ndarray) -> bool:
        """Whether an effect for each row would leave no trace in the response, beside the family's own variance."""
        return False

    def label(self, reml: bool) -> str:
        """For a fit's title."""
        return f"{self.name}, {self.link}"

    # What follows from the rest.

    def n_trials(self, n: np.ndarray) -> np.ndarray | int:
        """What a row's mean is multiplied by to give the mean of `y`."""
        return n if self.has_trials else 1

    def mean(self, eta: Floats) -> Floats:
        return links.mean(self.link, eta)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Its own, which follow the effects' variances."""
        return (Parameter("shape", 0, np.inf, self.shape.meaning, is_reciprocal=True),) if self.shape else ()

    @property
    def has_shape(self) -> bool:
        return self.shape is not None

    @property
    def criterion(self) -> str:
        return "Laplace" if self.n_quadrature == 1 else f"adaptive quadrature, {self.n_quadrature} nodes"
