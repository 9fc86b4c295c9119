"""Find variance parameters that no response could tell apart."""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement, compress, product

import numpy as np

from rebjax.design.arrays import Design
from rebjax.design.basis import orthonormalise
from rebjax.design.row_pairs import RowPairs
from rebjax.errors import DataError, listing, warn
from rebjax.numerics.loops import derivatives_at_zero

_FULL_LEVERAGE = 1 - 1e-9


def require_distinct_variances(design: Design) -> None:
    """Refuse a variance that only mimics the errors, and warn of any others that cannot be told apart."""
    _require_residuals_for_dispersion(design)
    if not (confounded := confounded_groups(design)):
        return
    for level in design.levels:
        if level.is_of_rows and {level.name, "Residual"} <= set(confounded):
            raise DataError(
                f"Every cluster of {level.name!r} is a singleton (one row), so its variance cannot be told "
                "from the residual variance. Use a coarser grouping."
            )
    groups = [name for name in confounded if name in design.groups]
    of_errors = [name for name in confounded if name not in (*design.groups, "Residual")]
    if of_errors and groups:
        raise DataError(_told_from_effects(design, groups, of_errors))
    if of_errors:
        raise DataError(
            f"The visits that the clusters share do not determine {listing(of_errors, 4)}. Merge or leave out a visit, "
            "or use a simpler structure."
        )
    warn(
        f"The design cannot tell the variance parameters of {listing(confounded)} apart, so their estimates "
        "and intervals are arbitrary (the fixed effects are not affected). Simplify the random terms."
    )


def _told_from_effects(design: Design, groups: list[str], of_errors: list[str]) -> str:
    is_correlation = set(of_errors) & set(design.parameters.names[design.parameters.of_correlation])
    subject = design.correlation.description if is_correlation else listing(of_errors, 4)
    longest = np.bincount(design.levels[-1].codes).max()
    too_short = f" A cluster has up to {longest} rows here, and even AR1 needs three rows beside an intercept."
    return (
        f"{subject} cannot be told from the random effects of {listing(groups)}: other values of both would give "
        f"the same covariance, so the model is not identified.{too_short * bool(is_correlation and longest < 3)} "
        f"Simplify the errors or the random terms. Without any random term, pass cluster={design.groups[-1]!r}."
    )


def _require_residuals_for_dispersion(design: Design) -> None:
    """A row that has a coefficient to itself says nothing of its variance."""
    if not design.dispersion:
        return
    has_residual = (orthonormalise(design.X).Q ** 2).sum(axis=1) < _FULL_LEVERAGE
    if lost := design.dispersion.lost_columns(has_residual):
        raise DataError(
            f"The fixed effects reproduce every row that could show the variance ratio of {listing(lost)}, as when a "
            "level has one row. Merge or leave out that level."
        )


def confounded_groups(design: Design) -> list[str]:
    """The grouping factors, "Residual" and the errors' further parameters, if they are confounded.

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
    if design.family.absorbs_row_effects(design.trials):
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
    if design.parameters.own.has_residual and (design.has_series or design.dispersion):
        products = _with_errors(design, terms[:-1], products[:-1, :-1])
        owners += [extra.name for extra in design.parameters.extras]
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-20))
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    involved = np.abs(vectors[:, values < 1e-13]).max(axis=1, initial=0) > 1e-4
    return list(dict.fromkeys(compress(owners, involved)))


def _with_errors(design: Design, terms: list[tuple[int, np.ndarray, np.ndarray]], products: np.ndarray) -> np.ndarray:
    """Extend the effects' inner products by those of the errors' derivatives, at typical values of the parameters."""
    pairs = RowPairs.of(design)
    log_ratios, values = pairs.typical_values()
    scales = np.exp(pairs.D @ log_ratios)[:, None]
    covariances = scales * pairs.correlations(values)
    in_correlations = derivatives_at_zero(
        lambda change: pairs.correlations(values + change[:, None])[:, 0], np.eye(len(values))
    )
    in_log_ratios = covariances * pairs.D / design.D.std(axis=0)
    by_kind = np.hstack([covariances, in_log_ratios, scales * in_correlations.T])

    multiplicity = 1.0 + (pairs.first != pairs.second)  # V holds a pair of rows twice
    of_terms = [a[pairs.first] * b[pairs.second] + b[pairs.first] * a[pairs.second] for _, a, b in terms]
    sums = np.reshape([np.bincount(pairs.kind, multiplicity * term) for term in of_terms], (len(terms), len(by_kind)))
    between = sums @ by_kind
    among = 2 * (by_kind.T * np.bincount(pairs.kind, multiplicity)) @ by_kind
    return np.block([[products, between], [between.T, among]])
