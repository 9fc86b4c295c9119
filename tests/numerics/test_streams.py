import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from rebjax.numerics.streams import Streams, jax_key, root_key, scale_down

KEY = root_key(5)


def streams(count):
    return Streams.start(KEY, jax.numpy.arange(count))


def test_unrolled_generator_is_jaxs_bit_for_bit():
    key = jax.random.wrap_key_data(KEY, impl="threefry2x32")
    first, second = jax.jit(lambda: streams(4).word_pairs(5000))()
    for b in range(4):
        own = jax.random.fold_in(key, b)
        counters = np.concatenate([np.zeros(5000), np.arange(5000)]).astype(np.uint32)
        assert (np.concatenate([first[:, b], second[:, b]]) == threefry_2x32(jax.random.key_data(own), counters)).all()


@pytest.mark.parametrize("size", [1, 7, 255, 2**16 - 1, 2**16, 1_000_003, 2**31 - 1])
def test_multiply_and_shift_is_exact(size):
    words = np.append(np.random.default_rng(0).integers(2**32, size=5000), [0, 2**32 - 1])
    assert (scale_down(words.astype(np.uint32), size, size) == words * size >> 32).all()


@pytest.mark.parametrize("bound", [7, 1000])
def test_rows_of_a_slot_are_jointly_uniform(bound):
    """Small donors take two indices from each word."""
    zero = np.zeros((1, 1), np.int32)
    drawn = jax.jit(lambda: streams(100_000).resample_rows(np.arange(-1, 7), (zero, zero + 7), bound, np.ones(4)))()
    assert stats.chisquare(np.bincount(7 ** np.arange(4) @ np.asarray(drawn), minlength=7**4)).pvalue > 0.001


@pytest.mark.parametrize(("draw", "law"), [(Streams.normal, "norm"), (Streams.exponential, "expon")])
def test_continuous_laws(draw, law):
    values = np.asarray(jax.jit(lambda: draw(streams(1000), 301, np.float32))())
    assert stats.kstest(values.ravel(), law).pvalue > 0.001
    assert abs(np.corrcoef(values[:-1].ravel(), values[1:].ravel())[0, 1]) < 0.01
    assert abs(np.corrcoef(values[:, :-1].ravel(), values[:, 1:].ravel())[0, 1]) < 0.01


def test_keys_for_jax_random_give_its_default_numbers():
    ours = jax_key(streams(1).key[:, 0])
    theirs = jax.random.wrap_key_data(jax.random.key_data(ours), impl="threefry2x32")
    for sampler in (lambda key: jax.random.normal(key, (3, 50)), lambda key: jax.random.t(key, 5, (50,))):
        np.testing.assert_allclose(sampler(ours), sampler(theirs), rtol=1e-6)
