"""Convert between a model's extra parameters and *free forms* of them, which may take any value.

Each free form is first mapped into its own parameter's range. For correlations that restrict each other, that gives
partial correlations, from which the structure works out the parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import groupby, takewhile
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.models.estimates import OK, SINGULAR, Estimate
from rebjax.models.structure import Structure
from rebjax.numerics.loops import derivatives_at_zero, pulled_back
from rebjax.structures import INDEPENDENT, Correlation
from rebjax.structures.sheets import by_level

Extras = Annotated[Floats, "extras B"]


class Link(NamedTuple):
    extras: tuple[Parameter, ...]
    correlation: Correlation = INDEPENDENT
    n_before: int = 0  # the extras that are not the correlation's
    n_by_levels: int = 1

    @classmethod
    def of(cls, structure: Structure) -> Link:
        return cls(structure.extras, structure.correlation, structure.n_dispersion, structure.n_by_levels)

    def unbounded(self) -> Link:
        """The link whose free forms are the parameters themselves."""
        return Link(tuple(Parameter(extra.name) for extra in self.extras))

    @property
    def n_roots(self) -> int:
        """How many of the last free forms are square roots, and so are stationary at zero."""
        return len(list(takewhile(lambda extra: extra.is_square, reversed(self.extras))))

    def to_free(self, values: Extras) -> Extras:
        return self._each(Parameter.to_free, self._jointly(self.correlation.to_partial, values))

    def to_extras(self, free: Extras) -> Extras:
        return self._jointly(self.correlation.from_partial, self._each(Parameter.from_free, free))

    def pull_back(self, free: Extras, gradient: Extras) -> Extras:
        """Turn derivatives in the extras into those in their free forms."""
        if not self.extras:
            return gradient
        if self._has_partials:
            partials = self._each(Parameter.from_free, free)
            gradient = pulled_back(lambda at: self._jointly(self.correlation.from_partial, at), partials, gradient)
        one = namespace(free).ones(1, free.dtype)
        return gradient * derivatives_at_zero(lambda step: self._each(Parameter.from_free, free + step), one)[0]

    def finished(self, estimate: Estimate) -> Estimate:
        """A search's estimate, with its extras out of their free forms. A square that is zero makes it singular."""
        values = self.to_extras(estimate.extra_values)
        status = estimate.status
        for extra, value in zip(self.extras, values):
            if extra.is_square:
                status = namespace(value).where((status == OK) & (value == 0), np.int8(SINGULAR), status)
        return estimate._replace(extras=tuple(values), status=status)

    @property
    def _has_partials(self) -> bool:
        return type(self.correlation).from_partial is not Correlation.from_partial

    def _each(self, convert: Callable[[Parameter, Floats], Floats], values: Extras) -> Extras:
        """Convert each extra on its own. Neighbours with one range go together."""
        parts, first = [], 0
        for _, run in groupby(self.extras, lambda extra: (extra.lower, extra.upper)):
            alike = list(run)
            parts.append(convert(alike[0], values[first : first + len(alike)]))
            first += len(alike)
        return namespace(values).concatenate(parts) if parts else values

    def _jointly(self, convert: Callable[[Floats], Floats], values: Extras) -> Extras:
        """Convert the correlation's extras, for each level of `by`."""
        if not self._has_partials:
            return values
        of_levels = map(convert, by_level(values[self.n_before :], self.n_by_levels))
        return namespace(values).concatenate([values[: self.n_before], *of_levels])
