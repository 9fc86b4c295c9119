"""From a fit to pools, and from pools and a key to draws. One file per family; this is their registry."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from rebjax.errors import SchemeError, listing, suggestion
from rebjax.models import Model
from rebjax.models.samples import Sample
from rebjax.schemes.absent import Absent
from rebjax.schemes.base import Fitted, Scheme
from rebjax.schemes.block import Block
from rebjax.schemes.cases import Cases
from rebjax.schemes.cgr import Residual
from rebjax.schemes.cluster import Cluster, GeneralizedCluster
from rebjax.schemes.parametric import Parametric
from rebjax.schemes.survey import BySurveyDesign, RaoWu, ReplicateWeights
from rebjax.schemes.wild import Wild

__all__ = [
    "SCHEMES",
    "Absent",
    "Cases",
    "Choice",
    "Fitted",
    "Sample",
    "Scheme",
    "Wild",
    "bind",
    "choose",
    "from_json",
    "to_json",
]

Choice = Scheme | Cases
"""A scheme as the user names it, before it is bound to a design."""

_ALL: list[Choice] = [
    # A block scheme's name, scaling, donor and postscaling.
    Block("preb0", "none", "size"),
    Block("preb1", "preb", "size"),
    Block("preb2", "none", "size", "tilt"),
    Block("mreb1", "mreb", "uniform"),
    Block("reb0", "none", "uniform"),
    Block("reb1", "reb", "uniform"),
    Block("reb2", "none", "uniform", "tilt"),
    Block("reb1_adj", "reb", "uniform", "calibrate"),
    Block("rebnc0", "none", "self"),
    Block("rebnc1", "reb", "self"),
    Parametric(),
    Residual(),
    Wild(),
    Cluster(),
    GeneralizedCluster(),
    Cases(("row",)),
    Cases((0, "row")),
    RaoWu(),
]
SCHEMES = {scheme.name: scheme for scheme in _ALL}
FOR_UNEQUAL_SPREAD = Residual(wild_errors=True)  # a variant that tests fall back on, which can be named too
BY_NAME = SCHEMES | {scheme.name: scheme for scheme in (FOR_UNEQUAL_SPREAD, ReplicateWeights())}
_SYNONYMS = {
    "residual": "cgr",
    "par": "parametric",
    "para": "parametric",
    "sbb": "reb0",
    "sbbprior": "reb1",
    "sbbpost": "reb2",
    "sbbprioradj": "reb1_adj",
    "generalisedcluster": "generalized_cluster",
}
_WITH_OPTIONS = {"Wild": Wild, "Cases": Cases}
_USER_DEFINED = "own"  # the kind under which a saved file describes any other class


def _spelling(name: str) -> str:
    """Without case or punctuation, so that the papers' "PREB-1" and "SBB.Prior" are recognised."""
    return re.sub(r"[-/._ ]", "", name.lower())


def choose(scheme: Any) -> Choice:
    """Look a scheme up by any of its spellings; scheme objects pass through."""
    if isinstance(scheme, Choice):
        return scheme
    if not isinstance(scheme, str):
        raise SchemeError(f"scheme must be a name, rebjax.Wild(...) or rebjax.Cases(...), not {reprlib.repr(scheme)}.")
    by_spelling = {_spelling(name): name for name in BY_NAME} | _SYNONYMS
    name = by_spelling.get(_spelling(scheme))
    if name is None:
        hint = suggestion(scheme, SCHEMES, len(SCHEMES))
        others = "" if hint.startswith("Choose") else f" The schemes are {listing(SCHEMES, len(SCHEMES))}."
        raise SchemeError(f"Unknown scheme {scheme!r}. {hint}{others}")
    return BY_NAME[name]


def bind(
    choice: Choice,
    model: Model,
    groups: tuple[str, ...],
    generations: int = 1,
    strata_by: Callable[[str], np.ndarray] | None = None,
) -> Scheme:
    """The scheme, ready to draw on this design; or an error that names those that apply.

    `strata_by` gives the number of each layout row's label in a column of the data.
    """
    if not model.has_likelihood and not (isinstance(choice, BySurveyDesign) and choice.applies(model)):
        raise SchemeError(
            f"The scheme {choice.name!r} does not follow this survey's design: its replicates would not be sampled as "
            f"the data were. Use {of_survey(model).name!r}, which is the default."
        )
    if not choice.applies(model):
        others = listing((name for name, other in SCHEMES.items() if other.applies(model)), len(SCHEMES))
        obstacle = choice.obstacle(model) or "this design"
        raise SchemeError(f"The scheme {choice.name!r} is not defined for a model with {obstacle}. Use {others}.")
    if strata_by and isinstance(choice, Cases) and choice.strata is not None:
        return choice.bind(model, groups, generations, strata_by(choice.strata))
    return choice.bind(model, groups, generations)


def of_survey(model: Model) -> Scheme:
    """The one that follows a survey's design."""
    return RaoWu() if model.layout.survey.factors is None else ReplicateWeights()


def require_responses(choice: Choice, way_out: str) -> None:
    """Refuse a scheme that draws no responses."""
    if choice.resamples_cases:
        others = [name for name, scheme in SCHEMES.items() if not scheme.resamples_cases]
        raise SchemeError(
            f"{choice.name!r} is a case scheme: it resamples rows, so it has no B x N response tensor. "
            f"{way_out}, or use one of {listing(others, len(others))}."
        )


def strata_of(choice: Choice) -> str | None:
    """The column within whose levels a scheme draws, if there is one."""
    return choice.strata if isinstance(choice, Cases) else None


def is_built_in(choice: Choice) -> bool:
    """Whether rebjax defines this scheme. A name alone does not tell, since a user's scheme may have any."""
    return type(choice) in _WITH_OPTIONS.values() or BY_NAME.get(choice.name) == choice


def to_json(choice: Any) -> Any:
    """Describe a scheme for a saved file. Of a user's scheme it keeps only what intervals need to know."""
    if type(choice) in _WITH_OPTIONS.values():
        return {"kind": type(choice).__name__, **asdict(choice)}
    if is_built_in(choice):
        return choice.name
    return {
        "kind": _USER_DEFINED,
        "name": str(choice.name),
        "adjustment": choice.adjustment,
        "assumptions": sorted(getattr(choice, "assumptions", ())),
        "draws_effects": bool(choice.draws_effects),
        "resamples_cases": bool(choice.resamples_cases),
    }


def from_json(saved: Any) -> Choice:
    """The scheme that `to_json` described, or a stand-in for a user's."""
    if isinstance(saved, str):
        return choose(saved)
    options = dict(saved)
    kind = options.pop("kind")
    if kind != _USER_DEFINED:
        return _WITH_OPTIONS[kind](**options)
    return Absent(options.pop("name"), options.pop("adjustment"), frozenset(options.pop("assumptions")), **options)
