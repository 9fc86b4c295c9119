"""What a person who is waiting sees."""

import os
import sys
import time

import datasets
import pytest

import rebjax as rj
from rebjax.inference.means import combinations
from rebjax.runtime import compiling, progress


def test_progress_goes_to_stderr_only_when_wanted(capsys):
    rj.bootstrap(datasets.small_model(), n_resamples=300, seed=0)
    assert capsys.readouterr() == ("", "")
    rj.bootstrap(datasets.small_model(), n_resamples=300, seed=0, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "300/300" in err


@pytest.mark.parametrize(
    ("call", "shows"),
    [
        (lambda: rj.bootstrap(datasets.small_model(), "wild", 20, seed=0), True),
        (lambda: rj.resample(datasets.small_model(), "wild", 20, seed=0), True),
        (lambda: rj.study(datasets.small_model(), "wald", n_datasets=2, seed=0), True),
        (lambda: rj.bootstrap(datasets.small_model(), "wild", 20, seed=0, progress=False), False),
    ],
)
def test_a_terminal_is_told_that_a_long_wait_is_for_compiling(call, shows, capsys, monkeypatch, always_compiled):
    def slowly(*arguments, compile_now=compiling.compile_now):
        time.sleep(0.3)
        return compile_now(*arguments)

    monkeypatch.setenv("REBJAX_CACHE", "off")
    monkeypatch.setattr(compiling, "_entries", type(compiling._entries)())
    monkeypatch.setattr(compiling, "compile_now", slowly)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.05)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    call()
    assert ("compiling for this design" in capsys.readouterr().err) == shows


def test_a_wait_is_shown_only_once_it_is_long(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for delay in (1000, 0.05):
        monkeypatch.setattr(progress, "_DELAY_SECONDS", delay)
        with progress.waiting("fitting the model"):
            time.sleep(0.3)
        assert ("fitting the model" in capsys.readouterr().err) == (delay < 1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_of_no_size_is_told_too(monkeypatch):
    ours, theirs = os.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.05)
        with progress.waiting("fitting the model"):
            time.sleep(0.3)
        print("done", file=terminal, flush=True)
        assert b"fitting the model" in screen.read(4096)
        monkeypatch.undo()


@pytest.mark.parametrize("wanted", [None, False])
def test_a_long_wait_on_the_host_is_shown_too(wanted, capsys, monkeypatch):
    boot = rj.bootstrap(datasets.model("machines"), n_resamples=20, seed=0, progress=wanted)
    monkeypatch.setattr(combinations, "cautious_dof", lambda *a, f=combinations.cautious_dof: time.sleep(0.5) or f(*a))
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.05)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    boot.marginal_means("Machine")
    assert ("finding the means" in capsys.readouterr().err) == (wanted is None)
