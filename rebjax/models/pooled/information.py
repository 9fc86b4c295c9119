"""Scores and expected information, first on the pairs' covariances and then, by the chain rule, on the parameters.

A cluster's information on the covariances ab and cd is (W_ac W_bd + W_ad W_bc) / 4, times both multiplicities.
REML's information on two parameters is

    (tr(W V_j W V_l) - 2 tr(W K W V_j W V_l) + tr(Phi P_j Phi P_l)) / 2,

where Phi = (X' V^-1 X)^-1, K sums X_i Phi X_i', and P_j = X' W V_j W X (Kenward and Roger 1997).
"""

from __future__ import annotations

from functools import cached_property
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.pooled.likelihood import ByPair, Covariance, Matrices, Sums, as_matrices, by_visit
from rebjax.models.pooled.plan import Pooling
from rebjax.numerics.loops import derivatives_at_zero, in_turn, stored
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import product, transposed, weighted_units
from rebjax.numerics.sweep import sweep

Information = Annotated[Floats, "1 k k B"]


class AtEstimate:
    """The k parameters are log sigma^2 and the extras."""

    def __init__(self, layout: Layout, pooling: Pooling, estimate: Estimate) -> None:
        self.layout, self.pooling, self.pairs, self.estimate = layout, pooling, pooling.pairs, estimate
        self.covariance = Covariance(layout, pooling, estimate.extra_values)
        self.inverses, _ = self.covariance.inverted()

    @cached_property
    def jacobian(self) -> Annotated[Floats, "1 k pairs B"]:
        values = self.estimate.extra_values
        directions = namespace(values).eye(len(values), dtype=values.dtype)
        in_extras = derivatives_at_zero(
            lambda change: Covariance(self.layout, self.pooling, values + change[:, None]).by_pair, directions
        )
        return stored(namespace(values).concatenate([self.covariance.by_pair[None], in_extras])[None])

    def scores(self, residuals: Annotated[Floats, "rows B"]) -> Annotated[Floats, "clusters k B"]:
        """In a cluster's V, its log-likelihood has the derivative (W r r' W / sigma^2 - W) / 2."""
        patterns, (a, b) = self.pooling.patterns, self.pairs.visits
        weighted = product(patterns.spread(self.inverses), by_visit(self.pooling, residuals)[:, :, None])
        by_visits = stored(weighted[:, :, 0].swapaxes(0, 1))
        squares = take(by_visits, a) * take(by_visits, b) * patterns.spread(self.pairs.in_pattern).T[..., None]
        in_pairs = squares / self.estimate.sigma2 - patterns.spread(self._by_pair(self.inverses)).swapaxes(0, 1)
        in_pairs = stored(in_pairs * self.pairs.multiplicity[:, None, None] / 2)
        return product(self.jacobian, in_pairs[None])[0].swapaxes(0, 1)

    def information(self, counts: Annotated[Floats, "patterns B"]) -> Information:
        by_pair = self._by_pair(self.inverses)
        return self._traces(weighted_units(by_pair, counts), by_pair) / 2

    def information_by_cluster(self) -> Annotated[Floats, "clusters k k B"]:
        by_pattern = in_turn(lambda own: self._traces(own[None], own[None])[0], self._by_pair(self.inverses), False)
        return self.pooling.patterns.spread(by_pattern / 2)

    def restricted_information(self, sums: Sums) -> Information:
        inverses, p = self.inverses, self.layout.x.shape[1]
        phi = sweep(sums.xx(inverses)[0], p).inverse
        leverages = product(product(inverses, sums.sandwiched(phi)), inverses)
        first_two = self._traces(
            self._by_pair(weighted_units(inverses, sums.counts) - 2 * leverages), self._by_pair(inverses)
        )

        def phi_times_p(slope: ByPair) -> Annotated[Floats, "p p B"]:
            middle = product(product(inverses, as_matrices(self.pooling, slope)), inverses)
            return product(phi[None], sums.xx(middle))[0]

        each = in_turn(phi_times_p, self.jacobian[0], is_small=False)
        left, right = (part.reshape(1, len(each), p * p, each.shape[-1]) for part in (each, each.swapaxes(1, 2)))
        return (first_two + product(left, transposed(right))) / 2

    def _by_pair(self, matrices: Matrices) -> Annotated[Floats, "patterns pairs B"]:
        """With zeros for the pairs that a pattern lacks."""
        (a, b), (n_patterns, m) = self.pairs.visits, self.pooling.attends.shape
        flat = stored(matrices.reshape(n_patterns, m * m, -1).swapaxes(0, 1))
        return stored(take(flat, a * m + b).swapaxes(0, 1) * self.pairs.in_pattern[..., None])

    def _traces(self, left: Annotated[Floats, "n pairs B"], right: Annotated[Floats, "n pairs B"]) -> Information:
        """The sum of tr(A V_j B V_l) over some symmetric matrices A and B."""
        outer = product(transposed(left[None]), right[None])[0]
        outer = namespace(outer).pad(outer + outer.swapaxes(0, 1), [(0, 1), (0, 1), (0, 0)])
        flat, side = stored(outer.reshape(len(outer) ** 2, -1)), np.int32(len(outer))
        one_way, other_way = (take(flat, first * side + second) for first, second in self.pairs.crossed)
        jacobian = self.jacobian * self.pairs.multiplicity[:, None] / 2
        return product(stored(product(jacobian, stored(one_way + other_way)[None])), transposed(jacobian))
