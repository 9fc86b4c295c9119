"""The atlas's trials with repeated measures: how often the default intervals cover, and the default tests reject.

Who leaves a trial depends on the responses, so each data set is drawn and fitted here, and not by `study`. Every design
has two arms with the same means at four visits, and 40 subjects an arm unless its name says otherwise. The responses
follow growth curves, and the model is an MMRM unless the name gives another. Under "spread by arm", one arm is half as
large and has twice the spread, in its subjects' effects too; so `by=` is right there, and `dispersion=` is not.

`confint`, `pair`, `normal theory` and `percentile` give the coverage of the arms' difference at the last visit, by
`model.confint`, `boot.pairwise`, `model.pairwise` and `boot.confint`. `mean` is that of one arm's mean there, by
`boot.marginal_means`. `coef_test` and `anova` are the shares that reject at 5%, with a fifth of the replicates. The
part `schemes` gives the coverage of each scheme's bootstrap-t for the mean.

python benchmarks/trials.py [--seed N] [--datasets N] [part of a design's name ...] [--parts NAME ...]
"""

import argparse
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import simulations
from scipy import stats

import rebjax as rj
from rebjax.runtime.resources import cores

VISITS = np.arange(4)
MEANS = "y ~ arm * factor(back)"  # `back` counts from the last visit, so that arm[T.b] is the difference there
CURVES = "y ~ arm * back + (visit | id)"
MMRM = {"cluster": "id", "correlation": rj.Unstructured("visit")}
SCHEMES = ("parametric", "cgr", "preb1", rj.Wild(weights="webb"), "cluster")
SD_BY_VISIT = np.sqrt(1 + 0.6**2 * (1 + VISITS**2))
DIFFERENCE = "arm[T.b]"


def as_they_are(deviations: np.ndarray) -> np.ndarray:
    return deviations


def binary(deviations: np.ndarray) -> np.ndarray:
    """With log odds of zero at every visit."""
    return 1.0 * (deviations > 0)


def counts(deviations: np.ndarray) -> np.ndarray:
    """Overdispersed, with a log mean of zero at every visit."""
    return stats.nbinom.ppf(stats.norm.cdf(deviations / SD_BY_VISIT), 2, 2 / 3)


class Trial(NamedTuple):
    per_arm: int = 40
    leaving: float = -np.inf  # a subject leaves once a noisy copy of its deviation is below this
    spread: float = 1.0  # of the second arm, which then has half as many subjects
    is_skewed: bool = False
    formula: str = MEANS
    options: dict = MMRM
    response: Callable[[np.ndarray], np.ndarray] = as_they_are

    def drawn(self, generator: np.random.Generator) -> pd.DataFrame:
        """Growth curves, with standard deviations of 1 for the intercept, and 0.6 for the slope and the error."""
        arm = np.repeat([0, 1], [self.per_arm, self.per_arm // (1 if self.spread == 1 else 2)])[:, None]
        shape = len(arm), 6
        white = (generator.chisquare(2, shape) - 2) / 2 if self.is_skewed else generator.normal(size=shape)
        deviations = (white[:, :1] + 0.6 * white[:, 1:2] * VISITS + 0.6 * white[:, 2:]) * self.spread**arm
        leaves = deviations + generator.normal(0, 0.3, deviations.shape) < self.leaving
        subject, visit = np.nonzero(leaves.cumsum(axis=1) - leaves == 0)
        columns = {"id": subject, "visit": visit, "back": 3 - visit, "arm": np.array(["a", "b"])[arm[subject, 0]]}
        return pd.DataFrame(columns | {"y": self.response(deviations)[subject, visit]})


def marginal(family: str, per_arm: int, response: Callable[[np.ndarray], np.ndarray]) -> Trial:
    return Trial(per_arm, formula="y ~ arm * back", options={"cluster": "id", "family": family}, response=response)


TRIALS = {
    "easy": Trial(),
    "dropout, MMRM": Trial(leaving=-0.4),
    "dropout, growth curves": Trial(leaving=-0.4, formula=CURVES, options={}),
    "spread by arm, ignored": Trial(spread=2.0),
    "spread by arm, by=": Trial(spread=2.0, options=MMRM | {"correlation": rj.Unstructured("visit", by="arm")}),
    "spread by arm, dispersion=": Trial(spread=2.0, formula=CURVES, options={"dispersion": "~ arm"}),
    "12 an arm": Trial(per_arm=12, leaving=-1.5),
    "skewed": Trial(is_skewed=True, leaving=-1.0),
    "least squares, 12 clusters": Trial(per_arm=6, options={"cluster": "id"}),
    "binary, 30 clusters": marginal("binomial", 15, binary),
    "counts, 20 clusters": marginal("poisson", 10, counts),
}


def holds_zero(row: pd.Series) -> bool:
    return bool(row["lower"] <= 0 <= row["upper"])


def of_intervals(model: rj.Fit, count: int, seed: int) -> dict[str, bool]:
    """Whether each default interval covers."""
    last = {"back": [0]}
    boot = rj.bootstrap(model, n_resamples=count, seed=seed)
    df = "kenward_roger" if model.reml else "satterthwaite"
    return {
        "confint": holds_zero(model.confint(n_resamples=count, seed=seed, terms=DIFFERENCE).iloc[0]),
        "mean": holds_zero(boot.marginal_means("arm", at=last).iloc[1]),
        "pair": holds_zero(boot.pairwise("arm", at=last).iloc[0]),
        "normal theory": holds_zero(model.pairwise("arm", at=last, df=df).iloc[0]),
        "percentile": holds_zero(boot.confint(terms=DIFFERENCE).iloc[0]),
    }


def of_tests(model: rj.Fit, count: int, seed: int) -> dict[str, bool]:
    """Whether each default test rejects. It takes a fifth of the replicates."""
    options = {"n_resamples": (count + 1) // 5 - 1, "seed": seed}
    time_term = model.formula.split()[4]
    return {
        "coef_test": rj.coef_test(model, terms=DIFFERENCE, **options)["p_value"].item() <= 0.05,
        "anova": rj.anova(model, terms=f"arm:{time_term}", **options)["p_value"].item() <= 0.05,
    }


def of_schemes(model: rj.Fit, count: int, seed: int) -> dict[str, bool]:
    """Whether each scheme's bootstrap-t covers the second arm's last mean."""
    mean = rj.contrast({"Intercept": 1, DIFFERENCE: 1})
    runs = (rj.bootstrap(model, scheme, count, seed=seed).derive(mean) for scheme in SCHEMES)
    return {boot.scheme: holds_zero(boot.confint(method="studentized", terms="contrast").iloc[0]) for boot in runs}


PARTS = {"intervals": of_intervals, "tests": of_tests, "schemes": of_schemes}


def of_one(name: str, arguments: argparse.Namespace, number: int) -> dict[str, bool]:
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    trial = TRIALS[name]
    try:
        model = rj.fit(trial.formula, trial.drawn(np.random.default_rng([arguments.seed, number])), **trial.options)
    except rj.DataError:
        return {"refused": True}
    results = {}
    for part in arguments.parts:
        results |= PARTS[part](model, arguments.resamples, number)
    return results | {"refused": False}


def main() -> None:
    parser = simulations.parser(__doc__, datasets=1000, resamples=199)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["intervals", "tests"])
    arguments = parser.parse_args()
    os.environ.update(REBJAX_COMPILE="never", OPENBLAS_NUM_THREADS="1")  # each data set has shapes of its own
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        for name in simulations.named(arguments.designs, TRIALS):
            started = time.perf_counter()
            rows = pool.map(partial(of_one, name, arguments), range(arguments.datasets), chunksize=10)
            shares = pd.DataFrame(rows).astype(float).mean()
            figures = ", ".join(f"{call} {share:.3f}" for call, share in shares.items())
            print(f"{name} ({time.perf_counter() - started:.0f} s): {figures}", flush=True)


if __name__ == "__main__":
    main()
