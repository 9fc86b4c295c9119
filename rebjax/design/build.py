"""Build a validated `Design` from a formula and a frame, or from arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design, Source
from rebjax.design.basis import beyond_a_constant, independent_columns
from rebjax.design.clusters import cluster_columns, require_clusters
from rebjax.design.dispersion import DispersionTerms, refuse_nlme_weights
from rebjax.design.encoder import Encoder
from rebjax.design.frames import require_columns, require_finite, to_pandas
from rebjax.design.grouping import units
from rebjax.design.identification import require_distinct_variances
from rebjax.design.labels import warn_of_near_duplicates
from rebjax.design.language.context import checked_context
from rebjax.design.language.formula import parse
from rebjax.design.levels import Level
from rebjax.design.matching import in_order_of
from rebjax.design.other_columns import OtherColumns
from rebjax.design.response import Response, in_family
from rebjax.design.series import correlation_from, require_few_visits, require_series, with_correlation
from rebjax.design.submodels import ZeroTerms, zero_model_of
from rebjax.design.survey import Survey
from rebjax.design.weights import precisions, require_comparable
from rebjax.errors import DataError, InputError, listing, warn
from rebjax.families import GAUSSIAN, Family, with_zeros
from rebjax.structures import INDEPENDENT

_PLACE = "place in the data, before rows were dropped"  # a column that no formula will name


def from_formula(
    formula: str,
    data: Any,
    correlation: Any = None,
    context: Any = None,
    weights: Any = None,
    family: Family = GAUSSIAN,
    cluster: Any = None,
    dispersion: Any = None,
    zero_inflation: Any = None,
    hurdle: Any = None,
    survey: Survey | None = None,
    is_placeholder: bool = False,
) -> Design:
    """If the response `is_placeholder` for others, it is replaced by one that the family can have."""
    correlation = correlation_from(correlation)
    parsed, frame, context = parse(formula, cluster is None), to_pandas(data), checked_context(context)
    response = Response(parsed.response, frame, context, family)
    clusters = cluster_columns(cluster, frame)
    encoder = Encoder.of(parsed, frame, context, clusters)
    of_errors = [name for name in (correlation.order, correlation.by) if name is not None]
    require_columns(frame, of_errors)
    dispersion_terms = DispersionTerms(dispersion, correlation, frame, context)
    dispersion_terms.refuse_response(response.variables)
    of_errors += dispersion_terms.variables
    zero_terms = None
    if zero_model := zero_model_of(zero_inflation, hurdle):
        family = with_zeros(family, zero_model[0])
        zero_terms = ZeroTerms(*zero_model, parsed.fixed, frame, context)
        response.refuse_among(zero_terms.variables, zero_terms.argument)
        of_errors += zero_terms.variables
    columns = list(dict.fromkeys([*response.variables, *encoder.variables(), *of_errors]))
    refuse_nlme_weights(weights)
    weights_name = weights if isinstance(weights, str) else None
    numbered = frame[columns].assign(**{_PLACE: np.arange(len(frame))})
    weights = None if weights is None else precisions(weights, frame, family.knows_variances)
    rows, weights = (
        _used_rows(numbered, weights, family.knows_variances)
        if survey is None
        else _surveyed_rows(numbered, weights, survey, frame)
    )

    if response.is_pair:
        if weights is not None:
            raise InputError("cbind(successes, failures) gives the trials already, so leave out weights.")
        rows, weights = _with_trials(rows, response.trials(rows))
    y, labels = response.values(rows)
    if is_placeholder:
        y = _made_up(family, np.ones(len(y)) if weights is None else weights)

    X, names, kept = encoder.learn_fixed(rows)
    design = Design(
        response=parsed.response.strip("`"),
        y=y,
        offset=encoder.offset(rows),
        X=X,
        columns=tuple(names),
        levels=encoder.learn_levels(rows),
        index=rows.index,
        formula=formula,
        n_dropped=len(frame) - len(rows),
        encoder=encoder,
        weights=weights,
        success=labels[-1] if labels and family.has_trials else None,
        other_columns=OtherColumns(frame, rows[_PLACE].to_numpy()),
    )
    read = rows[list(dict.fromkeys([*encoder.variables(), *of_errors]))]
    pair = response if response.is_pair else None
    source = Source(read, encoder.grouping(), encoder.only_grouping(), weights_name, pair)
    design = replace(design, source=source)
    require_clusters(design, clusters, rows, are_series=correlation != INDEPENDENT)
    require_few_visits(correlation, rows)
    design = replace(
        design, dispersion=dispersion_terms.learn(rows), zeros=zero_terms.learn(rows) if zero_terms else None
    )
    encoder.warn_of_labels(rows)
    design = with_correlation(design, correlation, rows)
    design = in_family(design, family, response.is_pair, labels)
    if survey is not None:
        require_model_for_survey(design)
        design = replace(design, survey=survey.on(frame.iloc[rows[_PLACE].to_numpy()], design.levels, design.trials))
    return _validated(design, kept)


def _surveyed_rows(
    numbered: pd.DataFrame, trials: pd.Series | None, survey: Survey, frame: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """As `_used_rows`, where a row also needs its survey weights."""
    weights = survey.row_weights(frame)
    rows, _ = _used_rows(numbered, weights if trials is None else weights * np.sign(trials.to_numpy()))
    return rows, None if trials is None else trials.to_numpy()[rows[_PLACE].to_numpy()]


def require_model_for_survey(design: Design) -> None:
    family = design.family
    if not (design.parameters.own.has_residual or (family.has_trials and not design.parameters.own.parts)):
        raise InputError(f"survey goes with a Gaussian or a binomial response, and not with {family.title}.")
    if design.is_crossed or not design.has_plain_errors:
        raise InputError(
            "survey weights the likelihoods of independent clusters and of independent rows within them. So it needs "
            "nested random terms, as in (1 | school), and no cluster, correlation or dispersion."
        )
    if design.weights is not None and design.is_additive:
        raise InputError("weights are precisions, and do not go with survey. Put survey weights in Survey(weights=).")
    if design.levels[-1].is_of_rows and design.is_additive:
        raise DataError(f"Every cluster of {design.groups[-1]!r} is a singleton (one row). Use a coarser grouping.")


def _made_up(family: Family, weights: np.ndarray) -> np.ndarray:
    """A response that varies, and has a zero wherever the family models those."""
    n = weights.round().clip(min=1) if family.has_trials else np.ones(len(weights))
    generator = np.random.default_rng(0)
    eta = np.full(len(n), family.typical_level + (family.bounds[1] == np.inf))
    y = 1.0 * family.draw_on_host(generator, eta, n, tuple(map(np.array, family.typical_own))) / n
    y[:1] *= family.plain is family
    return y


def from_arrays(
    y: Any,
    X: Any,
    groups: Any,
    names: Sequence[str] | None,
    group_name: str,
    weights: Any = None,
    family: Family = GAUSSIAN,
) -> Design:
    if isinstance(weights, str):
        raise InputError("fit_arrays has no columns to name; pass the weights themselves.")
    if names is None and isinstance(X, pd.DataFrame):
        names = [str(name) for name in X.columns]
    labelled = next((part for part in (y, X, groups) if isinstance(part, pd.Series | pd.DataFrame)), None)
    X = in_order_of(X, labelled, "X")
    groups = in_order_of(groups, labelled, "groups")
    weights = in_order_of(weights, labelled, "weights")
    y, X = _floats(y, "y"), _floats(X, "X")
    X = X[:, None] if X.ndim == 1 else X
    groups = np.asarray(groups) if hasattr(groups, "__array_namespace__") else groups
    if y.ndim != 1 or X.ndim != 2 or getattr(groups, "ndim", 1) != 1 or not hasattr(groups, "__len__"):
        raise DataError(f"y and groups must be vectors and X a matrix; y is {y.shape} and X is {X.shape}.")
    if not len(y) == len(X) == len(groups):
        raise DataError(f"y, X and groups must be equally long, not {len(y)}, {len(X)} and {len(groups)}.")
    if names is not None and not len(names) == len(set(names)) == X.shape[1]:
        raise InputError(f"names must give {X.shape[1]} distinct names, one for each column of X.")

    given = pd.Series(groups).reset_index(drop=True)
    frame = pd.DataFrame({"y": y, "X": np.where(np.isnan(X).any(1), np.nan, 0), "groups": given})
    weights = weights.reset_index(drop=True) if isinstance(weights, pd.Series) else weights
    rows, weights = _used_rows(frame, None if weights is None else precisions(weights, frame))
    used, X = rows.index, X[rows.index]
    if names is None:
        ones = np.flatnonzero((X == 1).all(axis=0))[:1]
        names = ["Intercept" if j in ones else f"x{j}" for j in range(X.shape[1])]
    for values, name in zip([y[used], *X.T], ["y", *(f"The column {name!r} of X" for name in names)]):
        require_finite(values, name, used)
    codes, labels = units(rows, ("groups",))
    warn_of_near_duplicates(rows["groups"], "groups")
    level = Level(group_name, labels.rename(group_name), codes, np.ones((len(X), 1)), ("Intercept",), (1,))
    design = Design("y", y[used], np.zeros(len(X)), X, tuple(names), (level,), used, n_dropped=len(y) - len(X))
    return _validated(in_family(replace(design, weights=weights), family), independent_columns(X))


def on_rows(design: Design, rows: np.ndarray) -> Design:
    """The same model on some of the rows, without the units that those lack. It must keep all its parameters."""

    def without_empty_units(level: Level) -> Level:
        units, codes = np.unique(level.codes, return_inverse=True)
        return replace(level, labels=level.labels[units], codes=codes)

    part = design.of_rows(rows)
    require_finite(part.y, f"The response {design.response!r}", design.index[rows])
    levels = tuple(map(without_empty_units, part.levels))
    n_dropped = design.n_dropped + len(design.y) - len(rows)
    other_columns = design.other_columns.of_rows(rows)
    part = replace(part, levels=levels, index=design.index[rows], n_dropped=n_dropped, other_columns=other_columns)
    if len(rows) < 2 or len(independent_columns(part.X_with_constant)) < part.X_with_constant.shape[1]:
        raise DataError(f"The {len(rows)} row(s) of {design.response!r} cannot determine every coefficient.")
    if part.has_series:
        require_series(part)
    if part.parameters.names != design.parameters.names or (part.zeros and part.zeros.lost_columns()):
        raise DataError(f"The rows of {design.response!r} cannot determine every parameter of the errors.")
    return replace(_with_terms_on(_validated(part, list(range(len(design.columns)))), rows), aliased=design.aliased)


def _with_terms_on(part: Design, rows: np.ndarray) -> Design:
    """Tell the terms of a design that it has only these of the rows on which they were learnt."""
    if part.encoder is None or part.source is None:
        return part
    frame = part.source.rows
    part = part.with_submodels(lambda one: replace(one, terms=one.terms and one.terms.of_rows(rows)))
    assert part.encoder is not None
    return replace(part, encoder=part.encoder.of_rows(rows, frame, part.levels))


def _floats(values: Any, argument: str) -> np.ndarray:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{argument} must hold real numbers: {error}.") from error


def _used_rows(
    frame: pd.DataFrame, weights: pd.Series | None, are_variances: bool = False
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Those without a missing value or a weight of zero, and their weights."""
    missing, values = frame.isna(), np.ones(len(frame)) if weights is None else weights.to_numpy()
    what = "the sampling variances" if are_variances else "the weights"
    counts = [*((repr(name), count) for name, count in missing.sum().items()), (what, np.isnan(values).sum())]
    causes = [f"{name} in {count}" for name, count in counts if count]
    n_zeros, used = (values == 0).sum(), ~missing.any(axis=1).to_numpy() & (values > 0)
    faults = " or ".join(["a missing value"] * bool(causes) + ["a weight of zero"] * bool(n_zeros))
    listed = ", ".join(causes + [f"zero weights in {n_zeros}"] * bool(n_zeros and causes))
    if not used.any():
        reason = f"every row has {faults}" + f" ({listed})" * bool(causes) if faults else "the data is empty"
        raise DataError(f"There are no rows to fit: {reason}.")
    if not used.all():
        kinds = " or ".join(["missing values"] * bool(causes) + ["zero weights"] * bool(n_zeros))
        warn(f"Dropped {(~used).sum()} of {len(frame)} rows with {kinds}" + f": {listed}" * bool(causes) + ".")
    require_comparable(values[used], frame.index[used])
    return frame[used], None if weights is None else values[used]


def _with_trials(rows: pd.DataFrame, trials: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    if not trials.any():
        raise DataError("There are no rows to fit: none has a success or a failure.")
    if not trials.all():
        warn(f"Dropped {(trials == 0).sum()} row(s) without a trial, first at row {rows.index[trials.argmin()]}.")
    return rows[trials > 0], trials[trials > 0]


def _validated(design: Design, kept: list[int]) -> Design:
    """Refuse what cannot be estimated, and drop the aliased columns."""
    n_rows = len(design.y)
    for level in design.levels:
        if len(level.labels) < 2:
            raise DataError(f"{level.name!r} has only one cluster; a variance needs at least two.")
        if level.is_of_rows and design.is_binary:
            raise DataError(
                f"Every cluster of {level.name!r} is a singleton (one row), and one 0 or 1 says nothing of its "
                "variance. Use a coarser grouping."
            )
        for span in level.spans:
            if len(independent_columns(level.Z[:, span])) < len(level.columns[span]):
                raise DataError(
                    f"The random effects {listing(level.columns[span])} of {level.name!r} are collinear or "
                    "all zero; drop one of them."
                )
    if n_rows < len(kept) + 2 - design.family.knows_variances:
        raise DataError(
            f"Too few rows: {n_rows} cannot determine {len(design.columns)} fixed effect(s) and two "
            "variances. Use fewer terms."
        )
    if np.ptp(design.y - design.offset) == 0 and not design.family.is_discrete:
        raise DataError(f"The response {design.response!r} is constant, so there is no variance to estimate.")
    aliased = tuple(name for j, name in enumerate(design.columns) if j not in kept)
    if aliased:
        warn(f"Dropped the aliased column(s) {listing(aliased)}: each is a combination of earlier columns.")
    design = replace(design, X=design.X[:, kept], columns=tuple(design.columns[j] for j in kept), aliased=aliased)
    if design.family.has_thresholds:
        design = _without_intercept(design)
    require_distinct_variances(design)
    return design


def _without_intercept(design: Design) -> Design:
    """Drop the constant column, whose place the thresholds take."""
    varying = np.flatnonzero(np.ptp(design.X, axis=0) > 0)
    if len(beyond_a_constant(design.X)) < len(varying):
        raise DataError(
            f"The thresholds of {design.response!r} take the intercept's place, so {listing(design.columns, 4)} "
            "cannot all be estimated. Leave out '0 +' or '- 1', or drop one of them."
        )
    if design.encoder and len(varying) < len(design.columns):
        design.encoder.give_only(varying)
    return replace(design, X=design.X[:, varying], columns=tuple(design.columns[j] for j in varying))
