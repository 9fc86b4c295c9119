"""The laws that a response can follow, given its mean. One module per family; this is their registry."""

from __future__ import annotations

import re
from typing import Any

from rebjax.common.arrays import namespace
from rebjax.errors import InputError, listing, suggestion, whole_number
from rebjax.families.base import Derivatives, Family, Observed, Shape
from rebjax.families.binomial import Binomial
from rebjax.families.gamma import Gamma
from rebjax.families.gaussian import Gaussian
from rebjax.families.negative_binomial import NegativeBinomial
from rebjax.families.poisson import Poisson

__all__ = ["FAMILIES", "GAUSSIAN", "Derivatives", "Family", "Observed", "Shape", "family_of", "namespace"]

_ALL: tuple[type[Family], ...] = (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma)
FAMILIES = {kind.name: kind for kind in _ALL}
GAUSSIAN = Gaussian("identity")
MOST_NODES = 100


def family_of(name: Any, link: Any, n_quadrature: Any) -> Family:
    """The family that the user's arguments name."""
    n_nodes = whole_number(n_quadrature, "n_quadrature")
    if isinstance(name, Family):
        if link is not None or n_nodes > 1:
            raise InputError("A Family has its own link and n_quadrature, so leave them out here.")
        return name
    spelling = re.sub(r"[-. ]", "_", name.lower()) if isinstance(name, str) else None
    kind = next((kind for kind in FAMILIES.values() if spelling in (kind.name, *kind.synonyms)), None)
    if kind is None:
        raise InputError(f"Unknown family {name!r}. {suggestion(str(name), FAMILIES)}")
    if link is not None and (not isinstance(link, str) or link.lower() not in kind.links):
        raise InputError(f"The {kind.name} family has no link {link!r}; it takes {listing(kind.links)}.")
    if n_nodes > MOST_NODES:
        raise InputError(f"n_quadrature can be at most {MOST_NODES}; 15 to 25 nodes are nearly always enough.")
    if n_nodes > 1 and kind.has_errors:
        raise InputError("A Gaussian likelihood is exact, so n_quadrature goes only with another family.")
    return kind((link or kind.links[0]).lower(), n_nodes)
