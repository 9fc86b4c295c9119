"""The solvers for unequal and correlated errors against dense matrices, and against each other."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from repeated_measures import CASES, TRIAL, Case, blues_with_gaps

import rebjax as rj
from rebjax.models.correlated import Correlated
from rebjax.models.pooled import Pooled
from rebjax.models.samples import Sample

RATERS = Case(
    lambda: blues_with_gaps().assign(rater=lambda rows: 3 * rows["centre"] + np.arange(len(rows)) % 3),
    f"{TRIAL} + (1 | centre) + (1 | rater) + (1 | id)",
    {"dispersion": "~ month + treatment"},
    "",
)
SLOPES = Case(
    blues_with_gaps,
    f"{TRIAL} + (month | centre) + (1 | id)",
    {"correlation": rj.CAR1("month", by="drug"), "dispersion": "~ month", "weights": "w"},
    "",
)
NAMES = ["us, by arm", "toeph", "csh", "gls, CAR1 and varPower", "least squares", "corSymm in centres", "varIdent"]
CHOSEN = {name: CASES[name] for name in NAMES} | {"crossed in centres": RATERS, "slopes": SLOPES}


@functools.cache
def fitted(name):
    return CHOSEN[name].fit()


def dense_covariance(model, params):
    """V at any parameters. The errors' part is from the report of a cluster's matrix, which is held to mmrm's."""
    design = model._design
    at_params = dataclasses.replace(model._problem)
    vars(at_params)["params"] = params
    errors = np.zeros((model.nobs, model.nobs))
    for code, label in enumerate(design.levels[-1].labels):
        rows = design.in_time[design.timeline.series == code]
        errors[np.ix_(rows, rows)] = rj.Fit(at_params).residual_covariance(label)
    covariance = errors / np.sqrt(np.outer(design.trials, design.trials))
    for k, level in enumerate(design.levels):
        covariance += (
            level.Z @ design.parameters.covariance(params, k) @ level.Z.T * (level.codes[:, None] == level.codes)
        )
    return covariance


@pytest.mark.parametrize("name", CHOSEN)
def test_the_likelihood_and_the_information_are_those_of_dense_matrices(name):
    model = fitted(name)
    X, params, p = model.X.to_numpy(), model.params.to_numpy(), len(model.fixef)
    V = dense_covariance(model, params)
    W = np.linalg.inv(V)
    P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    logdets = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ W @ X)[1]
    assert -2 * model.loglik == pytest.approx(logdets + model.y @ P @ model.y + (len(X) - p) * np.log(2 * np.pi))
    assert_allclose(model.vcov, np.linalg.inv(X.T @ W @ X), rtol=1e-6, atol=1e-9)

    problem, steps = model._problem, 1e-6 * np.eye(len(params))[p:]
    linear = problem.units.to_linear(params)
    slopes = [P @ (dense_covariance(model, problem.units.from_linear(linear + step)) - V) / 1e-6 for step in steps]
    information = np.array([[(one * other.T).sum() / 2 for one in slopes] for other in slopes])
    covariance = problem.units.covariance(problem.inverse_information, slice(p, None))
    assert_allclose(np.diag(covariance), np.diag(np.linalg.inv(information)), rtol=2e-3)


@pytest.mark.parametrize("name", ["us, by arm", "toeph", "csh", "gls, CAR1 and varPower"])
@np.errstate(all="ignore")  # as every caller of a solver has it
def test_the_pooled_solver_is_a_fast_path_of_the_general_one(name):
    problem = fitted(name)._problem
    assert type(problem.model) is Pooled
    general, _ = Correlated.fit(problem.design, problem.layout, problem.observed[0])
    weights = np.random.default_rng(0).integers(1, 4, (len(problem.layout.sizes), 3)).astype(float)
    sample = Sample(problem.fitted.residuals, weights=weights)
    estimate = problem.model.solve(sample)
    assert_allclose(general.solve(sample).deviance, estimate.deviance, rtol=1e-10)
    gradients = np.eye(len(problem.params))[..., None]

    def by_products(model):
        by_cluster = model.variance_by_cluster(*problem.observed, gradients)
        return model.studentizing(sample, estimate), model.inverse_information(sample, estimate), by_cluster

    for fast, slow in zip(*map(jax.tree.leaves, map(by_products, (problem.model, general)))):
        assert_allclose(fast, slow, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["us, by arm", "least squares", "corSymm in centres", "crossed in centres"])
def test_a_resample_of_clusters_is_the_fit_to_their_copies(name):
    case, model = CHOSEN[name], fitted(name)
    boot = rj.bootstrap(model, "cluster", 1, seed=1, statistic=lambda r: r.weights)
    counts = boot.replicates.iloc[0, len(model.params) :].to_numpy(int)
    data = case.data()
    copies = pd.concat([data[counts > k].assign(copy=k) for k in range(counts.max())], ignore_index=True)
    for column in copies.columns.intersection(["id", "centre", "rater"]):
        copies[column] += 1000 * copies["copy"]
    again = rj.fit(case.formula, copies, **case.options)
    assert_allclose(boot.replicates.iloc[0][model.params.index], again.params[model.params.index], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["us, by arm", "toeph", "csh", "varIdent"])
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-5, 1.0, 3e6]))
def test_row_order_labels_and_units_do_not_matter(name, seed, unit):
    case, model = CHOSEN[name], fitted(name)
    data = case.data().sample(frac=1, random_state=seed)
    response, cluster = model.y.name, model._design.groups[-1]
    data = data.assign(**{response: unit * data[response], cluster: "no. " + data[cluster].astype(str)})
    other = rj.fit(case.formula, data, **case.options)
    assert_allclose(other.se / unit, model.se, rtol=1e-5)
    assert_allclose(other.residual_covariance() / unit**2, model.residual_covariance(), rtol=1e-4)


def test_twenty_visits_without_gaps_give_the_sample_covariance():
    generator, visits = np.random.default_rng(0), np.arange(20)
    y = generator.multivariate_normal(visits, 0.7 ** np.abs(visits[:, None] - visits) + 0.5, 60) * (1 + visits / 10)
    data = pd.DataFrame(y).rename_axis(index="id", columns="visit").stack().rename("y").reset_index()
    model = rj.fit("y ~ factor(visit)", data, cluster="id", correlation=rj.Unstructured("visit"))
    assert_allclose(model.residual_covariance(), np.cov(y.T), rtol=1e-5, atol=1e-5)
