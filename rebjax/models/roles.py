"""What kind of parameter stands at each position of `Estimate.vector`."""

from __future__ import annotations

from typing import NamedTuple

from rebjax.models.base import Model


class Roles(NamedTuple):
    """Which positions of the parameter vector are variances, and which covariances belong to them."""

    variances: tuple[int, ...]
    covariances: tuple[tuple[int, int, int], ...]  # its position, and those of its two variances
    ranges: tuple[tuple[int, float, float], ...]  # each further parameter's position and bounds
    residual: int | None  # the last of the variances, unless the response is counts

    @property
    def between(self) -> tuple[int, ...]:
        """The variances of the effects."""
        return tuple(j for j in self.variances if j != self.residual)

    @classmethod
    def of(cls, model: Model) -> Roles:
        n_fixed = model.layout.x.shape[1]
        at = {entry: n_fixed + j for j, entry in enumerate(model.layout.structure.all_entries)}
        end, has_residual = n_fixed + len(at), model.layout.structure.family is None
        variances = [j for (_, a, b), j in at.items() if a == b] + [end] * has_residual
        covariances = [(j, at[k, a, a], at[k, b, b]) for (k, a, b), j in at.items() if a != b]
        ranges = [(j, extra.lower, extra.upper) for j, extra in enumerate(model.extras, end + has_residual)]
        return cls(tuple(variances), tuple(covariances), tuple(ranges), end if has_residual else None)
