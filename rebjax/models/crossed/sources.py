"""Where a term's variance comes from, in a design that has no independent clusters. It is NumPy, for the host."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rebjax.arrays import Floats
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.numerics.stacks import product, transposed

_BATCH_FLOATS = 2**22


def of_coefficients(
    layout: Layout, estimate: Estimate, directions: np.ndarray, scores: Callable[[Floats], Sequence[Floats]]
) -> np.ndarray:
    """(terms, all units, B) parts of the variance of d' X' V^-1 y, for (terms, p, B) directions d.

    Each unit gives its effects' part, and each of the last level its rows' errors' too. `scores` gives
    each level's (units, q, 1, B) Z' V^-1 of some responses.
    """
    parts = np.zeros((len(directions), sum(layout.structure.units), directions.shape[-1]))
    terms = np.flatnonzero(directions.any(axis=(1, 2)))
    step = max(1, _BATCH_FLOATS // len(layout.mask)) if parts.shape[2] == 1 else 1  # one data set's terms share a batch
    for some in np.split(terms, range(step, len(terms), step)) if len(terms) else ():
        response = layout.x @ directions[some].swapaxes(0, 1).reshape(directions.shape[1], -1)
        white = [product(transposed(f[None]), a) for f, a in zip(estimate.factors, scores(response))]
        errors = response - layout.random_part(
            tuple(product(f[None], v)[:, :, 0] for f, v in zip(estimate.factors, white))
        )
        *others, last = ((v**2).sum(axis=(1, 2)) for v in white)
        squares = np.vstack([*others, last + layout.cluster_sums(errors**2)])
        parts[some] = estimate.sigma2 * squares.reshape(len(squares), len(some), -1).swapaxes(0, 1)
    return parts


def of_variances(layout: Layout, sigma2: Floats, precisions: Sequence[Floats], gradients: np.ndarray) -> np.ndarray:
    """The same for terms with these (terms, k + 1, B) derivatives, as if the units' information simply added up.

    `precisions` are each level's (units, q, q, B) Z' V^-1 Z.
    """
    structure, parts = layout.structure, []
    for level, precision in enumerate(precisions):
        own = np.array([k == level for k, _, _ in structure.all_entries])
        moves = np.einsum("uabB,bce->uaceB", precision, structure.patterns(level, np.dtype(float))[..., own])
        information = np.einsum("uaceB,ucafB->Buef", moves, moves) / 2
        inverse = np.linalg.pinv(information.sum(axis=1), hermitian=True)
        directions = np.einsum("Bef,tfB->Bte", inverse, gradients[:, :-1][:, own])
        parts.append(np.einsum("Bte,Buef,Btf->tuB", directions, information, directions, optimize=True))
    parts[-1] += 2 * gradients[:, -1:] ** 2 * (layout.sizes / layout.sizes.sum() ** 2)[:, None]
    return np.asarray(sigma2) ** 2 * np.concatenate(parts, axis=1)
