"""What users bring from other packages, and what they see printed."""

import pickle

import datasets
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebjax as rj


@pytest.fixture(scope="module")
def boot():
    return rj.bootstrap(datasets.model("sleep_slope"), n_resamples=200, seed=0)


def test_a_printed_table_shows_its_answer_in_80_columns(boot):
    table = boot.confint()
    title, header, *rows = str(table).splitlines()
    assert title == "95% percentile intervals: preb1, 200 replicates, seed 0"
    assert header.split()[:3] == ["estimate", "lower", "upper"] and max(map(len, rows)) <= 80
    assert isinstance(table, pd.DataFrame)
    assert list(table.columns) == ["estimate", "lower", "upper", "lower_mcse", "upper_mcse", "n_used"]
    long = "a_covariate_whose_name_goes_on_for_a_very_long_while_indeed"
    model = rj.fit(f"y ~ {long} + (1 | g)", datasets.small_data().rename(columns={"x": long}))
    assert "p_value" in str(rj.coef_test(model, n_resamples=200, seed=0))


def test_a_table_compares_and_combines_as_any_frame(boot):
    table = boot.confint()
    pd.testing.assert_frame_equal(pd.DataFrame(table), table)
    for other in (table.T, pd.concat([table, table], axis=1), pd.concat({"a": table, "b": table}, axis=1), table[:0]):
        assert "upper" in str(other) and "upper" in other._repr_html_()


def test_alpha_for_a_level_and_a_table_for_an_archive(boot, tmp_path):
    with pytest.warns(rj.RebjaxWarning, match="a 5% interval.*did you mean 0.95"):
        boot.confint(0.05)
    with pytest.warns(rj.RebjaxWarning, match=r"boot\.confint\(\)\.to_csv"):
        boot.save(tmp_path / "out.csv")
    assert len(rj.load(tmp_path / "out.csv")) == 200


def test_chosen_terms(boot):
    pd.testing.assert_frame_equal(boot.confint(terms="Days"), boot.confint().loc[["Days"]])
    assert list(boot.model.confint(method="wald", terms=["var(Residual)", "Days"]).index) == ["var(Residual)", "Days"]
    with pytest.raises(rj.InputError, match="Did you mean 'Days'"):
        boot.confint(terms=["days"])


def test_a_two_sided_p_value(boot):
    below = (boot.replicates.Days <= 12).mean()
    assert boot.p_value(12, "two-sided")["Days"] == pytest.approx(2 * min(below, 1 - below))


def test_a_float_count_and_a_generator(boot):
    first, again = (rj.bootstrap(boot.model, n_resamples=1e2, seed=np.random.default_rng(1)) for _ in range(2))
    assert len(first) == 100 and first.seed == again.seed
    assert_allclose(first.replicates, rj.bootstrap(boot.model, n_resamples=100, seed=first.seed).replicates)
    with pytest.raises(rj.InputError, match="whole number"):
        rj.bootstrap(boot.model, n_resamples=10.5)


@pytest.mark.parametrize(
    ("call", "error", "ours"),
    [
        (lambda boot: boot.model.conf_int(), AttributeError, r"\.confint\(\)"),
        (lambda boot: boot.conf_int(), AttributeError, r"\.confint\(\)"),
        (lambda boot: boot.model.emmeans("Days"), AttributeError, "marginal_means"),
        (lambda boot: rj.bootstrap(boot.model, statistic=[rj.icc]), rj.InputError, r"derive\(f\)"),
        (lambda boot: boot.model.bse, AttributeError, r"\.se"),
        (lambda boot: boot.model.pvalues, AttributeError, r"coefficients\['p_value'\]"),
        (lambda boot: rj.bootstrap(boot.model, rng=1), TypeError, "seed="),
        (lambda boot: boot.model.confint(rng=1), rj.InputError, "seed="),
        (lambda boot: rj.fit("y ~ x", datasets.small_data(), groups="g"), rj.InputError, r"\(1 \| school\)"),
        (lambda boot: rj.bootstrap(boot.model, type="parametric"), rj.InputError, "scheme="),
        (lambda boot: boot.confint(type="bca"), rj.InputError, "method="),
        (lambda boot: rj.anova(boot.model, typ=3), TypeError, "Use type="),
    ],
)
def test_another_packages_spelling_is_answered_with_ours(boot, call, error, ours):
    with pytest.raises(error, match=ours):
        call(boot)


def test_results_still_pickle(boot):
    assert_allclose(pickle.loads(pickle.dumps(boot)).confint(), boot.confint())


def test_statistics_of_a_fit():
    model = datasets.model("sleep_slope")
    assert_allclose(rj.standard_deviations(model), [24.741, 5.922, 25.592], atol=2e-3)  # as lme4 prints them
    assert rj.correlations(model).to_dict() == {"cor(Intercept, Days | Subject)": pytest.approx(0.0656, abs=2e-4)}
    nested = datasets.model("machines")
    assert_allclose(rj.icc_by_level(nested), nested.varcomp[:2] / nested.varcomp.sum())
    assert rj.icc(nested) == pytest.approx(rj.icc_by_level(nested).sum())
    with pytest.raises(rj.InputError, match="needs random effects that are correlated"):
        rj.correlations(nested)


def test_standard_deviations_get_the_roots_of_the_variances_intervals():
    table = datasets.model("sleep_slope").confint(method="profile", statistic=[rj.standard_deviations, rj.correlations])
    limits = table[["lower", "upper"]]
    assert_allclose(limits.filter(regex="^sd", axis=0) ** 2, limits.filter(regex="^var", axis=0), rtol=1e-3)
    assert -0.6 < table.lower.iloc[-1] < -0.4 and 0.6 < table.upper.iloc[-1] < 0.8


def test_ready_made_statistics_inside_ones_own(boot):
    means = rj.predicted_means(boot.model, pd.DataFrame({"Days": [0, 5]}))
    own = boot.derive(lambda r: {"gain": means(r)[1] - means(r)[0], "log": jnp.log(rj.standard_deviations(r))[-1]})
    assert_allclose(own.replicates.gain, 5 * boot.replicates.Days)
    assert_allclose(own.replicates.log, np.log(boot.replicates["var(Residual)"]) / 2)
    assert list(boot.derive(lambda r: means(r)).observed.index[-2:]) == ["mean[0]", "mean[1]"]


def test_a_statistic_that_takes_the_means_for_a_pair_still_works(boot):
    means = rj.predicted_means(boot.model, pd.DataFrame({"Days": [0, 5]}))

    def unpacked(r):
        names, values = means(r)
        return {names[1]: values[1] - values[0]}

    for gain in (lambda r: jnp.diff(means(r).values), lambda r: means(r)[1][1] - means(r)[1][0], unpacked):
        assert_allclose(boot.derive(gain).replicates.iloc[:, -1], 5 * boot.replicates.Days)
    with pytest.raises(AttributeError, match="no attribute 'vaules'"):
        boot.derive(lambda r: means(r).vaules)


def test_a_statistic_that_runs_on_the_pair_or_the_array_keeps_the_pair(boot):
    means = rj.predicted_means(boot.model, pd.DataFrame({"Days": [0, 5]}))
    first, second = boot.replicates.Intercept, boot.replicates.Intercept + 5 * boot.replicates.Days

    def unpacked(r):
        _, values = means(r)
        return values.mean()

    for average in (lambda r: means(r)[1].mean(), lambda r: means(r)[-1].sum() / 2, unpacked):
        with pytest.warns(rj.RebjaxWarning, match="in two ways"):
            assert_allclose(boot.derive(average).replicates.iloc[:, -1], (first + second) / 2)
    with pytest.warns(rj.RebjaxWarning, match="in two ways"), pytest.warns(rj.RebjaxWarning, match="on the host"):
        assert_allclose(boot.derive(lambda r: float(means(r)[1].min())).replicates.iloc[:, -1], first)
    assert_allclose(boot.derive(lambda r: means(r)[..., 1]).replicates.iloc[:, -1], second)
    three = rj.predicted_means(boot.model, pd.DataFrame({"Days": [0, 2, 5]}))
    assert_allclose(boot.derive(lambda r: three(r)[2:]).replicates.iloc[:, -1], second)  # the pair has no third part
    assert_allclose(boot.derive(lambda r: means(r)[0]).replicates.iloc[:, -1], first)
    assert_allclose(
        boot.derive(lambda r: rj.standard_deviations(r)[1] ** 2).replicates.iloc[:, -1],
        boot.replicates[boot.model.varcomp.index[1]],
    )
