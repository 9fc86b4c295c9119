"""Find variance parameters that no response could tell apart."""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement, compress, product

import numpy as np

from rebjax.design.arrays import Design
from rebjax.design.basis import orthonormalise


def confounded_groups(design: Design) -> list[str]:
    """The grouping factors, "Residual" and "ar1", whose parameters are confounded; empty if there are none.

    The information on the variance parameters is singular just where the derivatives of V in them are linearly
    dependent. Those matrices' inner products need only sums by cluster.
    """
    n_rows = len(design.y)
    names, codes = [*design.groups, "Residual"], [*(level.codes for level in design.levels), np.arange(n_rows)]
    terms = [
        (k, a, b)
        for k, level in enumerate(design.levels)
        for span in level.spans
        for a, b in combinations_with_replacement(orthonormalise(level.Z[:, span], design.roots).Q.T, 2)
    ]
    if design.family.has_errors or design.is_binary:  # other counts have a known variance, and show any more
        terms.append((len(design.levels), np.ones(n_rows), np.ones(n_rows)))

    @cache
    def cells(k: int, finer: int) -> np.ndarray:
        """Rows have the same code if they share a unit of both."""
        if not design.is_crossed:
            return codes[finer]
        return np.unique(codes[k].astype(np.int64) * n_rows + codes[finer], return_inverse=True)[1]

    products = np.zeros((len(terms), len(terms)))
    for i, j in combinations_with_replacement(range(len(terms)), 2):
        (k, *left), (finer, *right) = terms[i], terms[j]
        ac, ad, bc, bd = (np.bincount(cells(k, finer), one * other) for one, other in product(left, right))
        products[i, j] = products[j, i] = ac @ bd + ad @ bc
    owners = [names[k] for k, _, _ in terms]
    if design.sequence is not None:
        products, owners = _with_autocorrelation(design, terms[0][1], products), [*owners, "ar1"]
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-20))
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    involved = np.abs(vectors[:, values < 1e-13]).max(axis=1, initial=0) > 1e-4
    return list(dict.fromkeys(compress(owners, involved)))


def _with_autocorrelation(design: Design, z: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Extend the inner products of a lone effect z and the residual variance by those of the correlation.

    At zero, V's derivative in it has a 1 for each pair of neighbours in time.
    """
    codes = design.levels[0].codes
    order = np.lexsort((np.asarray(design.sequence), codes))
    follows = np.diff(codes[order]) == 0
    extended = np.pad(products, (0, 1))
    extended[0, -1] = extended[-1, 0] = 4 * (z[order][1:] * z[order][:-1])[follows].sum()
    extended[-1, -1] = 4 * follows.sum()
    return extended
