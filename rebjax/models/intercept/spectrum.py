"""Diagonalise a random-intercept design once, on the host, so that a refit has no matrix in it.

A response matters only through its cluster means, its within-cluster regression on X and its
within-cluster sum of squares. In orthonormal coordinates the first two have variances
1 + ratio * n_i and 1. Projecting X out and diagonalising leaves independent contrasts with
variances 1 + ratio * eigenvalue.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.arrays import Flags, Floats, Integers
from rebjax.models.layout import Layout

_GRID_SIZE = 48
_MAX_CONTRASTS = 4000
_CHUNK = 16


class Spectrum(NamedTuple):
    """Among clusters of one size, all directions orthogonal to X share that size as their eigenvalue.

    They enter only by their sum of squares, so each size adds one pooled component to the K
    contrasts, and nothing here is D x D.
    """

    within: Floats  # (p_w, rows) orthonormal basis of the within-cluster part of X
    members: Integers  # (chunks, width) clusters of one size each, padded with cluster 0
    between: Floats  # (chunks, p, width) their means to the directions of their size that X can reach
    chunk_class: Integers  # (chunks,) index of each chunk's size
    directions: Integers  # (M,) which of the sizes * p directions exist
    rotation: Floats  # (K + p, M + p_w) those and the within coordinates, to the contrasts and Q'r
    size_class: Integers  # (D,) index of each cluster's size
    is_pooled: Flags  # (sizes,) whether the size has directions left over
    has_within: Flags  # () whether any within-cluster degrees of freedom are left
    eigenvalues: Floats  # (K + sizes,) contrasts first
    loadings: Floats  # (p, K) how the contrasts' predicted effects move the coefficients
    log_terms: Floats  # (2, J) values v and counts m: the log-determinant is sum m log(1 + ratio v)
    grid: Floats  # (G,) ratios, from 0
    grid_weights: Floats  # (2 G, K + sizes) squared components to RSS, and to minus its slope
    grid_slopes: Floats  # (G,) slope of the log-determinant
    dof: Floats  # ()


def diagonalise(layout: Layout) -> Spectrum | None:
    """The spectrum of a host layout, or None if it would cost more than it saves."""
    sizes, p = layout.sizes, layout.x.shape[1]
    distinct, size_class, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    exists = np.arange(p) < counts[:, None]
    if exists.sum() > _MAX_CONTRASTS:
        return None

    cluster = layout.row_clusters
    x_means = np.add.reduceat(layout.x, np.searchsorted(cluster, np.arange(len(sizes)))) / sizes[:, None]
    left, singular, right = np.linalg.svd((layout.x - x_means[cluster]) * layout.mask[:, None], False)
    varies = singular > 1e-9
    within, x_within = left[:, varies].T, singular[varies, None] * right[varies]

    members, between, x_between = [], [], []
    for k, size in enumerate(distinct):
        own, padding = np.flatnonzero(size_class == k), -counts[k] % _CHUNK
        basis, reached = np.linalg.qr(x_means[own])
        basis = np.pad(basis * np.sqrt(size), [(0, padding), (0, p - len(reached))])
        members.append(np.pad(own, (0, padding)).reshape(-1, _CHUNK))
        between.append(basis.reshape(*members[-1].shape, p).swapaxes(1, 2))
        x_between.append(reached * np.sqrt(size))
    x_reduced = np.vstack([*x_between, x_within])
    growth = np.concatenate([np.repeat(distinct, exists.sum(axis=1)), np.zeros(len(within))])

    residual_space = np.linalg.qr(x_reduced, mode="complete")[0][:, p:]
    eigenvalues, vectors = np.linalg.eigh((residual_space.T * growth) @ residual_space)
    contrasts = residual_space @ vectors
    pooled = np.maximum(counts - p, 0)
    multiplicities = np.concatenate([np.ones(len(eigenvalues)), pooled])
    eigenvalues = np.concatenate([np.maximum(eigenvalues, 0), distinct])

    reml = layout.structure.reml
    log_terms = np.stack([eigenvalues, multiplicities] if reml else [distinct, counts])
    # Dense where a profile can turn, sparse where every cluster mean is all but known.
    knee = np.geomspace(0.02 / distinct[-1], 200, _GRID_SIZE - 16)
    grid = np.concatenate([[0], knee, np.geomspace(600, 1e13, 15)])
    shrink = 1 / (1 + np.outer(grid, eigenvalues))
    return Spectrum(
        within=np.ascontiguousarray(within),
        members=np.concatenate(members).astype(np.int32),
        between=np.concatenate(between),
        chunk_class=np.repeat(np.arange(len(distinct), dtype=np.int32), list(map(len, members))),
        directions=np.flatnonzero(exists).astype(np.int32),
        rotation=np.vstack([contrasts.T, x_reduced.T]),
        size_class=size_class.astype(np.int32),
        is_pooled=pooled > 0,
        has_within=np.asarray(sizes.sum() > len(sizes) + len(within)),
        eigenvalues=eigenvalues,
        loadings=(x_reduced.T * growth) @ contrasts,
        log_terms=log_terms,
        grid=grid,
        grid_weights=np.vstack([shrink, eigenvalues * shrink**2]),
        grid_slopes=(log_terms[0] / (1 + np.outer(grid, log_terms[0]))) @ log_terms[1],
        dof=np.asarray(sizes.sum() - p * reml),
    )
