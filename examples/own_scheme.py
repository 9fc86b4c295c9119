"""Compare a scheme of one's own with preb1, on skewed data in unequal clusters."""

from dataclasses import dataclass

import jax
import numpy as np

import rebjax as rj
from rebjax.schemes import Sample

CLUSTER = np.repeat(np.arange(40), [2, 2, 4, 12] * 10)
ARM = CLUSTER // 4 % 2
TRUTH = {"Intercept": 0, "arm": 1, "var(Intercept | cluster)": 1, "var(Residual)": 1}


@dataclass(frozen=True)
class Flip(rj.Scheme):
    """Give each cluster's residuals a random sign."""

    name = "flip"
    draws_effects = False

    def pools(self, model, fitted):
        return fitted.residuals

    def draw(self, model, pools, streams):
        signs = 2 * streams.integers(model.layout.structure.units[0], 2) - 1
        return Sample(pools, multipliers=signs.astype(pools.dtype))


def skewed(key):
    """A response whose effects and errors are exponential, with mean 0 and variance 1."""
    draws = jax.random.exponential(key, (40 + len(CLUSTER),)) - 1
    return ARM + draws[:40][CLUSTER] + draws[40:]


pilot = rj.fit("y ~ arm + (1 | cluster)", {"y": skewed(jax.random.key(0)), "arm": ARM, "cluster": CLUSTER})
scenario = rj.Scenario.from_fit(pilot, params=TRUTH, generate=skewed)
result = rj.study(scenario, [Flip(), "preb1"], n_datasets=500, n_resamples=300, statistic=rj.icc, truth=0.5, seed=0)
print(result.table[["scheme", "term", "coverage", "coverage_se", "bias", "bias_se", "rmse", "rmse_se"]].round(3))
