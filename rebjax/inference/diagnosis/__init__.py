"""What a fit shows about its own data, from which `policy` picks methods and the cautions are worded."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from rebjax.design.series import cautions_on_correlation
from rebjax.engine.problem import Problem
from rebjax.inference.diagnosis.clustering import has_unmodelled_correlation
from rebjax.inference.diagnosis.dispersion import cautions as cautions_on_dispersion
from rebjax.inference.diagnosis.dropout import leaving_follows_last_value
from rebjax.inference.diagnosis.errors import RowErrors
from rebjax.inference.diagnosis.normality import Normality
from rebjax.inference.diagnosis.spread import HARMFUL_EXCESS, coefficient_weights, effects_follow, spread_follows
from rebjax.inference.diagnosis.support import Support, VarianceSource
from rebjax.inference.diagnosis.weights import cautions as cautions_on_weights
from rebjax.inference.diagnosis.zeros import cautions as cautions_on_zeros
from rebjax.inference.terms import FitBatch, Terms

NEAR_ZERO = 2.5  # standard errors
_COEFFICIENTS_AT_ONCE = 16  # each takes a column as long as the data


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Of a user's one fit, or of a batch of a study's. Each finding is worked out when it is first asked for."""

    fits: FitBatch
    terms: Terms

    @cached_property
    def support(self) -> Support:
        """How many clusters each term rests on."""
        return Support.of(self.fits, self.terms)

    @cached_property
    def variance_source(self) -> VarianceSource:
        """Which level's variance drives each term."""
        return VarianceSource.of(self.fits, self.terms, self.support)

    @cached_property
    def normality(self) -> Normality:
        """Whether the effects and the errors look normal."""
        return Normality.of(self.fits, self._errors)

    def spread_follows(
        self, weights: Annotated[np.ndarray, "rows tests"], least_excess: float
    ) -> Annotated[np.ndarray, "tests B"]:
        """Whether the errors are larger in the rows that count most in each test."""
        return spread_follows(self._errors, weights, least_excess)

    def effects_follow(self, weights: Annotated[np.ndarray, "rows tests"], least_excess: float) -> bool:
        """Whether, in the user's own data, the effects are larger in the clusters that count most in any test."""
        return bool(effects_follow(self.fits, weights, least_excess).any())

    @cached_property
    def unequal_spread(self) -> Annotated[np.ndarray, "parameters B"]:
        """Flag the coefficients whose variance the model understates badly, as the errors' spread follows them."""
        problem = self.fits.problem
        flags = np.zeros(self.fits.vector.shape, bool)
        for first in range(0, problem.parameters.n_fixed, _COEFFICIENTS_AT_ONCE):
            columns = np.arange(first, min(first + _COEFFICIENTS_AT_ONCE, problem.parameters.n_fixed))
            flags[columns] = self.spread_follows(coefficient_weights(problem, columns), HARMFUL_EXCESS)
        return flags

    @cached_property
    def near_zero(self) -> Annotated[np.ndarray, "parameters B"]:
        """Flag the variances of effects that lie within `NEAR_ZERO` standard errors of zero."""
        fits, problem = self.fits, self.fits.problem
        n_fixed = problem.parameters.n_fixed
        standard = problem.model.inverse_information(fits.sample, fits.estimate).transpose(2, 0, 1)
        covariance = np.asarray(problem.units.covariance(standard, slice(n_fixed, None)))
        se = np.sqrt(covariance.diagonal(0, 1, 2).T.clip(min=0))

        between = np.array(problem.parameters.roles.between, int)
        flags = np.zeros(fits.vector.shape, bool)
        flags[between] = problem.units.params(fits.vector)[between] < NEAR_ZERO * se[between - n_fixed]
        return flags

    @property
    def has_informative_dropout(self) -> bool:
        """Whether, in the user's own data, leaving depends on the last value."""
        return self.fits.problem.remembered(leaving_follows_last_value)

    @property
    def has_unmodelled_correlation(self) -> bool:
        """Whether, in the user's own data, rows that the model takes as independent are not."""
        return self.fits.problem.remembered(has_unmodelled_correlation)

    @cached_property
    def _errors(self) -> RowErrors:
        return RowErrors.of(self.fits)


def diagnose(problem: Problem) -> Diagnosis:
    """The diagnosis of a user's fit and its parameters, which all calls on that fit share."""
    return problem.remembered(_of_parameters)


def cautions(problem: Problem) -> list[str]:
    """What to tell the user of any fit, at once and in its summary."""
    linear = np.asarray(problem.units.linear(FitBatch.of(problem).vector))[:, 0]
    of_family = problem.design.family.caution(problem.conditional) if problem.design.family.link != "identity" else None
    return [
        *problem.runaways.cautions,
        *([of_family] if of_family else []),
        *(cautions_on_zeros(problem) if problem.model.has_likelihood else ()),
        *cautions_on_dispersion(problem),
        *cautions_on_weights(problem),
        *cautions_on_correlation(problem.design, linear),
    ]


def _of_parameters(problem: Problem) -> Diagnosis:
    return Diagnosis(FitBatch.of(problem), Terms(problem))
