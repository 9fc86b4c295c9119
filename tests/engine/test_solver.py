"""`solver` and `sampler` under a user's own `jit`, `vmap`, `scan` and `grad`."""

import functools
import os
import re
import subprocess
import sys

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from every_class import CLASSES, data, fit
from numpy.testing import assert_allclose

import rebjax as rj


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@functools.cache
def sleep():
    model = datasets.model("sleep")
    return model, rj.solver(model), model.y.to_numpy()


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def flat(solution):
    return jnp.concatenate([solution.params, solution.se, solution.loglik[None]])


def flat_fit(model):
    return np.concatenate([model.params, model.se, [model.loglik]])


@pytest.mark.parametrize("name", CLASSES)
def test_a_drawn_response_gets_the_fit_that_fit_gives_it(name):
    model = fit(name)
    solve, draw = rj.solver(model), rj.sampler(model, "parametric")

    def replicate(key):
        y = draw(key)
        return y, flat(solve(y))

    responses, fits = jax.jit(jax.vmap(replicate))(keys(3))
    expected = flat_fit(fit(name, frame=data().assign(y=np.asarray(responses[2]))))
    assert_allclose(fits[2], expected, rtol=1e-3, atol=1e-6)
    assert_allclose(flat(solve(np.asarray(responses[2]))), expected, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", CLASSES)
def test_derivatives_agree_with_finite_differences(name):
    model, generator = fit(name), np.random.default_rng(0)
    solve, y = rj.solver(model), model.y.to_numpy()
    weights = None if "crossed" in name else generator.uniform(0.5, 1.5, len(solve.clusters))
    direction = jax.tree.map(lambda values: generator.normal(size=len(values)), (y, weights))
    mix = generator.uniform(0.5, 1.5, len(flat_fit(model))) / np.abs(flat_fit(model))

    def along(step):
        return mix @ flat(solve(*jax.tree.map(lambda at, change: at + step * change, (y, weights), direction)))

    assert_allclose(jax.jit(jax.grad(along))(0.0), (along(1e-3) - along(-1e-3)) / 2e-3, rtol=2e-3)


def test_a_rows_influence_on_a_balanced_slope_is_that_of_least_squares():
    model, solve, y = sleep()
    forward, reverse = (jax.jit(jacobian(lambda y: solve(y).params))(y) for jacobian in (jax.jacfwd, jax.jacrev))
    assert_allclose(forward[:2], np.linalg.pinv(model.X), atol=1e-9)
    assert_allclose(forward, reverse, atol=1e-9)


def test_a_variance_of_zero_stays_there_and_the_rest_moves_as_in_least_squares():
    y = np.random.default_rng(0).normal(size=(8, 5))
    y = (y - 0.9 * y.mean(axis=1, keepdims=True)).ravel()
    solve = rj.solver(rj.fit_arrays(y, np.ones(40), np.arange(40) // 5))
    assert solve(y).status == 1
    expected = [np.full(40, 1 / 40), np.zeros(40), 2 * (y - y.mean()) / 39]
    assert_allclose(jax.jit(jax.jacrev(lambda y: solve(y).params))(y), expected, atol=1e-10)


def test_second_derivatives_are_refused():
    _, solve, y = sleep()
    with pytest.raises(rj.InputError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda y: solve(y).loglik), y)


def test_whole_weights_are_copies_of_clusters():
    frame = data().assign(w=1 + data()["visit"])
    solve = rj.solver(rj.fit("y ~ x + (1 | g)", frame, weights="w"))
    weights = np.arange(36) % 3
    copies = pd.concat([frame[weights[frame["g"]] > k].eval(f"g = g + {100 * k}") for k in (0, 1)])
    expected = flat_fit(rj.fit("y ~ x + (1 | g)", copies, weights="w"))
    assert_allclose(flat(solve(frame["y"], weights)), expected, rtol=1e-5)


def test_nested_vmap_and_scan_over_responses_and_weights():
    _, solve, y = sleep()
    generator = np.random.default_rng(0)
    responses, weights = y + generator.normal(0, 20, (3, 180)), generator.exponential(size=(2, 18))
    expected = np.array([[flat(solve(one, own)) for own in weights] for one in responses])
    of_weights = jax.vmap(lambda y, weights: flat(solve(y, weights)), (None, 0))
    assert_allclose(jax.jit(jax.vmap(of_weights, (0, None)))(responses, weights), expected, rtol=1e-5)
    assert_allclose(jax.lax.map(lambda y: of_weights(y, weights), responses), expected, rtol=1e-5)


def test_a_batch_of_several_tiles_outside_jit():
    model, solve, _ = sleep()
    responses = rj.resample(model, "parametric", 700, seed=0)
    assert_allclose(jax.vmap(solve, 1)(jnp.asarray(responses.T)).params, rj.refit(model, responses).params, rtol=1e-6)


@pytest.mark.parametrize("scheme", ["preb1", "reb0", "cgr", "wild", rj.Wild("hc3", "webb")])
def test_a_sampler_draws_from_its_schemes_law(scheme):
    model, solve, _ = sleep()
    draw = rj.sampler(model, scheme)
    params = np.asarray(jax.jit(jax.vmap(lambda key: solve(draw(key)).params))(keys(2000)))
    summary = rj.bootstrap(model, scheme, 2000, seed=0).summary()
    assert (np.abs(params.mean(axis=0) - summary["mean"]) < 0.12 * summary["se"]).all()
    assert_allclose(params.std(axis=0), summary["se"], rtol=0.1)


def test_a_drawn_response_is_fitted_in_one_step_and_nothing_calls_the_host():
    model, solve, _ = sleep()
    draw = rj.sampler(model, "preb1")
    traced = jax.jit(jax.vmap(lambda key: solve(draw(key)).params)).trace(keys(1000))
    text = traced.lower().as_text()
    assert "1000x180" not in text
    assert "callback" not in text
    with jax.enable_x64(False):
        for_a_tpu = (
            jax.jit(jax.vmap(lambda key: solve(draw(key) + 1))).trace(keys(8)).lower(lowering_platforms=("tpu",))
        )
    assert "f64" not in for_a_tpu.as_text()


@pytest.mark.parametrize("has_double", [True, False])
def test_precision_follows_the_response(has_double):
    model, solve, y = sleep()
    with jax.enable_x64(has_double):
        solution, slopes = jax.jit(lambda y: jax.jvp(solve, (y,), (y,)))(y.astype(np.float32))
        assert solve(y).params.dtype == np.float64
    assert solution.params.dtype == solution.se.dtype == slopes.loglik.dtype == np.float32
    assert_allclose(solution.params, model.params, rtol=1e-4)
    assert_allclose(slopes.params, model.params * [1, 1, 2, 2], rtol=1e-3)  # as the response is scaled up


def test_a_failure_is_a_status():
    _, solve, y = sleep()
    solutions = jax.jit(jax.vmap(solve))(np.stack([y, np.full(180, 3.0), np.where(y > 400, np.nan, y)]))
    assert [solve.statuses[code] for code in solutions.status] == ["ok", "not_converged", "not_converged"]
    assert np.isnan(jax.vmap(flat)(solutions)).all(axis=1).tolist() == [False, True, True]
    assert solve(y, -np.ones(18)).status == 2

    herds = datasets.model("cbpp")
    assert_allclose(rj.solver(herds)(herds.y).params, herds.params, rtol=1e-4)
    assert rj.solver(herds)(herds.y + 0.5).status == rj.solver(herds)(herds.y + 100).status == 2


def test_ten_correlated_effects_in_float32_without_our_compiler_options():
    """In jaxlib 0.10.2, YNNPACK's fused sums could return garbage for this model."""
    generator, (g, visit) = np.random.default_rng(0), np.divmod(np.arange(1800), 30)
    y = generator.normal(size=(60, 10))[g, visit % 10] + generator.normal(size=1800)
    model = rj.fit("y ~ 1 + (0 + factor(k) | g)", {"y": y, "g": g, "k": visit % 10})
    responses = rj.resample(model, "parametric", 16, seed=0)
    single = responses.astype(np.float32)
    code = jax.jit(jax.vmap(lambda y: rj.solver(model)(y).params)).lower(single).compile()
    assert_allclose(code(single), rj.refit(model, responses).params, atol=5e-3)
    text = code.as_text()
    for name in re.findall(r"calls=(%[\w.-]+),.*__ynn", text):
        assert " reduce(" not in text.partition(f"\n{name} (")[2].partition("\n}")[0]


SHARDED = """
import jax, numpy as np, rebjax as rj
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
y = np.random.default_rng(0).normal(size=(600, 40)).astype("float32") + np.arange(40) // 5
model = rj.fit_arrays(y[0], np.ones(40), np.arange(40) // 5)
fit = jax.vmap(lambda y, solve=rj.solver(model): solve(y).params)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("b",), (kind,))
    split = jax.device_put(y, NamedSharding(mesh, P("b")))
    with jax.set_mesh(mesh):
        results = [jax.jit(fit)(split), jax.jit(jax.shard_map(fit, in_specs=P("b"), out_specs=P("b")))(split)]
    for result in results:
        np.testing.assert_allclose(result, rj.refit(model, y).params, rtol=1e-3)
        assert result.sharding.spec[0] == "b"
"""


def test_sharded_responses():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    result = subprocess.run([sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]


def test_a_seed_can_be_a_key():
    model = sleep()[0]
    for key in (jax.random.key(7), jax.random.PRNGKey(7)):
        assert rj.bootstrap(model, n_resamples=2, seed=key).seed == 7
    boot = rj.bootstrap(model, n_resamples=2, seed=keys(2)[1])
    pd.testing.assert_frame_equal(boot.replicates, rj.bootstrap(model, n_resamples=2, seed=boot.seed).replicates)
    with pytest.raises(rj.InputError, match="one key"):
        rj.bootstrap(model, seed=keys(2))


@pytest.mark.parametrize(
    "call",
    [
        lambda model, y: rj.fit_arrays(y, model.X, np.arange(180) // 10),
        lambda model, y: rj.fit("y ~ 1 + (1 | g)", {"y": y, "g": np.arange(180) // 10}),
        lambda model, y: rj.bootstrap(model, n_resamples=2, seed=0),
        lambda model, y: rj.bootstrap(model, seed=jax.random.key(y[0].astype(int))),
        lambda model, y: rj.refit(model, y),
    ],
)
def test_a_call_for_the_host_points_to_the_solver_under_a_trace(call):
    model, _, y = sleep()
    with pytest.raises(rj.InputError, match=r"rebjax.solver\(model\)"):
        jax.jit(functools.partial(call, model))(y)


def test_mistakes_are_named():
    model, solve, y = sleep()
    for call, message in [
        (lambda: solve(np.stack([y, y])), "use jax.vmap"),
        (lambda: solve(y, y), "one for each cluster of 'Subject'"),
        (lambda: solve(y.astype(str)), "real numbers"),
        (lambda: rj.solver(fit("crossed"))(y, y), "crossed factors have none"),
        (lambda: rj.sampler(model, "cluster"), "weights="),
        (lambda: rj.sampler(model)(0), "JAX key"),
    ]:
        with pytest.raises(rj.InputError, match=message):
            call()


def test_a_series_is_matched_by_its_labels():
    model = fit("intercept")
    solve = rj.solver(model)
    weights = pd.Series(1.0 + np.arange(len(solve.clusters)), solve.clusters)
    expected = solve(model.y.to_numpy(), weights.to_numpy())
    assert_allclose(solve(model.y[::-1], weights[::-1]).params, expected.params)
