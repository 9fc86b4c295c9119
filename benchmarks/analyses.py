"""How often the tests of terms and variances, the marginal means and the bands are right: docs/coverage.md.

python benchmarks/analyses.py [--seed N] [--datasets N] [--parts tests,means,bands,shares] [part of a design's name ...]

The designs are the atlas's, with a factor `arm` of three levels between the clusters and a factor `b` of three
within them. Neither has an effect. Every data set is drawn with NumPy, and goes through the public calls.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import atlas
import numpy as np
import pandas as pd
from scipy import special

import rebjax as rj

FRESH_SEED, COUNT, NEW_ROWS = 7411, 399, 400
LAWS = {
    "normal": lambda generator, size: generator.normal(size=size),
    "chi2": lambda generator, size: (generator.chisquare(1, size) - 1) / 2**0.5,
    "t": lambda generator, size: generator.standard_t(5, size) * 0.6**0.5,
}


class Case(NamedTuple):
    sizes: list[int]
    random: str
    deviations: dict[tuple[str, str], float]  # of the effects, by group and column; the errors' is 1
    law: str = "normal"
    spreads: bool = False  # the errors' deviation is 0.5, 1 or 2, by the level of `b`
    family: str = "gaussian"

    def frame(self) -> pd.DataFrame:
        g = atlas.groups(self.sizes)
        row, generator = np.arange(len(g)) - np.searchsorted(g, g), np.random.default_rng(0)
        arm = row // 4 if "plot" in self.random else g % 3
        columns = {"g": g, "item": row, "plot": 3 * g + arm, "x": atlas.normal(len(g)), "one": 1}
        b = generator.choice(3, len(g), p=[0.5, 0.3, 0.2])
        return pd.DataFrame(columns | {"arm": np.array(list("ABC"))[arm], "b": np.array(list("pqr"))[b]})

    def effects(self, frame: pd.DataFrame, generator) -> np.ndarray:
        parts = (
            sd * LAWS[self.law](generator, frame[group].max() + 1)[frame[group]] * frame[column].to_numpy()
            for (group, column), sd in self.deviations.items()
        )
        return sum(parts, np.zeros(len(frame)))

    def respond(self, frame: pd.DataFrame, effects: np.ndarray, generator) -> np.ndarray:
        if self.family == "binomial":
            return 1.0 * (generator.logistic(size=len(frame)) < effects)
        sd = frame.b.map({"p": 0.5, "q": 1, "r": 2}).to_numpy() if self.spreads else 1
        return effects + sd * LAWS[self.law](generator, len(frame))

    def fit(self, frame: pd.DataFrame, y: np.ndarray) -> rj.Fit:
        return rj.fit(f"y ~ arm + b + x + {self.random}", frame.assign(y=y), family=self.family)


ONE, HALF = "(1 | g)", {("g", "one"): 0.5}
CASES = {
    "12 clusters of 2-80": Case(np.geomspace(2, 80, 12).round().astype(int), ONE, HALF),
    "30 clusters of 5, ratio 0.05": Case([5] * 30, ONE, {("g", "one"): 0.05**0.5}),
    "20 clusters of 10, chi2": Case([10] * 20, ONE, HALF, "chi2"),
    "60 clusters of 2-60, t(5)": Case(atlas.UNEQUAL, ONE, {("g", "one"): 1}, "t"),
    "50 clusters of 8, unequal spread": Case([8] * 50, ONE, HALF, spreads=True),
    "split plot in 3 blocks": Case([12] * 3, "(1 | g) + (1 | plot)", {("g", "one"): 1, ("plot", "one"): 1}),
    "18 clusters of 10, slopes": Case([10] * 18, "(x | g)", {("g", "one"): 1, ("g", "x"): 0.6}),
    "24 subjects by 16 items": Case([16] * 24, "(1 | g) + (1 | item)", {("g", "one"): 1, ("item", "one"): 0.7}),
    "binary, 30 clusters of 10": Case([10] * 30, ONE, {("g", "one"): 1}, family="binomial"),
}
Scores = Iterator[tuple[str, float]]


def holds(table: pd.DataFrame, truth) -> pd.Series:
    return (table["lower"] <= truth) & (truth <= table["upper"])


def tests(case: Case, frame, model, effects, generator) -> Scores:
    options = {"n_resamples": 39, "seed": generator, "batch_size": 40}  # exact at 5%, since 40 is a multiple of 20
    p_values = rj.anova(model, **options)["p_value"]
    yield from ((f"anova rejects {term}", p_values[term] <= 0.05) for term in ("arm", "b"))
    fewer = case._replace(deviations=dict(list(case.deviations.items())[:-1]))
    (group, column), y = list(case.deviations)[-1], case.respond(frame, fewer.effects(frame, generator), generator)
    name = f"var({'Intercept' if column == 'one' else column} | {group})"
    yield "variance_test rejects", rj.variance_test(case.fit(frame, y), **options)["p_value"][name] <= 0.05


def means(case: Case, frame, model, effects, generator) -> Scores:
    boot = rj.bootstrap(model, n_resamples=COUNT, seed=generator)
    for factor in ("arm", "b"):
        covered = holds(boot.marginal_means(factor), 0)
        yield from ((f"mean of {factor}, level {k}", value) for k, value in enumerate(covered))
        yield f"all pairs of {factor}", holds(boot.pairwise(factor), 0).all()


def bands(case: Case, frame, model, effects, generator) -> Scores:
    boot, picks = rj.bootstrap(model, n_resamples=COUNT, seed=generator), generator.integers(len(frame), size=20)
    rows, truth = frame.iloc[picks], effects[picks]
    yield "mean, known cluster", holds(boot.predict(rows, scale="link"), truth).mean()
    if list(case.deviations) == [("g", "one")]:
        yield "cluster's effect", holds(boot.ranef_intervals(), pd.Series(effects).groupby(frame.g).first()).mean()
    if case.family != "gaussian":
        return
    many = rows.iloc[np.arange(NEW_ROWS) % 20]
    fresh = many.assign(**dict.fromkeys(("g", "item", "plot"), np.arange(NEW_ROWS)))
    for place, random, own in (("known", True, np.tile(truth, 20)), ("new", False, case.effects(fresh, generator))):
        y = case.respond(many, own, generator).reshape(-1, 20)
        estimate, lower, upper = boot.predict(rows, interval="observation", random=random).to_numpy().T
        yield from (
            (f"row, {place} cluster, {side}", miss.mean())
            for side, miss in (("below", y < lower), ("above", y > upper))
        )
    if case.random == ONE:  # the usual Gaussian band, for the same new rows
        X = model.X.iloc[picks].to_numpy()
        reach = special.ndtri(0.975) * np.sqrt(model.varcomp.sum() + ((X @ model.vcov.to_numpy()) * X).sum(axis=1))
        yield "Gaussian band, below", (y < estimate - reach).mean()
        yield "Gaussian band, above", (y > estimate + reach).mean()


def shares(case: Case, frame, model, effects, generator) -> Scores:
    variances = pd.Series({key: sd**2 * np.mean(frame[key[1]] ** 2) for key, sd in case.deviations.items()})
    total = variances.sum() + (np.pi**2 / 3 if case.family == "binomial" else 1)
    truth = {f"icc[{group}]": part / total for group, part in variances.groupby(level=0).sum().items()}
    functions = [rj.icc_by_level, *[rj.correlations] * ("(x" in case.random)]
    table = model.confint(n_resamples=COUNT, seed=generator, statistic=functions).iloc[len(model.params) :]
    yield from holds(table, pd.Series(truth).reindex(table.index, fill_value=0)).items()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*")
    parser.add_argument("--seed", type=int, default=FRESH_SEED)
    parser.add_argument("--datasets", type=int, default=500)
    parser.add_argument("--parts", default="tests,means,bands")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    for name in atlas.named(arguments.designs, CASES):
        case, frame, scores, started = CASES[name], CASES[name].frame(), defaultdict(list), time.perf_counter()
        for number in range(arguments.datasets):
            generator = np.random.default_rng([arguments.seed, number])
            effects = case.effects(frame, generator)
            model = case.fit(frame, case.respond(frame, effects, generator))
            for k, part in enumerate((tests, means, bands, shares)):
                if part.__name__ in arguments.parts:
                    own = np.random.default_rng([arguments.seed, number, 1 + k])
                    for label, score in part(case, frame, model, effects, own):
                        scores[label].append(score)
        print(f"== {name} ({time.perf_counter() - started:.0f} s)", flush=True)
        print(pd.DataFrame(scores).mean().to_string(float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    main()
