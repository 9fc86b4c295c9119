"""Laplace's approximation and its gradient: -2 log p(y | u) + u' Psi^-1 u + log |I + Psi A|, at the modes u.

The modes are found by Newton's method. The last step is not evaluated, but enters everything to first
order, so a search that carries its modes from turn to turn needs about two passes over the rows for each.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rebjax.arrays import Flags, Floats, Integers, namespace
from rebjax.families import Derivatives, Family
from rebjax.models.generalized.effects import Effects, Factored, Vector
from rebjax.models.generalized.nesting import Chained
from rebjax.models.generalized.quadrature import Correction, correction
from rebjax.numerics.loops import choose, repeat_while, stored, stored_apart
from rebjax.numerics.stacks import product, transposed

_MOST_STEPS = 60


class Parts(NamedTuple):
    """The deviance, but for the family's constant, and its derivatives: each by the rows or units that give it."""

    rows: Floats  # (rows, B)
    units: list[Floats]  # per level (units, B), in the order of `Effects.by_level`; and so are the next two
    slopes: list[Floats]  # (units, q, q, B) in Psi
    precisions: list[Floats]  # (units, q, q, B) A - A K A
    in_eta: Floats  # (rows, B)
    in_alpha: Floats | None
    modes: Vector


class _Search(NamedTuple):
    modes: Vector
    done: Flags
    steps: Integers


class Conditional(NamedTuple):
    """A batch of responses, at given parameters."""

    family: Family
    effects: Effects
    y: Floats  # (rows, B or 1)
    n: Floats  # (rows, 1)
    base: Floats  # (rows, B) the linear predictor without the effects
    factors: Sequence[Floats]
    alpha: Floats | None
    changes: Sequence[Floats] = ()  # in each Psi, to first order
    is_precise: bool = (
        False  # the rows' parts come from `Family.log_density`, at more cost, and hold the family's constant
    )

    def linearised(self, modes: Vector) -> tuple[Floats, Derivatives, Factored]:
        eta = stored_apart(self.base + self.effects.expand(modes))
        found = self.family.derivatives(eta, self.y, self.n, self.alpha)
        return eta, found, self.effects.factor(found.weight, self.factors, self.changes)

    def step(self, modes: Vector) -> Vector:
        """Where Newton's method goes from here."""
        _, found, factored = self.linearised(modes)
        return factored.solve(_sum(self.effects.collect(found.score), factored.times(modes)))[0]

    def modes(self, start: Vector | None, reach: Sequence[Floats], tolerance: float) -> Vector:
        """Until a step moves no linear predictor by more than `tolerance`; NaN if that is not reached.

        `reach` is each level's (q, 1, 1) largest Z. A long step is shortened to about its logarithm, which is
        safe for weights that change at most e-fold with each unit of the predictor (Sun and Tran-Dinh 2019).
        """
        xp = namespace(self.base)

        def turn(state: _Search) -> _Search:
            steps = tuple(stored(new - old) for new, old in zip(self.step(state.modes), state.modes))
            moves = [(xp.abs(u) * z).sum(axis=(1, 2)).max(axis=0) for u, z in zip(self.effects.by_level(steps), reach)]
            size = stored(sum(moves[1:], moves[0]))
            share = stored(xp.where(size > 0.5, (0.5 + xp.log(0.5 + size)) / size.clip(min=0.5), 1))
            moved = tuple(old + share * step for old, step in zip(state.modes, steps))
            return _Search(choose(state.done, state.modes, moved), state.done | ~(size > tolerance), state.steps + 1)

        first = _Search(
            start or self.effects.zeros(self.base.shape[1]), xp.zeros(self.base.shape[1], bool), np.zeros((), np.int32)
        )
        last = repeat_while(lambda state: ~state.done.all() & (state.steps < _MOST_STEPS), turn, first)
        return tuple(xp.where(last.done, u, np.nan) for u in last.modes)

    def parts(self, modes: Vector) -> Parts:
        """`modes` are near the true ones."""
        effects, (eta, found, factored) = self.effects, self.linearised(modes)
        (loglik, skew), (leverage, precisions) = found.further(), factored.doubts()
        score = effects.collect(found.score)
        better, a = factored.solve(_sum(score, factored.times(modes)))
        step = tuple(new - old for new, old in zip(better, modes))

        # The deviance's derivatives with the modes held, in each row's weight and then through it in the predictor.
        extra = Correction()
        if self.family.n_quadrature > 1:
            assert isinstance(factored, Chained)
            extra = correction(self.family, factored, eta, self.y, self.n, self.alpha, found, self.is_precise)
        leverage = leverage + extra.in_weight
        pull = stored_apart(leverage * skew + extra.in_eta)
        pulled = effects.collect(pull)
        adjoint, c = factored.solve(pulled)
        moved = effects.expand(tuple(2 * d - s for d, s in zip(step, adjoint)))

        levels = list(zip(*map(effects.by_level, (score, better, a, step, pulled, c))))
        units = [(a * u + d * (t - b - a)).sum(axis=(1, 2)) for b, u, a, d, t, _ in levels]
        units = [own + logs for own, logs in zip(units, factored.logs)]
        units[-1] = units[-1] + extra.value
        halves = [product(c - a, transposed(a)) for _, _, a, _, _, c in levels]
        slopes = [own + (half + transposed(half)) / 2 for own, half in zip(precisions, halves)]
        slopes[-1] = slopes[-1] + extra.slope

        in_alpha = None
        if found.in_dispersion is not None and self.alpha is not None:
            rising, rise = self.family.left_out_with_dispersion(self.y, self.alpha)
            of_loglik, of_score, of_weight = found.in_dispersion()
            loglik = loglik + rising
            in_alpha = stored_apart(leverage * of_weight - moved * of_score - 2 * (of_loglik + rise) + extra.in_alpha)
        return Parts(
            -2 * self.family.log_density(eta, self.y, self.n, self.alpha)
            if self.is_precise
            else stored_apart(-2 * loglik),
            units,
            slopes,
            precisions,
            stored_apart(pull + found.weight * moved - 2 * found.score),
            in_alpha,
            better,
        )


def _sum(a: Vector, b: Vector) -> Vector:
    return tuple(u + v for u, v in zip(a, b))
