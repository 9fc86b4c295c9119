"""The calls that resample a fitted model: the bootstrap, and its two halves."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.common import limits
from rebjax.common.spellings import spelt
from rebjax.engine.joint import JointRun, require_joint
from rebjax.engine.replicate import Replicate
from rebjax.engine.run import Run, report_failures, status_series
from rebjax.engine.statistic import prepare_statistic
from rebjax.engine.tensor import by_used_rows, refit_tensor
from rebjax.errors import InputError
from rebjax.inference.intervals.cautions import caution_on_combinations
from rebjax.inference.policy import default_scheme
from rebjax.inference.runs.replicated import Replicated
from rebjax.inference.surveys import replicate_scales
from rebjax.joint_results import JointBootstrap
from rebjax.model import Fit, problem_of
from rebjax.models import Model
from rebjax.results import Bootstrap, Refits
from rebjax.runtime.keys import refuse_traced
from rebjax.runtime.settings import Seed, Settings, choose_seed

SchemeLike = str | schemes.Choice


def run_of(
    model: Any, scheme: SchemeLike | None, seed: Seed, settings: Settings, default: Callable[[Model], schemes.Choice]
) -> Run:
    problem = problem_of(model)
    choice = default(problem.model) if scheme is None else schemes.choose(scheme)
    return Run(problem, choice, choose_seed(seed), settings)


@spelt(type="scheme=")
def bootstrap(
    model: Fit | Sequence[Fit] | Mapping[str, Fit],
    scheme: SchemeLike | None = None,
    n_resamples: int = 2000,
    *,
    seed: Seed = None,
    statistic: Callable[..., Any] | None = None,
    dtype: Any = None,
    batch_size: int | None = None,
    devices: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Any:
    """Draw and refit `n_resamples` data sets, tile by tile on the device.

    Parameters
    ----------
    model : Fit, or a list or dict of them
        Several models of the same clusters are refitted to the same resamples, by default under "cluster". The
        statistic then takes a `Replicate` of each, and the result is a `JointBootstrap`.
    scheme : str, Wild or Cases, optional
        By default "preb1" with one grouping factor. With several it is "cluster" from 20 outermost
        clusters, "cgr" from 10, and "parametric" below that. For a generalised model it is "parametric".
        Without a random term it is "cluster" if visits are missing or the clusters are many, and otherwise wild.
        A default whose refits would often fail, as among many singletons, gives way to the next of these.
        A survey fit takes "rao_wu", or its own "replicate_weights".
    n_resamples : int
        Replicate weights have their own number.
    seed : int or numpy.random.Generator, optional
        Replicate b depends on the seed and b alone. Without one, a seed is drawn and recorded.
    statistic : callable, optional
        Maps a `Replicate` to a number, a vector or a dict, whose values become more columns.
        Written with `jax.numpy` it runs on the device; otherwise on the host, with a warning.
        It is traced now, so later changes to the variables that it reads do not reach the run.
    dtype : {"float64", "float32"}, optional
        float32 on a TPU, and float64 elsewhere.
    batch_size : int, optional
        Replicates per tile. By default it follows the backend and its memory.
    devices : int, str or sequence of JAX devices, optional
        Where to shard the replicates. By default, all local accelerators.
    executor : concurrent.futures.Executor or Dask client, optional
        Workers to spread the replicates over.
    progress : bool, optional
        By default a bar appears on long runs in a terminal or notebook.

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> rj.bootstrap(model, "preb1", 1000, seed=0).replicates.shape
    (1000, 4)
    """
    count = limits.RESAMPLES.checked(n_resamples)
    settings = Settings.of(dtype, batch_size, devices, executor, progress)
    if isinstance(model, list | tuple | Mapping):
        return _jointly(model, "cluster" if scheme is None else scheme, count, choose_seed(seed), settings, statistic)
    run = run_of(model, scheme, seed, settings, default_scheme)
    if (scales := replicate_scales(run.problem)) is not None:
        count = len(scales)
    run.caution()
    caution_on_combinations(run.problem, run.choice)
    return Bootstrap(Replicated.of(run if statistic is None else run.computing(statistic), count))


def _jointly(
    models: Any, scheme: SchemeLike, count: int, seed: int, settings: Settings, statistic: Any
) -> JointBootstrap:
    """Models are labelled by their keys, or else by their responses if those differ, or else by number."""
    fits = list(models.values() if isinstance(models, Mapping) else models)
    if not fits:
        raise InputError("model is empty; give at least one Fit.")
    runs = tuple(Run(problem_of(fit, "Each model"), schemes.choose(scheme), seed, settings) for fit in fits)
    require_joint(runs)
    for run in runs:
        run.caution()
        caution_on_combinations(run.problem, run.choice)
    labels = list(map(str, models)) if isinstance(models, Mapping) else [run.problem.design.response for run in runs]
    if len(set(labels)) < len(labels):
        labels = [f"model {number}" for number in range(1, 1 + len(runs))]
    return JointBootstrap._of(JointRun(runs), labels, count, statistic)


@spelt(type="scheme=")
def resample(model: Fit, scheme: SchemeLike | None, n_resamples: int, *, seed: Seed, **settings: Any) -> np.ndarray:
    """The (n_resamples, N) tensor of bootstrap responses, with columns in the order of the used rows.

    These are the responses that `bootstrap` fits with the same seed. Case schemes have no such
    tensor. `settings` are `dtype`, `batch_size`, `devices` and `executor`, as for `bootstrap`.

    Examples
    --------
    >>> rj.resample(model, "preb1", 100, seed=0).shape
    (100, 180)
    """
    count = limits.RESAMPLES.checked(n_resamples)
    return run_of(model, scheme, seed, Settings.of(**settings), partial(default_scheme, takes_cases=False)).responses(
        count
    )


def refit(model: Fit, Y: Any, *, statistic: Callable[[Replicate], Any] | None = None, **settings: Any) -> Refits:
    """Fit the model to every row of a (B, N) response tensor, as one batch on the device.

    An array has a column for each used row of the data, in order. A DataFrame's columns are matched to those
    rows by their labels, and its own row names label the results. A `statistic`, as for `bootstrap`, adds
    columns to their `params`. For responses with missing values or weights of their own, use `fit_many`.
    `settings` are `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Examples
    --------
    >>> rj.refit(model, rj.resample(model, "parametric", 100, seed=0)).params.shape
    (100, 4)
    """
    problem, options = problem_of(model), Settings.of(**settings)
    refuse_traced(Y)
    if replicate_scales(problem) is not None:
        raise InputError("With replicate weights, a response's errors take refits of their own. Call fit for each.")
    Y, names = by_used_rows(Y, problem.design)
    function = None
    if statistic is not None:
        function = prepare_statistic(statistic, problem, "statistic", dtype=options.dtype, draws_effects=False)
    outputs = refit_tensor(problem, Y, function, options)
    report_failures(outputs["status"], "Their rows are NaN", options.dtype)
    params = pd.DataFrame(
        outputs["columns"], names, [*problem.parameters.names, *(function.columns if function else ())]
    )
    se = pd.DataFrame(outputs["se"].astype(float), names, list(problem.design.columns))
    loglik = pd.Series(problem.loglik(outputs["deviance"].astype(float)), names, name="loglik")
    return Refits(params, loglik, status_series(outputs["status"], problem).set_axis(params.index), se)
