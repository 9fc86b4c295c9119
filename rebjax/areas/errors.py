"""The bootstrap of the estimates' errors (Gonzalez-Manteiga and others 2008), and the intervals that follow.

A replicate draws the areas' effects, and so has a true value for each domain. Its error d* is its estimate less that,
and the mean squared error is the mean of d*^2.

An interval is a bootstrap-t, as in `inference/bands/prediction_errors.py`: with v the rough variance of an error, its
pivots are d* / sqrt(v*). Simultaneous intervals take the quantile of their largest size over the domains (Reluga,
Lombardia and Sperlich 2023).

That largest error is often an unsampled area's effect, which may lie beyond any in a pool. So under a scheme that
draws from pools, the quantile is at least the one that effects of a skewness of `UNSEEN_SKEWNESS` would give.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import jax
import numpy as np
import scipy

from rebjax.areas.estimators import Estimator, PerDomain, Sensitivity
from rebjax.areas.fits import AreaFits, AreaReplicates
from rebjax.engine import core
from rebjax.engine.run import Run, report_failures
from rebjax.errors import DataError
from rebjax.inference.interval import Interval
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.numerics.streams import Streams
from rebjax.runtime.backend import cast
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.resources import require_memory
from rebjax.runtime.schedule import chunks

UNSEEN_SKEWNESS = 2.0  # an exponential law's. It was chosen by simulation, in benchmarks/areas.py

_LEAST_SKEWNESS, _LARGEST_CRITICAL = 1e-2, 50
_FLOATS_AT_ONCE = 2**21
_BYTES_PER_ERROR = 48  # with its pivot, and the copies that quantiles make
_LEAST_VARIANCE = 1e-300  # a domain that was sampled whole has no error
_NEW_EFFECTS, _UNITS, _FLOOR = range(2000, 2003)  # forks of a replicate's stream; a scheme's have small labels


class Errors(NamedTuple):
    """Of the replicates that were fitted."""

    errors: Annotated[np.ndarray, "domains B"]  # d*
    studentized: Annotated[np.ndarray, "domains B"]  # sqrt(v) d* / sqrt(v*)
    status: np.ndarray  # of all that were drawn
    unseen_skewness: PerDomain | None  # of each error; None if the scheme has a law of its own

    @property
    def rmse(self) -> PerDomain:
        return np.asarray(np.sqrt((self.errors**2).mean(axis=1)))

    def limits(self, estimate: PerDomain, level: float, simultaneous: bool) -> Interval:
        tails = np.quantile(self.studentized, [(1 + level) / 2, (1 - level) / 2], axis=1, method="weibull")
        interval = Interval(*(estimate - tails))
        if not simultaneous:
            return interval
        sd = np.sqrt((self.studentized**2).mean(axis=1) + _LEAST_VARIANCE)
        critical = np.quantile(np.abs(self.studentized / sd[:, None]).max(axis=0), level, method="weibull")
        if self.unseen_skewness is not None:
            critical = max(critical, _bonferroni_critical(self.unseen_skewness, level))
        return interval.holding(Interval(estimate - critical * sd, estimate + critical * sd))


def _bonferroni_critical(skewness: PerDomain, level: float) -> float:
    """For standardised gamma variables."""
    shape = 4 / skewness.clip(min=_LEAST_SKEWNESS) ** 2

    def excess(critical: float) -> float:
        above = scipy.special.gammaincc(shape, shape + critical * np.sqrt(shape))
        below = scipy.special.gammainc(shape, (shape - critical * np.sqrt(shape)).clip(min=0))
        return float((above + below).sum() - (1 - level))

    return float(scipy.optimize.brentq(excess, 0, _LARGEST_CRITICAL))


def bootstrap_errors(run: Run, estimator: Estimator, count: int) -> Errors:
    fit, n_domains = estimator.fit, len(estimator.estimate)
    require_memory(_BYTES_PER_ERROR * n_domains * count, f"{count:,} errors of each area", "Lower n_resamples.")
    plan = run.plan()
    status = np.zeros(count, np.int8)
    errors, studentized = np.zeros((2, n_domains, count))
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
                errors[:, numbers], sensitivity = estimator.errors(fits, effects, streams.fork(_UNITS))
                ratios = variance / _variances(fits, estimator, sensitivity)
                undrawn = np.sqrt(added_by_floor) * streams.fork(_FLOOR).normal(n_domains, float)
                studentized[:, numbers] = errors[:, numbers] * np.sqrt(ratios) + undrawn
                bar.update(len(lanes))

    is_fitted = status < NOT_CONVERGED
    if not is_fitted.any():
        raise DataError("Every refit failed, so there are no errors. Try dtype='float64', or scheme='parametric'.")
    report_failures(status, "The errors rest on the others", run.settings.dtype)
    skewness = None
    if "normal" not in run.scheme.assumptions:
        of_effects = fit.variances_from_own_effects(estimator.sensitivity.slopes, estimator.means).clip(min=0)
        shares = of_effects / variance[fit.samples.population.domain]
        skewness = UNSEEN_SKEWNESS * fit.samples.population.by_domain(shares**1.5)[:, 0]
    return Errors(errors[:, is_fitted], studentized[:, is_fitted], status, skewness)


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
    return fits.variances(sensitivity.slopes, estimator.means, is_floored) + sensitivity.noise + _LEAST_VARIANCE
