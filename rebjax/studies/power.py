"""The power of a test, over numbers of clusters and cluster sizes."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from rebjax.common import limits
from rebjax.common.display import Table, WithOneTable
from rebjax.common.spellings import spelt
from rebjax.design import Design
from rebjax.design.planned import as_table
from rebjax.engine.contrasts import Contrasts
from rebjax.errors import InputError, finite_number, listing, warn, whole_number
from rebjax.figures.curves import draw_power
from rebjax.inference.formulas.degrees_of_freedom import cautious_dof, dof_of_f, t_quantile
from rebjax.inference.formulas.methods import method_named
from rebjax.inference.means.combinations import MOST_DOF
from rebjax.inference.terms import FitBatch
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.settings import Seed, Settings, choose_seed
from rebjax.studies.automatic import block_size, simulated
from rebjax.studies.cells import Plan as StudyPlan
from rebjax.studies.cells import scored
from rebjax.studies.checkpoint import Checkpoint
from rebjax.studies.plans import Planner, plans_of
from rebjax.studies.result import score
from rebjax.studies.run import labelled_choice, own_statistic
from rebjax.studies.scenario import FittedScenario, Scenario
from rebjax.studies.targets import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_N_INNER = 200  # for "double" intervals
_FROM_A_STUDY = ("failed", "coverage", "coverage_se", "bias", "bias_se", "rmse", "rmse_se")


@dataclass(frozen=True, eq=False)
class Power(WithOneTable):
    """The result of `power`.

    Attributes
    ----------
    table : DataFrame
        A row for each number of `clusters`, `size` and `effect`: the `power`, its Monte Carlo error
        `power_se`, and the data sets that `failed` to be fitted, which count as not significant.
        Then the `coverage` of the test's interval and the estimate's `bias` and `rmse`, each with its Monte Carlo
        error; an F test has none of those.
        `size` counts rows. If a row has several trials, `trials` gives their mean number.
    """

    table: pd.DataFrame
    term: str
    alpha: float
    n_datasets: int
    seed: int
    _varied: tuple[str, ...]  # the mean size of unequal clusters moves a little with their number, unasked
    _designs: tuple[Design, ...] = field(default=(), repr=False)  # for each row of the table

    def design(self, row: int = 0) -> pd.DataFrame:
        """The design that was simulated for a row of the table, without a response. `power` takes it as `design=`.

        Examples
        --------
        >>> rj.power(model, "Days", clusters=6, size=20, n_datasets=20, seed=0).design().shape
        (120, 2)
        """
        if whole_number(row, "row", 0) >= len(self._designs):
            raise InputError(f"row must be one of the table's, from 0 to {len(self._designs) - 1}, not {row}.")
        return as_table(self._designs[int(row)])

    def plot(self) -> Figure:
        """Power against whichever of the clusters, size and effect takes most values, with a curve for the others."""
        return draw_power(self.table, self._varied, self.term, self.alpha)

    def _main_table(self) -> Table:
        return self.table

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return str(self.table._repr_html_())


@spelt(level="alpha=, the test's size", nsim="n_datasets=")
def power(
    model: Any,
    term: Any = None,
    *,
    effect: Any = None,
    clusters: Any = None,
    size: Any = None,
    n_datasets: int = 1000,
    seed: Seed = None,
    alpha: float = 0.05,
    group: str | None = None,
    trials: Any = None,
    design: Any = None,
    statistic: Any = None,
    truth: Any = None,
    null: float = 0.0,
    scheme: Any = None,
    method: str = "percentile",
    n_resamples: int = 1000,
    **settings: Any,
) -> Power:
    """How often the test of a coefficient, a contrast or a term is significant, in data simulated from a model.

    The test has Satterthwaite's degrees of freedom, as in `Fit.confint`. With a `scheme` or a `statistic`, the test is
    instead whether an interval leaves out the `null`.

    Parameters
    ----------
    model : Fit or Scenario
        The truth. For other variances, laws or a generator of your own, pass `Scenario.from_fit(model, ...)`.
    term : str or contrast
        A coefficient, a `contrast` or its weights, or a `contrast_of_means`. It is what is tested, unless there is a
        `statistic`. A whole term, or several contrasts, get one F test.
    effect : float or sequence of float, optional
        Its true value; by default the model's. For an F test of several coefficients, it is a multiple of the model's.
    clusters, size : int or sequence of int, optional
        The number of clusters, in all arms together, and the rows of each innermost cluster; by default
        the model's. The pilot's mix of treatments and its counterbalancing are kept. With dependent errors,
        each series is continued in time. `Power.design` shows the result.
    n_datasets : int
    seed : int, optional
    alpha : float
        The test's size.
    group : str, optional
        The grouping factor that `clusters` counts; by default the outermost, or of crossed ones the largest.
    trials : int or sequence of int, optional
        For a binomial response, the trials of each row; by default the model's.
    design : DataFrame, optional
        Planned rows to take in place of the pilot's, with the model's columns. It needs no response.
    statistic : callable, optional
        What to test, as for `study`, with one column. Its interval is Wald's, unless you name a `scheme`.
    truth : number or callable, optional
        Its true value, as for `study`.
    null : float
        The value under the null hypothesis, such as 1 for a ratio.
    scheme : str or Scheme, optional
        Bootstrap each data set by this, which may be your own. "auto", "profile" and "wald" are as in `study`.
    method, n_resamples : optional
        The interval of that bootstrap, and its replicates.
    **settings
        `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Examples
    --------
    >>> rj.power(model, "Days", effect=2, n_datasets=200, seed=0).table["power"].round(1).tolist()
    [0.7]
    """
    count = limits.DATASETS.checked(n_datasets)
    seed = choose_seed(seed)
    options = Settings.of(**settings)
    if not (isinstance(alpha, numbers.Real) and 0 < alpha < 0.5):
        raise InputError(f"alpha is the test's size, such as 0.05, not {alpha!r}.")
    plans = plans_of(clusters, size, trials)
    given = model if isinstance(model, Scenario | FittedScenario) else Scenario.from_fit(model)
    pilot = given.realise(seed)
    is_linear = isinstance(term, Contrasts) and term.are_of_coefficients(pilot.problem.design)
    if statistic is None and callable(term) and not is_linear:
        term, statistic = None, term
    null = finite_number(null, "null")
    if scheme is None and method != "percentile":
        raise InputError(f"method={method!r} is the interval of a bootstrap, so it needs a scheme, such as 'preb1'.")
    if term is None and (statistic is None or effect is not None):
        raise InputError("power needs a term: the coefficient to test, or whose true value is the effect.")
    target = None if term is None else Target.of(pilot.problem, term)
    effects = [np.nan] if target is None else target.effects(effect, pilot.params)
    if target and statistic is None:
        if target.is_joint and (scheme is not None or null):
            raise InputError(f"{target.name} has an F test against 0, and no interval. Leave out scheme and null.")
        if scheme is not None and target.coefficient is None:
            statistic = Contrasts.of(target.L[0], target.name)
    planner = Planner.of(given, pilot, design, group, plans, seed)
    designs = [planner.design(plan) for plan in plans]  # so that a plan is refused before any is simulated
    resamples = limits.RESAMPLES_IN_A_STUDY.checked(n_resamples, 2)
    study = StudyPlan(1 - alpha, count, resamples, _N_INNER, seed, replace(options, progress=False), as_released=False)
    test = _Test(study, target, statistic, truth, null, scheme, method)

    rows = []
    with progress_bar(options.progress, len(plans) * len(effects) * count, "power", "data set") as bar:
        for plan, planned in zip(plans, designs):
            scenario = planner.scenario(plan, planned)
            for value in effects:
                params = target.with_effect(scenario.params, value) if target else scenario.params
                scores = test.scores(scenario.with_params(params), bar)
                rows.append(planner.extent(planned) | _outcome(scores, value if target else scores["truth"], count))
    tested = scores["term"]
    title = f"Power of the {test} of {tested} at {100 * alpha:g}%: {count:,} data sets, seed {seed}"
    table = _table(rows, title, is_joint=bool(target and target.is_joint))
    table.attrs.update(analysis="power", subject=f"{test} of {tested}", alpha=alpha, n_datasets=count, seed=seed)
    if table["failed"].any():
        warn(f"Up to {table['failed'].max()} of {count} data sets could not be fitted. They count as not significant.")
    varied = "clusters", *["size"] * (size is not None), *["trials"] * (trials is not None), "effect"
    return Power(table, tested, float(alpha), count, seed, varied, tuple(one for one in designs for _ in effects))


def _table(rows: list[dict[str, Any]], title: str, is_joint: bool) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    for name in table.columns.intersection(["size", "trials"]):
        if (table[name] % 1 == 0).all():
            table[name] = table[name].astype(int)
    notes = ["size counts rows, so a cluster has size times trials in all. trials= sets those of a row"]
    return Table.of(table, title, *notes * ("trials" in table), *["effect is a multiple of the model's"] * is_joint)


def _outcome(scores: pd.Series, effect: float, count: int) -> dict[str, Any]:
    """A study's power is over the data sets that gave an interval, and here the others count too."""
    share = round(np.nan_to_num(scores["power"]) * (count - scores["failed"])) / count
    outcome = {"effect": effect, "power": share, "power_se": np.sqrt(share * (1 - share) / count)}
    return outcome | {name: scores[name] for name in _FROM_A_STUDY if name in scores}


@dataclass(frozen=True, eq=False)
class _Test:
    """What is tested, and how."""

    study: StudyPlan
    target: Target | None
    statistic: Any
    truth: Any
    null: float
    scheme: Any
    method: str

    @property
    def _choice(self) -> tuple[str, Any]:
        return labelled_choice("wald" if self.scheme is None else self.scheme)

    def __str__(self) -> str:
        if self.scheme is None and self.statistic is None:
            return "F test" if self.target and self.target.is_joint else "t test"
        label, choice = self._choice
        return f"{label} interval" if isinstance(choice, str) else f"{label} {self.method} interval"

    def scores(self, scenario: FittedScenario, bar: Any) -> pd.Series:
        """Its row of a study's table."""
        study, (_, choice) = self.study, self._choice
        own = own_statistic(self.statistic, self.truth, scenario, [choice], study.settings)
        if own is None and self.scheme is None:
            assert self.target is not None
            return (self._of_f_test if self.target.is_joint else self._of_t_test)(scenario, self.target, bar)
        if own is not None and len(own.columns) > 1:
            raise InputError(f"power tests one value, and the statistic gives {listing(own.columns)}. Return one.")
        method_named(self.method)
        methods = (self.method.lower(),)
        cell = study.cell(scenario, choice, methods, own)
        table = scored(cell, scenario, own, methods, study.n_datasets, Checkpoint(None), "", bar, self.null)
        return table.iloc[self.target.coefficient if own is None and self.target else -1]

    def _fits(self, scenario: FittedScenario, bar: Any) -> Iterator[tuple[np.ndarray, FitBatch]]:
        """Block by block, the places of the data sets that could be fitted, and their fits."""
        study, step = self.study, block_size(scenario.problem)
        for first in range(0, study.n_datasets, step):
            span = range(first, min(first + step, study.n_datasets))
            fits = simulated(scenario, study.seed, span, study.settings)
            if len(fitted := np.flatnonzero(fits.estimate.status < NOT_CONVERGED)):
                yield first + fitted, fits.chosen(fitted)
            bar.update(len(span))

    def _of_t_test(self, scenario: FittedScenario, target: Target, bar: Any) -> pd.Series:
        count = self.study.n_datasets
        (contrast,) = _in_standard_units(target, scenario)
        errors, margins = np.full((2, count), np.nan)
        for places, fits in self._fits(scenario, bar):
            for_each_fit = contrast[None, :, None].repeat(len(places), axis=2)
            with np.errstate(divide="ignore", invalid="ignore"):  # a fit on a boundary can lack any information
                (variance,), (dof,) = cautious_dof(fits, for_each_fit)
            errors[places] = contrast @ fits.estimate.gamma
            margins[places] = np.sqrt(variance) * t_quantile(dof, (1 + self.study.level) / 2)
        intervals = (errors[:, None] + margins[:, None] * [-1, 1])[:, None, None]
        outputs = {"estimate": errors[:, None], "intervals": intervals}
        outputs |= {"bootstrap_bias": np.full((count, 1), np.nan), "failed_refits": np.zeros(1)}
        truth = target.value(scenario.params)
        return score(outputs, truth, truth, [target.name], ["t"], self.null).iloc[0]

    def _of_f_test(self, scenario: FittedScenario, target: Target, bar: Any) -> pd.Series:
        """It is the test of `inference/hypotheses/wald.py`, with the degrees of freedom of the t test."""
        contrasts = _in_standard_units(target, scenario)
        p_values = np.full(self.study.n_datasets, np.nan)
        for places, fits in self._fits(scenario, bar):
            vcov = np.asarray(scenario.problem.model.coefficient_covariance(fits.sample, fits.estimate))
            _, axes = np.linalg.eigh(np.nan_to_num(contrasts @ np.moveaxis(vcov, -1, 0) @ contrasts.T))
            estimates = target.value(scenario.params)[:, None] + contrasts @ fits.estimate.gamma
            with np.errstate(divide="ignore", invalid="ignore"):
                variances, dof = cautious_dof(fits, np.einsum("Brs,rp->spB", axes, contrasts))
                F = (np.einsum("Brs,rB->sB", axes, estimates) ** 2 / variances).mean(axis=0)
            p_values[places] = scipy.special.fdtrc(len(contrasts), dof_of_f(dof).clip(max=MOST_DOF), F)
        n_failed = int(np.isnan(p_values).sum())
        share = (p_values < 1 - self.study.level).sum() / max(len(p_values) - n_failed, 1)
        return pd.Series({"term": target.name, "power": share, "failed": n_failed})


def _in_standard_units(target: Target, scenario: FittedScenario) -> np.ndarray:
    p = target.L.shape[1]
    return np.asarray(target.L @ np.asarray(scenario.problem.units.transform)[:p, :p])
