"""A data-generating process, and its form on the device."""

from __future__ import annotations

import hashlib
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rebjax.common import limits
from rebjax.common.parameter import Role
from rebjax.design import Design, from_arrays
from rebjax.design.parameters import Parameters
from rebjax.design.resizing import require_room_for
from rebjax.engine.core import Plan
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, flag, suggestion, warn
from rebjax.inference.surveys import require_likelihood
from rebjax.numerics.matrices import symmetric_root
from rebjax.numerics.streams import root_key
from rebjax.runtime.device import Feed
from rebjax.structures import AR1
from rebjax.studies.generators import Generator
from rebjax.studies.laws import Autoregressive, Dependent, Law, as_law
from rebjax.studies.process import Generated, Laws, Scales, StudyInputs


@dataclass(frozen=True, eq=False)
class Scenario:
    """A data-generating process, y = X beta + u + e, and the model that is fitted to it.

    Parameters
    ----------
    cluster_sizes : sequence of int
    beta : sequence of float
        The intercept and slopes. Covariates are Uniform(0, 1), drawn once from the study's seed.
    var_u, var_e : float
        Variances of the cluster effects and of the errors.
    effects, errors : str, law or callable
        "normal", "chi2", "t" or "lognormal"; for errors also "ar1", "ar1_across" or "spatial". Or an
        object from `rebjax.laws`, or a function of a JAX key and a shape with mean 0 and variance 1.
        A function is traced now, so later changes to the variables that it reads do not reach the scenario.
    correlation : AR1, optional
        Fit the model with AR(1) errors, in row order.
    reml : bool
    name : str, optional
        The label in the study's table.

    Examples
    --------
    >>> rj.Scenario([5] * 20 + [40] * 5, effects="chi2", errors=rj.laws.StudentT(df=4)).label
    '25 clusters of 5 to 40, chi2 / StudentT(df=4)'
    """

    cluster_sizes: Any
    beta: Sequence[float] = field(default=(1, 2), kw_only=True)
    var_u: float = field(default=0.04, kw_only=True)
    var_e: float = field(default=0.16, kw_only=True)
    effects: Any = field(default="normal", kw_only=True)
    errors: Any = field(default="normal", kw_only=True)
    correlation: AR1 | None = field(default=None, kw_only=True)
    reml: bool = field(default=True, kw_only=True)
    name: str | None = field(default=None, kw_only=True)
    _laws: Laws = field(init=False, repr=False)

    def __post_init__(self) -> None:
        limits.CLUSTERS.check_length(self.cluster_sizes, "cluster_sizes")
        limits.VALUES.check_length(self.beta, "beta")
        sizes, beta = np.asarray(self.cluster_sizes), np.atleast_1d(self.beta)
        if not (sizes.ndim == 1 and sizes.dtype.kind in "iuf" and len(sizes) > 1 and (sizes >= 1).all()):
            raise InputError("cluster_sizes must list two or more sizes of at least 1, such as [7] * 100.")
        if (sizes % 1 != 0).any() or sizes.max() < 2:
            raise InputError("cluster_sizes must be whole numbers, and not only singletons.")
        if not (beta.ndim == 1 and beta.size and beta.dtype.kind in "iuf" and np.isfinite(beta).all()):
            raise InputError(f"beta must list the intercept and any slopes, not {self.beta!r}.")
        if not (isinstance(self.var_u, numbers.Real) and 0 <= self.var_u < np.inf):
            raise InputError(f"var_u must be a variance of at least 0, not {self.var_u!r}.")
        if not (isinstance(self.var_e, numbers.Real) and 0 < self.var_e < np.inf):
            raise InputError(f"var_e must be a positive variance, not {self.var_e!r}.")
        if self.correlation not in (None, AR1()) or (self.correlation and sizes.max() < 3):
            raise InputError("correlation must be None, or rebjax.AR1() with a cluster of three rows or more.")
        require_room_for(sizes.sum(dtype=float), beta.size)
        object.__setattr__(self, "reml", flag(self.reml, "reml"))
        object.__setattr__(self, "cluster_sizes", tuple(sizes.astype(int).tolist()))
        object.__setattr__(self, "effects", as_law(self.effects, "effects", independent=True))
        object.__setattr__(self, "errors", as_law(self.errors, "errors"))
        object.__setattr__(self, "_laws", Laws.of(self.effects, self.errors, (len(sizes),), self.cluster_sizes))

    @staticmethod
    def from_fit(
        model: Any,
        *,
        params: Mapping[str, float] | None = None,
        effects: Any = "normal",
        errors: Any = "normal",
        generate: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> FittedScenario:
        """A fitted model as the truth, on its own design: slopes, nesting, crossing, weights and correlation included.

        `params` replaces some of the fitted values, to ask about power or the size of a test.

        `generate` is your own function that makes a response, ordered as `model.y`, in place of the model and its
        laws. It takes a JAX key or, more slowly, a NumPy generator. `params` then says what is true of its responses.
        If it has arguments called `params` or `data`, it is passed the true parameters or the design's rows.

        Examples
        --------
        >>> rj.Scenario.from_fit(model, params={"Days": 2.0}, errors="t").label
        'Reaction ~ Days + (1 | Subject), normal / t'
        """
        problem = getattr(model, "_problem", None)
        if not isinstance(problem, Problem):
            raise InputError(f"The model must be a Fit, from rebjax.fit, not {type(model).__name__}.")
        require_likelihood(problem, "Simulating from a fit", "Fit the model without survey, or to a population.")
        if not (params is None or hasattr(params, "items")):
            raise InputError(f"params must map names to values, as a dict or a Series, not {type(params).__name__}.")
        names, values = problem.parameters.names, problem.params.copy()
        params = {} if params is None else dict(params.items())
        for term, value in params.items():
            if term not in names:
                raise InputError(f"params names no parameter {term!r}. {suggestion(term, names)}")
            values[names.index(term)] = value
        _require_valid(problem.parameters, values)
        _require_valid_correlations(problem, values)
        if generate is not None and not all(isinstance(law, str) and law == "normal" for law in (effects, errors)):
            raise InputError("generate makes the whole response, so leave out effects and errors.")
        if not problem.design.family.has_errors and not (isinstance(errors, str) and errors == "normal"):
            raise InputError(
                f"A {problem.design.family.name} response is drawn from its family, and takes no law of errors."
            )
        errors = as_law(errors, "errors")
        if isinstance(errors, Dependent) and any(extra.name in params for extra in problem.parameters.extras):
            raise InputError("Set the correlation in params or in errors, not in both.")
        if _fits_autoregression(problem) and not isinstance(errors, Dependent):
            errors = Autoregressive(float(values[-1]), innovations=errors)
        effects = as_law(effects, "effects", independent=True)
        generator = None if generate is None else Generator.of(generate, problem, values)
        return FittedScenario(problem, values, effects, errors, _laws_on(problem, effects, errors), name, generator)

    @property
    def label(self) -> str:
        low, high = min(self.cluster_sizes), max(self.cluster_sizes)
        sizes = f"{len(self.cluster_sizes)} clusters of {low}" + f" to {high}" * (high > low)
        return self.name or f"{sizes}, {_named(self.effects, self.errors)}" + ", AR(1) fit" * bool(self.correlation)

    def realise(self, seed: int) -> FittedScenario:
        """Draw the covariates. A pilot response sets the solver's units and start, and nothing else."""
        generator, p = np.random.default_rng([seed, 1]), np.size(self.beta)
        groups = np.repeat(np.arange(len(self.cluster_sizes)), self.cluster_sizes)
        X = np.column_stack([np.ones(len(groups)), generator.random((len(groups), p - 1))])
        names = ["Intercept", *(["x"] if p == 2 else [f"x{j}" for j in range(1, p)])]
        effects = np.sqrt(self.var_u) * generator.normal(size=len(self.cluster_sizes))
        pilot = effects[groups] + np.sqrt(self.var_e) * generator.normal(size=len(groups))
        design: Design = from_arrays(pilot, X, groups, names, "cluster")
        if self.correlation:
            design = replace(design, correlation=self.correlation, sequence=np.arange(len(groups), dtype=float))
        values = np.array([*np.atleast_1d(self.beta), self.var_u, self.var_e, *[0] * bool(self.correlation)], float)
        return FittedScenario(
            prepare(design, self.reml), values, self.effects, self.errors, self._laws, self.label
        ).realise(seed)


def _require_valid(parameters: Parameters, values: np.ndarray) -> None:
    covariances = [parameters.covariance(values, k) for k in range(len(parameters.groups))]
    if not np.isfinite(values).all() or any(
        c.size and np.linalg.eigvalsh(c)[0] < -1e-10 * np.abs(c).max() for c in covariances
    ):
        raise InputError("params must be finite, and must leave valid covariance matrices.")
    for position in parameters.positions(Role.RESIDUAL, Role.EXTRA):
        parameter, value = parameters.each[position], values[position]
        if not (parameter.lower < value < parameter.upper or (value == 0 and parameter.is_square)):
            raise InputError(
                f"params must leave {parameter.name} between {parameter.lower} and {parameter.upper}, not at {value}."
            )
    if parameters.family.has_thresholds and not (np.diff(values[parameters.of_own]) > 0).all():
        raise InputError("params must leave the thresholds in rising order.")


def _require_valid_correlations(problem: Problem, values: np.ndarray) -> None:
    """Correlations that each lie in their range can still contradict each other."""
    if not problem.design.has_series:
        return
    with np.errstate(all="ignore"):
        of_levels = np.split(values[problem.parameters.of_correlation, None], problem.design.n_by_levels)
        partials = np.vstack([problem.design.correlation.to_partial(own) for own in of_levels])[:, 0]
    lower, upper = problem.parameters.bounds[:, problem.parameters.of_correlation]
    if not ((lower <= partials) & (partials < upper)).all():
        raise InputError("params must leave the errors' correlations a valid matrix.")


def _fits_autoregression(problem: Problem) -> bool:
    """Such errors are drawn by the law `Autoregressive`, which a user can pass too."""
    design = problem.design
    return isinstance(design.correlation, AR1) and design.visits is None and not design.dispersion


def _sizes(problem: Problem) -> tuple[int, ...]:
    return tuple(problem.layout.sizes.astype(int).tolist())


def _laws_on(problem: Problem, effects: Law, errors: Law) -> Laws:
    return Laws.of(effects, errors, tuple(level.n_effects for level in problem.design.levels), _sizes(problem))


def _named(effects: Law, errors: Law) -> str:
    return effects.label if effects is errors else f"{effects.label} / {errors.label}"


@dataclass(frozen=True, eq=False)
class FittedScenario:
    """A design with generating values for its parameters, from `Scenario.from_fit`."""

    problem: Problem = field(repr=False)
    params: np.ndarray
    effects: Law
    errors: Law
    laws: Laws = field(repr=False)
    name: str | None = None
    generator: Generator | None = field(default=None, repr=False)  # in place of the laws

    @property
    def label(self) -> str:
        design = self.problem.design
        laws = (
            _named(self.effects, self.errors)
            if design.family.has_errors
            else f"{self.effects.label} / {design.family.name}"
        )
        return self.name or f"{design.formula or 'fitted model'}, {self.generator.name if self.generator else laws}"

    def realise(self, seed: int) -> FittedScenario:
        for caution in dict.fromkeys(self.laws.cautions):
            warn(caution)
        return self

    def on(self, problem: Problem) -> FittedScenario:
        """The same truth on another design, whose crossed factors may come in another order."""
        params = self.params[[self.problem.parameters.names.index(name) for name in problem.parameters.names]]
        return replace(self, problem=problem, laws=_laws_on(problem, self.effects, self.errors)).with_params(params)

    def with_params(self, params: np.ndarray) -> FittedScenario:
        return replace(self, params=params, generator=self.generator and self.generator.again(self.problem, params))

    @property
    def true_origin(self) -> np.ndarray:
        """As `Units.origin`, for a study, which measures from the true coefficients."""
        p = self.problem.parameters.n_fixed
        origin = np.where(np.arange(len(self.params)) < p, self.params, 0)
        if self.problem.design.family.has_thresholds:
            origin[self.problem.parameters.of_own] = self.problem.design.centre @ self.params[:p]
        return origin

    def _true_gamma(self, params: np.ndarray) -> np.ndarray:
        problem, p = self.problem, self.problem.parameters.n_fixed
        return np.linalg.solve(problem.units.transform[:p, :p], params[:p] - problem.params[:p])[:, None]

    def response_origin(self, params: np.ndarray) -> np.ndarray:
        """As `Problem.origin`, for a study in which these parameters are true."""
        problem = self.problem
        gamma = problem.model.origin(problem.fitted.estimate._replace(gamma=self._true_gamma(params)))
        return np.asarray(problem.origin + problem.row_scales * (problem.layout.x @ gamma)[problem.position, 0])

    def feed(self, count: int, seed: int) -> Feed | None:
        """The responses of a generator that runs on the host."""
        return self.generator.feed(count, seed) if self.generator else None

    def signature(self) -> list[float]:
        """What tells the user's own laws or generator apart; empty if there are none."""
        return self.generator.signature() if self.generator else self.laws.signature()

    def truth(self) -> np.ndarray:
        """What the fitted model's parameters estimate.

        A random-intercept model fitted to dependent errors has no true values. Its targets are those
        that best match the covariance: var_u gains the mean off-diagonal, and var_e keeps the rest.
        """
        truth = self.params.copy()
        if not isinstance(self.errors, Dependent):
            return truth
        if _fits_autoregression(self.problem) and isinstance(self.errors, Autoregressive):
            truth[-1] = self.errors.rho
        elif self.problem.design.has_one_ratio:
            shared = max(truth[-1] * self.errors.within_correlation(_sizes(self.problem)), -truth[-2])
            truth[-2:] += shared, -shared
        else:
            raise InputError(f"The errors {self.errors.label} have no target values in {self.label!r}.")
        return truth

    def inputs(self, seed: int, dtype: np.dtype) -> StudyInputs:
        problem, bounds = self.problem, self.problem.parameters.bounds
        bounds = np.hstack([bounds, [[0], [np.inf]]]) if problem.layout.structure.intercept_only else bounds
        scales, units = self.scales(), problem.units
        model = problem.for_refits(problem.model, [factor[..., None] / scales.sigma for factor in scales.factors])
        shared = Plan(model.moved(self._true_gamma(self.params)), None, root_key(seed, 2))
        inputs = StudyInputs(shared, self.laws.process(dtype), scales, units._replace(origin=0 * units.origin), bounds)
        if self.generator is None:
            return inputs
        of_rows = self.response_origin(self.generator.params)[:, None], problem.row_scales[:, None]
        return inputs._replace(generated=Generated(self.generator.programs.get(dtype), *of_rows, problem.source))

    def scales(self) -> Scales:
        problem, design, factors = self.problem, self.problem.design, []
        for level, to_user in enumerate(problem.units.effects):
            to_standard = np.linalg.inv(to_user)
            factors.append(
                symmetric_root(to_standard @ problem.parameters.covariance(self.params, level) @ to_standard.T)
            )
        of_extras = problem.parameters.positions(Role.EXTRA)
        from_origin = (problem.units.to_linear(self.params) - self.true_origin)[of_extras, None]
        extras = np.linalg.solve(problem.units.transform[np.ix_(of_extras, of_extras)], from_origin)
        residual = problem.parameters.roles.residual
        if not design.family.has_errors:
            return Scales(tuple(factors), np.ones(()), None, tuple(extras))
        source = np.argsort(design.in_time)[problem.source]
        sigma = np.sqrt((1 if residual is None else self.params[residual]) / design.mean_weight) / problem.units.scale
        return Scales(
            tuple(factors), np.array(sigma), source, () if isinstance(self.errors, Dependent) else tuple(extras)
        )

    def digest(self) -> str:
        """Identifies the data sets that this scenario gives for a seed, but for what the user's own laws draw.

        Checkpoints hold it, so its text is part of their format.
        """
        design = self.problem.design
        arrays = [self.params, design.X, *(a for level in design.levels for a in (level.codes, level.Z))]
        arrays += [
            values for values in (design.sequence, design.weights, design.by_codes, design.D) if values is not None
        ]
        s = self.problem.layout.structure
        shape = f"blocks={s.blocks}, units={s.units}, largest={s.largest}, intercept_only={s.intercept_only}"
        fitting = f"ar1={design.has_series}, reml={s.reml}"
        if design.has_series and not _fits_autoregression(self.problem):
            fitting += f", {design.correlation!r}"
        if not (family := design.family).has_errors:
            fitting += f", Family(name={family.name!r}, link={family.link!r}, n_quadrature={family.n_quadrature})"
            fitting += f", {design.zeros.argument}" if design.zeros else ""
            arrays.append(design.offset)
        fitting += ", known variances" * design.family.knows_variances
        text = f"({self.effects!r}, {self.errors!r}, {[''] * (s.depth + 1)}, Structure({shape}, {fitting}))"
        return hashlib.sha256(b"".join([text.encode(), *(np.asarray(a, float).tobytes() for a in arrays)])).hexdigest()
