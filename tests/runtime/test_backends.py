"""Accelerators (by lowering only), several devices, the user's JAX settings, and executors."""

import multiprocessing
import re
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import datasets
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import rebjax as rj
from rebjax.runtime import device, schedule
from rebjax.runtime.backend import cast, precision
from rebjax.runtime.settings import Settings

SCENARIO = rj.Scenario([2, 5, 9] * 6)


class Captured(Exception):
    pass


def job_of(call, monkeypatch):
    """The first job that a call would run, laid out as for an accelerator."""

    def capture(job, devices):
        raise Captured(job)

    with monkeypatch.context() as patch, pytest.raises(Captured) as caught:
        patch.setattr(schedule, "Loaded", capture)
        patch.setattr(Settings, "on_cpu", False)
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
    "refit": lambda: rj.refit(datasets.small_model(), datasets.small_data().y, dtype="float32"),
    "resample": lambda: rj.resample(datasets.small_model(), "mreb1", 8, seed=0, dtype="float32"),
    "coef_test": lambda: rj.coef_test(datasets.small_model(), seed=0, dtype="float32"),
    "compare": lambda: rj.compare(datasets.model("sleep"), datasets.model("sleep_slope"), seed=0, dtype="float32"),
    "study": lambda: rj.study(
        SCENARIO, "reb2", n_datasets=4, n_resamples=9, intervals=["bca", "expanded", "double"], seed=0, dtype="float32"
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_kernels_lower_for_accelerators_without_callbacks_or_64_bit_types(name, monkeypatch):
    job = job_of(CALLS[name], monkeypatch)
    leaves, tree = jax.tree.flatten(cast(job.inputs, job.dtype))
    loop = device.tile_loop(job.kernel, job.tile, on_cpu=False)
    with precision(job.dtype):
        function = jax.jit(lambda span, *arrays: jax.tree.leaves(loop(tree.unflatten(arrays), span)))
        for platform in ("cuda", "tpu"):
            text = jax.export.export(function, platforms=[platform])(np.zeros((1, 2), np.int32), *leaves).mlir_module()
            code = re.sub(
                r"loc\(.*|dense<[^>]*> : tensor<[\dx]*i64>(?=[,}])|array<i64[^>]*>|: i64\b", "", text
            )  # attributes
            assert not re.findall(r"tensor<[\dx]*(?:f64|u?i64)>", code)
            assert not re.findall(r"callback|infeed|outfeed|stablehlo\.(?:send|recv)|lapack", code)
            assert all("HIGHEST" in line for line in code.splitlines() if "dot_general" in line)


def test_the_accelerator_layout_of_a_study_gives_the_same_table(monkeypatch):
    def table():
        return rj.study(SCENARIO, "preb1", n_datasets=30, n_resamples=50, seed=1).table

    expected = table()
    monkeypatch.setattr(Settings, "on_cpu", False)
    pd.testing.assert_frame_equal(table(), expected, rtol=1e-6)


def test_defaults_follow_the_backend(monkeypatch):
    def settings(platform, free):
        chip = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": free + 10, "bytes_in_use": 10})
        monkeypatch.setattr(jax, "local_devices", lambda: [chip, chip])
        return Settings.of()

    assert (settings("tpu", 2**34).dtype, settings("gpu", 2**34).dtype) == (np.float32, np.float64)
    assert len(settings("gpu", 2**34).devices) == 2
    assert settings("gpu", 2**34).tile(10**5) == 16 * settings("gpu", 2**30).tile(10**5) == 4096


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


@pytest.mark.parametrize(
    "make", [lambda: ThreadPoolExecutor(2), lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))]
)
def test_standard_executors(make):
    def run(executor):
        return rj.bootstrap(
            datasets.small_model(), "preb1", 700, seed=0, executor=executor, statistic=lambda r: r.beta[1] ** 2
        )

    with make() as executor:
        boot = run(executor)
        assert_array_equal(boot.replicates, run(None).replicates)
        assert_array_equal(boot.confint(method="studentized"), run(None).confint(method="studentized"))
    assert_array_equal(boot.extend(5).replicates, run(None).extend(5).replicates)  # after the pool has closed


def test_dask_cluster_with_a_worker_killed_midway():
    from distributed import Client, LocalCluster

    model, size = datasets.small_model(), {"n_datasets": 30, "n_resamples": 50, "seed": 1}
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(
            **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, worker_dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        killed = []

        def kill_a_busy_worker():
            for _ in range(20_000):
                busy = [w for w in list(cluster.scheduler.workers.values()) if w.processing]
                if busy and any(
                    group.states["memory"] + group.states["forgotten"]
                    for group in list(cluster.scheduler.task_groups.values())
                ):
                    killed.append(busy[0].name)
                    cluster.workers[busy[0].name].process.process._process.kill()
                    return
                time.sleep(0.005)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        boot = rj.bootstrap(model, "preb1", 400_000, seed=0, executor=client.get_executor())
        killer.join()
        table = rj.study(SCENARIO, "preb1", **size, executor=client).table
    assert killed
    assert_array_equal(boot.replicates, rj.bootstrap(model, "preb1", 400_000, seed=0).replicates)
    pd.testing.assert_frame_equal(table, rj.study(SCENARIO, "preb1", **size).table, check_exact=True)
