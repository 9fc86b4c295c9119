"""Bands for a mean, for a new observation and for each cluster's effects."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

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
from rebjax.inference.bands.prediction_errors import Misses
from rebjax.inference.diagnosis import diagnose
from rebjax.inference.means.combinations import limits_of_combinations, run_for
from rebjax.inference.runs.replicated import Replicated


def predicted(
    replicated: Replicated, new_data: Any, interval: str, random: bool, level: float, scale: str, weights: Any
) -> pd.DataFrame:
    problem = replicated.run.problem
    design, link, is_row = problem.design, problem.link_for(scale), interval == "observation"
    if interval not in ("mean", "observation"):
        raise InputError(
            f"interval must be 'mean' (R's confidence) or 'observation' (R's prediction), not {interval!r}."
        )
    if is_row and link != design.family.link:
        raise InputError("An observation has no value on the link's scale; leave scale at 'response'.")
    if weights is not None and not (is_row and design.family.weights_are):
        raise InputError("weights go with interval='observation', for a Gaussian or binomial response.")
    rows = new_rows(design, new_data, random)
    if is_row and not rows.random:
        rows = new_rows(design, new_data, True, named=False)
    for group, (_, codes) in zip(design.groups, rows.random if random else []):
        if (codes < 0).any():
            warn(f"{(codes < 0).sum()} row(s) are in new clusters of {group!r}; their bands allow for unknown effects.")
    precision, count = _weights(design, weights, new_data, rows) if is_row else None, len(replicated.raw)
    if rows.random:
        misses = Misses.of(replicated.run, count, [codes for _, codes in rows.random], is_row)
        run, status = misses.run, misses.status
        versions = misses.versions(has_new_units=any((codes < 0).any() for _, codes in rows.random))
        limits = _holding_all(_in_clusters(version, rows, precision, level, link) for version in versions)
    else:
        run = run_for(replicated, rows.X)
        _, on_link_scale, status = limits_of_combinations(run, count, rows.X, level)
        limits = np.asarray(mean(link, on_link_scale + rows.offset[:, None]))
    if is_row:
        _caution_on_spread(problem)
    table = pd.DataFrame(np.nan, rows.labels, ["estimate", "lower", "upper"])
    table.iloc[rows.complete] = np.column_stack([mean(link, problem.predictor(rows)), limits])
    table.attrs.update(level=level, scheme=run.choice.name, response=design.response)
    is_average = not (rows.random or (random and design.encoder))  # rows that are all incomplete have no clusters
    target = "a new observation" if is_row else "an average cluster's mean" if is_average else "the mean"
    notes = [f"On the scale of {design.response}"] * design.is_transformed
    title = f"{100 * level:g}% bands for {target}: {run.choice.name}, {replicates_fitted(status)}"
    return Table.of(table, title, *notes, *_note_on_unused(status, count))


def _holding_all(bands: Iterable[np.ndarray]) -> np.ndarray:
    """The narrowest (rows, 2) limits that hold all of these."""
    lower, upper = np.stack(list(bands)).T
    return np.column_stack([lower.min(axis=1), upper.max(axis=1)])


def _note_on_unused(status: np.ndarray, count: int) -> list[str]:
    if not 0 < len(status) < count:
        return []
    return [f"Only the first {len(status):,} of the run's {count:,} are needed, and were drawn again"]


def _caution_on_spread(problem: Problem) -> None:
    if (flags := diagnose(problem).unequal_spread[:, 0]).any():
        warn(
            f"The errors' spread grows with {listing(np.array(problem.parameters.names)[flags], 4)}, and the band "
            "takes it as constant, so it is too short for some rows. Transform the response, or give weights.",
            CoverageWarning,
        )


def _weights(design: Design, given: Any, new_data: Any, rows: NewRows) -> np.ndarray:
    kind = design.family.weights_are
    if given is None and (design.trials != 1).any():
        raise InputError(
            f"The model has {kind}, so a new observation needs one too: pass weights=, a column or a number."
        )
    if given is None or isinstance(given, numbers.Real):
        given = np.full(len(rows.labels), 1 if given is None else given, float)
    frame = as_rows(new_data) if design.encoder else pd.DataFrame(index=rows.labels)
    values = precisions(given, frame).to_numpy()[rows.complete]
    if (bad := ~(values > 0) | (design.family.has_trials & (values % 1 != 0))).any():
        raise InputError(
            f"weights must be {kind} above zero, but row {rows.labels[rows.complete][bad][0]} has {values[bad][0]}."
        )
    return values


def _in_clusters(misses: Misses, rows: NewRows, weights: np.ndarray | None, level: float, link: str) -> np.ndarray:
    """(rows, 2) limits. With `weights` they are for a new observation."""
    problem, tails = misses.run.problem, [(1 - level) / 2, (1 + level) / 2]
    centre, family, generator = problem.predictor(rows), problem.design.family, np.random.default_rng(misses.run.seed)
    adds_errors = problem.parameters.roles.residual is not None  # otherwise the family draws a new row from its mean
    limits = np.zeros((len(centre), 2))
    for part in misses.chunks(len(centre)):
        own = None if weights is None else weights[part]
        random = {k: (Z[part], codes[part]) for k, (Z, codes) in enumerate(rows.random)}
        truths = mean(link, centre[part, None] - misses.of_rows(rows.X[part], random, own if adds_errors else None))
        if own is not None and not adds_errors:  # a binomial's band is for its share of successes
            drawn = family.draw_on_host(generator, np.nan_to_num(truths), own[:, None], problem.dispersion)
            limits[part] = np.quantile(drawn / own[:, None], tails, axis=1, method="inverted_cdf").T
        else:
            limits[part] = np.quantile(truths, tails, axis=1).T
    return limits


def of_effects(replicated: Replicated, group: str | None, level: float) -> pd.DataFrame:
    problem, count, parts = replicated.run.problem, len(replicated.raw), []
    levels, chosen = problem.design.levels, among(group, problem.design.groups, "group", "grouping factor")
    units = [np.arange(len(one.labels) * (one.name in chosen)) for one in levels]
    misses = Misses.of(replicated.run, count, units)
    versions = list(misses.versions(has_new_units=False))
    for k, one in ((k, one) for k, one in enumerate(levels) if one.name in chosen):
        for j, (effect, estimate) in enumerate(zip(one.columns, problem.ranef[k].T)):
            lower, upper = _holding_all(_of_effect(version, k, j, level) for version in versions).T
            columns = {"group": one.name, "effect": effect, "cluster": one.labels, "estimate": estimate}
            parts.append(pd.DataFrame(columns | {"lower": lower, "upper": upper}))
    title = f"{100 * level:g}% intervals for the effects: {misses.run.choice.name}, {replicates_fitted(misses.status)}"
    return Table.of(pd.concat(parts, ignore_index=True), title, *_note_on_unused(misses.status, count))


def _of_effect(misses: Misses, k: int, column: int, level: float) -> np.ndarray:
    """(units, 2) limits for one effect of level k."""
    problem = misses.run.problem
    n_units, n_effects = problem.ranef[k].shape
    limits = np.zeros((n_units, 2))
    for part in misses.chunks(n_units):
        units = np.arange(n_units)[part]
        X = np.zeros((len(units), problem.parameters.n_fixed))
        Z = np.tile(np.eye(n_effects)[column], (len(units), 1))
        truths = problem.ranef[k][part, column, None] - misses.of_rows(X, {k: (Z, units)}, None)
        limits[part] = np.quantile(truths, [(1 - level) / 2, (1 + level) / 2], axis=1).T
    return limits
