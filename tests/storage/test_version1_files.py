"""Files that rebjax 0.1.0 wrote open, and go on to the results that it gave."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from damage import unpack
from fixtures import make_corrected
from fixtures.make_version1_models import run_study, uniform
from numpy.testing import assert_array_equal

import rebjax as rj

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(("name", "scheme"), [("slope", "cgr"), ("nested", "cluster"), ("ar1", "parametric")])
def test_runs_open_and_extend(name, scheme):
    boot = rj.load(FIXTURES / f"{name}_v1.npz")
    expected = pd.read_csv(FIXTURES / f"{name}_v1_extended.csv")
    assert (boot.scheme, boot.seed) == (scheme, 5)
    pd.testing.assert_frame_equal(boot.replicates, expected[:12], rtol=1e-12, atol=1e-15)
    assert_array_equal(boot.observed, unpack(FIXTURES / f"{name}_v1.npz")["observed"])
    assert (np.abs(boot.model.params - boot.observed) < 1e-4 * expected.std()).all()
    assert (np.abs(boot.extend(8).replicates - expected) < 1e-4 * expected.std()).all(axis=None)


@pytest.mark.parametrize(("name", "errors"), [("checkpoint_v1", "normal"), ("checkpoint_own_law_v1", uniform)])
def test_unfinished_checkpoints_resume(name, errors, tmp_path):
    result = run_study(errors, shutil.copytree(FIXTURES / name, tmp_path / name))
    expected = pd.read_csv(FIXTURES / f"{name}.csv")
    pd.testing.assert_frame_equal(result.table[expected.columns], expected, rtol=1e-4, atol=1e-7)
    before, after = unpack(FIXTURES / name / "cell0.npz"), unpack(tmp_path / name / "cell0.npz")
    assert (before["done"].sum(), after["done"].sum()) == (16, 30)
    assert_array_equal(after["intervals"][:16], before["intervals"][:16])


def test_a_checkpoint_refuses_another_law_of_the_same_name(tmp_path):
    def rarely_doubled(key, shape):
        values = uniform(key, shape)
        return values * (1 + (values > 1.7317))

    def mirrored(key, shape):
        return -uniform(key, shape)

    rarely_doubled.__name__ = mirrored.__name__ = "uniform"
    folder = shutil.copytree(FIXTURES / "checkpoint_own_law_v1", tmp_path / "study")
    with pytest.raises(rj.FileError, match="other settings.*laws"):
        run_study(mirrored, folder)
    table = run_study(uniform, folder).table
    with pytest.raises(rj.FileError, match="other settings.*laws"):
        run_study(rarely_doubled, folder)
    pd.testing.assert_frame_equal(run_study(uniform, folder).table, table)


@pytest.mark.parametrize("scheme", ["preb1", "cgr"])
def test_a_run_of_a_corrected_scheme_keeps_its_own_draws(scheme, tmp_path):
    expected = pd.read_csv(FIXTURES / f"partial_{scheme}_v1_extended.csv")
    with pytest.warns(rj.RebjaxWarning, match=f"0.1.0 drew this run.*{scheme}"):
        boot = rj.load(FIXTURES / f"partial_{scheme}_v1.npz")
    pd.testing.assert_frame_equal(boot.replicates, expected[:12], rtol=1e-12, atol=1e-15)
    assert boot.confint(method="studentized")[["lower", "upper"]].notna().all(axis=None)

    boot.save(tmp_path / "again.npz")
    with pytest.warns(rj.RebjaxWarning, match="0.1.0 drew this run"):
        longer = rj.load(tmp_path / "again.npz", statistic=make_corrected.doubled).extend(8)
    assert (np.abs(longer.replicates - expected) < 1e-4 * expected.std()).all(axis=None)
    today = rj.bootstrap(make_corrected.partially_nested(), scheme, 20, seed=5)
    assert not np.allclose(today.replicates, expected.iloc[:, :4], rtol=0.01)


def test_a_checkpoint_of_corrected_methods_is_finished_as_it_began(tmp_path):
    with pytest.warns(rj.RebjaxWarning, match="0.1.0 began this checkpoint"):
        table = make_corrected.run_study(shutil.copytree(FIXTURES / "checkpoint_partial_v1", tmp_path / "study")).table
    expected = pd.read_csv(FIXTURES / "checkpoint_partial_v1.csv")
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-4, atol=1e-7)
