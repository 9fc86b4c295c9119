"""A scenario's laws as traced programs, and the simulation of data sets from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import Floats, Integers
from rebjax.engine.core import Plan
from rebjax.engine.kernels import View
from rebjax.engine.replicate import State
from rebjax.engine.units import Units
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.runtime.program import Program
from rebjax.studies.laws import Law, Shape
from rebjax.studies.samplers import Sampler


class Scales(NamedTuple):
    """The generating covariances in the solvers' standard units."""

    factors: tuple[Floats, ...]  # per level (q, q)
    sigma: Floats
    source: Integers | None  # (rows,) each place's error, of clusters laid end to end; None if the family draws itself
    extras: tuple[Floats, ...] = ()  # (1,) each; none if the law of the errors has their correlation itself


class Process(NamedTuple):
    """Simulates the deviations from the true X beta. Each program maps a key's two words to a vector of draws."""

    effects: tuple[Program, ...]  # per level
    errors: Program

    def draw(self, model: Model, scales: Scales, streams: Streams) -> Sample:
        layout = model.layout

        def draws(program: Program, label: int) -> Floats:
            return jax.vmap(program.__call__, -1, -1)(streams.fork(label).key).astype(layout.x.dtype)

        effects = []
        for level, (program, factor, units) in enumerate(zip(self.effects, scales.factors, layout.structure.units)):
            white = draws(program, 1 + level)[: units * len(factor)].reshape(units, len(factor), len(streams.number))
            effects.append(jnp.einsum("ab,ubB->uaB", factor, white))
        gamma = jnp.zeros((layout.x.shape[1], 1), layout.x.dtype)
        truth = Estimate(gamma, (), scales.sigma[None] ** 2, deviance=gamma, status=gamma, extras=scales.extras)
        if scales.source is None:
            return model.respond(tuple(effects), truth, streams.fork(0))
        errors = take(draws(self.errors, 0), scales.source) * (scales.sigma * layout.mask[:, None])
        return Sample(model.colour(errors, truth) if scales.extras else errors, tuple(effects))


class Generated(NamedTuple):
    """Takes the responses of a user's generator to standard units."""

    program: Program | None  # from a key's two words; None if the responses are fed
    origin: Annotated[Floats, "N 1"]  # this and the scales are as in `Problem`
    row_scales: Annotated[Floats, "N 1"]
    source: Annotated[Integers, "rows"]

    def sample(self, model: Model, streams: Streams, fed: Annotated[Floats, "N B"] | None) -> Sample:
        y: Any = fed if self.program is None else jax.vmap(self.program.__call__, -1, -1)(streams.fork(0).key)
        standard = take((y - self.origin) / self.row_scales, self.source) * model.layout.mask[:, None]
        return Sample(standard.round() if model.layout.structure.family.is_discrete else standard)


class StudyInputs(NamedTuple):
    plan: Plan  # without pools
    process: Process
    scales: Scales
    units: Units  # with its origin at zero, so that float32 loses nothing to a large beta
    bounds: Floats  # (2, terms)
    generated: Generated | None = None  # in place of the process
    view: View | None = None  # for a statistic, as is the next
    blank: State | None = None


@dataclass(frozen=True, eq=False)
class Laws:
    """The laws of one design, as they were when the scenario was made."""

    effects: tuple[Sampler, ...]
    errors: Sampler

    @classmethod
    def of(cls, effects: Law, errors: Law, n_effects: Shape, sizes: Shape) -> Laws:
        """`n_effects` counts each level's effects, over all its units."""
        return cls(tuple(Sampler.of(effects, (max(count, 1),)) for count in n_effects), Sampler.of(errors, sizes, True))

    def process(self, dtype: DTypeLike = np.float64) -> Process:
        return Process(tuple(sampler.program(dtype) for sampler in self.effects), self.errors.program(dtype))

    @property
    def cautions(self) -> list[str]:
        return [message for sampler in (*self.effects, self.errors) for message in sampler.cautions]

    def signature(self) -> list[float]:
        """What tells the user's own laws apart, in any process and release; empty if there are none."""
        return [value for sampler in (*self.effects, self.errors) for value in sampler.signature()]
