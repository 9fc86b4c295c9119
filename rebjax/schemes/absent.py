"""What stands in for a scheme of the user's own in a loaded run, since a file holds no code."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

from rebjax.common.arrays import PyTree
from rebjax.errors import SchemeError
from rebjax.models import Model
from rebjax.numerics.streams import Streams
from rebjax.schemes.base import Assumption, Fitted, Scheme


@dataclass(frozen=True)
class Absent(Scheme):
    """It knows what the run's intervals need to know of the scheme, and cannot draw."""

    label: str
    postscaling: str | None = None
    assumes: frozenset[Assumption] = frozenset()
    draws_effects: bool = True  # type: ignore[misc]
    resamples_cases: bool = False  # type: ignore[misc]

    @property
    def name(self) -> str:
        return self.label

    @property
    def adjustment(self) -> str | None:
        return self.postscaling

    @property
    def assumptions(self) -> frozenset[Assumption]:
        return self.assumes

    def obstacle(self, model: Model) -> str | None:
        return None

    def pools(self, model: Model, fitted: Fitted) -> NoReturn:
        self._refuse()

    def draw(self, model: Model, pools: PyTree, streams: Streams) -> NoReturn:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise SchemeError(
            f"This run was drawn by a scheme of your own, {self.label!r}, and a saved run holds no code. "
            "To draw from it again, pass it: load(path, scheme=...)."
        )
