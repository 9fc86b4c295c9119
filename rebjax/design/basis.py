"""Orthonormal bases for design columns, which make the solvers indifferent to units and origins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_ALIASED = 1e-7  # lme4's tolerance, applied after centring so that timestamps survive it


class Basis(NamedTuple):
    Q: np.ndarray  # (N, p), orthonormal
    transform: np.ndarray  # (p, p), upper triangular: Q = roots * X @ transform


def _standardise(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X @ transform, with unit-length columns that are centred where a constant column precedes them."""
    transform, X = np.eye(X.shape[1]), np.array(X, order="F")
    constant = np.flatnonzero((X[:1] == X).all(axis=0) & (X[0] != 0))
    if constant.size:
        first = constant[0]
        means = X[:, first + 1 :].mean(axis=0)
        transform[first, first + 1 :] = -means / X[0, first]
        X[:, first + 1 :] -= means
    lengths = np.linalg.norm(X, axis=0)
    lengths[lengths == 0] = 1
    X /= lengths
    return X, transform / lengths


def weighted(values: np.ndarray, roots: np.ndarray | None) -> np.ndarray:
    """Each row times its root."""
    return values if roots is None else (values.T * roots).T


def orthonormalise(X: np.ndarray, roots: np.ndarray | None = None) -> Basis:
    """A basis for the columns of X, which must be independent, with each row times any root."""
    standard, transform = _standardise(X)
    Q, R = np.linalg.qr(weighted(standard, roots))
    signs = np.sign(np.diag(R))
    return Basis(Q * signs, transform @ np.linalg.inv(R) * signs)


def independent_columns(X: np.ndarray) -> list[int]:
    """The columns that are not combinations of those before them."""
    standard, transform = _standardise(X)
    rounding = 1e-14 * np.linalg.norm(X, axis=0) * np.diag(transform)
    R = np.asarray(np.linalg.qr(standard, mode="r"))
    kept, span = [], np.zeros((len(R), 0))
    for j, column in enumerate(R.T):
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            column = column - span @ (span.T @ column)
        length = np.linalg.norm(column)
        if length > _ALIASED + rounding[j]:
            kept.append(j)
            span = np.column_stack([span, column / length])
    return kept


def beyond_a_constant(X: np.ndarray) -> list[int]:
    """The columns that are not combinations of a constant and of those before them."""
    return [j - 1 for j in independent_columns(np.column_stack([np.ones(len(X)), X]))[1:]]


def least_squares(
    X: np.ndarray, basis: Basis, y: np.ndarray, roots: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and weighted residuals, accurate even when y is far from zero."""
    coefficients = np.zeros(X.shape[1])
    for j in np.flatnonzero((X[:1] == X).all(axis=0))[:1]:
        coefficients[j] = y.mean() / X[0, j]
        y = y - coefficients[j] * X[0, j]
    y = weighted(y, roots)
    projection = basis.Q.T @ y
    return coefficients + basis.transform @ projection, y - basis.Q @ projection


def spans(X: np.ndarray, other: np.ndarray) -> bool:
    """Whether every column of `other` is a combination of the columns of X."""
    return all(j < X.shape[1] for j in independent_columns(np.column_stack([X, other])))
