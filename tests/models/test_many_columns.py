"""Case schemes on designs so large that only a rough profile looks for the basins, against fits to explicit data."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from schemes.test_cases import trees

import rebjax as rj
from rebjax.engine import core
from rebjax.numerics.streams import Streams, root_key
from rebjax.runtime.backend import on_host

SIZES = np.resize([1, 2, 2, 3, 12], 160)


def model_of(sd_u, disagreement):
    """Where the slopes within and between clusters disagree, the likelihood has a maximum for each."""
    generator, g = np.random.default_rng(0), np.repeat(np.arange(len(SIZES)), SIZES)
    X, means = generator.normal(size=(len(g), 13)), generator.normal(size=len(SIZES))[g]
    X[:, 0], X[:, 1], X[:, 2] = 1, means + 0.3 * X[:, 1], g < 2  # a resample can lose the third
    y = sd_u * generator.normal(size=len(SIZES))[g] + disagreement * (X[:, 1] - means) + generator.normal(size=len(g))
    return rj.fit_arrays(y, X, g), X, y, g


def copies(boot, scheme, g):
    """Each replicate's rows, and their clusters."""
    if scheme != "cluster":
        return [(tree["row"].to_numpy(), tree["copy0"].to_numpy()) for tree in trees(boot)]
    run = boot._replicated.run
    with on_host():
        streams = Streams.start(root_key(run.seed), jax.numpy.arange(len(boot)))
        weights = np.asarray(run.scheme.draw(run.problem.model, (np.zeros(1), None), streams).weights, int)
    drawn = (np.repeat(np.arange(len(SIZES)), counts) for counts in weights.T)
    return [
        (np.concatenate([np.flatnonzero(g == k) for k in ks]), np.repeat(range(len(ks)), SIZES[ks])) for ks in drawn
    ]


@pytest.mark.filterwarnings("ignore:.*refits failed")
@pytest.mark.parametrize("scheme", ["cluster", "within", "two_stage"])
@pytest.mark.parametrize(("sd_u", "disagreement"), [(0, 0), (0.7, 0), (300, 0), (0, 4.6)])
def test_each_replicate_is_the_global_maximum(scheme, sd_u, disagreement):
    model, X, y, g = model_of(sd_u, disagreement)
    boot, fits = rj.bootstrap(model, scheme, 32, seed=0), []
    for b, (rows, clusters) in enumerate(copies(boot, scheme, g)):
        if not X[rows, 2].any():
            assert boot.status[b] == "rank_deficient"
            continue
        fits.append(rj.fit_arrays(y[rows], X[rows], clusters))
        assert_allclose(boot.replicates.iloc[b], fits[-1].params, rtol=1e-5, atol=1e-7)
        assert (boot.status[b] == "singular") == fits[-1].singular
    if scheme == "cluster":  # the cases are as hard as they are meant to be
        ratios = pd.Series([fit.varcomp.iloc[0] / fit.varcomp.iloc[1] for fit in fits])
        assert len(fits) < 32
        assert sd_u or 0 < (ratios > 2 if disagreement else ratios == 0).mean() < 1


def wide_model(n_between=0):
    """110 levels of a factor that cuts across 120 clusters, and perhaps columns that are constant within them."""
    generator, g = np.random.default_rng(1), np.arange(1440) // 12
    X = np.hstack([np.eye(110)[generator.permutation(1440) % 110], generator.normal(size=(120, n_between))[g]])
    y = 0.6 * generator.normal(size=120)[g] + generator.normal(size=1440)
    return rj.fit_arrays(y, X, g), X, y, g


@pytest.mark.parametrize(("n_between", "way"), [(0, "never"), (0, "always"), (20, "never")])
def test_clusters_of_a_wide_design_match_fits_to_their_copies(n_between, way, monkeypatch):
    monkeypatch.setenv("REBJAX_COMPILE", way)
    model, X, y, g = wide_model(n_between)
    boot = rj.bootstrap(model, "cluster", 3, seed=0)
    run = boot._replicated.run
    assert (run.plan().model.plan.information is None) == bool(n_between)  # those would make a rough profile too rough
    weights = core.draw(run.plan(), run.scheme, np.arange(3)).weights[:120].astype(int)
    for b, counts in enumerate(weights.T):
        drawn = np.repeat(np.arange(120), counts)
        rows = (12 * drawn[:, None] + np.arange(12)).ravel()
        assert_allclose(boot.replicates.iloc[b], rj.fit_arrays(y[rows], X[rows], g).params, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("sd_u", [0, 0.7, 3e4])
def test_the_spectrum_gives_the_coefficients_covariance_at_any_ratio(sd_u):
    model, X, _, g = model_of(sd_u, 0)
    ratio, sizes = model.varcomp.iloc[0] / model.varcomp.iloc[1], np.bincount(g)
    means = pd.DataFrame(X).groupby(g).mean().to_numpy()
    information = (X - means[g]).T @ (X - means[g]) + means.T * (sizes / (1 + ratio * sizes)) @ means
    expected = model.varcomp.iloc[1] * np.linalg.inv(information)
    assert model._problem.model.plan.spectrum.covariance is not None
    assert_allclose(model.vcov / np.outer(model.se, model.se), expected / np.outer(model.se, model.se), atol=1e-6)
