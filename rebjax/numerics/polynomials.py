"""Polynomials in several variables, fitted by least squares to a smooth function that is dear to evaluate."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats, Integers
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import matrix_times

_POINTS_PER_TERM, _GROWTH = 1.6, 1.6


class Polynomial(NamedTuple):
    powers: Integers  # (terms, variables)
    coefficients: Floats  # (outputs, terms)
    degrees: Integers  # every power that occurs, from 0

    def __call__(self, x: Floats) -> Floats:
        """In a kernel: (outputs, B) from (variables, B)."""
        table = [jnp.ones_like(x)]
        for _ in range(len(self.degrees) - 1):
            table.append(table[-1] * x)
        first, *others = (take(own, powers) for own, powers in zip(jnp.stack(table, axis=1), self.powers.T))
        for other in others:
            first = first * other
        return matrix_times(self.coefficients, first)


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
            return Polynomial(powers[:count], coefficients.copy(), np.arange(powers[:count].max() + 1))
        if count == len(powers):
            return None
        count = min(int(_GROWTH * count), len(powers))
