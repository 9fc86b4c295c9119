"""From a linear predictor to what a user asks about: a mean, or the chance of each category.

A *population average* integrates the random effects out. All of them together add a normal variable to a row's
predictor, whose variance is v = z' G z summed over the grouping factors. So with h the outcome in one cluster,

    average = E h(eta + sqrt(v) Z)

for a standard normal Z (Zeger, Liang and Albert 1988). Under a log link that is exp(eta + v / 2).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.defaults import Unstated
from rebjax.design import Design
from rebjax.design.encoder import NewRows
from rebjax.design.parameters import Parameters
from rebjax.design.transforms import Transform, required_transform, transform_of
from rebjax.errors import InputError, flag, warn
from rebjax.families.links import LINKS, Link

AVERAGE = "average"

# Z is integrated by the trapezoidal rule. Gauss and Hermite's would need far more nodes for a logit of large variance.
_REACH = 6.5  # of the nodes to each side, beyond the one at which a mean that grows exponentially peaks
_WIDEST_SPACING, _CLOSEST_SPACING = 0.75, 0.2
_SPACING_IN_PREDICTOR = 0.5  # which leaves an error near 1e-8 under the cloglog link, and less under the others

Params = Annotated[Floats, "parameters ..."]
"""In the user's units: one vector, or a batch."""


def effects_wanted(random: Any) -> bool | str:
    """Check the argument `random`."""
    if isinstance(random, str) and random.lower() == AVERAGE:
        return AVERAGE
    meaning = (
        "True is for each row's own cluster, False for one whose effects are zero, and 'average' for the population."
    )
    return flag(random, "random", meaning)


class Rows(NamedTuple):
    """What the outcomes of some rows depend on, apart from the parameters and any cluster's own effects."""

    X: Annotated[Floats, "rows p"]
    offset: Annotated[Floats, "rows"]
    D: Annotated[Floats, "rows r"] | None  # it may be left out unless `Outcomes.needs_submodels`
    Z: Sequence[Annotated[Floats, "rows q"]]  # for each level; likewise, unless the outcomes are averaged

    @classmethod
    def of_design(cls, design: Design) -> Rows:
        return cls(design.X, design.offset, design.D, tuple(level.Z for level in design.levels))

    @classmethod
    def of_new(cls, rows: NewRows) -> Rows:
        return cls(rows.X, rows.offset, rows.D, tuple(Z for Z, _ in rows.random))

    def chosen(self, which: np.ndarray | slice) -> Rows:
        return Rows(
            self.X[which],
            self.offset[which],
            None if self.D is None else self.D[which],
            tuple(Z[which] for Z in self.Z),
        )

    def predictor(self, params: Params) -> Annotated[Floats, "rows ..."]:
        return ((self.X @ params[: self.X.shape[1]]).T + self.offset).T


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Those of one model on the response's scale, in a given cluster or `averaged` over all."""

    parameters: Parameters
    transform: Transform | None = None  # that is undone
    averaged: bool = False
    largest_sd: float = 2.0  # of the effects in any row, roughly; it sets the nodes
    error_share: float = 1.0  # the fitted rows' mean error variance, over that of a row whose weight is 1

    @classmethod
    def of(cls, design: Design, random: bool | str = False, undoing: str | None = None) -> Outcomes:
        """`undoing` is the user's scale, if that asks for a Gaussian response's transform to be undone."""
        transform = None if undoing is None else required_transform(design, undoing)
        averaged = random == AVERAGE and (transform is not None or design.family.link != "identity")
        if averaged and transform and transform.average is None:
            raise InputError(
                f"If {design.response} is normal, {transform.column} has no mean. Leave random at False, for medians."
            )
        return cls(design.parameters, transform, averaged, error_share=float(np.mean(1 / design.trials)))

    def suited_to(self, rows: Rows, params: np.ndarray) -> Outcomes:
        """With no more nodes than these rows need, near these parameters."""
        if not (self.averaged and len(rows.X)):
            return self
        return replace(self, largest_sd=float(np.sqrt(np.max(effect_variances(self.parameters, rows.Z, params)))))

    @property
    def nodes(self) -> np.ndarray:
        if not self.averaged:
            return np.zeros(1)
        spacing = np.clip(_SPACING_IN_PREDICTOR / max(self.largest_sd, 1e-3), _CLOSEST_SPACING, _WIDEST_SPACING)
        count = int(np.ceil((_REACH + self.largest_sd * (self.bounds[1] == np.inf)) / spacing))
        return spacing * np.arange(-count, count + 1)

    @property
    def cost(self) -> int:
        """Roughly how many values one row takes."""
        return len(self.nodes) * max(len(self.categories), 1)

    @property
    def categories(self) -> tuple[Any, ...]:
        return self.parameters.family.categories

    @property
    def link(self) -> Link:
        """To a scale on which an outcome has no bounds, and is about linear in the parameters."""
        if self.transform:
            return self.transform.link
        return LINKS["logit" if self.categories else self.parameters.family.link]

    @property
    def bounds(self) -> tuple[float, float]:
        return self.transform.link.bounds if self.transform else self.parameters.family.bounds

    @property
    def follows_predictor(self) -> bool:
        """Whether there is one outcome, which is `of_predictor`, whatever the other parameters are."""
        return self.parameters.family.has_plain_mean and not self.averaged

    @property
    def needs_submodels(self) -> bool:
        return not self.parameters.family.has_plain_mean or (self.averaged and self.transform is not None)

    def of_predictor(self, predictor: Floats) -> Floats:
        return self.transform.link.mean(predictor) if self.transform else self.parameters.family.mean(predictor)

    def __call__(
        self, rows: Rows, params: Params, predictor: Floats | None = None
    ) -> Annotated[Floats, "outcomes rows ..."]:
        """`predictor` is by default that of the coefficients alone."""
        predictor = rows.predictor(params) if predictor is None else predictor
        xp, family = namespace(predictor, params), self.parameters.family
        if self.follows_predictor:
            return self.of_predictor(predictor)[None]
        own = self.parameters.own_by_row(rows.D, params) if self.needs_submodels and rows.D is not None else ()
        if not self.averaged:
            return xp.stack(family.outcomes(predictor, own))

        variance = effect_variances(self.parameters, rows.Z, params) + 0 * predictor
        if self.transform and self.transform.average:
            of_errors = self.error_share * own[0] if own else 0  # sampling errors are no part of the population
            return self.transform.average(predictor, variance + of_errors)[None]
        if family.link == "log" and family.has_plain_mean:
            return xp.exp(predictor + variance / 2).clip(max=family.bounds[1])[None]
        nodes = self.nodes.astype(predictor.dtype)
        weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
        sd = xp.sqrt(variance.clip(min=0) + 1e3 * xp.finfo(predictor.dtype).eps)  # so that zero has a derivative too
        at_nodes = family.outcomes(predictor + nodes.reshape(-1, *[1] * sd.ndim) * sd, own)
        return xp.stack([xp.tensordot(weights, values, 1) for values in at_nodes])


def effect_variances(
    parameters: Parameters, Z: Sequence[Floats], params: Params
) -> Annotated[Floats, "rows ..."] | float:
    """v, for each row."""
    total: Floats | float = 0.0
    for level, z in enumerate(Z):
        products = (z[:, :, None] * z[:, None]).reshape(len(z), z.shape[1] ** 2)
        total = total + products @ parameters.covariance(params, level).reshape(z.shape[1] ** 2, *params.shape[1:])
    return total


def outcomes_to_predict(design: Design, random: bool | str, scale: Any) -> Outcomes:
    """For a prediction. There "response" is the scale of `Fit.y`, and only "original" undoes a transform."""
    if scale not in ("response", "link", "original"):
        raise InputError(f"scale must be 'response' or 'link', or 'original' to undo a transform, not {scale!r}.")
    if scale == "response" and not isinstance(scale, Unstated) and (transform := transform_of(design)):
        warn(f"These predictions are of {design.response}. For those of {transform.column}, pass scale='original'.")
    return Outcomes.of(design, random, scale if scale == "original" else None)
