"""From refits to what the interval formulas need. A single run calls these on the host, and a study in its kernel."""

from __future__ import annotations

from typing import Annotated

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.design.parameters import Roles
from rebjax.engine.units import Units
from rebjax.inference.formulas.methods import finite_mean, rank_of
from rebjax.models.base import Studentizing
from rebjax.numerics.stacks import quadratic_forms
from rebjax.schemes import Scheme
from rebjax.schemes.postscale import adjust


def delta_method(
    gradients: Annotated[Floats, "terms parameters B|1"], studentizing: Studentizing
) -> tuple[Annotated[Floats, "terms B"], Annotated[Floats, "terms B"]]:
    """Each term's standard error, and its step beyond the boundary.

    With gradients g in the coefficients and h in the other parameters, se^2 = g' vcov g + h' sandwich h, and the
    step is h' step. All are in standard units, which avoids the cancellation that an uncentred covariate would cause.
    """
    xp = namespace(gradients, studentizing.vcov)
    p = len(studentizing.vcov)
    g, h = gradients[:, :p], gradients[:, p:]
    if studentizing.regression is not None:  # then the others move with gamma, and the sandwich has what is left
        g = g + (h[:, :, None] * studentizing.regression).sum(axis=1)
    variance = quadratic_forms(g, studentizing.vcov) + quadratic_forms(h, studentizing.sandwich)
    return xp.sqrt(xp.maximum(variance, 0)), (h * studentizing.step).sum(axis=1)


def centred_steps(
    scheme: Scheme, step: Annotated[Floats, "terms"], replicate_step: Annotated[Floats, "terms B"]
) -> Annotated[Floats, "terms B"]:
    """The replicates' steps, less what they estimate.

    A scheme that draws effects has the fit as its truth. One that reuses each cluster's own
    residuals has their covariance, which can lie beyond the boundary.
    """
    if scheme.adjustment:
        return replicate_step - finite_mean(replicate_step)[:, None]
    return replicate_step if scheme.draws_effects else replicate_step - step[:, None]


def adjusted(
    kind: str | None,
    roles: Roles,
    units: Units,
    params: Annotated[Floats, "parameters B"],
    observed: Annotated[Floats, "parameters"],
    target: Floats | None,
) -> tuple[Annotated[Floats, "parameters B"], Integers | int]:
    """The replicates after a scheme's adjustment, and how many replicates that left out or cut.

    `target` is the inverse information in standard units, which only calibration needs.
    """
    if kind is None:
        return params, 0
    target = None if target is None else units.covariance(target, slice(roles.variances[0], None))
    linear, n_flagged = adjust(kind, roles, units.to_linear(params), units.to_linear(observed), target)
    return units.from_linear(linear), n_flagged


def centre_of(
    kind: str | None, units: Units, unadjusted: Annotated[Floats, "terms B"], estimate: Annotated[Floats, "terms"]
) -> Annotated[Floats, "terms"]:
    """What the replicates estimate before any adjustment.

    A scheme that adjusts its replicates does so because they do not centre on the estimate.
    """
    return estimate if kind is None else units.from_linear(finite_mean(units.to_linear(unadjusted)))


def inner_ranks(
    inner: Annotated[Floats, "... terms inner"],
    outer: Annotated[Floats, "... parameters"],
    centre: Annotated[Floats, "terms"],
) -> Annotated[Floats, "... terms"]:
    """Where the centre falls among the inner replicates of each outer one; NaN if the outer one failed."""
    xp = namespace(inner)
    return xp.where(xp.isnan(outer[..., :1]), xp.nan, rank_of(inner, centre))
