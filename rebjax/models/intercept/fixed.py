"""The random-intercept fit on a fixed design: a Newton search in one ratio, `vmap`ped over responses."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from rebjax.arrays import Floats, Integers, namespace, on_cpu
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.intercept.spectrum import Spectrum
from rebjax.models.layout import Layout
from rebjax.models.objective import profiled_deviance
from rebjax.models.samples import Sample, Stretch
from rebjax.numerics.line import Brackets, global_minimum
from rebjax.numerics.loops import for_each, stored
from rebjax.numerics.stacks import total

_CACHED, _STRETCH = 2**19, 2**15  # floats


def fit_intercept(layout: Layout, spectrum: Spectrum, sample: Sample) -> Estimate:
    means, within, within_rss = sufficient_statistics(layout, spectrum, sample)
    xp, directions = namespace(means), spectrum.between @ means
    rotated = spectrum.rotation @ xp.concatenate([directions, within])
    contrasts, least_squares = xp.split(rotated, [spectrum.loadings.shape[1]])
    whole = spectrum.cluster_pools.sums(layout.sizes[:, None] * means**2)
    pooled = whole - spectrum.direction_pools.sums(directions**2)
    squares = xp.concatenate([contrasts**2, xp.maximum(pooled, 0)])
    ratio, deviance, converged = for_each(partial(_fit_one, spectrum), squares, within_rss)

    shrink = 1 / (1 + ratio * spectrum.eigenvalues[:, None])
    rss = within_rss + (shrink * squares).sum(axis=0)
    gamma = least_squares - ratio * (spectrum.loadings @ (shrink[: len(contrasts)] * contrasts))
    status = status_of(converged & (rss > 0), ratio == 0)
    factor = xp.sqrt(ratio)[None, None]
    return Estimate(gamma, (factor,), rss / spectrum.dof, deviance, status)


def sufficient_statistics(layout: Layout, spectrum: Spectrum, sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Cluster means (D, B), within-cluster coordinates (p_w, B) and the within-cluster RSS (B,).

    Cluster effects never enter the two within-cluster terms, so a huge ratio costs no precision.
    """
    if sample.effects is not None:
        by_slot, within, whole = _pass_over_rows(layout, spectrum, sample)
        sums = layout.slots.sums(by_slot)
        error_means = sums / layout.sizes.clip(min=1)[:, None]
        means = sample.effects[0][:, 0] + error_means
        squares = whole - total(sums * error_means)[0]
    elif sample.multipliers is not None:  # linear and quadratic in the multipliers: no pass over rows
        means, deviations = layout.centre(sample.errors)
        means = means * sample.multipliers
        within = stored(layout.cluster_sums(spectrum.within.T * deviations).T) @ sample.multipliers
        whole = squares = layout.cluster_sums(deviations[:, 0] ** 2) @ sample.multipliers**2
    else:
        means, deviations = layout.centre(sample.errors)
        within = spectrum.within @ deviations
        whole = squares = layout.squares(deviations)
    rss = squares - (within**2).sum(axis=0)
    above_rounding = rss > 8 * np.finfo(rss.dtype).eps * whole
    return means, within, namespace(rss).where(above_rounding & spectrum.has_within, rss, 0)


def _pass_over_rows(layout: Layout, spectrum: Spectrum, sample: Sample) -> tuple[Floats, Floats, Floats]:
    """The errors' sums by slot, within-cluster coordinates and sum of squares.

    Where they would not fit a CPU's cache, they are drawn a stretch at a time, and never exist as a whole.
    """
    errors, errors_in, n_slots = sample.errors, sample.errors_in, len(layout.slots.index)
    length = max(_STRETCH // (layout.width * errors.shape[1]), 1)
    if errors_in is None or not on_cpu() or errors.size <= _CACHED or n_slots < length:
        return layout.slot_sums(errors), spectrum.within @ errors, layout.squares(errors)

    def add(k: Integers, sums: tuple[Floats, Floats, Floats]) -> tuple[Floats, Floats, Floats]:
        first = jnp.minimum(k * length, n_slots - length)  # the last stretch overlaps the one before it
        part = Stretch(first, length)
        is_new = (first + np.arange(length, dtype=np.int32) >= k * length).astype(errors.dtype)
        some, basis = errors_in(part), part.rows(spectrum.within, axis=1) * is_new.repeat(layout.width)
        by_slot = lax.dynamic_update_slice_in_dim(sums[0], stored(layout.slot_sums(some)), first, 0)
        return by_slot, sums[1] + stored(basis) @ some, sums[2] + is_new @ stored(layout.slot_sums(some, 2))

    zeros = tuple(
        jnp.zeros((*shape, errors.shape[1]), errors.dtype) for shape in ([n_slots], [len(spectrum.within)], [])
    )
    return lax.fori_loop(np.int32(0), np.int32(-(-n_slots // length)), add, zeros)


def _sums(*terms: Floats) -> tuple[Floats, ...]:
    """Several sums in one pass, with no term written to memory."""
    if namespace(*terms) is np:
        return tuple(term.sum(axis=0) for term in terms)
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), [0])


def _fit_one(spectrum: Spectrum, squares: Floats, within_rss: Floats) -> tuple[Floats, ...]:
    """Minimise logdet(ratio) + dof log RSS(ratio), where RSS = within + sum squares / (1 + ratio mu)."""
    xp, mu, dof, (lower, upper, rise) = namespace(squares), spectrum.eigenvalues, spectrum.dof, spectrum.grid
    log_values, log_counts = spectrum.log_terms

    def deviance(ratio: Floats) -> Floats:
        rss = within_rss + (squares / (1 + ratio * mu)).sum()
        return profiled_deviance((log_counts * xp.log(1 + ratio * log_values)).sum(), rss, dof)

    def derivatives(ratio: Floats) -> tuple[Floats, Floats]:
        shrink = 1 / (1 + ratio * mu)
        rate, part = mu * shrink, squares * shrink
        between_rss, descent, convexity = _sums(part, part * rate, part * rate**2)
        rss = within_rss + between_rss
        fall, bend = descent / rss, 2 * convexity / rss
        log_rate = log_values / (1 + ratio * log_values)
        rise, flattening = _sums(log_counts * log_rate, log_counts * log_rate**2)
        slope, curvature = rise - dof * fall, dof * (bend - fall**2) - flattening
        # Newton on slope * RSS * (1 + ratio mu)^2, which is linear when the eigenvalues are equal:
        # the first step is then the closed form, and otherwise close to it.
        return slope, curvature + slope * (2 * flattening / rise - fall)

    between_rss, descent = xp.split(spectrum.grid_weights @ squares, 2)
    # The slopes are scaled as above, so that interpolating them starts close.
    slopes = (within_rss + between_rss - dof * descent / rise[:-1]) / rise[:-1]
    # A basin lies wherever the slope turns upward. The two ends count when the profile leans on them.
    before, after = xp.append(-1, slopes), xp.append(slopes, 1)
    start = lower + (upper - lower) * before / (before - after)
    brackets = Brackets((before < 0) & (after >= 0), lower, upper, start)
    ratio, converged = global_minimum(brackets, deviance, derivatives, spectrum.unit)
    return ratio, deviance(ratio), converged & (ratio < upper[-1])
