"""The model classes whose rows and inner units can be resampled, so that each replicate has a design of its own."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from rebjax.common.arrays import Floats, PyTree
from rebjax.models.base import Effects, Plan, Studentizing
from rebjax.models.copies import copied_design, overflowed, sum_over_copies
from rebjax.models.estimates import NOT_CONVERGED, Estimate
from rebjax.models.gaussian import Gaussian
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample, Tree


class TakesCopies(Gaussian[Plan]):
    """A class that can plan under a trace. A sample with a tree is written out as a design, and planned afresh."""

    @abstractmethod
    def _on(self, layout: Layout) -> Self:
        """This model on other rows. It must be traceable."""

    def padded(self) -> Self:
        return self._on(self.layout.padded())

    @property
    def takes_row_weights(self) -> bool:
        """A series has no place for a row that is left out."""
        return self.layout.of_series is None

    def reweighted(self, weights: Floats) -> Self:
        layout, roots = self.layout.of_present(weights > 0), weights[:, None] ** 0.5
        return self._on(replace(layout, x=layout.x * roots, z=layout.z * roots))

    def solve(self, sample: Sample) -> Estimate:
        if sample.tree is None:
            return super().solve(sample)
        estimate = self._solve_copies(sample)
        return estimate._replace(status=jnp.where(overflowed(sample.tree), NOT_CONVERGED, estimate.status))

    def _solve_copies(self, sample: Sample) -> Estimate:
        """A class may know a shorter way than a design for each tree."""
        return self._on_each_design(type(self)._solve, sample)

    def predicted_effects(self, sample: Sample, estimate: Estimate) -> Effects:
        """Those of the original units. The copies of a unit are averaged."""
        if sample.tree is None:
            return super().predicted_effects(sample, estimate)
        effects = self._on_each_design(type(self)._predicted_effects, sample._replace(weights=None), estimate)
        averages = []
        for level, (values, n_units) in enumerate(zip(effects, self.layout.structure.units)):
            n_copies = sum_over_copies(sample.tree, level, jnp.ones_like(values[:, :1]), n_units)
            averages.append(sum_over_copies(sample.tree, level, values, n_units) / jnp.maximum(n_copies, 1))
        return tuple(averages)

    def coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats:
        if sample.tree is None:
            return super().coefficient_covariance(sample, estimate)
        return self._on_each_design(type(self)._coefficient_covariance, sample, estimate)

    def studentizing(self, sample: Sample, estimate: Estimate) -> Studentizing:
        if sample.tree is None:
            return super().studentizing(sample, estimate)
        return self._on_each_design(type(self)._studentizing, sample, estimate)

    def inverse_information(self, sample: Sample, estimate: Estimate) -> Floats:
        return self._on_each_design(type(self)._inverse_information, sample, estimate)

    def _on_each_design(self, method: Callable[..., PyTree], sample: Sample, *estimates: Estimate) -> PyTree:
        """Call a method on each replicate's own design, as a batch of one."""
        if sample.tree is None:
            return method(self, sample, *estimates)

        def of_one(tree: Tree, *estimates: Estimate) -> PyTree:
            layout, copied = copied_design(self.layout, sample.errors, tree)
            result = method(self._on(layout), copied, *jax.tree.map(lambda values: values[..., None], estimates))
            return jax.tree.map(lambda values: values[..., 0], result)

        return jax.vmap(of_one, in_axes=-1, out_axes=-1)(sample.tree, *estimates)
