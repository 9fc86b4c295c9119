"""A scheme of the user's own is never taken for a built-in one, whatever its name."""

from pathlib import Path

import datasets
import pandas as pd
import pytest
from fixtures.make_version2_models import flip_named
from numpy.testing import assert_allclose

import rebjax as rj

FIXTURES = Path(__file__).parents[1] / "fixtures"
FLIPS = {name: flip_named(name) for name in ("flip", "residual", "cgr")}


def test_it_loads_and_goes_on_when_it_is_passed_again(tmp_path):
    boot = rj.bootstrap(datasets.small_model(), FLIPS["cgr"], 50, seed=0)
    boot.save(tmp_path / "first.npz")
    rj.load(tmp_path / "first.npz").save(path := tmp_path / "again.npz")
    pd.testing.assert_frame_equal(rj.load(path).confint(), boot.confint())
    with pytest.raises(rj.SchemeError, match=r"load\(path, scheme=...\)"):
        rj.load(path).extend(5)
    with pytest.raises(rj.SchemeError, match="does not give this run's replicates"):
        rj.load(path, scheme="cgr")
    assert rj.load(path, scheme=FLIPS["cgr"]).extend(5).replicates.equals(boot.extend(5).replicates)


@pytest.mark.parametrize("name", FLIPS)
def test_files_of_version_two(name, tmp_path):
    path, expected = FIXTURES / f"own_{name}_v2.npz", pd.read_csv(FIXTURES / f"own_{name}_v2_extended.csv")
    assert rj.load(path).scheme == name
    assert_allclose(rj.load(path).replicates, expected[:12], rtol=1e-12)
    rj.load(path).save(tmp_path / "again.npz")
    for saved in (path, tmp_path / "again.npz"):
        with pytest.raises(rj.SchemeError, match="scheme of your own"):
            rj.load(saved).extend(8)
    assert_allclose(rj.load(path, scheme=FLIPS[name]).extend(8).replicates, expected, rtol=1e-5, atol=1e-7)


def test_a_study_keeps_it_apart_from_its_namesake(tmp_path):
    options = {"n_datasets": 4, "n_resamples": 20, "seed": 0}
    table = rj.study(rj.Scenario([5] * 12), ["cgr", FLIPS["cgr"], "cgr"], **options).table
    assert list(table.scheme.unique()) == ["cgr (1)", "cgr (2)"]
    rj.study(rj.Scenario([5] * 12), "cgr", **options, checkpoint=tmp_path)
    with pytest.raises(rj.FileError, match="own_schemes"):
        rj.study(rj.Scenario([5] * 12), FLIPS["cgr"], **options, checkpoint=tmp_path)
