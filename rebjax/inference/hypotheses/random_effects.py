"""A bootstrap likelihood-ratio test of each random effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.common.display import Table, replicates_used
from rebjax.design import Design
from rebjax.design.grouping import arranged
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.errors import among
from rebjax.inference.hypotheses.comparison import compared
from rebjax.runtime.settings import Settings


def variance_tests(
    full: Problem,
    choice: schemes.Choice,
    count: int,
    seed: int,
    settings: Settings,
    terms: Sequence[str] | None,
    is_default: bool,
) -> pd.DataFrame:
    parameters, rows = full.parameters, {}
    entries = zip(parameters.names[parameters.n_fixed :], parameters.entries)
    effects = {name: (level, row) for name, (level, row, column) in entries if row == column}
    for name in among(terms, tuple(effects), "terms", "variance of a random effect"):
        null = prepare(_without(full.design, *effects[name]), full.layout.structure.reml)
        found = compared(null, full, (False, True), choice, count, seed, settings, is_default)
        rows[name] = found.statistic, found.p_value, found.scheme, found.n_used
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["statistic", "p_value", "scheme", "n_used"])
    table.attrs.update(seed=seed)
    criterion = "REML" if full.layout.structure.reml else "ML"
    return Table.of(
        table, f"{criterion} likelihood-ratio tests: {replicates_used(table['n_used'], count)}, seed {seed}"
    )


def _without(design: Design, k: int, effect: int) -> Design:
    """The design without one random effect, and so without its covariances.

    A level that loses its only effect goes too, unless the model needs its clusters. Its variance is then held at zero.
    """
    level, others = design.levels[k], [*design.levels[:k], *design.levels[k + 1 :]]
    if len(level.columns) > 1:
        sizes = (size - (span.start <= effect < span.stop) for size, span in zip(level.blocks, level.spans))
        columns = level.columns[:effect] + level.columns[effect + 1 :]
        smaller = replace(level, Z=np.delete(level.Z, effect, 1), columns=columns, blocks=tuple(filter(None, sizes)))
        return replace(design, levels=arranged([*others, smaller]))
    holds_the_series = design.has_series and level is design.levels[-1]
    if holds_the_series or not others:
        return replace(design, without_effects=True)
    return replace(design, levels=arranged(others))
