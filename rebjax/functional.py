"""A model's fit and a scheme's draw as pure functions, for your own `jit`, `vmap` and `grad`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.design.matching import positions_by_label
from rebjax.engine.problem import Problem
from rebjax.engine.pure import Sampling, Solution, Solving, solve_on_host
from rebjax.errors import InputError, warn
from rebjax.inference.policy import default_scheme
from rebjax.inference.surveys import require_likelihood
from rebjax.model import Fit, problem_of
from rebjax.models.estimates import STATUS_NAMES
from rebjax.resampling import SchemeLike
from rebjax.runtime.keys import as_key
from rebjax.runtime.settings import checked_dtype
from rebjax.runtime.threads import in_thread


class Solver:
    """The function `solve(y, weights=None)`, from `solver`."""

    statuses = STATUS_NAMES
    """The name of each code of `Solution.status`, by position."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._by_kind: dict[tuple[np.dtype, bool], Solving] = {}

    @property
    def clusters(self) -> pd.Index:
        """The outermost clusters, in the order of `weights`."""
        return self._problem.design.levels[0].labels

    def __call__(self, y: Any, weights: Any = None) -> Solution:
        y = _by_label(y, self._problem.design.index, "The values of y")
        weights = _by_label(weights, self.clusters, "The weights")
        is_jax = any(isinstance(values, jax.Array) for values in jax.tree.leaves((y, weights)))
        xp = jnp if is_jax else np
        y = _real(xp, y, "y")
        self._require_shapes(y, None if weights is None else (weights := _real(xp, weights, "weights")))
        weights = None if weights is None else weights.astype(y.dtype)
        if not is_jax:
            return solve_on_host(self._problem, y, weights)
        kind = np.dtype(y.dtype), weights is not None
        if kind not in self._by_kind:
            self._by_kind[kind] = Solving(self._problem, *kind)
        return self._by_kind[kind](y, weights)

    def _require_shapes(self, y: Any, weights: Any) -> None:
        design = self._problem.design
        if y.shape != design.y.shape:
            raise InputError(
                f"y must have the shape {design.y.shape}, as model.y does, not {y.shape}. For several, use jax.vmap."
            )
        if weights is not None and not design.has_clusters:
            raise InputError("weights are by independent cluster, and crossed factors have none. Leave them out.")
        if weights is not None and weights.shape != self.clusters.shape:
            raise InputError(
                f"weights must have the shape {self.clusters.shape}, with one for each cluster of "
                f"{design.groups[0]!r}, not {weights.shape}. Precisions of the rows go to fit(weights=)."
            )

    def __repr__(self) -> str:
        return f"solver({self._problem.design.formula or 'arrays'})"


def _by_label(values: Any, labels: pd.Index, what: str) -> Any:
    """A Series goes by its labels, and an array by position."""
    if not isinstance(values, pd.Series):
        return values
    positions = positions_by_label(values.index, labels, what)
    return values.to_numpy() if positions is None else values.to_numpy()[positions]


def _real(xp: Any, values: Any, argument: str) -> Any:
    """As floats of at least 32 bits. Whole numbers get the default precision."""
    try:
        values = xp.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must be an array of real numbers: {error}") from error
    if jnp.issubdtype(values.dtype, jnp.floating):
        return values if values.dtype.itemsize >= 4 else values.astype(np.float32)
    if values.dtype.kind not in "iub":
        raise InputError(f"{argument} must hold real numbers, not {values.dtype}.")
    return values.astype(float)


def solver(model: Fit) -> Solver:
    """The model's fit as a pure function of its response, `solve(y, weights=None)`, which gives a `Solution`.

    It works under `jit`, `vmap`, `scan`, `grad` and their like, and under `vmap` it is the batched solver.
    `y` is ordered as `model.y`, and the fit has its precision. `weights` multiply the log-likelihoods of the
    outermost clusters, in the order of `solve.clusters`. A fit that fails gives a status, and no exception.

    Examples
    --------
    >>> import jax
    >>> solve = rj.solver(model)
    >>> influence = jax.grad(lambda y: solve(y).params[1])(model.y.to_numpy())
    >>> round(float(influence @ sleep["Days"].to_numpy()), 3)
    1.0
    """
    require_likelihood(problem_of(model), "solver", "refit takes other responses.")
    return Solver(problem_of(model))


class Sampler:
    """The function `draw(key)`, from `sampler`."""

    def __init__(self, problem: Problem, scheme: schemes.Scheme, dtype: np.dtype | None) -> None:
        self._problem, self._scheme, self._dtype = problem, scheme, dtype
        self._by_dtype: dict[np.dtype, Sampling] = {}

    def __call__(self, key: Any) -> jax.Array:
        usual = np.dtype(jnp.result_type(float))
        dtype = usual if self._dtype is None else self._dtype
        if dtype.itemsize > usual.itemsize:
            raise InputError("dtype='float64' needs JAX's 64-bit mode: jax.config.update('jax_enable_x64', True).")
        if dtype not in self._by_dtype:
            self._by_dtype[dtype] = Sampling(self._problem, self._scheme, dtype)
        return self._by_dtype[dtype](jax.random.bits(as_key(key, "key"), (2,), np.uint32))

    def __repr__(self) -> str:
        return f"sampler({self._problem.design.formula or 'arrays'}, {self._scheme.name})"


def sampler(model: Fit, scheme: SchemeLike | None = None, *, dtype: Any = None) -> Sampler:
    """A scheme's draw as a pure function of a JAX key, `draw(key)`, which gives a response ordered as `model.y`.

    Parameters
    ----------
    model : Fit
    scheme : str, Wild or Scheme, optional
        Any that draws responses; by default that of `resample`.
    dtype : {"float64", "float32"}, optional
        By default JAX's, which is float32 unless its 64-bit mode is on.

    Examples
    --------
    >>> import jax
    >>> solve, draw = rj.solver(model), rj.sampler(model, "preb1")
    >>> keys = jax.random.split(jax.random.key(0), 100)
    >>> jax.jit(jax.vmap(lambda key: solve(draw(key)).params))(keys).shape
    (100, 4)
    """
    problem = problem_of(model)
    choice = default_scheme(problem.model, takes_cases=False) if scheme is None else schemes.choose(scheme)
    schemes.require_responses(choice, "Give a solver weights= for whole clusters")
    bound = problem.bind(choice)
    for message in bound.cautions(problem.model):
        warn(message)
    in_thread(lambda: problem.pools(bound))  # where no trace of the user's is under way
    return Sampler(problem, bound, None if dtype is None else checked_dtype(dtype))
