"""Kernels on disk: used when they are right, never when they are stale, and harmless when they are damaged."""

import functools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import datasets
import every_class
import family_cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rebjax as rj
from rebjax.runtime import compiling, disk, fingerprint
from rebjax.runtime.backend import host_function, on_host
from rebjax.runtime.program import Program
from rebjax.schemes import Wild

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs permission bits")
CPU = jax.devices("cpu")[:1]
SCRIPT = """
import jax, jax.numpy as jnp, datasets, rebjax as rj
from rebjax.runtime import compiling
compiled, original, before = [], compiling.compile_now, dict(jax.config.values)
compiling.compile_now = lambda *arguments: compiled.append(1) or original(*arguments)
boot = rj.bootstrap(datasets.small_model(), "wild", 50, seed=0)
{more}
assert jax.config.values == before
print(len(compiled), boot.replicates.to_numpy().tobytes().hex())
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("REBJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "_entries", type(compiling._entries)())
    return tmp_path / "cache" / "kernels"


@pytest.fixture
def run(folder, compilations):
    """Runs a function as a new process would, and says whether it had to compile."""

    def run(function=lambda x: 2 * x):
        compiling._entries.clear()
        compilations.clear()
        with on_host():
            program = Program.trace(function, np.arange(3.0))
            expected = np.asarray(jax.jit(function)(np.arange(3.0)))
        compilations.clear()
        assert_array_equal(host_function(Program.__call__)(program, np.arange(3.0)), expected)
        return bool(compilations)

    with jax._src.config.persistent_cache_min_compile_time_secs(1000):
        yield run


def in_a_process(more="", path=datasets.ROOT, **variables):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {k: str(v) for k, v in variables.items()}
    environment["PYTHONPATH"] = os.pathsep.join([str(path), str(datasets.ROOT / "tests")])
    environment["REBJAX_COMPILE"] = "always"
    command = [sys.executable, "-P", "-c", SCRIPT.format(more=more)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    count, replicates = done.stdout.split()
    return int(count), replicates


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder as Linux does")
def test_a_second_process_compiles_nothing_until_the_code_changes(tmp_path):
    shutil.copytree(datasets.ROOT / "rebjax", tmp_path / "rebjax")
    first, second = (in_a_process(path=tmp_path, XDG_CACHE_HOME=tmp_path / "home") for _ in range(2))
    assert (first[0], second) == (1, (0, first[1]))
    folder = tmp_path / "home" / "rebjax" / "kernels"
    assert [oct(path.stat().st_mode)[-3:] for path in (folder, *folder.iterdir())] == ["700", "600"]

    source = tmp_path / "rebjax" / "schemes" / "wild.py"
    source.write_text(source.read_text().replace("multipliers=weights", "multipliers=-weights"))
    count, replicates = in_a_process(path=tmp_path, XDG_CACHE_HOME=tmp_path / "home")
    assert count == 1
    assert replicates != first[1]


def test_what_would_not_run_in_another_process_is_not_kept(tmp_path):
    """LAPACK is set up as a kernel is lowered, and JAX's own cache gives back code that cannot be saved again."""
    more = "boot = boot.derive(lambda r: jnp.linalg.slogdet(jnp.diag(r.beta))[1])"
    jax_cache = {"JAX_COMPILATION_CACHE_DIR": tmp_path / "jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    runs = [in_a_process(more, REBJAX_CACHE=place, **jax_cache) for place in ("off", tmp_path, tmp_path)]
    assert len({replicates for _, replicates in runs}) == 1
    assert not list(tmp_path.glob("kernels/*"))


def test_functions_share_an_entry_only_if_their_operations_are_equal(run):
    assert [run(lambda x: 2 * x), run(lambda x: 3 * x), run(lambda x: x + 3)] == [True, False, True]
    large = np.arange(400.0)
    for table in (large, large[::-1]):  # these are constants of a loop's body, and not arguments
        step = jax.jit(lambda total, v=table: total + (v * total)[7])
        function = functools.partial(jax.lax.while_loop, lambda total: total.sum() < 50, jax.vmap(step))
        assert [run(function), run(function)] == [True, False]
    for _ in range(2):
        assert run(lambda x: jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x))


def test_the_name_follows_all_that_the_code_depends_on(monkeypatch):
    def name(key=Wild(), devices=CPU):  # noqa: B008
        return fingerprint.fingerprint(key, devices)

    names = [name(), name(Wild(hc="hc3")), name(1), name(1.0), name(True), name(np.float32(1)), name((1,)), name([1])]
    with jax.default_matmul_precision("bfloat16"):
        names.append(name())
    for change in [
        lambda: monkeypatch.setattr(jax, "__version__", "0.0"),
        lambda: monkeypatch.setattr(fingerprint, "processor", lambda: "another"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX2"),
        lambda: monkeypatch.setattr(fingerprint, "_SOURCES", (fingerprint._SOURCES[0], "edited")),
    ]:
        change()
        names.append(name())
    chip = type("Chip", (), {"platform": "gpu", "device_kind": "A100", "id": 0, "client": CPU[0].client})
    names.append(name(devices=[chip]))
    assert len(set(names) - {None}) == len(names)

    monkeypatch.setattr(fingerprint, "_stamps", list)  # the files were changed under a running process
    assert name() is None


def test_the_folder_of_jaxs_own_cache_is_no_part_of_a_name(tmp_path):
    name, usual = fingerprint.fingerprint(Wild(), CPU), jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        assert name is not None
        assert fingerprint.fingerprint(Wild(), CPU) == name
    finally:
        jax.config.update("jax_compilation_cache_dir", usual)


@dataclass(frozen=True)
class Mine(Wild):
    pass


@pytest.mark.parametrize("key", [Mine(), lambda: 1, in_a_process, object(), (Wild(), {1: 2})])
def test_a_users_code_has_no_name(key):
    assert fingerprint.fingerprint(key, CPU) is None


@pytest.mark.parametrize(
    ("cases", "name"),
    [*((every_class, name) for name in every_class.ALL), *((family_cases, name) for name in family_cases.FAMILIES)],
)
@pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")
def test_every_model_of_our_own_has_a_name(cases, name):
    model = cases.fit(name)._problem.model
    assert fingerprint.fingerprint(jax.tree.structure(model), CPU) is not None


def test_any_damage_costs_a_compilation(run, folder):
    run()
    (entry,) = folder.iterdir()
    content = entry.read_bytes()
    run(lambda x: x + 2)
    (other,) = set(folder.iterdir()) - {entry}
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    for damaged in (b"", content[:20], content[:-1], flipped, other.read_bytes()):
        entry.write_bytes(damaged)
        assert [run(), run()] == [True, False]
    disk.write(entry.stem, b"whole, but no kernel")
    assert [run(), run()] == [True, False]
    entry.unlink()
    entry.mkdir()
    assert [run(), run()] == [True, True]
    assert not list(folder.glob("*.part"))


def test_a_folder_that_cannot_be_used_costs_time_only(run, folder, monkeypatch):
    folder.parent.touch()
    assert [run(), run()] == [True, True]
    folder.parent.unlink()
    run()

    def refuse(*arguments, **options):
        raise PermissionError

    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(disk.tempfile, "mkstemp", refuse)
    assert [run(), run(jnp.sin), run(jnp.sin)] == [False, True, True]


@posix
def test_nothing_is_loaded_that_others_could_have_written(run, folder, monkeypatch):
    run()
    for path in (folder, *folder.iterdir()):
        path.chmod(0o777)
        assert run()
        path.chmod(0o700)
    assert not run()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert run()


@pytest.mark.parametrize("word", ["0", "off", "OFF", "false"])
def test_one_variable_turns_it_off(word, run, folder, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("REBJAX_CACHE", word)
    assert [run(), run()] == [True, True]
    assert not list(tmp_path.iterdir())


def test_the_size_is_bounded_and_the_least_recently_used_go_first(folder, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_BYTES", 3500)
    content = np.random.default_rng(0).bytes(1000)
    for age, name in enumerate("abc"):
        disk.write(name, content)
        os.utime(folder / f"{name}.kernel", (age, age))
    for stray in ("killed.part", "notes.txt"):
        (folder / stray).touch()
        os.utime(folder / stray, (0, 0))
    assert disk.read("a") == content
    disk.write("d", content)
    assert sorted(Path(name).stem for name in os.listdir(folder)) == ["a", "c", "d", "notes"]


def test_concurrent_writers_never_show_a_part(folder, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_BYTES", 250_000)
    contents = [np.random.default_rng(k).bytes(100_000) for k in range(4)]

    def write_and_read(turn):
        disk.write(f"entry{turn % 3}", contents[turn % 4])
        return disk.read(f"entry{turn % 3}")

    with ThreadPoolExecutor(8) as threads:
        found = set(threads.map(write_and_read, range(200)))
    assert found - {None} == set(contents)


def test_fitting_and_printing_compile_nothing(compilations):
    for formula in ("y ~ x + w + (1 | g)", "y ~ x + (w | g)"):
        assert "Fixed effects" in rj.fit(formula, datasets.clustered([3, 7, 11] * 5)).summary()
    assert not compilations


def test_nothing_is_kept_where_the_owner_cannot_be_checked(run, folder, monkeypatch):
    disk.write("name", b"code")
    assert disk.read("name") == b"code"
    monkeypatch.delattr(os, "geteuid")  # as on Windows
    assert disk.folder() is None and disk.read("name") is None
