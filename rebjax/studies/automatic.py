"""The coverage of `Fit.confint`. The device simulates and bootstraps, and the host applies the rule that users get."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import jax
import numpy as np

from rebjax.engine.planning import by_reml
from rebjax.engine.problem import Problem
from rebjax.errors import InputError
from rebjax.inference.diagnosis import Diagnosis
from rebjax.inference.interval import holding_estimates
from rebjax.inference.intervals.rule import decide
from rebjax.inference.policy import Recipe, scheme_for_statistics
from rebjax.inference.terms import FitBatch, Function, Terms
from rebjax.models import Demand
from rebjax.models.base import Runaways
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.runtime.backend import cast
from rebjax.runtime.device import Job
from rebjax.runtime.local import Chunk
from rebjax.runtime.schedule import chunks, collect
from rebjax.runtime.settings import Settings
from rebjax.studies.kernel import simulate_tile, with_ratio
from rebjax.studies.own_statistic import OwnStatistic
from rebjax.studies.process import StudyInputs
from rebjax.studies.scenario import FittedScenario

_BLOCK_FLOATS, _LARGEST_BLOCK = 2**24, 256


class _Ratio:
    """The further term of `with_ratio`."""

    columns, bounds, can_change = ("ratio",), np.array([[0], [np.inf]]), False

    def depends_on_params_alone(self, problem: Problem) -> np.ndarray:
        return np.ones(1, bool)

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool = False) -> np.ndarray:
        ratio, p = np.asarray(with_ratio(problem.layout, params.T))[-1], problem.parameters.n_fixed
        if not gradient:
            return ratio[:, None]
        slopes = np.zeros_like(params)
        slopes[:, p], slopes[:, p + 1] = 1 / params[:, p + 1], -ratio / params[:, p + 1]
        return slopes[:, None]


def terms_of(problem: Problem, *functions: Function) -> Terms:
    """The terms that a study scores."""
    return Terms(problem, (_Ratio(), *functions) if problem.layout.structure.intercept_only else functions)


def block_size(problem: Problem) -> int:
    """How many data sets the host takes at a time."""
    return int(np.clip(_BLOCK_FLOATS // problem.model.footprint(Demand(), by_products=True), 1, _LARGEST_BLOCK))


def inputs_of(scenario: FittedScenario, own: OwnStatistic | None, seed: int, dtype: np.dtype) -> StudyInputs:
    inputs = scenario.inputs(seed, dtype)
    return inputs if own is None else own.added_to(inputs)


def simulated(scenario: FittedScenario, seed: int, span: range, settings: Settings) -> FitBatch:
    """These data sets of a study, with their fits."""
    return _with_estimates(scenario, None, seed, span, settings)[0]


def _with_estimates(
    scenario: FittedScenario, own: OwnStatistic | None, seed: int, span: range, settings: Settings
) -> tuple[FitBatch, Annotated[np.ndarray, "n terms"]]:
    """The same, and the estimates of all the study's terms."""
    inputs, problem = inputs_of(scenario, own, seed, settings.dtype), scenario.problem
    widest = 16 if settings.hardware.is_cpu else _LARGEST_BLOCK
    tile = settings.tile(problem.model.footprint(Demand(), False), widest)
    job = Job(simulate_tile, inputs, tile, settings.dtype, feed=scenario.feed(span.stop, seed))
    outputs = jax.tree.map(lambda values: np.moveaxis(values, 0, -1), cast(collect(job, span, settings), float))
    model = replace(problem.model, layout=inputs.plan.model.layout)  # which measures from the truth
    fits = FitBatch(
        replace(problem, model=model, units=inputs.units, runaways=Runaways()), outputs["response"], outputs["estimate"]
    )
    terms = with_ratio(problem.layout, inputs.units.params(fits.vector))
    return fits, np.vstack([terms, outputs.get("statistic", terms[:0])]).T


@dataclass(frozen=True, eq=False)
class RuleCell:
    """One scenario under one method of `Fit.confint`."""

    scenario: FittedScenario
    own: OwnStatistic | None
    method: str
    level: float
    seed: int
    settings: Settings
    bootstrap: Callable[[FittedScenario, OwnStatistic | None, Recipe], Job]

    def __post_init__(self) -> None:
        if self.own and self.method != "auto" and not self.own.is_smooth.all():
            raise InputError(
                f"{self.method!r} needs a smooth function of the parameters alone, which the statistic is not. "
                "Use 'auto', or a scheme."
            )

    def estimates(self, span: range) -> np.ndarray:
        return _with_estimates(self.scenario, self.own, self.seed, span, self._quiet)[1]

    def parts(self, spans: Sequence[range]) -> Generator[Chunk, None, None]:
        """Blocks start at multiples of their size, so a resumed study forms the same ones."""
        size = block_size(self.scenario.problem)
        for span in spans:
            for start in range(span.start - span.start % size, span.stop, size):
                block = range(max(start, span.start), min(start + size, span.stop))
                yield block.start, self._block(block)

    @property
    def _quiet(self) -> Settings:
        return replace(self.settings, progress=False)

    def _block(self, span: range) -> dict[str, np.ndarray]:
        given, is_auto = self.scenario, self.method == "auto"
        scenario = replace(given, problem=by_reml(given.problem)) if is_auto else given
        own = self.own and self.own.on(scenario, transforms=False)
        everything, estimates = _with_estimates(scenario, own, self.seed, span, self._quiet)
        fitted = np.flatnonzero(everything.estimate.status < NOT_CONVERGED)
        rescaled = own and own.on(scenario, transforms=is_auto)
        terms = terms_of(everything.problem, *([rescaled.function] if rescaled else []))
        limits, failed = np.full((len(span), len(terms.names), 2), np.nan), np.zeros(len(span))

        def resample(own: OwnStatistic | None, recipe: Recipe, needed: np.ndarray) -> np.ndarray:
            ends, is_needed = np.full(limits.shape, np.nan), np.isin(np.arange(len(span)), fitted[needed])
            with chunks(self.bootstrap(scenario, own, recipe), runs_of(is_needed, span.start), self._quiet) as parts:
                for first, part in parts:
                    rows = slice(first - span.start, first - span.start + len(part["intervals"]))
                    ends[rows], failed[rows] = part["intervals"][:, 0], np.maximum(failed[rows], part["failed_refits"])
            return np.moveaxis(ends[fitted], 0, -1)

        if len(fitted):
            diagnosis = Diagnosis(everything.chosen(fitted), terms)
            verdict = decide(self.method, diagnosis, self.level, partial(resample, rescaled))
            limits[fitted] = np.moveaxis(verdict.limits, -1, 0)
        if rescaled:
            of_statistic = limits[:, -len(rescaled.columns) :]
            of_statistic[...] = rescaled.function.back(of_statistic.swapaxes(1, 2)).swapaxes(1, 2)
        estimates = estimates if scenario.problem is given.problem else self.estimates(span)
        limits = holding_estimates(limits, estimates)
        if len(fitted) and (rough := np.flatnonzero(~terms.smooth)).size:  # as in `Fit.confint`
            plain = resample(own, Recipe(scheme_for_statistics(scenario.problem.model), "percentile"), fitted >= 0)
            limits[np.ix_(fitted, rough)] = np.moveaxis(plain[rough], -1, 0)
        outputs = {"estimate": estimates, "intervals": limits[:, None], "failed_refits": failed}
        return outputs | {"bootstrap_bias": np.full(estimates.shape, np.nan)}


def runs_of(flags: np.ndarray, first: int = 0) -> list[range]:
    """The spans in which the flags are true, counted from `first`."""
    edges = (first + np.flatnonzero(np.diff(flags, prepend=False, append=False))).tolist()
    return [range(a, b) for a, b in zip(edges[::2], edges[1::2])]
