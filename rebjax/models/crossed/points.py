"""On the host: the exact values to which `approximation` fits its polynomial, at one point after another.

They are log |V_f| and W' V_f^-1 W, which come from integrating out the fitted levels. The columns that are *kept*, W,
are the exact levels' and X. With M as in `dense`, that is a Schur complement in each block.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Annotated, TypeAlias

import numpy as np
import scipy

from rebjax.common.arrays import Floats
from rebjax.models.clusters import precisions
from rebjax.models.crossed.blocks import Shape
from rebjax.models.crossed.columns import Columns
from rebjax.models.crossed.dense import spherical_precision
from rebjax.models.crossed.grams import Table
from rebjax.numerics.matrices import symmetric_root
from rebjax.numerics.stacks import transposed

# A sparse factorisation pays for a large block, few of whose units share a cluster.
_LEAST_SPARSE_COLUMNS = 400
_MOST_SHARE_FILLED = 0.05  # of its factor's entries

Covariances: TypeAlias = list[Annotated[Floats, "q q 1"]]
"""Those of the fitted levels."""
Outputs: TypeAlias = tuple[float, Annotated[np.ndarray, "blocks kept kept"]]


def way_to_outputs(columns: Columns, exact_shape: Shape, centre: Covariances) -> Callable[[Covariances], Outputs]:
    """The function that gives the outputs at a point, by whichever factorisation suits the design."""
    dense = partial(_by_dense_factors, columns, exact_shape)
    table, n_fitted = columns.grams, columns.shape.size - exact_shape.size
    if not isinstance(table, Table) or columns.block.count > 1 or n_fitted < _LEAST_SPARSE_COLUMNS:
        return dense
    places = np.nonzero((table.position[0] < len(table.entries)) | (columns.within[0, ..., 0] != 0))
    most_filled = _MOST_SHARE_FILLED * n_fitted**2
    if len(places[0]) > 2 * most_filled:
        return dense
    sparse = partial(
        _by_sparse_factor, columns, exact_shape, table._replace(position=table.position[0][places]), places
    )
    _, n_filled = sparse(centre)
    return dense if n_filled > most_filled else lambda covariances: sparse(covariances)[0]


def _split(columns: Columns, exact_shape: Shape) -> tuple[Shape, slice, np.ndarray]:
    """The shape of the fitted levels, where their columns lie, and the kept columns."""
    fitted = slice(exact_shape.size, columns.shape.size)
    kept = np.r_[: fitted.start, fitted.stop : columns.within.shape[1]]
    return columns.shape.part(slice(len(exact_shape.levels), None)), fitted, kept


def _factors(covariances: Covariances) -> list[Annotated[Floats, "1 q q 1"]]:
    return [symmetric_root(covariance[..., 0])[None, ..., None] for covariance in covariances]


def _by_dense_factors(columns: Columns, exact_shape: Shape, covariances: Covariances) -> Outputs:
    fitted_shape, fitted, kept = _split(columns, exact_shape)
    factors = _factors(covariances)
    precision, _, cluster_logdets = precisions(columns.r_factor, factors[-1])
    gram = np.asarray(columns.within + columns.grams.gram(precision))
    kept_gram = gram[:, kept][:, :, kept, 0]
    if not fitted_shape.levels:
        return float(cluster_logdets.sum()), kept_gram

    # M is symmetric, so LAPACK can factor its transpose in place.
    matrices = spherical_precision(fitted_shape, factors[:-1], gram[:, fitted, fitted])[..., 0]
    lowers = [scipy.linalg.cholesky(M.T, lower=True, overwrite_a=True, check_finite=False) for M in matrices]
    crosses = fitted_shape.times([transposed(factor) for factor in factors[:-1]], gram[:, fitted, kept])[..., 0]
    whitened = np.stack(
        [
            scipy.linalg.solve_triangular(lower, cross, lower=True, check_finite=False)
            for lower, cross in zip(lowers, crosses)
        ]
    )
    block_logdet = 2 * sum(np.log(lower.diagonal()).sum() for lower in lowers)
    return float(cluster_logdets.sum() + block_logdet), kept_gram - whitened.swapaxes(1, 2) @ whitened


def _by_sparse_factor(
    columns: Columns, exact_shape: Shape, table: Table, places: tuple[np.ndarray, ...], covariances: Covariances
) -> tuple[Outputs, int]:
    """For a lone block, whose `table` gives just the entries at these places. It also counts the factor's entries."""
    fitted_shape, fitted, kept = _split(columns, exact_shape)
    factors = _factors(covariances)
    precision, _, cluster_logdets = precisions(columns.r_factor, factors[-1])
    entries = columns.within[0, ..., 0][places] + table.gram(precision)[:, 0]
    gram = scipy.sparse.csr_array((entries, places), columns.within.shape[1:3])

    levels = zip(fitted_shape.levels, factors)
    by_level = [scipy.sparse.kron(scipy.sparse.eye_array(units), L[0, ..., 0], "csr") for (units, _), L in levels]
    L = scipy.sparse.block_diag(by_level, "csr")
    scaled = L.T @ gram[fitted]
    M = scipy.sparse.eye_array(fitted_shape.size) + scaled[:, fitted] @ L
    lu = scipy.sparse.linalg.splu(M.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    cross = scaled[:, kept].toarray()
    logdet = float(cluster_logdets.sum() + np.log(lu.U.diagonal()).sum())
    return (logdet, (gram[kept][:, kept].toarray() - cross.T @ lu.solve(cross))[None]), lu.U.nnz
