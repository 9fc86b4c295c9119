"""Minimise a model's deviance over its covariances, by BFGS on their symmetric square roots.

A level's effects have the covariance Psi, relative to the errors' variance. With Q a fixed rotation and T symmetric,

    Psi = L L',    L = Q T Q',    d deviance / d L = 2 (d deviance / d Psi) L.

theta holds the entries of each level's T, and then the *free parameters*: any others that the model searches over,
in forms that have no bounds. A level's *embedding* is the linear map from its part of theta to its factor L.

Any symmetric root gives a valid covariance, so nothing is constrained, and a boundary fit is an
ordinary minimum. A Cholesky factor would do too, but it has a flat valley wherever an early
variance is small, in which a few replicates take ten times the turns of the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, PyTree, namespace
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.layout import Layout, Structure
from rebjax.models.objective import Objective
from rebjax.models.samples import Sample
from rebjax.numerics.bfgs import Among, Evaluate, Point, Snap, Starts, minimise
from rebjax.numerics.loops import lanes_of, stored
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import identity, invert, product

_SINGLE_AMPLIFICATION = 1e4  # beyond it, float32 can be off by over a hundredth of a standard error
_LEAST_RSS_IN_ROUNDINGS = 1e3  # a smaller residual sum of squares has too few correct digits
_FREE_ROOT_SCALE = 0.1  # stands for `unit_scales` in a free parameter that is the root of a variance


class _NearZero(NamedTuple):
    """When a root counts as zero. Single precision cannot come as close to it as double."""

    negligible: float  # a block below this many `unit_scales` is tried as zero
    singular_share: float  # an eigenvalue below this share of that makes a fit singular


_IN_DOUBLE = _NearZero(negligible=1e-3, singular_share=0.1)
_IN_SINGLE = _NearZero(negligible=3e-2, singular_share=0.3)


class Search(NamedTuple):
    """How a model's replicates are fitted: in which axes, from where, and for how long."""

    embeddings: tuple[Annotated[Floats, "q*q entries"], ...]  # per level
    starts: Starts
    turns: Integers  # the most evaluations allowed from one start


class _Extras(NamedTuple):
    """What the search keeps of an evaluation, beside its deviance and gradient."""

    gamma: Annotated[Floats, "p B"]
    sigma2: Annotated[Floats, "B"]
    memory: PyTree


def with_more_starts(model: PyTree, count: int) -> PyTree:
    """Let each search in a model's plan try at least so many of its further starts."""

    def widened(node: PyTree) -> PyTree:
        if not isinstance(node, Starts):
            return node
        return node._replace(wanted=np.array(max(int(node.wanted), min(count, node.others.shape[1])), np.int32))

    return jax.tree.map(widened, model, is_leaf=lambda node: isinstance(node, Starts))


def refits(
    layout: Layout, objective_of: Callable[[Sample], Objective], sample: Sample, search: Search, n_roots: int = 0
) -> Estimate:
    """`best_fits` of a batch of samples, of which those that are done can drop out of the search."""

    def evaluate_among(lanes: Integers) -> Evaluate:
        return partial(point_at, objective_of(lanes_of(sample.arrays(), lanes)), search.embeddings)

    return best_fits(layout, objective_of(sample), search, n_roots, evaluate_among)


def best_fits(
    layout: Layout, objective: Objective, search: Search, n_roots: int = 0, among: Among | None = None
) -> Estimate:
    """The estimates, with the free parameters as their extras. The last `n_roots` of those are roots of variances."""
    xp = namespace(objective.squares)
    snap = _snap_to_zero(layout, objective, len(search.starts.theta), n_roots)
    batch = max(len(objective.squares), search.starts.theta.shape[-1])
    evaluate = partial(point_at, objective, search.embeddings)
    point, converged = minimise(evaluate, search.starts, batch, snap, search.turns, among)

    gamma, sigma2, _ = point.extras
    factors, free = factors_of(search.embeddings, point.theta)
    singular = xp.stack(on_boundary(layout, factors)).any(axis=0)
    is_precise = sigma2 * objective.dof > _LEAST_RSS_IN_ROUNDINGS * xp.finfo(sigma2.dtype).eps * objective.squares
    if objective.amplification is not None and layout.x.dtype != np.float64:
        is_precise &= objective.amplification(factors) < _SINGLE_AMPLIFICATION
    status = status_of(converged & is_precise, singular, objective.deficient)
    return Estimate(gamma, tuple(factors), sigma2, point.value, status, tuple(free))


def point_at(
    objective: Objective, embeddings: Sequence[Floats], theta: Annotated[Floats, "k B"], last: Point | None = None
) -> Point:
    """The deviance and its gradient in theta. An objective that iterates starts from what it found at `last`."""
    xp = namespace(theta)
    factors, free = factors_of(embeddings, theta)
    memory = None if last is None else last.extras.memory
    fit, d_psi, d_free, memory = objective.evaluate(factors, free, None, memory)
    gradients = in_theta(embeddings, factors, d_psi, objective.times_factors) + [slope[None] for slope in d_free]
    gradients = [part for part in gradients if len(part)] or [theta]  # a level may have no effects
    rounding = xp.finfo(theta.dtype).eps * (xp.abs(fit.deviance) + objective.squares / fit.sigma2)
    noise = rounding + objective.roughness
    return Point(theta, fit.deviance, stored(xp.concatenate(gradients)), noise, _Extras(fit.gamma, fit.sigma2, memory))


# Between theta and the factors.


def embedding(
    structure: Structure, level: int, rotation: Annotated[np.ndarray, "q q"]
) -> Annotated[np.ndarray, "q*q entries"]:
    """The map from the entries of T to Q T Q', flattened. Q, the `rotation`, is orthogonal within each block."""
    rows, columns = structure.places(level)
    outer_products = rotation[:, None, rows] * rotation[None, :, columns]
    mirrored = (rows != columns) * outer_products.swapaxes(0, 1)  # T holds an entry off its diagonal twice
    matrix = (outer_products + mirrored).reshape(len(rotation) ** 2, len(rows))
    is_held_at_zero = structure.without_effects and level == structure.depth - 1
    return 0 * matrix if is_held_at_zero else matrix


def unrotated_embeddings(structure: Structure) -> tuple[np.ndarray, ...]:
    """Each level's embedding with Q = I, under which theta holds the factors' own entries."""
    return tuple(embedding(structure, level, np.eye(sum(blocks))) for level, blocks in enumerate(structure.blocks))


def factors_of(
    embeddings: Sequence[Floats], theta: Annotated[Floats, "k B"]
) -> tuple[list[Annotated[Floats, "q q B"]], Annotated[Floats, "free B"]]:
    """Unpack theta into each level's factor, and the free parameters."""
    factors = []
    first = 0
    for matrix in embeddings:
        q = round(len(matrix) ** 0.5)
        end = first + matrix.shape[1]
        flat = product(matrix[None, ..., None], theta[None, first:end, None])
        factors.append(stored(flat).reshape(q, q, flat.shape[-1]))
        first = end
    return factors, theta[first:]


def in_theta(
    embeddings: Sequence[Floats],
    factors: Sequence[Annotated[Floats, "q q B"]],
    slopes: Sequence[Annotated[Floats, "1 q q B"]],
    times_factors: bool = False,
) -> list[Annotated[Floats, "entries B"]]:
    """The chain rule, from derivatives in each level's Psi to those in its part of theta.

    With `times_factors`, the slopes are already multiplied by L.
    """
    gradients = []
    for matrix, factor, slope in zip(embeddings, factors, slopes):
        slope_times_factor = slope if times_factors else product(slope, factor[None])
        flat = slope_times_factor.reshape(1, len(matrix), 1, slope_times_factor.shape[-1])
        gradients.append(product(2 * matrix.T[None, ..., None], flat)[0, :, 0])
    return gradients


def unit_scales(layout: Layout, k: int) -> Annotated[Floats, "k 1"]:
    """The natural size of each entry of theta, sqrt(units / N); 0 for a free parameter.

    An effect of this size varies as much as the mean error of a typical unit of its level.
    """
    xp = namespace(layout.sizes)
    levels = np.array([level for level, _, _ in layout.structure.all_entries], np.int32)
    counts = layout.counts.astype(layout.x.dtype)
    return xp.pad(xp.sqrt(take(counts, levels) / counts[-1]), (0, k - len(levels)))[:, None]


# The boundary.


def on_boundary(layout: Layout, factors: Sequence[Annotated[Floats, "q q B"]]) -> list[Annotated[Flags, "B"]]:
    """For each level: whether its covariance is singular. That of no effects is not."""
    entries = layout.structure.all_entries
    near_zero = _near_zero(layout)
    least = near_zero.singular_share * near_zero.negligible * unit_scales(layout, len(entries))
    return [
        _has_eigenvalue_below_one(factor[None] / (least[entries.index((level, 0, 0))] if len(factor) else 1))
        for level, factor in enumerate(factors)
    ]


def _has_eigenvalue_below_one(root: Annotated[Floats, "1 q q B"]) -> Annotated[Flags, "B"]:
    """Roughly whether a symmetric matrix has an eigenvalue between -1 and 1, without a decomposition.

    The trace of (I + root^2)^-1 is the sum of 1 / (1 + eigenvalue^2), to which such a one adds over a half.
    """
    inverse, _ = invert(identity(root) + product(root, root))
    return ~(abs(inverse[0].trace()) < 0.5)


def _snap_to_zero(layout: Layout, objective: Objective, k: int, n_roots: int) -> Snap:
    """The function that zeroes the blocks of theta that are all but zero. Each free root is a block of its own."""
    xp, dtype = namespace(objective.squares), layout.x.dtype
    is_root = np.arange(k) >= k - n_roots
    scales = unit_scales(layout, k) + _FREE_ROOT_SCALE * is_root[:, None].astype(dtype)
    negligible = _near_zero(layout).negligible * scales
    same_block = (_same_block(layout.structure, k) | np.diag(is_root)).astype(dtype)

    def snap(theta: Floats) -> Floats:
        block_squares = product(same_block[None, ..., None], theta[None, :, None] ** 2)[0, :, 0]
        return xp.where(block_squares < negligible**2, 0, theta)

    return snap


def _near_zero(layout: Layout) -> _NearZero:
    return _IN_DOUBLE if layout.x.dtype == np.float64 else _IN_SINGLE


def _same_block(structure: Structure, k: int) -> Annotated[np.ndarray, "k k"]:
    """Which pairs of theta's entries belong to one block. A free parameter belongs to none."""
    n_entries = [size * (size + 1) // 2 for blocks in structure.blocks for size in blocks]
    block = np.repeat(np.arange(len(n_entries)), np.array(n_entries, int))
    return np.pad(np.equal.outer(block, block), (0, k - len(block)))
