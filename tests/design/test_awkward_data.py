"""Data that breaks other packages, in every model class: each must give what its tidy twin gives."""

import datasets
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebjax as rj

# random terms, correlation, scheme
CLASSES = {
    "intercept": ("(1 | g)", None, "preb1"),
    "cases": ("(1 | g)", None, "two_stage"),
    "slope": ("(w || g)", None, "cgr"),
    "nested": ("(1 | g/h)", None, "cluster"),
    "ar1": ("(1 | g)", rj.AR1(order="t"), "parametric"),
}
every_class = pytest.mark.parametrize("kind", CLASSES)


def tidy():
    frame = datasets.small_data()
    frame = frame.assign(t=frame.groupby("g").cumcount(), h=frame.index % 2, f=np.array(list("abc"))[frame.index % 3])
    return frame.assign(y=frame.y + np.sin(5 * frame.g) * frame.w + np.cos(frame.g * (frame.h + 2)))


def run(kind, frame, fixed="y ~ x"):
    terms, correlation, scheme = CLASSES[kind]
    model = rj.fit(f"{fixed} + {terms}", frame, correlation=correlation)
    return model, np.vstack([model.params, rj.bootstrap(model, scheme, 30, seed=0).replicates])


def assert_same(values, expected):
    assert_allclose(values, expected, rtol=1e-5, atol=1e-6)


@every_class
def test_missing_values_nullable_dtypes_and_a_duplicated_index(kind):
    frame = tidy()
    holes = frame.iloc[[30, 31, 32, 33]].convert_dtypes().assign(t=[50, 51, 52, 53])
    for row, column in enumerate(["y", "x", "g", "h" if kind == "nested" else "y"]):
        holes.iloc[row, holes.columns.get_loc(column)] = pd.NA
    messy = pd.concat([holes[:2], frame.convert_dtypes(), holes[2:]]).assign(unused=np.nan)
    messy.index = np.arange(len(messy)) // 3
    with pytest.warns(rj.RebjaxWarning, match="Dropped 4 of 76 rows.*'g' in 1") as caught:
        model, values = run(kind, messy)
    assert len(caught) == 1
    assert_same(values, run(kind, frame)[1])
    assert (model.nobs, model.n_dropped) == (72, 4)
    assert list(model.fitted.index) == list(messy.index[2:-2])


@every_class
def test_transformed_terms_and_offsets(kind):
    frame = tidy().assign(rain=lambda d: np.exp(d.y + 3 * d.t), size=lambda d: np.exp(d.x))
    model, values = run(kind, frame, "log(rain) ~ log(size) + offset(3 * t)")
    plain, expected = run(kind, frame)
    assert_same(values, expected)
    assert_same(model.predict(frame[::5]), (plain.fitted + 3 * frame.t)[::5])


def test_offsets_in_tests_and_in_the_response_tensor():
    frame = tidy().eval("shifted = y + 3 * t")
    pairs = [
        [rj.fit(f"{left} ~ {right} + (1 | g)", frame) for right in (f"1{offset}", f"w{offset}")]
        for left, offset in [("y", ""), ("shifted", " + offset(3 * t)")]
    ]
    assert_same(*(rj.coef_test(full, n_resamples=99, seed=0) for _, full in pairs))
    assert_same(*(rj.compare(*pair, n_resamples=99, seed=0).null_distribution for pair in pairs))
    plain, shifted = (rj.resample(full, "preb1", 3, seed=0) for _, full in pairs)
    assert_same(shifted, plain + 3 * frame.t.to_numpy())


def test_poly_and_scale_keep_their_training_values_on_new_data():
    frame = tidy().rename(columns={"x": "x.1"})
    new = pd.DataFrame({"x.1": [0.2, 5.0], "w": [3.0, 3.0], "f": ["c", "c"], "g": [4, 7]})
    stateful = rj.fit("y ~ poly(x.1, 2) + scale(w) + f + (1 | g)", frame)
    plain = rj.fit("y ~ x.1 + I(x.1^2) + w + f + (1 | g)", frame)
    assert_same(stateful.predict(new), plain.predict(new))
    assert_same(stateful.predict(new[:1]), plain.predict(new)[:1])
    means = [
        rj.bootstrap(m, "cluster", 20, seed=0).derive(rj.predicted_means(m, new)).replicates.iloc[:, -2:]
        for m in (stateful, plain)
    ]
    assert_same(*means)
    with pytest.raises(rj.DataError, match="never saw: 'z'"):
        plain.predict(new.assign(f="z"))


def test_an_empty_interaction_cell():
    frame = tidy().assign(k=lambda d: np.where((d.h == 1) & (d.f != "c"), "v", "u"))
    with pytest.warns(rj.RebjaxWarning, match=r"aliased.*f\[T.c\]:k\[T.v\]"):
        model = rj.fit("y ~ f * k + (1 | g)", frame)
    cells = pd.get_dummies(frame.f + frame.k).to_numpy(float)
    assert_same(model.varcomp, oracle.intercept_fit(frame.y.to_numpy(), cells, frame.g.to_numpy())[0][-2:])
    assert_same(model.predict(frame), model.fitted)
    with pytest.warns(rj.RebjaxWarning, match="empty interaction cell"):
        model.predict(frame.assign(k="v"))


@every_class
def test_unused_levels_dates_as_labels_and_permuted_rows(kind):
    frame = tidy()
    awkward = frame.assign(
        g=pd.Timestamp("2020-02-27", tz="UTC") + pd.to_timedelta(frame.g, "D"),
        h=pd.Categorical(frame.h, [7, 0, 1]),
        x=frame.x.astype(object),
    )
    model, values = run(kind, awkward.sample(frac=1, random_state=0))
    assert_same(values, run(kind, frame)[1])
    assert model.ranef["g"].index[3] == pd.Timestamp("2020-03-01", tz="UTC")
    assert_same(model.predict(awkward), model.fitted.sort_index())


def test_unused_levels_of_a_fixed_factor():
    frame = tidy()
    model = rj.fit("y ~ f + (1 | g)", frame.assign(f=pd.Categorical(frame.f, list("zabyc"))))
    pd.testing.assert_series_equal(model.params, rj.fit("y ~ f + (1 | g)", frame).params)


def test_permuted_random_terms():
    first, second = (
        rj.fit(f"y ~ {terms}", tidy())
        for terms in ("x + (1 | g) + (0 + w | g) + (1 | g:h)", "(1 | g:h) + (0 + w | g) + x + (1 | g)")
    )
    pd.testing.assert_series_equal(first.params, second.params)
    assert_same(*(rj.bootstrap(model, "cgr", 20, seed=0).replicates for model in (first, second)))


@every_class
def test_responses_near_1e12_and_timestamps_as_covariates(kind):
    frame = tidy().assign(y=lambda d: (64 * d.y).round() / 64, x=lambda d: (1024 * d.x).round())
    start = pd.Timestamp("2024-01-01")
    _, values = run(kind, frame.assign(y=frame.y + 1e12, x=start + pd.to_timedelta(frame.x, "s")))
    _, expected = run(kind, frame)
    assert_same(
        values[:, 1:] * [1024, 1, 1, 1][: values.shape[1] - 1], expected[:, 1:] * [1024, 1, 1, 1][: values.shape[1] - 1]
    )
    assert_allclose(values[:, 0], expected[:, 0] + 1e12 - expected[:, 1] * start.timestamp(), rtol=1e-10)


@pytest.mark.parametrize("n_clusters", [3, 6])
def test_very_few_clusters(n_clusters):
    frame = datasets.clustered([4, 6, 9] * (n_clusters // 3), sd_u=1)
    model = rj.fit("y ~ x + (1 | g)", frame)
    for scheme in ("preb1", "wild"):
        boot, Y = rj.bootstrap(model, scheme, 300, seed=0), rj.resample(model, scheme, 5, seed=0)
        expected = [oracle.intercept_fit(y, model.X.to_numpy(), frame.g.to_numpy())[0] for y in Y]
        assert_allclose(boot.replicates[:5], expected, rtol=1e-5, atol=1e-6)
    cluster = rj.bootstrap(model, "cluster", 300, seed=0)
    assert len(cluster.replicates.round(8).drop_duplicates()) == 10 or n_clusters > 3  # the multisets of three
    assert cluster.confint(method="bca").notna().all(axis=None)


@pytest.mark.parametrize("scheme", ["preb1", "preb2", "reb1_adj", "cgr", "parametric", "cluster"])
def test_a_fitted_variance_of_zero(scheme):
    model = datasets.model("dyestuff2")
    boot = rj.bootstrap(model, scheme, 500, seed=0)
    assert boot.n_failed == 0
    for method in ("percentile", "basic", "normal", "shortest") + ("bca", "studentized", "double") * (
        scheme == "preb1"
    ):
        table = boot.confint(method=method, n_inner=20)
        assert table[["lower", "upper"]].notna().all(axis=None)
        assert table.lower.iloc[1] == 0
    if scheme == "cgr":  # a pool of zeros: the responses are the fitted mean plus residuals alone
        residuals = model.residuals() * np.sqrt(30 / 29)
        assert (
            np.abs(rj.resample(model, scheme, 5, seed=0)[..., None] - model.fixef.item() - residuals.to_numpy())
            .min(axis=-1)
            .max()
            < 1e-9
        )


def test_a_singular_slope_covariance_is_resampled_as_it_is():
    model = rj.fit("y ~ x + (w | g)", datasets.small_data())
    assert model.singular
    V = oracle.covariance(model._problem.design, model.varcomp)
    for scheme in ("cgr", "preb1", "parametric"):
        assert np.abs(np.cov(rj.resample(model, scheme, 60_000, seed=0).T) - V).max() < 0.05 * V.max()
