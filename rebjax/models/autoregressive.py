"""One random intercept, with first-order autoregressive errors within each cluster.

The inverse of the errors' correlation is a mix of three fixed matrices, which give the sums of
squares of the values, of their steps, and of the two end values. Only the last sees a constant. So a
cluster has two coordinates, its mean and the sum of its end deviations, and the rest of the
data is three fixed cross-products of deviations. With weights the intercept's column is no constant,
and its steps give a third coordinate. The search is over t, for rho = t / sqrt(1 + t^2).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rebjax.arrays import Floats, PyTree, namespace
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
from rebjax.numerics.serial import colour, filtered, whiten
from rebjax.numerics.stacks import product, summed_product, total, total_of_alike, transposed, weighted_units


class _Parts(NamedTuple):
    """Some columns, split."""

    coordinates: Floats  # (clusters, 2 or 3, columns)
    rows: tuple[Floats, ...]  # (rows, columns) deviations, their steps, and their ends


class _Columns(NamedTuple):
    x: _Parts
    sizes: Floats  # (clusters, 1)
    intercept: tuple[Floats, ...]  # (clusters, 1) its three sums of squares


class _Plan(NamedTuple):
    columns: _Columns
    search: Search


class _Terms(NamedTuple):
    """V^-1 and log |V|, or their derivatives."""

    gain: Floats  # (clusters, c, c, B) for the c coordinates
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
        columns = _columns(layout)
        estimate, search = first_fit(layout, _objective(layout, columns, sample), free=1)
        return cls(layout, _Plan(columns, search)), _with_rho(estimate)

    def footprint(self, demand: Demand, by_products: bool) -> int:
        (rows, p), clusters = self.layout.x.shape, len(self.layout.sizes)
        return 4 * rows * ((not demand.weighted) + by_products) + 8 * clusters * (p + 3) + 8 * (p + 1) ** 2

    def colour(self, innovations: Floats, estimate: Estimate) -> Floats:
        return colour(innovations, estimate.extras[0] * self.layout.follows(), self.layout.structure.largest)

    def whiten(self, errors: Floats, estimate: Estimate) -> Floats:
        return whiten(errors, estimate.extras[0] * self.layout.follows())

    def _on(self, layout: Layout) -> Self:
        return type(self)(layout, self.plan._replace(columns=_columns(layout)))

    def _solve(self, sample: Sample) -> Estimate:
        return _with_rho(best_fits(self.layout, self._objective(sample), self.plan.search))

    def _terms(self, estimate: Estimate) -> tuple[_Terms, _Terms, _Terms]:
        return _terms(self.plan.columns, estimate.factors[0][0, 0] ** 2, estimate.extras[0])

    def _residuals(self, y: _Parts, estimate: Estimate) -> Floats:
        columns = self.plan.columns.x.coordinates[..., None]
        return y.coordinates[:, :, None] - product(columns, estimate.gamma[None, :, None])

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        residuals = self._residuals(_split_response(self.layout, sample), estimate)
        return (estimate.factors[0][0, 0] ** 2 * product(self._terms(estimate)[0].gain[:, :1], residuals)[:, 0],)

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        return [self._terms(estimate)[0].gain[:, :1, :1]]

    def _objective(self, sample: Sample) -> Objective:
        return _objective(self.layout, self.plan.columns, sample)

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        layout, y = self.layout, _split_response(self.layout, sample)
        residuals, (terms, in_ratio, in_rho) = self._residuals(y, estimate), self._terms(estimate)
        pairs = zip(self.plan.columns.x.rows, y.rows)
        lagged = [residual_squares(layout, *pair, None, estimate.gamma) for pair in pairs]

        def score(terms: _Terms) -> Floats:
            squares = product(transposed(residuals), product(terms.gain, residuals))[:, 0, 0]
            return -(terms.logs + (squares + _mixed(terms.mix, lagged)) / estimate.sigma2) / 2

        in_log_variance = -score(terms._replace(logs=-layout.sizes[:, None]))
        return namespace(residuals).stack([score(in_ratio), in_log_variance, score(in_rho)], axis=1)

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        """That of ML, whatever the criterion."""
        n, ratio, (rho,) = self.layout.sizes[:, None], estimate.factors[0][0, 0] ** 2, estimate.extras
        xp, (_, in_ratio, in_rho) = namespace(rho), self._terms(estimate)
        precision, rise = (_mixed(mix, self.plan.columns.intercept) for mix in _mixes(rho))
        shrink, overlap = 1 / (1 + ratio * precision), _overlap(self.layout, rho)
        serial = 2 * _steps(n) * (1 + rho**2) / (1 - rho**2) ** 2
        both, of_rho = -rise * shrink**2, serial - 2 * ratio * shrink * overlap + (ratio * shrink * rise) ** 2
        rows = (
            (in_ratio.logs**2, in_ratio.logs, both),
            (in_ratio.logs, n + 0 * both, in_rho.logs),
            (both, in_rho.logs, of_rho),
        )
        each = weighted_units(xp.stack([xp.stack(row, axis=1) for row in rows], axis=1), sample.weights) / 2
        return each if by_cluster else total(each)


def _with_rho(estimate: Estimate) -> Estimate:
    return estimate._replace(extras=(Autoregressive.link.to_extras(*estimate.extras),))


def _columns(layout: Layout) -> _Columns:
    z, (steps, ends) = layout.z, _steps_and_ends(layout, layout.z)
    squares = tuple(layout.cluster_sums(a * b) for a, b in ((z, z), (steps, steps), (z, ends)))
    return _Columns(_split(layout, layout.x), layout.sizes[:, None], squares)


def _steps_and_ends(layout: Layout, values: Floats) -> tuple[Floats, Floats]:
    """A lone row counts as both ends."""
    follows = layout.follows()
    return follows * (values - shift(values, 1)), (2 * layout.mask[:, None] - follows - shift(follows, -1)) * values


def _split(layout: Layout, values: Floats) -> _Parts:
    xp, z = namespace(values), layout.z
    if not layout.structure.weighted:
        means, deviations = layout.centre(values)
        steps, ends = _steps_and_ends(layout, deviations)
        return _Parts(xp.stack([means, layout.cluster_sums(ends)], axis=1), (deviations, steps, ends))
    sizes = layout.cluster_sums(z**2)
    means = layout.cluster_sums(z * values) / xp.where(sizes > 0, sizes, 1)
    deviations = values - z * layout.to_rows(means, 0)
    steps, ends = _steps_and_ends(layout, deviations)
    others = layout.cluster_sums(z * ends), layout.cluster_sums(_steps_and_ends(layout, z)[0] * steps)
    return _Parts(xp.stack([means, *others], axis=1), (deviations, steps, ends))


def _split_response(layout: Layout, sample: Sample) -> _Parts:
    """Drawn effects go straight into the means, so their size costs the rest no precision."""
    parts = _split(layout, sample._replace(effects=None).response(layout))
    if sample.effects is None:
        return parts
    effects = sample.effects[0]
    in_means = namespace(effects).pad(effects, [(0, 0), (0, parts.coordinates.shape[1] - 1), (0, 0)])
    return parts._replace(coordinates=parts.coordinates + in_means)


def _lagged(layout: Layout, x: _Parts, y: _Parts, sample: Sample) -> list[Products]:
    sample = sample._replace(multipliers=None)
    return [products(layout, a, (a.T @ a)[None, ..., None], b, sample) for a, b in zip(x.rows, y.rows)]


def _steps(n: Floats) -> Floats:
    return namespace(n).maximum(n - 1, 0)


def _mixes(rho: Floats) -> tuple[tuple[Floats, ...], tuple[Floats, ...]]:
    """The shares of the values, steps and ends in the inverse correlation matrix, and their derivatives."""
    remaining, end_rise = (1 - rho) * (1 + rho), 1 / (1 + rho) ** 2
    mix = (1 - rho) / (1 + rho), rho / remaining, rho / (1 + rho)
    return mix, (-2 * end_rise, (1 + rho**2) / remaining**2, end_rise)


def _mixed(mix: Sequence[Floats], parts: Sequence[Floats]) -> Floats:
    return sum((a * b for a, b in zip(mix, parts)), np.zeros((), parts[0].dtype))


def _terms(design: _Columns, ratio: Floats, rho: Floats) -> tuple[_Terms, _Terms, _Terms]:
    """The terms, and their derivatives in the variance ratio and in rho."""
    xp, (mix, mix_rise), remaining = namespace(rho), _mixes(rho), (1 - rho) * (1 + rho)
    precision, rise = _mixed(mix, design.intercept), _mixed(mix_rise, design.intercept)
    shrink = 1 / (1 + ratio * precision)
    mean, conditional, count = precision * shrink, ratio * shrink, design.x.coordinates.shape[1]
    share, share_rise = (xp.stack(values[::-1][: count - 1])[None] for values in (mix, mix_rise))  # of the others

    def matrix(first: Floats, both: Floats, others: Floats) -> Floats:
        top = xp.concatenate([first[:, None], both], axis=1)[:, None]
        return xp.concatenate([top, xp.concatenate([both[:, :, None], others], axis=2)], axis=1)

    s, c, pairs = shrink[:, None], conditional[:, None], share[:, :, None] * share[:, None]
    pairs_rise = share[:, :, None] * share_rise[:, None] + share_rise[:, :, None] * share[:, None]
    gain, logs = matrix(mean, share * s, -pairs * c[:, None]), _steps(design.sizes) * xp.log(remaining) - xp.log(shrink)
    in_ratio = _Terms(-matrix(mean**2, mean[:, None] * share * s, pairs * s[:, None] ** 2), (), mean)
    pull = c * rise[:, None]
    in_rho = _Terms(
        matrix(rise * shrink**2, (share_rise - share * pull) * s, (pairs * pull[:, None] - pairs_rise) * c[:, None]),
        mix_rise,
        conditional * rise - 2 * _steps(design.sizes) * rho / remaining,
    )
    return _Terms(gain, mix, logs), in_ratio, in_rho


def _overlap(layout: Layout, rho: Floats) -> Floats:
    """(clusters, B): g' R g, where R is the correlation matrix and g the derivative of R^-1 z."""
    xp, n = namespace(rho), layout.sizes[:, None]
    if layout.structure.weighted:
        steps, ends = _steps_and_ends(layout, layout.z)
        g = _mixed(_mixes(rho)[1], (layout.z, steps - shift(steps, -1), ends))
        return layout.cluster_sums(g * (2 * filtered(g, rho * layout.follows(), layout.structure.largest) - g))
    # Entries of the correlation matrix: its corner, the sum of its first row, and the sum of all.
    corner = xp.abs(rho) ** _steps(n) * xp.where((rho < 0) & (n % 2 == 0), -1, 1).astype(rho.dtype)
    edge = (1 - rho * corner) / (1 - rho)
    whole = (n * (1 + rho) - 2 * rho * edge) / (1 - rho)
    return (n > 1) * (2 + 2 * corner - 8 * edge + 4 * whole) / (1 + rho) ** 4


def _marginal(x: _Parts, y: _Parts, lagged: Sequence[Products], terms: _Terms, weights: Floats | None) -> Products:
    columns, response, gain = x.coordinates[..., None], y.coordinates[:, :, None], weighted_units(terms.gain, weights)
    gained = product(gain, response)
    yy = total(product(transposed(response), gained))[0, 0, 0]
    parts = summed_product(columns, product(gain, columns)), summed_product(columns, gained), yy
    return Products(*(part + _mixed(terms.mix, lags) for part, *lags in zip(parts, *lagged)))


def _objective(layout: Layout, design: _Columns, sample: Sample) -> Objective:
    reml, weights, x, y = layout.structure.reml, sample.weights, design.x, _split_response(layout, sample)
    lagged, dof = _lagged(layout, x, y, sample), row_count(layout, weights) - layout.x.shape[1] * reml

    def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
        xp, stretch = namespace(free), (1 + free[0] ** 2) ** -0.5
        terms, *changes = _terms(design, factors[0][0, 0] ** 2, free[0] * stretch)
        logdet = total_of_alike(weighted_units(terms.logs, weights))[0]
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
            total(weighted_units(change.logs + xp.sum(change.gain * in_gain, axis=(1, 2)), weights))[0]
            + _mixed(change.mix, in_mix)
            for change in changes
        )
        return Evaluation(fit, [in_ratio[None, None, None]], [in_rho * stretch**3])

    zero = 0 * layout.sizes[:1]
    plain = _marginal(x, y, lagged, _terms(design, zero, zero)[0], weights)
    return Objective(evaluate, plain.yy, dof, is_deficient(layout, plain.xx, weights))
