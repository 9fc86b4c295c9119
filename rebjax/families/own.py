"""All the parts of one model's family together. `parts.py` defines them, and their reported and natural forms.

A search moves their *free* form. It has the natural parameters that are unbounded, and then the roots of the others.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Annotated, Any

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.common.parameter import Role
from rebjax.families.parts import LEAST_DISPERSION, AddUp, Columns, Own, Part, Rows, Values


@dataclass(frozen=True)
class OwnParameters:
    """They stand part by part. Each method is that of `Part`, for all of them."""

    parts: tuple[Part, ...]

    def __len__(self) -> int:
        return sum(part.size for part in self.parts)

    @cached_property
    def has_residual(self) -> bool:
        """Whether the first is a residual variance."""
        return any(parameter.role is Role.RESIDUAL for part in self.parts for parameter in part.listed)

    @cached_property
    def is_root(self) -> Annotated[np.ndarray, "parameters"]:
        return np.array([flag for part in self.parts for flag in part.is_root], bool)

    def by_part(self, values: Any) -> Iterator[tuple[Part, Any]]:
        """Pair each part with its stretch of the parameters."""
        ends = accumulate(part.size for part in self.parts)
        return ((part, values[end - part.size : end]) for part, end in zip(self.parts, ends))

    def by_row(self, reported: Values, D: Columns) -> Own:
        return tuple(value for part, own in self.by_part(reported) for value in part.by_row(own, D))

    def reported(self, natural: Values) -> Values:
        return _joined([part.reported(own) for part, own in self.by_part(natural)], natural)

    def natural(self, reported: Values) -> Values:
        return _joined([part.natural(own) for part, own in self.by_part(reported)], reported)

    def gradient(self, own: Own, d_own: Own, D: Columns, add_up: AddUp) -> list[Floats]:
        spans = zip(self.parts, self._spans)
        return [piece for part, span in spans for piece in part.gradient(own[span], d_own[span], D, add_up)]

    def start(self, guess: tuple[float, ...], D: np.ndarray) -> Annotated[np.ndarray, "parameters"]:
        return np.concatenate([[], *(part.start(guess[span], D) for part, span in zip(self.parts, self._spans))])

    def settled(self, reported: Values, rows: Rows) -> tuple[Values, Flags | bool]:
        is_at_boundary: Flags | bool = False
        pieces = []
        for part, own in self.by_part(reported):
            kept, flags = part.settled(own, rows)
            pieces.append(kept)
            is_at_boundary = is_at_boundary | flags
        return _joined(pieces, reported), is_at_boundary

    def inside(self, natural: np.ndarray, rows: Rows) -> np.ndarray:
        return np.asarray(_joined([part.inside(own, rows) for part, own in self.by_part(natural)], natural))

    # The free form.

    def from_free(self, free: Values) -> Values:
        """The natural parameters."""
        placed = (free[position] for position in np.argsort(self._order))
        return _stacked([x**2 + LEAST_DISPERSION if is_root else x for x, is_root in zip(placed, self.is_root)], free)

    def to_free(self, natural: Values) -> Values:
        xp = namespace(natural)
        pairs = ((natural[position], self.is_root[position]) for position in self._order)
        return _stacked(
            [xp.sqrt((x - LEAST_DISPERSION).clip(min=0)) if is_root else x for x, is_root in pairs], natural
        )

    def in_free(self, free: Values, gradient: Values) -> list[Annotated[Floats, "B"]]:
        """Derivatives in the free form, from those in the natural one."""
        return [2 * x * gradient[j] if self.is_root[j] else gradient[j] for x, j in zip(free, self._order)]

    @cached_property
    def _order(self) -> list[int]:
        """The natural parameter behind each free one."""
        return list(np.argsort(self.is_root, kind="stable").tolist())

    @cached_property
    def _spans(self) -> list[slice]:
        """Where each part's values stand in `own`."""
        ends = accumulate(part.n_values for part in self.parts)
        return [slice(end - part.n_values, end) for part, end in zip(self.parts, ends)]


def _joined(pieces: Sequence[Values], empty: Values) -> Values:
    return namespace(*pieces).concatenate(pieces) if pieces else empty


def _stacked(rows: Sequence[Floats], empty: Values) -> Values:
    return namespace(*rows).stack(rows) if rows else empty
