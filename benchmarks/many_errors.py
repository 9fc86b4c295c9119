"""The family-wise error of `Fits.test` at 0.05, the joint coverage of its intervals, and its power beside Holm's.

The responses fall into five groups, within which they have a correlation of 0.7 in their effects and in their errors.
`between` treats whole clusters, and `within` half of each cluster's rows. The error is measured where no response has
an effect. Power and coverage are measured on a quarter as many data sets, in which a tenth of the responses have one.

python benchmarks/many_errors.py [--seed N] [--datasets N] [--scheme NAME] [part of a design's name ...]
"""

import argparse
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import atlas
import numpy as np
import pandas as pd
import simulations

import rebjax as rj
from rebjax.runtime.resources import cores

CORRELATION, N_GROUPS, LOG_SD = 0.7, 5, 0.75  # the last gives a skewness of 3.3
TERMS = ("between", "within")
EFFECT_IN_ERRORS = 4.5


class Design(NamedTuple):
    sizes: list[int]
    is_skewed: bool = False
    n_treated: int | None = None  # by default every second cluster
    missing: float = 0.0  # the share of each response's values
    family: str = "gaussian"
    n_responses: int = 200

    def frame(self) -> pd.DataFrame:
        g = atlas.groups(self.sizes)
        between = g % 2 if self.n_treated is None else 1 * (g < self.n_treated)
        return pd.DataFrame({"g": g, "between": between, "within": np.arange(len(g)) % 2})

    def correlated(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """With mean 0 and variance 1."""
        shared = generator.normal(size=(count, N_GROUPS))[:, np.arange(self.n_responses) % N_GROUPS]
        z = CORRELATION**0.5 * shared + (1 - CORRELATION) ** 0.5 * generator.normal(size=shared.shape)
        return np.expm1(LOG_SD * z - LOG_SD**2 / 2) / np.expm1(LOG_SD**2) ** 0.5 if self.is_skewed else z

    def drawn(self, generator: np.random.Generator, effects: dict[str, np.ndarray]) -> np.ndarray:
        frame = self.frame()
        of_clusters = self.correlated(generator, len(self.sizes))[frame["g"]]
        fixed = sum(np.outer(frame[term], effect) for term, effect in effects.items())
        if self.family == "poisson":  # whose errors, at a mean of 4, are half as large as the Gaussian's on its scale
            return generator.poisson(4 * np.exp(fixed + of_clusters / 2))
        Y = fixed + of_clusters + self.correlated(generator, len(frame))
        return np.where(generator.random(Y.shape) < self.missing, np.nan, Y)

    def effects(self) -> dict[str, np.ndarray]:
        n_rows, scale = sum(self.sizes), 0.5 if self.family == "poisson" else 1
        errors = {"between": 2 * (1 / len(self.sizes) + 1 / n_rows) ** 0.5, "within": 2 / n_rows**0.5}
        has_effect = np.arange(self.n_responses) < self.n_responses / 10
        return {term: scale * EFFECT_IN_ERRORS * error * has_effect for term, error in errors.items()}


DESIGNS = {
    "12 of 4, normal": Design([4] * 12),
    "12 of 4, skewed": Design([4] * 12, is_skewed=True),
    "30 of 2-8, skewed": Design([2, 2, 4, 4, 8, 8] * 5, is_skewed=True),
    "12 of 4, 4 treated, skewed": Design([4] * 12, is_skewed=True, n_treated=4),
    "12 of 6, a tenth missing": Design([6] * 12, missing=0.1, n_responses=10),
    "12 of 4, counts": Design([4] * 12, family="poisson", n_responses=10),
}


def holm(p_values: pd.Series) -> pd.Series:
    ordered = p_values.dropna().sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().reindex(p_values.index)


def of_one(name: str, arguments: argparse.Namespace, number: int) -> dict[str, float]:
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    design, generator, results = DESIGNS[name], np.random.default_rng([arguments.seed, number]), {}

    def tests(effects: dict[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        Y = design.drawn(generator, effects)
        fits = rj.fit_many(Y, "~ between + within + (1 | g)", design.frame(), family=design.family)
        return {term: fits.test(term, arguments.scheme, arguments.resamples, seed=number) for term in TERMS}

    for term, table in tests({}).items():
        results[term, "error"] = table["p_max_t"].min() <= 0.05
        results[term, "Holm's"] = holm(table["p_value"]).min() <= 0.05
    for term, table in tests(design.effects()).items() if number % 4 == 0 else ():
        truth = design.effects()[term]
        results[term, "power"] = (table["p_max_t"][truth > 0] <= 0.05).mean()
        results[term, "Holm's power"] = (holm(table["p_value"])[truth > 0] <= 0.05).mean()
        results[term, "coverage"] = not ((truth < table["lower"]) | (truth > table["upper"])).any()
    return results


def main() -> None:
    parser = simulations.parser(__doc__, datasets=1000, resamples=199)
    parser.add_argument("--scheme")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        for name in simulations.named(arguments.designs, DESIGNS):
            started = time.perf_counter()
            rows = pool.map(partial(of_one, name, arguments), range(arguments.datasets), chunksize=12)
            shares = pd.DataFrame(rows).astype(float).mean()
            for term in TERMS:
                figures = ", ".join(f"{what} {share:.3f}" for (own, what), share in shares.items() if own == term)
                print(f"{name}, {term} ({time.perf_counter() - started:.0f} s): {figures}", flush=True)


if __name__ == "__main__":
    main()
