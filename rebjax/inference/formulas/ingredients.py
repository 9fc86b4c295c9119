"""From refits to what the interval formulas need. A single run calls these on the host, and a study in its kernel."""

from __future__ import annotations

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.design.parameters import Roles
from rebjax.engine.units import Units
from rebjax.inference.formulas.methods import finite_mean, rank_of
from rebjax.models.base import Studentizing
from rebjax.numerics.stacks import quadratic_forms
from rebjax.schemes import Scheme
from rebjax.schemes.postscale import adjust


def delta_method(gradients: Floats, found: Studentizing) -> tuple[Floats, Floats]:
    """(terms, B) standard errors and steps beyond the boundary, from (terms, parameters, B or 1) gradients.

    All are in standard units, which avoids the cancellation that an uncentred covariate would cause.
    """
    xp, p = namespace(gradients, found.vcov), len(found.vcov)
    fixed = quadratic_forms(gradients[:, :p], found.vcov)
    other = quadratic_forms(gradients[:, p:], found.sandwich)
    return xp.sqrt(xp.maximum(fixed + other, 0)), (gradients[:, p:] * found.step).sum(axis=1)


def centred_steps(scheme: Scheme, step: Floats, replicate_step: Floats) -> Floats:
    """The (terms, B) steps, less what they estimate.

    A scheme that draws effects has the fit as its truth. One that reuses each cluster's own
    residuals has their covariance, which can lie beyond the boundary.
    """
    if scheme.adjustment:
        return replicate_step - finite_mean(replicate_step)[:, None]
    return replicate_step if scheme.draws_effects else replicate_step - step[:, None]


def adjusted(
    kind: str | None, roles: Roles, units: Units, params: Floats, observed: Floats, target: Floats | None
) -> tuple[Floats, Integers | int]:
    """(parameters, B) after a scheme's adjustment, and how many replicates that left out or cut.

    `target` is the inverse information in standard units, which only calibration needs.
    """
    if kind is None:
        return params, 0
    target = None if target is None else units.covariance(target, slice(roles.variances[0], None))
    linear, n_flagged = adjust(kind, roles, units.to_linear(params), units.to_linear(observed), target)
    return units.from_linear(linear), n_flagged


def centre_of(kind: str | None, units: Units, unadjusted: Floats, estimate: Floats) -> Floats:
    """(terms,): what the (terms, B) replicates estimate before any adjustment.

    A scheme that adjusts its replicates does so because they do not centre on the estimate.
    """
    return estimate if kind is None else units.from_linear(finite_mean(units.to_linear(unadjusted)))


def inner_ranks(inner: Floats, outer: Floats, centre: Floats) -> Floats:
    """(..., terms): where the centre falls in a replicate's own (..., terms, n) replicates; NaN if it failed.

    `outer` is that replicate's (..., parameters).
    """
    xp = namespace(inner)
    return xp.where(xp.isnan(outer[..., :1]), xp.nan, rank_of(inner, centre))
