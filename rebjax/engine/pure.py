"""One model's fit, and one scheme's draw, as pure functions of arrays in the user's units.

Each has three layers: a function of a batch, which takes NumPy arrays too; a `Lanewise` of one replicate around that;
and for the fit, its derivatives from `models/implicit.py`.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats, Integers, PyTree, Words, differentiating, namespace
from rebjax.engine import core
from rebjax.engine.problem import Problem
from rebjax.engine.units import Units
from rebjax.models import Demand, Model
from rebjax.models.estimates import NOT_CONVERGED, Estimate
from rebjax.models.implicit import estimate_near
from rebjax.models.samples import Sample
from rebjax.numerics.loops import as_batch, each_lane_apart, only_lane, stored
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.runtime.backend import cast
from rebjax.runtime.lanes import Lanewise
from rebjax.schemes import Scheme

_COUNT_ROUNDING = 8  # times the precision's epsilon, by which a share times its trials can miss the count
_NEAR_A_COUNT = 1e-3  # such a value is fitted as it is, so that a fit can be differenced

_drawn: dict[int, tuple[Sampling, Words]] = {}  # what lies behind each traced response that is alive, by its identity

Responses = Annotated[Floats, "N B"]
"""In the user's units and row order."""
Weights = Annotated[Floats, "outermost B"] | None


class Solution(NamedTuple):
    """One fit, from a `solver`. It is a pytree, so under `vmap` each field gains the batch's axes.

    Attributes
    ----------
    params : (parameters,) array
        Ordered as `Fit.params`.
    se : (coefficients,) array
        As `Fit.se`.
    loglik : scalar
    status : scalar
        0 is "ok", 1 "singular", 2 "not_converged", 3 "rank_deficient" and -1 "separated".
        From 2 on the fit failed, and the other fields are NaN.
    """

    params: Floats
    se: Floats
    loglik: Floats
    status: Integers


class _Fitting(NamedTuple):
    """All that the fit of a batch needs."""

    model: Model
    units: Units
    source: Annotated[Integers, "rows"]
    origin: Annotated[Floats, "N 1"]  # this and the scales are as in `Problem`
    row_scales: Annotated[Floats, "N 1"]
    deviance_shift: Floats
    cluster_shifts: Annotated[Floats, "outermost"]  # each one's part in that

    @classmethod
    def for_responses(cls, problem: Problem, is_weighted: bool) -> _Fitting:
        return cls.of(problem, problem.for_weights(problem.model) if is_weighted else problem.for_refits(problem.model))

    @classmethod
    def of(cls, problem: Problem, model: Model) -> _Fitting:
        by_cluster = np.bincount(problem.design.levels[0].codes, 2 * np.log(problem.mean_scales))
        of_rows = problem.origin[:, None], problem.row_scales[:, None]
        return cls(model, problem.units, problem.source, *of_rows, np.array(problem.deviance_shift), by_cluster)

    def sample(self, y: Responses, weights: Weights) -> Sample:
        standard = take((y - self.origin) / self.row_scales, self.source)
        return Sample(standard * self.model.layout.mask[:, None], weights=weights)

    def estimate(self, y: Responses, weights: Weights) -> Estimate:
        """Data that the model cannot have give a failure."""
        xp = namespace(y, weights)
        layout = self.model.layout
        responses = self.sample(y, weights).errors
        if layout.structure.family.is_discrete:
            responses = _rounded_within(responses, _COUNT_ROUNDING * np.finfo(responses.dtype).eps * responses)
        is_valid = xp.isfinite(responses).all(axis=0)
        if not layout.structure.family.takes_any_number:
            values = _rounded_within(responses, _NEAR_A_COUNT) if layout.structure.family.is_discrete else responses
            is_possible = layout.structure.family.is_possible(values, layout.counted.trials[:, None])
            is_valid &= (is_possible | (layout.mask[:, None] == 0)).all(axis=0)
        if weights is not None:
            is_valid = is_valid & (weights >= 0).all(axis=0)
        estimate = self.model.refit(responses, weights)
        return estimate._replace(status=xp.where(is_valid, estimate.status, np.int8(NOT_CONVERGED)))

    def reported(self, weights: Weights, estimate: Estimate) -> tuple[Floats, Floats]:
        """The parameters and the log-likelihood."""
        shift = self.deviance_shift if weights is None else self.deviance_shift + self.cluster_shifts @ (weights - 1)
        params = self.units.params(estimate.vector(self.model.layout.structure))
        return params, estimate.where_valid(-(estimate.deviance + shift) / 2)

    def standard_errors(self, sample: Sample, estimate: Estimate) -> Annotated[Floats, "p B"]:
        vcov = self.model.coefficient_covariance(sample, estimate)
        return estimate.where_valid(self.units.standard_errors(vcov))


def _rounded_within(values: Floats, tolerance: Floats | float) -> Floats:
    nearest = values.round()
    xp = namespace(values)
    return xp.where(xp.abs(values - nearest) <= tolerance, nearest, values)


def solve_on_host(problem: Problem, y: Annotated[np.ndarray, "N"], weights: np.ndarray | None) -> Solution:
    """With NumPy, and so in the arrays' own precision, whatever JAX's is."""
    fitting = cast(_Fitting.for_responses(problem, weights is not None), y.dtype)
    batch = as_batch((y, weights))
    with np.errstate(all="ignore"):
        estimate = fitting.estimate(*batch)
        params, loglik = fitting.reported(batch[1], estimate)
        se = fitting.standard_errors(fitting.sample(*batch), estimate)
    return only_lane(jax.tree.map(np.asarray, Solution(params, se, loglik, estimate.status)))


@dataclass(frozen=True, eq=False)
class Solving:
    """The traceable fit of one response, in one precision, with or without weights."""

    problem: Problem
    dtype: np.dtype
    is_weighted: bool

    def __call__(self, y: Floats, weights: Floats | None) -> Solution:
        if id(y) in _drawn and weights is None:
            sampling, words = _drawn[id(y)]
            if sampling.problem is self.problem:
                return sampling.solution(words)
        return _solve(self, *jax.tree.map(jnp.copy, (y, weights)))  # under `vmap` they could still be NumPy's

    @property
    def fitting(self) -> _Fitting:
        return _unfolded(cast(_Fitting.for_responses(self.problem, self.is_weighted), self.dtype))

    @cached_property
    def fit(self) -> Lanewise:
        def of_batch(y: Responses, weights: Weights) -> tuple[Estimate, Floats, Floats]:
            fitting = self.fitting
            estimate = _in_a_form_for_solvers(fitting.estimate, y, weights)
            return estimate, *fitting.reported(weights, estimate)

        return _lanewise(of_batch, _like_a_fit(self.problem), self.problem.model, self.dtype)

    @cached_property
    def standard_errors(self) -> Lanewise:
        """It stands apart from the fit, so that a program which does not use it never traces it."""

        def of_batch(y: Responses, weights: Weights, estimate: Estimate) -> Floats:
            fitting = self.fitting
            return fitting.standard_errors(fitting.sample(y, weights), estimate)

        in_a_form = partial(_in_a_form_for_solvers, of_batch)
        return _lanewise(in_a_form, self.problem.standard_errors, self.problem.model, self.dtype)

    @cached_property
    def jacobian_of_fit(self) -> Lanewise:
        """Of the parameters and then the log-likelihood."""

        def outputs(fitting: _Fitting, sample: Sample, estimate: Estimate) -> Floats:
            return jnp.vstack(fitting.reported(sample.weights, estimate))

        return self._jacobian(outputs, len(self.problem.params) + 1)

    @cached_property
    def jacobian_of_errors(self) -> Lanewise:
        return self._jacobian(_Fitting.standard_errors, self.problem.parameters.n_fixed)

    def _jacobian(self, outputs: Callable[[_Fitting, Sample, Estimate], Floats], n_outputs: int) -> Lanewise:
        """The function that gives these outputs' derivatives, in the response and then in any weights."""

        def of_one(y: Responses, weights: Weights, estimate: Estimate) -> Floats:
            fitting = self.fitting

            def near(y: Responses, weights: Weights) -> Floats:
                sample = fitting.sample(y, weights)
                return only_lane(outputs(fitting, sample, estimate_at(sample)))

            with differentiating(True):
                estimate_at = estimate_near(fitting.model, fitting.sample(y, weights), estimate)
                parts = jax.jacrev(near, argnums=(0, 1))(y, weights)
            return estimate.where_valid(jnp.concatenate(jax.tree.leaves(parts), axis=1))

        problem = self.problem
        n_data = len(problem.position) + self.is_weighted * problem.layout.structure.units[0]
        result = jax.ShapeDtypeStruct((n_outputs, n_data), self.dtype)
        footprint = n_outputs * problem.model.footprint(Demand(), by_products=True)
        return Lanewise(partial(each_lane_apart, of_one), result, self.dtype, footprint)


def _in_a_form_for_solvers(function: Callable[..., PyTree], y: Responses, weights: Weights, *others: PyTree) -> PyTree:
    """A solver takes weights only with a response that all lanes share. Otherwise each lane is a batch of its own."""
    if weights is None or y.shape[1] == 1:
        return function(y, weights, *others)
    return each_lane_apart(function, y, weights, *others)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(solving: Solving, y: Floats, weights: Floats | None) -> Solution:
    return _with_estimate(solving, y, weights)[0]


def _with_estimate(solving: Solving, y: Floats, weights: Floats | None) -> tuple[Solution, Estimate]:
    estimate, params, loglik = solving.fit(y, weights)
    return Solution(params, solving.standard_errors(y, weights, estimate), loglik, estimate.status), estimate


@_solve.defjvp
def _solve_with_tangents(solving: Solving, data: PyTree, changes: PyTree) -> tuple[Solution, Solution]:
    """A fit has few outputs, so its whole Jacobian is cheap, and serves forward and reverse modes alike."""
    solution, estimate = _with_estimate(solving, *data)
    change = jnp.concatenate(jax.tree.leaves(changes))
    of_fit = jnp.matmul(solving.jacobian_of_fit(*data, estimate), change, precision="highest")
    of_errors = jnp.matmul(solving.jacobian_of_errors(*data, estimate), change, precision="highest")
    return solution, Solution(of_fit[:-1], of_errors, of_fit[-1], status=np.zeros((), jax.dtypes.float0))


@dataclass(frozen=True, eq=False)
class Sampling:
    """The traceable draw of one response from two random words, in one precision.

    A solver that is handed such a response untouched, under a trace, fits the scheme's own compact sample instead, as
    `bootstrap` does. Unless something else uses the response, it is then never written out.
    """

    problem: Problem
    scheme: Scheme
    dtype: np.dtype

    def __call__(self, words: Words) -> jax.Array:
        y = self._draw(words)
        if isinstance(y, jax.core.Tracer):
            _drawn[id(y)] = self, words
            weakref.finalize(y, _drawn.pop, id(y))
        return y

    def solution(self, words: Words) -> Solution:
        """The fit of the response that these words give."""
        estimate, params, loglik = self._fit(words)
        return Solution(params, self._standard_errors(words, estimate), loglik, estimate.status)

    def _prepared(self, refits: bool) -> tuple[_Fitting, PyTree]:
        plan = core.plan(self.problem, self.scheme, seed=0, refits=refits)
        return _unfolded(cast((_Fitting.of(self.problem, plan.model), plan.pools), self.dtype))

    def _sample(self, model: Model, pools: PyTree, words: Annotated[Words, "2 B"]) -> Sample:
        return self.scheme.draw(model, pools, Streams(words, jnp.zeros(words.shape[1], np.int32)))

    @cached_property
    def _draw(self) -> Lanewise:
        def of_batch(words: Words) -> Responses:
            fitting, pools = self._prepared(refits=False)
            standard = self._sample(fitting.model, pools, words).response(fitting.model.layout)
            return fitting.origin + fitting.row_scales * take(standard, self.problem.position.astype(np.int32))

        return _lanewise(of_batch, self.problem.design.y, self.problem.model, self.dtype)

    @cached_property
    def _fit(self) -> Lanewise:
        def of_batch(words: Words) -> tuple[Estimate, Floats, Floats]:
            fitting, pools = self._prepared(refits=True)
            estimate = fitting.model.solve(self._sample(fitting.model, pools, words))
            return estimate, *fitting.reported(None, estimate)

        return _lanewise(of_batch, _like_a_fit(self.problem), self.problem.model, self.dtype)

    @cached_property
    def _standard_errors(self) -> Lanewise:
        def of_batch(words: Words, estimate: Estimate) -> Floats:
            fitting, pools = self._prepared(refits=True)
            return fitting.standard_errors(self._sample(fitting.model, pools, words), estimate)

        return _lanewise(of_batch, self.problem.standard_errors, self.problem.model, self.dtype)


def _like_a_fit(problem: Problem) -> tuple[Estimate, Floats, Floats]:
    """An estimate, its parameters and its log-likelihood."""
    return only_lane(problem.fitted.estimate), problem.params, np.zeros(())


def _lanewise(function: Callable[..., PyTree], like: PyTree, model: Model, dtype: np.dtype) -> Lanewise:
    return Lanewise(function, cast(like, dtype), dtype, model.footprint(Demand(), by_products=False))


def _unfolded(arrays: PyTree) -> PyTree:
    """Constants as traced values, like a kernel's arguments. XLA would work with them, slowly, as it compiled."""
    return jax.tree.map(lambda values: stored(jnp.asarray(values)), arrays)
