"""Check that one model is a special case of another, on the same rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.design import Design
from rebjax.design.basis import spans
from rebjax.errors import InputError, listing

# Relative differences that are only rounding.
_SAME_WEIGHTS = 1e-12
_SAME_TIMES = 1e-9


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
        raise InputError(f"null and full must have the same family, not {null.family.name} and {full.family.name}.")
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
    has_same_trials = np.all(null.family.n_trials(null.trials) == full.family.n_trials(full.trials))
    if not (has_same_precisions and has_same_trials):
        raise InputError("null and full must be fitted with the same weights.")


def _obstacle_to_nesting(null: Design, full: Design) -> str | None:
    """The first thing in `null` that `full` cannot reproduce, in words; None if there is none."""
    if not full.family.contains(null.family):
        return "full lacks its shape"
    if not spans(full.X, np.column_stack([null.X, null.offset - full.offset])):
        outside = [name for name, column in zip(null.columns, null.X.T) if not spans(full.X, column)]
        return f"full cannot reproduce its {listing(outside) or 'offset'}"
    for level in null.levels:
        twins = [other for other in full.levels if level.is_twin_of(other)]
        for span in level.spans:  # each block of correlated effects must lie within one of the full model's
            if not any(spans(twin.Z[:, block], level.Z[:, span]) for twin in twins for block in twin.spans):
                return f"full lacks its random effect(s) {listing(level.columns[span])} of {level.name!r}"
    if null.has_series and not _has_same_series(null, full):
        return f"full lacks its {null.correlation.description}, or orders them differently"
    return None


def _has_same_series(null: Design, full: Design) -> bool:
    """Whether the errors have the same kind of correlation, within the same clusters, at the same times."""
    if type(null.correlation) is not type(full.correlation) or not null.levels[-1].is_twin_of(full.levels[-1]):
        return False
    null_times, full_times = (design.standard_timeline.times[np.argsort(design.in_time)] for design in (null, full))
    return np.allclose(null_times, full_times, rtol=_SAME_TIMES, atol=0)
