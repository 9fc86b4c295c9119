"""Linear combinations of the parameters. One is a statistic of a replicate, and also a hypothesis to test."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.design import Design
from rebjax.engine.ready_made import of_a_fit
from rebjax.engine.replicate import Replicate
from rebjax.errors import InputError, among, listing, suggestion

_EXAMPLE = "as in {'dose[T.high]': 1, 'dose[T.low]': -1}"


@dataclass(frozen=True, eq=False, repr=False)
class Contrasts:
    """By name, each one's weights: a dict by term, or an array with a column for each coefficient."""

    weights: dict[str, Any]

    @classmethod
    def of(cls, weights: Any, name: str = "contrast") -> Contrasts:
        if isinstance(weights, Contrasts):
            return weights
        if isinstance(weights, pd.DataFrame):
            weights = weights.fillna(0).to_dict("index")
        elif isinstance(weights, pd.Series):
            weights = weights.to_dict()
        several = isinstance(weights, Mapping) and all(np.ndim(w) or isinstance(w, Mapping) for w in weights.values())
        named = weights if several else {name: weights}
        if not named:
            raise InputError("contrast needs at least one weight.")
        return cls(
            {str(key): dict(w) if isinstance(w, Mapping | pd.Series) else _numbers(w) for key, w in named.items()}
        )

    def __repr__(self) -> str:
        return f"contrast({listing(self.weights, 3)})"

    def __call__(self, r: Any) -> Any:
        if not isinstance(r, Replicate):
            return of_a_fit(self, r)
        return {name: self._one(r, weights) for name, weights in self.weights.items()}

    @staticmethod
    def _one(r: Replicate, weights: Any) -> Any:
        if isinstance(weights, dict):
            return sum(weight * r[term] for term, weight in weights.items())
        _require_width(weights, len(r.beta))
        return weights @ r.beta

    def are_of_coefficients(self, design: Design) -> bool:
        return not self._other_parameters(design)

    def _other_parameters(self, design: Design) -> list[str]:
        terms = (term for weights in self.weights.values() if isinstance(weights, dict) for term in weights)
        return [term for term in terms if term in design.parameters.names and term not in design.columns]

    def rows(self, design: Design) -> dict[str, Annotated[np.ndarray, "p"]]:
        """Each one's weights on the coefficients. The rows of a matrix are numbered."""
        if others := self._other_parameters(design):
            raise InputError(
                f"A contrast to test must be of the fixed effects, and {listing(others)} is not one. For its interval, "
                "pass it to model.confint(statistic=...)."
            )
        rows: dict[str, np.ndarray] = {}
        for name, weights in self.weights.items():
            if isinstance(weights, dict):
                among(weights, design.columns, f"The contrast {name!r}", "coefficient")
                weights = _numbers([weights.get(column, 0) for column in design.columns])
            _require_width(weights, len(design.columns))
            if weights.ndim > 2 or not (np.isfinite(weights).all() and weights.any(axis=-1).all() and weights.size):
                raise InputError(f"The contrast {name!r} needs rows of finite weights, of which some are not zero.")
            rows |= {name: weights} if weights.ndim == 1 else {f"{name}[{k}]": row for k, row in enumerate(weights)}
        return rows


def named_rows(given: Any, design: Design, argument: str) -> dict[str, Annotated[np.ndarray, "p"]]:
    """What a user asks to test: coefficients, contrasts, their weights, or a list of those. None asks for all."""
    identity = np.eye(len(design.columns))
    rows: dict[str, np.ndarray] = {}
    for part in _parts(given, design):
        if _is_name(part, design):
            if part not in design.columns:
                way_out = "A whole term is tested on its own, by model.test or by anova."
                raise InputError(
                    f"{argument} names no coefficient {part!r}. {suggestion(str(part), design.columns)} {way_out}"
                )
            rows[part] = identity[design.columns.index(part)]
            continue
        for name, row in Contrasts.of(part).rows(design).items():
            rows[f"{name} ({len(rows) + 1})" if name in rows else name] = row
    return rows


def _parts(given: Any, design: Design) -> list[Any]:
    if given is None:
        return list(design.columns)
    if isinstance(given, Mapping | pd.DataFrame) or not pd.api.types.is_list_like(given):
        return [given]
    parts = list(given)
    is_collection = all(_is_name(part, design) or isinstance(part, Mapping | Contrasts) for part in parts)
    return parts if is_collection else [given]


def _is_name(part: Any, design: Design) -> bool:
    """After `fit_arrays`, a column's name need not be text."""
    return isinstance(part, str) or (np.isscalar(part) and part in design.columns)


def _numbers(weights: Any) -> np.ndarray:
    try:
        return np.array(weights, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"A contrast's weights must be numbers, {_EXAMPLE}, not {weights!r}.") from error


def _require_width(weights: np.ndarray, n_coefficients: int) -> None:
    if weights.shape[-1:] != (n_coefficients,):
        raise InputError(f"contrast needs {n_coefficients} weights, one per coefficient, not shape {weights.shape}.")
