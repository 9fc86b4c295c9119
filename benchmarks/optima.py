"""How often a refit ends below a fresh fit of the same response, on small and unbalanced designs.

python benchmarks/optima.py [responses per design]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import rebjax as rj

UNEQUAL = [2] * 8 + [3] * 4 + [30, 25]
DESIGNS = {
    "14 clusters of 2 to 30, a slope": (UNEQUAL, "(x | g)"),
    "the same, uncorrelated": (UNEQUAL, "(x || g)"),
    "9 clusters of 1 to 40, a slope": ([1, 2, 2, 3, 3, 4, 6, 15, 40], "(x | g)"),
    "25 pairs and 3 clusters of 40, a slope": ([2] * 25 + [40] * 3, "(x | g)"),
    "7 clusters of 4, a slope": ([4] * 7, "(x | g)"),
    "14 clusters of 4 to 30, two slopes": ([4] * 12 + [30, 25], "(x + w | g)"),
    "14 clusters of 2 to 30 in 5 groups, a slope": (UNEQUAL, "(1 | h) + (x | g)"),
}

warnings.simplefilter("ignore", rj.RebjaxWarning)
count, generator, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 600, np.random.default_rng(2026), {}
for name, (sizes, random) in DESIGNS.items():
    g, formula = np.repeat(np.arange(len(sizes)), sizes), f"y ~ x + {random}"
    frame = pd.DataFrame({"g": g, "h": g // 3, "x": generator.normal(size=len(g)), "w": generator.normal(size=len(g))})
    intercepts, slopes = generator.normal(size=(2, len(sizes)))[:, g]
    model = rj.fit(
        formula, frame.assign(y=0.5 * intercepts + 0.4 * slopes * frame["x"] + generator.normal(size=len(g)))
    )
    Y = rj.resample(model, "parametric", count, seed=1)
    gap = np.array([rj.fit(formula, frame.assign(y=y)).loglik for y in Y]) - rj.refit(model, Y).loglik
    rows[name] = {
        "refits": count,
        "short by 0.01": (gap > 0.01).sum(),
        "above": (gap < -0.01).sum(),
        "failed": gap.isna().sum(),
    }
table = pd.DataFrame(rows).T
print(pd.concat([table, table.sum().to_frame("all").T]).to_string())
