"""Which bootstrap calls cover under 0.85 on the atlas's plain designs, and how often each of those warns.

python benchmarks/calls.py [--checkpoint FOLDER] [part of a design's name ...]

A call is one scheme with one interval on one design, and its coverage is that of its worst parameter.
`rebjax/inference/intervals/cautions.py` has the conditions for a warning. They were drawn from these same designs.
"""

import argparse
import warnings

import atlas
import pandas as pd
import simulations

import rebjax as rj
from rebjax.inference.diagnosis import Diagnosis
from rebjax.inference.formulas.methods import METHODS
from rebjax.inference.intervals.cautions import reasons
from rebjax.inference.terms import Terms
from rebjax.runtime.settings import Settings
from rebjax.schemes import bind
from rebjax.studies.automatic import simulated

MAIN = ["preb1", "parametric", "cgr", "wild", "cluster"]
OTHERS = ["preb0", "preb2", "mreb1", "reb1", "reb1_adj", "rebnc1", "generalized_cluster", "within", "two_stage"]
WITH_OTHERS = ["Table 1, unbalanced, normal", "Table 1, balanced, chi2", "Dyestuff", "30 clusters of 5, ratio 0.05"]
INTERVALS = [name for name in METHODS if name != "double"]


def coverage(name: str, arguments: argparse.Namespace) -> pd.DataFrame:
    scenario = atlas.scenario(name)
    model = scenario.realise(arguments.seed).problem.model
    schemes = [one for one in MAIN + OTHERS * (name in WITH_OTHERS) if rj.SCHEMES[one].applies(model)]
    options = {"n_datasets": arguments.datasets, "n_resamples": arguments.resamples, "seed": arguments.seed}
    options["checkpoint"] = arguments.checkpoint and f"{arguments.checkpoint}/{name}"
    return rj.study({name: scenario}, [*schemes, "profile", "wald"], intervals=INTERVALS, **options).table


def warning_rates(name: str, table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The calls whose worst parameter covers under 0.85, and those that hold, with the share of data sets that warn."""
    scenario = atlas.scenario(name).realise(seed)
    problem, rows = scenario.problem, []
    fits = simulated(scenario, seed, range(200), Settings.of())
    diagnosis = Diagnosis(fits, Terms(fits.problem))
    for (label, method), cell in table.groupby(["scheme", "interval"], sort=False):
        scheme = None if label == method else bind(rj.SCHEMES[label], problem.model, problem.design.groups)
        warns = diagnosis.support.on_two.any(axis=0) | bool(scheme and scheme.cautions(problem.model))
        for flags, _ in reasons(diagnosis, scheme, method):
            warns = warns | flags.any(axis=0)
        rows.append((name, label, method, cell["coverage"].min(), warns.mean()))
    return pd.DataFrame(rows, columns=["design", "scheme", "interval", "coverage", "warns"])


def main() -> None:
    parser = simulations.parser(__doc__, datasets=400, resamples=250)
    parser.add_argument("--checkpoint", help="a folder to resume from")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    names = simulations.named(arguments.designs, atlas.PLAIN)
    calls = pd.concat(warning_rates(name, coverage(name, arguments), arguments.seed) for name in names)
    failing, holding = calls[calls["coverage"] < 0.85], calls[calls["coverage"] >= 0.92]
    quiet = failing[failing["warns"] < 0.5]
    print(f"{len(failing)} of {len(calls)} calls cover under 0.85, and warn on {failing['warns'].mean():.0%}.")
    print(f"{len(holding)} cover at least 0.92, and warn on {holding['warns'].mean():.0%}.")
    print(f"These {len(quiet)} fail, and warn on under half:\n{quiet.round(3).to_string(index=False)}")


if __name__ == "__main__":
    main()
