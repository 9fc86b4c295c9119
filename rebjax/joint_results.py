"""What `bootstrap` returns for several models."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.display import Table, as_html, as_text
from rebjax.common.limits import RESAMPLES
from rebjax.engine.joint import JointRun
from rebjax.engine.run import Status, replicates_fitted, report_failures, status_series
from rebjax.engine.statistic import Statistic
from rebjax.errors import InputError, among, confidence_level, listing
from rebjax.figures.runs import draw_densities
from rebjax.inference.formulas.methods import METHODS, Evidence, method_named
from rebjax.inference.formulas.runaways import unbounded
from rebjax.inference.intervals.cautions import caution_on_run
from rebjax.inference.intervals.of_a_run import interval_table
from rebjax.inference.runs.evidence import require_jackknife
from rebjax.model import Fit
from rebjax.models.estimates import NOT_CONVERGED, may_be_infinite
from rebjax.results import share_beyond, summary_of, with_run
from rebjax.schemes.cluster import LeaveOneOut

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class JointBootstrap:
    """The replicates of several models on the same resamples. Its members are those of `Bootstrap` with these names.

    A parameter's column is its model's label and then its name, as in "M: x". The statistic's columns come last.
    """

    _run: JointRun
    _labels: tuple[str, ...]
    _raw: Annotated[np.ndarray, "B columns"]  # without the derived ones
    _status: Status
    _derived: tuple[Statistic, ...] = ()

    @classmethod
    def _of(cls, run: JointRun, labels: Sequence[str], count: int, statistic: Any) -> JointBootstrap:
        empty = cls(run, tuple(labels), np.zeros((0, 0)), np.zeros(0, np.int8))
        if statistic is not None:
            run = replace(run, statistic=empty._prepared(statistic, "statistic"))
        raw, status = run.replicates(range(count))
        run.runs[0].report(status)
        return cls(run, tuple(labels), raw, status)

    def _prepared(self, function: Any, argument: str) -> Statistic:
        """The models go to its arguments by position, so an argument must not bear another model's label."""
        with suppress(TypeError, AttributeError):  # what has no signature has no names to mislead
            names = inspect.getfullargspec(function).args[inspect.ismethod(function) :]
            if any(name in self._labels and name != label for name, label in zip(names, self._labels)):
                raise InputError(
                    f"{argument} gets the models in their order, {listing(self._labels)}, but calls its arguments "
                    f"{listing(names)}. Put them in the same order."
                )
        return self._run.prepared(function, argument, self._columns)

    @property
    def _functions(self) -> tuple[Statistic, ...]:
        return (self._run.statistic, *self._derived) if self._run.statistic else self._derived

    @property
    def _columns(self) -> list[str]:
        pairs = zip(self._labels, self._run.problems)
        of_models = [f"{label}: {name}" for label, problem in pairs for name in problem.parameters.names]
        return [*of_models, *(name for function in self._functions for name in function.columns)]

    def _with_derived(self, raw: np.ndarray) -> np.ndarray:
        params = raw[:, : sum(len(problem.params) for problem in self._run.problems)]
        return np.hstack([raw, *(self._run.on_params(function, params) for function in self._derived)])

    @cached_property
    def _values(self) -> Annotated[np.ndarray, "B columns"]:
        return self._with_derived(self._raw)

    @property
    def observed(self) -> pd.Series:
        """The columns' values in the original fits."""
        parts = [*(problem.params for problem in self._run.problems), *(f.observed for f in self._functions)]
        return pd.Series(np.concatenate(parts), self._columns, name="observed")

    @property
    def replicates(self) -> pd.DataFrame:
        """One row for each replicate; NaN where any model's refit failed."""
        return pd.DataFrame(self._values, columns=self._columns, copy=True)

    @property
    def _limiting_replicates(self) -> pd.DataFrame:
        return pd.DataFrame(
            np.asarray(unbounded(self._values.T, may_be_infinite(self._status))).T, columns=self._columns
        )

    @property
    def status(self) -> pd.Series:
        """For each replicate, the worst of its models'."""
        return status_series(self._status, *self._run.problems)

    @property
    def models(self) -> Mapping[str, Fit]:
        """The fits that were resampled, by label."""
        return dict(zip(self._labels, map(Fit, self._run.problems)))

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return self._run.runs[0].seed

    @property
    def scheme(self) -> str:
        """The scheme's name."""
        return self._run.runs[0].choice.name

    @property
    def n_resamples(self) -> int:
        """The number of replicates, failed ones included."""
        return len(self._status)

    @property
    def n_failed(self) -> int:
        """The replicates in which some model's refit failed."""
        return int((self._status >= NOT_CONVERGED).sum())

    def summary(self) -> pd.DataFrame:
        """By term: `observed`, `mean`, `se`, `bias`, `n_used` and `failed`."""
        replicates = self.replicates
        table = summary_of(replicates, self.observed, left_out=np.isinf(self._limiting_replicates.to_numpy()))
        return with_run(Table.of(table, self._title()), "bootstrap", self)

    def confint(
        self, level: float = 0.95, method: str = "percentile", *, terms: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Intervals by the method "percentile", "basic", "normal", "shortest" or "bca"."""
        level = confidence_level(level)
        formula = method_named(method)
        if formula.needs not in (None, "jackknife"):
            others = [name for name, other in METHODS.items() if other.needs in (None, "jackknife")]
            raise InputError(
                f"{method!r} works within one model, and knows no covariance between two. Use {listing(others)}."
            )
        wanted = among(terms, self._columns, "terms", "term")
        of_functions = (np.tile(np.array(f.bounds)[:, None], len(f.columns)) for f in self._functions)
        bounds = np.hstack([*(problem.parameters.bounds for problem in self._run.problems), *of_functions])
        evidence = Evidence(self.observed.to_numpy(), bounds, self._limiting_replicates.to_numpy().T)
        if formula.needs:
            evidence = evidence._replace(jackknife=self._jackknife)
        evidence = evidence.of_terms(pd.Index(self._columns).get_indexer(wanted))
        table = interval_table(method, evidence, wanted, np.zeros(len(wanted), bool), level)
        for label, run in zip(self._labels, self._run.runs):
            own = table[table.index.str.startswith(f"{label}: ")]
            own.index = own.index.str.removeprefix(f"{label}: ")
            caution_on_run(run.problem, run.scheme, method.lower(), own)
        title = f"{100 * level:g}% {method.lower()} intervals: {self.scheme}, {replicates_fitted(self._status)}"
        return with_run(Table.of(table, f"{title}, seed {self.seed}"), "intervals of a run", self)

    @cached_property
    def _jackknife(self) -> Annotated[np.ndarray, "columns clusters"]:
        lead = self._run.problems[0]
        require_jackknife(lead)
        raw, status = self._run.under(LeaveOneOut()).replicates(range(lead.layout.structure.units[0]))
        report_failures(status, "These left out one cluster each; the bca acceleration rests on the others")
        return np.asarray(unbounded(self._with_derived(raw).T, may_be_infinite(status)))

    def p_value(self, null: float = 0.0, alternative: str = "greater") -> pd.Series:
        """As `Bootstrap.p_value`."""
        return share_beyond(self.replicates, null, alternative)

    def derive(self, function: Callable[..., Any]) -> JointBootstrap:
        """Add columns that depend on the parameters alone. The function takes a `Replicate` of each model."""
        return replace(self, _derived=(*self._derived, self._prepared(function, "derive")))

    def extend(self, n: int) -> JointBootstrap:
        """Add `n` replicates, giving exactly what a longer run would have."""
        if not (count := RESAMPLES.checked(n, 0, "n")):
            return self
        raw, status = self._run.replicates(range(len(self), len(self) + count))
        self._run.runs[0].report(status)
        return replace(self, _raw=np.vstack([self._raw, raw]), _status=np.concatenate([self._status, status]))

    def plot(self, terms: Sequence[str] | None = None, level: float = 0.95, method: str = "percentile") -> Figure:
        """The bootstrap density of each term, with its estimate and interval."""
        return draw_densities({self.scheme: self}, terms, level, method)

    def __len__(self) -> int:
        return self.n_resamples

    def __repr__(self) -> str:
        return f"{self._title()}\n{as_text(self.summary().iloc[:, :4], most=40)}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.summary().iloc[:, :4], most=40)

    def _title(self) -> str:
        count = f"{self.n_resamples:,} replicates ({self.n_failed:,} failed)"
        return f"Bootstrap of {len(self._labels)} models: {self.scheme}, {count}, seed {self.seed}"
