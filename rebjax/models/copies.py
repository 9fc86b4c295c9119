"""Samples whose rows and units were copied, so that each has a design of its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import jax
import jax.numpy as jnp

from rebjax.common.arrays import Flags, Floats
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample, Tree
from rebjax.numerics.groups import Groups
from rebjax.numerics.rows import sum_by, take, tally


def copied_design(layout: Layout, errors: Floats, tree: Tree) -> tuple[Layout, Sample]:
    """The layout and the sample of one tree's copies, written out as ordinary rows. Each slot is one row."""
    rows = tree.sources[-1]
    mask = in_use(tree, -1).astype(layout.x.dtype)
    x, z, errors = (take(values, rows) * mask[:, None] for values in (layout.x, layout.z, errors))
    structure = replace(layout.structure, units=tuple(len(units) for units in tree.sources[:-1]))
    *parents, slots = map(Groups, tree.parents[1:], structure.units)
    copied = Layout(
        x=x,
        z=z,
        mask=mask,
        real=jnp.arange(len(rows), dtype=jnp.int32),
        counts=jnp.stack(tree.counts),
        sizes=slots.sums(mask),
        slots=slots,
        parents=tuple(parents),
        structure=structure,
        of_series=None if layout.of_series is None else layout.series.of_rows(lambda values: take(values, rows)),
        of_submodels=None if layout.of_submodels is None else take(layout.d, rows),
    )
    return copied, Sample(errors)


def row_weights(layout: Layout, sample: Sample) -> Annotated[Floats, "rows B"] | None:
    """How often each row occurs; None if each occurs once."""
    if sample.tree is not None:
        return tally(sample.tree.sources[-1], in_use(sample.tree, -1), len(layout.mask)).astype(layout.x.dtype)
    return None if sample.weights is None else layout.to_rows(sample.weights, 0)


def in_use(tree: Tree, depth: int) -> Flags:
    """Which places of a depth hold a copy, for one tree or a batch."""
    sources = tree.sources[depth]
    places = jnp.arange(len(sources)).reshape(-1, *[1] * (sources.ndim - 1))
    return places < tree.counts[depth]


def sum_over_copies(
    tree: Tree, depth: int, values: Annotated[Floats, "capacity ... B"], count: int
) -> Annotated[Floats, "count ... B"]:
    """Add the values of a batch's copies onto their `count` originals."""

    def of_replicate(tree: Tree, values: Floats) -> Floats:
        used = in_use(tree, depth).reshape(-1, *[1] * (values.ndim - 1))
        return sum_by(jnp.where(used, values, 0), tree.sources[depth], count)

    return jax.vmap(of_replicate, in_axes=-1, out_axes=-1)(tree, values)


def overflowed(tree: Tree) -> Annotated[Flags, "B"]:
    """Whether a resample needed more places than the tree has."""
    return jnp.stack([count > len(sources) for count, sources in zip(tree.counts, tree.sources)]).any(axis=0)
