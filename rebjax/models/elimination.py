"""Integrate nested random effects out of per-cluster cross-products, innermost level first.

A covariance is a sum of rank-one terms, variance * loading loading'. Integrating one out is a
rank-one update of the cross-products, so singular covariances need no special care, nothing is
factorised, and the cost is linear in the number of clusters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rebjax.models.layout import Layout
from rebjax.numerics.matrices import Gram, batched_gram
from rebjax.numerics.rows import shift, sum_by

Directions = Sequence[Sequence[tuple[Any, Any]]]
"""Per level: (loading of shape (q, B), variance relative to the residual variance)."""


class Products(NamedTuple):
    """Cross-products of the random columns z and the remaining columns w = [x, y]."""

    zz: Array  # (innermost clusters, effects, effects, B or 1)
    zw: Array  # (innermost clusters, effects, W, B or 1)
    ww: Array  # (W, W, B or 1) over all rows, with the clusters' weights


class Step(NamedTuple):
    """One scalar effect per unit of a level, integrated out."""

    level: int
    loading: Array  # (q, B)
    z: Array  # (units, effects down to this level, B): its cross-product with the z columns
    w: Array  # (units, W, B)
    gain: Array  # (units, B): its conditional variance
    growth: Array  # (units, B): its factor in the determinant


def lag_operators(layout: Layout) -> list[Callable[[Array], Array]]:
    """Row maps A0, A1, A2 with inverse correlation (A0 - rho A1 + rho^2 A2) / (1 - rho^2)."""
    if not layout.structure.ar1:
        return [lambda values: values]
    follows = layout.follows()
    return [
        lambda values: values,
        lambda values: follows * shift(values, 1) + shift(follows * values, -1),
        lambda values: (follows + shift(follows, -1) - 1) * values,
    ]


def at_correlation(lagged: Sequence[Any], rho: Array) -> Any:
    """Combine what was computed under each lag operator."""
    if len(lagged) == 1:
        return lagged[0]
    return jax.tree.map(lambda a, b, c: (a - rho * b + rho**2 * c) / (1 - rho**2), *lagged)


def cross_products(layout: Layout, x: Array, y: Array, weights: Array | None) -> list[Products]:
    """The products of z, x (rows, p) and y (rows, B or 1), once for each lag operator."""
    z, p = layout.z, x.shape[1]
    row_weights = jnp.ones_like(y[:, :1]) if weights is None else layout.to_rows(weights, 0)
    products = []
    for lag in lag_operators(layout):
        lagged_z = lag(z)[:, :, None]
        zz, zx, zy = (layout.cluster_sums(lagged_z * other[:, None]) for other in (z, x, y))
        zw = jnp.concatenate([jnp.broadcast_to(zx[..., None], (*zx.shape, y.shape[1])), zy[:, :, None]], 2)
        if weights is None:
            xx = (x.T @ lag(x))[..., None]
        elif layout.structure.ar1:  # a symmetric product, by polarisation
            xx = (Gram(x + lag(x))(row_weights) - Gram(x - lag(x))(row_weights)) / 4
        else:
            xx = Gram(x)(row_weights)
        weighted = row_weights * lag(y)
        xy, yy = x.T @ weighted, (y * weighted).sum(axis=0, keepdims=True)
        top = jnp.concatenate([jnp.broadcast_to(xx, (p, p, xy.shape[1])), xy[:, None]], axis=1)
        products.append(Products(zz[..., None], zw, jnp.concatenate([top, jnp.concatenate([xy, yy])[None]])))
    return products


def factor_directions(factors: Sequence[Array], variance: Any = 1.0) -> list[list[tuple[Any, Any]]]:
    return [[(factor[:, k], variance) for k in range(len(factor))] for factor in factors]


def eliminate(layout: Layout, products: Products, directions: Directions) -> list[Step]:
    zz, zw, steps = products.zz, products.zw, []
    for level in reversed(range(layout.structure.depth)):
        first = layout.structure.columns(level).start
        for loading, variance in directions[level]:
            z, w = (_combine(loading, block, first) for block in (zz, zw))
            growth = 1 + variance * _combine(loading, z, first)
            gain = variance / growth
            steps.append(Step(level, loading, z, w, gain, growth))
            scaled = (gain[:, None] * z)[:, :, None]
            zz, zw = zz - scaled * z[:, None], zw - scaled * w[:, None]
        if level:
            parents, count = layout.parents[level - 1], layout.structure.units[level - 1]
            zz, zw = sum_by(zz[:, :first, :first], parents, count), sum_by(zw[:, :first], parents, count)
    return steps


def _combine(loading: Array, block: Array, first: int) -> Array:
    terms = [weight * block[:, first + j] for j, weight in enumerate(loading)]
    return sum(terms[1:], terms[0])


def marginal_products(
    layout: Layout, products: Products, directions: Directions, weights: Array | None
) -> tuple[Array, Array]:
    """w' V^-1 w of shape (W, W, B) and the random effects' part of log |V|, for unit residual variance."""
    ww, logdet = products.ww, jnp.zeros((), products.ww.dtype)
    for step in eliminate(layout, products, directions):
        copies = 1 if weights is None else layout.to_level(weights, 0, step.level)
        ww = ww - batched_gram(step.w, copies * step.gain)
        logdet = logdet + (copies * jnp.log(step.growth)).sum(axis=0)
    return ww, logdet
