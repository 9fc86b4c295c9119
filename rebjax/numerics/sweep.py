"""The sweep (Goodnight 1979): Gauss and Jordan's elimination of a symmetric matrix, with the batch on the last axis.

Sweeping [[A, B], [B', C]] on A gives [[-A^-1, A^-1 B], [B' A^-1, C - B' A^-1 B]]. It can be done one pivot at a time,
or a panel of them at a time. No kernel calls LAPACK, whose batched calls can deadlock XLA's CPU thread pool.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
import scipy

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.numerics.loops import at, each_lane, repeat, stored
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import inverse_of_lower

LARGE = 100
"""The side above which one matrix at a time, by matrix products, beats elementwise work across a batch."""
_LARGE_ON_HOST = 40
_PANEL, _WIDE_PANEL, _SIDE_FOR_WIDE_PANELS = 16, 64, 512


class Swept(NamedTuple):
    """The result of regressing a cross-product matrix's last columns on its first `count`."""

    inverse: Floats  # (count, count, B)
    coefficients: Floats  # (count, rest, B)
    remainder: Floats  # (rest, rest, B)
    logdet: Floats  # (B,) of the first block
    deficient: Flags  # (B,) whether a pivot was skipped


def sweep(matrix: Annotated[Floats, "P P B"], count: int, floor: Floats | float = 0.0, inverts: bool = True) -> Swept:
    """Eliminate the first `count` columns. Pivots at or below `floor` are skipped.

    Unless it `inverts`, the result's inverse may be empty.
    """
    xp = namespace(matrix)
    floor = xp.broadcast_to(xp.asarray(floor, matrix.dtype), matrix.shape[1:])
    if xp is np and count > _LARGE_ON_HOST and matrix.dtype == np.float64:
        return each_lane(lambda matrix, floor: _by_lapack(matrix, count, floor, inverts), matrix, floor)
    return _by_panels(matrix, count, floor) if count > LARGE else _by_pivots(matrix, count, floor)


def _by_pivots(matrix: Floats, count: int, floor: Floats) -> Swept:
    """One pivot at a time, elementwise across the batch."""
    xp, size, batch = namespace(matrix), len(matrix), matrix.shape[2:]

    def prepare(matrix: Floats, k: Integers) -> tuple[Floats, Floats, Floats]:
        row = at(matrix, k)
        pivot = at(row, k)
        pivot = xp.where(pivot > at(floor, k), pivot, xp.inf)
        row = xp.where((xp.arange(size, dtype=np.int32) == k)[:, None], -1, row)
        return row, row / pivot, pivot

    # Each turn prepares the next one's row. Carried like this it is computed once, and the update
    # is in place; otherwise XLA divides again for every entry and copies the matrix.
    def eliminate(k: Integers, state: tuple[Floats, ...]) -> tuple[Floats, ...]:
        matrix, logdet, deficient, row, scaled, pivot = state
        here, skipped = (xp.arange(size, dtype=np.int32) == k)[:, None], xp.isinf(pivot)
        matrix = xp.where(here[:, None] | here[None], 0, matrix) - row[:, None] * scaled
        logdet = logdet + xp.log(xp.where(skipped, 1, pivot))
        return matrix, logdet, deficient | skipped, *prepare(matrix, xp.minimum(k + 1, size - 1))

    state: tuple[Floats, ...] = matrix, xp.zeros(batch, matrix.dtype), xp.zeros(batch, bool)
    swept, logdet, deficient, *_ = (
        repeat(count, eliminate, state + prepare(matrix, np.zeros((), np.int32))) if count else state
    )
    return Swept(-swept[:count, :count], swept[:count, count:], swept[count:, count:], logdet, deficient)


def _by_panels(matrix: Floats, count: int, floor: Floats) -> Swept:
    """A panel of pivots at a time, so that most of the work is matrix products. Here the batch comes first."""
    xp, size, batch = namespace(matrix), len(matrix), matrix.shape[-1]
    width = _WIDE_PANEL if count > _SIDE_FOR_WIDE_PANELS else _PANEL
    n_added = -count % width  # pivots of 1, which go before the others and make whole panels
    index = np.arange(n_added + size, dtype=np.int32)
    added = np.diag(index < n_added).astype(matrix.dtype)
    stack = xp.pad(xp.moveaxis(matrix, -1, 0), [(0, 0), (n_added, 0), (n_added, 0)]) + added
    floor = xp.pad(floor, [(n_added, 0), (0, 0)])

    def eliminate(k: Integers, state: tuple[Floats, ...]) -> tuple[Floats, ...]:
        stack, logdet, deficient = state
        panel = k * width + index[:width]
        rows = take(stack.swapaxes(0, 1), panel).swapaxes(0, 1)
        pivots = _by_pivots(take(rows.T, panel), width, take(floor, panel))
        is_kept = index // width != k
        rows = stored(xp.where(is_kept, rows, -(panel[:, None] == index).astype(stack.dtype)))
        update = stored(rows.swapaxes(1, 2)) @ (stored(pivots.inverse.transpose(2, 0, 1)) @ rows)
        kept = is_kept.astype(stack.dtype)
        return stack * (kept[:, None] * kept) - update, logdet + pivots.logdet, deficient | pivots.deficient

    start: tuple[Floats, ...] = stack, xp.zeros(batch, matrix.dtype), xp.zeros(batch, bool)
    stack, logdet, deficient = repeat((n_added + count) // width, eliminate, start)
    swept = xp.moveaxis(stack[:, n_added:, n_added:], 0, -1)
    return Swept(-swept[:count, :count], swept[:count, count:], swept[count:, count:], logdet, deficient)


def _by_lapack(matrix: Annotated[Floats, "P P 1"], count: int, floor: Floats, inverts: bool) -> Swept:
    """On the host, by Cholesky's factor L of A, unless a pivot has to be skipped."""
    a, b, c = matrix[:count, :count, 0], matrix[:count, count:, 0], matrix[count:, count:, 0]
    try:
        factor = np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        factor = np.full(a.shape, np.nan)
    pivots = factor.diagonal() ** 2
    if not (pivots > floor[:count, 0]).all():
        swept = (_by_panels if count > LARGE else _by_pivots)(matrix, count, floor)
        return swept if inverts else swept._replace(inverse=swept.inverse[:0, :0])
    if inverts:
        whitening = inverse_of_lower(factor)
        white_b = whitening @ b
        inverse, coefficients = whitening.T @ whitening, whitening.T @ white_b
    else:
        white_b = scipy.linalg.blas.dtrsm(1, factor.T, b, trans_a=True)
        inverse, coefficients = a[:0, :0], scipy.linalg.blas.dtrsm(1, factor.T, white_b)
    parts = inverse, coefficients, c - white_b.T @ white_b, np.log(pivots).sum(), False
    return Swept._make(np.asarray(part)[..., None] for part in parts)
