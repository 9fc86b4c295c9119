"""The law of the largest |t| in a family of combinations, by normal theory.

Each t is Z / S. The Z are normal with the estimates' correlations, and S^2 is a chi-squared over its degrees of
freedom. The body of the law is simulated. Few draws reach its tail, which comes from the identity

    P(max |t| > c) = r P(|t| > c) E(1 / N),

where N counts the r values of |t| above c, given that a randomly chosen one is (Owen, Maximov and Chertkov 2019).
"""

from __future__ import annotations

from typing import Annotated, TypeAlias

import numpy as np
import scipy

from rebjax.inference.formulas.degrees_of_freedom import two_sided_p_value

_NORMAL_DRAWS = 40_000  # of Z
_NORMAL_CHUNKS = 20  # in which they are taken, to save memory
_CHI_NODES = 200  # equally likely values of S

_TAIL = 0.01  # the probability under which the identity takes over
_TAIL_DRAWS = 4000
_LEAST_P = 1e-30  # of a single test; beyond it, E(1 / N) is as good as constant
# E(1 / N) changes slowly, so it is worked out on a grid with these steps in log c and in log df.
_STEP_IN_C = 0.04
_STEP_IN_DOF = 0.2

PerCombination: TypeAlias = Annotated[np.ndarray, "r"]


class MaxT:
    """Each combination takes its own degrees of freedom. `correlation_root` times its transpose is the correlations."""

    def __init__(self, correlation_root: Annotated[np.ndarray, "r p"], dof: PerCombination) -> None:
        self._root = correlation_root
        self._dof = dof
        self._mean_reciprocals: dict[tuple[int, int], float] = {}  # by the place on the grid

        draws = np.random.default_rng(0).normal(size=(correlation_root.shape[1], _NORMAL_DRAWS))
        maxima = [np.abs(correlation_root @ chunk).max(axis=0) for chunk in np.hsplit(draws, _NORMAL_CHUNKS)]
        self._max_z = np.sort(np.hstack(maxima))
        probabilities = (np.arange(_CHI_NODES) + 0.5) / _CHI_NODES
        self._denominators = np.sqrt(scipy.special.chdtri(dof[:, None], probabilities) / dof[:, None])

    def tail_probability(self, critical: PerCombination) -> PerCombination:
        """The chance that the largest |t| exceeds each combination's value."""
        n_below = np.searchsorted(self._max_z, critical[:, None] * self._denominators)
        probability = 1 - n_below.mean(axis=1) / _NORMAL_DRAWS
        bonferroni = len(critical) * two_sided_p_value(critical, self._dof)
        for k in np.flatnonzero((probability < _TAIL) & np.isfinite(bonferroni)):
            probability[k] = bonferroni[k] * self._mean_reciprocal(critical[k], self._dof[k])
        return np.asarray(probability)

    def _mean_reciprocal(self, critical: float, dof: float) -> float:
        """E(1 / N), at the nearest point of the grid."""
        critical = min(critical, -scipy.special.stdtrit(dof, _LEAST_P))
        place = round(np.log(critical) / _STEP_IN_C), round(np.log(dof) / _STEP_IN_DOF)
        if place not in self._mean_reciprocals:
            counts = self._counts_above(np.exp(place[0] * _STEP_IN_C), np.exp(place[1] * _STEP_IN_DOF))
            self._mean_reciprocals[place] = float(np.mean(1 / counts))
        return self._mean_reciprocals[place]

    def _counts_above(self, critical: float, dof: float) -> Annotated[np.ndarray, "draws"]:
        """Draws of N.

        The t are the root times a spherical multivariate t. Along the chosen combination, that is drawn from the tail.
        Given this value, it is a multivariate t in the other directions, with one more degree of freedom.
        """
        generator = np.random.default_rng(0)
        directions = self._root[np.resize(generator.permutation(len(self._root)), _TAIL_DRAWS)].T
        places_in_tail = (np.arange(_TAIL_DRAWS) + 0.5) / _TAIL_DRAWS
        along = -scipy.special.stdtrit(dof, places_in_tail * scipy.special.stdtr(dof, -critical))
        across = generator.normal(size=directions.shape)
        across -= directions * (directions * across).sum(axis=0)
        across *= np.sqrt((dof + along**2) / generator.chisquare(dof + 1, _TAIL_DRAWS))
        t = self._root @ (directions * along + across)
        return np.asarray((np.abs(t) > critical).sum(axis=0).clip(min=1))
