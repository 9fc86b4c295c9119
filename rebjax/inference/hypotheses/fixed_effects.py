"""Bootstrap tests of coefficients and of whole terms, each simulated from the model that obeys its null.

A hypothesis is L beta = 0, for an L of df independent rows. Its statistic is Wald's

    F = (L beta)' (L vcov L')^-1 (L beta) / df,

from the full model. For one coefficient that is the square of t. Where the data are separated, Wald's statistic of an
infinite coefficient is zero, so the likelihood ratio takes its place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.display import Table, replicates_used
from rebjax.design.hypotheses import provisos, term_hypotheses
from rebjax.engine.contrasts import named_rows
from rebjax.engine.problem import Problem
from rebjax.engine.restricted import likelihood_ratio, restricted_fit
from rebjax.engine.run import Run, report_failures
from rebjax.errors import DataError, InputError, among, listing, warn
from rebjax.inference.formulas.cluster_robust import cluster_robust
from rebjax.inference.formulas.pivots import count_of
from rebjax.inference.hypotheses.null import p_value, simulate, simulate_around_fit
from rebjax.inference.intervals.cautions import caution_on_combinations, caution_on_lone_clusters
from rebjax.inference.policy import has_named_clusters, require_null, scheme_for_combinations
from rebjax.inference.surveys import replicate_scales, wald_p_value
from rebjax.numerics.padding import padded


class _Hypothesis(NamedTuple):
    """L beta = 0. In standard units L beta is R' Q' gamma, where Q R is a QR decomposition."""

    name: str
    L: Annotated[np.ndarray, "df p"]
    Q: Annotated[np.ndarray, "p df"]
    R: Annotated[np.ndarray, "df df"]

    @classmethod
    def of(cls, full: Problem, name: str, L: Annotated[np.ndarray, "df p"]) -> _Hypothesis:
        p = full.parameters.n_fixed
        to_user_units = np.asarray(full.units.transform)[:p, :p]
        return cls(name, L, *np.linalg.qr((L @ to_user_units).T))

    @property
    def df(self) -> int:
        return len(self.L)


def coefficient_tests(run: Run, count: int, terms: Any, is_default: bool) -> pd.DataFrame:
    """The table that tests whether each coefficient is zero, or each of the coefficients and contrasts in `terms`."""
    full, p = run.problem, run.problem.parameters.n_fixed
    rows = named_rows(terms, full.design, "terms")
    table = _tests(run, count, [_Hypothesis.of(full, name, row[None]) for name, row in rows.items()], is_default)
    L = np.reshape(list(rows.values()), (len(rows), p))
    contrasts = L @ np.asarray(full.units.transform)[:p, :p]
    estimate = L @ full.params[:p]
    se = np.sqrt(((contrasts @ full.vcov) * contrasts).sum(axis=1))
    is_infinite = np.array([involves_infinity(full, row[None]) for row in L], bool)
    t = np.where(is_infinite, np.copysign(np.sqrt(table["F"]), estimate), estimate / se)
    with np.errstate(invalid="ignore"):  # the difference of two infinite coefficients has no estimate
        limiting = np.where(L != 0, L * full.reported_params[:p], 0).sum(axis=1)
    table = table.assign(estimate=np.where(is_infinite, limiting, estimate), se=np.where(is_infinite, np.inf, se), t=t)
    table.attrs.update(subject="coefficients" if terms is None else "coefficients or contrasts", statistic="t")
    return _titled(table[["estimate", "se", "t", "p_value", "n_used"]], "Coefficient tests")


def term_tests(run: Run, count: int, terms: Sequence[str] | None, kind: int, is_default: bool) -> pd.DataFrame:
    """The table that tests the hypothesis of type II or III of each fixed term, or of each one of `terms`."""
    full = run.problem
    L_by_term = term_hypotheses(full.design, kind)
    if not L_by_term:
        raise InputError("The model has no fixed term but the intercept. coef_test tests that.")
    names = among(terms, tuple(L_by_term), "terms", "fixed term")
    hypotheses = [_Hypothesis.of(full, name, L_by_term[name]) for name in names]
    table = _tests(run, count, hypotheses, is_default)
    table.attrs.update(subject=f"type {'I' * kind} hypotheses of the fixed terms", statistic="Wald's F")
    return _titled(table, f"Type {'I' * kind} tests", *provisos(full.design, kind))


def _titled(table: pd.DataFrame, title: str, *notes: str) -> pd.DataFrame:
    all_notes = [*notes, *table.attrs.get("notes", ())]
    used = replicates_used(table["n_used"][table["p_value"].notna()], table.attrs["n_resamples"])
    return Table.of(table, f"{title}: {table.attrs['scheme']}, {used}, seed {table.attrs['seed']}", *all_notes)


def _tests(run: Run, count: int, hypotheses: list[_Hypothesis], is_default: bool) -> pd.DataFrame:
    """Test each hypothesis by one scheme, which is chosen for them all."""
    full = run.problem
    is_around_fit = run.choice.resamples_cases and has_named_clusters(full.model)
    if not full.model.has_likelihood:
        is_around_fit = run.scheme.resamples_cases  # binding refuses any scheme but the survey's own
    scales = replicate_scales(full)
    if not is_around_fit:
        require_null(run.choice, full)
    leverages = np.array([((full.layout.x @ hypothesis.Q) ** 2).sum(axis=1) for hypothesis in hypotheses]).T
    run = replace(run, choice=scheme_for_combinations(run.choice, full, leverages, is_default))
    run.caution()
    if has_named_clusters(full.model):
        caution_on_combinations(full, run.choice)

    most_df = max((hypothesis.df for hypothesis in hypotheses), default=0)  # padded to this, they share one kernel
    rows, statuses, by_ratio = [], [], []
    for hypothesis in hypotheses:
        name, df = hypothesis.name, hypothesis.df
        if not df:
            warn(f"No test of {name!r}: the other terms already hold all that it could add.")
            rows.append((np.nan, 0, np.nan, 0))
            continue
        contrasts, z_scores = _whitened(full, hypothesis)
        caution_on_lone_clusters(full, contrasts, f"The test of {name!r}")
        chi_squared = (z_scores**2).sum()
        if not full.model.has_likelihood and df > full.layout.survey.dof:
            warn(f"No test of {name!r}: it has {df} degrees of freedom, and the survey only {full.layout.survey.dof}.")
            rows.append((np.nan, df, np.nan, 0))
            continue
        if scales is not None:  # the replicates are in the standard errors, and have no tails to count
            rows.append((chi_squared / df, df, wald_p_value(full, chi_squared, df), len(scales)))
            continue
        is_by_ratio = involves_infinity(full, hypothesis.L)
        if is_by_ratio and is_around_fit:
            warn(
                f"No test of {name!r}: resampled clusters are as separated as the data. Give the model a random effect."
            )
            rows.append((np.nan, df, np.nan, 0))
            continue
        if is_by_ratio:
            chi_squared = likelihood_ratio(full, hypothesis.L)
            by_ratio.append(name)
        try:
            if is_around_fit:
                outputs = simulate_around_fit(run, count, padded(contrasts, most_df), name)
            else:
                null = restricted_fit(full, hypothesis.L)
                outputs = simulate(
                    replace(run, problem=null), full, count, None if is_by_ratio else padded(contrasts, most_df), name
                )
        except DataError:
            warn(f"No p-value for {name!r}: the model without it is too far from the data to be fitted.")
            null_values = np.zeros(0)
        else:
            null_values = outputs["value"]
            statuses.append(outputs["status"])
        p = p_value(null_values, chi_squared)
        if is_around_fit and not full.model.has_dependent_rows:  # its statistic is then no pivot
            p = np.maximum(p, cluster_robust(full).p_value(contrasts, z_scores))
        if not full.model.has_likelihood:  # nor is it then
            p = np.maximum(p, wald_p_value(full, chi_squared, df))
        rows.append((chi_squared / df, df, p, int(count_of(null_values))))
    report_failures(np.array(statuses, np.int8), "Each p-value rests on its n_used others")

    index = pd.Index([hypothesis.name for hypothesis in hypotheses], name="term")
    table = pd.DataFrame(rows, index, ["F", "df", "p_value", "n_used"])
    table.attrs.update(scheme=run.choice.name, seed=run.seed, n_resamples=count if scales is None else len(scales))
    table.attrs.update(analysis="bootstrap tests", is_around_fit=bool(is_around_fit))
    if not full.model.has_likelihood:
        table.attrs["rival"] = "the design's adjusted Wald test"
    elif is_around_fit and not full.model.has_dependent_rows:
        table.attrs["rival"] = "a cluster-robust test"
    table.attrs["p_floors"] = {"p_value": 1} if scales is None else {}
    if not (full.model.has_dependent_rows or run.choice.draws_effects):
        table.attrs["notes"] = ["p_value allows for the clusters; the other columns take the rows as independent"]
    if by_ratio:
        table.attrs["notes"] = [
            *table.attrs.get("notes", ()),
            f"By the likelihood ratio, since an estimate is infinite: {listing(by_ratio)}",
        ]
    return table


def involves_infinity(full: Problem, L: Annotated[np.ndarray, "df p"]) -> bool:
    weights = np.abs(L)
    return bool((weights[:, full.is_infinite[: full.parameters.n_fixed]] > 1e-9 * weights.max()).any())


def _whitened(full: Problem, hypothesis: _Hypothesis) -> tuple[Annotated[np.ndarray, "df p"], np.ndarray]:
    """The hypothesis as contrasts of gamma whose covariance is the identity, and their estimates."""
    _, L, Q, R = hypothesis
    whitening = np.linalg.inv(np.linalg.cholesky(Q.T @ full.vcov @ Q))
    beta = full.params[: full.parameters.n_fixed]
    return whitening @ Q.T, whitening @ np.linalg.solve(R.T, L @ beta)
