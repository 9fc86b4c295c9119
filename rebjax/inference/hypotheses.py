"""Tests that simulate under the null hypothesis and refit on the device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.arrays import Floats, Integers
from rebjax.display import Table, as_html, as_text
from rebjax.engine.kernels import Inputs, Outputs
from rebjax.engine.problem import Problem, prepare
from rebjax.engine.run import Run, report_failures, status_series
from rebjax.errors import CoverageWarning, DataError, InputError, SchemeError, listing, suggestion, warn
from rebjax.inference.assumptions import Normality, coefficient_weights, spread_follows
from rebjax.inference.nesting import differences, n_variances
from rebjax.inference.terms import Fits
from rebjax.models import Model
from rebjax.models.estimates import NOT_CONVERGED, SEPARATED
from rebjax.models.samples import Sample
from rebjax.numerics.matrices import symmetric_root
from rebjax.numerics.padding import padded
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.runtime.schedule import collect
from rebjax.runtime.settings import Settings

_RUNAWAY = 30  # times the observed variance


class _Both(NamedTuple):
    null: Inputs
    full: Model
    rows: Integers  # for each of its rows, the same row in the null's layout
    contrast: Floats | None  # (p,) the tested coefficient, as a combination of gamma; None for a likelihood ratio
    runaway: Floats | None  # () a variance of it that only separation gives


@dataclass(frozen=True)
class _UnderNull:
    """The null's X beta lies in the span of the full model's X, so only the deviations from it are refitted."""

    scheme: schemes.Scheme

    def __call__(self, inputs: _Both, number: Integers) -> Outputs:
        null, model = inputs.null, inputs.full
        drawn = self.scheme.draw(null.model, null.pools, Streams.start(null.key, number))
        sample = Sample(take(drawn.response(null.model.layout), inputs.rows) * model.layout.mask[:, None])
        full = model.solve(sample)
        if inputs.contrast is None:
            reduced = null.model.solve(drawn)
            worse = jnp.maximum(full.status, reduced.status)
            full = full._replace(
                status=jnp.where((full.status == SEPARATED) & (worse < NOT_CONVERGED), full.status, worse)
            )
            value = reduced.deviance - full.deviance
        else:
            covariance = model.coefficient_covariance(sample, full)
            variance = jnp.einsum("a,abB,b->B", inputs.contrast, covariance, inputs.contrast)
            value = inputs.contrast @ full.gamma / jnp.sqrt(variance)
            if inputs.runaway is not None:  # an infinite estimate is extreme, though its t vanishes
                value = jnp.where((full.status == SEPARATED) & ~(variance < inputs.runaway), np.inf, value)
        return {"value": full.where_valid(value), "status": full.status}


def _simulate(
    run: Run, full: Problem, count: int, contrast: Floats | None, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """Null values of the t statistic for `contrast`, or without one of the likelihood ratio."""
    null = run.inputs(refits=contrast is None)
    if contrast is not None:  # the null is not refitted, and its plan's shape would force a recompile
        null = null._replace(model=null.model.without_plan())
    model = full.for_refits(full.padded, _factors_in(full, run.problem))
    model = model.moved(full.layout.x.T @ (run.problem.marginal - full.marginal)[full.source, None] / full.units.scale)
    runaway = (
        np.asarray(_RUNAWAY * contrast @ full.vcov @ contrast) if contrast is not None and full.design.family else None
    )
    inputs = _Both(null, model, padded(run.problem.position[full.source], len(model.layout.mask)), contrast, runaway)
    job = run.settings.job(_UnderNull(run.scheme), inputs, model.footprint(run.scheme.demand, True), count)
    outputs = collect(job, range(count), run.settings, label)
    return outputs["value"].astype(float), outputs["status"]


def _factors_in(full: Problem, null: Problem) -> list[np.ndarray]:
    """The null's fit, as (q, q, 1) factors of the full model's levels."""
    rows, found = null.position[full.source][full.layout.real], []
    for k, level in enumerate(full.design.levels):
        z = full.layout.z[full.layout.real, full.layout.structure.columns(k)]
        covariance = np.zeros((z.shape[1],) * 2)
        for j, (other, factor) in enumerate(zip(null.design.levels, null.fitted.estimate.factors)):
            if other.is_twin_of(level):
                root = np.linalg.lstsq(z, null.layout.z[rows, null.layout.structure.columns(j)])[0] @ factor[..., 0]
                covariance += root @ root.T
        found.append(symmetric_root(covariance)[..., None])
    return found


def _p_value(null_values: np.ndarray, observed: float) -> float:
    count = (~np.isnan(null_values)).sum()
    return float((1 + (null_values >= observed * (1 - 1e-9)).sum()) / (count + 1)) if count else np.nan


def _require_null(choice: schemes.Choice, problem: Problem, tests_random: bool = False) -> None:
    def can_impose(scheme: schemes.Choice) -> bool:
        return not (scheme.resamples_cases or scheme.adjustment or (tests_random and not scheme.draws_effects))

    if not can_impose(choice):
        others = [name for name, s in schemes.SCHEMES.items() if can_impose(s) and s.applies(problem.model)]
        about = " about the random effects" * tests_random
        raise SchemeError(
            f"The scheme {choice.name!r} cannot impose a null hypothesis{about}. Use {listing(others, len(others))}."
        )


def _suited(choice: schemes.Choice, full: Problem, weights: np.ndarray, is_default: bool) -> schemes.Choice:
    """The scheme to test with. `weights` (rows, tests) say how much each row of the layout counts in each."""
    assumes = isinstance(choice, schemes.Scheme) and "one spread" in choice.assumptions
    if not (assumes and weights.size and spread_follows(Fits.of(full), weights, 0.1 if is_default else 0.3).any()):
        return choice
    if is_default and schemes.FOR_UNEQUAL_SPREAD.applies(full.model):
        return schemes.FOR_UNEQUAL_SPREAD
    way_out = "Use 'cgr_wild'" if full.model.dependence is None else "Judge by model.confint()"
    warn(
        f"The errors' spread grows with a tested column, and {choice.name!r} takes it as constant, so the "
        f"p-value can be far too small. {way_out}.",
        CoverageWarning,
    )
    return choice


def coefficient_tests(run: Run, count: int, terms: Sequence[str] | None, is_default: bool) -> pd.DataFrame:
    full, design = run.problem, run.problem.design
    _require_null(run.choice, full)
    terms = list(design.columns if terms is None else [terms] if isinstance(terms, str) else terms)
    for term in terms:
        if term not in design.columns:
            raise InputError(f"terms names no coefficient {term!r}. {suggestion(term, design.columns)}")
    p, rows, statuses = len(design.columns), [], []
    weights = coefficient_weights(full, [design.columns.index(term) for term in terms])
    run = replace(run, choice=_suited(run.choice, full, weights, is_default))
    run.caution()
    for term in terms:
        j = design.columns.index(term)
        contrast = full.units.transform[j, :p]
        se = np.sqrt(contrast @ full.vcov @ contrast)
        t, null_values = full.params[j] / se, np.zeros(0)
        reduced = replace(
            design, X=np.delete(design.X, j, axis=1), columns=design.columns[:j] + design.columns[j + 1 :]
        )
        try:
            null = prepare(reduced, full.layout.structure.reml)
        except DataError:
            warn(f"No p-value for {term!r}: the model without it is too far from the data to be fitted (t = {t:.3g}).")
        else:
            unit_contrast = contrast / np.linalg.norm(contrast)
            null_values, status = _simulate(replace(run, problem=null), full, count, unit_contrast, term)
            statuses.append(status)
        rows.append((full.params[j], se, t, _p_value(np.abs(null_values), abs(t)), (~np.isnan(null_values)).sum()))
    report_failures(np.array(statuses, np.int8), "Each p-value rests on its n_used others")
    table = pd.DataFrame(rows, pd.Index(terms, name="term"), ["estimate", "se", "t", "p_value", "n_used"])
    table.attrs.update(scheme=run.choice.name, seed=run.seed)
    return Table.of(table, f"Coefficient tests: {run.choice.name}, {count:,} replicates, seed {run.seed}")


@dataclass(frozen=True, eq=False)
class Comparison:
    """A bootstrap likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    p_value : float
        (1 + simulated statistics at least as large) / (1 + `n_used`).
    null_distribution : numpy.ndarray
        The simulated statistics; NaN where either refit failed.
    status : pandas.Series
        The worse status of the two refits, for each replicate.
    df : int
        How many more parameters the full model has.
    reml : bool
        Whether the models were compared by REML.
    """

    statistic: float
    p_value: float
    null_distribution: np.ndarray
    status: pd.Series
    df: int
    reml: bool
    scheme: str
    seed: int

    @property
    def n_used(self) -> int:
        return int(np.isfinite(self.null_distribution).sum())

    def summary(self) -> pd.DataFrame:
        """The test as a table of one row."""
        row = {"statistic": self.statistic, "df": self.df, "p_value": self.p_value, "n_used": self.n_used}
        return pd.DataFrame(row, index=pd.Index([f"{'REML' if self.reml else 'ML'} likelihood ratio"], name="test"))

    def __repr__(self) -> str:
        return f"{self._title()}\n{as_text(self.summary())}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.summary())

    def _title(self) -> str:
        return f"Comparison: {self.scheme}, {len(self.null_distribution):,} replicates, seed {self.seed}"


def _added_leverage(null: Problem, full: Problem) -> np.ndarray:
    """(rows, 2 or more): each row's part in the fixed columns that `full` adds, and in the random ones.

    A slope that covaries with the intercept also mimics a spread that rises or falls steadily along its column.
    So each added random column gives two more: the rows' squared distances from its two ends.
    """
    rows, parts = null.position[full.source], []
    for small, large in ((null.layout.x, full.layout.x), (null.layout.z, full.layout.z)):
        added = (large**2).sum(axis=1) - (small**2).sum(axis=1)[rows]
        parts.append(np.clip(added, 0, None) * (large.shape[1] > small.shape[1]))
    small, large, real = null.layout.z[rows], full.layout.z, full.layout.real
    added = large - small @ np.linalg.lstsq(small[real], large[real])[0]
    for column in added.T[added[real].std(axis=0) > 1e-6]:
        parts += [(column - end) ** 2 for end in (column[real].min(), column[real].max())]
    return np.column_stack(parts)


def likelihood_ratio_test(
    null: Problem, full: Problem, choice: schemes.Choice, count: int, seed: int, settings: Settings, is_default: bool
) -> Comparison:
    fixed_differ, random_differ = differences(null.design, full.design)
    _require_null(choice, null, random_differ)
    schemes.bind(choice, null.model, null.design.groups)
    reml = null.layout.structure.reml and full.layout.structure.reml and not fixed_differ
    null, full = (m if m.layout.structure.reml == reml else prepare(m.design, reml) for m in (null, full))
    choice = _suited(choice, full, _added_leverage(null, full), is_default)
    if is_default and random_differ and choice.name == "parametric" and Normality.of(Fits.of(null)).doubted[0]:
        choice = schemes.of_residuals(null.model)
    run = Run(null, choice, seed, settings)
    run.caution()
    null_values, status = _simulate(run, full, count, None, "likelihood ratio")
    report_failures(status, "The p-value rests on the others")

    # In standard units the REML criterion is free of how the fixed effects were coded.
    dof = len(null.design.y) - null.design.X.shape[1] * reml
    gain = (
        null.fitted.estimate.deviance
        - full.fitted.estimate.deviance
        + 2 * dof * np.log(null.units.scale / full.units.scale) * (null.design.family is None)
    )
    # An extra variance that is estimated at zero gives a tie at exactly zero, up to rounding.
    tie = 1e-5 if null.design.family else 1e-9
    observed = float(np.where(gain[0] < 100 * dof * np.finfo(float).eps + tie, 0, gain[0]))
    null_values[null_values < 10 * dof * np.finfo(settings.dtype).eps + tie] = 0
    df = full.design.X.shape[1] + n_variances(full.design) - null.design.X.shape[1] - n_variances(null.design)
    return Comparison(
        observed, _p_value(null_values, observed), null_values, status_series(status, full), df, reml, choice.name, seed
    )
