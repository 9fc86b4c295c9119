"""The laws that a response can follow, given its mean. One module per family; this is their registry."""

from __future__ import annotations

import re
from typing import Any

from rebjax.common.arrays import namespace
from rebjax.common.spellings import OF_A_FAMILY
from rebjax.errors import InputError, listing, suggestion, whole_number
from rebjax.families.base import Derivatives, Family, Observed, Shape, Slopes
from rebjax.families.beta import Beta
from rebjax.families.beta_binomial import BetaBinomial
from rebjax.families.binomial import Binomial
from rebjax.families.gamma import Gamma
from rebjax.families.gaussian import Gaussian, KnownVariances
from rebjax.families.negative_binomial import NegativeBinomial
from rebjax.families.ordinal import Ordinal
from rebjax.families.poisson import Poisson
from rebjax.families.zeros import ZERO_MODELS

__all__ = [
    "FAMILIES",
    "GAUSSIAN",
    "KNOWN_VARIANCES",
    "Derivatives",
    "Family",
    "Observed",
    "Shape",
    "Slopes",
    "family_of",
    "namespace",
    "with_known_variances",
    "with_zeros",
]

_ALL: tuple[type[Family], ...] = (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, Beta, BetaBinomial, Ordinal)
FAMILIES = {kind.name: kind for kind in _ALL}
GAUSSIAN = Gaussian("identity")
KNOWN_VARIANCES = KnownVariances("identity")
MOST_NODES = 100
_AS_IN_R = r"""(?P<name>\w+)\(\s*(?:(?:link\s*=\s*)?['"]?(?P<link>\w+)['"]?)?\s*\)"""  # such as Gamma(link = "log")


def family_of(name: Any, link: Any, n_quadrature: Any) -> Family:
    """The family that the user's arguments name."""
    n_nodes = whole_number(n_quadrature, "n_quadrature")
    if isinstance(name, Family):
        if link is not None or n_nodes > 1:
            raise InputError("A Family has its own link and n_quadrature, so leave them out here.")
        return name
    if isinstance(name, str) and link is None and (call := re.fullmatch(_AS_IN_R, name)):
        name, link = call["name"], call["link"]
    spelling = re.sub(r"[-. ]", "_", name.lower()) if isinstance(name, str) else ""
    kind = next((kind for kind in FAMILIES.values() if spelling in (kind.name, *kind.synonyms)), None)
    if kind is None:
        advice = f"Use {OF_A_FAMILY[spelling]}." if spelling in OF_A_FAMILY else suggestion(str(name), FAMILIES)
        raise InputError(f"Unknown family {name!r}. {advice}")
    if link is not None and (not isinstance(link, str) or link.lower() not in kind.links):
        raise InputError(f"The {kind.name} family has no link {link!r}; it takes {listing(kind.links)}.")
    if n_nodes > MOST_NODES:
        raise InputError(f"n_quadrature can be at most {MOST_NODES}; 15 to 25 nodes are nearly always enough.")
    if n_nodes > 1 and kind.has_errors:
        raise InputError("A Gaussian likelihood is exact, so n_quadrature goes only with another family.")
    return kind((link or kind.links[0]).lower(), n_nodes)


def with_zeros(family: Family, argument: str) -> Family:
    """The family under the model of its zeros that this argument of `fit` asks for."""
    if argument not in family.zero_models:
        others = [name for name, kind in FAMILIES.items() if argument in kind.zero_models]
        way_out = f" For this one, pass {family.zero_models[0]}=." if family.zero_models else ""
        raise InputError(f"{argument} goes with the families {listing(others)}, and not with {family.name}.{way_out}")
    return ZERO_MODELS[argument].around(family)


def with_known_variances(family: Family, weights: Any, sampling_variance: Any) -> tuple[Family, Any]:
    """The family that these arguments of `fit` ask for, and whichever of the two arguments it takes by row."""
    if sampling_variance is None:
        return family, weights
    if family != GAUSSIAN:
        raise InputError(
            f"sampling_variance goes with a Gaussian response, such as log odds ratios. The {family.name} family "
            "has a variance of its own."
        )
    if weights is not None:
        raise InputError("sampling_variance gives each row's weight already, so leave out weights.")
    return KNOWN_VARIANCES, sampling_variance
