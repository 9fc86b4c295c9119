"""The part of a large design's deviance that does not involve the response, as a polynomial near one fit.

The levels with many units have covariances that stay close to that fit's in every replicate. The
log-determinant that they give, and what they leave of the other columns' cross-products, are fitted
once. Levels with few units, whose covariances roam, are then integrated out exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from rebjax.arrays import Flags, Floats, namespace
from rebjax.models.clusters import precisions
from rebjax.models.crossed.blocks import Shape
from rebjax.models.crossed.columns import Columns
from rebjax.models.crossed.dense import Absorbed, scaled
from rebjax.models.layout import Structure
from rebjax.numerics.loops import derivatives_at_zero
from rebjax.numerics.matrices import sweep, symmetric_root
from rebjax.numerics.polynomials import Polynomial, approximate, cheapest_powers
from rebjax.numerics.stacks import product, total, transposed

_FEW_UNITS, _MOST_EXACT = 50, 48  # of a level that is kept exact, and the columns of all those in a block
_REACH, _MARGIN = 6.0, 1.05  # in standard errors; how much further the fitted points go
_WANTED, _ALLOWED = 2e-5, 1e-3  # errors in the deviance, which move an estimate by fewer standard errors than that
_FIRST_GUESS = 1e-5  # the size of the least term in the first fit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Determinant:
    offsets: tuple[Floats, ...]  # per fitted level (q, q, 1): the variance of a unit's error of estimation
    centre: Floats  # (k, 1) in the coordinates
    widths: Floats  # (k, 1)
    whitening: Floats  # (k, k) the polynomial holds where this takes the distance from the centre to under 1
    polynomial: Polynomial | None  # to the log-determinant, and then the other columns' (blocks, P, P)
    structure: Structure = field(metadata={"static": True})
    few: Shape = field(metadata={"static": True})
    n_blocks: int = field(metadata={"static": True})

    def coordinates(self, covariances: Sequence[Floats]) -> Floats:
        """(k, B): the log pivots and the multipliers of offset + Psi, in which the log-determinant is nearly linear."""
        xp, found = namespace(*covariances), []
        for level, (offset, covariance) in enumerate(zip(self.offsets, covariances), len(self.few.levels)):
            matrix = offset + covariance
            entries: dict[tuple[int, int], Floats] = {}
            for j in range(len(matrix)):
                multipliers = matrix[j] / matrix[j, j]
                entries |= {(i, j): multipliers[i] if i > j else xp.log(matrix[j, j]) for i in range(j, len(matrix))}
                matrix = matrix - multipliers[:, None] * matrix[j]
            found += [entries[pair] for pair in self.structure.entries(level)]
        return xp.stack(found)

    def holds_at(self, factors: Sequence[Floats]) -> Flags:
        """(B,) from each level's (q, q, B) factor."""
        distance = self.whitening @ (self.coordinates(_covariances(factors[len(self.few.levels) :])) - self.centre)
        return (distance**2).sum(axis=0) <= 1

    def at(
        self, factors: Sequence[Floats], reml: bool, changes: Sequence[Floats] = ()
    ) -> tuple[Floats, Floats, list[Floats]]:
        """In a kernel: the (B,) log-determinants, (X' V^-1 X)^-1, and each level's (1, q, q, B) derivative in Psi."""
        n_few, covariances = len(self.few.levels), _covariances(factors)
        covariances = [a + b for a, b in zip(covariances, changes)] or covariances

        def fitted(covariances: list[Floats]) -> Floats:
            assert self.polynomial is not None
            return self.polynomial((self.coordinates(covariances) - self.centre) / self.widths)

        values, pull_back = jax.vjp(fitted, covariances[n_few:])
        count, batch = self.n_blocks, values.shape[1]
        side = round(((len(values) - 1) // count) ** 0.5)
        roots, steps = [f[None] for f in factors[:n_few]], [change[None] for change in changes[:n_few]]
        blocks = Absorbed.of(self.few, values[1:].reshape(count, side, side, batch), roots, steps)
        fixed = sweep(total(blocks.xx)[0], blocks.xx.shape[1])
        in_gram, parts = blocks.log_slopes(fixed.inverse if reml else None)
        (slopes,) = pull_back(jnp.concatenate([jnp.ones_like(values[:1]), in_gram.reshape(-1, batch)]))
        logdet = values[0] + total(blocks.block.logs)[0] + reml * fixed.logdet
        return logdet, fixed.inverse, [*map(total, parts), *((s + s.swapaxes(0, 1))[None] / 2 for s in slopes)]


def _covariances(factors: Sequence[Floats]) -> list[Floats]:
    return [product(factor[None], transposed(factor[None]))[0] for factor in factors]


def few_levels(structure: Structure, shape: Shape) -> Shape:
    """The first levels, as long as they have few units."""
    count = 0
    while count < len(shape.levels) and structure.units[count] < _FEW_UNITS and shape.spans[count].stop <= _MOST_EXACT:
        count += 1
    return shape.part(slice(count))


def determinant_near(
    structure: Structure, columns: Columns, factors: Sequence[Floats], information: np.ndarray, most_terms: int
) -> Determinant | None:
    """On the host. `information` is that of all the Psi, with the residual variance profiled out.

    It is None if no polynomial of `most_terms` terms is accurate enough.
    """
    few = few_levels(structure, columns.shape)
    n_few, entries = len(few.levels), structure.all_entries
    covariances, offsets = _covariances(factors[n_few:]), []
    for level, covariance in enumerate(covariances, n_few):
        own = information.diagonal()[[entries.index((level, j, j)) for j in range(len(covariance))]]
        total_variance = np.sqrt(structure.units[level] / (2 * own.clip(min=1e-300)))
        least = 1 / np.asarray(columns.typical[level])[..., 0].diagonal()
        offsets.append(np.diag(np.maximum(total_variance - covariance[..., 0].diagonal(), least))[..., None])
    unset = np.zeros(0)
    blank = Determinant(tuple(offsets), unset, unset, unset, None, structure, few, columns.block.count)

    def moved(change: Floats) -> Floats:
        steps = (structure.patterns(level, np.dtype(float)) @ change for level in range(n_few, structure.depth))
        return blank.coordinates([a + b[..., None] for a, b in zip(covariances, steps)])[:, 0]

    values, vectors = np.linalg.eigh(information / np.sqrt(np.outer(*[information.diagonal()] * 2)))
    if not values[0] > 1e-8:
        return None
    spread = (
        derivatives_at_zero(moved, np.eye(len(entries))).T / np.sqrt(information.diagonal()) @ (vectors / values**0.5)
    )
    root = np.linalg.cholesky(spread @ spread.T) * _REACH
    widths = _MARGIN * np.linalg.norm(root, axis=1, keepdims=True)
    region = replace(blank, centre=blank.coordinates(covariances), widths=widths, whitening=np.linalg.inv(root))

    # The function has no singularity within pi of a real log pivot, which sets how fast its terms shrink.
    ratios = np.pi / widths[:, 0]
    costs = np.log(ratios + np.hypot(1, ratios))
    powers = cheapest_powers(costs, most_terms)
    count = int((powers @ costs <= -np.log(_FIRST_GUESS)).sum())
    if 2 * count > most_terms:
        return None
    return _fitted(region, columns, covariances, root, powers, count)


def _fitted(
    region: Determinant, columns: Columns, covariances: list[Floats], root: np.ndarray, powers: np.ndarray, count: int
) -> Determinant | None:
    exact, generator = partial(_exact, columns, region.few), np.random.default_rng(0)
    logdet, gram = exact(covariances)
    sizes = np.sqrt(gram.diagonal(0, 1, 2).clip(min=1e-9 * gram.max(initial=0)))
    origin, unit = np.append(logdet, gram), np.append(1, sizes[:, :, None] * sizes[:, None])

    def sample(n: int) -> tuple[np.ndarray, np.ndarray]:
        directions = generator.normal(size=(len(root), n))
        directions *= _MARGIN * generator.random(n) ** (1 / (len(root) + 1)) / np.linalg.norm(directions, axis=0)
        points = _valid_covariances(region, region.centre + root @ directions)
        values = [np.append(*exact([point[..., [j]] for point in points])) for j in range(n)]
        return np.transpose((region.coordinates(points) - region.centre) / region.widths), (
            np.array(values) - origin
        ) / unit

    if (polynomial := approximate(sample, powers, count, _WANTED, _ALLOWED)) is None:
        return None
    coefficients = polynomial.coefficients * unit[:, None]
    coefficients[:, 0] += origin
    return replace(region, polynomial=polynomial._replace(coefficients=coefficients))


def _valid_covariances(region: Determinant, points: np.ndarray) -> list[Floats]:
    """The inverse of `coordinates`, with any negative eigenvalue reflected, since many fits lie near the boundary."""
    found, rows = [], iter(points)
    for level, offset in enumerate(region.offsets, len(region.few.levels)):
        lower, pivots = np.zeros((points.shape[1], len(offset), len(offset))), np.zeros((points.shape[1], len(offset)))
        for i, j in region.structure.entries(level):
            lower[:, i, j] = next(rows)
            if i == j:
                lower[:, j, j], pivots[:, j] = 1, np.exp(lower[:, j, j])
        values, vectors = np.linalg.eigh(lower * pivots[:, None] @ lower.swapaxes(1, 2) - offset[..., 0])
        values = np.where(values < 0, -values / 8, values)
        found.append(np.moveaxis(vectors * values[:, None] @ vectors.swapaxes(1, 2), 0, -1))
    return found


def _exact(columns: Columns, few: Shape, covariances: list[Floats]) -> tuple[float, np.ndarray]:
    """At one point: the fitted levels' log-determinant, and the (blocks, P, P) that they leave of the other columns."""
    shape, m = columns.shape.part(slice(len(few.levels), None)), columns.shape.size
    factors: list[Floats] = [symmetric_root(covariance[..., 0])[None, ..., None] for covariance in covariances]
    precision, _, logs = precisions(columns.own, factors[-1])
    gram = np.asarray(columns.within + columns.grams.gram(precision))
    inside, others = slice(few.size, m), np.r_[: few.size, m : gram.shape[1]]
    left = gram[:, others][:, :, others, 0]
    if not shape.levels:
        return float(logs.sum()), left
    matrices = scaled(shape, factors[:-1], gram[:, inside, inside])[..., 0]
    lowers = [scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False) for matrix in matrices]
    across = shape.times([transposed(factor) for factor in factors[:-1]], gram[:, inside, others])[..., 0]
    solved = np.stack(
        [scipy.linalg.solve_triangular(a, b, lower=True, check_finite=False) for a, b in zip(lowers, across)]
    )
    return float(logs.sum() + 2 * sum(np.log(lower.diagonal()).sum() for lower in lowers)), left - solved.swapaxes(
        1, 2
    ) @ solved
