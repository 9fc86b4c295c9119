"""Counter-based random streams, one per replicate, so that a draw depends on the seed and b alone.

The generator is JAX's Threefry-2x32 with its rounds unrolled, which XLA vectorises on a CPU.
Everything is 32-bit, so float32 and float64 runs see the same numbers. So do NumPy and a kernel, to the last bit.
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

from rebjax.common.arrays import Floats, Integers, Words, namespace
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.runtime.elementwise import same_bits_on_host

SLOT = 4
"""Rows per slot. Each cluster fills whole slots, so it wastes at most three rows whatever the largest is."""

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
TWO_PER_WORD = 256  # up to this size, two indices from one word are jointly uniform to 2^-16
_SIZE_BITS = 10

# The coefficients of `normal_quantile`, from the highest power down.
_CENTRE: tuple[Any, ...] = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087)
_CENTRE += (-0.00125372503, -0.00417768164, 0.246640727, 1.50140941)
_TAIL: tuple[Any, ...] = (-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773)
_TAIL += (-0.0076224613, 0.00943887047, 1.00167406, 2.83297682)


def root_key(*entropy: int) -> np.ndarray:
    return np.random.SeedSequence(entropy).generate_state(2)


def threefry(key: Words, counter: Words | np.uint32) -> tuple[Words, Words]:
    """The two words that the key gives for the 64-bit counter (0, counter)."""
    return _rounds(key, counter) if namespace(key, counter) is np else _traced_once(key, counter)


def _rounds(key: Words, counter: Words | np.uint32) -> tuple[Words, Words]:
    """The operators that assign work in place on NumPy arrays, which doubles their speed."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    b = keys[1] + counter
    a = keys[0] + 0 * b
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a += b
            carried = b >> (32 - bits)
            b <<= bits
            b |= carried
            b ^= a
        a += keys[(group + 1) % 3]
        b += keys[(group + 2) % 3] + np.uint32(group + 1)
    return a, b


_traced_once = jax.jit(_rounds)


def _counted(key: Words, shape: tuple[int, ...]) -> tuple[Words, Words]:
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
    size = namespace(words, size).asarray(size).astype(np.uint32)
    high, low = words >> 16, words & 0xFFFF
    if bound < 2**16:
        return ((high * size + ((low * size) >> 16)) >> 16).astype(np.int32)
    size_high, size_low = size >> 16, size & 0xFFFF
    middle = high * size_low + ((low * size_low) >> 16)
    carry = (low * size_high + (middle & 0xFFFF)) >> 16
    return (high * size_high + (middle >> 16) + carry).astype(np.int32)


def ranges(starts: Integers, sizes: Integers, bound: int, n_rows: int) -> tuple[Integers, ...]:
    """Starts and sizes for `resample_rows`, in one integer where both fit, which halves their gathers."""
    fits = bound < 2**_SIZE_BITS and n_rows < 2 ** (31 - _SIZE_BITS)
    return (starts << _SIZE_BITS | sizes,) if fits else (starts, sizes)


def _stored_together(first: Words, second: Words) -> tuple[Words, Words]:
    """Write both words of each counter into one array: a CPU loop has one output, so two would cost twice.

    Unstored, XLA would fuse the generator into the gather that uses it, and then vectorise neither.
    """
    if namespace(first) is np:
        return first, second
    pairs = stored(lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in (first, second))))
    return lax.bitcast_convert_type(pairs.real, np.uint32), lax.bitcast_convert_type(pairs.imag, np.uint32)


def _interleave(first: Words, second: Words, copies: int = 1) -> Words:
    """(n, 2 * copies, B): that many copies of each first word, then of the second. A `where` would be a slow branch."""
    if namespace(first) is np:
        return np.stack([first] * copies + [second] * copies, axis=1)
    return first[:, None] ^ ((first ^ second)[:, None] & _column(first, *[0] * copies, *[2**32 - 1] * copies))


def _column(like: Words, *words: int) -> Words:
    return stored(namespace(like).asarray(np.array(words, np.uint32)[:, None]))


@same_bits_on_host
def normal_quantile(chance: Floats) -> Floats:
    """Of the standard normal law, in float32, by Giles's (2011) polynomials for the inverse of erf.

    They are those of `lax.erf_inv`, which takes a CPU four times as long.
    """
    x = 2 * chance - 1
    w = -jnp.log(1 - jnp.minimum(x * x, 1))  # the minimum keeps the square rounded, whatever is fused with it
    in_centre, in_tail = w - 2.5, jnp.sqrt(w) - 3
    of_centre = functools.reduce(lambda value, term: value * in_centre + term, _CENTRE)
    of_tail = functools.reduce(lambda value, term: value * in_tail + term, _TAIL)
    return np.float32(2**0.5) * (x * jnp.where(w < 5, of_centre, of_tail))


@same_bits_on_host
def _minus_log(chance: Floats) -> Floats:
    return -jnp.log(chance)


class Streams(NamedTuple):
    """One stream for each replicate of a batch. Draws have the batch on their last axis."""

    key: Words  # (2, B)
    number: Integers  # (B,) which replicates these are
    skipped: Integers | None = None  # () slots that a draw passes over, to begin in the midst of a longer one

    @classmethod
    def start(cls, key: Words, number: Integers) -> Streams:
        words = _stored_together(*threefry(key, number.astype(np.uint32)))
        return cls(namespace(*words).stack(words), number)

    def fork(self, label: Integers | int) -> Streams:
        """An independent stream. Draw from each stream once, or fork it, but not both."""
        words = _stored_together(*threefry(self.key, np.uint32(label) if isinstance(label, int) else label))
        return Streams(namespace(*words).stack(words), self.number)

    def word_pairs(self, count: int, per_slot: int = SLOT // 2) -> tuple[Words, Words]:
        """Two (count, B) arrays of uniform 32-bit words. A skipped slot passes over `per_slot` pairs."""
        counters = namespace(self.key).arange(count, dtype=np.uint32)
        if self.skipped is not None:
            counters = counters + per_slot * self.skipped.astype(np.uint32)
        return _stored_together(*threefry(self.key, counters[:, None]))

    def words(self, count: int, convert: Callable[[Words], Words] = lambda words: words) -> Words:
        """(count, B) uniform 32-bit words, converted. A longer draw begins with the shorter one."""
        n_pairs = max(1, -(-count // 2))
        return stored(convert(_interleave(*self.word_pairs(n_pairs))).reshape(2 * n_pairs, -1))[:count]

    def integers(self, count: int, size: Integers | int, bound: int | None = None) -> Integers:
        """(count, B) integers below `size`. If that is an array, it needs a static `bound`."""
        return self.words(count, lambda words: scale_down(words, size, bound or int(size)))

    def resample_rows(self, pool: Floats, where: tuple[Integers, ...], bound: int, mask: Floats) -> Floats:
        """(rows, B): each slot's rows drawn from `pool[1 + start :][:size]`, and padding from `pool[0]`.

        `where` holds the starts and sizes, (slots, B or 1), perhaps packed by `ranges`. No size exceeds `bound`.
        """
        if n_lacking := -len(mask) % SLOT:  # a layout of singletons has no slots, and all its rows share one range
            return self.resample_rows(pool, where, bound, namespace(mask).pad(mask, (0, n_lacking)))[: len(mask)]
        n_slots, twice = len(mask) // SLOT, bound <= TWO_PER_WORD
        pairs = self.word_pairs(n_slots, per_slot=1) if twice else self.word_pairs(2 * n_slots)
        start, size = where if len(where) == 2 else (where[0] >> _SIZE_BITS, where[0] & (2**_SIZE_BITS - 1))
        size = size[:, None].astype(np.uint32)
        words = _interleave(*pairs, copies=2 if twice else 1).reshape(n_slots, SLOT, -1)
        if twice:  # multiplying by the size leaves the part of a word that its first index did not use
            words *= 1 + _column(words, 0, 1, 0, 1) * (size - 1)
        index = (1 + start[:, None] + scale_down(words, size, bound)) * mask.reshape(n_slots, SLOT, 1).astype(np.int32)
        return stored(take(pool, stored(index).reshape(len(mask), -1)))

    def uniform(self, count: int) -> Floats:
        """(count, B) float32 midpoints of 2^23 equal parts of (0, 1)."""
        return self.words(count, lambda words: ((words >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23)

    def normal(self, count: int, dtype: DTypeLike) -> Floats:
        return stored(normal_quantile(self.uniform(count))).astype(dtype)

    def exponential(self, count: int, dtype: DTypeLike) -> Floats:
        return stored(_minus_log(self.uniform(count))).astype(dtype)
