"""Adaptive Gauss-Hermite quadrature of one scalar effect, as a correction to Laplace's approximation.

The nodes are centred at each cluster's conditional mode, and scaled by its conditional standard deviation
sd = sqrt(K) (Liu and Pierce 1994). With t_k and p_k the nodes and weights for a standard normal, node k moves a
row's linear predictor by e = z sd t_k. There the cluster's log-density exceeds its quadratic about the mode by

    r_k = the sum over its rows of l(eta + e) - l(eta) - e (s - w e / 2),                  (1)

where s and w are the score and the working weight at the mode. The cluster's deviance is Laplace's plus

    C = -2 log sum_k p_k exp(r_k).                                                         (2)

So a derivative of C is -2 times the mean of that of r, under posterior weights proportional to p_k exp(r_k).
Psi and w also act through K, with dK/d Psi = S^2 and dK/dw = -z^2 K^2 (S is the shrinkage of `effects.py`).
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.families import Derivatives, Family
from rebjax.families.parts import Own
from rebjax.models.generalized.nesting import NestedFactorisation
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.stacks import log, total


class Correction(NamedTuple):
    """C, and its partial derivatives with the modes held. The defaults are those of Laplace's approximation."""

    value: Annotated[Floats, "clusters B"] | float = 0.0
    d_psi: Annotated[Floats, "clusters 1 1 B"] | float = 0.0
    d_weight: Annotated[Floats, "rows B"] | float = 0.0
    d_eta: Annotated[Floats, "rows B"] | float = 0.0  # other than through the working weight
    d_own: tuple[Annotated[Floats, "rows B"], ...] = ()  # likewise


class _Posterior(NamedTuple):
    """The law of each cluster's effect given its data, as weights on the nodes."""

    of_clusters: Annotated[Floats, "nodes clusters B"]
    of_rows: Annotated[Floats, "nodes rows B"]  # the same, repeated for each cluster's rows
    log_normaliser: Annotated[Floats, "clusters B"]  # log sum_k p_k exp(r_k)

    @classmethod
    def of(cls, layout: Layout, log_terms: Annotated[Floats, "nodes clusters B"]) -> _Posterior:
        """Normalise exp(log p_k + r_k) over the nodes, without overflow."""
        greatest = log_terms.max(axis=0)
        terms = stored_apart(namespace(log_terms).exp(log_terms - greatest))
        normaliser = total(terms)[0]
        of_clusters = stored_apart(terms / normaliser)
        of_rows = layout.to_rows(of_clusters.swapaxes(0, 1), -1).swapaxes(0, 1)
        return cls(of_clusters, of_rows, greatest + log(normaliser))

    def mean(self, values: Annotated[Floats, "nodes rows B"]) -> Annotated[Floats, "rows B"]:
        """Average over the nodes. One of no weight is left out, since its values may have overflowed."""
        return total(namespace(self.of_rows).where(self.of_rows > 0, self.of_rows * values, 0))[0]


def quadrature_correction(
    family: Family,
    factorisation: NestedFactorisation,
    eta: Annotated[Floats, "rows B"],
    y: Annotated[Floats, "rows B"],
    trials: Annotated[Floats, "rows 1"],
    own: Own,
    at_mode: Derivatives,
    is_precise: bool,
) -> Correction:
    """Evaluate (2) and its derivatives. `eta` is at the mode, and `is_precise` is as in `ConditionalModel`."""
    xp = namespace(eta)
    layout, z = factorisation.effects
    (level,) = factorisation.levels
    variance = level.conditional_variance[:, 0, 0]
    nodes, log_weights = _normal_rule(family.n_quadrature, eta.dtype)
    sd = stored_apart(xp.sqrt(variance.clip(min=0)))

    # (1)
    shift = nodes * stored_apart(z * layout.to_rows(sd, -1))  # e
    at_nodes = family.derivatives(eta + shift, y, trials, own)
    if is_precise:
        log_density_at_nodes = family.log_density(eta + shift, y, trials, own)
        log_density_at_mode = family.log_density(eta, y, trials, own)
    else:
        log_density_at_nodes = at_nodes.value_and_weight_slope()[0]
        log_density_at_mode = stored_apart(at_mode.value_and_weight_slope()[0])
    row_remainders = log_density_at_nodes - log_density_at_mode - shift * (at_mode.score - at_mode.weight * shift / 2)
    remainders = stored_apart(layout.cluster_sums(row_remainders.swapaxes(0, 1)).swapaxes(0, 1))
    posterior = _Posterior.of(layout, remainders + log_weights)

    def shift_moment(power: int) -> Annotated[Floats, "rows B"]:
        """The posterior mean of a power of e, summed by cluster because z is the same at every node."""
        of_effect = total(posterior.of_clusters * (nodes * sd) ** power)[0]
        return layout.to_rows(of_effect, -1) * z**power

    mean_shift = shift_moment(1)
    mean_squared_shift = shift_moment(2)

    # dC/dK = -2 mean(dr/d sd) / (2 sd), taken as zero where the variance is.
    d_remainder_d_shift = at_nodes.score - at_mode.score + at_mode.weight * shift
    d_remainder_d_sd = layout.cluster_sums(z * posterior.mean(nodes * d_remainder_d_shift))
    d_variance = -d_remainder_d_sd / xp.where(sd > 0, sd, np.inf)

    d_own = tuple(
        2 * (mean_shift * of_mode.score - posterior.mean(of_nodes.value - of_mode.value))
        for of_mode, of_nodes in zip(at_mode.in_own(), at_nodes.in_own())
    )

    return Correction(
        value=-2 * posterior.log_normaliser,
        d_psi=d_variance[:, None, None] * level.shrinkage**2,
        d_weight=-mean_squared_shift - z**2 * layout.to_rows(d_variance * variance**2, -1),
        d_eta=-2 * (mean_shift * at_mode.weight + posterior.mean(at_nodes.score - at_mode.score)),
        d_own=d_own,
    )


def _normal_rule(
    count: int, dtype: np.dtype
) -> tuple[Annotated[np.ndarray, "nodes 1 1"], Annotated[np.ndarray, "nodes 1 1"]]:
    """Gauss-Hermite nodes for a standard normal, and the logarithms of their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    log_weights = np.log(weights / weights.sum())
    return nodes.astype(dtype)[:, None, None], log_weights.astype(dtype)[:, None, None]
