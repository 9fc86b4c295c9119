"""The part of a large design's deviance that does not involve the response, as a polynomial near one fit.

The *fitted* levels have many units, so their covariances stay close to that fit's in every replicate. The *exact*
levels, which come first, have few. With V_f the covariance of the errors and the fitted levels, Z and L those of
the exact levels, and W = [Z, X],

    log |V| = log |V_f| + log |I + L' Z' V_f^-1 Z L|.

A polynomial in the fitted levels' covariances gives log |V_f| and each block's W' V_f^-1 W. From those, `dense`
integrates out the exact levels and gives X' V^-1 X. The polynomial is fitted once, in `approximation`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import jax

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.models.crossed.blocks import Shape
from rebjax.models.crossed.dense import Absorbed
from rebjax.models.layout import Structure
from rebjax.numerics.polynomials import Polynomial
from rebjax.numerics.stacks import product, total, transposed
from rebjax.numerics.sweep import sweep


class LogDeterminant(NamedTuple):
    value: Annotated[Floats, "B"]  # log |V|, and under REML log |X' V^-1 X| with it
    xx_inverse: Annotated[Floats, "p p B"]  # (X' V^-1 X)^-1
    slopes: list[Annotated[Floats, "1 q q B"]]  # the value's derivative in each level's Psi


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Determinant:
    """The polynomial, and the ellipsoid in its k `variables` within which it holds."""

    offsets: tuple[Annotated[Floats, "q q 1"], ...]  # per fitted level: the variance of a unit's error of estimation
    centre: Annotated[Floats, "k 1"]
    widths: Annotated[Floats, "k 1"]  # half the sides of a box around the ellipsoid
    whitening: Annotated[Floats, "k k"]  # takes the ellipsoid to the unit ball
    polynomial: Polynomial | None  # to log |V_f| and then the flattened W' V_f^-1 W; None until it is fitted
    structure: Structure = field(metadata={"static": True})
    exact_shape: Shape = field(metadata={"static": True})
    n_blocks: int = field(metadata={"static": True})

    @property
    def fitted_levels(self) -> range:
        return range(len(self.exact_shape.levels), self.structure.depth)

    def variables(self, covariances: Sequence[Annotated[Floats, "q q B"]]) -> Annotated[Floats, "k B"]:
        """Take the fitted levels' Psi to variables in which the log-determinant is nearly linear.

        They are the log pivots and the multipliers of the LDL' factorisation of each offset + Psi.
        """
        variables = []
        for level, offset, covariance in zip(self.fitted_levels, self.offsets, covariances):
            entries = _log_ldl(offset + covariance)
            variables += [entries[pair] for pair in self.structure.entries(level)]
        return namespace(*covariances).stack(variables)

    def in_box(self, covariances: Sequence[Annotated[Floats, "q q B"]]) -> Annotated[Floats, "k B"]:
        """The variables as the polynomial takes them: between -1 and 1 where it holds."""
        return (self.variables(covariances) - self.centre) / self.widths

    def holds_at(self, factors: Sequence[Annotated[Floats, "q q B"]]) -> Annotated[Flags, "B"]:
        """Whether each replicate lies within the ellipsoid, given the factors of all levels."""
        covariances = covariances_of(factors[self.fitted_levels.start :])
        whitened = self.whitening @ (self.variables(covariances) - self.centre)
        return (whitened**2).sum(axis=0) <= 1

    def at(
        self,
        factors: Sequence[Annotated[Floats, "q q B"]],
        reml: bool,
        changes: Sequence[Annotated[Floats, "q q 1"]] = (),
    ) -> LogDeterminant:
        """Evaluate the log-determinants at each level's factor and any change in its Psi."""
        n_exact = len(self.exact_shape.levels)
        covariances = covariances_of(factors)
        if changes:
            covariances = [covariance + change for covariance, change in zip(covariances, changes)]
        assert self.polynomial is not None
        xp = namespace(*covariances)
        monomials = self.polynomial.monomials(self.in_box(covariances[n_exact:]))
        outputs = self.polynomial.values(monomials)
        batch = outputs.shape[1]
        width = math.isqrt((len(outputs) - 1) // self.n_blocks)
        gram = outputs[1:].reshape(self.n_blocks, width, width, batch)

        exact_factors = [factor[None] for factor in factors[:n_exact]]
        exact_changes = [change[None] for change in changes[:n_exact]]
        absorbed = Absorbed.of(self.exact_shape, gram, exact_factors, exact_changes)
        xx = total(absorbed.schur_complement)[0]
        swept = sweep(xx, len(xx))
        logdet = outputs[0] + total(absorbed.block.logs)[0] + reml * swept.logdet

        # The fitted levels' slopes come by the chain rule, through the polynomial's outputs.
        d_logdet_d_gram, unit_slopes = absorbed.logdet_slopes(swept.inverse if reml else None)
        d_logdet_d_outputs = xp.concatenate([xp.ones_like(outputs[:1]), d_logdet_d_gram.reshape(-1, batch)])
        d_variables = iter(self.polynomial.gradient(monomials, d_logdet_d_outputs) / self.widths)
        fitted_slopes = []
        for level, offset in zip(self.fitted_levels, self.offsets):
            d_entries = {pair: next(d_variables) for pair in self.structure.entries(level)}
            fitted_slopes.append(_through_log_ldl(offset + covariances[level], d_entries)[None])
        exact_slopes = [total(slope) for slope in unit_slopes]
        return LogDeterminant(logdet, swept.inverse, exact_slopes + fitted_slopes)


def covariances_of(factors: Sequence[Annotated[Floats, "q q B"]]) -> list[Annotated[Floats, "q q B"]]:
    """Each Psi = L L'."""
    return [product(factor[None], transposed(factor[None]))[0] for factor in factors]


def _log_ldl(matrix: Annotated[Floats, "q q B"]) -> dict[tuple[int, int], Annotated[Floats, "B"]]:
    """Factor a matrix as LDL', and give by (row, column) the log pivots and the multipliers below them."""
    entries = {}
    for j in range(len(matrix)):
        multipliers = matrix[j] / matrix[j, j]
        entries[j, j] = namespace(matrix).log(matrix[j, j])
        for i in range(j + 1, len(matrix)):
            entries[i, j] = multipliers[i]
        matrix = matrix - multipliers[:, None] * matrix[j]
    return entries


def _through_log_ldl(
    matrix: Annotated[Floats, "q q B"], slopes: dict[tuple[int, int], Annotated[Floats, "B"]]
) -> Annotated[Floats, "q q B"]:
    """Take a function's derivatives in some entries of `_log_ldl` to its derivative in the matrix.

    This is the chain rule, back through the pivots. `rest` is the derivative in what a pivot leaves of the matrix.
    """
    xp, q = namespace(matrix), len(matrix)
    entries = _log_ldl(matrix)
    zero = 0 * entries[0, 0]
    rest = [[zero] * q for _ in range(q)]
    for j in reversed(range(q)):
        pivot, below = xp.exp(entries[j, j]), range(j + 1, q)
        rest[j][j] = slopes[j, j] / pivot
        for i in below:
            through_multiplier = slopes.get((i, j), zero) / pivot
            through_rest = sum(rest[i][k] * entries[k, j] for k in below)
            rest[i][j] = rest[j][i] = through_multiplier / 2 - through_rest
            rest[j][j] = rest[j][j] + (through_rest - through_multiplier) * entries[i, j]
    return xp.stack([xp.stack(row) for row in rest])
