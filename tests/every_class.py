"""One data set, and a model of it for each model class."""

import functools

import numpy as np
import pandas as pd

import rebjax as rj

BY_VISIT = ["--correlation", "unstructured", "--order", "visit"]
# name: (random terms, arguments of `fit`, flags of the command line)
CLASSES = {
    "intercept": ("(1 | g)", {}, []),
    "nested": ("(1 | site/g)", {}, []),
    "crossed": ("(1 | g) + (1 | t)", {}, []),
    "ar1": ("(1 | g)", {"correlation": rj.AR1("visit")}, ["--ar1", "visit"]),
    "car1": ("(1 | site/g)", {"correlation": rj.CAR1("t")}, ["--correlation", "car1", "--order", "t"]),
    "mmrm": (
        "1",
        {"cluster": "g", "correlation": rj.Toeplitz("visit")},
        ["--cluster", "g", "--correlation", "toep", "--order", "visit"],
    ),
    "unequal, crossed": ("(1 | g) + (1 | t)", {"dispersion": "~ arm"}, ["--dispersion", "~ arm"]),
    "gamma": ("(1 | g)", {"family": "gamma"}, ["--family", "gamma"]),
}
# Further models, on the solvers of those classes.
VARIANTS = {
    "unequal": ("(1 | g)", {"dispersion": "~ arm + x"}, ["--dispersion", "~ arm + x"]),
    "visits in sites": (
        "(1 | site)",
        {"cluster": "g", "correlation": rj.Unstructured("visit")},
        ["--cluster", "g", *BY_VISIT],
    ),
    "by arm": (
        "1",
        {"cluster": "g", "correlation": rj.AR1("visit", gaps=True, by="arm")},
        ["--cluster", "g", "--ar1", "visit", "--gaps", "--correlation-by", "arm"],
    ),
    "known variances": ("(1 | row)", {"sampling_variance": "v"}, ["--sampling-variance", "v"]),
    "known variances, nested": ("(1 | site/g)", {"sampling_variance": "v"}, ["--sampling-variance", "v"]),
    "known variances, crossed": ("(1 | g) + (1 | t)", {"sampling_variance": "v"}, ["--sampling-variance", "v"]),
    "least squares": ("1", {"cluster": "row"}, ["--cluster", "row"]),
    "gamma, no effects": ("1", {"cluster": "row", "family": "gamma"}, ["--cluster", "row", "--family", "gamma"]),
}
ALL = CLASSES | VARIANTS


@functools.cache
def data():
    """Twelve sites of three patients, each seen at five uneven times."""
    generator, (g, visit) = np.random.default_rng(2), np.divmod(np.arange(180), 5)
    x, arm, t = generator.normal(size=180), np.array(list("abc"))[g % 3], np.array([0, 1, 3, 4, 7])[visit]
    noise = generator.multivariate_normal(np.zeros(5), 0.4 ** np.abs(t[:5, None] - t[:5]), 36).ravel()
    noise += 1.5 * generator.normal(size=36)[g] + 1.5 * generator.normal(size=12)[g // 3] + np.sin(t) / 2
    return pd.DataFrame(
        {"y": 30 + x + 3 * (arm == "c") + noise, "x": x, "arm": arm, "t": t, "visit": visit, "g": g, "site": g // 3}
    ).assign(row=np.arange(180), v=0.7 + np.arange(180) % 7 / 8)


def fit(name, fixed="x + arm", frame=None):
    random, options, _ = ALL[name]
    return rj.fit(f"y ~ {fixed} + {random}", data() if frame is None else frame, **options)
