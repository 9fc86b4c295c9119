"""Samples whose rows and units were copied, so that each has a design of its own."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp

from rebjax.common.arrays import Flags, Floats
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample, Tree
from rebjax.numerics.groups import Groups
from rebjax.numerics.rows import sum_by, take, tally


def copied_design(layout: Layout, errors: Floats, tree: Tree) -> tuple[Layout, Sample]:
    """One tree's copies, written out as ordinary rows."""
    rows, used = tree.sources[-1], in_use(tree, -1).astype(layout.x.dtype)
    x, z, errors = (take(values, rows) * used[:, None] for values in (layout.x, layout.z, errors))
    structure = replace(layout.structure, units=tuple(len(units) for units in tree.sources[:-1]))
    *parents, slots = map(Groups, tree.parents[1:], structure.units)
    real, counts = jnp.arange(len(rows), dtype=jnp.int32), jnp.stack(tree.counts)
    series = layout.of_series and layout.series.of_rows(lambda values: take(values, rows))
    copied = Layout(x, z, used, real, counts, slots.sums(used), slots, tuple(parents), structure, of_series=series)
    return copied, Sample(errors)


def row_weights(layout: Layout, sample: Sample) -> Floats | None:
    """(rows, B): how often each row occurs; None if each occurs once."""
    if sample.tree is not None:
        return tally(sample.tree.sources[-1], in_use(sample.tree, -1), len(layout.mask)).astype(layout.x.dtype)
    return None if sample.weights is None else layout.to_rows(sample.weights, 0)


def in_use(tree: Tree, depth: int) -> Flags:
    """Which places of a depth hold a copy, for one tree or a batch."""
    sources = tree.sources[depth]
    return jnp.arange(len(sources)).reshape(-1, *[1] * (sources.ndim - 1)) < tree.counts[depth]


def sum_over_copies(tree: Tree, depth: int, values: Floats, count: int) -> Floats:
    """Add the (capacity, ..., B) values of a batch's copies onto their `count` originals."""

    def one(tree: Tree, values: Floats) -> Floats:
        used = in_use(tree, depth).reshape(-1, *[1] * (values.ndim - 1))
        return sum_by(jnp.where(used, values, 0), tree.sources[depth], count)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(tree, values)


def overflowed(tree: Tree) -> Flags:
    """(B,): whether a resample needed more places than the tree has."""
    return jnp.stack([count > len(sources) for count, sources in zip(tree.counts, tree.sources)]).any(axis=0)
