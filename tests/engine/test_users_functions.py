"""A statistic or law is what it was when it was passed: in kernels, on workers, and after loading."""

import functools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import rebjax as rj

FACTOR = 1.0
SIZE = {"n_datasets": 30, "n_resamples": 50, "seed": 1}
on_host = pytest.mark.filterwarnings("ignore:JAX cannot trace")


def scaled(r):
    return FACTOR * r["x"]


def scaled_in_python(r):
    return float(r["x"] > 2 * FACTOR - 0.5) if r["x"] < 1e3 else 0.0


def stretched(key, shape):
    draws = jax.random.normal(key, shape, jnp.float32)
    return jnp.sign(draws) if FACTOR == 1 else draws


def run(statistic=None, model=None, count=100, **options):
    return rj.bootstrap(model or datasets.small_model(), "preb1", count, seed=0, statistic=statistic, **options)


def test_large_captured_arrays_give_their_own_replicates_without_recompiling(compilations):
    model = datasets.small_model()
    for top in (4, 50):
        compilations.clear()
        means = rj.predicted_means(model, pd.DataFrame({"x": np.linspace(0, top, 100)}))
        for boot in (run().derive(means), run(means)):
            assert_allclose(boot.replicates["mean[99]"], boot.replicates.Intercept + top * boot.replicates.x)
            assert boot.observed["mean[99]"] == pytest.approx(model.fixef @ [1, top])
    assert not compilations


def test_a_lambda_is_not_traced_again_after_its_loop_has_moved_on():
    for model in (datasets.small_model(), datasets.small_model(reml=False)):
        runs = {name: run(lambda r: r[name], model) for name in ["x", "Intercept"]}  # noqa: B023
        for name, boot in runs.items():
            longer = boot.extend(20).replicates
            assert_allclose(longer.statistic, longer[name])


def test_a_function_is_called_once_whatever_follows(tmp_path, compilations):
    calls, weights = [], np.array([0.0, 2.0])

    def doubled(r):
        calls.append(1)
        return weights @ r.beta

    boot = run(doubled).derive(doubled)
    weights[:] = 5, 0
    longer = pickle.loads(pickle.dumps(boot)).extend(20)
    for method in ("bca", "studentized"):
        table = longer.confint(method=method)[["estimate", "lower", "upper"]]
        assert_allclose(table.loc[["doubled", "doubled_2"]], 2 * table.loc[["x", "x"]], rtol=1e-9)
    longer.save(tmp_path / "run.npz")
    assert len(calls) == 2
    compilations.clear()
    again = run(doubled).replicates
    assert_allclose(again.doubled, 5 * again.Intercept)
    assert not compilations


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_helpers_that_jax_remembers_see_their_variables_as_they_are_now(dtype):
    dose = [1.0]

    def branch(x):
        return x * dose[0]

    def step(total, _):
        return total + dose[0], None

    helper = jax.jit(lambda x: x - dose[0])

    def statistic(r):
        x = r["x"]
        return {"a": lax.cond(x < 1e3, branch, jnp.zeros_like, x), "b": lax.scan(step, x, length=1)[0], "c": helper(x)}

    for dose[0] in (1.0, 10.0):
        boot = run(statistic, dtype=dtype)
        for values in (boot.observed, boot.replicates):
            expected = [values.x * dose[0], values.x + dose[0], values.x - dose[0]]
            assert_allclose([values.a, values.b, values.c], expected, atol=1e-4)


def test_a_callback_that_cannot_take_a_batch_runs_on_the_host():
    def halved(r):
        return jax.pure_callback(lambda x: np.asarray(x) / 2, jax.ShapeDtypeStruct((), r["x"].dtype), r["x"])

    with pytest.warns(rj.RebjaxWarning, match="on the host"):
        found = run(count=5).derive(halved).replicates
    assert_allclose(found.halved, found.x / 2)


def test_a_functions_own_derivative_rule_gives_its_standard_error():
    @jax.custom_jvp
    def rounded(value):
        return jnp.round(value, 9)

    rounded.defjvp(lambda values, tangents: (rounded(*values), tangents[0]))
    table = run().derive(lambda r: rounded(r["x"])).confint(method="studentized")[["lower", "upper"]]
    assert_allclose(table.loc["derived"], table.loc["x"], atol=1e-7)


def test_a_function_that_changes_between_its_traces_is_refused():
    generator = np.random.default_rng(0)
    with pytest.raises(rj.InputError, match="something else each time"):
        run(lambda r: generator.normal() * r["x"], dtype="float32")
    with pytest.raises(rj.InputError, match="something else each time"):
        rj.Scenario([3, 4], errors=lambda key, shape: jax.random.normal(key, shape) + generator.normal() / 1e6)


@on_host
@pytest.mark.parametrize("how", ["statistic", "derive", "callback"])
def test_python_code_that_has_changed_is_caught_though_its_observed_value_has_not(how):
    cut = [datasets.small_model().fixef["x"] - 0.1]

    def above(r):
        if how == "callback":
            shape = jax.ShapeDtypeStruct((), bool)
            return jax.pure_callback(lambda x: np.asarray(x) > cut[0], shape, r["x"], vmap_method="expand_dims")
        return float(r["x"] > cut[0])

    boot = run(above) if how == "statistic" else run().derive(above)
    longer = boot.extend(20).replicates
    assert_array_equal(longer.above, longer.x > cut[0])
    cut[0] -= 0.3
    for further in (lambda: boot.extend(20), lambda: boot.confint(method="bca")):
        with pytest.raises(rj.InputError, match="no longer gives this run's replicates"):
            further()


def test_a_loaded_run_refuses_another_function_with_the_same_observed_value(tmp_path):
    estimate = datasets.small_model().fixef["x"]

    def line(slope):
        return lambda r: estimate + slope * (r["x"] - estimate)

    run(line(2.0)).derive(line(3.0)).save(tmp_path / "run.npz")
    for slopes in [(2.1, 3.0), (2.0, 2.0)]:
        with pytest.raises(rj.InputError, match="no longer gives this run's replicates"):
            rj.load(tmp_path / "run.npz", statistic=line(slopes[0]), derived=[line(slopes[1])])
    longer = rj.load(tmp_path / "run.npz", statistic=line(2.0), derived=[line(3.0)]).extend(20).replicates
    assert_allclose(longer[["statistic", "derived"]], estimate + np.outer(longer.x - estimate, [2, 3]))


def test_a_wrapper_is_not_saved_as_the_ready_made_statistic_that_it_wraps(tmp_path):
    run().derive(functools.wraps(rj.icc)(lambda r: rj.icc(r) / 2)).save(tmp_path / "run.npz")
    with pytest.raises(rj.InputError, match="Pass it again"):
        rj.load(tmp_path / "run.npz").extend(5)


@on_host
def test_workers_run_what_the_client_passed_and_not_what_they_import(monkeypatch):
    monkeypatch.setitem(globals(), "FACTOR", 1.2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        boot = run(scaled, executor=executor)
        assert_allclose(boot.replicates.scaled, 1.2 * boot.replicates.x)
        with pytest.raises(rj.InputError, match="workers compute other values"):
            run(scaled_in_python, executor=executor)
        remote, local = (run(executor=e).derive(scaled_in_python) for e in (executor, None))
        pd.testing.assert_frame_equal(*(b.confint(method="double", n_inner=20) for b in (remote, local)))
        scenario = rj.Scenario([2, 5, 9] * 6, effects=stretched, errors="t")
        remote, local = (rj.study(scenario, "preb1", **SIZE, executor=e).table for e in (executor, None))
        pd.testing.assert_frame_equal(remote, local, check_exact=True)


class Mixture(rj.laws.Law):
    """Zero with probability 1 - share, and otherwise normal."""

    def __init__(self, share):
        self.share = share

    def draw(self, key, shape):
        first, second = jax.random.split(key)
        return (jax.random.uniform(first, shape) < self.share) * jax.random.normal(second, shape) / self.share**0.5


@pytest.mark.parametrize("kind", ["function", "object", "innovations"])
def test_each_scenario_keeps_the_law_that_it_was_given(kind):
    law = Mixture(1.0)
    given = {"object": law, "function": law.draw, "innovations": rj.laws.Autoregressive(0, innovations=law.draw)}
    scenarios = {}
    for law.share in (0.2, 0.7):
        scenarios[law.share] = rj.Scenario([500, 500], beta=[0], var_u=0, errors=given[kind])
    law.share = 1.0
    for share, scenario in scenarios.items():
        assert (np.abs(datasets.simulate(scenario, 20)[0]) > 1e-12).mean() == pytest.approx(share, abs=0.02)
    assert len({jax.tree.structure(s.realise(0).laws.process()) for s in scenarios.values()}) == 1


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda key, shape: np.random.default_rng(key).normal(size=shape), "written with jax.random"),
        (lambda key, shape: jax.random.normal(key, (3,)), r"returned shape \(3,\)"),
        (lambda key, shape: jnp.zeros(shape), "finite, varying"),
    ],
)
def test_bad_laws(law, message):
    with pytest.raises(rj.InputError, match=message):
        rj.Scenario([3, 4], errors=law)
