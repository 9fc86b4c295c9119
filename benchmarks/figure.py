"""Draw the README's figure: python benchmarks/figure.py docs/densities.png"""

import sys

import cases

import rebjax as rj

model = rj.fit("y ~ x0 + (1 | g)", cases.simulated(cases.unbalanced_sizes()))
boots = [rj.bootstrap(model, scheme, 100_000, seed=0) for scheme in ("preb1", "reb1", "cluster")]
rj.plot_densities(boots, ["x0", "var(Intercept | g)", "var(Residual)"]).savefig(sys.argv[1], dpi=110)
