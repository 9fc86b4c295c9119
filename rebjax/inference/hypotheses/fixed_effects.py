"""Bootstrap tests of coefficients and of whole terms, each simulated from the model that obeys its null."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rebjax.common.display import Table, replicates_used
from rebjax.design.hypotheses import null_space, provisos, term_hypotheses
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, report_failures
from rebjax.errors import DataError, InputError, among, warn
from rebjax.inference.hypotheses.null import p_value, simulate
from rebjax.inference.policy import require_null, scheme_for_combinations
from rebjax.numerics.padding import padded


def coefficient_tests(run: Run, count: int, terms: Sequence[str] | None, is_default: bool) -> pd.DataFrame:
    full, columns = run.problem, run.problem.design.columns
    names, unit = among(terms, columns, "terms", "coefficient"), np.eye(len(columns))
    table = _tests(run, count, [(name, unit[[columns.index(name)]]) for name in names], is_default)
    chosen = [columns.index(name) for name in names]
    se = full.standard_errors[chosen]
    table = table.assign(estimate=full.params[chosen], se=se, t=full.params[chosen] / se)
    return _titled(table[["estimate", "se", "t", "p_value", "n_used"]], "Coefficient tests", count)


def term_tests(run: Run, count: int, terms: Sequence[str] | None, is_default: bool) -> pd.DataFrame:
    if not (hypotheses := term_hypotheses(run.problem.design)):
        raise InputError("The model has no fixed term but the intercept. coef_test tests that.")
    chosen = [(name, hypotheses[name]) for name in among(terms, tuple(hypotheses), "terms", "fixed term")]
    return _titled(_tests(run, count, chosen, is_default), "Type III tests", count, *provisos(run.problem.design))


def _titled(table: pd.DataFrame, title: str, count: int, *notes: str) -> pd.DataFrame:
    used = replicates_used(table["n_used"][table["p_value"].notna()], count)
    return Table.of(table, f"{title}: {table.attrs['scheme']}, {used}, seed {table.attrs['seed']}", *notes)


def _tests(run: Run, count: int, hypotheses: list[tuple[str, np.ndarray]], is_default: bool) -> pd.DataFrame:
    """Each hypothesis is (df, p) combinations of the coefficients. They are padded alike, and share one kernel."""
    full, p = run.problem, run.problem.parameters.n_fixed
    require_null(run.choice, full)
    to_user, widest = np.asarray(full.units.transform)[:p, :p], max((len(L) for _, L in hypotheses), default=0)
    bases = [np.linalg.qr((L @ to_user).T) for _, L in hypotheses]
    weights = np.array([((full.layout.x @ basis) ** 2).sum(axis=1) for basis, _ in bases]).T
    run = replace(run, choice=scheme_for_combinations(run.choice, full, weights, is_default))
    run.caution()
    rows, statuses = [], []
    for (name, L), (basis, triangle) in zip(hypotheses, bases):
        if not len(L):
            warn(f"No test of {name!r}: the other terms already hold all that it could add.")
            rows.append((np.nan, 0, np.nan, 0))
            continue
        whitening = np.linalg.inv(np.linalg.cholesky(basis.T @ full.vcov @ basis))
        observed, values = ((whitening @ np.linalg.solve(triangle.T, L @ full.params[:p])) ** 2).sum(), np.zeros(0)
        try:
            null = _obeying(full, L)
        except DataError:
            warn(f"No p-value for {name!r}: the model without it is too far from the data to be fitted.")
        else:
            outputs = simulate(replace(run, problem=null), full, count, padded(whitening @ basis.T, widest), name)
            values = outputs["value"]
            statuses.append(outputs["status"])
        rows.append((observed / len(L), len(L), p_value(values, observed), (~np.isnan(values)).sum()))
    report_failures(np.array(statuses, np.int8), "Each p-value rests on its n_used others")
    table = pd.DataFrame(
        rows, pd.Index([name for name, _ in hypotheses], name="term"), ["F", "df", "p_value", "n_used"]
    )
    table.attrs.update(scheme=run.choice.name, seed=run.seed)
    return table


def _obeying(full: Problem, L: np.ndarray) -> Problem:
    """The fit under L beta = 0. Columns that it does not involve stay as they are."""
    design, sizes = full.design, np.linalg.norm(full.design.X, axis=0)
    scaled = np.linalg.qr((L / sizes).T)[0].T
    involved = np.abs(scaled).max(axis=0) > 1e-9
    mixed = (design.X / sizes)[:, involved] @ null_space(scaled[:, involved])
    names = (*np.array(design.columns, object)[~involved], *(f"_free{j}_" for j in range(mixed.shape[1])))
    return prepare(
        replace(design, X=np.hstack([design.X[:, ~involved], mixed]), columns=names), full.layout.structure.reml
    )
