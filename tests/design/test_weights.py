"""What `weights=` takes and refuses, and what it means for a fit."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rebjax as rj

FORMULA = "y ~ x + (1 | g)"
FRAME = datasets.small_data().assign(w=np.linspace(1, 50, 72)).rename(index=lambda k: k + 100)
WEIGHTED = [name for name, entry in datasets.CROSSED_OR_WEIGHTED.items() if entry[3]]


@pytest.mark.parametrize(
    "weights",
    [
        FRAME.w.to_numpy(),
        FRAME.w.tolist(),
        FRAME.w[::-1],
        FRAME.w.reset_index(drop=True),
        pl.Series(FRAME.w.to_numpy()),
    ],
    ids=["array", "list", "by label", "by position", "Polars"],
)
def test_every_form_gives_the_fit_of_the_column(weights):
    model = rj.fit(FORMULA, FRAME, weights=weights)
    pd.testing.assert_series_equal(model.params, rj.fit(FORMULA, FRAME, weights="w").params)
    pd.testing.assert_series_equal(model.weights, FRAME.w.rename("weight"))


def test_a_series_whose_labels_may_be_meant_as_positions_gets_a_warning():
    frame = FRAME.reset_index(drop=True)
    with pytest.warns(rj.RebjaxWarning, match="by their labels"):
        assert_allclose(rj.fit(FORMULA, frame[::-1], weights=frame.w).weights, frame.w[::-1])


def test_fit_arrays_takes_them():
    model = rj.fit(FORMULA, FRAME, weights="w")
    assert_allclose(rj.fit_arrays(FRAME.y, model.X, FRAME.g, weights=FRAME.w).params, model.params)
    assert datasets.small_model().weights is None


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (FRAME.w.mask(FRAME.index == 107, -1), "negative in 1 row.*row 107"),
        (FRAME.w.mask(FRAME.index >= 170, np.inf), "infinite in 2 row.*row 170"),
        (FRAME.w.mask(FRAME.index == 103, 1e-20), "1e-20 at row 103"),
        (0 * FRAME.w, "every row has a weight of zero"),
        (np.full(72, np.nan), "every row has a missing value"),
        ([1.0] * 7 + ["heavy"] * 65, "must be numbers, but row 107 has 'heavy'"),
        (FRAME.w.rename({100: 0}), "labels are not those"),
        (np.arange(72).astype("datetime64[D]"), "must be numbers"),
        (np.ones(71), "each of the data's 72 rows"),
        (np.ones((72, 2)), "each of the data's 72 rows"),
        (2.0, "each of the data's 72 rows"),
        ("W", "no column 'W'. Did you mean 'w'"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(rj.DataError, match=message):
        rj.fit(FORMULA, FRAME, weights=weights)


def test_missing_and_zero_weights_drop_their_rows():
    weights = FRAME.w.mask(FRAME.index < 103, 0).mask(FRAME.index == 110)
    with pytest.warns(rj.RebjaxWarning, match="Dropped 4 of 72 rows.*the weights in 1, zero weights in 3"):
        model = rj.fit(FORMULA, FRAME, weights=weights)
    assert_allclose(model.params, rj.fit(FORMULA, FRAME[weights > 0], weights="w").params)
    assert (model.n_dropped, len(model.ranef["g"])) == (4, 10)
    assert "4 row(s) with missing values or zero weights" in model.summary()


@pytest.mark.parametrize("name", WEIGHTED)
@given(power=st.integers(-100, 100))
def test_a_constant_multiple_changes_only_the_residual_variance(name, power):
    (_, formula, correlation, _), frame, base = (
        datasets.CROSSED_OR_WEIGHTED[name],
        datasets.data(name),
        datasets.model(name),
    )
    model = rj.fit(formula, frame, correlation=correlation, weights=frame.w * 3.0**power)
    assert_allclose(model.params / np.where(base.params.index == "var(Residual)", 3.0**power, 1), base.params, 1e-5)
    assert_allclose([model.loglik, *model.se, *model.fitted], [base.loglik, *base.se, *base.fitted], 1e-6, 1e-7)
    assert_allclose(model.residuals("normalized"), base.residuals("normalized"), atol=1e-6)


def test_equal_weights_give_the_unweighted_fit_and_its_draws():
    model, plain = rj.fit(FORMULA, datasets.small_data(), weights=[4] * 72), datasets.small_model()
    replicates = [rj.bootstrap(one, "preb1", 20, seed=0).replicates for one in (model, plain)]
    assert_allclose(replicates[0], replicates[1] * [1, 1, 1, 4], rtol=1e-9)
    assert model.loglik == pytest.approx(plain.loglik)


def test_a_mean_of_n_rows_weighs_n():
    """With the variances known, generalised least squares on the means is that on their rows."""
    model = rj.fit(FORMULA, FRAME.assign(w=np.arange(72) % 4 + 1), weights="w")
    rows = np.repeat(np.arange(72), model.weights.astype(int))
    X, y, g = model.X.to_numpy()[rows], model.y.to_numpy()[rows], FRAME.g.to_numpy()[rows]
    P = np.linalg.inv(model.varcomp.iloc[0] * np.equal.outer(g, g) + model.varcomp.iloc[1] * np.eye(len(g)))
    assert_allclose(model.vcov, np.linalg.inv(X.T @ P @ X))
    assert_allclose(model.fixef, model.vcov @ X.T @ P @ y)
    assert_allclose(model.residuals("pearson"), model.residuals() * np.sqrt(model.weights / model.varcomp.iloc[1]))


def test_models_are_compared_only_under_the_same_weights():
    with pytest.raises(rj.InputError, match="same weights"):
        rj.compare(rj.fit("y ~ 1 + (1 | g)", FRAME), rj.fit(FORMULA, FRAME, weights="w"))
