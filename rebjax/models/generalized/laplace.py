"""Laplace's approximation to the deviance of a generalised linear mixed model, and its gradient.

Given effects u ~ N(0, Psi), the rows are independent, with log-densities l(eta, alpha) at the linear predictor
eta = offset + X gamma + Z u. Alpha is any of the row's own values, such as a dispersion.
Its score is s = dl/d eta, and its working weight is w = -ds/d eta. With A, K and P as in `effects.py`,
the deviance is

    D = -2 sum(l) + u' Psi^-1 u + log |I + Psi A|                                          (1)

at the conditional modes, which minimise its first two terms (Breslow and Clayton 1993; here w is the
observed information, as in Kristensen and others 2016). From u0, Newton's method goes to

    u = K (Z' s + A u0),    a = Psi^-1 u,    d = u - u0.                                   (2)

The rows are not evaluated again after the last step. Instead d enters by Taylor's series, so a search that
carries its modes from one iteration to the next needs about two passes over the rows for each. That leaves D an error
of order d^2, and its gradient one of order d, since P, h and g stay at u0. Both vanish as the search converges.

The log-determinant is not stationary at the modes, so their movement with the parameters matters. One more solve
accounts for it in all parameters at once. With h = z' K z for each row,

    g = h dw/d eta,    v = K Z' g,    c = Psi^-1 v,    m = Z (2 d - v),                    (3)

where g is the log-determinant's derivative in eta, and v is called the adjoint. Then, with the rows at u0,
and using A d = Z' s - a,

    D          = -2 sum(l) + a' u + d' (Z' g - Z' s - a) + log |I + Psi A|                 (4)
    dD/d Psi   = P + the symmetric part of (c - a) a'                                      (5)
    dD/d eta   = g + w m - 2 s                                                             (6)
    dD/d alpha = sum(h dw/d alpha - m ds/d alpha - 2 dl/d alpha).                          (7)

Where l is not concave, w can be negative. The steps towards the modes then take a weight that is not, and only the
last step, like (1) itself, takes w.

Adaptive quadrature adds a correction to (1), whose derivatives join those of the log-determinant.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import repeat
from typing import Annotated, NamedTuple

import numpy as np
from jax import lax

from rebjax.common.arrays import Flags, Floats, Integers, differentiating, namespace
from rebjax.families import Derivatives, Family
from rebjax.families.parts import Own
from rebjax.models.generalized.effects import Effects, Factorisation, Solution, Vector
from rebjax.models.generalized.nesting import NestedFactorisation
from rebjax.models.generalized.quadrature import Correction, quadrature_correction
from rebjax.numerics.loops import choose, repeat_while, stored, stored_apart
from rebjax.numerics.stacks import product, transposed

_MOST_NEWTON_STEPS = 60  # a search for the modes that needs more has failed
_LONGEST_FULL_STEP = 0.5  # in the linear predictor; up to here the working weights change little


class Contributions(NamedTuple):
    """The deviance and its derivatives, by the rows or units that give them, so that clusters can be weighted.

    Lists have an entry for each level, whose units are in the order of `Effects.by_level`.
    """

    row_deviances: Annotated[Floats, "rows B"]  # -2 l, without the family's constant unless `is_precise`
    unit_deviances: list[Annotated[Floats, "units B"]]  # the rest of (4)
    d_deviance_d_psi: list[Annotated[Floats, "units q q B"]]
    precisions: list[Annotated[Floats, "units q q B"]]  # the diagonal blocks of P
    d_deviance_d_eta: Annotated[Floats, "rows B"]
    own: Own
    d_deviance_d_own: tuple[Annotated[Floats, "rows B"], ...]
    modes: Vector  # after the last step


class Linearisation(NamedTuple):
    """The quadratic approximation to the rows' log-densities about some effects."""

    eta: Annotated[Floats, "rows B"]
    derivatives: Derivatives
    factorisation: Factorisation


class _NewtonState(NamedTuple):
    modes: Vector
    is_done: Annotated[Flags, "B"]
    n_steps: Integers


class ConditionalModel(NamedTuple):
    """A batch of responses at given parameters, so that only the effects are unknown."""

    family: Family
    effects: Effects
    y: Annotated[Floats, "rows B"]
    trials: Annotated[Floats, "rows 1"]  # the family's `n`, as `families/base.py` defines it
    fixed_predictor: Annotated[Floats, "rows B"]  # offset + X gamma
    factors: Sequence[Annotated[Floats, "q q B"]]  # of each level's Psi
    own: Own
    psi_changes: Sequence[Annotated[Floats, "q q B"]] = ()  # added to each Psi; then only gradients are valid
    is_precise: bool = False  # l comes from `Family.log_density`, which costs more and holds the family's constant

    def linearise(self, modes: Vector, safely: bool = False) -> Linearisation:
        """Evaluate the rows' scores and working weights at these effects, and factorise A + Psi^-1.

        If it is done `safely`, no weight is negative.
        """
        eta = stored_apart(self.fixed_predictor + self.effects.z_times(modes))
        derivatives = self.family.derivatives(eta, self.y, self.trials, self.own)
        if safely:
            derivatives = derivatives._replace(weight=derivatives.positive_weight)
        factorisation = self.effects.factorise(derivatives.weight, self.factors, self.psi_changes)
        return Linearisation(eta, derivatives, factorisation)

    def newton_update(self, modes: Vector, safely: bool = False) -> Vector:
        """The effects that one full step of Newton's method leads to."""
        _, derivatives, factorisation = self.linearise(modes, safely)
        z_score = self.effects.z_transposed_times(derivatives.score)
        return _solve_newton(factorisation, z_score, modes).effects

    def conditional_modes(
        self, start: Vector | None, largest_z: Sequence[Annotated[Floats, "q 1 1"]], tolerance: float
    ) -> Vector:
        """Find the modes by damped Newton steps, from `start` or from zero.

        A replicate is done once a step moves no linear predictor by more than `tolerance`. One that never is gets
        NaN. `largest_z` holds the greatest absolute value in each of a level's columns of Z.
        """
        if differentiating.value:  # one Newton step from the modes has their first derivatives
            with differentiating(False):
                return self.newton_update(self._held().conditional_modes(start, largest_z, tolerance))
        xp = namespace(self.fixed_predictor)
        batch = self.fixed_predictor.shape[1]

        def is_unfinished(state: _NewtonState) -> Flags:
            return ~state.is_done.all() & (state.n_steps < _MOST_NEWTON_STEPS)

        def advance(state: _NewtonState) -> _NewtonState:
            updated = self.newton_update(state.modes, safely=True)
            step = tuple(stored(new - old) for new, old in zip(updated, state.modes))
            size = self.family.sharpness * _predictor_change_bound(self.effects.by_level(step), largest_z)
            damping = _damping(size)
            moved = tuple(old + damping * change for old, change in zip(state.modes, step))
            modes = choose(state.is_done, state.modes, moved)
            is_done = state.is_done | ~(size > tolerance)  # negated, so that NaN ends the search too
            return _NewtonState(modes, is_done, state.n_steps + 1)

        if not start:
            start = self.effects.zeros(batch)
        first = _NewtonState(start, is_done=xp.zeros(batch, bool), n_steps=np.zeros((), np.int32))
        last = repeat_while(is_unfinished, advance, first)
        return tuple(xp.where(last.is_done, u, np.nan) for u in last.modes)

    def _held(self) -> ConditionalModel:
        """With no derivative in the data or in any parameter."""
        names = "y", "fixed_predictor", "factors", "own"
        return self._replace(**{name: lax.stop_gradient(getattr(self, name)) for name in names})

    def contributions(self, modes: Vector) -> Contributions:
        """Evaluate the deviance and its gradient, (4) to (7), from effects u0 that are near the conditional modes."""
        effects = self.effects
        linearisation = self.linearise(modes)
        eta, derivatives, factorisation = linearisation
        log_density, d_weight_d_eta = derivatives.value_and_weight_slope()
        predictor_variance, precisions = factorisation.variances()

        # (2): the last Newton step.
        z_score = effects.z_transposed_times(derivatives.score)
        newton = _solve_newton(factorisation, z_score, modes)
        step = tuple(new - old for new, old in zip(newton.effects, modes))

        # (3): how the log-determinant, with any correction, depends on the modes.
        correction = self._correction(linearisation)
        d_logdet_d_weight = predictor_variance + correction.d_weight  # h
        d_logdet_d_eta = stored_apart(d_logdet_d_weight * d_weight_d_eta + correction.d_eta)  # g
        d_logdet_d_modes = effects.z_transposed_times(d_logdet_d_eta)
        adjoint = factorisation.solve(d_logdet_d_modes)
        score_multiplier = effects.z_times(tuple(2 * d - v for d, v in zip(step, adjoint.effects)))  # m

        # (4) and (5): the units' terms. Quadrature is for a model of one level.
        penalties = _penalties(effects, z_score, newton, step, d_logdet_d_modes)
        unit_deviances = [penalty + logdet for penalty, logdet in zip(penalties, factorisation.log_determinants)]
        unit_deviances[-1] = unit_deviances[-1] + correction.value
        d_deviance_d_psi = _d_deviance_d_psi(effects, precisions, newton, adjoint)
        d_deviance_d_psi[-1] = d_deviance_d_psi[-1] + correction.d_psi

        # (7). The family gives apart the term of l that holds alpha but not eta.
        own_term, own_term_slopes = self.family.left_out_with_own(self.y, self.trials, self.own)
        log_density = log_density + own_term if self.own else log_density
        d_deviance_d_own = tuple(
            stored_apart(
                d_logdet_d_weight * slopes.weight
                - score_multiplier * slopes.score
                - 2 * (slopes.value + of_term)
                + of_nodes
            )
            for slopes, of_term, of_nodes in zip(derivatives.in_own(), own_term_slopes, correction.d_own or repeat(0.0))
        )

        # (4) and (6): the rows' terms.
        if self.is_precise:
            row_deviances = -2 * self.family.log_density(eta, self.y, self.trials, self.own)
        else:
            row_deviances = stored_apart(-2 * log_density)
        d_deviance_d_eta = stored_apart(d_logdet_d_eta + derivatives.weight * score_multiplier - 2 * derivatives.score)

        return Contributions(
            row_deviances=row_deviances,
            unit_deviances=unit_deviances,
            d_deviance_d_psi=d_deviance_d_psi,
            precisions=precisions,
            d_deviance_d_eta=d_deviance_d_eta,
            own=self.own,
            d_deviance_d_own=d_deviance_d_own,
            modes=newton.effects,
        )

    def _correction(self, at_mode: Linearisation) -> Correction:
        """What adaptive quadrature adds to (1), which is nothing with a single node."""
        if self.family.n_quadrature == 1:
            return Correction()
        eta, derivatives, factorisation = at_mode
        assert isinstance(factorisation, NestedFactorisation)
        return quadrature_correction(
            self.family, factorisation, eta, self.y, self.trials, self.own, derivatives, self.is_precise
        )


def _solve_newton(factorisation: Factorisation, z_score: Vector, modes: Vector) -> Solution:
    """The u and a of (2), from Z' s and u0."""
    right_side = tuple(first + second for first, second in zip(z_score, factorisation.information_times(modes)))
    return factorisation.solve(right_side)


def _predictor_change_bound(
    step: Sequence[Annotated[Floats, "units q 1 B"]], largest_z: Sequence[Annotated[Floats, "q 1 1"]]
) -> Annotated[Floats, "B"]:
    """The most that a step in each level's effects could move any row's linear predictor."""
    xp = namespace(*step)
    first, *others = [(xp.abs(change) * z).sum(axis=(1, 2)).max(axis=0) for change, z in zip(step, largest_z)]
    return stored(sum(others, first))


def _damping(size: Annotated[Floats, "B"]) -> Annotated[Floats, "B"]:
    """The share to take of a Newton step that moves the linear predictor by `size`.

    A long step is shortened to about its logarithm, which is safe for weights that change at most e-fold
    with each unit of the predictor (Sun and Tran-Dinh 2019).
    """
    xp = namespace(size)
    is_long = size > _LONGEST_FULL_STEP
    shortened = _LONGEST_FULL_STEP + xp.log(1 - _LONGEST_FULL_STEP + size)  # meets `size` smoothly at the limit
    return stored(xp.where(is_long, shortened / size.clip(min=_LONGEST_FULL_STEP), 1))


def _penalties(
    effects: Effects, z_score: Vector, newton: Solution, step: Vector, d_logdet_d_modes: Vector
) -> list[Annotated[Floats, "units B"]]:
    """The middle terms of (4): u' Psi^-1 u, and what the last step changes in the other terms of (1)."""
    levels = zip(*map(effects.by_level, (z_score, newton.effects, newton.scores, step, d_logdet_d_modes)))
    return [(a * u + d * (z_g - z_s - a)).sum(axis=(1, 2)) for z_s, u, a, d, z_g in levels]


def _d_deviance_d_psi(
    effects: Effects, precisions: Sequence[Annotated[Floats, "units q q B"]], newton: Solution, adjoint: Solution
) -> list[Annotated[Floats, "units q q B"]]:
    """Each unit's contribution to (5)."""
    levels = zip(effects.by_level(newton.scores), effects.by_level(adjoint.scores))
    outers = [product(c - a, transposed(a)) for a, c in levels]
    return [precision + (outer + transposed(outer)) / 2 for precision, outer in zip(precisions, outers)]
