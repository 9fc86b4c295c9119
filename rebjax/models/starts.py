"""The first fit of a model, from many starts, and the search that its replicates make. All of it is NumPy.

The observed response is fitted from several fixed and random starts at once, and the lowest minimum is kept.
Replicates resemble it, so they start from that fit, in its principal axes and with its Hessian.

A likelihood is *rugged* if it often has several maxima. Every replicate then tries the fixed starts too.
A start's *steps* are the diagonal of its inverse Hessian. `search.py` defines theta and the free parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Floats
from rebjax.design.parameters import covariance_entries
from rebjax.models.estimates import NOT_CONVERGED, Estimate
from rebjax.models.layout import Layout, Structure
from rebjax.models.objective import Objective
from rebjax.models.search import (
    Search,
    best_fits,
    embedding,
    factors_of,
    in_theta,
    point_at,
    unit_scales,
    unrotated_embeddings,
)
from rebjax.numerics.bfgs import Starts
from rebjax.numerics.matrices import floored_inverse

_BASE_TURNS, _TURNS_PER_PARAMETER = 150, 10  # BFGS needs more turns to learn a larger Hessian

# How many starts the first fit gets.
_MANY_RANDOM_STARTS, _FEW_RANDOM_STARTS = 10, 2
_MOST_PARAMETERS_FOR_MANY = 30  # a larger search costs too much
_DEAR_RUGGED_STARTS = 3
_RANDOM_LOG10_SIZES = -1.3, 0.7  # so that a random entry's spread is between 0.05 and 5

# A level is rugged if its units are this unequal, and worth fewer equal ones than this for each effect.
_UNEQUAL, _FEW_UNITS_PER_EFFECT = 0.1, 15

_SAME_MINIMUM, _CLOSE_RIVAL, _MOST_RIVALS = 1e-3, 20.0, 3  # the first two are differences of deviance

# These are in `unit_scales`. Zero is a stationary point of a root, which a search could not leave.
_LEAST_START = 0.4  # of a replicate's standard deviations
_SMALL_START = 0.1  # of those that a nearly singular start leaves out
_ROUNDED_ZERO = 1e-5  # a fitted one below it is zero
_LEAST_FREE_ROOT = _LEAST_START / 4
_TILT = 0.05  # keeps the direction of a nearly singular start off the axes

# The Hessian at the replicates' start.
_RELATIVE_WIDTH = 1e-3  # of its central differences
_LEAST_SIZE_OFF_DIAGONAL = 0.05  # gives a width to a covariance or a free parameter that starts at zero
_LEAST_TYPICAL_SIZE = 0.1  # added to an entry's size, to balance the Hessian
_POINTS_PER_EVALUATION = 32  # bounds the memory


class Free(NamedTuple):
    """Where the searches start in the free parameters. If several starts are given, the searches take them in turn."""

    start: Annotated[np.ndarray, "free"] | Annotated[np.ndarray, "free starts"]
    step: np.ndarray | float  # the diagonal of the inverse Hessian there
    n_roots: int  # the last of them are roots of variances
    has_rivals: bool = False  # their likelihood can have several maxima, and replicates should try any that are close
    inside: Callable[[np.ndarray], np.ndarray] | None = None  # brings an estimate back from infinity, for a start


class _FixedStart(NamedTuple):
    """Each block's root is `size` times I or, given a `ratio`, is that large in one direction alone."""

    size: float  # in `unit_scales`
    ratio: float | None  # the direction is (..., ratio^2, ratio, 1)
    free: float  # the value of every free parameter


_FIXED_STARTS = (
    _FixedStart(size=3.0, ratio=None, free=0.0),
    _FixedStart(size=0.15, ratio=None, free=1.0),
    _FixedStart(size=1.0, ratio=0.0, free=3.0),
    _FixedStart(size=1.5, ratio=1.0, free=-0.7),
    _FixedStart(size=1.5, ratio=-1.0, free=0.4),
    _FixedStart(size=4.0, ratio=0.0, free=-2.0),
)


def first_fit(
    layout: Layout, objective: Objective, free: Free | int = 0, is_dear: bool = False, stretch: float = 1.0
) -> tuple[Estimate, Search]:
    """Fit the observed response, whose `objective` this is, and prepare the search of its replicates.

    If an evaluation `is_dear`, it gets fewer starts. `free` may just count the free parameters, whose starts are then
    spread as the others are. The starts' effects are `stretch` times as large as usual, for a model in which they can
    dwarf a row's error.
    """
    structure = layout.structure
    n_free = free if isinstance(free, int) else len(free.start)
    n_roots = 0 if isinstance(free, int) else free.n_roots
    k = len(structure.all_entries) + n_free
    is_rugged = _is_rugged(layout)
    turns = np.array(_BASE_TURNS + _TURNS_PER_PARAMETER * k, np.int32)

    thetas = _first_starts(layout, k, is_rugged, is_dear)
    thetas[: k - n_free] *= stretch
    n_free_starts = 0 if isinstance(free, int) else np.column_stack([free.start]).shape[1]
    thetas = thetas[:, np.arange(max(thetas.shape[1], 0 if is_dear else n_free_starts)) % thetas.shape[1]]
    search = Search(unrotated_embeddings(structure), _side_by_side(*_with_steps(layout, thetas, free)), turns)
    with np.errstate(all="ignore"):
        estimates = best_fits(layout, objective, search, n_roots)
        estimate = _lowest(estimates)
        if estimate.status[0] >= NOT_CONVERGED:
            return estimate, search
        estimate = estimate._replace(factors=tuple(_with_exact_zeros(layout, estimate.factors)))

        embeddings, start = _principal_axes(layout, estimate.factors, np.full(structure.depth, _LEAST_START))
        inside = None if isinstance(free, int) else free.inside
        start = np.append(start, inside(np.array(estimate.extras)) if inside else estimate.extras)
        start[k - n_roots :] = np.abs(start[k - n_roots :]).clip(min=_LEAST_FREE_ROOT)
        inverse_hessian = _inverse_hessian(objective, embeddings, start, structure)
    others, other_steps = _with_steps(layout, _fixed_starts(layout, k), free)
    n_wanted = others.shape[1] if is_rugged else 0
    if isinstance(free, Free) and free.has_rivals:
        for j, rival in enumerate(_rivals(estimates)):
            others[:, j], other_steps[:, j] = np.append(start[: k - n_free], rival), inverse_hessian.diagonal()
            n_wanted = max(n_wanted, j + 1)
    starts = Starts(start[:, None], inverse_hessian[:, :, None], others, other_steps, np.array(n_wanted, np.int32))
    return estimate, Search(embeddings, starts, turns)


def search_near(
    layout: Layout, factors: Sequence[Floats], information: Callable[[Sequence[Floats]], np.ndarray], old: Search
) -> tuple[Search, Annotated[np.ndarray, "k k"]]:
    """A search that starts within a standard error of these factors, and the information on the Psi there.

    `information` gives the (k + 1, k + 1) one at any factors, with log sigma2 last, which is profiled out.
    """
    structure = layout.structure
    root_of_standard_error = (2 / np.asarray(layout.counts[:-1])) ** 0.25  # of a variance near zero, in `unit_scales`
    embeddings, start = _principal_axes(layout, factors, np.minimum(_LEAST_START, root_of_standard_error))
    factors, _ = factors_of(embeddings, start[:, None])
    full = information(factors)
    profiled = full[:-1, :-1]
    if not structure.family.knows_variances:
        profiled = profiled - np.outer(full[-1, :-1], full[-1, :-1]) / full[-1, -1]

    patterns = [structure.patterns(level, np.dtype(float)) for level in range(structure.depth)]
    d_entries_d_psi = [(pattern / pattern.sum(axis=(0, 1)).clip(min=1))[None] for pattern in patterns]
    d_entries_d_theta = np.vstack(in_theta(embeddings, factors, d_entries_d_psi))  # a row for each entry of theta
    expected_hessian = 2 * d_entries_d_theta @ profiled @ d_entries_d_theta.T
    inverse_hessian = floored_inverse(expected_hessian, np.abs(start) + _LEAST_TYPICAL_SIZE)
    starts = old.starts._replace(theta=start[:, None], inverse_hessian=inverse_hessian[:, :, None])
    return Search(embeddings, starts, old.turns), profiled


# Starts that know nothing of the response.


def _is_rugged(layout: Layout) -> bool:
    """Whether the likelihood often has several maxima, so that every refit should try several starts.

    That happens when a few large units and many small ones can disagree about a covariance.
    """
    for grams in map(layout.unit_grams, range(layout.structure.depth)):
        n_units, q, _ = grams.shape
        if not q:
            continue
        squared_variation = grams.var(axis=0).sum() / (grams.mean(axis=0) ** 2).sum()  # the coefficient, of Z'Z
        effective_units = n_units / (1 + squared_variation)
        if squared_variation > _UNEQUAL and effective_units < _FEW_UNITS_PER_EFFECT * q:
            return True
    return False


def _first_starts(layout: Layout, k: int, is_rugged: bool, is_dear: bool) -> Annotated[np.ndarray, "k starts"]:
    """The starts of the first fit: fixed ones, and then random ones that are the same in every call."""
    takes_many = is_rugged and k <= _MOST_PARAMETERS_FOR_MANY
    fixed = _fixed_starts(layout, k)
    generator = np.random.default_rng(0)
    shape = k, (_MANY_RANDOM_STARTS if takes_many else _FEW_RANDOM_STARTS)
    random = generator.normal(size=shape) * 10 ** generator.uniform(*_RANDOM_LOG10_SIZES, size=shape)
    thetas = np.hstack([fixed if takes_many else fixed[:, ::2], random])
    if is_dear:
        return thetas[:, :_DEAR_RUGGED_STARTS] if is_rugged else thetas[:, :1]
    return thetas


def _fixed_starts(layout: Layout, k: int) -> Annotated[np.ndarray, "k starts"]:
    """Starts that are far apart: large and small covariances, and nearly singular ones in several directions."""
    scales = unit_scales(layout, k)[:, 0]
    block_sizes = [q for blocks in layout.structure.blocks for q in blocks]
    thetas = []
    for number, start in enumerate(_FIXED_STARTS):
        entries = []
        for block, q in enumerate(block_sizes):
            root = _starting_root(start, q, is_large=(number + block) % 2 == 1)
            entries += [root[entry] for entry in covariance_entries([q])]
        n_entries = len(entries)
        thetas.append(np.append(np.array(entries) * scales[:n_entries], np.full(k - n_entries, start.free)))
    return np.transpose(thetas)


def _starting_root(start: _FixedStart, q: int, is_large: bool) -> Annotated[np.ndarray, "q q"]:
    """One block's root. A lone variance has no direction, so such blocks take turns at being large and small."""
    if start.ratio is None:
        return start.size * np.eye(q)
    if q == 1:
        return np.full((1, 1), start.size if is_large else _SMALL_START)
    direction = start.ratio ** np.arange(q)[::-1] + _TILT
    return _SMALL_START * np.eye(q) + start.size * np.outer(direction, direction) / (direction @ direction)


def _with_steps(
    layout: Layout, thetas: Annotated[np.ndarray, "k starts"], free: Free | int
) -> tuple[Annotated[np.ndarray, "k starts"], Annotated[np.ndarray, "k starts"]]:
    """The starts, with any that `free` gives put in, and their steps.

    A step is (scale^2 + theta^2) / (2 units), as if each unit's effect were observed with the error of a mean.
    A free parameter has the scale 1, and the rows as its units.
    """
    structure, k = layout.structure, len(thetas)
    n_entries = len(structure.all_entries)
    n_units = np.array([structure.units[level] for level, _, _ in structure.all_entries])
    n_units = np.append(n_units, np.full(k - n_entries, layout.sizes.sum()))
    scales = unit_scales(layout, k)
    steps = (np.where(scales > 0, scales, 1) ** 2 + thetas**2) / (2 * n_units[:, None])
    if isinstance(free, Free):
        free_starts = np.column_stack([free.start])
        free_steps = np.column_stack([free.step + np.zeros_like(free.start)])
        in_turn = np.arange(thetas.shape[1]) % free_starts.shape[1]
        thetas = thetas.copy()
        thetas[n_entries:] = free_starts[:, in_turn]
        steps[n_entries:] = free_steps[:, in_turn]
    return thetas, steps


def _side_by_side(thetas: Annotated[np.ndarray, "k starts"], steps: Annotated[np.ndarray, "k starts"]) -> Starts:
    """The starts as one batch, with a problem for each distinct one and no further starts."""
    distinct = np.sort(np.unique(thetas, axis=1, return_index=True)[1])
    thetas, steps = thetas[:, distinct], steps[:, distinct]
    inverse_hessians = np.eye(len(thetas))[:, :, None] * steps
    empty = thetas[:, :0]
    return Starts(thetas, inverse_hessians, others=empty, other_steps=empty, wanted=np.array(0, np.int32))


# From the first fit to the replicates' start.


def _lowest(estimates: Estimate) -> Estimate:
    """The fit with the lowest deviance among those that converged, as a batch of one."""
    best = np.argmin(np.where(estimates.status < NOT_CONVERGED, estimates.deviance, np.inf))
    return jax.tree.map(lambda values: values[..., [best]], estimates)


def _rivals(estimates: Estimate) -> list[Annotated[np.ndarray, "free"]]:
    """The free parameters at the other minima that were found, if a replicate could well prefer them."""
    deviances = np.where(estimates.status < NOT_CONVERGED, estimates.deviance, np.inf)
    order = np.argsort(deviances)
    is_new = np.diff(deviances[order]) > _SAME_MINIMUM
    is_close = deviances[order[1:]] < deviances.min() + _CLOSE_RIVAL
    return list(np.asarray(estimates.extra_values).T[order[1:][is_new & is_close]][:_MOST_RIVALS])


def _with_exact_zeros(layout: Layout, factors: Sequence[Floats]) -> Iterator[Annotated[np.ndarray, "q q 1"]]:
    """The factors, with an eigenvalue that the search left at rounding's distance from zero made zero."""
    for level, factor in enumerate(factors):
        eigenvalues, eigenvectors = np.linalg.eigh(factor[..., 0])
        null_space = eigenvectors[:, np.abs(eigenvalues) < _ROUNDED_ZERO * _unit_scale(layout, level)]
        yield np.asarray(factor) - (null_space @ null_space.T @ factor[..., 0])[..., None]


def _principal_axes(
    layout: Layout, factors: Sequence[Annotated[Floats, "q q 1"]], least: Annotated[np.ndarray, "levels"]
) -> tuple[tuple[np.ndarray, ...], Annotated[np.ndarray, "entries"]]:
    """Embeddings in which each fitted root is diagonal, so that theta's entries have scales of their own, and a start.

    The start is the fit, with each standard deviation raised to `least` times its level's scale.
    """
    structure = layout.structure
    embeddings, start = [], []
    for level, factor in enumerate(factors):
        rotation = np.zeros(factor.shape[:2])
        deviations = np.zeros(len(factor))
        for block in structure.spans(level):
            rotation[block, block], deviations[block], _ = np.linalg.svd(factor[block, block, 0])
        root = np.diag(np.maximum(deviations, least[level] * _unit_scale(layout, level)))
        embeddings.append(embedding(structure, level, rotation))
        start += [root[entry] for entry in structure.entries(level)]
    return tuple(embeddings), np.array(start)


def _unit_scale(layout: Layout, level: int) -> float:
    """One level's value of `unit_scales`."""
    return float(np.sqrt(layout.counts[level] / layout.sizes.sum()))


def _inverse_hessian(
    objective: Objective, embeddings: tuple[np.ndarray, ...], start: Annotated[np.ndarray, "k"], structure: Structure
) -> Annotated[np.ndarray, "k k"]:
    """The deviance's inverse Hessian in theta, by central differences of its gradient, made positive definite."""
    k = len(start)
    if not k:
        return np.zeros((0, 0))
    on_diagonal = np.array([row == column for _, row, column in structure.all_entries], bool)
    least_sizes = np.where(np.pad(on_diagonal, (0, k - len(on_diagonal))), 0, _LEAST_SIZE_OFF_DIAGONAL)
    widths = _RELATIVE_WIDTH * np.maximum(np.abs(start), least_sizes)
    thetas = start[:, None] + np.hstack([np.diag(widths), -np.diag(widths)])
    batches = np.array_split(thetas, -(-2 * k // _POINTS_PER_EVALUATION), axis=1)
    gradients = np.hstack([point_at(objective, embeddings, batch).gradient for batch in batches])
    hessian = (gradients[:, :k] - gradients[:, k:]) / (2 * widths)
    return floored_inverse(hessian, np.abs(start) + _LEAST_TYPICAL_SIZE)
