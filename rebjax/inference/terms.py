"""Fitted data sets on one design, and the terms that get an interval. All of it is NumPy, for the host."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from rebjax.common.parameter import Role
from rebjax.engine.problem import Problem
from rebjax.families.parts import LEAST_DISPERSION
from rebjax.inference.interval import Interval, PerTerm
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample

JUST_INSIDE = 1e-3  # of the residual variance: added to a variance of zero, it gives its root a derivative
_CONSTANT = 1e-5  # the relative change in a derivative that is only rounding

Vectors: TypeAlias = Annotated[np.ndarray, "parameters B"]
"""Parameters in standard units, as `Estimate.vector` gives them."""
Gradients: TypeAlias = Annotated[np.ndarray, "terms parameters B"]
"""Derivatives in those."""


class FitBatch(NamedTuple):
    """A user's one data set, or a batch of a study's."""

    problem: Problem
    response: Annotated[np.ndarray, "rows B"]  # in standard units, from the origin of `problem.units`
    estimate: Estimate

    @classmethod
    def of(cls, problem: Problem) -> FitBatch:
        return cls(problem, np.asarray(problem.fitted.residuals), problem.fitted.estimate)

    @property
    def sample(self) -> Sample:
        return Sample(self.response)

    @property
    def vector(self) -> Vectors:
        return np.asarray(self.estimate.vector(self.problem.layout.structure))

    def chosen(self, which: np.ndarray) -> FitBatch:
        """These data sets, by position."""
        estimate = jax.tree.map(lambda values: values[..., which], self.estimate)
        return FitBatch(self.problem, self.response[:, which], estimate)


class Function(Protocol):
    """Further terms, as a `Statistic` gives them."""

    @property
    def columns(self) -> tuple[str, ...]: ...

    @property
    def bounds(self) -> np.ndarray | tuple[float, float]: ...  # for all its columns, or (2, columns)

    @property
    def can_change(self) -> bool: ...

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool = False) -> np.ndarray: ...

    def depends_on_params_alone(self, problem: Problem) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Terms:
    """A *term* is anything that gets an interval: each parameter, and then each column of some functions of them.

    Values and derivatives are on the scale on which the interval is formed. That is `Units.linear` for a parameter,
    or one over it if the parameter `is_reciprocal`. `as_reported` takes an interval back.
    """

    problem: Problem
    functions: tuple[Function, ...] = ()
    asked: tuple[str, ...] | None = None  # those that need an interval; by default all

    @property
    def names(self) -> list[str]:
        return [*self.problem.parameters.names, *(name for function in self.functions for name in function.columns)]

    @cached_property
    def bounds(self) -> Annotated[np.ndarray, "2 terms"]:
        of_functions = [np.broadcast_to(np.reshape(f.bounds, (2, -1)), (2, len(f.columns))) for f in self.functions]
        return np.hstack([self.problem.parameters.bounds, *of_functions])

    @cached_property
    def inverted(self) -> Annotated[np.ndarray, "terms"]:
        """Flag the parameters that are replaced by their reciprocals."""
        flags = np.array([parameter.is_reciprocal for parameter in self.problem.parameters.each])
        return np.pad(flags, (0, len(self.names) - len(flags)))

    @cached_property
    def infinite(self) -> Annotated[np.ndarray, "terms"]:
        """Flag the parameters that have no finite estimate in the problem's own data."""
        return np.pad(self.problem.is_infinite, (0, len(self.names) - len(self.problem.parameters)))

    def as_reported(self, interval: Interval) -> Annotated[np.ndarray, "terms 2 B"]:
        """The limits on the terms' own scales. Only the upper limit of a reciprocal can be infinite."""
        lower = 1 / interval.upper.clip(min=LEAST_DISPERSION)
        upper = np.where(interval.lower <= 2 * LEAST_DISPERSION, np.inf, 1 / interval.lower.clip(min=LEAST_DISPERSION))
        limits = interval.replaced(self.inverted[:, None], Interval(lower, upper)).limits
        return np.asarray(self.problem.units.from_linear(limits))

    def from_reported(self, limits: Annotated[np.ndarray, "terms 2 B"]) -> Interval:
        """The other way, for all but the `inverted` terms."""
        return Interval.of(np.asarray(self.problem.units.to_linear(limits)))

    def values(self, vector: Vectors) -> PerTerm:
        """Whatever depends on more than the parameters is NaN."""
        params = np.asarray(self.problem.units.params(vector)).T
        of_functions = (function.on_params(self.problem, params).T for function in self.functions)
        return np.vstack([self._of_parameters(vector)[0], *of_functions])

    def gradients(self, vector: Vectors) -> Gradients:
        _, slopes = self._of_parameters(vector)
        of_parameters = np.asarray(self.problem.units.transform)[..., None] * slopes[:, None]
        return np.concatenate([of_parameters, self._function_gradients(vector)]) if self.functions else of_parameters

    def each(self, vector: Vectors, term: Annotated[np.ndarray, "B"]) -> tuple[Annotated[np.ndarray, "B"], Vectors]:
        """The value and the gradient of one term, which is another for each column of `vector`."""
        n_parameters, lanes = len(vector), np.arange(len(term))
        parameter = term.clip(max=n_parameters - 1)
        values, slopes = (part[parameter, lanes] for part in self._of_parameters(vector))
        gradients = np.asarray(self.problem.units.transform)[parameter].T * slopes

        of_functions = np.flatnonzero(term >= n_parameters)
        if len(of_functions):
            vector, term, lanes = vector[:, of_functions], term[of_functions], lanes[: len(of_functions)]
            values[of_functions] = self.values(vector)[term, lanes]
            gradients[:, of_functions] = self._function_gradients(vector)[term - n_parameters, :, lanes].T
        return values, gradients

    def _of_parameters(self, vector: Vectors) -> tuple[Vectors, Vectors]:
        """Their values, and the derivatives of those in the linear parameters."""
        values, inverted = np.asarray(self.problem.units.linear(vector)), self.inverted[: len(vector)]
        slopes = np.ones_like(values)
        values[inverted] = 1 / values[inverted]
        slopes[inverted] = -(values[inverted] ** 2)
        return values, slopes

    def _function_gradients(self, vector: Vectors) -> Gradients:
        units = self.problem.units
        params = np.asarray(units.params(vector)).T
        gradients = [function.on_params(self.problem, params, gradient=True) for function in self.functions]
        with np.errstate(invalid="ignore"):
            return np.moveaxis(units.pull_back(np.concatenate(gradients, axis=1), params), 0, -1)

    def nearby_gradients(self, vector: Vectors) -> Gradients:
        """`gradients`, but from just inside the boundary for a term that has none on it: a standard deviation."""
        gradients = self.gradients(vector)
        is_lacking = ~np.isfinite(gradients).all(axis=1, keepdims=True)
        if not is_lacking.any():
            return gradients
        return np.where(is_lacking, self.gradients(self.inside(vector, JUST_INSIDE)), gradients)

    def inside(self, vector: Vectors, share: float) -> Vectors:
        """Move off the boundary, by adding a share of the residual variance (1 if there is none) to each variance."""
        parameters, moved = self.problem.parameters, vector.copy()
        residual = parameters.roles.residual
        moved[list(parameters.roles.variances)] += share * (1 if residual is None else vector[residual])
        squares = [position for position, parameter in enumerate(parameters.each) if parameter.is_square]
        moved[squares] = moved[squares].clip(min=share)
        return moved

    @cached_property
    def _probes(self) -> Annotated[np.ndarray, "terms parameters 3"]:
        """The gradients at the fit and about two standard errors to each side, which show what each term depends on."""
        problem, n_fixed = self.problem, self.problem.parameters.n_fixed
        centre = self.inside(FitBatch.of(problem).vector, 0.01)
        vectors = np.hstack([centre, self.inside(centre, 0.1), self.inside(centre, 0.3)])
        uneven_steps = np.sqrt(np.diag(problem.vcov)) * (1.5 + np.cos(np.arange(n_fixed)))
        vectors[:n_fixed] += np.outer(uneven_steps, [0, 1, -1])
        return self.gradients(vectors)

    @cached_property
    def smooth(self) -> Annotated[np.ndarray, "terms"]:
        """Flag the differentiable functions of the parameters alone."""
        of_functions = (function.depends_on_params_alone(self.problem) for function in self.functions)
        is_alone = np.concatenate([np.ones(len(self.problem.parameters), bool), *of_functions])
        return is_alone & np.isfinite(self._probes[..., 0]).all(axis=1)

    @cached_property
    def wanted(self) -> Annotated[np.ndarray, "terms"]:
        """Flag the smooth terms that were asked for."""
        return self.smooth if self.asked is None else self.smooth & np.isin(self.names, self.asked)

    @cached_property
    def with_coefficients(self) -> Annotated[np.ndarray, "terms"]:
        """Flag the terms that depend on any coefficient, of the mean or of another kind."""
        is_coefficient = [one.role is Role.COEFFICIENT or one.is_coefficient for one in self.problem.parameters.each]
        return self.smooth & (self._probes[:, is_coefficient] != 0).any(axis=(1, 2))

    @cached_property
    def linear(self) -> Annotated[np.ndarray, "terms"]:
        """Flag the linear combinations of the coefficients, and of nothing else."""
        in_fixed, in_others = np.split(self._probes, [self.problem.parameters.n_fixed], axis=1)
        is_constant = np.ptp(in_fixed, axis=2).sum(axis=1) <= _CONSTANT * np.abs(in_fixed[..., 0]).sum(axis=1)
        return self.smooth & is_constant & (in_others == 0).all(axis=(1, 2))
