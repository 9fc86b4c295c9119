"""How many clusters a term rests on, and which level's variance drives it."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.inference.terms import JUST_INSIDE, FitBatch, Terms

_MOST_FOR_TWO = 0.75  # of a term's variance
_NEGLIGIBLE = 1e-9  # a level's influence on a term, beside the largest


class Support(NamedTuple):
    """From each outermost cluster's share in a term's variance under the model. A term without one rests on all."""

    clusters: Annotated[np.ndarray, "terms B"]  # their effective number (Carter, Schnepel and Steigerwald 2017)
    on_two: Annotated[np.ndarray, "terms B"]  # whether two clusters hold most of the variance

    @classmethod
    def of(cls, fits: FitBatch, terms: Terms) -> Support:
        gradients = np.where(terms.wanted[:, None, None], terms.nearby_gradients(fits.vector), 0)
        parts = fits.problem.model.variance_by_cluster(fits.sample, fits.estimate, np.nan_to_num(gradients)).clip(min=0)
        parts = np.where(parts.any(axis=1, keepdims=True), parts, 1)
        shares = parts / parts.sum(axis=1, keepdims=True)
        effective_number = np.round(1 / (shares**2).sum(axis=1), 6)
        of_largest_two = np.partition(shares, -2, axis=1)[:, -2:].sum(axis=1)
        return cls(effective_number, of_largest_two > _MOST_FOR_TWO)


class VarianceSource(NamedTuple):
    """The outermost level whose variances move a term. The rows count as a last level, with the residual variance.

    A term that no variance moves, such as a coefficient, is given the outermost level.
    """

    n_units: Annotated[np.ndarray, "terms B"]  # that level's units in the clusters that the term rests on
    direction: Annotated[np.ndarray, "terms B"]  # 1 if the term grows with those variances, -1 if it falls, or 0

    @classmethod
    def of(cls, fits: FitBatch, terms: Terms, support: Support) -> VarianceSource:
        problem = fits.problem
        influence = _influence_of_levels(fits, terms)
        matters = np.abs(influence) > _NEGLIGIBLE * np.abs(influence).max(axis=1, keepdims=True)
        level = matters.argmax(axis=1)
        direction = np.sign(np.take_along_axis(influence, level[:, None], axis=1)[:, 0])

        counts = np.array([*problem.layout.structure.units, len(problem.position)])
        # Without outermost clusters, a level's units are their own, and rows belong to those of the last level.
        n_clusters = counts[0] if problem.design.has_clusters else np.append(counts[:-1], counts[-2])
        units_per_cluster = counts / n_clusters  # for subjects crossed with items: 1, 1, and the rows of a subject
        return cls(support.clusters * units_per_cluster[level], direction)


def _influence_of_levels(fits: FitBatch, terms: Terms) -> Annotated[np.ndarray, "terms levels+1 B"]:
    """Each term's derivative in the logarithm of a factor on all the variances of one level."""
    parameters = fits.problem.parameters
    vector = terms.inside(fits.vector, JUST_INSIDE)
    in_logs = np.nan_to_num(terms.gradients(vector) * vector)

    influence = np.zeros((len(in_logs), len(parameters.groups) + 1, vector.shape[1]))
    for position, (level, _, _) in enumerate(parameters.entries, parameters.n_fixed):
        influence[:, level] += in_logs[:, position]
    if parameters.roles.residual is not None:
        influence[:, -1] += in_logs[:, parameters.roles.residual]
    influence[:, -1] -= in_logs[:, terms.inverted[: len(vector)]].sum(axis=1)  # the rows vary more as a shape falls
    return influence
