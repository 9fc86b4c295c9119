"""The derivatives of a family's log-density, for a family that does not write them out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.families.parts import Own
from rebjax.runtime.backend import host_function

_LENGTHS = 2**11, 2**15  # of one call on the host

InEta = tuple[Floats, Floats, Floats, Floats]
"""The log-density, the score, the weight, and the weight's derivative."""
InOwn = list[tuple[Floats, Floats, Floats]]
"""The derivatives of the first three of those, in each of the row's own values."""


def differentiate(family: Any, eta: Floats, y: Floats, n: Floats, own: Own) -> tuple[InEta, InOwn]:
    if namespace(eta, y, n, *own) is not np:
        return _traced(family, eta, y, n, own)
    arrays = np.broadcast_arrays(eta, y, n, *own)
    flat = np.stack([values.ravel() for values in arrays])
    # Few lengths, so that a search whose batch keeps changing compiles only once or twice.
    length = next((length for length in _LENGTHS if length >= flat.shape[1]), _LENGTHS[-1])
    padded = np.pad(flat, [(0, 0), (0, -flat.shape[1] % length)], mode="edge")
    parts = [_on_host(family, part) for part in np.hsplit(padded, padded.shape[1] // length)]
    return jax.tree.map(lambda *same: np.concatenate(same)[: flat.shape[1]].reshape(arrays[0].shape), *parts)


def _traced(family: Any, eta: Floats, y: Floats, n: Floats, own: Own) -> tuple[InEta, InOwn]:
    """Each row depends on its own `eta` alone, so one forward derivative serves them all."""
    eta = jnp.broadcast_to(eta, jnp.broadcast_shapes(eta.shape, y.shape))

    def in_eta(own: Own) -> InEta:
        def log_density(eta: Floats) -> Floats:
            return family.log_density(eta, y, n, own)

        score = _derivative(log_density)
        curvature = _derivative(score)
        return log_density(eta), score(eta), -curvature(eta), -_derivative(curvature)(eta)

    def in_one(j: int) -> tuple[Floats, Floats, Floats]:
        return _derivative(lambda value: in_eta((*own[:j], value, *own[j + 1 :]))[:3])(own[j])

    return in_eta(own), [in_one(j) for j in range(len(own))]


def _derivative(function: Callable[[Floats], Any]) -> Callable[[Floats], Any]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _of_a_stack(family: Any, stack: Floats) -> tuple[InEta, InOwn]:
    eta, y, n, *own = stack
    return _traced(family, eta, y, n, tuple(own))


_on_host = host_function(_of_a_stack, static=1, brief=False)
