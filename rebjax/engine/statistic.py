"""A user's function of one replicate, taken as it is at the moment when it is passed."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from jax.typing import DTypeLike

from rebjax.engine.evaluators import Hosted, Traced, blank_state, observed_state, shared_arrays
from rebjax.engine.paired_means import build_as_written
from rebjax.engine.problem import Problem
from rebjax.engine.ready_made import READY_MADE, SHARES, scale_of
from rebjax.engine.replicate import State
from rebjax.engine.returned import distinct
from rebjax.engine.tracing import Call, build_evaluator
from rebjax.errors import InputError, listing, warn

# Relative differences below these are put down to rounding.
_ROUNDING_BETWEEN_KERNELS = 1e-10
_ROUNDING_IN_ONE_KERNEL = 1e-12


@dataclass(frozen=True, eq=False)
class Statistic:
    """The columns that a function adds to a run, and the means to compute them."""

    evaluator: Traced | Hosted | None  # None after loading a file
    argument: str  # "statistic", or "derive" for a function that sees only the parameters
    columns: tuple[str, ...]
    observed: Annotated[np.ndarray, "columns"]
    bounds: tuple[float, float] = (-np.inf, np.inf)
    predicts: bool = False  # replicates are estimate + prediction error
    ready_made: str | None = None  # its name in `READY_MADE`
    meaning: str | None = None  # in words, for a methods sentence

    @property
    def can_change(self) -> bool:
        """Whether it still runs the user's Python code, and so depends on their variables and their process."""
        return self.evaluator is not None and self.evaluator.can_change

    def on_params(
        self, problem: Problem, params: Annotated[np.ndarray, "n parameters"], gradient: bool = False
    ) -> Annotated[np.ndarray, "n columns ..."]:
        """Evaluate it from parameters alone. With `gradient`, give its derivatives in them, on a last axis.

        Whatever depends on the response or the predicted effects comes out as NaN.
        """
        shape = (len(self.columns), params.shape[1]) if gradient else (len(self.columns),)
        result = np.full((len(params), *shape), np.nan)
        if self.evaluator is not None:
            sizes = np.abs(problem.units.transform).max(axis=1) if gradient else None
            self.evaluator.on_params(shared_arrays(problem), blank_state(problem), params, sizes, result)
        result[~np.isfinite(params).all(axis=1)] = np.nan
        return result

    def depends_on_params_alone(self, problem: Problem) -> Annotated[np.ndarray, "columns"]:
        """For each column, whether it keeps its observed value when the data are blanked out."""
        try:
            blanked = self.on_params(problem, problem.params[None])[0]
        except Exception:  # the user's code may refuse NaN in any way it likes
            return np.zeros(len(self.columns), bool)
        return np.isclose(blanked, self.on_observed(problem), rtol=_ROUNDING_BETWEEN_KERNELS, atol=0)

    def on_observed(self, problem: Problem) -> Annotated[np.ndarray, "columns"]:
        """The values that it gives now for the original fit."""
        if self.evaluator is None or self.argument == "derive":  # by the kernel that the replicates need anyway
            return self.on_params(problem, problem.params[None])[0]
        return self.evaluator.at(shared_arrays(problem), observed_state(problem))

    def run_by(self, function: Any, problem: Problem, dtype: DTypeLike) -> Statistic:
        """These columns, computed from now on by a function that is passed again."""
        dtype = np.float64 if self.argument == "derive" else dtype
        fresh = prepare_statistic(function, problem, self.argument, dtype=dtype, quiet=True)
        if len(fresh.columns) != len(self.columns):
            raise InputError(
                f"The function for {listing(self.columns)} no longer gives {len(self.columns)} value(s), but "
                f"{len(fresh.columns)}. Pass the function that the run was made with."
            )
        return replace(self, evaluator=fresh.evaluator)

    def caution_if_unweighted(self, problem: Problem, occasion: str) -> None:
        """Warn of a statistic that reads the rows but not their weights, through which alone rows are drawn."""
        evaluator = self.evaluator
        if evaluator is None:
            return
        shared = shared_arrays(problem)
        state = observed_state(problem)
        observed = evaluator.at(shared, state)

        def responds_to(changed: State) -> bool:
            values = evaluator.at(shared, changed)
            return not np.allclose(values, observed, rtol=_ROUNDING_IN_ONE_KERNEL, atol=0, equal_nan=True)

        perturbation = np.cos(np.arange(len(state.y)))  # irregular, without being random
        other_response = state._replace(y=state.y + problem.units.scale * perturbation)
        other_weights = state._replace(weights=np.round(1 + perturbation))
        if responds_to(other_response) and not responds_to(other_weights):
            warn(
                f"The statistic reads r.y but not r.weights. {occasion} r.y is always the original response, and "
                "r.weights says how often each row occurs; weight the statistic by it."
            )


def prepare_statistic(
    function: Any,
    problem: Problem,
    argument: str,
    *,
    dtype: DTypeLike = np.float64,
    draws_effects: bool = True,
    taken: Collection[str] = (),
    quiet: bool = False,
) -> Statistic:
    """Trace the function if JAX can, and evaluate it on the observed fit.

    `argument` is "statistic", or "derive" for a function that may see only the parameters.
    `dtype` is the precision of the kernels that will run it.
    """
    require_one_function(function, argument)
    call = Call(function, problem.parameters, hidden_parts(argument, draws_effects))
    build = partial(
        build_evaluator,
        shared=shared_arrays(problem),
        state=blank_state(problem) if argument == "derive" else observed_state(problem),
        dtype=np.dtype(dtype),
        default_name=default_name(function, argument),
    )
    evaluator, columns, observed = build_as_written(build, call, quiet)

    if isinstance(evaluator, Traced) and isinstance(cost := getattr(function, "cost", None), int):
        evaluator = replace(evaluator, cost=cost)
    if not quiet:
        warn_if_hosted(evaluator, argument)
    if clashes := [column for column in columns if column in problem.parameters.names]:
        raise InputError(f"The {argument} column(s) {listing(clashes)} would hide a parameter; use other names.")

    lower, upper = getattr(function, "bounds", (-np.inf, np.inf))
    statistic = Statistic(
        evaluator,
        argument,
        columns=distinct(columns, taken),
        meaning=meaning if isinstance(meaning := getattr(function, "meaning", None), str) else None,
        observed=np.full(len(columns), np.nan),
        bounds=(lower, upper),
        predicts=getattr(function, "predicts", False),
        ready_made=_ready_made_name(function),
    )
    return replace(statistic, observed=statistic.on_observed(problem) if observed is None else observed)


def warn_if_hosted(evaluator: Traced | Hosted, argument: str) -> None:
    if isinstance(evaluator, Hosted):
        warn(
            f"JAX cannot trace the {argument} function ({evaluator.obstacle}), so it runs on the host, one "
            "replicate at a time. Write it with jax.numpy, without Python branches on values, to run it on the device."
        )


def require_one_function(function: Any, argument: str, n_arguments: int = 1) -> None:
    if isinstance(function, list | tuple):
        raise InputError(
            f"{argument} takes one function here. Add the others afterwards, as in boot.derive(f).derive(g)."
        )
    if not callable(function):
        raise InputError(f"{argument} needs a function of one replicate, not {function!r}.")
    if n_arguments > 1:
        try:
            inspect.signature(function, follow_wrapped=False).bind(*range(n_arguments))
        except TypeError as error:
            raise InputError(
                f"{argument} must take a replicate of each of the {n_arguments} models, as lambda a, b: ... does."
            ) from error


def hidden_parts(argument: str, draws_effects: bool) -> tuple[str, ...]:
    """The members of a `Replicate` that the function may not read."""
    if argument == "derive":
        return "y", "fitted", "ranef", "effects"
    return () if draws_effects else ("effects",)


def default_name(function: Any, argument: str) -> str:
    """The name for values that the function does not name: the function's, unless it is a lambda or has none."""
    name = getattr(function, "__name__", "")
    if name.isidentifier():
        return name
    return "derived" if argument == "derive" else argument


def _ready_made_name(function: Any) -> str | None:
    name = getattr(function, "__name__", "")
    return name if READY_MADE.get(name) is function else None


def meanings_of(functions: Sequence[Statistic], terms: Sequence[str]) -> list[str]:
    """What the functions behind these terms estimate, where they say."""
    meanings = (function.meaning for function in functions if set(function.columns) & set(terms))
    return list(dict.fromkeys(filter(None, meanings)))


def scale_notes(problem: Problem, functions: Sequence[Statistic]) -> list[str]:
    """A line that names the scale of any ready-made shares of variance in a generalised model."""
    names = [column for function in functions if function.ready_made in SHARES for column in function.columns]
    scale = scale_of(problem.parameters)
    return [f"{', '.join(names)}: {scale}"] if names and scale else []
