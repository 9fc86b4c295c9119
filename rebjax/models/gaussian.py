"""What Gaussian models share: the coefficients and the residual variance are profiled out in closed form.

So a class works with covariances relative to the residual variance, and gives its scores and
information for the *relative* parameters: the entries of each Psi, log sigma2, and any extras.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from rebjax.arrays import Flags, Floats, namespace
from rebjax.models.base import Model, Plan
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.products import Products
from rebjax.models.samples import Sample
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import diagonal, rank_tolerance, sweep
from rebjax.numerics.stacks import product, summed_product, total, transposed


class Profile(NamedTuple):
    deviance: Floats  # (B,) NaN if the coefficients are not determined
    gamma: Floats  # (p, B)
    sigma2: Floats  # (B,)
    inverse: Floats  # (p, p, B) of X' V^-1 X


def profiled_deviance(logdet: Floats, rss: Floats, dof: Floats) -> Floats:
    """-2 log-likelihood at the best residual variance, rss / dof."""
    return logdet + dof * (1 + namespace(rss).log(2 * np.pi * rss / dof))


def profile(products: Products, logdet: Floats, dof: Floats, reml: bool) -> Profile:
    """Generalised least squares from the products under V^-1, and log |V|."""
    xp, swept = namespace(products.yy), sweep(products.xx[0], products.xx.shape[1])
    gamma = stored(product(swept.inverse[None], products.xy))
    rss = stored(products.yy - product(transposed(gamma), products.xy)[0, 0, 0])
    deviance = profiled_deviance(logdet + swept.logdet if reml else logdet, rss, dof)
    return Profile(xp.where(swept.deficient, np.nan, deviance), gamma[0, :, 0], rss / dof, swept.inverse)


def is_deficient(layout: Layout, xx: Floats, weights: Floats | None) -> Flags:
    """(B or 1,): whether a resample, whose plain X'X is `xx`, lost a column or has only singleton clusters."""
    neighbours = layout.to_top((layout.sizes - 1).clip(min=0), layout.structure.depth - 1)
    has_none = (neighbours.sum() if weights is None else neighbours @ weights) == 0
    return sweep(xx[0], xx.shape[1], rank_tolerance(xx.dtype)).deficient | has_none


class Gaussian(Model[Plan]):
    @abstractmethod
    def _precision(self, sample: Sample, estimate: Estimate) -> Floats:
        """(p, p, B): X' V^-1 X."""

    @abstractmethod
    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        """(outermost clusters, k, B): the derivatives of one copy's log-likelihood in the relative parameters."""

    @abstractmethod
    def _information(self, sample: Sample, estimate: Estimate, restricted: bool) -> Floats:
        """(k, k, B): their expected information. `restricted` asks for that of the REML criterion."""

    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats:
        precision = self._precision(sample, estimate)
        return estimate.sigma2 * sweep(precision, len(precision)).inverse

    def _sandwich(self, sample: Sample, estimate: Estimate) -> Floats:
        scores = self._scores(sample._replace(weights=None), estimate)[:, None]
        copies = self.layout.top_sizes.clip(max=1)[:, None] * (1 if sample.weights is None else sample.weights)
        copies = copies[:, None, None]
        centred = scores - total(copies * scores) / total(copies)
        bread = self._to_absolute(estimate, self._inverse(sample, estimate, restricted=False))
        return product(product(bread, summed_product(centred, copies * centred)), transposed(bread))[0]

    def _inverse_information(self, sample: Sample, estimate: Estimate) -> Floats:
        half = self._to_absolute(estimate, self._inverse(sample, estimate, self.layout.structure.reml))
        return self._to_absolute(estimate, transposed(half))[0]

    def _inverse(self, sample: Sample, estimate: Estimate, restricted: bool) -> Floats:
        information = self._information(sample, estimate, restricted)
        floor = rank_tolerance(information.dtype) * diagonal(information)
        return sweep(information, len(information), floor).inverse[None]

    def _to_absolute(self, estimate: Estimate, changes: Floats) -> Floats:
        """Take the rows of a (1, k, n, B) stack from changes in the relative parameters to the reported ones."""
        xp, structure = namespace(changes), self.layout.structure
        k, p = len(structure.all_entries), len(estimate.gamma)
        variances = estimate.vector(structure)[None, p : p + k + 1, None]
        relative = xp.concatenate([estimate.sigma2 * changes[:, :k], 0 * changes[:, k : k + 1]], axis=1)
        return xp.concatenate([relative + variances * changes[:, k : k + 1], changes[:, k + 1 :]], axis=1)
