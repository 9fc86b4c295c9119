"""The covariance of a generalised model's estimates, from the observed Hessian of its deviance in all parameters.

The parameters are gamma, the entries of each Psi, and any alpha. On a boundary the Hessian says little
and may be indefinite. There a level has the information of the working linear model, whose errors have
the rows' weights as their precisions, and no correlation with the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.arrays import Flags, Floats, namespace
from rebjax.models.base import Studentizing
from rebjax.models.estimates import SEPARATED, Estimate
from rebjax.models.generalized.laplace import Conditional, Parts
from rebjax.models.generalized.likelihood import LEAST_ALPHA, TIGHT, Likelihood
from rebjax.models.search import on_boundary, unit_scales
from rebjax.models.sources import cluster_sandwich, unit_information
from rebjax.numerics.loops import in_turn
from rebjax.numerics.matrices import diagonal, sweep
from rebjax.numerics.stacks import product

_STEP = {"float64": 1e-5, "float32": 2e-2}  # of a difference, in standard errors or less
_RIDGE = {"float64": 1e-4, "float32": 0.5}  # which gives a separated coefficient a vast standard error


class Curvature(NamedTuple):
    likelihood: Likelihood
    parts: Parts  # at the estimate
    weights: Floats | None
    covariance: Floats  # (n, n, B)
    step: Floats  # (n, B) of scoring, for the levels on a boundary
    stretch: Floats  # (n, B) from these parameters to the reported ones

    @property
    def reported(self) -> Floats:
        return self.covariance * self.stretch[:, None] * self.stretch

    def studentizing(self) -> Studentizing:
        likelihood, layout, covariance = self.likelihood, self.likelihood.layout, self.reported
        p, sandwich = layout.x.shape[1], None
        if layout.structure.has_clusters:
            parts, xp = self.parts, namespace(covariance)
            slopes = [
                layout.structure.in_entries(*pair) for pair in enumerate(likelihood.effects.by_cluster(parts.slopes))
            ]
            in_alpha = [] if parts.in_alpha is None else [layout.top_sums(parts.in_alpha)[:, None]]
            in_gamma = layout.top_sums(likelihood.x[:, :, None] * parts.in_eta[:, None])
            scores = xp.concatenate([in_gamma, *slopes, *in_alpha], axis=1) / -2
            bread = (self.stretch[:, None] * self.covariance)[None, p:]
            sandwich = cluster_sandwich(layout, bread, scores, self.weights)
        return Studentizing(covariance[:p, :p], covariance[p:, p:] if sandwich is None else sandwich, self.step[p:])


def conditional_at(likelihood: Likelihood, y: Floats, estimate: Estimate) -> Conditional:
    return likelihood.at(y, estimate.gamma, estimate.factors, 1 / estimate.extras[0] if estimate.extras else None)


def curvature(likelihood: Likelihood, y: Floats, weights: Floats | None, estimate: Estimate) -> Curvature:
    layout, given, dtype = likelihood.layout, conditional_at(likelihood, y, estimate), likelihood.layout.x.dtype
    xp, structure, p = namespace(estimate.gamma, y), layout.structure, layout.x.shape[1]
    k, batch = len(structure.all_entries), given.base.shape[1]
    modes, widths = given.modes(None, likelihood.reach, TIGHT[dtype.name]), _widths(likelihood, given, estimate)

    def parts_at(direction: Floats) -> Parts:
        move = direction[:, None] * widths
        changes = [
            xp.tensordot(structure.patterns(level, dtype), move[p : p + k], 1) for level in range(structure.depth)
        ]
        alpha = None if given.alpha is None else given.alpha + move[-1]
        moved = given._replace(base=given.base + likelihood.x @ move[:p], alpha=alpha, changes=changes)
        return moved.parts(moved.step(modes))

    def gradient(parts: Parts) -> Floats:
        in_gamma, slopes, in_alpha = likelihood.gradient(parts, weights)
        in_psi = [structure.in_entries(*pair)[0] for pair in enumerate(slopes)]
        return xp.concatenate([in_gamma, *in_psi, *(slope[None] for slope in in_alpha)])

    n, parts = len(widths), given.parts(modes)
    gradients = in_turn(lambda direction: gradient(parts_at(direction)), xp.eye(n + 1, n, dtype=dtype), False)
    hessian = (gradients[:n] - gradients[n]) / widths[:, None]
    hessian = (hessian + hessian.swapaxes(0, 1)) / 2
    ridge = xp.pad(
        _RIDGE[dtype.name] * sweep((likelihood.spread @ likelihood.spread.T)[..., None], p).inverse,
        [(0, n - p)] * 2 + [(0, 0)],
    )
    hessian = hessian + ridge * (estimate.status == SEPARATED)

    flags = on_boundary(layout, estimate.factors)
    edge = [xp.zeros(batch, bool)] * p + [flags[level] for level, _, _ in structure.all_entries]
    at_edge = xp.stack(
        [xp.broadcast_to(f, (batch,)) for f in edge + [a < 2 * LEAST_ALPHA for a in [given.alpha] if a is not None]]
    )
    working = _working(likelihood, given, parts, weights)

    def inverse(replaced: Flags) -> tuple[Floats, Flags]:
        matrix = xp.where(replaced[:, None] | replaced, working * (replaced[:, None] & replaced), hessian)
        swept = sweep(matrix, n, 1e-12 * xp.abs(diagonal(matrix)))
        return 2 * swept.inverse, swept.deficient

    (usual, failed), (safe, _) = inverse(at_edge), inverse(at_edge | (np.arange(n) >= p)[:, None])
    safe = xp.where((diagonal(safe)[:p] > 0).all(axis=0), safe, np.nan)  # a skipped pivot is no variance of zero
    covariance, is_psi = xp.where(failed, safe, usual), ((np.arange(n) >= p) & (np.arange(n) < p + k))[:, None]
    step = product(covariance[None], xp.where(at_edge & is_psi, gradients[n] / -2, 0)[None, :, None])[0, :, 0]
    stretch = xp.concatenate(
        [xp.ones((p + k, batch), dtype), *(-xp.ones((1, batch), dtype) * shape**2 for shape in estimate.extras)]
    )
    return Curvature(likelihood, parts, weights, covariance, xp.where(is_psi, step, 0), stretch)


def _widths(likelihood: Likelihood, given: Conditional, estimate: Estimate) -> Floats:
    """(n, B)."""
    layout, xp = likelihood.layout, namespace(estimate.gamma)
    entries, ones = layout.structure.all_entries, xp.ones_like(given.base[0])
    floors = unit_scales(layout, len(entries)) ** 2
    variances = [estimate.covariance(level).diagonal().T for level in range(layout.structure.depth)]
    rows = [0.3 * (floor + xp.sqrt(variances[k][a] * variances[k][b])) for floor, (k, a, b) in zip(floors, entries)]
    rows += [] if given.alpha is None else [0.3 * (given.alpha + given.family.negligible_dispersion(given.y))]
    of_gamma = 0.2 * xp.sqrt((likelihood.spread**2).sum(axis=1))[:, None]
    # A gradient's rounding grows with the rows' information, and must stay small beside its change.
    rounding = xp.finfo(ones.dtype).eps * layout.counts[-1].astype(ones.dtype) / layout.counted.scale**2
    return xp.maximum(_STEP[ones.dtype.name], xp.sqrt(rounding).clip(max=0.1) / 2) * xp.concatenate(
        [of_gamma * ones, *(row[None] * ones for row in rows)]
    )


def _working(likelihood: Likelihood, given: Conditional, parts: Parts, weights: Floats | None) -> Floats:
    """(n, n, B): twice the working model's information, with a block for each level and one for alpha."""
    structure, xp = likelihood.layout.structure, namespace(given.base)
    by_unit = [unit_information(structure, *pair) for pair in enumerate(parts.precisions)]
    blocks = [2 * part[0] for part in likelihood.over_units(by_unit, weights)]
    if given.alpha is not None:
        mean = given.family.mean(given.base + given.effects.expand(parts.modes))
        information = given.family.information_on_dispersion(mean, given.n, given.alpha)
        blocks.append(2 * likelihood.over_rows(information, weights)[None, None])
    edges = np.cumsum([likelihood.layout.x.shape[1], *map(len, blocks)]).tolist()
    placed = [xp.pad(block, [(a, edges[-1] - b)] * 2 + [(0, 0)]) for block, a, b in zip(blocks, edges, edges[1:])]
    return sum(placed[1:], placed[0])
