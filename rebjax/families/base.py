"""The contract that every family keeps.

A row's response is `y`, and its linear predictor `eta`. For a binomial, `n` counts its trials and `y` its successes.
For any other family `n` is the row's precision, which is 1 without weights. It is 0 on padding.
`own` holds whatever else the row's law depends on, as `parts.py` explains: nothing for a Poisson, and for a family
with a `shape` one over that, the *dispersion*.
Arrays are (rows, B) or broadcast to that, and are NumPy's on the host and traced in a kernel.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.errors import DataError, InputError
from rebjax.families import links
from rebjax.families.autodiff import differentiate
from rebjax.families.parts import Dispersion, Own, Part, VaryingDispersion
from rebjax.numerics.streams import Streams

TYPICAL_DISPERSION = 0.25
_MOST_ROWS_NAMED = 4  # in an error, after the first
_CONTINUITY_CORRECTION = 0.5  # keeps the mean of a discrete response off its bounds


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

    def refuse(self, is_bad: np.ndarray, fault: str, way_out: str) -> None:
        """Raise an error that names these rows, if there are any."""
        if is_bad.any():
            raise DataError(
                f"The response {self.name!r} is {fault} in {is_bad.sum()} row(s), first at row "
                f"{self.index[is_bad.argmax()]}{_others(self.index[is_bad][1:])}. {way_out}"
            )

    def refuse_weights(self, family: str, way_out: str) -> None:
        if self.weights is not None:
            raise InputError(f"{'An' if family[0] in 'aeiou' else 'A'} {family} model takes no weights. {way_out}")


def _others(rows: pd.Index) -> str:
    more = ", ..." * (len(rows) > _MOST_ROWS_NAMED)
    return f" (then {', '.join(map(str, rows[:_MOST_ROWS_NAMED]))}{more})" if len(rows) else ""


class Slopes(NamedTuple):
    """The derivatives of a row's log-density, score and weight in one of its `own` values."""

    value: Floats
    score: Floats
    weight: Floats


class Derivatives(NamedTuple):
    """Of each row's log-density in `eta`. What not every caller needs is worked out only when it is called for.

    The log-density here lacks `Family.left_out` and `Family.left_out_with_own`. For a count of zero both must be zero.
    """

    score: Floats
    weight: Floats  # minus the second derivative, which is the observed information
    value_and_weight_slope: Callable[[], tuple[Floats, Floats]]  # the log-density, and the weight's derivative
    in_own: Callable[[], tuple[Slopes, ...]] = tuple
    safe_weight: Floats | None = None  # one that is never negative, if `weight` can be

    @property
    def positive_weight(self) -> Floats:
        return self.weight if self.safe_weight is None else self.safe_weight


class Decisions(NamedTuple):
    """A response as answers of yes or no, which is how separation is defined. A row may give none, or several."""

    rows: Annotated[np.ndarray, "decisions"]  # whose each one is
    sign: Annotated[np.ndarray, "decisions"]  # 1 if no eta is too large for it, -1 if none is too small, or 0
    own_columns: Annotated[np.ndarray, "decisions k"]  # by which the first k of the family's parameters add to eta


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
    knows_variances: ClassVar[bool] = False  # those of the errors are one over the weights, and are no parameter
    has_trials: ClassVar[bool] = False  # its weights are numbers of trials
    has_thresholds: ClassVar[bool] = False  # they take the intercept's place, and the response may be labels
    weights_are: ClassVar[str | None] = None  # in words; None if it takes none
    is_discrete: ClassVar[bool] = False
    takes_any_number: ClassVar[bool] = False  # so a finite response needs no check
    zero_models: ClassVar[tuple[str, ...]] = ()  # which of "zero_inflation" and "hurdle" it takes
    possible_values: ClassVar[str]  # in words, to follow "must hold"

    # What every family says for itself.

    @abstractmethod
    def checked(self, response: Observed) -> tuple[np.ndarray, np.ndarray | None]:
        """Refuse a response that is out of range. Return it and its weights as they are to be kept."""

    @abstractmethod
    def is_possible(self, y: Floats, n: Floats) -> Flags:
        """Whether each value can occur. Under a `solver` the arrays are traced."""

    @abstractmethod
    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        """With all constants, zero on padding, and in a form that loses no digits in float32."""

    @abstractmethod
    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        """On the host: the chance of a response that is at most `y`, which may be any number."""

    @abstractmethod
    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        """Of `y`."""

    @abstractmethod
    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        """For replicates, on NumPy arrays or traced ones. No row has more than `most` trials, if that is known."""

    @abstractmethod
    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        """For the few draws that no refit follows."""

    @abstractmethod
    def distribution_variance(self, mean: Callable[[], Floats], own: Own) -> Floats | float:
        """A row's own variance on the link's scale, for an ICC (Nakagawa, Johnson and Schielzeth 2017).

        `mean` gives the average of `Family.mean` over the rows and the effects, and `own` is averaged over the rows.
        """

    @property
    @abstractmethod
    def distribution_variance_in_words(self) -> str: ...

    # What a family overrides for speed.

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        """By default from `log_density`, by automatic differentiation."""
        (value, score, weight, weight_slope), in_own = differentiate(self, eta, y, n, own)
        slopes = tuple(Slopes(*of_one) for of_one in in_own)
        return Derivatives(score, weight, lambda: (value, weight_slope), lambda: slopes, weight.clip(min=0))

    def left_out(self, y: Floats, n: Floats) -> Floats:
        """The part of the log-density that `derivatives` leaves out because no parameter is in it."""
        return 0 * y

    def left_out_with_own(self, y: Floats, n: Floats, own: Own) -> tuple[Floats | float, tuple[Floats | float, ...]]:
        """Any further part that it leaves out because `eta` is not in it, and that part's derivatives in `own`."""
        return 0.0, (0.0,) * len(own)

    # What a family overrides if it has more than a mean and a shape.

    def parts(self, columns: Mapping[str, range]) -> tuple[Part, ...]:
        """Those behind `own`. `columns` says where in D the terms of each argument stand, such as "dispersion"."""
        if self.shape is None:
            return ()
        if "dispersion" in columns:
            return (VaryingDispersion(columns["dispersion"], self.shape.meaning),)
        return (Dispersion(meaning=self.shape.meaning),)

    def for_response(self, response: Observed, labels: tuple[str, ...] = ()) -> Self:
        """With whatever it must learn from the data. Any `labels` are those of the responses 1, 2, and so on."""
        return self

    def expected(self, eta: Floats, own: Own) -> Floats:
        """The mean of `y`, or of one of its trials."""
        return self.mean(eta)

    def outcomes(self, eta: Floats, own: Own) -> tuple[Floats, ...]:
        """What a prediction gives: the mean, or the chance of each of `categories`."""
        return (self.expected(eta, own),)

    @property
    def categories(self) -> tuple[Any, ...]:
        return ()

    def unit_deviance(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray | None:
        """The squares of R's deviance residuals, if some `eta` fits each row best."""
        return None

    def draw_positive(self, streams: Streams, eta: Floats, n: Floats, own: Own) -> Floats:
        """`draw`, given that the response is not zero, for a hurdle."""
        return self.draw(streams, eta, n, own, None)

    def draw_positive_on_host(
        self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own
    ) -> np.ndarray:
        return self.draw_on_host(generator, eta, n, own)

    # What helps the search, and has a default that suits counts.

    @property
    def sharpness(self) -> float:
        """About how many times e-fold a row's weight can change with each unit of `eta`."""
        return 1.0

    def starting_level(self, y: np.ndarray, n: np.ndarray, offset: np.ndarray) -> float:
        """Roughly the intercept of a model with nothing else but the offset."""
        link = links.LINKS[self.link]
        if not link.starts_at_mean:
            return 0.0
        correction = _CONTINUITY_CORRECTION if self.is_discrete else 0.0
        mean = (y.sum() + correction) / (n.sum() + 2 * correction)
        greatest_offset = offset.max()  # taken out, so that no exponential overflows
        return float(link.predictor(mean) - np.log(np.mean(np.exp(offset - greatest_offset))) - greatest_offset)

    def starting_own(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> tuple[float, ...]:
        """For all rows alike, from a fit without random effects."""
        return self.typical_own

    @property
    def typical_level(self) -> float:
        """Of the linear predictor, for a made-up response."""
        return -1.5 if self.has_trials and self.link == "log" else 0.0

    @property
    def typical_own(self) -> tuple[float, ...]:
        """For a made-up response."""
        return (TYPICAL_DISPERSION,) if self.shape else ()

    def starting_derivatives(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> Derivatives:
        """For the fit without random effects, from which the search starts."""
        return self.derivatives(eta, y, n, tuple(np.full(1, value) for value in self.starting_own(eta, y, n)))

    def typical_weight(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> float:
        """The information in one row, which sets the units of the linear predictor."""
        return float(np.mean(self.starting_derivatives(eta, y, n).positive_weight))

    def information_on_dispersion(self, eta: Floats, n: Floats, dispersion: Floats) -> Floats:
        """Roughly each row's, for where the observed information cannot be used."""
        return n / (2 * dispersion**2) + 0 * eta

    def negligible_dispersion(self, y: Floats, n: Floats) -> Floats | float:
        """(B,): one that could hardly be told from zero, if it can be zero."""
        return 0.0

    def size_of_terms(self, eta: Floats, y: Floats, n: Floats) -> Floats:
        """Of those that are added up in `derivatives`' log-density, against which rounding is judged."""
        return (1 + namespace(eta, y).abs(eta)) * (y + n if self.is_discrete else n + 0 * y)

    # Separation.

    @property
    def can_separate(self) -> bool:
        """Whether some responses leave a coefficient without a finite estimate."""
        return self.is_discrete

    def at_the_ends(self, y: Floats, n: Floats) -> tuple[Flags, Flags | bool]:
        """Whether each value is the least possible, and the greatest. Only those can be predicted perfectly."""
        return y == 0, self.has_trials & (y == n)

    def decisions(self, y: np.ndarray, n: np.ndarray) -> Decisions:
        is_least, is_greatest = self.at_the_ends(y, n)
        return Decisions(np.arange(len(y)), np.asarray(1.0 * is_greatest - is_least), np.zeros((len(y), 0)))

    def in_doubt(self, eta: Floats, y: Floats, n: Floats, own: Own, negligible: Floats) -> list[Flags]:
        """For each kind of decision, the rows that have it and that `eta` does not predict perfectly."""
        mean = self.mean(eta)
        is_least, is_greatest = self.at_the_ends(y, n)
        is_surely_least = is_least & (n * mean < negligible)
        is_surely_greatest = is_greatest & (n * (1 - mean) < negligible)
        return [~(is_surely_least | is_surely_greatest)]

    # How it stands to other models.

    def contains(self, other: Family) -> bool:
        """Whether `other` is this family, or a special case of it."""
        return type(other) is type(self)

    def absorbs_row_effects(self, n: np.ndarray) -> bool:
        """Whether an effect for each row would leave no trace in the response, beside the family's own variance."""
        return False

    def caution(self, eta: np.ndarray) -> str | None:
        """What to tell the user of a fit with these linear predictors."""
        return None

    @property
    def title(self) -> str:
        """Its name, with any model of its zeros."""
        return self.name

    def label(self, reml: bool) -> str:
        """For a fit's title."""
        return f"{self.title}, {self.link}"

    @property
    def plain(self) -> Family:
        """Without any model of its zeros."""
        return self

    # What follows from the rest.

    def n_trials(self, n: np.ndarray) -> np.ndarray | int:
        """What a row's mean is multiplied by to give the mean of `y`."""
        return n if self.has_trials else 1

    def mean(self, eta: Floats) -> Floats:
        """The inverse of the link."""
        return links.mean(self.link, eta)

    @property
    def has_plain_mean(self) -> bool:
        """Whether `expected` is just `mean`."""
        return type(self).expected is Family.expected

    @property
    def bounds(self) -> tuple[float, float]:
        """Of the `outcomes`."""
        return (0, 1) if self.has_trials else links.LINKS[self.link].bounds

    def chance_below(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        """On the host: that of a response that is less than `y`."""
        return self.cumulative(eta, y - np.spacing(np.abs(y) + 1e-280), n, own)

    @property
    def criterion(self) -> str:
        return "Laplace" if self.n_quadrature == 1 else f"adaptive quadrature, {self.n_quadrature} nodes"
