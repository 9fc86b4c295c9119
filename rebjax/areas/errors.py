"""The bootstrap of the estimates' errors (Gonzalez-Manteiga and others 2008).

A replicate draws the areas' effects, and so has a true value for each domain. Its error d* is its estimate less that,
and the mean squared error is the mean of d*^2.
"""

from __future__ import annotations

from typing import Annotated

import jax
import numpy as np

from rebjax.areas.estimators import Estimator, PerDomain, Sensitivity
from rebjax.areas.fits import AreaFits, AreaReplicates
from rebjax.areas.intervals import LEAST_VARIANCE, Errors, WorkingScale
from rebjax.areas.population import Cells
from rebjax.engine import core
from rebjax.engine.run import Run, report_failures
from rebjax.errors import DataError
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.numerics.streams import Streams
from rebjax.runtime.backend import cast
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.resources import require_memory
from rebjax.runtime.schedule import chunks

UNSEEN_SKEWNESS = 2.0  # an exponential law's. Without it, all of 44 Gini coefficients are covered 0.77 of the time

_FLOATS_AT_ONCE = 2**21
_BYTES_PER_ERROR = 96  # with its estimate and its pivots, and the copies that quantiles make
_LEAST_MARGIN = 1e-3  # of a working scale, in standard deviations of the error
_NEW_EFFECTS, _UNITS, _FLOOR = range(2000, 2003)  # forks of a replicate's stream; a scheme's have small labels


def bootstrap_errors(run: Run, estimator: Estimator, count: int, bounds: tuple[float, float]) -> Errors:
    """`bounds` are the indicator's."""
    fit = estimator.fit
    n_domains = len(estimator.estimate)
    require_memory(_BYTES_PER_ERROR * n_domains * count, f"{count:,} errors of each area", "Lower n_resamples.")
    plan = run.plan()
    status = np.zeros(count, np.int8)
    results = estimates, errors, sd_ratios, undrawn = np.zeros((4, n_domains, count))
    variance = _variances(fit, estimator, estimator.sensitivity)
    added_by_floor = (variance - _variances(fit, estimator, estimator.sensitivity, is_floored=False)).clip(min=0)

    wanted = estimator.wanted.padded(len(plan.model.layout.mask))
    job = run.settings.job(AreaReplicates(run.scheme), (plan, wanted), run.footprint(True), count)
    step = max(_FLOATS_AT_ONCE // estimator.size, 1)
    with progress_bar(run.settings.progress, count, "areas") as bar, chunks(job, [range(count)], run.settings) as parts:
        for first, outputs in parts:
            status[first : first + len(outputs["status"])] = outputs["status"]
            fitted = np.flatnonzero(outputs["status"] < NOT_CONVERGED)
            bar.update(len(outputs["status"]) - len(fitted))
            for lanes in (fitted[start : start + step] for start in range(0, len(fitted), step)):
                fits = AreaFits(fit.samples, cast(jax.tree.map(lambda values: values[lanes], outputs), float))  # noqa: B023
                numbers = first + lanes
                streams = plan.streams(numbers)
                effects = _true_effects(run, plan, fits, streams.fork(_NEW_EFFECTS))
                predictions = estimator.predictions(fits, effects, streams.fork(_UNITS))
                estimates[:, numbers] = predictions.estimates
                errors[:, numbers] = predictions.errors
                sd_ratios[:, numbers] = np.sqrt(variance / _variances(fits, estimator, predictions.sensitivity))
                undrawn[:, numbers] = np.sqrt(added_by_floor) * streams.fork(_FLOOR).normal(n_domains, float)
                bar.update(len(lanes))

    is_fitted = status < NOT_CONVERGED
    if not is_fitted.any():
        raise DataError("Every refit failed, so there are no errors. Try dtype='float64', or scheme='parametric'.")
    report_failures(status, "The errors rest on the others", run.settings.dtype)
    scale = WorkingScale(bounds, np.sqrt(estimator.sensitivity.noise) + _LEAST_MARGIN * np.sqrt(variance))
    estimates, errors, sd_ratios, undrawn = results if is_fitted.all() else results[..., is_fitted]
    return Errors(estimates, errors, sd_ratios, undrawn, status, scale, _skewness(run, estimator, variance))


def _skewness(run: Run, estimator: Estimator, variance: Annotated[np.ndarray, "domains 1"]) -> PerDomain:
    """That which each error may have, beyond what the scheme draws.

    A pool lacks the tail of its law, so its effects and its units get `UNSEEN_SKEWNESS`. Under a normal law the effects
    get the skewness that their predictions show.
    """
    fit = estimator.fit
    sensitivity = estimator.sensitivity
    population = fit.samples.population
    from_effects = fit.variances_from_own_effects(sensitivity.slopes, estimator.means).clip(min=0)
    of_effects = population.by_domain((from_effects / variance[population.domain]) ** 1.5)[:, 0]
    if "normal" in run.scheme.assumptions:
        return np.asarray(min(abs(_skewness_of_effects(fit, estimator.means)), UNSEEN_SKEWNESS) * of_effects)
    of_units = (sensitivity.noise / variance)[:, 0] ** 1.5
    return np.asarray(UNSEEN_SKEWNESS * (of_effects + of_units))


def _skewness_of_effects(fit: AreaFits, means: Cells) -> float:
    """Of z'u, by least squares. With the reliability r, a standardised prediction has r^1.5 times that skewness."""
    prior = np.einsum("aq,qr,ar->a", means.z, fit.psi[0], means.z)
    explained = prior - np.einsum("aq,aqr,ar->a", means.z, fit.conditional_covariances()[0], means.z)
    is_seen = (fit.samples.population.unit >= 0) & (explained > LEAST_VARIANCE)
    if not is_seen.any():
        return 0.0
    standardised = np.einsum("aq,aq->a", means.z, fit.effects[..., 0])[is_seen] / np.sqrt(explained[is_seen])
    attenuation = (explained[is_seen] / prior[is_seen]) ** 1.5
    return float(attenuation @ standardised**3 / (attenuation @ attenuation))


def _true_effects(run: Run, plan: core.Plan, fits: AreaFits, streams: Streams) -> Annotated[np.ndarray, "areas q B"]:
    """A sampled area has those behind its sample. Any other draws its own, from the same law."""
    effects = fits.by_area("true_effects")
    is_new = fits.samples.population.unit < 0
    if is_new.any():
        effects[is_new] = run.scheme.new_effects(plan.pools, streams, int(is_new.sum()))
    return effects


def _variances(
    fits: AreaFits, estimator: Estimator, sensitivity: Sensitivity, is_floored: bool = True
) -> Annotated[np.ndarray, "domains B"]:
    """v. With the floor, a variance that is estimated at zero cannot make a pivot infinite."""
    return fits.variances(sensitivity.slopes, estimator.means, is_floored) + sensitivity.noise + LEAST_VARIANCE
