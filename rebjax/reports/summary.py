"""A fit in words and tables, laid out as lme4 does."""

from __future__ import annotations

from contextlib import suppress
from typing import Protocol

import numpy as np
import pandas as pd

from rebjax.common.display import as_text, number
from rebjax.design import Design
from rebjax.design.grouping import relations
from rebjax.design.parameters import Parameters
from rebjax.engine.evaluators import observed_replicate
from rebjax.engine.problem import Problem
from rebjax.engine.ready_made import icc, r2_conditional, r2_marginal, scale_of
from rebjax.errors import InputError
from rebjax.inference.diagnosis import cautions, dispersion
from rebjax.inference.intervals.wald import further_coefficient_table
from rebjax.reports.covariance import residual_covariance

_MOST_EXTRAS_LISTED, _MOST_ROWS_SHOWN = 3, 24


class Described(Protocol):
    """What the summary reads of a fit."""

    @property
    def params(self) -> pd.Series: ...
    @property
    def coefficients(self) -> pd.DataFrame: ...
    @property
    def loglik(self) -> float: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def reml(self) -> bool: ...
    @property
    def singular(self) -> bool: ...
    def residuals(self, kind: str) -> pd.Series: ...


def describe(fit: Described, problem: Problem) -> str:
    design, parameters, family = problem.design, problem.parameters, problem.design.family
    kind = "mixed model" if design.has_effects else "model"
    lines = [f"Linear {kind} fit by {'REML' if fit.reml else 'maximum likelihood'}"]
    if not family.has_errors:
        criterion = f" ({family.criterion})" * design.has_effects
        lines = [f"Generalised linear {kind} fit by maximum likelihood{criterion}"]
        lines += [
            f"Family: {family.title} ({family.link})" + f", for the chance of {design.success!r}" * bool(design.success)
        ]
    lines += [f"Formula: {design.formula}"] if design.formula else []
    if design.survey is not None:
        lines[0] = lines[0].replace("maximum likelihood", "pseudo-likelihood")
        lines += ["", f"Log pseudo-likelihood: {fit.loglik:.3f}"]
    elif fit.reml:
        lines += ["", f"REML criterion at convergence: {-2 * fit.loglik:.3f}"]
    else:
        lines += [
            "",
            f"AIC {fit.aic:.3f}   BIC {fit.bic:.3f}   logLik {fit.loglik:.3f}   deviance {-2 * fit.loglik:.3f}",
        ]

    quartiles = np.quantile(fit.residuals("pearson"), [0, 0.25, 0.5, 0.75, 1])
    lines += ["", "Scaled residuals:"]
    lines += _columns([["Min", "1Q", "Median", "3Q", "Max"], [f"{value:.4f}" for value in quartiles]], n_left=0)
    if parameters.roles.variances:
        lines += ["", "Random effects:" if design.has_effects else "Errors:", *_random_effects(fit, design, parameters)]
    lines += _extras(fit, problem)
    groups = "; ".join(f"{level.name}, {len(level.labels)}" for level in design.levels)
    lines += [f"Number of obs: {len(design.y)}, groups: {groups}", *_grouping(design)]
    if not family.has_errors and design.has_effects:
        lines += _of_counts(problem)
    elif family.knows_variances:
        ends = " to ".join(f"{variance:.4g}" for variance in np.sort(1 / design.trials)[[0, -1]])
        lines.append(f"Known sampling variances: {ends}. I2 is {icc(observed_replicate(problem)):.3f}.")
    elif family.has_errors and design.weights is not None:
        ends = " to ".join(f"{weight:.4g}" for weight in (design.weights.min(), design.weights.max()))
        lines.append(f"Weights: {ends}. A row's residual variance is the one above over its weight.")

    lines += _sampling(design)

    fixed = _fixed_effects(fit.coefficients, not family.has_errors and design.survey is None)
    lines += ["", "Fixed effects:", as_text(fixed) if len(fixed) else "none"]
    lines += _further_coefficients(problem)

    faults = "missing values" + " or zero weights" * (design.weights is not None)
    notes = [f"{design.n_dropped} row(s) with {faults} were dropped."] if design.n_dropped else []
    notes += [f"Aliased column(s) dropped: {', '.join(design.aliased)}."] if design.aliased else []
    edge = ", the shape is infinite" if family.shape and family.shape.can_be_infinite else ""
    edge += "".join(f", {extra.name} is zero" for extra in parameters.extras if extra.is_square)
    notes += [f"Boundary (singular) fit: a variance is zero{edge}, or effects are perfectly correlated."] * (
        fit.singular and not problem.runaways.names
    )
    if not problem.model.has_dependent_rows:
        notes.append(
            f"These standard errors take the rows of each {design.groups[0]} as independent. confint(), anova() and "
            "bootstrap() do not."
        )
    notes += _time_units(design)
    notes += cautions(problem)
    return "\n".join(lines + [""] * bool(notes) + notes)


def _sampling(design: Design) -> list[str]:
    if (survey := design.survey) is None:
        return []
    n_strata = survey.stratum.max() + 1
    source = f"{len(survey.stratum)} sampling units" + f" in {n_strata} strata" * bool(n_strata > 1)
    source = source if survey.scales is None else f"{len(survey.scales)} replicate weights"
    return [f"Survey: the standard errors are from {source}."]


def _extras(fit: Described, problem: Problem) -> list[str]:
    """A line for each. Many over a few visits are easier to read as their matrix."""
    design = problem.design
    extras = [extra for extra in problem.parameters.extras if not extra.is_coefficient]
    if design.visits is not None and len(extras) > _MOST_EXTRAS_LISTED:
        with suppress(InputError):
            matrix = residual_covariance(problem, None)
            if len(matrix) <= _MOST_ROWS_SHOWN:
                return [f"Covariance of the {design.correlation.description}:", as_text(matrix)]
    lines = [f"{extra.meaning}, {extra.name} = {number(fit.params[extra.name])}" for extra in extras[:_MOST_ROWS_SHOWN]]
    lines += [f"... and {len(extras) - len(lines)} more, in .varcomp"] * (len(extras) > len(lines))
    if design.dispersion:
        pairs = zip(design.dispersion.columns, design.dispersion.reference)
        held = [f"{name} = {number(value)}" for name, value in pairs if value]
        what = "shape" if design.family.shape else "residual variance"
        lines += [f"The {what} above is at {', '.join(held)}."] * bool(held)
    return lines


def _further_coefficients(problem: Problem) -> list[str]:
    """The table of any thresholds, or of the zeros' coefficients."""
    first = next((extra for extra in problem.parameters.extras if extra.is_coefficient), None)
    if first is None:
        return []
    table = _fixed_effects(further_coefficient_table(problem), is_normal=True)
    return ["", f"{first.meaning}:", as_text(table.iloc[:, :2] if problem.design.family.has_thresholds else table)]


def _time_units(design: Design) -> list[str]:
    times = design.encoder.times() if design.encoder else {}
    return [
        f"{name} is a {'date, counted in seconds since 1970' if is_date else 'duration, counted in seconds'}, so its "
        "plain slope is per second. A day has 86,400."
        for name, is_date in times.items()
    ]


def _fixed_effects(table: pd.DataFrame, is_normal: bool) -> pd.DataFrame:
    letter = "z" if is_normal else "t"
    columns = {"Estimate": table["estimate"], "Std. Error": table["se"]} | (
        {} if is_normal else {"df": table["df"].round(1)}
    )
    return pd.DataFrame(
        columns
        | {
            f"{letter} value": table["t"].round(3),
            f"Pr(>|{letter}|)": table["p_value"].map(lambda p: "<2e-16" if p < 2e-16 else f"{p:.3g}"),
        }
    )


def _of_counts(problem: Problem) -> list[str]:
    fit, found = observed_replicate(problem), dispersion.pearson_dispersion(problem)
    shares = f"ICC {icc(fit):.3f}, marginal R2 {r2_marginal(fit):.3f}, conditional R2 {r2_conditional(fit):.3f}"
    return [
        f"{shares},",
        f"  {scale_of(problem.parameters)}",
        *([f"Pearson dispersion: {found[0]:.2f}"] if found else []),
    ]


def _grouping(design: Design) -> list[str]:
    nested, crossed = relations(design.levels)
    found = [f"{inner} is nested in {outer}" for inner, outer in nested] + [
        f"{a} and {b} are crossed" for a, b in crossed
    ]
    hint = "  If the labels of one restart within the other, write (1 | outer/inner)."
    return [f"Grouping: {'; '.join(found)}."] * bool(found) + [hint] * bool(crossed)


def _random_effects(fit: Described, design: Design, parameters: Parameters) -> list[str]:
    has_correlations = bool(parameters.roles.covariances)
    rows = [["Groups", "Name", "Variance", "Std.Dev.", "Corr" * has_correlations]]
    for k, level in enumerate(design.levels):
        covariance = parameters.covariance(np.nan_to_num(fit.params.to_numpy(), posinf=0, neginf=0), k)
        sd = np.sqrt(np.diag(covariance))
        for span in level.spans:
            for j in range(span.start, span.stop):
                pairs = [(covariance[j, i], sd[j] * sd[i]) for i in range(span.start, j)]
                correlations = " ".join(f"{value / size:5.2f}" if size else "  NaN" for value, size in pairs)
                rows.append([level.name * (j == 0), level.columns[j], number(sd[j] ** 2), number(sd[j]), correlations])
    if (variance := fit.params.get("var(Residual)")) is not None:
        rows.append(["Residual", "", number(variance), number(np.sqrt(variance)), ""])
    return _columns(rows, n_left=5)


def _columns(rows: list[list[str]], n_left: int) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    aligned = [
        [cell.ljust(w) if j < n_left else cell.rjust(w) for j, (cell, w) in enumerate(zip(row, widths))] for row in rows
    ]
    return [" " + "  ".join(row).rstrip() for row in aligned]
