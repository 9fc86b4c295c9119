"""Test one contrast in every response, with the family-wise error and the false discovery rate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import scipy

from rebjax.common.display import Table
from rebjax.engine.run import Run
from rebjax.errors import SchemeError, warn
from rebjax.inference.formulas.degrees_of_freedom import t_quantile, two_sided_p_value
from rebjax.many.blocks import Data, reweighted
from rebjax.many.fitting import Solved
from rebjax.many.resampling import evened, replicates, t_of_evened
from rebjax.many.step_down import RunningMaxima
from rebjax.models import Demand
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.loops import each_lane
from rebjax.numerics.stacks import matrix_times
from rebjax.runtime.progress import progress_bar

_PART_FLOATS = 2**23  # of the responses that the host, or one job, takes at a time
_CHANCE_OF_A_CLEAR_NULL = 0.002  # that any true null is taken for a clear effect

PerResponse = Annotated[np.ndarray, "responses"]


class _Observed(NamedTuple):
    """NaN for a response without a fit."""

    se: PerResponse
    dof: PerResponse
    gamma_per_contrast: Annotated[np.ndarray, "responses p"]  # how gamma moves with the contrast, as in regression


def joint_test(
    run: Run,
    blocks: Sequence[Solved],
    names: pd.Index,
    estimate: PerResponse,
    contrast: Annotated[np.ndarray, "p"],
    count: int,
    level: float,
) -> pd.DataFrame:
    """The table of the contrast's tests. `run` is of the whole design, and `estimate` NaN where there is no fit."""
    if run.scheme.adjustment:
        raise SchemeError(f"{run.choice.name!r} adjusts its finished replicates, and a test keeps none. Use 'preb1'.")
    with progress_bar(run.settings.progress, len(names), "degrees of freedom", "response") as bar:
        observed = _Observed(
            se=np.full(len(names), np.nan),
            dof=np.full(len(names), np.nan),
            gamma_per_contrast=np.zeros((len(names), len(contrast))),
        )
        for solved in _in_parts(blocks, run.problem.model.footprint(Demand(), True)):
            for whole, part in zip(observed, _observe(solved, _in_gamma(solved, contrast))):
                whole[solved.block.members] = part
            bar.update(len(solved.block.members))
    t = estimate / observed.se
    is_tested = np.isfinite(t)

    # Where all responses have the same rows and weights, their t statistics have one law, and are compared as they are.
    has_one_design = not any(solved.block.is_reweighted for solved in blocks) and _has_one_pattern(blocks)
    dof_of_maximum = np.full(len(t), np.inf) if has_one_design else observed.dof
    statistic = np.asarray(evened(t, dof_of_maximum))
    by_rank = np.flatnonzero(is_tested)[np.argsort(statistic[is_tested], kind="stable")]
    rank = np.full(len(t), -1)
    rank[by_rank] = np.arange(len(by_rank))

    imposed = _imposed(t, observed.dof) * observed.se if run.scheme.draws_by_cluster else np.zeros(len(t))
    imposed *= not run.scheme.resamples_cases
    maxima, n_used = RunningMaxima(statistic[by_rank]), np.zeros(len(t), int)
    in_rank_order = [_in_order(solved, rank) for solved in blocks]
    with progress_bar(run.settings.progress, len(by_rank) * count, run.choice.name) as bar:
        for solved in _in_parts(in_rank_order, max(count, len(run.problem.layout.mask))):
            members = solved.block.members
            gamma = solved.estimate.gamma - imposed[members] * observed.gamma_per_contrast[members].T
            under_null = solved._replace(estimate=solved.estimate._replace(gamma=gamma))
            data, in_gamma = solved.block.data()[0], _in_gamma(solved, contrast)
            for first, records, n_fitted in replicates(run, under_null, data, in_gamma, dof_of_maximum[members], count):
                maxima.add(records._replace(rank=rank[members[first + records.rank]]))
                n_used[members[first : first + len(n_fitted)]] = n_fitted
                bar.update(len(n_fitted) * count)

    p_value = two_sided_p_value(t, observed.dof)
    p_max_t, p_fdr = np.full((2, len(t)), np.nan)
    p_max_t[by_rank] = maxima.p_values()
    p_max_t[n_used == 0] = np.nan
    p_fdr[is_tested] = scipy.stats.false_discovery_control(p_value[is_tested])
    margin = observed.se * t_of_evened(maxima.critical_value(level), dof_of_maximum)
    columns = {"estimate": estimate, "se": observed.se, "df": observed.dof, "t": t, "p_value": p_value}
    columns |= {"p_max_t": p_max_t, "p_fdr": p_fdr, "lower": estimate - margin, "upper": estimate + margin}
    table = pd.DataFrame(columns | {"n_used": n_used}, names)
    table.attrs.update(scheme=run.choice.name, seed=run.seed, level=level, n_resamples=count)
    table.attrs.update(analysis="many responses", p_floors={"p_max_t": 1})
    return _titled(table, run, count, level)


def _in_parts(blocks: Sequence[Solved], floats_each: int) -> Iterator[Solved]:
    for solved in blocks:
        yield from solved.in_parts(max(_PART_FLOATS // floats_each, 1))


def _has_one_pattern(blocks: Sequence[Solved]) -> bool:
    firsts = [solved.block for solved in blocks if len(solved.block.members)]
    return len({block.responses.weights(block.members[0]).tobytes() for block in firsts}) == 1


def _in_order(solved: Solved, rank: PerResponse) -> Solved:
    """The block's responses that have a rank, by rank."""
    ranks = rank[solved.block.members]
    return solved.chosen(np.argsort(ranks)[(ranks < 0).sum() :])


def _in_gamma(solved: Solved, contrast: Annotated[np.ndarray, "p"]) -> Annotated[np.ndarray, "p"]:
    p = len(contrast)
    return np.asarray(contrast @ solved.block.problem.units.transform[:p, :p])


def _observe(solved: Solved, contrast: Annotated[np.ndarray, "p"]) -> _Observed:
    """On the host. The degrees of freedom are the cautious ones of `Fit.confint`."""

    def of_batch(data: Data, estimate: Estimate) -> tuple[np.ndarray, ...]:
        model, sample = reweighted(solved.block.problem.model, data.weights), Sample(data.y)
        contrasts = np.broadcast_to(contrast[None, :, None], (1, *estimate.gamma.shape))
        (variance,), (dof,) = model.contrast_variances(sample, estimate, contrasts, cautious=True)
        with_contrast = matrix_times(contrast[None], model.coefficient_covariance(sample, estimate))[0]
        return np.sqrt(variance), dof, np.asarray(with_contrast / variance)

    data = solved.block.data()[0]
    with np.errstate(all="ignore"):
        if data.weights is None:
            se, dof, slopes = of_batch(data, solved.estimate)
        else:
            se, dof, slopes = each_lane(of_batch, data, solved.estimate)
    return _Observed(se, dof, slopes.T)


def _imposed(t: PerResponse, dof: PerResponse) -> PerResponse:
    """How many standard errors to take off each estimate, and so leave in the residuals whose signs are flipped.

    That imposes the null, under which flipping is all but exact. A clear effect would inflate the replicates of the
    maximum, and widen every interval. It leaves one standard error instead, which stands for its estimate's own error.
    """
    clear = t_quantile(dof, 1 - _CHANCE_OF_A_CLEAR_NULL / (2 * np.isfinite(t).sum()))
    return np.where(np.abs(t) > clear, np.sign(t), t)


def _titled(table: pd.DataFrame, run: Run, count: int, level: float) -> pd.DataFrame:
    """With its method, and a warning of whatever it leaves out."""
    is_tested = table["t"].notna()
    notes = ["p_value is from the t distribution, and p_fdr from those; p_max_t and the limits are resampled"]
    if not run.scheme.reuses_data:
        notes.append(f"Under {run.choice.name} the responses count as independent")
    if not is_tested.all():
        notes.append(f"{(~is_tested).sum():,} response(s) without a fit are not in the family")
    if n_failed := int((count - table["n_used"][is_tested]).sum()):
        notes.append(f"{n_failed:,} of {count * is_tested.sum():,} refits failed")
        warn(f"{notes[-1]}. Each maximum rests on the others, and n_used counts those of each response.")
    if np.isinf(table["upper"]).any():
        warn(f"{count:,} replicates are too few for {100 * level:g}% limits, which are infinite. Raise n_resamples.")
    title = f"Step-down max-t tests, with {100 * level:g}% simultaneous intervals"
    return Table.of(table, f"{title}: {run.choice.name}, {count:,} replicates, seed {run.seed}", *notes)
