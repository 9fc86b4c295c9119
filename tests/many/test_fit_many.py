"""Each of many responses gets the fit that `fit` gives it, whatever rows and weights it has."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pytest
from every_class import ALL, data, fit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rebjax as rj

FORMULA = "~ x + arm + (1 | g)"
pytestmark = pytest.mark.filterwarnings(
    "ignore:Dropped .* rows", "ignore:.* unevenly spaced", "ignore:The response is overdisp"
)


def responses():
    """Of very different sizes and variances. Two lack rows, and one of those a whole site."""
    generator, y = np.random.default_rng(0), data()["y"]
    noise = generator.normal(size=(4, 180))
    Y = pd.DataFrame({"same": y, "tiny": 1e-12 * (y + noise[0]), "flat": 30 + noise[1], "gaps": y + 3 * noise[2]})
    Y["gaps"] = Y["gaps"].mask(generator.random(180) < 0.15)
    return Y.assign(no_site=(1e4 * (y + noise[3])).mask(data()["site"] == 2))


def assert_same_fit(fits, name, model):
    assert fits.loglik[name] == pytest.approx(model.loglik, abs=2e-5)
    assert_allclose(fits.se.loc[name], model.se, rtol=1e-3)
    assert (np.abs(fits.params.loc[name][model.se.index] - model.fixef) < 1e-3 * model.se).all()
    variances = fits.params.loc[name][model.varcomp.index]
    assert_allclose(variances, model.varcomp, rtol=5e-3, atol=1e-4 * model.varcomp.filter(like="var(").sum())
    assert (fits.status[name] == "singular") == model.singular
    assert fits.nobs[name] == model.nobs


@pytest.mark.parametrize("kind", ALL)
def test_every_model_class(kind):
    Y, (random, options, _) = responses(), ALL[kind]
    if "sampling_variance" in options:  # which fixes the response's units
        Y["no_site"] /= 1e4
    fits = rj.fit_many(Y, f"~ x + arm + {random}", data(), **options)
    for name in Y:
        assert_same_fit(fits, name, fit(kind, frame=data().assign(y=Y[name])))


def test_a_response_in_other_units_than_its_sampling_variances_has_no_fit():
    Y, (random, options, _) = responses(), ALL["known variances, nested"]
    with pytest.warns(rj.RebjaxWarning, match="1 of 5 responses have no fit.*'no_site'"):
        rj.fit_many(Y, f"~ x + arm + {random}", data(), **options)
    with pytest.raises(rj.DataError, match="Are they in the response's units"):
        fit("known variances, nested", frame=data().assign(y=Y["no_site"]))


@pytest.mark.parametrize("way", ["never", "always"])
def test_precisions_of_their_own(way, monkeypatch):
    monkeypatch.setenv("REBJAX_COMPILE", way)
    Y = responses()
    weights = pd.DataFrame(np.random.default_rng(1).lognormal(-5, 1, Y.shape), columns=Y.columns)
    weights.iloc[:7, 0] = 0
    fits = rj.fit_many(Y, "~ x + offset(t / 1e12) + (x | g)", data(), weights=weights.iloc[::-1, ::-1])
    for name in Y:
        model = rj.fit("y ~ x + offset(t / 1e12) + (x | g)", data().assign(y=Y[name]), weights=weights[name])
        assert_same_fit(fits, name, model)
    assert_same_fit(fits, "gaps", fits["gaps"])


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_of_all_sizes(family):
    generator, frame = np.random.default_rng(0), data()
    relative = np.exp(0.3 * frame["x"] + generator.normal(0, 0.6, 36)[frame["g"]]) * (1 + frame["t"])
    noise = generator.gamma(4, 1 / 4, 180) if family == "negative_binomial" else 1
    Y = pd.DataFrame({mean: generator.poisson(mean * relative * noise) for mean in (0.05, 1, 30, 20_000)}, dtype=float)
    Y.iloc[::9, 2] = np.nan
    formula = "~ x + offset(log(1 + t)) + (1 | g)"
    fits = rj.fit_many(Y, formula, frame, family=family)
    for name in Y.columns[1:] if family == "negative_binomial" else Y:
        assert_same_fit(fits, name, rj.fit("y " + formula, frame.assign(y=Y[name]), family=family))


def test_shares_with_trials_of_their_own():
    generator = np.random.default_rng(0)
    trials = generator.poisson([2, 40], (180, 2))
    chance = 1 / (1 + np.exp(generator.normal(size=(36, 2))[data()["g"]]))
    Y = generator.binomial(trials, chance) / np.where(trials, trials, np.nan)
    fits = rj.fit_many(Y, FORMULA, data(), weights=trials, family="binomial")
    for j in range(2):
        assert_same_fit(
            fits, j, rj.fit("y " + FORMULA, data().assign(y=Y[:, j]), weights=trials[:, j], family="binomial")
        )


def test_a_response_without_a_fit_has_a_status_and_spoils_no_other():
    frame = data()
    Y = pd.DataFrame({"good": frame["y"], "constant": 2.0, "empty": np.nan, "exact": 2 * frame["x"]})
    Y["by cluster"], Y["one arm"] = 1.0 * frame["g"], frame["y"].where(frame["arm"] == "a")
    Y["infinite"] = frame["y"].mask(frame.index == 3, -np.inf)
    with pytest.warns(rj.RebjaxWarning, match="6 of 7 responses have no fit"):
        fits = rj.fit_many(Y, FORMULA, frame)
    failures = ["constant", "rank_deficient", "not_converged", "not_converged", "rank_deficient", "not_converged"]
    assert fits.status.tolist() == ["ok", *failures]
    assert fits.params[1:].isna().all(axis=None)
    assert_same_fit(fits, "good", fit("intercept"))
    assert fits.test("x", n_resamples=99, seed=0)["p_max_t"].notna().tolist() == [True] + [False] * 6
    for name in Y.columns[1:]:
        with pytest.raises(rj.DataError):
            fits[name]


def test_binary_responses_whose_estimates_are_infinite():
    frame, coin = data(), np.random.default_rng(0).random(180) < 0.5
    Y = pd.DataFrame({"good": coin, "separated": coin & (frame["arm"] != "a"), "by cluster": coin[frame["g"]]})
    with pytest.warns(rj.RebjaxWarning, match="2 of 3"):
        fits = rj.fit_many(Y, FORMULA, frame, family="binomial")
    assert fits.status[1:].tolist() == ["separated", "not_converged"]


@given(st.permutations(range(180)), st.permutations(range(5)))
def test_rows_are_matched_by_their_labels(rows, columns):
    frame, Y = data().rename(index="sample {}".format), responses().rename(index="sample {}".format)
    frame.iloc[4, frame.columns.get_loc("x")] = np.nan
    Y = Y.fillna(30)
    shuffled = rj.fit_many(Y.iloc[list(rows), list(columns)], FORMULA, frame)
    assert_allclose(shuffled.params.loc[Y.columns], rj.fit_many(Y.to_numpy(), FORMULA, frame).params, rtol=1e-9)


def test_other_frames_and_single_precision():
    Y = responses()[["same", "flat"]] + 1e5
    expected = rj.fit_many(Y, FORMULA, data())
    fits = rj.fit_many(pl.from_pandas(Y), FORMULA, pl.from_pandas(data()), dtype="float32")
    pd.testing.assert_frame_equal(fits.se, expected.se, rtol=1e-3)


def test_variance_shares_add_up_and_agree_with_r2():
    sleep = datasets.data("sleep")
    shares = rj.fit_many(sleep["Reaction"], "~ Days + (1 | Subject)", sleep).variance_shares().loc["Reaction"]
    model = datasets.model("sleep")
    assert shares.index.tolist() == ["fixed", "Subject", "Residual"]
    assert_allclose(shares.cumsum(), [rj.r2_marginal(model), rj.r2_conditional(model), 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "log(y) ~ x + (1 | g)"}, "must start with ~"),
        ({"Y": responses().T}, "Transpose it"),
        ({"Y": np.ones((3, 180))}, "Transpose it"),
        ({"Y": responses().assign(gene="a")}, "'gene' does not"),
        ({"Y": responses()[["same", "same"]]}, "several responses called 'same'"),
        ({"Y": responses()[5:]}, "lack"),
        ({"weights": -np.ones((180, 5))}, "that of 'same' at row 0 is -1"),
        ({"weights": np.ones((180, 2))}, "2 column"),
        ({"family": "poisson"}, "counts from 0, but 'same'"),
        ({"family": "poisson", "weights": np.ones((180, 5))}, "takes no weights"),
        ({"formula": "~ factor(g) + (1 | g)"}, "no variance is left"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(rj.InputError, match=message):
        rj.fit_many(**{"Y": responses(), "formula": FORMULA, "data": data()} | change)
