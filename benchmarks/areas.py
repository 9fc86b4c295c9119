"""How well `small_area` knows its own errors.

python benchmarks/areas.py [--seed N] [--datasets N] [--schemes NAME ...] [part of a design's name ...]

A population has 44 areas of 250 units, and 40 of the areas are sampled. `mse` is the mean estimated squared error over
the true one, averaged over the areas. `each` is the coverage of one area's interval, and `all` is how often the
simultaneous intervals cover every area. `rmse` is the true one, over that of the first scheme.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import simulations
from scipy import special

import rebjax as rj
from rebjax.areas.errors import bootstrap_errors
from rebjax.areas.indicators import gini, indicator_of
from rebjax.areas.population import Population
from rebjax.areas.table import estimator_for
from rebjax.engine.run import Run
from rebjax.inference.policy import default_for_areas
from rebjax.runtime.settings import Settings

AREAS, SAMPLED, UNITS, LINE = 44, 40, 250, 0.75
SIZES = {"equal": np.full(SAMPLED, 10), "unequal": np.geomspace(1, 60, SAMPLED).round().astype(int)}
AREA, PLACE = np.divmod(np.arange(AREAS * UNITS), UNITS)
X = (np.random.default_rng(0).normal(size=len(AREA)) + 0.5 * np.cos(AREA)).round(1)
TRUTHS = {
    "mean": lambda y: y.mean(axis=1),
    "headcount": lambda y: (y < LINE).mean(axis=1),
    "gap": lambda y: (1 - y / LINE).clip(min=0).mean(axis=1),
    "median": lambda y: np.median(y, axis=1),
    "gini": gini,
}


def standard(generator: np.random.Generator, law: str, count: int) -> np.ndarray:
    return (generator.chisquare(4, count) - 4) / 8**0.5 if law == "skewed" else generator.normal(size=count)


def of_units(sizes: str, law: str, indicator: str, generator: np.random.Generator, sd: float = 0.2):
    """The fit, the arguments of `small_area`, and the truth. The mean is of the linear response, without a log."""
    spread = np.exp(generator.normal(-0.16, 0.4, AREAS))[AREA] if law == "unequal spread" else 1
    eta = 0.2 * X + sd * standard(generator, law, AREAS)[AREA]
    y = eta + 0.5 * spread * standard(generator, law, len(AREA))
    response, family = "y", "gaussian"
    if indicator == "proportion":
        y, family, indicator = 1.0 * (generator.random(len(y)) < special.expit(2.5 * eta - 1)), "binomial", "mean"
    elif indicator != "mean":
        y, response = np.exp(y), "log(y)"
    frame = pd.DataFrame({"area": AREA, "x": X, "y": y})
    is_sampled = np.pad(SIZES[sizes], (0, AREAS - SAMPLED))[AREA] > PLACE
    model = rj.fit(f"{response} ~ x + (1 | area)", frame[is_sampled], family=family)
    includes_sample = indicator not in ("median", "gini")
    asked = {"table": frame if includes_sample else frame[~is_sampled], "includes_sample": includes_sample}
    return model, indicator, asked, TRUTHS[indicator](y.reshape(AREAS, UNITS))


def of_areas(sizes: str, law: str, generator: np.random.Generator):
    x, v = np.cos(np.arange(AREAS)), 0.25 / np.pad(SIZES[sizes], (0, AREAS - SAMPLED), constant_values=1)
    truth = 0.2 * x + 0.2 * standard(generator, law, AREAS)
    frame = pd.DataFrame({"area": range(AREAS), "x": x, "v": v, "y": generator.normal(truth, np.sqrt(v))})
    model = rj.fit("y ~ x + (1 | area)", frame[:SAMPLED], sampling_variance="v")
    return model, "mean", {"table": frame, "includes_sample": True}, truth


def design(function, *arguments, **options):
    return lambda generator: function(*arguments, generator, **options)


CASES = list(product(SIZES, ["normal", "skewed"]))
DESIGNS = {
    **{
        f"{indicator}, {sizes} samples, {law}": design(of_units, sizes, law, indicator)
        for indicator in ("mean", "headcount")
        for sizes, law in CASES
    },
    **{f"area level, {sizes} samples, {law}": design(of_areas, sizes, law) for sizes, law in CASES},
    "mean, unequal samples, unequal spread": design(of_units, "unequal", "unequal spread", "mean"),
    "mean, equal samples, a small variance": design(of_units, "equal", "normal", "mean", sd=0.07),
    "proportion, unequal samples, normal": design(of_units, "unequal", "normal", "proportion"),
    **{
        f"{indicator}, unequal samples, skewed": design(of_units, "unequal", "skewed", indicator)
        for indicator in ("gap", "median", "gini")
    },
}


def judged(model: rj.Fit, name: str, asked: dict, truth: np.ndarray, scheme: str, count: int, seed: int) -> np.ndarray:
    """What `small_area` does, with both kinds of interval from one bootstrap."""
    problem = model._problem
    indicator = indicator_of(name, LINE if name in ("headcount", "gap") else None, problem.design)
    run = Run(problem, rj.SCHEMES[scheme], seed, Settings.of(progress=False))
    estimator = estimator_for(run, Population.of(problem, count=None, regions=None, **asked), indicator)
    errors = bootstrap_errors(run, estimator, count, indicator.bounds)
    intervals = (errors.limits(estimator.estimate, 0.95, simultaneous) for simultaneous in (False, True))
    covers = [(interval.lower <= truth) & (truth <= interval.upper) for interval in intervals]
    return np.array([(estimator.estimate - truth) ** 2, errors.rmse**2, *covers])


def main() -> None:
    parser = simulations.parser(__doc__, datasets=1000, resamples=399)
    parser.add_argument("--schemes", nargs="+", default=["default", "parametric", "cgr", "preb1"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    for name in simulations.named(arguments.designs, DESIGNS):
        results = {scheme: [] for scheme in arguments.schemes}
        for number in range(arguments.datasets):
            case, done = DESIGNS[name](np.random.default_rng([arguments.seed, number])), {}
            problem = case[0]._problem
            for asked in results:
                scheme = default_for_areas(problem).name if asked == "default" else asked
                if scheme == "preb1" and not (problem.design.is_additive and problem.layout.structure.largest > 1):
                    continue
                if scheme not in done:
                    done[scheme] = judged(*case, scheme, arguments.resamples, number)
                results[asked].append(done[scheme])
        rows = {}
        for scheme, judgements in ((scheme, np.array(values)) for scheme, values in results.items() if values):
            true, estimated, each, _ = judgements.mean(axis=0)
            rows[scheme] = {
                "mse": np.mean(estimated / true),
                "each": each.mean(),
                "worst area": each.min(),
                "all": judgements[:, 3].all(axis=1).mean(),
                "rmse": np.sqrt(true).mean(),
            }
        table = pd.DataFrame(rows).T
        table["rmse"] /= table["rmse"].iloc[0]
        print(f"== {name}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
