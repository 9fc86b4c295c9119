"""What each unit of each level adds to a term's variance, and to what is known of its level. Most is for the host."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout, Structure
from rebjax.numerics.stacks import product, summed_product, total, transposed

_BATCH_FLOATS = 2**22


def of_coefficients(
    layout: Layout,
    estimate: Estimate,
    directions: np.ndarray,
    scores: Callable[[Floats], Sequence[Floats]],
    weights: Floats | float = 1.0,
) -> np.ndarray:
    """(terms, all units, B) parts of the variance of d' X' V^-1 y, for (terms, p, B) directions d.

    Each unit gives its effects' part, and each of the last level its rows' errors' too. `scores` gives
    each level's (units, q, 1, B) Z' V^-1 of some responses, and `weights` are the rows' precisions.
    """
    parts = np.zeros((len(directions), sum(layout.structure.units), directions.shape[-1]))
    for some in term_batches(layout, directions):
        response = layout.x @ directions[some].swapaxes(0, 1).reshape(directions.shape[1], -1)
        white = [product(transposed(f[None]), a) for f, a in zip(estimate.factors, scores(response))]
        errors = response - layout.random_part(
            tuple(product(f[None], v)[:, :, 0] for f, v in zip(estimate.factors, white))
        )
        *others, last = ((v**2).sum(axis=(1, 2)) for v in white)
        squares = np.vstack([*others, last + layout.cluster_sums(weights * errors**2)])
        parts[some] = estimate.sigma2 * squares.reshape(len(squares), len(some), -1).swapaxes(0, 1)
    return parts


def term_batches(layout: Layout, directions: Floats) -> list[np.ndarray]:
    """The terms whose (terms, p, B) directions are not zero. Those of a single data set share a batch."""
    terms = np.flatnonzero(directions.any(axis=(1, 2)))
    step = max(1, _BATCH_FLOATS // len(layout.mask)) if directions.shape[2] == 1 else 1
    return [terms[first : first + step] for first in range(0, len(terms), step)]


def cluster_sandwich(layout: Layout, bread: Floats, scores: Floats, weights: Floats | None) -> Floats:
    """(k, k, B): the outermost clusters' (clusters, n, B) scores, centred, between a (1, k, n, B) stack."""
    copies = (layout.top_sizes.clip(max=1)[:, None] * (1 if weights is None else weights))[:, None, None]
    centred = scores[:, None] - total(copies * scores[:, None]) / total(copies)
    return product(product(bread, summed_product(centred, copies * centred)), transposed(bread))[0]


def of_variances(layout: Layout, sigma2: Floats, precisions: Sequence[Floats], gradients: np.ndarray) -> np.ndarray:
    """The same for terms with these (terms, k + 1, B) derivatives, as if the units' information simply added up.

    `precisions` are each level's (units, q, q, B) Z' V^-1 Z.
    """
    structure, parts = layout.structure, []
    for level, precision in enumerate(precisions):
        own = np.array([k == level for k, _, _ in structure.all_entries])
        information = np.moveaxis(np.asarray(unit_information(structure, level, precision)), -1, 0)
        inverse = np.linalg.pinv(information.sum(axis=1), hermitian=True)
        directions = np.einsum("Bef,tfB->Bte", inverse, gradients[:, :-1][:, own])
        parts.append(np.einsum("Bte,Buef,Btf->tuB", directions, information, directions, optimize=True))
    parts[-1] += 2 * gradients[:, -1:] ** 2 * (layout.sizes / layout.sizes.sum() ** 2)[:, None]
    return np.asarray(sigma2) ** 2 * np.concatenate(parts, axis=1)


def unit_information(structure: Structure, level: int, precision: Floats) -> Floats:
    """(units, entries, entries, B): each unit's information on its level's Psi, from its Z' V^-1 Z."""
    a, b = np.transpose(structure.entries(level))
    counts = ((1 + (a != b)) / 2).astype(precision.dtype)
    (a, b), (c, d) = (a[:, None], b[:, None]), (a, b)
    pairs = precision[:, a, c] * precision[:, b, d] + precision[:, a, d] * precision[:, b, c]
    return pairs * namespace(precision).outer(counts, counts)[..., None]


def standardised(
    estimate: Estimate, effects: Sequence[Floats], precisions: Sequence[Floats], reliable: float = 0.0
) -> list[np.ndarray]:
    """Predicted effects over their standard deviations; NaN where they hold under a `reliable` share of Psi."""
    found = []
    for level, (predicted, precision) in enumerate(zip(effects, precisions)):
        covariance = estimate.covariance(level)[None]
        variances = (product(covariance, precision) * covariance).sum(axis=2) / estimate.sigma2
        least = np.maximum(1e-12 * variances.max(axis=0), reliable * covariance[0].diagonal().T)
        found.append(np.asarray(predicted / np.sqrt(np.where(variances > least, variances, np.nan))))
    return found
