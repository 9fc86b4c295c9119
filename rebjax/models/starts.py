"""The first fit of a nested model, from many starts, and the search that its replicates begin with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rebjax.models.layout import NOT_CONVERGED, Estimate, Layout, Structure
from rebjax.models.nested import Search, theta_entries

_TURNS = np.int32(500)


def first_fit(layout: Layout, run: Callable[[Search], tuple[Estimate, Any]]) -> tuple[Estimate, Search]:
    """`run` fits the observed response once for each start in a `Search`; its shapes never change."""
    structure = layout.structure
    entries = theta_entries(structure)
    k = len(entries) + structure.ar1
    batch = max(16, 2 * k)
    on_diagonal = np.array([row == column for _, row, column in entries] + [False] * structure.ar1)

    def search_from(rotations: tuple[Any, ...], starts: np.ndarray, turns: Any = _TURNS) -> Search:
        steps = np.eye(k)[:, :, None] * (0.1 + starts**2) / structure.units[0]
        return Search(rotations, starts, steps, turns)

    generator = np.random.default_rng(0)
    starts = generator.normal(size=(k, batch)) * 10 ** generator.uniform(-1.3, 0.7, size=(k, batch))
    starts[:, 0] = on_diagonal
    identities = tuple(np.eye(sum(blocks)) for blocks in structure.blocks)
    estimates, _ = run(search_from(identities, starts))
    best = np.argmin(np.where(estimates.status < NOT_CONVERGED, estimates.deviance, np.inf))
    estimate = jax.tree.map(lambda values: values[..., [best]], estimates)
    if estimate.status[0] >= NOT_CONVERGED:
        return estimate, search_from(identities, starts[:, :1])

    rotations, start = _principal_axes(layout, estimate)
    offsets = np.zeros((k, batch))
    widths = 1e-3 * np.maximum(np.abs(start), np.where(on_diagonal, 0, 0.05))
    offsets[:, : 2 * k] = np.hstack([np.diag(widths), -np.diag(widths)])
    _, gradients = run(search_from(rotations, start[:, None] + offsets, np.int32(1)))
    hessian = (gradients[:, :k] - gradients[:, k : 2 * k]) / (2 * widths)
    # Balanced first, and floored, so that a flat or concave direction cannot ask for an endless step.
    scale = np.abs(start) + 0.1
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scale, scale))
    inverse = (vectors / np.maximum(np.abs(values), 0.5)) @ vectors.T * np.outer(scale, scale)
    return estimate, Search(rotations, start[:, None], inverse[:, :, None], _TURNS)


def _principal_axes(layout: Layout, estimate: Estimate) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Rotations that make each fitted factor diagonal and descending, and a start beside it.

    A Cholesky factor is ill-conditioned when an early diagonal entry is small, which this order
    avoids. Zero is a stationary point of every diagonal entry, so the start keeps away from it.
    """
    structure: Structure = layout.structure
    rotations, start = [], []
    for level, factor in enumerate(estimate.factors):
        rotation, deviations, first = np.zeros(factor.shape[:2]), np.zeros(len(factor)), 0
        for size in structure.blocks[level]:
            block = slice(first, first + size)
            rotation[block, block], deviations[block], _ = np.linalg.svd(np.asarray(factor)[block, block, 0])
            first += size
        deviations = np.maximum(deviations, 0.4 * np.sqrt(structure.units[level] / layout.sizes.sum()))
        rotations.append(rotation)
        start += [deviations[row] * (row == column) for row, column in structure.entries(level)]
    if structure.ar1:
        start.append(float(estimate.rho[0] / np.sqrt(1 - estimate.rho[0] ** 2)))
    return tuple(rotations), np.array(start)
