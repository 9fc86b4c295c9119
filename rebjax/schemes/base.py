"""The contract that every scheme keeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, PyTree
from rebjax.errors import SchemeError
from rebjax.models import Demand, Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample, Tree
from rebjax.numerics.streams import Streams
from rebjax.schemes import needs

Assumption = Literal[
    "normal",  # the spread of its variances is right only for normal effects and errors
    "one spread",  # the errors have the same variance, whatever the covariates
    "large clusters",  # in small ones it moves variance between the levels
    "fixed clusters",  # it never draws the outermost clusters
    "own errors",  # each cluster keeps its errors, so that their size hardly varies between replicates
]


class Fitted(NamedTuple):
    """One data set with its fit, as a batch of one. A resampled data set also has its weights or tree."""

    residuals: Annotated[Floats, "rows 1"]  # marginal: y - X beta
    estimate: Estimate
    weights: Annotated[Floats, "outermost 1"] | None = None
    tree: Tree | None = None


class ErrorPool(NamedTuple):
    """The law from which a scheme draws a row's error, taken over all clusters."""

    values: Annotated[np.ndarray, "N"]  # in rising order
    chances: Annotated[np.ndarray, "N"]

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> ErrorPool:
        """Those without weight are padding."""
        values, weights = np.asarray(values)[weights > 0], np.asarray(weights)[weights > 0]
        order = np.argsort(values)
        return cls(values[order], weights[order] / weights.sum())

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        if self.chances.min() == self.chances.max():
            return np.asarray(self.values[(probabilities * len(self.values)).astype(np.intp)])
        return np.asarray(self.values[np.searchsorted(self.chances.cumsum()[:-1], probabilities)])


class Scheme(ABC):
    """A way to draw bootstrap data sets. Subclass it to write a scheme, and pass an instance for a scheme's name.

    A subclass gives `name`, `pools` and `draw`. It must be a frozen dataclass, since compiled kernels are keyed by it.

    Attributes
    ----------
    name : str
        What results and messages call the scheme.
    resamples_cases : bool, default False
        It changes which rows occur, and so has no B x N response tensor.
    draws_effects : bool, default True
        Its samples hold random effects, which a statistic can read as `r.effects`.
    takes_padding : bool, default False
        It draws the same on a layout that is padded with empty rows and clusters, so that designs of about the same
        size share a kernel. It must then take counts from `model.layout.counts`, and never from shapes.
    draws_with_numpy : bool, default False
        Its `draw` also takes NumPy arrays, and then gives them. A small job can then run without being compiled.
    draws_by_cluster : bool, default False
        It draws only a multiplier or a weight for each outermost cluster, and passes its pools on as the errors.
        Several models of the same clusters can then share its draws.
    reuses_data : bool, default as `draws_by_cluster` or `resamples_cases`
        Its random numbers only pick from the data's own values, so that responses which share them stay correlated.

    draws_populations : bool, default False
        It also gives `new_effects` and `error_pool`, for units beyond the sample. `small_area` needs those.

    Notes
    -----
    `pools` and `draw` must be traceable, because studies and the double bootstrap call them on the device.
    A single run calls `pools` on the host, with NumPy arrays.

    Arrays are in the solvers' standard units, with rows in the order of `model.layout` and replicates on the last
    axis. A drawn response is relative to the fitted X beta, unless it is counts.

    Examples
    --------
    Flip the signs of whole clusters' residuals:

    >>> from dataclasses import dataclass
    >>> from rebjax.schemes import Sample
    >>> @dataclass(frozen=True)
    ... class Flip(rj.Scheme):
    ...     name = "flip"
    ...     draws_effects = False
    ...
    ...     def pools(self, model, fitted):
    ...         return fitted.residuals
    ...
    ...     def draw(self, model, pools, streams):
    ...         flips = 2 * streams.integers(model.layout.structure.units[0], 2) - 1
    ...         return Sample(pools, multipliers=flips.astype(pools.dtype))
    >>> rj.bootstrap(model, Flip(), 200, seed=0).scheme
    'flip'
    """

    resamples_cases: ClassVar[bool] = False
    draws_effects: ClassVar[bool] = True
    takes_padding: ClassVar[bool] = False
    draws_with_numpy: ClassVar[bool] = False
    draws_by_cluster: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """What results and messages call the scheme."""

    @property
    def reuses_data(self) -> bool:
        """Whether its random numbers only pick from the data's own values."""
        return self.draws_by_cluster or self.resamples_cases

    @property
    def draws_populations(self) -> bool:
        """Whether it can draw units beyond the sample."""
        return False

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
        """What keeps the scheme from this model, in words that follow "is not defined for a model with"; or None.

        By default a scheme needs errors that are additive and independent.
        """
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
        """Everything that `draw` needs from a fit, as any pytree of arrays. All replicates share it."""

    @abstractmethod
    def draw(self, model: Model, pools: PyTree, streams: Streams) -> Sample:
        """A batch of data sets, one for each replicate's stream of random numbers."""

    def new_effects(self, pools: PyTree, streams: Streams, count: int) -> Annotated[Floats, "count q B"]:
        """On the host: the effects of further outermost clusters."""
        raise SchemeError(f"The scheme {self.name!r} sets draws_populations, so it must define new_effects.")

    def error_pool(self, model: Model, pools: PyTree) -> ErrorPool | None:
        """On the host. It is None where the errors follow the model's own law."""
        return None
