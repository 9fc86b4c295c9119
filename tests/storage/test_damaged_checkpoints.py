"""A checkpoint either resumes, or gives a FileError that says what is wrong with it."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from damage import FIXTURES, changed, declaring, first, mutants

import rebjax as rj
from rebjax.studies.checkpoint import Checkpoint

CELL = "checkpoint_v1/cell0.npz"


def read_cell(folder):
    store = Checkpoint(folder)
    store._settings = store.saved_settings()
    return store.read("cell0", (30, 1, 5), refit=lambda span: np.zeros((len(span), 5)))


def resume(folder):
    return rj.study(rj.Scenario([2, 5, 9] * 6), "preb1", n_datasets=30, n_resamples=50, checkpoint=folder)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"done": np.ones(16, bool)}, "'done' has the shape"),
        ({"done": lambda done: done.astype(int)}, "'done' has the wrong type"),
        ({"done": declaring("|b1", (30,)) + b"\2" * 30}, "other than true and false"),
        ({"intervals": None}, "finished data sets lack 'intervals'"),
        ({"intervals": np.zeros((30, 1, 1, 2))}, "'intervals' has the shape"),
        ({"done": np.ones(30, bool)}, "finished data set has no results"),
        ({"failed_refits": first(51)}, "outside 0 to 50"),
        ({"failed_refits": first(0.5)}, "not counts"),
        ({"header.settings": []}, "header.settings is not"),
        ({"header.cell": "cell1"}, "has been renamed"),
    ],
)
def test_faults_of_a_checkpoint(changes, message, tmp_path):
    shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "cell0.npz").write_bytes(changed(CELL, changes))
    with pytest.raises(rj.FileError, match=f"cell0.npz.*{message}.*Delete it"):
        resume(tmp_path)


def test_a_checkpoint_that_was_stopped_before_any_result_resumes(tmp_path):
    whole = resume(shutil.copytree(FIXTURES / "checkpoint_v1", tmp_path / "study"))
    empty = dict.fromkeys(["intervals", "bootstrap_bias", "failed_refits"]) | {"done": np.zeros(30, bool)}
    (tmp_path / "study" / "cell0.npz").write_bytes(changed(CELL, empty))
    pd.testing.assert_frame_equal(resume(tmp_path / "study").table, whole.table, rtol=1e-4)


def fuzz_checkpoint(name, folder, count, seed=0):
    shutil.copytree(FIXTURES / "checkpoint_v1", folder, dirs_exist_ok=True)
    n_loaded = 0
    for content in mutants(f"checkpoint_v1/{name}", count, seed):
        (folder / name).write_bytes(content)
        with warnings.catch_warnings(action="ignore"):
            try:
                read_cell(folder)
                assert repr(resume(folder))
            except rj.FileError:
                continue
            finally:
                shutil.copy(FIXTURES / CELL, folder)
        n_loaded += 1
    return n_loaded


@pytest.mark.parametrize("name", ["cell0.npz", "settings.npz"])
def test_fuzzed_checkpoints_are_refused_or_resume(name, tmp_path):
    assert 0 < fuzz_checkpoint(name, tmp_path, 60) < 30
