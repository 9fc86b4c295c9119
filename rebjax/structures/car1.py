"""Autoregression in continuous time: errors that are d apart have the correlation phi^d, as in nlme's corCAR1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.errors import DataError
from rebjax.structures.base import Markov, Timeline

_TINY = 1e-30  # gives a phi of zero a logarithm
_LEAST_GAP, _GREATEST_GAP = 0.01, 1e6  # typical ones, beyond which the correlation at a distance of 1 rounds to 0 or 1
_NEAR_TIE = 50  # a typical gap, in shortest ones
_NO_CORRELATION = 1e-3


@dataclass(frozen=True)
class CAR1(Markov):
    """Errors whose correlation falls with their distance in time, within each innermost cluster.

    Times may be uneven, and may differ from cluster to cluster. The parameter `car1` is the correlation at a
    distance of 1, which for dates and durations is a day. It cannot be negative.

    Parameters
    ----------
    order : str
        The column of times: numbers, dates or durations.
    by : str, optional
        A column that is constant in each cluster. Each of its levels gets its own correlation and variance.

    Examples
    --------
    >>> visits = sleep[sleep["Days"].isin([0, 1, 2, 4, 6, 9])]
    >>> model = rj.fit("Reaction ~ Days + (Days | Subject)", visits, correlation=rj.CAR1("Days"))
    >>> round(float(model.params["car1"]), 2)
    0.63
    """

    name = "car1"
    description = "CAR(1) errors"
    measures_time = True
    has_one_matrix = True

    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        return (
            Parameter("car1", 0, 1, "Correlation of errors 1 apart (for dates, a day): CAR(1)", per_unit_time=True),
        )

    def neighbours(self, values: Floats, gaps: Floats) -> Floats:
        xp = namespace(values, gaps)
        return xp.exp(gaps * xp.log(values[0] + _TINY))

    def standard_times(self, timeline: Timeline) -> tuple[np.ndarray, float]:
        """In units of the shortest gap. No power of phi is then below 1, so each has a derivative at zero."""
        unit = float(timeline.gaps.min())
        first_times = timeline.times[np.arange(len(timeline.times)) - timeline.positions]
        return (timeline.times - first_times) / unit, unit

    def starts(self, timeline: Timeline) -> np.ndarray:
        """The last is for two rows that are close in time and far apart in value, which rule out all the others."""
        at_a_typical_gap = np.array([0.4, 0.85, 0.05])
        return np.append(at_a_typical_gap ** (1 / np.median(timeline.gaps)), 0.3)[None]

    def cautions(self, values: np.ndarray, timeline: Timeline, labels: pd.Index) -> list[str]:
        typical = np.median(timeline.gaps)
        if typical < _NEAR_TIE or values[0] ** typical > _NO_CORRELATION:
            return []
        closest = timeline.series[timeline.follows][timeline.gaps.argmin()]
        return [
            f"Two rows of {labels.name} {labels[closest]} are {typical:.3g} times closer in {self.order!r} than is "
            "typical. Such rows must have nearly equal errors, so a few that differ can take car1 and its interval "
            "to zero. If they are repeated measurements, average them or round the times."
        ]

    def check_times(self, timeline: Timeline) -> None:
        typical = float(np.median(timeline.gaps))
        if not _LEAST_GAP <= typical <= _GREATEST_GAP:
            raise DataError(
                f"Neighbouring rows are typically {typical:.3g} apart in {self.order!r}, so their correlation at a "
                f"distance of 1 would round to {0 if typical < 1 else 1}. Give the time as numbers in a "
                f"{'shorter' if typical < 1 else 'longer'} unit."
            )
