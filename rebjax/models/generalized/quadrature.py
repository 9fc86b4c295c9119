"""Adaptive Gauss-Hermite quadrature of one scalar effect, as a correction to Laplace's approximation.

At each node the log-likelihood differs from its quadratic about the mode by a remainder. The
correction is -2 log of the nodes' mean of exp(remainder).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.families import Derivatives, Family
from rebjax.models.generalized.nesting import Chained
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.stacks import log, total


class Correction(NamedTuple):
    """Its derivatives are those with the modes held."""

    value: Floats | float = 0.0  # (clusters, B)
    slope: Floats | float = 0.0  # (clusters, 1, 1, B) in Psi
    in_weight: Floats | float = 0.0  # (rows, B)
    in_eta: Floats | float = 0.0  # other than through the weight; and so is the next
    in_alpha: Floats | float = 0.0


def correction(
    family: Family,
    factored: Chained,
    eta: Floats,
    y: Floats,
    n: Floats,
    alpha: Floats | None,
    at_mode: Derivatives,
    is_precise: bool,
) -> Correction:
    xp, (layout, z), (stage,) = namespace(eta), factored.effects, factored.stages
    variance = stage.conditional[:, 0, 0]
    nodes, masses = (v.astype(eta.dtype)[:, None, None] for v in _nodes(family.n_quadrature))
    sd = stored_apart(xp.sqrt(variance.clip(min=0)))

    def by_cluster(values: Floats) -> Floats:
        return stored_apart(layout.cluster_sums(values.swapaxes(0, 1)).swapaxes(0, 1))

    moves = nodes * stored_apart(z * layout.to_rows(sd, -1))  # (nodes, rows, B)
    found = family.derivatives(eta + moves, y, n, alpha)
    if is_precise:
        changes = family.log_density(eta + moves, y, n, alpha) - family.log_density(eta, y, n, alpha)
    else:
        changes = found.further()[0] - stored_apart(at_mode.further()[0])
    gains = changes - moves * (at_mode.score - at_mode.weight * moves / 2)
    exponents = by_cluster(gains) + masses
    greatest = exponents.max(axis=0)
    shares = stored_apart(xp.exp(exponents - greatest))
    whole = total(shares)[0]
    shares = stored_apart(shares / whole)
    of_rows = layout.to_rows(shares.swapaxes(0, 1), -1).swapaxes(0, 1)

    def mean(values: Floats) -> Floats:
        return total(xp.where(of_rows > 0, of_rows * values, 0))[0]  # a far node's terms may have overflowed

    first, second = (layout.to_rows(total(shares * (nodes * sd) ** power)[0], -1) * z**power for power in (1, 2))
    in_sd = layout.cluster_sums(z * mean(nodes * (found.score - at_mode.score + at_mode.weight * moves)))
    in_variance = -in_sd / xp.where(sd > 0, sd, np.inf)
    in_alpha: Floats | float = 0.0
    if found.in_dispersion is not None and at_mode.in_dispersion is not None:
        of_loglik, of_score, _ = at_mode.in_dispersion()
        in_alpha = 2 * (first * of_score - mean(found.in_dispersion()[0] - of_loglik))
    return Correction(
        value=-2 * (greatest + log(whole)),
        slope=in_variance[:, None, None] * stage.reader**2,
        in_weight=-second - z**2 * layout.to_rows(in_variance * variance**2, -1),
        in_eta=-2 * (first * at_mode.weight + mean(found.score - at_mode.score)),
        in_alpha=in_alpha,
    )


def _nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For a standard normal, with the logarithms of their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum())
