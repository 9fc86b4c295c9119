"""Integrate a block's effects out of its cross-products. All arrays are stacks, with a unit for each block."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rebjax.arrays import Floats, namespace
from rebjax.models.crossed.blocks import Shape
from rebjax.numerics.inverses import invert_any
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import identity, product, transposed


class Absorbed(NamedTuple):
    """With L the effects' factor, and M = I + L' zz L."""

    zz: Floats
    zx: Floats
    half: Floats  # L M^-1
    conditional: Floats  # L M^-1 L', the covariance of the effects given the data and the coefficients
    through: Floats  # conditional @ zx, how the predicted effects follow the coefficients
    xx: Floats  # what the effects leave
    logs: Floats  # (blocks, B) of M


def scaled(shape: Shape, factors: Sequence[Floats], zz: Floats) -> Floats:
    """M, from each level's (1, q, q, B) factor."""
    lefts = [transposed(factor) for factor in factors]
    return identity(zz) + shape.times(lefts, transposed(stored(shape.times(lefts, zz))))


def absorb(shape: Shape, gram: Floats, factors: list[Floats], changes: list[Floats]) -> Absorbed:
    """`gram` is (blocks, P, P, B). Any `changes` are added to each Psi, to first order, for differentiating."""
    m = shape.size
    zz, zx, xx = stored(gram[:, :m, :m]), stored(gram[:, :m, m:]), gram[:, m:, m:]
    if not m:
        return Absorbed(zz, zx, zz, zz, zx, xx, zz.sum(axis=(1, 2)))
    inverse, logs = invert_any(scaled(shape, factors, zz))
    half = stored(shape.times(factors, inverse))
    conditional = stored(shape.times(factors, transposed(half)))
    if changes:
        reader = stored(identity(zz) - product(zz, conditional))
        conditional = stored(conditional + product(transposed(reader), stored(shape.times(changes, reader))))
    through = stored(product(conditional, zx))
    return Absorbed(zz, zx, half, conditional, through, stored(xx - product(transposed(zx), through)), logs)


def log_slopes(
    shape: Shape, found: Absorbed, inverse: Floats | None, factors: list[Floats] | None
) -> tuple[Floats, list[Floats]]:
    """The log-determinants' derivative in the (blocks, P, P, B) cross-products, and each unit's part of that in Psi.

    `inverse` is the (p, p, B) one of X' V^-1 X under REML, and otherwise None. Given the `factors`,
    each part comes multiplied by its own. That is all that a search needs, and spares a product of two blocks.
    """
    xp, (zz, zx, half, conditional, through, xx, _) = namespace(*found), found
    if factors is None:
        parts = shape.diagonal(zz, stored(identity(zz) - product(zz, conditional)))
    else:
        parts = shape.diagonal(zz, transposed(half))
    with_x, of_x = 0 * through, 0 * xx
    if inverse is not None:
        with_x, of_x = stored(product(through, inverse[None])), of_x + inverse
        left = stored(zx - product(zz, through))
        lost = shape.diagonal(stored(product(left, inverse[None])), left)
        parts = [a - b for a, b in zip(parts, lost if factors is None else map(product, lost, factors))]
        conditional = conditional + product(with_x, transposed(through))
    rows = [conditional, -with_x], [-transposed(with_x), of_x]
    return xp.concatenate([xp.concatenate(row, axis=2) for row in rows], axis=1), parts
