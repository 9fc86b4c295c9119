"""What small-area estimates need of the fit and of each refit. All of it is in standard units.

Given its sample, an area's effects are about normal. Their mean is the predicted u, and their covariance is

    C = Psi (I + Z'WZ Psi / sigma2)^-1,

where Z and W are the sample's columns and weights. An unsampled area has no rows, which leaves 0 and Psi.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.areas.population import Cells, Population
from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.engine import core
from rebjax.engine.kernels import Drawing, Outputs
from rebjax.engine.problem import Problem
from rebjax.inference.bands.levels import between_unit_dof, floored
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.padding import padded
from rebjax.numerics.rows import take, tally

Covariances = Annotated[np.ndarray, "B areas q q"]


class Bins(NamedTuple):
    """Bin k holds the values from `start + k * width`. The first and the last take all that lie beyond them."""

    start: Floats
    width: Floats
    values: Annotated[Floats, "bins"]  # what each stands for

    def numbers(self, values: Floats) -> Integers:
        xp = namespace(values)
        return xp.nan_to_num((values - self.start) / self.width).clip(0, len(self.values) - 1).astype(np.int32)


class Wanted(NamedTuple):
    """What an indicator needs of a sample beyond its fit. Each is None if it is not needed."""

    residual_bins: Bins | None = None  # for their "histogram"
    origin: Annotated[Floats, "rows"] | None = None  # of the responses, for their "sums" by area
    value_bins: Bins | None = None  # turn a response into the value that is summed
    position: Annotated[Integers, "N"] | None = None  # for each row's "response" and "residual"

    def padded(self, n_rows: int) -> Wanted:
        """For a layout of so many rows."""
        return self if self.origin is None else self._replace(origin=padded(self.origin, n_rows))


@dataclass(frozen=True)
class AreaReplicates(Drawing):
    """The kernel. It draws a sample, and so the areas' true effects, and refits it."""

    def __call__(self, inputs: tuple[core.Plan, Wanted], numbers: Integers) -> Outputs:
        plan, wanted = inputs
        sample = core.draw(plan, self.scheme, numbers)
        (true_effects,) = sample.effects or sample.drawn or ()
        return _outputs(plan.model, wanted, sample, core.fit(plan, sample)) | {"true_effects": true_effects}


def _outputs(model: Model, wanted: Wanted, sample: Sample, estimate: Estimate) -> Outputs:
    layout = model.layout
    outputs = {
        "vector": estimate.vector(layout.structure),
        "status": estimate.status,
        "effects": model.predicted_effects(sample, estimate)[0],
        "vcov": model.coefficient_covariance(sample, estimate),
    }
    if (bins := wanted.residual_bins) is not None:
        numbers = bins.numbers(_reflated_residuals(model, sample, estimate))
        outputs["histogram"] = tally(numbers, layout.mask[:, None] > 0, len(bins.values))
    if wanted.origin is not None:
        values = wanted.origin[:, None] + sample.response(layout)
        if (bins := wanted.value_bins) is not None:
            values = take(bins.values, bins.numbers(values))
        outputs["sums"] = layout.cluster_sums(values * layout.mask[:, None])
    if wanted.position is not None:
        outputs["response"] = take(sample.response(layout), wanted.position)
        outputs["residual"] = take(_reflated_residuals(model, sample, estimate), wanted.position)
    return outputs


def _reflated_residuals(model: Model, sample: Sample, estimate: Estimate) -> Annotated[Floats, "rows B"]:
    """The conditional residuals, centred and scaled to the fitted variance."""
    mask = model.layout.mask[:, None]
    residuals = model.innovations(sample, estimate)
    assert residuals is not None
    centred = (residuals - (residuals * mask).sum(axis=0) / mask.sum()) * mask
    return centred * namespace(centred).sqrt(estimate.sigma2 * mask.sum() / (centred**2).sum(axis=0))


def of_the_data(problem: Problem, wanted: Wanted) -> Outputs:
    """The kernel's outputs for the fit itself, as a batch of one."""
    outputs = _outputs(problem.model, wanted, *problem.observed)
    return {name: np.moveaxis(np.asarray(values), -1, 0) for name, values in outputs.items()}


class Samples(NamedTuple):
    """What each area's sample can tell. It is the same in every replicate, and zero for an unsampled area."""

    population: Population
    zz: Annotated[np.ndarray, "areas q q"]  # Z'WZ
    zx: Annotated[np.ndarray, "areas q p"]  # Z'WX
    dof: int  # of Psi

    @classmethod
    def of(cls, population: Population) -> Samples:
        problem = population.problem
        layout = population.problem.layout
        weighted = layout.z * problem.model.linearised(*problem.observed).weights
        zz, zx = (by_area(population, layout.cluster_products(weighted, columns)) for columns in (layout.z, layout.x))
        return cls(population, zz, zx, between_unit_dof(problem.design, 0))


def by_area(population: Population, by_unit: Annotated[Floats, "units ..."]) -> Annotated[np.ndarray, "areas ..."]:
    return np.asarray((by_unit[population.unit].T * (population.unit >= 0)).T)


@dataclass(frozen=True, eq=False)
class AreaFits:
    """A batch of fits, none of which has failed."""

    samples: Samples
    outputs: Outputs  # of the kernel, with the batch first

    @property
    def vector(self) -> Annotated[np.ndarray, "parameters B"]:
        return np.asarray(self.outputs["vector"].T)

    @property
    def gamma(self) -> Annotated[np.ndarray, "p B"]:
        return self.vector[: self._problem.parameters.n_fixed]

    @property
    def sigma2(self) -> Annotated[np.ndarray, "B"]:
        residual = self._problem.parameters.roles.residual
        return np.ones(self.vector.shape[1]) if residual is None else self.vector[residual]

    @property
    def psi(self) -> Annotated[np.ndarray, "B q q"]:
        return np.asarray(self._problem.parameters.covariance(self.vector, 0)).transpose(2, 0, 1)

    @property
    def effects(self) -> Annotated[np.ndarray, "areas q B"]:
        return self.by_area("effects")

    def by_area(self, name: str) -> Annotated[np.ndarray, "areas ... B"]:
        return by_area(self.samples.population, np.moveaxis(self.outputs[name], 0, -1))

    @property
    def _problem(self) -> Problem:
        return self.samples.population.problem

    def conditional_covariances(self, is_floored: bool = False) -> Covariances:
        """C. A Psi that `is_floored` cannot claim that the effects are known, as one of zero would."""
        psi = floored(self._problem, 0, self.psi, self.sigma2, self.samples.dof) if is_floored else self.psi
        psi = psi[:, None]
        information = self.samples.zz / self.sigma2[:, None, None, None]
        if psi.shape[-1] == 1:
            return np.asarray(psi / (1 + psi * information))
        return np.linalg.solve(np.eye(psi.shape[-1]) + psi @ information, psi)

    def predictors(self, cells: Cells) -> Annotated[np.ndarray, "cells B"]:
        return cells.x @ self.gamma + predictors_given(cells, self.effects)

    def variances(
        self, slopes: Annotated[np.ndarray, "areas B"], means: Cells, is_floored: bool
    ) -> Annotated[np.ndarray, "domains B"]:
        """Of the error in a sum of the areas' mean predictors, each times its slope: Prasad and Rao's g1 + g2.

        `means` has a cell for each area.
        """
        population = self.samples.population
        z_covariance = np.einsum("aq,Baqr->arB", means.z, self.conditional_covariances(is_floored))
        from_effects = slopes**2 * np.einsum("aqB,aq->aB", z_covariance, means.z)
        unshrunk = means.x[..., None] - self.samples.zx.swapaxes(1, 2) @ (z_covariance / self.sigma2)
        directions = population.by_domain(slopes[:, None] * unshrunk).transpose(2, 0, 1)
        from_coefficients = np.einsum("Bdp,Bdp->dB", directions @ self.outputs["vcov"], directions)
        return np.asarray(population.by_domain(from_effects) + from_coefficients)

    def variances_from_own_effects(self, slopes: Annotated[np.ndarray, "areas B"], means: Cells) -> np.ndarray:
        """By area, the part of g1 that its true effects bring. The rest is from its sample's errors."""
        covariances = self.conditional_covariances(is_floored=True)
        own = covariances - covariances @ (self.samples.zz / self.sigma2[:, None, None, None]) @ covariances
        return np.asarray(slopes**2 * np.einsum("aq,Baqr,ar->aB", means.z, own, means.z))


def predictors_given(cells: Cells, effects: Annotated[np.ndarray, "areas q B"]) -> Annotated[np.ndarray, "cells B"]:
    """At the fit's coefficients, which are the replicates' true ones."""
    return np.asarray(cells.predictor[:, None] + np.einsum("cq,cqB->cB", cells.z, effects[cells.area]))
