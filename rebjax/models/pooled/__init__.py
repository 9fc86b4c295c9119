"""The fast path for correlated errors over a few shared visits, without random effects: a trial's MMRM.

    y_i ~ N(X_i gamma, sigma^2 V_i),    with V_i the rows and columns of cluster i's visits in one matrix.

Clusters with the same visits have the same V, so they are pooled. `plan.py` finds those patterns, `likelihood.py`
evaluates the deviance from their sums, and `information.py` gives what standard errors need.
"""

from __future__ import annotations

from typing import NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.design import Design
from rebjax.models.base import Demand, Effects, Model
from rebjax.models.error_starts import free_starts
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import WithExtras
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.objective import Objective
from rebjax.models.pooled.information import AtEstimate
from rebjax.models.pooled.likelihood import Sums, objective_of
from rebjax.models.pooled.plan import Pooling, occasions_of, pairs_in, pooling_of
from rebjax.models.samples import Sample
from rebjax.models.search import Search
from rebjax.models.starts import first_fit
from rebjax.structures import Markov
from rebjax.structures.sheets import have_one_sheet

_MOST_PAIRS = 2000  # the information on their covariances is a matrix of that side
_MOST_MARKOV_VISITS = 12  # over more, the general solver's recursion is faster than factoring a matrix


class _Plan(NamedTuple):
    pooling: Pooling
    search: Search


class Pooled(WithExtras[_Plan]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        if design.has_effects or not (
            design.has_series and have_one_sheet(design.correlation, design.standard_timeline)
        ):
            return False
        _, by_cluster, occasions = occasions_of(design)
        if isinstance(design.correlation, Markov) and by_cluster.shape[1] > _MOST_MARKOV_VISITS:
            return False
        return len(occasions) <= _MOST_PAIRS and pairs_in(by_cluster).shape[1] <= _MOST_PAIRS

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        pooling, link = pooling_of(design, layout), Link.of(layout.structure)
        estimate, search = first_fit(layout, objective_of(layout, pooling, link, sample), free_starts(layout, link))
        return cls(layout, _Plan(pooling, search)), link.finished(estimate)

    @property
    def search(self) -> Search:
        return self.plan.search

    def footprint(self, demand: Demand, by_products: bool) -> int:
        pooling, k = self.plan.pooling, len(self.extras)
        (n_clusters, n_visits, n_features), (n_patterns, n_pairs) = (
            pooling.features.shape,
            pooling.pairs.in_pattern.shape,
        )
        n_sums = n_patterns * n_visits**2 * (8 + n_features + demand.weighted * n_features**2)
        solving = n_sums + 4 * (n_visits * n_features) ** 2 + 4 * k * k + 2 * k * n_pairs
        for_by_products = 4 * n_pairs**2 + n_clusters * (n_visits**2 + 3 * n_pairs + 3 * k)
        return 3 * len(self.layout.mask) + solving + by_products * for_by_products

    def _objective(self, sample: Sample, link: Link | None = None) -> Objective:
        return objective_of(self.layout, self.plan.pooling, link or self.link, sample, self.fewest_clusters)

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> Effects:
        batch = max(sample.errors.shape[1], len(estimate.sigma2))
        return (namespace(estimate.sigma2).zeros((len(self.layout.sizes), 0, batch), self.layout.x.dtype),)

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        return [effects[:, :, None][:, :, :0] for effects in self._predicted_effects(sample, estimate)]

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        residuals = sample.residuals(self.layout, estimate.gamma)
        return AtEstimate(self.layout, self.plan.pooling, estimate).scores(residuals)

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        pooling = self.plan.pooling
        at_estimate = AtEstimate(self.layout, pooling, estimate)
        if by_cluster:
            return at_estimate.information_by_cluster()
        sums = Sums.of(pooling, 0 * self.layout.mask[:, None], sample.weights)
        return at_estimate.restricted_information(sums) if restricted else at_estimate.information(sums.counts)
