"""Which scheme and interval cover best: the figures of docs/choosing.md.

python benchmarks/intervals.py [compare] [double] [confirm] [outside] [ar1]
"""

import argparse
import time

import numpy as np
from published import SIZES, TERMS, tho_scenario

import rebjax as rj

TABLE_1 = {f"{sizes} {law}": tho_scenario(sizes, law) for sizes in SIZES for law in ("normal", "chi2")}
SCHEMES = ["preb1", "mreb1", "cluster"]
CANDIDATES = ["percentile", "bca", "studentized", "studentized_root", "studentized_log", "expanded"]
FINALISTS = ["percentile", "studentized", "expanded"]
CHOOSING_SEED, FRESH_SEED = 100, 300

SPREAD = np.geomspace(2, 60, 60).round().astype(int)
OUTSIDE = {
    "60 clusters of 2-60, t(5)": rj.Scenario(SPREAD, var_u=0.16, effects="t", errors="t"),
    "60 clusters of 2-60, chi2(4)": rj.Scenario(SPREAD, effects=rj.laws.ChiSquared(4), errors=rj.laws.ChiSquared(4)),
    "200 clusters of 2-6, chi2": rj.Scenario([2, 3, 4, 5, 6] * 40, var_u=0.08, effects="chi2", errors="chi2"),
    "20 clusters of 10, chi2": rj.Scenario([10] * 20, effects="chi2", errors="chi2"),
    "100 clusters of 7, lognormal": rj.Scenario([7] * 100, effects="lognormal", errors="lognormal"),
}
SERIAL = {
    f"{sizes} {law}": rj.Scenario(
        SIZES[sizes], effects=law, errors=rj.laws.Autoregressive(0.5, innovations=law), correlation=rj.AR1()
    )
    for sizes in SIZES
    for law in ("normal", "chi2")
}
PARTS = {  # scenarios, schemes, intervals, data sets, replicates, seed
    "compare": (TABLE_1, SCHEMES, CANDIDATES, 2000, 1000, CHOOSING_SEED),
    "confirm": (TABLE_1, ["cluster"], FINALISTS, 5000, 1000, FRESH_SEED),
    "outside": (OUTSIDE, ["cluster"], FINALISTS, 2000, 1000, FRESH_SEED),
    "ar1": (SERIAL, ["preb1", "parametric"], ["percentile"], 1000, 500, CHOOSING_SEED),
    "double": (TABLE_1, SCHEMES, ["double"], 1000, 200, CHOOSING_SEED),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--checkpoint", help="a folder to resume from")
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        scenarios, schemes, intervals, n_datasets, n_resamples, seed = PARTS[part]
        started = time.perf_counter()
        result = rj.study(
            scenarios,
            schemes,
            n_datasets=n_datasets,
            n_resamples=n_resamples,
            intervals=intervals,
            n_inner=50,
            seed=seed,
            checkpoint=arguments.checkpoint and f"{arguments.checkpoint}/{part}",
        )
        table = result.table.assign(
            term=result.table["term"].replace(TERMS), miss=(result.table["coverage"] - 0.95).abs()
        )
        worst = table.loc[table.groupby(["scheme", "interval"], sort=False)["miss"].idxmax()]
        widths = table[table["term"] == "var_u"].groupby(["scheme", "interval"])["width"].mean().rename("var_u width")
        worst = worst.join(widths, ["scheme", "interval"])
        print(f"== {part} ({time.perf_counter() - started:.0f} s)\n{result}\n\nWorst cell of each recipe:")
        print(
            worst[["scheme", "interval", "miss", "coverage", "scenario", "term", "var_u width"]]
            .round(4)
            .to_string(index=False),
            "\n",
        )


if __name__ == "__main__":
    main()
