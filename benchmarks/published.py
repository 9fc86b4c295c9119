"""Reproduce a paper's coverage table, beside the published figures.

    python benchmarks/published.py tho        # Tho, Chambers and Welsh, Table 1
    python benchmarks/published.py chambers   # Chambers and Chandra (2013), Table 2

A gap is (ours - published) in combined Monte Carlo standard errors. The numbers of data sets and replicates are the
papers'. They draw the covariate afresh for each data set, and here it is drawn once. Table 1's unbalanced sizes are a
stand-in, which `data/README.md` describes.

In Table 2, sets A and B have independent errors, normal and chi-squared, and C and D have autocorrelated ones. Three
groups of its cells are not reproduced. For the intercept under `cgr` in clusters of 20, the authors themselves suspect
their figure. For var_e under `cgr` in set B, their coverage falls with the clusters' size, where it should rise. Sets C
and D state no target values, so the best match to the errors' covariance is used; the pattern appears, but many cells
differ.

`laws.Spatial` has the weights of Chambers and Chandra's 2011 slides, without standardising their rows. With unit
innovations that gives their error variance for the short reach, 0.3205. For `reach=19` it gives 0.0206, against 0.0177.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import rebjax as rj

DATA = Path(__file__).resolve().parent / "data"
SIZES = {"balanced": [7] * 100, "unbalanced": np.loadtxt(DATA / "unbalanced_sizes.txt", dtype=int)}
TERMS = {
    "Intercept": "intercept",
    "x": "slope",
    "var(Intercept | cluster)": "var_u",
    "var(Residual)": "var_e",
    "ratio": "ratio",
}
SEED = 2026
LIMIT = 3.5


def tho_scenario(sizes: str, law: str) -> rj.Scenario:
    return rj.Scenario(SIZES[sizes], effects=law, errors=law)


def chambers_scenario(name: str, size: int) -> rj.Scenario:
    if name in "AB":
        law = "normal" if name == "A" else "chi2"
        return rj.Scenario([size] * 100, effects=law, errors=law)
    # The innovations have variance 1, so the stationary errors have 1 / (1 - 0.5^2).
    return rj.Scenario([size] * 100, var_e=4 / 3, errors=rj.laws.Autoregressive(0.5, across_clusters=name == "D"))


PAPERS = {  # file, scenarios, data sets and replicates
    "tho": ("coverage_tho_table1.csv", tho_scenario, 500),
    "chambers": ("coverage_chambers_table2.csv", chambers_scenario, 1000),
}


def reproduce(paper: str, where: str | None = None, n_datasets: int | None = None, **options: object) -> pd.DataFrame:
    """A row for each cell. `where` is a pandas query that picks rows of the published table."""
    file, make_scenario, size = PAPERS[paper]
    wide = pd.read_csv(DATA / file)
    wide = wide.query(where) if where else wide
    keys, n_datasets = list(wide.columns[:2]), n_datasets or size
    wide["scenario"] = wide[keys[0]] + " " + wide[keys[1]].astype(str)
    scenarios = {name: make_scenario(*rows[keys].iloc[0]) for name, rows in wide.groupby("scenario", sort=False)}
    table = rj.study(
        scenarios, wide["scheme"].unique(), n_datasets=n_datasets, n_resamples=size, seed=SEED, **options
    ).table

    published = wide.drop(columns=keys).melt(["scenario", "scheme"], var_name="term", value_name="published")
    cells = table.assign(term=table["term"].map(TERMS)).merge(published)[
        ["scenario", "scheme", "term", "coverage", "published"]
    ]
    pooled = (n_datasets * cells["coverage"] + size * cells["published"] + 0.5) / (n_datasets + size + 1)
    error = np.sqrt(pooled * (1 - pooled) * (1 / n_datasets + 1 / size))
    return cells.assign(gap=(cells["coverage"] - cells["published"]) / error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paper", choices=PAPERS)
    parser.add_argument("--datasets", type=int, help="default: as in the paper")
    parser.add_argument("--where", help="""only some rows, such as "scheme == 'preb1'" """)
    parser.add_argument("--checkpoint", help="a folder to resume from")
    arguments = parser.parse_args()

    started = time.perf_counter()
    cells = reproduce(arguments.paper, arguments.where, arguments.datasets, checkpoint=arguments.checkpoint)
    cells["cell"] = [f"{row.coverage:.3f} {row.published:.3f} {row.gap:+5.1f}" for row in cells.itertuples()]
    print("Each cell: ours, published, gap")
    print(cells.pivot_table("cell", ["scenario", "scheme"], "term", aggfunc="first", sort=False).to_string())
    far = cells[cells["gap"].abs() > LIMIT]
    print(f"\n{len(cells) - len(far)} of {len(cells)} cells are within {LIMIT} standard errors.")
    print(f"Largest gap {cells['gap'].abs().max():.1f}, root mean square {np.sqrt((cells['gap'] ** 2).mean()):.2f}.")
    if len(far):
        print(far.drop(columns="cell").round(3).to_string(index=False))
    print(f"{time.perf_counter() - started:.0f} s, compiling included")


if __name__ == "__main__":
    main()
