"""Every example, every docstring example and the code of every page runs."""

import doctest
import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import datasets
import matplotlib.pyplot as plt
import numpy as np
import pages
import pandas as pd
import pytest

import rebjax as rj

EXAMPLES = datasets.ROOT / "examples"


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_each_example_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.py"))


@pytest.mark.filterwarnings("error::rebjax.errors.CoverageWarning")
def test_quickstart(monkeypatch):
    assert run_example("quickstart", monkeypatch)["boot"].confint().lower["standLRT"] == pytest.approx(0.535, abs=0.01)


def test_oman(monkeypatch):
    observed = run_example("oman", monkeypatch, datasets.shared_file("oman.csv"), "-B", 500)["boot"].observed
    assert observed["attribution"] == pytest.approx(12.5165, abs=1e-4)
    assert observed["sate"] == pytest.approx(0.1143799, abs=1e-7)


def test_repeatability(monkeypatch, capsys):
    run_example("repeatability", monkeypatch)
    assert re.search(r"icc +0\.589.*p_value", capsys.readouterr().out, re.DOTALL)


def test_three_levels(monkeypatch, optimised):
    table = run_example("three_levels", monkeypatch)["table"]
    segment, residual = table["var(Intercept | patient:segment)"], table["var(Residual)"]
    assert segment["patients"] == pytest.approx(segment["estimate"], rel=0.03)
    assert segment["points, pooled"] == pytest.approx(segment["estimate"] + residual["estimate"] / 11, rel=0.1)


def modules_with_examples():
    paths = (path for path in (datasets.ROOT / "rebjax").rglob("*.py") if ">>> " in path.read_text(encoding="utf-8"))
    return sorted(
        ".".join(path.relative_to(datasets.ROOT).with_suffix("").parts).removesuffix(".__init__") for path in paths
    )


@pytest.mark.parametrize("name", modules_with_examples())
def test_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {
        "rj": rj,
        "np": np,
        "pd": pd,
        "Path": Path,
        "sleep": datasets.data("sleep"),
        "model": datasets.model("sleep"),
        "herds": datasets.model("cbpp"),
    }
    names["boot"] = rj.bootstrap(names["model"], "preb1", 200, seed=0)
    results = doctest.testmod(importlib.import_module(name), globs=names)
    assert results.attempted and not results.failed
    plt.close("all")


@pytest.mark.filterwarnings("error::rebjax.errors.CoverageWarning")
@pytest.mark.filterwarnings("ignore:The response (has 83 zeros|is overdispersed.* 2.95 times)")  # as zeros.md says
@pytest.mark.filterwarnings("ignore:.* new clusters of '(trial|outcome)'")  # meta-analysis.md predicts a new trial
@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, request):
    """`make pages` renews the output that they show."""
    if page.name == "mediation.md":  # which mostly runs its kernel
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    for block, printed in pages.outputs(page):
        assert pages.differences(block["shown"], printed) == []
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (link or page.name)
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_holds_the_whole_interface_with_its_docstrings():
    text = (datasets.ROOT / "docs" / "api.md").read_text()
    assert [name for name in rj.__all__ if not re.search(rf"(:: |`){name}\b", text)] == []
    named = {name: getattr(rj, name) for name in rj.__all__}
    named |= {
        name: value
        for kind in (rj.Fit, rj.Bootstrap, rj.Replicate, rj.Study)
        for name, value in inspect.getmembers(kind)
    }
    assert [name for name, value in named.items() if name[0] != "_" and not value.__doc__] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {rj.__version__}\n" in (datasets.ROOT / "CITATION.cff").read_text()


def test_own_scheme(monkeypatch):
    """Signs leave each cluster's squares as they are, and so cannot show how a variance varies."""
    coverage = run_example("own_scheme", monkeypatch)["result"].table.set_index(["scheme", "term"])["coverage"]
    assert coverage["flip", "arm"] == pytest.approx(coverage["preb1", "arm"], abs=0.03)
    assert coverage["flip", "icc"] < 0.5 < 0.8 < coverage["preb1", "icc"]
