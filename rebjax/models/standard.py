"""A design's response in the standard units that its model class works in."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.models.layout import Counted


class Standard(NamedTuple):
    """The rows are in the data's order. A response is `origin + row_scales * response`."""

    beta: Annotated[np.ndarray, "p"]  # a first guess, from which gamma is measured
    scale: float  # of X beta and of the effects
    response: Annotated[np.ndarray, "N"]
    row_scales: Annotated[np.ndarray, "N"]
    mean_scales: Annotated[np.ndarray, "N"]  # the same for `Model.means`
    reml: bool
    deviance_shift: float  # from standard units to the user's
    counted: Counted | None = None
    deviance_scale: float = 1.0  # which comes before the shift
