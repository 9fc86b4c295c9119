"""Generalised models against glmmTMB, dense algebra and numerical integration."""

import functools
import json
from dataclasses import replace

import datasets
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.engine.planning import prepare
from rebjax.models.samples import Sample
from rebjax.numerics.padding import padded

pytestmark = pytest.mark.filterwarnings("ignore:The response (is overdispersed|has .* zeros)")

REFERENCE = json.loads((datasets.ROOT / "tests" / "reference" / "counts.json").read_text())["fits"]
BINOMIAL, POISSON, SHAPED = ({"family": name} for name in ("binomial", "poisson", "negative_binomial"))
CASES = {
    "logit": ("I(y > 2) ~ x + (1 | b)", BINOMIAL),
    "probit, nested": ("cbind(hits, 6 - hits) ~ x + (1 | a) + (x | b)", BINOMIAL | {"link": "probit"}),
    "cloglog, crossed": ("cbind(hits, 6 - hits) ~ x + (1 | a) + (x || rater)", BINOMIAL | {"link": "cloglog"}),
    "crossed within clusters": ("count ~ x + (1 | a) + (1 | b) + (1 | a:rater)", POISSON),
    "an effect for each row": ("count ~ x + offset(x / 3) + (1 | a) + (1 | b) + (1 | row)", POISSON),
    "shape": ("count ~ x + (1 | a) + (1 | b)", SHAPED),
    "no coefficient": ("count ~ 0 + (1 | b)", SHAPED),
    "quadrature": ("cbind(hits, 6 - hits) ~ x + (1 | b)", BINOMIAL | {"n_quadrature": 25}),
    "quadrature of a slope": ("count ~ x + (0 + x | b)", SHAPED | {"n_quadrature": 30}),
}


@functools.cache
def frame():
    rows, generator = datasets.four_levels(), np.random.default_rng(0)
    rater = generator.integers(9, size=len(rows))
    eta = (rows.y - 2) / 2 + np.cos(rater * (1 + rows.a % 2)) / 2 + np.sin(2 * rater) * rows.x / 3
    hits, count = generator.binomial(6, 1 / (1 + np.exp(-eta))), generator.poisson(np.exp(1 + eta))
    return rows.assign(rater=rater, row=np.arange(len(rows)), hits=hits, count=count)


@functools.cache
def problem(name):
    return rj.fit(CASES[name][0], frame(), **CASES[name][1])._problem


def loglik_of(design):
    return lambda params: (
        oracle.integrated(design, params) if design.family.n_quadrature > 1 else oracle.laplace(design, params)[0]
    )


@pytest.mark.parametrize("name", datasets.COUNTS)
def test_fits_agree_with_glmmtmb(name):
    model, expected = datasets.model(name), REFERENCE[name]
    assert expected["loglik"] - 1e-6 <= model.loglik <= expected["loglik"] + 1e-4
    assert_allclose((model.fixef - expected["beta"]) / model.se, 0, atol=1e-3)
    assert_allclose(model.se, expected["se"], rtol=1e-3)
    for k, (group, effects) in enumerate(model.ranef.items()):
        ours = model._problem.parameters.covariance(model.params.to_numpy(), k)
        assert_allclose(ours, expected["covariances"][group], rtol=1e-3)
        modes = effects.set_axis(effects.index.astype(str)).loc[expected["ranef"][group]["labels"]]
        assert_allclose(modes, expected["ranef"][group]["values"], atol=1e-3)
    if "shape" in model.varcomp:
        assert model.varcomp["shape"] == pytest.approx(expected["shape"], rel=1e-3)
    for kind, values in expected["residuals"].items():
        assert_allclose(model.residuals(kind)[: len(values)], values, rtol=1e-3, atol=1e-3)


def test_known_answers():
    for name, deviance in {
        "cbpp": 184.05256,
        "contraception": 2372.72858,
        "verbagg": 8151.39972,
        "ticks": 1780.54266,
    }.items():
        assert -2 * datasets.model(name).loglik == pytest.approx(deviance, abs=5e-6)
    assert_allclose(
        [datasets.model(name).varcomp.item() for name in ("cbpp", "contraception")], [0.4125, 0.225856], 1e-5
    )
    precise = rj.fit(datasets.COUNTS["cbpp"][1], datasets.data("cbpp"), family="binomial", n_quadrature=25)
    assert -2 * precise.loglik == pytest.approx(183.9667, abs=5e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_maximum_of_an_independent_likelihood(name):
    found = problem(name)
    loglik, p = loglik_of(found.design), found.parameters.n_fixed
    best = loglik(found.params)
    assert found.loglik(found.fitted.estimate.deviance)[0] == pytest.approx(best, abs=2e-6)
    assert_allclose(found.conditional, oracle.laplace(found.design, found.params)[1], atol=1e-6)
    assert found.fitted.estimate.status[0] == 0
    # Along any direction the slope is zero, and the curvature is that of the covariance.
    whole = found.model._from_curvature(lambda curvature: curvature.reported, *found.observed)[..., 0]
    whole = found.units.covariance(whole, slice(None))
    assert_allclose(whole[:p, :p], found.units.covariance(found.vcov, slice(p)))
    for direction in np.random.default_rng(0).normal(size=(2, len(whole))):
        step = np.linalg.cholesky(whole) @ direction * 0.02 / np.linalg.norm(direction)
        up, down = loglik(found.params + step), loglik(found.params - step)
        assert_allclose([(up - down) / 0.04, (2 * best - up - down) / 0.02**2], [0, 1], atol=5e-3)


@pytest.mark.parametrize("name", ["logit", "crossed within clusters", "shape", "quadrature"])
def test_a_weight_of_two_is_two_copies(name):
    found = problem(name)
    design = found.design
    counts = np.resize([2, 0, 1, 3, 1], len(design.levels[0].labels))
    by_row, (formula, options) = counts[design.levels[0].codes], CASES[name]
    copies = [
        frame()[by_row > k].assign(a=lambda d, k=k: d.a + 99 * k, b=lambda d, k=k: d.b + 99 * k) for k in range(3)
    ]
    expected = rj.fit(formula, pd.concat(copies), **options)._problem
    sample = Sample(found.fitted.residuals, weights=counts[:, None] * 1.0)
    with np.errstate(all="ignore"):
        estimate = found.model.solve(sample)
    assert_allclose(found.units.params(estimate.vector(found.layout.structure))[:, 0], expected.params, 1e-4, 1e-6)
    assert_allclose(estimate.deviance, expected.fitted.estimate.deviance)
    p, ours = found.parameters.n_fixed, found.model.studentizing(sample, estimate)
    for block, a, b in zip((slice(p), slice(p, None)), ours, expected.studentizing):
        assert_allclose(
            found.units.covariance(a[..., 0], block), expected.units.covariance(b[..., 0], block), 2e-3, 1e-6
        )


def test_the_sandwich_holds_the_clusters_scores():
    found = problem("logit")
    design, steps = found.design, np.diag([1e-4] * 3)

    def of_cluster(k, params):
        rows, (level,) = design.levels[0].codes == k, design.levels
        own = replace(level, codes=0 * level.codes[rows], Z=level.Z[rows])
        return oracle.laplace(
            replace(design, y=design.y[rows], X=design.X[rows], offset=design.offset[rows], levels=(own,)), params
        )[0]

    clusters = range(len(design.levels[0].labels))
    scores = (
        np.array([[of_cluster(k, found.params + h) - of_cluster(k, found.params - h) for h in steps] for k in clusters])
        / 2e-4
    )
    whole = found.model._from_curvature(lambda curvature: curvature.reported, *found.observed)[..., 0]
    influence = scores @ found.units.covariance(whole, slice(None))[:, 2]
    assert_allclose(
        found.units.covariance(found.studentizing.sandwich[..., 0], slice(2, None)), influence @ influence, 1e-3
    )


@pytest.mark.parametrize("name", ["logit", "an effect for each row", "quadrature"])
def test_padding_changes_nothing(name):
    found = problem(name)
    wider, estimate = found.padded, found.fitted.estimate
    assert len(wider.layout.mask) > len(found.layout.mask)
    with np.errstate(all="ignore"):
        refitted = wider.solve(Sample(padded(found.fitted.residuals, len(wider.layout.mask))))
    assert_allclose(refitted.vector(wider.layout.structure), estimate.vector(found.layout.structure), atol=1e-4)
    assert_allclose(refitted.deviance, estimate.deviance, atol=1e-7)


@pytest.mark.parametrize("name", ["cbpp", "contraception", "verbagg", "ticks", "ticks_shape"])
def test_replicates_are_fresh_fits(name, optimised):
    model = datasets.model(name)
    boot, Y = rj.bootstrap(model, "parametric", 32, seed=0), rj.resample(model, "parametric", 2, seed=0)
    fresh = [prepare(replace(model._design, y=y), False).params for y in Y]
    assert boot.n_failed == 0
    assert_allclose((boot.replicates[:2] - np.array(fresh)) / boot.replicates.std(), 0, atol=1e-4)


def test_counts_with_no_overdispersion_put_the_shape_on_its_boundary():
    rows = frame().assign(count=lambda d: np.round(np.exp(1.5 + np.cos(d.b))))
    poisson, shaped = (rj.fit("count ~ 1 + (1 | b)", rows, **family) for family in (POISSON, SHAPED))
    assert shaped.singular and shaped.varcomp["shape"] == pytest.approx(1e8)
    assert_allclose(
        [*shaped.params[:-1], *shaped.se, shaped.loglik], [*poisson.params, *poisson.se, poisson.loglik], 1e-5
    )
    limits = shaped.confint(method="profile").loc["shape"]
    assert 20 < limits.lower < 1e4 and limits.upper == np.inf


@pytest.mark.parametrize("size", [1e-2, 1e6])
def test_rare_and_vast_counts(size):
    generator, g = np.random.default_rng(1), np.arange(3000) // 100
    y = generator.poisson(size * np.exp(generator.normal(size=30)[g]))
    found = rj.fit_arrays(y, np.ones(len(y)), g, family="poisson")._problem
    sums = np.bincount(g, y)  # which hold all the information
    pooled = rj.fit("y ~ offset(log(n)) + (1 | g)", {"y": sums, "n": [100] * 30, "g": range(30)}, family="poisson")
    assert_allclose(found.params, pooled.params, rtol=1e-4)


@given(st.integers(0, 2**32 - 1))
def test_row_order_labels_and_units_do_not_matter(seed):
    generator, base = np.random.default_rng(seed), problem("logit")
    scale, labels = 10.0 ** generator.integers(-6, 7), generator.permutation(100)
    rows = (
        frame().sample(frac=1, random_state=generator).assign(x=lambda d: (d.x + 50) * scale, b=lambda d: labels[d.b])
    )
    model = rj.fit(CASES["logit"][0], rows, **BINOMIAL)
    assert_allclose(model.params[1:] * [scale, 1], base.params[1:], rtol=1e-4)
    assert_allclose(model.predict(scale="link").sort_index(), base.conditional, atol=1e-4)


def test_a_crossed_design_that_is_too_large_for_a_batch_gets_the_same_fit(monkeypatch):
    expected = datasets.model("penicillin_gamma")
    monkeypatch.setattr("rebjax.models.generalized.likelihood._MOST_BATCHED_ENTRIES", 1)
    model = rj.fit(expected.formula, datasets.data("penicillin"), family="gamma")
    assert model._problem.model.likelihood.is_large
    assert_allclose([*model.params, *model.se], [*expected.params, *expected.se], rtol=1e-3)
