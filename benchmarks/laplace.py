"""The bias of Laplace's approximation for binary responses in small clusters, and how often refits fail.

The model is y ~ x + (1 | g), with 500 clusters, a slope of 1 and a variance of 1. The table gives the
mean estimates over 400 data sets. Then four real data sets are bootstrapped 2,000 times each.
"""

import warnings

import cases
import numpy as np
import pandas as pd
from simulations import SEED

import rebjax as rj


def main() -> None:
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    generator = np.random.default_rng(SEED)
    for size in (2, 3, 5, 10):
        g = np.arange(500 * size) // size
        x = generator.normal(size=len(g))
        Y = generator.logistic(size=(400, len(g))) < x + generator.normal(size=(400, 500))[:, g]
        frame = pd.DataFrame({"y": Y[0], "x": x, "g": g})
        models = (rj.fit("y ~ x + (1 | g)", frame, family="binomial", n_quadrature=nodes) for nodes in (1, 15))
        means = [rj.refit(model, Y).params.mean().iloc[1:].round(3).tolist() for model in models]
        print(f"{size:2} rows: slope and variance by Laplace {means[0]}, by 15 nodes {means[1]}", flush=True)
    for name, (formula, data, options) in cases.load_counts().items():
        status = rj.bootstrap(rj.fit(formula, data, **options), "parametric", 2000, seed=SEED).status
        print(name, status.value_counts().to_dict(), flush=True)


if __name__ == "__main__":
    main()
