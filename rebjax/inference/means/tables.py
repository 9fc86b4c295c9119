"""Marginal means and their pairwise differences, as in emmeans.

Most are linear combinations of the coefficients, so their limits are found on the link's scale. On the response's
scale the limits are transformed back, and the standard errors follow by the delta method. The others are averaged over
the reference grid on the response's scale, and get their limits from `smooth.py`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.display import Table, shown
from rebjax.design import Design
from rebjax.design.grid import Margins, Selection, margins
from rebjax.engine.contrasts import Contrasts
from rebjax.engine.outcomes import Outcomes, Rows, effects_wanted
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, listing, warn
from rebjax.families.links import LINKS, Link
from rebjax.inference.means.adjustments import Adjustment, adjustment_named, record_adjustment, tests_by_family
from rebjax.inference.means.combinations import Combinations, PerCombination, Pivots, is_testable
from rebjax.inference.means.comparisons import Compared, Comparing
from rebjax.inference.means.smooth import UNKNOWN_SE, Smooth, averaged_outcomes, ran_away
from rebjax.inference.means.sources import Source

_SCALES = ("link", "response", "original")
_SCALES_OF_PAIRS = (*_SCALES, "difference", "ratio")
_IDENTITY = LINKS["identity"]
_ROUNDING = 1e-14
_SUBJECTS = {"polynomial": "Polynomial contrasts, as {},", "own": "Contrasts, as {},"}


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
    def response(self) -> str:
        transform = self.outcomes.transform
        return transform.column if transform else self.design.response

    @property
    def in_words(self) -> str:
        """What the means are, for `rebjax.methods`."""
        means = "population-averaged " * self.outcomes.averaged + "marginal means"
        if self.scale == "link" and self.design.family.link != "identity":
            return f"{means} on the link scale"
        return means if self.is_on_link_scale else f"{means} on the response scale"

    @property
    def is_on_link_scale(self) -> bool:
        return self.scale == "link" or self.outcomes.link is _IDENTITY

    @property
    def is_latent(self) -> bool:
        """Whether it is about the linear predictor, whatever else the outcomes depend on."""
        return self.scale == "link" and not self.outcomes.averaged


def marginal_means(source: Source, selection: Selection, level: float, scale: str, random: Any) -> pd.DataFrame:
    """The table of the mean at each level of `factor` and of `by`, with an interval for each on its own."""
    problem = source.problem
    request = _Request.of(problem, scale, random, _SCALES)
    is_linear = request.outcomes.follows_predictor or (request.is_latent and not problem.design.family.has_thresholds)
    grid = margins(problem.design, selection, is_linear or request.is_latent)
    warn_of_empty_cells(grid)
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
    title = f"Marginal means with {100 * level:g}% intervals"
    table = labelled_table(source, grid, grid.labels, columns, title, _notes_on_scale(request))
    table.attrs.update(response=request.response, level=level, analysis="means", subject=request.in_words)
    return table


def pairwise(
    source: Source, selection: Selection, comparing: Comparing, level: float, adjust: str, scale: str, random: Any
) -> pd.DataFrame:
    """The table of the differences, or the ratios, of means that share a level of `by`."""
    adjustment = adjustment_named(adjust)
    problem = source.problem
    request = _Request.of(problem, scale, random, _SCALES_OF_PAIRS)
    contrast = _Contrast.of(request)
    is_ratio = contrast.log_ratio_per_unit is not None
    grid = margins(problem.design, selection, contrast.is_linear)
    warn_of_empty_cells(grid)
    if contrast.is_linear:
        compared = comparing.on(grid, "/" if is_ratio else "-")
        _require_origin(problem.design, compared)
        pivots, testable = linear_pivots(source, grid, compared)
    else:
        grid, of_means = _smooth_means(problem, request, grid)
        compared = comparing.on(grid, "/" if is_ratio else "-")
        smooth = Smooth(problem, of_means.function, of_means.link, compared.weights, contrast.link)
        if contrast.link is LINKS["log"] and (smooth.at_fit <= 0).any():
            raise InputError("A ratio needs means above zero. Use scale='difference'.")
        testable = np.flatnonzero(smooth.fit_gradients.any(axis=1) | smooth.is_unbounded)
        pivots = source.smooth_pivots(smooth).chosen(testable)

    columns = tested_columns(source, pivots, testable, compared.family, adjustment, level)
    if contrast.log_ratio_per_unit is not None:
        columns = _as_ratios(columns, contrast.log_ratio_per_unit)
    subject = _SUBJECTS.get(comparing.kind, "Pairwise {}").format(contrast.in_words)
    notes = [*comparing.notes(grid), *_notes_on_scale(request)]
    title = f"{subject} with {100 * level:g}% {adjustment.intervals}"
    table = labelled_table(source, grid, compared.labels, columns, title, notes)
    table.attrs.update(response=request.response, no_difference=float(is_ratio), level=level)
    record_adjustment(table, adjust, compared.family)
    table.attrs.update(analysis="comparisons", subject=f"{comparing.in_words(contrast.in_words)} {request.in_words}")
    return table


def as_contrasts(design: Design, selection: Selection, comparing: Comparing) -> Contrasts:
    """The comparisons, as weights on the coefficients. Each is named with its level of `by`."""
    grid = margins(design, selection)
    compared = comparing.on(grid)
    _require_origin(design, compared)
    names = compared.labels.map(shown).agg(", ".join, axis=1)
    L = _combinations_of(grid, compared)
    if (is_lost := ~is_testable(L)).any():
        raise InputError(f"{listing(names[is_lost])} depends on an empty cell, or is always 0. Choose levels with at=.")
    if not np.allclose(compared.weights @ grid.offset, 0):
        raise InputError("These means differ in their offset, so their difference is no contrast of the coefficients.")
    return Contrasts.of({name: dict(zip(design.columns, row)) for name, row in zip(names, L)})


def _require_origin(design: Design, compared: Compared) -> None:
    if design.family.has_thresholds and not compared.are_differences:
        raise InputError("An ordinal model's latent scale has no origin, so each contrast's weights must add up to 0.")


def linear_pivots(source: Source, grid: Margins, compared: Compared) -> tuple[Pivots | None, np.ndarray]:
    """The pivots of the comparisons that can be tested, and the positions of those."""
    L = _combinations_of(grid, compared)
    testable = np.flatnonzero(is_testable(L))
    if not len(testable):
        return None, testable
    pivots = source.pivots(L[testable])
    return pivots._replace(estimate=pivots.estimate + (compared.weights @ grid.offset)[testable]), testable


def _combinations_of(grid: Margins, compared: Compared) -> Combinations:
    """The comparisons' weights on the coefficients. What cancels but for rounding is made zero."""
    L = compared.weights @ grid.X
    return np.where(np.abs(L) < _ROUNDING * (abs(compared.weights) @ np.abs(grid.X)), 0, L)


def tested_columns(
    source: Source,
    pivots: Pivots | None,
    testable: np.ndarray,
    families: PerCombination,
    adjustment: Adjustment,
    level: float,
) -> dict[str, PerCombination]:
    """A comparison without a standard error is a family of its own, so that it spoils no other."""
    is_unbounded = np.zeros(len(families), bool)
    is_unbounded[testable] = pivots is not None and _is_unbounded(source.problem, pivots.se)
    families = np.where(is_unbounded, -1 - np.arange(len(families)), families)
    columns = bounded_columns(source.problem, tests_by_family(pivots, testable, families, adjustment, level))
    return {name: column for name, column in columns.items() if name != "df" or source.shows_df}


def bounded_columns(problem: Problem, columns: dict[str, PerCombination]) -> dict[str, PerCombination]:
    """Blank what the rows that rest on an infinite estimate cannot have, and warn of them."""
    is_unbounded = _is_unbounded(problem, columns["se"])
    _caution_on_unbounded(problem, is_unbounded)
    blanks = {"se": np.nan, "lower": -np.inf, "upper": np.inf, "p_value": np.nan}
    return {name: np.where(is_unbounded, blanks.get(name, values), values) for name, values in columns.items()}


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


def _as_ratios(columns: dict[str, PerCombination], rate: float) -> dict[str, PerCombination]:
    """Turn differences of logarithms into ratios."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(rate * columns[name]) for name in ("estimate", "lower", "upper")}
    return columns | ratios | {"se": rate * columns["se"] * ratios["estimate"]}


def warn_of_empty_cells(grid: Margins, what: str = "means") -> None:
    is_lost = np.isnan(grid.X).any(axis=1)
    if is_lost.any():
        warn(f"{is_lost.sum()} of {len(is_lost)} {what} depend on an empty cell, and are NaN. Choose levels with at=.")


def labelled_table(
    source: Source, grid: Margins, labels: pd.DataFrame, columns: dict[str, Any], title: str, notes: list[str]
) -> pd.DataFrame:
    """Put the results beside their labels, with notes on how they were made."""
    clashes = [name for name in labels if name in columns or list(labels).count(name) > 1]
    if clashes:
        raise InputError(f"The column {listing(clashes[:1])} has the name of a result; rename it.")
    table = labels.assign(**columns)
    table.attrs.update(source.attrs, factors=grid.factors, by=grid.by)
    table.attrs["averaged"] = _averaged_in_words(grid)
    return Table.of(table, title, *_notes_on_grid(grid), *notes, f"Method: {source.method}")


def _averaged_in_words(grid: Margins) -> str:
    return f"over {', '.join(map(str, grid.averaged))}{grid.weighting}" if grid.averaged else ""


def _notes_on_grid(grid: Margins) -> list[str]:
    """What the means average over, and what they hold fixed."""
    notes = []
    if grid.averaged:
        notes.append(f"Averaged {_averaged_in_words(grid)}")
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
