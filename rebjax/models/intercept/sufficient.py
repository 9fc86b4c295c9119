"""Reduce responses on a fixed design to the three things that the random-intercept likelihood depends on.

They are the cluster means, the regression on X within clusters, and that regression's residual sum of squares.
Cluster effects never enter the last two, so a huge variance ratio costs no precision.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from rebjax.common.arrays import Floats, Integers, namespace, on_cpu
from rebjax.models.intercept.spectrum import Spectrum
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample, Stretch
from rebjax.numerics.loops import is_traced, stored
from rebjax.numerics.stacks import total

_CACHED_FLOATS = 2**19  # a batch of more errors than this falls out of a CPU's cache
_STRETCH_FLOATS = 2**15  # and is drawn this many at a time
_ROUNDING_MARGIN = 8  # a difference of sums of squares is taken for zero within this many rounding errors


class SufficientStatistics(NamedTuple):
    means: Annotated[Floats, "clusters B"]
    within: Annotated[Floats, "p_within B"]  # coordinates in the basis `Spectrum.within`
    within_rss: Annotated[Floats, "B"]


class _ErrorSums(NamedTuple):
    by_slot: Annotated[Floats, "slots B"]
    within: Annotated[Floats, "p_within B"]
    squares: Annotated[Floats, "B"]


def sufficient_statistics(layout: Layout, spectrum: Spectrum, sample: Sample) -> SufficientStatistics:
    """Reduce a batch by the shortest way that its form allows.

    `squares` are taken about the cluster means. `gross_squares` are those before any subtraction, which set the
    size of the rounding error. No scheme gives both effects and multipliers, and multipliers go with one column of
    errors.
    """
    if sample.effects is not None:
        by_slot, within, gross_squares = _sum_errors(layout, spectrum, sample)
        error_sums = layout.slots.sums(by_slot)
        error_means = error_sums / layout.sizes.clip(min=1)[:, None]
        means = sample.effects[0][:, 0] + error_means
        squares = gross_squares - total(error_sums * error_means)[0]
    elif sample.multipliers is not None:  # linear and quadratic in the multipliers: no pass over rows
        means, deviations = layout.centre(sample.errors)
        means = means * sample.multipliers
        within = stored(layout.cluster_sums(spectrum.within.T * deviations).T) @ sample.multipliers
        squares = layout.cluster_sums(deviations[:, 0] ** 2) @ sample.multipliers**2
        gross_squares = squares
    else:
        means, deviations = layout.centre(sample.errors)
        within = spectrum.within @ deviations
        squares = layout.squares(deviations)
        gross_squares = squares
    rss = squares - (within**2).sum(axis=0)
    above_rounding = rss > _ROUNDING_MARGIN * np.finfo(rss.dtype).eps * gross_squares
    return SufficientStatistics(means, within, namespace(rss).where(above_rounding & spectrum.has_within, rss, 0))


def _sum_errors(layout: Layout, spectrum: Spectrum, sample: Sample) -> _ErrorSums:
    """Take all the sums that need a pass over the rows.

    Errors that would not fit a CPU's cache are drawn a stretch of slots at a time, and never exist as a whole.
    """
    errors = sample.errors
    errors_in = sample.errors_in
    batch = errors.shape[1]
    n_slots = len(layout.slots.index)
    length = max(_STRETCH_FLOATS // (layout.width * batch), 1)
    is_cpu_kernel = on_cpu() and is_traced(errors)
    if errors_in is None or not is_cpu_kernel or errors.size <= _CACHED_FLOATS or n_slots < length:
        return _ErrorSums(layout.slot_sums(errors), spectrum.within @ errors, layout.squares(errors))

    def add_stretch(k: Integers, sums: _ErrorSums) -> _ErrorSums:
        first = jnp.minimum(k * length, n_slots - length)  # the last stretch overlaps the one before it
        stretch = Stretch(first, length)
        is_new = (first + np.arange(length, dtype=np.int32) >= k * length).astype(errors.dtype)
        drawn = errors_in(stretch)
        basis = stretch.rows(spectrum.within, axis=1) * is_new.repeat(layout.width)
        return _ErrorSums(
            by_slot=lax.dynamic_update_slice_in_dim(sums.by_slot, stored(layout.slot_sums(drawn)), first, 0),
            within=sums.within + stored(basis) @ drawn,
            squares=sums.squares + is_new @ stored(layout.slot_sums(drawn, power=2)),
        )

    zeros = _ErrorSums(
        by_slot=jnp.zeros((n_slots, batch), errors.dtype),
        within=jnp.zeros((len(spectrum.within), batch), errors.dtype),
        squares=jnp.zeros((batch,), errors.dtype),
    )
    n_stretches = -(-n_slots // length)
    return lax.fori_loop(np.int32(0), np.int32(n_stretches), add_stretch, zeros)
