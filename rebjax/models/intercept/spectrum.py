"""Diagonalise a random-intercept design once, on the host, so that a refit has no matrix in it.

A response matters only through its cluster means, its within-cluster regression on X and its
within-cluster sum of squares. In orthonormal coordinates the first two have variances
1 + ratio * n_i and 1. Projecting X out and diagonalising leaves independent contrasts with
variances 1 + ratio * eigenvalue.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.arrays import Flags, Floats, Integers, rounded_up
from rebjax.models.layout import Layout
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import capacity, padded, places
from rebjax.numerics.rows import take

_GRID_SIZE = 48
_MAX_CONTRASTS = 4000
_CHUNK = 8
_SMALL_MATRIX = 2**15  # entries


class _Chunked(NamedTuple):
    """An (M, D) matrix whose every row is zero outside the clusters of one size."""

    members: Integers  # (chunks, width) clusters of one size each, filled up with cluster 0
    bases: Floats  # (chunks, p, width) zero where a chunk is filled up
    sizes: Groups  # chunks by their size
    rows: Integers  # (M,) which of the sizes * p rows exist

    @classmethod
    def of(cls, bases: np.ndarray, size_class: np.ndarray, exists: np.ndarray) -> _Chunked:
        """`bases` is (D, p), and `exists` (sizes, p)."""
        counts = np.bincount(size_class)
        n_chunks = -(-counts // _CHUNK)
        members = np.full((n_chunks.sum(), _CHUNK), -1, np.int32)
        members.flat[places(counts, n_chunks * _CHUNK)] = size_class.argsort(kind="stable")
        in_chunks = np.where(members[..., None] >= 0, bases[members], 0).swapaxes(1, 2).copy()
        sizes = Groups.of(np.repeat(np.arange(len(counts), dtype=np.int32), n_chunks), len(counts))
        return cls(members.clip(min=0), in_chunks, sizes, np.flatnonzero(exists))

    def padded(self, n_rows: int) -> _Chunked:
        count = capacity(len(self.members))
        sizes = self.sizes.padded(count, capacity(self.sizes.count))
        return _Chunked(padded(self.members, count), padded(self.bases, count), sizes, padded(self.rows, n_rows))

    def __matmul__(self, means: Floats) -> Floats:
        products = self.sizes.sums(self.bases @ take(means, self.members))
        return take(products.reshape(-1, means.shape[1]), self.rows)


class Spectrum(NamedTuple):
    """Among clusters of one size, all directions orthogonal to X share that size as their eigenvalue.

    They enter only by their sum of squares, so each size that has any adds one of P pooled
    components to the K contrasts, and nothing here is D x D.
    """

    within: Floats  # (p_w, rows) orthonormal basis of the within-cluster part of X
    between: Floats | _Chunked  # (M, D) cluster means to the directions, of each size, that X can reach
    rotation: Floats  # (K + p, M + p_w) those and the within coordinates, to the contrasts and Q'r
    cluster_pools: Groups  # D into P
    direction_pools: Groups  # M into P
    has_within: Flags  # () whether any within-cluster degrees of freedom are left
    eigenvalues: Floats  # (K + P,) contrasts first
    loadings: Floats  # (p, K) how the contrasts' predicted effects move the coefficients
    log_terms: Floats  # (2, J) values v and counts m: the log-determinant is sum m log(1 + ratio v)
    grid: Floats  # (3, G + 1) each interval's lower and upper ratio, and the log-determinant's slope at the upper
    grid_weights: Floats  # (2 G, K + P) squared components to RSS, and to minus its slope
    unit: Floats  # () one over the largest size
    dof: Floats  # ()

    def padded(self, layout: Layout) -> Spectrum:
        """For the padded layout. All its further shapes follow from one, M."""
        (p, k), m, n_clusters = self.loadings.shape, len(self.direction_pools.index), len(layout.sizes)
        room = n_clusters if 2 * m > n_clusters and n_clusters <= 128 else rounded_up(m, 2 if m <= 128 else 16)
        n_pools = min(room // p, layout.structure.largest) if p else capacity(self.cluster_pools.count)
        extra, n_components = room - m, k + room - m + n_pools

        def spaced(values: Floats, place: int, axis: int) -> np.ndarray:
            return np.insert(values, [place] * extra, 0, axis)

        if isinstance(self.between, _Chunked):
            between: Floats | _Chunked = self.between.padded(room)
        else:
            between = padded(padded(self.between, room), n_clusters, 1)
        logs = spaced(self.log_terms, k, 1) if layout.structure.reml else self.log_terms
        return self._replace(
            within=padded(self.within, len(layout.mask), 1),
            between=between,
            rotation=spaced(spaced(self.rotation, k, 0), m, 1),
            cluster_pools=self.cluster_pools.padded(n_clusters, n_pools),
            direction_pools=self.direction_pools.padded(room, n_pools),
            eigenvalues=padded(spaced(self.eigenvalues, k, 0), n_components),
            loadings=spaced(self.loadings, k, 1),
            log_terms=padded(logs, n_components if layout.structure.reml else max(room, n_pools), 1),
            grid_weights=padded(spaced(self.grid_weights, k, 1), n_components, 1),
        )


def diagonalise(layout: Layout) -> Spectrum | None:
    """The spectrum of a host layout, or None if it would cost more than it saves."""
    sizes, p = np.asarray(layout.sizes), layout.x.shape[1]
    distinct, size_class, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    exists = np.arange(p) < counts[:, None]
    if exists.sum() > _MAX_CONTRASTS:
        return None

    x_means, deviations = layout.centre(layout.x)
    left, singular, right = np.linalg.svd(deviations, False)
    varies = singular > 1e-9
    within, x_within = left[:, varies].T, singular[varies, None] * right[varies]

    bases, x_between = np.zeros((len(sizes), p)), []
    for k, size in enumerate(distinct):
        basis, reached = np.linalg.qr(x_means[size_class == k])
        bases[size_class == k, : len(reached)] = basis * np.sqrt(size)
        x_between.append(reached * np.sqrt(size))
    x_reduced, (direction_class, column) = np.vstack([*x_between, x_within]), np.nonzero(exists)
    growth = np.concatenate([distinct[direction_class], np.zeros(len(within))])
    if len(sizes) * len(column) <= _SMALL_MATRIX:
        between: Floats | _Chunked = bases.T[column] * np.equal.outer(direction_class, size_class)
    else:
        between = _Chunked.of(bases, size_class, exists)

    residual_space = np.linalg.qr(x_reduced, mode="complete")[0][:, p:]
    eigenvalues, vectors = np.linalg.eigh((residual_space.T * growth) @ residual_space)
    contrasts, is_pooled = residual_space @ vectors, counts > p
    pool = np.where(is_pooled, np.cumsum(is_pooled) - 1, -1).astype(np.int32)
    multiplicities = np.concatenate([np.ones(len(eigenvalues)), counts[is_pooled] - p])
    eigenvalues = np.concatenate([np.maximum(eigenvalues, 0), distinct[is_pooled]])

    reml = layout.structure.reml
    log_terms = np.stack([eigenvalues, multiplicities] if reml else [distinct, counts])
    # Dense where a profile can turn, sparse where every cluster mean is all but known.
    knee = np.geomspace(0.02 / distinct[-1], 200, _GRID_SIZE - 16)
    grid = np.concatenate([[0], knee, np.geomspace(600, 1e13, 15)])
    shrink, upper = 1 / (1 + np.outer(grid, eigenvalues)), np.append(grid, grid[-1])
    return Spectrum(
        within=np.ascontiguousarray(within),
        between=between,
        rotation=np.vstack([contrasts.T, x_reduced.T]),
        cluster_pools=Groups.of(pool[size_class], int(is_pooled.sum())),
        direction_pools=Groups.of(pool[direction_class], int(is_pooled.sum())),
        has_within=np.asarray(sizes.sum() > len(sizes) + len(within)),
        eigenvalues=eigenvalues,
        loadings=(x_reduced.T * growth) @ contrasts,
        log_terms=log_terms,
        grid=np.stack([np.append(0, grid), upper, (log_terms[0] / (1 + np.outer(upper, log_terms[0]))) @ log_terms[1]]),
        grid_weights=np.vstack([shrink, eigenvalues * shrink**2]),
        unit=np.asarray(1 / distinct[-1]),
        dof=np.asarray(sizes.sum() - p * reml),
    )
