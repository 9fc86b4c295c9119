"""The forms of a binary or count response, and what a fit says of them."""

import datasets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebjax as rj

HERDS, RIGHT = datasets.data("cbpp"), "~ factor(period) + (1 | herd)"
ANIMALS = HERDS.loc[HERDS.index.repeat(HERDS["size"])].assign(ill=lambda d: d.groupby(level=0).cumcount() < d.incidence)


@pytest.mark.parametrize(
    ("response", "frame", "weights"),
    [
        ("I(incidence / size)", HERDS, "size"),
        ("round(incidence / size, 6)", HERDS, "size"),
        ("cbind(ill = incidence, well = size - incidence)", HERDS, None),
        ("ill", ANIMALS, None),
        ("as.numeric(ill)", ANIMALS, None),
        ("state", ANIMALS.assign(state=np.where(ANIMALS.ill, "sick", "healthy")), None),
        ("state", ANIMALS.assign(state=pd.Categorical(np.where(ANIMALS.ill, "ill", "well"), ["well", "ill"])), None),
    ],
)
def test_every_form_of_a_binomial_gives_one_fit(response, frame, weights):
    model = rj.fit(f"{response} {RIGHT}", frame, family="binomial", weights=weights)
    assert_allclose([*model.params, *model.se], [*datasets.model("cbpp").params, *datasets.model("cbpp").se], rtol=1e-4)
    assert response != "state" or f"for the chance of {frame.state[frame.ill].iloc[0]!r}" in model.summary()


def changed(column, row, value):
    return HERDS.astype({column: float}).assign(**{column: lambda d: d[column].mask(d.index == row, value)})


@pytest.mark.parametrize(
    ("response", "frame", "options", "message"),
    [
        ("incidence", HERDS, {"family": "binomial"}, "outside 0 to 1.*row 0"),
        ("I(incidence / size)", HERDS, {"family": "binomial"}, "not a whole number.*row 0.*weights="),
        ("I(incidence / size)", changed("size", 4, 22.5), {"family": "binomial", "weights": "size"}, "row 4"),
        ("cbind(incidence, size - incidence)", changed("incidence", 7, 99), {"family": "binomial"}, "negative.*row 7"),
        ("cbind(incidence, size)", HERDS, {"family": "binomial", "weights": "size"}, "leave out weights"),
        ("cbind(incidence, size, size)", HERDS, {"family": "binomial"}, r"cbind\(successes, failures\)"),
        ("cbind(incidence, size)", HERDS, {"family": "poisson"}, "family='binomial'"),
        ("factor(period)", HERDS, {"family": "binomial"}, "4 levels"),
        ("incidence", changed("incidence", 9, -1), {"family": "poisson"}, "negative in 1 row.*row 9"),
        ("incidence", changed("incidence", 9, 0.5), {"family": "negative_binomial"}, "whole number.*row 9"),
        ("incidence", HERDS, {"family": "poisson", "weights": "size"}, "offset"),
        ("incidence", HERDS, {"family": "poisson", "link": "logit"}, "it takes 'log'"),
        ("incidence", HERDS, {"family": "poison"}, "Did you mean 'poisson'"),
        ("incidence", HERDS, {"family": "poisson", "correlation": rj.AR1()}, "no errors of its own"),
        ("incidence", HERDS, {"n_quadrature": 5}, "exact"),
        ("incidence", HERDS, {"family": "poisson", "n_quadrature": 0}, "at least 1"),
    ],
)
def test_what_the_family_cannot_take_is_named(response, frame, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.fit(f"{response} {RIGHT}", frame, **options)


def test_random_terms_that_counts_cannot_have():
    with pytest.raises(rj.InputError, match="single random effect"):
        rj.fit("incidence ~ (1 | herd) + (1 | period)", HERDS, family="poisson", n_quadrature=5)
    with pytest.raises(rj.DataError, match="one 0 or 1 says nothing"):
        rj.fit("I(incidence > 0) ~ (1 | rownames)", HERDS, family="binomial")


def test_rows_without_trials_are_reported():
    with pytest.warns(rj.RebjaxWarning, match="1 row.*without a trial, first at row 3"):
        assert rj.fit(datasets.COUNTS["cbpp"][1], changed("size", 3, 0), family="binomial").n_dropped == 1


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("cbind(cases, size - cases) ~ factor(period)", "binomial", r"by 'factor\(period\)\[T.4\]'.* 13 row.*all 0"),
        ("cases ~ factor(period)", "negative_binomial", r"by 'factor\(period\)\[T.4\]':"),
    ],
)
def test_separation_is_named(formula, family, message):
    with pytest.warns(rj.RebjaxWarning, match=message):
        rj.fit(f"{formula} + (1 | herd)", HERDS.assign(cases=HERDS.incidence * (HERDS.period < 4)), family=family)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(size > 12) ~ size + period", "completely separated by 'size':"),
        ("I(size > 0) ~ 1", "has no failure in any row"),
    ],
)
def test_data_with_nothing_left_to_estimate_are_refused(formula, message):
    with pytest.raises(rj.DataError, match=message):
        rj.fit(f"{formula} + (1 | herd)", HERDS, family="binomial")


def binary(seed, sd=1):
    frame, generator = datasets.clustered([8] * 30, seed, sd_u=sd, sd_e=0), np.random.default_rng([seed, 1])
    return frame.assign(y=generator.logistic(size=240) < frame.y - 2, arm=np.array(list("abc"))[frame.g % 3])


@pytest.mark.parametrize("seed", range(12))
def test_an_arm_without_events_is_found_beside_covariates(seed):
    frame, arm = binary(seed), "abc"[seed % 3]
    frame.loc[frame.arm == arm, "y"] = seed % 2 == 1
    with pytest.warns(rj.RebjaxWarning, match=f"separated by .* 80 row.*first at row {8 * (seed % 3)}"):
        rj.fit("y ~ arm + x + w + (1 | g)", frame, family="binomial", link=["logit", "probit"][seed // 6])


def test_clusters_with_a_single_outcome():
    with pytest.raises(rj.DataError, match="never varies within a cluster of 'g'"):
        rj.fit("y ~ x + (1 | g)", binary(0).eval("y = g % 2"), family="binomial", n_quadrature=15)
    with pytest.warns(rj.RebjaxWarning, match="most clusters have a single outcome"):
        rj.fit("y ~ x + (1 | g)", binary(0, sd=7), family="binomial")


@pytest.mark.parametrize(
    "level, random, count", [(10, "(1 | g)", 1), (19, "(1 | g)", 2), (19, "(x | g)", 2), (15, "(1 | g) + (1 | h)", 1)]
)
def test_vast_counts_have_the_standard_error_of_known_effects(level, random, count):
    frame = datasets.clustered([8] * 30, sd_e=0).assign(h=np.arange(240) % 8)
    for y in np.random.default_rng(0).poisson(np.exp(level + frame.y), (count, 240)):
        model = rj.fit(f"y ~ x + {random}", frame.assign(y=y), family="poisson")
        assert model.se["Intercept"] == pytest.approx(np.sqrt(model.params["var(Intercept | g)"] / 30), rel=0.002)


@pytest.mark.parametrize("level, random", [(20, "(1 | g)"), (16, "(1 | g) + (1 | h)")])
@pytest.mark.parametrize(
    "response, family", [("y", "poisson"), ("y", "negative_binomial"), ("cbind(y, 2 * y)", "binomial")]
)
def test_counts_beyond_rounding_are_refused(response, family, level, random):
    frame = datasets.clustered([8] * 30, sd_e=0).assign(h=np.arange(240) % 8)
    with pytest.raises(rj.DataError, match="add up to .* rounding .* as a Gaussian response"):
        rj.fit(f"{response} ~ x + {random}", frame.assign(y=np.exp(level + frame.y).round()), family=family)


@pytest.mark.filterwarnings("ignore:The response has 126 zeros")
def test_overdispersion_is_said_with_its_remedy():
    with pytest.warns(rj.RebjaxWarning, match="overdispersed.*negative_binomial"):
        model = rj.fit("TICKS ~ cHEIGHT + (1 | LOCATION)", datasets.data("ticks"), family="poisson")
    assert "overdispersed" in model.summary()
    generator, g = np.random.default_rng(0), np.arange(200) // 10
    frame = pd.DataFrame({"g": g, "y": generator.binomial(30, generator.beta(3, 4, 200))})
    with pytest.warns(rj.RebjaxWarning, match=r"overdispersed.*\(1 \| row\)"):
        rj.fit("cbind(y, 30 - y) ~ (1 | g)", frame, family="binomial")


def test_sound_counts_are_not_called_overdispersed():
    model = rj.fit("incidence ~ factor(period) + offset(log(size)) + (1 | herd)", HERDS, family="poisson")
    for y in np.random.default_rng(0).poisson(model.fitted + 0.3, (20, 56)):
        assert "overdispersed" not in rj.fit(model.formula, HERDS.assign(incidence=y), family="poisson").summary()


def test_laplace_is_biased_for_pairs_and_says_so():
    generator, g = np.random.default_rng(0), np.arange(10_000) // 2
    frame = pd.DataFrame({"g": g, "y": generator.logistic(size=len(g)) < generator.normal(size=5000)[g]})
    with pytest.warns(rj.RebjaxWarning, match="2.0 trials.*n_quadrature=25"):
        assert rj.fit("y ~ (1 | g)", frame, family="binomial").varcomp.item() < 0.6
    assert rj.fit("y ~ (1 | g)", frame, family="binomial", n_quadrature=15).varcomp.item() == pytest.approx(1, abs=0.25)
