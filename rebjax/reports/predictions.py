"""A fit's predictions, without bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.new_rows import new_rows
from rebjax.engine.outcomes import AVERAGE, Rows, effects_wanted, outcomes_to_predict
from rebjax.engine.problem import Problem
from rebjax.errors import warn


def predictions(problem: Problem, new_data: Any, random: Any, scale: str) -> pd.Series | pd.DataFrame:
    """A value for each row, or a column for each category."""
    design, random = problem.design, effects_wanted(random)
    outcomes = outcomes_to_predict(design, random, scale)
    is_latent = scale == "link" and not outcomes.averaged
    if new_data is None:
        rows, labels, is_complete = Rows.of_design(design), design.index, np.ones(len(design.y), bool)
        predictor = problem.conditional if random is True else problem.marginal
    else:
        with_effects = random is True or outcomes.averaged
        new = new_rows(design, new_data, with_effects, random != AVERAGE, outcomes.needs_submodels and not is_latent)
        for group, (_, codes) in zip(design.groups, new.random):
            if random is True and (codes < 0).any():
                warn(f"{(codes < 0).sum()} row(s) are in new clusters of {group!r}; their effects are zero.")
        rows, labels, is_complete, predictor = Rows.of_new(new), new.labels, new.complete, problem.predictor(new)

    outcomes = outcomes.suited_to(rows, problem.params)
    values = predictor[None] if is_latent else np.asarray(outcomes(rows, problem.params, predictor))
    if scale == "link" and outcomes.averaged:
        values = outcomes.link.predictor(values)
    table = np.full((len(labels), len(values)), np.nan)
    table[is_complete] = values.T
    if len(values) == 1:
        return pd.Series(table[:, 0], labels, name="predicted")
    return pd.DataFrame(table, labels, pd.Index(outcomes.categories, name=design.response))
