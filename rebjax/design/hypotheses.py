"""Each fixed term's type III hypothesis, by SAS's definition, which does not depend on how factors are coded.

With a column for every level of every term, a term's hypothesis is the estimable functions that involve
only it and the terms that contain it, and are orthogonal to those that involve only the latter.
"""

from __future__ import annotations

import numpy as np

from rebjax.design.arrays import Design
from rebjax.design.basis import orthonormalise
from rebjax.design.new_rows import encoder_of

_ZERO = 1e-7


def term_hypotheses(design: Design) -> dict[str, np.ndarray]:
    """By name, (df, p) combinations of the coefficients. After `fit_arrays` each column is a term."""
    if (encoder := encoder_of(design, "to test its terms")) is None:
        unit = np.eye(len(design.columns))
        return {name: unit[[j]] for j, name in enumerate(design.columns) if np.ptp(design.X[:, j]) > 0}
    terms, basis = encoder.full_terms(), orthonormalise(design.X)
    sizes = np.linalg.norm(design.X, axis=0)
    # How each full column is made from X, with both of unit length.
    lengths = [np.linalg.norm(term.columns, axis=0).clip(min=1e-300) for term in terms]
    made = [sizes[:, None] * (basis.transform @ (basis.Q.T @ t.columns)) / n for t, n in zip(terms, lengths)]

    def only_of(chosen: list[bool]) -> np.ndarray:
        return null_space(np.hstack([np.zeros((len(sizes), 0)), *(a for a, ok in zip(made, chosen) if not ok)]).T)

    found = {}
    for term in (term for term in terms if term.name):
        above = [term.numbers == other.numbers and term.factors < other.factors for other in terms]
        with_it = [is_above or other is term for is_above, other in zip(above, terms)]
        wide, narrow = only_of(with_it), only_of(above)
        weights = np.hstack([a * n for a, n, ok in zip(made, lengths, with_it) if ok])
        weights /= np.abs(weights).max(initial=1e-300)
        overlap = np.linalg.qr(weights.T @ narrow)[0].T @ (weights.T @ wide)
        kept = np.linalg.svd(overlap)[2][narrow.shape[1] :].T if narrow.size else np.eye(wide.shape[1])
        found[term.name] = (wide @ kept).T * sizes
    return found


def provisos(design: Design) -> list[str]:
    """What a reader of the tests should know: where a covariate is held, and whether a cell is empty."""
    terms = design.encoder.full_terms() if design.encoder else []
    found = []
    for term in (term for term in terms if term.name):
        above = [other for other in terms if term.factors <= other.factors and term.numbers < other.numbers]
        if held := sorted({name for other in above for name in other.numbers - term.numbers}):
            is_far = any(other.far & set(held) for other in above)
            advice = ", OUTSIDE THE DATA: centre it, or make it a factor" * is_far
            found.append(f"{term.name} is tested at {', '.join(f'{name} = 0' for name in held)}{advice}")
    return found + ["Columns were aliased, as by an empty cell: only what is estimable is tested"] * bool(
        design.aliased
    )


def null_space(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis, in columns, for a matrix whose entries are of about unit size."""
    _, values, rows = np.linalg.svd(np.linalg.qr(matrix, mode="r") if len(matrix) else np.zeros((1, matrix.shape[1])))
    return rows[(values > _ZERO).sum() :].T
