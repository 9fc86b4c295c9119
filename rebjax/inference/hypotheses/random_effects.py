"""Bootstrap likelihood-ratio tests of each random effect, of a correlation, a dispersion and a zero inflation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.common.display import Table, replicates_used
from rebjax.design import Design
from rebjax.design.grouping import arranged
from rebjax.design.levels import Level
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, among
from rebjax.inference.hypotheses.comparison import compared
from rebjax.inference.hypotheses.nesting import Differences
from rebjax.runtime.settings import Settings
from rebjax.structures import INDEPENDENT


def variance_tests(
    full: Problem,
    choice: schemes.Choice,
    count: int,
    seed: int,
    settings: Settings,
    terms: Sequence[str] | None,
    is_default: bool,
) -> pd.DataFrame:
    """The table that compares the model with itself less each part, or less each one of `terms`.

    By default the parts are the random effects. Where there are none, they are the errors' own.
    """
    design, parameters, reml = full.design, full.parameters, full.layout.structure.reml
    entries = zip(parameters.names[parameters.n_fixed :], parameters.entries)
    of_effects = {name: partial(_design_without, design, k, row) for name, (k, row, column) in entries if row == column}
    of_errors = {"correlation": partial(_without_correlation, design)} if design.has_series else {}
    of_errors |= {"dispersion": partial(_without_dispersion, design)} if design.dispersion else {}
    if design.zeros and design.family.contains(design.family.plain):
        of_errors[design.zeros.argument] = partial(replace, design, zeros=None, family=design.family.plain)
    if not (nulls := of_effects | of_errors):
        raise InputError(
            "The model has no random effect, correlation or dispersion to test. To test whether the clusters differ, "
            f"add (1 | {design.groups[-1]})."
        )
    names = list(of_effects or of_errors)
    if terms is not None:
        names = among(terms, tuple(nulls), "terms", "variance of a random effect")
    rows = {}
    for name in names:
        null = prepare(nulls[name](), reml)
        test = compared(null, full, Differences(fixed=False, random=True), choice, count, seed, settings, is_default)
        rows[name] = test.statistic, test.p_value, test.scheme, test.n_used
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="term"), ["statistic", "p_value", "scheme", "n_used"])
    table.attrs.update(
        seed=seed, n_resamples=count, scheme=list(dict.fromkeys(table["scheme"])), p_floors={"p_value": 1}
    )
    table.attrs.update(analysis="bootstrap tests", subject="variance parameters", statistic="the likelihood ratio")
    criterion = "REML" if reml else "ML"
    title = f"{criterion} likelihood-ratio tests: {replicates_used(table['n_used'], count)}, seed {seed}"
    return Table.of(table, title)


def _without_correlation(design: Design) -> Design:
    return replace(design, correlation=INDEPENDENT, sequence=None, visits=None, by_codes=None, by_labels=None)


def _without_dispersion(design: Design) -> Design:
    """With one variance, even where the structure has one for each visit."""
    return replace(design, dispersion=None)


def _design_without(design: Design, k: int, effect: int) -> Design:
    """The design without one random effect of level k, and so without its covariances.

    A level that loses its only effect goes too, unless the model needs its clusters. Its variance is then held at zero.
    """
    level = design.levels[k]
    others = [*design.levels[:k], *design.levels[k + 1 :]]
    if len(level.columns) > 1:
        return replace(design, levels=arranged([*others, _level_without(level, effect)]))
    holds_the_series = design.has_series and level is design.levels[-1]
    if holds_the_series or not others:
        return replace(design, without_effects=True)
    return replace(design, levels=arranged(others))


def _level_without(level: Level, effect: int) -> Level:
    """Take one effect out of a level's columns, and out of its block of correlated effects."""
    sizes = [size - 1 if span.start <= effect < span.stop else size for size, span in zip(level.blocks, level.spans)]
    return replace(
        level,
        Z=np.delete(level.Z, effect, axis=1),
        columns=level.columns[:effect] + level.columns[effect + 1 :],
        blocks=tuple(size for size in sizes if size),
    )
