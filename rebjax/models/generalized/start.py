"""Where the first search starts, and in what units it moves. It is NumPy, for the host.

A rough fit without random effects sets the origin and the units of the linear predictor. It is Newton's method
for a generalised linear model, with the rows' scores s and working weights W:

    gamma <- gamma + (X' W X)^-1 X' s.

The working model at that fit, with effects of a typical size, then sets the units of the coefficients.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.design import Design
from rebjax.families.parts import Values
from rebjax.models.generalized.incidence import incidence_of
from rebjax.models.generalized.likelihood import FREE_STANDARD_ERROR, Likelihood
from rebjax.models.generalized.working import Working
from rebjax.models.layout import Layout
from rebjax.models.starts import Free
from rebjax.numerics.matrices import symmetric_root

_MOST_STEPS = 12  # the fit need only be rough, and that of separated data would never end
_TOLERANCE = 0.05  # a step in the linear predictor that is small enough to stop at
_LONGEST_FULL_STEP = 0.5  # in the linear predictor; a longer one may overshoot, and is cut to about its logarithm
_WEIGHT_RIDGE = 1e-3  # the share of the mean weight that each row gains, which keeps separated data finite
_LEAST_WEIGHT = 1e-12  # which each row gains too, in case all weights vanish
_TYPICAL_WEIGHT_RANGE = 1e-4, 1e12  # keeps the units of the linear predictor finite
_TYPICAL_EFFECT = 0.5  # a standard deviation on the link's scale
_ROWS_PER_INFORMATION = 8  # roughly, on a threshold or a coefficient of a submodel
_INFORMATION_RIDGE = 1e-4  # times the least diagonal entry, so that nearly separated data leave it invertible


def first_guess(design: Design, Q: Annotated[np.ndarray, "rows p"]) -> tuple[Annotated[np.ndarray, "p"], float]:
    """Fit the model roughly, without its random effects.

    It gives the coefficients of the orthonormal `Q`, and the standard deviation of a typical row's working response.
    """
    family = design.family
    y = design.counts
    gamma = Q.T @ np.full(len(y), family.starting_level(y, design.trials, design.offset))
    for _ in range(_MOST_STEPS):
        eta = design.offset + Q @ gamma
        derivatives = family.starting_derivatives(eta, y, design.trials)
        score, working_weight = derivatives.score, derivatives.positive_weight
        ridged_weight = working_weight + _WEIGHT_RIDGE * working_weight.mean() + _LEAST_WEIGHT
        step = np.linalg.solve((Q.T * ridged_weight) @ Q, Q.T @ score)
        size = np.abs(Q @ step).max()
        damping = np.log1p(size) / size if size > _LONGEST_FULL_STEP else 1
        gamma = gamma + step * damping
        if size < _TOLERANCE:
            break
    typical_weight = np.clip(family.typical_weight(eta, y, design.trials), *_TYPICAL_WEIGHT_RANGE)
    return gamma, float(typical_weight**-0.5)


def prepare_search(layout: Layout, y: Annotated[Floats, "rows 1"]) -> tuple[Likelihood, Free]:
    """Set up the likelihood and the start of its free parameters. The layout's offset holds `first_guess`."""
    p = layout.x.shape[1]
    offset, trials, _ = map(np.asarray, layout.counted)
    incidence = incidence_of(layout, layout.z * layout.counted.scale) if layout.structure.crossed else None
    unscaled = Likelihood(layout, incidence, free_to_gamma=np.eye(p))
    own = layout.structure.own
    is_real = np.asarray(layout.mask) > 0
    guess = unscaled.family.starting_own(offset[is_real], np.asarray(y)[is_real, 0], trials[is_real])
    natural = own.start(guess, np.asarray(layout.d)[is_real])[:, None]
    root = _root_of_coefficient_covariance(unscaled, y, own.reported(natural))

    # The inverse Hessian is that of a deviance, which is twice a log-likelihood.
    variances = np.full(p + len(own), FREE_STANDARD_ERROR**2)
    if len(own) > own.is_root.sum():
        variances[p:] = min(FREE_STANDARD_ERROR**2, _ROWS_PER_INFORMATION / is_real.sum())

    def inside(free: np.ndarray) -> np.ndarray:
        return np.vstack([free[:p], unscaled.inside(free[p:], y)])

    start = np.append(np.zeros(p), own.to_free(natural))
    free = Free(start, variances / 2, n_roots=int(own.is_root.sum()), inside=inside if len(own) else None)
    return unscaled._replace(free_to_gamma=root / FREE_STANDARD_ERROR), free


def _root_of_coefficient_covariance(
    likelihood: Likelihood, y: Annotated[Floats, "rows 1"], extras: Values
) -> Annotated[np.ndarray, "p p"]:
    """The symmetric root of (X' V^-1 X)^-1, in the working model at gamma = 0 with effects of a typical size."""
    layout = likelihood.layout
    p = layout.x.shape[1]
    factors = [
        np.eye(sum(block_sizes))[..., None] * _TYPICAL_EFFECT / layout.counted.scale
        for block_sizes in layout.structure.blocks
    ]
    with np.errstate(all="ignore"):
        conditional = likelihood.at(y, np.zeros((p, 1)), factors, extras)
        information = Working.of(likelihood, conditional).information()
    ridge = _INFORMATION_RIDGE * np.eye(p) * information.diagonal().min(initial=1)
    return symmetric_root(np.linalg.inv(information + ridge))
