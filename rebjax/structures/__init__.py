"""How the errors within a cluster are correlated. One module per structure; this is their registry."""

from __future__ import annotations

from rebjax.common.arrays import namespace
from rebjax.common.parameter import Parameter
from rebjax.structures.ar1 import AR1
from rebjax.structures.base import INDEPENDENT, Correlation, Markov, Timeline
from rebjax.structures.car1 import CAR1

__all__ = ["AR1", "CAR1", "INDEPENDENT", "STRUCTURES", "Correlation", "Markov", "Parameter", "Timeline", "namespace"]

_ALL: tuple[type[Correlation], ...] = (AR1, CAR1)
STRUCTURES = {kind.name: kind for kind in _ALL}
