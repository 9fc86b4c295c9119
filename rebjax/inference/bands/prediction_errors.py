"""By how much predictions miss, as a run's replicates show it.

A replicate knows the effects that it drew, and so its own error in each known cluster. A new cluster's
effects and a new row's error are another replicate's draws (Chatterjee, Lahiri and Li 2008).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rebjax import schemes
from rebjax.common.arrays import Integers, rounded_up
from rebjax.design import Design
from rebjax.engine import core
from rebjax.engine.kernels import Outputs
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, report_failures
from rebjax.errors import DataError
from rebjax.inference.formulas.runaways import without_runaways
from rebjax.inference.policy import scheme_for_bands
from rebjax.models.estimates import NOT_CONVERGED, SEPARATED
from rebjax.numerics.matrices import symmetric_root
from rebjax.numerics.padding import padded
from rebjax.numerics.rows import take
from rebjax.runtime.schedule import collect

_DRAWS = 4  # of new effects and errors, for each replicate
_FEWEST_ASKED = 32  # known units are padded to this or a power of two, so that other rows share the kernel
_MOST_REPLICATES, _CHUNK = 20_000, 2**22
_MOST_COVARIANCES, _ALWAYS = 2**25, 1000  # of coefficients over all replicates; and the replicates that any model gets


@dataclass(frozen=True)
class _Predictions:
    scheme: schemes.Scheme

    def __call__(
        self, given: tuple[core.Plan, tuple[Integers, ...], tuple[Integers, ...]], number: Integers
    ) -> Outputs:
        plan, known, (*units, rows) = given
        model, sample = plan.model, core.draw(plan, self.scheme, number)
        estimate, drawn = core.fit(plan, sample), sample.effects or sample.drawn or ()
        misses = [take(a - b, own) for a, b, own in zip(model.predicted_effects(sample, estimate), drawn, known)]
        outputs = {"misses": misses, "effects": list(map(take, drawn, units)), "errors": take(sample.errors, rows)}
        outputs["vcov"] = model.coefficient_covariance(sample, estimate)
        return outputs | {"vector": estimate.vector(model.layout.structure), "status": estimate.status}


class _Level(NamedTuple):
    """One grouping factor, in standard units."""

    known: np.ndarray  # the units that are asked about
    misses: np.ndarray  # (B, those units, q) predicted less drawn
    effects: np.ndarray  # (B, draws, q) of new units
    information: np.ndarray  # (units, q, q) Z' W Z, for a residual variance of 1
    compensation: np.ndarray | None  # (known units, q, p) of counts: see `Working.compensation`
    covariances: np.ndarray  # (2 + B, q, q) the fit's, and then the fit's and each replicate's as `_lifted`
    dof: int  # that the variances rest on

    def compensated(self, Z: np.ndarray, codes: np.ndarray) -> np.ndarray | float:
        """(rows, p): the part of each row's x whose error the predicted effects make up for."""
        if self.compensation is None:
            return 0.0
        own = self.compensation[np.searchsorted(self.known, codes.clip(min=0))]
        return np.einsum("nq,nqp->np", Z * (codes >= 0)[:, None], own)

    def of_rows(self, Z: np.ndarray, codes: np.ndarray, sigma2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (rows, B, draws) misses of Z u, and roughly their (rows, 2 + B) variances. A new unit's code is -1."""
        is_known, own = (codes >= 0)[:, None, None], self.misses[:, np.searchsorted(self.known, codes.clip(min=0))]
        misses = np.where(
            is_known, np.einsum("Bnq,nq->nB", own, Z)[..., None], -np.einsum("Bdq,nq->nBd", self.effects, Z)
        )
        information = (self.information[codes] * is_known)[:, None] / np.append(sigma2[0], sigma2)[:, None, None]
        shrunk = np.linalg.solve(np.eye(Z.shape[1]) + information @ self.covariances, Z[:, None, :, None])
        return misses, np.einsum("nq,Bqr,nBr->nB", Z, self.covariances, shrunk[..., 0])


class Misses(NamedTuple):
    """Of the replicates that were fitted."""

    run: Run
    status: np.ndarray  # of all the replicates that were drawn
    gamma: np.ndarray  # (p, B)
    vcov: np.ndarray  # (1 + B, p * p) of gamma, the fit's first
    sigma2: np.ndarray  # (1 + B,) likewise
    levels: list[_Level]
    errors: np.ndarray  # (B, draws) of new rows of the mean weight

    @classmethod
    def of(cls, run: Run, count: int, codes: list[np.ndarray], with_errors: bool = False) -> Misses:
        """`codes` are each level's units that will be asked about, `with_errors` or not."""
        problem, choice = run.problem, scheme_for_bands(run, with_errors)
        run = replace(run, statistic=None, settings=run.settings.usable()).under(choice)
        known, p = [np.unique(np.append(own[own >= 0], 0)) for own in codes], problem.parameters.n_fixed
        count = min(count, _MOST_REPLICATES, max(_ALWAYS, _MOST_COVARIANCES // max(p, 1) ** 2))
        *units, rows = (np.arange(_DRAWS) * n // _DRAWS for n in problem.layout.counts)
        asked = tuple(padded(own, max(_FEWEST_ASKED, rounded_up(len(own), 1))) for own in known)
        inputs = run.plan(), asked, (*units, problem.layout.real[rows])
        job = run.settings.job(_Predictions(run.scheme), inputs, run.footprint(True), count)
        outputs = collect(job, range(count), run.settings, "bands")
        if not (kept := outputs["status"] < NOT_CONVERGED).any():
            raise DataError("Every refit failed, so there is no band. See the bootstrap's status.")
        report_failures(outputs["status"], "The bands rest on the others")

        vectors = np.hstack([problem.fitted.estimate.vector(problem.layout.structure), outputs["vector"][kept].T])
        residual, levels = problem.parameters.roles.residual, []
        sigma2 = np.ones(vectors.shape[1]) if residual is None else vectors[residual]
        informations, compensations = _sharing(problem, known)
        for k, (misses, effects) in enumerate(zip(outputs["misses"], outputs["effects"])):
            covariances = np.asarray(problem.parameters.covariance(vectors, k)).transpose(2, 0, 1)
            dof = _dof(problem.design, k)
            both = np.concatenate([covariances[:1], _lifted(problem, k, covariances, sigma2, dof)])
            own, new = misses[kept, : len(known[k])], np.roll(effects, 1, 0)[kept]
            levels.append(_Level(known[k], own, new, informations[k], compensations[k], both, dof))

        gamma, vcov = vectors[:p, 1:].T, outputs["vcov"][kept].astype(float)
        if (separated := outputs["status"][kept] == SEPARATED).any():
            gamma[separated], vcov[separated] = without_runaways(gamma[separated], vcov[separated], problem.vcov)
        vcov = np.concatenate([problem.vcov[None], vcov]).reshape(1 + len(vcov), p * p)
        errors = np.roll(outputs["errors"], 1, 0)[kept]
        return cls(run, outputs["status"], gamma.T, vcov, sigma2, levels, errors)

    def versions(self, has_new_units: bool) -> Iterator[Misses]:
        """These misses, and then each version by normal theory that a band must hold as well."""
        yield self
        if has_new_units and "normal" not in self.run.scheme.assumptions:
            yield self._with_normal_effects()
        if self.levels[0].compensation is not None:
            yield self._with_normal_coefficients()

    def _with_normal_coefficients(self) -> Misses:
        """A few events leave the replicates' coefficients a few values, and none in the tail that has no events."""
        generator = np.random.default_rng([self.run.seed, 6])
        gamma = symmetric_root(self.run.problem.vcov) @ generator.normal(size=self.gamma.shape)
        levels = []
        for level in self.levels:
            assert level.compensation is not None
            change = np.einsum("uqp,pB->Buq", level.compensation, self.gamma - gamma)
            levels.append(level._replace(misses=level.misses + change))
        return self._replace(gamma=gamma, vcov=np.broadcast_to(self.vcov[:1], self.vcov.shape), levels=levels)

    def _with_normal_effects(self) -> Misses:
        """For the new units. The fit's effects stop short of a law's tails, and those of small clusters are noisy."""
        generator, levels = np.random.default_rng([self.run.seed, 5]), []
        for level in self.levels:
            root = symmetric_root(level.covariances[0])
            levels.append(level._replace(effects=generator.normal(size=level.effects.shape) @ root))
        return self._replace(levels=levels)

    def chunks(self, count: int) -> list[slice]:
        """Of this many rows, for `of_rows`."""
        draws = _DRAWS * len(self.sigma2) * max(level.effects.shape[2] for level in self.levels)
        step = max(1, _CHUNK // max(draws, self.vcov.shape[1]))
        return [slice(first, first + step) for first in range(0, count, step)]

    def of_rows(
        self, X: np.ndarray, random: dict[int, tuple[np.ndarray, np.ndarray]], weights: np.ndarray | None
    ) -> np.ndarray:
        """(rows, draws) of the prediction less the truth, in the user's units and studentized to the fit.

        `random` has some levels' Z and units. With `weights` the truth includes each row's own error.
        """
        problem, p = self.run.problem, X.shape[1]
        x, overlooked = X @ problem.units.transform[:p, :p], np.zeros((len(X), self.errors.size))
        misses = (x @ self.gamma)[..., None] + np.zeros(_DRAWS)
        variances = self._variances_from_coefficients(x, random)
        for k, (Z, codes) in random.items():
            own, doubts = self.levels[k].of_rows(Z @ problem.units.effects[k], codes, self.sigma2)
            misses, variances = misses + own, variances + doubts[:, 1:]
            noise = np.random.default_rng([self.run.seed, 4, k]).standard_t(self.levels[k].dof, self.errors.size)
            overlooked += np.sqrt((doubts[:, 1:2] - doubts[:, :1]).clip(min=0)) * noise
        if weights is not None:
            sizes = problem.units.scale * np.sqrt(problem.design.mean_weight / weights)[:, None]
            misses, variances = misses - sizes[..., None] * self.errors, variances + sizes**2 * self.sigma2
        misses *= np.sqrt(variances[:, :1] / variances[:, 1:].clip(min=1e-300))[..., None]
        return misses.reshape(len(X), -1) + overlooked

    def _variances_from_coefficients(
        self, x: np.ndarray, random: dict[int, tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """(rows, 1 + B): what the coefficients add to the variance of a miss, in the fit and in each replicate.

        In a known cluster the effects make up for most of their error. A Gaussian model's replicates then all
        take the fit's variance. That of counts depends on how many events a replicate has, and so is its own.
        """
        problem, p = self.run.problem, x.shape[1]
        x = x - sum(self.levels[k].compensated(Z @ problem.units.effects[k], codes) for k, (Z, codes) in random.items())
        is_new = np.all([codes < 0 for _, codes in random.values()], axis=0)
        has_own = is_new | (self.levels[0].compensation is not None)
        variances = ((x @ problem.vcov) * x).sum(axis=1, keepdims=True) + 0 * self.sigma2
        variances[has_own] = (x[has_own, :, None] * x[has_own, None]).reshape(has_own.sum(), p * p) @ self.vcov.T
        return variances


def _dof(design: Design, k: int) -> int:
    """A level's units, less the fixed columns that are constant within them."""
    level = design.levels[k]
    firsts = level.first_rows[level.codes]
    return max(1, len(level.labels) - sum((column == column[firsts]).all() for column in design.X.T))


def _lifted(problem: Problem, k: int, covariances: np.ndarray, sigma2: np.ndarray, dof: int) -> np.ndarray:
    """With no variance under the standard error that a variance of zero has.

    An estimate of zero would claim that the effects are known, and its replicates could not show otherwise.
    """
    units, (values, vectors) = problem.layout.counts[k], np.linalg.eigh(covariances)
    floor = sigma2[:, None] * np.sqrt(2 / dof) * units / problem.layout.counts[-1]
    return (vectors * np.hypot(values, floor)[:, None]) @ vectors.swapaxes(1, 2)


def _sharing(problem: Problem, known: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray | None]]:
    """Each level's `information`, and the `compensation` of its known units."""
    linear = problem.model.linearised(*problem.observed)
    layout = replace(problem.layout, z=problem.layout.z * np.sqrt(linear.weights))
    informations = [np.asarray(layout.unit_grams(k)) for k in range(len(known))]
    if linear.compensation is None:
        return informations, [None] * len(known)
    return informations, [of_all[units] for of_all, units in zip(linear.compensation, known)]
