"""Fits against lme4 and nlme, and the rest of `Fit`."""

import datasets
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebjax as rj


@pytest.mark.parametrize("key", oracle.REFERENCE["fits"])
def test_fit_agrees_with_r(key):
    name, criterion = key.split("/")
    model, expected = (datasets.model(name, criterion == "reml"), oracle.REFERENCE["fits"][key])
    tolerance = 1e-5 if name in datasets.INTERCEPT_MODELS else 1e-3
    assert expected["loglik"] - 1e-6 <= model.loglik <= expected["loglik"] + tolerance / 10
    assert_allclose(model.fixef, expected["beta"], rtol=tolerance)
    assert_allclose(model.se, expected["se"], rtol=tolerance)
    assert_allclose(model.varcomp["var(Residual)"], expected["sigma"] ** 2, rtol=tolerance)
    if "ar1" in expected:
        assert_allclose(model.params["ar1"], expected["ar1"], rtol=tolerance)

    for k, (group, effects) in enumerate(model.ranef.items()):
        theirs = ":".join(reversed(group.split(":")))  # lme4 writes b:a for a/b
        blocks = [np.array(c) for key, c in expected["covariances"].items() if key.split(".")[0] == theirs]
        ours = model._problem.parameters.covariance(model.params.to_numpy(), k)
        for span, block in zip(model._problem.design.levels[k].spans, blocks, strict=True):
            assert_allclose(ours[span, span], block, rtol=tolerance, atol=1e-6 * expected["sigma"] ** 2)
        labels = expected["ranef"][theirs]["labels"]
        labels = [":".join(reversed(label.split(":"))) for label in labels] if ":" in group else labels
        blups = effects.set_axis(effects.index.astype(str)).loc[labels]
        assert_allclose(blups, expected["ranef"][theirs]["values"], atol=tolerance * expected["sigma"])


def test_known_answers():
    assert_allclose(datasets.model("oman").varcomp, [0.2737032, 1.8558029], rtol=1e-6)
    jsp = datasets.model("jsp728")
    assert list(jsp.fixef.index) == ["Intercept", "mathAge8", "gender[T.M]", "class[T.nonmanual]"]
    assert_allclose(jsp.fixef, [14.1577509, 0.6388895, -0.3571922, 0.7200815], rtol=1e-6)
    assert_allclose(jsp.se, [0.73344, 0.025445, 0.34009, 0.38697], rtol=3e-5)
    assert -2 * datasets.model("beetles").loglik == pytest.approx(3893.268, abs=5e-4)


def test_known_answers_of_crossed_models():
    penicillin = datasets.model("penicillin")
    assert -2 * penicillin.loglik == pytest.approx(330.86059, abs=5e-6)
    assert_allclose(penicillin.varcomp[:2], [3.730918, 0.716908], atol=5e-7)
    assert -2 * datasets.model("insteval").loglik == pytest.approx(237743.583, abs=5e-4)


def test_boundary_is_exactly_zero():
    model = datasets.model("dyestuff2")
    assert model.singular
    assert model.varcomp["var(Intercept | Batch)"] == 0
    assert (model.ranef["Batch"] == 0).all(axis=None)
    assert "singular" in model.summary()
    assert not datasets.model("dyestuff").singular


def test_parameter_names():
    assert list(datasets.model("sleep_slope").varcomp.index) == [
        "var(Intercept | Subject)",
        "var(Days | Subject)",
        "cov(Intercept, Days | Subject)",
        "var(Residual)",
    ]
    assert "var(Intercept | Worker:Machine)" in datasets.model("machines").params
    assert list(datasets.model("ovary").params.index[-2:]) == ["var(Residual)", "ar1"]


def test_summary_reads_like_lme4():
    text = datasets.model("sleep_slope").summary()
    for part in ["REML criterion at convergence: 1743.628", "-3.9536", "Subject   Intercept  612.09", " 0.07"]:
        assert part in text
    assert "Number of obs: 180, groups: Subject, 18" in text
    assert "AIC 1763.939" in datasets.model("sleep_slope", False).summary()


@pytest.mark.parametrize("name", ["sleep", "four_levels", "ovary"])
def test_fitted_values_and_residuals_match_dense_algebra(name):
    model = datasets.model(name)
    design, V = model._problem.design, oracle.covariance(model._problem.design, model.varcomp)
    marginal = design.y - design.X @ model.fixef
    no_errors = model.varcomp.mask(model.varcomp.index == "var(Residual)", 0)
    effects = oracle.covariance(design, no_errors) @ np.linalg.solve(V, marginal)
    assert_allclose(model.residuals("marginal"), marginal, atol=1e-8)
    assert_allclose(model.residuals(), marginal - effects, atol=1e-8)
    assert_allclose(model.fitted + model.residuals(), model.y)
    assert_allclose(model.vcov, np.linalg.inv(design.X.T @ np.linalg.solve(V, design.X)), rtol=1e-7, atol=1e-10)
    root = np.linalg.cholesky(V - oracle.covariance(design, no_errors))
    assert_allclose(model.residuals("normalized"), np.linalg.solve(root, marginal - effects), atol=1e-8)
    assert_allclose(model.predict(datasets.data(name)), model.fitted)


def test_predict_for_new_clusters_and_missing_values():
    model = datasets.model("sleep_slope")
    new = pd.DataFrame({"Days": [2, 2, np.nan], "Subject": [308, 999, 308]}, index=list("abc"))
    with pytest.warns(rj.RebjaxWarning, match="new clusters of 'Subject'"):
        predicted = model.predict(new)
    average = model.fixef @ [1, 2]
    assert_allclose(predicted, [average + model.ranef["Subject"].loc[308] @ [1, 2], average, np.nan])
    assert list(predicted.index) == list("abc")
    with pytest.raises(rj.InputError, match="random=False"):
        model.predict(new[["Days"]])


def test_fit_arrays_matches_the_formula():
    import jax.numpy as jnp

    frame, expected = datasets.small_data(), datasets.small_model()
    X = np.column_stack([np.ones(len(frame)), frame.x])
    model = rj.fit_arrays(frame.y.to_numpy(), X, jnp.asarray(frame.g.to_numpy()))
    assert_allclose(model.params, expected.params)
    assert_allclose(model.predict((X, frame.g)), expected.fitted)
    with pytest.raises(rj.DataError, match="equally long"):
        rj.fit_arrays(frame.y[:-1], X, frame.g)


def test_results_are_copies_and_global_precision_is_untouched():
    import jax

    model = datasets.small_model()
    params, effects = model.params, model.ranef["g"]
    params.iloc[0] = effects.iloc[0, 0] = 1e9
    assert model.params.iloc[0] != 1e9
    assert model.ranef["g"].iloc[0, 0] != 1e9
    assert not jax.config.jax_enable_x64


def test_html_is_escaped():
    frame = datasets.small_data().rename(columns={"x": "<b>x"})
    model = rj.fit("y ~ `<b>x` + (1 | g)", frame)
    boot = rj.bootstrap(model, n_resamples=20, seed=0)
    for result in (model, model.summary(), boot, rj.refit(model, frame.y)):
        assert "&lt;b&gt;x" in result._repr_html_()
        assert "<b>x" not in result._repr_html_()
        assert "<b>x" in repr(result)
