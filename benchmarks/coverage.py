"""The coverage of the 95% intervals of `Fit.confint` on the atlas.

python benchmarks/coverage.py [--seed N] [--datasets N] [--checkpoint FOLDER] [part of a design's name ...]

`atlas.py`, `families.py` and `known_variances.py` define the designs. A named data set stands for its fit as the truth.
Effects and errors are normal unless a law is named: chi2 is the chi-squared on 1 degree of freedom, chi2(4) has 4, and
t(5) is Student's t on 5. Table 1 is that of Tho, Chambers and Welsh, and `ratio` is the variance between clusters over
that within.

`too_low` and `too_high` are the shares of intervals that lie below and above the truth. `failed` counts the data sets
that gave no interval, as a separated one does; they are not scored. The further columns, where there are any, give the
ratio of the median width to that of `profile`, and the coverage of `profile` and `wald`.
"""

import time
import warnings

import atlas
import families
import known_variances
import pandas as pd
import simulations

import rebjax as rj

ALL = atlas.ATLAS | atlas.BEYOND
OWN_GROUPS = {"families": families.DESIGNS | families.BEYOND, "meta": known_variances.DESIGNS | known_variances.BEYOND}
_GROUPED = {name for group in OWN_GROUPS.values() for name in group}
GROUPS = OWN_GROUPS | {"others": {name: design for name, design in ALL.items() if name not in _GROUPED}}


def main() -> None:
    parser = simulations.parser(__doc__, datasets=2000, resamples=1000)
    parser.add_argument("--checkpoint", help="a folder to resume from")
    parser.add_argument("--auto-only", action="store_true", help="leave out the profile and Wald intervals")
    parser.add_argument("--group", choices=GROUPS, help="only these designs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    for name in simulations.named(arguments.designs, GROUPS.get(arguments.group, ALL)):
        started = time.perf_counter()
        table = rj.study(
            atlas.scenario(name),
            ["auto"] if arguments.auto_only else ["auto", "profile", "wald"],
            statistic=atlas.STATISTICS.get(name, lambda: None)(),
            n_datasets=arguments.datasets,
            n_resamples=arguments.resamples,
            seed=arguments.seed,
            checkpoint=arguments.checkpoint and f"{arguments.checkpoint}/{name}",
        ).table.set_index(["scheme", "term"])
        shown = table.loc["auto", ["coverage", "too_low", "too_high", "failed"]]
        if not arguments.auto_only:
            auto, profile, wald = (table.loc[method] for method in ("auto", "profile", "wald"))
            shown = shown.assign(
                width_over_profile=auto["median_width"] / profile["median_width"],
                profile=profile["coverage"],
                wald=wald["coverage"],
            )
        with pd.option_context("display.float_format", "{:.4f}".format):
            print(
                f"== {name} ({time.perf_counter() - started:.0f} s)\n{shown.rename_axis(None).to_string()}", flush=True
            )


if __name__ == "__main__":
    main()
