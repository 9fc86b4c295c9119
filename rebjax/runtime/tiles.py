"""How many replicates a CPU takes at a time, given a rough figure for the bytes of each."""

from __future__ import annotations

import numpy as np

FEWEST_LANES = 16  # that are worth vectorising
_CACHE_BYTES, _MOST_LANES = 8 * 2**20, 256  # of a compiled tile
_MOST_BYTES = 400 * 2**20

# Each of NumPy's operations has a fixed cost, which the lanes share.
_NUMPY_BYTES = 64 * 2**20
_FEWEST_NUMPY_LANES, _MOST_NUMPY_LANES = 8, 1024


def cpu_tile(needed: int, most: float = np.inf, room: float = np.inf) -> int:
    """For compiled code: stay in cache, but keep enough lanes to vectorise, if there is `room` for their bytes."""
    in_cache = np.clip(_CACHE_BYTES // needed, FEWEST_LANES, _MOST_LANES)
    return _power_of_two(min(in_cache, min(room, _MOST_BYTES) // needed, most))


def numpy_tile(needed: int) -> int:
    return _power_of_two(np.clip(_NUMPY_BYTES // needed, _FEWEST_NUMPY_LANES, _MOST_NUMPY_LANES))


def _power_of_two(most: float) -> int:
    return 2 ** int(np.log2(max(most, 1)))
