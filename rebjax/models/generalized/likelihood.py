"""A generalised model's deviance as the searches take it, and its gradient in the model's own parameters.

`laplace.py` gives the deviance and its derivatives by row and by unit. Here they are added up, under any weights of
the outermost clusters. Nothing can be profiled out, so besides each Psi a search moves "free" parameters:

    gamma = R free[:p],

where R makes the coefficients about as uncertain as the other parameters. After those come the family's own, in the
free form of `families/own.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, PyTree, namespace
from rebjax.families import Family
from rebjax.families.parts import Rows
from rebjax.models.crossed.blocks import over_blocks
from rebjax.models.estimates import Estimate
from rebjax.models.generalized.crossing import Crossing
from rebjax.models.generalized.effects import Effects, Vector
from rebjax.models.generalized.incidence import Incidence
from rebjax.models.generalized.laplace import ConditionalModel, Contributions
from rebjax.models.generalized.nesting import Nesting
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Held, Objective, Profile
from rebjax.models.products import weighted_gram
from rebjax.models.samples import Sample
from rebjax.numerics.loops import each_lane
from rebjax.numerics.matrices import rank_tolerance
from rebjax.numerics.stacks import matrix_times, product, total
from rebjax.numerics.sweep import sweep

FREE_STANDARD_ERROR = 0.2  # of a coefficient's free parameter, which R is scaled to give

# Tolerances for the last Newton step of the modes, in the linear predictor. It leaves an error of about its square.
EXACT_TOLERANCE = {"float64": 1e-6, "float32": 3e-3}  # near the precision's rounding
HOST_TOLERANCE = 1e-4  # for profiles and the working model
_SEARCH_TOLERANCE = 0.03  # within a search, whose next iteration goes on from these modes

# The error that a search allows for in a deviance from inexact modes.
REFIT_ROUGHNESS = 1e-5
_FIT_ROUGHNESS = 1e-7

# A chance is as good as zero if it is below both of these.
_NEGLIGIBLE_IN_ALL_ROWS = 0.01  # which is shared among them
_NEGLIGIBLE_IN_ONE_ROW = 1e-4

_TERM_SIZE_PER_VARIANCE_RATIO = 10  # a mean size of the rows' terms that costs as much precision as a ratio of 1
_MOST_BATCHED_ENTRIES = 2**20  # of one replicate's largest array; beyond that a batch would take too much memory


class Gradient(NamedTuple):
    """The deviance's derivatives in the model's own parameters."""

    d_gamma: Annotated[Floats, "p B"]
    d_psi: list[Annotated[Floats, "1 q q B"]]  # for each level
    d_own: Annotated[Floats, "own B"]  # in their natural form


class Likelihood(NamedTuple):
    """What the deviance needs of a design. Any `weights` multiply the outermost clusters' whole terms."""

    layout: Layout
    incidence: Incidence | None  # if the factors are crossed
    free_to_gamma: Annotated[Floats, "p p"]  # R

    @property
    def family(self) -> Family:
        return self.layout.structure.family

    @property
    def is_large(self) -> bool:
        """Whether replicates must be taken one at a time."""
        return self.incidence is not None and self.incidence.n_entries > _MOST_BATCHED_ENTRIES

    @property
    def x(self) -> Annotated[Floats, "rows p"]:
        """X on the scale of the linear predictor."""
        return self.layout.x * self.layout.counted.scale

    @property
    def x_with_constant(self) -> Annotated[Floats, "rows columns"]:
        """The layout's orthonormal columns, with the intercept if thresholds stand for it."""
        x, mask = self.layout.x, self.layout.mask[:, None]
        return namespace(x).concatenate([x, mask / mask.sum() ** 0.5], axis=1) if self.family.has_thresholds else x

    @property
    def largest_z(self) -> list[Annotated[Floats, "q 1 1"]]:
        """The greatest absolute value in each of each level's columns of Z, on the scale of the linear predictor."""
        layout = self.layout
        largest = namespace(layout.z).abs(layout.z).max(axis=0)[:, None, None] * layout.counted.scale
        return [largest[layout.structure.columns(level)] for level in range(layout.structure.depth)]

    @property
    def effects(self) -> Effects:
        """Z on the scale of the linear predictor, with the algebra that suits its structure."""
        layout = self.layout
        z = layout.z * layout.counted.scale
        if self.incidence is None:
            return Nesting(layout, z)
        last_level = layout.structure.columns(layout.structure.depth - 1)
        return Crossing(layout, z[:, last_level], self.incidence)

    def at(
        self,
        y: Annotated[Floats, "rows B"],
        gamma: Annotated[Floats, "p B"],
        factors: Sequence[Annotated[Floats, "q q B"]],
        extras: Annotated[Floats, "own B"],
    ) -> ConditionalModel:
        """Fix the parameters, for these responses. The family's own are as they are reported."""
        xp = namespace(y, gamma)
        offset, trials, _ = self.layout.counted
        batch = max(y.shape[1], gamma.shape[1], factors[0].shape[-1])
        # The offset is one more column of X, whose coefficient is 1.
        coefficients = xp.pad(xp.broadcast_to(gamma, (len(gamma), batch)), [(0, 1), (0, 0)], constant_values=1)
        fixed_predictor = matrix_times(xp.concatenate([self.x, offset[:, None]], axis=1), coefficients)
        own = self.layout.structure.own.by_row(extras, self.layout.d)
        return ConditionalModel(self.family, self.effects, y, trials[:, None], fixed_predictor, factors, own)

    def at_estimate(self, y: Annotated[Floats, "rows B"], estimate: Estimate) -> ConditionalModel:
        """Fix the parameters at their estimates."""
        return self.at(y, estimate.gamma, estimate.factors, estimate.extra_values)

    def exact_modes(self, conditional: ConditionalModel, dtype: np.dtype) -> Vector:
        """Find the conditional modes from zero, as closely as this precision allows."""
        return conditional.conditional_modes(None, self.largest_z, EXACT_TOLERANCE[dtype.name])

    def from_free(
        self, free: Annotated[Floats, "free B"]
    ) -> tuple[Annotated[Floats, "p B"], Annotated[Floats, "own B"]]:
        """The gamma and the family's own parameters that a search's free parameters stand for."""
        p, own = len(self.free_to_gamma), self.layout.structure.own
        return matrix_times(self.free_to_gamma, free[:p]), own.reported(own.from_free(free[p:]))

    def to_free(self, estimate: Estimate) -> Annotated[Floats, "free B"]:
        """The inverse of `from_free`. R is symmetric."""
        p, own = len(self.free_to_gamma), self.layout.structure.own
        of_gamma = sweep(self.free_to_gamma[..., None], p).inverse[..., 0] @ estimate.gamma
        return namespace(of_gamma).concatenate([of_gamma, own.to_free(own.natural(estimate.extra_values))])

    def rows(self, y: Annotated[Floats, "rows B"], weights: Annotated[Floats, "outermost B"] | None = None) -> Rows:
        """These responses, as the family's parts judge their boundaries by them."""
        layout = self.layout
        is_used = layout.mask[:, None] > 0
        if weights is not None:
            is_used = is_used & (layout.to_rows(weights, 0) > 0)
        chance = (_NEGLIGIBLE_IN_ALL_ROWS / layout.sizes.sum()).clip(max=_NEGLIGIBLE_IN_ONE_ROW)
        return Rows(layout.d, y, is_used, chance, self.family.negligible_dispersion(y, layout.counted.trials[:, None]))

    def inside(self, free: Annotated[np.ndarray, "own B"], y: Annotated[Floats, "rows B"]) -> np.ndarray:
        """On the host: the family's own free parameters, with any that are infinite brought back."""
        own = self.layout.structure.own
        natural = np.asarray(own.from_free(free))
        moved = own.inside(natural, self.rows(y))
        return np.where((moved == natural).all(axis=0), free, own.to_free(moved))

    def sum_units(
        self, stacks: Sequence[Annotated[Floats, "units ... B"]], weights: Annotated[Floats, "outermost B"] | None
    ) -> list[Annotated[Floats, "1 ... B"]]:
        """Add up each level's contributions."""
        if weights is not None:
            stacks = self.effects.by_outermost_cluster(stacks)
        return [over_blocks(stack, weights) for stack in stacks]

    def sum_rows(
        self, values: Annotated[Floats, "rows B"], weights: Annotated[Floats, "outermost B"] | None
    ) -> Annotated[Floats, "B"]:
        """Add up the rows' contributions."""
        partial_sums = self.layout.slot_sums(values) if weights is None else weights * self.layout.top_sums(values)
        return total(partial_sums)[0]

    def gradient(self, contributions: Contributions, weights: Annotated[Floats, "outermost B"] | None) -> Gradient:
        """Add up the contributions to the deviance's derivatives."""
        layout = self.layout

        def add_up(by_row: Floats, columns: Floats | None) -> Floats:
            if columns is None:
                return self.sum_rows(by_row, weights)[None]
            return matrix_times(columns.T, by_row if weights is None else by_row * layout.to_rows(weights, 0))

        d_gamma = add_up(contributions.d_deviance_d_eta, self.x)
        pieces = layout.structure.own.gradient(contributions.own, contributions.d_deviance_d_own, layout.d, add_up)
        d_own = namespace(d_gamma).concatenate(pieces) if pieces else d_gamma[:0]
        return Gradient(d_gamma, self.sum_units(contributions.d_deviance_d_psi, weights), d_own)

    def objective(
        self, sample: Sample, tolerance: float = _SEARCH_TOLERANCE, roughness: float = _FIT_ROUGHNESS
    ) -> Objective:
        """What a search minimises: the deviance without the family's constant. `tolerance` is for the modes."""
        layout = self.layout
        y = sample.errors
        term_sizes = self.family.size_of_terms(layout.counted.offset[:, None], y, layout.counted.trials[:, None])
        total_size = self.sum_rows(term_sizes, sample.weights)

        def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
            arguments = factors, free, memory, y, sample.weights
            of_batch = partial(self._evaluate, tolerance=tolerance)
            return each_lane(of_batch, *arguments) if self.is_large else of_batch(*arguments)

        return Objective(
            evaluate,
            squares=total_size,
            dof=np.full(1, np.inf, layout.x.dtype),  # there is no residual variance to estimate
            deficient=self._has_lost_a_column(sample),
            amplification=lambda factors: self._rounding_amplification(factors, total_size),
            roughness=roughness,
        )

    def _evaluate(
        self,
        factors: Sequence[Annotated[Floats, "q q B"]],
        free: Annotated[Floats, "free B"],
        last_modes: Vector | None,
        y: Annotated[Floats, "rows B"],
        weights: Annotated[Floats, "outermost B"] | None,
        tolerance: float,
    ) -> Evaluation:
        """The deviance and its gradient at one point of a search, which remembers the modes for the next."""
        gamma, extras = self.from_free(free)
        conditional = self.at(y, gamma, factors, extras)
        modes = conditional.conditional_modes(last_modes, self.largest_z, tolerance)
        contributions = conditional.contributions(modes)

        of_levels = self.sum_units(contributions.unit_deviances, weights)
        of_rows = self.sum_rows(contributions.row_deviances, weights)
        deviance = sum((of_level[0] for of_level in of_levels), of_rows)

        gradient = self.gradient(contributions, weights)
        d_free = list(matrix_times(self.free_to_gamma.T, gradient.d_gamma))
        d_free += self.layout.structure.own.in_free(free[len(gamma) :], gradient.d_own)

        ones = namespace(deviance).ones_like(deviance)  # stands in for what only a Gaussian model profiles out
        profile = Profile(deviance, gamma * ones, sigma2=ones, inverse=ones[None, None], logdet=0 * ones)
        return Evaluation(profile, gradient.d_psi, d_free, contributions.modes)

    def _has_lost_a_column(self, sample: Sample) -> Annotated[Flags, "B"]:
        """Whether the clusters of positive weight leave X short of full rank."""
        if sample.weights is None:
            return namespace(sample.errors).zeros(1, bool)
        x = self.x_with_constant
        return sweep(weighted_gram(self.layout, x, sample.weights), x.shape[1], rank_tolerance(x.dtype)).deficient

    def _rounding_amplification(
        self, factors: Sequence[Annotated[Floats, "q q B"]], total_size: Annotated[Floats, "B"]
    ) -> Annotated[Floats, "B"]:
        """Roughly how much the fit magnifies rounding errors, through large terms and large variance ratios."""
        dtype = self.layout.x.dtype
        n_rows = self.layout.counts[-1].astype(dtype)
        rows_per_unit = n_rows / self.layout.counts[:-1].astype(dtype)
        of_terms = total_size / (_TERM_SIZE_PER_VARIANCE_RATIO * n_rows)
        variance_ratios = (n * product(root[None], root[None])[0].trace() for n, root in zip(rows_per_unit, factors))
        return sum(variance_ratios, of_terms)
