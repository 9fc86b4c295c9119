"""Small-area estimates against sae, closed forms, and populations that are simulated in full."""

import functools
import json

import datasets
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import rebjax as rj
from rebjax.areas import population as population_module
from rebjax.cli import main

AREAS, UNITS, LINE, ENDS = 16, 60, 2.2, ["lower", "upper"]
SIZES = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 0, 0])


def gini(y):
    return np.abs(y[..., None] - y[..., None, :]).mean(axis=(-1, -2)) / (2 * y.mean(axis=-1))


# name: (arguments of `small_area`, the indicator of populations on the last axis)
INDICATORS = {
    "mean": ({}, lambda y: y.mean(axis=-1)),
    "total": ({"indicator": "total"}, lambda y: y.sum(axis=-1)),
    "headcount": ({"indicator": "headcount", "line": LINE}, lambda y: (y < LINE).mean(axis=-1)),
    "gap": ({"indicator": "gap", "line": LINE}, lambda y: (1 - y / LINE).clip(min=0).mean(axis=-1)),
    "gini": ({"indicator": "gini"}, gini),
    "quantile": ({"indicator": 0.8}, lambda y: np.quantile(y, 0.8, axis=-1)),
    "own": ({"indicator": np.std}, lambda y: y.std(axis=-1)),
}
# response: the function that undoes it
RESPONSES = {"y": lambda t: t, "log(y + 1)": np.expm1, "sqrt(y)": np.square, "log10(y)": lambda t: 10**t}


@functools.cache
def census():
    generator, (area, place) = np.random.default_rng(27), np.divmod(np.arange(AREAS * UNITS), UNITS)
    x = generator.normal(size=len(area)) + np.cos(area) / 2
    eta = 1 + 0.15 * x + 0.2 * generator.normal(size=AREAS)[area] + 0.1 * generator.normal(size=AREAS)[area] * x
    columns = {"area": area, "region": np.array(list("NS"))[area % 2], "x": x, "kind": np.array(list("ab"))[place % 2]}
    y = np.exp(eta + 0.25 * generator.normal(size=len(area)))
    return pd.DataFrame(columns | {"y": y, "poor": 1 * (y < LINE), "is_sampled": place < SIZES[area]})


def sample():
    return census()[census().is_sampled]


def others():
    return census()[~census().is_sampled]


@functools.cache
def fit(response="log(y + 1)", random="1"):
    return rj.fit(f"{response} ~ x + ({random} | area)", sample())


def areas(model, population=None, n_resamples=40, **options):
    options = {"scheme": "parametric", "includes_sample": population is not None, "seed": 0} | options
    return rj.small_area(model, others() if population is None else population, n_resamples=n_resamples, **options)


def simulated_given_the_sample(model, undo, count):
    """(count, areas, units) by conditioning each area's dense covariance matrix on its sample."""
    generator, params, populations = np.random.default_rng(1), model.params.to_numpy(), []
    psi = np.diag([params[2], 0]) if len(params) == 4 else params[[[2, 4], [4, 3]]]
    for _, units in census().groupby("area"):
        X, seen = np.column_stack([np.ones(UNITS), units.x]), units.is_sampled.to_numpy()
        V = X @ psi @ X.T + params[-1] * np.eye(UNITS)
        gain = np.linalg.solve(V[seen][:, seen], V[seen]).T
        mean = X @ params[:2] + gain @ (model.y[units.index[seen]] - X[seen] @ params[:2])
        populations.append(generator.multivariate_normal(mean, V - gain @ V[seen], count, method="eigh"))
    return undo(np.stack(populations, axis=1))


@pytest.mark.parametrize(
    ("name", "response", "random"),
    [
        *((name, "log(y + 1)", "1") for name in INDICATORS),
        *((name, response, "1") for name in ("mean", "gap") for response in ("y", "sqrt(y)", "log10(y)")),
        *((name, "log(y + 1)", "x") for name in ("headcount", "quantile")),
    ],
)
def test_an_estimate_is_the_mean_over_populations_given_the_sample(name, response, random):
    (options, truth), model = INDICATORS[name], fit(response, random)
    values = truth(simulated_given_the_sample(model, RESPONSES[response], 300 if name == "gini" else 3000))
    table = areas(model, **options)
    assert (
        np.abs(table["estimate"] - values.mean(axis=0)) < 4 * values.std(axis=0) * (1 / len(values) + 1 / 2000) ** 0.5
    ).all()
    assert table["n"].tolist() == SIZES.tolist()
    assert list(table.columns[:5]) == ["n", "estimate", "rmse", "lower", "upper"]
    direct = truth(sample().query("area == 13").y.to_numpy()) * (UNITS / 40 if name == "total" else 1)
    assert table["direct"][13] == pytest.approx(direct)
    assert table["direct"][14:].isna().all()


@pytest.mark.parametrize(("name", "includes_sample"), [("headcount", True), ("mean", False), ("quantile", False)])
def test_the_error_is_that_of_a_bootstrap_of_whole_populations(name, includes_sample):
    (options, truth), model, generator = INDICATORS[name], fit(), np.random.default_rng(2)
    intercept, slope, var_u, var_e = model.params
    table = areas(model, census() if includes_sample else None, 1500, **options)
    errors = []
    for _ in range(60):
        effects = generator.normal(0, var_u**0.5, AREAS)[census().area]
        frame = census().assign(y=np.expm1(generator.normal(intercept + slope * census().x + effects, var_e**0.5)))
        refit = rj.fit(model.formula, frame[frame.is_sampled])
        estimates = areas(refit, census() if includes_sample else None, 20, **options)["estimate"]
        errors.append(estimates - truth(frame.y.to_numpy().reshape(AREAS, UNITS)))
    ratios = np.mean(np.square(errors), axis=0) / table["rmse"] ** 2
    assert_allclose([ratios[:8].mean(), ratios[8:].mean()], 1, atol=0.22)  # three standard errors


def test_the_milk_areas_are_those_of_sae():
    milk, expected = (pd.read_csv(datasets.shared_file(name)) for name in ("milk.csv", "milk_expected.csv"))
    for criterion in ("REML", "ML"):
        model = rj.fit(
            "yi ~ factor(MajorArea) + (1 | SmallArea)", milk, sampling_variance=milk.SD**2, reml=criterion == "REML"
        )
        table = rj.small_area(model, n_resamples=400, seed=0)
        assert_allclose(table["estimate"], expected[f"eblup_{criterion}"], rtol=1e-6)
        assert_allclose(table["rmse_analytic"] ** 2, expected[f"mse_{criterion}"], rtol=1e-6)
        assert_allclose(table["direct"], milk["yi"])


def test_the_corn_counties_are_those_of_sae():
    names = ("cornsoybean.csv", "cornsoybeanmeans.csv", "cornsoybean_expected.csv")
    corn, means, expected = (pd.read_csv(datasets.shared_file(name)) for name in names)
    means.columns = ["County", "name", "n", "N", "CornPix", "SoyBeansPix"]
    for rows, segments in ((37, corn), (36, corn.drop(32))):
        model = rj.fit("CornHec ~ CornPix + SoyBeansPix + (1 | County)", segments)
        assert_allclose(areas(model, means, count="N")["estimate"], expected[f"eblup_fpc_{rows}"], rtol=1e-7)
        vast = areas(model, means.assign(N=1e12), count="N")
        assert_allclose(vast["rmse_analytic"] ** 2, expected[f"mse_pr_f0_{rows}"], rtol=1e-6)


def test_the_provinces_headcounts_are_those_of_a_separate_closed_form():
    names = ("incomedata.csv.gz", "income_census_cells.csv", "incomedata_expected.csv")
    people, cells, expected = (pd.read_csv(datasets.shared_file(name)) for name in names)
    model = rj.fit(f"log(income + 3500) ~ {' + '.join(cells.columns[1:10])} + (1 | prov)", people)
    options = {"indicator": "headcount", "line": 6477.484, "count": "count", "includes_sample": False}
    table = areas(model, cells.rename(columns={"domain": "prov"}), **options)
    assert_allclose(table["estimate"], expected["headcount_ebp_exact"], rtol=1e-6)
    assert "47 sampled area(s) are not in the population" in repr(table)


def test_a_linear_mean_is_the_same_from_units_or_means_with_or_without_the_sample():
    means = census().groupby("area", as_index=False).agg(x=("x", "mean"), N=("x", "size"))
    first, *rest = (
        areas(fit("y"), n_resamples=1500),
        areas(fit("y"), census(), 1500),
        areas(fit("y"), means, 1500, count="N"),
    )
    for table in rest:
        assert_allclose(table, first, rtol=1e-3)
        assert_allclose(table[["estimate", "rmse", "rmse_analytic"]], first[["estimate", "rmse", "rmse_analytic"]])
    assert (first["rmse"] / first["rmse_analytic"]).between(0.85, 1.08).all()


def test_areas_means_warn_where_the_indicator_is_not_linear():
    means = census().groupby("area", as_index=False).agg(x=("x", "mean"), N=("x", "size"))
    with pytest.warns(rj.RebjaxWarning, match="If those are its means, this indicator is biased"):
        areas(fit(), means, count="N")


def test_a_response_far_from_zero_has_the_same_headcount():
    moved = rj.fit("y ~ x + (1 | area)", sample().eval("y = y + 1e7"))
    expected = areas(fit("y"), indicator="headcount", line=LINE, scheme="cgr")
    assert_allclose(areas(moved, indicator="headcount", line=LINE + 1e7, scheme="cgr"), expected, atol=5e-3)


def test_a_census_predicts_every_unit_and_a_whole_sample_has_no_error():
    model = fit()
    _, _, var_u, var_e = model.params
    sd = np.sqrt(var_e + var_u / (1 + SIZES * var_u / var_e))[census().area]
    with pytest.warns(rj.RebjaxWarning, match="new cluster"):
        chances = special.ndtr((np.log1p(LINE) - model.predict(census())) / sd)
    assert_allclose(
        areas(model, census(), **INDICATORS["headcount"][0])["estimate"], chances.groupby(census().area).mean()
    )
    whole = areas(fit("y"), sample())
    assert_allclose(whole[["estimate", *ENDS]].T, [whole["direct"]] * 3, atol=1e-9)


@pytest.mark.parametrize("scheme", ["cgr", "preb1", "mreb1"])
def test_a_residual_scheme_takes_the_errors_law_from_the_residuals(scheme):
    generator, area = np.random.default_rng(0), np.arange(60_000) // 2000
    frame = pd.DataFrame(
        {"area": area, "y": generator.normal(0, 0.1, 30)[area] + generator.exponential(size=len(area))}
    )
    model, truth = rj.fit("y ~ 1 + (1 | area)", frame[::20]), (frame.y < 1).groupby(area).mean()
    by_pool, by_normal = (
        areas(model, frame, 200, indicator="headcount", line=1, scheme=s) for s in (scheme, "parametric")
    )
    assert abs((by_pool["estimate"] - truth).mean()) < 0.02 < 0.1 < (truth - by_normal["estimate"]).mean()
    assert truth.between(by_pool["lower"], by_pool["upper"]).mean() > 0.85
    median = areas(model, frame, 20, indicator="median", scheme=scheme)["estimate"]
    assert median.mean() == pytest.approx(frame.groupby("area").y.median().mean(), abs=0.04)
    assert rj.small_area(model, frame, n_resamples=20, seed=0).attrs["scheme"] == "cgr"


def test_a_binomial_model_gives_proportions():
    model = rj.fit("poor ~ x + (1 | area)", sample(), family="binomial")
    table, truth = areas(model, n_resamples=200), census().groupby("area").poor.mean()
    assert truth.between(table["lower"], table["upper"]).sum() >= AREAS - 2
    by_average = model.predict(census(), random="average").groupby(census().area).mean()
    assert_allclose(table["estimate"][14:], by_average[14:], rtol=1e-4)
    cells = sample().groupby(["area", "kind"], as_index=False).poor.agg(k="sum", n="size")
    single, grouped = (
        areas(rj.fit(f"{response} ~ kind + (1 | area)", frame, family="binomial"))
        for response, frame in (("poor", sample()), ("cbind(k, n - k)", cells))
    )
    assert_allclose(grouped[["n", "estimate", "direct"]], single[["n", "estimate", "direct"]], rtol=1e-4)


def test_an_area_level_model_predicts_unsampled_areas_and_undoes_a_log():
    frame = census().groupby("area", as_index=False).agg(y=("y", "mean"), x=("x", "mean"), N=("x", "size"))
    model = rj.fit("log(y) ~ x + (1 | area)", frame[:14], sampling_variance=0.06 / SIZES[:14])
    intercept, slope, variance = model.params
    table = areas(model, frame, 400, count="N")
    assert_allclose(table["estimate"][14:], np.exp(intercept + slope * frame.x[14:] + variance / 2))
    assert table["rmse"][14:].min() > 2 * table["rmse"][13]
    assert_allclose(areas(model, frame, 400, count="N", indicator="total")[ENDS], UNITS * table[ENDS])


@pytest.mark.parametrize("name", ["total", "headcount", "quantile"])
def test_regions_add_up_their_areas(name):
    options, truth = INDICATORS[name]
    by_area, by_region = (areas(fit(), n_resamples=400, regions=regions, **options) for regions in (None, "region"))
    populations = simulated_given_the_sample(fit(), np.expm1, 1000)
    for k, region in enumerate("NS"):
        values = truth(populations[:, k::2].reshape(1000, -1))
        assert by_region["estimate"][region] == pytest.approx(values.mean(), abs=0.2 * values.std())
        assert 0.85 < by_region["rmse"][region] / values.std() < 1.6  # the parameters' errors add to it
    assert by_region["n"].sum() == by_area["n"].sum()
    mapped = areas(fit(), n_resamples=400, regions={area: "NS"[area % 2] for area in range(AREAS)}, **options)
    assert_allclose(mapped, by_region)


def test_an_area_that_was_sampled_whole_stays_in_its_region_with_a_count_of_zero():
    frame = others().assign(N=1 * (others().area != 13))
    options = {"indicator": "total", "count": "N", "includes_sample": False}
    with pytest.warns(rj.RebjaxWarning, match="lacks the sampled area.*'13'.*count of 0"):
        without = areas(fit(), frame.query("N > 0"), regions="region", **options)
    kept = areas(fit(), frame, regions="region", **options)
    assert (kept - without)["estimate"]["S"] == pytest.approx(sample().query("area == 13").y.sum())
    assert areas(fit(), frame, **options)["rmse"][13] == 0


def test_simultaneous_intervals_are_finite_and_wider_where_the_variance_is_zero():
    flat = sample().assign(y=sample().y - sample().groupby("area").y.transform("mean") + 3)
    for model in (fit("y"), rj.fit("y ~ 1 + (1 | area)", flat)):
        each, joint = (areas(model, n_resamples=400, simultaneous=together) for together in (False, True))
        ratios = np.diff(joint[ENDS]) / np.diff(each[ENDS])
        assert ((ratios > 1.2) & (ratios < 2.2)).all()
    assert "estimated at zero" in repr(joint)


@settings(max_examples=6)
@given(st.integers(0, 99), st.integers(-3, 6), st.sampled_from(["parametric", "cgr"]))
def test_order_labels_and_units_do_not_matter(seed, power, scheme):
    unit = 10.0**power
    frame = (
        census().sample(frac=1, random_state=seed).assign(y=unit * census().y, area=census().area.map("a{:02}".format))
    )
    changed = areas(
        rj.fit("log(y) ~ x + (1 | area)", frame[frame.is_sampled]),
        frame,
        indicator="gap",
        line=unit * LINE,
        scheme=scheme,
    )
    assert_allclose(changed, areas(fit("log(y)"), census(), indicator="gap", line=LINE, scheme=scheme), atol=2e-3)


@pytest.mark.parametrize("name", ["headcount", "gini"])
def test_the_result_is_the_same_however_it_is_computed(name, monkeypatch):
    call = functools.partial(areas, fit(), census(), scheme="cgr", **INDICATORS[name][0])
    expected = call()
    monkeypatch.setattr(population_module, "_ENTRIES_AT_ONCE", 300)
    assert_allclose(call(batch_size=7), expected, rtol=1e-6)
    monkeypatch.setenv("REBJAX_COMPILE", "always")
    assert_allclose(call(), expected, rtol=1e-5)
    assert_allclose(call(dtype="float32"), expected, rtol=5e-3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.groupby("area").head(9), {}, "larger than the population in 7 area.*'7', '8'.*count="),
        (lambda d: d.drop(columns="x"), {}, "population lacks 'x'"),
        (lambda d: d.assign(x=d.x.mask(d.index == 70)), {}, "'x' is missing in 1 row.*row 70"),
        (lambda d: d.assign(kind=d.kind.mask(d.index == 5, "c")), {}, "'kind'.*'c'|'c'.*'kind'"),
        (lambda d: d.assign(area=d.area.map("A{}".format)), {}, "No 'area' of the population.*'A0'.*sample has '0'"),
        (lambda d: d.assign(N=-1), {"count": "N"}, "counts 'N' must be numbers of units"),
        (lambda d: d.assign(N=1.5), {"count": "N", "indicator": "gini"}, "whole numbers"),
        (lambda d: d, {"regions": "kind"}, "'kind' varies within"),
        (lambda d: d, {"regions": {0: "N"}}, "regions has none for '1', '2'"),
        (lambda d: d, {"indicator": "headcount"}, "needs the poverty line"),
        (lambda d: d, {"indicator": "headcount", "line": 0}, "above -?0"),
        (lambda d: d, {"line": 2}, "line goes with"),
        (lambda d: d, {"indicator": "gine"}, "'gini'"),
        (lambda d: d, {"indicator": np.sort}, "must give one number"),
        (lambda d: d, {"scheme": "wild"}, "no true value for an area.*'cgr'"),
        (lambda d: d, {"scheme": "reb2"}, "corrects only its replicates' parameters"),
        (lambda d: d.assign(x=d.x.mask(d.index == 5, 99999)), INDICATORS["gap"][0], "covariate in other units"),
        (lambda d: None, {}, "needs a population"),
    ],
)
def test_a_mistake_is_named(change, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.small_area(rj.fit("log(y) ~ x + kind + (1 | area)", sample()), change(census()), **options)


@pytest.mark.parametrize(
    ("formula", "options", "indicator", "message"),
    [
        ("y ~ x + (1 | region/area)", {}, "mean", "effects of one factor"),
        ("y ~ x + (1 | area)", {"dispersion": "~ kind"}, "mean", "with one law"),
        ("I(y ** 0.3) ~ x + (1 | area)", {}, "mean", "can undo"),
        ("I(1 / y) ~ x + (1 | area)", {}, "mean", "has no mean"),
        ("poor ~ x + (1 | area)", {"family": "binomial"}, "gini", "needs a Gaussian model"),
    ],
)
def test_a_model_that_cannot_give_it_is_refused(formula, options, indicator, message):
    with pytest.raises(rj.InputError, match=message):
        rj.small_area(rj.fit(formula, sample(), **options), census(), indicator=indicator)


def test_the_command_line_and_the_plot(tmp_path, capsys):
    sample().to_csv(survey := str(tmp_path / "survey.csv"), index=False)
    others().to_csv(population := str(tmp_path / "census.csv"), index=False)
    flags = f"--indicator gap --line {LINE} --without-sample --scheme parametric -B 40 --seed 0 --format json"
    assert main(["areas", survey, fit().formula, population, *flags.split(), "--plot", str(tmp_path / "a.png")]) == 0
    found, table = pd.DataFrame(json.loads(capsys.readouterr().out)["table"]), areas(fit(), **INDICATORS["gap"][0])
    assert_allclose(found[["area", "estimate", "rmse"]], table.reset_index()[["area", "estimate", "rmse"]], rtol=1e-6)
    assert_allclose(rj.plot_areas(table).axes[0].collections[0].get_offsets(), table[["direct", "estimate"]][:14])


def lognormal_areas(sd, seed):
    generator, area = np.random.default_rng(seed), np.repeat(np.arange(20), 100)
    errors = generator.normal(size=(20, 100))
    errors[:, :6] -= errors[:, :6].mean(axis=1, keepdims=True) * (sd == 0)
    frame = pd.DataFrame({"area": area, "y": np.exp(generator.normal(0, sd, 20)[area] + 0.5 * errors.ravel())})
    return rj.fit("log(y) ~ 1 + (1 | area)", frame[np.arange(2000) % 100 < 6]), frame


def test_a_median_allows_for_a_variance_that_is_estimated_at_zero():
    """Its interval is then about as wide as the mean's, and not just that of the units' noise."""
    model, frame = lognormal_areas(0, seed=1)
    assert model.singular
    tables = (rj.small_area(model, frame, indicator=name, n_resamples=200, seed=0) for name in ("median", "mean"))
    median, mean = (np.log(table["upper"] / table["lower"]).mean() for table in tables)
    assert median / mean == pytest.approx(1.05, abs=0.15)


def test_simultaneous_limits_of_a_median_are_symmetric_on_the_log_scale():
    model, frame = lognormal_areas(0.6, seed=2)
    table = rj.small_area(model, frame, indicator="median", simultaneous=True, n_resamples=200, seed=0)
    assert_allclose(np.log(table["upper"] / table["estimate"]), np.log(table["estimate"] / table["lower"]), rtol=0.1)


def test_a_few_replicates_without_events_do_not_set_the_simultaneous_limits():
    generator, area = np.random.default_rng(3), np.repeat(np.arange(20), 100)
    frame = pd.DataFrame({"area": area, "x": generator.normal(size=2000), "y": np.arange(2000) % 300 == 0})
    model = rj.fit("y ~ x + (1 | area)", frame[np.arange(2000) % 100 < 12], family="binomial")
    table = rj.small_area(model, frame, simultaneous=True, n_resamples=1000, seed=0)
    assert table["upper"].between(0.1, 0.7).all()
