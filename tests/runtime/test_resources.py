"""Limits on cores and memory, from containers and batch jobs."""

import os

import datasets
import psutil
import pytest

import rebjax as rj
from rebjax.runtime import resources

GB, JOB = 10**9, "/system.slice/slurmstepd.scope/job_1"
V1 = "12:memory:/slurm/job_1/step_0\n5:cpu,cpuacct:/slurm/job_1/step_0\n1:name=systemd:/\n"


@pytest.fixture
def machine(monkeypatch):
    """64 cores and 500 GB, with these files under /sys/fs/cgroup."""

    def set_up(own, files, **variables):
        files = {f"/sys/fs/cgroup{path}": text for path, text in files.items()} | {"/proc/self/cgroup": own}
        monkeypatch.setattr(resources, "_text", lambda path: files.get(str(path), ""))
        monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
        monkeypatch.setattr(
            psutil, "virtual_memory", lambda real=psutil.virtual_memory: real()._replace(total=500 * GB)
        )
        for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"):
            monkeypatch.setenv(name, variables.get(name, ""))

    return set_up


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("", {}, (64, 500)),
        ("0::/\n", {"/memory.max": "max\n", "/cpu.max": "max 100000\n"}, (64, 500)),
        ("0::/\n", {"/memory.max": f"{2 * GB}\n", "/cpu.max": "150000 100000\n"}, (2, 2)),
        ("0::/\n", {"/memory.high": f"{3 * GB}\n", "/cpu.max": "1000 100000\n"}, (1, 3)),
        (
            f"0::{JOB}/step_0\n",
            {f"{JOB}/memory.max": f"{4 * GB}", f"{JOB}/step_0/memory.max": f"{9 * GB}", f"{JOB}/cpu.max": "8 1"},
            (8, 4),
        ),
        ("0::/other\n", {f"{JOB}/memory.max": f"{4 * GB}"}, (64, 500)),
        (V1, {"/memory/memory.limit_in_bytes": f"{2**63 - 4096}", "/cpu/cpu.cfs_quota_us": "-1"}, (64, 500)),
        (V1, {"/cpu/cpu.cfs_quota_us": "-1", "/cpu/cpu.cfs_period_us": "100000"}, (64, 500)),
        (V1, {"/memory/memory.limit_in_bytes": f"{2 * GB}"}, (64, 2)),
        (
            V1,
            {
                "/memory/slurm/job_1/memory.limit_in_bytes": f"{6 * GB}",
                "/cpu,cpuacct/slurm/job_1/cpu.cfs_quota_us": "300000",
                "/cpu,cpuacct/slurm/job_1/cpu.cfs_period_us": "100000",
            },
            (3, 6),
        ),
        ("nonsense", {"/memory.max": "?"}, (64, 500)),
    ],
)
def test_the_tightest_limit_holds(own, files, expected, machine):
    machine(own, files)
    assert (resources.cores(), resources.host_memory() / GB) == expected


def test_slurm_without_cgroups(machine):
    machine("", {}, SLURM_MEM_PER_CPU="1024", SLURM_CPUS_ON_NODE="4")
    assert (resources.cores(), resources.host_memory()) == (4, 2**32)
    machine("", {}, SLURM_MEM_PER_NODE="0")  # all of the node
    assert resources.host_memory() == 500 * GB


def test_a_limit_reaches_the_user(machine):
    machine("0::/\n", {"/memory.max": f"{GB}"})
    with pytest.raises(rj.TooLargeError, match="1.0 GB is all there is"):
        rj.resample(datasets.small_model(), "preb1", 2_000_000, seed=0)
