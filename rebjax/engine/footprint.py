"""How much memory a replicate needs."""

from __future__ import annotations

from rebjax.models import Plan
from rebjax.models.layout import Layout
from rebjax.models.spectrum import Spectrum
from rebjax.schemes import Scheme


def footprint(layout: Layout, plan: Plan, scheme: Scheme | None = None, extras: bool = False) -> int:
    """Roughly how many floats one replicate keeps alive. `extras` is for statistics and covariances."""
    (rows, p), q, clusters = layout.x.shape, layout.z.shape[1], len(layout.sizes)
    elimination = 6 * clusters * q * q * (q + p + 1) + 4 * (p + 1) ** 2
    capacities = getattr(scheme, "capacities", None)
    if capacities is not None:
        return capacities[-1] * (p + q + 2) * (q + 2) + clusters * min((p + 1) ** 2, 2000) + elimination
    if not isinstance(plan, Spectrum):
        return rows * (3 + q) + elimination + extras * 4 * (rows + elimination)
    if scheme is not None and scheme.resamples_cases:
        return 12 * clusters + 8 * (p + 1) ** 2 + extras * (6 * rows + elimination)
    return 3 * rows + 6 * clusters + extras * (4 * rows + elimination)
