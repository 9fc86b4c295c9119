"""Polynomials in several variables, fitted by least squares to a smooth function that is dear to evaluate."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import matrix_times

_POINTS_PER_TERM, _GROWTH = 1.6, 1.6


class Polynomial(NamedTuple):
    powers: Integers  # (terms, variables)
    lowered: Integers  # (variables, terms): the term that has one power fewer of a variable, or any if there is none
    coefficients: Floats  # (outputs, terms)
    degrees: Integers  # every power that occurs, from 0

    @classmethod
    def of(cls, powers: np.ndarray, coefficients: np.ndarray) -> Polynomial:
        """On the host. With each term, the `powers` must hold all that divide it."""
        place = {tuple(term): t for t, term in enumerate(powers)}
        steps = np.eye(powers.shape[1], dtype=int)
        lowered = [[place.get(tuple(term - step), 0) for term in powers] for step in steps]
        return cls(powers, np.array(lowered, np.int32), coefficients, np.arange(powers.max() + 1))

    def monomials(self, x: Annotated[Floats, "variables B"]) -> Annotated[Floats, "terms B"]:
        xp = namespace(x)
        table = [xp.ones_like(x)]
        for _ in range(len(self.degrees) - 1):
            table.append(table[-1] * x)
        first, *others = (take(own, powers) for own, powers in zip(xp.stack(table, axis=1), self.powers.T))
        return stored(math.prod(others, start=first))

    def values(self, monomials: Annotated[Floats, "terms B"]) -> Annotated[Floats, "outputs B"]:
        return matrix_times(self.coefficients, monomials)

    def gradient(
        self, monomials: Annotated[Floats, "terms B"], weights: Annotated[Floats, "outputs B"]
    ) -> Annotated[Floats, "variables B"]:
        """That of the weighted sum of the outputs."""
        coefficients = matrix_times(self.coefficients.T, weights)
        slopes = [
            matrix_times(powers[None].astype(self.coefficients.dtype), coefficients * take(monomials, lowered))
            for powers, lowered in zip(self.powers.T, self.lowered)
        ]
        return namespace(monomials).concatenate(slopes)


def cheapest_powers(costs: np.ndarray, count: int) -> np.ndarray:
    """(count, variables): the monomials whose powers times `costs` sum to least, in that order."""
    start = (0,) * len(costs)
    waiting, seen = [(0.0, start)], {start}
    found: list[tuple[int, ...]] = []
    while len(found) < count:
        cost, powers = heapq.heappop(waiting)
        found.append(powers)
        for j, step in enumerate(costs):
            if (higher := (*powers[:j], powers[j] + 1, *powers[j + 1 :])) not in seen:
                seen.add(higher)
                heapq.heappush(waiting, (cost + step, higher))
    return np.array(found, np.int32)


def approximate(
    sample: Callable[[int], tuple[np.ndarray, np.ndarray]],
    powers: np.ndarray,
    count: int,
    wanted: float,
    allowed: float,
) -> Polynomial | None:
    """The first fit, with `count` or more of these `powers`, that predicts each point from the others.

    `sample(n)` gives n more points, as (n, variables) within ±1, and their (n, outputs) values.
    The root mean square of the worst output's errors should be as `wanted`. With all the powers it may be
    as `allowed`, and beyond that the result is None.
    """
    x, values = sample(4)
    while True:
        more = sample(int(_POINTS_PER_TERM * count) + 8 - len(x))
        x, values = np.vstack([x, more[0]]), np.vstack([values, more[1]])
        terms = np.ones((len(x), count))
        for column, own in zip(x.T, powers[:count].T):
            terms *= np.vander(column, own.max() + 1, increasing=True)[:, own]
        basis, triangle = np.linalg.qr(terms)
        coordinates, leverage = basis.T @ values, (basis**2).sum(axis=1, keepdims=True)
        errors = (values - basis @ coordinates) / (1 - leverage).clip(min=1e-9)
        if np.sqrt(np.mean(errors**2, axis=0)).max() <= (wanted if count < len(powers) else allowed):
            coefficients = np.linalg.solve(triangle, coordinates).T
            return Polynomial.of(powers[:count], coefficients.copy())
        if count == len(powers):
            return None
        count = min(int(_GROWTH * count), len(powers))
