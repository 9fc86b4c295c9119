"""Crossed grouping factors with a residual variance that differs between rows.

    V = W^-1 + Z Psi Z',    with the precisions W = exp(-D delta).

W changes with the parameters, so nothing can be reduced once as in `crossed/`. A generalised model has the same
difficulty with its working weights, and this class borrows its algebra and its symbols (`generalized/effects.py`).

For any column v, let u = K Z' W v be its predicted effects and e = v - Z u its errors. Then V^-1 v = W e. With r the
residuals and Phi = (X' V^-1 X)^-1, the deviance's derivative in row i's log variance is

    1 - w_i (z_i' K z_i + e_i(r)^2 / sigma^2),

from which REML also takes w_i e_i(X) Phi e_i(X)'.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, PyTree, namespace
from rebjax.design import Design
from rebjax.models import sources
from rebjax.models.base import Demand, Effects, Model
from rebjax.models.error_starts import free_starts
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import WithExtras, information_from
from rebjax.models.generalized.crossing import Crossing
from rebjax.models.generalized.incidence import Incidence, incidence_of
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.objective import Evaluation, Held, Objective, is_deficient, profile
from rebjax.models.products import Products, products, row_count
from rebjax.models.samples import Sample
from rebjax.models.search import Search
from rebjax.models.starts import first_fit
from rebjax.numerics.loops import in_turn
from rebjax.numerics.stacks import matrix_times, product, total, transposed, weighted_units
from rebjax.numerics.sweep import sweep

_MOST_ENTRIES_FOR_MANY_STARTS = 2**16  # of one replicate's largest array

Stacks = list[Annotated[Floats, "units q k B"]]
"""One for each level, with the units in the order of `Crossing.by_level`."""


class _Plan(NamedTuple):
    incidence: Incidence
    search: Search | None = None  # None until the first fit is done


class _Solved(NamedTuple):
    """Some columns v."""

    errors: Annotated[Floats, "rows k B"]
    scores: Stacks  # Z' V^-1 v


class _Inverse:
    """V^-1 for one copy of each outermost cluster. `changes` are added to each Psi, to first order."""

    def __init__(
        self, model: UnequalCrossed, factors: Sequence[Floats], variances: Floats, changes: Sequence[Floats] = ()
    ) -> None:
        self.layout = layout = model.layout
        self.effects = Crossing(layout, layout.z[:, layout.structure.columns(len(factors) - 1)], model.plan.incidence)
        batch = max(variances.shape[1], factors[0].shape[-1])
        self.weights = namespace(variances).broadcast_to(layout.mask[:, None] / variances, (len(layout.mask), batch))
        self.factorisation = self.effects.factorise(self.weights, factors, changes)

    def solved(self, columns: Annotated[Floats, "rows k B"]) -> _Solved:
        def of_one(column: Floats) -> tuple[Floats, list[Floats]]:
            solution = self.factorisation.solve(self.effects.z_transposed_times(self.weights * column))
            scores = [stack[:, :, 0] for stack in self.effects.by_level(solution.scores)]
            return column - self.effects.z_times(solution.effects), scores

        xp, k = namespace(columns, self.weights), columns.shape[1]
        errors, scores = in_turn(of_one, xp.pad(columns, [(0, 0), (0, not k), (0, 0)]).swapaxes(0, 1), is_small=False)
        return _Solved(errors[:k].swapaxes(0, 1), [xp.moveaxis(stack[:k], 0, 2) for stack in scores])

    def counted(self, values: Annotated[Floats, "rows ... B"], copies: Floats | None) -> Floats:
        """Times the precisions, and as often as each row's outermost cluster counts."""
        return weighted_units(values, self.weights if copies is None else self.weights * self.layout.to_rows(copies, 0))

    def over_units(self, stacks: Sequence[Floats], copies: Floats | None) -> list[Annotated[Floats, "1 ... B"]]:
        if copies is not None:
            stacks = self.effects.by_outermost_cluster(stacks)
        return [total(weighted_units(stack, copies)) for stack in stacks]

    def slopes(
        self, solved: _Solved, moments: Annotated[Floats, "k k B"]
    ) -> tuple[Stacks, Annotated[Floats, "rows B"]]:
        """The derivatives of log |V| + tr(v' V^-1 v M), in each unit's Psi and in each row's log variance."""
        of_predictor, precisions = self.factorisation.variances()
        pairs = zip(precisions, solved.scores)
        in_psi = [precision - product(product(a, moments[None]), transposed(a)) for precision, a in pairs]
        squares = (product(solved.errors[:, None], moments[None])[:, 0] * solved.errors).sum(axis=1)
        return in_psi, self.layout.mask[:, None] - self.weights * (of_predictor + squares)


class UnequalCrossed(WithExtras[_Plan]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.is_crossed and design.dispersion is not None

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        model = cls(layout, _Plan(incidence_of(layout, layout.z)))
        is_dear = model.plan.incidence.n_entries > _MOST_ENTRIES_FOR_MANY_STARTS
        estimate, search = first_fit(layout, model._objective(sample), free_starts(layout, model.link), is_dear)
        return cls(layout, model.plan._replace(search=search)), model.link.finished(estimate)

    @property
    def search(self) -> Search | None:
        return self.plan.search

    @property
    def _columns(self) -> Annotated[Floats, "rows r"]:
        """D."""
        return self.layout.d

    def footprint(self, demand: Demand, by_products: bool) -> int:
        n_rows, p = self.layout.x.shape
        return (1 + by_products) * (n_rows * (12 + 6 * p) + 12 * self.plan.incidence.n_entries)

    def variance_by_cluster(self, sample: Sample, estimate: Estimate, gradients: np.ndarray) -> np.ndarray:
        """Without independent clusters, the parts are those of every level's units."""
        if self.layout.structure.has_clusters:
            return super().variance_by_cluster(sample, estimate, gradients)
        inverse = self._inverse(estimate)

        def scores_of(responses: Floats) -> list[Floats]:
            return inverse.effects.in_layout_order(inverse.solved(responses[:, None]).scores)

        vcov = self._coefficient_covariance(sample, estimate)
        precisions = self._unit_precisions(sample, estimate)
        return sources.of_units(self.layout, estimate, gradients, vcov, scores_of, precisions, inverse.weights)

    def _inverse(self, estimate: Estimate) -> _Inverse:
        return _Inverse(self, estimate.factors, self.variance_ratios(estimate))

    def _objective(self, sample: Sample, link: Link | None = None) -> Objective:
        """The log ratios have no bounds, so they are their own free forms under any link."""
        layout, copies, (n_rows, p) = self.layout, sample.weights, self.layout.x.shape
        y, reml = sample.response(layout), layout.structure.reml
        xp, dof = namespace(y, layout.x), layout.residual_dof(row_count(layout, copies))
        both = xp.concatenate([xp.broadcast_to(layout.x[..., None], (n_rows, p, y.shape[1])), y[:, None]], axis=1)

        def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
            logs = matrix_times(self._columns, free)
            inverse = _Inverse(self, factors, namespace(logs).exp(logs))
            solved = inverse.solved(both)
            precision_times = inverse.counted(solved.errors, copies)
            with_x = matrix_times(layout.x.T, precision_times)[None]
            sums = Products(with_x[:, :, :p], with_x[:, :, p:], total(y * precision_times[:, p])[0])
            of_effects = inverse.over_units(inverse.factorisation.log_determinants, copies)
            logdet = sum((part[0] for part in of_effects), self._over_rows(logs, copies)[0])
            fit = profile(sums, logdet, dof, reml, held)

            to_residuals = xp.pad(-fit.gamma, [(0, 1), (0, 0)], constant_values=1)
            moments = to_residuals[:, None] * to_residuals / fit.sigma2
            if reml:
                moments = moments + xp.pad(fit.inverse, [(0, 1), (0, 1), (0, 0)])
            in_psi, in_logs = inverse.slopes(solved, moments)
            in_free = self._over_rows(self._columns[..., None] * in_logs[:, None], copies)[0]
            return Evaluation(fit, inverse.over_units(in_psi, copies), list(in_free))

        def amplification(factors: Sequence[Floats]) -> Floats:
            """Rounding errors grow with the ratio of a unit's variance to that of its mean error."""
            rows_per_unit = (n_rows / layout.counts[:-1]).astype(layout.x.dtype)
            return sum((n * (factor**2).sum(axis=(0, 1)) for n, factor in zip(rows_per_unit, factors)), 0 * dof)

        plain_xx = (layout.x.T @ layout.x)[None, ..., None]
        plain = products(layout, layout.x, plain_xx, y, sample._replace(multipliers=None))
        return Objective(evaluate, plain.yy, dof, is_deficient(layout, plain.xx, copies), amplification)

    def _over_rows(
        self, values: Annotated[Floats, "rows ... B"], copies: Floats | None
    ) -> Annotated[Floats, "1 ... B"]:
        return total(values if copies is None else weighted_units(self.layout.top_sums(values), copies))

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> Effects:
        inverse = self._inverse(estimate)
        solved = inverse.solved(sample.residuals(self.layout, estimate.gamma)[:, None])
        pairs = zip(estimate.factors, inverse.effects.in_layout_order(solved.scores))
        return tuple(product(L[None], product(transposed(L[None]), a))[:, :, 0] for L, a in pairs)

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        inverse = self._inverse(estimate)
        return inverse.effects.in_layout_order(inverse.factorisation.variances().precisions)

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        """Each is minus half the deviance's derivative."""
        layout, inverse = self.layout, self._inverse(estimate)
        residuals = sample.residuals(layout, estimate.gamma)
        solved = inverse.solved(residuals[:, None])
        by_unit, in_logs = inverse.slopes(solved, 1 / estimate.sigma2[None, None])
        by_cluster = enumerate(inverse.effects.by_outermost_cluster(by_unit))
        in_psi = [layout.structure.in_entries(level, slope) for level, slope in by_cluster]
        squares = layout.top_sums(inverse.weights * solved.errors[:, 0] * residuals)
        in_log_variance = layout.top_sizes[:, None] - squares / estimate.sigma2
        in_log_ratios = layout.top_sums(self._columns[..., None] * in_logs[:, None])
        return namespace(squares).concatenate([*in_psi, in_log_variance[:, None], in_log_ratios], axis=1) / -2

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        """The variances move along the tangents of their exponentials, so that V is linear in all that changes."""
        layout, copies, variances = self.layout, sample.weights, self.variance_ratios(estimate)
        x = layout.x[:, : None if restricted else 0]

        def logdet_slopes(changes: Sequence[Floats], *steps: Floats) -> list[Floats]:
            growth = 1 + self._columns @ namespace(*steps).stack(steps)[:, None]
            inverse = _Inverse(self, estimate.factors, variances * growth, changes)
            solved = inverse.solved(x[..., None])
            phi = sweep(matrix_times(x.T, inverse.counted(solved.errors, copies)), x.shape[1]).inverse
            by_unit, in_logs = inverse.slopes(solved, phi)
            by_row = self._columns[..., None] * (in_logs / growth)[:, None]
            if by_cluster:
                return [*inverse.effects.by_outermost_cluster(by_unit), *layout.top_sums(by_row).swapaxes(0, 1)]
            return [*inverse.over_units(by_unit, copies), *self._over_rows(by_row, copies).swapaxes(0, 1)]

        dof = layout.top_sizes[:, None] if by_cluster else row_count(layout, copies) - x.shape[1]
        return information_from(layout, logdet_slopes, dof, n_further=len(self.extras))
