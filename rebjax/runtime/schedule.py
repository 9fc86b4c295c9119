"""Hand a job's tiles to host threads or to an executor, and gather the results."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing

import jax
import numpy as np

from rebjax.common.arrays import PyTree
from rebjax.runtime.device import Job
from rebjax.runtime.local import Chunks, local_chunks
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.remote import remote_chunks
from rebjax.runtime.resources import require_memory
from rebjax.runtime.settings import Settings

_WORKING_COPIES = 3  # of a job's results, while they are summarised


def chunks(job: Job, spans: Sequence[range], settings: Settings) -> closing[Chunks]:
    """Compute these spans of replicates, in any order. Leaving the context cancels what is left.

    Tiles always start at multiples of the tile size, so a replicate is computed in the same lane of
    the same tile however the work is divided.
    """
    if settings.executor is None:
        return closing(local_chunks(job, spans, settings.devices))
    return closing(remote_chunks(job, spans, settings.executor, settings.hardware, settings.devices))


def collect(job: Job, span: range, settings: Settings, label: str = "") -> PyTree:
    """The job's arrays for one span of replicates, in order."""
    whole = None
    with progress_bar(settings.progress, len(span), label) as bar, chunks(job, [span], settings) as parts:
        for first, part in parts:
            if whole is None:
                _require_room(part, len(span))
                whole = jax.tree.map(lambda a: np.empty((len(span), *a.shape[1:]), a.dtype), part)
            for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part)):
                target[first - span.start :][: len(values)] = values
            bar.update(len(values))
    return whole


def _require_room(part: PyTree, count: int) -> None:
    """For `count` replicates with results like those of this chunk."""
    each = sum(values[:1].nbytes for values in jax.tree.leaves(part))
    require_memory(_WORKING_COPIES * each * count, f"The results of {count:,} refits", "Ask for fewer.")
