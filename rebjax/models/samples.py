"""A batch of bootstrap data sets, as schemes hand them to models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, NamedTuple

from jax import lax

from rebjax.common.arrays import Floats, Integers
from rebjax.models.layout import Layout
from rebjax.numerics.streams import SLOT, Streams


class Tree(NamedTuple):
    """Copies of units and rows, arranged in a hierarchy of their own.

    Each tuple has one entry per level and a last one for the rows. The arrays have a fixed
    capacity, of which the first `counts` places are in use.
    """

    sources: tuple[Annotated[Integers, "capacity B"], ...]  # the original unit or layout row of each copy
    parents: tuple[Annotated[Integers, "capacity B"], ...]  # its parent among the copies (zeros at the top)
    counts: tuple[Annotated[Integers, "B"], ...]


class Stretch(NamedTuple):
    """Some consecutive slots of a layout; by default all."""

    first: Integers | None = None
    length: int = 0  # in slots

    def slots(self, values: Floats) -> Floats:
        """Its part of an array with an entry for each slot."""
        return values if self.first is None else lax.dynamic_slice_in_dim(values, self.first, self.length)

    def rows(self, values: Floats, axis: int = 0) -> Floats:
        """Its part of an array with an entry for each row along `axis`."""
        if self.first is None:
            return values
        return lax.dynamic_slice_in_dim(values, SLOT * self.first, SLOT * self.length, axis)

    def of(self, streams: Streams) -> Streams:
        """The streams from its first slot on, so that it gets the numbers that it would get in a whole draw."""
        return streams._replace(skipped=self.first)


class Sample(NamedTuple):
    """A batch of bootstrap data sets, in the most compact form their scheme has.

    The response is `multipliers * errors + Z effects`; `weights` and `tree` say how often each
    cluster or row occurs. Padding rows hold zeros.
    """

    errors: Annotated[Floats, "rows B"]
    effects: tuple[Annotated[Floats, "units q B"], ...] | None = None  # per level
    multipliers: Annotated[Floats, "outermost B"] | None = None
    weights: Annotated[Floats, "outermost B"] | None = None
    tree: Tree | None = None
    keeps_units: bool | None = False  # the tree copies rows alone, and each unit is itself
    errors_in: Callable[[Stretch], Floats] | None = None  # draws some of `errors` alone, for a model that needs no more
    drawn: tuple[Floats, ...] | None = None  # the effects behind a generalised response, which is wholly in `errors`

    def arrays(self) -> Sample:
        """Nothing else of a sample without a tree, so that it can go into a compiled function or come out of one."""
        return self._replace(errors_in=None, keeps_units=None)

    def response(self, layout: Layout) -> Annotated[Floats, "rows B"]:
        """The response, written out for each of the layout's rows."""
        values = self.errors
        if self.multipliers is not None:
            values = values * layout.to_rows(self.multipliers, 0)
        return values if self.effects is None else values + layout.random_part(self.effects)

    def residuals(self, layout: Layout, gamma: Annotated[Floats, "p B"]) -> Annotated[Floats, "rows B"]:
        """The marginal residuals, y - X gamma."""
        return self.response(layout) - layout.x @ gamma
