"""A user's own way to make a study's responses, in JAX or in NumPy."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats, Words
from rebjax.design import Design
from rebjax.design.planned import as_table
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, listing
from rebjax.runtime.backend import host_function, on_host
from rebjax.runtime.device import Feed
from rebjax.runtime.program import Program

_OPTIONAL = ("params", "data")  # the further arguments that a generator may ask for, by name
_TRIALS = 8  # data sets that are checked beforehand, and by which a checkpoint knows the generator
_NUMBER_BASE = 2**16  # a data set's number is fed as two digits, which single precision holds
_STREAM = 4  # beside the seed, so that no other use of it shares these numbers

Responses = Annotated[np.ndarray, "n N"]


@dataclass(frozen=True, eq=False)
class Generator:
    """The user's function, made ready for one design and one set of true parameters."""

    function: Callable[..., Any]
    design: Design
    params: np.ndarray  # that it was told, or is said to have
    call: Callable[[Any], Any]  # with its further arguments filled in
    programs: dict[np.dtype, Program]  # from a key's two words; empty if it takes a NumPy generator
    trials: Responses

    @classmethod
    def of(cls, function: Any, problem: Problem, params: np.ndarray) -> Generator:
        """It is given a JAX key if it can be traced on one, and otherwise a NumPy generator."""
        design, asked = problem.design, _further_arguments(function)
        known = {"params": lambda: pd.Series(params, problem.parameters.names), "data": lambda: _rows_of(design)}
        call = partial(function, **{name: known[name]() for name in asked})
        try:
            programs = {np.dtype(dtype): _traced(call, dtype) for dtype in (np.float64, np.float32)}
        except Exception as error:  # the user's code
            programs, trials = {}, _tried_on_numpy(call, error)
        else:
            trials = _tried(programs[np.dtype(np.float64)], np.arange(2 * _TRIALS, dtype=np.uint32).reshape(-1, 2))
        _require_responses(trials, design)
        return cls(function, design, params, call, programs, trials)

    @property
    def name(self) -> str:
        name = getattr(self.function, "__name__", "")
        return name if name.isidentifier() else "own generator"

    def again(self, problem: Problem, params: np.ndarray) -> Generator:
        """For another design or truth. Responses that are a mean plus errors can be moved to other coefficients."""
        asked = _further_arguments(self.function)
        if problem.design is not self.design and "data" not in asked:
            raise InputError("To simulate another design, the generator must take its rows, as generate(key, data).")
        if "params" in asked:
            return Generator.of(self.function, problem, params)
        if not problem.design.is_additive and not np.array_equal(params, self.params):
            raise InputError("To simulate another effect, the generator must take it, as generate(key, params).")
        stated = np.concatenate([self.params[: problem.parameters.n_fixed], params[problem.parameters.n_fixed :]])
        return (
            replace(self, params=stated) if problem.design is self.design else self.of(self.function, problem, stated)
        )

    def feed(self, count: int, seed: int) -> Feed | None:
        """For a NumPy generator: each data set's number and then its response, made as its tile comes up."""
        if self.programs:
            return None
        return Feed(np.arange(count), partial(_write, self.call, self.design, seed), 2 + len(self.design.y))

    def signature(self) -> list[float]:
        """Averages of its first data sets, which survive a change in their last digits."""
        wave = np.cos(np.arange(self.trials.size)).reshape(self.trials.shape)
        return [float(np.mean(part)) for part in (self.trials, np.abs(self.trials), self.trials * wave)]


def numbers_and_responses(fed: Annotated[Floats, "B 2+N"]) -> tuple[Floats, Annotated[Floats, "N B"]]:
    """Read what `Generator.feed` wrote."""
    high, low = fed[:, :2].astype(np.int32).T
    return high * _NUMBER_BASE + low, fed[:, 2:].T


def _write(call: Callable[[Any], Any], design: Design, seed: int, numbers: np.ndarray, block: np.ndarray) -> None:
    if len(numbers):
        responses = np.stack([np.asarray(call(np.random.default_rng([seed, _STREAM, k])), float) for k in numbers])
        _require_responses(responses, design)
        block[...] = np.column_stack([*np.divmod(numbers, _NUMBER_BASE), responses])


def _further_arguments(function: Any) -> list[str]:
    if not callable(function):
        raise InputError(f"generate must be a function of a JAX key or of a NumPy generator, not {function!r}.")
    _, *others = inspect.signature(function).parameters.values() or [None]
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    required = [one.name for one in others if one and one.default is one.empty and one.kind not in variadic]
    if unknown := [name for name in required if name not in _OPTIONAL]:
        raise InputError(f"After its key, generate can take {listing(_OPTIONAL)}, but not {listing(unknown)}.")
    return required


def _rows_of(design: Design) -> pd.DataFrame:
    """As `Power.design` shows them, but in the response's order."""
    table = as_table(design)
    return table.iloc[np.argsort(design.in_time)].reset_index(drop=True) if design.has_series else table


def _traced(call: Callable[[Any], Any], dtype: Any) -> Program:
    def of_words(words: Words) -> jax.Array:
        return jnp.asarray(call(jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")), dtype)

    with on_host(dtype):
        return Program.trace(of_words, np.zeros(2, np.uint32))


_tried = host_function(lambda program, words: jax.vmap(program.__call__)(words))


def _tried_on_numpy(call: Callable[[Any], Any], on_a_key: Exception) -> Responses:
    try:
        trials = np.stack([np.asarray(call(np.random.default_rng(k)), float) for k in (*range(_TRIALS), 0)])
    except Exception as error:  # the user's code
        first, second = (f"{type(one).__name__}: {(str(one).splitlines() or [''])[0]}" for one in (on_a_key, error))
        raise InputError(
            f"generate must take a JAX key or a NumPy generator. On a key it raised {first} On a generator it "
            f"raised {second}"
        ) from error
    if not np.array_equal(trials[0], trials[-1], equal_nan=True):
        raise InputError("generate gave two responses for one seed. Draw only from the generator that it is passed.")
    return trials[:-1]


def _require_responses(responses: Responses, design: Design) -> None:
    if responses.shape[1:] != design.y.shape:
        raise InputError(f"generate must return the shape {design.y.shape}, as model.y has, not {responses.shape[1:]}.")
    with np.errstate(invalid="ignore"):
        is_possible = np.isfinite(responses) & design.family.is_possible(responses / design.per_count, design.trials)
    if not is_possible.all():
        raise InputError(
            f"generate must return {design.family.possible_values}, as model.y holds, and gave "
            f"{responses[~is_possible][0]:g}. For missing values, simulate and fit each data set yourself."
        )
    if len(responses) == _TRIALS and not np.ptp(responses, axis=0).any():
        raise InputError("generate gives the same response every time. Draw from its argument.")
