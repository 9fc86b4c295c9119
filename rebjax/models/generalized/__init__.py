"""Generalised linear mixed models, of any family, with any nested or crossed random effects.

    y | u ~ family(mean, own),    link(mean) = offset + X gamma + Z u,    u ~ N(0, Psi).

The fit maximises an approximation to the likelihood, with u integrated out. In the order to read them:

    effects       the symbols, and the algebra of Z, which `nesting` and `crossing` (with `incidence`) carry out
    laplace       the conditional modes, the deviance and its gradient; `quadrature` refines them
    likelihood    their sums, as a search takes them; `start` prepares the first search, and `surface` serves profiles
    curvature     the covariance of the estimates
    working       the linear mixed model that a fit resembles
    separation    data whose estimates are infinite
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Annotated, NamedTuple, Self

import numpy as np

from rebjax.common.arrays import Floats, PyTree, namespace
from rebjax.design import Design
from rebjax.design.basis import Basis
from rebjax.errors import DataError
from rebjax.families.parts import LEAST_DISPERSION, Own
from rebjax.models import sources
from rebjax.models.base import Demand, DevianceParts, Linearised, Model, Runaways, Seconds, Studentizing
from rebjax.models.estimates import (
    BOUNDARY,
    NOT_CONVERGED,
    OK,
    RANK_DEFICIENT,
    SEPARATED,
    SINGULAR,
    Estimate,
    may_be_infinite,
)
from rebjax.models.generalized.curvature import Curvature, curvature
from rebjax.models.generalized.incidence import Incidence
from rebjax.models.generalized.likelihood import (
    EXACT_TOLERANCE,
    HOST_TOLERANCE,
    REFIT_ROUGHNESS,
    Likelihood,
)
from rebjax.models.generalized.separation import (
    is_separated,
    require_decisions,
    require_mixed_clusters,
    runaways_of,
    separation_of,
)
from rebjax.models.generalized.start import first_guess, prepare_search
from rebjax.models.generalized.surface import WholeSurface
from rebjax.models.generalized.working import Working
from rebjax.models.layout import Counted, Layout
from rebjax.models.link import Link
from rebjax.models.objective import Objective
from rebjax.models.samples import Sample
from rebjax.models.search import Search, refits
from rebjax.models.standard import Standard
from rebjax.models.starts import first_fit
from rebjax.models.surface import Surface
from rebjax.numerics.loops import each_lane
from rebjax.numerics.stacks import quadratic_forms
from rebjax.numerics.streams import Streams
from rebjax.runtime.stages import is_staging

_SMALL_ERROR = 0.1  # of a row on the link's scale; with more informative rows it shrinks, and the effects do not
_RELIABLE = 0.5  # the share of an effect's variance that its prediction needs, to show the law of the effects

# Roughly how many arrays of each size a replicate keeps alive at once.
_ROW_ARRAYS = 8  # for the fit, and as many again for its by-products
_ROW_ARRAYS_PER_NODE = 6  # of quadrature, after the first
_ROW_ARRAYS_PER_OWN = 3  # for each of a row's own values, after the first
_CROSSED_ARRAYS = 8  # of the size of a crossed design's largest
_SEARCH_MATRICES = 4  # of the size of the inverse Hessian
_ROW_PASSES = 3.5  # how many times as long as a Gaussian model's NumPy takes over each of those, without a shape


class _Plan(NamedTuple):
    incidence: Incidence | None  # as in `Likelihood`, and so is the next
    free_to_gamma: Annotated[Floats, "p p"]
    search: Search


class Generalized(Model[_Plan]):
    """A sample's `errors` are its responses, and the layout's offset holds the X beta from which gamma is measured."""

    has_reml = False
    deviance_tolerance = 1e-5

    @classmethod
    def accepts(cls, design: Design) -> bool:
        return not design.family.has_errors

    @classmethod
    def standardise(cls, design: Design, basis: Basis, reml: bool) -> Standard:
        """The response stays as it is, and the linear predictor gets the units. There is no REML."""
        require_decisions(design)
        gamma, scale = first_guess(design, basis.Q)
        counted = Counted(design.offset + basis.Q @ gamma, design.trials, np.array(scale))
        ones = np.ones(len(design.y))
        return Standard(basis.transform @ gamma, scale, design.counts, design.per_count, ones, False, 0.0, counted)

    @classmethod
    def require_maximum(cls, design: Design, status: int) -> None:
        separation = None if OK <= status < NOT_CONVERGED else separation_of(design)
        if separation and (separation.is_complete or status >= NOT_CONVERGED):
            raise DataError(f"{separation.in_words} Drop the term, merge levels, or leave out those rows.")
        require_mixed_clusters(design)
        if status >= NOT_CONVERGED and design.zeros:
            raise DataError(
                f"No maximum of the likelihood was found. The data may not tell the {design.zeros.argument} from the "
                "family's own zeros, or a variance may be infinite. Leave it out, or give it fewer terms."
            )
        if status >= NOT_CONVERGED:
            raise DataError(
                f"No maximum of the likelihood was found. A variance may be infinite, as when {design.response!r} "
                f"never varies within a cluster of {design.groups[-1]!r}. Simplify the model, or analyse the "
                "clusters' outcomes."
            )

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        """On the host: fit the observed response, and plan the refits to start from there."""
        likelihood, free = prepare_search(layout, sample.errors)
        stretch = max(1.0, _SMALL_ERROR / float(layout.counted.scale))
        estimate, search = first_fit(layout, likelihood.objective(sample), free, likelihood.is_large, stretch)

        # The caller moves the origin of gamma to the estimate, so refits start from a gamma of zero.
        n_psi = len(layout.structure.all_entries)
        theta = np.array(search.starts.theta)
        theta[n_psi : n_psi + layout.x.shape[1]] = 0
        search = search._replace(starts=search.starts._replace(theta=theta))

        model = cls(layout, _Plan(likelihood.incidence, likelihood.free_to_gamma, search))
        if estimate.status[0] >= NOT_CONVERGED:
            return model, estimate
        with np.errstate(all="ignore"):
            return model, model.finished(sample, estimate)

    def runaways(self, design: Design, sample: Sample, estimate: Estimate) -> Runaways:
        if not may_be_infinite(estimate.status[0]):
            return Runaways()
        return runaways_of(design, self.likelihood.rows(sample.errors), np.asarray(estimate.extra_values))

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.layout, self.plan.incidence, self.plan.free_to_gamma)

    def origin(self, estimate: Estimate) -> Annotated[Floats, "p B"]:
        """Zero: no part of gamma can be subtracted from responses that are not a mean plus an error."""
        return namespace(estimate.gamma).zeros_like(estimate.gamma)

    def moved(self, gamma: Annotated[Floats, "p 1"]) -> Self:
        """Measure the coefficients from this gamma, by taking X gamma into the offset."""
        counted = self.layout.counted
        counted = counted._replace(offset=counted.offset + counted.scale * self.layout.x @ gamma[:, 0])
        return replace(self, layout=replace(self.layout, of_counts=counted))

    @property
    def takes_row_weights(self) -> bool:
        return True

    def reweighted(self, weights: Annotated[Floats, "rows"]) -> Self:
        layout = self.layout.of_present(weights > 0)
        trials = (layout.counted.trials * weights).round()
        return replace(self, layout=replace(layout, of_counts=layout.counted._replace(trials=trials)))

    def respond(
        self, effects: tuple[Annotated[Floats, "units q B"], ...], estimate: Estimate, streams: Streams
    ) -> Sample:
        """Draw each row's response from its family, given the effects."""
        structure = self.layout.structure
        family = structure.family
        trials = self.layout.counted.trials[:, None]
        eta = self.layout.predictor(estimate.gamma, effects)
        return Sample(family.draw(streams, eta, trials, self._own(estimate), structure.most_trials), drawn=effects)

    def means(self, estimate: Estimate, effects: tuple[Floats, ...]) -> Annotated[Floats, "rows B"]:
        return self.layout.structure.family.expected(
            self.layout.predictor(estimate.gamma, effects), self._own(estimate)
        )

    def _own(self, estimate: Estimate) -> Own:
        return self.layout.structure.own.by_row(estimate.extra_values, self.layout.d)

    def refit(self, responses: Annotated[Floats, "rows B"], weights: Floats | None = None) -> Estimate:
        """In single precision the search's own deviance is too rough to report, so it is worked out again."""
        sample = Sample(responses, weights=weights)
        estimate = self.solve(sample)
        if estimate.deviance.dtype == np.float64 or weights is not None:
            return estimate
        parts = self.deviance_parts(sample, estimate)
        return estimate._replace(deviance=parts.rows.sum(axis=0) + parts.units)

    def padded(self) -> Self:
        """Pad a nested design only. Crossed shapes follow from which units share rows, so no two designs share them."""
        return replace(self, layout=self.layout.padded()) if self.plan.incidence is None else self

    @property
    def search(self) -> Search:
        return self.plan.search

    def footprint(self, demand: Demand, by_products: bool) -> int:
        """Roughly how many floats one replicate keeps alive."""
        likelihood = self.likelihood
        n_rows, p = self.layout.x.shape
        n_parameters = len(self.plan.search.starts.theta)
        extra_nodes = likelihood.family.n_quadrature - 1
        n_further = max(sum(part.n_values for part in self.layout.structure.own.parts) - 1, 0)
        per_row = _ROW_ARRAYS + self.layout.z.shape[1] ** 2 + (_ROW_ARRAYS_PER_NODE + n_further) * extra_nodes
        per_row += _ROW_ARRAYS_PER_OWN * n_further
        if by_products:
            per_row += p + self.layout.d.shape[1] + _ROW_ARRAYS
        n_floats = n_rows * per_row + _SEARCH_MATRICES * n_parameters**2
        if likelihood.incidence is not None and not likelihood.is_large:
            n_floats += _CROSSED_ARRAYS * likelihood.incidence.n_entries
        return n_floats

    def surface(self, sample: Sample, with_coefficients: bool) -> Surface:
        """On the host: the deviance of these responses at any parameters."""
        objective = self.likelihood.objective(sample, HOST_TOLERANCE)
        return WholeSurface(
            self.layout, objective, Link(()), len(self.extras), with_coefficients, self.likelihood, sample.errors
        )

    def working(self, sample: Sample, estimate: Estimate) -> Working:
        """On the host: the linear model that this one is near to, at its modes."""
        return Working.of(self.likelihood, self.likelihood.at_estimate(sample.errors, estimate))

    def contrast_variances(
        self, sample: Sample, estimate: Estimate, contrasts: Annotated[np.ndarray, "terms p B"], cautious: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tests are z tests, as in lme4. The cautious degrees of freedom are those of the working model."""
        covariance = self.coefficient_covariance(sample, estimate)
        variance = np.asarray(quadratic_forms(contrasts, covariance))
        if not cautious:
            return variance, np.full(variance.shape, np.inf)
        return variance, self.working(sample, estimate).degrees_of_freedom(contrasts, covariance)

    def linearised(self, sample: Sample, estimate: Estimate) -> Linearised:
        working = self.working(sample, estimate)
        return Linearised(working.weights, working.residuals, working.leverage, working.compensation())

    def innovations(self, sample: Sample, estimate: Estimate) -> None:
        return None

    def variance_by_cluster(
        self, sample: Sample, estimate: Estimate, gradients: Annotated[np.ndarray, "terms parameters B"]
    ) -> Annotated[np.ndarray, "terms outermost B"]:
        """Share out some terms' variances among the outermost clusters, by the working model.

        Without independent clusters, the shares are those of every level's units.
        """
        layout = self.layout
        p = len(estimate.gamma)
        n_psi = len(layout.structure.all_entries)
        working = self.working(sample, estimate)

        directions = np.einsum("tpB,pqB->tqB", gradients[:, :p], self._coefficient_covariance(sample, estimate))
        through_gamma = sources.of_coefficients(layout, estimate, directions, working.scores, working.weights)
        d_variances = np.pad(gradients[:, p : p + n_psi], [(0, 0), (0, 1), (0, 0)])  # zero in a residual variance
        through_psi = sources.of_variances(layout, estimate.sigma2, working.precisions, d_variances)
        by_unit = through_gamma + through_psi
        if not layout.structure.has_clusters:
            return by_unit

        by_level = np.split(by_unit.swapaxes(0, 1), np.cumsum(layout.structure.units)[:-1])
        by_cluster = sum(layout.to_top(shares, level) for level, shares in enumerate(by_level))
        return np.asarray(by_cluster).swapaxes(0, 1)

    def standardised_effects(self, sample: Sample, estimate: Estimate) -> list[Annotated[np.ndarray, "units q B"]]:
        """The conditional modes over their standard deviations.

        The mode of a unit with little information shows the law of its responses, and is left out.
        """
        precisions = self.working(sample, estimate).precisions
        return sources.standardised(estimate, self._predicted_effects(sample, estimate), precisions, _RELIABLE)

    def deviance_parts(self, sample: Sample, estimate: Estimate) -> DevianceParts:
        """The deviance in pieces that lose few digits, with the size of its rounding error."""
        likelihood = self.likelihood

        def parts(y: Floats, weights: None, estimate: Estimate) -> DevianceParts:
            xp = namespace(y)
            conditional = likelihood.at_estimate(y, estimate)._replace(is_precise=True)
            contributions = conditional.contributions(likelihood.exact_modes(conditional, y.dtype))
            of_rows = contributions.row_deviances
            of_levels = likelihood.sum_units(contributions.unit_deviances, None)
            of_units = sum((of_level[0] for of_level in of_levels), 0 * estimate.sigma2)

            # An error in a row's predictor enters by its score, and one in the shape's own term once for every row.
            through_predictor = (1 + xp.abs(conditional.fixed_predictor)) * contributions.d_deviance_d_eta
            row_errors = xp.sqrt((through_predictor**2 + of_rows**2).sum(axis=0))
            shape_errors = bool(self.extras) * self.layout.counts[-1].astype(y.dtype)
            magnitude = xp.abs(of_units) + row_errors + shape_errors
            return DevianceParts(of_rows, of_units, logdet=0 * of_units, magnitude=magnitude)

        return self._over_replicates(parts, sample, estimate)

    def coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "p p B"]:
        """The rest of `studentizing` adds little to the cost of the Hessian, so a job has one stage for both."""
        if is_staging():
            return self.studentizing(sample, estimate).vcov
        return self._coefficient_covariance(sample, estimate)

    def seconds(self, demand: Demand) -> Seconds:
        """An evaluation passes over the rows many times, and the Hessian takes one for each parameter."""
        evaluation, refit, _ = (_ROW_PASSES * (1 + bool(self.extras)) * part for part in super().seconds(demand))
        return Seconds(evaluation, refit, (2 + len(self.search.starts.theta)) * evaluation)

    def _in_shared_form(self, sample: Sample) -> tuple[Self, Sample]:
        """Every replicate gets a response and weights of its own. Only the plan holds a null's variance at zero."""
        structure, y, weights = self.layout.structure, sample.errors, sample.weights
        if structure.has_clusters:
            weights = np.ones((structure.units[0], y.shape[1])) if weights is None else weights
            y = np.broadcast_to(y, (len(y), weights.shape[1]))
        layout = replace(self.layout, structure=replace(structure, without_effects=False))
        return replace(self, layout=layout), Sample(y, weights=weights)

    def _solve(self, sample: Sample) -> Estimate:
        objective_of = partial(self.likelihood.objective, roughness=REFIT_ROUGHNESS)
        estimate = refits(
            self.layout, objective_of, sample, self.plan.search, int(self.layout.structure.own.is_root.sum())
        )
        return self.finished(sample, estimate)

    def objective(self, sample: Sample) -> Objective:
        return self.likelihood.objective(sample, EXACT_TOLERANCE[sample.errors.dtype.name])

    def free_parameters(self, estimate: Estimate) -> Annotated[Floats, "free B"]:
        return self.likelihood.to_free(estimate)

    def finished(self, sample: Sample, estimate: Estimate) -> Estimate:
        """Give a search's estimate, whose extras are all the free parameters, its true ones, status and deviance."""
        xp = namespace(estimate.deviance)
        layout, likelihood = self.layout, self.likelihood
        own = layout.structure.own
        y, trials = sample.errors, layout.counted.trials[:, None]
        rows = likelihood.rows(y, sample.weights)

        natural = own.from_free(estimate.extra_values[len(estimate.gamma) :])
        extras, is_at_boundary = own.settled(own.reported(natural), rows)
        status = estimate.status
        for value, is_root in zip(natural, own.is_root):
            if is_root:
                status = xp.where((status == OK) & (value < 2 * LEAST_DISPERSION), SINGULAR, status)
        status = xp.where(is_at_boundary & (status < NOT_CONVERGED), BOUNDARY, status)

        separated = is_separated(layout, layout.predictor(estimate.gamma), own.by_row(extras, layout.d), rows)
        status = xp.where(separated & (status != RANK_DEFICIENT) & xp.isfinite(estimate.deviance), SEPARATED, status)

        deviance = estimate.deviance - 2 * likelihood.sum_rows(likelihood.family.left_out(y, trials), sample.weights)
        return estimate._replace(deviance=deviance, status=status.astype(np.int8), extras=tuple(extras))

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Annotated[Floats, "units q B"], ...]:
        """Each level's conditional modes."""
        likelihood = self.likelihood

        def modes(y: Floats, weights: None, estimate: Estimate) -> tuple[Floats, ...]:
            conditional = likelihood.at_estimate(y, estimate)
            by_level = conditional.effects.by_level(likelihood.exact_modes(conditional, y.dtype))
            return tuple(stack[:, :, 0] for stack in conditional.effects.in_layout_order(by_level))

        return self._over_replicates(modes, sample._replace(weights=None), estimate)

    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "p p B"]:
        p = len(estimate.gamma)
        return self._from_curvature(lambda curvature: curvature.covariance[:p, :p], sample, estimate)

    def _inverse_information(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "k k B"]:
        p = len(estimate.gamma)
        return self._from_curvature(lambda curvature: curvature.reported[p:, p:], sample, estimate)

    def parameter_covariance(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "p+k p+k B"]:
        return self._staged(type(self)._parameter_covariance, attrgetter("studentizing"), sample, estimate)

    def _parameter_covariance(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "p+k p+k B"]:
        return self._from_curvature(attrgetter("reported"), sample, estimate)

    def _studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing:
        return self._from_curvature(Curvature.studentizing, sample, estimate)

    def influences(self, sample: Sample, estimate: Estimate) -> Floats:
        return self._from_curvature(Curvature.influences, sample, estimate)

    def _from_curvature(self, read: Callable[[Curvature], PyTree], sample: Sample, estimate: Estimate) -> PyTree:
        """Work out each replicate's `Curvature`, and keep only what `read` takes from it."""

        def of_batch(y: Floats, weights: Floats | None, estimate: Estimate) -> PyTree:
            return read(curvature(self.likelihood, y, weights, estimate))

        return self._over_replicates(of_batch, sample, estimate)

    def _over_replicates(self, function: Callable[..., PyTree], sample: Sample, estimate: Estimate) -> PyTree:
        """Call `function(y, weights, estimate)` on the whole batch, or on one replicate at a time if they are large."""
        arguments = sample.errors, sample.weights, estimate
        with np.errstate(all="ignore"):
            return each_lane(function, *arguments) if self.likelihood.is_large else function(*arguments)
