"""What users do with a crossed fit."""

import functools

import datasets
import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj

WITHIN = "y ~ x + (1 | school) + (1 | school:pupil) + (1 | school:rater)"


@functools.cache
def schools():
    """Raters by pupils within each of 12 schools. Both sets of labels restart in each."""
    generator = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product(map(range, (12, 5, 3)), names=["school", "pupil", "rater"]).to_frame(index=False)
    frame["x"], frame["y"] = generator.normal(size=(2, len(frame)))
    for codes in (frame.school, 5 * frame.school + frame.pupil, 3 * frame.school + frame.rater):
        frame["y"] += generator.normal(size=60)[codes]
    return frame.sample(frac=0.9, random_state=1)


def test_the_summary_says_how_the_factors_were_found():
    restarting = rj.fit("y ~ x + (1 | school) + (1 | pupil)", schools()).summary()
    assert "pupil and school are crossed" in restarting and "(1 | outer/inner)" in restarting
    nested = rj.fit("y ~ x + (1 | school/pupil)", schools()).summary()
    assert "school:pupil is nested in school." in nested and "crossed" not in nested
    mixed = rj.fit(WITHIN, schools()).summary()
    assert "school:rater is nested in school" in mixed and "school:rater and school:pupil are crossed" in mixed


@pytest.mark.parametrize(
    ("scheme", "reason"),
    [
        ("cluster", "three times"),
        ("generalized_cluster", "three times"),
        ("two_stage", "three times"),
        (rj.Cases(("plate",)), "three times"),
        ("wild", "independent clusters"),
        ("preb1", "one donor"),
    ],
)
def test_schemes_without_a_definition_are_refused_with_the_reason(scheme, reason):
    with pytest.raises(rj.SchemeError, match=f"{reason}.*Use 'parametric', 'cgr'"):
        rj.bootstrap(datasets.model("penicillin"), scheme)


def test_there_is_no_jackknife():
    model = datasets.model("penicillin")
    with pytest.raises(rj.DataError, match="crossed factors have none"):
        rj.bootstrap(model, n_resamples=20, seed=0).confint(method="bca")
    with pytest.raises(rj.DataError, match="crossed factors have none"):
        rj.study(model, "cgr", intervals="bca", n_datasets=2)


def test_a_factor_that_contains_the_others_is_resampled_whole():
    frame, model = schools(), rj.fit(WITHIN, schools())
    replicates = rj.bootstrap(model, "cluster", 2, seed=0, statistic=lambda r: r.weights).replicates.to_numpy()
    for params, counts in zip(replicates[:, :6], replicates[:, 6:].astype(int)):
        copies = [frame[counts > k].assign(school=lambda d, k=k: d.school + 100 * k) for k in range(counts.max())]
        assert_allclose(params, rj.fit(WITHIN, pd.concat(copies)).params, rtol=1e-5, atol=1e-7)
    signs = np.sign(
        (rj.resample(model, "wild", 5, seed=0) - model.predict(random=False).values)
        / model.residuals("marginal").values
    )
    assert (pd.DataFrame(signs.T).groupby(frame.school.values).nunique() == 1).all(axis=None)
    with pytest.raises(rj.SchemeError, match="within 'school' in a model with crossed factors"):
        rj.bootstrap(model, rj.Cases(("rater",)))


@pytest.mark.parametrize("scheme", ["parametric", "cgr"])
def test_responses_have_the_fitted_covariance(scheme, optimised):
    model = datasets.model("weighted_items")
    expected = oracle.covariance(model._design, model.varcomp)
    found = np.cov(rj.resample(model, scheme, 20_000, seed=0).T)
    assert_allclose((found - expected) / np.sqrt(np.outer(*[np.diag(expected)] * 2)), 0, atol=0.05)


def test_bootstrap_is_refit_of_resample_in_any_tile_and_precision():
    model = datasets.model("penicillin")
    expected = rj.refit(model, rj.resample(model, "parametric", 40, seed=3)).params
    for settings, tolerance in (({}, 1e-6), ({"batch_size": 7, "dtype": "float32"}, 0.01)):
        found = rj.bootstrap(model, "parametric", 40, seed=3, **settings).replicates
        assert_allclose((found - expected) / expected.std(), 0, atol=tolerance)


def test_predictions_and_the_means_of_each_factor():
    model, new = datasets.model("penicillin"), pd.DataFrame({"plate": ["a", "new"], "sample": ["A", "B"]})
    plates, samples = (model.ranef[name]["Intercept"] + model.fixef.iloc[0] for name in ("plate", "sample"))
    both = plates["a"] + samples["A"] - model.fixef.iloc[0]
    with pytest.warns(rj.RebjaxWarning, match="new clusters of 'plate'"):
        assert_allclose(model.predict(new), [both, samples["B"]])
    means = [rj.cluster_means(model), rj.cluster_means(model, group="sample"), rj.cluster_means(model, new[:1])]
    boot = rj.bootstrap(
        model, "parametric", 2000, seed=0, statistic=lambda r: jnp.concatenate([f(r).values for f in means])
    )
    assert_allclose(boot.observed[4:], [*plates, *samples, both])
    assert (means[1].names[0], *means[2].names) == ("mean[A]", "mean[A, a]")
    # A sample's mean is all but that of its 24 rows, in which the plates' effects and the errors average out.
    assert_allclose(boot.summary().se[28:34], np.sqrt(model.varcomp[1:].sum() / 24), rtol=0.1)


def test_intervals_agree_with_exact_theory():
    model = datasets.model("penicillin")
    table, (samples, plates, error) = model.confint(seed=0, statistic=rj.icc), model.varcomp
    exact = 115 * error / stats.chi2.isf([0.025, 0.975], 115)
    assert_allclose(table.loc["var(Residual)", ["lower", "upper"]].astype(float), exact, rtol=0.01)
    squares = np.array([24 * samples + error, 6 * plates + error, -error])
    dof = squares.sum() ** 2 / (squares**2 / [5, 23, 115]).sum()
    exact = stats.t.interval(0.95, dof, model.fixef.iloc[0], model.se.iloc[0])
    assert_allclose(table.loc["Intercept", ["lower", "upper"]].astype(float), exact, rtol=1e-5)
    assert table.lower["icc"] < table.estimate["icc"] < table.upper["icc"] < 1


def test_doubted_normality_brings_bootstraps_that_need_no_clusters():
    frame = datasets.data("items")
    frame["y"] += np.random.default_rng(0).standard_t(3, len(frame))
    table = rj.fit("y ~ x + (1 | subject) + (1 | item)", frame).confint(n_resamples=100, seed=0)
    assert table.method.iloc[[0, -1]].tolist() == ["wald + cgr_wild studentized", "profile + cgr studentized"]


def test_a_crossed_factor_is_tested_against_the_model_without_it():
    frame = datasets.data("penicillin")
    frame["diameter"] -= 0.93 * frame.groupby("sample").diameter.transform("mean")
    null, full = (rj.fit(f"diameter ~ (1 | plate){more}", frame) for more in ("", " + (1 | sample)"))
    table = frame.pivot(index="plate", columns="sample", values="diameter").to_numpy()
    table = table - table.mean(axis=1, keepdims=True)
    F = 24 * table.mean(axis=0).var(ddof=1) / (((table - table.mean(axis=0)) ** 2).sum() / 115)
    found = rj.compare(null, full, "parametric", 4000, seed=0).p_value
    assert F > 1 and found == pytest.approx(stats.f.sf(F, 5, 115), abs=0.025)
