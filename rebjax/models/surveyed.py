"""A model of survey data, fitted by pseudo-likelihood (Pfeffermann and others 1998; Rabe-Hesketh and Skrondal 2006).

With W a cluster's weight, and w a row's within it,

    log L = sum over the clusters of W log integral of prod f(y | u)^w phi(u) du.

An *inner* model maximises that. It takes W as it takes a resample's weights. A Gaussian row's w is a precision that
also counts towards the number of rows, and a binomial row's multiplies its successes and its trials.

The estimates' covariance is a sandwich. With t the sum of W times the clusters' influences in a sampling unit, it is

    sum over the strata of n / (n - 1) sum over their n units of (t - mean t) (t - mean t)'.

The file's own replicate weights give the sum of scale (estimate* - estimate) (estimate* - estimate)' in its place.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any, NamedTuple, NoReturn, Self

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.design import Design
from rebjax.design.basis import Basis
from rebjax.errors import DataError, InputError
from rebjax.models.base import Demand, Effects, Linearised, Model, Rows, Seconds, Studentizing
from rebjax.models.estimates import NOT_CONVERGED, OK, Estimate
from rebjax.models.generalized import Generalized
from rebjax.models.generalized.separation import separation_of
from rebjax.models.layout import Layout
from rebjax.models.nested import Nested
from rebjax.models.samples import Sample
from rebjax.models.standard import Standard
from rebjax.numerics.loops import each_lane_apart
from rebjax.numerics.stacks import quadratic_forms

_RIDGE = 1e-10  # of each variance, since a sandwich has no more rank than there are sampling units
_FLOATS_AT_ONCE = 2**24


class _Plan(NamedTuple):
    inner: Model
    covariance: Annotated[Floats, "n n 1"]  # of the observed fit


class Surveyed(Model[_Plan]):
    """A sample's `weights` are a replicate's factors."""

    has_reml = False
    has_likelihood = False
    deviance_tolerance = 1e-5

    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.survey is not None

    @classmethod
    def standardise(cls, design: Design, basis: Basis, reml: bool) -> Standard:
        """The clusters' weights get a mean of 1."""
        assert design.survey is not None
        standard = _inner_class(design).standardise(design, basis, reml=False)
        row_weights, cluster_weights = design.survey[:2]
        shift = 0.0
        if design.is_additive:
            n_rows = row_weights @ cluster_weights[design.levels[0].codes]
            shift = n_rows * np.log(standard.scale**2 * design.mean_weight)
        return standard._replace(deviance_shift=shift, deviance_scale=float(cluster_weights.mean()))

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        inner_layout = layout
        if layout.of_counts is not None:
            counted = layout.counted._replace(trials=layout.counted.trials * layout.survey.row_weights)
            inner_layout = replace(layout, of_counts=counted)
        inner, estimate = _inner_class(design).fit(design, inner_layout, _for_inner(layout, sample))
        model = cls(layout, _Plan(inner.for_weights(), np.zeros((0, 0, 1))))
        if not OK <= estimate.status[0] < NOT_CONVERGED:
            return model, estimate
        estimate = model._with_constants(sample, estimate)
        is_replicated = layout.survey.factors is not None
        covariance = model._by_replicates(sample, estimate) if is_replicated else model._sandwich(sample, estimate)
        return cls(layout, model.plan._replace(covariance=covariance)), estimate

    @classmethod
    def require_maximum(cls, design: Design, status: int) -> None:
        _inner_class(design).require_maximum(design, status)
        if status < OK:
            found = separation_of(design)
            raise DataError(
                f"{found.in_words if found else 'The data are nearly separated.'} A survey fit has no likelihood "
                "ratio by which to judge that. Drop the term, or merge levels."
            )

    # The covariance.

    def influences(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "outermost n B"]:
        of_one_copy = self.plan.inner.influences(_for_inner(self.layout, sample), estimate)
        return of_one_copy * self.layout.survey.cluster_weights[:, None, None]

    def _sandwich(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "n n B"]:
        survey = self.layout.survey
        totals = survey.psus.sums(self.influences(sample, estimate))
        n = survey.stratum_sizes.astype(totals.dtype)[:, None, None]
        centred = totals - survey.strata.spread(survey.strata.sums(totals) / n)
        factor = survey.strata.spread(n / (n - 1).clip(min=1))
        return _with_ridge(namespace(totals).einsum("uaB,ubB->abB", factor * centred, centred))

    def _by_replicates(self, sample: Sample, estimate: Estimate) -> Annotated[np.ndarray, "n n 1"]:
        """On the host. They are fitted as one batch, or in parts if memory asks for that."""
        factors, scales = np.asarray(self.layout.survey.factors), np.asarray(self.layout.survey.scales)
        n_parts = min(1 + len(scales) * self.footprint(Demand(weighted=True), False) // _FLOATS_AT_ONCE, len(scales))
        model = self.moved(estimate.gamma - self.origin(estimate))
        with np.errstate(all="ignore"):
            fits = [model._solve(sample._replace(weights=part)) for part in np.array_split(factors, n_parts, axis=1)]
        status = np.concatenate([fit.status for fit in fits])
        if len(failed := np.flatnonzero((status < OK) | (status >= NOT_CONVERGED))):
            raise DataError(
                f"{len(failed)} of the {len(status)} replicates have no finite fit, first number {failed[0] + 1}, as "
                "when all the rows or events of a level have the weight zero. Merge rare levels, or drop their term."
            )
        structure = self.layout.structure
        deviations = np.hstack([fit.vector(structure) for fit in fits])
        deviations -= estimate._replace(gamma=self.origin(estimate)).vector(structure)
        return np.asarray(_with_ridge(((scales * deviations) @ deviations.T)[..., None]))

    def parameter_covariance(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "n n B"]:
        """A replicate keeps one unit of a stratum of two, which shows no variance. So it gets the fit's covariance."""
        if sample.weights is None and self.layout.survey.factors is None:
            return each_lane_apart(lambda y, fit: self._sandwich(Sample(y), fit), sample.errors, estimate)
        covariance = self.plan.covariance
        return namespace(covariance, estimate.gamma).broadcast_to(
            covariance, (*covariance.shape[:2], len(estimate.status))
        )

    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats:
        p = len(estimate.gamma)
        return self.parameter_covariance(sample, estimate)[:p, :p]

    def _inverse_information(self, sample: Sample, estimate: Estimate) -> Floats:
        p = len(estimate.gamma)
        return self.parameter_covariance(sample, estimate)[p:, p:]

    def _studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing:
        p, covariance = len(estimate.gamma), self.parameter_covariance(sample, estimate)
        return Studentizing(covariance[:p, :p], covariance[p:, p:], 0 * covariance[p:, 0])

    def contrast_variances(
        self, sample: Sample, estimate: Estimate, contrasts: np.ndarray, cautious: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The degrees of freedom are the design's.

        If they are to be `cautious`, they fall as the sampling units' shares in the variance grow unequal: those
        units are worth (sum of the shares)^2 / (sum of their squares) equal ones.
        """
        survey = self.layout.survey
        variance = np.asarray(quadratic_forms(contrasts, self._coefficient_covariance(sample, estimate)))
        dof = np.full(variance.shape, float(survey.dof))
        if not cautious:
            return variance, dof
        gradients = np.pad(contrasts, [(0, 0), (0, len(self.plan.covariance) - contrasts.shape[1]), (0, 0)])
        shares = np.asarray(survey.psus.sums(self.variance_by_cluster(sample, estimate, gradients).swapaxes(0, 1)))
        n_effective = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0).clip(min=np.finfo(float).tiny)
        per_unit = survey.dof / (len(shares) - 1)
        return variance, np.minimum(dof, per_unit * (n_effective - 1)).clip(min=1)

    def variance_by_cluster(self, sample: Sample, estimate: Estimate, gradients: np.ndarray) -> np.ndarray:
        """By the weights and the model, since the clusters' own influences are too noisy to tell which matter."""
        parts = self.plan.inner.variance_by_cluster(_unweighted(self.layout, sample), estimate, gradients)
        return np.asarray(parts * self.layout.survey.cluster_weights[:, None] ** 2)

    # What the inner model does.

    def _solve(self, sample: Sample) -> Estimate:
        return self._with_constants(sample, self.plan.inner._solve(_for_inner(self.layout, sample)))

    def _with_constants(self, sample: Sample, estimate: Estimate) -> Estimate:
        """The inner model's binomial coefficients are those of the weighted counts."""
        layout = self.layout
        if layout.of_counts is None:
            return estimate
        y, n, w = sample.errors, layout.counted.trials[:, None], layout.survey.row_weights[:, None]
        left_out = layout.structure.family.left_out
        by_cluster = layout.top_sums(left_out(w * y, w * n) - w * left_out(y, n))
        return estimate._replace(deviance=estimate.deviance + 2 * (_weights(layout, sample) * by_cluster).sum(axis=0))

    def refit(self, responses: Rows, weights: Floats | None = None) -> Estimate:
        """The inner model takes weights with only one response at a time."""

        def of_one(response: Floats) -> Estimate:
            sample = Sample(response, weights=weights)
            weighted = _for_inner(self.layout, sample)
            return self._with_constants(sample, self.plan.inner.refit(weighted.errors, weighted.weights))

        return each_lane_apart(of_one, responses)

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> Effects:
        return self.plan.inner._predicted_effects(_unweighted(self.layout, sample), estimate)

    def means(self, estimate: Estimate, effects: Effects) -> Rows:
        return self.plan.inner.means(estimate, effects)

    def innovations(self, sample: Sample, estimate: Estimate) -> Rows | None:
        """None, since weighted residuals have no common law to diagnose."""
        return None

    def linearised(self, sample: Sample, estimate: Estimate) -> Linearised:
        return self.plan.inner.linearised(_unweighted(self.layout, sample), estimate)

    def standardised_effects(self, sample: Sample, estimate: Estimate) -> list[np.ndarray]:
        return self.plan.inner.standardised_effects(_unweighted(self.layout, sample), estimate)

    def origin(self, estimate: Estimate) -> Floats:
        return self.plan.inner.origin(estimate)

    def moved(self, gamma: Floats) -> Self:
        inner, layout = self.plan.inner.moved(gamma), self.layout
        if layout.of_counts is not None:
            layout = replace(layout, of_counts=layout.counted._replace(offset=inner.layout.counted.offset))
        return type(self)(layout, self.plan._replace(inner=inner))

    def footprint(self, demand: Demand, by_products: bool) -> int:
        return self.plan.inner.footprint(Demand(weighted=True), by_products)

    def seconds(self, demand: Demand) -> Seconds:
        return self.plan.inner.seconds(Demand(weighted=True))

    # What would need a true likelihood. The public calls refuse before they come here.

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError("This needs a true likelihood, and a survey fit has only a pseudo-likelihood.")

    respond = objective = free_parameters = finished = deviance_parts = surface = _refuse


def _inner_class(design: Design) -> type[Model]:
    return Nested if design.is_additive else Generalized


def _weights(layout: Layout, sample: Sample) -> Annotated[Floats, "outermost B"]:
    own = layout.survey.cluster_weights[:, None]
    return own if sample.weights is None else own * sample.weights


def _unweighted(layout: Layout, sample: Sample) -> Sample:
    """With the rows' weights alone. A Gaussian response has them already, in its standard units."""
    return Sample(sample.errors if layout.of_counts is None else sample.errors * layout.survey.row_weights[:, None])


def _for_inner(layout: Layout, sample: Sample) -> Sample:
    return _unweighted(layout, sample)._replace(weights=_weights(layout, sample))


def _with_ridge(covariance: Annotated[Floats, "n n B"]) -> Annotated[Floats, "n n B"]:
    return covariance * (1 + _RIDGE * np.eye(len(covariance), dtype=covariance.dtype)[..., None])
