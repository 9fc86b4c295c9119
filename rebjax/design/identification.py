"""Find variance parameters that no response could tell apart."""

from __future__ import annotations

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
    terms = [
        (level.name, level.codes, a, b)
        for level in design.levels
        for span in level.spans
        for a, b in combinations_with_replacement(orthonormalise(level.Z[:, span]).Q.T, 2)
    ]
    terms.append(("Residual", np.arange(n_rows), np.ones(n_rows), np.ones(n_rows)))
    products = np.zeros((len(terms), len(terms)))
    for i, j in combinations_with_replacement(range(len(terms)), 2):
        (_, _, *left), (_, finer, *right) = terms[i], terms[j]
        ac, ad, bc, bd = (np.bincount(finer, one * other) for one, other in product(left, right))
        products[i, j] = products[j, i] = ac @ bd + ad @ bc
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-20))
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    involved = np.abs(vectors[:, values < 1e-13]).max(axis=1, initial=0) > 1e-4
    return list(dict.fromkeys(term[0] for term, is_involved in zip(terms, involved) if is_involved))
