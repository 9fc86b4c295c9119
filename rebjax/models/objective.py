"""A Gaussian model's deviance, with the coefficients and the residual variance profiled out in closed form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rebjax.common.arrays import Flags, Floats, PyTree, namespace
from rebjax.models.layout import Layout
from rebjax.models.products import Products
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import rank_tolerance, sweep
from rebjax.numerics.stacks import product, transposed


class Held(NamedTuple):
    """Values to take in place of the best ones."""

    sigma2: Floats  # (B,)
    gamma: Floats | None = None  # (p, B)


class Profile(NamedTuple):
    deviance: Floats  # (B,) NaN if the coefficients are not determined
    gamma: Floats  # (p, B)
    sigma2: Floats  # (B,)
    inverse: Floats  # (p, p, B) of X' V^-1 X
    held_slopes: Sequence[Floats] = ()  # (B,) derivatives in log sigma2 and then in gamma, where these are held
    logdet: Floats | float = 0.0  # (B,) the part of the deviance that does not depend on the response


class Evaluation(NamedTuple):
    profile: Profile
    slopes: Sequence[Floats]  # per level (1, q, q, B): the deviance's derivative in Psi
    free_slopes: Sequence[Floats] = ()  # (B,) in each free parameter
    memory: PyTree = None  # from which an evaluation nearby can start


class _Evaluate(Protocol):
    def __call__(self, factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
        """From (q, q, B) factors and (n, B) free parameters. A memory of zeros is none."""


class Objective(NamedTuple):
    """A batch of responses, reduced."""

    evaluate: _Evaluate
    squares: Floats  # (B,) each response's plain sum of squares, against which rounding is judged
    dof: Floats  # (B or 1,)
    deficient: Flags  # (B or 1,) whether the resample lost a column, or has only singletons
    amplification: Callable[[Sequence[Floats]], Floats] | None = None  # (B,) of rounding errors, at these factors
    times_factors: bool = False  # its slopes come multiplied by their factors
    roughness: float = 0.0  # the error of its deviance beyond rounding


def profiled_deviance(logdet: Floats, rss: Floats, dof: Floats) -> Floats:
    """-2 log-likelihood at the best residual variance, rss / dof."""
    return logdet + dof * (1 + namespace(rss).log(2 * np.pi * rss / dof))


def profile(products: Products, logdet: Floats, dof: Floats, reml: bool, held: Held | None = None) -> Profile:
    """Generalised least squares from the products under V^-1, and log |V|."""
    xp, swept = namespace(products.yy), sweep(products.xx[0], products.xx.shape[1])
    gamma = stored(product(swept.inverse[None], products.xy))
    rss = stored(products.yy - product(transposed(gamma), products.xy)[0, 0, 0])
    logdet = xp.where(swept.deficient, np.nan, logdet + swept.logdet if reml else logdet)
    if held is None:
        return Profile(profiled_deviance(logdet, rss, dof), gamma[0, :, 0], rss / dof, swept.inverse, logdet=logdet)

    gamma, scaled, in_gamma = gamma[0, :, 0], rss / held.sigma2, []
    if held.gamma is not None:
        pull = product(products.xx, (held.gamma - gamma)[None, :, None])[0, :, 0] / held.sigma2
        gamma, scaled, in_gamma = held.gamma, scaled + ((held.gamma - gamma) * pull).sum(axis=0), list(2 * pull)
    deviance = logdet + dof * xp.log(2 * np.pi * held.sigma2) + scaled
    return Profile(deviance, gamma, held.sigma2, swept.inverse, [dof - scaled, *in_gamma])


def is_deficient(layout: Layout, xx: Floats, weights: Floats | None) -> Flags:
    """(B or 1,): whether a resample, whose plain X'X is `xx`, lost a column or all its clusters of several rows."""
    lost_a_column = sweep(xx[0], xx.shape[1], rank_tolerance(xx.dtype)).deficient
    if layout.structure.has_row_effects:
        return lost_a_column
    neighbours = (layout.sizes - 1).clip(min=0)
    n_drawn = neighbours.sum() if weights is None else layout.to_top(neighbours, layout.structure.depth - 1) @ weights
    return lost_a_column | (n_drawn == 0)
