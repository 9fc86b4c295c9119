"""The first fit of a model, from many starts, and the search that its replicates make. All of it is NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Floats
from rebjax.models.estimates import NOT_CONVERGED, Estimate
from rebjax.models.layout import Layout, Structure
from rebjax.models.objective import Objective
from rebjax.models.search import Search, best_fits, embedding, factors_of, in_theta, point_at, unit_scales
from rebjax.numerics.bfgs import Starts
from rebjax.numerics.matrices import floored_inverse

_RANDOM_STARTS = 10
_INSIDE = 0.4  # the least standard deviation of a start, over the error of a unit's mean
_LANES = 32  # of one evaluation for the Hessian
# A level is rugged if its units are this unequal, and worth fewer equal ones than this for each effect.
_UNEQUAL, _FEW = 0.1, 15


class Free(NamedTuple):
    """Where the searches start in the free parameters. If several starts are given, the searches take them in turn."""

    start: np.ndarray  # (free,) or (free, starts)
    step: np.ndarray | float  # the diagonal of the inverse Hessian there
    n_roots: int  # the last of them are roots of variances


def first_fit(
    layout: Layout, objective: Objective, free: Free | int = 0, is_dear: bool = False, stretch: float = 1.0
) -> tuple[Estimate, Search]:
    """`objective` is that of the observed response. If an evaluation `is_dear`, it gets fewer starts.

    `free` may just count the free parameters, whose starts are then spread as the others are. The starts'
    effects are `stretch` times as large as usual, for a model in which they can dwarf a row's error.
    """
    structure = layout.structure
    (n_free, n_roots) = (free, 0) if isinstance(free, int) else (len(free.start), free.n_roots)
    k, is_rugged = len(structure.all_entries) + n_free, _is_rugged(layout)
    turns, generator = np.array(150 + 10 * k, np.int32), np.random.default_rng(0)
    count = _RANDOM_STARTS if is_rugged and k <= 30 else 2
    random = generator.normal(size=(k, count)) * 10 ** generator.uniform(-1.3, 0.7, size=(k, count))
    thetas = np.hstack([_spread_starts(layout, k)[:, : None if is_rugged and k <= 30 else 2], random])
    thetas = thetas[:, : 3 if is_rugged else 1] if is_dear else thetas
    thetas[: k - n_free] *= stretch
    plain = tuple(embedding(structure, level, np.eye(sum(blocks))) for level, blocks in enumerate(structure.blocks))
    thetas, steps = _with_steps(layout, thetas, free)
    inverse = np.eye(k)[:, :, None] * steps
    search = Search(plain, Starts(thetas, inverse, thetas[:, :0], thetas[:, :0], np.array(0, np.int32)), turns)
    with np.errstate(all="ignore"):
        estimates = best_fits(layout, objective, search, n_roots)
        best = np.argmin(np.where(estimates.status < NOT_CONVERGED, estimates.deviance, np.inf))
        estimate = jax.tree.map(lambda values: values[..., [best]], estimates)
        if estimate.status[0] >= NOT_CONVERGED:
            return estimate, search
        estimate = estimate._replace(factors=tuple(_on_boundary(layout, estimate)))
        embeddings, start = _principal_axes(layout, estimate.factors, np.full(structure.depth, _INSIDE))
        start = np.append(start, estimate.extras)
        start[k - n_roots :] = np.abs(start[k - n_roots :]).clip(min=_INSIDE / 4)
        inverse = _inverse_hessian(objective, embeddings, start, structure)
    others, steps = _with_steps(layout, _spread_starts(layout, k), free)
    wanted = np.array(others.shape[1] * is_rugged, np.int32)
    starts = Starts(start[:, None], inverse[:, :, None], others, steps, wanted)
    return estimate, Search(embeddings, starts, turns)


def search_near(
    layout: Layout, factors: Sequence[Floats], information: Callable[[Sequence[Floats]], np.ndarray], old: Search
) -> tuple[Search, np.ndarray]:
    """A search that starts within a standard error of these factors, and the information of the Psi there.

    `information` gives the (k + 1, k + 1) one at any factors, with log sigma2 last, which is profiled out.
    """
    structure = layout.structure
    embeddings, start = _principal_axes(layout, factors, np.minimum(_INSIDE, (2 / np.array(structure.units)) ** 0.25))
    factors, _ = factors_of(embeddings, start[:, None])
    full = information(factors)
    profiled = full[:-1, :-1] - np.outer(full[-1, :-1], full[-1, :-1]) / full[-1, -1]
    entries = [structure.patterns(level, np.dtype(float)) for level in range(structure.depth)]
    slopes = [(pattern / pattern.sum(axis=(0, 1)).clip(min=1))[None] for pattern in entries]
    moves = np.vstack(in_theta(embeddings, factors, slopes))  # (theta, entries)
    inverse = floored_inverse(2 * moves @ profiled @ moves.T, np.abs(start) + 0.1)
    starts = old.starts._replace(theta=start[:, None], inverse_hessian=inverse[:, :, None])
    return Search(embeddings, starts, old.turns), profiled


def _on_boundary(layout: Layout, estimate: Estimate) -> Iterator[np.ndarray]:
    """The factors, with an eigenvalue that the search left at rounding's distance from zero made zero."""
    for factor, units in zip(estimate.factors, layout.structure.units):
        values, vectors = np.linalg.eigh(factor[..., 0])
        null = vectors[:, np.abs(values) < 1e-5 * np.sqrt(units / layout.sizes.sum())]
        yield np.asarray(factor) - (null @ null.T @ factor[..., 0])[..., None]


def _is_rugged(layout: Layout) -> bool:
    """Whether the likelihood often has several maxima, so that every refit should try several starts.

    That happens when a few large units and many small ones can disagree about a covariance.
    """
    for own in map(layout.unit_grams, range(layout.structure.depth)):
        inequality = own.var(axis=0).sum() / (own.mean(axis=0) ** 2).sum()
        if inequality > _UNEQUAL and len(own) / (1 + inequality) < _FEW * own.shape[1]:
            return True
    return False


def _spread_starts(layout: Layout, k: int) -> np.ndarray:
    """(k, S) starts that are far apart: large and small covariances, and nearly singular ones in several directions."""
    structure, scales = layout.structure, unit_scales(layout, k)
    blocks = [(level, size) for level, sizes in enumerate(structure.blocks) for size in sizes]
    starts = []
    for number, (size_of_all, sign) in enumerate([(3.0, 0), (0.15, 0), (1.0, 0), (1.5, 1), (1.5, -1), (4.0, 0)]):
        theta = []
        for b, (_, size) in enumerate(blocks):
            if number < 2:
                factor = size_of_all * np.eye(size)
            elif size == 1:
                factor = np.full((1, 1), size_of_all if (number + b) % 2 else 0.1)
            else:
                direction = float(sign) ** np.arange(size)[::-1] + 0.05
                factor = 0.1 * np.eye(size) + size_of_all * np.outer(direction, direction) / (direction @ direction)
            theta += [*np.diag(factor), *factor.T[np.triu_indices(size, 1)]]
        free = [0.0, 1.0, 3.0, -0.7, 0.4, -2.0][number]
        starts.append(np.append(theta * scales[: len(theta), 0], [free] * (k - len(theta))))
    return np.transpose(starts)


def _with_steps(layout: Layout, thetas: np.ndarray, free: Free | int) -> tuple[np.ndarray, np.ndarray]:
    """Starts, with diagonal inverse Hessians as if each unit's effect were observed with the error of a mean."""
    structure, k = layout.structure, len(thetas)
    counts = np.array([structure.units[level] for level, _, _ in structure.all_entries])
    counts = np.append(counts, [layout.sizes.sum()] * (k - len(counts)))
    scales = unit_scales(layout, k)
    steps = (np.where(scales > 0, scales, 1) ** 2 + thetas**2) / (2 * counts[:, None])
    if isinstance(free, Free):
        thetas, first = thetas.copy(), len(structure.all_entries)
        in_turn = np.arange(thetas.shape[1]) % (free.start.shape[1] if free.start.ndim > 1 else 1)
        thetas[first:] = np.column_stack([free.start])[:, in_turn]
        steps[first:] = np.column_stack([free.step + 0 * free.start])[:, in_turn]
    return thetas, steps


def _principal_axes(
    layout: Layout, factors: Sequence[Floats], least: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Rotations that make each fitted root diagonal, so that theta's entries have scales of their own, and a start.

    Zero is a stationary point of every eigenvalue, so the start keeps away from it.
    """
    structure = layout.structure
    embeddings, start = [], []
    for level, factor in enumerate(factors):
        rotation, deviations, first = np.zeros(factor.shape[:2]), np.zeros(len(factor)), 0
        for size in structure.blocks[level]:
            block = slice(first, first + size)
            rotation[block, block], deviations[block], _ = np.linalg.svd(factor[block, block, 0])
            first += size
        deviations = np.maximum(deviations, least[level] * np.sqrt(structure.units[level] / layout.sizes.sum()))
        embeddings.append(embedding(structure, level, rotation))
        start += [deviations[row] * (row == column) for row, column in structure.entries(level)]
    return tuple(embeddings), np.array(start)


def _inverse_hessian(
    objective: Objective, embeddings: tuple[np.ndarray, ...], start: np.ndarray, structure: Structure
) -> np.ndarray:
    k, on_diagonal = len(start), [row == column for _, row, column in structure.all_entries]
    widths = 1e-3 * np.maximum(np.abs(start), np.where(np.pad(on_diagonal, (0, k - len(on_diagonal))), 0, 0.05))
    thetas = start[:, None] + np.hstack([np.diag(widths), -np.diag(widths)])
    parts = np.array_split(thetas, -(-2 * k // _LANES), axis=1)
    gradients = np.hstack([point_at(objective, embeddings, part).gradient for part in parts])
    return floored_inverse((gradients[:, :k] - gradients[:, k:]) / (2 * widths), np.abs(start) + 0.1)
