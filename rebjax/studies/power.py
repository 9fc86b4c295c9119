"""The power of a coefficient's test, over numbers of clusters and cluster sizes."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rebjax.design import Design, Level
from rebjax.design.resizing import resized
from rebjax.display import Table
from rebjax.engine.problem import Problem, prepare
from rebjax.errors import DataError, InputError, among, warn, whole_number
from rebjax.figures.curves import draw_power
from rebjax.inference.wald import cautious_dof, two_sided
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.models.generalized.families import draw_on_host, mean
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.settings import Seed, Settings, choose_seed
from rebjax.spellings import spelt
from rebjax.studies.automatic import block_size, simulated
from rebjax.studies.scenario import FittedScenario, Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PILOTS = 20  # responses that are tried, until the model can be fitted to one


@dataclass(frozen=True, eq=False)
class Power:
    """The result of `power`.

    Attributes
    ----------
    table : DataFrame
        A row for each number of `clusters`, `size` and `effect`: the `power`, its Monte Carlo error
        `power_se`, and the data sets that `failed` to be fitted, which count as not significant.
    """

    table: pd.DataFrame
    term: str
    alpha: float
    n_datasets: int
    seed: int
    _varied: tuple[str, ...]  # the mean size of unequal clusters moves a little with their number, unasked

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
        the model's. A pilot's clusters and rows are repeated or thinned evenly, so treatments keep their shares.
    n_datasets : int
    seed : int, optional
    alpha : float
        The test's size.
    group : str, optional
        The grouping factor that `clusters` counts; by default the outermost, or of crossed ones the largest.
    **settings
        `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Examples
    --------
    >>> rj.power(model, "Days", effect=2, n_datasets=200, seed=0).table["power"].round(1).tolist()
    [0.7]
    """
    count, seed, options = whole_number(n_datasets, "n_datasets"), choose_seed(seed), Settings.of(**settings)
    if not (isinstance(alpha, numbers.Real) and 0 < alpha < 0.5):
        raise InputError(f"alpha is the test's size, such as 0.05, not {alpha!r}.")
    given = model if isinstance(model, Scenario | FittedScenario) else Scenario.from_fit(model)
    pilot = given.realise(seed)
    j = pilot.problem.design.columns.index(among([term], pilot.problem.design.columns, "term", "coefficient")[0])
    effects = [pilot.params[j]] if effect is None else np.ravel(effect).tolist()
    if not (effects and all(isinstance(value, numbers.Real) and np.isfinite(value) for value in effects)):
        raise InputError(f"effect must be a number or several, not {effect!r}.")
    name, rows = _counted_factor(pilot.problem, group, size).name, []
    shapes = list(product(_counts(clusters, "clusters", 2), _counts(size, "size", 1)))
    with progress_bar(options.progress, len(shapes) * len(effects) * count, "power", "data set") as bar:
        for scenario in (_on_design(given, pilot, name, *shape, seed) for shape in shapes):
            design = scenario.problem.design
            shape = len(design.levels[design.groups.index(name)].labels), len(design.y) / len(design.levels[-1].labels)
            for value in effects:
                truth = replace(scenario, params=np.where(np.arange(len(scenario.params)) == j, value, scenario.params))
                p_values = np.concatenate(list(_p_values(truth, j, count, seed, replace(options, progress=False), bar)))
                share = float(np.mean(p_values <= alpha))
                rows.append((*shape, value, share, np.sqrt(share * (1 - share) / count), int(np.isnan(p_values).sum())))
    table = pd.DataFrame(rows, columns=["clusters", "size", "effect", "power", "power_se", "failed"])
    table["size"] = table["size"].astype(int) if (table["size"] % 1 == 0).all() else table["size"]
    if table["failed"].any():
        warn(f"Up to {table['failed'].max()} of {count} data sets could not be fitted. They count as not significant.")
    title = f"Power of the t test of {term} at {100 * alpha:g}%: {count:,} data sets, seed {seed}"
    return Power(
        Table.of(table, title), term, float(alpha), count, seed, ("clusters", *["size"] * (size is not None), "effect")
    )


def _counts(given: Any, argument: str, least: int) -> list[int | None]:
    values = [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]
    return [whole_number(value, argument, least) for value in values] or [None]


def _counted_factor(problem: Problem, group: str | None, size: Any) -> Level:
    design = problem.design
    if size is not None and design.is_crossed:
        raise InputError(
            "Crossed factors have no cluster size. Vary each one's units in turn, with clusters= and group=."
        )
    if group is not None:
        return design.levels[design.groups.index(among([group], design.groups, "group", "grouping factor")[0])]
    return design.levels[0] if design.has_clusters else max(design.levels, key=lambda level: len(level.labels))


def _on_design(
    given: Scenario | FittedScenario,
    pilot: FittedScenario,
    group: str,
    clusters: int | None,
    size: int | None,
    seed: int,
) -> FittedScenario:
    if clusters is None and size is None:
        return pilot
    design = pilot.problem.design
    design = resized(design, design.levels[design.groups.index(group)], clusters, size)
    if design.family is None and len(design.levels[-1].labels) == len(design.y):
        raise InputError("With size=1 the clusters' variance cannot be told from the residual variance.")
    if isinstance(given, Scenario):  # which draws its covariates afresh
        return replace(given, cluster_sizes=np.bincount(design.levels[0].codes)).realise(seed)
    generator = np.random.default_rng([seed, 3])
    for attempt in range(_PILOTS):
        try:
            return pilot.on(
                prepare(
                    replace(design, y=_pilot_response(pilot, design, generator)), pilot.problem.layout.structure.reml
                )
            )
        except DataError as error:
            if attempt == _PILOTS - 1:
                raise InputError(
                    f"With clusters={clusters} and size={size} the model cannot be fitted. {error}"
                ) from error
    raise AssertionError


def _pilot_response(truth: FittedScenario, design: Design, generator: np.random.Generator) -> np.ndarray:
    """Its fit sets the solver's units and start, and nothing else."""
    parameters = truth.problem.parameters
    predictor = design.X @ truth.params[: parameters.n_fixed] + design.offset
    for level in design.levels:
        covariance = parameters.covariance(truth.params, parameters.groups.index(level.name))
        effects = generator.multivariate_normal(
            np.zeros(len(covariance)), covariance, len(level.labels), check_valid="ignore"
        )
        predictor = predictor + (level.Z * effects[level.codes]).sum(axis=1)
    if design.family is None:
        return generator.normal(predictor, np.sqrt(truth.params[parameters.roles.residual] / design.trials))
    means = np.asarray(mean(design.family.link, predictor))
    return design.per_count * draw_on_host(design.family, generator, means, design.trials, truth.params[-1])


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
            (variance,), (dof,) = cautious_dof(fits, contrast[None, :, None].repeat(len(fitted), axis=2))
            t = (truth.params[j] + contrast @ fits.estimate.gamma) / np.sqrt(variance)
            found[fitted] = two_sided(t, dof)
        bar.update(len(span))
        yield found
