"""What a search minimises, and a Gaussian model's deviance with the coefficients and sigma^2 profiled out.

With y ~ N(X gamma, sigma^2 V), generalised least squares gives

    gamma = (X' V^-1 X)^-1 X' V^-1 y,    rss = y' V^-1 y - gamma' X' V^-1 y,    sigma^2 = rss / dof,
    deviance = logdet + dof (1 + log(2 pi rss / dof)).

Under ML, logdet is log |V| and dof is N. Under REML, logdet gains log |X' V^-1 X| and dof is N - p.
See Bates, Mächler, Bolker and Walker (2015), section 3.4.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple, Protocol

import numpy as np

from rebjax.common.arrays import Flags, Floats, PyTree, namespace
from rebjax.models.layout import Layout
from rebjax.models.products import Products
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import rank_tolerance
from rebjax.numerics.stacks import product, transposed
from rebjax.numerics.sweep import sweep


class Held(NamedTuple):
    """Values to take in place of the best ones."""

    sigma2: Annotated[Floats, "B"]
    gamma: Annotated[Floats, "p B"] | None = None


class Profile(NamedTuple):
    """The fit at given covariances, with all else at its best or as it was `Held`."""

    deviance: Annotated[Floats, "B"]  # NaN if the coefficients are not determined
    gamma: Annotated[Floats, "p B"]
    sigma2: Annotated[Floats, "B"]
    inverse: Annotated[Floats, "p p B"]  # of X' V^-1 X
    held_slopes: Sequence[Annotated[Floats, "B"]] = ()  # derivatives in log sigma2 and then in gamma, where held
    logdet: Annotated[Floats, "B"] | float = 0.0  # the part of the deviance that does not depend on the response


class Evaluation(NamedTuple):
    """A profile, with its deviance's derivatives in all that a search varies."""

    profile: Profile
    slopes: Sequence[Annotated[Floats, "1 q q B"]]  # in each level's Psi
    free_slopes: Sequence[Annotated[Floats, "B"]] = ()  # in each free parameter
    memory: PyTree = None  # from which an evaluation nearby can start


class _Evaluate(Protocol):
    def __call__(
        self,
        factors: Sequence[Annotated[Floats, "q q B"]],
        free: Annotated[Floats, "free B"],
        held: Held | None,
        memory: PyTree = None,
    ) -> Evaluation:
        """Evaluate at each level's factor and the free parameters. A memory of zeros is none."""


class Objective(NamedTuple):
    """The deviance of a batch of responses, with what a search needs to judge its precision."""

    evaluate: _Evaluate
    squares: Annotated[Floats, "B"]  # each response's plain sum of squares, against which rounding is judged
    dof: Annotated[Floats, "B"]
    deficient: Annotated[Flags, "B"]  # whether the resample lost a column, or has only singletons
    amplification: Callable[[Sequence[Floats]], Annotated[Floats, "B"]] | None = None  # of rounding, at these factors
    times_factors: bool = False  # its slopes come multiplied by their factors
    roughness: float = 0.0  # the error of its deviance beyond rounding


def profiled_deviance(logdet: Floats, rss: Floats, dof: Floats) -> Floats:
    """-2 log-likelihood at the best residual variance, rss / dof."""
    return logdet + dof * (1 + namespace(rss).log(2 * np.pi * rss / dof))


def profile(products: Products, logdet: Floats, dof: Floats, reml: bool, held: Held | None = None) -> Profile:
    """Generalised least squares from the products under V^-1, and log |V|."""
    swept = sweep(products.xx[0], products.xx.shape[1])
    gamma = stored(product(swept.inverse[None], products.xy))
    rss = stored(products.yy - product(transposed(gamma), products.xy)[0, 0, 0])
    if reml:
        logdet = logdet + swept.logdet
    xp = namespace(products.yy)
    logdet = xp.where(swept.deficient, np.nan, logdet)
    gamma = gamma[0, :, 0]
    if held is None:
        return Profile(profiled_deviance(logdet, rss, dof), gamma, rss / dof, swept.inverse, logdet=logdet)

    scaled_rss = rss / held.sigma2
    d_gamma = []
    if held.gamma is not None:  # the sum of squares gains distance' X' V^-1 X distance
        distance = held.gamma - gamma
        half_gradient = product(products.xx, distance[None, :, None])[0, :, 0] / held.sigma2
        scaled_rss = scaled_rss + (distance * half_gradient).sum(axis=0)
        d_gamma = list(2 * half_gradient)
        gamma = held.gamma
    deviance = logdet + dof * xp.log(2 * np.pi * held.sigma2) + scaled_rss
    d_log_sigma2 = dof - scaled_rss
    return Profile(
        deviance, gamma, xp.broadcast_to(held.sigma2, deviance.shape), swept.inverse, [d_log_sigma2, *d_gamma], logdet
    )


def held_by_design(layout: Layout) -> Held | None:
    """Known variances are 1 in standard units."""
    return Held(np.ones(1, layout.x.dtype)) if layout.structure.family.knows_variances else None


def is_deficient(
    layout: Layout, xx: Annotated[Floats, "1 p p B"], weights: Annotated[Floats, "outermost B"] | None
) -> Annotated[Flags, "B"]:
    """Whether a resample, whose plain X'X is `xx`, lost a column or all its clusters of several rows."""
    lost_a_column = sweep(xx[0], xx.shape[1], rank_tolerance(xx.dtype), inverts=False).deficient
    if layout.structure.has_row_effects or layout.structure.family.knows_variances:
        return lost_a_column
    within_dof = (layout.sizes - 1).clip(min=0)
    drawn_dof = within_dof.sum() if weights is None else layout.to_top(within_dof, layout.structure.depth - 1) @ weights
    return lost_a_column | (drawn_dof == 0)
