"""The contract that every model class keeps, against dense algebra."""

import functools
from dataclasses import replace

import datasets
import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from own_parts import Widening

import rebjax as rj
from rebjax.models import MODELS, Autoregressive, Demand
from rebjax.models.samples import Sample
from rebjax.models.surveyed import Surveyed
from rebjax.numerics.padding import padded
from rebjax.runtime.backend import host_function

CASES = {
    "intercept": ("y ~ x + (1 | b)", None),
    "slope": ("y ~ x + (x | b)", None),
    "pooled slope": ("y ~ t + (t | c)", None),
    "no coefficient": ("y ~ 0 + (0 + x | b)", None),
    "pooled nesting": ("y ~ t + (1 | a) + (1 | c)", None),
    "slopes at each level": ("y ~ x + t + (t | a) + (x || b) + (1 | c)", None),
    "ar1": ("y ~ x + (1 | b)", rj.AR1()),
    "weighted intercept": ("y ~ x + (1 | b)", None),
    "weighted nesting": ("y ~ x + (1 | a) + (x | b)", None),
    "weighted ar1": ("y ~ x + (1 | b)", rj.AR1()),
    "ar1 with slopes at each level": ("y ~ x + (x | a) + (x | b)", rj.AR1()),
    "weighted car1": ("y ~ x + (1 | a) + (x || b)", rj.CAR1("time")),
    "car1 without a coefficient": ("y ~ 0 + (1 | b)", rj.CAR1("time")),
    "weighted matrix of one's own": ("y ~ x + (1 | a) + (x | b)", Widening()),
    "unequal": ("y ~ x + (1 | a) + (x | b)", None),
    "unequal ar1 of no effects": ("y ~ x", rj.AR1()),
    "unequal, crossed within clusters": ("y ~ x + (1 | a) + (1 | b) + (1 | a:rater)", None),
    "crossed": ("y ~ x + (1 | a) + (1 | rater)", None),
    "weighted, crossed with slopes": ("y ~ x + (1 | a) + (x || b) + (x | rater)", None),
    "crossed within clusters": ("y ~ x + (1 | a) + (x | b) + (1 | a:rater)", None),
    "crossed without a coefficient": ("y ~ 0 + (1 | b) + (0 + x | rater)", None),
}
pytestmark = pytest.mark.parametrize("name", CASES)


@functools.cache
def problem(name):
    frame = datasets.four_levels()
    frame["t"] = frame.groupby("c").cumcount()
    frame["time"] = (1 + frame.index % 3).to_series().groupby(frame.b.to_numpy()).cumsum().to_numpy()
    frame = frame[frame.t < 3] if "pooled" in name else frame
    (formula, correlation), generator = CASES[name], np.random.default_rng(0)
    frame = frame.assign(rater=generator.integers(7, size=len(frame)), w=generator.uniform(2, 20, len(frame)))
    if "rater" in formula:
        frame["y"] += np.cos(frame.rater * (1 + frame.a * ("within" in name))) + np.sin(2 * frame.rater) * frame.x / 2
    options = {"weights": "w"} if "weighted" in name else {"dispersion": "~ I(t == 0)"} if "unequal" in name else {}
    return rj.fit(formula, frame, cluster=None if "|" in formula else "c", correlation=correlation, **options)._problem


def by_products(model, sample, estimate):
    methods = model.predicted_effects, model.coefficient_covariance, model.inverse_information
    return [*(method(sample, estimate) for method in methods), model.studentizing(sample, estimate).sandwich]


def assert_trees_close(found, expected, tolerance=1e-8):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=tolerance, atol=tolerance * np.abs(b).max(initial=0))


def batch_of(estimate, count):
    return jax.tree.map(lambda values: np.repeat(values, count, axis=-1), estimate)


def test_the_cases_cover_the_registry_and_pooling(name):
    of_counts = {
        type(datasets.model(case)._problem.model) for case in ("cbpp", "ticks_shape")
    }  # see test_generalized.py
    assert {type(problem(case).model) for case in CASES} | of_counts | {Surveyed} == set(MODELS)  # see surveys/
    model = problem(name).model
    assert "pooled" not in name or model.coordinates.pooled.members is not None
    assert 0 < model.footprint(Demand(), False) < model.footprint(Demand(), True)


def test_the_fit_and_its_by_products_match_dense_algebra(name):
    found = problem(name)
    design, p = found.design, found.parameters.n_fixed
    V, residuals = oracle.covariance(design, found.params[p:]), design.y - found.marginal
    loglik, beta, factor = oracle.profile(design.y, design.X, V, True)
    assert_allclose([found.loglik(found.fitted.estimate.deviance)[0], *found.params[:p], 1], [loglik, *beta, factor])
    vcov = np.linalg.inv(design.X.T @ np.linalg.solve(V, design.X))
    assert_allclose(found.units.covariance(found.vcov, slice(p)), vcov, rtol=1e-8)
    errors = oracle.covariance(
        design, np.where(np.arange(len(found.params)) < found.parameters.roles.variances[-1], 0, found.params)[p:]
    )
    assert_allclose(design.y - found.conditional, errors @ np.linalg.solve(V, residuals), atol=1e-8)
    information = oracle.information(design, found.params[p:], reml=not isinstance(found.model, Autoregressive))
    sandwich = oracle.sandwich(design, found.params) if design.has_clusters else np.linalg.inv(information)
    for ours, expected in [
        (found.inverse_information, np.linalg.inv(information)),
        (found.studentizing.sandwich[..., 0], sandwich),
    ]:
        assert_trees_close(found.units.covariance(ours, slice(p, None)), expected, 1e-6)


def test_steps_shares_and_standardised_effects_match_dense_algebra(name):
    found = problem(name)
    design, p, top = found.design, found.parameters.n_fixed, found.design.levels[0].codes
    P, changes = (
        np.linalg.inv(oracle.covariance(design, found.params[p:])),
        oracle.derivatives(design, found.params[p:]),
    )
    vcov, bread = (
        np.linalg.inv(design.X.T @ P @ design.X),
        np.linalg.inv(oracle.information(design, found.params[p:], not design.has_clusters)),
    )

    restricted, w = P - P @ design.X @ vcov @ design.X.T @ P, P @ (design.y - found.marginal)
    step = bread @ [(w @ change @ w - (restricted * change).sum()) / 2 for change in changes]
    assert_allclose(found.units.transform[p:, p:] @ found.studentizing.step[:, 0], step, atol=1e-5)

    by_row = [column * (P @ column) for column in (design.X @ vcov).T]
    moves = (P @ np.tensordot(direction, changes, 1) for direction in bread)
    by_row += [(move * move.T).sum(axis=1) / 2 for move in moves]
    parts = found.model.variance_by_cluster(*found.observed, found.units.transform[..., None])
    if design.has_clusters:
        assert_allclose(parts[..., 0], [np.bincount(top, values) for values in by_row], rtol=1e-5, atol=1e-12)
    else:  # every unit is a source
        assert_allclose(parts[:p].sum(axis=(1, 2)), np.diag(vcov))
        assert (parts >= 0).all() and parts[p, : top.max() + 1].sum() == pytest.approx(parts[p].sum())

    if not design.has_effects:
        return
    level, covariance = design.levels[0], found.parameters.covariance(found.params, 0)
    loadings = (top[:, None] == np.unique(top)) * (level.Z @ covariance @ np.linalg.inv(found.units.effects[0])[0])[
        :, None
    ]
    expected = w @ loadings / np.sqrt((loadings * (P @ loadings)).sum(axis=0))
    assert_allclose(found.model.standardised_effects(*found.observed)[0][:, 0, 0], expected, rtol=1e-6)


def test_compact_samples_mean_their_explicit_responses(name):
    found, generator = problem(name), np.random.default_rng(0)
    model, layout, estimate = found.model, found.layout, batch_of(found.fitted.estimate, 3)
    estimate = estimate._replace(gamma=generator.normal(size=estimate.gamma.shape))
    effects = tuple(generator.normal(size=(n, len(f), 3)) for n, f in zip(layout.structure.units, estimate.factors))
    errors = generator.normal(size=(len(layout.mask), 3)) * layout.mask[:, None]
    multipliers = generator.normal(size=(layout.structure.units[0], 3))
    samples = Sample(errors, effects), Sample(found.fitted.residuals, multipliers=multipliers)
    for sample in samples[: 1 + found.design.has_clusters]:
        explicit = Sample(sample.response(layout))
        assert_trees_close(by_products(model, sample, estimate), by_products(model, explicit, estimate))


def test_a_weight_of_two_is_two_copies(name):
    if not (found := problem(name)).design.has_clusters:
        assert not rj.SCHEMES["cluster"].applies(found.model)
        return
    design, counts = found.design, np.resize([2, 0, 1, 3, 1], found.layout.structure.units[0])
    rows = np.concatenate(
        [np.flatnonzero(design.levels[0].codes == g) for g in np.repeat(np.arange(len(counts)), counts)]
    )
    copy = np.repeat(np.arange(counts.sum()), np.repeat(np.bincount(design.levels[0].codes), counts))
    levels = tuple(replace(one, codes=copy * 1000 + one.codes[rows], Z=one.Z[rows]) for one in design.levels)
    levels = (replace(levels[0], codes=copy), *levels[1:])
    built = {
        name: getattr(design, name)[rows]
        for name in ("y", "offset", "X", "sequence", "weights")
        if getattr(design, name) is not None
    }
    copied, p = (
        replace(design, levels=levels, dispersion=design.dispersion and design.dispersion.of_rows(rows), **built),
        found.parameters.n_fixed,
    )

    def fit(model, sample):
        estimate = model.solve(sample)
        return estimate, *model.studentizing(sample, estimate)[:2]

    run = host_function(fit) if name in ("intercept", "pooled slope") else np.errstate(all="ignore")(fit)
    estimate, vcov, sandwich = run(found.model, Sample(found.fitted.residuals, weights=counts[:, None] * 1.0))
    params = found.units.params(estimate.vector(found.layout.structure))[:, 0]
    V = oracle.covariance(copied, params[p:])
    loglik, beta, factor = oracle.profile(copied.y, copied.X, V, True)
    assert_allclose([*params[:p], 1], [*beta, factor], rtol=1e-7)
    steps = np.diag(1e-3 * np.abs(params[p:]))
    for moved in (*(params[p:] + steps), *(params[p:] - steps)):
        covariances = [found.parameters.covariance(np.append(beta, moved), k) for k in range(len(levels))]
        if all(np.all(np.linalg.eigvalsh(matrix) >= 0) for matrix in covariances):
            assert oracle.profile(copied.y, copied.X, oracle.covariance(copied, moved), True)[0] < loglik + 1e-9
    expected = np.linalg.inv(copied.X.T @ np.linalg.solve(V, copied.X))
    assert_trees_close(found.units.covariance(vcov[..., 0], slice(p)), expected, 1e-7)
    assert_trees_close(found.units.covariance(sandwich[..., 0], slice(p, None)), oracle.sandwich(copied, params), 1e-5)


def test_padding_changes_nothing(name):
    found = problem(name)
    estimate, wider = found.fitted.estimate, found.padded
    sample = Sample(padded(found.fitted.residuals, len(wider.layout.mask)))
    assert len(wider.layout.mask) > len(found.layout.mask) or found.design.is_crossed or not found.design.has_effects
    effects, *covariances = by_products(wider, sample, estimate)
    effects = [u[:count] for u, count in zip(effects, found.layout.structure.units)]
    assert_trees_close([effects, *covariances], by_products(found.model, *found.observed))
    with np.errstate(all="ignore"):
        refitted = wider.solve(sample)
    assert_allclose(refitted.vector(wider.layout.structure), estimate.vector(found.layout.structure), atol=1e-6)
    assert_allclose(refitted.deviance, estimate.deviance, atol=1e-8)
