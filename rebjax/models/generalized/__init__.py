"""Generalised linear mixed models, of any family, with any nested or crossed random effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from rebjax.arrays import Floats, PyTree, namespace
from rebjax.design import Design
from rebjax.models import sources
from rebjax.models.base import Demand, DevianceParts, Model, Studentizing
from rebjax.models.estimates import OK, RANK_DEFICIENT, SEPARATED, SINGULAR, Estimate
from rebjax.models.generalized.curvature import Curvature, conditional_at, curvature
from rebjax.models.generalized.likelihood import LEAST_ALPHA, TIGHT, Likelihood
from rebjax.models.generalized.meetings import Meetings, meetings_of
from rebjax.models.generalized.separation import is_separated
from rebjax.models.generalized.surface import WholeSurface
from rebjax.models.generalized.working import Working
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.models.search import Search, best_fits
from rebjax.models.starts import Free, first_fit
from rebjax.models.surface import Link, Surface
from rebjax.numerics.loops import each_lane
from rebjax.numerics.matrices import symmetric_root
from rebjax.numerics.streams import Streams

_FREE_ERROR = 0.2  # the standard error of a coefficient's free parameter
_SMALL_ERROR = 0.1  # of a row on the link's scale; with larger counts the error shrinks, and the effects do not
_RELIABLE = 0.5  # the share of an effect's variance that its prediction needs, to show the law of the effects


class _Plan(NamedTuple):
    meetings: Meetings | None
    spread: Floats
    search: Search


class Generalized(Model[_Plan]):
    """A sample's `errors` are its counts, and the layout's offset holds the X beta from which gamma is measured."""

    @classmethod
    def accepts(cls, design: Design) -> bool:
        return not design.family.has_errors

    @classmethod
    def fit(cls, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        p, structure = layout.x.shape[1], layout.structure
        meetings = meetings_of(layout, layout.z * layout.counted.scale) if structure.crossed else None
        likelihood = Likelihood(layout, meetings, np.eye(p))
        factors = [np.eye(sum(sizes))[..., None] * 0.5 / layout.counted.scale for sizes in structure.blocks]
        family, (offset, trials, _) = likelihood.family, map(np.asarray, layout.counted)
        dispersion = family.starting_dispersion(
            np.asarray(family.mean(offset)), np.asarray(sample.errors)[:, 0], trials
        )
        with np.errstate(all="ignore"):
            alpha = np.full(1, dispersion) if family.has_shape else None
            given = likelihood.at(sample.errors, np.zeros((p, 1)), factors, alpha)
            information = Working.of(likelihood, given).information()
        spread = symmetric_root(np.linalg.inv(information + 1e-4 * np.eye(p) * information.diagonal().min(initial=1)))
        likelihood = likelihood._replace(spread=spread / _FREE_ERROR)
        free = Free(
            np.append(np.zeros(p), [dispersion**0.5] * family.has_shape), _FREE_ERROR**2 / 2, n_roots=family.has_shape
        )
        stretch = max(1.0, _SMALL_ERROR / float(layout.counted.scale))
        estimate, search = first_fit(layout, likelihood.objective(sample), free, likelihood.is_large, stretch)
        theta, k = np.array(search.starts.theta), len(structure.all_entries)
        theta[k : k + p] = 0  # the caller moves the origin to the estimate
        model = cls(
            layout, _Plan(meetings, likelihood.spread, search._replace(starts=search.starts._replace(theta=theta)))
        )
        with np.errstate(all="ignore"):
            return model, model._finished(sample, estimate)

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.layout, self.plan.meetings, self.plan.spread)

    def origin(self, estimate: Estimate) -> Floats:
        return namespace(estimate.gamma).zeros_like(estimate.gamma)

    def moved(self, gamma: Floats) -> Self:
        counted = self.layout.counted
        counted = counted._replace(offset=counted.offset + counted.scale * self.layout.x @ gamma[:, 0])
        return replace(self, layout=replace(self.layout, of_counts=counted))

    def respond(self, effects: tuple[Floats, ...], estimate: Estimate, streams: Streams) -> Sample:
        structure, trials = self.layout.structure, self.layout.counted.trials[:, None]
        assert structure.family is not None
        eta, alpha = self.layout.predictor(estimate.gamma, effects), 1 / estimate.extras[0] if self.extras else None
        mean = structure.family.mean(eta)
        return Sample(structure.family.draw(streams, mean, trials, alpha, structure.most_trials), drawn=effects)

    def padded(self) -> Self:
        """With crossed factors the shapes follow from which units meet, so no two designs would share them."""
        return super().padded() if self.plan.meetings is None else self

    def footprint(self, demand: Demand, by_products: bool) -> int:
        likelihood, (rows, p), k = self.likelihood, self.layout.x.shape, len(self.plan.search.starts.theta)
        joint = 0 if likelihood.meetings is None or likelihood.is_large else 8 * likelihood.meetings.entries
        per_row = 8 + self.layout.z.shape[1] ** 2 + 6 * (likelihood.family.n_quadrature - 1) + by_products * (p + 8)
        return rows * per_row + joint + 4 * k * k

    def surface(self, sample: Sample, with_coefficients: bool) -> Surface:
        objective, unused = self.likelihood.objective(sample, 1e-4), Link(())
        return WholeSurface(self.layout, objective, unused, len(self.extras), with_coefficients, self.likelihood)

    def working(self, sample: Sample, estimate: Estimate) -> Working:
        """On the host: the linear model that this one is near to, at its modes."""
        return Working.of(self.likelihood, conditional_at(self.likelihood, sample.errors, estimate))

    def variance_by_cluster(self, sample: Sample, estimate: Estimate, gradients: np.ndarray) -> np.ndarray:
        """By the working model. Without independent clusters, the parts are those of every level's units."""
        layout, working, p = self.layout, self.working(sample, estimate), len(estimate.gamma)
        directions = np.einsum("tpB,pqB->tqB", gradients[:, :p], self._coefficient_covariance(sample, estimate))
        of_psi = np.pad(gradients[:, p : p + len(layout.structure.all_entries)], [(0, 0), (0, 1), (0, 0)])
        parts = sources.of_coefficients(layout, estimate, directions, working.scores, working.weights)
        parts = parts + sources.of_variances(layout, estimate.sigma2, working.precisions, of_psi)
        if not layout.structure.has_clusters:
            return parts
        levels = np.split(parts.swapaxes(0, 1), np.cumsum(layout.structure.units)[:-1])
        return np.asarray(sum(layout.to_top(part, level) for level, part in enumerate(levels))).swapaxes(0, 1)

    def standardised_effects(self, sample: Sample, estimate: Estimate) -> list[np.ndarray]:
        """The prediction for a unit with little information shows the discreteness of its counts, and is left out."""
        precisions = self.working(sample, estimate).precisions
        return sources.standardised(estimate, self._predicted_effects(sample, estimate), precisions, _RELIABLE)

    def deviance_parts(self, sample: Sample, estimate: Estimate) -> DevianceParts:
        likelihood = self.likelihood

        def parts(y: Floats, weights: None, estimate: Estimate) -> DevianceParts:
            xp, given = namespace(y), conditional_at(likelihood, y, estimate)._replace(is_precise=True)
            found = given.parts(given.modes(None, likelihood.reach, TIGHT[y.dtype.name]))
            of_units = sum((part[0] for part in likelihood.over_units(found.units, None)), 0 * estimate.sigma2)
            # An error in a row's predictor counts by its score, and one in the shape's own term once for every row.
            of_predictors = xp.sqrt((((1 + xp.abs(given.base)) * found.in_eta) ** 2 + found.rows**2).sum(axis=0))
            magnitude = xp.abs(of_units) + of_predictors + len(self.extras) * self.layout.counts[-1].astype(y.dtype)
            return DevianceParts(found.rows, of_units, 0 * of_units, magnitude)

        return self._in_lanes(parts, sample, estimate)

    def _on(self, layout: Layout) -> Self:
        return type(self)(layout, self.plan)

    def _solve(self, sample: Sample) -> Estimate:
        return self._finished(
            sample, best_fits(self.layout, self.likelihood.objective(sample), self.plan.search, len(self.extras))
        )

    def _finished(self, sample: Sample, estimate: Estimate) -> Estimate:
        """From the search's own form, whose extras are all the free parameters."""
        likelihood, y, status = self.likelihood, sample.errors, estimate.status
        xp, trials = namespace(estimate.deviance), self.layout.counted.trials[:, None]
        shape = tuple(1 / (root**2 + LEAST_ALPHA) for root in estimate.extras[len(estimate.gamma) :])
        for value in shape:
            status = xp.where((status == OK) & (value > 0.5 / LEAST_ALPHA), SINGULAR, status)
        separated = is_separated(
            self.layout, likelihood.family, self.layout.predictor(estimate.gamma), y, trials, sample.weights
        )
        status = xp.where(separated & (status != RANK_DEFICIENT) & xp.isfinite(estimate.deviance), SEPARATED, status)
        constant = likelihood.over_rows(likelihood.family.left_out(y, trials), sample.weights)
        return estimate._replace(deviance=estimate.deviance - 2 * constant, status=status.astype(np.int8), extras=shape)

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        likelihood = self.likelihood

        def modes(y: Floats, weights: None, estimate: Estimate) -> tuple[Floats, ...]:
            given = conditional_at(likelihood, y, estimate)
            found = given.modes(None, likelihood.reach, TIGHT[y.dtype.name])
            return tuple(u[:, :, 0] for u in given.effects.by_unit(given.effects.by_level(found)))

        return self._in_lanes(modes, sample._replace(weights=None), estimate)

    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats:
        p = len(estimate.gamma)
        return self._from_curvature(lambda found: found.covariance[:p, :p], sample, estimate)

    def _inverse_information(self, sample: Sample, estimate: Estimate) -> Floats:
        p = len(estimate.gamma)
        return self._from_curvature(lambda found: found.reported[p:, p:], sample, estimate)

    def _studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing:
        return self._from_curvature(Curvature.studentizing, sample, estimate)

    def _from_curvature(self, read: Callable[[Curvature], PyTree], sample: Sample, estimate: Estimate) -> PyTree:
        return self._in_lanes(lambda *given: read(curvature(self.likelihood, *given)), sample, estimate)

    def _in_lanes(self, function: Callable[..., PyTree], sample: Sample, estimate: Estimate) -> PyTree:
        arguments = sample.errors, sample.weights, estimate
        with np.errstate(all="ignore"):
            return each_lane(function, *arguments) if self.likelihood.is_large else function(*arguments)
