"""Ordered categories, such as ratings, by the cumulative link model P(y <= k) = F(a_k - eta) (McCullagh 1980).

The thresholds a_k take the intercept's place. A row lies between an upper and a lower one, where F has the
arguments U and L, so its chance is P = F(U) - F(L). With the density f, let

    m1 = (f(U) - f(L)) / P,    m2 = (f'(U) - f'(L)) / P,    m3 = (f''(U) - f''(L)) / P.

Then the score in eta is -m1, the weight is m1^2 - m2, and the weight's derivative is m3 - 3 m1 m2 + 2 m1^3.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.errors import DataError, listing, warn
from rebjax.families.base import Decisions, Derivatives, Family, Observed, Slopes
from rebjax.families.latent import LATENT_ERRORS, Curve
from rebjax.families.links import LINKS
from rebjax.families.parts import AddUp, Columns, Own, Part, Rows, Values
from rebjax.numerics import counts
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.stacks import log
from rebjax.numerics.streams import Streams

MOST_CATEGORIES = 50
_VAST = 30.0  # how far beyond the others a threshold is put, if no row lies outside it
_FURTHEST_INSIDE = 6.0  # a gap from which a search can still move either way
_LEAST_STARTING_GAP = 0.01


@dataclass(frozen=True)
class Thresholds(Part):
    """The natural parameters are the middle threshold and the gaps between neighbours, which cannot be negative."""

    values: tuple[float, ...] = ()  # of the categories
    labels: tuple[str, ...] = ()

    @property
    def listed(self) -> tuple[Parameter, ...]:
        names = (f"threshold({lower}|{upper})" for lower, upper in pairwise(self.labels))
        return tuple(Parameter(name, meaning="Thresholds", is_coefficient=True) for name in names)

    @property
    def n_values(self) -> int:
        return self.size

    @property
    def is_root(self) -> tuple[bool, ...]:
        return tuple(k != self.size // 2 for k in range(self.size))

    def by_row(self, reported: Values, D: Columns) -> Own:
        return tuple(reported)

    def reported(self, natural: Values) -> Values:
        return self._from_gaps.astype(natural.real.dtype) @ natural

    def natural(self, reported: Values) -> Values:
        return np.linalg.inv(self._from_gaps).astype(reported.dtype) @ reported

    def gradient(self, own: Own, d_own: Own, D: Columns, add_up: AddUp) -> list[Floats]:
        in_thresholds = namespace(*d_own).concatenate([add_up(by_row, None) for by_row in d_own], axis=-2)
        return [self._from_gaps.T.astype(in_thresholds.dtype) @ in_thresholds]

    def start(self, guess: tuple[float, ...], D: np.ndarray) -> np.ndarray:
        natural = np.asarray(self.natural(np.array(guess)))
        return np.where(self.is_root, natural.clip(min=_LEAST_STARTING_GAP), natural)

    def settled(self, reported: Values, rows: Rows) -> tuple[Values, Flags]:
        """A category that no row has closes its gap, or at either end sends its threshold to infinity."""
        xp = namespace(reported, rows.y)
        occurs = xp.stack([((rows.y == value) & rows.is_used).any(axis=0) for value in self.values])
        n_below = occurs.cumsum(axis=0, dtype=np.int32)
        outwards = (n_below[:-1] == n_below[-1]).astype(reported.dtype) - (n_below[:-1] == 0)
        return reported + _VAST * outwards, ~occurs.all(axis=0)

    def inside(self, natural: np.ndarray, rows: Rows) -> np.ndarray:
        is_gap = np.array(self.is_root)[:, None]
        return np.where(is_gap & (natural > _VAST), _FURTHEST_INSIDE, natural)

    @property
    def _from_gaps(self) -> np.ndarray:
        """Each threshold is the middle one, plus the gaps up to it or less those down to it."""
        k, j = np.indices((self.size, self.size))
        middle = self.size // 2
        return 1.0 * ((j == middle) | ((middle < j) & (j <= k))) - ((k <= j) & (j < middle))


class _Cell(NamedTuple):
    """The stretch of the latent scale between a row's two thresholds."""

    log_chance: Floats
    upper: Curve
    lower: Curve
    at_upper: Floats  # f(U) / P, which is 0 in the last category
    at_lower: Floats


@dataclass(frozen=True)
class Ordinal(Family):
    """`values` are the categories' numbers in `y`, and `labels` their names, if they came as labels."""

    values: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()

    name = "ordinal"
    synonyms = ("cumulative", "clmm")
    links = tuple(LATENT_ERRORS)
    has_thresholds = True
    is_discrete = True
    possible_values = "the numbers of the model's categories"
    bounds = (0, 1)

    def for_response(self, response: Observed, labels: tuple[str, ...] = ()) -> Self:
        if self.values:
            return self
        way_out = "An ordinal response is whole numbers, or an ordered categorical."
        response.refuse(response.y != response.y.round(), "not a whole number", way_out)
        values = np.unique(response.y)
        if not 2 <= len(values) <= MOST_CATEGORIES:
            way_out = "" if len(values) < 2 else " Merge some, or fit it as a Gaussian response."
            raise DataError(
                f"The response {response.name!r} takes {len(values)} value(s), and an ordinal one needs 2 to "
                f"{MOST_CATEGORIES}.{way_out}"
            )
        if unused := [label for k, label in enumerate(labels, 1) if k not in values]:
            warn(f"No used row of {response.name!r} is {listing(unused)}, so that is no category of the model.")
        return replace(self, values=tuple(values.tolist()), labels=tuple(labels[int(k) - 1] for k in values if labels))

    def checked(self, response: Observed) -> tuple[np.ndarray, None]:
        response.refuse_weights(self.name, "For frequencies, repeat the rows: data.loc[data.index.repeat(data['n'])].")
        response.refuse(~np.isin(response.y, self.values), "none of the model's categories", "Correct those rows.")
        return response.y, None

    @property
    def categories(self) -> tuple[Any, ...]:
        return self.labels or tuple(map(int, self.values))

    def parts(self, columns: Mapping[str, range]) -> tuple[Part, ...]:
        return (Thresholds(values=self.values, labels=tuple(map(str, self.categories))),)

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        xp = namespace(y)
        return xp.stack([xp.abs(y - value) <= 1e-3 for value in self.values]).any(axis=0)

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        return n * self._cell(eta, y, own).log_chance

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return np.asarray(sum(chance * (value <= y) for value, chance in zip(self.values, self.outcomes(eta, own))))

    def outcomes(self, eta: Floats, own: Own) -> tuple[Floats, ...]:
        at_most = [self.mean(threshold - eta) for threshold in own]
        return at_most[0], *(upper - lower for lower, upper in pairwise(at_most)), 1 - at_most[-1]

    def expected(self, eta: Floats, own: Own) -> Floats:
        steps = (upper - lower for lower, upper in pairwise(self.values))
        above = (step * (1 - self.mean(threshold - eta)) for step, threshold in zip(steps, own))
        return sum(above, self.values[0] + 0 * eta)

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        mean = self.expected(eta, own)
        return sum(
            (chance * (value - mean) ** 2 for value, chance in zip(self.values, self.outcomes(eta, own))), 0 * eta
        )

    def unit_deviance(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return -2 * np.asarray(self.log_density(eta, y, n, own))

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        return stored_apart(n * self._category_at(counts.uniform(streams, len(eta), eta.dtype), eta, own))

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return np.asarray(self._category_at(generator.random(eta.shape), eta, own))

    def distribution_variance(self, mean: Callable[[], Floats], own: Own) -> float:
        return LATENT_ERRORS[self.link].variance

    @property
    def distribution_variance_in_words(self) -> str:
        return LATENT_ERRORS[self.link].variance_in_words

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        xp = namespace(eta, y)
        log_chance, upper, lower, at_upper, at_lower = self._cell(eta, y, own)
        m1 = at_upper - at_lower
        m2 = stored_apart(at_upper * upper.bend - at_lower * lower.bend)

        def value_and_weight_slope() -> tuple[Floats, Floats]:
            m3 = at_upper * upper.twist - at_lower * lower.twist
            return n * log_chance, n * (m3 - 3 * m1 * m2 + 2 * m1**2 * m1)

        def in_end(of_value: Floats, end: Curve) -> Slopes:
            d_m1, d_m2 = of_value * (end.bend - m1), of_value * (end.twist - m2)
            return Slopes(of_value, stored_apart(-d_m1), stored_apart(2 * m1 * d_m1 - d_m2))

        def in_own() -> tuple[Slopes, ...]:
            """A threshold is the upper one of the category below it, and the lower one of that above."""
            ends = list(zip(in_end(n * at_upper, upper), in_end(-n * at_lower, lower)))
            return tuple(
                Slopes(
                    *(xp.where(y == below, as_upper, xp.where(y == above, as_lower, 0)) for as_upper, as_lower in ends)
                )
                for below, above in pairwise(self.values)
            )

        return Derivatives(-n * m1, n * (m1**2 - m2), value_and_weight_slope, in_own)

    def starting_level(self, y: np.ndarray, n: np.ndarray, offset: np.ndarray) -> float:
        return 0.0

    def starting_own(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> tuple[float, ...]:
        """The thresholds that give the observed shares, with half a row added to each category."""
        sizes = np.array([n[y == value].sum() for value in self.values]) + 0.5
        quantiles = LINKS[self.link].predictor(sizes.cumsum()[:-1] / sizes.sum())
        spread = np.sqrt(1 + eta[n > 0].var() / LATENT_ERRORS[self.link].variance)
        return tuple(eta[n > 0].mean() + spread * quantiles)

    @property
    def typical_own(self) -> tuple[float, ...]:
        return tuple(LINKS[self.link].predictor(np.arange(1, len(self.values)) / len(self.values)))

    def size_of_terms(self, eta: Floats, y: Floats, n: Floats) -> Floats:
        return n * (2 + namespace(eta, y).abs(eta)) + 0 * y

    def at_the_ends(self, y: Floats, n: Floats) -> tuple[Flags, Flags]:
        return y == self.values[0], y == self.values[-1]

    def decisions(self, y: np.ndarray, n: np.ndarray) -> Decisions:
        """A row is below its upper threshold, and above its lower one."""
        category = np.searchsorted(self.values, y)
        n_thresholds = len(self.values) - 1
        has_upper, has_lower = np.flatnonzero(category < n_thresholds), np.flatnonzero(category > 0)
        thresholds = np.append(category[has_upper], category[has_lower] - 1)
        sign = np.repeat([-1.0, 1.0], [len(has_upper), len(has_lower)])
        return Decisions(np.append(has_upper, has_lower), sign, -np.eye(n_thresholds)[thresholds])

    def in_doubt(self, eta: Floats, y: Floats, n: Floats, own: Own, negligible: Floats) -> list[Flags]:
        at_most = (self.mean(threshold - eta) for threshold in own)
        return [
            (n > 0) & (((y == below) & (1 - chance > negligible)) | ((y == above) & (chance > negligible)))
            for chance, (below, above) in zip(at_most, pairwise(self.values))
        ]

    def contains(self, other: Family) -> bool:
        return isinstance(other, Ordinal) and other.values == self.values

    def absorbs_row_effects(self, n: np.ndarray) -> bool:
        return True

    def _cell(self, eta: Floats, y: Floats, own: Own) -> _Cell:
        """P is taken from the nearer tail of F, and in logarithms, so that neither tail loses it."""
        xp = namespace(eta, y, *own)
        is_first, is_last = y <= self.values[0], y >= self.values[-1]
        upper_threshold = lower_threshold = own[0]
        for value, (below, above) in zip(self.values[1:], pairwise([*own, own[-1]])):
            upper_threshold = xp.where(y >= value, above, upper_threshold)
            lower_threshold = xp.where(y >= value, below, lower_threshold)
        at_lower = stored_apart(lower_threshold - eta)
        upper, lower = map(LATENT_ERRORS[self.link].curve, (stored_apart(upper_threshold - eta), at_lower))

        from_above = is_last | (~is_first & (at_lower > 0))
        log_whole = xp.where(from_above, lower.log_above, upper.log_below)
        log_excluded = xp.where(from_above, upper.log_above, lower.log_below)
        kept = stored_apart(xp.where(is_first | is_last, 1, -xp.expm1(log_excluded - log_whole)).clip(min=1e-30))
        return _Cell(
            stored_apart(log_whole + log(kept)),
            upper,
            lower,
            at_upper=stored_apart(xp.exp(xp.where(is_last, -np.inf, upper.log_density - log_whole)) / kept),
            at_lower=stored_apart(xp.exp(xp.where(is_first, -np.inf, lower.log_density - log_whole)) / kept),
        )

    def _category_at(self, uniform: Floats, eta: Floats, own: Own) -> Floats:
        """Invert the distribution function."""
        xp = namespace(uniform, eta)
        category = self.values[0] + 0 * eta
        for value, threshold in zip(self.values[1:], own):
            category = xp.where(uniform > self.mean(threshold - eta), value, category)
        return category
