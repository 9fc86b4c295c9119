"""Run a job's kernel as it is written, on NumPy arrays. A small job then ends before compiling would have."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import pairwise

import jax
import numpy as np

from rebjax.common.arrays import PyTree
from rebjax.runtime.backend import cast, on_host
from rebjax.runtime.device import Job
from rebjax.runtime.ledger import Ledger, digest_of, forced, shapes_of
from rebjax.runtime.memory import Memory
from rebjax.runtime.stages import Occasion, during

LONG_RUN = 10_000  # replicates, from which a job is one compiled kernel
_ledger = Ledger(at_once=LONG_RUN, in_all=5 * LONG_RUN)
_OPENING, _LEAST_TILE_WITH_OPENING = 128, 512

# Once glibc has freed a block this large, it keeps smaller ones. Otherwise each of NumPy's temporaries is paged in
# afresh, which takes a third of the time.
_KEPT_BYTES = 31 * 2**20


def occasion_for(kernel: Hashable, inputs: PyTree, count: int, memory: Memory) -> Occasion | None:
    """For a job that could run on NumPy arrays; None if it is to be one compiled kernel all the same."""
    name, is_forced = digest_of(inputs), forced()
    if is_forced or (is_forced is None and _ledger.pays((kernel, shapes_of(inputs)), name, count)):
        return None
    return Occasion(name, count, may_compile=is_forced is None, memory=memory)


class Uncompiled:
    """It stands in for a `Loaded` job, and may be called from several threads too."""

    capacity = 1
    code = None

    def __init__(self, job: Job) -> None:
        self._job = job
        self._inputs = cast(job.inputs, job.dtype)
        self.tile = job.tile
        np.empty(_KEPT_BYTES, np.uint8)

    def __call__(self, tiles: range, stop: int) -> PyTree:
        """The kernel's outputs, with the replicates on the first axis. They reach at least to the replicate `stop`.

        A replicate is always computed beside the same others, so that its last digits do not depend on their number.
        A wide first tile is therefore always taken in two parts, of which a short run needs only the opening.
        """
        edges = [tiles.start * self.tile, tiles.stop * self.tile]
        if tiles.start == 0 and self.tile >= _LEAST_TILE_WITH_OPENING:
            edges.insert(1, _OPENING)
        parts = [self._outputs(range(first, end)) for first, end in pairwise(edges) if first < stop]
        return jax.tree.map(lambda *values: np.concatenate(values), *parts)

    def _outputs(self, span: range) -> PyTree:
        with on_host(), np.errstate(all="ignore"), during(self._job.occasion):
            outputs = self._job.kernel(self._inputs, self._given(span))
        return jax.tree.map(lambda one: np.moveaxis(np.broadcast_to(one, (*one.shape[:-1], len(span))), -1, 0), outputs)

    def _given(self, span: range) -> np.ndarray:
        """The replicates' numbers, or their rows of the feed."""
        if (feed := self._job.feed) is None:
            return np.arange(span.start, span.stop, dtype=np.int32)
        block = np.zeros((len(span), feed.width))
        part = feed.of(span)
        feed.write(part.rows, block[part.first - span.start :][: len(part.rows)])
        return block
