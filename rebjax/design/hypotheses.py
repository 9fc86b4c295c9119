"""Each fixed term's hypothesis of type II or III, by SAS's definitions, which do not depend on how factors are coded.

A term *contains* another if it has the same covariates, and that one's factors and more. Type II asks what a term adds
to all those that do not contain it.

With a column for every level of every term, a term's type III hypothesis is the estimable functions that involve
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
from rebjax.errors import DataError

_ZERO = 1e-7


def term_hypotheses(design: Design, kind: int = 3) -> dict[str, np.ndarray]:
    """By name, (df, p) combinations of the coefficients. After `fit_arrays` each column is a term."""
    if (encoder := encoder_of(design, "to test its terms")) is None or not design.columns:
        unit = np.eye(len(design.columns))
        return {name: unit[[j]] for j, name in enumerate(design.columns) if np.ptp(design.X[:, j]) > 0}
    X = design.X_with_constant  # no term's hypothesis involves the intercept
    terms, basis = encoder.full_terms(), orthonormalise(X)
    _require_finite_squares(terms)
    sizes = np.linalg.norm(X, axis=0)
    lengths = [np.linalg.norm(term.columns, axis=0).clip(min=1e-300) for term in terms]

    if kind == 2:
        in_basis = [basis.Q.T @ term.columns / length for term, length in zip(terms, lengths)]
        adjusted = {term.name: _beyond_the_others(term, terms, in_basis) for term in terms if term.name}
        return {
            name: (axes.T @ basis.Q.T @ X)[:, len(sizes) - len(design.columns) :] for name, axes in adjusted.items()
        }

    # How each full column is made from X, with both of unit length.
    made = [sizes[:, None] * (basis.transform @ (basis.Q.T @ t.columns)) / n for t, n in zip(terms, lengths)]
    own = _own_columns(terms, made) if design.aliased else made
    weights = np.hstack([columns * length for columns, length in zip(made, lengths)])

    def only_of(chosen: list[bool]) -> np.ndarray:
        return null_space(np.hstack([np.zeros((len(sizes), 0)), *(a for a, ok in zip(own, chosen) if not ok)]).T)

    found = {}
    for term in (term for term in terms if term.name):
        above = [contains(other, term) for other in terms]
        with_it = [is_above or other is term for is_above, other in zip(above, terms)]
        wide, narrow = only_of(with_it), only_of(above)
        involved = weights[:, np.abs(wide.T @ np.hstack(made)).max(axis=0, initial=0) > _ZERO]
        involved = involved / np.abs(involved).max(initial=1e-300)
        overlap = np.linalg.qr(involved.T @ narrow)[0].T @ (involved.T @ wide)
        kept = np.linalg.svd(overlap)[2][narrow.shape[1] :].T if narrow.size else np.eye(wide.shape[1])
        found[term.name] = ((wide @ kept).T * sizes)[:, len(sizes) - len(design.columns) :]
    return found


def _require_finite_squares(terms: list[FullTerm]) -> None:
    for term in terms:
        with np.errstate(all="ignore"):
            is_finite = np.isfinite((term.columns**2).sum())
        if not is_finite:
            raise DataError(f"The values of the term {term.name!r} are too large to test it. Rescale them.")


def contains(larger: FullTerm, term: FullTerm) -> bool:
    return term.numbers == larger.numbers and term.factors < larger.factors


def _beyond_the_others(term: FullTerm, terms: list[FullTerm], in_basis: list[np.ndarray]) -> np.ndarray:
    """An orthonormal basis of what a term's columns add to those of the terms that do not contain it."""
    others = [columns for other, columns in zip(terms, in_basis) if other is not term and not contains(other, term)]
    (own,) = (columns for other, columns in zip(terms, in_basis) if other is term)
    left = null_space(np.hstack([own[:, :0], *others]).T)
    axes, lengths, _ = np.linalg.svd(left.T @ own, full_matrices=False)
    return np.asarray(left @ axes[:, lengths > _ZERO])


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


def provisos(design: Design, kind: int = 3, only: str | None = None) -> list[str]:
    """What a reader of the tests should know: where a covariate is held, and whether a cell is empty.

    They are about all the terms, or `only` one.
    """
    terms = design.encoder.full_terms() if design.encoder else []
    found = []
    for term in (term for term in terms if term.name):
        if only is not None and set(term.name.split(":")) != set(only.split(":")):
            continue
        above = [other for other in terms if term.factors <= other.factors and term.numbers < other.numbers]
        if held := sorted({name for other in above for name in other.numbers - term.numbers}):
            is_far = any(other.far & set(held) for other in above)
            advice = ", OUTSIDE THE DATA: centre it, or make it a factor" * is_far
            found.append(f"{term.name} is tested at {', '.join(f'{name} = 0' for name in held)}{advice}")
    if design.aliased and kind == 3:
        found.append("Columns were aliased, as by an empty cell. What two terms share is tested in the earlier one,")
        found.append("so a test can depend on the order of the terms and of the levels")
    return found


def null_space(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis, in columns, for a matrix whose entries are of about unit size."""
    _, values, rows = np.linalg.svd(np.linalg.qr(matrix, mode="r") if len(matrix) else np.zeros((1, matrix.shape[1])))
    return rows[(values > _ZERO).sum() :].T
