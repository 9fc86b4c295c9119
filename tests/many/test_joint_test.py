"""`Fits.test`: the step-down p-values, and that all responses are resampled together."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from every_class import CLASSES, data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.many.step_down import Records, RunningMaxima

G = np.arange(48) // 4
DESIGN = pd.DataFrame({"g": G, "arm": np.array(["a", "b"])[G % 2], "dose": np.arange(48) % 4})
FORMULA = "~ arm + dose + (1 | g)"


def noise(count, seed=0):
    generator = np.random.default_rng(seed)
    return 2 * generator.normal(size=(12, count))[G] + generator.normal(size=(48, count))


@functools.cache
def fits():
    return rj.fit_many(noise(8) + np.outer(DESIGN["dose"], np.linspace(0, 0.7, 8)), FORMULA, DESIGN)


@given(st.integers(0, 10**6))
def test_records_give_the_p_values_of_the_whole_table(seed):
    generator = np.random.default_rng(seed)
    observed, table = np.sort(generator.exponential(size=30)), generator.exponential(size=(30, 39))
    table[generator.random(table.shape) < 0.1] = np.nan
    maxima = RunningMaxima(observed)
    for ranks in map(np.sort, np.array_split(generator.permutation(30), 4)):
        records = Records.among(table[ranks])
        maxima.add(records._replace(rank=ranks[records.rank]))
    raw = (1 + (np.fmax.accumulate(table) >= observed[:, None]).sum(axis=1)) / 40
    assert_allclose(maxima.p_values(), [raw[j:].max() for j in range(30)])
    assert maxima.critical_value(0.9) == np.sort(np.nanmax(table, axis=0))[35]


def test_each_row_is_the_responses_own_t_test():
    table = fits().test("dose", n_resamples=99, seed=0)
    own = pd.DataFrame([fits()[name].coefficients.loc["dose"] for name in fits()])
    columns = ["estimate", "se", "df", "t", "p_value"]
    assert_allclose(table[columns], own[columns], rtol=1e-4)
    assert_allclose(table["p_fdr"], stats.false_discovery_control(own["p_value"]), rtol=1e-4)


def test_signs_give_the_exact_test_of_the_clusters_means():
    """With twelve clusters, every pattern of signs can be tried."""
    Y = noise(3) + 3 * (G % 2)[:, None]
    table = rj.fit_many(Y, FORMULA, DESIGN).test("arm", n_resamples=9999, seed=0)
    means = Y.reshape(12, 4, 3).mean(axis=1)
    signs = 1 - 2 * (np.arange(2**12)[:, None] >> np.arange(12) & 1)
    flipped = signs[..., None] * (means - means.mean(axis=0))
    t = np.abs(stats.ttest_ind(flipped[:, ::2], flipped[:, 1::2], axis=1).statistic)
    assert table["p_max_t"].min() == pytest.approx(np.mean(t.max(axis=1) >= t[0].max() - 1e-9), abs=0.006)
    assert_allclose((table["upper"] - table["estimate"]) / table["se"], np.quantile(t.max(axis=1), 0.95), rtol=0.04)


@pytest.mark.parametrize("scheme", [None, "cluster", "cgr", "preb1", "two_stage"])
def test_copies_of_a_response_cost_nothing(scheme):
    y = noise(1) + 0.2 * DESIGN[["dose"]].to_numpy()
    alone, together = (
        rj.fit_many(Y, FORMULA, DESIGN).test("dose", scheme, 99, seed=0) for Y in (y, y * [1, -3, 0.01] + [0, 5, 9])
    )
    assert_allclose(together["p_max_t"], alone["p_max_t"].item())


@pytest.mark.parametrize("correlation", [None, rj.AR1("dose")], ids=["reweighted", "a plan of its own"])
def test_a_response_that_lacks_a_cluster_gets_the_same_signs(correlation):
    g = np.arange(160) // 4
    generator, frame = np.random.default_rng(0), pd.DataFrame({"g": g, "dose": np.arange(160) % 4})
    y = generator.normal(size=40)[g] + generator.normal(size=160)
    Y = np.column_stack([y, *(np.where(g == k, np.nan, y) for k in range(3))])
    tests = [
        rj.fit_many(part, "~ dose + (1 | g)", frame, correlation=correlation).test("dose", seed=0, n_resamples=399)
        for part in (Y[:, :1], Y)
    ]
    alone, together = ((table["upper"] - table["estimate"])[0] for table in tests)
    assert 0.99 < together / alone < 1.15  # four independent responses would give 1.27


def test_a_scheme_that_makes_its_values_up_takes_the_responses_as_independent():
    table = rj.fit_many(np.tile(noise(1), 4), FORMULA, DESIGN).test("dose", "parametric", seed=0)
    sidak = stats.t.isf((1 - 0.95**0.25) / 2, 35)
    assert_allclose((table["upper"] - table["estimate"]) / table["se"], sidak, rtol=0.04)
    assert "count as independent" in repr(table)


def test_clear_effects_do_not_widen_the_intervals():
    margins = []
    for slope in (0, 50):
        Y = noise(8) + slope * DESIGN[["dose"]].to_numpy()
        table = rj.fit_many(Y, FORMULA, DESIGN).test("dose", n_resamples=999, seed=0)
        margins.append(table["upper"] - table["estimate"])
    assert_allclose(*margins, rtol=0.1)
    assert (table["p_max_t"] == 0.001).all()


@pytest.mark.parametrize("kind", CLASSES)
def test_every_model_class_finds_the_effect_and_not_the_noise(kind):
    random, options, _ = CLASSES[kind]
    Y = pd.DataFrame({"effect": data()["y"], "none": data()["y"] - data()["x"]})
    table = rj.fit_many(Y, f"~ x + arm + {random}", data(), **options).test("x", n_resamples=39, seed=0)
    assert table.loc["effect", "p_max_t"] == 0.025 < 0.05 < table.loc["none", "p_max_t"]
    assert (((table["upper"] - table["estimate"]) / table["se"]).between(1.5, 4)).all()


@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_result_is_the_same_compiled_or_on_an_executor(has_gaps, monkeypatch):
    Y = noise(6)
    Y[np.arange(3) * 5, np.arange(3)] = np.nan if has_gaps else 0
    fitted = rj.fit_many(Y, FORMULA, DESIGN)
    monkeypatch.setenv("REBJAX_COMPILE", "never")
    expected = fitted.test("dose", n_resamples=99, seed=0)
    monkeypatch.setenv("REBJAX_COMPILE", "always")
    with ThreadPoolExecutor(2) as executor:
        assert_allclose(fitted.test("dose", n_resamples=99, seed=0, executor=executor), expected, rtol=1e-5)


def test_a_contrast_in_any_form():
    forms = [{"dose": 2, "arm[T.b]": -1}, [0, -1, 2], rj.contrast({"dose": 2, "arm[T.b]": -1})]
    for table in (fits().test(term, n_resamples=19, seed=0) for term in forms):
        assert_allclose(table["estimate"], 2 * fits().params["dose"] - fits().params["arm[T.b]"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["doze"], "Did you mean 'dose'"),
        (["var(Residual)"], "no coefficient"),
        ([[0, 0, 0]], "some are not zero"),
        ([rj.icc], "weights must be numbers"),
        (["dose", "preb2"], "adjusts"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(rj.InputError, match=message):
        fits().test(*arguments)


def test_the_plot_has_the_band_and_marks_what_was_found():
    table = fits().test("dose", n_resamples=199, seed=0)
    (ax,) = rj.plot_responses(table, x=10.0 * np.arange(8)).axes
    assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    assert_allclose(ax.lines[-1].get_xdata(), 10 * np.flatnonzero(table["p_max_t"] <= 0.05))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == table["upper"].max()
