"""The atlas's trials with repeated measures: how often the default intervals, means and pairs cover.

Who leaves a trial depends on the responses, so each data set is drawn and fitted here, and not by `study`. Every design
has two arms and four visits, and the arms differ by 1 at the last. `--schemes` measures each scheme's bootstrap-t.

python benchmarks/trials.py [--seed N] [--datasets N] [--schemes] [part of a design's name ...]
"""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import atlas
import numpy as np
import pandas as pd

import rebjax as rj
from rebjax.runtime.resources import cores

FRESH_SEED = 7310  # no default was chosen on it
VISITS = np.arange(4)
MEANS = "y ~ arm * factor(back)"  # `back` counts from the last visit, so that arm[T.b] is the difference there
MMRM = {"cluster": "id", "correlation": rj.Unstructured("visit")}
SCHEMES = ("parametric", "cgr", "preb1", rj.Wild(weights="webb"), "cluster")


class Trial(NamedTuple):
    per_arm: int = 40
    leaving: float = -np.inf  # a subject leaves once a noisy copy of its deviation is below this
    spread: float = 1.0  # of the second arm, which then has half as many subjects
    is_skewed: bool = False
    formula: str = MEANS
    options: dict = MMRM

    def drawn(self, generator: np.random.Generator) -> pd.DataFrame:
        """Growth curves, with standard deviations of 1 for the intercept, and 0.6 for the slope and the error."""
        arm = np.repeat([0, 1], [self.per_arm, self.per_arm // (1 if self.spread == 1 else 2)])[:, None]
        shape = len(arm), 6
        white = (generator.chisquare(2, shape) - 2) / 2 if self.is_skewed else generator.normal(size=shape)
        deviations = (white[:, :1] + 0.6 * white[:, 1:2] * VISITS + 0.6 * white[:, 2:]) * self.spread**arm
        leaves = deviations + generator.normal(0, 0.3, deviations.shape) < self.leaving
        subject, visit = np.nonzero(leaves.cumsum(axis=1) - leaves == 0)
        y = (deviations + arm * VISITS / 3)[subject, visit]
        columns = {"id": subject, "visit": visit, "back": 3 - visit, "arm": np.array(["a", "b"])[arm[subject, 0]]}
        return pd.DataFrame(columns | {"y": y})


TRIALS = {
    "easy": Trial(),
    "dropout": Trial(leaving=-0.4),
    "dropout, growth curves": Trial(leaving=-0.4, formula="y ~ arm * back + (visit | id)", options={}),
    "spread by arm": Trial(spread=2.0),
    "spread by arm, in the model": Trial(
        spread=2.0, options=MMRM | {"correlation": rj.Unstructured("visit", by="arm")}
    ),
    "12 an arm": Trial(per_arm=12, leaving=-1.5),
    "skewed": Trial(is_skewed=True, leaving=-1.0),
    "least squares, 12 clusters": Trial(per_arm=6, options={"cluster": "id"}),
}


def holds(row: pd.Series, truth: float) -> bool:
    return bool(row["lower"] <= truth <= row["upper"])


def of_defaults(model: rj.Fit, count: int, seed: int) -> dict[str, bool]:
    last, boot = {"back": [0]}, rj.bootstrap(model, n_resamples=count, seed=seed)
    of_fit = {"at": last, "df": "kenward_roger"}
    return {
        "confint": holds(model.confint(n_resamples=count, seed=seed, terms="arm[T.b]").iloc[0], 1),
        "mean": holds(boot.marginal_means("arm", at=last).iloc[1], 1),
        "pair": holds(boot.pairwise("arm", at=last).iloc[0], -1),
        "Satterthwaite": holds(model.pairwise("arm", at=last).iloc[0], -1),
        "Kenward-Roger": holds(model.pairwise("arm", **of_fit).iloc[0], -1),
        "percentile": holds(boot.confint(terms="arm[T.b]").iloc[0], 1),
    }


def of_schemes(model: rj.Fit, count: int, seed: int) -> dict[str, bool]:
    runs = (rj.bootstrap(model, scheme, count, seed=seed) for scheme in SCHEMES)
    return {boot.scheme: holds(boot.confint(method="studentized", terms="arm[T.b]").iloc[0], 1) for boot in runs}


def of_one(name: str, arguments: argparse.Namespace, number: int) -> dict[str, bool]:
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    trial = TRIALS[name]
    try:
        model = rj.fit(trial.formula, trial.drawn(np.random.default_rng([arguments.seed, number])), **trial.options)
    except rj.DataError:
        return {"refused": True}
    return (of_schemes if arguments.schemes else of_defaults)(model, arguments.resamples, number) | {"refused": False}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*")
    parser.add_argument("--seed", type=int, default=FRESH_SEED)
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--resamples", type=int, default=199)
    parser.add_argument("--schemes", action="store_true")
    arguments = parser.parse_args()
    os.environ.update(REBJAX_COMPILE="never", OPENBLAS_NUM_THREADS="1")  # each data set has shapes of its own
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        for name in atlas.named(arguments.designs, TRIALS):
            rows = pool.map(partial(of_one, name, arguments), range(arguments.datasets), chunksize=10)
            shares = pd.DataFrame(rows).astype(float).mean()
            print(f"{name}:", ", ".join(f"{call} {share:.3f}" for call, share in shares.items()), flush=True)


if __name__ == "__main__":
    main()
