"""Sort many responses into *blocks*, each of which shares one plan.

A block's plan comes from a *pilot*: a made-up response, whose fit sets the units and the start of the searches. So no
response's result depends on the others. Responses with their own missing rows or weights are dealt with in two ways:

- Where the model class allows it, they share a *reweighted* block, whose design is weighted afresh for each of them.
  A missing row has the weight zero.
- Otherwise each distinct pattern is a block of its own, on its own rows.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.design import Design
from rebjax.design.basis import independent_columns
from rebjax.design.build import on_rows
from rebjax.engine.planning import prepare, prepare_pilot
from rebjax.engine.problem import Problem
from rebjax.errors import DataError
from rebjax.many.table import Responses
from rebjax.models import Model
from rebjax.models.estimates import NOT_CONVERGED, RANK_DEFICIENT

_PILOTS = 20  # that are tried, until one can be fitted
_PILOT_EFFECT = 0.5  # a standard deviation, on the link's scale
_LEVEL_STEP = 1.5  # on a log scale, between the pilots for responses of different sizes
_ENOUGH_FOR_A_PLAN = 500  # responses with one pattern, which its faster solver then repays
_ROUNDING = 100 * np.finfo(float).eps
_LEAST_INFORMATION = 1e-3  # the share of X'X that a reweighted response must keep in every direction

Members = Annotated[np.ndarray, "n"]
"""Positions among all the responses."""


class Data(NamedTuple):
    """Some of a block's responses, in its standard units and its layout's rows."""

    y: Annotated[np.ndarray, "rows n"]
    weights: Annotated[np.ndarray, "rows n"] | None  # relative to the pilot's, in a reweighted block


class Removed(NamedTuple):
    """What was taken out of each response on the way to `Data`."""

    gamma: Annotated[np.ndarray, "p n"]
    mean_weight: Annotated[np.ndarray, "n"] | float
    deviance: Annotated[np.ndarray, "n"] | float


@dataclass(frozen=True, eq=False)
class Block:
    responses: Responses
    members: Members
    rows: Annotated[np.ndarray, "n_rows"]  # of the whole design
    problem: Problem
    is_reweighted: bool = False

    def in_parts(self, size: int) -> Iterator[Block]:
        """The same block, with at most so many responses at a time."""
        for first in range(0, len(self.members), size):
            yield replace(self, members=self.members[first : first + size])

    def data(self) -> tuple[Data, Removed]:
        """A Gaussian response loses its least-squares fit first, so that single precision keeps its digits."""
        problem, layout = self.problem, self.problem.layout
        rows = self.rows[problem.source]
        values = self.responses.values[np.ix_(self.members, rows)].T
        if self.is_reweighted:
            values = np.where(np.isnan(values), np.nanmean(values[layout.real], axis=0), values)
        y = (values - problem.origin[problem.source, None]) / problem.row_scales[problem.source, None]
        y *= layout.mask[:, None]
        gamma = np.asarray(problem.model.origin(problem.fitted.estimate._replace(gamma=layout.x.T @ y)))
        size = np.abs(y).max(axis=0)
        y -= layout.x @ gamma
        y *= np.abs(y).max(axis=0) > _ROUNDING * size  # an exact fit leaves only rounding, which must not be fitted
        if not self.is_reweighted:
            return Data(_rounded(problem.design, y), None), Removed(gamma, 1.0, 0.0)

        weights = self.responses.weights(self.members)[:, rows].T * layout.mask[:, None]
        weights /= problem.design.trials[problem.source, None]
        if not problem.design.is_additive:
            return Data(_rounded(problem.design, y * weights), weights), Removed(gamma, 1.0, 0.0)
        is_present = weights > 0
        mean_weight = 1.0 if problem.design.family.knows_variances else weights.sum(axis=0) / is_present.sum(axis=0)
        weights /= mean_weight
        # The deviance holds the log of each row's unit. A missing row has none, and a weighted one another.
        log_units = np.log(problem.row_scales[problem.source, None] ** 2)
        change = np.where(is_present, -np.log(np.where(is_present, weights, 1)), -log_units)
        return Data(y * np.sqrt(weights), weights), Removed(gamma, mean_weight, np.asarray(layout.mask) @ change)


def _rounded(design: Design, y: np.ndarray) -> np.ndarray:
    return y.round() if design.family.is_discrete else y


class Partition(NamedTuple):
    blocks: list[Block]
    refused: dict[int, int]  # the status of each response whose rows cannot support the model


def partition(responses: Responses, members: Members, whole: Problem, reweights: bool) -> Partition:
    """Sort these responses into blocks. `whole` is a pilot's fit to the whole design."""
    design, reml = responses.design, whole.layout.structure.reml
    levels = _levels(responses, members)
    by_pattern: dict[tuple[float, bytes], list[int]] = defaultdict(list)
    has_own = np.isnan(responses.values).any(axis=1)[members] | (responses.own_weights is not None)
    for level in np.unique(levels[~has_own]):
        by_pattern[level, b""] = list(members[~has_own & (levels == level)])
    for level, member in zip(levels[has_own], members[has_own]):
        by_pattern[level, responses.weights(member).tobytes()].append(member)

    result = Partition([], {})
    to_reweight: dict[float, list[int]] = defaultdict(list)
    for (level, pattern), own in by_pattern.items():
        weights = responses.weights(own[0])
        is_rare = bool(pattern) and len(own) < _ENOUGH_FOR_A_PLAN
        if reweights and is_rare and whole.model.takes_row_weights and _keeps_the_design(whole, weights > 0):
            to_reweight[level] += own
        elif not pattern and level == 0:
            result.blocks.append(Block(responses, np.array(own), np.arange(len(design.y)), whole))
        else:
            add_block(result, responses, np.array(own), reml, level)
    for level, own in to_reweight.items():
        with_weights = replace(design, weights=_pilot_weights(responses, np.array(own)))
        problem = pilot(with_weights, reml, level)
        result.blocks.append(Block(responses, np.sort(own), np.arange(len(design.y)), problem, is_reweighted=True))
    return result


def add_block(result: Partition, responses: Responses, members: Members, reml: bool, level: float | None) -> None:
    """For responses of one pattern, on their own rows. A lone one, or one without a `level`, is its own pilot."""
    rows = np.flatnonzero(responses.weights(members[0]))
    if len(rows) < 2 or len(independent_columns(responses.design.X[rows])) < len(responses.design.columns):
        result.refused.update(dict.fromkeys(members, RANK_DEFICIENT))
        return
    try:
        design = design_of(responses, members[0])
        if level is None or len(members) == 1:
            problem = _measured_from_zero(prepare(design, reml))
        else:
            problem = pilot(design, reml, level)
    except DataError:
        result.refused.update(dict.fromkeys(members, NOT_CONVERGED))
    else:
        result.blocks.append(Block(responses, members, rows, problem))


def design_of(responses: Responses, member: int) -> Design:
    """One response's own, on the rows that it has."""
    weights = responses.weights(member)
    has_weights = responses.own_weights is not None or responses.design.weights is not None
    design = replace(responses.design, response=str(responses.names[member]), y=responses.values[member])
    return on_rows(replace(design, weights=weights if has_weights else None), np.flatnonzero(weights))


def pilot(design: Design, reml: bool, level: float = 0.0) -> Problem:
    """The fit of a made-up response whose linear predictor is about this level, apart from any offset."""
    family, generator = design.family, np.random.default_rng(0)
    offset = design.offset if design.is_additive else design.offset - np.log(np.mean(np.exp(design.offset)))
    unit = design.mean_weight**-0.5 if family.knows_variances else 1.0
    failures = []
    for _ in range(_PILOTS):
        predictor = level + family.typical_level + offset
        for grouping in design.levels:
            columns = grouping.Z / np.sqrt(np.mean(grouping.Z**2, axis=0))
            effects = generator.normal(0, _PILOT_EFFECT * unit, (len(grouping.labels), columns.shape[1]))
            predictor = predictor + (columns * effects[grouping.codes]).sum(axis=1)
        precisions = design.trials if design.roots is None else (design.roots / unit) ** 2
        drawn = family.draw_on_host(generator, predictor, precisions, tuple(map(np.array, family.typical_own)))
        try:
            return _measured_from_zero(prepare_pilot(replace(design, y=design.per_count * drawn), reml))
        except DataError as error:
            failures.append(error)
    raise failures[0]


def _measured_from_zero(problem: Problem) -> Problem:
    """Not from the pilot's X beta, beside which a much smaller response would be lost to rounding."""
    if not problem.design.is_additive:
        return problem
    return replace(problem, origin=problem.design.offset, units=problem.units._replace(origin=0 * problem.units.origin))


def _levels(responses: Responses, members: Members) -> Annotated[np.ndarray, "n"]:
    """Under a log link, each response's rounded log mean. No pilot of counts has a mean below 1."""
    family = responses.design.family
    if family.bounds != (0, np.inf):
        return np.zeros(len(members))
    log_means = np.log(np.nanmean(responses.values[members], axis=1))
    return np.asarray(_LEVEL_STEP * np.round(log_means / _LEVEL_STEP).clip(min=0 if family.is_discrete else None))


def _keeps_the_design(whole: Problem, is_present: Annotated[np.ndarray, "N"]) -> bool:
    """Whether so much is left of the design that the checks of the whole still hold for these rows."""
    if is_present.all():
        return True
    design, lost = whole.design, np.asarray(whole.layout.x)[whole.position[~is_present]]
    p = lost.shape[1]
    for level in design.levels:
        n_units = np.count_nonzero(np.bincount(level.codes, is_present))
        has_spare_rows = is_present.sum() > n_units * max(len(level.columns), 1) + p
        if n_units < min(len(level.labels), p + 2) or not has_spare_rows:
            return False
    if any(submodel.lost_columns(is_present) for submodel in design.submodels):
        return False
    return bool(np.linalg.eigvalsh(lost.T @ lost).max(initial=0) < 1 - _LEAST_INFORMATION)


def _pilot_weights(responses: Responses, members: Members) -> np.ndarray | None:
    """Precisions are made unequal, so that the pilot gets a solver for any weights."""
    design = responses.design
    if design.family.knows_variances and responses.own_weights is not None:
        weights = responses.weights(members)
        return np.median(weights[weights > 0]) * np.linspace(1, 1.1, len(design.y))
    if design.is_additive:
        return design.trials * np.linspace(1, 1.1, len(design.y))
    if responses.own_weights is None:
        return design.weights
    weights = responses.weights(members)
    return np.full(len(design.y), np.ceil(weights[weights > 0].mean()))


def reweighted(model: Model, weights: Annotated[np.ndarray, "rows 1"] | None) -> Model:
    """The model for one response of a block."""
    return model if weights is None else model.reweighted(weights[:, 0])
