"""The fast path for one random intercept with AR(1) errors. After one pass over the rows, it works by cluster.

With R the errors' correlation matrix, v' R^-1 v is a mix of three sums of squares within each cluster:

    (1 - rho) / (1 + rho) * sum v_i^2 + rho / (1 - rho^2) * sum (v_i - v_(i-1))^2 + rho / (1 + rho) * (v_1^2 + v_n^2).

These are the sums of the *values*, the *steps* and the *ends*. Split any column as v = m z + d, where z is the
intercept's column and d is orthogonal to it. Then z' R^-1 d = s' c, where s holds the shares of the ends and the steps
in the mix, and c the products of d's ends and steps with those of z. (Without weights z has no steps.)
So a cluster has the *coordinates* (m, c). With h = z' R^-1 z, the variance ratio t and k = 1 / (1 + t h),
Woodbury's identity gives

    v' V^-1 v = d' R^-1 d  +  h k m^2  +  2 k m s'c  -  t k (s'c)^2,        log |V| = (n - 1) log(1 - rho^2) - log k.

The first term needs only three cross-products of the deviations d, which are formed once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np

from rebjax.common.arrays import Floats, PyTree, namespace
from rebjax.design import Design
from rebjax.models.base import Demand, Model
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.objective import Evaluation, Held, Objective, Profile, is_deficient, profile
from rebjax.models.products import Products, products, residual_squares, row_count
from rebjax.models.samples import Sample
from rebjax.models.search import Search, refits
from rebjax.models.starts import first_fit
from rebjax.models.takes_copies import TakesCopies
from rebjax.numerics.rows import shift
from rebjax.numerics.serial import filtered
from rebjax.numerics.stacks import product, summed_product, total, total_of_alike, transposed, weighted_units
from rebjax.structures import AR1

Mix = tuple[Floats, ...]
"""Something for each of the values, the steps and the ends."""


class _Split(NamedTuple):
    """Some columns, as m z + d."""

    coordinates: Annotated[Floats, "clusters 2|3 columns"]
    deviations: Mix  # each (rows, columns)


class _Shared(NamedTuple):
    """What depends on the design alone."""

    x: _Split
    sizes: Annotated[Floats, "clusters 1"]
    z_squares: Mix  # each (clusters, 1)


class _Plan(NamedTuple):
    shared: _Shared
    search: Search


class _Inverse(NamedTuple):
    """V^-1 and log |V| in the module's form, or their derivatives in one parameter."""

    of_coordinates: Annotated[Floats, "clusters c c B"]
    mix: Mix  # each (B,), for the deviations
    logdet: Annotated[Floats, "clusters B"]


class Autoregressive(TakesCopies[_Plan]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        is_plain = type(design.correlation) is AR1 and design.visits is None and not design.dispersion
        return is_plain and design.has_one_intercept

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        shared = _shared(layout)
        estimate, search = first_fit(layout, _objective(layout, shared, sample), free=1)
        return cls(layout, _Plan(shared, search)), Link(layout.structure.extras).finished(estimate)

    @property
    def search(self) -> Search:
        return self.plan.search

    def footprint(self, demand: Demand, by_products: bool) -> int:
        (rows, p), clusters = self.layout.x.shape, len(self.layout.sizes)
        return 4 * rows * ((not demand.weighted) + by_products) + 8 * clusters * (p + 3) + 8 * (p + 1) ** 2

    def _on(self, layout: Layout) -> Self:
        return type(self)(layout, self.plan._replace(shared=_shared(layout)))

    def _objective(self, sample: Sample) -> Objective:
        return _objective(self.layout, self.plan.shared, sample)

    def _solve(self, sample: Sample) -> Estimate:
        return self.link.finished(refits(self.layout, self._objective, sample, self.plan.search))

    def _inverse(self, estimate: Estimate) -> tuple[_Inverse, _Inverse, _Inverse]:
        return _inverse(self.plan.shared, _ratio(estimate.factors), estimate.extras[0])

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        """t z' V^-1 r, where z has the coordinates (1, 0)."""
        residuals = _residuals(self.plan.shared.x, _split_response(self.layout, sample), estimate.gamma)
        first_row = self._inverse(estimate)[0].of_coordinates[:, :1]
        return (_ratio(estimate.factors) * product(first_row, residuals)[:, 0],)

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        return [self._inverse(estimate)[0].of_coordinates[:, :1, :1]]

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        layout, x, y = self.layout, self.plan.shared.x, _split_response(self.layout, sample)
        residuals = _residuals(x, y, estimate.gamma)
        pairs = zip(x.deviations, y.deviations)
        deviation_squares = [residual_squares(layout, *pair, None, estimate.gamma) for pair in pairs]

        def squares(matrix: _Inverse) -> Floats:
            of_coordinates = product(transposed(residuals), product(matrix.of_coordinates, residuals))[:, 0, 0]
            return (of_coordinates + _mixed(matrix.mix, deviation_squares)) / estimate.sigma2

        inverse, d_ratio, d_rho = self._inverse(estimate)
        in_log_variance = layout.sizes[:, None] - squares(inverse)
        deviance_slopes = [d_ratio.logdet + squares(d_ratio), in_log_variance, d_rho.logdet + squares(d_rho)]
        return -namespace(residuals).stack(deviance_slopes, axis=1) / 2

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        """That of ML, whatever the criterion: tr(V^-1 V_j V^-1 V_k) / 2 in closed form."""
        sizes, ratio, rho = self.layout.sizes[:, None], _ratio(estimate.factors), estimate.extras[0]
        xp = namespace(rho)
        _, d_ratio, d_rho = self._inverse(estimate)
        h, dh = (_mixed(mix, self.plan.shared.z_squares) for mix in _mix_and_slope(rho))
        k = 1 / (1 + ratio * h)

        ratio_with_rho = -dh * k**2
        of_errors_alone = 2 * _n_steps(sizes) * (1 + rho**2) / (1 - rho**2) ** 2
        rho_with_rho = of_errors_alone - 2 * ratio * k * _variance_of_slope(self.layout, rho) + (ratio * k * dh) ** 2
        traces = (
            (d_ratio.logdet**2, d_ratio.logdet, ratio_with_rho),
            (d_ratio.logdet, sizes + 0 * rho, d_rho.logdet),
            (ratio_with_rho, d_rho.logdet, rho_with_rho),
        )
        each = weighted_units(xp.stack([xp.stack(row, axis=1) for row in traces], axis=1), sample.weights) / 2
        return each if by_cluster else total(each)


# Splitting the columns.


def _shared(layout: Layout) -> _Shared:
    z = layout.z
    steps, ends = _steps_and_ends(layout, z)
    z_squares = tuple(layout.cluster_sums(a * b) for a, b in ((z, z), (steps, steps), (z, ends)))
    return _Shared(_split(layout, layout.x), layout.sizes[:, None], z_squares)


def _steps_and_ends(layout: Layout, values: Annotated[Floats, "rows k"]) -> tuple[Floats, Floats]:
    """Each is zero in the rows that have none. A lone row counts as both ends."""
    follows = layout.follows()
    n_ends = 2 * layout.mask[:, None] - follows - shift(follows, -1)
    return follows * (values - shift(values, 1)), n_ends * values


def _split(layout: Layout, values: Annotated[Floats, "rows k"]) -> _Split:
    xp, z = namespace(values), layout.z
    if not layout.structure.weighted:
        means, deviations = layout.centre(values)
        steps, ends = _steps_and_ends(layout, deviations)
        return _Split(xp.stack([means, layout.cluster_sums(ends)], axis=1), (deviations, steps, ends))
    z_squares = layout.cluster_sums(z**2)
    means = layout.cluster_sums(z * values) / xp.where(z_squares > 0, z_squares, 1)
    deviations = values - z * layout.to_rows(means, 0)
    steps, ends = _steps_and_ends(layout, deviations)
    z_steps, _ = _steps_and_ends(layout, z)
    coordinates = [means, layout.cluster_sums(z * ends), layout.cluster_sums(z_steps * steps)]
    return _Split(xp.stack(coordinates, axis=1), (deviations, steps, ends))


def _split_response(layout: Layout, sample: Sample) -> _Split:
    """Drawn effects go straight into the means, so their size costs the rest no precision."""
    split = _split(layout, sample._replace(effects=None).response(layout))
    if sample.effects is None:
        return split
    effects, n_coordinates = sample.effects[0], split.coordinates.shape[1]
    in_means = namespace(effects).pad(effects, [(0, 0), (0, n_coordinates - 1), (0, 0)])
    return split._replace(coordinates=split.coordinates + in_means)


def _residuals(x: _Split, y: _Split, gamma: Floats) -> Annotated[Floats, "clusters c 1 B"]:
    """The coordinates of y - X gamma."""
    return y.coordinates[:, :, None] - product(x.coordinates[..., None], gamma[None, :, None])


# V^-1 and its derivatives.


def _ratio(factors: Sequence[Floats]) -> Annotated[Floats, "B"]:
    return factors[0][0, 0] ** 2


def _n_steps(sizes: Floats) -> Floats:
    return namespace(sizes).maximum(sizes - 1, 0)


def _mix_and_slope(rho: Annotated[Floats, "B"]) -> tuple[Mix, Mix]:
    """The shares of the values, steps and ends in R^-1, and their derivatives in rho."""
    innovation_variance = (1 - rho) * (1 + rho)
    mix = (1 - rho) / (1 + rho), rho / innovation_variance, rho / (1 + rho)
    d_ends = 1 / (1 + rho) ** 2
    return mix, (-2 * d_ends, (1 + rho**2) / innovation_variance**2, d_ends)


def _mixed(mix: Sequence[Floats], parts: Sequence[Floats]) -> Floats:
    return sum((share * part for share, part in zip(mix, parts)), np.zeros((), parts[0].dtype))


def _inverse(shared: _Shared, ratio: Floats, rho: Floats) -> tuple[_Inverse, _Inverse, _Inverse]:
    """The module's formulas, and their derivatives in the variance ratio and in rho. The letters are the module's."""
    xp = namespace(rho)
    mix, d_mix = _mix_and_slope(rho)
    innovation_variance, n_steps = (1 - rho) * (1 + rho), _n_steps(shared.sizes)
    h, dh = _mixed(mix, shared.z_squares), _mixed(d_mix, shared.z_squares)
    k = 1 / (1 + ratio * h)
    conditional_variance = ratio * k  # of the intercept

    n_shares = shared.x.coordinates.shape[1] - 1
    # The coordinates c have the ends first, and then with weights the steps.
    s, ds = (xp.stack([ends, steps][:n_shares])[None] for _, steps, ends in (mix, d_mix))
    s_s = s[:, :, None] * s[:, None]
    d_s_s = s[:, :, None] * ds[:, None] + ds[:, :, None] * s[:, None]

    def matrix(of_m: Floats, of_m_and_c: Floats, of_c: Floats) -> Floats:
        first_row = xp.concatenate([of_m[:, None], of_m_and_c], axis=1)[:, None]
        return xp.concatenate([first_row, xp.concatenate([of_m_and_c[:, :, None], of_c], axis=2)], axis=1)

    inverse = _Inverse(
        matrix(h * k, s * k[:, None], -s_s * conditional_variance[:, None, None]),
        mix,
        logdet=n_steps * xp.log(innovation_variance) - xp.log(k),
    )
    d_ratio = _Inverse(
        -matrix((h * k) ** 2, (h * k)[:, None] * s * k[:, None], s_s * k[:, None, None] ** 2),
        mix=(),
        logdet=h * k,
    )
    d_log_k = -conditional_variance * dh
    d_rho = _Inverse(
        matrix(
            dh * k**2,
            (ds + s * d_log_k[:, None]) * k[:, None],
            -(d_s_s + s_s * d_log_k[:, None, None]) * conditional_variance[:, None, None],
        ),
        d_mix,
        logdet=-d_log_k - 2 * n_steps * rho / innovation_variance,
    )
    return inverse, d_ratio, d_rho


def _variance_of_slope(layout: Layout, rho: Floats) -> Annotated[Floats, "clusters B"]:
    """g' R g, where g is the derivative of R^-1 z in rho."""
    xp, sizes = namespace(rho), layout.sizes[:, None]
    if layout.structure.weighted:
        steps, ends = _steps_and_ends(layout, layout.z)
        g = _mixed(_mix_and_slope(rho)[1], (layout.z, steps - shift(steps, -1), ends))
        lower_triangle_times_g = filtered(g, rho * layout.follows(), layout.structure.largest)
        return layout.cluster_sums(g * (2 * lower_triangle_times_g - g))
    # g is (ends - 2) / (1 + rho)^2, so this needs R's corner, the sum of its first row, and the sum of all of it.
    sign = xp.where((rho < 0) & (sizes % 2 == 0), -1, 1).astype(rho.dtype)
    corner = xp.abs(rho) ** _n_steps(sizes) * sign
    first_row = (1 - rho * corner) / (1 - rho)
    whole = (sizes * (1 + rho) - 2 * rho * first_row) / (1 - rho)
    return (sizes > 1) * (2 + 2 * corner - 8 * first_row + 4 * whole) / (1 + rho) ** 4


# The deviance.


def _objective(layout: Layout, shared: _Shared, sample: Sample) -> Objective:
    reml, weights, link = layout.structure.reml, sample.weights, Link(layout.structure.extras)
    x, y = shared.x, _split_response(layout, sample)
    columns, response = x.coordinates[..., None], y.coordinates[:, :, None]
    of_deviations = [
        products(layout, of_x, (of_x.T @ of_x)[None, ..., None], of_y, sample._replace(multipliers=None))
        for of_x, of_y in zip(x.deviations, y.deviations)
    ]
    dof = layout.residual_dof(row_count(layout, weights))

    def products_under(inverse: _Inverse) -> Products:
        matrix = weighted_units(inverse.of_coordinates, weights)
        times_y = product(matrix, response)
        xx, xy = summed_product(columns, product(matrix, columns)), summed_product(columns, times_y)
        yy = total(product(transposed(response), times_y))[0, 0, 0]
        return Products(*(part + _mixed(inverse.mix, rest) for part, *rest in zip((xx, xy, yy), *of_deviations)))

    def deviance_slopes(fit: Profile, *changes: _Inverse) -> list[Floats]:
        """d log |V| + tr(dV^-1 M), where M is r r' / sigma^2, plus under REML X (X' V^-1 X)^-1 X'."""
        gamma, residuals = fit.gamma[None, :, None], _residuals(x, y, fit.gamma)
        m_of_coordinates = residuals * transposed(residuals) / fit.sigma2
        gamma_moments = gamma * transposed(gamma) / fit.sigma2
        if reml:
            m_of_coordinates += product(product(columns, fit.inverse[None]), transposed(columns))
            gamma_moments += fit.inverse
        m_of_deviations = [
            (gamma_moments * xx).sum(axis=(0, 1, 2)) + (yy - 2 * (gamma * xy).sum(axis=(0, 1, 2))) / fit.sigma2
            for xx, xy, yy in of_deviations
        ]
        slopes = []
        for change in changes:
            by_cluster = change.logdet + (change.of_coordinates * m_of_coordinates).sum(axis=(1, 2))
            slopes.append(total(weighted_units(by_cluster, weights))[0] + _mixed(change.mix, m_of_deviations))
        return slopes

    def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
        inverse, d_ratio, d_rho = _inverse(shared, _ratio(factors), link.to_extras(free)[0])
        logdet = total_of_alike(weighted_units(inverse.logdet, weights))[0]
        fit = profile(products_under(inverse), logdet, dof, reml, held)
        in_ratio, in_rho = deviance_slopes(fit, d_ratio, d_rho)
        d_rho_d_free = (1 + free[0] ** 2) ** -1.5  # rho is free / sqrt(1 + free^2)
        return Evaluation(fit, [in_ratio[None, None, None]], [in_rho * d_rho_d_free])

    zero = 0 * layout.sizes[:1]
    plain = products_under(_inverse(shared, zero, zero)[0])
    return Objective(evaluate, plain.yy, dof, is_deficient(layout, plain.xx, weights))
