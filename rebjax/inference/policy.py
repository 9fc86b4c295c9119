"""Which scheme each question gets, given the model and the diagnosis of its fit.

No other module chooses a scheme. docs/choosing.md and docs/schemes.md state these choices.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.engine.problem import Problem
from rebjax.engine.run import Run
from rebjax.errors import CoverageWarning, SchemeError, listing, warn
from rebjax.inference.diagnosis import Diagnosis, diagnose
from rebjax.inference.diagnosis.spread import LARGE_EXCESS, NOTABLE_EXCESS
from rebjax.models import Model
from rebjax.schemes import FOR_UNEQUAL_SPREAD, SCHEMES, Choice, Scheme, Wild, of_survey

ENOUGH_CLUSTERS = 10  # for their effects to stand for a law
_MANY_CLUSTERS = 20  # for whole clusters to be the default's cases
_MOST_FAILURES = 0.02  # the share of a default scheme's refits
_MOST_FAILURES_IF_NEEDED = 0.4  # a column that rests on one cluster is lost in 37% of resamples
_FEWEST_FOR_WILD, _ENOUGH_FOR_SIGNS = 6, 12  # clusters; 12 have 2,048 distinct patterns of signs

_PARAMETRIC, _BLOCK, _RESIDUAL, _CLUSTER = (SCHEMES[name] for name in ("parametric", "preb1", "cgr", "cluster"))
_WILD = Wild(weights="webb")  # its six points keep a test's level with as few as six clusters (Webb 2023)
_SIGNS = Wild(weights="rademacher")


def default_scheme(model: Model, takes_cases: bool = True) -> Choice:
    """The scheme of a call that names none. A call that imposes a null hypothesis or gives responses takes no cases."""
    structure = model.layout.structure
    if not model.has_likelihood:
        return of_survey(model)
    if has_named_clusters(model):
        return _default_for_named_clusters(model, takes_cases)
    if not has_exact_likelihood(model):
        return _PARAMETRIC
    if structure.depth == 1 and _nearly_always_fits(_BLOCK, model):
        return _BLOCK
    has_many_clusters = structure.depth > 1 and structure.has_clusters and min(structure.units) >= _MANY_CLUSTERS
    if has_many_clusters and takes_cases and _nearly_always_fits(_CLUSTER, model):
        return _CLUSTER
    return _PARAMETRIC if _keeps_to_blocks(model) or _has_few_clusters(model) else _RESIDUAL


def default_for_tests(model: Model) -> Choice:
    """That of a test of coefficients. It is drawn under the null, unless only whole clusters would be right.

    A test by whole clusters centres each resample's statistic at the fit (Hall and Wilson 1991).
    """
    return default_scheme(model, takes_cases=has_named_clusters(model) and _needs_cases(model))


def has_named_clusters(model: Model) -> bool:
    """Whether its outermost clusters come from `cluster=`, and have no effects."""
    return not (model.layout.structure.has_effects and model.has_dependent_rows)


def _default_for_named_clusters(model: Model, takes_cases: bool) -> Choice:
    """For clusters without effects. Subjects who miss visits may do so for a reason, and must be drawn whole."""
    is_unequal = np.ptp(model.layout.top_sizes) > 0 and not _has_few_clusters(model)
    wants_cases = is_unequal or model.layout.structure.units[0] >= _MANY_CLUSTERS
    needs_cases = _needs_cases(model)
    if takes_cases and (needs_cases or wants_cases):
        most_failures = _MOST_FAILURES_IF_NEEDED if needs_cases else _MOST_FAILURES
        if _chance_of_failure(_CLUSTER, model) <= most_failures:
            return _CLUSTER
    is_too_few_for_wild = model.has_dependent_rows and _has_few_clusters(model)
    return _WILD if has_exact_likelihood(model) and not is_too_few_for_wild else _PARAMETRIC


def _needs_cases(model: Model) -> bool:
    """Whether, for named clusters, no other scheme would be right."""
    return model.layout.structure.misses_visits or not has_exact_likelihood(model)


def _keeps_to_blocks(model: Model) -> bool:
    """Beside one factor's effects, correlated errors are drawn by donor."""
    return bool(model.dependence) and model.layout.structure.depth == 1 and model.layout.structure.has_effects


def scheme_of_residuals(model: Model) -> Choice:
    """The scheme that draws effects and errors from those of the fit, and so assumes no law."""
    if not _keeps_to_blocks(model):
        return _RESIDUAL
    return _BLOCK if _chance_of_failure(_BLOCK, model) < 1 else _PARAMETRIC


def scheme_for_statistics(model: Model) -> Choice:
    """For a term of `Fit.confint` that depends on more than the parameters."""
    has_residuals = model.layout.structure.has_effects and model.has_likelihood
    return scheme_of_residuals(model) if has_residuals else default_scheme(model)


def _nearly_always_fits(choice: Choice, model: Model) -> bool:
    return _chance_of_failure(choice, model) <= _MOST_FAILURES


def _chance_of_failure(choice: Choice, model: Model) -> float:
    """Of a resample's refit. It is 1 where the scheme is not defined."""
    try:
        return choice.bind(model, ("",)).chance_of_failure(model) if choice.applies(model) else 1
    except SchemeError:
        return 1


def _has_few_clusters(model: Model) -> bool:
    return min(model.layout.structure.units) < ENOUGH_CLUSTERS


# Intervals of a fit.


class Recipe(NamedTuple):
    """A scheme, with the name of the interval that is made from its replicates."""

    scheme: Choice
    interval: str

    def __str__(self) -> str:
        return f"{self.scheme.name} {self.interval}"


def has_exact_likelihood(model: Model) -> bool:
    """Such a model has REML, and its coefficients have Student's t. Any other has neither."""
    return model.has_reml


def has_steady_errors(model: Model) -> bool:
    """Whether a coefficient's standard error hardly moves when a variance is estimated at zero.

    With known variances it then falls to that of the most precise row, which may be a hundredth of the truth.
    """
    return not model.layout.structure.family.knows_variances


def bootstraps_to_hold(diagnosis: Diagnosis) -> Iterator[tuple[Recipe, Annotated[np.ndarray, "terms B"]]]:
    """Each bootstrap interval that `Fit.confint` makes, with the terms and data sets whose intervals must hold it."""
    terms, model = diagnosis.terms, diagnosis.fits.problem.model
    if not model.has_likelihood:
        if model.layout.survey.factors is None:  # replicate weights are in the standard errors already
            yield Recipe(of_survey(model), "percentile"), np.ones((len(terms.names), 1), bool)
        return
    has_coefficient = terms.with_coefficients[:, None]
    is_doubted = diagnosis.normality.doubted
    has_enough_clusters = diagnosis.support.clusters >= ENOUGH_CLUSTERS
    of_residuals = scheme_of_residuals(model)

    if model.layout.structure.has_clusters and not has_steady_errors(model):
        yield Recipe(_CLUSTER, "percentile"), has_enough_clusters & has_coefficient
        yield Recipe(_CLUSTER, "studentized"), has_enough_clusters & is_doubted & ~has_coefficient
    elif model.layout.structure.has_clusters:
        # Whole clusters assume no law and no spread. A coefficient's error can be wrong even if all looks normal,
        # as when a random slope was left out.
        is_hopeless = model.fewest_clusters and _chance_of_failure(_CLUSTER, model) > _MOST_FAILURES_IF_NEEDED
        yield (
            Recipe(_WILD if is_hopeless else _CLUSTER, "studentized"),
            has_enough_clusters & (is_doubted | has_coefficient),
        )
    else:
        # Crossed factors have only residuals to draw, and those can add to normal theory only if it is in doubt.
        robust = FOR_UNEQUAL_SPREAD if FOR_UNEQUAL_SPREAD.applies(model) else of_residuals
        yield Recipe(robust, "studentized"), has_enough_clusters & is_doubted & has_coefficient
        yield Recipe(of_residuals, "studentized"), has_enough_clusters & is_doubted & ~has_coefficient
    if not model.has_dependent_rows:
        # Normal theory takes the rows as independent, so even a poor bootstrap of clusters adds to it.
        robust = _WILD if _WILD.applies(model) else _CLUSTER
        yield Recipe(robust, "studentized"), ~has_enough_clusters & has_coefficient
    # Few clusters give no usable pivot, but the many errors still show their law to the variances.
    yield Recipe(of_residuals, "percentile"), ~has_enough_clusters & is_doubted & ~terms.linear[:, None]


# Tests and means.


def scheme_for_combinations(
    choice: Choice,
    problem: Problem,
    weights: Annotated[np.ndarray, "rows tests"],
    is_default: bool,
    tests_random: bool = False,
) -> Choice:
    """The scheme for some tests or means. `weights` say how much each row of the layout counts in each.

    Where a spread follows those weights, a default gives way, and the user's own choice gets a warning.
    """
    if not (isinstance(choice, Scheme) and weights.size):
        return choice
    model, diagnosis = problem.model, diagnose(problem)
    least_excess = NOTABLE_EXCESS if is_default else LARGE_EXCESS
    pools_effects = choice.draws_effects and not tests_random and _can_keep_own_effects(model)
    remedy: Scheme
    if pools_effects and diagnosis.effects_follow(weights, least_excess):
        whose, remedy = "effects'", _WILD
    elif "one spread" in choice.assumptions and diagnosis.spread_follows(weights, least_excess).any():
        whose, remedy = "errors'", FOR_UNEQUAL_SPREAD
    else:
        return choice
    if is_default and remedy.applies(model):
        return remedy
    way_out = f"Use {remedy.name!r}" if remedy.applies(model) else "Judge by model.confint()"
    warn(
        f"The {whose} spread grows with a column in question, and {choice.name!r} takes it as constant, so a "
        f"p-value or an interval can be far too small. {way_out}.",
        CoverageWarning,
    )
    return choice


def is_for_unequal_effects(choice: Choice, model: Model) -> bool:
    """Whether this is the scheme that others give way to, where the effects' spread follows a term."""
    return choice == _WILD and _can_keep_own_effects(model)


def _can_keep_own_effects(model: Model) -> bool:
    """Whether the outermost clusters have effects, and are enough for the wild scheme, which leaves each its own."""
    return not has_named_clusters(model) and _WILD.applies(model) and model.layout.structure.units[0] >= ENOUGH_CLUSTERS


def scheme_under_dropout(choice: Choice, problem: Problem) -> Choice:
    """For means. Where leaving depends on the last value, a scheme that keeps who left gives way to whole subjects."""
    model = problem.model
    if choice.resamples_cases or not diagnose(problem).has_informative_dropout:
        return choice
    has_enough = model.layout.structure.units[0] >= ENOUGH_CLUSTERS
    return _CLUSTER if has_enough and _nearly_always_fits(_CLUSTER, model) else choice


def default_for_variances(choice: Choice, null: Problem) -> Choice:
    """A default's place in a test of random effects. Its null distribution depends on the laws of the others."""
    if choice == _PARAMETRIC and diagnose(null).normality.doubted[0]:
        return scheme_of_residuals(null.model)
    return choice


def require_null(choice: Choice, problem: Problem, tests_random: bool = False) -> None:
    """Refuse a scheme that cannot draw from the model of a null hypothesis."""

    def can_impose(scheme: Choice) -> bool:
        return not (scheme.resamples_cases or scheme.adjustment or (tests_random and not scheme.draws_effects))

    if not can_impose(choice):
        others = [name for name, scheme in SCHEMES.items() if can_impose(scheme) and scheme.applies(problem.model)]
        about = " about the random effects" if tests_random else ""
        raise SchemeError(
            f"The scheme {choice.name!r} cannot impose a null hypothesis{about}. Use {listing(others, len(others))}."
        )


def default_for_many_responses(model: Model) -> Choice:
    """For a maximum of t statistics, whose far tail no bootstrap of a few clusters gets as nearly right as signs do."""
    structure = model.layout.structure
    if has_named_clusters(model) and _needs_cases(model):
        return default_scheme(model)
    if _SIGNS.applies(model) and structure.units[0] >= _FEWEST_FOR_WILD:
        return _SIGNS if structure.units[0] >= _ENOUGH_FOR_SIGNS else _WILD
    return _PARAMETRIC if _has_few_clusters(model) else _RESIDUAL


# Bands.


def scheme_for_bands(run: Run, with_errors: bool) -> Choice:
    """The run's own scheme if its effects and errors can stand for new ones. `with_errors` is for a new observation."""
    problem, scheme = run.problem, run.scheme
    # A few effects, resampled, are often nearly equal, and a ratio to their spread has wild tails.
    if _has_few_clusters(problem.model) and not (with_errors and diagnose(problem).normality.heavy_errors[0]):
        return _PARAMETRIC
    if not scheme.draws_effects or scheme.adjustment or scheme.assumptions & {"large clusters", "own errors"}:
        default = default_scheme(problem.model, takes_cases=False)
        return default if default.draws_effects else scheme_of_residuals(problem.model)
    return run.choice


def default_for_areas(problem: Problem) -> Choice:
    """That of `small_area`."""
    return _RESIDUAL if diagnose(problem).normality.doubted[0] and not _has_few_clusters(problem.model) else _PARAMETRIC
