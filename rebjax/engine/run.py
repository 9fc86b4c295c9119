"""A problem, a scheme and a seed: everything needed to produce any replicate again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from rebjax import schemes
from rebjax.common.display import replicates_used
from rebjax.common.limits import RESAMPLES
from rebjax.engine import core
from rebjax.engine.evaluators import Hosted, shared_arrays
from rebjax.engine.kernels import Inputs, Outputs, Replicates, Responses, view_of
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Replicate
from rebjax.engine.statistic import Statistic, prepare_statistic
from rebjax.errors import warn
from rebjax.models.estimates import NOT_CONVERGED, STATUS_NAMES, possible_statuses
from rebjax.numerics.padding import padded
from rebjax.runtime.backend import cast
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.resources import require_memory
from rebjax.runtime.schedule import chunks, collect
from rebjax.runtime.settings import Settings

_LEFT_OUT = "They are NaN, and left out of every summary"
_FLOAT_BYTES = 8
_COPIES_OF_REPLICATES = 3  # room for the table of replicates, and for copies made of it on the way to a result

Table = Annotated[np.ndarray, "n columns"]
"""For each replicate, the parameters in the user's units and then the statistic."""
Status = Annotated[np.ndarray, "n"]


@dataclass(frozen=True, eq=False)
class Run:
    """A bootstrap that holds no replicates, and computes any range of them on request."""

    problem: Problem
    choice: schemes.Choice
    seed: int
    settings: Settings
    statistic: Statistic | None = None
    generations: int = 1  # 2 where resamples are themselves resampled
    outdated: bool = False  # release 0.1.0 drew it, by a definition that has since been corrected for this design

    @cached_property
    def scheme(self) -> schemes.Scheme:
        """The chosen scheme, bound to the design."""
        bound = self.problem.bind(self.choice, self.generations)
        return bound.uncorrected() if self.outdated else bound

    def under(self, choice: schemes.Choice) -> Run:
        """This run with another scheme."""
        return self if choice is self.choice else replace(self, choice=choice, outdated=False)

    def plan(self, refits: bool = True) -> core.Plan:
        """What all the replicates share. Without `refits`, it is only for drawing."""
        return core.plan(self.problem, self.scheme, self.seed, refits)

    def inputs(self) -> Inputs:
        """The inputs of a kernel that refits: the plan, and what any statistic needs to see a replicate."""
        if self.statistic is None or self.statistic.evaluator is None:
            return Inputs(self.plan())
        return Inputs(self.plan(), view_of(self.problem, self.statistic.evaluator.for_kernel))

    def computing(self, function: Callable[[Replicate], Any]) -> Run:
        """This run with the user's statistic, traced as it is now."""
        statistic = prepare_statistic(
            function, self.problem, "statistic", dtype=self.settings.dtype, draws_effects=self.scheme.draws_effects
        )
        if self.scheme.resamples_cases:
            statistic.caution_if_unweighted(self.problem, "Under a case scheme")
        return replace(self, statistic=statistic)

    def footprint(self, by_products: bool = False) -> int:
        """Roughly how many floats one replicate keeps alive."""
        model = core.model_to_refit(self.problem, self.scheme)
        return model.footprint(self.scheme.demand, by_products or self.statistic is not None)

    def caution(self) -> None:
        """Warn of whatever makes the scheme a poor one for this design."""
        for message in self.scheme.cautions(self.problem.model):
            warn(message)

    def report(self, status: np.ndarray) -> None:
        """Warn of any refits that failed."""
        report_failures(status, dtype=self.settings.dtype)

    def replicates(self, span: range) -> tuple[Table, Status]:
        """Draw and refit the replicates with these numbers. The scheme's adjustment is not yet applied."""
        RESAMPLES.checked(span.stop, 0)
        n_columns = len(self.problem.params) + (len(self.statistic.columns) if self.statistic else 0)
        n_bytes = _COPIES_OF_REPLICATES * _FLOAT_BYTES * span.stop * n_columns
        require_memory(n_bytes, f"{span.stop:,} replicates", "Lower n_resamples.")
        finish = partial(_finish, self.problem, self.statistic)
        job = self.settings.job(Replicates(self.scheme), self.inputs(), self.footprint(), len(span), finish=finish)
        return collect(job, span, self.settings, self.choice.name)

    def responses(self, count: int) -> Annotated[np.ndarray, "count N"]:
        """Draw the first replicates' responses without refitting them, in the user's units and row order."""
        problem = self.problem
        n_rows = len(problem.position)
        self._require_response_tensor(count, n_rows)
        self.caution()
        plan = self.plan(refits=False)
        position = padded(problem.position, len(plan.model.layout.real))
        footprint = plan.model.footprint(self.scheme.demand, False)
        job = self.settings.job(Responses(self.scheme), (plan, position), footprint, count)
        tensor = np.empty((count, n_rows))
        with (
            progress_bar(self.settings.progress, count, "resample", "draw") as bar,
            chunks(job, [range(count)], self.settings) as parts,
        ):
            for first, part in parts:
                responses = tensor[first : first + len(part["response"])]
                np.multiply(part["response"][:, :n_rows], problem.row_scales, out=responses)
                responses += problem.origin
                bar.update(len(responses))
        return tensor

    def _require_response_tensor(self, count: int, n_rows: int) -> None:
        """Refuse a scheme that has no such tensor, or a tensor that will not fit in memory."""
        schemes.require_responses(self.choice, "Use bootstrap(), where a statistic sees r.weights")
        require_memory(
            _FLOAT_BYTES * count * n_rows,
            f"A {count:,} x {n_rows:,} response tensor",
            "Use bootstrap(), which never builds it (statistic= sees each response), or lower n_resamples.",
        )


def columns_of(problem: Problem, statistic: Statistic | None, outputs: Outputs) -> Table:
    """Turn a kernel's outputs into columns. A hosted statistic is run here, and one that no kernel ran is NaN."""
    params = np.asarray(problem.units.params(outputs["vector"].T.astype(float))).T
    if statistic is None:
        return params
    if isinstance(statistic.evaluator, Hosted):
        states = cast(outputs["state"], np.float64)._replace(params=params.copy())
        values = statistic.evaluator.on_states(shared_arrays(problem), states)
    else:
        values = outputs.get("statistic", np.full((len(params), len(statistic.columns)), np.nan))
    return np.hstack([params, values])


def _finish(problem: Problem, statistic: Statistic | None, outputs: Outputs) -> tuple[Table, Status]:
    return columns_of(problem, statistic, outputs), outputs["status"]


def report_failures(status: np.ndarray, consequence: str = _LEFT_OUT, dtype: DTypeLike = np.float64) -> None:
    """Warn of how many refits failed, and why. Every status from `NOT_CONVERGED` on is a failure."""
    if dtype == np.float32 and (status == NOT_CONVERGED).any():
        consequence += ". dtype='float64' resolves larger variances, counts and outliers"
    n_failed = np.bincount(status.ravel().clip(min=0), minlength=len(STATUS_NAMES))[NOT_CONVERGED:]
    causes = [f"{n} {name}" for n, name in zip(n_failed, STATUS_NAMES[NOT_CONVERGED:]) if n]
    if causes:
        warn(f"{n_failed.sum()} of {status.size} refits failed ({', '.join(causes)}). {consequence}.")


def replicates_fitted(status: Annotated[np.ndarray, "... B"]) -> str:
    """In words, how many replicates were fitted, in one run or in several."""
    return replicates_used((status < NOT_CONVERGED).sum(axis=-1), status.shape[-1])


def status_series(status: Status, *problems: Problem) -> pd.Series:
    """The status codes by name. Its categories are those that these models can have."""
    possible = {STATUS_NAMES[code] for problem in problems for code in possible_statuses(problem.layout.structure)}
    by_name = pd.Categorical.from_codes(status % len(STATUS_NAMES), STATUS_NAMES)
    return pd.Series(by_name.set_categories([name for name in STATUS_NAMES if name in possible]), name="status")
