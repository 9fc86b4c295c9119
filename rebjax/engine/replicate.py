"""What a statistic sees of one replicate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from rebjax.engine.parameters import Parameters
from rebjax.errors import InputError, suggestion


class Shared(NamedTuple):
    """The design columns, which all replicates have in common."""

    X: Any
    Z: tuple[Any, ...]


class State(NamedTuple):
    """One replicate in the user's units and row order. None marks what is not available."""

    params: Any
    weights: Any
    y: Any = None
    fitted: Any = None
    ranef: tuple[Any, ...] | None = None
    effects: tuple[Any, ...] | None = None


class _UnknownName(InputError, KeyError):
    __str__ = InputError.__str__


class _Named(Mapping[str, Any]):
    """Values by name, with a helpful error for a misspelt one."""

    def __init__(self, names: tuple[str, ...], values: Any, kind: str) -> None:
        self._names, self._values, self._kind = names, values, kind

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise _UnknownName(f"The model has no {self._kind} {name!r}. {suggestion(str(name), self._names)}")
        return self._values[self._names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Replicate:
    """One bootstrap replicate, or the observed fit, as passed to `statistic` and `derive`.

    Rows are the data's used rows, in its order. Under case schemes they are the original rows, and
    `weights` says how often each was drawn. `r[name]` is short for `r.params[name]`.
    """

    def __init__(self, parameters: Parameters, shared: Shared, state: State) -> None:
        self._parameters, self._shared, self._state = parameters, shared, state

    def __getitem__(self, name: str) -> Any:
        return self.params[name]

    @property
    def params(self) -> Mapping[str, Any]:
        """Every parameter, by name."""
        return _Named(self._parameters.names, self._state.params, "parameter")

    @property
    def beta(self) -> Any:
        """(p,) the coefficients of `X`."""
        return self._state.params[: self._parameters.n_fixed]

    @property
    def covariances(self) -> Mapping[str, Any]:
        """Group name to the (q, q) covariance matrix of its effects."""
        levels = range(len(self._parameters.groups))
        return self._by_group([self._parameters.covariance(self._state.params, level) for level in levels])

    @property
    def X(self) -> Any:
        """(N, p) fixed-effect columns."""
        return self._shared.X

    @property
    def Z(self) -> Mapping[str, Any]:
        """Group name to its (N, q) random-effect columns."""
        return self._by_group(self._shared.Z)

    @property
    def weights(self) -> Any:
        """(N,) row multiplicities; all 1 except under case schemes."""
        return self._state.weights

    @property
    def y(self) -> Any:
        """(N,) the response."""
        return self._data("y")

    @property
    def fitted(self) -> Any:
        """(N,) fitted values, with the random effects and any offset."""
        return self._data("fitted")

    @property
    def ranef(self) -> Mapping[str, Any]:
        """Group name to (levels, q) predicted effects, in the order of `Fit.ranef`."""
        return self._by_group(self._data("ranef"))

    @property
    def effects(self) -> Mapping[str, Any]:
        """Like `ranef`, but the effects that were drawn for this replicate; for the observed fit, `ranef`."""
        if self._state.effects is None and self._data("ranef") is not None:
            raise InputError(
                "This statistic needs the drawn effects, and wild and case schemes draw none. "
                "Use a block scheme such as 'preb1', or 'cgr' or 'parametric'."
            )
        return self._by_group(self._state.effects)

    def _by_group(self, values: Any) -> Mapping[str, Any]:
        return _Named(self._parameters.groups, values, "grouping factor")

    def _data(self, field: str) -> Any:
        value = getattr(self._state, field)
        if value is None:
            raise InputError(
                f"derive sees the parameters alone, not r.{field}. Pass the function to bootstrap as statistic=."
            )
        return value
