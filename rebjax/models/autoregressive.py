"""One random intercept, with first-order autoregressive errors within each cluster.

The inverse of the errors' correlation is a mix of three fixed matrices, which give the sums of
squares of the values, of their steps, and of the two end values. Only the last sees a constant. So a
cluster has two coordinates, its mean and the sum of its end deviations, and the rest of the
data is three fixed cross-products of deviations. The search is over t, for rho = t / sqrt(1 + t^2).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

from rebjax.arrays import Floats, namespace
from rebjax.design import Design
from rebjax.models.base import Demand, Extra, Model
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import Gaussian
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Held, Objective, is_deficient, profile
from rebjax.models.products import Products, products, residual_squares, row_count
from rebjax.models.samples import Sample
from rebjax.models.search import Search, best_fits
from rebjax.models.starts import first_fit
from rebjax.models.surface import Link
from rebjax.numerics.rows import shift
from rebjax.numerics.serial import colour, whiten
from rebjax.numerics.stacks import product, summed_product, total, transposed


class _Parts(NamedTuple):
    """Some columns, split."""

    coordinates: Floats  # (clusters, 2, columns)
    rows: tuple[Floats, ...]  # (rows, columns) deviations, their steps, and their ends


class _Plan(NamedTuple):
    x: _Parts
    search: Search


class _Terms(NamedTuple):
    """V^-1 and log |V|, or their derivatives."""

    gain: Floats  # (clusters, 2, 2, B) for the coordinates
    mix: tuple[Floats, ...]  # (B,) for the three cross-products
    logs: Floats  # (clusters, B)


class Autoregressive(Gaussian[_Plan]):
    extras = (Extra("ar1", -1, 1, "Correlation of errors: AR(1)"),)
    dependence = "AR(1) errors"
    link = Link(lambda rho: rho / ((1 - rho) * (1 + rho)) ** 0.5, lambda t: t / (1 + t**2) ** 0.5)

    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.sequence is not None

    @classmethod
    def fit(cls, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        x = _split(layout, layout.x)
        estimate, search = first_fit(layout, _objective(layout, x, sample), n_free=1)
        return cls(layout, _Plan(x, search)), _with_rho(estimate)

    def footprint(self, demand: Demand, by_products: bool) -> int:
        (rows, p), clusters = self.layout.x.shape, len(self.layout.sizes)
        return 4 * rows * ((not demand.weighted) + by_products) + 8 * clusters * (p + 3) + 8 * (p + 1) ** 2

    def colour(self, innovations: Floats, estimate: Estimate) -> Floats:
        return colour(innovations, estimate.extras[0] * self.layout.follows(), self.layout.structure.largest)

    def whiten(self, errors: Floats, estimate: Estimate) -> Floats:
        return whiten(errors, estimate.extras[0] * self.layout.follows())

    def _on(self, layout: Layout) -> Self:
        return type(self)(layout, self.plan._replace(x=_split(layout, layout.x)))

    def _solve(self, sample: Sample) -> Estimate:
        return _with_rho(best_fits(self.layout, self._objective(sample), self.plan.search))

    def _terms(self, estimate: Estimate) -> tuple[_Terms, _Terms, _Terms]:
        return _terms(self.layout.sizes[:, None], estimate.factors[0][0, 0] ** 2, estimate.extras[0])

    def _residuals(self, y: _Parts, estimate: Estimate) -> Floats:
        return y.coordinates[:, :, None] - product(self.plan.x.coordinates[..., None], estimate.gamma[None, :, None])

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        residuals = self._residuals(_split_response(self.layout, sample), estimate)
        return (estimate.factors[0][0, 0] ** 2 * product(self._terms(estimate)[0].gain[:, :1], residuals)[:, 0],)

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        return [self._terms(estimate)[0].gain[:, :1, :1]]

    def _objective(self, sample: Sample) -> Objective:
        return _objective(self.layout, self.plan.x, sample)

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        layout, y = self.layout, _split_response(self.layout, sample)
        residuals, (terms, in_ratio, in_rho) = self._residuals(y, estimate), self._terms(estimate)
        lagged = [residual_squares(layout, *pair, None, estimate.gamma) for pair in zip(self.plan.x.rows, y.rows)]

        def score(terms: _Terms) -> Floats:
            squares = product(transposed(residuals), product(terms.gain, residuals))[:, 0, 0]
            return -(terms.logs + (squares + sum(a * b for a, b in zip(terms.mix, lagged))) / estimate.sigma2) / 2

        in_log_variance = -score(terms._replace(logs=-layout.sizes[:, None]))
        return namespace(residuals).stack([score(in_ratio), in_log_variance, score(in_rho)], axis=1)

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        """That of ML, whatever the criterion."""
        n, ratio, (rho,) = self.layout.sizes[:, None], estimate.factors[0][0, 0] ** 2, estimate.extras
        xp, (_, in_ratio, in_rho) = namespace(rho), self._terms(estimate)
        precision, rise = _mean_precision(n, rho)
        shrink = 1 / (1 + ratio * precision)
        # Entries of the correlation matrix: its corner, the sum of its first row, and the sum of all.
        corner = xp.abs(rho) ** _steps(n) * xp.where((rho < 0) & (n % 2 == 0), -1, 1).astype(rho.dtype)
        edge = (1 - rho * corner) / (1 - rho)
        whole = (n * (1 + rho) - 2 * rho * edge) / (1 - rho)
        overlap = (n > 1) * (2 + 2 * corner - 8 * edge + 4 * whole) / (1 + rho) ** 4
        serial = 2 * _steps(n) * (1 + rho**2) / (1 - rho**2) ** 2
        both, of_rho = -rise * shrink**2, serial - 2 * ratio * shrink * overlap + (ratio * shrink * rise) ** 2
        rows = (
            (in_ratio.logs**2, in_ratio.logs, both),
            (in_ratio.logs, n + 0 * both, in_rho.logs),
            (both, in_rho.logs, of_rho),
        )
        each = _weighted(xp.stack([xp.stack(row, axis=1) for row in rows], axis=1), sample.weights) / 2
        return each if by_cluster else total(each)


def _with_rho(estimate: Estimate) -> Estimate:
    return estimate._replace(extras=(Autoregressive.link.to_extras(*estimate.extras),))


def _split(layout: Layout, values: Floats) -> _Parts:
    (means, deviations), follows = layout.centre(values), layout.follows()
    ends = 2 * layout.mask[:, None] - follows - shift(follows, -1)  # a lone row counts twice, and has no deviation
    coordinates = namespace(values).stack([means, layout.cluster_sums(ends * deviations)], axis=1)
    return _Parts(coordinates, (deviations, follows * (deviations - shift(deviations, 1)), ends * deviations))


def _split_response(layout: Layout, sample: Sample) -> _Parts:
    """Drawn effects go straight into the means, so their size costs the rest no precision."""
    parts = _split(layout, sample._replace(effects=None).response(layout))
    if sample.effects is None:
        return parts
    effects = sample.effects[0]
    return parts._replace(
        coordinates=parts.coordinates + namespace(effects).concatenate([effects, 0 * effects], axis=1)
    )


def _lagged(layout: Layout, x: _Parts, y: _Parts, sample: Sample) -> list[Products]:
    sample = sample._replace(multipliers=None)
    return [products(layout, a, (a.T @ a)[None, ..., None], b, sample) for a, b in zip(x.rows, y.rows)]


def _steps(n: Floats) -> Floats:
    return namespace(n).maximum(n - 1, 0)


def _mean_precision(n: Floats, rho: Floats) -> tuple[Floats, Floats]:
    """The sum of all entries of the inverse correlation matrix, and its derivative."""
    return n - 2 * _steps(n) * rho / (1 + rho), -2 * _steps(n) / (1 + rho) ** 2


def _terms(n: Floats, ratio: Floats, rho: Floats) -> tuple[_Terms, _Terms, _Terms]:
    """The terms, and their derivatives in the variance ratio and in rho."""
    xp, (precision, rise) = namespace(rho), _mean_precision(n, rho)
    end, end_rise, remaining = rho / (1 + rho), 1 / (1 + rho) ** 2, (1 - rho) * (1 + rho)
    shrink = 1 / (1 + ratio * precision)
    mean, conditional = precision * shrink, ratio * shrink

    def matrix(first: Floats, both: Floats, second: Floats) -> Floats:
        return xp.stack([xp.stack([first, both], axis=1), xp.stack([both, second], axis=1)], axis=1)

    gain = matrix(mean, end * shrink, -(end**2) * conditional)
    logs = _steps(n) * xp.log(remaining) - xp.log(shrink)
    in_ratio = _Terms(-matrix(mean**2, mean * end * shrink, (end * shrink) ** 2), (), mean)
    in_rho = _Terms(
        matrix(
            rise * shrink**2,
            (end_rise - end * conditional * rise) * shrink,
            end * conditional * (end * conditional * rise - 2 * end_rise),
        ),
        (-2 * end_rise, (1 + rho**2) / remaining**2, end_rise),
        conditional * rise - 2 * _steps(n) * rho / remaining,
    )
    return _Terms(gain, ((1 - rho) / (1 + rho), rho / remaining, end), logs), in_ratio, in_rho


def _weighted(values: Floats, weights: Floats | None) -> Floats:
    return values if weights is None else values * weights.reshape(len(weights), *[1] * (values.ndim - 2), -1)


def _marginal(x: _Parts, y: _Parts, lagged: Sequence[Products], terms: _Terms, weights: Floats | None) -> Products:
    columns, response, gain = x.coordinates[..., None], y.coordinates[:, :, None], _weighted(terms.gain, weights)
    gained = product(gain, response)
    yy = total(product(transposed(response), gained))[0, 0, 0]
    parts = summed_product(columns, product(gain, columns)), summed_product(columns, gained), yy
    return Products(*(part + sum(a * b for a, b in zip(terms.mix, lags)) for part, *lags in zip(parts, *lagged)))


def _objective(layout: Layout, x: _Parts, sample: Sample) -> Objective:
    reml, weights, n, y = layout.structure.reml, sample.weights, layout.sizes[:, None], _split_response(layout, sample)
    lagged, dof = _lagged(layout, x, y, sample), row_count(layout, weights) - layout.x.shape[1] * reml

    def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None) -> Evaluation:
        xp, stretch = namespace(free), (1 + free[0] ** 2) ** -0.5
        terms, *changes = _terms(n, factors[0][0, 0] ** 2, free[0] * stretch)
        logdet = total(_weighted(terms.logs, weights))[0]
        fit = profile(_marginal(x, y, lagged, terms, weights), logdet, dof, reml, held)
        gamma, columns = fit.gamma[None, :, None], x.coordinates[..., None]
        # The deviance's derivatives in the coordinates' gain, and in each cross-product's share.
        residuals = y.coordinates[:, :, None] - product(columns, gamma)
        in_gain, in_xx = residuals * transposed(residuals) / fit.sigma2, gamma * transposed(gamma) / fit.sigma2
        if reml:
            in_gain += product(product(columns, fit.inverse[None]), transposed(columns))
            in_xx += fit.inverse
        in_mix = [
            (in_xx * xx).sum(axis=(0, 1, 2)) + (yy - 2 * (gamma * xy).sum(axis=(0, 1, 2))) / fit.sigma2
            for xx, xy, yy in lagged
        ]
        in_ratio, in_rho = (
            total(_weighted(change.logs + xp.sum(change.gain * in_gain, axis=(1, 2)), weights))[0]
            + sum(a * b for a, b in zip(change.mix, in_mix))
            for change in changes
        )
        return Evaluation(fit, [in_ratio[None, None, None]], [in_rho * stretch**3])

    zero = 0 * layout.sizes[:1]
    plain = _marginal(x, y, lagged, _terms(n, zero, zero)[0], weights)
    return Objective(evaluate, plain.yy, dof, is_deficient(layout, plain.xx, weights))
