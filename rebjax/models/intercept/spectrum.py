"""Diagonalise a random-intercept design once, on the host, so that a refit factors no matrix.

A response matters only through its cluster means, its within-cluster regression on X and its within-cluster sum
of squares. In orthonormal coordinates the first two have variances 1 + ratio n_i and 1, over sigma2. Projecting X
out and diagonalising leaves independent error contrasts (Patterson and Thompson 1971), with variances
1 + ratio mu_k.

Clusters of one size make a *size class*. The means of X span at most p *directions* among a class's clusters.
All that is orthogonal to those has the class's size as its eigenvalue, and enters only by its sum of squares: a
*pool*. The *components* of a response are its contrasts and then its pools, so no matrix is clusters by clusters.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, rounded_up
from rebjax.models.layout import Layout
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import capacity, padded, places
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import matrix_times

_MAX_CONTRASTS = 4000  # beyond it, the eigendecomposition costs more than it saves
_MOST_FOR_COVARIANCE = 1000  # directions, for a second one
_ROUNDED_ZERO = 1e-13  # an eigenvalue below this share of the largest size
_LEAST_SINGULAR_VALUE = 1e-9  # X is orthonormal, so less variation within clusters is rounding
_SMALL_MATRIX = 2**15  # entries up to which a matrix is kept with all its zeros
_CHUNK = 8  # clusters in each of a larger one's dense pieces

# The grid of ratios is dense where a profile can turn, and sparse where every cluster mean is all but known.
_DENSE_FROM = 0.02  # over the largest cluster's size
_DENSE_TO = 200
_DENSE_POINTS = 32
_SPARSE_RANGE = (600, 1e13)
_SPARSE_POINTS = 15

# Padding a few directions costs little, so they are rounded up coarsely, and more designs share a kernel.
_FEW_DIRECTIONS = 128
_COARSE_STEPS = 2  # sizes for each doubling
_FINE_STEPS = 16


class _Chunked(NamedTuple):
    """A (directions, clusters) matrix whose every row is zero outside one size class, kept in dense pieces."""

    members: Annotated[Integers, "chunks width"]  # clusters of one class each, filled up with cluster 0
    bases: Annotated[Floats, "chunks p width"]  # zero where a chunk is filled up
    classes: Groups  # chunks into size classes
    rows: Annotated[Integers, "directions"]  # which of the classes * p rows exist

    @classmethod
    def of(
        cls,
        bases: Annotated[np.ndarray, "clusters p"],
        size_class: Annotated[np.ndarray, "clusters"],
        has_direction: Annotated[np.ndarray, "classes p"],
    ) -> _Chunked:
        """Cut each size class into chunks of one width."""
        counts = np.bincount(size_class)
        n_chunks = -(-counts // _CHUNK)
        members = np.full((n_chunks.sum(), _CHUNK), -1, np.int32)
        members.flat[places(counts, n_chunks * _CHUNK)] = size_class.argsort(kind="stable")
        in_chunks = np.where(members[..., None] >= 0, bases[members], 0).swapaxes(1, 2).copy()
        classes = Groups.of(np.repeat(np.arange(len(counts), dtype=np.int32), n_chunks), len(counts))
        return cls(members.clip(min=0), in_chunks, classes, np.flatnonzero(has_direction))

    def padded(self, n_rows: int) -> _Chunked:
        """Add empty chunks and classes, up to shapes that similar designs share."""
        count = capacity(len(self.members))
        classes = self.classes.padded(count, capacity(self.classes.count))
        return _Chunked(padded(self.members, count), padded(self.bases, count), classes, padded(self.rows, n_rows))

    def __matmul__(self, means: Annotated[Floats, "clusters B"]) -> Annotated[Floats, "directions B"]:
        products = self.classes.sums(self.bases @ take(means, self.members))
        return take(products.reshape(-1, means.shape[1]), self.rows)


class _Covariance(NamedTuple):
    """The coefficients' covariance over sigma2, as a sum of positive terms that loses no digits at any ratio.

    With Z'Z less its part along X diagonalised as U diag(m) U', and b_k the columns of X'Z U,

        (X' V^-1 X)^-1 = I + sum_k b_k b_k' ratio / (1 + ratio m_k).
    """

    loadings: Annotated[Floats, "directions p"]  # b
    eigenvalues: Annotated[Floats, "directions"]  # m

    @classmethod
    def of(cls, x_between: Annotated[np.ndarray, "directions p"], sizes: np.ndarray) -> _Covariance:
        zx = np.sqrt(sizes)[:, None] * x_between
        values, vectors = np.linalg.eigh(np.diag(sizes) - zx @ zx.T)
        return cls(vectors.T @ zx, np.where(values > _ROUNDED_ZERO * sizes.max(initial=0), values, 0))

    def at(self, ratio: Annotated[Floats, "B"]) -> Annotated[Floats, "p p B"]:
        weights = ratio / (1 + ratio * self.eigenvalues[:, None])
        identity = np.eye(self.loadings.shape[1], dtype=ratio.dtype)[..., None]
        return identity + matrix_times(self.loadings.T, self.loadings[..., None] * weights[:, None])


class Spectrum(NamedTuple):
    """All that a refit needs of the design. The *reduced* coordinates are the directions and then the within ones."""

    within: Annotated[Floats, "p_within rows"]  # an orthonormal basis of the within-cluster part of X
    between: Annotated[Floats | _Chunked, "directions clusters"]  # takes cluster means to the directions
    rotation: Annotated[Floats, "contrasts+p reduced"]  # to the contrasts and the least-squares coefficients
    cluster_pools: Groups  # clusters into pools
    direction_pools: Groups  # directions into pools
    has_within: Flags  # whether any within-cluster degrees of freedom are left
    eigenvalues: Annotated[Floats, "components"]  # mu
    loadings: Annotated[Floats, "p contrasts"]  # how the contrasts' predicted effects move the coefficients
    logdet_terms: Annotated[Floats, "2 terms"]  # values v and counts m: the log-determinant is sum m log(1 + ratio v)
    grid: Annotated[Floats, "2 ratios"]  # the ratios, with both ends twice, and the log-determinant's slope at each
    grid_weights: Annotated[Floats, "2*ratios components"]  # take the squares to RSS, and then to minus its slope
    unit: Floats  # the scale of the ratio: one over the largest size
    dof: Floats
    covariance: _Covariance | None  # None if there are many directions

    def padded(self, layout: Layout) -> Spectrum:
        """Fill with zeros, for the padded layout. All the further shapes follow from the number of directions."""
        p, n_contrasts = self.loadings.shape
        n_directions = len(self.direction_pools.index)
        n_clusters = len(layout.sizes)
        room = _room_for_directions(n_directions, n_clusters)
        n_added = room - n_directions  # directions, and so contrasts too
        # Each pool has p directions, and each size of cluster has at least one direction or a pool.
        n_pools = min(room // p, layout.structure.largest) if p else capacity(self.cluster_pools.count)
        n_components = n_contrasts + n_added + n_pools

        def with_added_contrasts(values: Floats, axis: int) -> np.ndarray:
            return np.insert(values, np.full(n_added, n_contrasts), 0, axis)

        if isinstance(self.between, _Chunked):
            between: Floats | _Chunked = self.between.padded(room)
        else:
            between = padded(padded(self.between, room), n_clusters, 1)
        if layout.structure.reml:
            logdet_terms = padded(with_added_contrasts(self.logdet_terms, 1), n_components, 1)
        else:
            logdet_terms = padded(self.logdet_terms, max(room, n_pools), 1)
        return self._replace(
            within=padded(self.within, len(layout.mask), 1),
            between=between,
            rotation=np.insert(with_added_contrasts(self.rotation, 0), np.full(n_added, n_directions), 0, axis=1),
            cluster_pools=self.cluster_pools.padded(n_clusters, n_pools),
            direction_pools=self.direction_pools.padded(room, n_pools),
            eigenvalues=padded(with_added_contrasts(self.eigenvalues, 0), n_components),
            loadings=with_added_contrasts(self.loadings, 1),
            logdet_terms=logdet_terms,
            grid_weights=padded(with_added_contrasts(self.grid_weights, 1), n_components, 1),
            covariance=self.covariance and _Covariance._make(padded(part, room) for part in self.covariance),
        )


def _room_for_directions(n_directions: int, n_clusters: int) -> int:
    """Round the number of directions up to one that similar designs share."""
    if n_clusters <= _FEW_DIRECTIONS and 2 * n_directions > n_clusters:
        return n_clusters
    return rounded_up(n_directions, _COARSE_STEPS if n_directions <= _FEW_DIRECTIONS else _FINE_STEPS)


def diagonalise(layout: Layout) -> Spectrum | None:
    """The spectrum of a host layout, or None if it would cost more than it saves."""
    sizes = np.asarray(layout.sizes)
    p = layout.x.shape[1]
    class_sizes, size_class, class_counts = np.unique(sizes, return_inverse=True, return_counts=True)
    has_direction = np.arange(p) < class_counts[:, None]
    if has_direction.sum() > _MAX_CONTRASTS:
        return None
    direction_class, _ = np.nonzero(has_direction)

    # X in the reduced coordinates, in which Z Z' is diagonal.
    x_means, x_deviations = layout.centre(layout.x)
    within, x_within = _within_basis(x_deviations)
    between, x_between = _between_basis(x_means, class_sizes, size_class, has_direction)
    x_reduced = np.vstack([*x_between, x_within])
    zz_diagonal = np.concatenate([class_sizes[direction_class], np.zeros(len(within))])

    # The contrasts are the eigenvectors of Z Z' in the space orthogonal to X.
    residual_space = np.linalg.qr(x_reduced, mode="complete")[0][:, p:]
    contrast_eigenvalues, vectors = np.linalg.eigh((residual_space.T * zz_diagonal) @ residual_space)
    contrasts = residual_space @ vectors

    covariance = None
    if len(direction_class) <= _MOST_FOR_COVARIANCE:
        covariance = _Covariance.of(x_reduced[: len(direction_class)], class_sizes[direction_class])

    has_pool = class_counts > p
    pool_of_class = np.where(has_pool, np.cumsum(has_pool) - 1, -1).astype(np.int32)
    n_pools = int(has_pool.sum())
    eigenvalues = np.concatenate([np.maximum(contrast_eigenvalues, 0), class_sizes[has_pool]])
    multiplicities = np.concatenate([np.ones(len(contrast_eigenvalues)), class_counts[has_pool] - p])

    # REML takes the determinant of the components' covariance, and ML that of V.
    reml = layout.structure.reml
    logdet_terms = np.stack([eigenvalues, multiplicities] if reml else [class_sizes, class_counts])
    grid, grid_weights = _tabulate_grid(eigenvalues, logdet_terms, largest=class_sizes[-1])
    return Spectrum(
        within=np.ascontiguousarray(within),
        between=between,
        rotation=np.vstack([contrasts.T, x_reduced.T]),
        cluster_pools=Groups.of(pool_of_class[size_class], n_pools),
        direction_pools=Groups.of(pool_of_class[direction_class], n_pools),
        has_within=np.asarray(sizes.sum() > len(sizes) + len(within)),
        eigenvalues=eigenvalues,
        loadings=(x_reduced.T * zz_diagonal) @ contrasts,
        logdet_terms=logdet_terms,
        grid=grid,
        grid_weights=grid_weights,
        unit=np.asarray(1 / class_sizes[-1]),
        dof=np.asarray(sizes.sum() - (p if reml else 0)),
        covariance=covariance,
    )


def _within_basis(
    x_deviations: Annotated[Floats, "rows p"],
) -> tuple[Annotated[np.ndarray, "p_within rows"], Annotated[np.ndarray, "p_within p"]]:
    """Find an orthonormal basis of X's variation within clusters, and X's coordinates in it."""
    left, singular, right = np.linalg.svd(x_deviations, full_matrices=False)
    varies = singular > _LEAST_SINGULAR_VALUE
    return left[:, varies].T, singular[varies, None] * right[varies]


def _between_basis(
    x_means: Annotated[Floats, "clusters p"],
    class_sizes: Annotated[np.ndarray, "classes"],
    size_class: Annotated[np.ndarray, "clusters"],
    has_direction: Annotated[np.ndarray, "classes p"],
) -> tuple[Annotated[Floats | _Chunked, "directions clusters"], list[np.ndarray]]:
    """Find the map from cluster means to the directions, and X's coordinates along those of each size class."""
    bases = np.zeros(x_means.shape)
    x_between = []
    for k, size in enumerate(class_sizes):
        basis, coordinates = np.linalg.qr(x_means[size_class == k])
        bases[size_class == k, : len(coordinates)] = basis * np.sqrt(size)
        x_between.append(coordinates * np.sqrt(size))
    direction_class, column = np.nonzero(has_direction)
    if len(bases) * len(column) > _SMALL_MATRIX:
        return _Chunked.of(bases, size_class, has_direction), x_between
    return bases.T[column] * np.equal.outer(direction_class, size_class), x_between


def _tabulate_grid(
    eigenvalues: Annotated[np.ndarray, "components"], logdet_terms: Annotated[np.ndarray, "2 terms"], largest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Work out `Spectrum.grid` and `grid_weights`, by which one product gives the slopes at all the grid's ratios."""
    dense = np.geomspace(_DENSE_FROM / largest, _DENSE_TO, _DENSE_POINTS)
    sparse = np.geomspace(*_SPARSE_RANGE, _SPARSE_POINTS)
    ratios = np.concatenate([[0, 0], dense, sparse, sparse[-1:]])
    values, counts = logdet_terms
    d_logdet_d_ratio = (values / (1 + np.outer(ratios, values))) @ counts
    precision = 1 / (1 + np.outer(ratios, eigenvalues))
    return np.stack([ratios, d_logdet_d_ratio]), np.vstack([precision, eigenvalues * precision**2])
