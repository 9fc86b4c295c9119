"""A design put into the solvers' layout and fitted once: the starting point of every run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, TypeVar

import jax
import numpy as np

from rebjax.common.arrays import Floats, PyTree
from rebjax.design import Design
from rebjax.design.encoder import NewRows
from rebjax.design.parameters import Parameters
from rebjax.engine.units import Units
from rebjax.families.parts import Own
from rebjax.models import Model
from rebjax.models.base import Runaways, Studentizing
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.padding import padded
from rebjax.runtime.backend import on_host
from rebjax.runtime.progress import waiting
from rebjax.schemes import Choice, Fitted, Scheme, bind

_Result = TypeVar("_Result")
_MOST_PADDED = 2**18  # rows; a larger design takes longer to run than to compile for
_FACTOR_DECIMALS = 9  # covariance factors that agree this far share one model for refits
_LEAST_VARIANCE = 1e-300  # a fitted probability can round to 0 or 1

_first_sizes: dict[object, object] = {}  # by kind of design

PerDataRow = Annotated[np.ndarray, "N"]
"""In the order of the data's used rows, where "rows" are the layout's, with its order and its padding."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A fitted model, with what runs need of it, each computed when it is first asked for.

    All arrays are NumPy float64. `fitted` measures from the fitted X beta, so its gamma is zero.
    A response in the user's units is `origin + row_scales * (the standard response at position)`.
    """

    design: Design
    model: Model
    position: PerDataRow  # its place in the layout
    units: Units
    fitted: Fitted
    marginal: PerDataRow  # X beta + offset
    origin: PerDataRow  # from which standard responses are measured
    row_scales: PerDataRow  # a standard unit of each row's response
    mean_scales: PerDataRow  # and of its fitted mean
    deviance_shift: float  # from standard units to the user's
    runaways: Runaways
    deviance_scale: float = 1.0  # which comes before the shift
    _known_pools: dict[Scheme, object] = field(default_factory=dict, init=False, repr=False)
    _known_models: dict[object, Model] = field(default_factory=dict, init=False, repr=False)
    _remembered: dict[Callable[[Problem], Any], Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what was remembered, which is large, and may name a class of the user's that will not pickle."""
        return self.__dict__ | {"_known_pools": {}, "_known_models": {}, "_remembered": {}}

    def remembered(self, function: Callable[[Problem], _Result]) -> _Result:
        """A function of this problem, which is called only the first time."""
        if function not in self._remembered:
            self._remembered[function] = function(self)
        return self._remembered[function]

    @property
    def parameters(self) -> Parameters:
        return self.design.parameters

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @cached_property
    def params(self) -> Annotated[np.ndarray, "parameters"]:
        """The estimates, in the user's units."""
        return np.asarray(self.units.params(self.fitted.estimate.vector(self.layout.structure)))[:, 0]

    @property
    def is_infinite(self) -> Annotated[np.ndarray, "parameters"]:
        """Flag the parameters that have no finite estimate. `params` holds where their search stopped."""
        return np.isin(self.parameters.names, self.runaways.names)

    @property
    def reported_params(self) -> Annotated[np.ndarray, "parameters"]:
        """`params`, with those made infinite."""
        return np.where(self.is_infinite, np.copysign(np.inf, self.params), self.params)

    @cached_property
    def source(self) -> Annotated[np.ndarray, "rows"]:
        """The inverse of `position`: the data row at each place of the layout; 0 on padding."""
        source = np.zeros(len(self.layout.mask), np.int32)
        source[self.position] = np.arange(len(self.position))
        return source

    @property
    def observed(self) -> tuple[Sample, Estimate]:
        """The data and their fit as a batch of one, which is how a model's methods take them."""
        return Sample(self.fitted.residuals), self.fitted.estimate

    @cached_property
    def ranef(self) -> tuple[Annotated[np.ndarray, "units q"], ...]:
        """Each level's predicted effects, in the user's units."""
        effects = self.model.predicted_effects(*self.observed)
        return tuple(np.asarray(u[..., 0] @ to_user.T) for u, to_user in zip(effects, self.units.effects))

    @cached_property
    def conditional(self) -> PerDataRow:
        """The linear predictor with the predicted effects, X beta + offset + Z u."""
        zu_by_level = ((level.Z * u[level.codes]).sum(axis=1) for level, u in zip(self.design.levels, self.ranef))
        return self.marginal + sum(zu_by_level)

    def predictor(self, rows: NewRows) -> np.ndarray:
        """`conditional` for the complete rows of new data. A new cluster, whose code is negative, has zero effects."""
        zu_by_level = ((codes >= 0) * (Z * u[codes]).sum(axis=1) for (Z, codes), u in zip(rows.random, self.ranef))
        return rows.X @ self.params[: self.parameters.n_fixed] + rows.offset + sum(zu_by_level)

    @cached_property
    def own(self) -> Own:
        """What the family takes of each used row, besides its linear predictor."""
        return self.parameters.own_by_row(self.design.D, self.params)

    @property
    def variance_ratios(self) -> PerDataRow:
        """By `dispersion=`: each row's residual variance over var(Residual)."""
        return np.asarray(self.parameters.variance_ratios(self.design.D, self.params))

    @property
    def pearson_residuals(self) -> PerDataRow:
        """The residuals from the fitted means, each over its standard deviation."""
        design, family = self.design, self.design.family
        expected = family.n_trials(design.trials) * self.mean(self.conditional)
        variances = np.asarray(family.variance(self.conditional, design.trials, self.own))
        return np.asarray((design.counts - expected) / np.sqrt(variances.clip(min=_LEAST_VARIANCE)))

    def bind(self, choice: Choice, generations: int = 1) -> Scheme:
        """The scheme, ready to draw on this design."""

        def strata_by(column: str) -> Annotated[np.ndarray, "rows"]:
            return self.design.other_columns.codes(column)[self.source]

        return bind(choice, self.model, self.design.groups, generations, strata_by)

    def mean(self, predictor: PerDataRow) -> Floats:
        return self.design.family.expected(predictor, self.own)

    @cached_property
    def vcov(self) -> Annotated[np.ndarray, "p p"]:
        """The coefficients' covariance in standard units."""
        return np.asarray(self.model.coefficient_covariance(*self.observed))[..., 0]

    @property
    def standard_errors(self) -> Annotated[np.ndarray, "p"]:
        """The coefficients' standard errors, in the user's units."""
        return np.sqrt(np.diag(self.units.covariance(self.vcov, slice(self.parameters.n_fixed))))

    @cached_property
    def studentizing(self) -> Studentizing:
        """What a studentized interval needs of the original fit, as a batch of one in standard units."""
        return self.model.studentizing(*self.observed)

    @cached_property
    def inverse_information(self) -> np.ndarray:
        """The variance parameters' covariance under the model, in standard units."""
        return np.asarray(self.model.inverse_information(*self.observed))[..., 0]

    @cached_property
    def parameter_covariance(self) -> Annotated[np.ndarray, "parameters parameters"]:
        """That of all the parameters under the model, in standard units."""
        return np.asarray(self.model.parameter_covariance(*self.observed))[..., 0]

    @cached_property
    def padded(self) -> Model:
        """The model in shapes that kernels share. Its rows and units begin as those of `layout`.

        Most programs have one data set, so the first design of a kind is spared the work on padding.
        """
        layout = self.layout
        kind = type(self.model), layout.structure.blocks, layout.x.shape[1]
        sizes = layout.structure.units, len(layout.mask)
        if _first_sizes.setdefault(kind, sizes) == sizes or len(layout.mask) > _MOST_PADDED:
            return self.model
        return self.model.padded()

    def model_for(self, scheme: Scheme) -> Model:
        return self.padded if scheme.takes_padding else self.model

    def for_refits(self, model: Model, factors: Sequence[Annotated[Floats, "q q 1"]] | None = None) -> Model:
        """`model` or `padded`, ready for refits that end near these covariance factors; by default the fit's."""
        factors = factors or self.fitted.estimate.factors
        is_unpadded = model is self.model
        key = (is_unpadded, np.concatenate(factors, axis=None).round(_FACTOR_DECIMALS).tobytes())
        if key not in self._known_models:
            with waiting("preparing the refits"), np.errstate(all="ignore"):
                self._known_models[key] = model.near(factors)
        return self._known_models[key]

    def for_weights(self, model: Model) -> Model:
        """`model` or `padded`, ready for refits that weight its clusters."""
        key = (model is self.model, "weights")
        if key not in self._known_models:
            self._known_models[key] = model.for_weights()
        return self._known_models[key]

    def pools(self, scheme: Scheme) -> PyTree:
        """What a bound scheme draws from, computed once on the host."""
        if scheme not in self._known_pools:
            model = self.model_for(scheme)
            fitted = self.fitted._replace(residuals=padded(self.fitted.residuals, len(model.layout.mask)))
            with on_host(), np.errstate(all="ignore"):  # a user's scheme may be written with jax.numpy
                self._known_pools[scheme] = jax.tree.map(np.asarray, scheme.pools(model, fitted))
        return self._known_pools[scheme]

    def loglik(self, deviance: np.ndarray) -> np.ndarray:
        """The log-likelihood in the user's units, from a deviance in standard units."""
        return -(self.deviance_scale * deviance + self.deviance_shift) / 2
