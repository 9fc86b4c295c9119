"""The coverage of `Fit.confint` on the atlas.

python benchmarks/coverage.py [--seed N] [--datasets N] [--checkpoint FOLDER] [part of a design's name ...]
"""

import argparse
import time
import warnings

import atlas
import families
import known_variances
import pandas as pd

import rebjax as rj

FRESH_SEED = 5120  # the rule was chosen on seeds 11 and 12
ALL = atlas.ATLAS | atlas.BEYOND
OWN_GROUPS = {"families": families.DESIGNS | families.BEYOND, "meta": known_variances.DESIGNS | known_variances.BEYOND}
_GROUPED = {name for group in OWN_GROUPS.values() for name in group}
GROUPS = OWN_GROUPS | {"others": {name: design for name, design in ALL.items() if name not in _GROUPED}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", help="default: the atlas, and the designs beyond it")
    parser.add_argument("--seed", type=int, default=FRESH_SEED)
    parser.add_argument("--datasets", type=int, default=2000)
    parser.add_argument("--resamples", type=int, default=1000)
    parser.add_argument("--checkpoint", help="a folder to resume from")
    parser.add_argument("--auto-only", action="store_true", help="leave out the profile and Wald intervals")
    parser.add_argument("--group", choices=GROUPS, help="only these designs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    for name in atlas.named(arguments.designs, GROUPS.get(arguments.group, ALL)):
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
