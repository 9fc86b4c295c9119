"""The derivatives of a fit in its data, by the implicit function theorem. No search is differentiated.

At the estimate theta, the deviance's gradient G(theta, data) is zero. With H its derivative in theta,

    d theta = -H^-1 (dG / d data) d data.

theta holds the entries of each level's symmetric root, as in `search.py`. A variance of zero is an ordinary minimum
there, with dG / d data = 0, so it stays at zero and the other parameters move as in the model without it. Where the
deviance is flat in some direction, as where a variance is about to leave zero, that direction is held.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from rebjax.common.arrays import Floats
from rebjax.models.base import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.models.search import factors_of, point_at, unrotated_embeddings
from rebjax.numerics.bfgs import Point
from rebjax.numerics.matrices import diagonal
from rebjax.numerics.sweep import sweep

_FLAT = 100  # times the precision's epsilon: a pivot below this share of its diagonal entry


def estimate_near(model: Model, sample: Sample, estimate: Estimate) -> Callable[[Sample], Estimate]:
    """For one fit: a function of nearby data that has this estimate's value and first derivatives at `sample`.

    Make it and differentiate it while `differentiating` is set.
    """
    structure, dtype = model.layout.structure, sample.errors.dtype
    embeddings = [matrix.astype(dtype) for matrix in unrotated_embeddings(structure)]
    roots = [estimate.factors[level][row, column][None] for level, row, column in structure.all_entries]
    theta = jnp.concatenate([*roots, model.free_parameters(estimate)])

    def point(theta: Floats, data: Sample) -> Point:
        return point_at(model.objective(data), embeddings, theta)

    hessian = jax.jacfwd(lambda column: point(column[:, None], sample).gradient)(theta[:, 0]).swapaxes(1, 2)
    floor = _FLAT * jnp.finfo(dtype).eps * jnp.abs(diagonal(hessian))
    inverse = sweep(hessian, len(theta), floor).inverse[..., 0]

    def near(data: Sample) -> Estimate:
        at_estimate = point(theta, data)
        moved = theta - inverse @ (at_estimate.gradient - jax.lax.stop_gradient(at_estimate.gradient))
        gamma, sigma2, _ = point(moved, data).extras
        factors, free = factors_of(embeddings, moved)
        # The deviance is stationary in theta, so only the data move it.
        searched = Estimate(gamma, tuple(factors), sigma2, at_estimate.value, estimate.status, tuple(free))
        return model.finished(data, searched)._replace(status=estimate.status)

    return near
