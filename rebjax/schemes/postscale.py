"""Adjust a finished set of replicates, as the post-scaled block schemes do (Chambers and Chandra 2013).

**Tilt.** The log variances s have the mean m, the standard deviations d and the covariance C over the replicates.
They are made uncorrelated by s -> m + d * C^(-1/2) (s - m).

**Tether.** Then each variance is rescaled, and each other parameter shifted, so that its mean is the estimate.

**Calibrate.** The variances v get a target covariance by v -> mean v + L_target L^-1 (v - mean v), where the L are
Cholesky factors of the target and of their covariance over the replicates.

This runs on NumPy arrays for a single bootstrap and on traced arrays inside a study, so failed replicates (NaN) are
masked and never indexed out.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.design.parameters import Roles

_RIDGE_IN_EPSILONS = 100  # lets a correlation matrix be factored when some variance is the same in every replicate

Replicates = Annotated[Floats, "parameters B"]
Variances = Annotated[Floats, "variances B"]
PerReplicate = Annotated[Flags, "B"]


def adjust(
    kind: str, roles: Roles, replicates: Replicates, estimate: Floats, target: Floats | None = None
) -> tuple[Replicates, Integers]:
    """Apply "tilt" (with its tether) or "calibrate", and count the replicates that were not tilted or were cut at zero.

    For "calibrate", `target` is the inverse information of the parameters from the first variance on.
    """
    xp = namespace(replicates)
    positions = np.array(roles.variances)
    is_valid = xp.isfinite(replicates).all(axis=0)
    if kind == "tilt":
        variances, on_boundary = _tilt(replicates[positions], is_valid)
        mean = _mean(variances, is_valid)
        variances = variances * estimate[positions, None] / xp.where(mean > 0, mean, 1)
        others = replicates - _mean(replicates, is_valid) + estimate[:, None]
    else:
        assert target is not None
        in_target = positions - positions[0]
        variances, on_boundary = _calibrate(replicates[positions], is_valid, target[in_target][:, in_target])
        others = replicates
    return _assemble(roles, replicates, variances, others), (on_boundary & is_valid).sum()


def _assemble(roles: Roles, unadjusted: Replicates, variances: Variances, others: Replicates) -> Replicates:
    """Put the new variances among the other parameters. Each replicate keeps its correlations, and stays in range."""
    xp = namespace(unadjusted)
    adjusted = list(others)
    for position, values in zip(roles.variances, variances):
        adjusted[position] = values
    for position, a, b in roles.covariances:
        sd_product = xp.sqrt(unadjusted[a] * unadjusted[b])
        correlation = unadjusted[position] / xp.where(sd_product > 0, sd_product, 1)
        adjusted[position] = correlation * xp.sqrt(adjusted[a] * adjusted[b])
    for position, lower, upper in roles.ranges:
        adjusted[position] = xp.clip(adjusted[position], lower, upper)
    return xp.stack(adjusted)


def _tilt(variances: Variances, is_valid: PerReplicate) -> tuple[Variances, PerReplicate]:
    """Decorrelate the log variances, and flag the replicates left as they were, such as those with a zero variance."""
    xp = namespace(variances)
    has_logs = is_valid & (variances > 0).all(axis=0)
    logs = _standardise(xp.log(xp.where(has_logs, variances, 1)), has_logs)
    eigenvalues, eigenvectors = xp.linalg.eigh(logs.correlation * logs.sd * logs.sd.T)
    can_whiten = (has_logs.sum() > len(variances) + 1) & (eigenvalues[0] > 0)
    # The symmetric root: any other can swap the components.
    inverse_root = (eigenvectors / xp.sqrt(xp.where(can_whiten, eigenvalues, 1))) @ eigenvectors.T
    white = inverse_root @ (logs.z_scores * logs.sd)
    is_tilted = has_logs & can_whiten
    return xp.where(is_tilted, xp.exp(logs.mean + logs.sd * white), variances), ~is_tilted


def _calibrate(
    variances: Variances, is_valid: PerReplicate, target: Annotated[Floats, "variances variances"]
) -> tuple[Variances, PerReplicate]:
    """Give the variances the target covariance, and flag the replicates in which one had to be cut at zero.

    It factors correlation matrices, so that units do not matter.
    """
    xp = namespace(variances)
    current = _standardise(variances, is_valid)
    target_sd = xp.sqrt(xp.diagonal(target))[:, None]
    target_correlation = target / (target_sd * target_sd.T)
    ridge = xp.eye(len(variances), dtype=variances.dtype) * xp.finfo(variances.dtype).eps * _RIDGE_IN_EPSILONS
    white = xp.linalg.solve(xp.linalg.cholesky(current.correlation + ridge), current.z_scores)
    calibrated = current.mean + target_sd * (xp.linalg.cholesky(target_correlation + ridge) @ white)
    return xp.where(is_valid, xp.maximum(calibrated, 0), xp.nan), (calibrated < 0).any(axis=0)


class _Standardised(NamedTuple):
    mean: Annotated[Floats, "k 1"]
    sd: Annotated[Floats, "k 1"]
    z_scores: Annotated[Floats, "k B"]  # zero in the replicates that are not used
    correlation: Annotated[Floats, "k k"]


def _standardise(values: Annotated[Floats, "k B"], is_used: PerReplicate) -> _Standardised:
    """Take out each quantity's mean and standard deviation over the replicates that are used."""
    xp = namespace(values)
    mean = _mean(values, is_used)
    dof = xp.maximum(is_used.sum() - 1, 1)
    centred = xp.where(is_used, values - mean, 0)
    sd = xp.sqrt((centred**2).sum(axis=1, keepdims=True) / dof)
    z_scores = centred / xp.where(sd > 0, sd, 1)
    return _Standardised(mean, sd, z_scores, z_scores @ z_scores.T / dof)


def _mean(values: Annotated[Floats, "k B"], is_used: PerReplicate) -> Annotated[Floats, "k 1"]:
    xp = namespace(values)
    return xp.where(is_used, values, 0).sum(axis=1, keepdims=True) / xp.maximum(is_used.sum(), 1)
