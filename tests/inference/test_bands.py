"""Prediction bands, against normal theory and the laws that made the data."""

import datasets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj

NEW = pd.DataFrame({"Days": [0, 9, 4, np.nan], "Subject": [308, 309, 999, 308]}, index=list("abcd"))


def gaussian_errors(model, frame, new):
    """The standard errors of the predicted means, from Henderson's equations. A new cluster has no rows."""
    subjects = [*model.ranef["Subject"].index, 999]

    def columns(rows):
        effects = np.column_stack([np.ones(len(rows)), rows.Days])
        own = rows.Subject.to_numpy()[:, None] == subjects
        return np.hstack([effects, (own[:, :, None] * effects[:, None]).reshape(len(rows), -1)])

    a, b, both, residual = model.varcomp
    precision = columns(frame).T @ columns(frame) / residual
    precision[2:, 2:] += np.kron(np.eye(len(subjects)), np.linalg.inv([[a, both], [both, b]]))
    return np.sqrt(np.diag(columns(new) @ np.linalg.solve(precision, columns(new).T)))


@pytest.fixture(scope="module")
def boot():
    return rj.bootstrap(datasets.model("sleep_slope"), "parametric", 4000, seed=0)


@pytest.mark.parametrize("interval", ["mean", "observation"])
def test_normal_laws_give_a_little_more_than_the_gaussian_band(boot, interval):
    with pytest.warns(rj.RebjaxWarning, match="1 row.* new clusters"):
        table, estimate = boot.predict(NEW, interval=interval), boot.model.predict(NEW)
    se = gaussian_errors(boot.model, datasets.data("sleep"), NEW[:3])
    se = np.sqrt(se**2 + boot.model.varcomp["var(Residual)"] * (interval == "observation"))
    assert list(table.columns) == ["estimate", "lower", "upper"] and table.loc["d"].isna().all()
    assert_allclose(table.estimate, estimate)
    for reach in (table.upper - table.estimate, table.estimate - table.lower):
        assert (reach[:3] / se).between(1.85, 2.45).all()


def test_without_clusters(boot):
    assert "for the mean" in repr(boot.predict(NEW[:1].assign(Subject=np.nan)))
    days = NEW[["Days"]][:3]
    mean, row = (boot.predict(days, interval=interval, random=False) for interval in ("mean", "observation"))
    means = boot.marginal_means("Days", at={"Days": days.Days})
    assert_allclose(mean, means[["estimate", "lower", "upper"]])
    with pytest.warns(rj.RebjaxWarning, match="new clusters"):
        assert_allclose(row, boot.predict(days.assign(Subject=0), interval="observation"))


def test_the_effects_intervals(boot):
    table = boot.ranef_intervals().query("effect == 'Days'")
    assert_allclose(table.estimate, boot.model.ranef["Subject"].Days)
    assert list(table.cluster) == list(boot.model.ranef["Subject"].index)
    assert ((table.upper - table.lower) / 2).between(2 * 2.305, 3 * 2.305).all()  # lme4's conditional sd


def test_a_band_follows_skewed_errors():
    frame = datasets.clustered([30] * 40, sd_e=0)
    frame["y"] += np.random.default_rng(1).exponential(size=len(frame)) - 1
    boot = rj.bootstrap(rj.fit("y ~ x + (1 | g)", frame), n_resamples=2000, seed=0)
    (estimate, lower, upper), errors = boot.predict(frame[:1], interval="observation").iloc[0], np.random.default_rng(2)
    law = errors.exponential(size=10**5) - 1 + errors.normal(0, np.sqrt(1 / 30), 10**5)
    assert_allclose([lower - estimate, upper - estimate], np.quantile(law, [0.025, 0.975]), rtol=0.12)


def test_skewed_errors_are_followed_among_few_clusters_too():
    frame = datasets.clustered([200] * 6, sd_e=0)
    frame["y"] += np.random.default_rng(1).exponential(size=len(frame))
    boot = rj.bootstrap(rj.fit("y ~ x + (1 | g)", frame), n_resamples=2000, seed=0)
    band = boot.predict(frame[:1], interval="observation")
    estimate, lower, upper = band.iloc[0]
    assert_allclose([lower - estimate, upper - estimate], stats.expon.ppf([0.025, 0.975]) - 1, rtol=0.15)
    assert (band.attrs["scheme"], boot.predict(frame[:1]).attrs["scheme"]) == ("preb1", "parametric")


def test_a_run_of_cases_predicts_by_the_default_scheme():
    model, rows = datasets.small_model(), datasets.small_data()[:3]
    cases, default = (rj.bootstrap(model, scheme, 200, seed=0).predict(rows) for scheme in ("cluster", None))
    assert_allclose(cases, default)
    assert "preb1" in repr(cases)
    arrays = rj.bootstrap(rj.fit_arrays(model.y, model.X, datasets.small_data().g), n_resamples=200, seed=0)
    assert_allclose(arrays.predict((model.X[:3], rows.g)), default, rtol=1e-6)


def test_weights_scale_a_new_row_alone():
    model, rows = datasets.analysis("crossed"), datasets.factorial()[:1]
    boot = rj.bootstrap(model, "parametric", 1000, seed=0)
    heavy, light = (boot.predict(rows, interval="observation", weights=weight) for weight in (1e8, 1e-4))
    assert_allclose(heavy, boot.predict(rows), atol=0.02)
    expected = 2 * 1.97 * np.sqrt(1e4 * model.varcomp["var(Residual)"])
    assert (light.upper - light.lower).item() == pytest.approx(expected, rel=0.06)
    with pytest.raises(rj.InputError, match="a new observation needs one too"):
        boot.predict(rows, interval="observation")
    with pytest.raises(rj.InputError, match="above zero, but row 0"):
        boot.predict(rows, interval="observation", weights=0)


def test_counts():
    model, rows = datasets.analysis("poisson"), datasets.factorial()[:40:10]
    boot = rj.bootstrap(model, "parametric", 400, seed=0)
    mean, link, row = boot.predict(rows), boot.predict(rows, scale="link"), boot.predict(rows, interval="observation")
    assert_allclose(mean.estimate, model.fitted[rows.index])
    assert_allclose(mean, np.exp(link), rtol=1e-3)
    assert (row.upper - stats.poisson.ppf(0.975, mean.estimate)).isin([0, 1, 2]).all()
    herds = rj.bootstrap(datasets.model("cbpp"), n_resamples=400, seed=0)
    share = herds.predict(datasets.data("cbpp")[:4], interval="observation", weights="size")
    assert_allclose(share.upper * datasets.data("cbpp")["size"][:4] % 1, 0, atol=1e-12)


def test_mistakes(boot):
    with pytest.raises(rj.InputError, match="'observation' \\(R's prediction\\)"):
        boot.predict(NEW, interval="prediction")
    with pytest.raises(rj.InputError, match="pass random=False"):
        boot.predict(NEW[["Days"]])
    with pytest.raises(rj.InputError, match="weights go with"):
        boot.predict(NEW, weights=2)
    assert boot.predict(NEW[3:], interval="observation").isna().all(axis=None)


@pytest.mark.parametrize("scheme", ["parametric", None])
def test_a_new_cluster_among_few_gets_the_exact_t_band(scheme):
    """The clusters' means are all but exact, and so a normal sample of four."""
    frame = datasets.clustered([5] * 4, sd_e=0.001).eval("y = y - 2 * x")
    boot, means = (
        rj.bootstrap(rj.fit("y ~ 1 + (1 | g)", frame), scheme, 20_000, seed=0),
        frame.groupby("g").y.mean(),
    )
    estimate, lower, upper = boot.predict(frame[:1], interval="observation", random=False).iloc[0]
    assert_allclose([estimate - lower, upper - estimate], stats.t.ppf(0.975, 3) * means.std() * 1.25**0.5, rtol=0.03)


@pytest.mark.parametrize("interval", ["mean", "observation"])
def test_a_new_clusters_band_is_not_shortened_by_one_noisy_effect(interval):
    """Two close rows give one cluster a wild slope, which takes up most of the pool's variance."""
    generator, frame = np.random.default_rng(3), datasets.clustered([2] + [20] * 59, sd_e=0.3)
    frame.loc[:1, "x"] = 0, 0.02
    intercepts, slopes = generator.normal(size=(2, 60))[:, pd.factorize(frame.g)[0]]
    frame["y"] = intercepts + slopes * frame.x + generator.normal(0, 0.3, len(frame))
    frame.loc[1, "y"] += 1
    model, row = rj.fit("y ~ x + (x | g)", frame), pd.DataFrame({"x": [3.0], "g": [-1]})
    with pytest.warns(rj.RebjaxWarning, match="new clusters"):
        estimate, lower, upper = rj.bootstrap(model, n_resamples=1000, seed=0).predict(row, interval=interval).iloc[0]
    a, b, both, _ = model.varcomp
    assert min(estimate - lower, upper - estimate) > 1.96 * np.sqrt(a + 9 * b + 6 * both)


def test_a_variance_of_zero_among_few_clusters_does_not_claim_that_the_effects_are_known():
    """The clusters of an arm have one mean. Such data are no surprise if the effects vary as much as a mean error."""
    frame = datasets.clustered([5] * 6)
    frame = frame.assign(arm=pd.factorize(frame.g)[0] // 2, y=frame.y - frame.groupby("g").y.transform("mean"))
    model = rj.fit("y ~ C(arm) + (1 | g)", frame)
    assert model.varcomp.iloc[0] == 0
    boot, of_a_mean = rj.bootstrap(model, n_resamples=4000, seed=0), np.sqrt(model.varcomp["var(Residual)"] / 5)
    usual, wide = ((table.upper - table.lower) / 2 for table in (boot.ranef_intervals(level=at) for at in (0.95, 0.99)))
    assert (usual > 1.96 * of_a_mean * 0.5**0.5).all()  # the conditional interval, were that the variance
    # Three arms of two clusters leave three degrees of freedom.
    assert_allclose(wide / usual, stats.t.ppf(0.995, 3) / stats.t.ppf(0.975, 3), rtol=0.15)
