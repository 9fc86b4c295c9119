"""Refits against a dense oracle and against lme4."""

import datasets
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rebjax as rj


def test_global_optimum_on_hundreds_of_very_unbalanced_designs():
    """Each pattern of sizes compiles once; the covariates, the criterion's optimum and the responses all vary."""
    generator, n_bimodal, n_boundary = np.random.default_rng(0), 0, 0
    patterns = [[1, 1, 1, 2, 25], [1, 1, 14, 15], [1, 1, 1, 1, 1, 2, 3, 20], [2, 2, 9], [1, 1, 1, 1, 12, 12]]
    for number in range(300):
        sizes, reml = patterns[number % 5], bool(number % 2)
        groups = np.repeat(np.arange(len(sizes)), sizes)
        # A covariate that varies mostly between clusters is the usual source of a second maximum.
        x = generator.normal(size=len(sizes))[groups] + 10 ** generator.uniform(-1.5, 0.5) * generator.normal(
            size=len(groups)
        )
        X = np.column_stack([np.ones(len(groups)), x])
        effects = 10 ** generator.uniform(-1, 1, (2, 1)) * generator.standard_t(2, size=(2, len(sizes)))
        Y = effects[:, groups] + generator.normal(size=(2, len(groups)))
        model = rj.fit_arrays(Y[0], X, groups, reml=reml)
        refits = rj.refit(model, Y)
        assert_allclose(refits.params.iloc[0], model.params, rtol=1e-7, atol=1e-12)
        params, loglik, n_maxima = oracle.intercept_fit(Y[1], X, groups, reml)
        assert refits.loglik[1] == pytest.approx(loglik, abs=1e-7)
        assert_allclose(refits.params.iloc[1], params, rtol=2e-4, atol=1e-5)
        assert (refits.status[1] == "singular") == (refits.params.iloc[1, -2] == 0)
        n_bimodal += n_maxima > 1
        n_boundary += refits.status[1] == "singular"
    assert n_bimodal >= 10
    assert n_boundary >= 20


@pytest.mark.parametrize("ratio", [0, 1e-4, 1, 1e4, 1e8])
def test_balanced_data_give_the_anova_estimates(ratio):
    generator, groups = np.random.default_rng(1), np.repeat(np.arange(8), 5)
    Y = np.sqrt(ratio) * generator.normal(size=(50, 8, 1)) + generator.normal(size=(50, 8, 5))
    within, between = Y.var(axis=2, ddof=1).mean(axis=1), 5 * Y.mean(axis=2).var(axis=1, ddof=1)
    Y = Y.reshape(50, -1)
    var_e = np.where(between > within, within, Y.var(axis=1, ddof=1))
    refits = rj.refit(rj.fit_arrays(Y[0], np.ones(40), groups), Y)
    assert_allclose(refits.params.iloc[:, 1:], np.column_stack([np.maximum(between - within, 0) / 5, var_e]), rtol=1e-8)


def test_huge_ratio_with_unequal_clusters_and_a_covariate():
    """The variances tend to those of the within-cluster regression, and the slope is GLS at their ratio."""
    frame = datasets.clustered(datasets.small_data().groupby("g").size(), sd_u=1e4)
    within = frame[["x", "y"]] - frame.groupby("g")[["x", "y"]].transform("mean")
    slope = within.x @ within.y / (within.x @ within.x)
    var_e = ((within.y - slope * within.x) ** 2).sum() / (len(frame) - 13)
    var_u = (frame.y - slope * frame.x).groupby(frame.g).mean().var()
    means = frame.groupby("g")[["x", "y"]].mean().apply(lambda column: column - column.mean())
    slope = (within.x @ within.y / var_e + means.x @ means.y / var_u) / (
        within.x @ within.x / var_e + means.x @ means.x / var_u
    )
    model = rj.fit("y ~ x + (1 | g)", frame)
    assert_allclose(model.params.iloc[1:], [slope, var_u, var_e], rtol=1e-6)
    for scheme in ("preb1", "cluster"):
        assert (rj.bootstrap(model, scheme, 200, seed=0).status == "ok").all()


@pytest.mark.parametrize("name", ["sleep_slope", "dialyzer"])
def test_refits_are_never_worse_than_fresh_lmer_fits(name):
    Y = datasets.parametric_responses(name, oracle.REFERENCE["fits"][f"{name}/reml"])
    gain = rj.refit(datasets.model(name), Y).loglik - oracle.REFERENCE["refits"][name]
    assert gain.notna().all()
    assert gain.min() > -1e-6
    assert abs(gain.median()) < 1e-6


@pytest.mark.parametrize(
    "name", ["sleep_slope", "dialyzer", "machines", "pastes", "exam_slope", "four_levels", "ovary", "sleep_ar1"]
)
def test_under_one_in_a_thousand_replicates_fails(name, optimised):
    assert rj.bootstrap(datasets.model(name), "parametric", 3000, seed=0).n_failed < 3


def test_singular_nested_fits_are_exactly_zero():
    boot = rj.bootstrap(datasets.model("pastes"), "parametric", 500, seed=0)
    is_zero = (boot.replicates.iloc[:, 1:3] == 0).any(axis=1)
    assert is_zero.sum() > 50
    assert (is_zero == (boot.status == "singular")).all()


def test_slope_on_a_calendar_year():
    centred = datasets.model("sleep_slope")
    model = rj.fit("Reaction ~ year + (year | Subject)", datasets.data("sleep_slope").eval("year = Days + 2000"))
    assert model.loglik == pytest.approx(centred.loglik, abs=1e-7)
    var_0, var_1, cov, var_e = centred.varcomp
    assert_allclose(model.varcomp, [var_0 - 4000 * cov + 4e6 * var_1, var_1, cov - 2000 * var_1, var_e], rtol=1e-6)
    slopes = [rj.bootstrap(m, "parametric", 100, seed=0).replicates.iloc[:, [1, 3, 5]] for m in (model, centred)]
    assert_allclose(*slopes, rtol=1e-4, atol=1e-4)


def test_clusters_with_fewer_rows_than_effects():
    from scipy.optimize import minimize

    frame = datasets.small_data()
    frame["y"] += np.sin(3 * frame.g) * frame.w
    model = rj.fit("y ~ x + (x + w | g)", frame)
    design = model._problem.design

    def loss(theta):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = theta
        G = factor @ factor.T
        return -oracle.profile(
            design.y, design.X, oracle.covariance(design, [*np.diag(G), *G[np.triu_indices(3, 1)], 1]), True
        )[0]

    assert model.loglik == pytest.approx(-minimize(loss, [1, 0, 1, 0, 0, 1]).fun, abs=1e-5)
    assert rj.bootstrap(model, "preb1", 300, seed=0).n_failed == 0


def test_wide_designs():
    generator, groups = np.random.default_rng(0), np.repeat(np.arange(30), np.arange(30) % 12 + 6)
    X = np.column_stack([np.ones(len(groups)), generator.normal(size=(len(groups), 199))])
    y = X @ generator.normal(size=200) + generator.normal(size=30)[groups] + generator.normal(size=len(groups))
    model = rj.fit_arrays(y, X, groups)
    assert_allclose(model.params, oracle.intercept_fit(y, X, groups)[0], rtol=1e-5, atol=1e-6)
    boot = rj.bootstrap(model, "generalized_cluster", 2, seed=0, batch_size=2, statistic=lambda r: r.weights[::20])
    assert (boot.status == "ok").all()


def test_designs_too_large_to_diagonalise_use_the_general_solver(monkeypatch):
    expected = datasets.small_model()
    monkeypatch.setattr("rebjax.models.intercept.spectrum._MAX_CONTRASTS", 0)
    model = rj.fit("y ~ x + (1 | g)", datasets.small_data())
    assert type(model._problem.model) is not type(expected._problem.model)
    assert_allclose(*(rj.bootstrap(m, "preb1", 50, seed=0).replicates for m in (model, expected)), atol=1e-5)


def test_refit_reports_responses_without_variance_and_refuses_bad_tensors():
    model, y = datasets.small_model(), datasets.small_data().y.to_numpy()
    with pytest.warns(rj.RebjaxWarning, match="1 of 3 refits failed"):
        refits = rj.refit(model, [y, np.full(len(y), 2.0), 1e6 * y + 1e9])
    assert list(refits.status) == ["ok", "not_converged", "ok"]
    assert refits.params.iloc[1].isna().all()
    assert_allclose(refits.params.iloc[2], model.params * [1e6, 1e6, 1e12, 1e12] + [1e9, 0, 0, 0], rtol=1e-9)
    with pytest.raises(rj.DataError, match="Transpose"):
        rj.refit(model, np.column_stack([y, y]))
    with pytest.raises(rj.DataError, match=r"Y\[0, 3\] is nan"):
        rj.refit(model, np.where(np.arange(len(y)) == 3, np.nan, y))


@pytest.mark.parametrize("name", ["sleep", "sleep_slope", "pastes", "orthodont_ar1", "ovary"])
def test_sandwich_and_information_match_dense_algebra(name):
    model = datasets.model(name)
    problem, block = model._problem, slice(len(model.fixef), None)
    information = oracle.information(problem.design, model.varcomp, reml="ar1" not in model.params)
    inverse = problem.units.covariance(problem.inverse_information, block)
    assert_allclose(inverse, np.linalg.inv(information), rtol=1e-5, atol=1e-14)  # some entries are exactly zero
    assert_allclose(
        problem.units.covariance(problem.studentizing.sandwich[..., 0], block),
        oracle.sandwich(problem.design, problem.params),
        rtol=1e-5,
    )


@given(st.randoms(use_true_random=False))
def test_row_order_changes_neither_the_fit_nor_the_bootstrap(random):
    frame, expected = datasets.small_data(), datasets.small_model()
    order = random.sample(range(len(frame)), len(frame))
    model = rj.fit("y ~ x + (1 | g)", frame.iloc[order])
    assert_allclose(model.params, expected.params, rtol=1e-10)
    assert_allclose(model.fitted, expected.fitted.iloc[order], rtol=1e-9)
    assert_allclose(
        rj.resample(model, "preb1", 3, seed=0), rj.resample(expected, "preb1", 3, seed=0)[:, order], rtol=1e-8
    )


@pytest.mark.filterwarnings("ignore:.*labels that differ only by")
@given(
    st.one_of(
        st.lists(labels, min_size=12, max_size=12, unique=True)
        for labels in (
            st.text("ab 07:\u00e9"),
            st.integers(-(2**62), 2**62),
            st.dates(),
            st.integers(0, 9) | st.text("xyz"),
        )
    )
)
def test_labels_do_not_matter(labels):
    frame, expected = datasets.small_data(), datasets.small_model()
    model = rj.fit("y ~ x + (1 | g)", frame.assign(g=pd.Series([labels[k] for k in frame.g])))
    assert_allclose(model.params, expected.params, rtol=1e-10)
    assert_allclose(model.ranef["g"].loc[labels], expected.ranef["g"], rtol=1e-8)


@given(st.integers(-12, 12), st.integers(-12, 12), st.floats(-1e4, 1e4), st.sampled_from(["sleep", "sleep_slope"]))
def test_units_do_not_matter(y_power, x_power, origin, name):
    a, b, frame, expected = 10.0**y_power, 10.0**x_power, datasets.data(name), datasets.model(name)
    model = rj.fit(expected.formula, frame.assign(Reaction=a * (frame.Reaction + origin), Days=b * frame.Days))
    units = [
        a ** (1 + ("(" in term)) / b ** (term.count("Days") * (1 + term.startswith("var")))
        for term in model.params.index
    ]
    assert_allclose(model.params / units, expected.params + origin * (expected.params.index == "Intercept"), rtol=1e-5)
