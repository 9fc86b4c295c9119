"""Tests of L beta by normal theory, as in lmerTest's contest: a t test of each row, or one F test of them all.

For an F test, the rows are turned into uncorrelated ones. F is the mean of their t^2, and its denominator's degrees of
freedom give it the mean that those have (Fai and Cornelius 1996).
"""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
import pandas as pd
import scipy

from rebjax.common.display import Table
from rebjax.design.basis import independent_columns
from rebjax.design.hypotheses import contains, provisos, term_hypotheses
from rebjax.engine.contrasts import named_rows
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, finite_number, listing, warn
from rebjax.inference.formulas.degrees_of_freedom import dof_of_f, reported_dof, two_sided_p_value
from rebjax.inference.hypotheses.fixed_effects import involves_infinity
from rebjax.inference.means.combinations import MOST_DOF, Combinations
from rebjax.inference.means.sources import FromFit
from rebjax.inference.surveys import adjusted_wald
from rebjax.inference.terms import FitBatch


def hypothesis_of_term(problem: Problem, given: Any) -> Combinations | None:
    """The type III hypothesis, if this is the name of a fixed term. An interaction's parts may be in any order."""
    design = problem.design
    if not isinstance(given, str) or (design.encoder is None and given in design.columns):
        return None
    by_parts = {frozenset(str(name).split(":")): L for name, L in term_hypotheses(design).items()}
    if (L := by_parts.get(frozenset(given.split(":")))) is None:
        return None
    if not len(L):
        raise InputError(f"There is no test of {given!r}: the other terms already hold all that it could add.")
    own = independent_columns(np.where(np.abs(L) > 1e-9 * np.abs(L).max(), L, 0))
    return np.linalg.solve(L[:, own], L).round(12)  # each row then has a weight of 1 on one of the term's coefficients


def names_coefficient(problem: Problem, given: Any) -> bool:
    return isinstance(given, str) and given in problem.design.columns


def _notes_on_coefficient(problem: Problem, given: Any) -> list[str]:
    """A covariate's name is that of its coefficient and of its term, which differ if it interacts with a factor."""
    if not names_coefficient(problem, given) or problem.design.encoder is None:
        return []
    terms = problem.design.encoder.full_terms()
    own = next((term for term in terms if term.name == given), None)
    if own is None or not any(contains(term, own) for term in terms):
        return []
    return [
        f"{given} is that coefficient alone, and not its average over the factors that it interacts with. "
        "joint=True tests that"
    ]


def wald_tests(source: FromFit, given: Any, null: Any, joint: bool, level: float) -> pd.DataFrame:
    problem = source.problem
    null = finite_number(null, "null")
    may_be_term = joint or not names_coefficient(problem, given)
    if may_be_term and (L := hypothesis_of_term(problem, given)) is not None:
        if null and len(L) > 1:
            raise InputError("A whole term is tested against zero, so leave out null.")
        return _f_test(source, given, L, null, provisos(problem.design, only=given))
    rows = named_rows(given, problem.design, "contrast")
    if not rows:
        raise InputError("test needs a contrast, a coefficient or a term.")
    L = np.array(list(rows.values()))
    if joint:
        return _f_test(source, ", ".join(map(str, rows)), L, null, [])
    notes = _notes_on_coefficient(problem, given)
    return _t_tests(source, list(rows), L, null, level, notes)


def _t_tests(
    source: FromFit, names: list[str], L: Combinations, null: float, level: float, notes: list[str]
) -> pd.DataFrame:
    pivots = source.pivots(L)
    t = (pivots.estimate - null) / pivots.se
    lower, upper = pivots.limits(level).T
    columns = {"estimate": pivots.estimate, "se": pivots.se, "df": pivots.dof, "t": t}
    columns |= {"p_value": two_sided_p_value(t, pivots.dof), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, pd.Index(names, name="contrast"))
    table.loc[_flag_infinite(source.problem, names, L[:, None])] = np.nan
    table.attrs.update(source.attrs, level=level, analysis="Wald tests", subject="contrasts")
    title = f"Tests against {null:g}, with {100 * level:g}% intervals"
    notes = notes + ["Each is on its own, with no adjustment for their number"] * (len(names) > 1)
    return Table.of(table, title, *notes, f"Method: {source.method}")


def _f_test(source: FromFit, name: str, L: Combinations, null: float, notes: list[str]) -> pd.DataFrame:
    problem = source.problem
    kept = independent_columns(L.T)
    if null and len(kept) < len(L):
        raise InputError("These contrasts depend on each other, so they cannot all equal the same null. Drop some.")
    L = L[kept]
    p = L.shape[1]
    df = len(L)
    contrasts = L @ problem.units.transform[:p, :p]
    departures = L @ problem.params[:p] - null
    if source.kenward_roger:
        F, denominator = source.kenward_roger.f_test(contrasts, departures)
    else:
        variances, axes = np.linalg.eigh(contrasts @ problem.vcov @ contrasts.T)
        F = np.mean((axes.T @ departures) ** 2 / variances)
        denominator = dof_of_f(reported_dof(FitBatch.of(problem), (axes.T @ contrasts)[..., None])[1])[0]
    if not problem.model.has_likelihood:
        if df > (dof := int(problem.layout.survey.dof)):
            raise InputError(f"The test has {df} degrees of freedom, and the survey only {dof}. Test fewer at once.")
        F, denominator = adjusted_wald(problem, F * df, df)
    p_value = scipy.special.fdtrc(df, min(denominator, MOST_DOF), F)
    table = pd.DataFrame([(F, df, float(denominator), p_value)], pd.Index([name], name="contrast"))
    table.columns = ["F", "df", "df_denominator", "p_value"]
    table.loc[_flag_infinite(problem, [name], L[None]), ["F", "p_value"]] = np.nan
    table.attrs.update(source.attrs, analysis="Wald tests", subject="joint hypotheses", is_joint=True)
    method = "Wald's chi-squared, over df" if np.isinf(denominator) else source.method.replace("t,", "F,", 1)
    return Table.of(table, f"Joint test against {null:g}", *notes, f"Method: {method}")


def _flag_infinite(problem: Problem, names: list[str], tests: Annotated[np.ndarray, "tests df p"]) -> np.ndarray:
    flags = np.array([involves_infinity(problem, L) for L in tests])
    if flags.any():
        warn(
            f"{listing(np.array(names)[flags])} rests on an infinite estimate, so it has no Wald test. coef_test "
            "and anova then test by the likelihood ratio."
        )
    return flags
