"""An indicator that is a sum over the units (Battese, Harter and Fuller 1988; Molina and Rao 2010).

A sampled unit's value is known. Any other's is predicted by its mean given the sample, E m(eta + z'd), where m is the
mean of `unit_laws.py`, and d is normal with the covariance C of `fits.py`.

Where the table holds the sampled units too, they cannot be told from the others. So the unsampled units' sum is the
table's less the sample's. That is how a linear estimate is made, and every truth. Any other estimate then predicts all
the units, which is the census predictor of Guadarrama, Molina and Rao (2016).

In a replicate, the unsampled units' true sum is drawn as one normal variable, with its exact mean and variance.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.areas.estimators import Estimator, PerDomain, Predictions, Sensitivity, area_means, effect_sd
from rebjax.areas.fits import AreaFits, Samples, of_the_data, predictors_given
from rebjax.areas.population import Cells
from rebjax.areas.unit_laws import ByCell, UnitLaw
from rebjax.numerics.streams import Streams

_NODES_OF_THE_FIT = 25  # of Gauss and Hermite's rule
_NODES_PER_VARIANCE, _MOST_NODES = 6, 41  # the variance is that of z'd, in the law's `scale`
_LEAST_SPREAD = 1e-3  # of z'd, in standard units, so that the nodes can show a slope
_ARRAYS = 12  # of a float for each cell


class SumEstimator(Estimator):
    def __init__(self, samples: Samples, law: UnitLaw) -> None:
        self._population = population = samples.population
        self._law = law
        self._n_areas = len(population.labels)
        holds_sample = population.has_units and population.includes_sample
        self._predicts_sample = holds_sample and law.scale < np.inf
        self.wanted = law.wanted(with_sums=self._predicts_sample)
        self.fit = fit = AreaFits(samples, of_the_data(population.problem, self.wanted))

        totals = np.zeros(self._n_areas)
        merged = []
        for part in population.parts():
            totals += self._exact_totals(part)
            merged.append(part.merged(law.cell_width, effect_sd(fit)))
        listed = Cells.joined(merged).merged(law.cell_width, effect_sd(fit))
        if law.scale < np.inf:
            population.caution_if_of_means()
        self._unsampled = listed
        if holds_sample:
            sampled = population.sample.merged(law.cell_width, effect_sd(fit))
            self._unsampled = Cells.joined([listed, sampled._replace(count=-sampled.count)])
        self._predicted = listed if self._predicts_sample else self._unsampled

        if population.has_units and not self._predicts_sample:
            totals += self._observed_totals() - holds_sample * self._exact_totals(population.sample)
        self._divisors = 1.0 if law.indicator.is_total else population.by_domain(population.sizes)[:, None]
        self.estimate = self._of_domains(totals[:, None])[:, 0]
        self.direct = self._direct()
        self.means = area_means(listed, self._n_areas)
        predicted, self.sensitivity = self._predict(fit)
        self._known_part = self.estimate[:, None] - self._of_domains(predicted)
        self.size = _ARRAYS * len(self._unsampled.area)

    def predictions(
        self, fits: AreaFits, true_effects: Annotated[np.ndarray, "areas q B"], streams: Streams
    ) -> Predictions:
        """Where the estimate and the truth both hold the sample's own sum, it cancels, and the data's stands for it."""
        eta = predictors_given(self._unsampled, true_effects)
        mean, variance = self._law.true(self.fit, eta)
        sd = np.sqrt(self._unsampled.totals(variance(eta), self._n_areas).clip(min=0))
        truths = self._unsampled.totals(mean(eta), self._n_areas) + sd * streams.normal(self._n_areas, float)
        if self._predicts_sample:
            truths += fits.by_area("sums")
        predicted, sensitivity = self._predict(fits)
        estimates = self._known_part + self._of_domains(predicted)
        return Predictions(estimates, self._of_domains(predicted - truths), sensitivity)

    def _of_domains(self, totals: Annotated[np.ndarray, "areas B"]) -> Annotated[np.ndarray, "domains B"]:
        return np.asarray(self._population.by_domain(totals) / self._divisors)

    def _predict(self, fits: AreaFits) -> tuple[Annotated[np.ndarray, "areas B"], Sensitivity]:
        """The sum of the predicted units in each area."""
        cells = self._predicted
        population = self._population
        sd = np.sqrt(_spread(fits, cells) + (_LEAST_SPREAD * population.problem.units.scale) ** 2)
        by_cell = self._integrated(fits, fits.predictors(cells), sd, self._n_nodes(cells))
        totals, slopes, noise = (cells.totals(values, self._n_areas) for values in by_cell)
        divisors = self._divisors + np.zeros((len(population.domain_labels), 1))
        return totals, Sensitivity(slopes / divisors[population.domain], self._of_domains(noise.clip(min=0)) / divisors)

    def _n_nodes(self, cells: Cells) -> int:
        """An odd number that suffices near the fit."""
        variance = _spread(self.fit, cells).max(initial=0) / self._law.scale**2
        return min(3 + 2 * round(_NODES_PER_VARIANCE * variance / 2 + 0.25), _MOST_NODES)

    def _integrated(self, fits: AreaFits, eta: ByCell, sd: ByCell, n_nodes: int) -> tuple[ByCell, ByCell, ByCell]:
        """A unit's mean over normal eta, its slope by Stein's identity, and the variance at eta itself."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
        mean, variance = self._law.fitted(fits, eta, margin=nodes[-1] * sd.max(initial=0))
        means, slopes = np.zeros((2, *eta.shape))
        for node, weight in zip(nodes, weights / weights.sum()):
            part = weight * mean(eta + node * sd)
            means += part
            slopes += node * part
        return means, slopes / np.where(sd > 0, sd, 1), variance(eta)

    def _exact_totals(self, cells: Cells) -> Annotated[np.ndarray, "areas"]:
        """The fit's own, by a closed form if there is one."""
        eta = self.fit.predictors(cells)
        spread = _spread(self.fit, cells)
        with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is named later
            means = self._law.closed_form(self.fit, eta, spread)
        if means is None:
            means = self._integrated(self.fit, eta, np.sqrt(spread), _NODES_OF_THE_FIT)[0]
        return np.bincount(cells.area, cells.count * means[:, 0], self._n_areas)

    def _observed_totals(self) -> Annotated[np.ndarray, "areas"]:
        population = self._population
        values = self._law.indicator.value(population.problem.design.counts)
        return np.bincount(population.sample.area, values[population.area_of_row >= 0], self._n_areas)

    def _direct(self) -> PerDomain:
        """A region's weighs its sampled areas by their sizes. Several estimates of one area go by their precisions."""
        population = self._population
        design = self._population.problem.design
        is_sampled = population.n > 0
        if population.has_units:
            means = self._observed_totals() / np.where(is_sampled, population.n, 1)
        else:
            codes = design.levels[0].codes
            by_unit = np.bincount(codes, design.trials * design.y) / np.bincount(codes, design.trials)
            means = self._law.indicator.value(by_unit[population.unit])
        weights = population.sizes * is_sampled
        with np.errstate(invalid="ignore"):
            means = population.by_domain(weights * means) / population.by_domain(weights)
        return np.asarray(means * (population.by_domain(population.sizes) if self._law.indicator.is_total else 1))


def _spread(fits: AreaFits, cells: Cells) -> ByCell:
    """The variance z'Cz of each cell's predictor, given the sample."""
    by_cell = np.moveaxis(fits.conditional_covariances(), 0, -1)[cells.area]
    return np.asarray(np.einsum("cqr,cqrB->cB", cells.z[:, :, None] * cells.z[:, None], by_cell)).clip(min=0)
