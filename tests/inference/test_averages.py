"""Population averages, against direct integration and simulation; and transforms of the response, undone."""

import datasets
import numpy as np
import pandas as pd
import pytest
from family_cases import data, fit
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import rebjax as rj

pytestmark = pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")
ENDS = ["lower", "upper"]


def binomial(random="(x | plot) + (1 | observer)", **options):
    return rj.fit(f"cbind(k, trials - k) ~ x + arm + {random}", data(), family="binomial", **options)


def variance_at(model, x):
    v = model.varcomp
    return (
        v["var(Intercept | plot)"]
        + 2 * x * v["cov(Intercept, x | plot)"]
        + x**2 * v["var(x | plot)"]
        + v["var(Intercept | observer)"]
    )


@pytest.mark.parametrize(
    ("link", "inverse"), [("logit", special.expit), ("cloglog", lambda eta: -np.expm1(-np.exp(eta)))]
)
def test_an_average_is_the_integral_over_all_the_effects(link, inverse):
    model, rows = binomial(link=link), pd.DataFrame({"x": [-6.0, 0, 1.5], "arm": "b"})
    eta, sd = model.predict(rows, random=False, scale="link"), np.sqrt(variance_at(model, rows["x"]))
    exact = [
        integrate.quad(lambda z, a=a, b=b: inverse(a + b * z) * stats.norm.pdf(z), -9, 9)[0] for a, b in zip(eta, sd)
    ]
    assert_allclose(model.predict(rows, random="average"), exact, atol=1e-7)


def test_a_probit_average_has_its_closed_form():
    model = binomial(link="probit")
    shrunk = model.predict(random=False, scale="link") / np.sqrt(1 + variance_at(model, data()["x"]))
    assert_allclose(model.predict(random="average", scale="link"), shrunk, atol=1e-7)


@pytest.mark.parametrize(
    "name", ["negative binomial by arm", "zero-inflated poisson", "hurdle poisson", "hurdle beta", "ordinal, probit"]
)
def test_an_average_is_the_mean_of_simulated_responses(name):
    model = fit(name)
    drawn, average = np.asarray(rj.resample(model, "parametric", 1000, seed=0)), model.predict(random="average")
    simulated = (
        np.array([(drawn == k).mean(axis=1) for k in average]) if "ordinal" in name else drawn.mean(axis=1)[None]
    )
    errors = simulated.mean(axis=1) - np.atleast_1d(average.mean())
    assert (np.abs(errors) < 3.5 * simulated.std(axis=1) / np.sqrt(1000)).all()


def test_an_average_effect_compares_the_rows_under_each_value():
    model = binomial()
    a, b = (
        np.average(model.predict(data().assign(arm=arm), random="average"), weights=data()["trials"]) for arm in "ab"
    )
    effects = [rj.average_effect(model, "arm", scale)(model) for scale in ("difference", "ratio", "odds_ratio")]
    assert_allclose(effects, [b - a, b / a, b / (1 - b) / (a / (1 - a))], rtol=1e-6)
    below, above = (model.predict(data().assign(x=data()["x"] + step), random="average") for step in (-1e-4, 1e-4))
    slope = np.average((above - below) / 2e-4, weights=data()["trials"])
    assert rj.average_effect(model, "x")(model) == pytest.approx(slope, rel=1e-4)


def test_under_a_log_link_the_averaged_ratio_is_the_clusters_own():
    model = fit("negative binomial by arm")
    ratios = [rj.average_effect(model, variable, "ratio")(model) for variable in ("x", "arm")]
    assert_allclose(ratios, rj.rate_ratios(model), rtol=1e-3)


def test_an_effect_counts_a_variable_that_only_the_zeros_read():
    model = rj.fit("count ~ x + (1 | plot)", data(), family="poisson", zero_inflation="~ arm")
    kept = special.expit(-model.params.filter(like="zero").cumsum())
    assert rj.average_effect(model, "arm", "ratio")(model) == pytest.approx(kept.iloc[1] / kept.iloc[0])
    assert model.pairwise("arm", scale="response")["estimate"].item() == pytest.approx(kept.iloc[0] / kept.iloc[1])


def test_an_averages_error_carries_that_of_the_variance():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(40), 4)
    frame = pd.DataFrame(
        {"g": g, "t": np.arange(160) % 2, "y": generator.poisson(np.exp(2 + 1.5 * generator.normal(size=40)[g]))}
    )
    model = rj.fit("y ~ t + (1 | g)", frame, family="poisson")
    average, median = (model.marginal_means("t", random=random)["se"][0] for random in ("average", False))
    replicates = rj.bootstrap(model, n_resamples=400, seed=0).replicates
    assert average == pytest.approx((replicates["Intercept"] + replicates["var(Intercept | g)"] / 2).std(), rel=0.12)
    of_half_the_variance = model.varcomp.iloc[0] ** 2 / (2 * 40)  # as for a normal sample of 40
    assert average**2 - median**2 == pytest.approx(of_half_the_variance, rel=0.25)


def test_a_risk_difference_has_one_interval_by_every_route():
    model = rj.fit("cbind(k, trials - k) ~ arm + (1 | plot)", data(), family="binomial")
    by_delta_method = model.confint(method="wald", statistic=rj.average_effect(model, "arm")).iloc[-1]
    pair = model.pairwise("arm", scale="difference", random="average").iloc[0]
    assert_allclose(
        -pair[["estimate", "upper", "lower"]].astype(float),
        by_delta_method[["estimate", *ENDS]].astype(float),
        atol=1e-5,
    )
    by_profile = model.confint(method="profile", statistic=rj.average_effect(model, "arm")).iloc[-1]
    assert_allclose(by_profile[ENDS].astype(float), by_delta_method[ENDS].astype(float), atol=0.003)


TRANSFORMS = {
    "log(amount)": np.exp,
    "log(amount + 2)": lambda x: np.exp(x) - 2,
    "np.log1p(amount)": np.expm1,
    "log10(amount)": lambda x: 10**x,
    "sqrt(amount)": np.square,
    "I(1 / amount)": np.reciprocal,
}


@pytest.mark.parametrize("response", TRANSFORMS)
def test_a_transform_is_undone_only_when_that_is_asked_for(response):
    frame = data().assign(amount=data()["amount"] + 3)
    model, undo = rj.fit(f"{response} ~ arm + (1 | plot)", frame), TRANSFORMS[response]
    assert_allclose(model.predict(), model.fitted)
    with pytest.warns(rj.RebjaxWarning, match="pass scale='original'"):
        assert_allclose(model.predict(scale="response"), model.fitted)
    assert_allclose(model.predict(scale="original"), undo(model.fitted))

    transformed, means = model.marginal_means("arm"), model.marginal_means("arm", scale="response")
    assert_allclose(means["estimate"], undo(transformed["estimate"]))
    assert_allclose(means[ENDS], np.sort(undo(transformed[ENDS]), axis=1))
    first, second = means["estimate"]
    is_ratio = response in ("log(amount)", "log10(amount)")
    assert model.pairwise("arm", scale="response")["estimate"][0] == pytest.approx(
        first / second if is_ratio else first - second
    )

    boot = rj.bootstrap(model, "parametric", 50, seed=0)
    as_fitted, undone = (boot.predict(frame[:2], **scale)[ENDS] for scale in ({}, {"scale": "original"}))
    assert_allclose(undone, np.sort(undo(as_fitted), axis=1), rtol=1e-3)

    if "/" in response:
        with pytest.raises(rj.InputError, match="has no mean"):
            model.predict(random="average", scale="original")
    else:
        law = stats.norm(model.fixef["Intercept"], np.sqrt(model.varcomp.sum()))
        mean = law.expect(undo, lb=law.ppf(1e-14), ub=law.isf(1e-14))
        assert model.predict({"arm": "a"}, random="average", scale="original").item() == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.predict(random="mean"), "'average' for the population"),
        (lambda model: model.marginal_means("arm", random=True), "no cluster's own"),
        (lambda model: rj.average_effect(model, "dose"), "No term of the model reads a column 'dose'"),
        (lambda model: rj.average_effect(model, "arm", "risk"), "Unknown scale"),
        (lambda model: rj.average_effect(model, "arm", "odds_ratio"), "between 0 and 1"),
        (lambda model: model.predict(data()[["x", "plot"]].assign(arm="c")), "'c'"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(rj.InputError, match=message):
        call(fit("zero-inflated poisson"))


def test_the_mean_of_a_transformed_response_does_not_depend_on_the_weights_unit():
    frame = datasets.clustered([6] * 15).eval("p = exp(y)").eval("n = 1 + g % 4")
    small, large = (rj.fit("log(p) ~ x + (1 | g)", frame, weights=frame.n * unit) for unit in (1, 100))
    assert_allclose(*(model.predict(random="average", scale="original") for model in (small, large)), rtol=1e-6)
    assert large.predict(random="average", scale="original").mean() == pytest.approx(frame.p.mean(), rel=0.2)


def test_only_a_gaussian_responses_transform_is_undone():
    model = rj.fit("sqrt(p) ~ x + (1 | g)", datasets.clustered([6] * 15).eval("p = exp(y)"), family="gamma")
    with pytest.raises(rj.InputError, match=r"these are means of sqrt\(p\)"):
        model.predict(scale="original")
    with pytest.warns(rj.RebjaxWarning, match=r"these are means of sqrt\(p\)"):
        rj.average_effect(model, "x")
