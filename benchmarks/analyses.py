"""How often the tests of terms and variances, the means, their comparisons, the slopes and the bands are right.

python benchmarks/analyses.py [--seed N] [--datasets N] [--parts NAME ...] [part of a design's name ...]

The designs are the atlas's, with a factor `arm` of three levels between the clusters and a factor `b` of three
within them. Neither has an effect. Every data set is put together with NumPy, and goes through the public calls.

A test's figure is how often it rejects at 5%, with 39 replicates. The others are the coverage of 95% intervals, with
399. "All" says that a family of comparisons is covered at once. The slopes are those of the design's last covariate, in
a model that gives each arm its own. A new row's band should be missed 0.025 of the time on each side.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import atlas
import jax
import numpy as np
import pandas as pd
import simulations
from scipy import special

import rebjax as rj

COUNT = 399  # replicates
PICKS = 20  # rows that get a band
COPIES = 20  # new observations of each row
Scores = Iterator[tuple[str, float]]


def within(rows: int) -> np.ndarray:
    return np.random.default_rng(0).choice(3, rows, p=[0.5, 0.3, 0.2])


def spread_by_level():
    errors = atlas.Spread(tuple(np.array([0.5, 1, 2])[within(400)]))
    return rj.Scenario([8] * 50, var_u=0.25, var_e=1.6, errors=errors)


DESIGNS = (
    atlas.PLAIN
    | atlas.CROSSED_OR_WEIGHTED
    | atlas.COUNTS
    | {"50 clusters of 8, spread differs by level": spread_by_level}
)


class Case:
    """A scenario as a frame and a formula, with the two further factors. It draws copies of its rows."""

    def __init__(self, scenario) -> None:
        problem, design = scenario.problem, scenario.problem.design
        self.design, self.params = design, scenario.params
        self.fixed = design.X @ scenario.params[: len(design.columns)]
        centre = [np.unique(x).mean() if len(np.unique(x)) == 2 else x.mean() for x in design.X.T]  # as emmeans does
        self.centre = {f"x{j}": value for j, value in enumerate(centre) if j}
        self.marginal_mean = centre @ scenario.params[: len(design.columns)]
        self.covariances = [problem.parameters.covariance(self.params, k) for k in range(len(design.levels))]
        self.error_variance = self.params[problem.parameters.roles.residual] if design.family.has_errors else 0

        names = {column: f"x{j}" if j else "1" for j, column in enumerate(design.columns)}
        random = [f"(0 + {' + '.join(map(names.get, lv.columns))} | g{k})" for k, lv in enumerate(design.levels)]
        self.formula = " + ".join(["y ~ arm + b", *names.values(), *random]).replace("(0 + 1", "(1")
        units = min((level for level in design.levels if len(level.labels) >= 6), key=lambda level: len(level.labels))
        arm = np.random.default_rng(0).permutation(len(units.labels))[units.codes] % 3
        self.frame = pd.DataFrame(design.X, columns=list(names.values())).assign(
            arm=np.array(list("ABC"))[arm],
            b=np.array(list("pqr"))[within(len(arm))],
            **{f"g{k}": level.codes for k, level in enumerate(design.levels)},
        )

        def standard(key):
            *keys, last = jax.random.split(key, len(design.levels) + 1)
            effects = [scenario.effects.draw(key, (level.n_effects,)) for key, level in zip(keys, design.levels)]
            return effects, scenario.errors.errors(last, tuple(np.bincount(design.levels[0].codes).tolist()))

        self._standard = jax.jit(lambda seed: jax.vmap(standard)(jax.random.split(jax.random.key(seed), 1 + COPIES)))

    def draw(self, generator, without_last: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """(1 + COPIES, rows) of the effects' sums, and of the errors. The last effect can be left out."""
        effects, errors = jax.device_get(self._standard(generator.integers(2**31)))
        total = 0
        for level, covariance, standard in zip(self.design.levels, self.covariances, effects):
            units = standard.reshape(1 + COPIES, -1, len(covariance)) @ np.linalg.cholesky(covariance).T
            if without_last and level is self.design.levels[-1]:
                units[..., -1] = 0
            total += (units[:, level.codes] * level.Z).sum(axis=-1)
        return total, errors * np.sqrt(self.error_variance / self.design.trials)

    def respond(self, effects: np.ndarray, errors: np.ndarray, generator) -> np.ndarray:
        linear, trials, family = self.fixed + effects + errors, self.design.trials, self.design.family
        if family.has_errors:
            return linear
        if family.has_trials:
            return generator.binomial(trials.astype(int), special.expit(linear)) / trials
        if family.name == "gamma":
            return generator.gamma(self.params[-1], np.exp(linear) / self.params[-1])
        if family.name == "poisson":
            return generator.poisson(np.exp(linear))
        return generator.negative_binomial(self.params[-1], self.params[-1] / (self.params[-1] + np.exp(linear)))

    def fit(self, y: np.ndarray) -> rj.Fit:
        design = self.design
        family = design.family.name
        correlation = None if design.sequence is None else rj.AR1()
        return rj.fit(
            self.formula, self.frame.assign(y=y), family=family, weights=design.weights, correlation=correlation
        )


class Dataset:
    """The first of a case's copies is the data. The others are new observations."""

    def __init__(self, case: Case, seed: list[int]) -> None:
        generator = np.random.default_rng(seed)
        self.case, self.seed, (self.effects, self.errors) = case, seed, case.draw(generator)
        self.model = case.fit(case.respond(self.effects[0], self.errors[0], generator))

    @cached_property
    def boot(self) -> rj.Bootstrap:
        return rj.bootstrap(self.model, n_resamples=COUNT, seed=np.random.default_rng([*self.seed, 9]))


def holds(table: pd.DataFrame, truth) -> pd.Series:
    return (table["lower"] <= truth) & (truth <= table["upper"])


def tests(data: Dataset, generator) -> Scores:
    options = {"n_resamples": 39, "seed": generator, "batch_size": 40}  # exact at 5%, since 40 is a multiple of 20
    p_values, case = rj.anova(data.model, **options)["p_value"], data.case
    yield from ((f"anova rejects {term}", value <= 0.05) for term, value in p_values[["arm", "b"]].items())
    effects, errors = case.draw(generator, without_last=True)
    model, k = case.fit(case.respond(effects[0], errors[0], generator)), len(case.design.levels) - 1
    last = model.varcomp.filter(regex=rf"var\(.* \| g{k}\)").index[-1:]
    yield "variance_test rejects", rj.variance_test(model, terms=last, **options)["p_value"].item() <= 0.05


def means(data: Dataset, generator) -> Scores:
    for factor in ("arm", "b"):
        covered = holds(data.boot.marginal_means(factor, scale="link"), data.case.marginal_mean)
        yield from ((f"mean of {factor}, level {k}", value) for k, value in enumerate(covered))
        yield f"all pairs of {factor}", holds(data.boot.pairwise(factor, scale="link"), 0).all()


def comparisons(data: Dataset, generator) -> Scores:
    options = {"scale": "link"}
    yield "all arms against a control", holds(data.boot.pairwise("arm", contrasts="control", **options), 0).all()
    trends = data.boot.pairwise("b", contrasts="polynomial", adjust="bonferroni", **options)
    yield "all trends of b, Bonferroni", holds(trends, 0).all()
    weighted = data.boot.marginal_means("arm", weights="proportional", at=data.case.centre, **options)
    yield "weighted mean of arm", holds(weighted, data.case.marginal_mean).mean()


def slopes(data: Dataset, generator) -> Scores:
    """Of a design whose last column takes more than two values."""
    design = data.case.design
    if len(np.unique(design.X[:, -1])) <= 2:
        return
    last = len(design.columns) - 1
    covariate = f"x{last}"
    truth = data.case.params[last]
    boot = rj.bootstrap(data.model.update(f". ~ . + arm:{covariate}"), n_resamples=COUNT, seed=generator)
    yield "slope in an arm", holds(boot.slopes(covariate, by="arm"), truth).mean()
    yield "all pairs of slopes", holds(boot.slopes(covariate, by="arm", contrasts="pairs"), 0).all()


def bands(data: Dataset, generator) -> Scores:
    case, model, boot, design = data.case, data.model, data.boot, data.case.design
    picks = generator.integers(len(case.frame), size=PICKS)
    rows, fixed = case.frame.iloc[picks], case.fixed[picks]
    yield "mean, average cluster", holds(boot.predict(rows, scale="link", random=False), fixed).mean()
    yield "mean, known cluster", holds(boot.predict(rows, scale="link"), fixed + data.effects[0, picks]).mean()
    strangers = rows.assign(**{f"g{k}": -1 for k in range(len(design.levels))})
    unseen = boot.predict(strangers, scale="link").to_numpy()
    truth = fixed + data.effects[1:, picks]
    yield "mean, new cluster", ((unseen[:, 1] <= truth) & (truth <= unseen[:, 2])).mean()
    if design.has_one_intercept:
        truth = pd.Series(data.effects[0]).groupby(case.frame.g0).first()
        yield "cluster's effect", holds(boot.ranef_intervals(), truth).mean()
    weights = None if design.weights is None else design.weights[picks]
    for place, random, effects in (("known", True, data.effects[0]), ("new", False, data.effects[1:])):
        y = case.respond(effects, data.errors[1:], generator)[:, picks]
        estimate, lower, upper = boot.predict(rows, interval="observation", random=random, weights=weights).to_numpy().T
        yield f"row, {place} cluster, below", (y < lower).mean()
        yield f"row, {place} cluster, above", (y > upper).mean()
    if design.has_one_ratio:  # the usual Gaussian band, for the same new rows
        X = model.X.iloc[picks].to_numpy()
        reach = special.ndtri(0.975) * np.sqrt(model.varcomp.sum() + ((X @ model.vcov.to_numpy()) * X).sum(axis=1))
        yield "Gaussian band, below", (y < estimate - reach).mean()
        yield "Gaussian band, above", (y > estimate + reach).mean()


def shares(data: Dataset, generator) -> Scores:
    """Of a Gaussian design without weights."""
    case, model = data.case, data.model
    parts = np.array([(c * level.mean_products).sum() for c, level in zip(case.covariances, case.design.levels)])
    truth = {f"icc[g{k}]": share for k, share in enumerate(parts / (parts.sum() + case.error_variance))}
    functions, last = [rj.icc_by_level], case.covariances[-1]
    if len(last) == 2:
        functions.append(rj.correlations)
        truth[rj.correlations(model).index[-1]] = last[0, 1] / np.sqrt(last[0, 0] * last[1, 1])
    table = model.confint(n_resamples=COUNT, seed=generator, statistic=functions).loc[list(truth)]
    yield from holds(table, pd.Series(truth)).items()


PARTS = {part.__name__: part for part in (tests, means, bands, shares, comparisons, slopes)}


def scored(case: Case, seed: list[int], parts: list[str]) -> Scores:
    """A data set that `fit` refuses, as it does a separated one, is counted and has no other score."""
    try:
        data, found = Dataset(case, seed), []
        for k, (name, part) in enumerate(PARTS.items(), 1):
            if name in parts:
                found += part(data, np.random.default_rng([*seed, k]))
    except rj.DataError:
        yield "refused", True
    else:
        yield from [*found, ("refused", False)]


def main() -> None:
    parser = simulations.parser(__doc__, datasets=500)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=[name for name in PARTS if name != "shares"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    for name in simulations.named(arguments.designs, DESIGNS):
        case, scores, started = Case(DESIGNS[name]().realise(arguments.seed)), defaultdict(list), time.perf_counter()
        for number in range(arguments.datasets):
            for label, score in scored(case, [arguments.seed, number], arguments.parts):
                scores[label].append(score)
        print(f"== {name} ({arguments.datasets} data sets, {time.perf_counter() - started:.0f} s)", flush=True)
        shown = pd.Series({label: np.mean(values) for label, values in scores.items()})
        print(shown.to_string(float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    main()
