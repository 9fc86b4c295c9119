"""Check that one model is a special case of another, on the same rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from rebjax.design import Design
from rebjax.design.basis import orthonormalise, spans, weighted
from rebjax.design.row_pairs import RowPairs
from rebjax.errors import InputError, listing
from rebjax.structures.sheets import MOST_TIMES

# Relative differences that are only rounding.
_SAME_WEIGHTS = 1e-12
_SAME_TIMES = 1e-9
_REPRODUCED = 1e-6


class Differences(NamedTuple):
    """Which parts of a null model the full one adds to. Any parameter that is no coefficient counts as random."""

    fixed: bool
    random: bool


def differences(null: Design, full: Design) -> Differences:
    """Say how two models differ, and refuse them unless `null` is strictly nested in `full`."""
    _require_same_law(null, full)
    _require_same_data(null, full)
    if obstacle := _obstacle_to_nesting(null, full):
        swapped = " Pass the smaller model first." if _obstacle_to_nesting(full, null) is None else ""
        raise InputError(f"null is not nested in full: {obstacle}.{swapped}")
    differ = Differences(fixed=null.X.shape[1] < full.X.shape[1], random=n_variances(null) < n_variances(full))
    if not (differ.fixed or differ.random):
        raise InputError("null and full are the same model; full must be nested around null with a term more.")
    return differ


def n_variances(design: Design) -> int:
    """The parameters other than the coefficients."""
    return len(design.parameters) - design.parameters.n_fixed


def _require_same_law(null: Design, full: Design) -> None:
    """Refuse models whose likelihoods cannot be compared, whatever their terms."""
    links = [null.family.link, full.family.link]
    if links[0] != links[1]:
        raise InputError(f"null and full must have the same family and link; their links are {listing(links)}.")
    if not (full.family.contains(null.family) or null.family.contains(full.family)):
        raise InputError(
            f"null and full must have the same family, not {null.family.title} and {full.family.title}. "
            "Neither contains the other, so compare their aic."
        )
    if null.family.n_quadrature != full.family.n_quadrature:
        raise InputError("null and full must have the same n_quadrature, or their likelihoods differ by that alone.")


def _require_same_data(null: Design, full: Design) -> None:
    """Refuse models of different responses, precisions or numbers of trials."""
    if len(null.y) != len(full.y) or not np.array_equal(null.counts, full.counts):
        raise InputError(
            f"null and full must be fitted to the same rows and response, in the same order; they use "
            f"{len(null.y)} rows of {null.response!r} and {len(full.y)} of {full.response!r}. If missing values "
            "dropped different rows, remove those rows before fitting both."
        )
    null_roots, full_roots = (1.0 if design.roots is None else design.roots for design in (null, full))
    has_same_precisions = np.allclose(null_roots, full_roots, rtol=_SAME_WEIGHTS, atol=0)
    if null.family.knows_variances:
        has_same_precisions = np.allclose(null.trials, full.trials, rtol=_SAME_WEIGHTS, atol=0)
    has_same_trials = np.all(null.family.n_trials(null.trials) == full.family.n_trials(full.trials))
    if not (has_same_precisions and has_same_trials):
        raise InputError("null and full must be fitted with the same weights or sampling variances.")


def _obstacle_to_nesting(null: Design, full: Design) -> str | None:
    """The first thing in `null` that `full` cannot reproduce, in words; None if there is none."""
    if not full.family.contains(null.family):
        return f"full lacks its {null.zeros.argument if null.zeros and not full.zeros else 'shape'}"
    if not spans(full.X_with_constant, np.column_stack([null.X, null.offset - full.offset])):
        outside = [name for name, column in zip(null.columns, null.X.T) if not spans(full.X_with_constant, column)]
        return f"full cannot reproduce its {listing(outside) or 'offset'}"
    left_to_errors = []
    for level in null.levels:
        twins = [other for other in full.levels if level.is_twin_of(other)]
        for span in level.spans:  # each block of correlated effects must lie within one of the full model's
            if not any(spans(twin.Z[:, block], level.Z[:, span]) for twin in twins for block in twin.spans):
                if not (full.has_series and level.is_twin_of(full.levels[-1])):
                    return f"full lacks its random effect(s) {listing(level.columns[span])} of {level.name!r}"
                left_to_errors.append(level.Z[:, span])
    for submodel in null.submodels:
        columns = [other.D for other in full.submodels if other.argument == submodel.argument]
        if not spans(np.column_stack([np.ones((len(full.y), int(submodel.is_relative))), *columns]), submodel.D):
            return f"full lacks its {submodel.argument}"
    is_plainly_held = not left_to_errors and (not null.has_series or _has_same_series(null, full))
    if is_plainly_held or _errors_reproduce(null, full, left_to_errors):
        return None
    if left_to_errors:
        return f"full lacks its random effects of {full.groups[-1]!r}, and its errors cannot stand for them"
    return f"full lacks its {null.correlation.description}, or orders them differently"


def _errors_reproduce(null: Design, full: Design, effects: list[np.ndarray]) -> bool:
    """Whether the full model's errors can take a typical covariance of the null's, with these of its effects added."""
    if not full.has_series or (null.has_series and not null.levels[-1].is_twin_of(full.levels[-1])):
        return False
    pairs = RowPairs.of(full)
    first, second = pairs.first, pairs.second
    target = RowPairs.of(null, n_first=MOST_TIMES).typical_covariances(first, second)
    for Z in effects:
        loadings = weighted(orthonormalise(Z).Q * np.sqrt(len(Z)), null.roots)
        loadings = loadings @ (np.eye(Z.shape[1]) + 0.2 * np.cos(np.arange(Z.shape[1])))
        target = target + 0.3 * (loadings[first] * loadings[second]).sum(axis=1)
    by_kind = np.bincount(pairs.kind, target) / np.bincount(pairs.kind)
    if not np.allclose(by_kind[pairs.kind], target, rtol=0, atol=_REPRODUCED):
        return False

    def misfit(values: np.ndarray) -> np.ndarray:
        (log_variance,), log_ratios, own = np.split(values, [1, 1 + full.D.shape[1]])
        return np.asarray(
            np.exp(log_variance + pairs.D @ log_ratios) * pairs.correlations(own[:, None])[:, 0] - by_kind
        )

    log_ratios, own = pairs.typical_values()
    start = np.concatenate([[0], 0 * log_ratios, own[:, 0]])
    with np.errstate(all="ignore"):
        closest = scipy.optimize.least_squares(misfit, start, x_scale="jac", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return bool(np.abs(closest.fun).max() < _REPRODUCED)


def _has_same_series(null: Design, full: Design) -> bool:
    """Whether the errors have the same kind of correlation, within the same clusters, at the same times."""
    if type(null.correlation) is not type(full.correlation) or not null.levels[-1].is_twin_of(full.levels[-1]):
        return False
    if null.correlation.by is not None and not np.array_equal(null.by_codes, full.by_codes):  # type: ignore[arg-type]
        return False
    if null.correlation.is_exchangeable:
        return True
    null_times, full_times = (design.standard_timeline.times[np.argsort(design.in_time)] for design in (null, full))
    return np.allclose(null_times, full_times, rtol=_SAME_TIMES, atol=0)
