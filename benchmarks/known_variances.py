"""The atlas's designs for meta-analyses, whose rows have known variances."""

from functools import partial

import numpy as np
import pandas as pd

import rebjax as rj


def meta_analysis(
    studies: int, variance: float, outcomes: int = 1, slope: bool = False, spread: float = 16, giant: float = 1, **laws
):
    """The sampling variances lie evenly on a log scale around 0.1, with this ratio of the largest to the least.

    With several outcomes to a study, each has an effect of its own, with half the studies' variance.
    The first row is `giant` times as precise as it would be.
    """
    generator, n = np.random.default_rng(studies), studies * outcomes
    v = 0.1 * generator.permutation(np.geomspace(spread**-0.5, spread**0.5, n))
    v[0] /= giant
    frame = pd.DataFrame({"v": v, "study": np.arange(n) // outcomes, "outcome": np.arange(n)})
    frame["x"] = generator.normal(size=studies)[frame["study"]]
    frame["y"] = generator.normal(0, np.sqrt(v)) + generator.normal(0, variance**0.5, studies)[frame["study"]]
    formula = f"y ~ {'x' if slope else '1'} + (1 | study)" + " + (1 | outcome)" * (outcomes > 1)
    truth = {"Intercept": 0.3, "var(Intercept | study)": variance} | ({"x": 0.2} if slope else {})
    truth |= {"var(Intercept | outcome)": variance / 2} if outcomes > 1 else {}
    return rj.Scenario.from_fit(rj.fit(formula, frame, sampling_variance="v"), params=truth, **laws)


DESIGNS = {
    **{f"meta-analysis, 8 studies, variance {v:g}": partial(meta_analysis, 8, v) for v in (0, 0.03, 0.1, 1)},
    "meta-analysis, 8 very unequal studies": partial(meta_analysis, 8, 0.05, spread=400),
    **{f"meta-analysis, {n} studies, one giant": partial(meta_analysis, n, 0.03, giant=1e4) for n in (8, 20)},
    "meta-analysis, 8 studies and a slope": partial(meta_analysis, 8, 0.1, slope=True),
    "meta-analysis, 8 studies of 3 outcomes": partial(meta_analysis, 8, 0.1, outcomes=3),
    "meta-analysis, 40 studies and a slope": partial(meta_analysis, 40, 0.1, slope=True),
    "meta-analysis, 40 studies, variance 0": partial(meta_analysis, 40, 0),
}
BEYOND = {
    "meta-analysis, 30 studies, chi2(4) effects": partial(meta_analysis, 30, 0.2, effects=rj.laws.ChiSquared(4)),
}
