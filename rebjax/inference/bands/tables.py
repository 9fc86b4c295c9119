"""Bands for a mean, for a new observation and for each cluster's effects.

A prediction with random effects takes its band from `prediction_errors.py`. One without them is a linear
combination of the coefficients, and takes the interval of `means/combinations.py`, or else that of `means/smooth.py`.
"""

from __future__ import annotations

import numbers
from dataclasses import replace
from functools import reduce
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.display import Table
from rebjax.design import Design
from rebjax.design.encoder import NewRows
from rebjax.design.new_rows import as_rows, new_rows, submodel_columns
from rebjax.design.weights import precisions
from rebjax.engine.outcomes import AVERAGE, Outcomes, Rows, outcomes_to_predict
from rebjax.engine.problem import Problem
from rebjax.engine.run import replicates_fitted
from rebjax.errors import CoverageWarning, InputError, among, listing, warn
from rebjax.inference.bands.prediction_errors import PredictionErrors
from rebjax.inference.diagnosis import diagnose
from rebjax.inference.interval import Interval
from rebjax.inference.means.combinations import limits_of_combinations, report_failed_pivots, run_for, run_for_contrasts
from rebjax.inference.means.smooth import Smooth, averaged_outcomes
from rebjax.inference.runs.replicated import Replicated

# Bands for new rows.


def predicted(
    replicated: Replicated, new_data: Any, interval: str, random: bool | str, level: float, scale: str, weights: Any
) -> pd.DataFrame:
    """The table of each row's prediction, with a band for its mean or for a new observation."""
    problem, design = replicated.run.problem, replicated.run.problem.design
    count = len(replicated.raw)
    is_observation = interval == "observation"
    outcomes = outcomes_to_predict(design, random, scale)
    _check_request(design, interval, scale, weights)
    is_latent = scale == "link" and not outcomes.averaged
    with_D = outcomes.needs_submodels and not is_latent
    rows = _rows_to_predict(design, new_data, random is True, is_observation or outcomes.averaged, with_D)
    if is_observation and rows.D is None:
        rows = rows._replace(
            D=submodel_columns(design, as_rows(new_data)[rows.complete]) if design.submodels else rows.X[:, :0]
        )
    predictor, outcomes = problem.predictor(rows), outcomes.suited_to(Rows.of_new(rows), problem.params)
    estimates = predictor[None] if is_latent else np.asarray(outcomes(Rows.of_new(rows), problem.params, predictor))

    if rows.random and (is_observation or (design.has_effects and random is True)):
        errors = PredictionErrors.of(replicated.run, count, [codes for _, codes in rows.random], is_observation)
        run, status = errors.run, errors.status
        row_weights = _row_weights(design, weights, new_data, rows) if is_observation else None
        in_a_cluster = None if is_latent else replace(outcomes, averaged=False)
        versions = errors.versions(has_new_units=any((codes < 0).any() for _, codes in rows.random))
        bands = (_band_in_clusters(version, rows, row_weights, level, in_a_cluster) for version in versions)
        limits = reduce(Interval.holding, bands).limits
    elif is_latent or outcomes.follows_predictor or not len(predictor):
        run = run_for(replicated, rows.X)
        _, on_link_scale, status = limits_of_combinations(run, count, rows.X, level)
        limits = on_link_scale + rows.offset[:, None]
        limits = limits if is_latent else np.sort(outcomes.of_predictor(limits), axis=1)
    else:
        each_row = np.arange(len(predictor))
        smooth = Smooth(
            problem, averaged_outcomes(outcomes, Rows.of_new(rows), np.ones(len(each_row)), each_row), outcomes.link
        )
        run = run_for_contrasts(replicated, smooth.contrasts[smooth.contrasts.any(axis=1)])
        pivots, status = smooth.by_bootstrap(run, count)
        report_failed_pivots(status)
        limits = pivots.limits(level)
        if scale == "link":
            estimates = pivots.estimate.reshape(estimates.shape)
        else:
            with np.errstate(over="ignore"):
                limits = np.asarray(outcomes.link.mean(limits)).clip(*outcomes.bounds)
            limits[smooth.is_unbounded] = outcomes.bounds
    if is_observation:
        _caution_on_spread(problem)
        estimates = _expected_category(design, estimates)

    table = _by_row(rows, estimates, limits, design)
    response = outcomes.transform.column if outcomes.transform else design.response
    table.attrs.update(level=level, scheme=run.choice.name, response=response, n_resamples=len(status) or count)
    target = _target_in_words(design, rows, random, is_observation)
    title = f"{100 * level:g}% bands for {target}: {run.choice.name}, {replicates_fitted(status)}, seed {run.seed}"
    notes = [f"On the scale of {design.response}"] if design.is_transformed and not outcomes.transform else []
    if is_observation and design.family.categories:
        notes.append("The estimate is the mean of the categories' numbers. Labels are numbered from 1, in their order")
    return Table.of(table, title, *notes, *_note_on_unused(status, count))


def _by_row(
    rows: NewRows,
    estimates: Annotated[np.ndarray, "outcomes rows"],
    limits: Annotated[np.ndarray, "outcomes*rows 2"],
    design: Design,
) -> pd.DataFrame:
    """A line for each row of the new data, or for each of its categories."""
    values = np.full((len(rows.labels), len(estimates), 3), np.nan)
    values[rows.complete] = np.dstack([estimates, limits.reshape(*estimates.shape, 2)]).swapaxes(0, 1)
    index = rows.labels
    if len(estimates) > 1:
        index = pd.MultiIndex.from_product(
            [index.to_flat_index(), design.family.categories], names=[index.name, "category"]
        )
    return pd.DataFrame(values.reshape(-1, 3), index, ["estimate", "lower", "upper"])


def _expected_category(
    design: Design, estimates: Annotated[np.ndarray, "outcomes rows"]
) -> Annotated[np.ndarray, "1 rows"]:
    """The mean of the categories' numbers, if these are their chances."""
    return np.unique(design.y)[None] @ estimates if design.family.categories else estimates


def _check_request(design: Design, interval: str, scale: str, weights: Any) -> None:
    """Refuse an unknown kind of band, and a scale or weights that do not go with it."""
    if interval not in ("mean", "observation"):
        raise InputError(
            f"interval must be 'mean' (R's confidence) or 'observation' (R's prediction), not {interval!r}."
        )
    is_observation = interval == "observation"
    if is_observation and scale == "link" and design.family.link != "identity":
        raise InputError("An observation has no value on the link's scale; leave scale at 'response'.")
    if weights is not None and not (is_observation and design.family.weights_are):
        raise InputError("weights go with interval='observation', for a Gaussian or binomial response.")


def _rows_to_predict(design: Design, new_data: Any, random: bool, needs_effects: bool, with_D: bool) -> NewRows:
    """Encode the new data, and warn of clusters that the fit has not seen."""
    rows = new_rows(design, new_data, random, with_D=with_D)
    if needs_effects and not rows.random:  # an observation is always in some cluster, so it gets a new one
        rows = new_rows(design, new_data, True, named=False, with_D=with_D)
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


def _band_in_clusters(
    errors: PredictionErrors,
    rows: NewRows,
    weights: Annotated[np.ndarray, "rows"] | None,
    level: float,
    outcomes: Outcomes | None,
) -> Interval:
    """The quantiles of each row's prediction less its errors. With `weights` the band is for a new observation.

    A Gaussian observation's own error is part of its prediction error. Any other is drawn by its family, around each
    draw of its mean. Without `outcomes` the band is for the linear predictor. Any categories vary slowest.
    """
    problem = errors.run.problem
    design, prediction, given = problem.design, problem.predictor(rows), Rows.of_new(rows)
    errors_are_additive = design.is_additive
    generator = np.random.default_rng(errors.run.seed)
    limits = []
    for part in errors.chunks(len(prediction)):
        random = {k: (Z[part], codes[part]) for k, (Z, codes) in enumerate(rows.random)}
        own_rows = given.chosen(part)
        variances = None
        if weights is not None and errors_are_additive:
            columns = own_rows.D @ design.dispersion.to_user if design.dispersion else own_rows.D
            variances = errors.variance_ratios(np.asarray(columns)) / weights[part, None]
        truths = prediction[part, None] - errors.studentized(rows.X[part] - design.centre, random, variances)
        if weights is None or errors_are_additive:
            truths = truths[None] if outcomes is None else outcomes(own_rows, errors.true_params, truths)
            limits.append(np.quantile(truths, _tails(level), axis=2))
        else:
            trials = weights[part, None]  # a binomial's band is for its share of successes
            own = problem.parameters.own_by_row(np.asarray(own_rows.D), errors.true_params)
            drawn = design.family.draw_on_host(generator, np.nan_to_num(truths), trials, own)
            limits.append(np.quantile(drawn[None] / trials, _tails(level), axis=2, method="inverted_cdf"))
    return Interval.of(np.concatenate(limits, axis=2).reshape(2, -1).T)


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


def _target_in_words(design: Design, rows: NewRows, random: bool | str, is_observation: bool) -> str:
    if is_observation:
        return "a new observation"
    if random == AVERAGE:
        return "the population's mean"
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
    drawn = f"{errors.run.choice.name}, {replicates_fitted(errors.status)}, seed {errors.run.seed}"
    title = f"{100 * level:g}% intervals for the effects: {drawn}"
    table = pd.concat(parts, ignore_index=True)
    table.attrs.update(scheme=errors.run.choice.name, n_resamples=len(errors.status))
    return Table.of(table, title, *_note_on_unused(errors.status, count))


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
