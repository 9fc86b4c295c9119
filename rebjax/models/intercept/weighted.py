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

from rebjax.common.arrays import Flags, Floats, namespace, on_cpu
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.intercept.grid import grid_of, information_on_grid, is_cheap, rough_deviances
from rebjax.models.intercept.moments import Moments, Observed, of_clusters, of_copies, precision_at
from rebjax.models.layout import Layout
from rebjax.models.nested.coordinates import Coordinates
from rebjax.models.objective import profiled_deviance
from rebjax.models.samples import Sample
from rebjax.numerics.line import Brackets, basins, global_minimum
from rebjax.numerics.loops import each_lane, in_turn
from rebjax.numerics.matrices import rank_tolerance
from rebjax.numerics.stacks import log, quadratic_forms, total, trace_of_product
from rebjax.numerics.sweep import LARGE, Swept, sweep

_MOST_CANCELLED = {"float32": 1e3, "float64": 1e11}  # times RSS; a larger subtraction leaves too few digits
_LEAST_SPARE_ROWS = 1.5  # beyond the coefficients: one for each variance, less a half since weights are floats
_NEAR_LIMIT = 0.99  # a ratio beyond this share of the grid's end was stopped by it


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
        return sweep(moments.within + between, self.p, floor, inverts=False)

    def deviance_of(self, ratio: Annotated[Floats, "B"], regression: Swept) -> Annotated[Floats, "B"]:
        """The deviance, from the regression at this ratio. It is infinite where that failed."""
        logdet = total(self.moments.weights * log(1 + ratio * self.moments.sizes))[0]
        deviance = profiled_deviance(logdet + self.reml * regression.logdet, _rss(regression), self.dof)
        xp = namespace(deviance)
        return xp.where(regression.deficient | xp.isnan(deviance), np.inf, deviance)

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
        slope = d_logdet_d_ratio - self._through_gram(regression, minus_d_gram_d_ratio)
        scale = total(squared_precision)[0]
        return slope / scale, 1 - d_logdet_d_ratio**2 / (self.dof * scale)

    def _through_gram(self, regression: Swept, change: Annotated[Floats, "P P B"]) -> Annotated[Floats, "B"]:
        """What a change in G does to the deviance: through RSS, and under REML through log |X' V^-1 X| as well."""
        through_rss = self.dof / _rss(regression) * quadratic_forms(_to_residual(regression)[None], change)[0]
        if not self.reml:
            return through_rss
        return through_rss + trace_of_product(regression.inverse, change[: self.p, : self.p])


def fit_weighted(layout: Layout, design: Coordinates, information: Swept | None, sample: Sample) -> Estimate:
    """Fit many resamples of one response. `information` is `information_on_grid`, if the plan has it."""
    xp = namespace(layout.x, sample.errors)
    p = layout.x.shape[1]
    reml = layout.structure.reml
    observed = Observed.of(layout, design, sample.errors)
    if sample.weights is None:
        moments = of_copies(layout, observed, sample)
    else:
        moments = of_clusters(layout, observed, sample.weights)
    dof = total(moments.weights * moments.sizes)[0] - p * reml
    likelihood = _Likelihood(moments, dof, p, reml)
    grid, brackets, lost_a_column = _bracket_minima(layout, observed, information, likelihood)

    def search(within: Floats, weights: Floats, dof: Floats, brackets: Brackets) -> tuple[Floats, ...]:
        own = _Likelihood(moments._replace(within=within, weights=weights), dof, p, reml)
        ratio, converged = global_minimum(brackets, own.deviance, own.derivatives, _unit(layout), secant=True)
        regression = own.regress(ratio)
        return ratio, converged, regression.coefficients[:, 0], _rss(regression), own.deviance_of(ratio, regression)

    # Where a turn is dear, a CPU lets no resample wait for the turns of another.
    batches = moments.within, moments.weights, dof, brackets
    is_dear = p > LARGE and sample.weights is not None and on_cpu()
    ratio, converged, gamma, rss, deviance = each_lane(search, *batches) if is_dear else search(*batches)

    converged &= ratio < _NEAR_LIMIT * grid[-1]
    converged &= xp.isfinite(deviance)
    converged &= moments.cancelled < _MOST_CANCELLED[rss.dtype.name] * rss  # fails if a huge outlier is not drawn
    only_singletons = total(moments.weights * (moments.sizes > 1))[0] == 0
    too_few_rows = dof + p * reml < p + _LEAST_SPARE_ROWS
    status = status_of(converged, singular=ratio == 0, rank_deficient=lost_a_column | only_singletons | too_few_rows)
    factor = xp.sqrt(ratio)[None, None]
    return Estimate(gamma, (factor,), rss / dof, deviance, status)


def _unit(layout: Layout) -> Floats:
    """The scale of the ratio."""
    return 1 / layout.sizes.max()


def _bracket_minima(
    layout: Layout, observed: Observed, information: Swept | None, likelihood: _Likelihood
) -> tuple[Annotated[Floats, "ratios+1"], Brackets, Annotated[Flags, "B"]]:
    """Give the grid, each resample's basins on it, and whether the resample lost a column of X."""
    xp = namespace(observed.means)
    if information is None:
        information = information_on_grid(layout, observed.design, n_between=likelihood.p)
    is_rough = information is not None
    grid = grid_of(layout, is_dear=not (is_rough or is_cheap(layout)))
    if information is not None:
        deviances = rough_deviances(layout, observed, information, likelihood.moments, likelihood.dof)
        _, lost_a_column = likelihood.on_grid(grid[0])
    else:
        deviances, (lost_a_column, *_) = in_turn(likelihood.on_grid, xp.asarray(grid[:-1]), is_cheap(layout))
    return grid, basins(grid, xp.where(lost_a_column, np.inf, deviances), _unit(layout), is_rough), lost_a_column


def _rss(regression: Swept) -> Annotated[Floats, "B"]:
    return regression.remainder[0, 0]


def _to_residual(regression: Swept) -> Annotated[Floats, "P B"]:
    """The vector [-gamma, 1], which takes the columns [X, y] to the residuals."""
    xp = namespace(regression.logdet)
    return xp.concatenate([-regression.coefficients[:, 0], xp.ones_like(regression.logdet)[None]])
