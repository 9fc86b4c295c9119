"""Marginal means and their pairwise differences, as in emmeans.

Most are linear combinations of the coefficients, so their limits are found on the link's scale. On the response's
scale the limits are transformed back, and the standard errors follow by the delta method. The others are averaged over
the reference grid on the response's scale, and get their limits from `smooth.py`.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.display import Table, shown
from rebjax.design import Design
from rebjax.design.grid import Margins, margins
from rebjax.engine.outcomes import Outcomes, Rows, effects_wanted
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, listing, suggestion, warn
from rebjax.families.links import LINKS, Link
from rebjax.inference.means.combinations import PerCombination, Pivots, is_testable
from rebjax.inference.means.smooth import UNKNOWN_SE, Smooth, averaged_outcomes, ran_away
from rebjax.inference.means.sources import Source

_ADJUSTMENTS = ("max_t", "none")
_SCALES = ("link", "response", "original")
_SCALES_OF_PAIRS = (*_SCALES, "difference", "ratio")
_MOST_PAIRS = 2000  # their pivots are all in memory at once
_IDENTITY = LINKS["identity"]


class _Request(NamedTuple):
    """What is asked for, apart from the factors."""

    design: Design
    outcomes: Outcomes
    scale: str

    @classmethod
    def of(cls, problem: Problem, scale: Any, random: Any, scales: tuple[str, ...]) -> _Request:
        if scale not in scales:
            raise InputError(f"scale must be one of {listing(scales)}, not {scale!r}.")
        if (random := effects_wanted(random)) is True:
            raise InputError("A marginal mean is no cluster's own. Leave random at False, or pass random='average'.")
        return cls(problem.design, Outcomes.of(problem.design, random, None if scale == "link" else scale), scale)

    @property
    def is_on_link_scale(self) -> bool:
        return self.scale == "link" or self.outcomes.link is _IDENTITY

    @property
    def is_latent(self) -> bool:
        """Whether it is about the linear predictor, whatever else the outcomes depend on."""
        return self.scale == "link" and not self.outcomes.averaged


def marginal_means(
    source: Source, factor: Any, by: Any, at: Any, level: float, scale: str, random: Any
) -> pd.DataFrame:
    """The table of the mean at each level of `factor` and of `by`, with an interval for each on its own."""
    problem = source.problem
    request = _Request.of(problem, scale, random, _SCALES)
    is_linear = request.outcomes.follows_predictor or (request.is_latent and not problem.design.family.has_thresholds)
    grid = _reference_grid(problem.design, factor, by, at, is_linear or request.is_latent)
    if is_linear:
        errors, limits = source.each(grid.X, level)
        estimate = grid.X @ problem.params[: grid.X.shape[1]] + grid.offset
        limits = limits + grid.offset[:, None]
    else:
        grid, smooth = _smooth_means(problem, request, grid)
        pivots = source.smooth_pivots(smooth)
        estimate, limits = pivots.estimate, pivots.limits(level)
        errors = {"se": pivots.se, "df": pivots.dof} if source.shows_df else {"se": pivots.se}
        errors = {name: np.where(np.isnan(estimate), np.nan, values) for name, values in errors.items()}
    link = _IDENTITY if request.is_on_link_scale else request.outcomes.link
    with np.errstate(all="ignore"):
        slopes = np.abs(link.slope(estimate))
        is_unbounded = _is_unbounded(problem, errors["se"]) | (slopes == 0) | np.isinf(link.mean(estimate))
        limits = np.where(_is_unbounded(problem, errors["se"])[:, None], [-np.inf, np.inf], limits)
        bounds = link.bounds if link is _IDENTITY else request.outcomes.bounds
        lower, upper = np.sort(link.mean(limits), axis=1).T.clip(*bounds)
        errors["se"] = np.where(is_unbounded, np.nan, errors["se"] * slopes)
        columns = {"estimate": link.mean(estimate), **errors, "lower": lower, "upper": upper}
    _caution_on_unbounded(problem, is_unbounded)
    return _table(source, request, grid, grid.labels, columns, f"Marginal means with {100 * level:g}% intervals")


def pairwise(
    source: Source, factor: Any, by: Any, at: Any, level: float, adjust: str, scale: str, random: Any
) -> pd.DataFrame:
    """The table of the differences, or the ratios, of every two means that share a level of `by`."""
    if adjust not in _ADJUSTMENTS:
        raise InputError(
            f"Unknown adjust {adjust!r}. {suggestion(str(adjust), _ADJUSTMENTS)} max_t is like Tukey's method."
        )
    problem = source.problem
    request = _Request.of(problem, scale, random, _SCALES_OF_PAIRS)
    contrast = _Contrast.of(request)
    grid = _reference_grid(problem.design, factor, by, at, contrast.is_linear)
    if contrast.is_linear:
        pairs = _pairs(grid)
        L = grid.X[pairs.first] - grid.X[pairs.second]
        testable = np.flatnonzero(is_testable(L))
        pivots = source.pivots(L[testable]) if len(testable) else None
        offset = (grid.offset[pairs.first] - grid.offset[pairs.second])[testable]
        pivots = pivots and pivots._replace(estimate=pivots.estimate + offset)
    else:
        grid, of_means = _smooth_means(problem, request, grid)
        pairs = _pairs(grid)
        smooth = Smooth(problem, of_means.function, of_means.link, (pairs.first, pairs.second), contrast.link)
        if contrast.link is LINKS["log"] and (smooth.at_fit <= 0).any():
            raise InputError("A ratio needs means above zero. Use scale='difference'.")
        testable = np.flatnonzero(smooth.fit_gradients.any(axis=1) | smooth.is_unbounded)
        pivots = source.smooth_pivots(smooth).chosen(testable)

    families = pairs.by_level if adjust == "max_t" else np.arange(len(pairs.first))
    is_unbounded = np.zeros(len(families), bool)
    is_unbounded[testable] = pivots is not None and _is_unbounded(problem, pivots.se)
    columns = _tests_by_family(pivots, testable, np.where(is_unbounded, -1 - np.arange(len(families)), families), level)
    for name, value in {"se": np.nan, "lower": -np.inf, "upper": np.inf, "p_value": np.nan}.items():
        columns[name][is_unbounded] = value
    _caution_on_unbounded(problem, is_unbounded)
    columns = {name: column for name, column in columns.items() if name != "df" or source.shows_df}
    is_ratio = contrast.log_ratio_per_unit is not None
    if contrast.log_ratio_per_unit is not None:
        columns = _as_ratios(columns, contrast.log_ratio_per_unit)

    intervals = "simultaneous (max-t) intervals" if adjust == "max_t" else "intervals"
    title = f"Pairwise {contrast.in_words} with {100 * level:g}% {intervals}"
    table = _table(source, request, grid, _pair_labels(grid, pairs, "/" if is_ratio else "-"), columns, title)
    table.attrs["no_difference"] = float(is_ratio)
    return table


def _is_unbounded(problem: Problem, se: PerCombination) -> PerCombination:
    return (se >= UNKNOWN_SE) | ran_away(problem, se)


def _caution_on_unbounded(problem: Problem, is_unbounded: PerCombination) -> None:
    if not is_unbounded.any():
        return
    way_out = "confint() finds the one finite limit, with statistic=average_effect(...) or predicted_means(...)."
    way_out = way_out if problem.runaways.names else "Choose values nearer to the data with at=."
    warn(f"{is_unbounded.sum()} row(s) rest on a mean at the end of its range, and have no standard error. {way_out}")


class _Contrast(NamedTuple):
    """How two means are compared: by their difference on the scale of `link`, which may be reported as a ratio."""

    link: Link
    log_ratio_per_unit: float | None
    in_words: str
    is_linear: bool  # in the coefficients

    @classmethod
    def of(cls, request: _Request) -> _Contrast:
        outcomes, scale, family = request.outcomes, request.scale, request.design.family
        is_plain = outcomes.follows_predictor
        if scale == "ratio":
            is_logarithm = outcomes.link is LINKS["log"] and is_plain
            return cls(LINKS["log"], 1.0, "ratios", is_linear=is_logarithm)
        if request.is_on_link_scale:
            return cls(outcomes.link, None, "differences", is_linear=not outcomes.averaged)
        rate = outcomes.transform.log_ratio_per_unit if outcomes.transform else 1.0
        if scale == "difference" or rate is None:
            return cls(_IDENTITY, None, "differences", is_linear=False)
        is_of_odds = outcomes.link is LINKS["logit"] and (family.link == "logit" or outcomes.averaged)
        if family.link == "probit" and not is_of_odds:
            raise InputError(
                "A difference of probits is no ratio; leave scale at 'link', or pass 'difference' or 'ratio'."
            )
        is_linear = is_plain or (family.has_thresholds and not outcomes.averaged)
        return cls(outcomes.link, rate, "odds ratios" if is_of_odds else "ratios", is_linear)


def _smooth_means(problem: Problem, request: _Request, grid: Margins) -> tuple[Margins, Smooth]:
    """The means, and their grid. Any categories become a last column of `by`."""
    if request.is_latent:  # measured from the mean threshold, as in emmeans

        def latent(params: np.ndarray) -> np.ndarray:
            predictor = Rows(grid.X, grid.offset, None, ()).predictor(params)
            return np.asarray(predictor - params[problem.parameters.of_own].mean(axis=0))

        return grid, Smooth(problem, latent, _IDENTITY)
    cells = Rows(*grid.cells(problem.design))
    function = averaged_outcomes(request.outcomes.suited_to(cells, problem.params), cells, grid.weights, grid.firsts)
    if categories := request.outcomes.categories:
        labels = pd.concat([grid.labels] * len(categories), ignore_index=True)
        labels.insert(len(labels.columns), "category", np.repeat(categories, len(grid.labels)), allow_duplicates=True)
        grid = grid._replace(labels=labels, by=[*grid.by, "category"])
    return grid, Smooth(problem, function, request.outcomes.link)


class _Pairs(NamedTuple):
    """The positions of each pair's two means in the grid, and the number of the level of `by` that they share."""

    first: Annotated[np.ndarray, "pairs"]
    second: Annotated[np.ndarray, "pairs"]
    by_level: Annotated[np.ndarray, "pairs"]


def _pairs(grid: Margins) -> _Pairs:
    """Every two means within a level of `by`. The means of one level are consecutive."""
    starts = np.flatnonzero(~grid.labels.duplicated(grid.by)) if grid.by else np.zeros(1, int)
    spans = [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(grid.labels)])]
    count = sum(math.comb(len(span), 2) for span in spans)
    if not count:
        cause = "each level of by has" if grid.by and grid.nesting else "at= leaves"
        raise InputError(f"pairwise needs two levels of {listing(grid.factors)} or more, and {cause} one.")
    if count > _MOST_PAIRS:
        raise InputError(f"pairwise takes up to {_MOST_PAIRS:,} pairs, not {count:,}; choose levels with at=.")
    rows = [(*pair, by_level) for by_level, span in enumerate(spans) for pair in combinations(span, 2)]
    return _Pairs(*np.array(rows).T)


def _tests_by_family(
    pivots: Pivots | None, testable: np.ndarray, families: PerCombination, level: float
) -> dict[str, PerCombination]:
    """The table's columns, by the max-t method within each family. `pivots` are of the `testable`; the rest get NaN."""
    names = ("estimate", "se", "df", "lower", "upper", "p_value")
    results = np.full((len(names), len(families)), np.nan)
    for family in np.unique(families[testable]):
        assert pivots is not None
        is_member = families[testable] == family
        members = pivots.chosen(is_member)
        limits, p_values = members.jointly(level)
        results[:, testable[is_member]] = members.estimate, members.se, members.dof, *limits.T, p_values
    return dict(zip(names, results))


def _as_ratios(columns: dict[str, PerCombination], rate: float) -> dict[str, PerCombination]:
    """Turn differences of logarithms into ratios."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(rate * columns[name]) for name in ("estimate", "lower", "upper")}
    return columns | ratios | {"se": rate * columns["se"] * ratios["estimate"]}


def _pair_labels(grid: Margins, pairs: _Pairs, operator: str) -> pd.DataFrame:
    """A column that names each pair, as "a - b" or "a / b", and then the columns of `by`."""
    names = grid.labels[grid.factors].map(shown).agg(" ".join, axis=1)
    contrasts = [f"{names[a]} {operator} {names[b]}" for a, b in zip(pairs.first, pairs.second)]
    labels = grid.labels[grid.by].iloc[pairs.first].reset_index(drop=True)
    labels.insert(0, "contrast", contrasts, allow_duplicates=True)  # `_table` refuses a clash, in better words
    return labels


def _reference_grid(design: Design, factor: Any, by: Any, at: Any, is_of_fixed_part: bool) -> Margins:
    """The means' labels and combinations, with a warning if some are not estimable."""
    grid = margins(design, factor, by, at, is_of_fixed_part)
    is_lost = np.isnan(grid.X).any(axis=1)
    if is_lost.any():
        warn(
            f"{is_lost.sum()} of {len(is_lost)} means depend on an empty cell, and are NaN. Choose the levels with at=."
        )
    return grid


def _table(
    source: Source, request: _Request, grid: Margins, labels: pd.DataFrame, columns: dict[str, Any], title: str
) -> pd.DataFrame:
    """Put the results beside their labels, with notes on how they were made."""
    clashes = [name for name in labels if name in columns or list(labels).count(name) > 1]
    if clashes:
        raise InputError(f"The column {listing(clashes[:1])} has the name of a result; rename it.")
    transform = request.outcomes.transform
    table = labels.assign(**columns)
    response = transform.column if transform else request.design.response
    table.attrs.update(source.attrs, factors=grid.factors, by=grid.by, response=response)
    return Table.of(table, title, *_notes_on_grid(grid), *_notes_on_scale(request), f"Method: {source.method}")


def _notes_on_grid(grid: Margins) -> list[str]:
    """What the means average over, and what they hold fixed."""
    notes = []
    if grid.averaged:
        notes.append(f"Averaged over {', '.join(map(str, grid.averaged))}")
    if grid.held:
        notes.append(f"At {', '.join(f'{name} = {shown(value)}' for name, value in grid.held.items())}")
    return notes + [f"{inner} is nested in {', '.join(outers)}" for inner, outers in grid.nesting.items()]


def _notes_on_scale(request: _Request) -> list[str]:
    design, outcomes = request.design, request.outcomes
    notes = ["Each is a mean over the random effects"] * outcomes.averaged
    if request.scale == "link" and design.family.link != "identity":
        link = "logit" if outcomes.averaged and outcomes.categories else design.family.link
        part = (
            f", apart from the {design.zeros.argument.replace('_', ' ')}" if design.zeros and request.is_latent else ""
        )
        notes.append(f"On the link ({link}) scale{part}; scale='response' transforms them back")
    elif outcomes.transform and not outcomes.averaged:
        notes.append(f"From {outcomes.transform.centre_in_words}")
    elif design.is_transformed and not outcomes.transform:
        notes.append(f"On the scale of {design.response}")
    return notes
