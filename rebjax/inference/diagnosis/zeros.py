"""Whether counts have far more zeros than their fit allows.

Given the effects, row i is zero with the chance p_i, so the zeros have the mean sum(p_i),
and the variance sum(p_i (1 - p_i)).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rebjax.design import Design
from rebjax.engine.problem import Problem

_NOTABLE_RATIO = 1.2  # of the zeros to those expected
_CLEAR_Z = 3.5  # their excess in standard errors, which chance seldom reaches


def has_free_zeros(design: Design) -> bool:
    """Whether the number of zeros can be at odds with the fit. A hurdle, or a model of 0 and 1, reproduces it."""
    is_hurdle = design.zeros is not None and design.zeros.argument == "hurdle"
    return "zero_inflation" in design.family.plain.zero_models and not (is_hurdle or design.is_binary)


def remedy_for_zeros(design: Design) -> str:
    if design.zeros:
        return (
            f"Give {design.zeros.argument} more terms"
            + ", or use a family with a shape" * (not design.family.shape)
            + "."
        )
    wider = "beta_binomial" if design.family.has_trials else "negative_binomial"
    return "Add zero_inflation='~ 1'" + f", or use family={wider!r}" * (not design.family.shape) + "."


def cautions(problem: Problem) -> Iterator[str]:
    design = problem.design
    n_zeros = (design.counts == 0).sum()
    if not has_free_zeros(design) or n_zeros <= _CLEAR_Z:
        return
    if design.family.has_trials and ((design.counts == 0) | (design.counts == design.trials)).all():
        return  # single trials, with their frequencies as weights
    chances = np.exp(design.family.log_density(problem.conditional, 0 * design.counts, design.trials, problem.own))
    expected, sd = chances.sum(), np.sqrt((chances * (1 - chances)).sum())
    if n_zeros > max(_NOTABLE_RATIO * expected, expected + _CLEAR_Z * max(sd, 1)):
        yield (
            f"The response has {n_zeros:,} zeros, where this {design.family.title} model expects about "
            f"{expected:,.0f}, so its estimates may be biased. {remedy_for_zeros(design)}"
        )
