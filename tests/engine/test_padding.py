"""Similar designs share a kernel, and the padding that lets them changes no replicate."""

import datasets
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.engine import problem
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import capacity
from rebjax.runtime import compiling

# 250 rows, which is under the size at which cgr draws in another way, in a layout that is over it.
FRAME = datasets.clustered([1, 2, 5, 6, 9, 13, 14] * 5, seed=5).eval("top = g // 3 \n arm = g % 2 * 1.0")
WIDE = datasets.clustered(np.arange(300) % 70 + 1).eval("x2 = x * w")


@pytest.mark.parametrize(
    ("formula", "frame", "options", "scheme"),
    [
        *(("x + (1 | g)", FRAME, {}, scheme) for scheme in ("preb1", "mreb1", "cgr", "cluster", "wild")),
        ("0 + (1 | g)", FRAME, {"reml": False}, "parametric"),
        ("x + x2 + (1 | g)", WIDE, {"reml": False}, "cgr_wild"),
        ("arm + (0 + arm | g)", FRAME, {}, "preb1"),
        ("1 + (1 | top/g)", FRAME, {}, "generalized_cluster"),
        ("x + (1 | g)", FRAME, {"correlation": rj.AR1()}, "parametric"),
    ],
)
def test_replicates_are_those_of_the_design_as_it_is(formula, frame, options, scheme, monkeypatch):
    def replicates():
        model = rj.fit(f"y ~ {formula}", frame, **options)
        is_padded = len(model._problem.padded.layout.sizes) > len(model._problem.layout.sizes)
        return is_padded, rj.bootstrap(model, scheme, 60, seed=0).replicates

    is_padded, found = replicates()
    monkeypatch.setattr(problem, "_MOST_PADDED", 0)
    is_still_padded, expected = replicates()
    assert (is_padded, is_still_padded) == (True, False)
    assert (np.abs(found - expected) < 1e-6 * expected.std()).all(axis=None)


def test_only_the_first_design_of_a_kind_is_spared_its_padding(monkeypatch):
    monkeypatch.setattr(problem, "_first_sizes", {})
    problems = [rj.fit("y ~ x + (1 | g)", frame)._problem for frame in (FRAME, FRAME[FRAME.g > 0], FRAME)]
    assert [one.padded is one.model for one in problems] == [True, False, True]


def test_subsets_of_one_data_set_need_few_kernels(monkeypatch, always_compiled):
    generator = np.random.default_rng(0)
    frame = datasets.clustered(generator.integers(2, 13, 400))
    monkeypatch.setattr(compiling, "_entries", type(compiling._entries)())
    for count in range(60, 121, 2):
        model = rj.fit("y ~ x + (1 | g)", frame[frame.g.isin(generator.choice(400, count, replace=False))])
        rj.bootstrap(model, n_resamples=10, seed=0)
    assert len(compiling._entries) <= 6  # the clusters cross two steps of capacity, and the slots three


@given(st.integers(1, 10**7))
def test_padding_is_at_most_a_half(count):
    assert count <= capacity(count) == capacity(capacity(count)) <= count * (1.5 if count <= 1024 else 1.25)


@given(st.integers(0, 1000), st.integers(1, 400), st.sampled_from([0.1, 1, 30]))
def test_every_form_of_group_sums_adds_each_row_once(seed, count, evenness):
    generator = np.random.default_rng(seed)
    index = generator.choice(count + 1, 3 * count, p=generator.dirichlet([evenness] * (count + 1))) - 1
    exact, values = Groups.of(index, count), generator.normal(size=4 * count)
    expected = np.bincount(index + 1, values[: len(index)], 2 * count + 1)[1:]
    for groups in (exact, exact.padded(4 * count, 2 * count)):
        sums = given = values[: len(groups.index)]
        for table, used in groups.passes:
            sums = (sums[table] * used).sum(axis=0)
        sums = sums if groups.passes else groups.sums(given) if groups.matrix is None else groups.matrix @ given
        assert_allclose([sums, groups.sums(given)], [expected[: groups.count]] * 2, atol=1e-12)
