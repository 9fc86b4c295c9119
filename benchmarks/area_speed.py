"""Small areas: the time per replicate against svy-sae, and the time and memory for a census of five million rows.

python benchmarks/area_speed.py FOLDER PYTHON

FOLDER holds sae's cornsoybean.csv, cornsoybeanmeans.csv and incomedata.csv.gz, and its Xoutsamp as distinct rows with
counts, in income_census_cells.csv. PYTHON is an interpreter with svy-sae, which needs 3.12. Each round times the peer
and then rebjax, both warm. Each is charged a whole long call. `marginal` is the ratio to what further replicates add
to the peer's.
"""

import argparse
import multiprocessing
import resource
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cases
import numpy as np
import pandas as pd

import rebjax as rj

LINE, SHIFT = 6477.484, 3500
PEER = f"""
import sys, time
import polars as pl, svy_sae

folder, name = sys.argv[1:]
if name == "corn":
    sample, x = pl.read_csv(folder + "/cornsoybean.csv"), ["CornPix", "SoyBeansPix"]
    means = pl.read_csv(folder + "/cornsoybeanmeans.csv")
    means.columns = ["County", "name", "n", "N", *x]
    few, many = 500, 4500
    def call(count):
        svy_sae.UnitLevel(sample).eblup("CornHec", x, "County", means, "N", mse="bootstrap", n_reps=count, rstate=0)
else:
    sample, cells = pl.read_csv(folder + "/incomedata.csv.gz"), pl.read_csv(folder + "/income_census_cells.csv")
    x, cells = cells.columns[1:10], cells.rename(dict(domain="prov"))
    census = cells.select(pl.exclude("count").repeat_by("count").explode())
    few, many = 2, 12
    def call(count):
        svy_sae.UnitLevel(sample).ebp(
            "income", x=x, area="prov", pop_data=census, transformation="log", transform_shift={SHIFT},
            indicators=svy_sae.Indicator.POVERTY_HEADCOUNT, threshold={LINE}, n_reps=count, rstate=0)

def seconds(count):
    started = time.perf_counter()
    call(count)
    return time.perf_counter() - started

first = seconds(few)
seconds(many)
for _ in sys.stdin:
    long, short = seconds(many), seconds(few)
    print("timed", first, long / many, (long - short) / (many - few), flush=True)
"""


def seconds(call) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def case(folder: Path, name: str) -> tuple[rj.Fit, dict, int]:
    if name == "corn":
        means = pd.read_csv(folder / "cornsoybeanmeans.csv")
        means.columns = ["County", "name", "n", "N", "CornPix", "SoyBeansPix"]
        model = rj.fit("CornHec ~ CornPix + SoyBeansPix + (1 | County)", pd.read_csv(folder / "cornsoybean.csv"))
        return model, {"population": means, "count": "N"}, 200_000
    cells = pd.read_csv(folder / "income_census_cells.csv").rename(columns={"domain": "prov"})
    formula = f"log(income + {SHIFT}) ~ {' + '.join(cells.columns[1:10])} + (1 | prov)"
    options = {"population": cells, "count": "count", "includes_sample": False, "indicator": "headcount", "line": LINE}
    return rj.fit(formula, pd.read_csv(folder / "incomedata.csv.gz")), options, 20_000


def against_peer(folder: Path, python: str, name: str, rounds: int) -> dict[str, dict]:
    model, options, count = case(folder, name)
    schemes = "parametric", "cgr"

    def ours(scheme: str | None, n_resamples: int = count) -> float:
        return seconds(lambda: rj.small_area(model, **options, scheme=scheme, n_resamples=n_resamples, progress=False))

    first = ours(None, 2000)
    for scheme in schemes:
        ours(scheme)
    times = []
    with subprocess.Popen([python, "-c", PEER, folder, name], stdin=-1, stdout=-1, text=True) as peer:
        for _ in range(rounds):
            print(file=peer.stdin, flush=True)
            peer_first, *theirs = map(float, next(line for line in peer.stdout if "timed" in line).split()[-3:])
            times.append([*theirs, *(ours(scheme) / count for scheme in schemes)])
    theirs, marginal, *by_scheme = np.transpose(times)
    return {
        f"{name}, {scheme}": {
            "rebjax us": 1e6 * np.median(own),
            "peer us": 1e6 * np.median(theirs),
            "ratio": np.median(theirs / own),
            "range": f"{(theirs / own).min():.0f}-{(theirs / own).max():.0f}",
            "marginal": np.median(marginal / own),
            "first default call s": first,
            "peer's first call s": peer_first,
        }
        for scheme, own in zip(schemes, by_scheme, strict=True)
    }


def large_census(scheme: str) -> str:
    """500 areas of 10,000 people with five continuous covariates, of whom 10,000 are sampled."""
    generator, n = np.random.default_rng(0), 5_000_000
    census = pd.DataFrame({f"x{j}": generator.normal(size=n) for j in range(5)}).assign(area=np.arange(n) % 500)
    sample = census[:10_000].copy()
    eta = 9 + 0.1 * sample.iloc[:, :5].sum(axis=1) + generator.normal(0, 0.15, 500)[sample["area"]]
    sample["income"] = np.exp(generator.normal(eta, 0.5))
    model = rj.fit("log(income) ~ x0 + x1 + x2 + x3 + x4 + (1 | area)", sample)
    options = {"indicator": "headcount", "line": 6000, "scheme": scheme, "n_resamples": 200, "progress": True}
    taken = seconds(lambda: rj.small_area(model, census, **options))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"A census of {n:,} rows, {scheme}: {taken:.1f} s, and a peak of {peak:.2f} GB with the table itself"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("python")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(cases.machine())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for scheme in ("parametric", "cgr"):
            print(pool.submit(large_census, scheme).result(), flush=True)
        for name in ("corn", "income"):
            rows = pool.submit(against_peer, arguments.folder, arguments.python, name, arguments.rounds).result()
            print(pd.DataFrame.from_dict(rows, "index").round(1).to_string(), flush=True)


if __name__ == "__main__":
    main()
