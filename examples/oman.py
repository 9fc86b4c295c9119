"""The Oman rainfall enhancement trial: how much rain did the ionizers add?

The data are not distributed with rebjax. They come from `data/oman.rda` in the R package RainAttr
(github.com/Zy1225/RainAttr, GPL-3; Z. Y. Tho, R. Chambers and A. H. Welsh), and describe the
2013-2018 trial of Chambers, Beare, Peak and Al-Kalbani (2022), Int. Stat. Rev. 90:346-373.

The CSV holds the 4,168 target and control gauge-days with rain, and these columns:

  day           TrialDay
  log_rain      LogRain
  elevation     Gauge.Elevation, in km
  h1 ... h10    Target.H.01 ... Target.H.10
  treated       1 if any of those is 1
  natural_pred  the fixed part of a random-intercept (day) REML fit, on the upwind gauge-days with
                rain, of LogRain on elevation, steering wind speed, total totals, PC2 of dry
                temperature, PC1 of relative humidity and PC1 of ground-level pressure
"""

import argparse
import time
import warnings

import jax.numpy as jnp

import rebjax as rj

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("csv", help="the path of oman.csv")
parser.add_argument("-B", type=int, default=100_000, help="replicates per scheme (default: 100,000)")
arguments = parser.parse_args()

data = rj.read_table(arguments.csv)
ionizers = " + ".join(f"h{k}" for k in range(1, 11))
formula = f"log_rain ~ elevation + natural_pred + {ionizers} + elevation:h1 + elevation:h2 + (1 | day)"
model = rj.fit(formula, data)
treated = data["treated"].to_numpy(float)


def ionizer_effects(r):
    """The attribution (percent more rain than without ionizers) and the sample average treatment effect."""
    ionizer = r.X[:, -12:] @ r.beta[-12:]
    natural = r.fitted - ionizer
    # kappa is the ionizer part's share of the smearing correction for leaving the log scale.
    smearing, m = jnp.exp(r.y - r.fitted).mean(), natural.var() / ionizer.var()
    kappa = 1 + (jnp.sqrt((1 + m) ** 2 + 4 * (smearing - 1) * m) - (1 + m)) / (2 * m)
    attribution = 100 * (jnp.exp(r.y).sum() / (jnp.exp(r.y - ionizer).sum() / kappa) - 1)
    return {"attribution": attribution, "sate": ionizer @ treated / treated.sum()}


# reb1 is shown for comparison: these clusters are far too unequal for it.
warnings.filterwarnings("ignore", "reb1 assumes equal cluster sizes")
for scheme in ("preb1", "mreb1", "reb1"):
    started = time.perf_counter()
    boot = rj.bootstrap(model, scheme, arguments.B, seed=0, statistic=ionizer_effects)
    print(f"\n{scheme}: {len(boot):,} replicates in {time.perf_counter() - started:.1f} s")
    table = boot.confint()[["estimate", "lower", "upper"]].join(boot.p_value().rename("share <= 0"))
    print((table if scheme == "preb1" else table.tail(4)).round(4).to_string())
