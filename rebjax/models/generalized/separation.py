"""Separation: some combination of the fixed columns predicts some rows perfectly, and says nothing of the others.

The likelihood then rises for ever along it, and a search stops once the gain is lost in its tolerance.
"""

from __future__ import annotations

import numpy as np
import scipy

from rebjax.arrays import Flags, Floats, namespace
from rebjax.design import Design
from rebjax.design.basis import orthonormalise
from rebjax.design.family import Family
from rebjax.errors import DataError, listing
from rebjax.models.generalized import families
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.matrices import Gram, rank_tolerance, sweep


def is_separated(layout: Layout, family: Family, eta: Floats, y: Floats, n: Floats, weights: Floats | None) -> Flags:
    """(B,): whether the rows that the fixed part `eta` leaves in any doubt fail to determine the coefficients."""
    xp, mu = namespace(eta), stored_apart(families.mean(family.link, stored_apart(eta)))
    negligible = (0.01 / layout.sizes.sum()).clip(max=1e-4)
    settled = ((y == 0) & (n * mu < negligible)) | (family.has_trials & (y == n) & (n * (1 - mu) < negligible))
    doubted = ~settled if weights is None else ~settled & (layout.to_rows(weights, 0) > 0)
    if not layout.x.shape[1]:
        return xp.zeros(eta.shape[1], bool)
    return sweep(Gram(layout.x)(doubted.astype(eta.dtype)), layout.x.shape[1], rank_tolerance(eta.dtype)).deficient


def require_overlap(design: Design) -> None:
    """Refuse separated data, naming the columns. A linear program finds all the rows that can be predicted."""
    assert design.family is not None
    basis, y, (n_rows, p) = orthonormalise(design.X), design.counts, design.X.shape
    sign = (design.family.has_trials & (y == design.trials)) * 1.0 - (y == 0)
    x, at_edge = basis.Q * np.sqrt(n_rows), np.flatnonzero(sign)
    if not (p and len(at_edge)):
        return
    # Each row's margin counts up to 1, so the best direction gives every row that it can a margin.
    signed, row = np.unique((sign[:, None] * x)[at_edge].round(11), axis=0, return_inverse=True)
    mixed = np.linalg.qr(x[sign == 0], mode="r")
    found = scipy.optimize.linprog(
        np.append(np.zeros(p), -np.ones(len(signed))),
        A_ub=scipy.sparse.hstack([scipy.sparse.csr_array(-signed), scipy.sparse.eye_array(len(signed))]),
        b_ub=np.zeros(len(signed)),
        A_eq=scipy.sparse.hstack([scipy.sparse.csr_array(mixed), scipy.sparse.csr_array((len(mixed), len(signed)))]),
        b_eq=np.zeros(len(mixed)),
        bounds=[(-1e6, 1e6)] * p + [(0, 1)] * len(signed),
    )
    if found.x is None or not len(rows := at_edge[found.x[p:][row.ravel()] > 0.5]):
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


def _enough(design: Design, sign: np.ndarray) -> list[str]:
    """The columns that separate the successes from the failures on their own."""
    ups, downs = design.X[sign > 0], design.X[sign < 0]
    if not (len(ups) and len(downs)):
        return []
    is_enough = (ups.min(axis=0) > downs.max(axis=0)) | (ups.max(axis=0) < downs.min(axis=0))
    return [name for name, flag in zip(design.columns, is_enough) if flag]
