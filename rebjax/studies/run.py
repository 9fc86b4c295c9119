"""Run a study: every scheme on the same simulated data sets of every scenario."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from rebjax import schemes as registry
from rebjax.common import limits
from rebjax.common.display import numbered
from rebjax.common.spellings import spelt
from rebjax.errors import InputError, confidence_level, listing, warn
from rebjax.inference.formulas.methods import METHODS, OF_A_FIT, method_named
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.settings import Seed, Settings, choose_seed
from rebjax.studies.cells import Plan, SchemeCell, scored
from rebjax.studies.checkpoint import Checkpoint
from rebjax.studies.own_statistic import OwnStatistic
from rebjax.studies.result import Study
from rebjax.studies.scenario import FittedScenario, Scenario


@spelt(nsim="n_datasets=")
def study(
    scenarios: Any,
    schemes: Any,
    *,
    n_datasets: int,
    n_resamples: int = 2000,
    intervals: Any = ("percentile",),
    level: float = 0.95,
    seed: Seed = None,
    statistic: Any = None,
    truth: Any = None,
    executor: Any = None,
    n_inner: int = 200,
    checkpoint: str | os.PathLike[str] | None = None,
    dtype: Any = None,
    batch_size: int | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Study:
    """Measure how often bootstrap intervals cover the truth.

    Parameters
    ----------
    scenarios : Scenario or Fit, a list of them, or a dict of them by name
        A `Fit` stands for `Scenario.from_fit` with normal laws.
    schemes : Scheme or list of schemes
        All see the same data sets, and any may be your own `Scheme`. "auto", "profile" and "wald" stand for those
        methods of `Fit.confint`, and give rows with that name as their `scheme` and `interval`.
    n_datasets, n_resamples : int
        Data sets per scenario, and replicates per data set and scheme.
    intervals : str or sequence of str
        Any methods of `Bootstrap.confint`, for the schemes.
    level : float
    seed : int, optional
        Without one, a seed is drawn (or taken from the checkpoint) and recorded.
    statistic : callable, optional
        As for `bootstrap`, and written with `jax.numpy`. Its columns are further terms.
    truth : number, sequence, dict or callable, optional
        The statistic's true values; by default its values at the true parameters. A dict is by column or by
        scenario, and a function takes the true parameters as a Series.
    n_inner : int
        Inner replicates for "double" intervals.
    checkpoint : folder, optional
        A study that is stopped resumes from here, to the identical result.
    executor, dtype, batch_size, devices, progress
        As for `bootstrap`. Executors and devices share out the data sets.

    Examples
    --------
    >>> result = rj.study(rj.Scenario([7] * 30), ["preb1"], n_datasets=20, n_resamples=100, seed=0)
    >>> result.table["term"].tolist()
    ['Intercept', 'x', 'var(Intercept | cluster)', 'var(Residual)', 'ratio']
    """
    n_datasets = limits.DATASETS.checked(n_datasets)
    count = limits.RESAMPLES_IN_A_STUDY.checked(n_resamples, 2)
    n_inner = limits.INNER_RESAMPLES.checked(n_inner, 10)
    level = confidence_level(level)
    choices = _labelled(_listed(schemes, "schemes"))
    methods = _methods(intervals, any(not isinstance(choice, str) for choice in choices.values()))
    settings, store = Settings.of(dtype, batch_size, devices, executor, progress), Checkpoint(checkpoint)
    saved = store.saved_settings()
    seed = choose_seed(saved.get("seed") if seed is None else seed)
    as_released = bool(saved) and "revision" not in saved
    n_inner *= any(METHODS[name].needs == "ranks" for name in methods)

    given = _named(scenarios)
    realised = {name: scenario.realise(seed) for name, scenario in given.items()}
    owns = _own_statistics(statistic, truth, realised, list(choices.values()), settings)
    plan = Plan(level, n_datasets, count, n_inner, seed, settings, as_released)
    cells = {
        (name, label): plan.cell(scenario, choice, methods, owns[name])
        for name, scenario in realised.items()
        for label, choice in choices.items()
    }
    recorded: dict[str, Any] = {"n_datasets": n_datasets, "n_resamples": count, "level": level, "seed": seed}
    recorded |= {"n_inner": n_inner, "schemes": [*choices], "intervals": [*methods], "dtype": settings.dtype.name}
    recorded |= {} if as_released else {"revision": 2}
    recorded |= {"own_schemes": [_identity(label, choice) for label, choice in choices.items() if _is_own(choice)]}
    recorded |= {"statistic": [name for own in owns.values() if own for name in own.columns]}
    from_fits = [k for k, scenario in enumerate(given.values()) if isinstance(scenario, FittedScenario)]
    store.claim(recorded | (_identities(realised) if checkpoint is not None else {}), from_fits)
    if outdated := {
        label: None for (_, label), cell in cells.items() if isinstance(cell, SchemeCell) and cell.outdated
    }:
        warn(
            f"rebjax 0.1.0 began this checkpoint, and it is finished by that release's definitions of "
            f"{listing(outdated)} and their intervals, which have since been corrected. "
            "Use an empty folder to study today's."
        )

    tables = []
    with progress_bar(settings.progress, len(cells) * n_datasets, "study", "data set") as bar:
        for number, ((name, label), cell) in enumerate(cells.items()):
            rows = scored(cell, realised[name], owns[name], methods, n_datasets, store, f"cell{number}", bar)
            tables.append(pd.DataFrame({"scenario": name, "scheme": label}, rows.index).join(rows))
    table = pd.concat(tables, ignore_index=True)
    lost = table.groupby(["scenario", "scheme"])[["failed", "failed_refits"]].max().sum()
    if lost.any():
        warn(
            f"{lost['failed_refits']} refit(s) failed and {lost['failed']} data set(s) gave no interval. They are "
            "left out, and counted in the columns 'failed_refits' and 'failed'."
        )
    return Study(table, n_datasets, count, level, seed)


def _own_statistics(
    statistic: Any, truth: Any, scenarios: dict[str, FittedScenario], choices: list[Any], settings: Settings
) -> dict[str, OwnStatistic | None]:
    """For each scenario."""
    if isinstance(truth, Mapping) and truth.keys() <= scenarios.keys():
        return {
            name: own_statistic(statistic, truth.get(name), one, choices, settings) for name, one in scenarios.items()
        }
    return {name: own_statistic(statistic, truth, one, choices, settings) for name, one in scenarios.items()}


def own_statistic(
    statistic: Any, truth: Any, scenario: FittedScenario, choices: list[Any], settings: Settings
) -> OwnStatistic | None:
    """The user's, if there is one, made ready for these schemes."""
    if statistic is None:
        if truth is not None:
            raise InputError(
                "truth is the true value of a statistic. For a parameter's, use Scenario.from_fit(params=)."
            )
        return None
    own = OwnStatistic.of(statistic, truth, scenario, settings.dtype)
    if any(getattr(choice, "resamples_cases", False) for choice in choices):
        own.statistic.caution_if_unweighted(scenario.problem, "Under a case scheme")
    return own


def _listed(values: Any, argument: str) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError(f"{argument} is empty; give at least one.")
    return listed


def _labelled(schemes: list[Any]) -> dict[str, registry.Choice | str]:
    """A scheme that is listed twice runs once. Different ones that share a name are numbered."""
    distinct: list[tuple[str, registry.Choice | str]] = []
    for entry in map(labelled_choice, schemes):
        if entry not in distinct:
            distinct.append(entry)
    return dict(zip(numbered([label for label, _ in distinct]), (choice for _, choice in distinct)))


def _is_own(choice: registry.Choice | str) -> bool:
    return not (isinstance(choice, str) or registry.is_built_in(choice))


def _identity(label: str, choice: registry.Choice | str) -> str:
    """What tells a scheme of the user's own from another with its name, in any process."""
    return f"{label}: {re.sub(r' at 0x[0-9a-f]+', '', repr(choice))}"


def labelled_choice(scheme: Any) -> tuple[str, registry.Choice | str]:
    """A label, with its scheme or its method of `Fit.confint`."""
    if isinstance(scheme, str) and scheme.lower() in OF_A_FIT:
        return scheme.lower(), scheme.lower()
    choice = registry.choose(scheme)
    return choice.name, choice


def _methods(intervals: Any, has_schemes: bool) -> tuple[str, ...]:
    """The interval methods for the schemes."""
    names = _listed(intervals, "intervals")
    for name in names:
        if not (isinstance(name, str) and name.lower() in OF_A_FIT):
            method_named(name, "in intervals:")
        elif has_schemes:
            raise InputError(
                f"{name!r} chooses no scheme of yours, so list it among the schemes: study(..., {name!r})."
            )
    return tuple(dict.fromkeys(name.lower() for name in names if name.lower() in METHODS))


def _named(scenarios: Any) -> dict[str, Scenario | FittedScenario]:
    by_name = isinstance(scenarios, Mapping)
    given = _listed(scenarios.values() if by_name else scenarios, "scenarios")
    found = [Scenario.from_fit(one) if hasattr(one, "_problem") else one for one in given]
    for scenario in found:
        if not isinstance(scenario, Scenario | FittedScenario):
            raise InputError(f"scenarios must hold Scenario or Fit objects, not {type(scenario).__name__}.")
    names = [str(name) for name in scenarios] if by_name else [scenario.label for scenario in found]
    return dict(zip(numbered(names), found))


def _identities(scenarios: dict[str, FittedScenario]) -> dict[str, Any]:
    digests = [[name, scenario.digest()] for name, scenario in scenarios.items()]
    signatures = [scenario.signature() for scenario in scenarios.values()]
    return {"scenarios": digests} | ({"laws": signatures} if any(signatures) else {})
