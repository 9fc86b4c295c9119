"""Minimise a model's deviance over its covariances, by BFGS on their symmetric square roots.

Any symmetric root gives a valid covariance, so nothing is constrained, and a boundary fit is an
ordinary minimum. A Cholesky factor would do too, but it has a flat valley wherever an early
variance is small, in which a few replicates take ten times the turns of the rest.

theta holds the entries of each level's root in rotated axes, and then any free parameters of the model's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.layout import Layout, Structure
from rebjax.models.objective import Objective
from rebjax.numerics.bfgs import Point, Starts, minimise
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import identity, invert, product

_SINGLE_AMPLIFICATION = 1e4  # beyond it, float32 can be off by over a hundredth of a standard error


class Search(NamedTuple):
    embeddings: tuple[Floats, ...]  # per level (q * q, its entries): theta to the factor
    starts: Starts
    turns: Integers  # () the most evaluations allowed from one start


def embedding(structure: Structure, level: int, rotation: np.ndarray) -> np.ndarray:
    """`rotation` is orthogonal within each block. A variance that is held at zero has a map of zeros."""
    rows, columns = np.transpose(structure.entries(level))
    is_held = structure.without_effects and level == structure.depth - 1
    pairs = rotation[:, None, rows] * rotation[None, :, columns]
    return (pairs + (rows != columns) * pairs.swapaxes(0, 1)).reshape(-1, len(rows)) * (not is_held)


def factors_of(embeddings: Sequence[Floats], theta: Floats) -> tuple[list[Floats], Floats]:
    """Each level's (q, q, B) factor, and the (n, B) free parameters."""
    factors, first = [], 0
    for matrix in embeddings:
        size, count = round(len(matrix) ** 0.5), matrix.shape[1]
        flat = product(matrix[None, ..., None], theta[None, first : first + count, None])
        factors.append(stored(flat).reshape(size, size, -1))
        first += count
    return factors, theta[first:]


def in_theta(
    embeddings: Sequence[Floats], factors: Sequence[Floats], slopes: Sequence[Floats], times_factors: bool = False
) -> list[Floats]:
    """Each level's (entries, B) derivatives, from the (1, q, q, B) ones in its Psi, or those `times_factors`."""
    parts = []
    for matrix, factor, slope in zip(embeddings, factors, slopes):
        in_factor = (slope if times_factors else product(slope, factor[None])).reshape(1, len(matrix), 1, -1)
        parts.append(product(2 * matrix.T[None, ..., None], in_factor)[0, :, 0])
    return parts


def point_at(objective: Objective, embeddings: Sequence[Floats], theta: Floats, last: Point | None = None) -> Point:
    xp, (factors, free) = namespace(theta), factors_of(embeddings, theta)
    fit, slopes, free_slopes, memory = objective.evaluate(factors, free, None, last and last.extras[2])
    parts = in_theta(embeddings, factors, slopes, objective.times_factors) + [slope[None] for slope in free_slopes]
    noise = xp.finfo(theta.dtype).eps * (xp.abs(fit.deviance) + objective.squares / fit.sigma2) + objective.roughness
    return Point(theta, fit.deviance, stored(xp.concatenate(parts)), noise, (fit.gamma, fit.sigma2, memory))


def best_fits(layout: Layout, objective: Objective, search: Search, n_roots: int = 0) -> Estimate:
    """The estimates, with the free parameters as their extras. The last `n_roots` of those are roots of variances."""
    xp, structure = namespace(objective.squares), layout.structure
    is_double, k = layout.x.dtype == np.float64, len(search.starts.theta)
    is_root = np.arange(k) >= k - n_roots
    negligible = _negligible(layout) * (unit_scales(layout, k) + is_root[:, None].astype(layout.x.dtype) / 10)
    same_block = (_same_block(structure, k) | np.diag(is_root)).astype(layout.x.dtype)

    def snap(theta: Floats) -> Floats:
        """With the blocks that are all but zero made zero."""
        sizes = product(same_block[None, ..., None], theta[None, :, None] ** 2)[0, :, 0]
        return xp.where(sizes < negligible**2, 0, theta)

    batch = max(len(objective.squares), search.starts.theta.shape[-1])
    evaluate = partial(point_at, objective, search.embeddings)
    point, converged = minimise(evaluate, search.starts, batch, snap, search.turns)
    (gamma, sigma2, _), (factors, free) = point.extras, factors_of(search.embeddings, point.theta)
    singular = xp.stack(on_boundary(layout, factors)).any(axis=0)
    resolved = sigma2 * objective.dof > 1e3 * xp.finfo(sigma2.dtype).eps * objective.squares
    if objective.amplification and not is_double:
        resolved &= objective.amplification(factors) < _SINGLE_AMPLIFICATION
    status = status_of(converged & resolved, singular, objective.deficient)
    return Estimate(gamma, tuple(factors), sigma2, point.value, status, tuple(free))


def on_boundary(layout: Layout, factors: Sequence[Floats]) -> list[Flags]:
    """(B,) for each level: whether its covariance is singular."""
    entries, share = layout.structure.all_entries, 0.1 if layout.x.dtype == np.float64 else 0.3
    least = share * _negligible(layout) * unit_scales(layout, len(entries))
    return [_has_eigenvalue_below(f[None] / least[entries.index((level, 0, 0))]) for level, f in enumerate(factors)]


def _negligible(layout: Layout) -> float:
    """A root below this many `unit_scales` is tried as zero."""
    return 1e-3 if layout.x.dtype == np.float64 else 3e-2


def _same_block(structure: Structure, k: int) -> np.ndarray:
    """(k, k): which entries of theta belong to one block. A free parameter belongs to none."""
    sizes = [size * (size + 1) // 2 for blocks in structure.blocks for size in blocks]
    block = np.repeat(np.arange(len(sizes)), sizes)
    return np.pad(np.equal.outer(block, block), (0, k - len(block)))


def _has_eigenvalue_below(root: Floats) -> Flags:
    """(B,): roughly whether a symmetric (1, q, q, B) matrix has an eigenvalue between -1 and 1."""
    inverse, _ = invert(identity(root) + product(root, root))
    return ~(abs(inverse[0].trace()) < 0.5)


def unit_scales(layout: Layout, k: int) -> Floats:
    """(k, 1): the entries of theta at which an effect varies as much as a unit's mean error; 0 for free parameters."""
    xp, structure = namespace(layout.sizes), layout.structure
    levels = np.array([level for level, _, _ in structure.all_entries], np.int32)
    counts = layout.counts.astype(layout.x.dtype)
    return xp.pad(xp.sqrt(take(counts, levels) / counts[-1]), (0, k - len(levels)))[:, None]
