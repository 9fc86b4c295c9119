"""Tiles on accelerators, which are stood in for by a description and by the CPU's compiler."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.runtime import device
from rebjax.runtime.device import Job, Loaded, working_memory
from rebjax.runtime.settings import Settings


@pytest.fixture
def accelerators(monkeypatch):
    def settings(count, free=2**36, platform="gpu", **options):
        chip = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": free + 10, "bytes_in_use": 10})
        monkeypatch.setattr(jax, "local_devices", lambda: [chip] * count)
        return Settings.of(**options)

    return settings


def test_defaults_follow_the_backend(accelerators):
    assert (accelerators(2, platform="tpu").dtype, accelerators(2).dtype) == (np.float32, np.float64)
    assert len(accelerators(2).devices) == 2
    assert accelerators(1, 2**34).tile(10**5) == 16 * accelerators(1, 2**30).tile(10**5)
    job = accelerators(1, batch_size=100).job(None, None, 1000, 10**6)
    assert (job.tile, job.widest) == (100, 0)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 8, 16])
def test_the_default_b_is_one_tile_on_each_device(count, accelerators):
    assert -(-2000 // accelerators(count).job(None, None, 1000, 2000).tile) == count


def test_a_study_with_a_small_b_fills_a_device_and_uses_them_all(accelerators):
    for lanes in (20, 200, 2000):
        assert 2**15 < accelerators(1).outer_job(None, None, 1000, lanes, 10**5).tile * lanes <= 2**16
    assert accelerators(4).outer_job(None, None, 1000, 200, 250).tile == 64


def sorted_sines(length, number):
    return jnp.sort(jnp.sin(length[:, None] * number), axis=0)[-1]


@pytest.mark.parametrize("guess", [4, 4096])
def test_the_compilers_figure_corrects_a_wrong_guess(guess, monkeypatch):
    free, inputs = 2**22, np.arange(1000.0)
    monkeypatch.setattr(device, "free_memory", lambda chip: free)
    monkeypatch.setattr(device, "_MOST_TILES", 1)
    loaded = Loaded(Job(sorted_sines, inputs, guess, np.dtype(float), widest=4096), (jax.devices("cpu")[0],))
    assert free / 4 < working_memory(loaded.code) <= free / 2
    assert_allclose(loaded(range(1, 2)), np.sin(np.outer(inputs, loaded.tile + np.arange(loaded.tile))).max(axis=0))

    monkeypatch.setattr(device, "free_memory", lambda chip: 1000)
    with pytest.raises(rj.TooLargeError, match="One replicate"):
        Loaded(Job(sorted_sines, inputs, guess, np.dtype(float), widest=4096), (jax.devices("cpu")[0],))
