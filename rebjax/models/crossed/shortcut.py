"""Refit a large design near one fit. A lane that strays too far from it is factored exactly."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rebjax.arrays import Flags, Floats
from rebjax.models.crossed.blocks import Shape
from rebjax.models.crossed.columns import Columns, Reduced
from rebjax.models.crossed.determinant import Determinant, determinant_near
from rebjax.models.crossed.exact import System, less_squares
from rebjax.models.crossed.iteration import Correction, Reference, solve
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Profile, profiled_deviance
from rebjax.models.search import Search, factors_of
from rebjax.models.starts import search_near
from rebjax.numerics.stacks import product, total

SMALLEST = 64
"""The columns of a block from which the shortcut is tried."""
_UNEQUAL = 10  # the largest unit over the least
_ROOMY, _MOST_TERMS = 128, (600, 2000)  # columns, and the polynomial's terms up to that many and beyond


class Shortcut(NamedTuple):
    determinant: Determinant
    reference: Reference

    def evaluator(
        self, columns: Columns, data: Reduced, dof: Floats, reml: bool, times_factors: bool
    ) -> Callable[[Sequence[Floats], Correction | None], tuple[Evaluation, Flags]]:
        """From factors and an earlier evaluation's memory, to an evaluation and the lanes where it holds."""
        response = self.reference.regress(columns, data)

        def evaluate(factors: Sequence[Floats], memory: Correction | None) -> tuple[Evaluation, Flags]:
            found = solve(columns, self.reference, factors, response, dof, self.determinant.holds_at(factors), memory)
            (logdet, inverse, slopes), sigma2 = self.determinant.at(factors, reml), found.rss / dof
            of_squares = less_squares([0 * slope for slope in slopes], found.scores, sigma2, None)
            slopes = [a + total(b) for a, b in zip(slopes, of_squares)]
            slopes = [product(slope, f[None]) for slope, f in zip(slopes, factors)] if times_factors else slopes
            fit = Profile(profiled_deviance(logdet, found.rss, dof), found.gamma, sigma2, inverse, logdet=logdet)
            return Evaluation(fit, slopes, memory=found.correction), found.converged

        return evaluate


def shortcut_near(
    layout: Layout,
    columns: Columns,
    factors: Sequence[Floats],
    information: Callable[[Sequence[Floats]], np.ndarray],
    old: Search,
) -> tuple[Search, Shortcut] | None:
    """On the host. `information` gives the (k + 1, k + 1) one at any factors, with log sigma2 last."""
    search, profiled = search_near(layout, factors, information, old)
    factors, _ = factors_of(search.embeddings, search.starts.theta)
    most_terms = _MOST_TERMS[columns.shape.size > _ROOMY]
    if (determinant := determinant_near(layout.structure, columns, factors, profiled, most_terms)) is None:
        return None
    # The further starts differ only in the levels that are kept exact.
    roams = np.array([level < len(determinant.few.levels) for level, _, _ in layout.structure.all_entries])[:, None]
    theta, inverse, others, steps, wanted = search.starts
    others, steps = np.where(roams, others, theta), np.where(roams, steps, inverse[..., 0].diagonal()[:, None])
    starts = search.starts._replace(
        others=others, other_steps=steps, wanted=wanted * _may_be_rugged(layout, determinant.few)
    )
    return search._replace(starts=starts), Shortcut(determinant, Reference.of(System.at(columns, factors)))


def _may_be_rugged(layout: Layout, few: Shape) -> bool:
    """Further starts are dear here, and a lone variance has several maxima only if its units are very unequal."""
    grams = map(layout.unit_grams, range(len(few.levels)))
    return any(own.shape[1] > 1 or own.max() > _UNEQUAL * own.min() for own in grams)
