"""What Gaussian models share: their covariances and standard errors, from a few things that each class gives.

A class works with covariances relative to the residual variance, and gives its scores and
information for the *relative* parameters: the entries of each Psi, log sigma2, and any extras.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.models.base import DevianceParts, Model, Plan, Studentizing
from rebjax.models.estimates import SINGULAR, Estimate
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Objective
from rebjax.models.samples import Sample, Stretch
from rebjax.models.satterthwaite import by_expected_information, by_observed_information
from rebjax.models.sources import cluster_sandwich, standardised, term_batches
from rebjax.models.surface import Link, Surface
from rebjax.numerics.loops import derivatives_at_zero
from rebjax.numerics.matrices import diagonal, rank_tolerance, sweep
from rebjax.numerics.stacks import product, total, transposed
from rebjax.numerics.streams import Streams


class Gaussian(Model[Plan]):
    @property
    def link(self) -> Link:
        return Link(self.extras)

    @abstractmethod
    def _objective(self, sample: Sample) -> Objective: ...

    @abstractmethod
    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        """(outermost clusters, k, B): the derivatives of one copy's log-likelihood in the relative parameters."""

    @abstractmethod
    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        """(1 or outermost clusters, k, k, B): their expected information. `restricted` asks for that of REML."""

    @abstractmethod
    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        """Per level (units, q, q, B): Z' V^-1 Z."""

    def standardised_effects(self, sample: Sample, estimate: Estimate) -> list[np.ndarray]:
        return standardised(
            estimate, self._predicted_effects(sample, estimate), self._unit_precisions(sample, estimate)
        )

    def respond(self, effects: tuple[Floats, ...], estimate: Estimate, streams: Streams) -> Sample:
        layout, sigma = self.layout, namespace(estimate.sigma2).sqrt(estimate.sigma2)

        def errors_in(part: Stretch) -> Floats:
            mask = part.rows(layout.mask)
            return part.of(streams).normal(len(mask), mask.dtype) * (sigma * mask[:, None])

        return self.sample_of(errors_in, effects, estimate)

    def surface(self, sample: Sample, with_coefficients: bool) -> Surface:
        return Surface(self.layout, self._objective(sample), self.link, len(self.extras), with_coefficients)

    def contrast_variances(
        self, sample: Sample, estimate: Estimate, contrasts: np.ndarray, cautious: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        surface = self.surface(sample, with_coefficients=False)
        variance, dof = by_observed_information(surface, estimate, contrasts)
        if cautious:
            covariance = np.asarray(self.inverse_information(sample, estimate))
            dof = np.minimum(dof, by_expected_information(surface, estimate, contrasts, covariance))
        return variance, dof

    def innovations(self, sample: Sample, estimate: Estimate) -> Floats:
        random_part = self.layout.random_part(self.predicted_effects(sample, estimate))
        return self.whiten(sample.residuals(self.layout, estimate.gamma) - random_part, estimate)

    def deviance_parts(self, sample: Sample, estimate: Estimate) -> DevianceParts:
        """The sum is r' V^-1 r, as the maximum over e of 2 r'e - e'V e. So an error in e counts by its square."""
        layout, xp = self.layout, namespace(estimate.sigma2)
        marginal = sample.residuals(layout, estimate.gamma)
        errors = self.whiten(marginal - layout.random_part(self._predicted_effects(sample, estimate)), estimate)
        rows = errors * (2 * self.whiten(marginal, estimate) - errors)
        of_units = 0 * estimate.sigma2
        for level, factor in enumerate(estimate.factors):
            columns = layout.z[:, layout.structure.columns(level)].T
            scores = [layout.unit_sums(self.whiten(z[:, None], estimate) * errors, level) for z in columns]
            of_units -= (product(transposed(factor[None]), xp.stack(scores, axis=1)[:, :, None]) ** 2).sum(
                axis=(0, 1, 2)
            )
        logdet = self._at(sample, estimate).profile.logdet + 0 * of_units
        magnitude = xp.abs(logdet) + (xp.sqrt((rows**2).sum(axis=0)) - of_units) / estimate.sigma2
        return DevianceParts(rows, of_units, logdet, magnitude)

    def deviance_change(self, change: Floats, parts: DevianceParts) -> Floats:
        layout = self.layout
        dof = layout.residual_dof(layout.counts[-1].astype(change.dtype))
        return dof * namespace(change).log1p(change / (parts.rows.sum(axis=0) + parts.units))

    def variance_by_cluster(self, sample: Sample, estimate: Estimate, gradients: np.ndarray) -> np.ndarray:
        layout, p = self.layout, len(estimate.gamma)
        fixed, other = gradients[:, :p], gradients[:, p:]
        parts = np.zeros((len(gradients), layout.structure.units[0], gradients.shape[-1]))
        if (varies := other.any(axis=(1, 2))).any():
            information = self._information(sample, estimate, restricted=False, by_cluster=True)
            bread = self._to_absolute(estimate, _inverse(total(information)))[0]
            directions = product(other[None, varies], bread[None])[0]
            parts[varies] += (product(directions[None], information) * directions).sum(axis=2).swapaxes(0, 1)

        # A cluster's part in v' X' V^-1 X v is its sum of squares if the residuals are X v, which a score holds.
        directions = product(fixed[None], self._coefficient_covariance(sample, estimate)[None])[0]
        variances, k = (directions * fixed).sum(axis=1), len(layout.structure.all_entries)
        scales = np.sqrt(layout.sizes.sum() / np.where(variances > 0, variances, 1))
        for some in term_batches(layout, directions):
            gamma = (scales[some, None] * directions[some]).swapaxes(0, 1).reshape(p, -1)
            scores = self._scores(Sample(0 * sample.errors), estimate._replace(gamma=gamma))
            squares = (2 * scores[:, k] + layout.top_sizes[:, None]).reshape(len(scores), len(some), -1)
            parts[some] += squares.swapaxes(0, 1) / scales[some, None] ** 2
        return parts

    def _at(self, sample: Sample, estimate: Estimate) -> Evaluation:
        return self._objective(sample).evaluate(estimate.factors, self.link.to_free(estimate.extra_values), None)

    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats:
        return estimate.sigma2 * self._at(sample, estimate).profile.inverse

    def _slopes(self, sample: Sample, estimate: Estimate) -> Sequence[Floats]:
        """Per level (1, q, q, B): the deviance's derivative in Psi."""
        return self._at(sample, estimate).slopes

    def _studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing:
        xp, structure = namespace(estimate.sigma2), self.layout.structure
        restricted = structure.reml and not structure.has_clusters
        bread = self._to_absolute(estimate, _inverse(self._information(sample, estimate, restricted)))
        if structure.has_clusters:
            scores = self._scores(sample._replace(weights=None), estimate)
            sandwich = cluster_sandwich(self.layout, bread, scores, sample.weights)
        else:
            sandwich = self._to_absolute(estimate, transposed(bread))[0]

        # Only the effects' covariances have a boundary, so the other scores are zero at the estimate.
        slopes = enumerate(self._slopes(sample, estimate))
        score = xp.concatenate([structure.in_entries(*pair) for pair in slopes], axis=1) / -2
        step = product(bread[:, :, : score.shape[1]], score[:, :, None])[0, :, 0]
        vcov = self._coefficient_covariance(sample, estimate)
        return Studentizing(vcov, sandwich, xp.where(estimate.status == SINGULAR, step, 0))

    def _inverse_information(self, sample: Sample, estimate: Estimate) -> Floats:
        half = self._to_absolute(estimate, _inverse(self._information(sample, estimate, self.layout.structure.reml)))
        return self._to_absolute(estimate, transposed(half))[0]

    def _to_absolute(self, estimate: Estimate, changes: Floats) -> Floats:
        """Take the rows of a (1, k, n, B) stack from changes in the relative parameters to the reported ones."""
        xp, structure = namespace(changes), self.layout.structure
        k, p = len(structure.all_entries), len(estimate.gamma)
        variances = estimate.vector(structure)[None, p : p + k + 1, None]
        relative = xp.concatenate([estimate.sigma2 * changes[:, :k], 0 * changes[:, k : k + 1]], axis=1)
        return xp.concatenate([relative + variances * changes[:, k : k + 1], changes[:, k + 1 :]], axis=1)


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
    slope = gradient(0 * directions[0])
    last_row = xp.concatenate([slope, xp.broadcast_to(dof, slope[:, 0].shape)[:, None]], axis=1)[:, None]
    traces = xp.concatenate([xp.concatenate([-hessian, slope[:, :, None]], axis=2), last_row], axis=1)
    if n_further:  # log sigma^2 goes before them
        order = np.array([*range(n_entries), n_entries + n_further, *range(n_entries, n_entries + n_further)], np.int32)
        traces = traces[:, order][:, :, order]
    return traces / 2


def _inverse(information: Floats) -> Floats:
    floor = rank_tolerance(information.dtype) * diagonal(information[0])
    return sweep(information[0], information.shape[1], floor).inverse[None]
