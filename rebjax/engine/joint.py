"""Several models on the same resamples, with a statistic of them all.

Each model draws for itself, from the same random numbers. A scheme that draws by cluster then treats their clusters
alike. One that copies rows numbers them by their places in a layout, whose order follows the response. So every model
is handed the first one's order.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, Integers, PyTree, namespace
from rebjax.engine import core
from rebjax.engine.evaluators import Hosted, Traced, blank_state, observed_state, shared_arrays
from rebjax.engine.kernels import Inputs, Outputs, Replicates, traced_statistic, view_of
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Replicate, State
from rebjax.engine.returned import distinct
from rebjax.engine.run import Run, Status, Table, columns_of
from rebjax.engine.statistic import Statistic, default_name, hidden_parts, require_one_function, warn_if_hosted
from rebjax.engine.tracing import Call, build_evaluator
from rebjax.errors import DataError, InputError, SchemeError, listing, warn
from rebjax.models.estimates import NOT_CONVERGED, may_be_infinite
from rebjax.runtime.backend import cast
from rebjax.runtime.program import Program
from rebjax.runtime.schedule import collect
from rebjax.schemes import Scheme
from rebjax.schemes.copying import Copying


class JointState(NamedTuple):
    """One replicate of every model. To an evaluator it is a `State`."""

    params: Annotated[Floats, "parameters"]  # of all the models, in turn
    each: tuple[State, ...]

    @classmethod
    def of(cls, states: Sequence[State]) -> JointState:
        return cls(namespace(states[0].params).concatenate([state.params for state in states]), tuple(states))

    @property
    def y(self) -> Floats:
        return self.each[0].y


@dataclass(eq=False)
class _JointCall(Call):
    """The user's function, with a `Replicate` for each model."""

    problems: Sequence[Problem] = ()

    def result(self, shared: PyTree, state: Any) -> Any:
        edges = np.cumsum([0, *(len(problem.params) for problem in self.problems)])
        replicates = [
            Replicate(problem.parameters, own, own_state._replace(params=state.params[first:end]), self.hidden)
            for problem, own, own_state, first, end in zip(self.problems, shared, state.each, edges, edges[1:])
        ]
        return self.function(*replicates)


@dataclass(frozen=True, eq=False)
class JointRun:
    """Like a `Run`, it holds no replicates. Its runs share their scheme, seed and settings."""

    runs: tuple[Run, ...]
    statistic: Statistic | None = None

    @property
    def problems(self) -> list[Problem]:
        return [run.problem for run in self.runs]

    @property
    def _shared(self) -> PyTree:
        return tuple(map(shared_arrays, self.problems))

    def _state(self, of_problem: Callable[[Problem], State]) -> Any:
        return JointState.of([of_problem(problem) for problem in self.problems])

    def prepared(self, function: Any, argument: str, taken: Collection[str]) -> Statistic:
        """As `prepare_statistic`, for a function with an argument for each model."""
        require_one_function(function, argument, n_arguments=len(self.runs))
        state = self._state(blank_state if argument == "derive" else observed_state)
        hidden = hidden_parts(argument, draws_effects=False)
        call = _JointCall(function, self.problems[0].parameters, hidden, problems=self.problems)
        dtype = np.dtype(np.float64) if argument == "derive" else self.runs[0].settings.dtype
        evaluator, columns, _ = build_evaluator(call, self._shared, state, dtype, default_name(function, argument))
        warn_if_hosted(evaluator, argument)
        observed = evaluator.at(self._shared, state)
        bounds = getattr(function, "bounds", (-np.inf, np.inf))
        return Statistic(evaluator, argument, distinct(columns, taken), observed, bounds)

    def on_params(self, function: Statistic, params: Annotated[np.ndarray, "n parameters"]) -> Table:
        """The values of a derived function."""
        assert function.evaluator is not None
        values = np.full((len(params), len(function.columns)), np.nan)
        function.evaluator.on_params(self._shared, self._state(blank_state), params, None, values)
        return np.where(np.isfinite(params).all(axis=1, keepdims=True), values, np.nan)

    def under(self, scheme: Scheme) -> JointRun:
        return replace(self, runs=tuple(run.under(scheme) for run in self.runs))

    def replicates(self, span: range) -> tuple[Table, Status]:
        """Every model's parameters and then the statistic. A replicate fails if any model's refit does."""
        lead, evaluator = self.runs[0], self.statistic and self.statistic.evaluator
        views = [None if evaluator is None else view_of(problem, None) for problem in self.problems]
        inputs = tuple(Inputs(_in_order_of(lead, run), view) for run, view in zip(self.runs, views))
        program = evaluator.for_kernel if isinstance(evaluator, Traced) else None
        kernel = _JointReplicates(tuple(run.scheme for run in self.runs))
        footprint = sum(run.footprint(by_products=evaluator is not None) for run in self.runs)
        finish = partial(_finish, self.problems, evaluator if isinstance(evaluator, Hosted) else None)
        settings = lead.settings.usable()
        job = settings.job(kernel, (inputs, program), footprint, len(span), finish=finish, finish_at_home=True)
        return collect(job, span, settings, lead.choice.name)


def _in_order_of(lead: Run, run: Run) -> core.Plan:
    """The run's plan. A scheme that copies rows takes them in the order of the leading run's layout."""
    plan = run.plan()
    if not isinstance(run.scheme, Copying):
        return plan
    residuals, tree = plan.pools
    rows = run.problem.position[lead.problem.source[lead.problem.layout.real]]
    return plan._replace(pools=(residuals, tree._replace(sources=(*tree.sources[:-1], rows.astype(np.int32)))))


@dataclass(frozen=True)
class _JointReplicates:
    """The kernel."""

    schemes: tuple[Scheme, ...]

    @property
    def takes_numpy(self) -> bool:
        return all(scheme.draws_with_numpy for scheme in self.schemes)

    def __call__(self, inputs: tuple[tuple[Inputs, ...], Program | None], numbers: Integers) -> Outputs:
        of_models, program = inputs
        each = [Replicates(scheme)(own, numbers) for scheme, own in zip(self.schemes, of_models)]
        if program is None:
            return {"each": each}
        state = JointState.of([outputs.pop("state") for outputs in each])
        shared = tuple(own.view.shared for own in of_models if own.view)
        return {"each": each, "statistic": traced_statistic(program, shared, state)}


def _finish(problems: Sequence[Problem], hosted: Hosted | None, outputs: Outputs) -> tuple[Table, Status]:
    statuses = np.stack([own["status"] for own in outputs["each"]])
    worst = statuses.max(axis=0)
    status = np.where((worst < NOT_CONVERGED) & may_be_infinite(statuses).any(axis=0), statuses.min(axis=0), worst)
    params = np.hstack([columns_of(problem, None, own) for problem, own in zip(problems, outputs["each"])])
    values = outputs.get("statistic", params[:, :0])
    if hosted is not None:
        states: Any = JointState(params.copy(), cast(tuple(own["state"] for own in outputs["each"]), np.float64))
        shared: Any = tuple(map(shared_arrays, problems))
        values = hosted.on_states(shared, states)
    return np.where(status[:, None] < NOT_CONVERGED, np.hstack([params, values]), np.nan), status


def require_joint(runs: Sequence[Run]) -> None:
    """Refuse a scheme, or models, for which the same random numbers would not give the same resample."""
    lead, first = runs[0], runs[0].problem.design
    if not (lead.scheme.draws_by_cluster or isinstance(lead.scheme, Copying)):
        raise SchemeError(
            f"{lead.choice.name!r} draws each model's responses apart from the others'. For several models, use a "
            "scheme of cases, such as 'cluster', or 'wild'."
        )
    for design in (run.problem.design for run in runs[1:]):
        ours, theirs = first.levels[0], design.levels[0]
        if not ours.labels.equals(theirs.labels):
            odd = ours.labels.symmetric_difference(theirs.labels, sort=False)
            fault = f"only one of them has {listing(odd, 3)}" if len(odd) else "theirs stand in different orders"
            raise DataError(
                f"The models must have the same outermost clusters, and of {ours.name!r} and {theirs.name!r} "
                f"{fault}. Fit them to the same clusters of one frame."
            )
        has_same_rows = first.index.equals(design.index)
        if has_same_rows and ours.name != theirs.name and not np.array_equal(ours.codes, theirs.codes):
            raise DataError(
                f"The models must have the same outermost clusters, and {ours.name!r} and {theirs.name!r} group the "
                "rows differently."
            )
        is_same = len(first.levels) == len(design.levels) and has_same_rows
        is_same = is_same and all(np.array_equal(a.codes, b.codes) for a, b in zip(first.levels, design.levels))
        if not (is_same or lead.scheme.draws_by_cluster):
            raise InputError(
                f"{lead.choice.name!r} draws within the clusters, so the models must have the same rows, in the same "
                "order, and the same grouping factors. Fit them to the same rows, or use 'cluster'."
            )
    if len({run.scheme for run in runs}) > 1 and lead.scheme.draws_by_cluster:
        raise DataError("The models' data put the clusters into different strata. Fit them to one frame.")
    if not lead.scheme.resamples_cases:
        _caution_on_responses_as_covariates([run.problem for run in runs])


def _caution_on_responses_as_covariates(problems: Sequence[Problem]) -> None:
    designs = [problem.design for problem in problems]
    covariates = {name for design in designs if design.source for name in design.source.rows}
    if both := [design.response for design in designs if design.response in covariates]:
        warn(
            f"{listing(both)} is redrawn as one model's response, and stays as it was as another's covariate. "
            "For a mediator, resample cases, as 'cluster' does."
        )
