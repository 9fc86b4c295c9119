"""Crossed designs: their refits against dense algebra, and the large path against exact fits."""

import functools
from dataclasses import replace

import datasets
import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.engine.planning import prepare
from rebjax.models.crossed import grams, points
from rebjax.models.estimates import SINGULAR
from rebjax.models.samples import Sample

FORMULAS = [
    "y ~ x + (1 | a) + (1 | b)",
    "y ~ 1 + (1 | a) + (1 | b) + (1 | c)",
    "y ~ x + (x | a) + (1 | b)",
    "y ~ x + (1 | part) + (1 | a) + (1 | b)",
    "y ~ x + (x || a) + (0 + x | b)",
]


def random_design(seed, rows=(40, 70), units=(3, 8), parts=(1, 4)):
    """Partly crossed factors in unconnected parts, with variances of which a third are zero."""
    generator = np.random.default_rng(seed)
    n, n_parts = generator.integers(*rows), generator.integers(*parts) + ("part" in FORMULAS[seed % 5])
    frame = pd.DataFrame({"part": generator.integers(n_parts, size=n), "x": generator.normal(size=n)})
    frame["y"], frame["w"] = frame.x + generator.normal(size=n), generator.uniform(1, 9, n)
    for name in "abc":
        count = generator.integers(*units)
        frame[name] = frame.part * count + generator.integers(count, size=n)
        frame["y"] += generator.choice([0, 0.5, 2]) * generator.normal(size=n_parts * count)[frame[name]]
    return frame


def on_host(problem, Y, model=None):
    """The estimates that `refit` would give, without compiling."""
    response = np.zeros((len(problem.layout.mask), len(Y)))
    response[problem.position] = ((Y - problem.marginal) / problem.row_scales).T
    with np.errstate(all="ignore"):
        return (model or problem.model).solve(Sample(response))


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_refits_of_random_designs_match_a_dense_search(first):
    seen = []
    for seed in range(first, first + 50):
        frame, reml = random_design(seed), seed % 3 > 0
        problem = rj.fit(FORMULAS[seed % 5], frame, reml=reml, weights="w" if seed % 4 == 0 else None)._problem
        design, generator = problem.design, np.random.default_rng(seed)
        y = problem.marginal + generator.multivariate_normal(0 * design.y, oracle.covariance(design, varcomp(problem)))
        estimate = on_host(problem, y[None])
        params = problem.units.params(estimate.vector(problem.layout.structure))[:, 0]
        V = oracle.covariance(design, params[design.X.shape[1] :])
        loglik, beta, factor = oracle.profile(y, design.X, V, reml)
        assert_allclose([problem.loglik(estimate.deviance)[0], *params[: len(beta)], 1], [loglik, *beta, factor], 1e-7)
        assert loglik >= oracle.best_loglik(design, y, reml) - 1e-6, seed
        seen.append(
            (design.is_crossed, design.has_clusters, problem.model.plan.columns.block.count > 1, *estimate.status)
        )
    crossed, contained, in_blocks, status = np.transpose(seen)
    assert crossed.all() and contained.any() and (in_blocks > contained).any() and 5 < (status == SINGULAR).sum() < 50


def varcomp(problem):
    return problem.params[problem.parameters.n_fixed :]


@pytest.mark.parametrize("name", ["penicillin", "items"])
def test_the_kernel_matches_a_dense_search(name):
    model = datasets.model(name)
    Y = rj.resample(model, "parametric", 8, seed=0)
    refits = rj.refit(model, Y)
    assert_allclose(
        refits.loglik[:3], [oracle.best_loglik(model._problem.design, y, True, [1]) for y in Y[:3]], atol=1e-5
    )
    assert_allclose(refits.loglik, model._problem.loglik(on_host(model._problem, Y).deviance), atol=1e-8)


@given(st.integers(0, 2**32 - 1))
def test_row_order_labels_and_units_do_not_matter(seed):
    generator, frame, base = np.random.default_rng(seed), datasets.data("penicillin"), datasets.model("penicillin")
    names = dict(zip(frame.plate.unique(), generator.permutation(24)))
    scale = 10.0 ** generator.integers(-6, 7)
    frame = frame.sample(frac=1, random_state=generator).assign(diameter=frame.diameter * scale)
    model = rj.fit("diameter ~ (1 | sample) + (1 | plate)", frame.assign(plate=frame.plate.map(names)))
    assert_allclose(model.varcomp / scale**2, base.varcomp, rtol=1e-6)
    assert_allclose(model.fitted.sort_index() / scale, base.fitted, rtol=1e-8)


@pytest.mark.parametrize("sizes", [(300, 1000), (3e4, 1e4), (1e5, 1), (1, 1e5)])
def test_vast_variances_lose_no_accuracy(sizes):
    generator, (a, b) = np.random.default_rng(0), np.divmod(np.arange(160), 8)
    table = (
        sizes[0] * generator.normal(size=(20, 1)) + sizes[1] * generator.normal(size=8) + generator.normal(size=(20, 8))
    )
    model = rj.fit("y ~ (1 | a) + (1 | b)", {"y": table.ravel(), "a": a, "b": b})
    assert_allclose(model.varcomp, by_analysis_of_variance(table), rtol=1e-3)


def by_analysis_of_variance(table):
    (n, m), rows, columns = table.shape, table.mean(axis=1), table.mean(axis=0)
    error = ((table - rows[:, None] - columns + table.mean()) ** 2).sum() / ((n - 1) * (m - 1))
    return [columns.var(ddof=1) - error / n, rows.var(ddof=1) - error / m, error]


def test_float32_resolves_large_variances():
    frame = datasets.data("penicillin")
    frame["diameter"] += 5 * np.cos(np.unique(frame.plate, return_inverse=True)[1]) + 9 * (frame["sample"] < "C")
    model = rj.fit("diameter ~ (1 | plate) + (1 | sample)", frame)
    expected, found = (
        rj.bootstrap(model, "parametric", 200, seed=0, **s).replicates
        for s in ({}, {"batch_size": 7, "dtype": "float32"})
    )
    assert_allclose((found - expected) / expected.std(), 0, atol=0.02)


def test_balanced_estimates_are_those_of_the_analysis_of_variance():
    table = datasets.data("penicillin").pivot(index="plate", columns="sample", values="diameter").to_numpy(float)
    assert_allclose(datasets.model("penicillin").varcomp, by_analysis_of_variance(table), rtol=1e-7)


@pytest.mark.parametrize("formula", [FORMULAS[2], FORMULAS[3]])
def test_dense_coordinates_give_what_the_table_does(formula, monkeypatch):
    frame = random_design(3, rows=(150, 151))
    usual = rj.fit(formula, frame)
    monkeypatch.setattr(grams, "MOST_PRODUCTS", 0)
    dense = rj.fit(formula, frame)
    assert isinstance(dense._problem.model.plan.columns.grams, grams.Dense)
    assert_allclose(dense.params, usual.params, rtol=1e-5, atol=1e-7)
    assert_allclose(dense._problem.inverse_information, usual._problem.inverse_information, rtol=1e-4, atol=1e-9)


@functools.cache
def large(name):
    """300 subjects, who each meet 12 of 110 items."""
    generator, subject = np.random.default_rng(5), np.arange(3600) // 12
    item, x = generator.integers(110, size=3600), generator.normal(size=3600)
    frame = pd.DataFrame(
        {"subject": subject, "item": item, "x": x, "site": item % 5, "y": x + generator.normal(size=3600)}
    )
    for codes, sd in ((subject, 0.7), (item, 0.5), (frame.site, 0.3)):
        frame["y"] += sd * generator.normal(size=300)[codes] + 0.4 * generator.normal(size=300)[codes] * x
    if name == "few levels":
        return rj.fit("y ~ x + (1 | subject) + (1 | item) + (x | site)", frame, reml=False)
    return rj.fit("y ~ x + (x | subject) + (1 | item)", frame)


@pytest.mark.parametrize("name", ["slope", "few levels"])
def test_the_large_path_matches_exact_fits_near_and_far(name):
    model = large(name)
    problem, structure = model._problem, model._problem.layout.structure
    tuned, Y = problem.for_refits(problem.model), rj.resample(model, "parametric", 6, seed=1)
    Y[0] += 3 * np.cos(problem.design.levels[-2].codes)
    Y[1] = np.random.default_rng(0).normal(size=model.nobs)
    response = np.zeros((len(problem.layout.mask), len(Y)))
    response[problem.position] = ((Y - problem.marginal) / problem.row_scales).T

    def everything(model, sample):
        estimate = model.solve(sample)
        return estimate, model.predicted_effects(sample, estimate), model.studentizing(sample, estimate)

    with np.errstate(all="ignore"):
        found = everything(tuned, Sample(response))
        expected = everything(problem.model, Sample(response))
    assert tuned.plan.shortcut.determinant.holds_at(found[0].factors).tolist() == [False] * 2 + [True] * 4
    se = np.sqrt(np.append(np.diag(problem.vcov), np.diag(problem.inverse_information)))[:, None]
    assert_allclose(found[0].vector(structure) / se, expected[0].vector(structure) / se, atol=2e-4)
    assert_allclose(found[0].deviance, expected[0].deviance, atol=1e-4)
    for ours, exact in zip(jax.tree.leaves(found[1:]), jax.tree.leaves(expected[1:]), strict=True):
        assert_allclose(ours, exact, atol=1e-3 * np.abs(exact).max(initial=1e-3))


def test_the_large_path_gives_the_same_in_a_kernel(monkeypatch):
    """Of these responses, one is too far from the fit for the shortcut."""
    model = large("few levels")
    Y = rj.resample(model, "parametric", 3, seed=1)
    Y[0] = np.random.default_rng(0).normal(size=model.nobs)
    on_numpy, compiled = (rj.refit(model, Y, batch_size=4, devices=devices).params for devices in (None, "cpu"))
    assert_allclose(on_numpy, compiled, rtol=1e-5, atol=1e-7)


def test_a_sparse_factor_gives_the_outputs_of_a_dense_one():
    """Pupils stay in their school, and so each teacher shares pupils with few others."""
    generator, pupil = np.random.default_rng(2), np.arange(3000) // 3
    school, x = pupil // 25, generator.normal(size=3000)
    teacher = np.where(pupil % 25, 6 * school + generator.integers(6, size=3000), generator.integers(240, size=3000))
    frame = pd.DataFrame({"pupil": pupil, "teacher": teacher, "x": x, "y": generator.normal(size=3000)})
    frame["y"] += generator.normal(size=1000)[pupil] + generator.normal(size=240)[teacher] * (1 + x)
    columns = rj.fit("y ~ x + (1 | pupil) + (x | teacher)", frame)._problem.model.plan.columns
    nothing, covariances = columns.shape.part(slice(0)), [np.array([[1, 0.4], [0.4, 2]])[..., None], np.ones((1, 1, 1))]
    way = points.way_to_outputs(columns, nothing, covariances)
    assert not isinstance(way, functools.partial)
    for found, expected in zip(way(covariances), points._by_dense_factors(columns, nothing, covariances), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_replicates_of_insteval_match_fresh_fits(optimised):
    model = datasets.model("insteval")
    boot, (y,) = rj.bootstrap(model, "parametric", 16, seed=0), rj.resample(model, "parametric", 1, seed=0)
    fresh = prepare(replace(model._design, y=y), True)
    assert_allclose((boot.replicates.iloc[0] - fresh.params) / boot.replicates.std(), 0, atol=1e-4)


def test_too_large_a_design_is_refused_at_once():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.integers(6000, size=(60_000, 2)), columns=["a", "b"])
    with pytest.raises(rj.TooLargeError, match="limit is 5,000"):
        rj.fit("y ~ (1 | a) + (1 | b)", frame.assign(y=generator.normal(size=len(frame))))
