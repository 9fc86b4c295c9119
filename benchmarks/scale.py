"""Large runs: time and peak memory, each in a fresh process, and how time grows with size."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import cases
import numpy as np
import pandas as pd

import rebjax as rj


def lopsided() -> np.ndarray:
    """1,000,000 rows in 100,000 clusters, one of which holds a quarter of them."""
    others = 1 + np.random.default_rng(0).multinomial(750_000 - 99_999, np.full(99_999, 1 / 99_999))
    return np.append(250_000, others)


def model_of(sizes: np.ndarray, n_covariates: int = 1) -> rj.Fit:
    terms = " + ".join(f"x{j}" for j in range(n_covariates))
    return rj.fit(f"y ~ {terms} + (1 | g)", cases.simulated(sizes, n_covariates))


def large_run(sizes: np.ndarray, n_covariates: int, scheme: str, count: int) -> dict[str, float]:
    started = time.perf_counter()
    boot = rj.bootstrap(model_of(sizes, n_covariates), scheme, count, seed=0, progress=False)
    boot.confint()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": time.perf_counter() - started, "peak host GB": peak / 1e9, "failed": boot.n_failed}


def growth(small: tuple[np.ndarray, int], large: tuple[np.ndarray, int]) -> float:
    runs = [(model_of(sizes), count) for sizes, count in (small, large)]
    times = np.zeros((6, 2))
    for round_, which in np.ndindex(times.shape):
        started = time.perf_counter()
        rj.bootstrap(runs[which][0], "preb1", runs[which][1], seed=0, progress=False)
        times[round_, which] = time.perf_counter() - started
    return float(np.median(times[1:, 1] / times[1:, 0]))


def main() -> None:
    os.environ["REBJAX_CACHE"] = "off"  # so that compiling is timed
    sizes = cases.unbalanced_sizes()
    runs = {
        "752 rows, B = 1,000,000 (target 1.5 GB)": (sizes, 1, "preb1", 10**6),
        "1,000,000 rows, B = 200 (target 3 GB)": (lopsided(), 1, "preb1", 200),
        "the same, cluster scheme": (lopsided(), 1, "cluster", 200),
        "200 columns, 7,520 rows, B = 2,000": (np.tile(sizes, 10), 199, "preb1", 2000),
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        results = {name: pool.submit(large_run, *run).result() for name, run in runs.items()}
    print(cases.machine())
    print(pd.DataFrame(results).T.round(2).to_string(), "\n\nTime for ten times the size (target: at most about 12)")
    steps = {
        "replicates, 50,000 to 500,000": ((sizes, 50_000), (sizes, 500_000)),
        "rows in the same 100 clusters, 752 to 7,520": ((sizes, 50_000), (10 * sizes, 50_000)),
        "rows in the same 100 clusters, 7,520 to 75,200": ((10 * sizes, 5000), (100 * sizes, 5000)),
        "clusters and rows, 100 to 1,000": ((sizes, 50_000), (np.tile(sizes, 10), 50_000)),
        "clusters and rows, 1,000 to 10,000": ((np.tile(sizes, 10), 5000), (np.tile(sizes, 100), 5000)),
        "clusters and rows, 10,000 to 100,000": ((np.tile(sizes, 100), 512), (np.tile(sizes, 1000), 512)),
    }
    os.environ["REBJAX_COMPILE"] = "always"  # so that both sizes run in the same way
    for name, pair in steps.items():
        print(f"  {name}: {growth(*pair):.1f}")


if __name__ == "__main__":
    main()
