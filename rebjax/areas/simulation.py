"""An indicator that is no sum, such as a quantile, by simulating each domain's units (Molina and Rao 2010).

The estimate is its mean over many populations, which are drawn given the sample. A replicate needs far fewer. They
all reuse one small set of random numbers, and so does the fit once more. Whatever that set gets wrong is then nearly
the same in all of them, and is subtracted.

The bootstrap's true population has all its units drawn afresh. If the table holds the sampled units, they cannot be
told from the others, and are drawn too.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
import scipy

from rebjax.areas.estimators import Estimator, PerDomain, Predictions, Sensitivity, area_means, effect_sd
from rebjax.areas.fits import AreaFits, Samples, Wanted, of_the_data, predictors_given
from rebjax.areas.indicators import Summary
from rebjax.areas.intervals import LEAST_VARIANCE
from rebjax.areas.population import Cells
from rebjax.errors import DataError
from rebjax.numerics.streams import Streams
from rebjax.runtime.resources import require_memory
from rebjax.schemes.base import ErrorPool

_CELL_WIDTH = 0.05  # standard deviations of the errors
_UNITS_FOR_ESTIMATE = 2 * 10**6  # over all of one domain's populations, within the next two limits
_FEWEST_POPULATIONS = 64
_MOST_POPULATIONS = 2000
_SHARED_POPULATIONS, _SHARED_UNITS = 8, 500  # the small set
_SHIFTED_POPULATIONS = 2  # of those, which show a slope
_SHIFT = 0.25  # by which they are moved, in standard deviations of the errors
_UNITS_AT_ONCE = 2**20
_ERROR_QUANTILES = 4096  # equally likely values that stand for a fit's law of errors
_BYTES_PER_UNIT = 64
_OF_ESTIMATE, _OF_SHARED, _OF_TRUTH = 7, 8, 9  # labels of the host's random streams


class _Domain(NamedTuple):
    cells: Cells
    areas: Annotated[np.ndarray, "areas"]  # its own
    cell_of_unit: Annotated[np.ndarray, "units"]
    rows: Annotated[np.ndarray, "sampled"]  # of the fit, whose responses join the simulated ones


class _Draws(NamedTuple):
    """The random numbers of some populations of a domain."""

    effects: Annotated[np.ndarray, "populations areas q"]  # standard normal
    errors: Annotated[np.ndarray, "populations units"]  # which of the law's quantiles
    cell_of_unit: Annotated[np.ndarray, "units"]
    rows: Annotated[np.ndarray, "sampled"]


class SimulationEstimator(Estimator):
    def __init__(self, samples: Samples, indicator: Summary, pool: ErrorPool | None, seed: int) -> None:
        population = samples.population
        problem = samples.population.problem
        self._problem = problem
        self._indicator = indicator
        self._pool = pool
        self._seed = seed
        if (population.counts % 1 != 0).any():
            raise DataError(f"The {indicator.name} is simulated unit by unit, so the counts must be whole numbers.")
        require_memory(_BYTES_PER_UNIT * population.sizes.sum(), "Simulating every unit", "Take a few areas at a time.")
        population.caution_if_of_means()
        self.wanted = Wanted(position=problem.position)
        self.fit = fit = AreaFits(samples, of_the_data(problem, self.wanted))
        self._sd = float(problem.units.scale * np.sqrt(fit.sigma2[0]))

        merging = _CELL_WIDTH * self._sd, effect_sd(fit)
        cells = Cells.joined([part.merged(*merging) for part in population.parts()]).merged(*merging)
        self.means = area_means(cells, len(population.labels))
        domain_of_row = np.append(population.domain, -1)[population.area_of_row]
        self._domains, direct = [], []
        for number in range(len(population.domain_labels)):
            own = cells.chosen(population.domain[cells.area] == number)
            rows = np.flatnonzero(domain_of_row == number)
            cell_of_unit = np.repeat(np.arange(len(own.area), dtype=np.int32), own.count.round().astype(int))
            areas = np.flatnonzero(population.domain == number)
            self._domains.append(_Domain(own, areas, cell_of_unit, rows[:0] if population.includes_sample else rows))
            direct.append(indicator(problem.design.y[None, rows])[0] if len(rows) else np.nan)
        self.direct = np.array(direct)

        self._shared = [self._shared_draws(number) for number in range(len(self._domains))]
        self._shares = self.means.count / population.by_domain(self.means.count).clip(min=1)[population.domain]
        self._rough = self._by_shared_draws(fit)
        self.estimate, self._noise = self._at_the_fit(fit, self._rough.slopes[:, 0])
        self.sensitivity = self._sensitivity(self._rough)
        self.size = 4 * (len(problem.position) + _ERROR_QUANTILES) + max(d.errors.size for d in self._shared)

    def predictions(
        self, fits: AreaFits, true_effects: Annotated[np.ndarray, "areas q B"], streams: Streams
    ) -> Predictions:
        rough = self._by_shared_draws(fits)
        estimates = self.estimate[:, None] + rough.estimates - self._rough.estimates
        return Predictions(estimates, estimates - self._truths(fits, true_effects, streams), self._sensitivity(rough))

    def _sensitivity(self, rough: _Rough) -> Sensitivity:
        """So few populations cannot show each domain's noise. They show by what factor all differ from the fit's."""
        slopes = rough.slopes[self.fit.samples.population.domain] * self._shares[:, None]
        weights = np.where(self._noise > LEAST_VARIANCE, 1 / self._noise.clip(min=LEAST_VARIANCE), 0)
        factors = (weights @ rough.noise + LEAST_VARIANCE) / (weights @ self._rough.noise + LEAST_VARIANCE)
        return Sensitivity(slopes, self._noise[:, None] * factors)

    def _truths(
        self, fits: AreaFits, true_effects: Annotated[np.ndarray, "areas q B"], streams: Streams
    ) -> Annotated[np.ndarray, "domains B"]:
        truths = np.empty((len(self._domains), len(streams.number)))
        responses = self._responses(fits)
        generators = [np.random.default_rng([self._seed, _OF_TRUTH, number]) for number in streams.number]
        for d, domain in enumerate(self._domains):
            eta = predictors_given(domain.cells, true_effects).T
            n_units = len(domain.cell_of_unit)
            step = max(_UNITS_AT_ONCE // max(n_units, 1), 1)
            for part in (slice(first, first + step) for first in range(0, len(generators), step)):
                errors = np.array([self._true_errors(generator, n_units) for generator in generators[part]])
                units = eta[part][:, domain.cell_of_unit] + errors
                truths[d, part] = self._indicator(np.hstack([units, responses[part][:, domain.rows]]))
        return truths

    def _true_errors(self, generator: np.random.Generator, count: int) -> np.ndarray:
        if self._pool is None:
            return generator.normal(0, self._sd, count)
        return np.asarray(self._problem.units.scale * self._pool.quantiles(generator.random(count)))

    def _responses(self, fits: AreaFits) -> Annotated[np.ndarray, "B N"]:
        return np.asarray(self._problem.origin + self._problem.row_scales * fits.outputs["response"])

    def _error_quantiles(self, fits: AreaFits) -> Annotated[np.ndarray, "B quantiles"]:
        chances = (np.arange(_ERROR_QUANTILES) + 0.5) / _ERROR_QUANTILES
        if self._pool is None:
            standard = np.sqrt(fits.sigma2)[:, None] * scipy.special.ndtri(chances)
        else:
            ordered = np.sort(fits.outputs["residual"], axis=1)
            standard = ordered[:, (chances * ordered.shape[1]).astype(int)]
        return np.asarray(self._problem.units.scale * standard)

    def _simulated(
        self, given: _Given, domain: _Domain, draws: _Draws, shift: float = 0.0
    ) -> Annotated[np.ndarray, "B populations"]:
        """The indicator in each population, under each fit, with `shift` added to the linear predictors."""
        cells = domain.cells
        departures = np.einsum("Baqr,Lar->BLaq", given.roots[:, domain.areas], draws.effects)
        from_effects = np.einsum("cq,BLcq->BLc", cells.z, departures[:, :, np.searchsorted(domain.areas, cells.area)])
        eta = (cells.x @ given.gamma + predictors_given(cells, given.effects)).T[:, None] + from_effects + shift
        units = eta[:, :, draws.cell_of_unit] + given.error_quantiles[:, draws.errors]
        sampled = np.broadcast_to(given.responses[:, None, draws.rows], (*units.shape[:2], len(draws.rows)))
        units = np.concatenate([units, sampled], axis=2)
        return self._indicator(units.reshape(-1, units.shape[2])).reshape(units.shape[:2])

    def _given(self, fits: AreaFits) -> _Given:
        values, vectors = np.linalg.eigh(fits.conditional_covariances())
        roots = (vectors * np.sqrt(values.clip(min=0))[:, :, None]) @ vectors.swapaxes(2, 3)
        return _Given(fits.gamma, fits.effects, roots, self._error_quantiles(fits), self._responses(fits))

    def _mean_shifts(self, given: _Given, domain: _Domain, draws: _Draws) -> Annotated[np.ndarray, "B populations"]:
        """How far the drawn effects move the domain's mean linear predictor."""
        mean_z = self._shares[domain.areas, None] * self.means.z[domain.areas]
        directions = np.einsum("aq,Baqr->Bar", mean_z, given.roots[:, domain.areas])
        return np.asarray(np.einsum("Bar,Lar->BL", directions, draws.effects))

    def _by_shared_draws(self, fits: AreaFits) -> _Rough:
        given = self._given(fits)
        shift = _SHIFT * self._sd
        rough = _Rough(*np.empty((3, len(self._domains), len(given.roots))))
        for d, (domain, draws) in enumerate(zip(self._domains, self._shared)):
            values = self._simulated(given, domain, draws)
            few = draws._replace(
                effects=draws.effects[:_SHIFTED_POPULATIONS], errors=draws.errors[:_SHIFTED_POPULATIONS]
            )
            rises = self._simulated(given, domain, few, shift) - values[:, :_SHIFTED_POPULATIONS]
            rough.estimates[d] = values.mean(axis=1)
            rough.slopes[d] = rises.mean(axis=1) / shift
            rough.noise[d] = np.var(values - rough.slopes[d, :, None] * self._mean_shifts(given, domain, draws), axis=1)
        return rough

    def _shared_draws(self, number: int) -> _Draws:
        """A summary of the shape takes evenly spaced units of a large domain, and the same share of its sample."""
        domain = self._domains[number]
        generator = np.random.default_rng([self._seed, _OF_SHARED, number])
        step = max(len(domain.cell_of_unit) // _SHARED_UNITS, 1) if self._indicator.is_of_shape else 1
        cell_of_unit = domain.cell_of_unit[step // 2 :: step]
        count = _SHARED_POPULATIONS * len(cell_of_unit)
        errors = ((generator.permutation(count) + 0.5) * _ERROR_QUANTILES / max(count, 1)).astype(np.int16)
        effects = _balanced_normals(generator, _SHARED_POPULATIONS, len(domain.areas), domain.cells.z.shape[1])
        errors = errors.reshape(_SHARED_POPULATIONS, len(cell_of_unit))
        return _Draws(effects, errors, cell_of_unit, domain.rows[step // 2 :: step])

    def _at_the_fit(self, fit: AreaFits, slopes: PerDomain) -> tuple[PerDomain, PerDomain]:
        """The estimates and the noise, from many populations."""
        given = self._given(fit)
        estimates, noise = np.zeros((2, len(self._domains)))
        for number, domain in enumerate(self._domains):
            generator = np.random.default_rng([self._seed, _OF_ESTIMATE, number])
            n_units = len(domain.cell_of_unit)
            count = int(np.clip(_UNITS_FOR_ESTIMATE // max(n_units, 1), _FEWEST_POPULATIONS, _MOST_POPULATIONS))
            effects = _balanced_normals(generator, count, len(domain.areas), self.means.z.shape[1])
            values, shifts = [], []
            for part in np.array_split(effects, min(1 + len(effects) * n_units // _UNITS_AT_ONCE, len(effects))):
                errors = generator.integers(_ERROR_QUANTILES, size=(len(part), n_units), dtype=np.int16)
                draws = _Draws(part, errors, domain.cell_of_unit, domain.rows)
                values.append(self._simulated(given, domain, draws)[0])
                shifts.append(self._mean_shifts(given, domain, draws)[0])
            estimates[number] = np.hstack(values).mean()
            noise[number] = np.var(np.hstack(values) - slopes[number] * np.hstack(shifts))
        return estimates, noise


class _Rough(NamedTuple):
    """What the small set of random numbers gives."""

    estimates: Annotated[np.ndarray, "domains B"]
    slopes: Annotated[np.ndarray, "domains B"]  # in a shift of all the domain's linear predictors
    noise: Annotated[np.ndarray, "domains B"]  # the variance that the shifts of its effects leave


class _Given(NamedTuple):
    """What a batch of fits says of the unsampled units."""

    gamma: Annotated[np.ndarray, "p B"]
    effects: Annotated[np.ndarray, "areas q B"]
    roots: Annotated[np.ndarray, "B areas q q"]  # of C
    error_quantiles: Annotated[np.ndarray, "B quantiles"]
    responses: Annotated[np.ndarray, "B N"]


def _balanced_normals(generator: np.random.Generator, count: int, n_areas: int, q: int) -> np.ndarray:
    """About `count` draws for each effect, in opposite pairs, with a variance of exactly 1."""
    half = generator.normal(size=(count // 2, n_areas, q))
    return np.concatenate([half, -half]) / np.sqrt((half**2).mean(axis=0))
