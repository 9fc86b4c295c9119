import json
import pickle
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rebjax as rj
from rebjax.inference.formulas.methods import METHODS

FIXTURES = Path(__file__).parents[1] / "fixtures"


def top(r):
    return {"top": r.fitted.max()}


def rewrite(source, target, header=(), **arrays):
    contents = dict(np.load(source))
    changed = json.loads(contents["header"].tobytes()) | dict(header)
    np.savez(target, **contents | {"header": np.frombuffer(json.dumps(changed).encode(), np.uint8)} | arrays)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("sleep", "preb2"),
        ("machines", rj.Wild("hc3", "webb")),
        ("sleep_ar1", "cluster"),
        ("pastes", rj.Cases(["sample"], pooled=True)),
    ],
    ids=str,
)
def test_a_loaded_run_is_the_saved_one(name, scheme, tmp_path):
    boot = rj.bootstrap(datasets.model(name), scheme, 60, seed=2**65).derive(rj.icc)
    boot.save(tmp_path / "run")
    loaded = rj.load(tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert repr(loaded) == repr(boot)
    assert loaded.model.summary() == boot.model.summary()
    assert loaded.status.equals(boot.status)
    assert_array_equal(loaded.extend(40).replicates, boot.extend(40).replicates)
    for method in METHODS if name == "sleep" else ["basic"]:
        pd.testing.assert_frame_equal(
            loaded.confint(method=method, n_inner=20), boot.confint(method=method, n_inner=20)
        )


def test_the_users_functions_are_needed_again_only_to_go_further(tmp_path):
    def squared(r):
        return r["x"] ** 2

    def triple(r):
        return 3 * r["x"]

    boot = rj.bootstrap(datasets.small_model(), "preb1", 60, seed=0, statistic=squared).derive(triple)
    boot.save(tmp_path / "run.npz")
    bare = rj.load(tmp_path / "run.npz")
    for method in ("bca", "studentized"):
        pd.testing.assert_frame_equal(bare.confint(method=method), boot.confint(method=method))
    with pytest.warns(rj.RebjaxWarning, match="'squared', 'triple'.*pass the functions again"):
        assert bare.confint(method="double", n_inner=20).lower.notna().sum() == 4
    further = bare.derive(rj.icc).confint(method="bca")
    pd.testing.assert_frame_equal(further, boot.derive(rj.icc).confint(method="bca"))
    bare.save(tmp_path / "again.npz")
    again = rj.load(tmp_path / "again.npz", statistic=squared, derived=[triple])
    assert again.confint(method="double", n_inner=20).lower.notna().all()
    with pytest.raises(rj.InputError, match="Pass it again"):
        bare.extend(10)
    with pytest.raises(rj.InputError, match="no longer gives"):
        rj.load(tmp_path / "run.npz", statistic=triple)
    whole = rj.load(tmp_path / "run.npz", derived=[triple]).extend(10, statistic=squared)
    assert_array_equal(whole.replicates, boot.extend(10).replicates)


def test_a_run_is_saved_even_if_its_function_has_changed(tmp_path):
    factor = [2]
    with pytest.warns(rj.RebjaxWarning, match="on the host"):
        boot = rj.bootstrap(datasets.small_model(), "preb1", 20, seed=0).derive(lambda r: factor[0] * float(r["x"]))
    factor[0] = 3
    with pytest.warns(rj.RebjaxWarning, match="The run is saved"):
        boot.save(tmp_path / "run.npz")
    assert_allclose(rj.load(tmp_path / "run.npz").replicates.derived, 2 * boot.replicates.x)


def test_version_1_files_open_whole():
    boot = rj.load(FIXTURES / "bootstrap_v1.npz", statistic=top)
    assert (boot.scheme, boot.seed, boot.model.formula) == ("preb1", 11, "y ~ x + offset(w) + (1 | g)")
    expected = pd.read_csv(FIXTURES / "bootstrap_v1_bca.csv", index_col="term")[["estimate", "lower", "upper"]]
    pd.testing.assert_frame_equal(boot.confint(method="bca")[expected.columns], expected)
    # Extending and studentizing redraw from the seed, so the streams are part of the format.
    assert_allclose(
        rj.bootstrap(boot.model, "preb1", 60, seed=11).replicates, boot.replicates.iloc[:, :4], rtol=1e-7, atol=1e-10
    )
    assert boot.extend(5).replicates.shape == (65, 6)
    study = rj.load(FIXTURES / "study_v1.npz")
    assert (study.n_datasets, study.seed, study.table.truth.tolist()) == (30, 1, [1, 2, 0.04, 0.16, 0.25])


def test_loading_evaluates_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rewrite(FIXTURES / "bootstrap_v1.npz", "run.npz", {"formula": "y ~ I(open('marker', 'w')) + (1 | g)"})
    with pytest.raises(rj.InputError, match="without its terms"):
        rj.load("run.npz").model.predict(datasets.small_data())
    assert not Path("marker").exists()
    rewrite(FIXTURES / "bootstrap_v1.npz", "run.npz", y=np.array([{}], dtype=object))
    with pytest.raises(rj.FileError, match="damaged"):
        rj.load("run.npz")


def test_bad_files(tmp_path):
    path, good = tmp_path / "run.npz", (FIXTURES / "bootstrap_v1.npz").read_bytes()
    for content in (b"", b"a,b\n", good[: len(good) // 2], good[:-5], good[:3000] + b"\xff" * 8 + good[3008:]):
        path.write_bytes(content)
        with pytest.raises(rj.FileError, match="truncated, damaged"):
            rj.load(path)
    for change, message in [
        ({"format_version": np.array(4)}, "newer release"),
        ({"status": np.zeros(3, np.int8)}, "incomplete"),
    ]:
        rewrite(FIXTURES / "bootstrap_v1.npz", path, **change)
        with pytest.raises(rj.FileError, match=message):
            rj.load(path)
    np.savez(path, x=[1])
    with pytest.raises(rj.FileError, match="not a result saved by rebjax"):
        rj.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "run.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(rj.FileError, match="No space left"):
        rj.bootstrap(datasets.small_model(), n_resamples=5, seed=0).save(tmp_path / "run.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_results_can_be_pickled_between_processes():
    boot = rj.bootstrap(datasets.small_model(), n_resamples=5, seed=0).derive(rj.icc)
    copy = pickle.loads(pickle.dumps(boot))
    assert_array_equal(copy.extend(5).replicates, boot.extend(5).replicates)
    assert_allclose(copy.model.predict(datasets.small_data()), boot.model.fitted)
