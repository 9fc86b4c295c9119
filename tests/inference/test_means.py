"""Marginal means and pairwise differences, against emmeans and Tukey's method."""

import functools
import json

import datasets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.design.grid import Selection, margins
from rebjax.inference.means.combinations import Pivots

REFERENCE = json.loads((datasets.ROOT / "tests" / "reference" / "analyses.json").read_text())["fits"]
ASKED = [(name, k) for name, entry in datasets.ANALYSES.items() for k in range(len(entry[3]))]


@functools.cache
def boot(name):
    return rj.bootstrap(datasets.analysis(name), "parametric", 400, seed=0)


def agrees(table, expected):
    for column in ("estimate", "se"):
        assert_allclose(table[column], pd.to_numeric(pd.Series(expected[column]), "coerce"), rtol=3e-4, atol=2e-5)


@pytest.mark.parametrize(("name", "k"), ASKED)
def test_the_grid_is_that_of_emmeans(name, k):
    model, asked = datasets.analysis(name), datasets.ANALYSES[name][3][k]
    X = margins(model._problem.design, Selection(**asked)).X
    found = {"estimate": X @ model.fixef.to_numpy(), "se": np.sqrt(((X @ model.vcov.to_numpy()) * X).sum(axis=1))}
    agrees(found, REFERENCE[name]["means"][k]["means"])


@pytest.mark.parametrize(("name", "k"), [("two_way", 0), ("two_way", 1), ("crossed", 0), ("poisson", 0)])
def test_means_and_pairs_agree_with_emmeans(name, k):
    asked, expected = datasets.ANALYSES[name][3][k], REFERENCE[name]["means"][k]
    means, pairs = boot(name).marginal_means(**asked), boot(name).pairwise(**asked)
    agrees(means, expected["means"])
    agrees(pairs, expected["pairs"])
    agrees(boot(name).marginal_means(**asked, scale="response"), expected["response"])
    for table, least, most in ((means, 1.96, 2.8), (pairs, 2.34, 3.2)):
        reach = pd.concat([table.upper - table.estimate, table.estimate - table.lower]) / pd.concat([table.se] * 2)
        assert reach.between(least, most).all()
    assert ((pairs.p_value < 0.05) == (pairs.lower * pairs.upper > 0)).all()


def test_the_tables_are_tidy():
    means, pairs = boot("two_way").marginal_means("b", by="a"), boot("two_way").pairwise("b", by="a")
    assert list(means.columns) == ["b", "a", "estimate", "se", "lower", "upper"]
    assert list(pairs.columns) == ["contrast", "a", "estimate", "se", "lower", "upper", "p_value"]
    assert list(pairs.contrast[:3]) == ["p - q", "p - r", "q - r"]
    assert list(pairs.a[::3]) == ["low", "mid", "top"]
    alone = boot("two_way").pairwise("b", by="a", adjust="none")
    assert (alone.p_value <= pairs.p_value).all() and (alone.upper < pairs.upper).all()
    ratios, logs = (boot("poisson").pairwise("a", scale=scale) for scale in ("response", "link"))
    assert_allclose(ratios[["estimate", "lower", "upper"]], np.exp(logs[["estimate", "lower", "upper"]]))


def test_other_spellings_of_the_factors_and_their_values():
    expected = boot("two_way").marginal_means(["a", "b"], at={"x": 1})
    pd.testing.assert_frame_equal(boot("two_way").marginal_means("a:factor(b)", at={"x": "1"}), expected)
    assert "At x = 1" in str(expected)
    frame = datasets.factorial().eval("flag = c == 'yes'").assign(day=lambda d: pd.to_datetime(d.item, unit="D"))
    design = rj.fit("y ~ flag + day + (1 | g)", frame)._problem.design
    assert margins(design, Selection("day", at={"day": "1970-01-03", "flag": "TRUE"})).X.tolist() == [[1, 1, 2 * 86400]]


def test_a_logged_response_gives_geometric_means():
    frame = datasets.factorial().eval("p = exp(y)")
    logged, rooted = (
        rj.bootstrap(rj.fit(f"{f}(p) ~ a * b + x + (1 | g)", frame), "parametric", 400, seed=0) for f in ("log", "sqrt")
    )
    for call in ("marginal_means", "pairwise"):
        found, logs = getattr(logged, call)("a", scale="response"), getattr(boot("two_way"), call)("a")
        assert_allclose(found[["estimate", "lower", "upper"]], np.exp(logs[["estimate", "lower", "upper"]]))
    assert "On the scale of sqrt(p)" in str(rooted.marginal_means("a"))
    cubed = rj.fit("I(p ** 3 + p) ~ a * b + x + (1 | g)", frame)
    with pytest.raises(rj.InputError, match=r"but not I\(p"):
        cubed.marginal_means("a", scale="response")


def test_the_normal_theory_of_max_t_is_tukeys():
    pairs = np.array([np.eye(4)[a] - np.eye(4)[b] for a in range(4) for b in range(a + 1, 4)]) / np.sqrt(2)
    t = np.linspace(0.5, 4, 6)
    limits, p_values = Pivots(t, np.ones(6), np.full(6, 9.0), pairs, np.full((6, 1), np.nan)).jointly(0.95)
    assert_allclose(limits[:, 1] - t, stats.studentized_range.ppf(0.95, 4, 9) / np.sqrt(2), rtol=5e-3)
    assert_allclose(p_values, stats.studentized_range.sf(np.sqrt(2) * t, 4, 9), atol=4e-3)


def test_an_empty_cell_gives_no_number():
    with pytest.warns(rj.RebjaxWarning, match="1 of 3 means depend on an empty cell"):
        pairs = boot("empty_cell").pairwise("b")
    agrees(pairs, REFERENCE["empty_cell"]["means"][0]["pairs"])
    assert list(pairs.p_value.isna()) == [False, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factor": "A"}, "Did you mean 'a'"),
        ({"factor": "g"}, "The fixed part has no column 'g'"),
        ({"factor": "x"}, "is a covariate, so say where"),
        ({"factor": "a", "by": "a"}, "by must name others"),
        ({"factor": "a", "at": {"b": "z"}}, "'b' has no value 'z'"),
        ({"factor": "a", "at": [1]}, "at must map"),
        ({"factor": "a", "at": {"a": "low"}}, "needs two levels of 'a'"),
        ({"factor": "a", "adjust": "tukey"}, "max_t is like Tukey"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(rj.InputError, match=message):
        boot("two_way").pairwise(**options)


def test_pairs_of_a_nested_factor():
    run, expected = boot("nested_by_formula"), REFERENCE["nested_by_formula"]["means"][1]
    means = run.marginal_means("strain")
    assert means.genotype.tolist() == ["mutant"] * 2 + ["wild"] * 3 and "strain is nested in genotype" in repr(means)
    agrees(run.pairwise("strain"), expected["pairs"])
    within = run.pairwise("strain", by="genotype")
    assert within.contrast.tolist() == ["a - b", "c - d", "c - e", "d - e"]
    assert_allclose(within.estimate, means.estimate[[0, 2, 2, 3]].to_numpy() - means.estimate[[1, 3, 4, 4]].to_numpy())
