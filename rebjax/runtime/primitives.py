"""JAX's primitives, and their names, by which another process finds them as pickle finds functions."""

from __future__ import annotations

import functools
import importlib
import sys
from types import ModuleType


def core() -> ModuleType:
    """It is slow to import, and only a user's own functions need it."""
    return importlib.import_module("jax.extend.core")


@functools.cache
def home_of(primitive: object) -> tuple[str, str] | None:
    """A module that holds it, and its name there."""
    for module in sorted(sys.modules, key=lambda name: (not name.startswith("jax._src."), name)):
        for name, value in list(getattr(sys.modules[module], "__dict__", {}).items()):
            if value is primitive:
                return module, name
    return None
