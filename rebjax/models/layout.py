"""The arrays that solvers and schemes share: a design's rows, a batch of samples, a batch of estimates.

Replicates lie on the last axis (B). An axis of length 1 there means "the same for all replicates".
Everything is in standard units: orthonormal fixed columns, and a response and Z of unit size.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rebjax.numerics.matrices import Swept
from rebjax.numerics.rows import shift, sum_by, take

STATUS_NAMES = ("ok", "singular", "not_converged", "rank_deficient")
OK, SINGULAR, NOT_CONVERGED, RANK_DEFICIENT = range(4)


@dataclass(frozen=True)
class Structure:
    """What a kernel is compiled for, besides array shapes."""

    blocks: tuple[tuple[int, ...], ...]  # per level, outermost first: sizes of the correlated blocks
    units: tuple[int, ...]  # per level
    largest: int  # rows in the largest innermost cluster
    intercept_only: bool  # one level with one random intercept
    ar1: bool
    reml: bool

    @property
    def depth(self) -> int:
        return len(self.blocks)

    def columns(self, level: int) -> slice:
        """Where a level's effects lie in `Layout.z`."""
        start = sum(map(sum, self.blocks[:level]))
        return slice(start, start + sum(self.blocks[level]))

    def entries(self, level: int) -> list[tuple[int, int]]:
        """The free (row, column) entries of a level's covariance: by block, variances first."""
        entries, start = [], 0
        for size in self.blocks[level]:
            block = range(start, start + size)
            entries += [(a, a) for a in block] + [(b, a) for a in block for b in block if b > a]
            start += size
        return entries


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """A design with its rows sorted by cluster and padded with zero rows to whole slots."""

    x: Any  # (rows, p)
    z: Any  # (rows, effects of all levels)
    mask: Any  # (rows,) 1 on real rows
    real: Any  # (N,) where the real rows are, ascending
    sizes: Any  # (innermost clusters,) real rows in each
    slots: Any  # (slots,) the innermost cluster of each
    parents: tuple[Any, ...]  # for each level but the first: every unit's unit in the level above
    structure: Structure = field(metadata={"static": True})

    @property
    def width(self) -> int:
        return len(self.mask) // len(self.slots)

    def cluster_sums(self, values: Array) -> Array:
        """Sum rows into innermost clusters: within slots by plain additions, then across them."""
        by_slot = values.reshape(len(self.slots), self.width, *values.shape[1:])
        total = sum((by_slot[:, j] for j in range(1, self.width)), by_slot[:, 0])
        return sum_by(total, self.slots, len(self.sizes))

    def centre(self, values: Array) -> tuple[Array, Array]:
        """Split (rows, k) values into innermost-cluster means and deviations from them."""
        means = self.cluster_sums(values) / jnp.maximum(self.sizes, 1)[:, None]
        return means, (values - self.to_rows(means, -1)) * self.mask[:, None]

    def to_level(self, values: Array, level: int, target: int) -> Array:
        """Repeat the values of a level's units for their descendants in `target`."""
        for parents in self.parents[level:target]:
            values = take(values, parents)
        return values

    def to_rows(self, values: Array, level: int) -> Array:
        """Repeat the values of a level's units for their rows, padding included."""
        depth = self.structure.depth
        by_slot = take(self.to_level(values, level % depth, depth - 1), self.slots)
        return jnp.repeat(by_slot, self.width, axis=0)

    def to_top(self, values: Array, level: int) -> Array:
        """Sum the values of a level's units into their outermost clusters."""
        for above in reversed(range(level)):
            values = sum_by(values, self.parents[above], self.structure.units[above])
        return values

    def random_part(self, effects: tuple[Array, ...]) -> Array:
        """Z u as (rows, B), from effects of shape (units, q, B) per level."""
        total = jnp.zeros((), self.z.dtype)
        for level, values in enumerate(effects):
            for j, column in enumerate(self.z[:, self.structure.columns(level)].T):
                total = total + column[:, None] * self.to_rows(values[:, j], level)
        return total

    def follows(self) -> Array:
        """(rows, 1): 1 where a row continues the cluster of the row before it."""
        cluster = jnp.repeat(self.slots, self.width) + 1
        return (self.mask * (cluster == shift(cluster, 1)))[:, None]


class Tree(NamedTuple):
    """Copies of units and rows, arranged in a hierarchy of their own.

    Each tuple has one entry per level and a last one for the rows. The arrays have a fixed
    capacity, of which the first `counts` places are in use.
    """

    sources: tuple[Array, ...]  # the original unit or layout row of each copy
    parents: tuple[Array, ...]  # its parent among the copies (zeros at the top)
    counts: tuple[Array, ...]


class Sample(NamedTuple):
    """A batch of bootstrap data sets, in the most compact form their scheme has.

    The response is `multipliers * errors + Z effects`; `weights` and `tree` say how often each
    cluster or row occurs. Padding rows hold zeros.
    """

    errors: Any  # (rows, B or 1)
    effects: tuple[Array, ...] | None = None  # per level (units, q, B)
    multipliers: Array | None = None  # (outermost clusters, B)
    weights: Array | None = None  # (outermost clusters, B)
    tree: Tree | None = None

    def response(self, layout: Layout) -> Array:
        values = self.errors
        if self.multipliers is not None:
            values = values * layout.to_rows(self.multipliers, 0)
        return values if self.effects is None else values + layout.random_part(self.effects)


class Estimate(NamedTuple):
    """A batch of fits."""

    gamma: Array  # (p, B) coefficients of `Layout.x`
    factors: tuple[Array, ...]  # per level (q, q, B): the covariance is sigma2 * factor @ factor.T
    sigma2: Array  # (B,)
    rho: Array  # (B,) zero without AR(1) errors
    deviance: Array  # (B,) -2 log-likelihood, or the REML criterion
    status: Array  # (B,)

    def covariance(self, level: int) -> Array:
        """(q, q, B) covariance of a level's effects."""
        factor = self.factors[level]
        return self.sigma2 * (factor[:, None] * factor[None]).sum(axis=2)

    def vector(self, structure: Structure) -> Array:
        """(parameters, B): coefficients, covariance entries, sigma2 and any rho; NaN where the fit failed."""
        levels = range(structure.depth)
        variances = [self.covariance(k)[entry] for k in levels for entry in structure.entries(k)]
        variances += [self.sigma2, self.rho] if structure.ar1 else [self.sigma2]
        xp = self.gamma.__array_namespace__()
        return self.where_valid(xp.concatenate([self.gamma, xp.stack(variances)]))

    def where_valid(self, values: Array) -> Array:
        return values.__array_namespace__().where(self.status < NOT_CONVERGED, values, jnp.nan)


def profiled_deviance(logdet: Array, rss: Array, dof: Any) -> Array:
    """-2 log-likelihood at the best residual variance, rss / dof."""
    return logdet + dof * (1 + jnp.log(2 * jnp.pi * rss / dof))


def status_of(converged: Array, singular: Array, rank_deficient: Any = False) -> Array:
    status = jnp.where(converged, jnp.where(singular, SINGULAR, OK), NOT_CONVERGED)
    return jnp.where(rank_deficient, RANK_DEFICIENT, status).astype(jnp.int8)


def sensitivity(swept: Swept, dof: Array, reml: bool) -> Array:
    """The derivative of the profiled deviance with respect to w' V^-1 w, where w = [x, y] was swept on x."""
    rss = swept.remainder[0, 0]
    to_residual = jnp.concatenate([-swept.coefficients[:, 0], jnp.ones_like(rss)[None]])
    through_rss = dof / rss * to_residual[:, None] * to_residual[None]
    return through_rss + jnp.pad(swept.inverse, [(0, 1), (0, 1), (0, 0)]) if reml else through_rss
