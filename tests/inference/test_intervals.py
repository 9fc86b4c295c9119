"""Interval formulas against scipy and R's boot on the same replicates, and their inputs against refits."""

from types import SimpleNamespace

import datasets
import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.inference.formulas.methods import METHODS, Evidence, interval
from rebjax.runtime.backend import on_host

ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def boot():
    return rj.bootstrap(datasets.small_model(), "preb1", 999, seed=0).derive(rj.icc)


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_against_scipy(boot, method, level):
    """scipy's observations are the clusters, so its jackknife is ours; the fits are the dense oracle's."""
    frame, X = datasets.small_data(), datasets.small_model().X.to_numpy()

    def statistic(clusters):
        rows = frame.g.isin(clusters).to_numpy()
        params = oracle.intercept_fit(frame.y.to_numpy()[rows], X[rows], frame.g.to_numpy()[rows])[0]
        return np.append(params, params[2] / params[2:].sum())

    given = SimpleNamespace(bootstrap_distribution=boot.replicates.to_numpy().T)
    theirs = stats.bootstrap(
        (np.arange(12),), statistic, n_resamples=0, bootstrap_result=given, method=method, confidence_level=level
    )
    expected = np.clip(theirs.confidence_interval, [-np.inf, -np.inf, 0, 0, 0], [np.inf] * 4 + [1])
    assert_allclose(boot.confint(level, method)[ENDS].T, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("method", ["normal", "basic", "percentile", "studentized"])
def test_against_r(method):
    """boot.ci takes order statistics 10 and 190 of 199; type 7 quantiles reach those at tails of 9/198."""
    r = {name: np.array(values)[None] for name, values in oracle.REFERENCE["boot"].items()}
    bounds = np.array([[-np.inf], [np.inf]])
    evidence = Evidence(
        r["estimate"], bounds, r["replicates"], None, r["se"], r["replicate_se"], r["replicates"], r["estimate"]
    )._replace(step=np.zeros(1), replicate_step=0)
    assert_allclose(
        interval(METHODS[method], evidence, 0.9 if method == "normal" else 1 - 18 / 198), r[method], rtol=1e-9
    )


def test_shortest_is_the_narrowest_window(boot):
    for term, (lower, upper) in boot.confint(0.9, "shortest")[ENDS].iterrows():
        ordered = np.sort(boot.replicates[term])
        assert ((ordered >= lower) & (ordered <= upper)).sum() >= 900
        assert upper - lower == pytest.approx(min(ordered[k + 899] - ordered[k] for k in range(100)))


def test_studentized_from_explicit_refits():
    model, frame = datasets.small_model(), datasets.small_data()
    boot = rj.bootstrap(model, "preb1", 40, seed=3).derive(rj.icc)

    def standard_errors(fit):
        sandwich, (var_u, var_e) = oracle.sandwich(fit._problem.design, fit.params.to_numpy()), fit.varcomp
        gradient = np.array([var_e, -var_u]) / (var_u + var_e) ** 2
        return [*fit.se, *np.sqrt(np.diag(sandwich)), np.sqrt(gradient @ sandwich @ gradient)]

    errors = np.array(
        [standard_errors(rj.fit(model.formula, frame.assign(y=y))) for y in rj.resample(model, "preb1", 40, seed=3)]
    )
    theta, se, values = boot.observed.to_numpy(), np.array(standard_errors(model)), boot.replicates.to_numpy()
    expected = np.clip(
        theta - se * np.quantile((values - theta) / errors, [0.9, 0.1], axis=0),
        [-np.inf, -np.inf, 0, 0, 0],
        [np.inf] * 4 + [1],
    )
    assert_allclose(boot.confint(0.8, "studentized")[ENDS].T, expected, rtol=1e-6)

    dof = np.maximum(2 * (errors**2).mean(axis=0) ** 2 / (errors**2).var(axis=0), 2)
    widths = []
    for error in (0.998, 1.002):  # a series stands in for t.ppf, and is this close to it
        tails = stats.norm.cdf(error * stats.t.ppf(0.1, dof))
        pivots = [np.quantile(column, [1 - p, p]) for column, p in zip(((values - theta) / errors).T, tails)]
        widths.append(np.abs(se * np.transpose(pivots)))
    found = np.abs(boot.confint(0.8, "expanded")[ENDS].to_numpy().T - theta)
    assert ((widths[0] < found) & (found < widths[1])).all()
    for method, g, slope, back in [
        ("log", np.log, np.reciprocal, np.exp),
        ("root", np.sqrt, lambda v: 0.5 / np.sqrt(v), np.square),
    ]:
        pivots = (g(values[:, 3]) - g(theta[3])) / (errors[:, 3] * slope(values[:, 3]))
        ends = back(g(theta[3]) - se[3] * slope(theta[3]) * np.quantile(pivots, [0.9, 0.1]))
        assert_allclose(
            boot.confint(0.8, f"studentized_{method}")[ENDS].iloc[[1, 3]], [expected[:, 1], ends], rtol=1e-6
        )


def pairs_on_the_boundary():
    y = next(
        y
        for y in (np.random.default_rng(seed).normal(size=(28, 3)) @ [[0.5, 0.5], [1, 0], [0, 1]] for seed in range(99))
        if 2 * y.mean(axis=1).var(ddof=1) < y.var(axis=1, ddof=1).mean()
    )
    return y, rj.fit_arrays(y.ravel(), np.ones((56, 1)), np.repeat(np.arange(28), 2))


@pytest.mark.parametrize("scheme", ["cluster", "parametric", "preb1"])
@pytest.mark.parametrize("method", ["studentized", "expanded"])
def test_a_variance_of_zero_gets_an_upper_limit_near_the_exact_one(scheme, method):
    y, model = pairs_on_the_boundary()
    top = 2 * y.mean(axis=1).var(ddof=1) / y.var(axis=1, ddof=1).mean() / stats.f.ppf(0.025, 27, 28)
    found = rj.bootstrap(model, scheme, 1000, seed=0).derive(rj.icc).confint(method=method).loc["icc"]
    assert (found["estimate"], found["lower"]) == (0, 0)
    assert found["upper"] == pytest.approx((top - 1) / (top + 1), rel=0.5)


def test_the_step_beyond_the_boundary_is_nearly_the_anova_estimate():
    y, model = pairs_on_the_boundary()
    anova, problem = y.mean(axis=1).var(ddof=1) - y.var(axis=1, ddof=1).mean() / 2, model._problem
    assert problem.units.scale**2 * problem.studentizing.step[0, 0] == pytest.approx(anova, rel=0.04)


def test_studentized_slope_is_the_t_interval_when_the_pivot_is_exact():
    model = datasets.model("sleep")
    interval = rj.bootstrap(model, "parametric", 20_000, seed=0).confint(method="studentized").loc["Days"]
    exact = model.fixef["Days"] + model.se["Days"] * stats.t(161).ppf([0.025, 0.975])
    assert (np.abs(interval[ENDS] - exact) < 3.5 * interval[["lower_mcse", "upper_mcse"]].to_numpy()).all()


def test_only_functions_of_the_parameters_can_be_studentized():
    def both(r):
        return {"twice": 2 * r["x"], "mean": r.y.mean()}

    with pytest.warns(rj.RebjaxWarning, match="on the host"):
        boot = rj.bootstrap(datasets.small_model(), "preb1", 100, seed=0, statistic=both).derive(
            lambda r: 3 * float(r["x"])
        )
    with pytest.warns(rj.RebjaxWarning, match="No interval for 'mean'"):
        table = boot.confint(method="studentized")[ENDS]
    assert_allclose(table.loc[["twice", "derived"]], np.outer([2, 3], table.loc["x"]), rtol=1e-6)
    assert table.loc["mean"].isna().all()


def test_double_calibrates_a_variance_to_its_exact_interval():
    """With large cluster effects var_e is a scaled chi-squared on 8 df, which percentiles get wrong."""
    model = rj.fit("y ~ 1 + (1 | g)", datasets.clustered([2] * 8, sd_u=30))
    boot = rj.bootstrap(model, "parametric", 4000, seed=0, statistic=lambda r: {"mean": r.y.mean()})
    exact = model.params["var(Residual)"] * 8 / stats.chi2(8).ppf([0.85, 0.15])
    table = boot.confint(0.7, "double", n_inner=300)[ENDS]
    assert_allclose(table.loc["var(Residual)"], exact, rtol=0.06)
    assert (boot.confint(0.7).loc["var(Residual)", ENDS] < 0.8 * exact).all()
    assert_allclose(
        table.loc["Intercept"],
        model.params["Intercept"] + model.se["Intercept"] * stats.t(7).ppf([0.15, 0.85]),
        atol=0.1 * model.se["Intercept"],
    )
    assert_allclose(table.loc["mean"], table.loc["Intercept"])


@pytest.mark.parametrize("scheme", ["cluster", "generalized_cluster", "two_stage", "preb2"])
def test_inner_bootstraps_centre_on_their_own_replicate(scheme):
    """If so the slope's ranks are close to uniform, and calibration changes little."""
    boot = rj.bootstrap(rj.fit("y ~ x + (1 | g)", datasets.clustered([4, 8] * 20)), scheme, 300, seed=0)
    double, percentile = (boot.confint(0.8, method, n_inner=60).loc["x", ENDS] for method in ("double", "percentile"))
    assert_allclose(double, percentile, atol=0.15 * np.ptp(percentile.to_numpy()))
    assert stats.kstest(boot._replicated.cache["ranks60"][1], "uniform").statistic < 0.1


@pytest.mark.parametrize(("name", "scheme"), [("machines", "parametric"), ("sleep_ar1", "cluster")])
def test_every_method_works_on_other_model_classes(name, scheme):
    boot = rj.bootstrap(datasets.model(name), scheme, 200, seed=0)
    reference = boot.confint(0.8).iloc[1]
    for method in METHODS:
        table = boot.confint(0.8, method, n_inner=30)
        assert (table.lower < table.upper).all()
        assert (table.filter(like="var(", axis=0).lower >= 0).all()
        assert_allclose(table[ENDS].iloc[1], reference[ENDS], atol=0.5 * (reference.upper - reference.lower))


@pytest.mark.parametrize("method", METHODS)
def test_traced_formulas_equal_numpy_and_skip_failures(method):
    generator = np.random.default_rng(0)
    values, errors, ranks = (
        generator.gamma(3, size=(2, 200)),
        1 + generator.random((2, 200)),
        generator.random((2, 200)),
    )
    bounds, three = np.array([[-np.inf, 0], [np.inf, np.inf]]), np.full(2, 3.0)

    def evidence(pad):
        return Evidence(
            three,
            bounds,
            pad(values),
            pad(values[:, :9]),
            three / 2,
            pad(errors),
            pad(values),
            three,
            three / -9,
            pad(-ranks),
            pad(ranks),
        )

    with on_host():
        traced = jax.jit(lambda e: interval(METHODS[method], e, 0.9))(
            evidence(lambda a: np.insert(a, [0, 5, 5], np.nan, axis=1))
        )
    assert_allclose(np.asarray(traced), interval(METHODS[method], evidence(lambda a: a), 0.9), rtol=1e-9)


def test_monte_carlo_error_matches_the_spread_over_seeds():
    tables = [
        rj.bootstrap(datasets.small_model(), "preb1", 1000, seed=seed).confint().iloc[[0, 1, 3]] for seed in range(80)
    ]
    reported = np.mean([table[["lower_mcse", "upper_mcse"]] for table in tables], axis=0)
    assert_allclose(reported, np.std([table[ENDS] for table in tables], axis=0, ddof=1), rtol=0.25)


def test_infinite_replicates_keep_their_rank():
    boot = rj.bootstrap(rj.fit("y ~ x + (1 | g)", datasets.small_data().eval("y = y + 2.5 * w")), "preb1", 500, seed=0)
    boot = boot.derive(lambda r: jax.numpy.where(r["x"] < 1, -np.inf, r["x"])).derive(
        lambda r: jax.numpy.maximum(r["x"], 1)
    )
    assert np.isinf(boot.replicates.derived).mean() > 0.05
    for method in ("bca", "double"):
        upper = boot.confint(0.8, method, n_inner=20).upper
        assert upper["derived"] == pytest.approx(upper["derived_2"], rel=0.02)


def test_a_statistic_of_rows_must_read_the_weights():
    def unweighted(r):
        return jax.numpy.exp(r.y).mean()

    with pytest.warns(rj.RebjaxWarning, match="not r.weights. Under a case scheme"):
        rj.bootstrap(datasets.small_model(), "cluster", 2, seed=0, statistic=unweighted)
    boot = rj.bootstrap(datasets.small_model(), "preb1", 300, seed=0, statistic=unweighted)
    with pytest.warns(rj.RebjaxWarning, match="not r.weights. When bca"):
        found = boot.confint(method="bca").loc["unweighted", ENDS]
    bias = stats.norm.ppf((boot.replicates.unweighted < boot.observed.unweighted).mean())
    assert_allclose(
        found, boot.replicates.unweighted.quantile(stats.norm.cdf(2 * bias + stats.norm.ppf([0.025, 0.975])))
    )


def test_bad_arguments(boot):
    with pytest.raises(rj.InputError, match="level"):
        boot.confint(95)
    with pytest.raises(rj.InputError, match="Did you mean 'studentized'"):
        boot.confint(method="studentised")
