"""Files that rebjax 0.2.0 wrote open, and go on to the results that it gave."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures.make_corrected import doubled, partially_nested, run_study

import rebjax as rj

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("scheme", ["preb1", "cgr"])
def test_runs_open_and_extend(scheme):
    path, expected = FIXTURES / f"partial_{scheme}_v2.npz", pd.read_csv(FIXTURES / f"partial_{scheme}_v2_extended.csv")
    pd.testing.assert_frame_equal(rj.load(path).replicates, expected[:12], rtol=1e-12, atol=1e-15)
    limits = rj.load(path).confint(method="studentized")[["lower", "upper"]]
    np.testing.assert_allclose(limits.loc["doubled"], 2 * limits.loc["var(Residual)"])
    longer = rj.load(path, statistic=doubled).extend(8)
    assert (np.abs(longer.replicates - expected) < 1e-4 * expected.std()).all(axis=None)


@pytest.mark.parametrize("name", ["crossed", "weighted", "binomial", "negative_binomial"])
def test_runs_of_newer_models_open_and_extend(name):
    boot, expected = rj.load(FIXTURES / f"{name}_v2.npz"), pd.read_csv(FIXTURES / f"{name}_v2_extended.csv")
    pd.testing.assert_frame_equal(boot.replicates, expected[:12], rtol=1e-12, atol=1e-15)
    assert (np.abs(boot.extend(8).replicates - expected) < 1e-4 * expected.std()).all(axis=None)
    assert (boot.model.weights is None) == (boot.model.family == "negative_binomial")


@pytest.mark.parametrize("name", ["intercept", "slope", "nested", "ar1", "poisson", "crossed_counts"])
def test_runs_of_every_other_model_class_open_and_extend(name):
    boot, expected = rj.load(FIXTURES / f"{name}_v2.npz"), pd.read_csv(FIXTURES / f"{name}_v2_extended.csv")
    pd.testing.assert_frame_equal(boot.replicates, expected[:12], rtol=1e-12, atol=1e-15)
    assert (np.abs(boot.extend(8).replicates - expected) < 1e-4 * expected.std()).all(axis=None)


def test_a_study_opens():
    table, expected = rj.load(FIXTURES / "study_v2.npz").table, pd.read_csv(FIXTURES / "study_v2.csv")
    pd.testing.assert_frame_equal(table, expected, rtol=1e-12, atol=1e-15)


def test_an_unfinished_checkpoint_resumes(tmp_path):
    table = run_study(shutil.copytree(FIXTURES / "checkpoint_partial_v2", tmp_path / "study")).table
    expected = pd.read_csv(FIXTURES / "checkpoint_partial_v2.csv")
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-4, atol=1e-7)


def test_a_checkpoint_of_a_fit_allows_for_rounding_and_for_nothing_more(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint_partial_v2", tmp_path / "study")

    def resume(variance):
        scenario = rj.Scenario.from_fit(partially_nested(), params={"var(treated | g)": variance})
        return rj.study(scenario, "preb1", intervals="studentized", n_datasets=12, n_resamples=50, checkpoint=folder)

    with pytest.raises(rj.FileError, match="other settings.*scenarios"):
        resume(0.03)
    assert (resume(0.02 + 1e-12).table["failed"] == 0).all()
