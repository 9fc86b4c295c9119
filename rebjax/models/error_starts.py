"""Where the search starts in the parameters of the errors."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.starts import Free

# A few correlations can trade their signs, above all when the fixed effects leave out a difference between visits.
_RANDOM_STARTS, _MOST_CORRELATIONS_FOR_THEM = 12, 30


def starting_values(layout: Layout) -> Annotated[Floats, "extras starts"]:
    """The structure's own, with one variance for all rows."""
    own = np.zeros((0, 1), layout.x.dtype) if layout.of_series is None else layout.series.starts
    return namespace(own).pad(own, [(layout.structure.n_dispersion, 0), (0, 0)])


def free_starts(layout: Layout, link: Link) -> Free:
    """On the host: those in their free forms, and random ones that are the same in every call."""
    starts, first = np.asarray(link.to_free(starting_values(layout))), layout.structure.n_dispersion
    n_correlations = len(starts) - first
    has_rivals = layout.structure.n_by_levels < n_correlations <= _MOST_CORRELATIONS_FOR_THEM
    if has_rivals:
        random = np.random.default_rng(0).normal(0, 0.7, (n_correlations, _RANDOM_STARTS))
        starts = np.hstack([starts, np.pad(random, [(first, 0), (0, 0)])])
    n_rows = np.full((len(starts), 1), layout.sizes.sum())
    n_rows[first:] /= max(n_correlations, 1) ** 0.5  # each of many correlations rests on fewer pairs of rows
    return Free(starts, (1 + starts**2) / n_rows, link.n_roots, has_rivals)
