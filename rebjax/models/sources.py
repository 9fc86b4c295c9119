"""What each unit of each level adds to a term's variance, and to what is known of its level. Most is for the host.

The rows' covariance is sigma^2 V, with V = W^-1 + the sum over units of Z L L' Z'. A term in the coefficients is, to
first order, v'y with v = V^-1 X d for some direction d. Its variance is therefore a sum over units and rows:

    sigma^2 v'Vv = sigma^2 (sum |L' Z' v|^2 + v' W^-1 v).

For a term in a level's covariance, let I_u be a unit's information, I their sum and g the term's gradient. Its variance
g' I^-1 g is the sum of (I^-1 g)' I_u (I^-1 g).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout, Structure
from rebjax.numerics.stacks import product, summed_product, total, transposed

_BATCH_FLOATS = 2**22  # bounds the memory of the responses of a batch of terms
_ROUNDED_ZERO = 1e-12  # a variance below this share of the units' largest is rounding error


def of_units(
    layout: Layout,
    estimate: Estimate,
    gradients: Annotated[np.ndarray, "terms parameters B"],
    vcov: Annotated[Floats, "p p B"],
    scores: Callable[[Floats], Sequence[Annotated[Floats, "units q 1 B"]]],
    precisions: Sequence[Annotated[Floats, "units q q B"]],
    weights: Floats | float = 1.0,
) -> Annotated[np.ndarray, "terms all_units B"]:
    """For a Gaussian model: the parts of the next two functions together. Its extras are left out."""
    p, n_variances = len(estimate.gamma), len(layout.structure.all_entries) + 1
    directions = np.asarray(product(gradients[None, :, :p], (vcov / estimate.sigma2)[None])[0])
    in_variances = np.pad(gradients, [(0, 0), (0, 1), (0, 0)])[:, p : p + n_variances]  # a known sigma^2 gets zero
    through_variances = of_variances(layout, estimate.sigma2, precisions, in_variances)
    return of_coefficients(layout, estimate, directions, scores, weights) + through_variances


def of_coefficients(
    layout: Layout,
    estimate: Estimate,
    directions: Annotated[np.ndarray, "terms p B"],
    scores: Callable[[Floats], Sequence[Annotated[Floats, "units q 1 B"]]],
    weights: Floats | float = 1.0,
) -> Annotated[np.ndarray, "terms all_units B"]:
    """Each unit's part of the variance of d' X' V^-1 y, for each direction d.

    Each unit gives its effects' part, and each of the last level its rows' errors' too. `scores` gives
    each level's Z' V^-1 times some responses, and `weights` are the rows' precisions, W.
    """
    _, p, batch = directions.shape
    parts = np.zeros((len(directions), sum(layout.structure.units), batch))
    factors = [factor[None] for factor in estimate.factors]
    for terms in term_batches(layout, directions):
        response = layout.x @ directions[terms].swapaxes(0, 1).reshape(p, -1)  # X d
        spherical = [product(transposed(factor), score) for factor, score in zip(factors, scores(response))]  # L' Z' v
        effects = tuple(product(factor, u)[:, :, 0] for factor, u in zip(factors, spherical))
        errors = response - layout.random_part(effects)  # W^-1 v
        *outer, innermost = ((u**2).sum(axis=(1, 2)) for u in spherical)
        squares = np.vstack([*outer, innermost + layout.cluster_sums(weights * errors**2)])
        parts[terms] = estimate.sigma2 * squares.reshape(len(squares), len(terms), -1).swapaxes(0, 1)
    return parts


def term_batches(layout: Layout, directions: Annotated[Floats, "terms p B"]) -> list[np.ndarray]:
    """The terms whose directions are not zero, in batches. Only those of a single data set share a batch."""
    terms = np.flatnonzero(directions.any(axis=(1, 2)))
    size = max(1, _BATCH_FLOATS // len(layout.mask)) if directions.shape[2] == 1 else 1
    return [terms[first : first + size] for first in range(0, len(terms), size)]


def of_variances(
    layout: Layout,
    sigma2: Floats,
    precisions: Sequence[Annotated[Floats, "units q q B"]],
    gradients: Annotated[np.ndarray, "terms all_entries+1 B"],
) -> Annotated[np.ndarray, "terms all_units B"]:
    """Each unit's part of the variance of terms in the covariances and sigma2, as if information simply added up.

    `precisions` are each level's Z' V^-1 Z.
    """
    structure = layout.structure
    d_entries, d_sigma2 = gradients[:, :-1], gradients[:, -1:]
    parts = []
    for level, precision in enumerate(precisions):
        in_level = np.array([entry_level == level for entry_level, _, _ in structure.all_entries], bool)
        information = np.moveaxis(np.asarray(unit_information(structure, level, precision)), -1, 0)
        inverse = np.linalg.pinv(information.sum(axis=1), hermitian=True)
        directions = np.einsum("Bef,tfB->Bte", inverse, d_entries[:, in_level])
        parts.append(np.einsum("Bte,Buef,Btf->tuB", directions, information, directions, optimize=True))
    # The variance of sigma2 is 2 sigma^4 / N, which the innermost clusters share by their sizes.
    parts[-1] += 2 * d_sigma2**2 * (layout.sizes / layout.sizes.sum() ** 2)[:, None]
    return np.asarray(sigma2) ** 2 * np.concatenate(parts, axis=1)


def unit_information(
    structure: Structure, level: int, precision: Annotated[Floats, "units q q B"]
) -> Annotated[Floats, "units entries entries B"]:
    """Each unit's Fisher information on the entries of its level's Psi, from its P = Z' V^-1 Z.

    That of the entries (a, b) and (c, d) is P_ac P_bd + P_ad P_bc, halved for each of the two that is a variance.
    """
    rows, columns = structure.places(level)
    halves = ((1 + (rows != columns)) / 2).astype(precision.dtype)
    a, b = rows[:, None], columns[:, None]
    c, d = rows, columns
    pairs = precision[:, a, c] * precision[:, b, d] + precision[:, a, d] * precision[:, b, c]
    return pairs * namespace(precision).outer(halves, halves)[..., None]


def cluster_sandwich(
    layout: Layout,
    bread: Annotated[Floats, "1 k n B"],
    scores: Annotated[Floats, "outermost n B"],
    weights: Annotated[Floats, "outermost B"] | None,
) -> Annotated[Floats, "k k B"]:
    """The cluster-robust covariance: bread (sum of s s') bread', over the outermost clusters' centred scores s."""
    is_real = layout.top_sizes.clip(max=1)[:, None]
    copies = (is_real * (1 if weights is None else weights))[:, None, None]
    centred = scores[:, None] - total(copies * scores[:, None]) / total(copies)
    meat = summed_product(centred, copies * centred)
    return product(product(bread, meat), transposed(bread))[0]


def standardised(
    estimate: Estimate,
    effects: Sequence[Annotated[Floats, "units q B"]],
    precisions: Sequence[Annotated[Floats, "units q q B"]],
    reliable: float = 0.0,
) -> list[Annotated[np.ndarray, "units q B"]]:
    """Predicted effects over their standard deviations. Their covariance is sigma^2 Psi Z' V^-1 Z Psi.

    A prediction is NaN if its variance is under a `reliable` share of the true effects'.
    """
    z_scores = []
    for level, (predicted, precision) in enumerate(zip(effects, precisions)):
        covariance = estimate.covariance(level)[None]
        variances = (product(covariance, precision) * covariance).sum(axis=2) / estimate.sigma2
        least = np.maximum(_ROUNDED_ZERO * variances.max(axis=0), reliable * covariance[0].diagonal().T)
        z_scores.append(np.asarray(predicted / np.sqrt(np.where(variances > least, variances, np.nan))))
    return z_scores
