"""The power of a coefficient's test, over numbers of clusters and cluster sizes."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rebjax.common import limits
from rebjax.common.display import Table
from rebjax.common.spellings import spelt
from rebjax.design import Design
from rebjax.design.planned import as_table
from rebjax.errors import InputError, among, warn, whole_number
from rebjax.figures.curves import draw_power
from rebjax.inference.formulas.degrees_of_freedom import cautious_dof, two_sided_p_value
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.settings import Seed, Settings, choose_seed
from rebjax.studies.automatic import block_size, simulated
from rebjax.studies.plans import Planner, plans_of
from rebjax.studies.scenario import FittedScenario, Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Power:
    """The result of `power`.

    Attributes
    ----------
    table : DataFrame
        A row for each number of `clusters`, `size` and `effect`: the `power`, its Monte Carlo error
        `power_se`, and the data sets that `failed` to be fitted, which count as not significant.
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

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return str(self.table._repr_html_())


@spelt(level="alpha=, the test's size", nsim="n_datasets=")
def power(
    model: Any,
    term: str,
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
    **settings: Any,
) -> Power:
    """How often a two-sided t test of one coefficient is significant, in data sets simulated from a model.

    The test has Satterthwaite's degrees of freedom, as in `Fit.confint`.

    Parameters
    ----------
    model : Fit or Scenario
        The truth. For other variances or laws than a pilot's, pass `Scenario.from_fit(model, ...)`.
    term : str
        A coefficient.
    effect : float or sequence of float, optional
        Its true value; by default the model's.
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
    j = _coefficient(pilot.problem.design, term)
    effects = _effects(pilot.params[j] if effect is None else effect)
    planner = Planner.of(given, pilot, design, group, plans, seed)
    designs = [planner.design(plan) for plan in plans]  # so that a plan is refused before any is simulated

    rows = []
    with progress_bar(options.progress, len(plans) * len(effects) * count, "power", "data set") as bar:
        for plan, planned in zip(plans, designs):
            scenario = planner.scenario(plan, planned)
            for value in effects:
                truth = replace(scenario, params=np.where(np.arange(len(scenario.params)) == j, value, scenario.params))
                p_values = np.concatenate(list(_p_values(truth, j, count, seed, replace(options, progress=False), bar)))
                share = float(np.mean(p_values <= alpha))
                outcome = {"power": share, "power_se": np.sqrt(share * (1 - share) / count)}
                rows.append(planner.extent(planned) | {"effect": value, **outcome, "failed": np.isnan(p_values).sum()})
    table = _table(rows, f"Power of the t test of {term} at {100 * alpha:g}%: {count:,} data sets, seed {seed}")
    if table["failed"].any():
        warn(f"Up to {table['failed'].max()} of {count} data sets could not be fitted. They count as not significant.")
    varied = "clusters", *["size"] * (size is not None), *["trials"] * (trials is not None), "effect"
    return Power(table, term, float(alpha), count, seed, varied, tuple(one for one in designs for _ in effects))


def _coefficient(design: Design, term: Any) -> int:
    if not isinstance(term, Hashable) or callable(term):
        raise InputError(
            f"term must be the name of one coefficient, such as {design.columns[-1]!r}. For a contrast, code the "
            "factor so that it is a coefficient, as relevel(arm, 'b') does."
        )
    return design.columns.index(among([term], design.columns, "term", "coefficient")[0])


def _effects(given: Any) -> list[float]:
    limits.VALUES.check_length(given, "effect")
    effects: list[float] = np.ravel(given).tolist()
    if not (effects and all(isinstance(value, numbers.Real) and np.isfinite(value) for value in effects)):
        raise InputError(f"effect must be a number or several, not {given!r}.")
    return effects


def _table(rows: list[dict[str, Any]], title: str) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    for name in table.columns.intersection(["size", "trials"]):
        if (table[name] % 1 == 0).all():
            table[name] = table[name].astype(int)
    notes = ["size counts rows, so a cluster has size times trials in all. trials= sets those of a row"]
    return Table.of(table, title, *notes * ("trials" in table))


def _p_values(
    truth: FittedScenario, j: int, count: int, seed: int, settings: Settings, bar: Any
) -> Iterator[np.ndarray]:
    """Block by block; NaN where the fit failed."""
    p, step = truth.problem.parameters.n_fixed, block_size(truth.problem)
    contrast = np.asarray(truth.problem.units.transform)[j, :p]
    for span in (range(first, min(first + step, count)) for first in range(0, count, step)):
        fits, found = simulated(truth, seed, span, settings), np.full(len(span), np.nan)
        if len(fitted := np.flatnonzero(fits.estimate.status < NOT_CONVERGED)):
            fits = fits.chosen(fitted)
            with np.errstate(divide="ignore", invalid="ignore"):  # a fit on a boundary can lack any information
                (variance,), (dof,) = cautious_dof(fits, contrast[None, :, None].repeat(len(fitted), axis=2))
            t = (truth.params[j] + contrast @ fits.estimate.gamma) / np.sqrt(variance)
            found[fitted] = two_sided_p_value(t, dof)
        bar.update(len(span))
        yield found
