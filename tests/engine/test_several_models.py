"""Several models on the same resamples, and what `refit` gives besides the parameters."""

import functools

import datasets
import numpy as np
import pandas as pd
import pytest
from every_class import data, fit
from numpy.testing import assert_allclose

import rebjax as rj


@functools.cache
def mirrored():
    frame = data().eval("minus = -y")
    return [rj.fit(f"{response} ~ x + (1 | g)", frame) for response in ("y", "minus")]


@pytest.mark.parametrize("scheme", [None, "wild", "generalized_cluster", "two_stage", rj.Cases(0, strata="arm")])
def test_a_response_and_its_negative_mirror_each_other(scheme):
    boot = rj.bootstrap(mirrored(), scheme, 30, seed=0, statistic=lambda a, b: a["x"] + b["x"])
    assert boot.replicates.columns[[1, 5, -1]].tolist() == ["y: x", "minus: x", "statistic"]
    assert_allclose(boot.replicates["statistic"], 0, atol=1e-6)
    alone = rj.bootstrap(mirrored()[0], scheme or "cluster", 30, seed=0)
    assert_allclose(boot.replicates.iloc[:, :4], alone.replicates, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*only 4.0 trials")
def test_each_model_gets_the_fit_of_the_resampled_clusters():
    frame = data().eval("high = y > 31")
    models = {
        "all": fit("intercept"),
        "some": rj.fit("high ~ x + (1 | g)", frame[frame["visit"] > 0], family="binomial"),
    }
    boot = rj.bootstrap(
        models, n_resamples=2, seed=0, statistic=lambda a, b: {"n": a.weights[::5], "m": b.weights[::4]}
    )
    counts = boot.replicates.filter(regex=r"^n\[").iloc[1].to_numpy()
    assert_allclose(boot.replicates.filter(regex=r"^m\[").iloc[1], counts)
    copies = pd.concat([frame[counts[frame["g"]] > k].eval(f"g = g + {100 * k}") for k in range(int(counts.max()))])
    expected = rj.fit("high ~ x + (1 | g)", copies[copies["visit"] > 0], family="binomial")
    assert_allclose(boot.replicates.filter(like="some: ").iloc[1], expected.params, rtol=1e-3)


def test_intervals_and_further_columns_agree_with_those_of_one_model():
    boot = rj.bootstrap(mirrored(), n_resamples=150, seed=0).derive(lambda a, b: {"gap": a["x"] - b["x"]}).extend(50)
    alone = rj.bootstrap(mirrored()[0], "cluster", 200, seed=0)
    for method in ("percentile", "bca"):
        expected = 2 * alone.confint(method=method).loc["x", ["estimate", "lower", "upper"]]
        assert_allclose(boot.confint(method=method).loc["gap", expected.index], expected, rtol=1e-5)
    assert boot.summary()["se"]["gap"] == pytest.approx(2 * alone.summary()["se"]["x"])
    assert boot.p_value()["gap"] == boot.n_failed == 0
    assert "2 models: cluster, 200 replicates" in repr(boot)
    assert len(boot.plot("gap").axes) == 1
    with pytest.raises(rj.InputError, match="within one model"):
        boot.confint(method="studentized")


def test_a_statistic_that_jax_cannot_trace():
    with pytest.warns(rj.RebjaxWarning, match="runs on the host"):
        boot = rj.bootstrap(mirrored(), "wild", 5, seed=0, statistic=lambda a, b: max(float(a["x"]), np.sum(a.y + b.y)))
    assert_allclose(boot.replicates["statistic"], boot.replicates["y: x"])


def test_what_cannot_be_drawn_together_is_refused():
    first, fewer = mirrored()[0], functools.partial(rj.fit, "y ~ x + (1 | g)")
    for models, options, message in [
        (mirrored(), {"scheme": "preb1"}, "apart from the others"),
        ([first, fewer(data()[5:])], {}, "only one of them has '0'"),
        ([first, fewer(data()[1:])], {"scheme": "two_stage"}, "the same rows"),
        ([first, "y ~ x"], {}, "Each model must be a Fit"),
        (mirrored(), {"statistic": lambda minus, y: y["x"]}, "Put them in the same order"),
        ([first, rj.fit("y ~ x + (1 | h)", data().assign(h=np.roll(data()["g"], 1)))], {}, "group the rows"),
        (mirrored(), {"statistic": rj.icc}, "each of the 2 models"),
    ]:
        with pytest.raises(rj.InputError, match=message):
            rj.bootstrap(models, n_resamples=2, **options)
    with pytest.warns(rj.RebjaxWarning, match="For a mediator, resample cases"):
        rj.bootstrap([first, rj.fit("x ~ y + (1 | g)", data())], "wild", 2)


def test_the_indirect_effect_of_bauer_preacher_and_gil():
    """As the R package multilevelmediation gives it."""
    wide = pd.read_csv(datasets.shared_file("mediation.csv"))
    long = pd.concat([wide.assign(z=wide["m"], on_m=1, on_y=0), wide.assign(z=wide["y"], on_m=0, on_y=1)])
    long = long.eval("a = on_m * x").eval("b = on_y * m").eval("c = on_y * x")
    paths = "0 + on_m + on_y + a + b"
    model = rj.fit(f"z ~ {paths} + c + ({paths} | id)", long, dispersion="~ on_y")
    assert model.loglik == pytest.approx(-2131.55005, abs=1e-4)
    assert model.params["a"] * model.params["b"] + model.params["cov(a, b | id)"] == pytest.approx(0.4524328, abs=1e-4)


@pytest.mark.parametrize("name", ["intercept", "gamma"])
def test_refits_have_standard_errors_and_a_statistic(name):
    responses = rj.resample(fit(name), "parametric", 3, seed=0)
    refits = rj.refit(
        fit(name), responses, statistic=lambda r: {"icc": rj.icc(r), "rss": ((r.y - r.fitted) ** 2).sum()}
    )
    own = fit(name, frame=data().assign(y=responses[2]))
    assert_allclose(refits.se.iloc[2], own.se, rtol=1e-3)
    assert_allclose(refits.params.iloc[2], [*own.params, rj.icc(own), (own.residuals() ** 2).sum()], rtol=1e-3)
