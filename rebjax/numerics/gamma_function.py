"""The logarithm of the gamma function and its derivatives, in forms from which nothing large has to cancel.

Each takes a few terms one by one, and the rest by an asymptotic series in Bernoulli's numbers.
"""

from __future__ import annotations

import math
from functools import reduce
from operator import mul
from typing import NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import log1p_parts
from rebjax.numerics.stacks import log

_SHIFT = 8  # terms that are taken one by one
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730  # B2, B4, ...


class LogGamma(NamedTuple):
    remainder: Floats  # log Gamma(x), less Stirling's (x - 1/2) log x - x + log(2 pi) / 2
    digamma_less_log: Floats
    trigamma: Floats
    tetragamma: Floats


def log_gamma(x: Floats) -> LogGamma:
    """For x above zero. A small one is first raised, by Gamma(x + 1) = x Gamma(x)."""
    xp = namespace(x)
    is_small = x < _SHIFT
    raised = xp.where(is_small, x + _SHIFT, x)
    inverse = stored_apart(1 / raised)
    small = x.clip(max=_SHIFT)
    reciprocals = [stored_apart(1 / (small + j)) for j in range(_SHIFT)]
    log_ratio = stored_apart(log((small + _SHIFT) * reciprocals[0]))
    log_product = stored_apart(log(reduce(mul, ((small + _SHIFT) * one for one in reciprocals[1:]))))

    def series(order: int) -> Floats:
        """The sum of B_2k (2k + order - 2)! / (2k)! over x^(2k + order - 1)."""
        total: Floats | float = 0.0
        for k, bernoulli in reversed(list(enumerate(_BERNOULLI, 1))):
            total = total * inverse**2 + bernoulli * math.factorial(2 * k + order - 2) / math.factorial(2 * k)
        return total * inverse ** (order + 1)

    def if_small(value: Floats | int) -> Floats:
        return xp.where(is_small, value, 0)

    results = (
        series(0) + if_small((small + 0.5) * log_ratio + log_product - _SHIFT),
        -inverse / 2 - series(1) + if_small(log_ratio - sum(reciprocals)),
        inverse + inverse**2 / 2 + series(2) + if_small(sum(one * one for one in reciprocals)),
        -inverse * inverse * (1 + inverse) - series(3) - 2 * if_small(sum(one * one * one for one in reciprocals)),
    )
    return LogGamma(*map(stored_apart, results))


class RisingSums:
    """Sums over the whole numbers j below `count`, which are the derivatives of the sum of log(start + j step).

    Differences of polygamma functions would give them too, but not as the step vanishes. Here the terms from j = 8
    are (1 + i ratio)^-power for i below `left`, times a constant, and Euler and Maclaurin's formula adds those up.
    """

    def __init__(self, count: Floats, start: Floats, step: Floats) -> None:
        xp = namespace(count, start, step)
        self._first = [stored_apart(xp.where(j < count, 1 / (start + j * step), 0)) for j in range(_SHIFT)]
        self._inverse = stored_apart(1 / (start + _SHIFT * step))
        self._left = (count - _SHIFT).clip(min=0)
        self._ratio = step * self._inverse
        self._growth = stored_apart(self._left * self._ratio)
        self._last = stored_apart(1 / (1 + self._growth))
        _, self._curve = log1p_parts(self._growth)

    def plain(self, power: int) -> Floats:
        """The sum of (start + j step)^-power, for a power from 1 to 3."""
        first = sum(_power(term, power) for term in self._first)
        return stored_apart(first + _power(self._inverse, power) * self._plain_tail(power))

    def weighted(self, power: int) -> Floats:
        """The sum of j (start + j step)^-power."""
        first = sum(j * _power(term, power) for j, term in enumerate(self._first))
        tail = _SHIFT * self._plain_tail(power) + self._weighted_tail(power)
        return stored_apart(first + _power(self._inverse, power) * tail)

    def _plain_tail(self, power: int) -> Floats:
        last = self._last
        means = last + self._growth * self._curve, last, last * (1 + last) / 2
        return self._left * means[power - 1] + (1 - _power(last, power)) / 2 + self._ratio * self._corrections(power)

    def _weighted_tail(self, power: int) -> Floats:
        last = self._last
        means = last - self._curve, self._curve, last * last / 2
        corrections = self._corrections(power - 1) - self._corrections(power)
        return self._left * (self._left * means[power - 1] - _power(last, power) / 2) + corrections

    def _corrections(self, power: int) -> Floats | float:
        """Euler and Maclaurin's terms in the derivatives at both ends, over `ratio`."""
        at_first: Floats | float = 0.0
        at_last: Floats | float = 0.0
        if not power:
            return 0.0
        for k, bernoulli in reversed(list(enumerate(_BERNOULLI, 1))):
            coefficient = bernoulli * math.perm(power + 2 * k - 2, 2 * k - 1) / math.factorial(2 * k)
            at_first = at_first * self._ratio**2 + coefficient
            at_last = at_last * (self._ratio * self._last) ** 2 + coefficient
        return at_first - at_last * _power(self._last, power + 1)


def _power(x: Floats, power: int) -> Floats:
    """By multiplying, since NumPy's own is slow beyond a square."""
    return x if power == 1 else x * _power(x, power - 1)
