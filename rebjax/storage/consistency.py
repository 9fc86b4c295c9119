"""Whether the parts of a saved bootstrap, each well formed, belong together."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from rebjax.archives.archive import Arrays
from rebjax.archives.npz import require
from rebjax.design import Design, Level
from rebjax.design.basis import independent_columns
from rebjax.design.build import require_model_for_survey
from rebjax.design.identification import confounded_groups
from rebjax.design.series import require_series
from rebjax.design.weights import require_comparable
from rebjax.engine.problem import Problem
from rebjax.errors import warn
from rebjax.families.ordinal import MOST_CATEGORIES
from rebjax.inference.runs.replicated import Replicated
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.runtime.resources import require_memory

# Gaps between the saved fit and a new one; see `check_estimates`.
_SAME_OPTIMUM, _NEGLIGIBLE, _ANOTHER_OPTIMUM = 1e-3, 0.02, 0.6


def check_design(design: Design, is_crossed: bool) -> None:
    """Require what `fit` guarantees, and the solvers therefore take on trust."""
    n_rows, n_fixed = design.X.shape
    require(
        n_rows >= n_fixed + 2 - design.family.knows_variances,
        f"its {n_rows} rows are too few for {n_fixed} fixed effects",
    )
    require(len(set(design.columns)) == n_fixed, "two fixed effects have the same name")
    require(len(set(design.groups)) == len(design.groups), "two grouping factors have the same name")
    for level in design.levels:
        _check_level(level)
    require(design.is_crossed or not is_crossed, "its grouping factors are not crossed, as its header says")
    for outer, inner in () if is_crossed else pairwise(design.levels):
        parents = inner.parents_in(outer)
        is_nested = parents is not None and (np.diff(parents) >= 0).all()
        require(is_nested, f"the units of {inner.name!r} are not nested, in order, in those of {outer.name!r}")
    require(design.weights is not None or not design.family.knows_variances, "its known variances have no 'weights'")
    if design.weights is not None:
        require(design.weights.all(), "a row has a weight of zero")
        require_comparable(design.weights, design.index)
    _check_errors(design)
    if design.levels[-1].is_of_rows:
        require(
            "Residual" not in confounded_groups(design), f"{design.groups[-1]!r} has {n_rows} units in {n_rows} rows"
        )
    require(
        len(independent_columns(design.X_with_constant)) == design.X_with_constant.shape[1],
        "the columns of 'X' are collinear",
    )
    _require_room(design)


def check_survey(design: Design) -> None:
    if (survey := design.survey) is None:
        return
    require_model_for_survey(design)
    for weights in (survey.row_weights, survey.cluster_weights[design.levels[0].codes]):
        require(weights.all(), "a survey weight is zero")
        require_comparable(weights, design.index)
    require(
        np.array_equal(np.unique(survey.psu), np.arange(len(survey.stratum))), "its sampling units are not numbered"
    )
    is_in_order = survey.stratum[0] == 0 and np.isin(np.diff(survey.stratum), (0, 1)).all()
    require(is_in_order and survey.dof > 0, "its strata are not in order, or none has two sampling units")
    require((survey.factors is None) == (survey.scales is None), "its replicate weights lack factors or scales")


def _check_errors(design: Design) -> None:
    has_all_effects = all(level.columns for level in design.levels)
    require(has_all_effects or not design.is_crossed, "one of its crossed factors has no effects")
    require(design.correlation.counts_visits == (design.visits is not None), "its 'visits' do not suit its correlation")
    for name, codes, labels in (("visits", design.sequence, design.visits), ("by", design.by_codes, design.by_labels)):
        if codes is not None and labels is not None:
            is_numbered = np.array_equal(np.unique(codes), np.arange(len(labels)))
            require(is_numbered and labels.is_unique, f"the codes of its {name} do not number their labels")
    if design.has_series:
        require_series(design)
    for submodel in design.submodels:
        require(not submodel.lost_columns(), f"the columns of its {submodel.argument} are collinear")


def check_categories(design: Design, learnt: dict[str, tuple[Any, ...]]) -> None:
    """Those that an ordinal family has learnt are the response's values, with a label for each or for none."""
    if learnt:
        values, labels = learnt["values"], learnt["labels"]
        require(values == tuple(np.unique(design.y)), "its categories are not the values of its response")
        require(2 <= len(values) <= MOST_CATEGORIES, f"it has {len(values):,} categories")
        require(
            len(set(labels)) == len(labels) and len(labels) in (0, len(values)), "its categories lack distinct labels"
        )


def _check_level(level: Level) -> None:
    name, count = repr(level.name), len(level.labels)
    require(2 <= count <= len(level.codes), f"{name} has {count} units in {len(level.codes)} rows")
    require(level.codes.max() < count, f"the codes of {name} go beyond its {count} labels")
    require(np.bincount(level.codes, minlength=count).all(), f"a unit of {name} has no rows")
    if level.labels.dtype.kind != "O":  # distinct labels, such as 1 and "1", can be the same once they are text
        require(level.labels.is_unique and not level.labels.hasnans, f"{name} has repeated or missing labels")
    for span in level.spans:
        Z = level.Z[:, span]
        require(len(independent_columns(Z)) == Z.shape[1], f"the random effects of {name} are collinear or zero")


def _require_room(design: Design) -> None:
    """The general solver tries two starts for each variance parameter at once."""
    sizes = [size for level in design.levels for size in level.blocks]
    k, q = len(design.parameters.entries), sum(sizes)
    per_start = k * k + len(design.levels[-1].labels) * q * (q + design.X.shape[1] + 1)
    require_memory(8 * 2 * k * per_start, "Fitting its model", "Load it on a larger machine.")


def check_shapes(design: Design, header: dict[str, Any], arrays: Arrays) -> None:
    """There is a column for each parameter, and for each value of the functions."""
    n_raw = len(design.parameters) + (len(header["statistic"]["columns"]) if header["statistic"] else 0)
    n_columns = n_raw + sum(len(function["columns"]) for function in header["derived"])
    for name, values in arrays.items():
        is_right = {"observed": len(values) == n_columns, "replicates": values.shape[-1] == n_raw}.get(name, True)
        if name.startswith("evidence_"):  # each covers the columns that there were when it was computed
            is_right = n_raw <= len(values) <= n_columns
        require(is_right, f"{name!r} has the shape {values.shape}, for {n_columns} columns")


def check_observed(design: Design, observed: np.ndarray) -> None:
    lower, upper = design.parameters.bounds
    is_valid = np.isfinite(observed).all() and ((lower <= observed) & (observed <= upper)).all()
    require(is_valid, "'observed' has an impossible estimate")


def check_results(design: Design, arrays: Arrays) -> None:
    """Parameters are in their ranges, and exactly the failed replicates are NaN."""
    lower, upper = design.parameters.bounds
    check_observed(design, arrays["observed"][: len(lower)])
    replicates = arrays["replicates"][:, : len(lower)]
    require(not ((replicates < lower).any() or (replicates > upper).any()), "'replicates' has an impossible value")
    failed = arrays["status"] >= NOT_CONVERGED
    require((np.isfinite(replicates).all(axis=1) | failed).all(), "a replicate is not finite, though its refit worked")
    for name, values in arrays.items():
        if name == "replicates" or name.startswith("derived"):
            require(np.isnan(values[failed]).all(), f"{name!r} has values for a refit that failed")


def check_evidence(cache: Arrays, is_adjusted: bool) -> None:
    found = cache.keys() & {"se", "replicate_se", "unadjusted"}
    needed = {"se", "replicate_se", "unadjusted"} if is_adjusted else {"se", "replicate_se"}
    steps = cache.keys() & {"step", "replicate_step"}  # version 1 has none
    is_whole = (not found and not steps) or (found == needed and len(steps) != 1)
    require(is_whole, "its standard errors are incomplete, or from another scheme")


def check_columns(loaded: Replicated) -> None:
    """Names are distinct, and a function that is restored by name gives the value that was saved for it."""
    require(len(set(loaded.columns)) == len(loaded.columns), "two columns have the same name")
    variances, rounding = _variance_by_source(loaded.run.problem, loaded.params)
    is_reproducible = rounding < _SAME_OPTIMUM * variances[-1]  # not with a random slope on a timestamp
    for function in loaded.functions:
        if function.ready_made and is_reproducible:
            values = function.on_params(loaded.run.problem, loaded.params[None])[0]
            is_same = np.allclose(values, function.observed, rtol=_SAME_OPTIMUM, atol=1e-6, equal_nan=True)
            require(is_same, f"its {function.columns[0]!r} is not the {function.ready_made} of its estimates")


def check_estimates(problem: Problem, saved: np.ndarray) -> None:
    """The saved estimates must describe the saved data, as its new fit does.

    A single random intercept has one answer. Other likelihoods can be flat or have several maxima, and
    another release may stop at another point. So fits are compared by what the data do determine: the
    means, in standard deviations of a row, and that row's variance.
    """
    design, fresh, n_fixed = problem.design, problem.params, problem.parameters.n_fixed
    (old, rounding), (new, _) = _variance_by_source(problem, saved), _variance_by_source(problem, fresh)
    total = max(old.sum(), new.sum(), rounding)
    is_finite = ~problem.is_infinite[:n_fixed]  # a search stops anywhere on its way to infinity
    shift = np.abs((design.X - design.centre) @ (is_finite * (saved - fresh)[:n_fixed])).mean()
    shift -= 1e-13 * np.abs(fresh[:n_fixed]) @ np.sqrt(np.einsum("ij,ij->j", design.X, design.X) / len(design.X))
    overall = np.max([shift / np.sqrt(total), (abs(old.sum() - new.sum()) - rounding) / total])
    gaps = np.abs(problem.units.to_linear(saved) - problem.units.to_linear(fresh))
    serial = gaps[np.isfinite(problem.parameters.bounds).all(axis=0)].max(initial=0)  # of the correlations
    detailed = np.max([overall, (np.abs(old - new).max() - rounding) / total, serial])
    belongs = detailed <= _SAME_OPTIMUM if design.has_one_ratio else overall <= _ANOTHER_OPTIMUM
    require(belongs, "its estimates do not belong to its data")
    if detailed > _NEGLIGIBLE:
        warn(
            "The saved estimates differ from a new fit of the saved data. The replicates are as they were saved, "
            "but model, extend and any further refits use the new fit. Run the bootstrap again."
        )


def _variance_by_source(problem: Problem, params: np.ndarray) -> tuple[np.ndarray, float]:
    """A row's mean variance from each level and from the residual, and what an uncentred slope loses to rounding."""
    terms = [
        level.mean_products * problem.parameters.covariance(params, k) for k, level in enumerate(problem.design.levels)
    ]
    position = problem.parameters.roles.residual
    residual = problem.units.scale**2
    if position is not None:
        residual = (
            params[position]
            / problem.design.mean_weight
            * problem.parameters.variance_ratios(problem.design.D, params).mean()
        )
    return np.array([*(term.sum() for term in terms), residual]), 1e-13 * sum(np.abs(term).sum() for term in terms)
