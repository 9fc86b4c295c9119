"""Run a solver on samples whose rows and units were copied, so that each has a design of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rebjax.models.layout import Layout, Sample, Tree
from rebjax.numerics.rows import sum_by, take


def on_each_design(function: Callable[..., Any], layout: Layout, sample: Sample, *batches: Any) -> Any:
    """`function(layout, sample, *batches)`, with a tree's copies written out as ordinary rows."""
    if sample.tree is None:
        return function(layout, sample, *batches)

    def one(tree: Tree, *own: Any) -> Any:
        rows, used = tree.sources[-1], in_use(tree, -1).astype(layout.x.dtype)
        x, z, errors = (take(values, rows) * used[:, None] for values in (layout.x, layout.z, sample.errors))
        structure = replace(layout.structure, units=tuple(len(units) for units in tree.sources[:-1]))
        sizes = sum_by(used, tree.parents[-1], structure.units[-1])
        copied = Layout(x, z, used, jnp.arange(len(rows)), sizes, tree.parents[-1], tree.parents[1:-1], structure)
        result = function(copied, Sample(errors), *jax.tree.map(lambda values: values[..., None], own))
        return jax.tree.map(lambda values: values[..., 0], result)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(sample.tree, *batches)


def in_use(tree: Tree, depth: int) -> Array:
    """Which places of a depth hold a copy, for one tree or a batch."""
    sources = tree.sources[depth]
    return jnp.arange(len(sources)).reshape(-1, *[1] * (sources.ndim - 1)) < tree.counts[depth]


def sum_over_copies(tree: Tree, depth: int, values: Array, count: int) -> Array:
    """Add the (capacity, ..., B) values of a batch's copies onto their `count` originals."""

    def one(tree: Tree, values: Array) -> Array:
        used = in_use(tree, depth).reshape(-1, *[1] * (values.ndim - 1))
        return sum_by(jnp.where(used, values, 0), tree.sources[depth], count)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(tree, values)


def overflowed(tree: Tree) -> Array:
    """(B,): whether a resample needed more places than the tree has."""
    return jnp.stack([count > len(sources) for count, sources in zip(tree.counts, tree.sources)]).any(axis=0)
