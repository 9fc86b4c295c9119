"""The atlas's designs for proportions, categories and zeros, and for a stepped wedge's risk difference."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special, stats

import rebjax as rj

VARIANCE = "var(Intercept | g)"
ZEROS = {"Intercept": -1.0, "treated": 0.5}
TRIALS = 15


def zeros_by(argument: str) -> dict[str, float]:
    return {f"{argument}({name})": value for name, value in ZEROS.items()}


COUNTS = {"Intercept": 1.2, "x": 0.3, "treated": 0.4, VARIANCE: 0.3}
SHARES = {"Intercept": -0.5, "x": 0.4, "treated": 0.6, VARIANCE: 0.4}
THRESHOLDS = {f"threshold({k}|{k + 1})": value for k, value in enumerate([-1.5, 0.0, 1.0, 2.5], 1)}
# name: the arguments of `fit`, and the true parameters
MODELS = {
    "beta": ({"family": "beta"}, SHARES | {"shape": 8}),
    "beta-binomial": ({"family": "beta_binomial", "weights": "trials"}, SHARES | {"shape": 8}),
    "ordinal": ({"family": "ordinal"}, {"x": 0.5, "treated": 0.8, VARIANCE: 0.8} | THRESHOLDS),
    "zero-inflated Poisson": (
        {"family": "poisson", "zero_inflation": "~ treated"},
        COUNTS | zeros_by("zero_inflation"),
    ),
    "zero-inflated negative binomial": (
        {"family": "negative_binomial", "zero_inflation": "~ 1"},
        COUNTS | {"shape": 3, "zero_inflation(Intercept)": -1.0},
    ),
    "hurdle Poisson": ({"family": "poisson", "hurdle": "~ treated"}, COUNTS | zeros_by("hurdle")),
    "hurdle negative binomial": (
        {"family": "negative_binomial", "hurdle": "~ treated"},
        COUNTS | {"shape": 3} | zeros_by("hurdle"),
    ),
    "hurdle gamma, dispersion by x": (
        {"family": "gamma", "hurdle": "~ treated", "dispersion": "~ x"},
        COUNTS | {"shape": 3, "dispersion(x)": 0.3} | zeros_by("hurdle"),
    ),
    "log-binomial": (
        {"family": "binomial", "link": "log"},
        {"Intercept": -1.5, "x": 0.2, "treated": 0.3, VARIANCE: 0.1},
    ),
}


def pilot_response(options: dict, truth: dict, frame: pd.DataFrame) -> np.ndarray:
    """Data much like the truth's. Their fit only sets the solver's start."""
    generator = np.random.default_rng(1)
    eta = truth.get("Intercept", 0) + frame["x"] * truth["x"] + frame["treated"] * truth["treated"]
    eta = (eta + generator.normal(0, truth[VARIANCE] ** 0.5, len(frame))[frame["g"]]).to_numpy()
    shape, mean, chance = truth.get("shape", 1), np.exp(eta), special.expit(eta)
    y = {
        "beta": lambda: generator.beta(shape * chance, shape * (1 - chance)),
        "beta_binomial": lambda: (
            stats.betabinom(TRIALS, shape * chance, shape * (1 - chance)).rvs(random_state=generator) / TRIALS
        ),
        "ordinal": lambda: 1 + np.digitize(eta + generator.logistic(size=len(eta)), list(THRESHOLDS.values())),
        "poisson": lambda: generator.poisson(mean),
        "negative_binomial": lambda: generator.negative_binomial(shape, shape / (shape + mean)),
        "gamma": lambda: generator.gamma(shape, mean / shape),
        "binomial": lambda: 1 * (generator.random(len(eta)) < (mean if "link" in options else chance)),
    }[options["family"]]()
    has_zeros = "zero_inflation" in options or "hurdle" in options
    return y * (generator.random(len(y)) > 0.3 * has_zeros)


def trial_of(options: dict, truth: dict, sizes: list[int], **laws):
    """Every other cluster is treated, and x varies from row to row."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(
        {"x": np.random.default_rng(len(g)).normal(size=len(g)), "treated": g % 2, "g": g, "trials": TRIALS}
    )
    model = rj.fit("y ~ x + treated + (1 | g)", frame.assign(y=pilot_response(options, truth, frame)), **options)
    return rj.Scenario.from_fit(model, params=truth, **laws)


@cache
def stepped_wedge_pilot() -> rj.Fit:
    """Twelve clusters cross over in four steps, with 20 people in each of five periods."""
    generator, (g, period) = np.random.default_rng(1), np.divmod(np.arange(60), 5)
    treated = 1 * (period > g // 3)
    eta = -0.8 + 0.1 * period - 0.5 * treated + generator.normal(0, 0.3**0.5, 12)[g]
    frame = pd.DataFrame(
        {"k": generator.binomial(20, special.expit(eta)), "g": g, "period": period, "treated": treated}
    )
    return rj.fit("cbind(k, 20 - k) ~ treated + factor(period) + (1 | g)", frame, family="binomial")


def stepped_wedge():
    model = stepped_wedge_pilot()
    return rj.Scenario.from_fit(
        model, params=dict(zip(model.params.index, [-0.8, -0.5, 0.1, 0.2, 0.3, 0.4, 0.3], strict=True))
    )


WEDGE = "stepped wedge, 12 clusters"
BINARY = {"Intercept": -0.5, "x": 0.5, "treated": 0.8, VARIANCE: 0.6}
DESIGNS = {
    **{f"{name}, 15 clusters of 10": partial(trial_of, *model, [10] * 15) for name, model in MODELS.items()},
    **{f"{name}, 40 clusters of 8": partial(trial_of, *model, [8] * 40) for name, model in MODELS.items()},
    "binary, 14 clusters of 6-30": partial(
        trial_of, {"family": "binomial"}, BINARY, np.geomspace(6, 30, 14).round().astype(int)
    ),
    WEDGE: stepped_wedge,
}
BEYOND = {
    f"{name}, 30 clusters of 8, chi2(4) effects": partial(trial_of, *model, [8] * 30, effects=rj.laws.ChiSquared(4))
    for name, model in MODELS.items()
}
STATISTICS = {WEDGE: lambda: rj.average_effect(stepped_wedge_pilot(), "treated")}
