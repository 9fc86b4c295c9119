"""Counter-based random streams, one per replicate, so that a draw depends on the seed and b alone.

The generator is JAX's Threefry-2x32 with its rounds unrolled, which XLA vectorises on a CPU.
Everything is 32-bit, so float32 and float64 runs see the same numbers.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from rebjax.common.arrays import Floats, Integers, Words
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take

SLOT = 4
"""Rows per slot. Each cluster fills whole slots, so it wastes at most three rows whatever the largest is."""

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
TWO_PER_WORD = 256  # up to this size, two indices from one word are jointly uniform to 2^-16
_SIZE_BITS = 10


def root_key(*entropy: int) -> np.ndarray:
    return np.random.SeedSequence(entropy).generate_state(2)


@jax.jit
def threefry(key: Words, counter: Words | np.uint32) -> tuple[jax.Array, jax.Array]:
    """The two words that the key gives for the 64-bit counter (0, counter)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = jnp.asarray(keys[0]), jnp.asarray(keys[1] + counter)
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + keys[(group + 1) % 3], b + keys[(group + 2) % 3] + np.uint32(group + 1)
    return a, b


def _counted(key: Words, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    return threefry(key, lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))


def _seed(seed: Words) -> jax.Array:
    return jnp.array([0, seed], jnp.uint32)


def _split(key: Words, shape: tuple[int, ...]) -> jax.Array:
    return jnp.stack(_counted(key, shape), axis=-1)


def _bits(key: Words, width: int, shape: tuple[int, ...]) -> jax.Array:
    return lax.bitwise_xor(*_counted(key, shape)).astype(f"uint{width}")


def _fold_in(key: Words, label: Integers | int) -> jax.Array:
    return jnp.stack(threefry(key, jnp.uint32(label)))


@functools.cache
def _narrow_threefry() -> Any:
    """It gives the numbers of JAX's default generator, which counts with 64-bit integers.

    Its parts have names, so that a program that uses it can be pickled.
    """
    from jax.extend.random import define_prng_impl  # slow to import, and most runs need none of it

    return define_prng_impl(
        key_shape=(2,), seed=_seed, split=_split, random_bits=_bits, fold_in=_fold_in, name="rebjax_threefry"
    )


def jax_key(words: Words) -> jax.Array:
    """A key for the float32 samplers of `jax.random`, from each pair of words on the last axis."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_narrow_threefry())


def scale_down(words: Words, size: Integers | int, bound: int) -> Integers:
    """floor(words * size / 2^32) without 64-bit integers, for sizes up to the static `bound`."""
    size = jnp.asarray(size).astype(jnp.uint32)
    high, low = words >> 16, words & 0xFFFF
    if bound < 2**16:
        return ((high * size + ((low * size) >> 16)) >> 16).astype(jnp.int32)
    size_high, size_low = size >> 16, size & 0xFFFF
    middle = high * size_low + ((low * size_low) >> 16)
    carry = (low * size_high + (middle & 0xFFFF)) >> 16
    return (high * size_high + (middle >> 16) + carry).astype(jnp.int32)


def ranges(starts: Integers, sizes: Integers, bound: int, n_rows: int) -> tuple[Integers, ...]:
    """Starts and sizes for `resample_rows`, in one integer where both fit, which halves their gathers."""
    fits = bound < 2**_SIZE_BITS and n_rows < 2 ** (31 - _SIZE_BITS)
    return (starts << _SIZE_BITS | sizes,) if fits else (starts, sizes)


def _pack(first: Words, second: Words) -> Words:
    """Both words of each counter in one array: a CPU loop has one output, so two would cost twice.

    It is stored, since XLA would fuse the generator into the gather that uses it, and then vectorise neither.
    """
    return stored(lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in (first, second))))


def _unpack(pairs: Words) -> tuple[Words, Words]:
    return lax.bitcast_convert_type(pairs.real, jnp.uint32), lax.bitcast_convert_type(pairs.imag, jnp.uint32)


def _interleave(first: Words, second: Words, copies: int = 1) -> Words:
    """(n, 2 * copies, B): that many copies of each first word, then of the second. A `where` would be a slow branch."""
    return first[:, None] ^ ((first ^ second)[:, None] & _column(*[0] * copies, *[2**32 - 1] * copies))


def _column(*words: int) -> Words:
    return stored(jnp.asarray(np.array(words, np.uint32)[:, None]))


class Streams(NamedTuple):
    """One stream for each replicate of a batch. Draws have the batch on their last axis."""

    key: Words  # (2, B)
    number: Integers  # (B,) which replicates these are
    skipped: Integers | None = None  # () slots that a draw passes over, to begin in the midst of a longer one

    @classmethod
    def start(cls, key: Words, number: Integers) -> Streams:
        return cls(jnp.stack(_unpack(_pack(*threefry(key, number.astype(jnp.uint32))))), number)

    def fork(self, label: Integers | int) -> Streams:
        """An independent stream. Draw from each stream once, or fork it, but not both."""
        return Streams(
            jnp.stack(_unpack(_pack(*threefry(self.key, np.uint32(label) if isinstance(label, int) else label)))),
            self.number,
        )

    def _packed_pairs(self, count: int, per_slot: int = SLOT // 2) -> Words:
        counters = lax.iota(jnp.uint32, count)
        counters = counters if self.skipped is None else counters + per_slot * self.skipped.astype(jnp.uint32)
        return _pack(*threefry(self.key, counters[:, None]))

    def word_pairs(self, count: int) -> tuple[Words, Words]:
        """Two (count, B) arrays of uniform 32-bit words."""
        return _unpack(self._packed_pairs(count))

    def words(self, count: int, convert: Callable[[Words], Words] = lambda words: words) -> Words:
        """(count, B) uniform 32-bit words, converted. A longer draw begins with the shorter one."""
        pairs = self._packed_pairs(-(-count // 2))
        return stored(convert(_interleave(*_unpack(pairs))).reshape(2 * len(pairs), -1))[:count]

    def integers(self, count: int, size: Integers | int, bound: int | None = None) -> Integers:
        """(count, B) integers below `size`. If that is an array, it needs a static `bound`."""
        return self.words(count, lambda words: scale_down(words, size, bound or int(size)))

    def resample_rows(self, pool: Floats, where: tuple[Integers, ...], bound: int, mask: Floats) -> Floats:
        """(rows, B): each slot's rows drawn from `pool[1 + start :][:size]`, and padding from `pool[0]`.

        `where` holds the starts and sizes, (slots, B or 1), perhaps packed by `ranges`. No size exceeds `bound`.
        """
        n_slots, twice = len(mask) // SLOT, bound <= TWO_PER_WORD
        pairs = self._packed_pairs(n_slots, 1) if twice else self._packed_pairs(2 * n_slots)
        start, size = where if len(where) == 2 else (where[0] >> _SIZE_BITS, where[0] & (2**_SIZE_BITS - 1))
        size = size[:, None].astype(jnp.uint32)
        words = _interleave(*_unpack(pairs), copies=2 if twice else 1).reshape(n_slots, SLOT, -1)
        if twice:  # multiplying by the size leaves the part of a word that its first index did not use
            words *= 1 + _column(0, 1, 0, 1) * (size - 1)
        index = (1 + start[:, None] + scale_down(words, size, bound)) * mask.reshape(n_slots, SLOT, 1).astype(jnp.int32)
        return stored(take(pool, stored(index).reshape(len(mask), -1)))

    def uniform(self, count: int) -> Floats:
        """(count, B) float32 midpoints of 2^23 equal parts of (0, 1)."""
        return self.words(count, lambda words: ((words >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23)

    def normal(self, count: int, dtype: DTypeLike) -> Floats:
        uniform = self.uniform(count)
        return stored(np.float32(2**0.5) * lax.erf_inv(2 * uniform - 1)).astype(dtype)

    def exponential(self, count: int, dtype: DTypeLike) -> Floats:
        uniform = self.uniform(count)
        return stored(-jnp.log(uniform)).astype(dtype)
