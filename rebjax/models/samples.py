"""A batch of bootstrap data sets, as schemes hand them to models."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jax import lax

from rebjax.common.arrays import Floats, Integers
from rebjax.models.layout import Layout
from rebjax.numerics.streams import SLOT, Streams


class Tree(NamedTuple):
    """Copies of units and rows, arranged in a hierarchy of their own.

    Each tuple has one entry per level and a last one for the rows. The arrays have a fixed
    capacity, of which the first `counts` places are in use.
    """

    sources: tuple[Integers, ...]  # the original unit or layout row of each copy
    parents: tuple[Integers, ...]  # its parent among the copies (zeros at the top)
    counts: tuple[Integers, ...]


class Stretch(NamedTuple):
    """Some consecutive slots of a layout; by default all."""

    first: Integers | None = None
    length: int = 0

    def slots(self, values: Floats) -> Floats:
        return values if self.first is None else lax.dynamic_slice_in_dim(values, self.first, self.length)

    def rows(self, values: Floats, axis: int = 0) -> Floats:
        if self.first is None:
            return values
        return lax.dynamic_slice_in_dim(values, SLOT * self.first, SLOT * self.length, axis)

    def of(self, streams: Streams) -> Streams:
        return streams._replace(skipped=self.first)


class Sample(NamedTuple):
    """A batch of bootstrap data sets, in the most compact form their scheme has.

    The response is `multipliers * errors + Z effects`; `weights` and `tree` say how often each
    cluster or row occurs. Padding rows hold zeros.
    """

    errors: Floats  # (rows, B or 1)
    effects: tuple[Floats, ...] | None = None  # per level (units, q, B)
    multipliers: Floats | None = None  # (outermost clusters, B)
    weights: Floats | None = None  # (outermost clusters, B)
    tree: Tree | None = None
    keeps_units: bool = False  # the tree copies rows alone, and each unit is itself
    errors_in: Callable[[Stretch], Floats] | None = None  # draws some of `errors` alone, for a model that needs no more
    drawn: tuple[Floats, ...] | None = None  # the effects behind counts, which are wholly in `errors`

    def response(self, layout: Layout) -> Floats:
        values = self.errors
        if self.multipliers is not None:
            values = values * layout.to_rows(self.multipliers, 0)
        return values if self.effects is None else values + layout.random_part(self.effects)

    def residuals(self, layout: Layout, gamma: Floats) -> Floats:
        """(rows, B) marginal residuals."""
        return self.response(layout) - layout.x @ gamma
