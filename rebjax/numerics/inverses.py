"""Invert stacks of symmetric matrices of any side, whose eigenvalues are at least 1."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import scipy

from rebjax.common.arrays import Floats, namespace
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import from_blocks, invert, product, transposed
from rebjax.numerics.sweep import LARGE, sweep

_WRITTEN_OUT, _SWEPT, _HALVINGS = 8, 12, 2  # sides, and how often a larger one is halved


def invert_any(matrix: Floats) -> tuple[Floats, Floats]:
    """The (units, m, m, B) inverses and the (units, B) log-determinants."""
    (n, side, _, batch), is_host = matrix.shape, namespace(matrix) is np
    if side > LARGE and is_host:
        inverse, logs = _by_lapack(np.asarray(matrix.transpose(0, 3, 1, 2).reshape(-1, side, side)))
        return inverse.reshape(n, batch, side, side).transpose(0, 2, 3, 1), logs.reshape(n, batch)
    if side <= _WRITTEN_OUT or is_host:
        return invert(matrix)
    return _by_halves(matrix, 0 if side > LARGE else _HALVINGS)


def _by_halves(matrix: Floats, halvings: int) -> tuple[Floats, Floats]:
    """Through a Schur complement. Its products write each entry once, and a sweep does so for every pivot."""
    n, side, _, batch = matrix.shape
    if side <= _SWEPT or not halvings:
        swept = sweep(matrix.transpose(1, 2, 0, 3).reshape(side, side, -1), side)
        logs = jnp.where(swept.deficient, np.nan, swept.logdet)
        return stored(swept.inverse.reshape(side, side, n, batch).transpose(2, 0, 1, 3)), logs.reshape(n, batch)
    half = side // 2
    (first, own), across = _by_halves(matrix[:, :half, :half], halvings - 1), stored(matrix[:, :half, half:])
    solved = stored(product(first, across))
    second, more = _by_halves(matrix[:, half:, half:] - product(transposed(across), solved), halvings - 1)
    mixed = stored(product(solved, second))
    rows = [first + product(mixed, transposed(solved)), -mixed], [-transposed(mixed), second]
    return stored(from_blocks(rows)), own + more


def _by_lapack(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An imaginary part is a complex step, and enters to first order."""
    inverses, logs = np.empty_like(stack), np.empty(len(stack))
    for k, matrix in enumerate(stack):
        factor, failed = scipy.linalg.lapack.dpotrf(matrix.real.T, lower=True)
        logs[k] = np.nan if failed else 2 * np.log(factor.diagonal()).sum()
        lower = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        inverse = lower.T + lower
        inverse.flat[:: len(inverse) + 1] /= 2
        inverses[k] = inverse - 1j * (inverse @ matrix.imag.copy() @ inverse) if matrix.imag.any() else inverse
    return inverses, logs
