"""What a statistic sees of one replicate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, cast

from rebjax.common.arrays import Floats
from rebjax.design.parameters import Parameters
from rebjax.engine.returned import Vector
from rebjax.errors import InputError, suggestion


class Shared(NamedTuple):
    """The design columns, which all replicates have in common."""

    X: Annotated[Floats, "N p"]
    offset: Annotated[Floats, "N"]
    Z: tuple[Annotated[Floats, "N q"], ...]  # per level
    D: Annotated[Floats, "N r"]  # of the submodels


class State(NamedTuple):
    """One replicate in the user's units and row order."""

    params: Annotated[Floats, "parameters"]
    weights: Annotated[Floats, "N"]  # how often each row occurs
    y: Annotated[Floats, "N"]
    fitted: Annotated[Floats, "N"]
    ranef: tuple[Annotated[Floats, "units q"], ...]  # per level, predicted
    effects: tuple[Annotated[Floats, "units q"], ...]  # per level, drawn


class _UnknownName(InputError, KeyError):
    """A KeyError, as a mapping must raise, that prints its message without quotes."""

    __str__ = InputError.__str__


class _Named(Mapping[str, Floats]):
    """Values by name, with a helpful error for a misspelt one."""

    def __init__(self, names: tuple[str, ...], values: Floats | Sequence[Floats], kind: str) -> None:
        self._names = names
        self._values = values
        self._kind = kind

    def __getitem__(self, name: str) -> Floats:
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

    def __init__(
        self, parameters: Parameters, shared: Shared, state: State, hidden: tuple[str, ...] = (), pairs: bool = False
    ) -> None:
        self._parameters = parameters
        self._shared = shared
        self._state = state
        self._hidden = hidden
        self._named_arrays: list[Vector] = []  # all that `_named` has handed out

        # These two serve `paired_means.py` alone.
        self._gives_pairs = pairs
        self._gave_means = False

    def __getitem__(self, name: str) -> Floats:
        return self.params[name]

    @property
    def params(self) -> Mapping[str, Floats]:
        """Every parameter, by name."""
        return _Named(self._parameters.names, self._state.params, "parameter")

    @property
    def beta(self) -> Floats:
        """(p,) the coefficients of `X`."""
        return self._state.params[: self._parameters.n_fixed]

    @property
    def covariances(self) -> Mapping[str, Floats]:
        """Group name to the (q, q) covariance matrix of its effects."""
        levels = range(len(self._parameters.groups))
        return self._by_group([self._parameters.covariance(self._state.params, level) for level in levels])

    @property
    def X(self) -> Floats:
        """(N, p) fixed-effect columns."""
        return self._shared.X

    @property
    def offset(self) -> Floats:
        """(N,) zeros, if the formula has none."""
        return self._shared.offset

    @property
    def Z(self) -> Mapping[str, Floats]:
        """Group name to its (N, q) random-effect columns."""
        return self._by_group(self._shared.Z)

    @property
    def weights(self) -> Floats:
        """(N,) row multiplicities; all 1 except under case schemes. They are not the fit's `weights`."""
        return self._state.weights

    @property
    def y(self) -> Floats:
        """(N,) the response."""
        return self._state_with("y").y

    @property
    def fitted(self) -> Floats:
        """(N,) fitted means, with the random effects and any offset."""
        return self._state_with("fitted").fitted

    @property
    def ranef(self) -> Mapping[str, Floats]:
        """Group name to (levels, q) predicted effects, in the order of `Fit.ranef`."""
        return self._by_group(self._state_with("ranef").ranef)

    @property
    def effects(self) -> Mapping[str, Floats]:
        """Like `ranef`, but the effects that were drawn for this replicate; for the observed fit, `ranef`."""
        if self._hidden == ("effects",):
            raise InputError(
                "This statistic needs the drawn effects, and wild and case schemes draw none. "
                "Use a block scheme such as 'preb1', or 'cgr' or 'parametric'."
            )
        return self._by_group(self._state_with("effects").effects)

    def _named(self, names: Iterable[str], values: Floats) -> Floats:
        """The plain array, which a user can compute with. It has these names if a statistic returns it as it is."""
        self._named_arrays.append(Vector(tuple(names), values))
        return values

    def _means(self, names: tuple[str, ...], values: Floats) -> Floats:
        """As `_named`, or the pair of names and values that a statistic written for 0.1.0 expects."""
        self._gave_means = True
        return cast(Floats, Vector(names, values)) if self._gives_pairs else self._named(names, values)

    def _result_of(self, function: Callable[[Replicate], Any]) -> Any:
        """Call a statistic. If it returns an array from `_named`, put the names back on."""
        result = function(self)
        return next((named for named in self._named_arrays if named.values is result), result)

    def _by_group(self, values: Sequence[Floats]) -> Mapping[str, Floats]:
        return _Named(self._parameters.groups, values, "grouping factor")

    def _state_with(self, field: str) -> State:
        """The state, if the function may read this field of it."""
        if field in self._hidden:
            raise InputError(
                f"derive sees the parameters alone, not r.{field}. Pass the function to bootstrap as statistic=."
            )
        return self._state
