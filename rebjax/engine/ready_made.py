"""The statistics without options, which a saved run can name without holding any code."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats, namespace
from rebjax.design.parameters import Parameters
from rebjax.engine.evaluators import observed_replicate
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Replicate
from rebjax.engine.returned import Vector, column_names, flatten
from rebjax.errors import InputError
from rebjax.runtime.backend import on_host

READY_MADE: dict[str, Callable[[Replicate], Any]] = {}


def also_of_a_fit(function: Callable[[Replicate], Any]) -> Callable[[Any], Any]:
    """Let a statistic take a `Fit` too. It then gives a float, or a Series of several values."""

    @functools.wraps(function)
    def call(r: Any) -> Any:
        return function(r) if isinstance(r, Replicate) else of_a_fit(function, r)

    return call


def of_a_fit(function: Callable[[Replicate], Any], model: Any) -> Any:
    if not isinstance(problem := getattr(model, "_problem", None), Problem):
        hint = " For a bootstrap, call its derive with the function." * hasattr(model, "derive")
        raise InputError(f"A statistic takes a Fit, or a Replicate inside another, not {type(model).__name__}.{hint}")
    with on_host():
        result = observed_replicate(problem)._result_of(function)
        values = flatten(result, np, float)
        is_lone = len(values) == 1 and not isinstance(result, Vector)
        return float(values[0]) if is_lone else pd.Series(values, column_names(result, np, "value"))


def _within(lower: float, upper: float) -> Callable[[Callable[[Replicate], Any]], Callable[[Any], Any]]:
    """Give a statistic the `bounds` attribute, which keeps its intervals inside its range."""

    def register(function: Callable[[Replicate], Any]) -> Callable[[Any], Any]:
        function.__dict__["bounds"] = lower, upper
        READY_MADE[function.__name__] = also_of_a_fit(function)
        return READY_MADE[function.__name__]

    return register


def _by_row(r: Replicate, groups: Iterable[str]) -> Floats:
    """(N,) the variance that these groups' effects give each row."""
    return sum((((r.Z[group] @ r.covariances[group]) * r.Z[group]).sum(axis=1) for group in groups), 0 * r.weights)


def _random_variance(r: Replicate, of_rows: bool = False) -> Floats:
    """That, averaged over rows (Johnson 2014). An effect for each row is overdispersion, and counts apart."""
    groups = [group for group in r.Z if (group in r._parameters.of_rows) == of_rows]
    return sum((_variance_of(r, group) for group in groups), 0 * r.weights[0])


def _variance_of(r: Replicate, group: str) -> Floats:
    return (r.covariances[group] * ((r.Z[group].T * (r.weights / r.weights.sum())) @ r.Z[group])).sum()


def _residual_variance(r: Replicate) -> Floats:
    """For counts it is on the link's scale (Nakagawa, Johnson and Schielzeth 2017)."""
    family, xp = r._parameters.family, namespace(r.beta)
    dispersion = r._parameters.dispersion(r._state.params)
    mean = 0 * r.weights[0]
    if family.link == "log":  # over all rows and clusters, which only such a family's variance depends on
        mean = r.weights @ xp.exp(r.X @ r.beta + r.offset + _by_row(r, r.Z) / 2) / r.weights.sum()
    return _random_variance(r, of_rows=True) + family.distribution_variance(mean, dispersion)


def scale_of(parameters: Parameters) -> str:
    """In words, what a generalised model's shares of variance refer to; empty for a Gaussian one."""
    family = parameters.family
    if family.link == "identity":
        return ""
    variance = family.distribution_variance_in_words
    rows = "".join(f" plus the variance of {group}" for group in parameters.of_rows)
    return f"on the link ({family.link}) scale, with the distribution variance {variance}{rows}"


def _fixed_variance(r: Replicate) -> Floats:
    centred = r.X - r.weights @ r.X / r.weights.sum()
    return r.beta @ ((centred.T * r.weights) @ centred) @ r.beta / (r.weights.sum() - 1)


@_within(0, 1)
def icc(r: Replicate) -> Floats:
    """The intraclass correlation, or repeatability: var_u / (var_u + var_e).

    With several levels var_u is their total, and with slopes its mean over the rows. In a generalised
    model it is on the link's scale, and var_e is the distribution variance, which printed results name.

    Examples
    --------
    >>> round(float(boot.derive(rj.icc).observed["icc"]), 3)
    0.589
    """
    between = _random_variance(r)
    return between / (between + _residual_variance(r))


@_within(0, 1)
def icc_by_level(r: Replicate) -> Floats:
    """Each grouping factor's share of the variance, as columns "icc[group]". They add up to `icc`.

    Examples
    --------
    >>> rj.icc_by_level(model).round(3).to_dict()
    {'icc[Subject]': 0.589}
    """
    if not (groups := [group for group in r.Z if group not in r._parameters.of_rows]):
        raise InputError("icc_by_level needs a grouping factor with more than one row in a cluster.")
    parts = namespace(r.beta).stack([_variance_of(r, group) for group in groups])
    return r._named((f"icc[{group}]" for group in groups), parts / (parts.sum() + _residual_variance(r)))


@_within(0, np.inf)
def standard_deviations(r: Replicate) -> Floats:
    """The root of each variance, as columns such as "sd(Intercept | Subject)" and "sd(Residual)".

    Examples
    --------
    >>> rj.standard_deviations(model).round(1).to_dict()
    {'sd(Intercept | Subject)': 37.1, 'sd(Residual)': 31.0}
    """
    xp, names = namespace(r.beta), [r._parameters.names[j] for j in r._parameters.roles.variances]
    return r._named((f"sd{name[3:]}" for name in names), xp.stack([xp.sqrt(r[name]) for name in names]))


@_within(-1, 1)
def correlations(r: Replicate) -> Floats:
    """Of each pair of random effects that has a covariance, as columns such as "cor(Intercept, Days | Subject)".

    Where a variance is zero the correlation has no value, and counts as 0.

    Examples
    --------
    >>> rj.correlations(rj.fit("Reaction ~ Days + (Days | Subject)", sleep)).round(2).tolist()
    [0.07]
    """
    xp, parameters, found = namespace(r.beta), r._parameters, {}
    for name, (level, a, b) in zip(parameters.names[len(r.beta) :], parameters.entries):
        if a != b:
            covariance = r.covariances[parameters.groups[level]]
            size = covariance[a, a] * covariance[b, b]
            found[f"cor{name[3:]}"] = covariance[a, b] / xp.sqrt(xp.where(size > 0, size, 1))
    if not found:
        raise InputError("correlations needs random effects that are correlated, as in (x | group).")
    return r._named(found, xp.stack(list(found.values())))


@_within(0, np.inf)
def variance_ratio(r: Replicate) -> Floats:
    """var_u / var_e, with var_u as in `icc`."""
    return _random_variance(r) / _residual_variance(r)


@_within(0, 1)
def r2_marginal(r: Replicate) -> Floats:
    """The share of the variance that X beta explains (Nakagawa and Schielzeth 2013)."""
    fixed = _fixed_variance(r)
    return fixed / (fixed + _random_variance(r) + _residual_variance(r))


@_within(0, 1)
def r2_conditional(r: Replicate) -> Floats:
    """The share of the variance that X beta and the random effects explain together."""
    explained = _fixed_variance(r) + _random_variance(r)
    return explained / (explained + _residual_variance(r))


@_within(0, np.inf)
def odds_ratios(r: Replicate) -> Floats:
    """exp(coefficient) in a model with the logit link, for each but the intercept, as columns "odds_ratio[name]".

    Examples
    --------
    >>> rj.odds_ratios(herds).round(2).tolist()
    [0.37, 0.32, 0.21]
    """
    return _ratios(r, "odds_ratio", ("logit",))


@_within(0, np.inf)
def rate_ratios(r: Replicate) -> Floats:
    """The same with the log link, as columns "rate_ratio[name]". With the cloglog link they are hazard ratios."""
    return _ratios(r, "rate_ratio", ("log", "cloglog"))


def _ratios(r: Replicate, name: str, links: tuple[str, ...]) -> Floats:
    family, names = r._parameters.family, r._parameters.names[: len(r.beta)]
    if family.link not in links:
        raise InputError(f"{name}s needs the link {' or '.join(links)}, and this model's is {family.link}.")
    if not (kept := [j for j, column in enumerate(names) if column != "Intercept"]):
        raise InputError(f"{name}s needs a coefficient other than the intercept.")
    return r._named((f"{name}[{names[j]}]" for j in kept), namespace(r.beta).exp(r.beta[np.array(kept)]))


SHARES = ("icc", "icc_by_level", "variance_ratio", "r2_marginal", "r2_conditional")
