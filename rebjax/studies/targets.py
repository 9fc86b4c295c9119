"""What `power` tests when it has a `term`: a coefficient, a contrast, or several of them at once."""

from __future__ import annotations

import numbers
from typing import Annotated, Any, NamedTuple

import numpy as np

from rebjax.common import limits
from rebjax.design.basis import independent_columns
from rebjax.engine.contrasts import named_rows
from rebjax.engine.problem import Problem
from rebjax.errors import InputError
from rebjax.inference.hypotheses.wald import hypothesis_of_term, names_coefficient


class Target(NamedTuple):
    """The hypothesis L beta = 0. With one row its *effect* is L beta, and with more it is a multiple of the model's."""

    name: str
    L: Annotated[np.ndarray, "df p"]

    @classmethod
    def of(cls, problem: Problem, term: Any) -> Target:
        if not names_coefficient(problem, term) and (L := hypothesis_of_term(problem, term)) is not None:
            return cls(term, L)
        rows = named_rows(term, problem.design, "term")
        if not rows:
            raise InputError("term must name a coefficient or a term, or be a contrast.")
        L = np.array(list(rows.values()))
        return cls(", ".join(map(str, rows)), L[independent_columns(L.T)])

    @property
    def is_joint(self) -> bool:
        return len(self.L) > 1

    @property
    def coefficient(self) -> int | None:
        """Its position, if it is one coefficient."""
        (used,) = np.nonzero(self.L.any(axis=0))
        return int(used[0]) if len(used) == 1 and self.L[0, used[0]] == 1 else None

    def value(self, params: np.ndarray) -> Annotated[np.ndarray, "df"]:
        return np.asarray(self.L @ params[: self.L.shape[1]])

    def effects(self, given: Any, params: np.ndarray) -> list[float]:
        if given is None:
            return [1.0] if self.is_joint else self.value(params).tolist()
        limits.VALUES.check_length(given, "effect")
        effects: list[float] = np.ravel(given).tolist()
        if not (effects and all(isinstance(value, numbers.Real) and np.isfinite(value) for value in effects)):
            raise InputError(f"effect must be a number or several, not {given!r}.")
        return effects

    def with_effect(self, params: np.ndarray, effect: float) -> np.ndarray:
        """The nearest parameters that have this effect. A coefficient without weight in L stays as it is."""
        if (j := self.coefficient) is not None:
            return np.where(np.arange(len(params)) == j, effect, params)
        value = self.value(params)
        change = self.L.T @ np.linalg.solve(self.L @ self.L.T, (effect * value if self.is_joint else effect) - value)
        return np.asarray(params + np.pad(change, (0, len(params) - len(change))))
