"""A fit's errors, as nearly as its residuals can show them."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.inference.terms import FitBatch
from rebjax.models.clusters import within_clusters

_MOST_LEVERAGE = 0.7  # beyond it a row's residual shows too little of its error
FEWEST_VALUES = 8  # from which a law's shape or spread is judged


class RowErrors(NamedTuple):
    """Residuals from each cluster's own least-squares fit, so that no shrunken effect is left in them."""

    values: Annotated[np.ndarray, "used B"]  # rescaled to one variance
    retained: Annotated[np.ndarray, "used 1"]  # the share of its error's variance that each residual had
    is_used: Annotated[np.ndarray, "rows"]

    @classmethod
    def of(cls, fits: FitBatch) -> RowErrors:
        layout = fits.problem.layout
        innovations = fits.problem.model.innovations(fits.sample, fits.estimate)
        if innovations is None:
            return cls(np.zeros((0, fits.response.shape[1])), np.zeros((0, 1)), np.zeros(len(layout.mask), bool))
        residuals, leverage = within_clusters(layout, innovations)
        is_used = np.asarray((layout.mask > 0) & (leverage < _MOST_LEVERAGE))
        retained = 1 - np.asarray(leverage)[is_used, None]
        return cls(residuals[is_used] / np.sqrt(retained), retained, is_used)
