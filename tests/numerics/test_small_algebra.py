"""Stacks of small matrices and sums by group, on the host and in a kernel, against NumPy's own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rebjax.numerics import stacks
from rebjax.numerics.groups import Groups
from rebjax.numerics.sweep import sweep
from rebjax.runtime.backend import host_function


def algebra(shared, batch):
    spread = stacks.product(shared, batch)
    inverse, logdet = stacks.invert(stacks.identity(spread) + stacks.product(spread, stacks.transposed(spread)))
    return inverse, logdet, stacks.summed_product(shared, inverse), stacks.summed_product(spread, inverse)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_products_inverses_and_determinants(size):
    generator = np.random.default_rng(size)
    shared, batch = (
        generator.normal(size=(5, size, size, 1)),
        generator.normal(size=(1, size, size, 4)) * [0, 1e-3, 1, 30],
    )
    spread = np.einsum("uik,kjB->uBij", shared[..., 0], batch[0])
    matrices = np.eye(size) + spread @ spread.swapaxes(2, 3)
    inverse = np.linalg.inv(matrices)
    expected = (
        np.moveaxis(inverse, 1, -1),
        np.linalg.slogdet(matrices)[1],
        np.einsum("uki,uBkj->ijB", shared[..., 0], inverse)[None],
        np.einsum("uBki,uBkj->ijB", spread, inverse)[None],
    )
    for run in (algebra, host_function(algebra)):
        for found, right in zip(run(shared, batch), expected):
            assert_allclose(found, right, rtol=1e-9, atol=1e-10)


sums_in_a_kernel = host_function(Groups.sums)


@given(st.lists(st.integers(1, 3) | st.integers(1, 200), min_size=1, max_size=30))
def test_sums_by_group(sizes):
    generator = np.random.default_rng(0)
    index = generator.permutation(np.repeat(np.arange(len(sizes)), sizes))
    values, groups = generator.normal(size=(len(index), 2)), Groups.of(index, len(sizes))
    expected = np.equal.outer(np.arange(len(sizes)), index) @ values
    assert_allclose([groups.sums(values), sums_in_a_kernel(groups, values)], [expected] * 2, atol=1e-12)


def swept(count, matrix):
    return sweep(matrix, count, 1e-9)


@pytest.mark.parametrize("count", [5, 60, 117])
@pytest.mark.parametrize("way", [swept, host_function(swept, static=1)], ids=["host", "kernel"])
def test_a_sweep_of_any_size_is_least_squares_and_skips_an_aliased_column(count, way):
    columns = np.random.default_rng(count).normal(size=(3, 300, count + 2))
    columns[1, :, 3] = columns[1, :, 0] - columns[1, :, 1]
    found = way(count, np.einsum("Bni,Bnj->ijB", columns, columns))
    assert found.deficient.tolist() == [False, True, False]
    for b, own in enumerate(columns):
        kept = np.flatnonzero((np.arange(count) != 3) | (b != 1))
        x, y = own[:, kept], own[:, count:]
        coefficients = np.linalg.lstsq(x, y)[0]
        assert_allclose(found.inverse[..., b][np.ix_(kept, kept)], np.linalg.inv(x.T @ x), atol=1e-12)
        assert_allclose(found.coefficients[kept, :, b], coefficients, atol=1e-11)
        assert_allclose(found.remainder[..., b], y.T @ (y - x @ coefficients), atol=1e-9)
        assert found.logdet[b] == pytest.approx(np.linalg.slogdet(x.T @ x)[1])
