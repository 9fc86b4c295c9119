"""How often `coef_test` and `compare`, as called by default, reject a true null at the 5% level on the atlas.

python benchmarks/sizes.py [--seed N] [--datasets N] [part of a design's name ...]

It takes the designs without weights, crossed factors or counts; `analyses.py` has tests on those. A design with
nesting, slopes or AR(1) gets 0.4 times the data sets. The coefficient is the design's last. On four designs a
random slope is tested too, on half as many data sets. Each test has 39 replicates, with which it can be exact at 5%.
"""

import warnings
from dataclasses import replace

import atlas
import numpy as np
import simulations

import rebjax as rj
from rebjax.engine.planning import prepare
from rebjax.models.intercept import Intercept
from rebjax.runtime.settings import Settings
from rebjax.studies.automatic import simulated

WITH_SLOPE = ["30 clusters of 5", "20 clusters of 10", "t(5)", "spread"]
COUNT = 39  # replicates: a test at the 5% level is exact with any count whose successor is a multiple of 20


def responses(scenario, count: int, seed: int) -> np.ndarray:
    """With every coefficient zero."""
    problem, fits = scenario.problem, simulated(scenario, seed, range(count), Settings.of(progress=False))
    return problem.units.scale * fits.response[problem.position].T


def with_slope(design):
    (level,) = design.levels
    Z = np.column_stack([level.Z, design.X[:, -1]])
    return replace(design, levels=(replace(level, Z=Z, columns=(*level.columns, "slope"), blocks=(2,)),))


def rates(name: str, count: int, seed: int) -> dict[str, float]:
    scenario = atlas.scenario(name).realise(seed)
    design = scenario.problem.design
    p_values: dict[str, list[float]] = {"coef_test": [], "compare": [], "compare, a slope": []}
    for number, y in enumerate(responses(scenario, count, seed)):
        full, options = replace(design, y=y), {"n_resamples": COUNT, "seed": seed + number, "batch_size": COUNT + 1}
        null, model = replace(full, X=full.X[:, :-1], columns=full.columns[:-1]), rj.Fit(prepare(full, True))
        p_values["coef_test"].append(rj.coef_test(model, terms=full.columns[-1:], **options)["p_value"].iloc[0])
        by_ml = (rj.Fit(prepare(one, False)) for one in (null, full))
        p_values["compare"].append(rj.compare(*by_ml, **options).p_value)
        if name in simulations.named(WITH_SLOPE, atlas.PLAIN) and number % 2 == 0:
            p_values["compare, a slope"].append(
                rj.compare(model, rj.Fit(prepare(with_slope(full), True)), **options).p_value
            )
    return {test: float(np.mean(np.array(values) <= 0.05)) for test, values in p_values.items() if values}


def main() -> None:
    parser = simulations.parser(__doc__, datasets=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    for name in simulations.named(arguments.designs, atlas.PLAIN):
        is_quick = isinstance(atlas.scenario(name).realise(arguments.seed).problem.model, Intercept)
        found = rates(name, int(arguments.datasets * (1 if is_quick else 0.4)), arguments.seed)
        print(f"{name:42}", "  ".join(f"{test} {rate:.3f}" for test, rate in found.items()), flush=True)


if __name__ == "__main__":
    main()
