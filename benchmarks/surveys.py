"""The coverage of weighted and unweighted intervals under informative sampling.

python benchmarks/surveys.py [--seed N] [--datasets N] [part of a design's name ...]

Schools with a negative effect are sampled three times as often as the others. So are pupils with a negative error, in a
design whose rows are informative too. Each is kept or not independently, and has one over its chance as its weight.
`auto` is the default interval of `model.confint`.
"""

import warnings

import numpy as np
import pandas as pd
import simulations
from scipy import linalg, special

import rebjax as rj

TRUTH = {"Intercept": 0.0, "x": 0.5, "treated": 0.4, "var(Intercept | school)": 0.5, "var(Residual)": 1.0}
CHANCES = np.array([0.9, 0.3])  # if the effect or the error is negative, and if it is not


def sampled(generator: np.random.Generator, schools: int, size: int, rows_matter: bool, family: str) -> pd.DataFrame:
    """That many schools, of about that many pupils. Each two schools are a stratum, with Fay's replicate weights."""
    u = generator.normal(0, 0.5**0.5, 20 * schools)
    u = u[generator.random(len(u)) < CHANCES[1 * (u > 0)]][:schools]
    school = np.repeat(np.arange(schools), round(size / CHANCES.mean()))
    x, treated = generator.normal(size=len(school)), generator.integers(2, size=schools)[school]
    errors = generator.normal(size=len(school))
    eta = 0.5 * x + 0.4 * treated + u[school]
    y = eta + errors if family == "gaussian" else 1 * (special.ndtr(-errors) < special.expit(eta))
    chance = CHANCES[1 * (errors > 0)] if rows_matter else np.full(len(school), CHANCES.mean())
    frame = pd.DataFrame({"y": y, "x": x, "treated": treated, "school": school, "stratum": school // 2})
    frame = frame.assign(w=1 / chance, W=1 / CHANCES[1 * (u > 0)][school])
    signs = linalg.hadamard(2 ** (schools // 2).bit_length())[1 + school // 2] * (2 * (school % 2) - 1)[:, None]
    replicates = pd.DataFrame(frame[["W"]].to_numpy() * (1 + 0.5 * signs)).add_prefix("fay")
    return frame.join(replicates)[generator.random(len(school)) < chance]


GAUSSIAN, BINOMIAL = {"family": "gaussian"}, {"family": "binomial", "n_quadrature": 7}
# name: (schools, pupils in each, whether the rows are informative too, arguments of `fit`, those of `Survey`)
DESIGNS = {
    "100 schools of 20": (100, 20, False, GAUSSIAN, {}),
    "24 schools of 20": (24, 20, False, GAUSSIAN, {}),
    "100 schools of 20, in pairs": (100, 20, False, GAUSSIAN, {"strata": "stratum"}),
    "100 schools of 20, Fay's weights": (100, 20, False, GAUSSIAN, {"replicates": "fay", "fay": 0.5}),
    "binary, 60 schools of 20": (60, 20, False, BINOMIAL, {}),
    "60 schools of 60, pupils too": (60, 60, True, GAUSSIAN, {}),
    "100 schools of 6, pupils too": (100, 6, True, GAUSSIAN, {}),
}


def main() -> None:
    parser = simulations.parser(__doc__, datasets=500, resamples=199)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    for name in simulations.named(arguments.designs, DESIGNS):
        *shape, options, design = DESIGNS[name]
        covers = {"weighted, auto": [], "weighted, wald": [], "unweighted, wald": []}
        for number in range(arguments.datasets):
            frame = sampled(np.random.default_rng([arguments.seed, number]), *shape, options["family"])
            weighted, plain = (
                rj.fit("y ~ x + treated + (1 | school)", frame, survey=survey, **options)
                for survey in (rj.Survey("w", "W", **design), None)
            )
            auto = weighted.confint(n_resamples=arguments.resamples, seed=number)
            for found, table in zip(
                covers.values(), (auto, weighted.confint(method="wald"), plain.confint(method="wald")), strict=True
            ):
                found.append(pd.Series(TRUTH)[table.index].between(table["lower"], table["upper"]))
        table = pd.DataFrame({method: pd.DataFrame(found).mean() for method, found in covers.items()})
        print(f"== {name}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
