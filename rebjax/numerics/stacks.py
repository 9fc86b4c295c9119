"""Algebra on stacks of small matrices, of shape (units, rows, columns, B).

A length of 1 on the first or last axis stands for a matrix that all units, or all replicates,
share. Vectors are matrices of one column. The work for each matrix is written out over one
index only, so the traced program grows with the matrices' side and not with its cube.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.numerics.loops import at, repeat, stored

_SMALL = 4  # the side up to which BLAS and LAPACK are slower on the host than plain arithmetic
_WRITTEN_OUT = 8  # terms of a sum; longer ones are reduced
_ONE_CALL = 1600  # entries up to which LAPACK inverts a stack faster than NumPy can halve it
_STAGE = 16  # values that are added one by one
_VECTORISED = 16  # terms; a CPU can be twenty times as slow to reduce more


def transposed(a: Floats) -> Floats:
    return a.swapaxes(1, 2)


def product(a: Floats, b: Floats) -> Floats:
    """a @ b for each unit and replicate."""
    xp, (n, rows, inner, lanes) = namespace(a, b), a.shape
    if not (a.size and b.size):  # as for a level without effects
        return xp.zeros((max(n, len(b)), rows, b.shape[2], max(lanes, b.shape[3])), xp.result_type(a, b))
    if xp is np and inner == 1:
        return a * b
    if lanes == 1 and len(b) == 1 and (inner > 3 or xp is np):  # a shared matrix times the batch
        return matrix_times(a.reshape(n * rows, inner), b[0]).reshape(n, rows, *b.shape[2:])
    if lanes == 1 and (inner > _WRITTEN_OUT or (xp is np and b.shape[-1] > _VECTORISED)):  # and so is each unit's own
        return (stored(a[..., 0]) @ stored(b).reshape(len(b), inner, -1)).reshape(max(n, len(b)), rows, *b.shape[2:])
    is_one_long_product = n == len(b) == 1 and max(rows, inner, b.shape[2]) > _VECTORISED
    if xp is np and (min(rows, inner, b.shape[2]) > _SMALL or is_one_long_product):
        return np.moveaxis(_batch_first(a) @ _batch_first(b), 1, -1)
    if xp is np:
        return np.einsum("uikB,ukjB->uijB", a, b)
    if inner > _VECTORISED and min(rows, b.shape[2]) > _WRITTEN_OUT:
        return (stored(a.transpose(0, 3, 1, 2)) @ stored(b.transpose(0, 3, 1, 2))).transpose(0, 2, 3, 1)
    if _VECTORISED < inner <= 8 * _VECTORISED:
        return product(a[:, :, :_VECTORISED], b[:, :_VECTORISED]) + product(a[:, :, _VECTORISED:], b[:, _VECTORISED:])
    if not 0 < inner <= _WRITTEN_OUT:
        return (a[:, :, :, None] * b[:, None]).sum(axis=2)
    terms = [a[:, :, k, None] * b[:, None, k] for k in range(inner)]
    return sum(terms[1:], terms[0])


def summed_product(a: Floats, b: Floats) -> Floats:
    """(1, columns of a, columns of b, B): the sum of a' @ b over the units."""
    n, inner, rows, lanes = a.shape
    if lanes == 1:
        return matrix_times(a.reshape(n * inner, rows).T, stored(b).reshape(n * inner, *b.shape[2:]))[None]
    if namespace(a, b) is np:
        return np.einsum("ukiB,ukjB->ijB", a, b)[None]
    return total(product(transposed(a), b))


def quadratic_forms(
    vectors: Annotated[Floats, "n k B"], matrix: Annotated[Floats, "k k B"]
) -> Annotated[Floats, "n B"]:
    """v' M v for each vector and replicate."""
    return (product(vectors[None], matrix[None])[0] * vectors).sum(axis=1)


def trace_of_product(a: Annotated[Floats, "k k B"], b: Annotated[Floats, "k k B"]) -> Annotated[Floats, "B"]:
    """tr(A B) for each replicate, of symmetric matrices."""
    if namespace(a, b) is np:
        return np.einsum("ijB,ijB->B", a, b)
    products = a * b
    return total(products.reshape(len(a) ** 2, products.shape[-1]))[0]


def total(values: Floats) -> Floats:
    """The sum over the units, keeping their axis. XLA's matrix product is several times as fast as its sum."""
    if len(values) == 1 or namespace(values) is np:
        return values.sum(axis=0, keepdims=True)
    return matrix_times(np.ones((1, len(values)), values.dtype), values)


def total_of_alike(values: Floats) -> Floats:
    """`total` of many values that may be equal. Added one by one in float32, they would all round the same way."""
    while values.dtype == np.float32 and len(values) > _STAGE:
        padding = [(0, -len(values) % _STAGE)] + [(0, 0)] * (values.ndim - 1)
        values = total(namespace(values).pad(values, padding).reshape(_STAGE, -1, *values.shape[1:]))[0]
    return total(values)


def matrix_times(matrix: Floats, values: Floats) -> Floats:
    flat = stored(values).reshape(len(values), math.prod(values.shape[1:]))
    is_large_step = np.iscomplexobj(flat) and min(*matrix.shape, flat.shape[1]) > 8 * _VECTORISED
    found = _first_order_product(matrix, flat) if is_large_step else stored(matrix) @ flat
    return found.reshape(len(matrix), *values.shape[1:])


def _first_order_product(a: Floats, b: Floats) -> Floats:
    """On the host, of two complex steps. Often one of their four parts is zero."""
    (a, da), (b, db) = ((np.ascontiguousarray(v.real), np.ascontiguousarray(v.imag)) for v in (a, b))
    result = np.zeros((len(a), b.shape[1]), complex)
    for part, left, right in ((result.real, a, b), (result.imag, a, db), (result.imag, da, b)):
        if left.any() and right.any():
            part += left @ right
    return result


def _batch_first(a: Floats) -> np.ndarray:
    return np.ascontiguousarray(a.transpose(0, 3, 1, 2))


def identity(like: Floats) -> Floats:
    return np.eye(like.shape[1], dtype=like.dtype)[None, :, :, None]


def invert(matrix: Floats) -> tuple[Floats, Floats]:
    """The inverses and the (units, B) log-determinants of symmetric matrices whose eigenvalues are at least 1."""
    xp, size, pivots = namespace(matrix), matrix.shape[1], []
    if not size:
        return matrix, matrix.sum(axis=(1, 2))
    if size == 1:
        return stored(1 / matrix), log(matrix[:, 0, 0])
    if xp is np and size > _SMALL:
        with suppress(np.linalg.LinAlgError):  # a wild step of a search, which the sweep turns into NaN
            stack = _batch_first(matrix)
            factor = np.linalg.cholesky(stack.real)
            whitening = inverse_of_lower(factor)
            inverse = whitening.mT @ whitening
            if np.iscomplexobj(stack):  # a complex step, which enters to first order
                inverse = inverse - 1j * (inverse @ stack.imag.copy() @ inverse)
            return np.moveaxis(inverse, 1, -1), 2 * np.log(factor.diagonal(0, 2, 3)).sum(axis=-1)
    for k in range(size):  # Gauss and Jordan's sweep
        here = (np.arange(size) == k)[:, None]
        matrix = stored(matrix)
        pivots.append(matrix[:, k, k])
        row = xp.where(here, -1, matrix[:, k])
        scaled = row * stored(1 / pivots[-1])[:, None]
        matrix = xp.where(here[:, None] | here[None], 0, matrix) - row[:, :, None] * scaled[:, None]
    parts = [log(math.prod(pivots[k + 1 : k + 2], start=pivots[k])) for k in range(0, size, 2)]
    return stored(-matrix), sum(parts[1:], parts[0])


def inverse_of_lower(factor: Annotated[np.ndarray, "... m m"]) -> Annotated[np.ndarray, "... m m"]:
    """On the host, with the batch first: invert triangular matrices by halves, so that most is matrix products."""
    size, inverse = factor.shape[-1], np.zeros_like(factor)
    if factor.size <= _ONE_CALL:
        return np.tril(np.linalg.inv(factor))
    if size <= _WRITTEN_OUT:  # forward substitution, with the batch last
        rows, solved = np.moveaxis(factor, (-2, -1), (0, 1)).copy(), np.zeros((size, size, *factor.shape[:-2]))
        for k in range(size):
            solved[k, k] = 1 / rows[k, k]
            solved[k, :k] = -solved[k, k] * (rows[k, :k, None] * solved[:k, :k]).sum(axis=0)
        return np.moveaxis(solved, (0, 1), (-2, -1)).copy()
    half = size // 2
    first = inverse[..., :half, :half] = inverse_of_lower(factor[..., :half, :half])
    second = inverse[..., half:, half:] = inverse_of_lower(factor[..., half:, half:])
    inverse[..., half:, :half] = -second @ (factor[..., half:, :half] @ first)
    return inverse


def inverse_cholesky(matrix: Annotated[Floats, "units m m B"]) -> Annotated[Floats, "units m m B"]:
    """L^-1, where L is the lower Cholesky factor. Gaussian elimination takes [M, I] to [D^1/2 L', D^1/2 L^-1]."""
    xp, size = namespace(matrix), matrix.shape[1]
    both = xp.concatenate([matrix, identity(matrix) + 0 * matrix], axis=2).transpose(1, 2, 0, 3)

    def eliminate(k: Integers, both: Floats) -> Floats:
        row = at(both, k)
        is_below = (xp.arange(size, dtype=np.int32) > k)[:, None, None]
        multipliers = stored(xp.where(is_below, row[:size] / at(row, k), 0))
        return both - multipliers[:, None] * stored(row)

    both = repeat(size - 1, eliminate, both).transpose(2, 0, 1, 3)
    pivots = (both[:, :, :size] * identity(matrix)).sum(axis=2, keepdims=True)
    return stored(both[:, :, size:] / xp.sqrt(pivots))


def log(values: Floats) -> Floats:
    """XLA vectorises the logarithm only in float32, and the exponential always. So correct one by the other."""
    xp = namespace(values)
    if xp is np or values.dtype != np.float64:
        return xp.log(values)
    rough = xp.log(values.astype(np.float32)).astype(np.float64)
    error = values * xp.exp(-rough) - 1
    return rough + error * (1 - error / 2)


def log_of_any_size(values: Floats) -> Floats:
    """`log` needs values within float32's range. Three roots bring any others there."""
    xp = namespace(values)
    if xp is np or values.dtype != np.float64:
        return xp.log(values)
    return 8 * log(xp.sqrt(xp.sqrt(xp.sqrt(values))))


def from_blocks(rows: Sequence[Sequence[Floats]]) -> Floats:
    """One stack from rows of smaller ones."""
    xp = namespace(*(block for row in rows for block in row))
    return xp.concatenate([xp.concatenate(row, axis=2) for row in rows], axis=1)


def weighted_units(values: Floats, weights: Floats | None) -> Floats:
    """Any (units, ..., B) values times any (units, B) weights."""
    return values if weights is None else values * weights.reshape(len(weights), *[1] * (values.ndim - 2), -1)
