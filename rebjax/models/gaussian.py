"""What Gaussian models share: their covariances and standard errors, from a few things that each class gives.

The model is y = X gamma + Z u + e, with the covariance sigma^2 V. A class works with each level's covariance Psi
relative to sigma^2. It gives its scores and information in the *relative* parameters: the entries of each Psi,
log sigma^2, and any extras. Where the errors' variances are known, sigma^2 is 1 and is left out of the results.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.design import Design
from rebjax.design.basis import Basis, least_squares
from rebjax.errors import DataError, listing
from rebjax.models.base import DevianceParts, Effects, Linearised, Model, Plan, Rows, Studentizing
from rebjax.models.errors import errors_at
from rebjax.models.estimates import NOT_CONVERGED, SINGULAR, Estimate
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.objective import Evaluation, Objective
from rebjax.models.products import row_count
from rebjax.models.samples import Sample, Stretch
from rebjax.models.satterthwaite import by_expected_information, by_observed_information
from rebjax.models.search import Search, refits
from rebjax.models.sources import cluster_sandwich, standardised, term_batches
from rebjax.models.standard import Standard
from rebjax.models.starts import search_near
from rebjax.models.surface import Surface
from rebjax.numerics.loops import derivatives_at_zero, where_needed
from rebjax.numerics.matrices import diagonal, rank_tolerance
from rebjax.numerics.stacks import product, total, transposed
from rebjax.numerics.streams import Streams
from rebjax.numerics.sweep import LARGE, sweep

_EXACT_FIT = 1e-13, 4e-16  # residuals below these shares of the response's spread and size are only rounding
_CONSTANT = 100  # times the precision's epsilon: a given response whose residuals are this small does not vary


class Gaussian(Model[Plan]):
    has_reml = True
    deviance_tolerance = 1e-9

    @abstractmethod
    def _objective(self, sample: Sample) -> Objective:
        """The profiled deviance of a batch, with its derivatives."""

    @abstractmethod
    def _scores(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "outermost k B"]:
        """The derivatives of one copy of each cluster's log-likelihood, in the relative parameters."""

    @abstractmethod
    def _information(
        self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False
    ) -> Annotated[Floats, "1|outermost k k B"]:
        """Their expected information. `restricted` asks for that of REML."""

    @abstractmethod
    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Annotated[Floats, "units q q B"]]:
        """Z' V^-1 Z of each level's units."""

    @property
    def link(self) -> Link:
        return Link.of(self.layout.structure)

    @property
    def _estimates_sigma2(self) -> bool:
        return self.layout.structure.own.has_residual

    @property
    def gains_by_compiling(self) -> bool:
        """With many columns the time goes to factoring, and the host's LAPACK is faster than a kernel's sweep."""
        return self.layout.x.shape[1] <= LARGE

    @classmethod
    def standardise(cls, design: Design, basis: Basis, reml: bool) -> Standard:
        """The response becomes its least-squares residuals, with a mean square of 1, or with errors of variance 1."""
        y = design.y - design.offset
        beta, residuals = least_squares(design.X, basis, y, design.roots)
        scale = float(np.sqrt(np.mean(residuals**2)))
        if design.family.knows_variances:
            scale = design.mean_weight**-0.5
        elif scale <= _EXACT_FIT[0] * y.std() + _EXACT_FIT[1] * np.abs(y).max():
            raise DataError(
                f"The fixed effects reproduce the response {design.response!r} exactly, so there is no "
                "variance to estimate. Is the response among the covariates?"
            )
        row_scales = np.full(len(y), scale) / (1 if design.roots is None else design.roots)
        log_jacobian = np.log(row_scales).sum()
        if reml:  # whose criterion depends on the units of the coefficients too
            log_jacobian -= len(beta) * np.log(scale) + np.log(np.abs(np.diag(basis.transform))).sum()
        return Standard(beta, scale, residuals / scale, row_scales, row_scales, reml, deviance_shift=2 * log_jacobian)

    @classmethod
    def require_maximum(cls, design: Design, status: int) -> None:
        if status >= NOT_CONVERGED and design.family.knows_variances:
            raise DataError(
                f"No maximum of the likelihood was found: {design.response!r} varies by more than rounding can resolve "
                "beside its sampling variances. Are they in the response's units, squared?"
            )
        if status >= NOT_CONVERGED and design.visits is not None:
            in_a_level = f" in some level of {design.correlation.by!r}" * (design.by_labels is not None)
            raise DataError(
                "No maximum of the likelihood was found: some error variance falls to zero, or some correlation "
                f"reaches 1. That happens when too few clusters{in_a_level} have all the visits, or when a visit's "
                "values are constant or follow from the others', as a change from baseline does at baseline. Leave "
                "out that visit, or use a simpler structure."
            )
        if status >= NOT_CONVERGED and design.dispersion:
            raise DataError(
                "No maximum of the likelihood was found: the residual variance of some rows is zero, or too small "
                f"beside the others' to be resolved. Leave out some of {listing(design.dispersion.columns)}."
            )
        if status >= NOT_CONVERGED:
            other = ", or the effects exceed the errors by more than rounding can resolve" if design.levels[1:] else ""
            raise DataError(
                f"The likelihood has no maximum with a positive residual variance: {design.response!r} is constant "
                f"within each cluster of {design.groups[-1]!r}, or there are too few rows per cluster for the "
                f"model's terms{other}. Simplify the model, or analyse cluster means."
            )

    def respond(self, effects: Effects, estimate: Estimate, streams: Streams) -> Sample:
        sigma = namespace(estimate.sigma2).sqrt(estimate.sigma2)

        def innovations_in(stretch: Stretch) -> Floats:
            mask = stretch.rows(self.layout.mask)
            return stretch.of(streams).normal(len(mask), mask.dtype) * (sigma * mask[:, None])

        return self.sample_of(innovations_in, effects, estimate)

    def colour(self, innovations: Rows, estimate: Estimate) -> Rows:
        return errors_at(self.layout, estimate.extra_values).colour(innovations) if self.extras else innovations

    def whiten(self, errors: Rows, estimate: Estimate) -> Rows:
        return errors_at(self.layout, estimate.extra_values).whiten(errors) if self.extras else errors

    def means(self, estimate: Estimate, effects: Effects) -> Rows:
        return self.layout.x @ estimate.gamma + self.layout.random_part(effects)

    def refit(self, responses: Rows, weights: Floats | None = None) -> Estimate:
        """Each response is standardised anew, unless its variances are known."""
        layout, xp = self.layout, namespace(responses)
        n_rows = layout.counts[-1].astype(responses.dtype)
        least_squares = layout.x.T @ responses
        residuals = responses - layout.x @ least_squares
        if not self._estimates_sigma2:
            estimate = self.solve(Sample(residuals, weights=weights))
            return estimate._replace(gamma=least_squares + estimate.gamma)
        scale, size = (xp.sqrt((values**2).sum(axis=0) / n_rows) for values in (residuals, responses))
        varies = scale > _CONSTANT * xp.finfo(scale.dtype).eps * size
        estimate = self.solve(Sample(residuals / xp.where(varies, scale, 1), weights=weights))
        return estimate._replace(
            deviance=estimate.deviance + 2 * layout.residual_dof(row_count(layout, weights)) * xp.log(scale),
            gamma=least_squares + scale * estimate.gamma,
            sigma2=scale**2 * estimate.sigma2,
            status=xp.where(varies, estimate.status, NOT_CONVERGED),
        )

    def objective(self, sample: Sample) -> Objective:
        return self._objective(sample)

    def free_parameters(self, estimate: Estimate) -> Floats:
        return self.link.to_free(estimate.extra_values)

    def finished(self, sample: Sample, estimate: Estimate) -> Estimate:
        return self.link.finished(estimate)

    def innovations(self, sample: Sample, estimate: Estimate) -> Rows:
        random_part = self.layout.random_part(self.predicted_effects(sample, estimate))
        return self.whiten(sample.residuals(self.layout, estimate.gamma) - random_part, estimate)

    def deviance_parts(self, sample: Sample, estimate: Estimate) -> DevianceParts:
        """The parts add up to r' V^-1 r, as the maximum over a of 2 r'a - a'V a. So an error in a counts by its square.

        The best a is V^-1 r, which is R^-1 times the predicted errors, where R is the errors' correlation.
        """
        layout, xp = self.layout, namespace(estimate.sigma2)
        innovations = self.innovations(sample, estimate)
        of_rows = innovations * (2 * self.whiten(sample.residuals(layout, estimate.gamma), estimate) - innovations)

        of_units = 0 * estimate.sigma2  # minus a' Z Psi Z' a
        for level, factor in enumerate(estimate.factors):
            if not len(factor):
                continue
            columns = layout.z[:, layout.structure.columns(level)].T
            scores = [layout.unit_sums(self.whiten(z[:, None], estimate) * innovations, level) for z in columns]
            standard_effects = product(transposed(factor[None]), xp.stack(scores, axis=1)[:, :, None])
            of_units -= (standard_effects**2).sum(axis=(0, 1, 2))

        logdet = self._at(sample, estimate).profile.logdet + 0 * of_units
        magnitude = xp.abs(logdet) + (xp.sqrt((of_rows**2).sum(axis=0)) - of_units) / estimate.sigma2
        return DevianceParts(of_rows, of_units, logdet, magnitude)

    def deviance_change(self, change: Floats, parts: DevianceParts) -> Floats:
        """With sigma^2 profiled out, the deviance holds dof * log(r' V^-1 r)."""
        if not self._estimates_sigma2:
            return change
        dof = self.layout.residual_dof(self.layout.counts[-1].astype(change.dtype))
        return dof * namespace(change).log1p(change / (parts.rows.sum(axis=0) + parts.units))

    def _at(self, sample: Sample, estimate: Estimate) -> Evaluation:
        return self._objective(sample).evaluate(estimate.factors, self.free_parameters(estimate), None)

    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats:
        return estimate.sigma2 * self._at(sample, estimate).profile.inverse

    def _slopes(self, sample: Sample, estimate: Estimate) -> Sequence[Annotated[Floats, "1 q q B"]]:
        """The deviance's derivative in each Psi."""
        return self._at(sample, estimate).slopes

    def _score_on_boundary(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "1 parameters B"]:
        """The score of the fit's criterion in the first relative parameters. In those after them it is zero."""
        slopes = enumerate(self._slopes(sample, estimate))
        in_entries = [self.layout.structure.in_entries(level, slope) for level, slope in slopes]
        return namespace(estimate.sigma2).concatenate(in_entries, axis=1) / -2

    def _studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing:
        xp, structure = namespace(estimate.sigma2), self.layout.structure
        restricted = structure.reml and not structure.has_clusters
        bread = self._to_absolute(estimate, self._inverse_of(self._information(sample, estimate, restricted)))
        if structure.has_clusters:
            scores = self._scores(sample._replace(weights=None), estimate)
            sandwich = cluster_sandwich(self.layout, bread, scores, sample.weights)
        else:
            sandwich = self._to_absolute(estimate, transposed(bread))[0]

        def step(sample: Sample, estimate: Estimate, bread: Floats) -> Floats:
            score = self._score_on_boundary(sample, estimate)
            return product(bread[:, :, : score.shape[1]], score[:, :, None])[0, :, 0]

        no_steps = xp.zeros((len(sandwich), len(estimate.status)), sandwich.dtype)
        steps = where_needed(estimate.status == SINGULAR, step, no_steps, sample.arrays(), estimate, bread)
        return Studentizing(self._coefficient_covariance(sample, estimate), sandwich, steps)

    def _inverse_information(self, sample: Sample, estimate: Estimate) -> Floats:
        relative = self._inverse_of(self._information(sample, estimate, self.layout.structure.reml))
        return self._to_absolute(estimate, transposed(self._to_absolute(estimate, relative)))[0]

    def influences(self, sample: Sample, estimate: Estimate) -> Floats:
        """The coefficients' score is X' V^-1 r, which is X' times the predicted errors if those are independent."""
        assert not self.extras
        one_copy = sample._replace(weights=None)
        of_gamma = self.layout.top_sums(self.layout.x[..., None] * self.innovations(one_copy, estimate)[:, None])
        vcov = self._coefficient_covariance(sample, estimate) / estimate.sigma2
        bread = self._to_absolute(estimate, self._inverse_of(self._information(sample, estimate, restricted=False)))
        parts = product(vcov[None], of_gamma[:, :, None]), product(bread, self._scores(one_copy, estimate)[:, :, None])
        return namespace(vcov).concatenate(parts, axis=1)[:, :, 0]

    def _inverse_of(self, information: Annotated[Floats, "1 k k B"]) -> Annotated[Floats, "1 k k B"]:
        """A sigma^2 that is known comes last, and gets zeros."""
        n_free = information.shape[1] - (not self._estimates_sigma2)
        free = information[0, :n_free, :n_free]
        inverse = sweep(free, n_free, rank_tolerance(free.dtype) * diagonal(free)).inverse[None]
        return inverse if self._estimates_sigma2 else namespace(free).pad(inverse, [(0, 0), (0, 1), (0, 1), (0, 0)])

    def _to_absolute(self, estimate: Estimate, changes: Annotated[Floats, "1 k n B"]) -> Annotated[Floats, "1 k n B"]:
        """Take changes in the relative parameters to those in `Estimate.vector`.

        For an entry of a covariance, d(sigma^2 Psi) = sigma^2 d Psi + sigma^2 Psi d log sigma^2.
        """
        xp, structure = namespace(changes), self.layout.structure
        n_entries, p = len(structure.all_entries), len(estimate.gamma)
        if not self._estimates_sigma2:
            return changes[:, :n_entries]
        d_psi, d_log_variance, d_extras = xp.split(changes, [n_entries, n_entries + 1], axis=1)
        variances = estimate.vector(structure)[None, p : p + n_entries + 1, None]
        d_variances = xp.concatenate([estimate.sigma2 * d_psi, 0 * d_log_variance], axis=1) + variances * d_log_variance
        return xp.concatenate([d_variances, d_extras], axis=1)

    # On the host.

    def _search_from(self, factors: Sequence[Floats], old: Search) -> Search:
        """For a model without extras. The expected information there stands in for the Hessian."""
        layout = self.layout

        def information(factors: Sequence[Floats]) -> np.ndarray:
            one = np.ones(1)
            estimate = Estimate(np.zeros((layout.x.shape[1], 1)), tuple(factors), one, one, one)
            sample = Sample(np.zeros((len(layout.mask), 1)))
            return np.asarray(self._information(sample, estimate, layout.structure.reml))[0, ..., 0]

        with np.errstate(all="ignore"):
            return search_near(layout, factors, information, old)[0]

    def surface(self, sample: Sample, with_coefficients: bool) -> Surface:
        return Surface(self.layout, self._objective(sample), self.link, len(self.extras), with_coefficients)

    def linearised(self, sample: Sample, estimate: Estimate) -> Linearised:
        """It is linear already."""
        residuals = self.innovations(sample, estimate) / np.sqrt(estimate.sigma2)
        return Linearised(1 / self.variance_ratios(estimate), residuals, None, None)

    def variance_ratios(self, estimate: Estimate) -> Annotated[Floats, "rows|1 B"]:
        """Each row's variance over sigma^2, by `dispersion=`."""
        columns = self.layout.of_submodels
        if columns is None:
            return np.ones((1, 1), self.layout.x.dtype)
        return namespace(columns, estimate.sigma2).exp(columns @ estimate.extra_values[: columns.shape[1]])

    def standardised_effects(self, sample: Sample, estimate: Estimate) -> list[np.ndarray]:
        effects = self._predicted_effects(sample, estimate)
        return standardised(estimate, effects, self._unit_precisions(sample, estimate))

    def contrast_variances(
        self, sample: Sample, estimate: Estimate, contrasts: np.ndarray, cautious: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Satterthwaite's degrees of freedom by the observed information, or if `cautious` by the expected if fewer."""
        surface = self.surface(sample, with_coefficients=False)
        variance, dof = by_observed_information(surface, estimate, contrasts)
        if cautious:
            covariance = np.asarray(self.inverse_information(sample, estimate))
            dof = np.minimum(dof, by_expected_information(surface, estimate, contrasts, covariance))
        return variance, dof

    def variance_by_cluster(self, sample: Sample, estimate: Estimate, gradients: np.ndarray) -> np.ndarray:
        """A variance g' I^-1 g is d' I d, with d = I^-1 g, and the information I is a sum over the clusters."""
        in_coefficients, in_others = np.split(gradients, [len(estimate.gamma)], axis=1)
        parts = self._variance_from_coefficients(sample, estimate, in_coefficients)
        has_others = in_others.any(axis=(1, 2))
        if has_others.any():
            information = self._information(sample, estimate, restricted=False, by_cluster=True)
            inverse = self._to_absolute(estimate, self._inverse_of(total(information)))
            directions = product(in_others[None, has_others], inverse)
            parts[has_others] += (product(directions, information) * directions).sum(axis=2).swapaxes(0, 1)
        return parts

    def _variance_from_coefficients(
        self, sample: Sample, estimate: Estimate, gradients: Annotated[np.ndarray, "terms p B"]
    ) -> Annotated[np.ndarray, "terms outermost B"]:
        """A cluster's part in d' X' V^-1 X d is its sum of squares if the residuals are X d.

        The score in log sigma^2 is half of that sum less the cluster's size. So each d is first scaled to give sums
        as large as the sizes, which then do not drown them.
        """
        layout, p = self.layout, len(estimate.gamma)
        directions = product(gradients[None], self._coefficient_covariance(sample, estimate)[None])[0]
        variances = (directions * gradients).sum(axis=1)
        scales = np.sqrt(layout.sizes.sum() / np.where(variances > 0, variances, 1))

        parts = np.zeros((len(gradients), layout.structure.units[0], gradients.shape[-1]))
        for terms in term_batches(layout, directions):
            gamma = (scales[terms, None] * directions[terms]).swapaxes(0, 1).reshape(p, -1)
            scores = self._scores(Sample(0 * sample.errors), estimate._replace(gamma=gamma))
            squares = 2 * scores[:, len(layout.structure.all_entries)] + layout.top_counts[:, None]
            parts[terms] = squares.reshape(len(squares), len(terms), -1).swapaxes(0, 1) / scales[terms, None] ** 2
        return parts


class WithExtras(Gaussian[Plan]):
    """A class that searches over any parameters of the errors, as well as over the effects' covariances."""

    @abstractmethod
    def _objective(self, sample: Sample, link: Link | None = None) -> Objective:
        """Its free parameters are those of `link`, which is by default the model's own."""

    def _solve(self, sample: Sample) -> Estimate:
        assert self.search is not None
        return self.link.finished(refits(self.layout, self._objective, sample, self.search, self.link.n_roots))

    def _at(self, sample: Sample, estimate: Estimate) -> Evaluation:
        """With derivatives in the errors' parameters themselves. Those in a root would vanish at zero."""
        return self._objective(sample, self.link.unbounded()).evaluate(estimate.factors, estimate.extra_values, None)

    def _score_on_boundary(self, sample: Sample, estimate: Estimate) -> Floats:
        xp = namespace(estimate.sigma2)
        in_log_variance = 0 * estimate.sigma2  # it is profiled out
        in_the_rest = xp.stack([in_log_variance, *self._at(sample, estimate).free_slopes])[None] / -2
        return xp.concatenate([super()._score_on_boundary(sample, estimate), in_the_rest], axis=1)


def information_from(
    layout: Layout, logdet_slopes: Callable[..., Sequence[Floats]], dof: Annotated[Floats, "n B"], n_further: int = 0
) -> Annotated[Floats, "n k k B"]:
    """The expected information on the entries of each Psi, on log sigma^2, and on any further parameters.

    V is linear in Psi, so tr(V^-1 V_j V^-1 V_k) is minus the Hessian of log |V|. With log sigma^2 it is the gradient.
    `logdet_slopes(changes, *steps)` gives that gradient after (q, q, 1) changes to each Psi and steps in the further
    parameters: an (n, q, q, B) matrix for each level, and then an (n, B) derivative for each of those parameters.
    """
    xp, structure, dtype = namespace(layout.x, dof), layout.structure, layout.x.dtype
    n_entries, depth = len(structure.all_entries), structure.depth

    def gradient(change: Floats) -> Floats:
        changes = [(structure.patterns(level, dtype) @ change[:n_entries])[..., None] for level in range(depth)]
        slopes = logdet_slopes(changes, *change[n_entries:])
        in_psi = [structure.in_entries(level, slopes[level]) for level in range(depth)]
        return xp.concatenate([*in_psi, *(slope[:, None] for slope in slopes[depth:])], axis=1)

    directions = xp.eye(n_entries + n_further, dtype=dtype)
    hessian = derivatives_at_zero(gradient, directions).swapaxes(0, 1)
    slope = gradient(xp.zeros(len(directions), dtype))
    last_row = xp.concatenate([slope, xp.broadcast_to(dof, slope.shape[::2])[:, None]], axis=1)[:, None]
    traces = xp.concatenate([xp.concatenate([-hessian, slope[:, :, None]], axis=2), last_row], axis=1)
    if n_further:  # log sigma^2 goes before them
        order = np.array([*range(n_entries), n_entries + n_further, *range(n_entries, n_entries + n_further)], np.int32)
        traces = traces[:, order][:, :, order]
    return traces / 2
