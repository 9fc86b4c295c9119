"""Turn a law into a program. A law with the user's code in it is traced at once, and never called again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import Floats
from rebjax.errors import InputError
from rebjax.numerics.streams import jax_key
from rebjax.runtime.backend import host_function, on_host
from rebjax.runtime.program import Program, require_repeatable
from rebjax.studies.laws import Custom, Dependent, Law, Shape, is_built_in

_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)
_SIMULATED = 2 * 10**6


@dataclass(frozen=True, eq=False)
class Sampler:
    law: Law | None  # kept only if it is built in, and so cannot change
    sizes: Shape
    as_errors: bool
    programs: dict[np.dtype, Program] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, law: Law, sizes: Shape, as_errors: bool = False) -> Sampler:
        """Draws for clusters of these sizes, laid end to end."""
        if is_built_in(law):
            return cls(law, sizes, as_errors)
        standard, cautions = _standardised(law, sum(sizes))
        draw = partial(_users_draw, standard, sizes, as_errors)
        programs = {dtype: _trace(draw, dtype) for dtype in (_DOUBLE, _SINGLE)}
        way_out = "Draw from its key, as in jax.random.laplace(key, shape)"
        require_repeatable(programs[_DOUBLE], _trace(draw, _DOUBLE), f"The law {law!r}", way_out)
        return cls(None, sizes, as_errors, programs, cautions)

    def program(self, dtype: DTypeLike) -> Program:
        dtype, law = np.dtype(dtype), self.law
        if dtype not in self.programs and law is not None:
            self.programs[dtype] = _trace(lambda words: _draw(law, self.sizes, self.as_errors, jax_key(words)), dtype)
        return self.programs[dtype]

    def signature(self) -> list[float]:
        """Averages over many fixed draws, which survive a change in their last digits."""
        if self.law is not None:
            return []
        values = _simulate(self.programs[_DOUBLE], sum(self.sizes)).ravel()
        wave = np.cos(np.arange(values.size))
        return [float(np.mean(part)) for part in (values, np.abs(values), values**2, values * wave)]


def _draw(law: Law, sizes: Shape, as_errors: bool, key: jax.Array) -> Floats:
    return law.errors(key, sizes) if as_errors else law.draw(key, sizes)


def _users_draw(law: Law, sizes: Shape, as_errors: bool, words: jax.Array) -> Floats:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")  # the same numbers as ours, and good for any sampler
    try:
        values = jnp.asarray(_draw(law, sizes, as_errors, key))
    except InputError:
        raise
    except Exception as error:  # the user's code
        raise InputError(
            f"The law {law!r} must be a function of a JAX key and a shape, written with jax.random; "
            f"it raised {type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
        ) from error
    if values.shape != (sum(sizes),):
        raise InputError(f"The law {law!r} returned shape {values.shape} for {(sum(sizes),)}.")
    return values


def _trace(draw: Callable[[jax.Array], Floats], dtype: np.dtype) -> Program:
    with on_host(dtype):
        return Program.trace(draw, np.zeros(2, np.uint32))


def _standardised(law: Law, count: int) -> tuple[Law, tuple[str, ...]]:
    """The law with any function in it scaled to mean 0 and variance 1, and what to tell the user of that."""
    if isinstance(law, Dependent) and isinstance(law.innovations, Custom):
        innovations, cautions = _standardised(law.innovations, count)
        return replace(law, innovations=innovations), cautions
    if not isinstance(law, Custom):
        return law, ()
    values = _simulate(_trace(partial(_users_draw, law, (count,), False), _DOUBLE), count)
    if not (np.isfinite(values).all() and values.std() > 0):
        raise InputError(f"The law {law!r} must give finite, varying values.")
    moments = np.stack([values, values**2 - 1]).mean(axis=2)
    if (np.abs(moments.mean(axis=1)) <= 1e-3 + 5 * moments.std(axis=1) / np.sqrt(len(values))).all():
        return law, ()
    caution = (
        f"The law {law!r} has mean {values.mean():.3g} and variance {values.var():.3g}. It is standardised "
        "by these simulated moments, so that var_u and var_e remain the true variances."
    )
    return replace(law, mean=float(values.mean()), sd=float(values.std())), (caution,)


def _simulate(program: Program, count: int) -> np.ndarray:
    """(n, count) draws from fixed keys."""
    return _draw_many(max(20, _SIMULATED // count), program, np.zeros(2, np.uint32)).astype(float)


def _many(n: int, program: Program, root: jax.Array) -> Floats:
    keys = jax.random.split(jax.random.wrap_key_data(root, impl="threefry2x32"), n)
    return jax.vmap(program.__call__)(jax.random.key_data(keys))


_draw_many = host_function(_many, static=1, brief=False)
