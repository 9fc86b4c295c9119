"""A response or an argument that a family cannot take gets an error with the way out."""

import numpy as np
import pandas as pd
import pytest
from family_cases import data

import rebjax as rj

LABELS = np.array(["low", "middle", "high"])


def with_value(column, value):
    frame = data().assign(y=data()[column].astype(float))
    frame.loc[[7, 30], "y"] = value
    return frame


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("cover", 0, {"family": "beta"}, r"exactly 0 in 2 row\(s\), first at row 7 \(then 30\).*hurdle='~ 1'"),
        ("cover", 1, {"family": "beta"}, r"exactly 1 in 2 row.*I\(1 - y\)"),
        ("cover", 45, {"family": "beta"}, "outside 0 to 1 in 2 row.*percentage"),
        ("amount", -1, {"family": "gamma"}, "negative in 2 row.*row 7"),
        ("cost", -1, {"family": "gamma", "hurdle": "~ 1"}, "negative in 2 row.*row 7"),
        ("amount", 0, {"family": "gamma"}, "zero in 2 row.*hurdle='~ 1'"),
        ("rating", 2.5, {"family": "ordinal"}, "not a whole number in 2 row.*ordered categorical"),
        ("amount", 1, {"family": "gamma", "hurdle": "~ 1"}, "0 in no row. Leave out hurdle"),
        ("event", 1, {"family": "poisson", "hurdle": "~ 1"}, "only 0 or 1"),
        ("event", 1, {"family": "binomial", "zero_inflation": "~ 1"}, "only 0 or 1"),
        ("event", 1, {"family": "beta_binomial"}, "No row.*both a success and a failure"),
    ],
)
def test_a_bad_response(column, value, options, message):
    with pytest.raises(rj.DataError, match=message):
        rj.fit("y ~ x + (1 | plot)", with_value(column, value), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson", "ziformula": "~ 1"}, "Use zero_inflation="),
        ({"family": "truncated_poisson"}, "Use family='poisson' with hurdle='~ 1'"),
        ({"family": "nbinom1"}, "family='negative_binomial'"),
        ({"family": "Gamma(link = 'inverse')"}, "gamma family has no link 'inverse'"),
        ({"family": "poisson", "zero_inflation": "~ 1", "hurdle": "~ 1"}, "not both"),
        ({"family": "gamma", "zero_inflation": "~ 1"}, "pass hurdle="),
        ({"zero_inflation": "~ 1"}, "not with gaussian"),
        ({"family": "poisson", "zero_inflation": True}, "must be a formula"),
        ({"family": "poisson", "zero_inflation": "~ (1 | site)"}, "fixed terms alone"),
        ({"family": "poisson", "zero_inflation": "~ 0"}, "has no terms"),
        ({"family": "poisson", "hurdle": "~ count"}, "cannot depend on the response"),
        ({"family": "poisson", "dispersion": "~ arm"}, "poisson family has no dispersion"),
        ({"family": "ordinal", "weights": "trials"}, "repeat the rows"),
    ],
)
def test_a_bad_argument(options, message):
    with pytest.raises((rj.InputError, TypeError), match=message):
        rj.fit("I(count - (count > 9) * (count - 9)) ~ x + (1 | plot)", data(), **options)


@pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")
@pytest.mark.parametrize(
    ("spelling", "response", "family", "link"),
    [
        ("Gamma(link = 'log')", "amount", "gamma", "log"),
        ("nbinom2", "count", "negative_binomial", "log"),
        ("beta_family()", "cover", "beta", "logit"),
        ("binomial(probit)", "event", "binomial", "probit"),
    ],
)
def test_rs_spelling_of_a_family_is_taken(spelling, response, family, link):
    model = rj.fit(f"{response} ~ x + (1 | plot)", data(), family=spelling)
    assert (model.family, model.link) == (family, link)


@pytest.mark.parametrize("as_given", [lambda text: text, pd.Categorical])
def test_labels_need_an_order(as_given):
    frame = data().assign(y=as_given(LABELS[(data()["rating"] - 1) // 2]))
    with pytest.raises(rj.DataError, match="in no known order, first at row 0.*levels=c"):
        rj.fit("y ~ x + (1 | plot)", frame, family="ordinal")
    model = rj.fit("factor(y, levels=c('low', 'middle', 'high')) ~ x + (1 | plot)", frame, family="ordinal")
    assert list(model.params.index[-2:]) == ["threshold(low|middle)", "threshold(middle|high)"]
    assert model.fixef["x"] > 0


def test_an_unused_category_is_left_out_with_a_warning():
    ratings = pd.Categorical(data()["rating"], [1, 2, 3, 4, 5, 6], ordered=True)
    with pytest.warns(rj.RebjaxWarning, match="No used row of 'y' is '6'"):
        model = rj.fit("y ~ x + (1 | plot)", data().assign(y=ratings), family="ordinal")
    assert model.predict().shape == (288, 5)


def test_thresholds_leave_no_room_for_a_mean_of_each_level():
    with pytest.raises(rj.DataError, match="take the intercept's place"):
        rj.fit("rating ~ 0 + arm + (1 | plot)", data(), family="ordinal")


def test_a_hurdle_cannot_give_a_mean_to_a_level_of_zeros():
    frame = data().assign(count=data()["count"] * (data()["arm"] == "a"))
    with pytest.raises(rj.DataError, match=r"bear on 'arm\[T.b\]'.*hurdle alone"):
        rj.fit("count ~ arm + (1 | plot)", frame, family="poisson", hurdle="~ 1")


def test_a_risk_near_one_under_the_log_link_gets_a_warning():
    generator = np.random.default_rng(0)
    frame = data().assign(y=1 * (generator.random(288) < 1 / (1 + np.exp(-2.5 * data()["x"]))))
    with pytest.warns(rj.RebjaxWarning, match="log link takes .* above 0.95.*average_effect"):
        model = rj.fit("y ~ x + (1 | plot)", frame, family="binomial", link="log")
    assert model.fitted.max() <= 1
