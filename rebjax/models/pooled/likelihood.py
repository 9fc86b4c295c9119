"""The profiled deviance from sums by pattern, so that an evaluation makes no pass over the clusters.

Pattern k has n_k clusters and the covariance sigma^2 V_k, whose inverse is W_k / sigma^2. For each two visits a and b,
a data set is reduced once to the sums of f_a f_b', f_a y_b and y_a y_b over each pattern's clusters. Then

    X' V^-1 X = sum over a, b of C_a' (sum over k of W_kab sum f_a f_b') C_b,

and likewise X' V^-1 y and y' V^-1 y. The deviance's derivative in V_k is (Jennrich and Schluchter 1986)

    n_k W_k - W_k M_k W_k,    M_k = sum of r r' / sigma^2,

for the residuals r. Under REML, M_k gains the sum of X_i (X' V^-1 X)^-1 X_i'. `plan.py` defines the other words.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, PyTree, namespace
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.objective import Evaluation, Held, Objective, profile
from rebjax.models.pooled.plan import Pooling
from rebjax.models.products import Products, row_count
from rebjax.models.samples import Sample
from rebjax.numerics.loops import pulled_back, stored
from rebjax.numerics.matrices import rank_tolerance
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import identity, invert, matrix_times, product, total, transposed, weighted_units
from rebjax.numerics.sweep import sweep

Matrices = Annotated[Floats, "patterns visits visits B"]
ByPair = Annotated[Floats, "pairs B"]


class Covariance:
    """The covariances over sigma^2 at some values of the extras."""

    def __init__(self, layout: Layout, pooling: Pooling, values: Annotated[Floats, "extras B"]) -> None:
        self.correlation, self.pooling, self.pairs = layout.structure.correlation, pooling, pooling.pairs
        log_ratios, self.own_values = namespace(values).split(values, [layout.structure.n_dispersion])
        self.scales = stored(namespace(values).exp(matrix_times(self.pairs.dispersion, log_ratios)))
        self.by_pair: ByPair = stored(self.scales * self._correlations(self.own_values))

    def _correlations(self, values: Floats) -> ByPair:
        return self.pairs.entries.spread(self.pairs.sheets.entries(self.correlation, values))

    def inverted(self) -> tuple[Matrices, Annotated[Floats, "patterns B"]]:
        """Each W_k and log |V_k|. While it is inverted, a missed visit has a variance of 1."""
        is_seen = seen_entries(self.pooling)
        matrices = as_matrices(self.pooling, self.by_pair)
        inverse, logdet = invert(matrices + (1 - is_seen) * identity(matrices))
        return stored(inverse * is_seen), logdet

    def pull_back(self, gradient: ByPair) -> Annotated[Floats, "extras B"]:
        """Turn derivatives in the pairs' covariances into those in the extras."""
        in_log_ratios = matrix_times(self.pairs.dispersion.T, gradient * self.by_pair)
        in_own_values = pulled_back(self._correlations, self.own_values, gradient * self.scales)
        return namespace(gradient).concatenate([in_log_ratios, in_own_values])


def seen_entries(pooling: Pooling) -> Annotated[Floats, "patterns visits visits 1"]:
    return (pooling.attends[:, :, None] * pooling.attends[:, None])[..., None]


def as_matrices(pooling: Pooling, by_pair: ByPair) -> Matrices:
    is_seen = seen_entries(pooling)
    return pooling.pairs.of_entries.spread(by_pair).reshape(*is_seen.shape[:3], -1) * is_seen


def by_visit(pooling: Pooling, values: Annotated[Floats, "rows B"]) -> Annotated[Floats, "clusters visits B"]:
    return take(stored(values), pooling.rows) * pooling.patterns.spread(pooling.attends)[..., None]


class Sums(NamedTuple):
    """A batch of data sets. The first axis of a stack runs over the ordered pairs of visits."""

    loadings: Annotated[Floats, "visits*features p"]
    counts: Annotated[Floats, "patterns B"]  # n_k
    ff: Annotated[Floats, "visits*visits patterns features*features B"]
    fy: Annotated[Floats, "visits*visits patterns features B"]
    yy: Matrices

    @classmethod
    def of(cls, pooling: Pooling, response: Annotated[Floats, "rows B"], weights: Floats | None) -> Sums:
        (n_patterns, m), (_, d, p) = pooling.attends.shape, pooling.loadings.shape
        n_blocks, width = pooling.members.shape
        copies = pooling.is_member[..., None] * (1 if weights is None else take(weights, pooling.members))
        f = take(pooling.features, pooling.members).reshape(n_blocks, width, m * d, 1)
        y = stored(take(by_visit(pooling, response), pooling.members))
        weighted_y = stored(copies[:, :, None] * y)

        outer_products = (f[:, :, :, None] * f[:, :, None]).reshape(n_blocks, width, (m * d) ** 2, 1)
        ff = pooling.blocks.sums(product(transposed(outer_products), copies[:, :, None]))
        ff = ff.reshape(n_patterns, m, d, m, d, copies.shape[-1]).transpose(1, 3, 0, 2, 4, 5)
        fy = pooling.blocks.sums(product(transposed(f), weighted_y))
        fy = fy.reshape(n_patterns, m, d, m, weighted_y.shape[-1]).transpose(1, 3, 0, 2, 4)
        return cls(
            loadings=pooling.loadings.reshape(m * d, p),
            counts=pooling.blocks.sums(copies.sum(axis=1)),
            ff=stored(ff.reshape(m * m, n_patterns, d * d, ff.shape[-1])),
            fy=stored(fy.reshape(m * m, n_patterns, d, fy.shape[-1])),
            yy=stored(pooling.blocks.sums(product(transposed(y), weighted_y))),
        )

    def xx(self, matrices: Matrices) -> Annotated[Floats, "1 p p B"]:
        """The sum of X_i' A_k X_i over the clusters, for a symmetric matrix A_k of each pattern."""
        m, d = matrices.shape[1], self.fy.shape[2]
        of_features = product(transposed(self.ff), _by_pair_of_visits(matrices))
        batch = of_features.shape[-1]
        of_features = of_features.reshape(m, m, d, d, batch).swapaxes(1, 2).reshape(m * d, m * d, batch)
        return matrix_times(self.loadings.T, matrix_times(self.loadings.T, of_features).swapaxes(0, 1))[None]

    def products(self, inverses: Matrices) -> Products:
        m, d = inverses.shape[1], self.fy.shape[2]
        of_features = product(transposed(self.fy), _by_pair_of_visits(inverses))
        batch = of_features.shape[-1]
        of_features = of_features.reshape(m, m, d, batch).sum(axis=1).reshape(m * d, batch)
        yy = total((inverses * self.yy).reshape(-1, batch))[0]
        return Products(self.xx(inverses), matrix_times(self.loadings.T, of_features)[None, :, None], yy)

    def sandwiched(self, middle: Annotated[Floats, "p p B"]) -> Matrices:
        """The sum of X_i A X_i' over each pattern's clusters, for a symmetric A."""
        m, d, batch = self.yy.shape[1], self.fy.shape[2], middle.shape[-1]
        of_features = matrix_times(self.loadings, matrix_times(self.loadings, middle).swapaxes(0, 1))
        of_features = of_features.reshape(m, d, m, d, batch).swapaxes(1, 2).reshape(m * m, d * d, 1, batch)
        return _by_pattern(product(self.ff, stored(of_features)), m)

    def second_moments(self, gamma: Floats, sigma2: Floats, gamma_covariance: Floats | None) -> Matrices:
        """M_k, with r r' written out as y y' - X gamma y' - y gamma' X' + X gamma gamma' X'."""
        m, d = self.yy.shape[1], self.fy.shape[2]
        means = matrix_times(self.loadings, gamma).reshape(m, d, 1, gamma.shape[-1])
        mixed = _by_pattern(product(self.fy, stored(means.repeat(m, axis=0))), m)
        middle = gamma[:, None] * gamma / sigma2 + (0 if gamma_covariance is None else gamma_covariance)
        return stored((self.yy - mixed - transposed(mixed)) / sigma2 + self.sandwiched(middle))


def _by_pair_of_visits(matrices: Matrices) -> Annotated[Floats, "visits*visits patterns 1 B"]:
    return stored(matrices.reshape(len(matrices), -1, 1, matrices.shape[-1]).swapaxes(0, 1))


def _by_pattern(values: Annotated[Floats, "visits*visits patterns 1 B"], m: int) -> Matrices:
    return stored(values.swapaxes(0, 1).reshape(-1, m, m, values.shape[-1]))


def objective_of(layout: Layout, pooling: Pooling, link: Link, sample: Sample, fewest_clusters: int = 0) -> Objective:
    """Reduce a batch once, for the search. A resample with too few distinct clusters is deficient."""
    sums, reml = Sums.of(pooling, sample.response(layout), sample.weights), layout.structure.reml
    plain = sums.products(seen_entries(pooling) * identity(sums.yy))
    is_deficient = _is_deficient(layout, pooling, sums, plain)
    dof = layout.residual_dof(row_count(layout, sample.weights))
    if sample.weights is not None:
        is_deficient = is_deficient | ((sample.weights > 0).sum(axis=0, dtype=np.int32) < fewest_clusters)
        dof = namespace(dof).where(is_deficient, np.nan, dof)  # which ends a search that could find no minimum

    def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
        covariance = Covariance(layout, pooling, link.to_extras(free))
        inverses, logdets = covariance.inverted()
        fit = profile(sums.products(inverses), total(sums.counts * logdets)[0], dof, reml, held)

        moments = sums.second_moments(fit.gamma, fit.sigma2, fit.inverse if reml else None)
        in_matrices = weighted_units(inverses, sums.counts) - product(stored(product(inverses, moments)), inverses)
        in_pairs = pooling.pairs.of_entries.sums(in_matrices.reshape(-1, in_matrices.shape[-1]))
        in_free = link.pull_back(free, covariance.pull_back(in_pairs))
        return Evaluation(fit, [factors[0][None]], list(in_free))

    return Objective(evaluate, plain.yy, dof, is_deficient)


def _is_deficient(layout: Layout, pooling: Pooling, sums: Sums, plain: Products) -> Floats:
    """Whether a resample lost a column, or kept fewer pairs of occasions than the covariance has parameters."""
    lost_a_column = sweep(plain.xx[0], layout.x.shape[1], rank_tolerance(layout.x.dtype), inverts=False).deficient
    n_pairs_kept = (matrix_times(pooling.pairs.in_pattern.T, sums.counts) > 0).sum(axis=0)
    return lost_a_column | (n_pairs_kept <= len(layout.structure.extras))
