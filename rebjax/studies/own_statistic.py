"""A user's statistic as further terms of a study, with its true values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats
from rebjax.engine.evaluators import Traced, blank_state, shared_arrays
from rebjax.engine.kernels import view_of
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Shared, State
from rebjax.engine.statistic import Statistic, prepare_statistic
from rebjax.errors import InputError, among, listing
from rebjax.inference.intervals.scales import Rescaled, range_of, ratios_in
from rebjax.runtime.backend import cast, on_host
from rebjax.runtime.program import Program
from rebjax.studies.process import StudyInputs
from rebjax.studies.scenario import FittedScenario


@dataclass(frozen=True, eq=False)
class OwnStatistic:
    statistic: Statistic
    truth: Annotated[np.ndarray, "columns"]
    scenario: FittedScenario
    dtype: np.dtype
    transforms: bool = False  # it gives its columns on the scales of `Rescaled`

    @classmethod
    def of(cls, function: Any, truth: Any, scenario: FittedScenario, dtype: np.dtype) -> OwnStatistic:
        """Without a `truth`, it is the function's value at the true parameters."""
        if getattr(function, "predicts", False):
            raise InputError("A cluster's own mean differs in every data set, so it has no one true value to cover.")
        problem = scenario.problem
        taken = ["ratio"] * problem.layout.structure.intercept_only
        options: dict[str, Any] = {"dtype": dtype, "draws_effects": False, "taken": taken, "quiet": True}
        statistic = prepare_statistic(function, problem, "statistic", **options)
        if not isinstance(statistic.evaluator, Traced):
            raise InputError(
                "A study runs its statistic on the device, and JAX cannot trace this one. Write it with jax.numpy, "
                "without Python branches on values."
            )
        return cls(statistic, _true_values(truth, statistic, scenario), scenario, dtype)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.statistic.columns

    @cached_property
    def is_smooth(self) -> Annotated[np.ndarray, "columns"]:
        return self.statistic.depends_on_params_alone(self.scenario.problem)

    @cached_property
    def function(self) -> _FromTruth:
        """As `Fit.confint` takes it."""
        problem = self.scenario.problem
        span, is_ratio = range_of(self.statistic, problem), ratios_in(self.statistic, problem)
        return _FromTruth(self.statistic, span, is_ratio, self.transforms, self.scenario.true_origin, self.is_smooth)

    def added_to(self, inputs: StudyInputs) -> StudyInputs:
        """With a view of each data set in the user's own units."""
        problem, evaluator = self.scenario.problem, self.statistic.evaluator
        assert isinstance(evaluator, Traced)
        program, bounds = evaluator.for_kernel, np.tile(np.array(self.statistic.bounds)[:, None], len(self.columns))
        if self.transforms:
            program, bounds = self._transformed(program), self.function.bounds
        units = problem.units._replace(origin=self.scenario.true_origin)
        origin = self.scenario.response_origin(self.scenario.params)
        view = view_of(problem, program)._replace(units=units, origin=origin)
        return inputs._replace(view=view, blank=blank_state(problem), bounds=np.hstack([inputs.bounds, bounds]))

    def _transformed(self, program: Program) -> Program:
        def values(shared: Shared, state: State) -> Floats:
            return self.function.forward(program(shared, state))[0].astype(self.dtype)

        problem = self.scenario.problem
        with on_host(self.dtype):
            return Program.trace(values, *cast((shared_arrays(problem), blank_state(problem)), self.dtype))

    def on(self, scenario: FittedScenario, transforms: bool) -> OwnStatistic:
        """For the same design, which may be fitted by another criterion."""
        return replace(self, scenario=scenario, transforms=transforms)


@dataclass(frozen=True, eq=False)
class _FromTruth(Rescaled):
    """Of parameters whose coefficients are measured from the truth."""

    origin: Annotated[np.ndarray, "parameters"]
    is_smooth: Annotated[np.ndarray, "columns"]

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool = False) -> np.ndarray:
        return super().on_params(problem, params + self.origin, gradient)

    def depends_on_params_alone(self, problem: Problem) -> np.ndarray:
        return self.is_smooth


def _true_values(truth: Any, statistic: Statistic, scenario: FittedScenario) -> Annotated[np.ndarray, "columns"]:
    problem, columns = scenario.problem, statistic.columns
    if callable(truth):
        truth = truth(pd.Series(scenario.truth(), problem.parameters.names))
    of_parameters = statistic.on_params(problem, scenario.truth()[None])[0]
    values = np.where(statistic.depends_on_params_alone(problem), of_parameters, np.nan)
    try:
        if isinstance(truth, Mapping | pd.Series):
            names = among(list(truth.keys()), columns, "truth", "column of the statistic")
            values[[columns.index(name) for name in names]] = [truth[name] for name in names]
        elif truth is not None:
            values = np.array(truth, float).reshape(len(columns))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"truth must give a number for each of {listing(columns)}, not {truth!r}.") from error
    if lacking := [name for name, value in zip(columns, values) if not np.isfinite(value)]:
        raise InputError(f"The true parameters give {listing(lacking)} no value. Pass its true value as truth=.")
    return values
