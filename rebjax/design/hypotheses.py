"""Each fixed term's type III hypothesis, by SAS's definition, which does not depend on how factors are coded.

With a column for every level of every term, a term's hypothesis is the estimable functions that involve
only it and the terms that contain it, and are orthogonal to those that involve only the latter.

Where cells are empty, one term's columns can be combinations of another's, and that definition would leave such a
contrast out of both tests. As in lmerTest, it goes to the earlier term: only the columns that treatment coding
keeps count as a term's own.
"""

from __future__ import annotations

import numpy as np

from rebjax.design.arrays import Design
from rebjax.design.basis import orthonormalise
from rebjax.design.language.terms import FullTerm
from rebjax.design.new_rows import encoder_of

_ZERO = 1e-7


def term_hypotheses(design: Design) -> dict[str, np.ndarray]:
    """By name, (df, p) combinations of the coefficients. After `fit_arrays` each column is a term."""
    if (encoder := encoder_of(design, "to test its terms")) is None or not design.columns:
        unit = np.eye(len(design.columns))
        return {name: unit[[j]] for j, name in enumerate(design.columns) if np.ptp(design.X[:, j]) > 0}
    X = design.X_with_constant  # no term's hypothesis involves the intercept
    terms, basis = encoder.full_terms(), orthonormalise(X)
    sizes = np.linalg.norm(X, axis=0)
    # How each full column is made from X, with both of unit length.
    lengths = [np.linalg.norm(term.columns, axis=0).clip(min=1e-300) for term in terms]
    made = [sizes[:, None] * (basis.transform @ (basis.Q.T @ t.columns)) / n for t, n in zip(terms, lengths)]

    own = _own_columns(terms, made) if design.aliased else made
    weights = np.hstack([columns * length for columns, length in zip(made, lengths)])

    def only_of(chosen: list[bool]) -> np.ndarray:
        return null_space(np.hstack([np.zeros((len(sizes), 0)), *(a for a, ok in zip(own, chosen) if not ok)]).T)

    found = {}
    for term in (term for term in terms if term.name):
        above = [term.numbers == other.numbers and term.factors < other.factors for other in terms]
        with_it = [is_above or other is term for is_above, other in zip(above, terms)]
        wide, narrow = only_of(with_it), only_of(above)
        involved = weights[:, np.abs(wide.T @ np.hstack(made)).max(axis=0, initial=0) > _ZERO]
        involved = involved / np.abs(involved).max(initial=1e-300)
        overlap = np.linalg.qr(involved.T @ narrow)[0].T @ (involved.T @ wide)
        kept = np.linalg.svd(overlap)[2][narrow.shape[1] :].T if narrow.size else np.eye(wide.shape[1])
        found[term.name] = ((wide @ kept).T * sizes)[:, len(sizes) - len(design.columns) :]
    return found


def _own_columns(terms: list[FullTerm], made: list[np.ndarray]) -> list[np.ndarray]:
    """Of each term's columns, those that no earlier ones span. The columns of a reference level come last."""
    ordered = [columns[:, np.argsort(term.is_reference, kind="stable")] for term, columns in zip(terms, made)]
    basis, own = np.zeros((len(made[0]), 0)), []
    for columns in ordered:
        is_new = np.zeros(columns.shape[1], bool)
        for j, column in enumerate(columns.T):
            remainder = column - basis @ (basis.T @ column)
            remainder -= basis @ (basis.T @ remainder)
            if (length := np.linalg.norm(remainder)) > _ZERO:
                basis, is_new[j] = np.column_stack([basis, remainder / length]), True
        own.append(columns[:, is_new])
    return own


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
    if design.aliased:
        found.append("Columns were aliased, as by an empty cell. What two terms share is tested in the earlier one,")
        found.append("so a test can depend on the order of the terms and of the levels")
    return found


def null_space(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis, in columns, for a matrix whose entries are of about unit size."""
    _, values, rows = np.linalg.svd(np.linalg.qr(matrix, mode="r") if len(matrix) else np.zeros((1, matrix.shape[1])))
    return rows[(values > _ZERO).sum() :].T
