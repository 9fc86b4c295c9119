"""From a design to a `Problem`, on the host: standardise it, lay out its rows, plan its refits, and fit it once."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.design import Design, Level
from rebjax.design.basis import orthonormalise
from rebjax.engine.problem import Problem
from rebjax.engine.units import Units
from rebjax.errors import DataError, InputError
from rebjax.models import class_for
from rebjax.models.arrangement import lay_out
from rebjax.models.estimates import OK
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.runtime.progress import waiting
from rebjax.schemes import Fitted

_WHOLE = 1 - 1e-10  # the share of a column's squares that counts as all of them


def prepare(design: Design, reml: bool) -> Problem:
    """Plan and fit a design. A model class that has no REML ignores `reml`."""
    if not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml must be True or False, not {reml!r}.")
    _require_distinct_names(design)
    model_class = class_for(design)
    basis = orthonormalise(design.X - design.centre, design.roots)
    standard = model_class.standardise(design, basis, bool(reml))
    effect_transforms = [_effect_transform(level, design.roots) for level in design.levels]
    layout, position = lay_out(design, basis.Q, effect_transforms, standard.reml, standard.counted)
    _require_effects_beyond_coefficients(design, layout, position)

    response = np.zeros((len(layout.mask), 1))
    response[position, 0] = standard.response
    with waiting("fitting the model"):
        model, estimate = model_class.fit(design, layout, Sample(response))
    model_class.require_maximum(design, int(estimate.status[0]))
    runaways = model.runaways(design, Sample(response), estimate)
    status = estimate.status if runaways.names else estimate.status.clip(min=OK)

    # From here on, everything is measured from the fitted X beta.
    beta = standard.beta + standard.scale * basis.transform @ estimate.gamma[:, 0]
    residuals = response - layout.x @ model.origin(estimate)
    model = model.moved(estimate.gamma)
    if standard.counted is None:
        origin = marginal = design.y - standard.row_scales * residuals[position, 0]
    else:
        origin = np.zeros(len(position))
        marginal = np.asarray(model.layout.counted.offset)[position] + design.centre @ beta
    return Problem(
        design=design,
        model=model,
        position=position,
        units=Units.of(design, beta, basis.transform, effect_transforms, standard.scale),
        fitted=Fitted(residuals, estimate._replace(gamma=0 * estimate.gamma, status=status)),
        marginal=marginal,
        origin=origin,
        row_scales=standard.row_scales,
        mean_scales=standard.mean_scales,
        deviance_shift=standard.deviance_shift,
        deviance_scale=standard.deviance_scale,
        runaways=runaways,
    )


def prepare_pilot(design: Design, reml: bool) -> Problem:
    """The same for a made-up response, which is of no use as a start if it is separated."""
    problem = prepare(design, reml)
    if problem.is_infinite[: problem.parameters.n_fixed].any():
        raise DataError(problem.runaways.cautions[0])
    return problem


def by_reml(problem: Problem) -> Problem:
    """The same design fitted by REML, if its model class has that."""
    if problem.layout.structure.reml or not problem.model.has_reml:
        return problem
    return problem.remembered(_refitted_by_reml)


def _refitted_by_reml(problem: Problem) -> Problem:
    return prepare(problem.design, reml=True)


def _effect_transform(level: Level, roots: np.ndarray | None) -> Annotated[np.ndarray, "q q"]:
    """Z times this has orthogonal columns of unit mean square within each block, whatever a slope's origin."""
    transform = np.eye(level.Z.shape[1])
    for span in level.spans:
        if not (level.Z[:, span] == 1).all():
            transform[span, span] = orthonormalise(level.Z[:, span], roots).transform * np.sqrt(len(level.Z))
    return transform


def _require_distinct_names(design: Design) -> None:
    names = design.parameters.names
    if len(set(names)) < len(names):
        name = next(name for name in names if names.count(name) > 1)
        raise DataError(f"The column {name!r} has the name of a variance parameter; rename it.")


def _require_effects_beyond_coefficients(design: Design, layout: Layout, position: np.ndarray) -> None:
    """Refuse a random effect that the fixed effects already contain for every unit."""
    for k, level in enumerate(design.levels):
        if len(level.labels) > design.X.shape[1]:
            continue
        codes = np.zeros(len(layout.mask), int)
        codes[position] = level.codes
        for name, z in zip(level.columns, layout.z[:, layout.structure.columns(k)].T):
            by_unit = z[:, None] * (codes[:, None] == np.arange(len(level.labels)))
            if ((layout.x.T @ by_unit) ** 2).sum() > _WHOLE * (z**2).sum():
                raise DataError(
                    f"The fixed effects already give each cluster of {level.name!r} its own {name}, so no "
                    "variance is left to estimate. Drop it from the fixed or from the random part."
                )
