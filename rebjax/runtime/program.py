"""A user's function, traced once into a value that no later change to its variables can reach.

A `Program` is a pytree: its operations are static, and the numbers it captured are leaves. So it
is passed to a kernel like any other argument. Two programs share a compiled kernel exactly when
their operations are equal as objects, and a worker receives the operations, never the function.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from rebjax.errors import InputError
from rebjax.runtime.compiling import traced_afresh
from rebjax.runtime.primitives import core, home_of

# Calls that only wrap a body, and the parameter that holds it. Some also carry rules, which are Python code.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_CALLS_WITH_RULES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call"}


@dataclass(frozen=True)
class _Fixed:
    """A number or array that belongs to the operations. Its bytes tell 0.0 from -0.0, and make NaN equal NaN."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]
    python_type: type | None = None

    def thaw(self) -> Any:
        values = np.frombuffer(self.data, self.dtype).reshape(self.shape)
        return values if self.python_type is None else self.python_type(values)


@dataclass(frozen=True)
class _Captured:
    """One of the program's constants."""

    position: int


_Operand = int | _Fixed | _Captured
"""An integer counts the arguments, and then the results of the steps."""


@dataclass(frozen=True)
class _Step:
    primitive: Any
    operands: tuple[_Operand, ...]
    options: tuple[tuple[str, Any], ...]

    def __reduce__(self) -> tuple[Any, ...]:
        if (home := home_of(self.primitive)) is None:
            raise TypeError(f"the JAX primitive {self.primitive.name!r} is not defined at the top level of a module")
        return _received_step, (jax.__version__, *home, self.operands, self.options)


@dataclass(frozen=True)
class _Operations:
    arguments: tuple[tuple[tuple[int, ...], Any], ...]  # shapes and dtypes
    steps: tuple[_Step, ...]
    results: tuple[_Operand, ...]

    def run(self, constants: Sequence[Any], *arguments: Any) -> list[Any]:
        given = tuple((np.shape(values), values.dtype) for values in arguments)
        if given != self.arguments:
            raise TypeError(f"This program was traced for {self.arguments}, not for {given}.")
        known = list(arguments)

        def read(operand: _Operand) -> Any:
            if isinstance(operand, _Fixed):
                return operand.thaw()
            return constants[operand.position] if isinstance(operand, _Captured) else known[operand]

        for step in self.steps:
            options = {name: _thaw(value) for name, value in step.options}
            result = step.primitive.bind(*map(read, step.operands), **options)
            known += result if step.primitive.multiple_results else [result]
        return [read(result) for result in self.results]


@dataclass(frozen=True)
class _Body:
    """The body of a loop, a branch or a reduction."""

    operations: _Operations
    closed: bool

    def thaw(self) -> Any:
        run = functools.partial(self.operations.run, ())
        operands = [*self.operations.results, *(one for step in self.operations.steps for one in step.operands)]
        if any(isinstance(operand, _Fixed) and operand.shape for operand in operands):
            run = jax.jit(run)  # type: ignore[assignment]  # a body may not capture arrays, but a call in it may
        traced = jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(*argument) for argument in self.operations.arguments))
        return traced if self.closed else traced.jaxpr


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Program:
    """A function of arrays that returns one array. Call it inside a kernel, in the precision of its trace."""

    constants: tuple[Any, ...]
    operations: _Operations = field(metadata={"static": True})
    calls_back: bool = field(metadata={"static": True})  # it runs Python code, which can still change
    lost_rules: bool = field(metadata={"static": True})  # its derivative would differ from the function's

    @classmethod
    def trace(cls, function: Callable[..., Any], *arguments: Any) -> Program:
        """Call `function` once, on placeholders that are shaped like `arguments`."""
        with traced_afresh():
            traced = jax.make_jaxpr(function)(*arguments)
        recorder = _Recorder()
        operations = recorder.operations(traced, capture=True)
        return cls(tuple(recorder.constants), operations, recorder.calls_back, recorder.lost_rules)

    def __call__(self, *arguments: Any) -> jax.Array:
        (result,) = self.operations.run(self.constants, *jax.tree.leaves(arguments))
        return jax.numpy.asarray(result)


def require_repeatable(first: Program, last: Program, what: str, way_out: str) -> None:
    """A function that has to be traced in several ways must be the same function in all of them."""
    same_constants = list(map(_fixed, first.constants)) == list(map(_fixed, last.constants))
    if not (same_constants and (first.calls_back or first.operations == last.operations)):
        raise InputError(
            f"{what} computes something else each time it is called. {way_out}, and do not change variables inside it."
        )


class _Recorder:
    """Copies JAX's trace, with the calls in it written out."""

    def __init__(self) -> None:
        self.constants: list[np.ndarray] = []
        self.calls_back = self.lost_rules = False

    def operations(self, traced: Any, capture: bool) -> _Operations:
        """Without `capture`, as in the body of a loop, numbers stay in the operations."""
        arguments = tuple((v.aval.shape, v.aval.dtype) for v in getattr(traced, "jaxpr", traced).invars)
        steps: list[_Step] = []
        n_known = len(arguments)

        def constant(value: Any, dtype: Any, is_users: bool) -> _Operand:
            if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
                data = np.asarray(jax.random.key_data(value))
                wrap = jax.make_jaxpr(lambda data: jax.random.wrap_key_data(data, impl=jax.random.key_impl(value)))
                return copy(wrap(data), [constant(data, data.dtype, True)], False)[0]
            values = np.array(value, dtype)
            # The scalars inside a library's functions are the same each time, and worth folding.
            if not (capture and (is_users or values.ndim)):
                return _fixed(values)
            self.constants.append(values)
            return _Captured(len(self.constants) - 1)

        def copy(traced: Any, operands: Sequence[_Operand], is_users: bool) -> list[_Operand]:
            nonlocal n_known
            jaxpr: Any = getattr(traced, "jaxpr", traced)
            known: dict[Any, _Operand] = dict(zip(jaxpr.invars, operands, strict=True))
            for variable, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
                known[variable] = constant(value, variable.aval.dtype, True)

            def read(atom: Any) -> _Operand:
                dtype = atom.aval.dtype
                return constant(atom.val, dtype, is_users) if isinstance(atom, core().Literal) else known[atom]

            for equation in jaxpr.eqns:
                name, given = equation.primitive.name, tuple(map(read, equation.invars))
                self.lost_rules |= name in _CALLS_WITH_RULES
                if (body := (_CALLS | _CALLS_WITH_RULES).get(name)) in equation.params:
                    known.update(zip(equation.outvars, copy(equation.params[body], given, False)))
                else:
                    options = tuple((key, self._freeze(value)) for key, value in sorted(equation.params.items()))
                    steps.append(_Step(equation.primitive, given, options))
                    known.update(zip(equation.outvars, range(n_known, n_known + len(equation.outvars))))
                    n_known += len(equation.outvars)
            return [read(atom) for atom in jaxpr.outvars]

        results = copy(traced, range(len(arguments)), True)
        return _Operations(arguments, tuple(steps), tuple(results))

    def _freeze(self, option: Any) -> Any:
        bodies = core().ClosedJaxpr, core().Jaxpr
        if isinstance(option, bodies):
            return _Body(self.operations(option, capture=False), isinstance(option, bodies[0]))
        if type(option) in (float, complex):
            return _fixed(np.array(option), type(option))
        if _has_parts(option, bodies):
            return _map_parts(self._freeze, option)
        self.calls_back |= callable(option) and not isinstance(option, type)
        return option


def _fixed(values: np.ndarray, python_type: type | None = None) -> _Fixed:
    return _Fixed(values.tobytes(), values.dtype, values.shape, python_type)


def _thaw(option: Any) -> Any:
    if isinstance(option, _Body | _Fixed):
        return option.thaw()
    return _map_parts(_thaw, option) if _has_parts(option, (_Body,)) else option


def _has_parts(option: Any, kinds: tuple[type, ...]) -> bool:
    return isinstance(option, tuple) and any(isinstance(part, kinds) for part in option)


def _map_parts(function: Callable[[Any], Any], parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return getattr(parts, "_make", tuple)(map(function, parts))


def _received_step(version: str, module: str, name: str, *rest: Any) -> _Step:
    if version != jax.__version__:
        raise RuntimeError(
            f"A function that was traced by jax {version} cannot run under jax {jax.__version__}. "
            "Install one version on the client and the workers; to keep a run, use save() and not pickle."
        )
    return _Step(getattr(importlib.import_module(module), name), *rest)
