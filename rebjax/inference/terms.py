"""Fitted data sets on one design, and the terms that get an interval. All of it is NumPy, for the host."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import jax
import numpy as np

from rebjax.engine.problem import Problem
from rebjax.inference.interval import Interval
from rebjax.models.estimates import Estimate
from rebjax.models.generalized.likelihood import LEAST_ALPHA
from rebjax.models.samples import Sample

JUST_INSIDE = 1e-3  # of the residual variance: added to a variance of zero, it gives a root a derivative


class Fits(NamedTuple):
    """A user's one data set, or a batch of a study's."""

    problem: Problem
    response: np.ndarray  # (rows, B) in standard units, from the origin of `problem.units`
    estimate: Estimate

    @classmethod
    def of(cls, problem: Problem) -> Fits:
        return cls(problem, np.asarray(problem.fitted.residuals), problem.fitted.estimate)

    @property
    def sample(self) -> Sample:
        return Sample(self.response)

    @property
    def vector(self) -> np.ndarray:
        return np.asarray(self.estimate.vector(self.problem.layout.structure))

    def chosen(self, which: np.ndarray) -> Fits:
        """These data sets, by position."""
        estimate = jax.tree.map(lambda values: values[..., which], self.estimate)
        return Fits(self.problem, self.response[:, which], estimate)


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
    """The parameters, and then each function's columns. Derivatives are in the standard units of `Estimate.vector`."""

    problem: Problem
    functions: tuple[Function, ...] = ()
    asked: tuple[str, ...] | None = None  # those that need an interval; by default all

    @property
    def names(self) -> list[str]:
        return [*self.problem.parameters.names, *(name for f in self.functions for name in f.columns)]

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, terms)."""
        own = [np.broadcast_to(np.reshape(f.bounds, (2, -1)), (2, len(f.columns))) for f in self.functions]
        return np.hstack([self.problem.parameters.bounds, *own])

    @cached_property
    def inverted(self) -> np.ndarray:
        """(terms,): whether each is a parameter that `is_reciprocal`."""
        extras, flags = self.problem.model.extras, np.zeros(len(self.names), bool)
        flags[len(self.problem.params) - len(extras) : len(self.problem.params)] = [e.is_reciprocal for e in extras]
        return flags

    def as_reported(self, interval: Interval) -> np.ndarray:
        limits = interval.limits
        reciprocals = np.where(limits <= 2 * LEAST_ALPHA, np.inf, 1 / limits.clip(min=LEAST_ALPHA))
        swapped = np.stack([reciprocals[:, 1].clip(max=1 / LEAST_ALPHA), reciprocals[:, 0]], axis=1)
        return np.where(self.inverted[:, None, None], swapped, limits)

    def from_reported(self, limits: np.ndarray) -> Interval:
        return Interval.of(limits)

    def _params(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (parameters, B) values, and their derivatives in the parameters as they are reported."""
        params, inverted = np.asarray(self.problem.units.params(vector)), self.inverted[: len(vector)]
        slopes = np.ones_like(params)
        params[inverted] = 1 / params[inverted]
        slopes[inverted] = -(params[inverted] ** 2)
        return params, slopes

    def values(self, vector: np.ndarray) -> np.ndarray:
        """(terms, B). Whatever depends on more than the parameters is NaN."""
        params = np.asarray(self.problem.units.params(vector))
        return np.vstack([self._params(vector)[0], *(f.on_params(self.problem, params.T).T for f in self.functions)])

    def gradients(self, vector: np.ndarray) -> np.ndarray:
        """(terms, parameters, B)."""
        own = np.asarray(self.problem.units.transform)[..., None] * self._params(vector)[1][:, None]
        return np.concatenate([own, self._of_functions(vector)]) if self.functions else own

    def each(self, vector: np.ndarray, term: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (B,) values and (parameters, B) derivatives of one term for each column of `vector`."""
        units, count, lanes = self.problem.units, len(vector), np.arange(len(term))
        own, others = term.clip(max=count - 1), np.flatnonzero(term >= count)
        values, slopes = (part[own, lanes] for part in self._params(vector))
        gradients = np.asarray(units.transform)[own].T * slopes
        if len(others):
            values[others] = self.values(vector[:, others])[term[others], lanes[: len(others)]]
            gradients[:, others] = self._of_functions(vector[:, others])[
                term[others] - count, :, lanes[: len(others)]
            ].T
        return values, gradients

    def _of_functions(self, vector: np.ndarray) -> np.ndarray:
        units = self.problem.units
        found = [f.on_params(self.problem, np.asarray(units.params(vector)).T, gradient=True) for f in self.functions]
        with np.errstate(invalid="ignore"):
            return np.moveaxis(np.concatenate(found, axis=1) @ units.transform, 0, -1)

    def nearby_gradients(self, vector: np.ndarray) -> np.ndarray:
        """`gradients`, but from just inside the boundary for a term that has none on it: a standard deviation."""
        gradients = self.gradients(vector)
        lacking = ~np.isfinite(gradients).all(axis=1, keepdims=True)
        return (
            np.where(lacking, self.gradients(self.inside(vector, JUST_INSIDE)), gradients)
            if lacking.any()
            else gradients
        )

    def inside(self, vector: np.ndarray, share: float) -> np.ndarray:
        """With a share of the residual variance, which for counts is 1, added to each variance."""
        roles, moved = self.problem.parameters.roles, vector.copy()
        moved[list(roles.variances)] += share * (1 if roles.residual is None else vector[roles.residual])
        return moved

    @cached_property
    def _probes(self) -> np.ndarray:
        """(terms, parameters, 3) derivatives at the fit and two standard errors to each side, off any boundary."""
        problem = self.problem
        p, vector = problem.parameters.n_fixed, self.inside(Fits.of(problem).vector, 0.01)
        vector = np.hstack([vector, self.inside(vector, 0.1), self.inside(vector, 0.3)])
        vector[:p] += np.outer(np.sqrt(np.diag(problem.vcov)) * (1.5 + np.cos(np.arange(p))), [0, 1, -1])
        return self.gradients(vector)

    @cached_property
    def smooth(self) -> np.ndarray:
        """(terms,): whether each is a differentiable function of the parameters alone."""
        own = np.ones(len(self.problem.params), bool)
        is_alone = np.concatenate([own, *(f.depends_on_params_alone(self.problem) for f in self.functions)])
        return is_alone & np.isfinite(self._probes[..., 0]).all(axis=1)

    @cached_property
    def wanted(self) -> np.ndarray:
        """(terms,): whether each is smooth, and was asked for."""
        return self.smooth if self.asked is None else self.smooth & np.isin(self.names, self.asked)

    @cached_property
    def with_coefficients(self) -> np.ndarray:
        """(terms,): whether each depends on any."""
        return self.smooth & (self._probes[:, : self.problem.parameters.n_fixed] != 0).any(axis=(1, 2))

    @cached_property
    def linear(self) -> np.ndarray:
        """(terms,): whether each is a linear combination of the coefficients, and of nothing else."""
        fixed, other = np.split(self._probes, [self.problem.parameters.n_fixed], axis=1)
        is_constant = np.ptp(fixed, axis=2).sum(axis=1) <= 1e-5 * np.abs(fixed[..., 0]).sum(axis=1)
        return self.smooth & is_constant & (other == 0).all(axis=(1, 2))
