"""The coverage of `Fit.confint` on the atlas at three levels, with the whole rule and without each of its parts.

python benchmarks/rule.py [--seed N] [--datasets N] [--table FILE] [part of a design's name ...]

All variants see the same data sets and bootstraps, so their differences are far more precise than their levels. A cell
gives the lowest or the highest coverage among a design's terms. A row names the part that was left out, and is not
shown if that changed nothing. docs/choosing.md describes the parts.
"""

import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import atlas
import numpy as np
import pandas as pd
import simulations

import rebjax as rj
from rebjax.engine.planning import by_reml
from rebjax.inference import policy
from rebjax.inference.diagnosis import Diagnosis
from rebjax.inference.formulas import methods
from rebjax.inference.formulas.degrees_of_freedom import reported_dof
from rebjax.inference.intervals import rule, wald
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.runtime.schedule import chunks
from rebjax.runtime.settings import Settings
from rebjax.studies.automatic import block_size, runs_of, simulated, terms_of
from rebjax.studies.cells import Plan
from rebjax.studies.kernel import with_ratio

LEVELS = (0.80, 0.95, 0.99)
SETTINGS = Settings.of(progress=False)
ALL_BOOTSTRAPS = policy.bootstraps_to_hold


def without_bootstrap(interval: str):
    def others(diagnosis):
        return (pair for pair in ALL_BOOTSTRAPS(diagnosis) if pair[0].interval != interval)

    return patch.object(policy, "bootstraps_to_hold", others)


VARIANTS = {
    "whole": nullcontext,
    "expected information": lambda: patch.object(wald, "cautious_dof", reported_dof),
    "Student's cut-off": lambda: patch.object(rule, "cautious_dof", reported_dof),
    "Bartlett": lambda: patch.object(rule, "bartlett_factor", lambda n_units, n_columns: 1),
    "long arm": lambda: patch.object(rule, "LONG_ARM_GAIN", 0),
    "short arm": lambda: patch.object(rule, "SHORT_ARM_FACTOR", 1),
    "excess width": lambda: patch.object(rule, "EXCESS_WIDTH_GAIN", 0),
    "bootstrap-t": lambda: without_bootstrap("studentized"),
    "percentile": lambda: without_bootstrap("percentile"),
}


def at_level(method: methods.Method, level: float) -> methods.Method:
    """The method with its level fixed, so that one pass over a study's replicates gives every level."""

    def formula(evidence, tails):
        return method.formula(evidence, 0 * tails + np.array([1 - level, 1 + level]) / 2)

    return method._replace(formula=formula)


for name in ("studentized", "percentile"):
    methods.METHODS |= {f"{name} {level}": at_level(methods.METHODS[name], level) for level in LEVELS}


class Block:
    """Some consecutive data sets. It keeps each bootstrap and each profile, which most variants share."""

    def __init__(self, plan: Plan, scenario, span: range) -> None:
        self.plan, self.scenario, self.span = plan, scenario, span
        fits = simulated(scenario, plan.seed, span, SETTINGS)
        self.fitted = np.flatnonzero(fits.estimate.status < NOT_CONVERGED)
        self.diagnosis = Diagnosis(fits.chosen(self.fitted), terms_of(fits.problem))
        self.bootstraps, self.profiles = {}, {}

    def bootstrap(self, recipe: policy.Recipe, needed: np.ndarray) -> np.ndarray:
        """(levels, terms, 2, data sets)."""
        if recipe not in self.bootstraps:
            names = tuple(f"{recipe.interval} {level}" for level in LEVELS)
            job = self.plan.of_scheme(self.scenario, recipe.scheme, names).job
            job = job._replace(kernel=replace(job.kernel, needs_most=True), tile=1)
            limits = np.full((len(self.span), len(LEVELS), len(self.diagnosis.terms.names), 2), np.nan)
            is_needed = np.isin(np.arange(len(self.span)), self.fitted[needed])
            with chunks(job, runs_of(is_needed, self.span.start), SETTINGS) as parts:
                for first, part in parts:
                    limits[first - self.span.start :][: len(part["intervals"])] = part["intervals"]
            self.bootstraps[recipe] = np.moveaxis(limits[self.fitted], 0, -1)
        return self.bootstraps[recipe]

    def limits(self, level: float) -> np.ndarray:
        """(terms, 2, data sets), by the rule as it stands."""
        profile_limits = rule.profile_limits

        def profile(fits, terms, cutoff):
            if cutoff.tobytes() not in self.profiles:
                self.profiles[cutoff.tobytes()] = profile_limits(fits, terms, cutoff)
            return self.profiles[cutoff.tobytes()]

        def resample(recipe, needed):
            return self.bootstrap(recipe, needed)[LEVELS.index(level)]

        with patch.object(rule, "profile_limits", profile):
            return rule.decide("auto", self.diagnosis, level, resample).limits


def blocks_of(scenario, seed: int, n_datasets: int, n_resamples: int) -> Iterator[Block]:
    plan = Plan(0.95, n_datasets, n_resamples, 0, seed, SETTINGS, as_released=False)
    size = block_size(scenario.problem)
    for start in range(0, n_datasets, size):
        yield Block(plan, scenario, range(start, min(start + size, n_datasets)))


def truth_of(scenario) -> np.ndarray:
    """A study measures the coefficients from their true values."""
    truth = scenario.truth()
    truth[: scenario.problem.parameters.n_fixed] = 0
    return with_ratio(scenario.problem.layout, truth)


def measured(name: str, seed: int, n_datasets: int, n_resamples: int) -> pd.DataFrame:
    scenario = atlas.scenario(name).realise(seed)
    scenario = replace(scenario, problem=by_reml(scenario.problem))
    limits = {(variant, level): [] for variant in VARIANTS for level in LEVELS}
    for block in blocks_of(scenario, seed, n_datasets, n_resamples):
        for variant, level in limits:
            with VARIANTS[variant]():
                limits[variant, level].append(block.limits(level))

    truth, tables = truth_of(scenario)[:, None], []
    for (variant, level), parts in limits.items():
        lower, upper = np.concatenate(parts, axis=-1).swapaxes(0, 1)
        n_intervals = (~np.isnan(lower + upper)).sum(axis=1)
        columns = {"design": name, "without": variant, "level": level, "term": block.diagnosis.terms.names}
        columns["coverage"] = ((lower <= truth) & (truth <= upper)).sum(axis=1) / n_intervals
        tables.append(pd.DataFrame(columns | {"width": np.nanmedian(upper - lower, axis=1), "datasets": n_intervals}))
    return pd.concat(tables)


def main() -> None:
    parser = simulations.parser(__doc__, datasets=2000, resamples=1000)
    parser.add_argument("--table", help="a CSV file to which every term's figures are added")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    for name in simulations.named(arguments.designs, atlas.ATLAS | atlas.BEYOND if arguments.designs else atlas.ATLAS):
        started = time.perf_counter()
        table = measured(name, arguments.seed, arguments.datasets, arguments.resamples)
        if arguments.table:
            with open(arguments.table, "a") as file:
                table.to_csv(file, index=False, header=not file.tell(), float_format="%.4g")
        ranges = table.groupby(["without", "level"], sort=False)["coverage"].agg(["min", "max"]).unstack(sort=False)
        ranges = ranges.swaplevel(axis=1).sort_index(axis=1, ascending=[True, False]).round(3)
        print(f"== {name} ({time.perf_counter() - started:.0f} s)\n{ranges.drop_duplicates().to_string()}", flush=True)


if __name__ == "__main__":
    main()
