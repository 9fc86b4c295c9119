"""A saved run or study either gives what was saved, or a FileError that says what is wrong with it."""

import io
import json
import random
import struct
import subprocess
import sys
import tracemalloc
import warnings
import zipfile

import datasets
import family_cases
import meta_cases
import numpy as np
import pytest
import survey_cases
from damage import FIXTURES, changed, declaring, first, flip, mutants, npy, pack, unpack

import rebjax as rj
from rebjax.archives.archive import open_archive
from rebjax.storage import saved

RUN, STUDY = "bootstrap_v1.npz", "study_v1.npz"
SLOPE, NESTED, AR1 = "slope_v1.npz", "nested_v1.npz", "ar1_v1.npz"
GOOD = (FIXTURES / RUN).read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(saved, "prepare", lambda *arguments: pytest.fail("the damage reached the solver"))


def contents(path):
    with open_archive(path, "bootstrap") as archive:
        return archive.header, {name: npy(entry.read()) for name, entry in archive.stored.items()}


def refuse(path, content, message):
    path.write_bytes(content)
    with pytest.raises(rj.FileError, match=message) as caught:
        rj.load(path)
    assert path.name in str(caught.value)


@pytest.mark.parametrize(
    ("source", "entry"), [(RUN, "replicates"), (RUN, "observed"), (RUN, "y"), (RUN, "X"), (STUDY, "coverage")]
)
def test_rounded_numbers_are_refused(path, no_fitting, source, entry):
    refuse(path, changed(source, {entry: lambda values: values.astype(np.float32)}), "wrong type, float32")


@pytest.mark.parametrize("source", [RUN, AR1])
def test_a_flipped_bit_is_refused_or_changes_nothing(source, path):
    good, expected, generator = (FIXTURES / source).read_bytes(), contents(FIXTURES / source), random.Random(0)
    directory = 8 * good.index(b"PK\x01\x02")
    for bit in generator.sample(range(directory), 100) + generator.sample(range(directory, 8 * len(good)), 200):
        path.write_bytes(flip(good, bit))
        try:
            assert contents(path) == expected, bit
        except rj.FileError as error:
            assert "newer release" not in str(error)


def test_a_shorter_array_header_does_not_shift_the_replicates(path):
    length = GOOD.index(b"\x93NUMPY", GOOD.index(b"replicates.npy")) + 8
    for bit in range(16):
        refuse(path, flip(GOOD, 8 * length + bit), "Bad CRC-32 for file 'replicates.npy'")


def test_an_optional_entry_cannot_drop_out_of_the_directory(path):
    parts = unpack(FIXTURES / RUN)
    good = pack(parts | {"evidence_ranks10": np.zeros((6, 60))})
    comment_length = good.rindex(b"PK\x01\x02", 0, good.rindex(b"PK\x01\x02")) + 32
    refuse(path, flip(good, 8 * comment_length + 7), "directory does not match")


def with_sizes(compressed, inflated):
    content = bytearray(GOOD)
    struct.pack_into("<II", content, content.rindex(b"PK\x01\x02") + 20, compressed, inflated)
    return bytes(content)


CONTAINERS = {
    "other bytes follow": lambda: GOOD + b"\0",
    "directory does not match": lambda: GOOD + GOOD,
    "places and sizes": lambda: with_sizes(2**31, 2**31),
    "not as long as it declares": lambda: flip(GOOD, 8 * (GOOD.rindex(b"PK\x01\x02") + 27)),
    "'y' occurs twice": lambda: pack([*unpack(FIXTURES / RUN).items(), ("y", np.zeros(72))]),
    "neither stored nor deflated": lambda: pack(unpack(FIXTURES / RUN), zipfile.ZIP_BZIP2),
    "10,001 entries": lambda: pack(dict.fromkeys(range(10001), b"")),
}


@pytest.mark.parametrize("message", CONTAINERS)
def test_faults_of_the_container(message, path, no_fitting):
    refuse(path, CONTAINERS[message](), message)


def text(content):
    return np.frombuffer(content, np.uint8)


def crossed(codes):
    return np.roll(codes, 1)


FAULTS = [
    (RUN, {"X": b"hello"}, "'X.npy' is not an array"),
    (RUN, {"X": declaring("<f8", (10**6, 10**6))}, r"declares the shape \(1000000, 1000000\)"),
    (RUN, {"X": lambda X: npy(X) + bytes(8)}, "declares the shape"),
    (RUN, {"X": declaring("<f8", (0, 10**17))}, "'X' has no rows"),
    (RUN, {"index": declaring("<U0", (10**12,))}, "not an array of numbers"),
    (RUN, {"index": declaring("|V0", (10**12,))}, "not an array of numbers"),
    (RUN, {"index": declaring("<U1", (72,)) + b"\xff" * 288}, "not Unicode"),
    (RUN, {"y": lambda y: y.astype(complex)}, "'y' has the wrong type"),
    (RUN, {"y": lambda y: y[:, None]}, "'y' has 2 axes"),
    (RUN, {"offset": np.zeros(1)}, "'offset' has the shape"),
    (RUN, {"offset": None}, "without 'offset'"),
    (RUN, {"notes": np.zeros(1)}, "no place for 'notes'"),
    (RUN, {"format_version": np.array(0)}, "'format_version' has values outside"),
    (RUN, {"header": text(b"[" * 10**6)}, "nested too deeply"),
    (RUN, {"header": lambda _: text(b" " * 2**23)}, "header takes"),
    (RUN, {"header": text(b'{"kind": "study", "kind": "bootstrap"}')}, "a field twice"),
    (RUN, {"header": text(b"[]")}, "not a set of named fields"),
    (RUN, {"header.weights": 1}, "unknown field 'weights'"),
    (RUN, {"header.seed": -1}, "header.seed is -1"),
    (RUN, {"header.seed": True}, "header.seed is True"),
    (RUN, {"header.batch_size": 10**12}, "header.batch_size"),
    (RUN, {"header.dtype": None}, "header.dtype"),
    (RUN, {"header.reml": "no"}, "header.reml"),
    (RUN, {"header.scheme": "preb9"}, "Unknown scheme"),
    (RUN, {"header.scheme": {"kind": "Wild", "hc": "hc9", "weights": "webb"}}, "Unknown hc"),
    (RUN, {"header.scheme": {"kind": "Wild", "hc": "hc3"}}, "lacks 'weights'"),
    (RUN, {"header.statistic.bounds": [1, "0"]}, "header.statistic.bounds"),
    (RUN, {"header.derived.0.bounds": [0, 10**30]}, "a lower and an upper bound"),
    (RUN, {"header.derived.0.ready_made": "eval"}, "ready_made is 'eval'"),
    (RUN, {"header.columns": ["x", "x"]}, "same name"),
    (RUN, {"header.levels": []}, "no grouping factor"),
    (RUN, {"header.levels.0.blocks": [2]}, "blocks of 'g' do not match"),
    (RUN, {"header.levels.0.blocks": [10**9]}, r"blocks\[0\] is 1000000000"),
    (RUN, {"header.levels.0.blocks": [60], "header.levels.0.columns": ["z"] * 60}, "1,830 variances"),
    (RUN, {"y": first(np.nan)}, "'y' has missing or infinite"),
    (RUN, {"X": np.ones((72, 2))}, "'X' are collinear"),
    (RUN, {"Z0": np.zeros((72, 1))}, "collinear or zero"),
    (RUN, {"codes0": first(2 * 10**9)}, "beyond its 12 labels"),
    (RUN, {"codes0": first(-1)}, "'codes0' has values outside"),
    (RUN, {"codes0": first(1)}, "has no rows"),
    (RUN, {"labels0": first(1)}, "repeated or missing labels"),
    (NESTED, {"codes1": crossed}, "not nested"),
    (NESTED, {"codes1": lambda codes: codes.max() - codes}, "not nested, in order"),
    (AR1, {"sequence": None}, "'observed' has the shape"),
    (AR1, {"sequence": np.zeros(72)}, "repeats a value"),
    (AR1, {"replicates": lambda values: values + 2}, "impossible value"),
    (RUN, {"status": first(4)}, "'status' has values outside"),
    (RUN, {"status": first(2)}, "values for a refit that failed"),
    (RUN, {"replicates": first(np.inf)}, "though its refit worked"),
    (RUN, {"replicates": np.negative}, "impossible value"),
    (RUN, {"observed": first(np.nan)}, "impossible estimate"),
    (RUN, {"derived0": lambda values: values[1:]}, "'derived0' has the shape"),
    (RUN, {"evidence_se": None}, "standard errors are incomplete"),
    (RUN, {"header.scheme": "preb2"}, "from another scheme"),
    (RUN, {"evidence_se": np.negative}, "'evidence_se' has values outside"),
    (RUN, {"evidence_jackknife": np.zeros((6, 11))}, "'evidence_jackknife' has the shape"),
    (RUN, {"evidence_jackknife": np.zeros((7, 12))}, "for 6 columns"),
    (RUN, {"evidence_ranks10": np.full((6, 60), 2.0)}, "outside 0 to 1"),
    (STUDY, {"coverage": first(1.5)}, "'coverage' has values outside"),
    (STUDY, {"failed": first(31)}, "outside 0 to 30"),
    (STUDY, {"term": first("x")}, "two rows have the same"),
    (STUDY, {"width": np.zeros(4)}, "'width' has the shape"),
    (STUDY, {"header.columns": lambda names: names[:-1]}, "each column of a study once"),
    (STUDY, {"header.settings.level": 95}, "header.settings.level"),
    (STUDY, {"header.settings.n_datasets": 0}, "header.settings.n_datasets"),
]


@pytest.mark.parametrize(("source", "changes", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_faults_are_named_before_anything_is_fitted(source, changes, message, path, no_fitting):
    refuse(path, changed(source, changes), message)


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        (RUN, {"y": lambda y: y[::-1]}, "estimates do not belong"),
        (RUN, {"y": first(5.0)}, "estimates do not belong"),
        (RUN, {"header.reml": False}, "estimates do not belong"),
        (AR1, {"y": lambda y: 3 * y}, "estimates do not belong"),
        (AR1, {"observed": first(50.0)}, "estimates do not belong"),
        (AR1, {"header.scheme": "within"}, "not defined for a model with AR"),
        (RUN, {"header.scheme": {"kind": "Cases", "levels": [7], "pooled": False}}, "no level 7"),
        (RUN, {"header.statistic.columns": ["x"]}, "two columns have the same name"),
        (RUN, {"header.derived.0.ready_made": "variance_ratio"}, "'icc' is not the variance_ratio"),
    ],
)
def test_parts_of_different_runs(source, changes, message, path):
    refuse(path, changed(source, changes), message)


def test_a_slightly_different_optimum_is_accepted(path):
    path.write_bytes(changed(AR1, {"observed": lambda values: values * 1.001}))
    assert rj.load(path).observed.tolist() == unpack(path)["observed"].tolist()


def test_a_clearly_different_optimum_opens_with_a_warning(path):
    path.write_bytes(changed(AR1, {"observed": lambda values: values * [1, 1, 1.3, 1, 1]}))
    with pytest.warns(rj.RebjaxWarning, match="differ from a new fit"):
        assert rj.load(path).replicates.equals(rj.load(FIXTURES / AR1).replicates)


def test_rounding_in_a_far_off_slope_is_not_taken_for_damage(path):
    data = datasets.four_levels()
    boot = rj.bootstrap(rj.fit("y ~ x + (x | b)", data.assign(x=data.x + 1e7)), "cgr", 12, seed=5).derive(rj.icc)
    boot.save(path)
    assert rj.load(path).replicates.equals(boot.replicates)


def test_a_flag_that_was_saved_as_a_number_is_a_flag(path):
    path.write_bytes(changed(RUN, {"header.derived.0.predicts": 0}))
    with warnings.catch_warnings(action="ignore"):  # 'top' has no standard error
        assert rj.load(path).confint(method="studentized").equals(rj.load(FIXTURES / RUN).confint(method="studentized"))


class Pipe(io.BytesIO):
    """zipfile writes to it as streaming tools do, with each entry's sizes after its bytes."""

    def seek(self, *arguments):
        raise OSError


def test_a_repacked_file_still_opens(path):
    parts, expected, stream = unpack(FIXTURES / RUN), contents(FIXTURES / RUN), Pipe()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = b"for the appendix"
        for name in sorted(parts):
            archive.writestr(f"{name}.npy", npy(parts[name]))
    big_endian = changed(RUN, {"replicates": lambda values: values.astype(">f8")})
    for content in (pack(parts, zipfile.ZIP_DEFLATED), stream.getvalue(), big_endian):
        path.write_bytes(content)
        assert contents(path) == expected
    assert rj.load(path).replicates.equals(rj.load(FIXTURES / RUN).replicates)


def with_replicates(count):
    """A consistent file whose replicates are all the same."""
    parts = {name: values for name, values in unpack(FIXTURES / RUN).items() if not name.startswith("evidence")}
    return parts | {name: parts[name][:1].repeat(count, axis=0) for name in ("replicates", "status", "derived0")}


def test_loading_needs_little_more_memory_than_the_file(path):
    path.write_bytes(pack(with_replicates(400_000)))
    rj.load(FIXTURES / RUN)
    tracemalloc.start()
    try:
        assert len(rj.load(path)) == 400_000
        assert tracemalloc.get_traced_memory()[1] < 1.4 * path.stat().st_size
    finally:
        tracemalloc.stop()


CAPPED = """
import json, resource, sys, time
from rebjax import FileError, load

size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 32 * 2**20,) * 2)
for path in sys.argv[1:]:
    start = time.process_time()
    try:
        load(path)
    except FileError as error:
        print(json.dumps([str(error), time.process_time() - start]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_inflated_files_are_refused_quickly_under_a_memory_cap(tmp_path):
    bomb = pack(with_replicates(10**6), zipfile.ZIP_DEFLATED)
    understated = bytearray(bomb)
    struct.pack_into("<I", understated, bomb.rindex(b"replicates.npy") - 22, 1000)
    files = {
        "would inflate to": bomb,
        "Bad CRC-32": bytes(understated),
        "declares the shape": changed(RUN, {"X": declaring("<f8", (10**6, 10**6))}),
        "go beyond": changed(RUN, {"codes0": first(2 * 10**9)}),
        "places and sizes": with_sizes(2**32 - 2, 2**32 - 2),
    }
    paths = [tmp_path / f"{k}.npz" for k in range(len(files))]
    for path, content in zip(paths, files.values()):
        path.write_bytes(content)
    process = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, timeout=120)
    assert process.returncode == 0, process.stderr
    for cause, (message, seconds) in zip(files, map(json.loads, process.stdout.splitlines()), strict=True):
        assert cause in message
        assert seconds < 2


def fuzz_load(source, path, count, seed=0):
    """How many of the mutants loaded."""
    n_loaded = 0
    for content in mutants(source, count, seed):
        path.write_bytes(content)
        with warnings.catch_warnings(action="ignore"):
            try:
                loaded = rj.load(path)
            except rj.FileError:
                continue
            assert len(loaded.summary()) and repr(loaded).encode()
            if isinstance(loaded, rj.Bootstrap):
                assert len(loaded.confint()) == len(loaded.observed)
                assert loaded.model.summary()
        n_loaded += 1
    return n_loaded


@pytest.mark.parametrize("source", [RUN, STUDY])
def test_fuzzed_files_are_refused_or_can_be_summarised(source, path):
    assert 0 < fuzz_load(source, path, 150) < 75


@pytest.mark.parametrize("name", ["ordinal, logit", "hurdle negative binomial"])
@pytest.mark.filterwarnings("ignore::rebjax.errors.RebjaxWarning")
def test_mutants_of_a_familys_own_entries_load_or_are_refused(name, path, tmp_path):
    rj.bootstrap(family_cases.fit(name), "parametric", 8, seed=0).save(tmp_path / "whole.npz")
    assert fuzz_load(tmp_path / "whole.npz", path, 150) < 75


@pytest.mark.parametrize("design", ["strata", "replicates", None])
def test_mutants_of_surveys_and_known_variances_load_or_are_refused(design, path, tmp_path):
    model = survey_cases.fit(**survey_cases.DESIGNS[design]) if design else meta_cases.fit("nested")
    rj.bootstrap(model, n_resamples=8, seed=0).save(tmp_path / "whole.npz")
    assert fuzz_load(tmp_path / "whole.npz", path, 150) < 75
