"""The random-intercept fit under case schemes, where the design changes with each replicate.

`moments` gives G = W' V^-1 W at any ratio, for W = [X, y]. Sweeping G on X gives the coefficients, RSS and
log |X' V^-1 X| (Goodnight 1979). With cluster means m_i, and sums that count each cluster by its weight,

    log |V| = sum_i log(1 + ratio n_i)
    d log |V| / d ratio = sum_i precision_i
    d G / d ratio = -sum_i precision_i^2 m_i m_i'

The deviance is compared on a grid of ratios, and each basin that shows there is refined by the secant method.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.intercept.moments import Moments, of_clusters, of_copies, precision_at
from rebjax.models.layout import Layout
from rebjax.models.nested.coordinates import Coordinates
from rebjax.models.objective import profiled_deviance
from rebjax.models.samples import Sample
from rebjax.numerics.line import basins, global_minimum
from rebjax.numerics.loops import in_turn, stored
from rebjax.numerics.matrices import Gram, rank_tolerance
from rebjax.numerics.stacks import log, total
from rebjax.numerics.sweep import LARGE, Swept, sweep

_CHEAP = 20_000  # clusters times columns squared, below which a deviance costs little
_CLUSTERS_PER_COLUMN = 8  # from which a resample's coefficients are near the data's own
_MOST_CANCELLED = {"float32": 1e3, "float64": 1e11}  # times RSS; a larger subtraction leaves too few digits
_LEAST_SPARE_ROWS = 1.5  # beyond the coefficients: one for each variance, less a half since weights are floats

# The grid of ratios is dense where a profile can turn, and sparse where every cluster mean is all but known.
_DENSE_FROM = 0.05  # over the largest cluster's size
_DENSE_TO = 30
_SPARSE_RATIOS = (300, 1e4, 1e7)
_PER_DECADE = 3  # dense ratios
_PER_DECADE_IF_DEAR = 1.6
_LIMIT_ROUNDING = 0.01  # the grid ends where ratio * mean size * epsilon is this
_NEAR_LIMIT = 0.99  # a ratio beyond this share of that end was stopped by it


class _Likelihood(NamedTuple):
    """The profiled likelihoods of a batch of resamples, each a function of its own ratio."""

    moments: Moments
    dof: Annotated[Floats, "B"]
    p: int
    reml: bool

    def regress(self, ratio: Annotated[Floats, "B"], floor: Floats | float = 0.0) -> Swept:
        """Generalised least squares. A column whose pivot is at or below `floor` is skipped."""
        moments = self.moments
        (between,) = moments.between(moments.weights * precision_at(ratio, moments.sizes))
        return sweep(moments.within + between, self.p, floor)

    def deviance_of(self, ratio: Annotated[Floats, "B"], regression: Swept) -> Annotated[Floats, "B"]:
        """The deviance, from the regression at this ratio. It is infinite where that failed."""
        logdet = total(self.moments.weights * log(1 + ratio * self.moments.sizes))[0]
        deviance = profiled_deviance(logdet + self.reml * regression.logdet, _rss(regression), self.dof)
        return _infinite_if(regression.deficient, deviance)

    def deviance(self, ratio: Annotated[Floats, "B"]) -> Annotated[Floats, "B"]:
        return self.deviance_of(ratio, self.regress(ratio))

    def on_grid(self, ratio: Floats) -> tuple[Annotated[Floats, "B"], Annotated[Flags, "B"]]:
        """The deviance at a ratio that all share, and whether a column was lost, which is judged at a ratio of zero."""
        regression = self.regress(ratio, floor=namespace(ratio).where(ratio == 0, rank_tolerance(ratio.dtype), 0))
        return self.deviance_of(ratio, regression), regression.deficient

    def derivatives(self, ratio: Annotated[Floats, "B"]) -> tuple[Annotated[Floats, "B"], Annotated[Floats, "B"]]:
        """The deviance's slope, and its expected curvature for the first step.

        Both are divided by minus the second derivative of log |V|, which makes the slope nearly linear.
        """
        moments = self.moments
        precision = precision_at(ratio, moments.sizes)
        d_logdet_d_ratio = total(moments.weights * precision)[0]
        squared_precision = moments.weights * precision**2
        between, minus_d_gram_d_ratio = moments.between(moments.weights * precision, squared_precision)
        regression = sweep(moments.within + between, self.p)
        through_gram = self._d_deviance_d_gram(regression) * minus_d_gram_d_ratio
        slope = d_logdet_d_ratio - total(through_gram.reshape((self.p + 1) ** 2, -1))[0]
        scale = total(squared_precision)[0]
        return slope / scale, 1 - d_logdet_d_ratio**2 / (self.dof * scale)

    def _d_deviance_d_gram(self, regression: Swept) -> Annotated[Floats, "P P B"]:
        """The deviance's derivative in G: through RSS, and under REML through log |X' V^-1 X| as well."""
        to_residual = _to_residual(regression)
        through_rss = self.dof / _rss(regression) * to_residual[:, None] * to_residual[None]
        if not self.reml:
            return through_rss
        return through_rss + namespace(through_rss).pad(regression.inverse, [(0, 1), (0, 1), (0, 0)])


def between_columns(layout: Layout) -> int:
    """On the host: how many coefficients rest on the cluster means. If they are few, a rough profile is near the truth.

    All count, unless there are so many that an exact profile is dear, and the rows are ample for them. X is
    orthonormal, so the count is then the part of its squares that lies between the clusters.
    """
    p = layout.x.shape[1]
    if p <= LARGE or layout.sizes.sum() < _CLUSTERS_PER_COLUMN * p:
        return p
    means, _ = layout.centre(layout.x)
    return int(np.ceil(layout.sizes @ (means**2).sum(axis=1)))


def fit_weighted(layout: Layout, design: Coordinates, n_between: int, sample: Sample) -> Estimate:
    """Fit many resamples of one response. `n_between` is as `between_columns` counts them."""
    xp = namespace(layout.x, sample.errors)
    p = layout.x.shape[1]
    reml = layout.structure.reml
    means, deviations = layout.centre(xp.concatenate([layout.x, sample.errors], axis=1))
    if sample.weights is None:
        moments = of_copies(layout, means, deviations, sample)
    else:
        moments = of_clusters(layout, design, means, deviations, sample)
    dof = total(moments.weights * moments.sizes)[0] - p * reml
    likelihood = _Likelihood(moments, dof, p, reml)
    ratio, converged, lost_a_column = _best_ratio(layout, means, deviations, likelihood, n_between)

    regression = likelihood.regress(ratio)
    deviance = likelihood.deviance_of(ratio, regression)
    rss = _rss(regression)
    converged &= xp.isfinite(deviance)
    converged &= moments.cancelled < _MOST_CANCELLED[rss.dtype.name] * rss  # fails if a huge outlier is not drawn
    only_singletons = total(moments.weights * (moments.sizes > 1))[0] == 0
    too_few_rows = dof + p * reml < p + _LEAST_SPARE_ROWS
    status = status_of(converged, singular=ratio == 0, rank_deficient=lost_a_column | only_singletons | too_few_rows)
    factor = xp.sqrt(ratio)[None, None]
    return Estimate(regression.coefficients[:, 0], (factor,), rss / dof, deviance, status)


def _best_ratio(
    layout: Layout,
    means: Annotated[Floats, "clusters P"],
    deviations: Annotated[Floats, "rows P"],
    likelihood: _Likelihood,
    n_between: int,
) -> tuple[Annotated[Floats, "B"], Annotated[Flags, "B"], Annotated[Flags, "B"]]:
    """Find each resample's ratio, whether its search converged, and whether it lost a column of X."""
    xp = namespace(means)
    n_clusters = len(likelihood.moments.sizes)
    n_columns = likelihood.p + 1
    is_cheap = n_clusters * n_columns**2 < _CHEAP
    is_rough = not is_cheap and n_clusters >= _CLUSTERS_PER_COLUMN * (n_between + 1)
    grid = _grid(layout, _PER_DECADE if is_cheap or is_rough else _PER_DECADE_IF_DEAR)
    unit = 1 / layout.sizes.max()
    if is_rough:
        deviances = _rough_deviances(layout, means, deviations, likelihood, grid[:-1])
        _, lost_a_column = likelihood.on_grid(grid[0])
    else:
        deviances, (lost_a_column, *_) = in_turn(likelihood.on_grid, xp.asarray(grid[:-1]), is_cheap)
    brackets = basins(grid, xp.where(lost_a_column, np.inf, deviances), unit, is_rough)
    ratio, converged = global_minimum(brackets, likelihood.deviance, likelihood.derivatives, unit, secant=True)
    return ratio, converged & (ratio < _NEAR_LIMIT * grid[-1]), lost_a_column


def _grid(layout: Layout, per_decade: float) -> Annotated[Floats, "ratios+1"]:
    """Ratios at which to compare the profile; the last is the limit that this precision can resolve."""
    largest = layout.structure.largest
    dtype = layout.x.dtype
    limit = _LIMIT_ROUNDING / (float(np.finfo(dtype).eps) * layout.mask.size / len(layout.sizes))
    decades = np.log10(_DENSE_TO / _DENSE_FROM * largest)
    dense = np.geomspace(_DENSE_FROM / largest, _DENSE_TO, round(decades * per_decade))
    grid = np.concatenate([[0], dense, _SPARSE_RATIOS])
    return np.append(grid[grid < limit], limit).astype(dtype)


def _rough_deviances(
    layout: Layout,
    means: Annotated[Floats, "clusters P"],
    deviations: Annotated[Floats, "rows P"],
    likelihood: _Likelihood,
    ratios: Annotated[Floats, "ratios"],
) -> Annotated[Floats, "ratios B"]:
    """Approximate the deviance without a factorisation for each replicate. It serves only to find the basins.

    At each ratio the coefficients take one scoring step from the observed data's, with those data's information.
    """
    moments = likelihood.moments
    observed_precisions = precision_at(ratios, layout.sizes[:, None])
    observed = sweep((deviations.T @ deviations)[..., None] + Gram(means)(observed_precisions), likelihood.p)
    to_residual = _to_residual(observed)

    # W' V^-1 r in each resample, for the residuals r from the observed coefficients.
    within_part = namespace(means).tensordot(to_residual, moments.within, (0, 0)).swapaxes(0, 1)
    products = within_part + moments.between_times(ratios, to_residual)
    scores = stored(products[: likelihood.p].swapaxes(0, 1))
    steps = stored(observed.inverse.transpose(2, 0, 1)) @ scores
    rss_before = total(to_residual[..., None] * products)[0]
    reduction = total((steps * scores).swapaxes(0, 1))[0]
    # To first order this is their difference, and it is positive however far off the step is.
    rss = rss_before / (1 + reduction / rss_before)

    logdet = _logdets_on_grid(moments, ratios) + likelihood.reml * observed.logdet[:, None]
    deviances = profiled_deviance(logdet, rss, likelihood.dof)
    return _infinite_if(observed.deficient[:, None], deviances)


def _logdets_on_grid(moments: Moments, ratios: Annotated[Floats, "ratios"]) -> Annotated[Floats, "ratios B"]:
    """Work out log |V| with few logarithms: one for a cluster whose size all resamples share, or else one for four."""
    xp = namespace(moments.sizes)
    if moments.sizes.shape[1] == 1:
        return xp.log1p(ratios[:, None] * moments.sizes.T) @ moments.weights
    quarters = xp.split(xp.pad(moments.sizes, [(0, -len(moments.sizes) % 4), (0, 0)]), 4)
    a, b, c, d = (1 + ratios[:, None] * stored(sizes)[:, None] for sizes in quarters)
    return total(log(a * b * c * d))[0]


def _infinite_if(has_failed: Flags, deviance: Floats) -> Floats:
    xp = namespace(deviance)
    return xp.where(has_failed | xp.isnan(deviance), np.inf, deviance)


def _rss(regression: Swept) -> Annotated[Floats, "B"]:
    return regression.remainder[0, 0]


def _to_residual(regression: Swept) -> Annotated[Floats, "P B"]:
    """The vector [-gamma, 1], which takes the columns [X, y] to the residuals."""
    xp = namespace(regression.logdet)
    return xp.concatenate([-regression.coefficients[:, 0], xp.ones_like(regression.logdet)[None]])
