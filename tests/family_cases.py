"""One data set with a response of each further family, and models of them with their spellings in R."""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import rebjax as rj


@functools.cache
def data():
    """Eight sites of three plots, each seen by twelve observers."""
    generator, (plot, observer) = np.random.default_rng(26), np.divmod(np.arange(288), 12)
    n = len(plot)
    x, arm = generator.normal(size=n), np.array(["a", "b"])[(plot + observer) % 2]
    exposure, trials = generator.uniform(0.5, 2, n), generator.integers(1, 25, n)
    effects = 0.5 * generator.normal(size=24)[plot] + 0.5 * generator.normal(size=8)[plot // 3]
    effects += 0.3 * generator.normal(size=12)[observer] + 0.3 * generator.normal(size=24)[plot] * x
    eta, is_b = 0.4 * x + 0.5 * (arm == "b") + effects, arm == "b"
    kept = generator.random(n) > special.expit(-1.2 + 0.8 * is_b)
    mean, chance, shape = exposure * np.exp(0.9 + eta), special.expit(eta - 0.3), np.where(is_b, 3.0, 8.0)
    columns = {
        "count": kept * generator.poisson(mean),
        "clumped": kept * stats.nbinom(shape / 2, shape / (shape + 2 * mean)).rvs(random_state=generator),
        "amount": generator.gamma(shape, mean / shape),
        "cover": generator.beta(chance * shape, (1 - chance) * shape).clip(1e-6, 1 - 1e-6),
        "k": generator.binomial(trials, generator.beta(chance * shape, (1 - chance) * shape)),
        "event": 1 * (generator.random(n) < np.exp(-1.7 + 0.5 * eta)),
        "rating": np.digitize(1.5 * eta + generator.logistic(size=n), [-1.5, 0, 0.8, 2.5]) + 1,
    }
    columns |= {"cost": kept * columns["amount"], "patchy": kept * columns["cover"], "caught": kept * columns["k"]}
    design = {"x": x, "arm": arm, "exposure": exposure, "trials": trials, "plot": plot, "observer": observer}
    return pd.DataFrame(columns | design | {"site": plot // 3})


RANDOM = {
    "intercept": "(1 | plot)",
    "nested": "offset(log(exposure) / 2) + (1 | site) + (1 | plot)",
    "crossed slopes": "(x | plot) + (1 | observer)",
}
BY_ARM = "~ arm"
PAIR = "cbind({0}, trials - {0})"
# name: (response, arguments of `fit`, those of glmmTMB or clmm)
FAMILIES = {
    "zero-inflated poisson": ("count", {"family": "poisson", "zero_inflation": BY_ARM}, "poisson, ziformula = ~ arm"),
    "zero-inflated negative binomial": (
        "clumped",
        {"family": "negative_binomial", "zero_inflation": "~ 1"},
        "nbinom2, ziformula = ~ 1",
    ),
    "hurdle poisson": (
        "count",
        {"family": "poisson", "hurdle": "~ arm + x"},
        "truncated_poisson, ziformula = ~ arm + x",
    ),
    "hurdle negative binomial": (
        "clumped",
        {"family": "negative_binomial", "hurdle": BY_ARM, "dispersion": BY_ARM},
        "truncated_nbinom2, ziformula = ~ arm, dispformula = ~ arm",
    ),
    "hurdle gamma": ("cost", {"family": "gamma", "hurdle": BY_ARM}, "ziGamma(link = 'log'), ziformula = ~ arm"),
    "gamma by arm": (
        "amount",
        {"family": "gamma", "dispersion": "~ arm + x"},
        "Gamma(link = 'log'), dispformula = ~ arm + x",
    ),
    "negative binomial by arm": (
        "clumped",
        {"family": "negative_binomial", "dispersion": BY_ARM},
        "nbinom2, dispformula = ~ arm",
    ),
    "beta": ("cover", {"family": "beta"}, "beta_family()"),
    "beta, probit, by arm": (
        "cover",
        {"family": "beta", "link": "probit", "dispersion": BY_ARM},
        "beta_family(link = 'probit'), dispformula = ~ arm",
    ),
    "hurdle beta": ("patchy", {"family": "beta", "hurdle": BY_ARM}, "beta_family(), ziformula = ~ arm"),
    "beta-binomial": (PAIR.format("k"), {"family": "beta_binomial"}, "betabinomial()"),
    "beta-binomial, cloglog, by arm": (
        PAIR.format("k"),
        {"family": "beta_binomial", "link": "cloglog", "dispersion": BY_ARM},
        "betabinomial(link = 'cloglog'), dispformula = ~ arm",
    ),
    "zero-inflated beta-binomial": (
        PAIR.format("caught"),
        {"family": "beta_binomial", "zero_inflation": "~ 1"},
        "betabinomial(), ziformula = ~ 1",
    ),
    "log-binomial": (
        "event",
        {"family": "binomial", "link": "log"},
        "binomial(link = 'log'), start = list(beta = c(-2.5, 0, 0))",
    ),
    **{
        f"ordinal, {link}": ("rating", {"family": "ordinal", "link": link}, f"link = '{link}'")
        for link in ("logit", "probit", "cloglog")
    },
}


def formula(name, random="intercept"):
    return f"{FAMILIES[name][0]} ~ x + arm + {RANDOM[random]}"


@functools.cache
def fit(name, random="intercept"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rj.RebjaxWarning)  # the simpler models lack some of the truth
        return rj.fit(formula(name, random), data(), **FAMILIES[name][1])
