"""Separation: some combination of the fixed columns predicts some rows perfectly, and says nothing of the others.

Give a row the sign +1 if its response is the greatest possible, -1 if it is the least, and 0 if it is neither.
The data are separated (Albert and Anderson 1984) if for some direction b

    sign * x' b >= 0 in every row,    x' b = 0 wherever the sign is 0,

and some row's "margin", sign * x' b, is positive. The likelihood then rises for ever along b, and a search stops
once the gain is lost in its tolerance. The observed data are checked exactly, and a replicate by where it stopped.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
import scipy

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.design import Design
from rebjax.design.basis import Basis, orthonormalise
from rebjax.errors import DataError, listing
from rebjax.families import Family
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.matrices import Gram, rank_tolerance
from rebjax.numerics.sweep import sweep

# A row is predicted perfectly if it is expected to lie less far from its bound than both of these allow.
_NEGLIGIBLE_IN_ALL_ROWS = 0.01  # which is shared among them
_NEGLIGIBLE_IN_ONE_ROW = 1e-4

_NULL_EIGENVALUE = 1e-10  # of a part of an orthonormal basis's Q' Q; below it only rounding is left
_LEAST_INVOLVEMENT = 1e-6  # of a coefficient in a separating direction, over its own scale; likewise
_ATTEMPTS = ("highs", 1e6), ("highs-ipm", 1e5), ("highs", 1e3)  # a solver and a bound on b; a tighter one is easier


def is_separated(
    layout: Layout,
    family: Family,
    eta: Annotated[Floats, "rows B"],
    y: Annotated[Floats, "rows B"],
    trials: Annotated[Floats, "rows 1"],
    weights: Annotated[Floats, "outermost B"] | None,
) -> Annotated[Flags, "B"]:
    """Whether the rows that the fixed part `eta` does not predict perfectly fail to determine the coefficients."""
    p = layout.x.shape[1]
    if p == 0 or not family.is_discrete:
        return namespace(eta).zeros(eta.shape[1], bool)
    mean = stored_apart(family.mean(stored_apart(eta)))
    negligible = (_NEGLIGIBLE_IN_ALL_ROWS / layout.sizes.sum()).clip(max=_NEGLIGIBLE_IN_ONE_ROW)
    is_least, is_greatest = family.at_the_ends(y, trials)
    is_surely_least = is_least & (trials * mean < negligible)
    is_surely_greatest = is_greatest & (trials * (1 - mean) < negligible)
    is_informative = ~(is_surely_least | is_surely_greatest)
    if weights is not None:
        is_informative = is_informative & (layout.to_rows(weights, 0) > 0)
    gram = Gram(layout.x)(is_informative.astype(eta.dtype))
    return sweep(gram, p, rank_tolerance(eta.dtype)).deficient


def require_overlap(design: Design) -> None:
    """Refuse separated data, naming the columns."""
    y = design.counts
    n_rows, p = design.X.shape
    basis = orthonormalise(design.X)
    is_least, is_greatest = design.family.at_the_ends(y, design.trials)
    sign = np.asarray(1.0 * is_greatest - is_least)
    if p == 0 or not sign.any():
        return
    if abs(sign.sum()) == n_rows:
        raise DataError(f"The response {design.response!r} has no {'failure' if y.any() else 'event'} in any row.")
    rows = _perfectly_predicted_rows(design, basis, sign)
    if len(rows) == 0:
        return

    is_complete = len(rows) == n_rows
    names = _undetermined_columns(design, basis, rows)
    if is_complete:  # then no coefficient is determined, and the fewest that do it are the ones to name
        names = _columns_that_separate_alone(design, sign) or names
    if not y[rows].any():
        outcome = "are all 0"
    elif (sign[rows] > 0).all():
        outcome = "are all successes"
    else:
        outcome = "are predicted exactly"
    raise DataError(
        f"The data are {'completely separated' if is_complete else 'separated'} by {listing(names)}: the responses of "
        f"{len(rows)} row(s), first at row {design.index[rows[0]]}, {outcome}, so the estimate is infinite. "
        "Drop the term, merge levels, or leave out those rows."
    )


def require_mixed_clusters(design: Design) -> None:
    """Refuse a factor none of whose clusters has both a success and a failure: its variance would be infinite."""
    if not design.family.has_trials:
        return
    for level in design.levels:
        successes = np.bincount(level.codes, design.counts)
        trials = np.bincount(level.codes, design.trials)
        if "Intercept" in level.columns and ((successes == 0) | (successes == trials)).all():
            raise DataError(
                f"The response {design.response!r} never varies within a cluster of {level.name!r}, so their variance "
                "is infinite. Analyse one outcome for each cluster, without that random effect."
            )


def _perfectly_predicted_rows(design: Design, basis: Basis, sign: Annotated[np.ndarray, "rows"]) -> np.ndarray:
    """The positions of all the rows that a separating direction can give a positive margin."""
    x = basis.Q * np.sqrt(len(sign))  # whose entries are of about unit size
    at_bound = np.flatnonzero(sign)
    # The program needs only the distinct rows at a bound, and a basis for the span of the others.
    signed_rows = (sign[:, None] * design.X)[at_bound]
    _, distinct, which_distinct = np.unique(signed_rows, axis=0, return_index=True, return_inverse=True)
    interior = np.asarray(np.linalg.qr(x[sign == 0], mode="r"))
    has_margin = _can_have_margin((sign[:, None] * x)[at_bound[distinct]], interior)
    return at_bound[has_margin[which_distinct.ravel()]]


def _can_have_margin(
    signed: Annotated[np.ndarray, "n p"], interior: Annotated[np.ndarray, "k p"]
) -> Annotated[np.ndarray, "n"]:
    """Which `signed` rows one direction can make positive, leaving none negative and the `interior` ones at zero.

    A linear program maximises sum(t) over b and 0 <= t <= 1, subject to t <= signed b and interior b = 0. Each
    margin counts up to 1, so the best direction gives one to every row that it can, and each t ends at 0 or 1.
    The program is degenerate, and a solver's failure on it must not pass for overlap.
    """
    sparse = scipy.sparse
    n, p = signed.shape
    for method, bound in _ATTEMPTS:
        result = scipy.optimize.linprog(
            np.append(np.zeros(p), -np.ones(n)),
            A_ub=sparse.hstack([sparse.csr_array(-signed), sparse.eye_array(n)]),
            b_ub=np.zeros(n),
            A_eq=sparse.hstack([sparse.csr_array(interior), sparse.csr_array((len(interior), n))]),
            b_eq=np.zeros(len(interior)),
            bounds=[(-bound, bound)] * p + [(0, 1)] * n,
            method=method,
        )
        if result.success:
            return result.x[p:] > 0.5
    raise DataError("The data seem to be separated: the fit predicts some rows perfectly. Simplify the fixed part.")


def _undetermined_columns(design: Design, basis: Basis, predicted_rows: np.ndarray) -> list[str]:
    """The columns whose coefficients the other rows leave undetermined."""
    others = np.delete(basis.Q, predicted_rows, axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(others.T @ others)
    null_directions = basis.transform @ eigenvectors[:, eigenvalues < _NULL_EIGENVALUE]
    involvement = np.abs(null_directions).max(axis=1, initial=0)
    is_undetermined = involvement > _LEAST_INVOLVEMENT * np.abs(basis.transform).max(axis=1)
    return [name for name, flag in zip(design.columns, is_undetermined) if flag]


def _columns_that_separate_alone(design: Design, sign: Annotated[np.ndarray, "rows"]) -> list[str]:
    """The columns in which the successes' values all lie to one side of the failures'."""
    successes = design.X[sign > 0]
    failures = design.X[sign < 0]
    if len(successes) == 0 or len(failures) == 0:
        return []
    separates = (successes.min(axis=0) > failures.max(axis=0)) | (successes.max(axis=0) < failures.min(axis=0))
    return [name for name, flag in zip(design.columns, separates) if flag]
