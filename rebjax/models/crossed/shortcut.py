"""Refit a large design near one fit, with no factorisation for each replicate.

The profiled deviance is logdet + dof (1 + log(2 pi RSS / dof)). `determinant` gives the log-determinants from a
polynomial, and `iteration` gives RSS by conjugate gradients. Each result comes with the replicates for which it
holds, and the caller factors the others exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.models.crossed.approximation import determinant_near
from rebjax.models.crossed.columns import Columns, Reduced
from rebjax.models.crossed.determinant import Determinant
from rebjax.models.crossed.exact import System, deviance_slopes
from rebjax.models.crossed.iteration import Correction, Reference, solve
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Profile, profiled_deviance
from rebjax.models.search import Search, factors_of
from rebjax.models.starts import search_near
from rebjax.numerics.bfgs import Starts
from rebjax.numerics.stacks import product, total

SMALLEST_BLOCK = 64
"""The columns of a block from which the shortcut is tried."""

# The dearer a block is to factor, the longer the polynomial that pays.
_LARGE_BLOCK = 128  # columns
_MOST_TERMS = 600
_MOST_TERMS_IF_LARGE = 2000

_VERY_UNEQUAL = 10  # the largest unit's Z'Z over the least

# Two gammas are the same if they differ, over the root of RSS, by less than the sum of these.
_GAMMA_ROUNDING = 100  # epsilons
_GAMMA_TOLERANCE = 1e-6  # for what the iteration leaves


class Shortcut(NamedTuple):
    determinant: Determinant
    reference: Reference

    def evaluator(
        self, columns: Columns, data: Reduced, dof: Floats, reml: bool, times_factors: bool
    ) -> Callable[[Sequence[Floats], Correction | None], tuple[Evaluation, Flags]]:
        """Make the function that evaluates these responses' deviance, and says for which of them that holds.

        It takes each level's factor, and an earlier evaluation's memory from which the iteration starts.
        """
        at_reference = self.reference.regress(columns, data)

        def evaluate(factors: Sequence[Floats], memory: Correction | None) -> tuple[Evaluation, Flags]:
            is_near = self.determinant.holds_at(factors) | namespace(dof).zeros(at_reference[1].shape, bool)
            solution = solve(columns, self.reference, factors, at_reference, dof, is_near, memory)
            logdet, xx_inverse, logdet_slopes = self.determinant.at(factors, reml)
            sigma2 = solution.rss / dof
            # The log-determinants' slopes are already summed over the units, so they are added afterwards.
            rss_slopes = deviance_slopes([0 * slope for slope in logdet_slopes], solution.scores, sigma2)
            slopes = [of_logdet + total(of_rss) for of_logdet, of_rss in zip(logdet_slopes, rss_slopes)]
            if times_factors:
                slopes = [product(slope, factor[None]) for slope, factor in zip(slopes, factors)]
            deviance = profiled_deviance(logdet, solution.rss, dof)
            fit = Profile(deviance, solution.gamma, sigma2, xx_inverse, logdet=logdet)
            return Evaluation(fit, slopes, memory=solution.correction), solution.converged

        return evaluate

    def scores(
        self,
        columns: Columns,
        data: Reduced,
        factors: Sequence[Annotated[Floats, "q q B"]],
        gamma: Annotated[Floats, "p B"],
        n_rows: Floats,
    ) -> tuple[list[Annotated[Floats, "units q 1 B"]], Annotated[Flags, "B"]]:
        """Each level's scores, and the replicates for which they hold.

        They are those at the responses' own best gamma. An estimate under cluster weights has another.
        """
        xp = namespace(gamma)
        at_reference = self.reference.regress(columns, data)
        solution = solve(columns, self.reference, factors, at_reference, n_rows, self.determinant.holds_at(factors))
        gap = xp.abs(solution.gamma - gamma).max(axis=0, initial=0) / xp.sqrt(solution.rss)
        is_same_gamma = gap < _GAMMA_ROUNDING * xp.finfo(gap.dtype).eps + _GAMMA_TOLERANCE
        return solution.scores, solution.converged & is_same_gamma


def shortcut_near(
    layout: Layout,
    columns: Columns,
    factors: Sequence[Annotated[Floats, "q q 1"]],
    information: Callable[[Sequence[Floats]], Annotated[np.ndarray, "k+1 k+1"]],
    old: Search,
) -> tuple[Search, Shortcut | None]:
    """On the host: build a shortcut near these factors, and a search that starts at its reference.

    `information` gives the expected information at any factors, with log sigma2 last. If no polynomial is accurate
    enough there is no shortcut, and the `old` search stays.
    """
    search, profiled_information = search_near(layout, factors, information, old)
    factors, _ = factors_of(search.embeddings, search.starts.theta)
    most_terms = _MOST_TERMS_IF_LARGE if columns.shape.size > _LARGE_BLOCK else _MOST_TERMS
    determinant = determinant_near(layout.structure, columns, factors, profiled_information, most_terms)
    if determinant is None:
        return old, None
    starts = _starts_in_region(layout, search.starts, n_exact=len(determinant.exact_shape.levels))
    return search._replace(starts=starts), Shortcut(determinant, Reference.of(System.at(columns, factors)))


def _starts_in_region(layout: Layout, starts: Starts, n_exact: int) -> Starts:
    """Keep the further starts where the polynomial holds: they differ from the first only in the exact levels."""
    is_exact = np.array([level < n_exact for level, _, _ in layout.structure.all_entries])[:, None]
    first_steps = starts.inverse_hessian[..., 0].diagonal()[:, None]
    return starts._replace(
        others=np.where(is_exact, starts.others, starts.theta),
        other_steps=np.where(is_exact, starts.other_steps, first_steps),
        wanted=starts.wanted * _may_have_several_maxima(layout, n_exact),
    )


def _may_have_several_maxima(layout: Layout, n_exact: int) -> bool:
    """Whether further starts are worth their cost. A lone variance has several only if its units are very unequal."""
    unit_grams = map(layout.unit_grams, range(n_exact))
    return any(zz.shape[1] > 1 or zz.max() > _VERY_UNEQUAL * zz.min() for zz in unit_grams)
