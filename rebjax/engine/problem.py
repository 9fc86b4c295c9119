"""A design put into the solvers' layout and fitted once: the starting point of every run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from rebjax.arrays import Floats, PyTree
from rebjax.design import Design
from rebjax.design.basis import Basis, least_squares, orthonormalise
from rebjax.design.encoder import NewRows
from rebjax.design.parameters import Parameters
from rebjax.engine.units import Units
from rebjax.errors import DataError, InputError
from rebjax.models import Model, class_for
from rebjax.models.arrangement import lay_out
from rebjax.models.base import Studentizing
from rebjax.models.estimates import NOT_CONVERGED, OK, Estimate
from rebjax.models.generalized.separation import require_mixed_clusters, require_overlap
from rebjax.models.generalized.start import first_guess
from rebjax.models.layout import Counted, Layout
from rebjax.models.samples import Sample
from rebjax.numerics.padding import padded
from rebjax.runtime.backend import on_host
from rebjax.runtime.progress import waiting
from rebjax.schemes import Fitted, Scheme

_Result = TypeVar("_Result")
_MOST_PADDED = 2**18  # rows; a larger design takes longer to run than to compile for


@dataclass(frozen=True, eq=False)
class Problem:
    """All arrays are NumPy float64. `fitted` measures from the fitted X beta, so its gamma is zero."""

    design: Design
    model: Model
    position: np.ndarray  # (N,) each data row's place in the layout
    units: Units
    fitted: Fitted
    marginal: np.ndarray  # (N,) X beta + offset
    row_scales: np.ndarray  # (N,) a standard unit of each row's response
    deviance_shift: float  # from standard units to the user's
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
    def params(self) -> np.ndarray:
        return np.asarray(self.units.params(self.fitted.estimate.vector(self.layout.structure)))[:, 0]

    @cached_property
    def source(self) -> np.ndarray:
        """(rows,) the data row at each place of the layout; 0 on padding."""
        source = np.zeros(len(self.layout.mask), np.int32)
        source[self.position] = np.arange(len(self.position))
        return source

    @property
    def observed(self) -> tuple[Sample, Estimate]:
        return Sample(self.fitted.residuals), self.fitted.estimate

    @cached_property
    def ranef(self) -> tuple[np.ndarray, ...]:
        effects = self.model.predicted_effects(*self.observed)
        return tuple(np.asarray(u[..., 0] @ T.T) for u, T in zip(effects, self.units.effects))

    @cached_property
    def conditional(self) -> np.ndarray:
        """(N,) `marginal` with the random effects."""
        parts = ((level.Z * u[level.codes]).sum(axis=1) for level, u in zip(self.design.levels, self.ranef))
        return self.marginal + sum(parts)

    @property
    def origin(self) -> np.ndarray:
        """(N,) from which standard responses are measured."""
        return self.marginal if self.design.family.has_errors else 0 * self.marginal

    def predictor(self, rows: NewRows) -> np.ndarray:
        """Of the complete rows. The effects of a new cluster are zero."""
        parts = ((codes >= 0) * (Z * u[codes]).sum(axis=1) for (Z, codes), u in zip(rows.random, self.ranef))
        return rows.X @ self.params[: self.parameters.n_fixed] + rows.offset + sum(parts)

    def link_for(self, scale: object) -> str:
        """The link whose inverse takes a linear predictor to this scale."""
        if scale not in ("response", "link"):
            raise InputError(f"scale must be 'response' or 'link', not {scale!r}.")
        return self.design.family.link if scale == "response" else "identity"

    @property
    def dispersion(self) -> float:
        return float(self.parameters.dispersion(self.params))

    def mean(self, predictor: Floats) -> Floats:
        return self.design.family.mean(predictor)

    @cached_property
    def vcov(self) -> np.ndarray:
        """The coefficients' covariance in standard units."""
        return np.asarray(self.model.coefficient_covariance(*self.observed))[..., 0]

    @property
    def standard_errors(self) -> np.ndarray:
        """Of the coefficients, in the user's units."""
        return np.sqrt(np.diag(self.units.covariance(self.vcov, slice(self.parameters.n_fixed))))

    @cached_property
    def studentizing(self) -> Studentizing:
        """A batch of one, in standard units."""
        return self.model.studentizing(*self.observed)

    @cached_property
    def inverse_information(self) -> np.ndarray:
        """The variance parameters' covariance under the model, in standard units."""
        return np.asarray(self.model.inverse_information(*self.observed))[..., 0]

    @property
    def by_reml(self) -> Problem:
        return self if self.layout.structure.reml or not self.design.family.has_errors else self._refitted

    @cached_property
    def _refitted(self) -> Problem:
        return prepare(self.design, True)

    @cached_property
    def padded(self) -> Model:
        """The model in shapes that kernels share. Its rows and units begin as those of `layout`."""
        return self.model.padded() if len(self.layout.mask) <= _MOST_PADDED else self.model

    def model_for(self, scheme: Scheme) -> Model:
        return self.padded if scheme.takes_padding else self.model

    def for_refits(self, model: Model, factors: Sequence[Floats] | None = None) -> Model:
        """`model` or `padded`, ready for refits that end near these (q, q, 1) factors; by default the fit's."""
        factors = factors or self.fitted.estimate.factors
        key = model is self.model, np.concatenate(factors, axis=None).round(9).tobytes()
        if key not in self._known_models:
            with waiting("preparing the refits"), np.errstate(all="ignore"):
                self._known_models[key] = model.near(factors)
        return self._known_models[key]

    def pools(self, scheme: Scheme) -> PyTree:
        if scheme not in self._known_pools:
            model = self.model_for(scheme)
            fitted = self.fitted._replace(residuals=padded(self.fitted.residuals, len(model.layout.mask)))
            with on_host(), np.errstate(all="ignore"):  # a user's scheme may be written with jax.numpy
                self._known_pools[scheme] = jax.tree.map(np.asarray, scheme.pools(model, fitted))
        return self._known_pools[scheme]

    def loglik(self, deviance: np.ndarray) -> np.ndarray:
        return -(deviance + self.deviance_shift) / 2


def prepare(design: Design, reml: bool) -> Problem:
    """Standardise, lay out and fit a design. Counts are fitted by ML."""
    if not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml must be True or False, not {reml!r}.")
    basis, reml = orthonormalise(design.X, design.roots), bool(reml) and design.family.has_errors
    beta, scale, values, row_scales, counted = (_measurements if design.family.has_errors else _counts)(design, basis)
    random = [_effect_transform(level.Z, level.spans, design.roots) for level in design.levels]
    layout, position = lay_out(design, basis.Q, random, reml, counted)
    response = np.zeros((len(layout.mask), 1))
    response[position, 0] = values
    model, estimate = _fit(design, layout, position, Sample(response))

    parameters = design.parameters
    if len(set(parameters.names)) < len(parameters.names):
        name = next(name for name in parameters.names if parameters.names.count(name) > 1)
        raise DataError(f"The column {name!r} has the name of a variance parameter; rename it.")
    residuals, model = response - layout.x @ model.origin(estimate), model.moved(estimate.gamma)
    beta = beta + scale * basis.transform @ estimate.gamma[:, 0]
    of_columns = len(beta) * np.log(scale) + np.log(np.abs(np.diag(basis.transform))).sum()
    return Problem(
        design=design,
        model=model,
        position=position,
        units=Units.of(design, beta, basis.transform, random, scale),
        fitted=Fitted(residuals, estimate._replace(gamma=0 * estimate.gamma)),
        marginal=np.asarray(model.layout.counted.offset)[position]
        if counted
        else design.y - row_scales * residuals[position, 0],
        row_scales=row_scales,
        deviance_shift=0.0 if counted else 2 * (np.log(row_scales).sum() - reml * of_columns),
    )


class _Standard(NamedTuple):
    """A first guess at the coefficients, and the response in units that suit it."""

    beta: np.ndarray
    scale: float  # of X beta
    response: np.ndarray
    row_scales: np.ndarray
    counted: Counted | None = None


def _measurements(design: Design, basis: Basis) -> _Standard:
    y, roots = design.y - design.offset, design.roots
    beta, residuals = least_squares(design.X, basis, y, roots)
    scale = float(np.sqrt(np.mean(residuals**2)))
    if scale <= 1e-13 * y.std() + 4e-16 * np.abs(y).max():
        raise DataError(
            f"The fixed effects reproduce the response {design.response!r} exactly, so there is no "
            "variance to estimate. Is the response among the covariates?"
        )
    return _Standard(beta, scale, residuals / scale, np.full(len(y), scale) / (1 if roots is None else roots))


def _counts(design: Design, basis: Basis) -> _Standard:
    gamma, scale = first_guess(design, basis.Q)
    counted = Counted(design.offset + basis.Q @ gamma, design.trials, np.array(scale))
    return _Standard(basis.transform @ gamma, scale, design.counts, design.per_count, counted)


def _effect_transform(Z: np.ndarray, spans: list[slice], roots: np.ndarray | None) -> np.ndarray:
    """Z @ result has orthogonal columns of unit mean square within each block, whatever a slope's origin."""
    transform = np.eye(Z.shape[1])
    for span in spans:
        if not (Z[:, span] == 1).all():
            transform[span, span] = orthonormalise(Z[:, span], roots).transform * np.sqrt(len(Z))
    return transform


def _fit(design: Design, layout: Layout, position: np.ndarray, sample: Sample) -> tuple[Model, Estimate]:
    _require_identified(design, layout, position)
    with waiting("fitting the model"):
        model, estimate = class_for(design).fit(layout, sample)
    status = estimate.status[0]
    if not design.family.has_errors and not OK <= status < NOT_CONVERGED:
        require_overlap(design)
    require_mixed_clusters(design)
    if status >= NOT_CONVERGED:
        raise DataError(_no_maximum(design))
    return model, estimate._replace(status=estimate.status.clip(min=OK))


def _no_maximum(design: Design) -> str:
    if not design.family.has_errors:
        return (
            f"No maximum of the likelihood was found. A variance may be infinite, as when {design.response!r} never "
            f"varies within a cluster of {design.groups[-1]!r}. Simplify the model, or analyse the clusters' outcomes."
        )
    other = ", or the effects exceed the errors by more than rounding can resolve" * (len(design.levels) > 1)
    return (
        f"The likelihood has no maximum with a positive residual variance: {design.response!r} is constant "
        f"within each cluster of {design.groups[-1]!r}, or there are too few rows per cluster for the "
        f"model's terms{other}. Simplify the model, or analyse cluster means."
    )


def _require_identified(design: Design, layout: Layout, position: np.ndarray) -> None:
    """Refuse a random effect that the fixed effects already contain for every unit."""
    for k, level in enumerate(design.levels):
        if len(level.labels) > design.X.shape[1]:
            continue
        codes = np.zeros(len(layout.mask), int)
        codes[position] = level.codes
        for name, z in zip(level.columns, layout.z[:, layout.structure.columns(k)].T):
            spread = z[:, None] * (codes[:, None] == np.arange(len(level.labels)))
            if ((layout.x.T @ spread) ** 2).sum() > (1 - 1e-10) * (z**2).sum():
                raise DataError(
                    f"The fixed effects already give each cluster of {level.name!r} its own {name}, so no "
                    "variance is left to estimate. Drop it from the fixed or from the random part."
                )
