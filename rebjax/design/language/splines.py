"""Natural cubic splines, in the basis that R's splines::ns uses."""

from __future__ import annotations

from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import basis_spline, stateful_transform

from rebjax.design.language import limits
from rebjax.errors import warn


@stateful_transform
def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
    **dotted: Any,
) -> Any:
    """A basis that is cubic between the knots and linear beyond the boundary knots."""
    boundary_knots = dotted.pop("Boundary.knots", boundary_knots)
    if dotted:
        raise TypeError(f"ns() takes df, knots, intercept and Boundary.knots, not {next(iter(dotted))}")
    x = np.asarray(x, dtype=float)
    if x.ndim != 1 or not np.isfinite(x).all():
        raise ValueError("ns() needs one column of finite numbers")
    if "knots" not in _state:
        _state["knots"] = _knots(x, df, knots, bool(intercept), boundary_knots)
    basis = _natural_basis(x, _state["knots"], bool(intercept))
    return FactorValues(basis, column_names=tuple(str(j + 1) for j in range(basis.shape[1])))


@stateful_transform
def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's B-splines, which also answer to R's names for the arguments."""
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary.knots" in options:
        options["lower_bound"], options["upper_bound"] = sorted(options.pop("Boundary.knots"))
    if options.get("knots") is not None:
        options["knots"] = np.sort(np.ravel(options["knots"])).tolist()
    if "knots" not in _state and options.get("knots") is None:
        basis_spline(x, *arguments, _state=_state, **options)  # which puts them at the quantiles
        knots = np.array(_state["knots"])
        degree = options.get("degree", arguments[2] if len(arguments) > 2 else 3)
        knots[degree + 1 : -degree - 1] = _moved_inside(knots[degree + 1 : -degree - 1], knots[[0, -1]], "bs")
        _state["knots"] = knots.tolist()
    return basis_spline(x, *arguments, _state=_state, **options)


def _moved_inside(inner: np.ndarray, ends: np.ndarray, name: str) -> np.ndarray:
    """As in R, a quantile that falls on a boundary knot moves an eighth of the way to the next knot."""
    moved = inner.copy()
    for end in ends:
        if (is_tied := moved == end).any() and not is_tied.all():
            nearest = moved[~is_tied][np.argmin(np.abs(moved[~is_tied] - end))]
            moved[is_tied] += (nearest - end) / 8
    if (moved != inner).any():
        warn(f"So many values of {name}() are tied that a knot fell on the boundary. It was moved inside, as R does.")
    return moved


def _knots(x: np.ndarray, df: Any, knots: Any, intercept: bool, boundary: Any) -> np.ndarray:
    """All the knots in order, with each boundary knot four times."""
    ends = np.array([x.min(), x.max()]) if boundary is None else np.sort(np.ravel(boundary).astype(float))
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ValueError("ns() needs two different Boundary.knots, which by default are the range of the values")
    if knots is not None:
        inner = np.sort(np.ravel(knots).astype(float))
    elif df is None:
        inner = np.zeros(0)
    elif df != int(df) or df < 1 + intercept:
        raise ValueError(f"ns() needs a whole df of at least {1 + intercept}, not {df}")
    else:
        inside = x[(x >= ends[0]) & (x <= ends[1])]
        if not inside.size:
            raise ValueError("ns() has no values between its Boundary.knots")
        inner = np.quantile(inside, np.linspace(0, 1, int(df) + 1 - intercept)[1:-1])
        inner = _moved_inside(inner, ends, "ns")
        if np.isin(inner, ends).any():
            raise ValueError("so many values of ns() are tied that all its knots fall on a boundary; give knots=")
    limits.BASIS.check(len(inner), "ns()")
    if not ((inner >= ends[0]) & (inner < ends[1])).all():
        raise ValueError(
            f"the knots of ns() must lie between its boundary knots, {ends[0]:g} and {ends[1]:g}; "
            "give other knots, or a lower df if many values are tied"
        )
    return np.concatenate([np.repeat(ends[0], 4), inner, np.repeat(ends[1], 4)])


def _natural_basis(x: np.ndarray, knots: np.ndarray, intercept: bool) -> np.ndarray:
    from scipy.interpolate import BSpline  # slow to import, and most models have no spline

    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 0 if intercept else 1 :], 3)
    nearest = np.clip(x, knots[0], knots[-1])
    basis = splines(nearest) + (x - nearest)[:, None] * splines(nearest, nu=1)
    return _without_curvature(basis, splines(knots[[0, -1]], nu=2))


def _without_curvature(basis: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The combinations with no second derivative at either end.

    Any rotation of them would do. Two Householder reflections, with LINPACK's signs, give R's.
    """
    stacked = np.vstack([curvature, basis])
    for _ in range(2):
        normal = stacked[0] / np.linalg.norm(stacked[0]) * (-1 if stacked[0, 0] < 0 else 1)
        normal[0] += 1
        stacked = (stacked - np.outer(stacked @ normal, normal) / normal[0])[1:, 1:]
    return stacked
