"""Find variance parameters that no response could tell apart."""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement, compress, product

import numpy as np

from rebjax.design.arrays import Design
from rebjax.design.basis import orthonormalise
from rebjax.structures import Markov

_FIRST_ROWS = 12  # of a long series, which are ample to show a Markov structure
_IMAGINARY_STEP = 1e-40


def confounded_groups(design: Design) -> list[str]:
    """The grouping factors, "Residual" and the errors' correlation, if their parameters are confounded.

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
    if design.has_series:
        products = _with_correlation(design, terms, products)
        owners += [str(design.correlation.description)] * (len(products) - len(owners))
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-20))
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    involved = np.abs(vectors[:, values < 1e-13]).max(axis=1, initial=0) > 1e-4
    return list(dict.fromkeys(compress(owners, involved)))


def _with_correlation(
    design: Design, terms: list[tuple[int, np.ndarray, np.ndarray]], products: np.ndarray
) -> np.ndarray:
    """Extend the terms' inner products by those of R's derivatives, at a typical value of its parameters."""
    correlation, timeline = design.correlation, design.standard_timeline
    longest = min(timeline.positions.max() + 1, _FIRST_ROWS if isinstance(correlation, Markov) else len(design.y))
    times, pattern = timeline.patterns(longest)
    start = correlation.starts(timeline)[:, :1]
    stepped = correlation.matrix(start + 1j * _IMAGINARY_STEP * np.eye(len(start)), np.fmax.accumulate(times, axis=1))
    is_seen = ~np.isnan(times[:, :, None] + times[:, None])
    slopes = np.asarray(stepped).imag / _IMAGINARY_STEP * is_seen[..., None]

    def by_series(column: np.ndarray) -> np.ndarray:
        table, is_kept = np.zeros((len(pattern), longest)), timeline.positions < longest
        table[timeline.series[is_kept], timeline.positions[is_kept]] = column[design.in_time][is_kept]
        return table

    with_terms = []
    for level, a, b in terms:
        outer = np.zeros(is_seen.shape)
        np.add.at(outer, pattern, by_series(a)[:, :, None] * by_series(b)[:, None])
        outer = outer * np.eye(longest) if level == len(design.levels) else outer  # the residual's
        with_terms.append(2 * np.einsum("kab,kabj->j", outer, slopes))
    between = np.array(with_terms)
    among = 2 * np.einsum("k,kabi,kabj->ij", np.bincount(pattern), slopes, slopes, optimize=True)
    return np.block([[products, between], [between.T, among]])
