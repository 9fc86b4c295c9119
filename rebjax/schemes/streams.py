"""Counter-based random streams, one per replicate, so that a draw depends on the seed and b alone.

The generator is JAX's Threefry-2x32 with its rounds unrolled, which XLA vectorises on a CPU.
Everything is 32-bit, so float32 and float64 runs see the same numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rebjax.solvers.layout import SLOT

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_TWO_PER_WORD = 256  # up to this size, two indices from one word are jointly uniform to 2^-16


def root_key(*entropy: int) -> np.ndarray:
    return np.random.SeedSequence(entropy).generate_state(2)


@jax.jit
def threefry(key: Any, counter: Any) -> tuple[Array, Array]:
    """The two words that the key gives for the 64-bit counter (0, counter)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = keys[0], keys[1] + counter
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + keys[(group + 1) % 3], b + keys[(group + 2) % 3] + np.uint32(group + 1)
    return a, b


def scale_down(words: Array, size: Any, bound: int) -> Array:
    """floor(words * size / 2^32) without 64-bit integers, for sizes up to the static `bound`."""
    size = jnp.asarray(size).astype(jnp.uint32)
    high, low = words >> 16, words & 0xFFFF
    if bound < 2**16:
        return ((high * size + ((low * size) >> 16)) >> 16).astype(jnp.int32)
    size_high, size_low = size >> 16, size & 0xFFFF
    middle = high * size_low + ((low * size_low) >> 16)
    carry = (low * size_high + (middle & 0xFFFF)) >> 16
    return (high * size_high + (middle >> 16) + carry).astype(jnp.int32)


class Streams(NamedTuple):
    """One stream for each replicate of a batch. Draws have the batch on their last axis."""

    key: Array  # (2, B)
    number: Array  # (B,) which replicates these are

    @classmethod
    def start(cls, key: Any, number: Array) -> Streams:
        return cls(jnp.stack(threefry(key, number.astype(jnp.uint32))), number)

    def fork(self, label: int) -> Streams:
        """An independent stream. Draw from each stream once, or fork it, but not both."""
        return Streams(jnp.stack(threefry(self.key, np.uint32(label))), self.number)

    def staged(self, compute: Callable[[], Any]) -> Any:
        """Compute now, in a loop of its own.

        XLA's CPU back end would fuse a generator into the gather that uses it, and then vectorise
        neither. It removes optimisation barriers before fusing, but cannot see through a branch.
        """

        def in_a_branch() -> Any:
            shapes = jax.eval_shape(compute)
            blank = lambda: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)  # noqa: E731
            return lax.cond((self.key[0, 0] | 1) != 0, compute, blank)

        return lax.platform_dependent(cpu=in_a_branch, default=compute)

    def word_pairs(self, count: int) -> tuple[Array, Array]:
        """Two (count, B) arrays of uniform 32-bit words."""

        def packed() -> Array:  # a CPU loop has one output, so two would run the generator twice
            pair = threefry(self.key, lax.iota(jnp.uint32, count)[:, None])
            return lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in pair))

        def on_cpu() -> tuple[Array, Array]:
            both = self.staged(packed)
            first, second = (lax.bitcast_convert_type(part, jnp.uint32) for part in (both.real, both.imag))
            return first, second

        return lax.platform_dependent(
            cpu=on_cpu, default=lambda: threefry(self.key, lax.iota(jnp.uint32, count)[:, None])
        )

    def words(self, count: int) -> Array:
        """(count, B) uniform 32-bit words. A longer draw begins with the shorter one."""
        first, second = self.word_pairs(-(-count // 2))
        both = jnp.where(np.array([[True], [False]]), first[:, None], second[:, None])
        return both.reshape(-1, first.shape[1])[:count]

    def integers(self, count: int, size: Any, bound: int) -> Array:
        """(count, B) integers below `size`, which is at most `bound`."""
        words = self.words(count)
        return self.staged(lambda: scale_down(words, size, bound))

    def slot_rows(self, start: Any, size: Any, bound: int, mask: Array) -> Array:
        """A pool index for each row of each slot: start plus an integer below size.

        `start` and `size` are (slots, B or 1). Padding rows get the index 0, which pools
        reserve for a zero, so all others are shifted up by one.
        """
        n_slots, start, size = len(mask) // SLOT, start[:, None], size[:, None].astype(jnp.uint32)
        if bound <= _TWO_PER_WORD:
            first, second = self.word_pairs(n_slots)
            place = np.arange(SLOT)[:, None]
            # Multiplying by the size leaves the part of the word that the first index did not use.
            words = jnp.where(place < 2, first[:, None], second[:, None]) * jnp.where(place % 2 == 1, size, 1)
        else:
            words = self.words(len(mask)).reshape(n_slots, SLOT, -1)
        is_real = mask.reshape(n_slots, SLOT, 1) > 0
        index = jnp.where(is_real, 1 + start + scale_down(words, size, bound), 0)
        return index.reshape(len(mask), -1)

    def uniform(self, count: int) -> Array:
        """(count, B) float32 midpoints of 2^23 equal parts of (0, 1)."""
        words = self.words(count)
        return self.staged(lambda: ((words >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23)

    def normal(self, count: int, dtype: Any) -> Array:
        uniform = self.uniform(count)
        return self.staged(lambda: np.float32(2**0.5) * lax.erf_inv(2 * uniform - 1)).astype(dtype)

    def exponential(self, count: int, dtype: Any) -> Array:
        uniform = self.uniform(count)
        return self.staged(lambda: -jnp.log(uniform)).astype(dtype)

    def jax_keys(self) -> Array:
        """(B,) keys for `jax.random`."""
        return jax.random.wrap_key_data(self.key.T, impl="threefry2x32")
