"""The contract that every scheme keeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from jax import Array

from rebjax.models.layout import Estimate, Layout, Sample, Structure, Tree
from rebjax.numerics.streams import Streams


class Fitted(NamedTuple):
    """One data set with its fit, as a batch of one. A resampled data set also has its weights or tree."""

    residuals: Array  # (rows, 1) marginal
    estimate: Estimate
    weights: Array | None = None
    tree: Tree | None = None


class Scheme(ABC):
    """A way to draw bootstrap data sets. Subclasses are frozen dataclasses, and so can key a compiled kernel.

    `pools` and `draw` are traceable, because studies and the double bootstrap call them on the
    device. A drawn response is relative to the fitted X beta.
    """

    resamples_cases: ClassVar[bool] = False  # it changes which rows occur, and so has no B x N tensor
    draws_effects: ClassVar[bool] = True

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def adjustment(self) -> str | None:
        """What is done to the finished replicates: None, "tilt" or "calibrate"."""
        return None

    def applies(self, structure: Structure) -> bool:
        """Whether the scheme has a definition for this class of model."""
        return not structure.ar1

    def bind(self, layout: Layout, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        """Check the scheme against a design, and fix whatever shapes depend on it.

        `generations` is 2 when resamples will themselves be resampled.
        """
        return self

    def cautions(self, layout: Layout) -> list[str]:
        """What a user who picks this scheme for this design should be told."""
        return []

    @abstractmethod
    def pools(self, layout: Layout, fitted: Fitted) -> Any:
        """Everything that `draw` needs from a fit."""

    @abstractmethod
    def draw(self, layout: Layout, pools: Any, streams: Streams) -> Sample:
        """One data set for each stream."""
