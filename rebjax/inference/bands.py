"""Bands for a mean and for a new observation, by a bootstrap-t of the error of prediction.

A replicate knows the effects that it drew, and so its own error in each known cluster. A new cluster's
effects and a new row's error are another replicate's draws (Chatterjee, Lahiri and Li 2008).
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.arrays import Integers
from rebjax.design import Design
from rebjax.design.encoder import NewRows
from rebjax.design.frames import to_pandas
from rebjax.design.new_rows import new_rows
from rebjax.design.weights import precisions
from rebjax.display import Table
from rebjax.engine.kernels import Inputs, Outputs
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, columns_of
from rebjax.errors import InputError, among, warn
from rebjax.inference.contrasts import limits_of_combinations
from rebjax.inference.replicated import Replicated
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.models.generalized import Generalized
from rebjax.models.generalized.families import draw_on_host, mean
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.runtime.schedule import collect

_DRAWS = 4  # of new effects and errors, for each replicate
_MOST_REPLICATES, _CHUNK = 20_000, 2**22


@dataclass(frozen=True)
class _Misses:
    scheme: schemes.Scheme

    def __call__(self, given: tuple[Inputs, tuple[Integers, ...], tuple[Integers, ...]], number: Integers) -> Outputs:
        (model, pools, key, *_), known, (*units, rows) = given
        sample = self.scheme.draw(model, pools, Streams.start(key, number))
        estimate, drawn = model.solve(sample), sample.effects or sample.drawn or ()
        misses = [take(a - b, own) for a, b, own in zip(model.predicted_effects(sample, estimate), drawn, known)]
        outputs = {"misses": misses, "effects": list(map(take, drawn, units)), "errors": take(sample.errors, rows)}
        return outputs | {"vector": estimate.vector(model.layout.structure), "status": estimate.status}


class Errors(NamedTuple):
    """What a run tells of predictions. All is in the user's units, for the replicates that were fitted."""

    problem: Problem
    scheme: str
    params: np.ndarray  # (1 + B, parameters), the observed first
    known: list[np.ndarray]  # per level: the units that are asked about
    misses: list[np.ndarray]  # (B, those units, q) predicted less drawn
    effects: list[np.ndarray]  # (B, draws, q) of new units
    errors: np.ndarray  # (B, draws) of new rows of weight 1

    @classmethod
    def of(cls, run: Run, count: int, codes: list[np.ndarray]) -> Errors:
        problem, scheme, run = run.problem, run.scheme, replace(run, statistic=None, settings=run.settings.usable())
        if not scheme.draws_effects or scheme.adjustment or scheme.assumptions & {"large clusters", "own errors"}:
            run = replace(run, choice=schemes.default_for(problem.model, of_cases=False), outdated=False)
        known, count = [np.unique(np.append(own[own >= 0], 0)) for own in codes], min(count, _MOST_REPLICATES)
        *units, rows = (np.arange(_DRAWS) * n // _DRAWS for n in problem.layout.counts)
        inputs = run.inputs(), tuple(known), (*units, problem.layout.real[rows])
        outputs = collect(
            run.settings.job(_Misses(run.scheme), inputs, run.footprint(True), count),
            range(count),
            run.settings,
            "bands",
        )
        kept = outputs["status"] < NOT_CONVERGED
        params = np.vstack([problem.params, columns_of(problem, None, outputs)[kept]])
        misses = [values[kept] @ T.T for values, T in zip(outputs["misses"], problem.units.effects)]
        effects = [
            np.roll(values, 1, axis=0)[kept] @ T.T for values, T in zip(outputs["effects"], problem.units.effects)
        ]
        errors = np.roll(outputs["errors"], 1, axis=0)[kept] * problem.units.scale * np.sqrt(problem.design.mean_weight)
        return cls(problem, run.choice.name, params, known, misses, effects, errors)

    def chunks(self, count: int) -> list[slice]:
        """Of this many rows, for `of_rows`."""
        step = max(1, _CHUNK // (_DRAWS * len(self.params)))
        return [slice(first, first + step) for first in range(0, count, step)]

    def of_rows(
        self, X: np.ndarray, random: dict[int, tuple[np.ndarray, np.ndarray]], weights: np.ndarray | None
    ) -> np.ndarray:
        """(rows, draws) of the prediction less the truth. With `weights` that includes a row's own error."""
        problem, p = self.problem, X.shape[1]
        residual = problem.parameters.roles.residual
        sigma2 = np.ones(len(self.params)) if residual is None else self.params[:, residual]
        variances = ((X @ problem.units.covariance(problem.vcov, slice(p))) * X).sum(axis=1, keepdims=True) + 0 * sigma2
        misses = (X @ (self.params[1:, :p] - self.params[0, :p]).T)[..., None] + np.zeros(_DRAWS)
        for k, (Z, codes) in random.items():
            covariances, is_known = np.moveaxis(problem.parameters.covariance(self.params.T, k), -1, 0), codes >= 0
            own = self.misses[k][:, np.searchsorted(self.known[k], codes.clip(min=0))]
            misses += np.where(
                is_known[:, None, None],
                np.einsum("Bnq,nq->nB", own, Z)[..., None],
                -np.einsum("Bdq,nq->nBd", self.effects[k], Z),
            )
            information = (_unit_information(problem, k)[codes] * is_known[:, None, None])[:, None] / sigma2[
                :, None, None
            ]
            doubt = np.linalg.solve(np.eye(Z.shape[1]) + information @ covariances, Z[:, None, :, None])
            variances += np.einsum("nq,Bqr,nBr->nB", Z, covariances, doubt[..., 0])
        if weights is not None:
            variances += sigma2 / weights[:, None]
            misses -= self.errors / np.sqrt(weights)[:, None, None]
        ratios = np.sqrt(variances[:, :1] / variances[:, 1:].clip(min=1e-300))
        return (misses * ratios[..., None]).reshape(len(X), -1)


def _unit_information(problem: Problem, k: int) -> np.ndarray:
    """(units, q, q): Z' W Z, for a residual variance of 1."""
    design, model, level = problem.design, problem.model, problem.design.levels[k]
    weights = design.trials
    if isinstance(model, Generalized):
        weights = np.asarray(model.working(*problem.observed).weights)[problem.position, 0] / problem.units.scale**2
    sums = np.zeros((len(level.labels), *[len(level.columns)] * 2))
    np.add.at(sums, level.codes, weights[:, None, None] * level.Z[:, :, None] * level.Z[:, None])
    return sums


def predicted(
    replicated: Replicated, new_data: Any, interval: str, random: bool, level: float, scale: str, weights: Any
) -> pd.DataFrame:
    problem = replicated.run.problem
    design, link, is_row = problem.design, problem.link_for(scale), interval == "observation"
    if interval not in ("mean", "observation"):
        raise InputError(
            f"interval must be 'mean' (R's confidence) or 'observation' (R's prediction), not {interval!r}."
        )
    if is_row and design.family and scale == "link":
        raise InputError("An observation has no value on the link's scale; leave scale at 'response'.")
    if weights is not None and not (is_row and (design.family is None or design.family.has_trials)):
        raise InputError("weights go with interval='observation', for a Gaussian or binomial response.")
    rows = new_rows(design, new_data, random)
    if is_row and not rows.random:
        rows = new_rows(design, new_data, True, named=False)
    for group, (_, codes) in zip(design.groups, rows.random if random else []):
        if (codes < 0).any():
            warn(f"{(codes < 0).sum()} row(s) are in new clusters of {group!r}; their bands allow for unknown effects.")
    return _bands(replicated, rows, _weights(design, weights, new_data, rows) if is_row else None, level, link)


def _weights(design: Design, given: Any, new_data: Any, rows: NewRows) -> np.ndarray:
    kind = "numbers of trials" if design.family else "precisions"
    if given is None and (design.trials != 1).any():
        raise InputError(
            f"The model has {kind}, so a new observation needs one too: pass weights=, a column or a number."
        )
    if given is None or isinstance(given, numbers.Real):
        given = np.full(len(rows.labels), 1 if given is None else given, float)
    frame = to_pandas(new_data) if design.encoder else pd.DataFrame(index=rows.labels)
    values = precisions(given, frame).to_numpy()[rows.complete]
    if (bad := ~(values > 0) | (bool(design.family) & (values % 1 != 0))).any():
        raise InputError(
            f"weights must be {kind} above zero, but row {rows.labels[rows.complete][bad][0]} has {values[bad][0]}."
        )
    return values


def _bands(replicated: Replicated, rows: NewRows, weights: np.ndarray | None, level: float, link: str) -> pd.DataFrame:
    """With `weights` they are for a new observation. Without `rows.random` they are for an average cluster's mean."""
    problem, tails, count = replicated.run.problem, [(1 - level) / 2, (1 + level) / 2], len(replicated.raw)
    centre = problem.predictor(rows)
    if not rows.random:
        limits, method = (
            mean(link, limits_of_combinations(replicated, rows.X, level)[1] + rows.offset[:, None]),
            replicated.run.choice.name,
        )
    else:
        errors = Errors.of(replicated.run, count, [codes for _, codes in rows.random])
        limits, method, generator = (
            np.zeros((len(centre), 2)),
            errors.scheme,
            np.random.default_rng(replicated.run.seed),
        )
        for part in errors.chunks(len(centre)):
            own, family = None if weights is None else weights[part], problem.design.family
            random = {k: (Z[part], codes[part]) for k, (Z, codes) in enumerate(rows.random)}
            truths = mean(link, centre[part, None] - errors.of_rows(rows.X[part], random, None if family else own))
            if family and own is not None:  # a binomial's band is for its share of successes
                drawn = draw_on_host(family, generator, np.nan_to_num(truths), own[:, None], problem.params[-1])
                limits[part] = np.quantile(drawn / own[:, None], tails, axis=1, method="inverted_cdf").T
            else:
                limits[part] = np.quantile(truths, tails, axis=1).T
    table = pd.DataFrame(np.nan, rows.labels, ["estimate", "lower", "upper"])
    table.iloc[rows.complete] = np.column_stack([mean(link, centre), limits])
    table.attrs.update(level=level, response=problem.design.response)
    target = "a new observation" if weights is not None else "the mean" + " of an average cluster" * (not rows.random)
    return Table.of(table, f"{100 * level:g}% bands for {target}: bootstrap-t, {method}, {count:,} replicates")


def of_effects(replicated: Replicated, group: str | None, level: float) -> pd.DataFrame:
    problem, parts = replicated.run.problem, []
    levels, chosen = problem.design.levels, among(group, problem.design.groups, "group", "grouping factor")
    errors = Errors.of(
        replicated.run, len(replicated.raw), [np.arange(len(one.labels) * (one.name in chosen)) for one in levels]
    )
    for k, one in ((k, one) for k, one in enumerate(levels) if one.name in chosen):
        for Z, effect, estimate in zip(np.eye(len(one.columns)), one.columns, problem.ranef[k].T):
            limits, units = np.zeros((len(estimate), 2)), np.arange(len(estimate))
            for part in errors.chunks(len(units)):
                X = np.zeros((len(units[part]), problem.parameters.n_fixed))
                misses = errors.of_rows(X, {k: (np.tile(Z, (len(X), 1)), units[part])}, None)
                limits[part] = np.quantile(estimate[part, None] - misses, [(1 - level) / 2, (1 + level) / 2], axis=1).T
            columns = {"group": one.name, "effect": effect, "cluster": one.labels, "estimate": estimate}
            parts.append(pd.DataFrame(columns | {"lower": limits[:, 0], "upper": limits[:, 1]}))
    title = f"{100 * level:g}% intervals for the effects: bootstrap-t, {errors.scheme}, {len(errors.params) - 1:,} replicates"
    return Table.of(pd.concat(parts, ignore_index=True), title)
