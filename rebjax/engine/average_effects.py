"""A variable's effect on the population's mean, by standardisation over the observed rows.

Each row is given one value of the variable and then another, and keeps all else. The two population averages of
`outcomes.py` are each averaged over the rows, and then compared.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats, namespace
from rebjax.common.display import shown
from rebjax.design import Design
from rebjax.design.frames import as_numbers, factorize
from rebjax.design.grid import labelled_columns, read_columns
from rebjax.design.new_rows import encoder_of, new_rows
from rebjax.design.transforms import transform_of
from rebjax.engine.outcomes import AVERAGE, Outcomes, Rows
from rebjax.engine.problem import Problem
from rebjax.engine.ready_made import of_a_fit
from rebjax.engine.replicate import Replicate
from rebjax.errors import InputError, listing, suggestion, warn

_SCALES = ("difference", "ratio", "odds_ratio")
_STEP = 1e-2  # of a slope's central difference, in standard deviations of its variable; float32 needs one so long


@dataclass(frozen=True, eq=False, repr=False)
class AverageEffect:
    """The statistic. The first setting of the variable is the reference."""

    names: tuple[str, ...]
    scale: str
    outcomes: Outcomes
    rows: Rows  # the distinct ones, over all settings
    shares: Annotated[np.ndarray, "settings rows"]  # of each setting's population
    change: float  # between two settings, if the effect is a slope; otherwise 1

    def __repr__(self) -> str:
        return f"average_effect({listing(self.names, 3)})"

    @property
    def meaning(self) -> str:
        measure = _measure(self.scale, self.change).replace("_", " ")
        return f"the population-averaged {measure}, standardised over the observed rows"

    @property
    def bounds(self) -> tuple[float, float]:
        if self.scale != "difference":
            return 0, np.inf
        return (-1, 1) if self.outcomes.bounds == (0, 1) and self.change == 1 else (-np.inf, np.inf)

    @property
    def cost(self) -> int:
        return len(self.rows.X) * self.outcomes.cost

    def __call__(self, r: Any) -> Any:
        if not isinstance(r, Replicate):
            values = of_a_fit(self, r)
            return float(values.iloc[0]) if len(values) == 1 else values
        if r._parameters.names != self.outcomes.parameters.names:
            raise InputError("This statistic was made for a model with other parameters.")
        means = self.shares @ self.outcomes(self.rows, r._state.params).T  # settings by outcomes
        compared = self._on_scale(means)
        effects = ((compared[1:] - compared[0]) / self.change).ravel()
        effects = effects if self.scale == "difference" else namespace(effects).exp(effects)
        return r._named(self.names, effects)

    def _on_scale(self, means: Floats) -> Floats:
        if self.scale == "difference":
            return means
        xp = namespace(means)
        return xp.log(means) if self.scale == "ratio" else xp.log(means) - xp.log1p(-means)


def average_effect_of(problem: Problem, variable: Any, scale: Any) -> AverageEffect:
    design = problem.design
    if scale not in _SCALES:
        raise InputError(f"Unknown scale {scale!r}. {suggestion(str(scale), _SCALES)}")
    if encoder_of(design, "for an average effect") is None or design.source is None:
        raise InputError("fit_arrays knows no variables; fit the model with rebjax.fit for an average effect.")
    available = read_columns(design)
    if not isinstance(variable, str) or variable not in available:
        raise InputError(f"No term of the model reads a column {variable!r}. {suggestion(str(variable), available)}")
    outcomes = _outcomes(design, scale)

    frame = design.source.rows
    settings, names, change = _settings(frame[variable], variable in labelled_columns(design))
    changed = pd.concat([frame.assign(**{variable: setting}) for setting in settings], ignore_index=True)
    rows = Rows.of_new(new_rows(design, changed, random=True, named=False, with_D=True))
    assert rows.D is not None
    columns = np.column_stack([rows.X, rows.offset, rows.D, *rows.Z])
    _, distinct, which = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    sizes = design.family.n_trials(design.trials) * design.shares  # each trial counts as a row
    shares = [np.bincount(own, sizes / sizes.sum(), len(distinct)) for own in which.reshape(len(settings), -1)]

    kind = _measure(scale, change)
    categories = [f", {category}" for category in outcomes.categories] or [""]
    names = [f"{kind}[{name}{category}]" for name in names for category in categories]
    return AverageEffect(
        tuple(names), scale, outcomes.suited_to(rows, problem.params), rows.chosen(distinct), np.array(shares), change
    )


def _measure(scale: str, change: float) -> str:
    """What the effect is called. A difference over a small change is a slope."""
    return "slope" if change != 1 and scale == "difference" else scale


def _outcomes(design: Design, scale: str) -> Outcomes:
    transform = transform_of(design)
    can_undo = transform is not None and transform.average is not None
    if design.is_transformed and not can_undo:
        warn(f"The mean cannot be taken back from {design.response}, so the effect is on that scale.")
    outcomes = Outcomes.of(design, AVERAGE, "response" if can_undo or not design.is_transformed else None)
    if scale == "odds_ratio" and outcomes.bounds != (0, 1):
        raise InputError(
            f"An odds ratio needs a mean between 0 and 1, which {design.response!r} lacks. Use scale='ratio'."
        )
    return outcomes


def _settings(column: pd.Series, is_labelled: bool) -> tuple[list[pd.Series], list[str], float]:
    """The values that the rows are given, a name for each but the first, and the change between them for a slope."""
    codes, levels = factorize(column)
    if is_labelled or len(levels) <= 2:
        examples = (column.iloc[np.full(len(column), (codes == k).argmax())] for k in range(len(levels)))
        names = [f"{column.name}: {shown(level)} vs {shown(levels[0])}" for level in levels[1:]]
        return [example.set_axis(column.index) for example in examples], names, 1.0
    if column.dtype.kind in "mM" or (numbers := as_numbers(column)) is None:
        raise InputError(f"A slope in {column.name!r} needs plain numbers. Make it a column of days or years.")
    # No row is moved beyond the variable's range, where a term such as log(x) or a spline may have no value.
    step = _STEP * numbers.std()
    lower = (numbers - step / 2).clip(numbers.min(), numbers.max() - step)
    return [lower, (lower + step).clip(upper=numbers.max())], [str(column.name)], float(step)
