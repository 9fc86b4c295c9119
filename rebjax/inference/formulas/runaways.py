"""What to make of a separated replicate, whose search stopped somewhere on its way to an infinite coefficient.

One at a boundary of the family's own parameters is treated alike, and counts as separated here.

Such a coefficient has *run away*. Its value says only where the search stopped, so no limit may rest on it.
Its standard error grows faster than it does, so a ratio of the two tends to zero.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace

RUNAWAY_VARIANCE_RATIO = 30
"""A replicate's variance over the fit's, which only separation reaches."""

_LEAST_MARGIN = 0.5  # of the range of the replicates that are not separated
_MARGIN_OF_TWO = 10  # more of that range, if there are only two such replicates


def unbounded(
    replicates: Annotated[Floats, "terms B"], separated: Annotated[Flags, "B"]
) -> Annotated[Floats, "terms B"]:
    """Make infinite the values that ran away in the separated replicates.

    They lie far beyond all the replicates that have an estimate. The fewer those are, the less their range
    says, and the further a value must lie.
    """
    xp = namespace(replicates)
    has_estimate = ~separated & xp.isfinite(replicates)
    low = xp.where(has_estimate, replicates, np.inf).min(axis=-1, keepdims=True)
    high = xp.where(has_estimate, replicates, -np.inf).max(axis=-1, keepdims=True)
    n_gaps = xp.maximum(has_estimate.sum(axis=-1, keepdims=True) - 1, 1).astype(replicates.dtype)
    margin = xp.where(high > low, (high - low) * (_LEAST_MARGIN + _MARGIN_OF_TWO / n_gaps), np.nan)
    ran_up = separated & (replicates > high + margin)
    ran_down = separated & (replicates < low - margin)
    return xp.where(ran_up, np.inf, xp.where(ran_down, -np.inf, replicates))


def limiting_errors(
    replicate_se: Annotated[Floats, "terms B"], se: Annotated[Floats, "terms"], separated: Annotated[Flags, "B"]
) -> Annotated[Floats, "terms B"]:
    """Make infinite the standard errors of whatever ran away, so that its pivot is zero.

    A coefficient's error explodes. That of a bounded function of it, such as a rate, collapses instead,
    and would give a vast pivot. `se` is the fit's.
    """
    xp = namespace(replicate_se)
    variance = replicate_se**2
    fit_variance = se[:, None] ** 2
    exploded = variance > RUNAWAY_VARIANCE_RATIO * fit_variance
    collapsed = RUNAWAY_VARIANCE_RATIO * variance < fit_variance
    return xp.where(separated & (exploded | collapsed), np.inf, replicate_se)


def without_runaways(
    gamma: Annotated[np.ndarray, "n p"], vcov: Annotated[np.ndarray, "n p p"], fit_vcov: Annotated[np.ndarray, "p p"]
) -> tuple[Annotated[np.ndarray, "n p"], Annotated[np.ndarray, "n p p"]]:
    """Give separated replicates an error of zero, and the fit's variance, along the directions that ran away.

    `gamma` is their coefficients less the fit's, and `vcov` their covariances. The directions are the eigenvectors of
    `vcov` once the fit's is whitened, so that each eigenvalue is a ratio of variances.
    A combination that those directions do not touch keeps its value and its variance.
    """
    root = np.linalg.cholesky(fit_vcov)
    whitening = np.linalg.inv(root)
    relative = whitening @ vcov @ whitening.T
    is_unknown = ~np.isfinite(relative).all(axis=(1, 2))
    relative[is_unknown] = np.eye(len(root))
    ratios, directions = np.linalg.eigh(relative)
    ran_away = (ratios > RUNAWAY_VARIANCE_RATIO) | is_unknown[:, None]

    coordinates = np.einsum("npd,np->nd", directions, gamma @ whitening.T)
    axes = root @ directions
    kept_gamma = np.einsum("npd,nd->np", axes, np.where(ran_away, 0, coordinates))
    kept_vcov = (axes * np.where(ran_away, 1, ratios)[:, None]) @ axes.swapaxes(1, 2)
    return kept_gamma, kept_vcov
