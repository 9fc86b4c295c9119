"""The statistics without options, which a saved run can name without holding any code.

The shares of variance are ratios of three parts (Nakagawa and Schielzeth 2013; Johnson 2014):

    var_f   the sample variance of X beta over the rows
    var_u   the mean over the rows of z' Sigma z, added over the grouping factors
    var_e   the residual variance, averaged over the rows, or for counts its counterpart on the link's scale

A factor with one row in each unit is *observation-level*. It models overdispersion, and so counts towards var_e.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats, namespace
from rebjax.design.parameters import Parameters
from rebjax.engine.evaluators import observed_replicate
from rebjax.engine.outcomes import Outcomes, Rows
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Replicate
from rebjax.engine.returned import Vector, column_names, flatten
from rebjax.errors import InputError
from rebjax.runtime.backend import on_host

READY_MADE: dict[str, Callable[[Replicate], Any]] = {}
SHARES = ("icc", "icc_by_level", "variance_ratio", "r2_marginal", "r2_conditional", "variance_shares")  # with var_e


def also_of_a_fit(function: Callable[[Replicate], Any]) -> Callable[[Any], Any]:
    """Let a statistic take a `Fit` too. It then gives a float, or a Series of several values."""

    @functools.wraps(function)
    def call(r: Any) -> Any:
        return function(r) if isinstance(r, Replicate) else of_a_fit(function, r)

    return call


def of_a_fit(function: Callable[[Replicate], Any], model: Any) -> Any:
    """Evaluate a statistic on a `Fit`, as a float or as a Series of several values."""
    problem = getattr(model, "_problem", None)
    if not isinstance(problem, Problem):
        hint = " For a bootstrap, call its derive with the function." if hasattr(model, "derive") else ""
        raise InputError(f"A statistic takes a Fit, or a Replicate inside another, not {type(model).__name__}.{hint}")
    with on_host():
        result = observed_replicate(problem)._result_of(function)
        values = flatten(result, np, float)
        is_scalar = len(values) == 1 and not isinstance(result, Vector)
        return float(values[0]) if is_scalar else pd.Series(values, column_names(result, np, "value"))


def _ready_made_within(lower: float, upper: float) -> Callable[[Callable[[Replicate], Any]], Callable[[Any], Any]]:
    """Register a statistic in `READY_MADE`, with the `bounds` attribute that keeps its intervals inside its range."""

    def register(function: Callable[[Replicate], Any]) -> Callable[[Any], Any]:
        function.__dict__["bounds"] = lower, upper
        READY_MADE[function.__name__] = also_of_a_fit(function)
        return READY_MADE[function.__name__]

    return register


def _fixed_variance(r: Replicate) -> Floats:
    """var_f, with each row counted as often as it was drawn."""
    centred = r.X - r.weights @ r.X / r.weights.sum()
    return r.beta @ ((centred.T * r.weights) @ centred) @ r.beta / (r.weights.sum() - 1)


def _random_variance(r: Replicate) -> Floats:
    """var_u."""
    return _total_variance(r, _cluster_groups(r))


def _residual_variance(r: Replicate) -> Floats:
    """var_e. For counts it is on the link's scale (Nakagawa, Johnson and Schielzeth 2017)."""
    parameters = r._parameters
    if parameters.typical_variance is not None:
        return _zero(r) + parameters.typical_variance
    by_row = parameters.own_by_row(r._shared.D, r._state.params)
    own = tuple(value if np.ndim(value) == 0 else r.weights @ value / r.weights.sum() for value in by_row)
    observation_level = [group for group in r.Z if group in parameters.of_rows]
    return _total_variance(r, observation_level) + parameters.family.distribution_variance(
        lambda: _overall_mean(r), own
    )


def _overall_mean(r: Replicate) -> Floats:
    """The inverse of the link, averaged over the rows and the effects."""
    outcomes = Outcomes(replace(r._parameters, family=r._parameters.family.plain), averaged=True)
    by_row = outcomes(Rows(r.X, r.offset, None, r._shared.Z), r._state.params)[0]
    return r.weights @ by_row / r.weights.sum()


def _cluster_groups(r: Replicate) -> list[str]:
    """The grouping factors that are not observation-level."""
    return [group for group in r.Z if r.Z[group].shape[1] and group not in r._parameters.of_rows]


def _require_effects(r: Replicate, name: str) -> None:
    if not r._parameters.entries:
        raise InputError(
            f"{name} is a share of the random effects' variance, and this model has none. With "
            "correlation=CompoundSymmetry(), the parameter 'cs' is the correlation within a cluster."
        )


def _total_variance(r: Replicate, groups: Iterable[str]) -> Floats:
    return sum((_variance_of(r, group) for group in groups), _zero(r))


def _variance_of(r: Replicate, group: str) -> Floats:
    """One factor's mean of z' Sigma z over the rows, as the trace of Sigma times the mean of z z'."""
    mean_zz = (r.Z[group].T * (r.weights / r.weights.sum())) @ r.Z[group]
    return (r.covariances[group] * mean_zz).sum()


def _zero(r: Replicate) -> Floats:
    """In the replicate's precision and kind of array."""
    return 0 * r.weights[0]


def scale_of(parameters: Parameters) -> str:
    """In words, what a generalised model's shares of variance refer to; empty for a Gaussian one."""
    family = parameters.family
    if family.link == "identity":
        return ""
    variance = family.distribution_variance_in_words
    rows = "".join(f" plus the variance of {group}" for group in parameters.of_rows)
    return f"on the link ({family.link}) scale, with the distribution variance {variance}{rows}"


@_ready_made_within(0, 1)
def icc(r: Replicate) -> Floats:
    """The intraclass correlation, or repeatability: var_u / (var_u + var_e).

    With several levels var_u is their total, and with slopes its mean over the rows. In a generalised
    model it is on the link's scale, and var_e is the distribution variance, which printed results name.

    Examples
    --------
    >>> round(float(boot.derive(rj.icc).observed["icc"]), 3)
    0.589
    """
    _require_effects(r, "icc")
    between = _random_variance(r)
    return between / (between + _residual_variance(r))


@_ready_made_within(0, 1)
def icc_by_level(r: Replicate) -> Floats:
    """Each grouping factor's share of the variance, as columns "icc[group]". They add up to `icc`.

    Examples
    --------
    >>> rj.icc_by_level(model).round(3).to_dict()
    {'icc[Subject]': 0.589}
    """
    groups = _cluster_groups(r)
    if not groups:
        raise InputError("icc_by_level needs a grouping factor with more than one row in a cluster.")
    parts = namespace(r.beta).stack([_variance_of(r, group) for group in groups])
    return r._named((f"icc[{group}]" for group in groups), parts / (parts.sum() + _residual_variance(r)))


@_ready_made_within(0, 1)
def variance_shares(r: Replicate) -> Floats:
    """The shares of the whole variance, as columns "share[fixed]", "share[group]" for each factor, "share[Residual]".

    Examples
    --------
    >>> rj.variance_shares(model).round(2).tolist()
    [0.28, 0.42, 0.3]
    """
    groups = _cluster_groups(r)
    of_groups = (_variance_of(r, group) for group in groups)
    parts = namespace(r.beta).stack([_fixed_variance(r), *of_groups, _residual_variance(r)])
    return r._named((f"share[{name}]" for name in ("fixed", *groups, "Residual")), parts / parts.sum())


@_ready_made_within(0, np.inf)
def standard_deviations(r: Replicate) -> Floats:
    """The root of each variance, as columns such as "sd(Intercept | Subject)" and "sd(Residual)".

    Examples
    --------
    >>> rj.standard_deviations(model).round(1).to_dict()
    {'sd(Intercept | Subject)': 37.1, 'sd(Residual)': 31.0}
    """
    xp = namespace(r.beta)
    names = [r._parameters.names[j] for j in r._parameters.roles.variances]
    if not names:
        raise InputError("standard_deviations needs a model with a variance among its parameters.")
    columns = (f"sd{name.removeprefix('var')}" for name in names)
    return r._named(columns, xp.stack([xp.sqrt(r[name]) for name in names]))


@_ready_made_within(-1, 1)
def correlations(r: Replicate) -> Floats:
    """Of each pair of random effects that has a covariance, as columns such as "cor(Intercept, Days | Subject)".

    Where a variance is zero the correlation has no value, and counts as 0.

    Examples
    --------
    >>> rj.correlations(rj.fit("Reaction ~ Days + (Days | Subject)", sleep)).round(2).tolist()
    [0.07]
    """
    xp = namespace(r.beta)
    parameters = r._parameters
    by_column = {}
    for name, (level, a, b) in zip(parameters.names[parameters.n_fixed :], parameters.entries):
        if a != b:
            covariance = r.covariances[parameters.groups[level]]
            variance_product = covariance[a, a] * covariance[b, b]
            sd_product = xp.sqrt(xp.where(variance_product > 0, variance_product, 1))
            by_column[f"cor{name.removeprefix('cov')}"] = covariance[a, b] / sd_product
    if not by_column:
        raise InputError("correlations needs random effects that are correlated, as in (x | group).")
    return r._named(by_column, xp.stack(list(by_column.values())))


@_ready_made_within(0, np.inf)
def variance_ratio(r: Replicate) -> Floats:
    """var_u / var_e, with var_u as in `icc`."""
    _require_effects(r, "variance_ratio")
    return _random_variance(r) / _residual_variance(r)


@_ready_made_within(0, 1)
def r2_marginal(r: Replicate) -> Floats:
    """The share of the variance that X beta explains (Nakagawa and Schielzeth 2013)."""
    fixed = _fixed_variance(r)
    return fixed / (fixed + _random_variance(r) + _residual_variance(r))


@_ready_made_within(0, 1)
def r2_conditional(r: Replicate) -> Floats:
    """The share of the variance that X beta and the random effects explain together."""
    explained = _fixed_variance(r) + _random_variance(r)
    return explained / (explained + _residual_variance(r))


@_ready_made_within(0, np.inf)
def odds_ratios(r: Replicate) -> Floats:
    """exp(coefficient) in a model with the logit link, for each but the intercept, as columns "odds_ratio[name]".

    Examples
    --------
    >>> rj.odds_ratios(herds).round(2).tolist()
    [0.37, 0.32, 0.21]
    """
    return _ratios(r, "odds_ratio", ("logit",))


@_ready_made_within(0, np.inf)
def rate_ratios(r: Replicate) -> Floats:
    """The same with the log link, as columns "rate_ratio[name]". With the cloglog link they are hazard ratios."""
    return _ratios(r, "rate_ratio", ("log", "cloglog"))


def _ratios(r: Replicate, name: str, links: tuple[str, ...]) -> Floats:
    """exp(coefficient) for each but the intercept, in a model with one of these links."""
    family = r._parameters.family
    names = r._parameters.names[: len(r.beta)]
    if family.link not in links:
        raise InputError(f"{name}s needs the link {' or '.join(links)}, and this model's is {family.link}.")
    kept = [j for j, column in enumerate(names) if column != "Intercept"]
    if not kept:
        raise InputError(f"{name}s needs a coefficient other than the intercept.")
    return r._named((f"{name}[{names[j]}]" for j in kept), namespace(r.beta).exp(r.beta[np.array(kept)]))
