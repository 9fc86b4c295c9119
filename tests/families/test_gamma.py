"""A family that is one module works in every call. Its fits are held to glmmTMB's in test_generalized.py."""

import json

import datasets
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.cli import main
from rebjax.families import FAMILIES, Family, Gamma

FORMULA = "Reaction ~ Days + (1 | Subject)"


@pytest.fixture(scope="module")
def model():
    return datasets.model("sleep_gamma")


@pytest.fixture(scope="module")
def boot(model):
    return rj.bootstrap(model, n_resamples=400, seed=0)


@given(st.sampled_from([1e-9, 1e-3, 1e12]))
def test_the_unit_of_the_response_moves_only_the_intercept(model, unit):
    other = rj.fit(FORMULA, datasets.data("sleep").eval(f"Reaction = Reaction * {unit}"), family="gamma")
    assert_allclose(other.params - [np.log(unit), 0, 0, 0], model.params, rtol=1e-5)
    assert other.loglik + 180 * np.log(unit) == pytest.approx(model.loglik, abs=1e-6)


def test_a_family_needs_no_derivatives_of_its_own(model, monkeypatch):
    class Plain(Gamma):
        derivatives = Family.derivatives
        left_out = Family.left_out
        left_out_with_own = Family.left_out_with_own

        def log_density(self, eta, y, n, dispersion):
            return Gamma(self.link).log_density(eta, y, n, dispersion)

    monkeypatch.setitem(FAMILIES, "gamma", Plain)
    assert_allclose(rj.fit(FORMULA, datasets.data("sleep"), family="gamma").params, model.params, rtol=1e-5)


def test_replicates_are_fresh_fits(model, boot):
    responses = rj.resample(model, "parametric", 3, seed=0)
    fresh = [rj.fit(FORMULA, datasets.data("sleep").assign(Reaction=y), family="gamma") for y in responses]
    assert_allclose(boot.replicates[:3], [one.params for one in fresh], rtol=1e-4)
    assert_allclose(boot.summary().se[:2], model.se, rtol=0.12)
    refits = rj.refit(model, responses, dtype="float32", batch_size=4)
    assert_allclose(refits.loglik, [one.loglik for one in fresh], atol=0.01)


def test_intervals_means_and_bands(model, boot):
    profile, wald = (model.confint(method=method)[["lower", "upper"]] for method in ("profile", "wald"))
    assert_allclose(profile.loc[["Days", "shape"]], wald.loc[["Days", "shape"]], rtol=0.01)
    ratio = boot.pairwise("Days", at={"Days": [1, 0]}, scale="response")
    assert ratio.estimate.item() == pytest.approx(rj.rate_ratios(model).item())
    estimate, *limits = boot.predict(datasets.data("sleep")[:1], interval="observation").iloc[0]
    shape = model.varcomp["shape"]
    assert_allclose(limits, stats.gamma.ppf([0.025, 0.975], shape, scale=estimate / shape), rtol=0.03)


def test_a_run_is_saved_and_goes_on(boot, tmp_path):
    boot.save(tmp_path / "run.npz")
    loaded = rj.load(tmp_path / "run.npz")
    assert loaded.model.family == "gamma"
    assert_allclose(loaded.extend(5).replicates, boot.extend(5).replicates)


def test_power_is_that_of_a_z_test(model):
    table = rj.power(model, "Days", effect=2.5 * model.se["Days"], n_datasets=256, seed=0).table
    assert table.power.item() == pytest.approx(stats.norm.cdf(2.5 - 1.96), abs=0.08)


def test_the_command_line(model, tmp_path, capsys):
    datasets.data("sleep").to_csv(path := str(tmp_path / "sleep.csv"), index=False)
    assert main(["fit", path, FORMULA, "--family", "gamma", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(model.loglik)


def test_mistakes(model):
    sleep = datasets.data("sleep")
    with pytest.raises(rj.DataError, match="zero in 18 row"):
        rj.fit("Days ~ Reaction + (1 | Subject)", sleep, family="gamma")
    with pytest.raises(rj.DataError, match="Y must hold numbers above 0"):
        rj.refit(model, -model.y)
    counts, amounts = (
        rj.fit("I(1 + Days) ~ 1 + (1 | Subject)", sleep, family=name) for name in ("negative_binomial", "gamma")
    )
    with pytest.raises(rj.InputError, match="same family, not negative_binomial and gamma"):
        rj.compare(counts, amounts)
