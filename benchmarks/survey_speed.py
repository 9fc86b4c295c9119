"""Survey weights: the time per `rao_wu` replicate against R's WeMix, on the PISA 2000 file of the package svylme.

WeMix has no bootstrap, so it is charged one fit, divided by the cores. Each round times it and then rebjax.
"""

import argparse
from pathlib import Path

import cases
import pandas as pd
import repeated

import rebjax as rj

FORMULA = "isei ~ female + high_school + college + one_for + both_for + test_lang + (1 | id)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pisa", type=Path, help="as a CSV file")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    pupils = pd.read_csv(arguments.pisa).rename(columns={"id_school": "id"})
    pupils["scaled"] = pupils["w_fstuwt"] / pupils.groupby("id")["w_fstuwt"].transform("mean")
    in_r = f'mix({FORMULA}, d, weights = c("scaled", "wnrschbw"), cWeights = TRUE)'
    options = {"survey": rj.Survey(weights="w_fstuwt", cluster_weights="wnrschbw")}
    print(cases.machine())
    print(pd.Series(repeated.timed(pupils, FORMULA, options, "WeMix", in_r, arguments.rounds)).to_string())


if __name__ == "__main__":
    main()
