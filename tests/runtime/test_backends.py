"""Accelerators (by lowering only), several devices, and the user's JAX settings."""

import re
import subprocess
import sys
import textwrap

import datasets
import jax
import numpy as np
import pandas as pd
import pytest

import rebjax as rj
from rebjax.cli.check import examples
from rebjax.common.arrays import target
from rebjax.inference.bands.prediction_errors import PredictionErrors
from rebjax.inference.policy import default_scheme
from rebjax.resampling import run_of
from rebjax.runtime import compiling, device, local
from rebjax.runtime.backend import cast, precision
from rebjax.runtime.hardware import Hardware
from rebjax.runtime.settings import Settings

SCENARIO = rj.Scenario([2, 5, 9] * 6)
GPU = Hardware("gpu", 1, 2**34)


class Captured(Exception):
    pass


def job_of(call, monkeypatch):
    """The first job that a call would run, laid out as for an accelerator."""

    def capture(job, devices):
        raise Captured(job)

    with monkeypatch.context() as patch, pytest.raises(Captured) as caught:
        patch.setattr(local, "Loaded", capture)
        patch.setattr(Settings, "hardware", GPU)
        call()
    return caught.value.args[0]


def bootstrap_of(name, scheme, **options):
    model = datasets.small_model() if name == "small" else datasets.model(name)
    return rj.bootstrap(model, scheme, 8, seed=0, dtype="float32", **options)


CALLS = {
    **{
        scheme: lambda s=scheme: bootstrap_of("small", s)
        for scheme in ("preb1", "parametric", "cgr", "wild", "cluster", "generalized_cluster", "two_stage")
    },
    "slopes": lambda: bootstrap_of("sleep_slope", "preb1", statistic=lambda r: (r.y - r.fitted).std()),
    "nested cases": lambda: bootstrap_of("machines", rj.Cases(("Worker", "Machine", "row"))),
    "ar1": lambda: bootstrap_of("ovary", "preb1"),
    "car1": lambda: bootstrap_of("visits_car1", "parametric"),
    "unstructured": lambda: bootstrap_of("teeth_unstructured", rj.Cases(0, strata="Sex")),
    "unequal, crossed": lambda: bootstrap_of("penicillin_unequal", "cgr"),
    "crossed": lambda: bootstrap_of("items", "cgr"),
    "crossed, large": lambda: rj.bootstrap(examples()["crossed, large"][0], "cgr", 8, seed=0, dtype="float32"),
    "binomial": lambda: bootstrap_of("verbagg", "cgr"),
    "negative binomial": lambda: bootstrap_of("ticks_shape", "parametric"),
    "refit": lambda: rj.refit(datasets.small_model(), datasets.small_data().y, dtype="float32"),
    "resample": lambda: rj.resample(datasets.small_model(), "mreb1", 8, seed=0, dtype="float32"),
    "coef_test": lambda: rj.coef_test(datasets.small_model(), seed=0, dtype="float32"),
    "compare": lambda: rj.compare(datasets.model("sleep"), datasets.model("sleep_slope"), seed=0, dtype="float32"),
    "anova": lambda: rj.anova(datasets.analysis("two_way"), seed=0, dtype="float32"),
    "variance_test": lambda: rj.variance_test(datasets.small_model(), seed=0, dtype="float32"),
    "bands": lambda: PredictionErrors.of(
        run_of(datasets.small_model(), None, 0, Settings.of("float32"), default_scheme), 8, [np.arange(3)]
    ),
    "study": lambda: rj.study(
        SCENARIO, "reb2", n_datasets=4, n_resamples=9, intervals=["bca", "expanded", "double"], seed=0, dtype="float32"
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_kernels_lower_for_accelerators_without_callbacks_or_64_bit_types(name, monkeypatch):
    job = job_of(CALLS[name], monkeypatch)
    fed = job.feed and np.zeros((1, job.tile, job.feed.width))
    leaves, tree = jax.tree.flatten(cast((job.inputs, np.zeros((1, 2), int), fed), job.dtype))
    loop = device.tile_loop(job.kernel, job.tile)
    with precision(job.dtype), target("gpu"):
        function = jax.jit(lambda *arrays: jax.tree.leaves(loop(*tree.unflatten(arrays))))
        for platform in ("cuda", "tpu"):
            text = jax.export.export(function, platforms=[platform])(*leaves).mlir_module()
            code = re.sub(
                r"loc\(.*|dense<[^>]*> : tensor<[\dx]*i64>(?=[,}])|array<i64[^>]*>|: i64\b", "", text
            )  # attributes
            assert not re.findall(r"tensor<[\dx]*(?:f64|u?i64)>", code)
            assert not re.findall(r"callback|infeed|outfeed|stablehlo\.(?:send|recv)|lapack", code)
            assert all("HIGHEST" in line for line in code.splitlines() if "dot_general" in line)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rj.study(SCENARIO, "preb1", n_datasets=30, n_resamples=50, seed=1).table.iloc[:, 4:],
        lambda: rj.bootstrap(datasets.small_model(), "cluster", 2100, seed=0).replicates,
        lambda: rj.bootstrap(datasets.small_model(), "two_stage", 50, seed=0).replicates,
        lambda: rj.bootstrap(datasets.model("sleep_slope"), "cluster", 200, seed=0).confint(method="studentized"),
        lambda: rj.refit(datasets.small_model(), np.sin(np.outer(np.arange(1, 40), np.arange(72)))).params,
    ],
    ids=["study", "cluster", "two_stage", "studentized", "refit"],
)
def test_the_code_for_an_accelerator_gives_the_same_results(call, monkeypatch):
    expected = call()
    monkeypatch.setenv("REBJAX_CACHE", "off")
    monkeypatch.setattr(compiling, "_entries", type(compiling._entries)())
    monkeypatch.setattr(compiling, "target", lambda platform: target("gpu"))
    monkeypatch.setattr(Settings, "hardware", GPU)
    pd.testing.assert_frame_equal(call(), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    "setting",
    [
        jax.disable_jit,
        lambda: jax.debug_nans(True),
        lambda: jax.transfer_guard("disallow"),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.default_matmul_precision("bfloat16"),
    ],
)
def test_the_users_jax_settings_do_not_reach_a_run(setting):
    def replicates():
        model = rj.fit("y ~ x + (1 | g)", datasets.small_data())
        return rj.bootstrap(model, "preb1", 50, seed=0).derive(lambda r: jax.numpy.log(r["x"] - 2)).replicates

    with setting():
        found = replicates()
    assert found.derived.isna().any()
    pd.testing.assert_frame_equal(found, replicates(), check_exact=True)


def test_several_devices_an_uneven_b_and_an_ambient_mesh():
    script = """
        import jax, numpy as np
        jax.config.update("jax_num_cpu_devices", 3)
        import datasets, rebjax as rj
        model, scenario = datasets.small_model(), rj.Scenario([2, 5, 9] * 6)
        def replicates(count, devices):
            return rj.bootstrap(model, "preb1", count, seed=0, devices=devices, statistic=rj.icc).replicates
        np.testing.assert_allclose(replicates(1301, jax.devices()), replicates(1301, 1), rtol=1e-10)
        np.testing.assert_allclose(replicates(5, 3), replicates(5, 1), rtol=1e-10)
        Y = rj.resample(model, "preb1", 1301, seed=0, devices=3)
        np.testing.assert_allclose(rj.refit(model, Y, devices=3).params, replicates(1301, 1).iloc[:, :4], atol=1e-7)
        size = {"n_datasets": 17, "n_resamples": 50, "seed": 0}
        one, three = (rj.study(scenario, "preb1", **size, devices=devices).table for devices in (1, 3))
        expected = replicates(5, 1)
        with jax.set_mesh(jax.make_mesh((3,), ("a",))):
            fresh = rj.fit("y ~ x + (1 | g)", datasets.small_data())
            for devices in (None, 3):
                boot = rj.bootstrap(fresh, "preb1", 5, seed=0, devices=devices, statistic=rj.icc)
                np.testing.assert_allclose(boot.replicates, expected, rtol=1e-10)
            np.testing.assert_allclose(boot.derive(rj.icc).replicates.icc_2, expected.icc)
            assert jax.sharding.get_abstract_mesh().axis_names == ("a",)
        np.testing.assert_allclose(three.iloc[:, 4:], one.iloc[:, 4:], rtol=1e-8, atol=1e-12)
    """
    subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], cwd=datasets.ROOT / "tests", check=True, timeout=300
    )


def test_an_unknown_option_costs_no_other(monkeypatch):
    used, original = [], jax.stages.Lowered.compile
    monkeypatch.setattr(compiling, "_unknown", set())
    monkeypatch.setitem(compiling._OPTIONS["cpu"], "xla_no_such_option", True)
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda self, options: used.append(options) or original(self, options)
    )
    assert compiling.compile_now(lambda x: x + 1, "cpu", [np.float32(1)])(np.float32(1)) == 2
    assert "xla_no_such_option" not in used[-1]
    assert compiling._TINY_LOOPS not in used[-1]["xla_disable_hlo_passes"]
