"""Exact binomial, Poisson, gamma and beta draws, for a batch of streams.

A small mean is drawn by inversion, and a large one by Hörmann's (1993) transformed rejection. Every
attempt has a stream of its own, so a draw does not depend on how many attempts its neighbours need.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import Flags, Floats, Integers, Words, namespace
from rebjax.numerics.loops import repeat_while, stored_apart
from rebjax.numerics.rows import take
from rebjax.numerics.special import log1p, stirling_error
from rebjax.numerics.stacks import log, total
from rebjax.numerics.streams import Streams, normal_quantile

FEW_TRIALS = 64
"""Up to this many, inversion serves every probability."""
_LARGE_MEAN, _TABLED = 10, 8
_STIRLING_ERRORS = [math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2 for x in range(1, 9)]


def binomial(streams: Streams, trials: Floats, chance: Floats, most_trials: int | None) -> Floats:
    """(rows, B). No row has more than `most_trials`, if that is known."""
    xp = namespace(streams.key, chance)
    uniform = _uniform(streams.fork(0).words(len(chance)), chance.dtype)
    if most_trials == 1:
        return stored_apart(trials * (uniform < chance))
    p = stored_apart(xp.minimum(chance, 1 - chance))
    is_large = (trials * p >= _LARGE_MEAN) & (most_trials is None)
    odds, first = stored_apart(p / (1 - p)), xp.exp(trials * (log1p(-p) if most_trials is None else log(1 - p)))
    drawn = _inverted(xp.where(is_large, 0, uniform), first, lambda k: odds * ((trials - k) / (k + 1)))
    if most_trials is None:
        n, p = xp.where(is_large, trials, 4 * _LARGE_MEAN), xp.where(is_large, p, 0.5)
        spread = xp.sqrt(n * p * (1 - p))
        b = 1.15 + 2.53 * spread
        a, height = -0.0873 + 0.0248 * b + 0.01 * p, (2.83 + 5.1 / b) * spread

        def log_chance(k: Floats) -> Floats:
            return xp.where(k <= n, _log_poisson(k, n * p) + _log_poisson(xp.abs(n - k), n * (1 - p)), -np.inf)

        at_mode = stored_apart(log_chance(xp.floor((n + 1) * p)))
        drawn = _transformed(
            streams.fork(1), drawn, is_large, (a, b, n * p + 0.5, height), lambda k: log_chance(k) - at_mode
        )
    return stored_apart(xp.where(chance > 0.5, trials - drawn, drawn))


def poisson(streams: Streams, mean: Floats) -> Floats:
    """(rows, B)."""
    xp = namespace(streams.key, mean)
    mean, uniform = stored_apart(mean), _uniform(streams.fork(0).words(len(mean)), mean.dtype)
    is_large = mean >= _LARGE_MEAN
    drawn = _inverted(xp.where(is_large, 0, uniform), xp.exp(-mean), lambda k: mean * (1 / (k + 1)))
    large = xp.maximum(mean, _LARGE_MEAN)
    b = 0.931 + 2.53 * xp.sqrt(large)
    hat = -0.059 + 0.02483 * b, b, large + 0.43, 1.1239 + 1.1328 / (b - 3.4)
    return _transformed(streams.fork(1), drawn, is_large & xp.isfinite(mean), hat, lambda k: _log_poisson(k, large))


def gamma(streams: Streams, count: int, shape: Floats) -> Floats:
    """(count, B) with a mean of 1, by Marsaglia and Tsang's (2000) method. `shape` broadcasts to that."""
    xp = namespace(streams.key, shape)
    d = xp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(u: Floats, v: Floats) -> tuple[Floats, Flags]:
        x = stored_apart(normal_quantile(u.astype(np.float32).clip(2.0**-25, 1 - 2.0**-24))).astype(u.dtype)
        t = x / xp.sqrt(9 * d)
        bound = x**2 / 2 + d * (3 * (log1p(t.clip(min=-0.999999)) - t) - t**2 * (3 + t))
        return d * (1 + t) ** 3, (t > -1) & (log(v) < bound)

    zeros = xp.zeros((count, len(streams.number)), shape.dtype)
    drawn = _until_accepted(streams.fork(0), zeros, (zeros == 0) & xp.isfinite(shape), attempt)
    lowered = xp.exp(log(_uniform(streams.fork(1).words(count), shape.dtype)) / shape)
    return drawn * xp.where(shape < 1, lowered, 1) / shape


def beta(streams: Streams, a: Floats, b: Floats) -> Floats:
    """(rows, B), as the share of one gamma variable in the sum of two."""
    tiny = np.finfo(a.dtype).tiny
    first, second = (
        (shape * gamma(streams.fork(k), len(shape), shape)).clip(min=tiny) for k, shape in enumerate((a, b))
    )
    return stored_apart(first / (first + second))


def uniform(streams: Streams, count: int, dtype: DTypeLike) -> Floats:
    """(count, B), strictly between 0 and 1."""
    return _uniform(streams.words(count), dtype)


def _uniform(words: Words, dtype: DTypeLike) -> Floats:
    """Strictly between 0 and 1, with all 32 bits where the precision holds them."""
    signed = (words ^ np.uint32(2**31)).view(np.int32).astype(dtype)
    if np.dtype(dtype) == np.float64:
        return (signed + (2**31 + 0.5)) * 2.0**-32
    return ((words.astype(dtype) + 0.5) * 2.0**-32).clip(max=1 - 2.0**-24)


def _inverted(uniform: Floats, first: Floats, ratio: Callable[[Floats], Floats]) -> Floats:
    """`first` is the chance of 0, and `ratio(k)` that of k + 1 over that of k."""
    xp = namespace(uniform, first)

    def step(state: tuple[Floats, ...]) -> tuple[Floats, ...]:
        k, drawn, left, chance = state
        chance = stored_apart(chance * ratio(k))
        goes_on = (left > 0) & (chance > 1e-30)  # rounding may leave a little of the uniform for ever
        return (
            k + 1,
            stored_apart(drawn + xp.where(goes_on, 1, 0)),
            stored_apart(xp.where(goes_on, left - chance, 0).clip(min=0)),
            chance,
        )

    left = xp.where(uniform > first, uniform - first, 0)
    start: tuple[Floats, ...] = (
        xp.zeros((), left.dtype),
        xp.zeros_like(left),
        left,
        xp.broadcast_to(first, left.shape),
    )
    return repeat_while(lambda state: total(state[2]).sum() > 0, step, start)[1]


def _transformed(
    streams: Streams, drawn: Floats, wanted: Flags, hat: tuple[Floats, ...], log_chance: Callable[[Floats], Floats]
) -> Floats:
    xp = namespace(drawn)
    a, b, centre, height = map(stored_apart, hat)

    def attempt(u: Floats, v: Floats) -> tuple[Floats, Flags]:
        edge = xp.minimum(u, 1 - u)
        k = stored_apart(xp.floor((2 * a / edge + b) * (u - 0.5) + centre))
        return k, (k >= 0) & (v * height / (a / edge**2 + b) <= xp.exp(log_chance(xp.abs(k))))

    return _until_accepted(streams, drawn, wanted, attempt)


def _until_accepted(
    streams: Streams, drawn: Floats, wanted: Flags, attempt: Callable[[Floats, Floats], tuple[Floats, Flags]]
) -> Floats:
    """A draw that is never accepted, as when its mean has overflowed, is NaN."""
    xp = namespace(drawn)

    def step(state: tuple[Integers, Floats, Flags]) -> tuple[Integers, Floats, Flags]:
        turn, drawn, wanted = state
        value, accepted = attempt(
            *(_uniform(words, drawn.dtype) for words in streams.fork(turn).word_pairs(len(drawn)))
        )
        accepted = stored_apart(accepted)
        return turn + 1, xp.where(wanted & accepted, value, drawn), wanted & ~accepted

    start: tuple[Integers, Floats, Flags] = xp.zeros((), np.uint32), drawn, xp.broadcast_to(wanted, drawn.shape)
    _, drawn, wanted = repeat_while(lambda state: state[2].any() & (state[0] < 100), step, start)
    return xp.where(wanted, np.nan, drawn)


def _log_poisson(k: Floats, mean: Floats) -> Floats:
    """By Stirling's formula, so that nothing large cancels."""
    xp = namespace(k, mean)
    x, tabled = k + 1, take(xp.asarray(_STIRLING_ERRORS, k.dtype), xp.where(k < _TABLED, k, 0).astype(np.int32))
    error = xp.where(k < _TABLED, tabled, stirling_error(1 / x)[0])
    return (x - mean) - k * log1p((x - mean) / mean) - log(2 * np.pi * x) / 2 - error
