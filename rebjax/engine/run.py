"""A problem, a scheme and a seed: everything needed to produce any replicate again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from rebjax import schemes
from rebjax.common.display import replicates_used
from rebjax.common.limits import RESAMPLES
from rebjax.engine import core
from rebjax.engine.evaluators import Hosted, shared_arrays
from rebjax.engine.kernels import Inputs, Outputs, Replicates, Responses, View
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Replicate
from rebjax.engine.statistic import Statistic, prepare_statistic
from rebjax.errors import SchemeError, listing, warn
from rebjax.models.estimates import NOT_CONVERGED, SEPARATED, STATUS_NAMES
from rebjax.numerics.padding import padded
from rebjax.runtime.backend import cast
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.resources import require_memory
from rebjax.runtime.schedule import chunks, collect
from rebjax.runtime.settings import Settings

_LEFT_OUT = "They are NaN, and left out of every summary"


@dataclass(frozen=True, eq=False)
class Run:
    problem: Problem
    choice: schemes.Choice
    seed: int
    settings: Settings
    statistic: Statistic | None = None
    generations: int = 1
    outdated: bool = False  # release 0.1.0 drew it, by a definition that has since been corrected for this design

    @cached_property
    def scheme(self) -> schemes.Scheme:
        bound = schemes.bind(self.choice, self.problem.model, self.problem.design.groups, self.generations)
        return bound.uncorrected() if self.outdated else bound

    def under(self, choice: schemes.Choice) -> Run:
        return self if choice is self.choice else replace(self, choice=choice, outdated=False)

    def plan(self, refits: bool = True) -> core.Plan:
        """Without `refits`, it is only for drawing."""
        return core.plan(self.problem, self.scheme, self.seed, refits)

    def inputs(self) -> Inputs:
        """For the kernels that refit, with what any statistic needs."""
        problem = self.problem
        if self.statistic is None or self.statistic.evaluator is None:
            return Inputs(self.plan())
        view = View(
            shared=shared_arrays(problem),
            units=problem.units,
            position=problem.position,
            units_used=tuple(map(np.arange, problem.layout.structure.units)),
            origin=problem.origin,
            row_scales=problem.row_scales,
            mean_scales=problem.mean_scales,
            statistic=self.statistic.evaluator.for_kernel,
        )
        return Inputs(self.plan(), view)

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
        for message in self.scheme.cautions(self.problem.model):
            warn(message)

    def report(self, status: np.ndarray) -> None:
        report_failures(status, dtype=self.settings.dtype)

    def replicates(self, span: range) -> tuple[np.ndarray, np.ndarray]:
        """(n, columns) parameters and statistic, before any adjustment, and (n,) status codes."""
        RESAMPLES.checked(span.stop, 0)
        n_columns = len(self.problem.params) + (len(self.statistic.columns) if self.statistic else 0)
        require_memory(24 * span.stop * n_columns, f"{span.stop:,} replicates", "Lower n_resamples.")
        finish = partial(_finish, self.problem, self.statistic)
        job = self.settings.job(Replicates(self.scheme), self.inputs(), self.footprint(), len(span), finish=finish)
        return collect(job, span, self.settings, self.choice.name)

    def responses(self, count: int) -> np.ndarray:
        """The (count, N) response tensor."""
        problem, n_rows = self.problem, len(self.problem.position)
        if self.scheme.resamples_cases:
            others = [name for name, scheme in schemes.SCHEMES.items() if not scheme.resamples_cases]
            raise SchemeError(
                f"{self.choice.name!r} is a case scheme: it resamples rows, so it has no B x N response tensor. "
                f"Use bootstrap(), where a statistic sees r.weights, or one of {listing(others, len(others))}."
            )
        require_memory(
            8 * count * n_rows,
            f"A {count:,} x {n_rows:,} response tensor",
            "Use bootstrap(), which never builds it (statistic= sees each response), or lower n_resamples.",
        )
        self.caution()
        plan = self.plan(refits=False)
        position = padded(problem.position, len(plan.model.layout.real))
        job = self.settings.job(
            Responses(self.scheme), (plan, position), plan.model.footprint(self.scheme.demand, False), count
        )
        tensor = np.empty((count, n_rows))
        with (
            progress_bar(self.settings.progress, count, "resample", "draw") as bar,
            chunks(job, [range(count)], self.settings) as parts,
        ):
            for first, part in parts:
                rows = tensor[first : first + len(part["response"])]
                np.multiply(part["response"][:, :n_rows], problem.row_scales, out=rows)
                rows += problem.origin
                bar.update(len(rows))
        return tensor


def columns_of(problem: Problem, statistic: Statistic | None, outputs: Outputs) -> np.ndarray:
    """(n, columns): a chunk's parameters in the user's units, then its statistic (NaN if it was not run)."""
    params = np.asarray(problem.units.params(outputs["vector"].T.astype(float))).T
    if statistic is None:
        return params
    if isinstance(statistic.evaluator, Hosted):
        states = cast(outputs["state"], np.float64)._replace(params=params.copy())
        return np.hstack([params, statistic.evaluator.on_states(shared_arrays(problem), states)])
    return np.hstack([params, outputs.get("statistic", np.full((len(params), len(statistic.columns)), np.nan))])


def _finish(problem: Problem, statistic: Statistic | None, outputs: Outputs) -> tuple[np.ndarray, np.ndarray]:
    return columns_of(problem, statistic, outputs), outputs["status"]


def report_failures(status: np.ndarray, consequence: str = _LEFT_OUT, dtype: DTypeLike = np.float64) -> None:
    if dtype == np.float32 and (status == NOT_CONVERGED).any():
        consequence += ". dtype='float64' resolves larger variances, counts and outliers"
    counts = np.bincount(status.ravel().clip(min=0), minlength=len(STATUS_NAMES))
    causes = [f"{n} {name}" for n, name in list(zip(counts, STATUS_NAMES))[NOT_CONVERGED:] if n]
    if causes:
        warn(f"{counts[NOT_CONVERGED:].sum()} of {status.size} refits failed ({', '.join(causes)}). {consequence}.")


def replicates_fitted(status: np.ndarray) -> str:
    """`replicates_used`, from the (B,) status of one run or the (runs, B) of several."""
    return replicates_used((status < NOT_CONVERGED).sum(axis=-1), status.shape[-1])


def status_series(status: np.ndarray, problem: Problem) -> pd.Series:
    names = STATUS_NAMES if problem.design.family.is_discrete else STATUS_NAMES[:SEPARATED]
    return pd.Series(pd.Categorical.from_codes(status % len(STATUS_NAMES), names), name="status")
