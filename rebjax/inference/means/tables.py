"""Marginal means and their pairwise differences."""

from __future__ import annotations

import math
import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from rebjax.common.display import Table, shown
from rebjax.design.grid import Margins, margins
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, replicates_fitted
from rebjax.errors import InputError, listing, suggestion, warn
from rebjax.families.links import mean, slope
from rebjax.inference.means.combinations import (
    NONE_DRAWN,
    limits_of_combinations,
    pivots_of,
    report_failed_pivots,
    run_for,
)
from rebjax.inference.runs.replicated import Replicated

_ADJUSTMENTS = ("max_t", "none")
_MOST_PAIRS = 2000


def marginal_means(replicated: Replicated, factor: Any, by: Any, at: Any, level: float, scale: str) -> pd.DataFrame:
    problem = replicated.run.problem
    link, found = _link(problem, scale), _margins(replicated, factor, by, at)
    run, count = run_for(replicated, found.X), len(replicated.raw)
    se, limits, status = limits_of_combinations(run, count, found.X, level)
    estimate = found.X @ problem.params[: found.X.shape[1]] + found.offset
    lower, upper = mean(link, limits.T + found.offset)
    columns = {"estimate": mean(link, estimate), "se": se * slope(link, estimate), "lower": lower, "upper": upper}
    return _table(run, status, found, found.labels, columns, f"Marginal means with {100 * level:g}% intervals", link)


def pairwise(
    replicated: Replicated, factor: Any, by: Any, at: Any, level: float, adjust: str, scale: str
) -> pd.DataFrame:
    if adjust not in _ADJUSTMENTS:
        raise InputError(
            f"Unknown adjust {adjust!r}. {suggestion(str(adjust), _ADJUSTMENTS)} max_t is like Tukey's method."
        )
    link, found = _link(replicated.run.problem, scale), _margins(replicated, factor, by, at)
    if link == "probit":
        raise InputError("A difference of probits is no ratio; leave scale at 'link'.")
    first, second, groups = _pairs(found)
    L, results = found.X[first] - found.X[second], np.full((5, len(first)), np.nan)
    run, status = run_for(replicated, L), NONE_DRAWN
    if len(usable := np.flatnonzero(np.isfinite(L).all(axis=1) & L.any(axis=1))):
        pivots, status = pivots_of(run, len(replicated.raw), L[usable])
        report_failed_pivots(status)
        pivots = pivots._replace(estimate=pivots.estimate + (found.offset[first] - found.offset[second])[usable])
        family = groups[usable] if adjust == "max_t" else usable
        for members in (family == one for one in np.unique(family)):
            limits, p_values = (own := pivots.chosen(members)).jointly(level)
            results[:, usable[members]] = own.estimate, own.se, *limits.T, p_values
    if link != "identity":
        results[[0, 2, 3]] = np.exp(results[[0, 2, 3]])
        results[1] *= results[0]

    names, sign = found.labels[found.factors].map(shown).agg(" ".join, axis=1), "-" if link == "identity" else "/"
    labels = found.labels[found.by].iloc[first].reset_index(drop=True)
    labels.insert(
        0, "contrast", [f"{names[a]} {sign} {names[b]}" for a, b in zip(first, second)], allow_duplicates=True
    )
    kind = "differences" if link == "identity" else "odds ratios" if link == "logit" else "ratios"
    title = f"Pairwise {kind} with {100 * level:g}% {'simultaneous (max-t) ' * (adjust == 'max_t')}intervals"
    table = _table(
        run, status, found, labels, dict(zip(("estimate", "se", "lower", "upper", "p_value"), results)), title, link
    )
    table.attrs["no_difference"] = float(link != "identity")
    return table


def _pairs(found: Margins) -> np.ndarray:
    """(3, pairs): the positions of the two means, and the number of the level of `by` that they share."""
    starts = np.flatnonzero(~found.labels.duplicated(found.by)) if found.by else np.zeros(1, int)
    spans = [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(found.labels)])]
    count = sum(math.comb(len(span), 2) for span in spans)
    if not count:
        cause = "each level of by has" if found.by and found.nesting else "at= leaves"
        raise InputError(f"pairwise needs two levels of {listing(found.factors)} or more, and {cause} one.")
    if count > _MOST_PAIRS:
        raise InputError(f"pairwise takes up to {_MOST_PAIRS:,} pairs, not {count:,}; choose levels with at=.")
    return np.array([(*pair, group) for group, span in enumerate(spans) for pair in combinations(span, 2)]).T


def _link(problem: Problem, scale: str) -> str:
    """The logarithm of a Gaussian response is undone as a link would be."""
    link, response = problem.link_for(scale), problem.design.response
    if not (problem.design.is_transformed and scale == "response"):
        return link
    if not re.fullmatch(r"(np\.)?log\(\s*(`[^`]*`|[\w.]+)\s*\)", response):
        raise InputError(
            f"scale='response' can undo log(y), but not {response}. Leave it out, and transform the limits."
        )
    return "log"


def _margins(replicated: Replicated, factor: Any, by: Any, at: Any) -> Margins:
    found = margins(replicated.run.problem.design, factor, by, at)
    if (lost := np.isnan(found.X).any(axis=1)).any():
        warn(f"{lost.sum()} of {len(lost)} means depend on an empty cell, and are NaN. Choose the levels with at=.")
    return found


def _table(
    run: Run, status: np.ndarray, found: Margins, labels: pd.DataFrame, columns: dict[str, Any], title: str, link: str
) -> pd.DataFrame:
    if clash := [name for name in labels if name in columns or list(labels).count(name) > 1]:
        raise InputError(f"The column {listing(clash[:1])} has the name of a result; rename it.")
    table, design = labels.assign(**columns), run.problem.design
    notes = [f"Averaged over {', '.join(map(str, found.averaged))}"] * bool(found.averaged)
    notes += [f"At {', '.join(f'{name} = {shown(value)}' for name, value in found.held.items())}"] * bool(found.held)
    notes += [f"{inner} is nested in {', '.join(outers)}" for inner, outers in found.nesting.items()]
    if link == "identity" != design.family.link:
        notes.append(f"On the link ({design.family.link}) scale; scale='response' transforms them back")
    elif design.is_transformed:
        notes.append(f"On the scale of {design.response}" if link == "identity" else "From geometric means")
    response = f"exp({design.response})" if design.is_transformed and link != "identity" else design.response
    table.attrs.update(scheme=run.choice.name, factors=found.factors, by=found.by, response=response)
    method = f"Method: t and bootstrap-t, {run.choice.name}, {replicates_fitted(status)}, seed {run.seed}"
    return Table.of(table, title, *notes, method)
