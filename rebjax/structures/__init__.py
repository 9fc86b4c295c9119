"""How the errors within a cluster are correlated. One module per structure; this is their registry."""

from __future__ import annotations

from rebjax.common.arrays import namespace
from rebjax.common.parameter import Parameter
from rebjax.structures.antedependence import AnteDependence
from rebjax.structures.ar1 import AR1
from rebjax.structures.base import INDEPENDENT, Correlation, Markov, OverVisits, Timeline
from rebjax.structures.car1 import CAR1
from rebjax.structures.compound_symmetry import CompoundSymmetry
from rebjax.structures.toeplitz import Toeplitz
from rebjax.structures.unstructured import Unstructured

__all__ = [
    "AR1",
    "CAR1",
    "INDEPENDENT",
    "STRUCTURES",
    "AnteDependence",
    "CompoundSymmetry",
    "Correlation",
    "Markov",
    "OverVisits",
    "Parameter",
    "Timeline",
    "Toeplitz",
    "Unstructured",
    "namespace",
]

_ALL: tuple[type[Correlation], ...] = (Unstructured, Toeplitz, AnteDependence, CompoundSymmetry, AR1, CAR1)
STRUCTURES = {kind.name: kind for kind in _ALL}
