"""Find variance parameters that no response could tell apart."""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np

from rebjax.design.arrays import Design
from rebjax.design.basis import orthonormalise


def confounded_groups(design: Design) -> list[str]:
    """The grouping factors, and "Residual", whose variances are confounded; empty if there are none.

    V is linear in the variance parameters, so they are identified when the matrices that they
    multiply are linearly independent. Those matrices' inner products need only sums by cluster.
    """
    n_rows = len(design.y)
    if len(design.levels) == 1 and design.levels[0].columns == ("Intercept",):
        return []
    names, codes = [*design.groups, "Residual"], [*(level.codes for level in design.levels), np.arange(n_rows)]
    terms = [
        (k, a, b)
        for k, level in enumerate(design.levels)
        for span in level.spans
        for a, b in combinations_with_replacement(orthonormalise(level.Z[:, span], design.roots).Q.T, 2)
    ]
    if design.family is None or design.is_binary:  # other counts have a known variance, and show any more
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
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-20))
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    involved = np.abs(vectors[:, values < 1e-13]).max(axis=1, initial=0) > 1e-4
    return list(dict.fromkeys(names[term[0]] for term, is_involved in zip(terms, involved) if is_involved))
