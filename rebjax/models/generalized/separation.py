"""Separation: some combination of the fixed columns predicts some rows perfectly, and says nothing of the others.

Give a row the sign +1 if its response is the greatest possible, -1 if it is the least, and 0 if it is neither.
The data are separated (Albert and Anderson 1984) if for some direction b

    sign * x' b >= 0 in every row,    x' b = 0 wherever the sign is 0,

and some row's "margin", sign * x' b, is positive. The likelihood then rises for ever along b, and a search stops
once the gain is lost in its tolerance. The observed data are checked exactly, and a replicate by where it stopped.

In general a family says which such *decisions* its rows make. An ordinal row makes two, whose columns include the
thresholds, and a zero under a hurdle makes none.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
import scipy

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.design import Design
from rebjax.design.basis import independent_columns, orthonormalise
from rebjax.errors import DataError, listing
from rebjax.families.parts import LinearPart, Own, Rows
from rebjax.models.base import Runaways
from rebjax.models.generalized.likelihood import Likelihood
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.matrices import Gram, rank_tolerance
from rebjax.numerics.sweep import sweep

_FURTHEST_INSIDE = 2.0  # on the link's scale, beyond where all the rows together would expect one event
_NULL_EIGENVALUE = 1e-10  # of a part of an orthonormal basis's Q' Q; below it only rounding is left
_LEAST_INVOLVEMENT = 1e-6  # of a coefficient in a separating direction, over its own scale; likewise
_ATTEMPTS = ("highs", 1e6), ("highs-ipm", 1e5), ("highs", 1e3)  # a solver and a bound on b; a tighter one is easier


def is_separated(layout: Layout, eta: Annotated[Floats, "rows B"], own: Own, rows: Rows) -> Annotated[Flags, "B"]:
    """Whether the decisions that the fixed part `eta` does not predict perfectly fail to determine the coefficients."""
    xp, p = namespace(eta), layout.x.shape[1]
    family = layout.structure.family
    if p == 0 or not family.can_separate:
        return xp.zeros(eta.shape[1], bool)
    by_kind = family.in_doubt(stored_apart(eta), rows.y, layout.counted.trials[:, None], own, rows.negligible_chance)
    in_doubt = [stored_apart((flags & rows.is_used).astype(eta.dtype)) for flags in by_kind]
    gram = Gram(layout.x)(sum(in_doubt[1:], in_doubt[0]))
    if family.has_thresholds:  # each kind of decision has an intercept of its own
        for weights in in_doubt:
            sums = layout.x.T @ weights
            gram = gram - sums[:, None] * sums / weights.sum(axis=0).clip(min=1)
    return sweep(gram, p, rank_tolerance(eta.dtype)).deficient


def back_from_separation(
    likelihood: Likelihood, free: Annotated[np.ndarray, "free B"], y: Annotated[Floats, "rows B"]
) -> Annotated[np.ndarray, "p B"]:
    """On the host: gamma's free parameters, with rows that ran away brought back to where a search can move."""
    layout, family = likelihood.layout, likelihood.family
    gamma, extras = likelihood.from_free(free)
    eta = layout.predictor(gamma)
    if not family.can_separate or family.has_thresholds or np.abs(eta).max() < _FURTHEST_INSIDE:
        return free[: len(gamma)]
    own, rows = layout.structure.own.by_row(extras, layout.d), likelihood.rows(y)
    (in_doubt,) = family.in_doubt(eta, y, layout.counted.trials[:, None], own, rows.negligible_chance)
    has_run_away = rows.is_used & ~in_doubt & is_separated(layout, eta, own, rows)
    edge = _FURTHEST_INSIDE + np.log(layout.counted.trials.sum())
    excess = np.zeros(has_run_away.shape)
    for sign in (-1, 1):  # the rows on one side move together, until the nearest of them is at the edge
        is_there = has_run_away & (sign * eta > edge)
        nearest = np.where(is_there, sign * eta, np.inf).min(axis=0)
        excess += np.where(is_there, sign * (nearest - edge), 0)
    return free[: len(gamma)] - np.linalg.solve(likelihood.free_to_gamma, layout.x.T @ excess / layout.counted.scale)


class Separation(NamedTuple):
    names: list[str]  # of the parameters that have no finite estimate
    is_complete: bool  # every decision is predicted perfectly
    in_words: str


def require_decisions(design: Design) -> None:
    """Refuse a coefficient on which no row that makes a decision bears, and a response with one outcome."""
    decisions = design.family.decisions(design.counts, design.trials)
    if design.family.can_separate and design.columns and abs(decisions.sign.sum()) == len(design.y):
        outcome = "failure" if design.counts.any() else "event"
        raise DataError(f"The response {design.response!r} has no {outcome} in any row.")
    rows = np.unique(decisions.rows)
    if len(rows) < len(design.y) and len(independent_columns(design.X[rows])) < len(design.columns):
        names = _undetermined(design.X, design.columns, np.setdiff1d(np.arange(len(design.y)), rows))
        raise DataError(
            f"Only rows in which {design.response!r} is 0 bear on {listing(names)}, and under a hurdle those say "
            "nothing of the mean. Merge levels, or keep that term for the hurdle alone."
        )


def separation_of(design: Design) -> Separation | None:
    """Check the observed data exactly."""
    y = design.counts
    rows, sign, own_columns = design.family.decisions(y, design.trials)
    if not design.columns or not sign.any():
        return None
    X = np.hstack([design.X[rows], own_columns])
    predicted = _perfectly_predicted(X, sign)
    if len(predicted) == 0:
        return None

    own_names = design.parameters.names[design.parameters.of_own][: own_columns.shape[1]]
    names = _undetermined(X, (*design.columns, *own_names), predicted)
    is_complete = len(predicted) == len(rows)
    shown = [name for name in names if name in design.columns]
    if is_complete:  # then no coefficient is determined, and the fewest that do it are the ones to name
        shown = _columns_that_separate_alone(design.X[rows], design.columns, sign) or shown
    affected = np.unique(rows[predicted])
    if design.family.has_trials and (sign[predicted] > 0).all():
        outcome = "are all successes"
    else:
        outcome = f"are all {y[affected[0]]:g}" if np.ptp(y[affected]) == 0 else "are predicted exactly"
    in_words = (
        f"The data are {'completely separated' if is_complete else 'separated'} by {listing(shown)}: the responses of "
        f"{len(affected)} row(s), first at row {design.index[affected[0]]}, {outcome}, so the estimate is infinite."
    )
    return Separation(names, is_complete, in_words)


def runaways_of(design: Design, rows: Rows, extras: Annotated[np.ndarray, "own 1"]) -> Runaways:
    """The parameters of the observed fit that are infinite: by separation, or at a boundary of the family's own."""
    names, cautions = [], []
    if separation := separation_of(design):
        names += separation.names
        cautions.append(
            f"{separation.in_words} Its test is by the likelihood ratio, and confint() gives its one finite limit."
        )
        if design.zeros and (shared := [name for name in separation.names if name in design.zeros.columns]):
            cautions.append(
                f"{design.zeros.argument} has {listing(shared)} too, and could explain the same zeros, so neither "
                "term can be tested. Leave it out of one of the two."
            )
    own = design.parameters.own
    own_names = design.parameters.names[design.parameters.of_own]
    for (part, values), (_, part_names) in zip(own.by_part(extras), own.by_part(own_names)):
        if isinstance(part, LinearPart) and part.settled(values, rows)[1]:
            (value,) = part.by_row(values, design.standard_D)
            infinite = np.flatnonzero(~part.is_finite(value, rows))
            lost = _undetermined(np.asarray(part.matrix(design.D)), part_names, infinite)
            names += lost
            cautions.append(
                f"{part.boundary_in_words} in {len(infinite)} row(s), so there is no finite estimate of "
                f"{listing(lost)}. The other estimates hold, and confint() gives any finite limit. {part.way_out}"
            )
    return Runaways(tuple(names), tuple(cautions))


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


def _perfectly_predicted(
    X: Annotated[np.ndarray, "decisions columns"], sign: Annotated[np.ndarray, "decisions"]
) -> np.ndarray:
    """The positions of all the decisions that a separating direction can give a positive margin."""
    x = orthonormalise(X).Q * np.sqrt(len(sign))  # whose entries are of about unit size
    at_bound = np.flatnonzero(sign)
    # The program needs only the distinct rows at a bound, and a basis for the span of the others.
    signed_rows = (sign[:, None] * X)[at_bound]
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


def _undetermined(X: np.ndarray, names: Sequence[str], lost_rows: np.ndarray) -> list[str]:
    """The columns whose coefficients the other rows leave undetermined."""
    basis = orthonormalise(X)
    others = np.delete(basis.Q, lost_rows, axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(others.T @ others)
    null_directions = basis.transform @ eigenvectors[:, eigenvalues < _NULL_EIGENVALUE]
    involvement = np.abs(null_directions).max(axis=1, initial=0)
    is_undetermined = involvement > _LEAST_INVOLVEMENT * np.abs(basis.transform).max(axis=1)
    return [name for name, flag in zip(names, is_undetermined) if flag]


def _columns_that_separate_alone(X: np.ndarray, names: Sequence[str], sign: np.ndarray) -> list[str]:
    """The columns in which the successes' values all lie to one side of the failures'."""
    successes = X[sign > 0]
    failures = X[sign < 0]
    if len(successes) == 0 or len(failures) == 0:
        return []
    separates = (successes.min(axis=0) > failures.max(axis=0)) | (successes.max(axis=0) < failures.min(axis=0))
    return [name for name, flag in zip(names, separates) if flag]
