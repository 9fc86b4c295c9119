"""What to tell the user of the weights: that a few clusters hold them, or that the residuals contradict them.

The second happens when survey weights are passed as precisions.
Let s be a row's squared residual times its weight w, over the mean of those. Its slope on log w is 0 if the weights are
precisions, and about 1 if the errors' variance has nothing to do with them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rebjax.engine.problem import Problem
from rebjax.errors import listing
from rebjax.inference.diagnosis.errors import FEWEST_VALUES, RowErrors
from rebjax.inference.terms import FitBatch

_LEAST_SLOPE = 0.5
_CLEAR_Z = 3.5
_FEW_CLUSTERS = 10


def cautions(problem: Problem) -> Iterator[str]:
    yield from _dominance(problem)
    yield from _contradiction(problem)


def _dominance(problem: Problem) -> Iterator[str]:
    design = problem.design
    if design.survey is None:
        return
    weights = design.survey.cluster_weights
    n_effective = weights.sum() ** 2 / (weights**2).sum()
    if n_effective < min(_FEW_CLUSTERS, len(weights) / 3):
        yield (
            f"The clusters' weights are so unequal that the {len(weights)} are worth {n_effective:.1f} equal ones. The "
            f"largest is that of {listing(design.levels[0].labels[[weights.argmax()]])}. The standard errors are too "
            "small; model.confint() allows for that. Check the weights, or trim them."
        )


def _contradiction(problem: Problem) -> Iterator[str]:
    design = problem.design
    if not design.parameters.own.has_residual or design.weights is None or design.roots is None:
        return
    errors = RowErrors.of(FitBatch.of(problem))
    squares = errors.values[:, 0] ** 2
    log_weights = np.log(design.weights)[problem.source][errors.is_used]
    if len(squares) < FEWEST_VALUES or not (squares.any() and np.ptp(log_weights)):
        return
    products = (squares / squares.mean() - 1) * (log_weights - log_weights.mean())
    slope, z = products.mean() / log_weights.var(), products.sum() / np.sqrt(((products - products.mean()) ** 2).sum())
    if slope > _LEAST_SLOPE and z > _CLEAR_Z:
        yield (
            "The residuals contradict the weights: weights= are precisions, but rows with larger ones do not vary that "
            "much less. If they are survey weights, the variances and standard errors are wrong. Pass "
            "survey=rebjax.Survey(weights=..., cluster_weights=...) in their place."
        )
