"""The grid of ratios on which a resample's basins are found, and a rough profile there that factors nothing."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.intercept.moments import Moments, Observed, cluster_means, precision_at
from rebjax.models.layout import Layout
from rebjax.models.nested.coordinates import Coordinates
from rebjax.models.objective import profiled_deviance
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import Gram
from rebjax.numerics.stacks import log, matrix_times, total
from rebjax.numerics.sweep import LARGE, Swept, sweep

_CHEAP = 20_000  # clusters times columns squared, below which a deviance costs little
_UNITS_PER_COLUMN = 8  # from which a resample's coefficients are near the data's own

# The grid is dense where a profile can turn, and sparse where every cluster mean is all but known.
_DENSE_FROM = 0.05  # over the largest cluster's size
_DENSE_TO = 30
_SPARSE_RATIOS = (300, 1e4, 1e7)
_PER_DECADE = 3  # dense ratios
_PER_DECADE_IF_DEAR = 1.6
_LIMIT_ROUNDING = 0.01  # the grid ends where ratio * mean size * epsilon is this


def is_cheap(layout: Layout) -> bool:
    """Whether an exact deviance costs so little that it can be had on the whole grid."""
    return len(layout.sizes) * (layout.x.shape[1] + 1) ** 2 < _CHEAP


def grid_of(layout: Layout, is_dear: bool) -> Annotated[np.ndarray, "ratios+1"]:
    """Ratios at which to compare the profile; the last is the limit that this precision can resolve."""
    largest = layout.structure.largest
    dtype = layout.x.dtype
    limit = _LIMIT_ROUNDING / (float(np.finfo(dtype).eps) * layout.mask.size / len(layout.sizes))
    decades = np.log10(_DENSE_TO / _DENSE_FROM * largest)
    n_dense = round(decades * (_PER_DECADE_IF_DEAR if is_dear else _PER_DECADE))
    grid = np.concatenate([[0], np.geomspace(_DENSE_FROM / largest, _DENSE_TO, n_dense), _SPARSE_RATIOS])
    return np.append(grid[grid < limit], limit).astype(dtype)


def between_columns(layout: Layout, design: Coordinates) -> float:
    """On the host: how many coefficients rest on the cluster means.

    All count, unless there are so many that an exact profile is dear, and the rows are ample for them. X is
    orthonormal, so the count is then the part of its squares that lies between the clusters.
    """
    p = layout.x.shape[1]
    is_wide = p > LARGE and layout.sizes.sum() >= _UNITS_PER_COLUMN * p
    return float((design.clusters.x**2).sum()) if is_wide else p


def information_on_grid(layout: Layout, design: Coordinates, n_between: float) -> Swept | None:
    """The data's X' V^-1 X, inverted at each ratio; None if a rough profile is needless, or would be too rough."""
    if is_cheap(layout) or len(layout.sizes) < _UNITS_PER_COLUMN * (n_between + 1):
        return None
    precisions = precision_at(grid_of(layout, is_dear=False)[:-1], layout.sizes[:, None])
    return sweep(design.xx[0] + Gram(cluster_means(layout, design))(precisions), layout.x.shape[1])


def rough_deviances(
    layout: Layout, data: Observed, information: Swept, moments: Moments, dof: Annotated[Floats, "B"]
) -> Annotated[Floats, "ratios B"]:
    """Approximate the deviance without a factorisation for each replicate. It serves only to find the basins.

    At each ratio the coefficients take one scoring step from the observed data's, with those data's information.
    """
    xp, p = namespace(data.means), layout.x.shape[1]
    ratios = grid_of(layout, is_dear=False)[:-1]
    inverse, _, _, logdet, deficient = (part[..., : len(ratios)] for part in information)  # float32 has fewer
    inverse = stored(inverse.transpose(2, 0, 1))

    x_means, y_means = data.means[:, :p], data.means[:, p:]
    xy = data.design.x.T @ data.y + x_means.T @ (precision_at(ratios, layout.sizes[:, None]) * y_means)
    gamma = (inverse @ xy.T[..., None])[..., 0].T
    to_residual = xp.concatenate([-gamma, xp.ones((1, len(ratios)), gamma.dtype)])

    # W' V^-1 r in each resample, for the residuals r from the observed coefficients.
    within_part = matrix_times(to_residual.T, moments.within).swapaxes(0, 1)
    products = within_part + moments.between_times(ratios, to_residual)
    scores = stored(products[:p].swapaxes(0, 1))
    rss_before = total(to_residual[..., None] * products)[0]
    reduction = total(((inverse @ scores) * scores).swapaxes(0, 1))[0]
    # To first order this is their difference, and it is positive however far off the step is.
    rss = rss_before / (1 + reduction / rss_before)

    deviances = profiled_deviance(_logdets_on_grid(moments, ratios) + layout.structure.reml * logdet[:, None], rss, dof)
    return xp.where(deficient[:, None] | xp.isnan(deviances), np.inf, deviances)


def _logdets_on_grid(moments: Moments, ratios: Annotated[Floats, "ratios"]) -> Annotated[Floats, "ratios B"]:
    """Work out log |V| with few logarithms: one for a cluster whose size all resamples share, or else one for four."""
    xp = namespace(moments.sizes)
    if moments.sizes.shape[1] == 1:
        return xp.log1p(ratios[:, None] * moments.sizes.T) @ moments.weights
    quarters = xp.split(xp.pad(moments.sizes, [(0, -len(moments.sizes) % 4), (0, 0)]), 4)
    a, b, c, d = (1 + ratios[:, None] * stored(sizes)[:, None] for sizes in quarters)
    return total(log(a * b * c * d))[0]
