"""Studies with the user's own generator, scheme and statistic."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.schemes import Sample

G = np.arange(80) // 4
ARM = G % 2
TRUTH = {"Intercept": 10, "arm": 1, "var(Intercept | g)": 1, "var(Residual)": 1}
SE = (1.25 * 2 / 10) ** 0.5  # of the arms' difference


@dataclass(frozen=True)
class Flip(rj.Scheme):
    name = "flip"
    draws_effects = False

    def pools(self, model, fitted):
        return fitted.residuals

    def draw(self, model, pools, streams):
        return Sample(pools, multipliers=(2 * streams.integers(20, 2) - 1).astype(pools.dtype))


def in_jax(key):
    white = jax.random.normal(key, (100,))
    return 10 + ARM + white[:20][G] + white[20:]


def in_numpy(generator):
    return 10 + ARM + generator.normal(size=20)[G] + generator.normal(size=80)


@functools.cache
def pilot():
    return rj.fit("y ~ arm + (1 | g)", {"y": 3 * in_numpy(np.random.default_rng(0)), "arm": ARM, "g": G})


def scenario(generate=in_jax):
    return rj.Scenario.from_fit(pilot(), params=TRUTH, generate=generate)


def treated_mean(r):
    return {"of_params": r["Intercept"] + r["arm"], "of_rows": (r.weights * r.y) @ ARM / (r.weights @ ARM)}


@pytest.mark.parametrize("generate", [in_jax, in_numpy])
def test_a_generator_gives_the_errors_of_theory(generate):
    table = rj.study(scenario(generate), ["wald", Flip()], n_datasets=800, n_resamples=99, seed=0).table
    wald, flip = (row for _, row in table[table["term"] == "arm"].iterrows())
    assert generate.__name__ in wald["scenario"]
    assert wald["coverage"] == pytest.approx(0.95, abs=3 * wald["coverage_se"])
    assert 0.85 < flip["coverage"] < 0.95
    assert flip["rmse"] == pytest.approx(wald["rmse"]) == pytest.approx(SE, abs=3 * wald["rmse_se"])
    assert abs(wald["bias"]) < 3 * wald["bias_se"]
    assert_allclose([wald["bias_se"], wald["rmse_se"]], SE / np.sqrt([800, 1600]), rtol=0.15)


def test_a_numpy_generator_shows_what_each_data_set_was():
    made = []

    def recorded(generator):
        made.append(in_numpy(generator))
        return made[-1]

    own = scenario(recorded)
    made.clear()
    table = rj.study(own, "wald", n_datasets=16, seed=0, statistic=rj.icc).table.set_index("term")
    refits = rj.refit(pilot(), np.unique(made, axis=0), statistic=rj.icc).params
    assert_allclose(table["bias"].drop("ratio"), refits.mean() - [*TRUTH.values(), 0.5], rtol=1e-5)


@pytest.mark.parametrize(
    ("scheme", "intervals"),
    [("cluster", ["percentile", "bca", "studentized"]), ("preb2", ["double"]), ("auto", "basic")],
)
def test_a_statistic_that_repeats_a_parameter_is_scored_as_that_is(scheme, intervals):
    def statistic(r):
        return treated_mean(r) | {"again": r["arm"] + 100}

    options = {"n_datasets": 12, "n_resamples": 40, "n_inner": 10, "intervals": intervals, "seed": 0}
    if "studentized" in intervals:
        with pytest.warns(rj.RebjaxWarning, match="gave no interval"):  # for the rows' mean
            study = rj.study(scenario(), scheme, statistic=statistic, truth={"of_rows": 11}, **options)
    else:
        study = rj.study(scenario(), scheme, statistic=statistic, truth={"of_rows": 11}, **options)
    by_term = study.table.set_index(["term", "interval"]).sort_index()
    columns = ["coverage", "width", "bias", "rmse"]
    assert_allclose(by_term.loc["again", columns], by_term.loc["arm", columns], rtol=1e-5)
    assert_allclose(by_term.loc["of_rows", "bias"], by_term.loc["of_params", "bias"], rtol=1e-5)
    assert (by_term.loc["of_params", "truth"] == 11).all()
    if scheme != "auto":  # in a balanced design they are the same in every replicate
        widths = study.table[study.table["interval"] != "studentized"].set_index("term")["width"]
        assert_allclose(widths["of_rows"], widths["of_params"], rtol=1e-5)


def test_the_rule_takes_a_share_on_the_scale_that_a_fit_does():
    table = rj.study(scenario(), "auto", n_datasets=12, n_resamples=40, seed=0, statistic=rj.icc).table.set_index(
        "term"
    )
    assert table.loc["icc", ["too_low", "too_high"]].tolist() == table.loc["ratio", ["too_low", "too_high"]].tolist()
    assert 0.2 < table["width"]["icc"] < 0.8


def test_a_checkpoint_knows_the_generator_and_the_statistic(tmp_path):
    def run(generate, statistic):
        return rj.study(scenario(generate), "wald", n_datasets=16, seed=0, statistic=statistic, checkpoint=tmp_path)

    first = run(in_numpy, lambda r: r["arm"])
    pd.testing.assert_frame_equal(run(in_numpy, lambda r: r["arm"]).table, first.table)
    first.save(tmp_path / "study.npz")
    pd.testing.assert_frame_equal(rj.load(tmp_path / "study.npz").table, first.table)
    for other in ((in_jax, lambda r: r["arm"]), (in_numpy, lambda r: 2 * r["arm"]), (in_numpy, None)):
        with pytest.raises(rj.FileError, match="other settings"):
            run(*other)


def by_noncentral_t(effect, clusters):
    return stats.nct.sf(stats.t.ppf(0.975, clusters - 2), clusters - 2, effect / (5 / clusters) ** 0.5)


def test_power_with_a_generator_follows_the_effect_and_the_design():
    def on_any_design(generator, data, params):
        effects = generator.normal(size=1 + data["g"].max())[data["g"]]
        return params["Intercept"] + params["arm"] * data["arm"] + effects + generator.normal(size=len(data))

    moved = rj.power(scenario(), "arm", effect=[0.5, 1.5], n_datasets=600, seed=0).table
    resized = rj.power(scenario(on_any_design), "arm", effect=0.8, clusters=40, n_datasets=600, seed=0).table
    for _, row in pd.concat([moved, resized]).iterrows():
        assert row["power"] == pytest.approx(by_noncentral_t(row["effect"], row["clusters"]), abs=3 * row["power_se"])
        assert row["rmse"] == pytest.approx((5 / row["clusters"]) ** 0.5, abs=3 * row["rmse_se"])
    with pytest.raises(rj.InputError, match=r"generate\(key, data\)"):
        rj.power(scenario(), "arm", clusters=40)


def test_power_of_a_statistic_and_of_a_scheme():
    options = {"n_datasets": 200, "seed": 0}
    by_t = rj.power(scenario(), "arm", **options).table
    of_statistic = rj.power(scenario(), statistic=lambda r: {"next": r["arm"] + 1}, null=1, **options)
    assert (of_statistic.term, of_statistic.table["effect"].item()) == ("next", 2)
    assert_allclose(of_statistic.table[["power", "rmse"]], by_t[["power", "rmse"]], atol=0.011)
    by_flips = rj.power(scenario(), "arm", scheme=Flip(), n_resamples=99, **options)
    assert "flip percentile" in repr(by_flips)
    assert 0 < by_flips.table["power"].item() - by_t["power"].item() < 0.15


def test_counts_from_a_generator():
    def counts(generator):
        return generator.poisson(np.exp(2 + 0.5 * ARM + generator.normal(0, 0.5, 20)[G]))

    model = rj.fit("y ~ arm + (1 | g)", {"y": counts(np.random.default_rng(0)), "arm": ARM, "g": G}, family="poisson")
    own = rj.Scenario.from_fit(model, params=dict(zip(model.params.index, [2, 0.5, 0.25])), generate=counts)
    row = rj.power(own, statistic=rj.rate_ratios, null=1, n_datasets=100, seed=0).table.iloc[0]
    assert row["effect"] == pytest.approx(np.exp(0.5))
    assert abs(row["bias"]) < 3 * row["bias_se"] + 0.05
    with pytest.raises(rj.InputError, match=r"generate\(key, params\)"):
        rj.power(own, "arm", effect=1)


@pytest.mark.parametrize(
    ("generate", "message"),
    [
        (lambda key: in_jax(key)[1:], r"the shape \(80,\)"),
        (lambda key: in_jax(key) / 0, "finite numbers"),
        (lambda key: 1.0 * G, "the same response every time"),
        (lambda key: np.random.default_rng().normal(size=80), "the same response every time"),
        (lambda rng: rng.normal(size=80) + np.random.default_rng().normal(), "two responses for one seed"),
        (lambda key: key.nothing, "On a key it raised .* On a generator"),
        (lambda key, n: 0, "but not 'n'"),
        (3, "must be a function"),
    ],
)
def test_a_bad_generator_is_named(generate, message):
    with pytest.raises(rj.InputError, match=message):
        scenario(generate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": treated_mean}, "'of_rows' no value"),
        ({"statistic": treated_mean, "truth": 1}, "a number for each"),
        ({"statistic": treated_mean, "truth": [11, 11]}, "smooth function"),
        ({"statistic": lambda r: float(r["arm"])}, "cannot trace"),
        ({"truth": 1}, "true value of a statistic"),
    ],
)
def test_a_bad_statistic_is_named(options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.study(scenario(), "wald", n_datasets=2, **options)
