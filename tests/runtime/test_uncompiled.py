"""A small job runs on NumPy arrays, a dear stage of one is compiled alone, and no replicate depends on which it was."""

import datasets
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import rebjax as rj
from rebjax.models import search
from rebjax.numerics.streams import Streams, normal_quantile, root_key
from rebjax.runtime import compiling, stages, uncompiled
from rebjax.runtime.backend import host_function
from rebjax.runtime.ledger import Ledger


@pytest.fixture
def kernels(monkeypatch):
    """The names of what is compiled or loaded from here on, in a process that has run no job."""
    monkeypatch.setattr(compiling, "_entries", type(compiling._entries)())
    monkeypatch.setattr(uncompiled, "_ledger", Ledger(uncompiled.LONG_RUN, 5 * uncompiled.LONG_RUN))
    monkeypatch.setattr(stages, "_ledger", Ledger(stages._ledger._at_once, stages._ledger._in_all))
    monkeypatch.delenv("REBJAX_COMPILE", raising=False)

    def names():
        functions = (key[0][0][0] for key in compiling._entries)
        return sorted(getattr(function, "__name__", type(function).__name__) for function in functions)

    return names


def analyse(model):
    boot = rj.bootstrap(model, n_resamples=200, seed=0)
    tables = [model.confint(n_resamples=200, seed=0), boot.ranef_intervals(), boot.confint(method="studentized")]
    tables += [test(model, n_resamples=200, seed=0) for test in (rj.anova, rj.variance_test)]
    return [table.select_dtypes("number") for table in (boot.replicates, *tables)]


def test_a_whole_analysis_of_a_small_model_compiles_no_kernel(kernels):
    analyse(datasets.model("machines"))
    assert set(kernels()) <= {"normal_quantile"}


def test_a_long_run_is_one_kernel_and_begins_as_a_short_one_does(kernels):
    model = datasets.small_model()
    short = rj.bootstrap(model, "preb1", 300, seed=0).replicates
    assert kernels() == []
    assert_allclose(rj.bootstrap(model, "preb1", 10_000, seed=0).replicates[:300], short, rtol=1e-9, atol=1e-12)
    assert kernels() == ["Replicates"]


def test_many_short_runs_add_up_to_a_kernel_and_a_repeated_one_keeps_its_digits(kernels):
    model = datasets.small_model()
    first = rj.bootstrap(model, "preb1", 9000, seed=0).replicates
    for seed in range(1, 6):
        rj.bootstrap(model, "preb1", 9000, seed=seed)
    assert kernels() == ["Replicates"]
    assert_array_equal(rj.bootstrap(model, "preb1", 9000, seed=0).replicates, first)


def test_all_calls_share_the_stages_of_a_dear_model(kernels, monkeypatch):
    model = datasets.model("cbpp_rate")
    expected = analyse(model)
    monkeypatch.setattr(stages, "_ledger", Ledger(at_once=0, in_all=0))
    for found, table in zip(analyse(model), expected, strict=True):
        assert_allclose(found, table, rtol=1e-4, atol=1e-6)
    assert (kernels().count("_solve"), kernels().count("_studentizing")) == (1, 1)


def test_later_calls_on_a_run_do_not_refit_it(kernels, monkeypatch):
    model, searches, minimise = datasets.model("machines"), [], search.minimise
    monkeypatch.setattr(search, "minimise", lambda *arguments: searches.append(1) or minimise(*arguments))
    boot = rj.bootstrap(model, n_resamples=100, seed=0)
    boot.marginal_means("Machine")
    boot.ranef_intervals()
    assert len(searches) == 1
    rj.bootstrap(model, n_resamples=100, seed=0)
    assert len(searches) == 2


@pytest.mark.parametrize("count", [1, 128, 129, 1030])
def test_a_replicate_does_not_depend_on_how_many_follow(count, monkeypatch):
    monkeypatch.setenv("REBJAX_COMPILE", "never")
    model = datasets.model("machines")
    longer = rj.bootstrap(model, n_resamples=1100, seed=1).replicates
    assert_array_equal(rj.bootstrap(model, n_resamples=count, seed=1).extend(1100 - count).replicates, longer)


def test_naming_a_device_or_single_precision_compiles(kernels):
    rj.bootstrap(datasets.small_model(), "wild", 8, seed=0, devices="cpu")
    rj.bootstrap(datasets.small_model(), "wild", 8, seed=0, dtype="float32")
    assert kernels() == ["Replicates"] * 2


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("REBJAX_COMPILE", "yes")
    with pytest.raises(rj.InputError, match="REBJAX_COMPILE must be 'auto', 'always' or 'never', not 'yes'"):
        rj.bootstrap(datasets.small_model(), n_resamples=8, seed=0)


def draws(key, numbers):
    streams = Streams.start(key, numbers)
    return streams.normal(501, np.float64), streams.exponential(77, np.float64), streams.integers(33, 70_000)


def test_numpy_and_a_kernel_draw_the_same_bits():
    arguments = root_key(3), np.arange(5, 205, dtype=np.int32)
    for found, expected in zip(draws(*arguments), host_function(draws, brief=False)(*arguments), strict=True):
        assert type(found) is np.ndarray
        assert_array_equal(found, expected)


def test_normal_quantiles_are_those_of_jax_and_of_scipy():
    chances = (np.arange(0, 2**23, 97, dtype=np.float32) + 0.5) * 2.0**-23
    found = normal_quantile(chances)
    is_central = np.abs(found) < 2.5  # further out, JAX's own releases differ in the sixth digit
    assert_allclose(found[is_central], 2**0.5 * jax.lax.erf_inv(2 * chances[is_central] - 1), rtol=5e-7)
    assert_allclose(found, stats.norm.ppf(chances.astype(float)), rtol=1e-5)


def test_blas_gets_its_threads_back():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        rj.bootstrap(datasets.small_model(), n_resamples=8, seed=0)
        assert threadpool_info() == before


@pytest.mark.parametrize("batch_size", [1, 3])
def test_compiled_stages_take_any_batch_size(batch_size, kernels, monkeypatch):
    model = datasets.small_model()
    expected = rj.bootstrap(model, "cluster", 4, seed=0).replicates
    monkeypatch.setattr(stages, "_ledger", Ledger(at_once=0, in_all=0))
    assert_allclose(rj.bootstrap(model, "cluster", 4, seed=0, batch_size=batch_size).replicates, expected, rtol=1e-8)
    assert "_solve" in kernels()
