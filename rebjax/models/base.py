"""The contract that every model class keeps.

Its core is three steps. `fit` plans on the host, and fits the observed response. `respond` draws responses, and
`solve` fits a batch of them; both are traceable. Everything else follows from a sample and its estimate.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import jax
import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.design import Design
from rebjax.design.basis import Basis
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.objective import Objective
from rebjax.models.samples import Sample, Stretch
from rebjax.models.search import Search
from rebjax.models.standard import Standard
from rebjax.models.surface import Surface
from rebjax.numerics.streams import Streams
from rebjax.runtime.stages import Cost, is_staging, stage

_USUAL_TURNS, _TURNS_OF_A_SHORT_WAY = 9, 3  # evaluations from one start
_SECONDS_PER_FLOAT = 2e-9  # of a footprint, in one evaluation

Plan = TypeVar("Plan")
Rows: TypeAlias = Annotated[Floats, "rows B"]
Effects: TypeAlias = tuple[Annotated[Floats, "units q B"], ...]
"""For each level."""


class Demand(NamedTuple):
    """What a scheme's samples ask of a model, for each replicate."""

    weighted: bool = False  # clusters have weights, and no row is drawn
    copied_rows: int = 0  # the rows of a design of its own


class Seconds(NamedTuple):
    evaluation: float  # of the deviance; the predicted effects and the coefficients' covariance take about one
    refit: float
    studentizing: float


class Studentizing(NamedTuple):
    """What a bootstrap-t needs of each fit. The k parameters are those after the coefficients.

    `sandwich` has the outermost clusters' centred ML scores between two inverse informations. Without such clusters it
    is the inverse information. `step` is one step of Fisher's scoring that ignores the boundary, so it is zero inside.
    Thresholds and the zeros' coefficients move with gamma, by their `regression` on it. `sandwich` has the rest.
    """

    vcov: Annotated[Floats, "p p B"]  # of gamma, under the model
    sandwich: Annotated[Floats, "k k B"]
    step: Annotated[Floats, "k B"]
    regression: Annotated[Floats, "k p B"] | None = None


class Runaways(NamedTuple):
    """The parameters of an observed fit that have no finite estimate, and what to tell the user of them."""

    names: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


class DevianceParts(NamedTuple):
    """A deviance in pieces, so that two of them can be subtracted before anything large is added up.

    It is `Model.deviance_change` of the sum of the rows' and the units' parts, plus the log-determinant.
    """

    rows: Rows
    units: Annotated[Floats, "B"]
    logdet: Annotated[Floats, "B"]
    magnitude: Annotated[Floats, "B"]  # times the precision's epsilon, this is roughly the deviance's rounding error


class Linearised(NamedTuple):
    """The linear mixed model that one fit resembles. A model that is linear itself needs only the first two."""

    weights: Annotated[Floats, "rows 1"]  # the precisions of its errors, in standard units
    residuals: Annotated[Floats, "rows 1"]  # given the effects, and whitened to a variance of 1
    leverage: Annotated[Floats, "rows 1"] | None  # each row's share in its own fitted value, through the effects
    compensation: list[Annotated[np.ndarray, "units q p"]] | None  # how far the effects fall as each coefficient rises


@dataclass(frozen=True, eq=False)
class Model(ABC, Generic[Plan]):
    """A class of models, on one design. It is a pytree, and goes into a kernel as an argument.

    `plan` is whatever the class works out once for a design, to make each refit cheap. Everything that takes a
    sample is traceable, unless it is said to be for the host. Only a `TakesCopies` class gets samples with a tree.
    """

    layout: Layout
    plan: Plan

    has_reml: ClassVar[bool]  # its likelihood is exact, so it has REML, and its coefficients have Student's t
    has_likelihood: ClassVar[bool] = True  # what it maximises is the law of the data, from which more can be drawn
    deviance_tolerance: ClassVar[float]  # how far short of the least deviance a search may stop, in float64

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(cls, ["layout", "plan"], [])

    @property
    def dependence(self) -> str | None:
        """That of the errors within a cluster, in words, if there is any."""
        return self.layout.structure.correlation.description

    @property
    def has_dependent_rows(self) -> bool:
        """Whether the model ties a cluster's rows together. If not, only resampling whole clusters allows for that."""
        structure = self.layout.structure
        return bool(structure.blocks[0]) or (structure.depth == 1 and self.dependence is not None)

    @property
    def fewest_clusters(self) -> int:
        """How many distinct ones a resample needs for its likelihood to have a maximum.

        A covariance matrix that is wholly free needs more than it has visits.
        """
        structure = self.layout.structure
        is_free = structure.correlation.has_variances and structure.depth == 1
        return structure.n_by_levels * (self.layout.n_lags + 1) if is_free else 0

    @property
    def extras(self) -> tuple[Parameter, ...]:
        """Its parameters after the variances."""
        return self.layout.structure.extras

    # Planning, on the host.

    @classmethod
    @abstractmethod
    def accepts(cls, design: Design) -> bool:
        """Whether this class fits the design. The first in the registry that does is used."""

    @classmethod
    @abstractmethod
    def standardise(cls, design: Design, basis: Basis, reml: bool) -> Standard:
        """Choose the units in which the response is fitted."""

    @classmethod
    @abstractmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        """Make the plan, and fit the observed response, at whose estimate the plan's searches start."""

    @classmethod
    @abstractmethod
    def require_maximum(cls, design: Design, status: int) -> None:
        """Refuse data whose likelihood has no maximum, given the status of their fit, and say why."""

    def runaways(self, design: Design, sample: Sample, estimate: Estimate) -> Runaways:
        """Of the observed response."""
        return Runaways()

    @abstractmethod
    def footprint(self, demand: Demand, by_products: bool) -> int:
        """Roughly how many floats one replicate keeps alive. `by_products` is for statistics and covariances."""

    @property
    def search(self) -> Search | None:
        """That of its refits, unless it has a shorter way."""
        return None

    def seconds(self, demand: Demand) -> Seconds:
        """Roughly how long NumPy takes over one replicate. It only decides what is compiled."""
        evaluation = _SECONDS_PER_FLOAT * self.footprint(demand, False)
        n_turns = _TURNS_OF_A_SHORT_WAY if self.search is None else _USUAL_TURNS * (1 + int(self.search.starts.wanted))
        return Seconds(evaluation, n_turns * evaluation, (3 + len(self.layout.structure.all_entries)) * evaluation)

    @property
    def gains_by_compiling(self) -> bool:
        return True

    def padded(self) -> Self:
        """This model on `layout.padded()`, if similar designs can then share its kernels."""
        return self

    def near(self, factors: Sequence[Annotated[Floats, "q q 1"]]) -> Self:
        """Add whatever speeds up refits that end near these covariances, and is too dear for a fit alone."""
        return self

    def starting_at(self, factors: Sequence[Annotated[Floats, "q q 1"]]) -> Self:
        """Begin the searches at these covariances, for responses that are drawn from another fit than its own."""
        return self

    def for_weights(self) -> Self:
        """The same for refits that weight the outermost clusters."""
        return self

    def moved(self, gamma: Annotated[Floats, "p 1"]) -> Self:
        """The model that measures its coefficients from this gamma, if `origin` cannot take it out of the responses."""
        return self

    @property
    def takes_row_weights(self) -> bool:
        """Whether it can be `reweighted`."""
        return False

    def reweighted(self, weights: Annotated[Floats, "rows"]) -> Self:
        """With each row's precision or trials multiplied, so that 0 leaves the row out. It is traceable.

        A Gaussian model must have been planned with unequal weights, and takes responses times the weights' roots.
        """
        raise TypeError(f"{type(self).__name__} takes no weights of rows.")

    def without_plan(self) -> Self:
        """Enough to draw from. Unlike a plan's, its shapes follow from those of the design."""
        return replace(self, plan=None)  # type: ignore[arg-type]

    # Drawing.

    @abstractmethod
    def respond(self, effects: Effects, estimate: Estimate, streams: Streams) -> Sample:
        """Draw responses from the model's own law, given the effects."""

    def origin(self, estimate: Estimate) -> Annotated[Floats, "p B"]:
        """The part of gamma that can be taken out of the responses, with no other effect on their fits."""
        return estimate.gamma

    def colour(self, innovations: Rows, estimate: Estimate) -> Rows:
        """Give independent values the errors' correlation, and their unequal variances."""
        return innovations

    def whiten(self, errors: Rows, estimate: Estimate) -> Rows:
        """The inverse of `colour`."""
        return errors

    def sample_of(self, innovations_in: Callable[[Stretch], Rows], effects: Effects, estimate: Estimate) -> Sample:
        """Make a sample from a way to draw independent values for any stretch of rows."""
        errors = self.colour(innovations_in(Stretch()), estimate)
        return Sample(errors, effects, errors_in=None if self.extras else innovations_in)

    # Fitting, and the by-products of a fit. A class gives the private methods, which never see a tree.

    @abstractmethod
    def _solve(self, sample: Sample) -> Estimate: ...

    @abstractmethod
    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> Effects: ...

    @abstractmethod
    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats: ...

    @abstractmethod
    def _studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing: ...

    @abstractmethod
    def _inverse_information(self, sample: Sample, estimate: Estimate) -> Floats: ...

    def solve(self, sample: Sample) -> Estimate:
        """Reduce and fit a batch of samples like the model's own."""
        return self._staged(type(self)._solve, attrgetter("refit"), sample)

    def predicted_effects(self, sample: Sample, estimate: Estimate) -> Effects:
        """The best linear unbiased predictions, or the conditional modes."""
        return self._staged(
            type(self)._predicted_effects, attrgetter("evaluation"), sample._replace(weights=None), estimate
        )

    def coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "p p B"]:
        """The covariance of gamma under the model."""
        return self._staged(type(self)._coefficient_covariance, attrgetter("evaluation"), sample, estimate)

    def studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing:
        return self._staged(type(self)._studentizing, attrgetter("studentizing"), sample, estimate)

    def inverse_information(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "k k B"]:
        """The other parameters' covariance under the model."""
        return self._inverse_information(sample, estimate)

    def parameter_covariance(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "p+k p+k B"]:
        """That of all the parameters. By default the coefficients are uncorrelated with the others."""
        of_gamma, of_others = self.coefficient_covariance(sample, estimate), self.inverse_information(sample, estimate)
        xp, p, k = namespace(of_gamma), len(of_gamma), len(of_others)
        return xp.pad(of_gamma, [(0, k), (0, k), (0, 0)]) + xp.pad(of_others, [(p, 0), (p, 0), (0, 0)])

    def influences(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "outermost p+k B"]:
        """How far one more copy of each cluster would move an ML estimate. A class needs them to take survey data."""
        raise NotImplementedError(f"{type(self).__name__} gives no influences, so it cannot take survey data.")

    def _staged(
        self, method: Callable[..., Any], takes: Callable[[Seconds], float], sample: Sample, *estimates: Estimate
    ) -> Any:
        """Call a method that `takes` so long. A job on NumPy arrays compiles it, if that pays."""
        if not is_staging():
            return method(self, sample, *estimates)
        seconds = takes(self.seconds(Demand(weighted=sample.weights is not None)))
        model, sample = self._in_shared_form(sample)
        cost = Cost(seconds, self.footprint(Demand(), False), self.gains_by_compiling)
        return stage(method, (), model, (sample.arrays(), *estimates), cost)

    def _in_shared_form(self, sample: Sample) -> tuple[Self, Sample]:
        """A class whose solver is slow to compile may give all its samples one form, so that one kernel fits them."""
        return self, sample

    @abstractmethod
    def means(self, estimate: Estimate, effects: Effects) -> Rows:
        """The fitted means, in units of `Standard.mean_scales`."""

    @abstractmethod
    def refit(self, responses: Rows, weights: Annotated[Floats, "outermost B"] | None = None) -> Estimate:
        """Fit responses that the user gave, which may be nothing like the model's own. Weights go with one."""

    # What the derivatives of a fit need. `search.py` defines the free parameters.

    @abstractmethod
    def objective(self, sample: Sample) -> Objective:
        """The exact deviance of a batch, which can be differentiated while `differentiating` is set."""

    @abstractmethod
    def free_parameters(self, estimate: Estimate) -> Annotated[Floats, "free B"]: ...

    @abstractmethod
    def finished(self, sample: Sample, estimate: Estimate) -> Estimate:
        """An estimate as it is reported, from one whose extras are the free parameters."""

    # What tests and bands need.

    @abstractmethod
    def innovations(self, sample: Sample, estimate: Estimate) -> Rows | None:
        """The conditional residuals, whitened; None if the response has no errors."""

    @abstractmethod
    def deviance_parts(self, sample: Sample, estimate: Estimate) -> DevianceParts:
        """For a likelihood ratio in single precision. The sample has no weights and no tree."""

    def deviance_change(self, change: Annotated[Floats, "B"], parts: DevianceParts) -> Annotated[Floats, "B"]:
        """What a change in the sum of the rows' and the units' parts does to the deviance."""
        return change

    # What the intervals of a fit need, on the host.

    @abstractmethod
    def surface(self, sample: Sample, with_coefficients: bool) -> Surface:
        """The deviance of these responses at any parameters."""

    @abstractmethod
    def contrast_variances(
        self, sample: Sample, estimate: Estimate, contrasts: Annotated[np.ndarray, "terms p B"], cautious: bool
    ) -> tuple[Annotated[np.ndarray, "terms B"], Annotated[np.ndarray, "terms B"]]:
        """The variances of combinations of gamma, and their degrees of freedom. `cautious` asks for fewer."""

    @abstractmethod
    def variance_by_cluster(
        self, sample: Sample, estimate: Estimate, gradients: Annotated[np.ndarray, "terms parameters B"]
    ) -> Annotated[np.ndarray, "terms outermost B"]:
        """Share out some terms' variances among the clusters, from their derivatives in `Estimate.vector`."""

    @abstractmethod
    def linearised(self, sample: Sample, estimate: Estimate) -> Linearised:
        """Of one data set."""

    @abstractmethod
    def standardised_effects(self, sample: Sample, estimate: Estimate) -> list[Annotated[np.ndarray, "units q B"]]:
        """`predicted_effects`, each over its standard deviation; NaN where that is zero."""
