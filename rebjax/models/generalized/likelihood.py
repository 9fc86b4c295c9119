"""A generalised model's deviance as the searches take it, and its gradient in the model's own parameters.

The search's free parameters are the coefficients, in units that make them about as uncertain as the
rest, and then for a family with a shape the root of alpha = 1 / shape. So an alpha of zero is an ordinary minimum.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rebjax.arrays import Floats, PyTree, namespace
from rebjax.families import Family
from rebjax.models.crossed.blocks import over_blocks
from rebjax.models.generalized.crossing import Crossing
from rebjax.models.generalized.effects import Effects
from rebjax.models.generalized.laplace import Conditional, Parts
from rebjax.models.generalized.meetings import Meetings
from rebjax.models.generalized.nesting import Nesting
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Held, Objective, Profile
from rebjax.models.products import weighted_gram
from rebjax.models.samples import Sample
from rebjax.numerics.loops import each_lane, is_traced
from rebjax.numerics.matrices import rank_tolerance, sweep
from rebjax.numerics.stacks import matrix_times, product, total

LEAST_ALPHA = 1e-8
TIGHT = {"float64": 1e-6, "float32": 3e-3}
"""A last step of the modes after which they are exact."""
_ROUGH = 0.03  # such a step within a search, whose next turn goes on from there
_COUNTS_PER_LOSS = 10  # a mean size of the rows' terms that costs as much precision as a variance ratio of 1
_LARGE = 2**20  # entries of one replicate, beyond which it is taken alone


class Likelihood(NamedTuple):
    layout: Layout
    meetings: Meetings | None  # of crossed factors
    spread: Floats  # (p, p) free parameters to gamma

    @property
    def family(self) -> Family:
        assert self.layout.structure.family is not None
        return self.layout.structure.family

    @property
    def is_large(self) -> bool:
        return self.meetings is not None and self.meetings.entries > _LARGE

    @property
    def x(self) -> Floats:
        return self.layout.x * self.layout.counted.scale

    @property
    def reach(self) -> list[Floats]:
        layout = self.layout
        largest = namespace(layout.z).abs(layout.z).max(axis=0)[:, None, None] * layout.counted.scale
        return [largest[layout.structure.columns(level)] for level in range(layout.structure.depth)]

    @property
    def effects(self) -> Effects:
        layout, z = self.layout, self.layout.z * self.layout.counted.scale
        if self.meetings is None:
            return Nesting(layout, z)
        return Crossing(layout, z[:, layout.structure.columns(layout.structure.depth - 1)], self.meetings)

    def at(self, y: Floats, gamma: Floats, factors: Sequence[Floats], alpha: Floats | None) -> Conditional:
        xp, (offset, trials, _) = namespace(y, gamma), self.layout.counted
        batch = max(y.shape[1], gamma.shape[1], factors[0].shape[-1])
        coefficients = xp.pad(xp.broadcast_to(gamma, (len(gamma), batch)), [(0, 1), (0, 0)], constant_values=1)
        base = matrix_times(xp.concatenate([self.x, offset[:, None]], axis=1), coefficients)
        return Conditional(self.family, self.effects, y, trials[:, None], base, factors, alpha)

    def split(self, free: Floats) -> tuple[Floats, Floats | None]:
        """Gamma and alpha."""
        p = len(self.spread)
        return matrix_times(self.spread, free[:p]), free[p] ** 2 + LEAST_ALPHA if self.family.has_shape else None

    def over_units(self, parts: Sequence[Floats], weights: Floats | None) -> list[Floats]:
        """Each level's sum, keeping its axis, under any weights of the outermost clusters."""
        return [over_blocks(part, weights) for part in (parts if weights is None else self.effects.by_cluster(parts))]

    def over_rows(self, values: Floats, weights: Floats | None) -> Floats:
        """(B,)."""
        return total(self.layout.slot_sums(values) if weights is None else weights * self.layout.top_sums(values))[0]

    def gradient(self, parts: Parts, weights: Floats | None) -> tuple[Floats, list[Floats], list[Floats]]:
        """The deviance's derivatives: (p, B) in gamma, each level's (1, q, q, B) in Psi, and any (B,) in alpha."""
        in_eta = parts.in_eta if weights is None else parts.in_eta * self.layout.to_rows(weights, 0)
        in_alpha = [] if parts.in_alpha is None else [self.over_rows(parts.in_alpha, weights)]
        return matrix_times(self.x.T, in_eta), self.over_units(parts.slopes, weights), in_alpha

    def objective(self, sample: Sample, tolerance: float = _ROUGH) -> Objective:
        """Its deviance lacks the family's constant."""
        layout, weights, xp = self.layout, sample.weights, namespace(sample.errors, sample.weights)

        def one(
            factors: Sequence[Floats], free: Floats, memory: PyTree, y: Floats, weights: Floats | None
        ) -> Evaluation:
            gamma, alpha = self.split(free)
            given = self.at(y, gamma, factors, alpha)
            parts = given.parts(given.modes(memory, self.reach, tolerance))
            deviance = sum(
                (part[0] for part in self.over_units(parts.units, weights)), self.over_rows(parts.rows, weights)
            )
            in_gamma, slopes, in_alpha = self.gradient(parts, weights)
            free_slopes = [*matrix_times(self.spread.T, in_gamma), *(2 * free[-1] * slope for slope in in_alpha)]
            ones = namespace(deviance).ones_like(deviance)
            return Evaluation(Profile(deviance, gamma * ones, ones, ones[None, None]), slopes, free_slopes, parts.modes)

        def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
            arguments = factors, free, memory, sample.errors, weights
            return each_lane(one, *arguments) if self.is_large else one(*arguments)

        def loss(factors: Sequence[Floats]) -> Floats:
            rows = layout.counts[-1].astype(layout.x.dtype) / layout.counts[:-1].astype(layout.x.dtype)
            of_counts = squares / (_COUNTS_PER_LOSS * layout.counts[-1].astype(layout.x.dtype))
            return sum((n * product(f[None], f[None])[0].trace() for n, f in zip(rows, factors)), of_counts)

        sizes = self.family.size_of_terms(layout.counted.offset[:, None], sample.errors, layout.counted.trials[:, None])
        squares = self.over_rows(sizes, weights)
        deficient = xp.zeros(1, bool)
        if weights is not None:
            deficient = sweep(
                weighted_gram(layout, layout.x, weights), layout.x.shape[1], rank_tolerance(weights.dtype)
            ).deficient
        roughness = 1e-5 if is_traced(sample.errors) else 1e-7
        unlimited = np.full(1, np.inf, layout.x.dtype)
        return Objective(evaluate, squares, unlimited, deficient, loss, False, roughness)
