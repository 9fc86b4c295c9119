"""How many outermost clusters a term rests on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.inference.terms import Fits, Terms

_MOST_FOR_TWO = 0.75  # of a term's variance


class Support(NamedTuple):
    """From each cluster's share in a term's variance under the model. A term without one rests on them all."""

    clusters: np.ndarray  # (terms, B) one over the sum of squared shares (Carter, Schnepel and Steigerwald 2017)
    on_two: np.ndarray  # (terms, B) whether two clusters hold most of it

    @classmethod
    def of(cls, fits: Fits, terms: Terms) -> Support:
        gradients = np.where(terms.wanted[:, None, None], terms.nearby_gradients(fits.vector), 0)
        parts = fits.problem.model.variance_by_cluster(fits.sample, fits.estimate, np.nan_to_num(gradients)).clip(min=0)
        parts = np.where(parts.any(axis=1, keepdims=True), parts, 1)
        shares = parts / parts.sum(axis=1, keepdims=True)
        largest = np.partition(shares, -2, axis=1)[:, -2:].sum(axis=1)
        return cls(np.round(1 / (shares**2).sum(axis=1), 6), largest > _MOST_FOR_TWO)
