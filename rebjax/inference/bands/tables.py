"""Bands for a mean, for a new observation and for each cluster's effects.

A prediction with random effects takes its band from `prediction_errors.py`. One without them is a linear
combination of the coefficients, and takes the interval of `means/combinations.py`.
"""

from __future__ import annotations

import numbers
from functools import reduce
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.display import Table
from rebjax.design import Design
from rebjax.design.encoder import NewRows
from rebjax.design.new_rows import as_rows, new_rows
from rebjax.design.weights import precisions
from rebjax.engine.problem import Problem
from rebjax.engine.run import replicates_fitted
from rebjax.errors import CoverageWarning, InputError, among, listing, warn
from rebjax.families.links import mean
from rebjax.inference.bands.prediction_errors import PredictionErrors
from rebjax.inference.diagnosis import diagnose
from rebjax.inference.interval import Interval
from rebjax.inference.means.combinations import limits_of_combinations, run_for
from rebjax.inference.runs.replicated import Replicated

# Bands for new rows.


def predicted(
    replicated: Replicated, new_data: Any, interval: str, random: bool, level: float, scale: str, weights: Any
) -> pd.DataFrame:
    """The table of each row's prediction, with a band for its mean or for a new observation."""
    problem, design = replicated.run.problem, replicated.run.problem.design
    count = len(replicated.raw)
    link = problem.link_for(scale)
    _check_request(design, interval, link, weights)
    is_observation = interval == "observation"
    rows = _rows_to_predict(design, new_data, random, is_observation)
    row_weights = _row_weights(design, weights, new_data, rows) if is_observation else None
    row_columns = _dispersion_columns(design, new_data, rows) if is_observation else None

    if rows.random and (design.has_effects or is_observation):
        errors = PredictionErrors.of(replicated.run, count, [codes for _, codes in rows.random], is_observation)
        run, status = errors.run, errors.status
        versions = errors.versions(has_new_units=any((codes < 0).any() for _, codes in rows.random))
        bands = (_band_in_clusters(version, rows, row_weights, row_columns, level, link) for version in versions)
        limits = reduce(Interval.holding, bands).limits
    else:
        run = run_for(replicated, rows.X)
        _, on_link_scale, status = limits_of_combinations(run, count, rows.X, level)
        limits = np.asarray(mean(link, on_link_scale + rows.offset[:, None]))
    if is_observation:
        _caution_on_spread(problem)

    table = pd.DataFrame(np.nan, rows.labels, ["estimate", "lower", "upper"])
    table.iloc[rows.complete] = np.column_stack([mean(link, problem.predictor(rows)), limits])
    table.attrs.update(level=level, scheme=run.choice.name, response=design.response)
    target = _target_in_words(design, rows, random, is_observation)
    title = f"{100 * level:g}% bands for {target}: {run.choice.name}, {replicates_fitted(status)}"
    notes = [f"On the scale of {design.response}"] if design.is_transformed else []
    return Table.of(table, title, *notes, *_note_on_unused(status, count))


def _check_request(design: Design, interval: str, link: str, weights: Any) -> None:
    """Refuse an unknown kind of band, and a scale or weights that do not go with it."""
    if interval not in ("mean", "observation"):
        raise InputError(
            f"interval must be 'mean' (R's confidence) or 'observation' (R's prediction), not {interval!r}."
        )
    is_observation = interval == "observation"
    if is_observation and link != design.family.link:
        raise InputError("An observation has no value on the link's scale; leave scale at 'response'.")
    if weights is not None and not (is_observation and design.family.weights_are):
        raise InputError("weights go with interval='observation', for a Gaussian or binomial response.")


def _rows_to_predict(design: Design, new_data: Any, random: bool, is_observation: bool) -> NewRows:
    """Encode the new data, and warn of clusters that the fit has not seen."""
    rows = new_rows(design, new_data, random)
    if is_observation and not rows.random:  # an observation is always in some cluster, so it gets a new one
        rows = new_rows(design, new_data, True, named=False)
    if random:
        for group, (_, codes) in zip(design.groups, rows.random):
            if n_new := (codes < 0).sum():
                warn(f"{n_new} row(s) are in new clusters of {group!r}; their bands allow for unknown effects.")
    return rows


def _row_weights(design: Design, weights: Any, new_data: Any, rows: NewRows) -> Annotated[np.ndarray, "rows"]:
    """Each complete row's precision, or its number of trials, from the user's `weights`."""
    kind = design.family.weights_are
    if weights is None:
        if (design.trials != 1).any():
            raise InputError(
                f"The model has {kind}, so a new observation needs one too: pass weights=, a column or a number."
            )
        weights = 1
    if isinstance(weights, numbers.Real):
        weights = np.full(len(rows.labels), weights, float)
    frame = as_rows(new_data) if design.encoder else pd.DataFrame(index=rows.labels)
    values = precisions(weights, frame).to_numpy()[rows.complete]
    is_bad = ~(values > 0) | (design.family.has_trials & (values % 1 != 0))
    if is_bad.any():
        label = rows.labels[rows.complete][is_bad][0]
        raise InputError(f"weights must be {kind} above zero, but row {label} has {values[is_bad][0]}.")
    return values


def _dispersion_columns(design: Design, new_data: Any, rows: NewRows) -> Annotated[np.ndarray, "rows r"]:
    """Those of the complete rows, in standard units."""
    if design.dispersion is None or not rows.complete.any():
        return np.zeros((rows.complete.sum(), design.D.shape[1]))
    return design.dispersion.on(as_rows(new_data)[rows.complete]).D / design.dispersion.scales


def _band_in_clusters(
    errors: PredictionErrors,
    rows: NewRows,
    weights: Annotated[np.ndarray, "rows"] | None,
    dispersion_columns: Annotated[np.ndarray, "rows r"] | None,
    level: float,
    link: str,
) -> Interval:
    """The quantiles of each row's prediction less its errors. With `weights` the band is for a new observation.

    A Gaussian observation's own error is part of its prediction error. Any other is drawn by its family, around each
    draw of its mean.
    """
    problem, family = errors.run.problem, errors.run.problem.design.family
    prediction = problem.predictor(rows)
    errors_are_additive = problem.parameters.roles.residual is not None
    generator = np.random.default_rng(errors.run.seed)
    limits = np.zeros((len(prediction), 2))
    for part in errors.chunks(len(prediction)):
        random = {k: (Z[part], codes[part]) for k, (Z, codes) in enumerate(rows.random)}
        variances = None
        if weights is not None and dispersion_columns is not None and errors_are_additive:
            variances = errors.variance_ratios(dispersion_columns[part]) / weights[part, None]
        truths = mean(link, prediction[part, None] - errors.studentized(rows.X[part], random, variances))
        if weights is None or errors_are_additive:
            limits[part] = np.quantile(truths, _tails(level), axis=1).T
        else:
            trials = weights[part, None]  # a binomial's band is for its share of successes
            drawn = family.draw_on_host(generator, np.nan_to_num(truths), trials, problem.dispersion)
            limits[part] = np.quantile(drawn / trials, _tails(level), axis=1, method="inverted_cdf").T
    return Interval.of(limits)


def _caution_on_spread(problem: Problem) -> None:
    """Warn if the errors' spread is not constant, as a band for an observation takes it to be."""
    is_unequal = diagnose(problem).unequal_spread[:, 0]
    if is_unequal.any():
        names = np.array(problem.parameters.names)[is_unequal]
        warn(
            f"The errors' spread grows with {listing(names, 4)}, and the band "
            "takes it as constant, so it is too short for some rows. Transform the response, or give dispersion=.",
            CoverageWarning,
        )


def _target_in_words(design: Design, rows: NewRows, random: bool, is_observation: bool) -> str:
    if is_observation:
        return "a new observation"
    is_in_clusters = rows.random or (random and design.encoder)  # rows that are all incomplete have no `rows.random`
    return "the mean" if is_in_clusters or not design.has_effects else "an average cluster's mean"


# Intervals for the clusters' effects.


def of_effects(replicated: Replicated, group: str | None, level: float) -> pd.DataFrame:
    """The table of each cluster's predicted effects with their intervals, for one grouping factor or for all."""
    problem = replicated.run.problem
    count = len(replicated.raw)
    factors = problem.design.levels
    if not problem.design.has_effects:
        raise InputError("The model has no random effects, so there are none to give intervals for.")
    chosen = among(group, [factor.name for factor in factors if factor.columns], "group", "grouping factor")
    units = [np.arange(len(factor.labels) if factor.name in chosen else 0) for factor in factors]
    errors = PredictionErrors.of(replicated.run, count, units)
    versions = list(errors.versions(has_new_units=False))

    parts = []
    for k, factor in enumerate(factors):
        if factor.name not in chosen:
            continue
        for j, (effect, estimate) in enumerate(zip(factor.columns, problem.ranef[k].T)):
            band = reduce(Interval.holding, (_band_of_effect(version, k, j, level) for version in versions))
            columns = {"group": factor.name, "effect": effect, "cluster": factor.labels, "estimate": estimate}
            parts.append(pd.DataFrame(columns | {"lower": band.lower, "upper": band.upper}))
    title = f"{100 * level:g}% intervals for the effects: {errors.run.choice.name}, {replicates_fitted(errors.status)}"
    return Table.of(pd.concat(parts, ignore_index=True), title, *_note_on_unused(errors.status, count))


def _band_of_effect(errors: PredictionErrors, k: int, column: int, level: float) -> Interval:
    """One effect's interval in every unit of level k. It is the band of a row whose x is 0, and whose z picks it."""
    problem = errors.run.problem
    n_units, n_effects = problem.ranef[k].shape
    limits = np.zeros((n_units, 2))
    for part in errors.chunks(n_units):
        units = np.arange(n_units)[part]
        X = np.zeros((len(units), problem.parameters.n_fixed))
        Z = np.tile(np.eye(n_effects)[column], (len(units), 1))
        truths = problem.ranef[k][part, column, None] - errors.studentized(X, {k: (Z, units)}, None)
        limits[part] = np.quantile(truths, _tails(level), axis=1).T
    return Interval.of(limits)


# For both.


def _tails(level: float) -> list[float]:
    return [(1 - level) / 2, (1 + level) / 2]


def _note_on_unused(status: np.ndarray, count: int) -> list[str]:
    """A note for a table that rests on fewer replicates than its run has."""
    if not 0 < len(status) < count:
        return []
    return [f"Only the first {len(status):,} of the run's {count:,} are needed, and were drawn again"]
