"""Separation: some combination of the fixed columns predicts some rows perfectly, and says nothing of the others.

The likelihood then rises for ever along it, and a search stops once the gain is lost in its tolerance.
"""

from __future__ import annotations

import numpy as np
import scipy

from rebjax.arrays import Flags, Floats, namespace
from rebjax.design import Design
from rebjax.design.basis import orthonormalise
from rebjax.errors import DataError, listing
from rebjax.families import Family
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.matrices import Gram, rank_tolerance, sweep


def is_separated(layout: Layout, family: Family, eta: Floats, y: Floats, n: Floats, weights: Floats | None) -> Flags:
    """(B,): whether the rows that the fixed part `eta` leaves in any doubt fail to determine the coefficients."""
    xp, mu = namespace(eta), stored_apart(family.mean(stored_apart(eta)))
    negligible = (0.01 / layout.sizes.sum()).clip(max=1e-4)
    is_least, is_greatest = family.at_the_ends(y, n)
    settled = (is_least & (n * mu < negligible)) | (is_greatest & (n * (1 - mu) < negligible))
    doubted = ~settled if weights is None else ~settled & (layout.to_rows(weights, 0) > 0)
    if not (layout.x.shape[1] and family.is_discrete):
        return xp.zeros(eta.shape[1], bool)
    return sweep(Gram(layout.x)(doubted.astype(eta.dtype)), layout.x.shape[1], rank_tolerance(eta.dtype)).deficient


def require_overlap(design: Design) -> None:
    """Refuse separated data, naming the columns. A linear program finds all the rows that can be predicted."""
    basis, y, (n_rows, p) = orthonormalise(design.X), design.counts, design.X.shape
    is_least, is_greatest = design.family.at_the_ends(y, design.trials)
    sign = np.asarray(1.0 * is_greatest - is_least)
    x, at_edge = basis.Q * np.sqrt(n_rows), np.flatnonzero(sign)
    if not (p and len(at_edge)):
        return
    if abs(sign.sum()) == n_rows:
        raise DataError(f"The response {design.response!r} has no {'failure' if y.any() else 'event'} in any row.")
    _, first, same = np.unique((sign[:, None] * design.X)[at_edge], axis=0, return_index=True, return_inverse=True)
    mixed = np.asarray(np.linalg.qr(x[sign == 0], mode="r"))
    has_margin = _with_margins((sign[:, None] * x)[at_edge[first]], mixed)
    if not len(rows := at_edge[has_margin[same.ravel()]]):
        return
    others = np.delete(basis.Q, rows, axis=0)
    values, vectors = np.linalg.eigh(others.T @ others)
    free = np.abs(basis.transform @ vectors[:, values < 1e-10]).max(axis=1, initial=0)
    names = [name for name, a, b in zip(design.columns, free, np.abs(basis.transform).max(axis=1)) if a > 1e-6 * b]
    if len(rows) == n_rows:  # then no coefficient is determined, and the fewest that do it are the ones to name
        names = _enough(design, sign) or names
    outcome = (
        "are all 0" if not y[rows].any() else "are all successes" if (sign[rows] > 0).all() else "are predicted exactly"
    )
    raise DataError(
        f"The data are {'completely ' * (len(rows) == n_rows)}separated by {listing(names)}: the responses of "
        f"{len(rows)} row(s), first at row {design.index[rows[0]]}, {outcome}, so the estimate is infinite. "
        "Drop the term, merge levels, or leave out those rows."
    )


def _with_margins(signed: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """Which `signed` rows one direction can make positive, leaving none negative and the `mixed` ones at zero.

    Each margin counts up to 1, so the best direction gives every row that it can a margin. The program is
    degenerate, and a solver's failure on it must not pass for overlap.
    """
    (n, p), sparse = signed.shape, scipy.sparse
    for method, reach in (("highs", 1e6), ("highs-ipm", 1e5), ("highs", 1e3)):
        found = scipy.optimize.linprog(
            np.append(np.zeros(p), -np.ones(n)),
            A_ub=sparse.hstack([sparse.csr_array(-signed), sparse.eye_array(n)]),
            b_ub=np.zeros(n),
            A_eq=sparse.hstack([sparse.csr_array(mixed), sparse.csr_array((len(mixed), n))]),
            b_eq=np.zeros(len(mixed)),
            bounds=[(-reach, reach)] * p + [(0, 1)] * n,
            method=method,
        )
        if found.success:
            return found.x[p:] > 0.5
    raise DataError("The data seem to be separated: the fit predicts some rows perfectly. Simplify the fixed part.")


def require_mixed_clusters(design: Design) -> None:
    """If no cluster has both a success and a failure, the likelihood rises for ever with their variance."""
    for level in design.levels if design.family.has_trials else ():
        successes, trials = (np.bincount(level.codes, values) for values in (design.counts, design.trials))
        if "Intercept" in level.columns and ((successes == 0) | (successes == trials)).all():
            raise DataError(
                f"The response {design.response!r} never varies within a cluster of {level.name!r}, so their variance "
                "is infinite. Analyse one outcome for each cluster, without that random effect."
            )


def _enough(design: Design, sign: np.ndarray) -> list[str]:
    """The columns that separate the successes from the failures on their own."""
    ups, downs = design.X[sign > 0], design.X[sign < 0]
    if not (len(ups) and len(downs)):
        return []
    is_enough = (ups.min(axis=0) > downs.max(axis=0)) | (ups.max(axis=0) < downs.min(axis=0))
    return [name for name, flag in zip(design.columns, is_enough) if flag]
