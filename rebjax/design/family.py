"""The law of a binary or count response, and its link."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from rebjax.errors import InputError, listing, suggestion, whole_number

LINKS = {"binomial": ("logit", "probit", "cloglog"), "poisson": ("log",), "negative_binomial": ("log",)}
MOST_NODES = 100
_SYNONYMS = {"normal": "gaussian", "bernoulli": "binomial", "nbinom2": "negative_binomial"}


@dataclass(frozen=True)
class Family:
    name: str
    link: str
    n_quadrature: int = 1

    @property
    def has_trials(self) -> bool:
        return self.name == "binomial"

    @property
    def has_shape(self) -> bool:
        return self.name == "negative_binomial"

    @property
    def criterion(self) -> str:
        return "Laplace" if self.n_quadrature == 1 else f"adaptive quadrature, {self.n_quadrature} nodes"


def family_of(name: Any, link: Any, n_quadrature: Any) -> Family | None:
    """From the user's arguments. A Gaussian model has none."""
    names, nodes = ["gaussian", *LINKS], whole_number(n_quadrature, "n_quadrature")
    spelt = re.sub(r"[-. ]", "_", name.lower()) if isinstance(name, str) else None
    if (spelt := _SYNONYMS.get(spelt or "", spelt)) not in names:
        raise InputError(f"Unknown family {name!r}. {suggestion(str(name), names)}")
    links = LINKS.get(spelt or "", ("identity",))
    if link is not None and (not isinstance(link, str) or link.lower() not in links):
        raise InputError(f"The {spelt} family has no link {link!r}; it takes {listing(links)}.")
    if nodes > MOST_NODES:
        raise InputError(f"n_quadrature can be at most {MOST_NODES}; 15 to 25 nodes are nearly always enough.")
    if spelt in LINKS:
        return Family(spelt, (link or links[0]).lower(), nodes)
    if nodes > 1:
        raise InputError("A Gaussian likelihood is exact, so n_quadrature goes only with another family.")
    return None
