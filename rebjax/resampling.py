"""The calls that resample a fitted model: the bootstrap, its two halves, and tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.engine.replicate import Replicate
from rebjax.engine.run import Run, columns_of, report_failures, status_series
from rebjax.engine.statistic import prepare_statistic
from rebjax.engine.tensor import refit_tensor
from rebjax.errors import whole_number
from rebjax.inference.hypotheses import Comparison, coefficient_tests, likelihood_ratio_test
from rebjax.inference.replay import require_workers_agree
from rebjax.inference.replicated import Replicated
from rebjax.model import Fit, problem_of
from rebjax.results import Bootstrap, Refits
from rebjax.runtime.settings import Settings, choose_seed

SchemeLike = str | schemes.Choice


class _Unchosen(str):
    """A default scheme's name. Unlike the same name from the caller, it may give way to one that suits the data."""


_PARAMETRIC = _Unchosen("parametric")


def _run(model: Fit, scheme: SchemeLike | None, seed: int | None, settings: Settings, of_cases: bool = False) -> Run:
    problem = problem_of(model)
    choice = schemes.default_for(problem.model, of_cases) if scheme is None else schemes.choose(scheme)
    return Run(problem, choice, choose_seed(seed), settings)


def bootstrap(
    model: Fit,
    scheme: SchemeLike | None = None,
    n_resamples: int = 2000,
    *,
    seed: int | None = None,
    statistic: Callable[[Replicate], Any] | None = None,
    dtype: Any = None,
    batch_size: int | None = None,
    devices: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Draw and refit `n_resamples` data sets, tile by tile on the device.

    Parameters
    ----------
    model : Fit
    scheme : str, Wild or Cases, optional
        By default "preb1" with one grouping factor. With several it is "cluster" from 20 outermost
        clusters, "cgr" from 10, and "parametric" below that.
    n_resamples : int
    seed : int, optional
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

    Examples
    --------
    >>> rj.bootstrap(model, "preb1", 1000, seed=0).replicates.shape
    (1000, 4)
    """
    count = whole_number(n_resamples, "n_resamples")
    run = _run(model, scheme, seed, Settings.of(dtype, batch_size, devices, executor, progress), of_cases=True)
    run.caution()
    if statistic is not None:
        dtype, draws_effects = run.settings.dtype, run.scheme.draws_effects
        prepared = prepare_statistic(statistic, run.problem, "statistic", dtype=dtype, draws_effects=draws_effects)
        if run.scheme.resamples_cases:
            prepared.caution_if_unweighted(run.problem, "Under a case scheme")
        run = replace(run, statistic=prepared)
    raw, status = run.replicates(range(count))
    require_workers_agree(run, raw)
    run.report(status)
    return Bootstrap(Replicated(run, run.problem.params, raw, status))


def resample(model: Fit, scheme: SchemeLike | None, n_resamples: int, *, seed: int, **settings: Any) -> np.ndarray:
    """The (n_resamples, N) tensor of bootstrap responses, with columns in the order of the used rows.

    These are the responses that `bootstrap` fits with the same seed. Case schemes have no such
    tensor. `settings` are `dtype`, `batch_size`, `devices` and `executor`, as for `bootstrap`.

    Examples
    --------
    >>> rj.resample(model, "preb1", 100, seed=0).shape
    (100, 180)
    """
    count = whole_number(n_resamples, "n_resamples")
    return _run(model, scheme, seed, Settings.of(**settings)).responses(count)


def refit(model: Fit, Y: Any, **settings: Any) -> Refits:
    """Fit the model to every row of a (B, N) response tensor, as one batch on the device.

    `settings` are `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Examples
    --------
    >>> rj.refit(model, rj.resample(model, "parametric", 100, seed=0)).params.shape
    (100, 4)
    """
    problem = problem_of(model)
    outputs = refit_tensor(problem, Y, Settings.of(**settings))
    report_failures(outputs["status"], "Their rows are NaN")
    params = pd.DataFrame(columns_of(problem, None, outputs), columns=list(problem.parameters.names))
    loglik = pd.Series(problem.loglik(outputs["deviance"].astype(float)), name="loglik")
    return Refits(params, loglik, status_series(outputs["status"], problem))


def coef_test(
    model: Fit,
    scheme: SchemeLike | None = None,
    n_resamples: int = 2000,
    *,
    seed: int | None = None,
    terms: Sequence[str] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Two-sided bootstrap t tests, each simulated from the model without that coefficient's column.

    Parameters
    ----------
    model : Fit
    scheme : str or Wild, optional
        By default that of `bootstrap`, with "cgr" for "cluster", or "cgr_wild" if the errors' spread
        follows a tested column. Case schemes and post-scaled schemes cannot impose a null.
    n_resamples : int
    seed : int, optional
        Recorded in the result's `attrs`.
    terms : sequence of str, optional
        The coefficients to test; by default all.
    **settings
        `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Returns
    -------
    DataFrame
        By coefficient: `estimate`, `se`, `t`, `p_value`, and `n_used`, the replicates behind it.

    Examples
    --------
    >>> rj.coef_test(model, n_resamples=999, seed=0, terms=["Days"])["p_value"].tolist()
    [0.001]
    """
    count = whole_number(n_resamples, "n_resamples")
    return coefficient_tests(_run(model, scheme, seed, Settings.of(**settings)), count, terms, scheme is None)


def compare(
    null: Fit,
    full: Fit,
    scheme: SchemeLike = _PARAMETRIC,
    n_resamples: int = 2000,
    *,
    seed: int | None = None,
    **settings: Any,
) -> Comparison:
    """A likelihood-ratio test of nested models, simulated from `null` with both refitted.

    The models may differ in fixed effects, random effects or AR(1) errors. They are compared by
    REML if both were fitted so and their fixed effects agree, and otherwise by ML. If you name no
    scheme, "parametric" gives way to "cgr_wild" where the errors' spread follows the added columns,
    and to "cgr" in a test of random effects on data that do not look normal. `settings` are
    `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Examples
    --------
    >>> flat = rj.fit("Reaction ~ 1 + (1 | Subject)", sleep)
    >>> rj.compare(flat, model, n_resamples=999, seed=0).p_value
    0.001
    """
    count, choice = whole_number(n_resamples, "n_resamples"), schemes.choose(scheme)
    problems = problem_of(null, "null"), problem_of(full, "full")
    return likelihood_ratio_test(
        *problems, choice, count, choose_seed(seed), Settings.of(**settings), scheme is _PARAMETRIC
    )
