"""The contract that every scheme keeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

from rebjax.common.arrays import Floats, PyTree
from rebjax.models import Demand, Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample, Tree
from rebjax.numerics.streams import Streams
from rebjax.schemes import needs

Assumption = Literal[
    "normal",  # laws, for the spread of its variances
    "one spread",  # of the errors, whatever the covariates
    "large clusters",  # or else it moves variance between the levels
    "fixed clusters",  # it never draws the outermost ones
    "own errors",  # each cluster keeps its own, so that their size hardly varies
]


class Fitted(NamedTuple):
    """One data set with its fit, as a batch of one. A resampled data set also has its weights or tree."""

    residuals: Floats  # (rows, 1) marginal
    estimate: Estimate
    weights: Floats | None = None
    tree: Tree | None = None


class Scheme(ABC):
    """A way to draw bootstrap data sets. Subclasses are frozen dataclasses, and so can key a compiled kernel.

    `pools` and `draw` are traceable, because studies and the double bootstrap call them on the
    device. A single run calls `pools` on the host, with NumPy arrays.
    A drawn response is relative to the fitted X beta, unless it is counts.
    """

    resamples_cases: ClassVar[bool] = False  # it changes which rows occur, and so has no B x N tensor
    draws_effects: ClassVar[bool] = True
    takes_padding: ClassVar[bool] = False  # it draws the same on a padded layout

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def adjustment(self) -> str | None:
        """What is done to the finished replicates: None, "tilt" or "calibrate"."""
        return None

    @property
    def assumptions(self) -> frozenset[Assumption]:
        """What its intervals rest on, beyond the model's structure. Warnings follow from these."""
        return frozenset()

    def applies(self, model: Model) -> bool:
        """Whether the scheme has a definition for this model."""
        return self.obstacle(model) is None

    def obstacle(self, model: Model) -> str | None:
        """Why it has none, if so, in the words of `schemes/needs.py`. By default it needs independent errors."""
        return needs.additive_errors(model) or needs.independent_errors(model)

    def bind(self, model: Model, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        """Check the scheme against a design, and fix whatever shapes depend on it.

        `generations` is 2 when resamples will themselves be resampled.
        """
        return self

    def uncorrected(self) -> Scheme:
        """This bound scheme as release 0.1.0 drew it, for continuing what that release saved."""
        return self

    def cautions(self, model: Model) -> list[str]:
        """What a user who picks this scheme for this design should be told."""
        return []

    def chance_of_failure(self, model: Model) -> float:
        """On the host: roughly the share of its resamples to which this model cannot be fitted."""
        return 0.0

    @property
    def demand(self) -> Demand:
        """The form of its samples, from which a model works out their memory."""
        return Demand()

    @abstractmethod
    def pools(self, model: Model, fitted: Fitted) -> PyTree:
        """Everything that `draw` needs from a fit."""

    @abstractmethod
    def draw(self, model: Model, pools: PyTree, streams: Streams) -> Sample:
        """One data set for each stream."""
