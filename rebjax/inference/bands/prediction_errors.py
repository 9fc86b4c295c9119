"""The bootstrap law of a prediction's error (Chatterjee, Lahiri and Li 2008).

The *prediction error* of a row is its prediction less its truth,

    d = x' (gamma_hat - gamma) + sum over the levels of z' (u_hat - u) - e,

where the row's own error e counts only for a new observation. A replicate knows the effects that it drew, and so its
d* in each known cluster. A new cluster's u and a new row's e are another replicate's draws.

A band is the bootstrap-t of `formulas/pivots.py`. With v the variance of d, the pivots are d* / sqrt(v*), and

    limits = prediction - quantiles of (sqrt(v) d* / sqrt(v*)).

The pivots are scaled to the fit before their quantiles are taken, since a band may have more noise to add to them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from rebjax.common.arrays import Integers, rounded_up
from rebjax.engine import core
from rebjax.engine.kernels import Drawing, Outputs
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, report_failures
from rebjax.errors import DataError
from rebjax.inference.bands.levels import Codes, Columns, LevelErrors, between_unit_dof, floored, unit_information
from rebjax.inference.formulas.runaways import without_runaways
from rebjax.inference.policy import scheme_for_bands
from rebjax.inference.surveys import require_likelihood
from rebjax.models.estimates import NOT_CONVERGED, SEPARATED
from rebjax.numerics.matrices import symmetric_root
from rebjax.numerics.padding import padded
from rebjax.numerics.rows import take
from rebjax.runtime.schedule import collect

_DRAWS = 4  # of new effects and errors for each replicate, which cost no further refit
_FEWEST_KNOWN_UNITS = 32  # they are padded to this or a power of two, so that other rows share the kernel
_MOST_OWN_ERROR = 4.0  # standard errors, which only a replicate that ran away exceeds
_LEAST_VARIANCE = 1e-300  # keeps a pivot from dividing by zero

# Limits on memory.
_MOST_REPLICATES = 20_000
_MOST_VCOV_ENTRIES = 2**25  # over all replicates
_REPLICATES_ALWAYS_ALLOWED = 1000  # however many coefficients there are
_CHUNK_ENTRIES = 2**22  # in an array for some rows and all their draws

# Labels of the host's random streams, which follow the run's seed.
_FLOOR_STREAM = 4
_NORMAL_EFFECTS_STREAM = 5
_NORMAL_COEFFICIENTS_STREAM = 6

RandomPart: TypeAlias = dict[int, tuple[Columns, Codes]]
"""Some rows' Z and units, by the number of each level that enters their prediction."""


class PredictionErrors(NamedTuple):
    """The parts of d* and v*, in standard units, from the B replicates that were fitted.

    An axis of 1+B has the fit first, and then each replicate.
    """

    run: Run
    status: np.ndarray  # of all the replicates that were drawn
    gamma: Annotated[np.ndarray, "p B"]  # measured from the fit's, which is the replicates' truth
    vcov: Annotated[np.ndarray, "1+B p*p"]  # of gamma
    sigma2: Annotated[np.ndarray, "1+B"]
    levels: list[LevelErrors]
    new_row_errors: Annotated[np.ndarray, "B draws"]  # e, for a row of the mean weight and the reference variance
    log_ratios: Annotated[np.ndarray, "r 1+B"]  # of the dispersion
    true_params: Annotated[np.ndarray, "parameters B*draws"]  # the estimates, less the errors in the family's own

    @classmethod
    def of(cls, run: Run, count: int, codes: list[Codes], with_errors: bool = False) -> PredictionErrors:
        """Draw and refit up to `count` replicates.

        `codes` are each level's units that will be asked about. `with_errors` is for a new observation.
        """
        problem = run.problem
        require_likelihood(problem, "A band with a cluster's effects or a row's error", "Use predict(random=False).")
        choice = scheme_for_bands(run, with_errors)
        run = replace(run, statistic=None, settings=run.settings.usable()).under(choice)
        # Unit 0 is always among them, so that a new unit has a place to look up.
        known_units = [np.unique(np.append(units[units >= 0], 0)) for units in codes]
        outputs = _simulate(run, count, known_units)
        is_fitted = outputs["status"] < NOT_CONVERGED
        if not is_fitted.any():
            raise DataError("Every refit failed, so there is no band. See the bootstrap's status.")
        report_failures(outputs["status"], "The bands rest on the others")

        vectors = np.hstack([problem.fitted.estimate.vector(problem.layout.structure), outputs["vector"][is_fitted].T])
        residual = problem.parameters.roles.residual
        sigma2 = np.ones(vectors.shape[1]) if residual is None else vectors[residual]
        levels = _level_errors(problem, known_units, outputs, is_fitted, vectors, sigma2)
        gamma, vcov = _coefficient_errors(problem, outputs, is_fitted, vectors)
        donor_sd = np.sqrt(problem.variance_ratios[problem.source[_donors(problem)[-1]]])
        new_row_errors = _from_previous_replicate(outputs["row_errors"] / donor_sd)[is_fitted]
        log_ratios = vectors[list(problem.parameters.of_dispersion)]
        return cls(
            run,
            outputs["status"],
            gamma,
            vcov,
            sigma2,
            levels,
            new_row_errors,
            log_ratios,
            _true_params(problem, vectors),
        )

    def variance_ratios(self, columns: Annotated[np.ndarray, "rows r"]) -> Annotated[np.ndarray, "rows 1+B"]:
        """Some rows' error variances over the reference one, from their standard columns of the dispersion."""
        return np.asarray(np.exp(columns @ self.log_ratios))

    def studentized(
        self,
        X: Annotated[np.ndarray, "rows p"],
        random: RandomPart,
        variance_ratios: Annotated[np.ndarray, "rows 1+B"] | None,
    ) -> Annotated[np.ndarray, "rows B*draws"]:
        """Draws of some rows' prediction errors in the user's units: the pivots, times the fit's standard error.

        With `variance_ratios`, which are to var(Residual), the truth includes each row's own error.
        """
        problem, p = self.run.problem, X.shape[1]
        x = X @ problem.units.transform[:p, :p]
        random = {k: (Z @ problem.units.effects[k], codes) for k, (Z, codes) in random.items() if Z.shape[1]}

        errors = (x @ self.gamma)[..., None] + np.zeros(_DRAWS)
        variances = self._variances_from_coefficients(x, random)
        floor_noise = np.zeros((len(X), self.new_row_errors.size))
        for k, (z, codes) in random.items():
            level = self.levels[k]
            fit_variance, floored_variances = level.conditional_variances(z, codes, self.sigma2)
            errors = errors + level.errors(z, codes)
            variances = variances + floored_variances
            floor_noise += self._floor_noise(k, floored_variances[:, :1] - fit_variance)
        if variance_ratios is not None:
            error_scales = problem.units.scale * np.sqrt(problem.design.mean_weight * variance_ratios)
            errors = errors - error_scales[:, :1, None] * self.new_row_errors
            variances = variances + error_scales**2 * self.sigma2

        of_fit, of_replicates = variances[:, :1], variances[:, 1:]
        errors *= np.sqrt(of_fit / of_replicates.clip(min=_LEAST_VARIANCE))[..., None]  # sqrt(v) d* / sqrt(v*)
        return errors.reshape(len(X), -1) + floor_noise

    def chunks(self, n_rows: int) -> list[slice]:
        """Cut some rows into parts whose `studentized` errors fit in memory."""
        most_effects = max(1, *(level.new_effects.shape[2] for level in self.levels))
        most_effects = max(most_effects, len(self.run.problem.design.family.categories))
        entries_per_row = max(_DRAWS * len(self.sigma2) * most_effects, self.vcov.shape[1])
        step = max(1, _CHUNK_ENTRIES // entries_per_row)
        return [slice(first, first + step) for first in range(0, n_rows, step)]

    def _variances_from_coefficients(
        self, x: Annotated[np.ndarray, "rows p"], random: RandomPart
    ) -> Annotated[np.ndarray, "rows 1+B"]:
        """The coefficients' part of v and of each v*, which is x' vcov x.

        In a known cluster the effects make up for most of their error. A Gaussian model's replicates then all
        take the fit's variance. That of counts depends on how many events a replicate has, and so is its own.
        """
        p = x.shape[1]
        x = x - sum(self.levels[k].compensated(z, codes) for k, (z, codes) in random.items())
        at_fit = ((x @ self.run.problem.vcov) * x).sum(axis=1, keepdims=True)
        variances = np.repeat(at_fit, len(self.vcov), axis=1)

        is_new = np.all([np.ones(len(x), bool), *(codes < 0 for _, codes in random.values())], axis=0)
        by_replicate = is_new | self._has_compensation
        outer_products = (x[by_replicate, :, None] * x[by_replicate, None]).reshape(by_replicate.sum(), p * p)
        variances[by_replicate] = outer_products @ self.vcov.T
        return variances

    def _floor_noise(
        self, k: int, added_variance: Annotated[np.ndarray, "rows 1"]
    ) -> Annotated[np.ndarray, "rows B*draws"]:
        """Student's t for the variance that level k's floor adds to the fit's, and that no replicate has drawn."""
        generator = np.random.default_rng([self.run.seed, _FLOOR_STREAM, k])
        return np.sqrt(added_variance.clip(min=0)) * generator.standard_t(self.levels[k].dof, self.new_row_errors.size)

    @property
    def _has_compensation(self) -> bool:
        return self.levels[0].compensation is not None

    # Normal theory, where the replicates cannot show a tail.

    def versions(self, has_new_units: bool) -> Iterator[PredictionErrors]:
        """These errors, and then each version by normal theory whose band must be held as well."""
        yield self
        if has_new_units and "normal" not in self.run.scheme.assumptions:
            yield self._with_normal_effects()
        if self._has_compensation:
            yield self._with_normal_coefficients()

    def _with_normal_effects(self) -> PredictionErrors:
        """Draw the new units' effects from N(0, Psi).

        The fit's effects stop short of a law's tails, and those of small clusters are noisy.
        """
        generator = np.random.default_rng([self.run.seed, _NORMAL_EFFECTS_STREAM])
        levels = []
        for level in self.levels:
            effects = generator.normal(size=level.new_effects.shape) @ symmetric_root(level.covariance)
            levels.append(level._replace(new_effects=effects))
        return self._replace(levels=levels)

    def _with_normal_coefficients(self) -> PredictionErrors:
        """Draw the coefficients from N(0, vcov), and move the predicted effects to make up for the change.

        A few events leave the replicates' coefficients a few values, and none in the tail that has no events.
        """
        generator = np.random.default_rng([self.run.seed, _NORMAL_COEFFICIENTS_STREAM])
        gamma = symmetric_root(self.run.problem.vcov) @ generator.normal(size=self.gamma.shape)
        levels = []
        for level in self.levels:
            assert level.compensation is not None
            change = np.einsum("uqp,pB->Buq", level.compensation, self.gamma - gamma)
            levels.append(level._replace(known_errors=level.known_errors + change))
        return self._replace(gamma=gamma, vcov=np.broadcast_to(self.vcov[:1], self.vcov.shape), levels=levels)


# The replicates, on the device.


class _Inputs(NamedTuple):
    plan: core.Plan
    known_units: tuple[Annotated[Integers, "known"], ...]  # for each level, padded
    donor_units: tuple[Annotated[Integers, "draws"], ...]  # for each level, those whose effects stand for new ones
    donor_rows: Annotated[Integers, "draws"]  # and the layout's rows whose errors do


@dataclass(frozen=True)
class _Predictions(Drawing):
    """The kernel. It refits each replicate, and sets its predicted effects against those that it drew."""

    def __call__(self, inputs: _Inputs, numbers: Annotated[Integers, "B"]) -> Outputs:
        model = inputs.plan.model
        sample = core.draw(inputs.plan, self.scheme, numbers)
        estimate = core.fit(inputs.plan, sample)
        drawn = sample.effects or sample.drawn or ()
        predicted = model.predicted_effects(sample, estimate)
        return {
            "effect_errors": [take(u_hat - u, units) for u_hat, u, units in zip(predicted, drawn, inputs.known_units)],
            "effects": [take(u, units) for u, units in zip(drawn, inputs.donor_units)],
            "row_errors": take(sample.errors, inputs.donor_rows),
            "vcov": model.coefficient_covariance(sample, estimate),
            "vector": estimate.vector(model.layout.structure),
            "status": estimate.status,
        }


def _donors(problem: Problem) -> list[Annotated[np.ndarray, "draws"]]:
    """Evenly spaced units of each level, and then such rows of the layout."""
    *units, rows = (np.arange(_DRAWS) * n // _DRAWS for n in problem.layout.counts)
    return [*units, np.asarray(problem.layout.real)[rows]]


def _simulate(run: Run, count: int, known_units: list[np.ndarray]) -> Outputs:
    """Run the kernel on as many of `count` replicates as memory allows. They are on the outputs' first axis."""
    p = run.problem.parameters.n_fixed
    affordable = max(_REPLICATES_ALWAYS_ALLOWED, _MOST_VCOV_ENTRIES // max(p, 1) ** 2)
    count = min(count, _MOST_REPLICATES, affordable)
    *donor_units, donor_rows = _donors(run.problem)
    padded_units = tuple(padded(units, max(_FEWEST_KNOWN_UNITS, rounded_up(len(units), 1))) for units in known_units)
    inputs = _Inputs(run.plan(), padded_units, tuple(donor_units), donor_rows)
    job = run.settings.job(_Predictions(run.scheme), inputs, run.footprint(True), count)
    return collect(job, range(count), run.settings, "bands")


# From the kernel's outputs to the parts of d* and v*.


def _from_previous_replicate(draws: np.ndarray) -> np.ndarray:
    """Give each replicate the draws of the one before, which are independent of its own fit."""
    return np.roll(draws, 1, axis=0)


def _level_errors(
    problem: Problem,
    known_units: list[np.ndarray],
    outputs: Outputs,
    is_fitted: np.ndarray,
    vectors: Annotated[np.ndarray, "parameters 1+B"],
    sigma2: Annotated[np.ndarray, "1+B"],
) -> list[LevelErrors]:
    """Each level's errors in the effects, with what their variances need."""
    linearised = problem.model.linearised(*problem.observed)
    information = unit_information(problem, linearised)
    levels = []
    for k, units in enumerate(known_units):
        covariances = np.asarray(problem.parameters.covariance(vectors, k)).transpose(2, 0, 1)
        dof = between_unit_dof(problem.design, k)
        level = LevelErrors(
            known_units=units,
            known_errors=outputs["effect_errors"][k][is_fitted, : len(units)],
            new_effects=_from_previous_replicate(outputs["effects"][k])[is_fitted],
            information=information[k],
            compensation=None if linearised.compensation is None else linearised.compensation[k][units],
            covariance=covariances[0],
            floored_covariances=floored(problem, k, covariances, sigma2, dof),
            dof=dof,
        )
        levels.append(level)
    return levels


def _true_params(
    problem: Problem, vectors: Annotated[np.ndarray, "parameters 1+B"]
) -> Annotated[np.ndarray, "parameters B*draws"]:
    """Take each replicate's errors in any thresholds and coefficients of the zeros from the estimates.

    A threshold's error is that at the design's centre.
    """
    params = np.repeat(problem.params[:, None], _DRAWS * (vectors.shape[1] - 1), axis=1)
    chosen = np.flatnonzero([parameter.is_coefficient for parameter in problem.parameters.each])
    if len(chosen):
        largest = _MOST_OWN_ERROR * np.sqrt(problem.parameter_covariance.diagonal()[chosen, None])
        errors = (vectors[chosen, 1:] - vectors[chosen, :1]).clip(-largest, largest)
        params -= (problem.units.transform[:, chosen] @ errors).repeat(_DRAWS, axis=1)
    if problem.design.family.has_thresholds:
        params[chosen] = np.sort(params[chosen], axis=0)
    return params


def _coefficient_errors(
    problem: Problem, outputs: Outputs, is_fitted: np.ndarray, vectors: Annotated[np.ndarray, "parameters 1+B"]
) -> tuple[Annotated[np.ndarray, "p B"], Annotated[np.ndarray, "1+B p*p"]]:
    """The errors in gamma and their covariances, without whatever ran away in a separated replicate."""
    p = problem.parameters.n_fixed
    gamma = vectors[:p, 1:].T
    vcov = outputs["vcov"][is_fitted].astype(float)
    separated = outputs["status"][is_fitted] == SEPARATED
    if separated.any():
        gamma[separated], vcov[separated] = without_runaways(gamma[separated], vcov[separated], problem.vcov)
    return gamma.T, np.concatenate([problem.vcov[None], vcov]).reshape(1 + len(vcov), p * p)
