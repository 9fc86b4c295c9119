"""Where the law of a t statistic comes from: a run's replicates, or normal theory alone."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from rebjax.engine.problem import Problem
from rebjax.engine.run import replicates_fitted
from rebjax.errors import InputError, suggestion
from rebjax.inference.formulas.degrees_of_freedom import reported_dof
from rebjax.inference.intervals.cautions import caution_on_combinations
from rebjax.inference.means.combinations import (
    NONE_DRAWN,
    Combinations,
    Limits,
    PerCombination,
    Pivots,
    limits_of_combinations,
    pivots_of,
    report_failed_pivots,
    run_for,
    run_for_contrasts,
)
from rebjax.inference.means.smooth import Smooth
from rebjax.inference.runs.replicated import Replicated
from rebjax.inference.surveys import replicate_scales, require_likelihood
from rebjax.inference.terms import FitBatch
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.models.kenward_roger import KenwardRoger

_DF_METHODS = {"satterthwaite": "Satterthwaite's", "kenward_roger": "Kenward and Roger's standard errors and"}


class Source(Protocol):
    """It serves one table. `method` and `attrs` say how, once that has been worked out."""

    problem: Problem

    def pivots(self, L: Combinations) -> Pivots:
        """Of combinations that are all testable."""

    def smooth_pivots(self, smooth: Smooth) -> Pivots: ...

    def each(self, L: Combinations, level: float) -> tuple[dict[str, PerCombination], Limits]:
        """The column "se" and any after it, and the limits of each combination on its own. A row of NaN gives NaN."""

    @property
    def shows_df(self) -> bool: ...

    @property
    def method(self) -> str: ...

    @property
    def attrs(self) -> dict[str, Any]: ...


class FromRun:
    shows_df = False

    def __init__(self, replicated: Replicated) -> None:
        self._replicated, self._run, self._status = replicated, replicated.run, NONE_DRAWN
        self.problem = replicated.run.problem

    def pivots(self, L: Combinations) -> Pivots:
        self._run = run_for(self._replicated, L)
        pivots, self._status = pivots_of(self._run, len(self._replicated.raw), L)
        report_failed_pivots(self._status)
        return pivots

    def smooth_pivots(self, smooth: Smooth) -> Pivots:
        self._run = run_for_contrasts(self._replicated, smooth.contrasts[smooth.contrasts.any(axis=1)])
        pivots, self._status = smooth.by_bootstrap(self._run, len(self._replicated.raw))
        report_failed_pivots(self._status)
        return pivots

    def each(self, L: Combinations, level: float) -> tuple[dict[str, PerCombination], Limits]:
        self._run = run_for(self._replicated, L)
        se, limits, self._status = limits_of_combinations(self._run, len(self._replicated.raw), L, level)
        return {"se": se}, limits

    @property
    def method(self) -> str:
        return f"t and bootstrap-t, {self._run.choice.name}, {replicates_fitted(self._status)}, seed {self._run.seed}"

    @property
    def attrs(self) -> dict[str, Any]:
        n_used = int((self._status < NOT_CONVERGED).sum())
        drawn = {"scheme": self._run.choice.name, "seed": self._run.seed, "n_resamples": len(self._replicated.raw)}
        drawn["has_robust_t"] = not self.problem.model.has_dependent_rows
        return drawn | (
            {} if replicate_scales(self.problem) is not None else {"n_used": n_used, "p_floors": {"p_value": 1}}
        )


class FromFit:
    shows_df = True

    def __init__(self, problem: Problem, df: object) -> None:
        self.problem, self._df = problem, str(df).lower().replace("-", "_")
        if self._df not in _DF_METHODS:
            raise InputError(f"Unknown df {df!r}. {suggestion(str(df), _DF_METHODS)}")
        if self._df == "kenward_roger":
            require_likelihood(problem, "Kenward and Roger's method", "Leave df out, for those of the design.")
        if self._df == "kenward_roger" and not problem.layout.structure.reml:
            way_out = "Fit it with reml=True" if problem.model.has_reml else "Leave df out, for z tests"
            raise InputError(f"Kenward and Roger's method needs a Gaussian model that was fitted by REML. {way_out}.")
        caution_on_combinations(problem, None)

    @property
    def kenward_roger(self) -> KenwardRoger | None:
        """None under any other method."""
        return self.problem.remembered(_kenward_roger) if self._df == "kenward_roger" else None

    def pivots(self, L: Combinations) -> Pivots:
        problem, p = self.problem, L.shape[1]
        contrasts = L @ problem.units.transform[:p, :p]
        if self.kenward_roger:
            contrasts, vcov, dof = self.kenward_roger.adjusted(contrasts)
        else:
            vcov = problem.vcov
            _, by_fit = reported_dof(FitBatch.of(problem), contrasts[..., None])
            dof = by_fit[:, 0]
        return Pivots.by_normal_theory(L @ problem.params[:p], contrasts, vcov, dof)

    def smooth_pivots(self, smooth: Smooth) -> Pivots:
        if self._df == "kenward_roger":
            raise InputError("Kenward and Roger's method is for combinations of the coefficients, which these are not.")
        return smooth.by_normal_theory(cautious=False)

    def each(self, L: Combinations, level: float) -> tuple[dict[str, PerCombination], Limits]:
        is_estimable = np.isfinite(L).all(axis=1)
        columns = np.full((4, len(L)), np.nan)
        if is_estimable.any():
            pivots = self.pivots(L[is_estimable])
            columns[:, is_estimable] = pivots.se, pivots.dof, *pivots.limits(level).T
        return {"se": columns[0], "df": columns[1]}, columns[2:].T

    @property
    def method(self) -> str:
        if not self.problem.model.has_likelihood:
            return "t, with the survey design's standard errors and degrees of freedom"
        return f"t, with {_DF_METHODS[self._df]} degrees of freedom" if self.problem.model.has_reml else "z"

    @property
    def attrs(self) -> dict[str, Any]:
        return {"df": self._df, "law": law_of_t(self.problem, self._df)}


def law_of_t(problem: Problem, df: str = "satterthwaite") -> str:
    """What a t statistic is referred to: a method of degrees of freedom, the survey's "design", or the "normal" law."""
    if not problem.model.has_likelihood:
        return "design"
    return df if problem.model.has_reml else "normal"


def _kenward_roger(problem: Problem) -> KenwardRoger:
    """lme4's models take the expected information, as in pbkrtest. The others take the observed, as in mmrm."""
    return KenwardRoger.of(problem.model, *problem.observed, by_observed=not problem.design.has_plain_errors)
