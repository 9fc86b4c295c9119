"""The contract that every model class keeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.arrays import Floats, PyTree
from rebjax.common.parameter import Parameter
from rebjax.design import Design
from rebjax.models.copies import copied_design, overflowed, sum_over_copies
from rebjax.models.estimates import NOT_CONVERGED, Estimate
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample, Stretch, Tree
from rebjax.models.surface import Surface
from rebjax.numerics.stacks import quadratic_forms
from rebjax.numerics.streams import Streams

Plan = TypeVar("Plan")


class Demand(NamedTuple):
    """What a scheme's samples ask of a model, for each replicate."""

    weighted: bool = False  # clusters have weights, and no row is drawn
    copied_rows: int = 0  # the rows of a design of its own


class Studentizing(NamedTuple):
    """What a bootstrap-t needs of each fit. The k parameters are those after the coefficients."""

    vcov: Floats  # (p, p, B) of gamma, under the model
    sandwich: Floats  # (k, k, B) outermost clusters' centred ML scores between inverse informations, or else
    # the inverse information, if there are no such clusters
    step: Floats  # (k, B) one scoring step that ignores the boundary, and so is zero inside it


class DevianceParts(NamedTuple):
    """A deviance in pieces, so that two of them can be subtracted before anything large is added up.

    It is `Model.deviance_change` of the sum of the rows' and the units' parts, plus the log-determinant.
    """

    rows: Floats  # (rows, B)
    units: Floats  # (B,)
    logdet: Floats  # (B,)
    magnitude: Floats  # (B,) times the precision's epsilon, this is roughly the deviance's rounding error


@dataclass(frozen=True, eq=False)
class Model(ABC, Generic[Plan]):
    """A class of models, on one design. It is a pytree, and goes into a kernel as an argument.

    `plan` is whatever the class works out once for a design, to make each refit cheap. Everything that
    takes a sample is traceable, unless it is said to be for the host. The abstract methods
    never see a tree of copies: each such resample is first written out as a design of its own.
    """

    layout: Layout
    plan: Plan

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(cls, ["layout", "plan"], [])

    @property
    def has_errors(self) -> bool:
        """Whether a response is its mean plus an error, which a scheme can resample."""
        return self.layout.structure.family.has_errors

    @property
    def dependence(self) -> str | None:
        """That of the errors within a cluster, in words, if there is any."""
        return self.layout.structure.correlation.description

    @property
    def extras(self) -> tuple[Parameter, ...]:
        """Its parameters after the variances."""
        return self.layout.structure.extras

    @classmethod
    @abstractmethod
    def accepts(cls, design: Design) -> bool:
        """Whether this class fits the design. The first in the registry that does is used."""

    @classmethod
    @abstractmethod
    def fit(cls, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        """On the host: the model with its plan, and the observed response's fit, in NumPy arrays."""

    @abstractmethod
    def footprint(self, demand: Demand, by_products: bool) -> int:
        """Roughly how many floats one replicate keeps alive. `by_products` is for statistics and covariances."""

    @abstractmethod
    def surface(self, sample: Sample, with_coefficients: bool) -> Surface:
        """On the host: the deviance of these responses at any parameters, for profile and Wald intervals."""

    @abstractmethod
    def variance_by_cluster(self, sample: Sample, estimate: Estimate, gradients: np.ndarray) -> np.ndarray:
        """On the host: (terms, outermost clusters, B) parts of the model's variance of some terms.

        `gradients` are their (terms, parameters, B) derivatives in `Estimate.vector`.
        """

    @abstractmethod
    def standardised_effects(self, sample: Sample, estimate: Estimate) -> list[np.ndarray]:
        """On the host: `predicted_effects`, each over its standard deviation; NaN where that is zero."""

    @abstractmethod
    def respond(self, effects: tuple[Floats, ...], estimate: Estimate, streams: Streams) -> Sample:
        """Draw responses from the model's own law, given each level's (units, q, B) effects."""

    @abstractmethod
    def deviance_parts(self, sample: Sample, estimate: Estimate) -> DevianceParts:
        """For a likelihood ratio in single precision. The sample has no weights and no tree."""

    @abstractmethod
    def _on(self, layout: Layout) -> Self:
        """This model on a resample of its rows."""

    @abstractmethod
    def _solve(self, sample: Sample) -> Estimate: ...

    @abstractmethod
    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]: ...

    @abstractmethod
    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats: ...

    @abstractmethod
    def _studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing: ...

    @abstractmethod
    def _inverse_information(self, sample: Sample, estimate: Estimate) -> Floats: ...

    def contrast_variances(
        self, sample: Sample, estimate: Estimate, contrasts: np.ndarray, cautious: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """On the host: the (terms, B) variances of (terms, p, B) contrasts of gamma, and their degrees of freedom."""
        covariance = self.coefficient_covariance(sample, estimate)
        variance = np.asarray(quadratic_forms(contrasts, covariance))
        if not cautious:
            return variance, np.full(variance.shape, np.inf)
        return variance, self.working(sample, estimate).degrees_of_freedom(contrasts, covariance)  # type: ignore

    def innovations(self, sample: Sample, estimate: Estimate) -> Floats | None:
        """(rows, B) conditional residuals without their correlation; None if the response has no errors."""
        return None

    def deviance_change(self, change: Floats, parts: DevianceParts) -> Floats:
        """(B,): what a change in the sum of the rows' and the units' parts does to the deviance."""
        return change

    def origin(self, estimate: Estimate) -> Floats:
        """The part of gamma that can be taken out of the responses, with no other effect on their fits."""
        return estimate.gamma

    def moved(self, gamma: Floats) -> Self:
        """On the host: the model that measures from this (p, 1) gamma, if the responses do not hold that."""
        return self

    def colour(self, innovations: Floats, estimate: Estimate) -> Floats:
        """Give (rows, B) independent values the errors' correlation."""
        return innovations

    def sample_of(
        self, innovations_in: Callable[[Stretch], Floats], effects: tuple[Floats, ...], estimate: Estimate
    ) -> Sample:
        """From a way to draw independent values for any stretch of rows."""
        errors = self.colour(innovations_in(Stretch()), estimate)
        return Sample(errors, effects, errors_in=None if self.dependence else innovations_in)

    def whiten(self, errors: Floats, estimate: Estimate) -> Floats:
        """The inverse of `colour`."""
        return errors

    def near(self, factors: Sequence[Floats]) -> Self:
        """On the host: for kernels alone, with whatever speeds up refits near these (q, q, 1) factors of each level."""
        return self

    def padded(self) -> Self:
        """On the host: this model on `layout.padded()`, with a plan whose shapes are rounded up as well."""
        return self._on(self.layout.padded())

    def without_plan(self) -> Self:
        """Enough to draw from. Unlike a plan's, its shapes follow from those of the design."""
        return replace(self, plan=None)  # type: ignore[arg-type]

    def solve(self, sample: Sample) -> Estimate:
        """Reduce and fit a batch."""
        if sample.tree is None:
            return self._solve(sample)
        estimate = self._solve_copies(sample)
        return estimate._replace(status=jnp.where(overflowed(sample.tree), NOT_CONVERGED, estimate.status))

    def _solve_copies(self, sample: Sample) -> Estimate:
        """A class may know a shorter way than a design for each tree."""
        return self._on_each_design(type(self)._solve, sample)

    def predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        """The BLUPs of the original units, (units, q, B) per level. Copies of a unit are averaged."""
        effects = self._on_each_design(type(self)._predicted_effects, sample._replace(weights=None), estimate)
        if sample.tree is None:
            return effects
        averages = []
        for level, (values, count) in enumerate(zip(effects, self.layout.structure.units)):
            copies = sum_over_copies(sample.tree, level, jnp.ones_like(values[:, :1]), count)
            averages.append(sum_over_copies(sample.tree, level, values, count) / jnp.maximum(copies, 1))
        return tuple(averages)

    def coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats:
        """(p, p, B): the covariance of gamma under the model."""
        return self._on_each_design(type(self)._coefficient_covariance, sample, estimate)

    def studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing:
        return self._on_each_design(type(self)._studentizing, sample, estimate)

    def inverse_information(self, sample: Sample, estimate: Estimate) -> Floats:
        """(k, k, B): the other parameters' covariance under the model."""
        return self._on_each_design(type(self)._inverse_information, sample, estimate)

    def _on_each_design(self, method: Callable[..., PyTree], sample: Sample, *batches: Estimate) -> PyTree:
        if sample.tree is None:
            return method(self, sample, *batches)

        def one(tree: Tree, *own: Estimate) -> PyTree:
            layout, copied = copied_design(self.layout, sample.errors, tree)
            result = method(self._on(layout), copied, *jax.tree.map(lambda values: values[..., None], own))
            return jax.tree.map(lambda values: values[..., 0], result)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(sample.tree, *batches)
