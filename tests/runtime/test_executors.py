"""Executors: the same results, each job sent once, and the workers' devices."""

import multiprocessing
import pickle
import subprocess
import sys
import threading
import time
from collections import OrderedDict, deque
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import datasets
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from runtime.test_backends import SCENARIO, Captured

import rebjax as rj
from rebjax.runtime import local, remote
from rebjax.runtime.settings import Settings


class Workers(Executor):
    """Workers with memories of their own, in this process. The one that has been idle longest takes the next task."""

    def __init__(self, count, monkeypatch):
        self.idle = deque((number, OrderedDict()) for number in range(count))
        self.patch, self.tasks, self.deliveries, self.busy = monkeypatch, [], [], set()

    def submit(self, function, *arguments):
        self.idle.rotate()
        number, jobs = self.idle[0]
        self.patch.setattr(remote, "_jobs", jobs)
        self.patch.setattr(remote, "platform", SimpleNamespace(node=lambda: f"node{number}"))
        self.tasks.append(pickle.dumps(arguments))
        self.deliveries += [number] * isinstance(arguments[-1], bytes)
        future = Future()
        future.set_result(function(*pickle.loads(self.tasks[-1])))
        self.busy |= {number} if function is remote._work and future.result()[1] else set()
        return future


@pytest.mark.parametrize("count", [1, 4])
def test_a_tensor_is_sent_about_once_and_its_model_once_to_each_worker(count, monkeypatch):
    model, workers = datasets.small_model(), Workers(count, monkeypatch)
    Y = rj.resample(model, "parametric", 16_001, seed=0)
    assert_array_equal(rj.refit(model, Y, executor=workers).params, rj.refit(model, Y).params)
    assert sum(map(len, workers.tasks)) < 1.4 * Y.nbytes
    assert len(workers.deliveries) <= 2 * count - 1
    assert len(workers.busy) == count


def test_no_two_tasks_are_equal_so_that_cancelling_one_run_cannot_reach_its_repeat(monkeypatch):
    workers = Workers(2, monkeypatch)
    for _ in range(2):
        rj.bootstrap(datasets.small_model(), "preb1", 2000, seed=0, executor=workers, batch_size=128)
    assert len(set(workers.tasks)) == len(workers.tasks) > 16


@pytest.mark.parametrize(("platform", "dtype"), [("gpu", np.float64), ("tpu", np.float32)])
def test_tiles_and_precision_follow_the_workers(platform, dtype, monkeypatch):
    chip, real = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": 2**35}), jax.local_devices

    def plan(client_has_chips, workers_have_chips):
        def devices(backend=None):
            has_chips = (
                client_has_chips if threading.current_thread() is threading.main_thread() else workers_have_chips
            )
            return [chip] * 4 if has_chips and backend is None else real(backend=backend)

        def capture(job, devices):
            raise Captured(job.tile, job.widest, job.kernel.tile, job.dtype)

        monkeypatch.setattr(jax, "local_devices", devices)
        monkeypatch.setattr(local, "Loaded", capture)
        with ThreadPoolExecutor(1) as executor, pytest.raises(Captured) as caught:
            rj.study(SCENARIO, "preb1", n_datasets=100_000, n_resamples=2000, seed=0, executor=executor)
        return caught.value.args

    assert plan(False, True) == plan(True, True) == (32, 32, 2**14, dtype)
    assert plan(True, False) == plan(False, False) == (4, 0, 256, np.float64)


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


def test_a_forking_pool_is_refused():
    pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(rj.InputError, match="get_context..spawn"):
        rj.bootstrap(datasets.small_model(), executor=pool)


def test_a_dask_worker_keeps_to_its_share_of_memory():
    from dask.distributed import Client

    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with Client(processes=False, protocol="tcp://", memory_limit=8 * 10**9, **options) as client:
        assert Settings.of(executor=client).hardware.memory == min(4 * 10**9, Settings.of().hardware.memory)


def test_the_default_device_is_respected():
    script = """
import jax, concurrent.futures as futures, datasets, rebjax as rj
from rebjax.runtime import local
jax.config.update("jax_num_cpu_devices", 2)
seen, loaded = [], local.Loaded
local.Loaded = lambda job, devices: seen.append(devices) or loaded(job, devices)
with jax.default_device(chosen := jax.devices()[1]), futures.ThreadPoolExecutor(1) as threads:
    for executor in (None, threads):
        rj.resample(datasets.small_model(), "parametric", 8, seed=0, executor=executor)
assert seen == [(chosen,)] * 2, seen
"""
    subprocess.run([sys.executable, "-c", script], cwd=datasets.ROOT / "tests", check=True)
