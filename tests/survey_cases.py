"""A simulated school survey, and models of it with their spellings in WeMix."""

import functools

import numpy as np
import pandas as pd
import scipy

import rebjax as rj

REPLICATES = 16


@functools.cache
def data():
    """Twelve strata of two districts, each with two schools of two classes. `fay1` and on are Fay's weights."""
    generator = np.random.default_rng(27)
    room = np.repeat(np.arange(96), generator.integers(3, 9, 96))
    school, n = room // 2, len(room)
    x, arm, errors = (
        generator.normal(size=n),
        np.array(list("abc"))[generator.integers(3, size=n)],
        generator.normal(size=n),
    )
    u = 0.7 * generator.normal(size=48)
    eta = (
        0.5 * x
        + 0.4 * (arm == "b")
        + u[school]
        + 0.5 * generator.normal(size=96)[room]
        + 0.3 * generator.normal(size=48)[school] * x
    )
    w, W = (
        np.exp(0.3 * errors + 0.3 * generator.normal(size=n)) * 3,
        np.exp(0.5 * u + 0.3 * generator.normal(size=48)) * 20,
    )
    columns = {"y": 10 + eta + errors, "passed": 1 * (eta + generator.logistic(size=n) > 0), "x": x, "arm": arm}
    frame = pd.DataFrame(columns | {"w": w, "W": W[school], "room": room, "school": school})
    frame = frame.assign(district=school // 2 % 2, stratum=school // 4)
    signs = scipy.linalg.hadamard(REPLICATES)[1 + frame["stratum"]] * (2 * frame[["district"]].to_numpy() - 1)
    return frame.assign(**{f"fay{r + 1}": w * W[school] * (1 + 0.5 * signs[:, r]) for r in range(REPLICATES)})


# name: (formula, arguments of `fit`)
MODELS = {
    "intercept": ("y ~ x + arm + (1 | school)", {}),
    "slopes": ("y ~ x + arm + (x | school)", {}),
    "nested": ("y ~ x + arm + (1 | room) + (1 | school)", {}),
    "binomial": ("passed ~ x + arm + (1 | school)", {"family": "binomial", "n_quadrature": 21}),
}
DESIGNS = {
    "clusters": {},
    "strata": {"strata": "stratum", "psu": "district"},
    "replicates": {"replicates": "fay", "fay": 0.5},
}


def fit(name="intercept", frame=None, **design):
    formula, options = MODELS[name]
    survey = rj.Survey(**{"weights": "w", "cluster_weights": "W"} | design)
    return rj.fit(formula, data() if frame is None else frame, survey=survey, **options)
