"""The replicates of a run, with their adjustment and derived columns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.engine.run import Run
from rebjax.engine.statistic import Statistic, prepare_statistic
from rebjax.errors import InputError, SchemeError, listing
from rebjax.inference.formulas.ingredients import adjusted
from rebjax.inference.formulas.methods import finite_mean
from rebjax.inference.formulas.runaways import unbounded
from rebjax.inference.runs.replay import draws_again, require_same, require_workers_agree
from rebjax.models.estimates import NOT_CONVERGED, may_be_infinite


@dataclass(frozen=True, eq=False)
class Replicated:
    """A finished run. Its columns are the parameters, then the statistic's, then each derived function's."""

    run: Run
    params: Annotated[np.ndarray, "parameters"]  # the observed ones
    raw: Annotated[np.ndarray, "B parameters+statistic"]  # before any adjustment
    status: Annotated[np.ndarray, "B"]
    derived: tuple[Statistic, ...] = ()
    derived_values: tuple[Annotated[np.ndarray, "B derived"], ...] = ()
    cache: dict[str, np.ndarray] = field(default_factory=dict)  # further evidence, computed on demand
    scheme_in_doubt: bool = False  # an old file gave a built-in name, which a scheme of the user's own may have had

    @classmethod
    def of(cls, run: Run, count: int) -> Replicated:
        """Draw and refit the run's first replicates, and warn of any that failed."""
        raw, status = run.replicates(range(count))
        require_workers_agree(run, raw)
        run.report(status)
        return cls(run, run.problem.params, raw, status)

    @property
    def functions(self) -> tuple[Statistic, ...]:
        return (self.run.statistic, *self.derived) if self.run.statistic else self.derived

    @property
    def columns(self) -> list[str]:
        return [*self.run.problem.parameters.names, *(name for f in self.functions for name in f.columns)]

    def positions(self, names: list[str]) -> np.ndarray:
        return pd.Index(self.columns).get_indexer(names)

    @property
    def observed(self) -> Annotated[np.ndarray, "columns"]:
        return np.concatenate([self.params, *(function.observed for function in self.functions)])

    @property
    def bounds(self) -> Annotated[np.ndarray, "2 columns"]:
        of_functions = [np.tile(np.array(f.bounds)[:, None], len(f.columns)) for f in self.functions]
        return np.hstack([self.run.problem.parameters.bounds, *of_functions])

    @property
    def predicts(self) -> Annotated[np.ndarray, "columns"]:
        """Flag the columns that are predictions, and so get a prediction interval."""
        return np.array([False] * len(self.params) + [f.predicts for f in self.functions for _ in f.columns])

    @property
    def without_function(self) -> list[str]:
        """The columns whose function was not passed again after loading."""
        return [name for f in self.functions if f.evaluator is None for name in f.columns]

    @property
    def derives_in_python(self) -> bool:
        """Whether a derived column is computed by code that a worker might know in another version."""
        return any(function.can_change for function in self.derived)

    @cached_property
    def adjusted(self) -> tuple[np.ndarray, int]:
        """`raw` after the scheme's adjustment, and how many replicates that left out or cut."""
        is_calibrated = self.run.scheme.adjustment == "calibrate"
        target = self.run.problem.inverse_information if is_calibrated else None
        return adjust_columns(self.run, self.raw, self.observed[: self.raw.shape[1]], target)

    @property
    def _adjusted_params(self) -> Annotated[np.ndarray, "B parameters"]:
        """What the derived functions are evaluated at."""
        return self.adjusted[0][:, : len(self.params)]

    @cached_property
    def values(self) -> Annotated[np.ndarray, "B columns"]:
        """The replicates as they are reported: adjusted, and with the derived columns."""
        return np.hstack([self.adjusted[0], *self.derived_values]) if self.derived else self.adjusted[0]

    @cached_property
    def with_infinities(self) -> Annotated[np.ndarray, "B columns"]:
        """`values`, with whatever ran away in a separated replicate made infinite."""
        is_separated = may_be_infinite(self.status)
        if not is_separated.any():
            return self.values
        values = np.asarray(unbounded(self.values.T, is_separated)).T
        if self.is_always_separated:  # then they ran away where the fit did
            columns = np.flatnonzero(self.run.problem.is_infinite)
            values[np.ix_(is_separated, columns)] *= np.inf
        return values

    @property
    def is_always_separated(self) -> bool:
        """Whether too few replicates are left to tell a value that ran away from one that did not."""
        is_separated = may_be_infinite(self.status)
        has_estimate = ~is_separated & (self.status < NOT_CONVERGED)
        return bool(is_separated.any() and has_estimate.sum() < 2)

    def derive(self, function: Any) -> Replicated:
        """Add the columns of a function of the parameters, which needs no refit."""
        statistic = prepare_statistic(function, self.run.problem, "derive", taken=self.columns)
        values = statistic.on_params(self.run.problem, self._adjusted_params)
        return replace(
            self,
            derived=(*self.derived, statistic),
            derived_values=(*self.derived_values, values),
            cache=dict(self.cache),
        )

    def extend(self, count: int) -> Replicated:
        """Draw the next `count` replicates. An adjustment rests on them all, so derived columns are made anew."""
        if self.without_function:
            raise InputError(
                f"A saved run holds no code, and extending needs the function for {listing(self.without_function)}. "
                "Pass it again: extend(n, statistic=...), or load(path, statistic=..., derived=[...])."
            )
        checked = self.confirmed().refreshed()
        raw, status = checked.run.replicates(range(len(self.raw), len(self.raw) + count))
        longer = replace(
            checked, raw=np.vstack([self.raw, raw]), status=np.concatenate([self.status, status]), cache={}
        )
        params = longer._adjusted_params
        return replace(longer, derived_values=tuple(f.on_params(self.run.problem, params) for f in checked.derived))

    def under(self, choice: schemes.Choice) -> Replicated:
        """Take in the scheme that is passed again. It must repeat the run."""
        run = self.run.under(choice)
        if not draws_again(run, self.raw):
            raise SchemeError(
                f"The scheme {choice.name!r} does not give this run's replicates. Pass the one that drew it."
            )
        return replace(self, run=run, scheme_in_doubt=False)

    def confirmed(self) -> Replicated:
        """Check, before more is drawn, that the scheme is the one which drew the run."""
        if self.scheme_in_doubt and not draws_again(self.run, self.raw):
            raise SchemeError(
                f"The built-in {self.run.choice.name!r} does not give this run's replicates, so a scheme of your own "
                "drew it under that name. Pass it again: load(path, scheme=...)."
            )
        return replace(self, scheme_in_doubt=False) if self.scheme_in_doubt else self

    def refreshed(self, statistic: Any = None, derived: Any = ()) -> Replicated:
        """Take in the functions that are passed again. These, and any that can change, must repeat the run."""
        if statistic is not None and self.run.statistic is None:
            raise InputError("statistic was passed, but this run was made without one.")
        supplied = [derived] if callable(derived) else list(derived)
        n_missing = sum(f.evaluator is None for f in self.derived)
        if supplied and len(supplied) != n_missing:
            raise InputError(f"derived must hold {n_missing} function(s), in the order in which they were derived.")
        run = replace(self.run, settings=self.run.settings.usable())

        def checked(old: Statistic, function: Any, params: np.ndarray, values: np.ndarray) -> Statistic:
            new = old if function is None else old.run_by(function, run.problem, run.settings.dtype)
            if new is not old or new.can_change:
                require_same(run, new, params, values)
            return new

        if run.statistic is not None:
            params, values = np.hsplit(self.raw, [len(self.params)])
            run = replace(run, statistic=checked(run.statistic, statistic, params, values))
        functions = []
        for old, values in zip(self.derived, self.derived_values):
            function = supplied.pop(0) if supplied and old.evaluator is None else None
            functions.append(checked(old, function, self._adjusted_params, values))
        return replace(self, run=run, derived=tuple(functions))


def adjust_columns(
    run: Run,
    raw: Annotated[np.ndarray, "B columns"],
    observed: Annotated[np.ndarray, "columns"],
    target: np.ndarray | None,
) -> tuple[Annotated[np.ndarray, "B columns"], int]:
    """Apply the scheme's adjustment, and count the replicates that it left out or cut.

    `target` is the inverse information in standard units. Of a statistic's columns, tilting moves the mean to the
    observed value, and calibration changes nothing.
    """
    kind = run.scheme.adjustment
    if kind is None:
        return raw, 0
    parameters = run.problem.parameters
    n_params = len(parameters.names)
    params, statistic = np.hsplit(raw, [n_params])
    adjusted_params, n_flagged = adjusted(
        kind, parameters.roles, run.problem.units, params.T, observed[:n_params], target
    )
    if kind == "tilt":
        statistic = statistic - finite_mean(statistic.T) + observed[n_params:]
    return np.hstack([adjusted_params.T, statistic]), int(n_flagged)
