"""Zero-inflated and hurdle forms of another family, the *base*. The last of a row's `own` values is a logit, zeta.

With pi the chance that zeta stands for, and f the base's density,

    zero inflation (Lambert 1992)    P(0) = pi + (1 - pi) f(0),    P(y) = (1 - pi) f(y)
    hurdle (Mullahy 1986)            P(0) = pi,                    P(y) = (1 - pi) f(y) / (1 - f(0)).

In each the log-density is a function G of the base's own log-density at zero, so `_through` gives its derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.errors import DataError
from rebjax.families import links
from rebjax.families.base import Decisions, Derivatives, Family, Observed, Slopes
from rebjax.families.latent import LATENT_ERRORS
from rebjax.families.parts import Own, Part, ZeroLogit
from rebjax.numerics import counts
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import log_of_likelier
from rebjax.numerics.stacks import log
from rebjax.numerics.streams import Streams

_STARTING_SHARES = 0.05, 0.8  # the range of the chance of an extra zero, or of any, at the start of a search
_LEAST_CHANCE_OF_ANY = 1e-12  # of a count above zero; one over its cube must stay finite in float32

_logistic = LATENT_ERRORS["logit"].curve


def _of_base(name: str) -> Any:
    return property(lambda self: getattr(self.plain, name))


@dataclass(frozen=True)
class WithZeros(Family):
    """What the two forms share. The linear predictor, the link and any shape are the base's."""

    base: Family = field(kw_only=True)

    argument: ClassVar[str]  # of `fit`
    _typical_share_of_zeros: ClassVar[float]  # that pi accounts for
    can_separate = True

    name = _of_base("name")
    links = _of_base("links")
    shape = _of_base("shape")
    has_trials = _of_base("has_trials")
    weights_are = _of_base("weights_are")
    is_discrete = _of_base("is_discrete")
    bounds = _of_base("bounds")
    mean = _of_base("mean")
    sharpness = _of_base("sharpness")
    typical_level = _of_base("typical_level")
    caution = _of_base("caution")
    size_of_terms = _of_base("size_of_terms")
    information_on_dispersion = _of_base("information_on_dispersion")
    negligible_dispersion = _of_base("negligible_dispersion")

    @classmethod
    def around(cls, base: Family) -> WithZeros:
        return cls(base.link, base.n_quadrature, base=base)

    @property
    def plain(self) -> Family:
        return self.base

    @property
    def possible_values(self) -> str:  # type: ignore[override]
        return self.base.possible_values + ", or 0" * (not self.is_discrete)

    def parts(self, columns: Mapping[str, range]) -> tuple[Part, ...]:
        return *self.base.parts(columns), ZeroLogit(columns[self.argument])

    def checked(self, response: Observed) -> tuple[np.ndarray, np.ndarray | None]:
        is_zero = response.y == 0
        if is_zero.all() or not is_zero.any():
            way_out = "There is nothing to fit." if is_zero.all() else f"Leave out {self.argument}."
            raise DataError(
                f"The response {response.name!r} is 0 in {'every' if is_zero.all() else 'no'} row. {way_out}"
            )
        if not self.is_discrete:
            self.base.checked(response._replace(y=response.y[~is_zero], index=response.index[~is_zero]))
            return response.y, None
        y, weights = self.base.checked(response)
        if (y if not self.has_trials else np.ones(1) if weights is None else weights).max() <= 1:
            raise DataError(
                f"The response {response.name!r} is only 0 or 1, so {self.argument} cannot be told from the mean. "
                "Use family='binomial' without it."
            )
        return y, weights

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return (y == 0) | self.base.is_possible(y, n)

    def distribution_variance(self, mean: Callable[[], Floats], own: Own) -> Floats | float:
        return self.base.distribution_variance(mean, own[:-1])

    @property
    def distribution_variance_in_words(self) -> str:
        return f"{self.base.distribution_variance_in_words}, apart from the {self.argument.replace('_', ' ')}"

    def left_out(self, y: Floats, n: Floats) -> Floats:
        return self.base.left_out(y, n * (y > 0))

    def _with_zeros(self, uniform: Floats, drawn: Floats, own: Own) -> Floats:
        return namespace(uniform, drawn).where(uniform < links.mean("logit", own[-1]), 0, drawn)

    # The search starts from the rows above zero.

    def starting_level(self, y: np.ndarray, n: np.ndarray, offset: np.ndarray) -> float:
        return self.base.starting_level(y[y > 0], n[y > 0], offset[y > 0]) if y.any() else 0.0

    def starting_own(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> tuple[float, ...]:
        share = np.clip(np.mean(y[n > 0] == 0) * self._typical_share_of_zeros, *_STARTING_SHARES)
        return *self.base.starting_own(eta, y, n * (y > 0)), float(np.log(share / (1 - share)))

    @property
    def typical_own(self) -> tuple[float, ...]:
        return *self.base.typical_own, -1.0

    def starting_derivatives(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> Derivatives:
        return self.base.starting_derivatives(eta, y, n * (y > 0))

    def typical_weight(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> float:
        return self.base.typical_weight(eta, y, n * (y > 0))


class _Outer(NamedTuple):
    """A function G of the base's log-density, with its first three derivatives."""

    value: Callable[[], Floats]
    first: Floats
    second: Floats
    third: Floats


def _through(outer: _Outer, inner: Derivatives) -> Derivatives:
    """The derivatives of G(l), by the chain rule, from those of l."""
    _, first, second, third = outer
    s, w = inner.score, inner.weight
    weight = stored_apart(first * w - second * s**2)

    def value_and_weight_slope() -> tuple[Floats, Floats]:
        return outer.value(), first * inner.value_and_weight_slope()[1] + s * (3 * second * w - third * s**2)

    def in_one(of_inner: Slopes) -> Slopes:
        of_score = first * of_inner.score + second * of_inner.value * s
        of_weight = (
            first * of_inner.weight + of_inner.value * (second * w - third * s**2) - 2 * second * s * of_inner.score
        )
        return Slopes(first * of_inner.value, of_score, of_weight)

    return Derivatives(first * s, weight, value_and_weight_slope, lambda: tuple(map(in_one, inner.in_own())))


@dataclass(frozen=True)
class ZeroInflated(WithZeros):
    argument = "zero_inflation"
    _typical_share_of_zeros = 0.5

    @property
    def title(self) -> str:
        return f"zero-inflated {self.name}"

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        xp = namespace(eta, y, *own)
        of_base = self.base.log_density(eta, y, n, own[:-1])
        return xp.where(n > 0, xp.where(y > 0, of_base, xp.logaddexp(own[-1], of_base)) - xp.logaddexp(0, own[-1]), 0)

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        extra = links.mean("logit", own[-1])
        return np.asarray(extra * (y >= 0) + (1 - extra) * self.base.cumulative(eta, y, n, own[:-1]))

    def expected(self, eta: Floats, own: Own) -> Floats:
        return links.mean("logit", -own[-1]) * self.mean(eta)

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        extra = links.mean("logit", own[-1])
        return (1 - extra) * (self.base.variance(eta, n, own[:-1]) + extra * (n * self.mean(eta)) ** 2)

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        drawn = self.base.draw(streams.fork(0), eta, n, own[:-1], most)
        return self._with_zeros(counts.uniform(streams.fork(1), len(eta), eta.dtype), drawn, own)

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        drawn = self.base.draw_on_host(generator, eta, n, own[:-1])
        return np.asarray(self._with_zeros(generator.random(eta.shape), drawn, own))

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        """A zero has G(l) = log(e^zeta + e^l), whose slope is the chance that it came from the base."""
        xp = namespace(eta, y, *own)
        zeta = own[-1]
        base = self.base.derivatives(eta, y, n, own[:-1])
        of_base, _ = base.value_and_weight_slope()
        is_zero = (y == 0) & (n > 0)
        from_base = stored_apart(xp.where(is_zero, links.mean("logit", of_base - zeta), 1))
        spread = from_base * (1 - from_base)
        skew = spread * (1 - 2 * from_base)

        def value() -> Floats:
            likelier = xp.maximum(from_base, 1 - from_base)
            return xp.where(is_zero, xp.maximum(of_base, zeta) - log_of_likelier(likelier), of_base)

        mixed = _through(_Outer(value, from_base, spread, skew), base)

        def in_own() -> tuple[Slopes, ...]:
            in_zeta = Slopes(1 - from_base, -spread * base.score, skew * base.score**2 - spread * base.weight)
            return *mixed.in_own(), in_zeta

        return mixed._replace(in_own=in_own, safe_weight=mixed.weight.clip(min=0))

    def left_out_with_own(self, y: Floats, n: Floats, own: Own) -> tuple[Floats, tuple[Floats | float, ...]]:
        """The base's, and log(1 - pi)."""
        value, slopes = self.base.left_out_with_own(y, n, own[:-1])
        is_row = n > 0
        return value + is_row * _logistic(own[-1]).log_above, (*slopes, is_row * -links.mean("logit", own[-1]))

    def in_doubt(self, eta: Floats, y: Floats, n: Floats, own: Own, negligible: Floats) -> list[Flags]:
        can_be_of_base = links.mean("logit", -own[-1]) > negligible
        return [flags & can_be_of_base for flags in self.base.in_doubt(eta, y, n, own[:-1], negligible)]

    def contains(self, other: Family) -> bool:
        return (isinstance(other, ZeroInflated) or other.plain is other) and self.base.contains(other.plain)


@dataclass(frozen=True)
class Hurdle(WithZeros):
    argument = "hurdle"
    _typical_share_of_zeros = 1.0

    @property
    def title(self) -> str:
        return f"hurdle {self.name}"

    def _log_chance_of_none(self, eta: Floats, own: Own) -> Floats:
        """log f(0)."""
        if not self.is_discrete:
            return namespace(eta).full_like(eta, -np.inf)
        return self.base.derivatives(eta, 0 * eta, 1 + 0 * eta, own[:-1]).value_and_weight_slope()[0]

    def _chance_of_any(self, eta: Floats, own: Own) -> Floats:
        """1 - f(0)."""
        return -namespace(eta, *own).expm1(self._log_chance_of_none(eta, own))

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        xp = namespace(eta, y, *own)
        of_positive = self.base.log_density(eta, y, n * (y > 0), own[:-1]) - xp.log(self._chance_of_any(eta, own))
        return n * (xp.where(y > 0, of_positive, own[-1]) - xp.logaddexp(0, own[-1]))

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        above = (1 - self.base.cumulative(eta, y, n, own[:-1])) / self._chance_of_any(eta, own)
        return np.where(y < 0, 0, 1 - links.mean("logit", -own[-1]) * np.clip(above, 0, 1))

    def expected(self, eta: Floats, own: Own) -> Floats:
        eta = eta.clip(min=np.log(_LEAST_CHANCE_OF_ANY)) if self.is_discrete else eta
        return links.mean("logit", -own[-1]) * self.mean(eta) / self._chance_of_any(eta, own)

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        mean, expected = self.mean(eta), self.expected(eta, own)
        return expected * (self.base.variance(eta, n, own[:-1]) / mean + mean - expected)

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        drawn = self.base.draw_positive(streams.fork(0), eta, n, own[:-1])
        return self._with_zeros(counts.uniform(streams.fork(1), len(eta), eta.dtype), drawn, own)

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        drawn = self.base.draw_positive_on_host(generator, eta, n, own[:-1])
        return np.asarray(self._with_zeros(generator.random(eta.shape), drawn, own))

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        """A zero says nothing of eta. A count above it has the base's terms, and G(l) = -log(1 - e^l) at zero."""
        n_positive = n * (y > 0)
        terms = [self.base.derivatives(eta, y, n_positive, own[:-1])]
        if self.is_discrete:
            terms.append(self._truncation(eta, n_positive, own[:-1]))

        def value_and_weight_slope() -> tuple[Floats, Floats]:
            return _added([term.value_and_weight_slope() for term in terms])

        def in_own() -> tuple[Slopes, ...]:
            of_base = (Slopes(*_added(alike)) for alike in zip(*(term.in_own() for term in terms)))
            return *of_base, Slopes(*[0 * eta] * 3)

        score, weight = _added([(term.score, term.weight) for term in terms])
        is_concave = self.shape is None or (terms[0].safe_weight is None and not self.is_discrete)
        safe_weight = None if is_concave else weight.clip(min=0) if self.is_discrete else terms[0].safe_weight
        return Derivatives(score, weight, value_and_weight_slope, in_own, safe_weight)

    def _truncation(self, eta: Floats, n: Floats, own: Own) -> Derivatives:
        xp = namespace(eta, n, *own)
        at_zero = self.base.derivatives(eta, 0 * n, n, own)
        log_none, _ = at_zero.value_and_weight_slope()
        chance_of_any = stored_apart(xp.where(n > 0, -xp.expm1(log_none), 1).clip(min=xp.finfo(eta.dtype).tiny ** 0.3))
        odds = 1 / chance_of_any - 1
        second = odds * (1 + odds)
        return _through(_Outer(lambda: -log(chance_of_any), odds, second, second * (1 + 2 * odds)), at_zero)

    def left_out_with_own(self, y: Floats, n: Floats, own: Own) -> tuple[Floats, tuple[Floats | float, ...]]:
        """The base's, and the log of pi or of 1 - pi."""
        value, slopes = self.base.left_out_with_own(y, n * (y > 0), own[:-1])
        of_hurdle = namespace(y, *own).where(y > 0, 0, own[-1]) + _logistic(own[-1]).log_above
        return value + n * of_hurdle, (*slopes, n * ((y == 0) - links.mean("logit", own[-1])))

    def decisions(self, y: np.ndarray, n: np.ndarray) -> Decisions:
        """Only the rows above zero have any, and among them 1 is the least count."""
        rows = np.flatnonzero(y > 0)
        return Decisions(rows, -1.0 * (self.is_discrete & (y[rows] == 1)), np.zeros((len(rows), 0)))

    def in_doubt(self, eta: Floats, y: Floats, n: Floats, own: Own, negligible: Floats) -> list[Flags]:
        is_surely_one = self.is_discrete & (y == 1) & (self.mean(eta) * (1 + sum(own[:-1])) < negligible)
        return [(y > 0) & ~is_surely_one]

    def contains(self, other: Family) -> bool:
        return isinstance(other, Hurdle) and self.base.contains(other.base)


def _added(terms: Any) -> Any:
    """Add tuples of arrays, entry by entry."""
    return tuple(sum(alike[1:], alike[0]) for alike in zip(*terms))


ZERO_MODELS: dict[str, type[WithZeros]] = {kind.argument: kind for kind in (ZeroInflated, Hurdle)}
