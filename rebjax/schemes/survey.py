"""Schemes that follow a survey's design. A replicate's *factors* multiply the outermost clusters' weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.errors import SchemeError
from rebjax.models import Demand, Model
from rebjax.models.samples import Sample
from rebjax.numerics.rows import running_total, take, tally
from rebjax.numerics.streams import Streams, scale_down
from rebjax.schemes import needs
from rebjax.schemes.base import Fitted, Scheme


class BySurveyDesign(Scheme):
    resamples_cases = True
    draws_effects = False
    draws_with_numpy = True

    @property
    def demand(self) -> Demand:
        return Demand(weighted=True)

    def bind(self, model: Model, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        if generations > 1:
            raise SchemeError(f"A replicate of {self.name!r} is no survey of its own, so it cannot be resampled again.")
        return self


class _Units(NamedTuple):
    """For each primary sampling unit. Those of a stratum are consecutive."""

    first: Annotated[Integers, "psus 1"]  # of its stratum
    n: Annotated[Integers, "psus 1"]  # the units in its stratum
    of_cluster: Annotated[Integers, "outermost"]


@dataclass(frozen=True)
class RaoWu(BySurveyDesign):
    """Draw n - 1 of each stratum's n units, and give each the factor n / (n - 1) for each time (Rao and Wu 1988).

    Without a survey, the clusters are the units of one stratum.
    """

    @property
    def name(self) -> str:
        return "rao_wu"

    def obstacle(self, model: Model) -> str | None:
        survey = model.layout.of_survey
        if survey is not None and survey.factors is not None:
            return "replicate weights, which stand for its strata and sampling units"
        return needs.clusters_as_cases(model)

    def pools(self, model: Model, fitted: Fitted) -> tuple[Floats, _Units]:
        survey, n_clusters = model.layout.of_survey, model.layout.structure.units[0]
        if survey is None:
            zeros = np.zeros((n_clusters, 1), np.int32)
            return fitted.residuals, _Units(zeros, zeros + n_clusters, np.arange(n_clusters, dtype=np.int32))
        sizes = survey.stratum_sizes
        first, n = (survey.strata.spread(values)[:, None] for values in (running_total(sizes) - sizes, sizes))
        return fitted.residuals, _Units(first, n, survey.psus.index)

    def draw(self, model: Model, pools: tuple[Floats, _Units], streams: Streams) -> Sample:
        """Every unit but a stratum's first makes one draw. A stratum's only unit is always kept."""
        residuals, (first, n, of_cluster) = pools
        n_units = len(n)
        drawn = first + scale_down(streams.fork(0).words(n_units), n, n_units)
        draws = (np.arange(n_units, dtype=np.int32)[:, None] != first) | (n == 1)
        times_drawn, size = tally(drawn, draws, n_units).astype(residuals.dtype), n.astype(residuals.dtype)
        return Sample(residuals, weights=take(times_drawn * size / (size - 1).clip(min=1), of_cluster))


@dataclass(frozen=True)
class ReplicateWeights(BySurveyDesign):
    """Replicate b has the b-th set of weights of the survey's file."""

    @property
    def name(self) -> str:
        return "replicate_weights"

    def obstacle(self, model: Model) -> str | None:
        survey = model.layout.of_survey
        return (
            "no replicate weights, as in Survey(replicates=...)" if survey is None or survey.factors is None else None
        )

    def pools(self, model: Model, fitted: Fitted) -> tuple[Floats, Floats]:
        assert model.layout.survey.factors is not None
        return fitted.residuals, model.layout.survey.factors.T

    def draw(self, model: Model, pools: tuple[Floats, Floats], streams: Streams) -> Sample:
        """A tile's spare lanes repeat the last."""
        residuals, factors = pools
        return Sample(
            residuals, weights=take(factors, namespace(streams.number).minimum(streams.number, len(factors) - 1)).T
        )
