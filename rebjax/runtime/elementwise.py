"""Elementwise functions whose last bits matter, so that code on NumPy arrays must get them from XLA as a kernel does.

NumPy's float32 logarithm differs from XLA's in the last bit. A count that is drawn around such a number could then
differ by one, and the replicate with it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.runtime.backend import host_function

_LENGTH = 2**16  # of one call. With one length, a function is compiled once, in a tenth of a second


def same_bits_on_host(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """Let a JAX function that keeps its argument's shape and dtype take NumPy arrays, and give them back."""

    @functools.wraps(function)
    def call(values: Floats) -> Floats:
        if namespace(values) is not np:
            return function(values)
        pieces = np.zeros((-(-values.size // _LENGTH), _LENGTH), values.dtype)
        flat = pieces.reshape(-1)[: values.size]
        flat[:] = values.ravel()
        for piece in pieces:
            piece[:] = on_host(piece)
        return flat.reshape(values.shape)

    on_host = host_function(call, brief=False)
    return call
