"""The profiled deviance of a nested model and its gradient: one pass up the levels, and one down.

Going up, each level's effects are integrated out of the cross-products of the columns above it.
Every unit then adds `columns' gain columns` to them. For an innermost unit the columns are its
coordinates and the gain is V^-1, so nothing is subtracted. For a unit further up they are its own
cross-products, and the gain is minus the conditional covariance of its effects. Going down, each
unit learns the conditional mean and covariance of the effects above it, which give its gradient.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.models.clusters import conditionals, precisions
from rebjax.models.layout import Layout
from rebjax.models.nested.coordinates import Coordinates, Reduced, Units
from rebjax.models.products import Products
from rebjax.numerics.groups import Groups
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import from_blocks, identity, product, summed_product, total, total_of_alike, transposed


class Stage(NamedTuple):
    """One level's units, given everything above them. All are stacks, with q rows."""

    z: Floats
    x: Floats
    y: Floats
    gain: Floats
    reader: Floats  # takes a residual of `y` to Z' V^-1 residual
    own: Floats  # Z' V^-1 Z is reader @ own
    factor: Floats  # (1, q, q, B) Psi is factor @ factor'
    conditional: Floats | None  # the covariance of the effects, which only the levels below need
    parents: Groups | None
    copies: Floats | None
    scatter: Floats | None

    def squares(self, y: Floats) -> Floats:
        """(units, B): what each adds to the sum of squares, if its response is `y`."""
        squares = product(transposed(y), product(_times(self.copies, self.gain), y))[:, 0, 0]
        if self.scatter is None:
            return squares
        shape = len(y), 1, y.shape[1] ** 2, -1
        return squares + product(self.gain.reshape(shape), transposed(self.scatter.reshape(shape)))[:, 0, 0]


class Marginal(NamedTuple):
    """With all effects integrated out: [X, y]' V^-1 [X, y], for a residual variance of 1."""

    products: Products
    logdet: Floats  # (B,) of V
    stages: tuple[Stage, ...]  # outermost first


def _times(copies: Floats | None, values: Floats) -> Floats:
    return values if copies is None else copies * values


def marginalise(
    layout: Layout,
    design: Coordinates,
    units: Units,
    data: Reduced,
    factors: Sequence[Floats],
    changes: Sequence[Floats] | None = None,
) -> Marginal:
    """`factors` are (q, q, B) per level. `changes` are added to each Psi, to first order, for differentiating."""
    structure, stages = layout.structure, []
    zz, zx, zy, (xx, xy, yy) = design.zz, design.zx, data.zy, data.rest
    logdet: Floats = np.zeros((), xx.dtype)
    for level in reversed(range(structure.depth)):
        factor, a, copies = factors[level][None], structure.columns(level).start, data.copies[level]
        change = None if changes is None else changes[level][None]
        if level == structure.depth - 1:
            own, z, x, y, parents, scatter = units.own, units.z, units.x, data.y, units.parents, data.scatter
            gain, reader, logs = precisions(own, factor, change)
            count, conditional = None if units.members is None else units.sizes[:, None, None, None], None
        else:
            own, z, x, y = zz[:, a:, a:], zz[:, a:, :a], zx[:, a:], zy[:, a:]
            conditional, reader, logs = conditionals(own, factor, change)
            gain, count, scatter, parents = -conditional, None, None, layout.parents[level - 1] if level else None
            if parents:
                zz, zx, zy = map(parents.sums, (zz[:, :a, :a], zx[:, :a], zy[:, :a]))
        stages.append(Stage(z, x, y, gain, reader, own, factor, conditional, parents, copies, scatter))

        weighted = _times(copies, gain)
        xx, xy = xx + summed_product(x, product(weighted, x)), xy + summed_product(x, product(weighted, y))
        yy, logdet = (
            yy + total(stages[-1].squares(y))[0],
            logdet + total_of_alike(_times(copies, logs[:, None, None]))[0, 0, 0],
        )
        if parents:
            gained_z = stored(product(transposed(z), _times(count, gain)))
            zz, zx, zy = (rest + parents.sums(product(gained_z, b)) for rest, b in ((zz, z), (zx, x), (zy, y)))
    return Marginal(Products(xx, xy, yy), logdet, tuple(reversed(stages)))


def plain_products(units: Units, data: Reduced) -> tuple[Floats, Floats]:
    """X'X and y'y."""
    copies = data.copies[-1]
    squares = _times(copies, data.y**2)[:, :, 0]
    squares = squares if data.scatter is None else squares + data.scatter.diagonal(0, 1, 2).swapaxes(1, 2)
    xx = data.rest.xx + summed_product(units.x, _times(copies, units.x))
    return xx, data.rest.yy + total(squares.reshape(-1, squares.shape[-1]))[0]


def amplification(stages: Sequence[Stage]) -> Floats:
    """(B,): roughly how many times the rounding error of a typical unit's gradient exceeds that of one operation.

    An innermost unit loses the condition number of its covariance. One further up subtracts, and
    loses the ratio of its effects' variance to that of their errors.
    """
    worst: Floats = np.zeros((), stages[0].gain.dtype)
    for stage in stages:
        spread = product(stage.own, stage.factor)
        if stage.conditional is None:
            loss = (1 + (spread**2).sum(axis=(1, 2))) * stage.gain.trace(0, 1, 2)
        else:
            loss = (spread * stage.factor).sum(axis=(1, 2))
        worst = namespace(loss).maximum(worst, loss.mean(axis=0))
    return worst


class Posterior(NamedTuple):
    """One level's units, given the data."""

    effects: Floats  # (units, q, 1, B) predicted
    gradient: Floats  # (units, q, q, B) each unit's part in the deviance's derivative in Psi


class _Above(NamedTuple):
    """The conditional moments of all the effects that reach a unit's children."""

    mean: Floats  # (units, a, 1, B)
    zz: Floats  # (units, a, a, B)
    zx: Floats  # (units, a, p, B) their covariance with the coefficients, where these count as unknown


def descend(
    stages: Sequence[Stage], gamma: Floats, inverse: Floats | None, precision: Floats | None
) -> Iterator[Posterior]:
    """From the outermost level in. `gamma` is (p, B), and `precision` is one over the residual variance.

    `inverse` is (X' V^-1 X)^-1 under REML, which treats the coefficients as unknown, and otherwise None.
    Without `precision`, the gradients are those of the log-determinants alone.
    """
    above = None
    for stage in stages:
        if above and stage.parents:
            above = _Above(*(stage.parents.spread(stored(moments)) for moments in above))
        residual, doubt, with_z, with_x = _residual(stage, above, gamma, inverse)
        moment = doubt if precision is None else doubt + precision * residual * transposed(residual)
        moment = _times(stage.copies, moment)
        if precision is not None and stage.scatter is not None:
            moment = moment + precision * stage.scatter
        half = _times(stage.copies, stage.own) - product(stored(moment), transposed(stage.reader))
        gradient = product(stage.reader, stored(half))
        if (conditional := stage.conditional) is None:
            score = product(stage.reader, residual)
            yield Posterior(product(stage.factor, product(transposed(stage.factor), score)), gradient)
        else:
            effects = product(conditional, residual)
            yield Posterior(effects, gradient)
            covariance = conditional + product(product(conditional, doubt), conditional)
            own = _Above(effects, covariance, -product(conditional, with_x))
            above = _joined(above, own, -product(conditional, with_z)) if above else own


def _residual(
    stage: Stage, above: _Above | None, gamma: Floats, inverse: Floats | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """What the effects above and the coefficients leave of `stage.y`.

    Then the conditional covariances of what they explain: with itself, with those effects and with the coefficients.
    """
    x = stage.x[:, :, :0] if inverse is None else stage.x
    residual = stage.y - product(stage.x, gamma[None, :, None])
    with_z, with_x = stage.z, x if inverse is None else product(x, inverse[None])
    doubt = 0 * identity(stage.own)
    if above:
        residual, with_z = residual - product(stage.z, above.mean), product(stage.z, above.zz)
        if inverse is not None:
            with_x, with_z = with_x + product(stage.z, above.zx), with_z + product(x, transposed(above.zx))
        with_z = stored(with_z)
        doubt = product(with_z, transposed(stage.z))
    if inverse is not None:
        with_x = stored(with_x)
        doubt = doubt + product(with_x, transposed(x))
    return stored(residual), doubt, with_z, with_x


def _joined(above: _Above, own: _Above, between: Floats) -> _Above:
    mean, zx = (from_blocks([[a], [b]]) for a, b in ((above.mean, own.mean), (above.zx, own.zx)))
    return _Above(mean, from_blocks([[above.zz, transposed(between)], [between, own.zz]]), zx)
