"""Adjustments of a finished set of replicates: tilt and tether, and calibration.

They work on NumPy arrays for a single bootstrap and on traced arrays inside a study, so failed
replicates (NaN) are masked and never indexed out.
"""

from __future__ import annotations

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.design.parameters import Roles


def adjust(
    kind: str, roles: Roles, replicates: Floats, estimate: Floats, target: Floats | None = None
) -> tuple[Floats, Floats]:
    """Adjust (parameters, B) replicates, and count those that were left out or cut.

    For "calibrate", `target` is the inverse information of the variance parameters.
    """
    xp, rows = namespace(replicates), np.array(roles.variances)
    valid = xp.isfinite(replicates).all(axis=0)
    old, adjusted = replicates[rows], replicates
    if kind == "tilt":
        new, flagged = _tilt(old, valid)
        mean = _mean(new, valid)
        new = new * estimate[rows, None] / xp.where(mean > 0, mean, 1)
        adjusted = replicates - _mean(replicates, valid) + estimate[:, None]
    else:
        assert target is not None
        new, flagged = _calibrate(old, valid, target[rows - rows[0]][:, rows - rows[0]])

    result = list(adjusted)
    for row, values in zip(roles.variances, new):
        result[row] = values
    for row, a, b in roles.covariances:  # each replicate keeps its correlation
        before = xp.sqrt(replicates[a] * replicates[b])
        result[row] = replicates[row] / xp.where(before > 0, before, 1) * xp.sqrt(result[a] * result[b])
    for row, lower, upper in roles.ranges:
        result[row] = xp.clip(result[row], lower, upper)
    return xp.stack(result), (flagged & valid).sum()


def _mean(values: Floats, used: Flags) -> Floats:
    xp = namespace(values)
    return xp.where(used, values, 0).sum(axis=1, keepdims=True) / xp.maximum(used.sum(), 1)


def _standardise(values: Floats, used: Flags) -> tuple[Floats, Floats, Floats, Floats]:
    """Means, standard deviations, the standardised values (zero where unused) and their correlations."""
    xp = namespace(values)
    mean, dof = _mean(values, used), xp.maximum(used.sum() - 1, 1)
    centred = xp.where(used, values - mean, 0)
    sd = xp.sqrt((centred**2).sum(axis=1, keepdims=True) / dof)
    standard = centred / xp.where(sd > 0, sd, 1)
    return mean, sd, standard, standard @ standard.T / dof


def _tilt(variances: Floats, valid: Flags) -> tuple[Floats, Floats]:
    xp = namespace(variances)
    used = valid & (variances > 0).all(axis=0)
    mean, sd, standard, correlation = _standardise(xp.log(xp.where(used, variances, 1)), used)
    # The symmetric root: any other can swap the components.
    values, vectors = xp.linalg.eigh(correlation * sd * sd.T)
    can_whiten = (used.sum() > len(variances) + 1) & (values[0] > 0)
    white = (vectors / xp.sqrt(xp.where(can_whiten, values, 1))) @ vectors.T @ (standard * sd)
    tilted = used & can_whiten
    return xp.where(tilted, xp.exp(mean + sd * white), variances), ~tilted


def _calibrate(variances: Floats, valid: Flags, target: Floats) -> tuple[Floats, Floats]:
    xp = namespace(variances)
    mean, _, standard, correlation = _standardise(variances, valid)
    target_sd = xp.sqrt(xp.diagonal(target))[:, None]
    # Factors of correlation matrices, so that units do not matter; the ridge covers a constant variance.
    ridge = xp.eye(len(variances), dtype=variances.dtype) * xp.finfo(variances.dtype).eps * 100
    white = xp.linalg.solve(xp.linalg.cholesky(correlation + ridge), standard)
    mapped = mean + target_sd * (xp.linalg.cholesky(target / (target_sd * target_sd.T) + ridge) @ white)
    return xp.where(valid, xp.maximum(mapped, 0), xp.nan), (mapped < 0).any(axis=0)
