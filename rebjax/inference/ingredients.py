"""From refits to what the interval formulas need. A single run calls these on the host, and a study in its kernel."""

from __future__ import annotations

from rebjax.arrays import Floats, Integers, namespace
from rebjax.engine.parameters import Units
from rebjax.inference.intervals import finite_mean, rank_of
from rebjax.numerics.stacks import product
from rebjax.schemes.postscale import Roles, adjust


def delta_method(gradients: Floats, vcov: Floats, sandwich: Floats) -> Floats:
    """(terms, B) standard errors, from (terms, parameters, B or 1) gradients and the two blocks' covariances.

    All are in standard units, which avoids the cancellation that an uncentred covariate would cause.
    """
    xp, blocks = namespace(gradients, vcov), ((gradients[:, : len(vcov)], vcov), (gradients[:, len(vcov) :], sandwich))
    fixed, other = ((product(block[None], covariance[None])[0] * block).sum(axis=1) for block, covariance in blocks)
    return xp.sqrt(xp.maximum(fixed + other, 0))


def adjusted(
    kind: str | None, roles: Roles, units: Units, params: Floats, observed: Floats, target: Floats | None
) -> tuple[Floats, Integers | int]:
    """(parameters, B) after a scheme's adjustment, and how many replicates that left out or cut.

    `target` is the inverse information in standard units, which only calibration needs.
    """
    if kind is None:
        return params, 0
    target = None if target is None else units.covariance(target, slice(roles.variances[0], None))
    return adjust(kind, roles, params, observed, target)


def centre_of(kind: str | None, unadjusted: Floats, estimate: Floats) -> Floats:
    """(terms,): what the (terms, B) replicates estimate before any adjustment.

    A scheme that adjusts its replicates does so because they do not centre on the estimate.
    """
    return estimate if kind is None else finite_mean(unadjusted)


def inner_ranks(inner: Floats, outer: Floats, centre: Floats) -> Floats:
    """(..., terms): where the centre falls in a replicate's own (..., terms, n) replicates; NaN if it failed.

    `outer` is that replicate's (..., parameters).
    """
    xp = namespace(inner)
    return xp.where(xp.isnan(outer[..., :1]), xp.nan, rank_of(inner, centre))
