"""The false alarms and the power of `Fit.diagnose`, and of the warning about zeros.

Each data set has 25 clusters of 8 rows. A cell is the share of data sets in which that check's p-value is at most 0.05.
A design with a fault gets a quarter of the data sets.
"""

import warnings

import numpy as np
import pandas as pd
import simulations
from scipy import special

import rebjax as rj

G = np.repeat(np.arange(25), 8)
X = np.random.default_rng(0).normal(size=len(G))


def response(generator: np.random.Generator, family: str, fault: str) -> np.ndarray:
    effects = generator.normal(size=25)
    if fault == "skewed effects":
        effects = (effects**2 - 1) / 2**0.5
    if fault == "one effect of 5 SD":
        effects[0] = 5
    eta = 0.4 * X + 0.6 * effects[G]
    mean, n = np.exp(1 + eta), len(G)
    if family == "gaussian":
        errors = (generator.chisquare(4, n) - 4) / 8**0.5 if fault == "skewed errors" else generator.normal(size=n)
        y = eta + errors * (np.exp(0.4 * eta) if fault == "growing spread" else 1)
        return y + 5 * (fault == "one row 5 SD out") * (np.arange(n) == 0)
    if family == "ordinal":
        return np.digitize(2 * eta + generator.logistic(size=n), [-1.5, 0, 1.5])
    if family == "beta":
        return generator.beta(8 * special.expit(eta), 8 * special.expit(-eta))
    is_clumped = fault == "overdispersion, shape 8" or family == "negative_binomial"
    y = generator.poisson(mean * (generator.gamma(8, 1 / 8, n) if is_clumped else 1))
    return y * (generator.random(n) >= {"10% extra zeros": 0.1, "30% extra zeros": 0.3}.get(fault, 0))


CASES = [
    *((family, "none") for family in ("gaussian", "poisson", "negative_binomial", "beta", "ordinal")),
    ("poisson", "10% extra zeros"),
    ("poisson", "30% extra zeros"),
    ("negative_binomial", "30% extra zeros"),
    ("poisson", "overdispersion, shape 8"),
    ("poisson", "skewed effects"),
    ("poisson", "one effect of 5 SD"),
    ("gaussian", "growing spread"),
    ("gaussian", "skewed errors"),
    ("gaussian", "one row 5 SD out"),
]


def alarms(family: str, fault: str, seed: int, n_resamples: int) -> dict[str, bool]:
    frame = pd.DataFrame({"y": response(np.random.default_rng(seed), family, fault), "x": X, "g": G})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rj.RebjaxWarning)
        model = rj.fit("y ~ x + (1 | g)", frame, family=family)
        table = model.diagnose(n_resamples, seed=seed, progress=False)
    of_checks = {name.replace("Intercept | g", "effects"): p <= 0.05 for name, p in table["p_value"].items()}
    is_warned = any("zeros, where" in str(warning.message) for warning in caught)
    return of_checks | {"any, adjusted": (table["p_adjusted"] < 0.05).any(), "warning of zeros": is_warned}


def main() -> None:
    parser = simulations.parser(__doc__, datasets=400, resamples=499)
    arguments = parser.parse_args()
    cases = {f"{family}, {fault}": (family, fault) for family, fault in CASES}
    for case in simulations.named(arguments.designs, cases):
        family, fault = cases[case]
        seeds = arguments.seed + np.arange(arguments.datasets // (1 if fault == "none" else 4))
        shares = pd.DataFrame([alarms(family, fault, int(seed), arguments.resamples) for seed in seeds]).mean()
        print(f"{case}: " + ", ".join(f"{name} {share:.3f}" for name, share in shares.items()), flush=True)


if __name__ == "__main__":
    main()
