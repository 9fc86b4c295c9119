"""Compile every kind of kernel for an A100, with no GPU, and count what is in it. `make gpu-check` runs this.

Nothing is run, so nothing here is a speed. It needs jax[cuda12]==0.10.2, whose private calls it uses.

  kernels   GPU kernels in the program
  loops     all loops; `open` ones have no fixed count, so that each turn waits for the host
  launches  of kernels for one tile, and `waits` for the host, if a search takes six evaluations
  kB        the compiler's working memory for each replicate or data set, and `guess` the footprint's
"""

import argparse
import os
import re
import warnings
from collections import Counter
from functools import partial
from unittest.mock import patch

os.environ["JAX_PLATFORMS"] = "cpu"


import jax
import numpy as np
import pandas as pd
from jax._src import xla_bridge

import rebjax as rj
from rebjax.cli.check import examples
from rebjax.inference.bands.prediction_errors import PredictionErrors
from rebjax.inference.means.combinations import pivots_of
from rebjax.inference.policy import default_scheme
from rebjax.resampling import run_of
from rebjax.runtime import local
from rebjax.runtime.backend import cast, precision
from rebjax.runtime.compiling import compile_now
from rebjax.runtime.device import tile_loop, working_memory
from rebjax.runtime.hardware import Hardware
from rebjax.runtime.settings import Settings

MEMORY = 80 * 10**9
# From NVIDIA's data sheet, and its table of compute capability 8.0.
CHIP = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
TURNS = {"steps": 2, "turn": 6}  # of the loops with these bodies; one for any other
COLUMNS = ("kernels", "loops", "open", "scatters", "launches", "waits", "tile", "kB", "guess")
LAUNCHED = r" (?:fusion|custom-call|copy|sort|scatter)\("


def a100() -> jax.Device:
    chip = " ".join(f"{name}: {value}" for name, value in CHIP.items())
    description = (
        f"gpu_device_info {{ {chip} cuda_compute_capability {{ major: 8 }} }} platform_name: 'CUDA' "
        "device_description_str: 'A100' dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 9 }"
    )
    jax.devices()
    topology = xla_bridge._topology_factories["cuda"](target_config=description, topology="1x1x1")
    return topology._make_compile_only_devices()[0]


def wide_model() -> rj.Fit:
    """With so many columns that its matrices are swept by panels."""
    generator = np.random.default_rng(0)
    return rj.fit_arrays(generator.normal(size=2000), generator.normal(size=(2000, 110)), np.arange(2000) % 100)


def further_families() -> dict[str, rj.Fit]:
    generator, g = np.random.default_rng(0), np.arange(400) // 10
    frame = pd.DataFrame({"g": g, "x": generator.normal(size=400)})
    eta = frame["x"] / 3 + generator.normal(0, 0.5, 40)[g]
    frame["count"] = generator.poisson(np.exp(1 + eta) * generator.gamma(4, 1 / 4, 400)) * (generator.random(400) > 0.3)
    frame["share"] = 1 / (1 + np.exp(-eta - generator.normal(size=400)))
    frame["k"] = generator.binomial(20, frame["share"])

    def fit(response: str, family: str, **options) -> rj.Fit:
        return rj.fit(f"{response} ~ x + (1 | g)", frame, family=family, **options)

    return {
        "zero-inflated": fit("count", "negative_binomial", zero_inflation="~ x"),
        "hurdle, dispersion": fit("count", "negative_binomial", hurdle="~ x", dispersion="~ x"),
        "beta": fit("share", "beta"),
        "beta-binomial": fit("cbind(k, 20 - k)", "beta_binomial"),
        "ordinal": fit("I(k // 5)", "ordinal"),
        "log-binomial": fit("I(k > 15)", "binomial", link="log"),
    }


def areas_and_surveys(options: dict) -> dict:
    generator, g = np.random.default_rng(0), np.arange(800) // 10
    frame = pd.DataFrame({"g": g, "x": generator.normal(size=800), "w": generator.uniform(1, 3, 800), "h": g // 2})
    frame["y"] = np.exp(generator.normal(frame["x"] / 3 + generator.normal(0, 0.5, 80)[g]))
    replicates = {f"r{k}": generator.choice([0.5, 1.5], 80)[g] for k in range(80)}
    frame = pd.concat([frame, pd.DataFrame(replicates)], axis=1)

    def fit(response: str, **others) -> rj.Fit:
        return rj.fit(f"{response} ~ x + (1 | g)", frame, **others)

    def areas(model: rj.Fit, **others):
        return lambda: rj.small_area(model, frame.assign(count=50), count="count", **others, **options)

    units, known, by_strata = fit("log(y)"), fit("y", sampling_variance="w"), rj.Survey("w", strata="h")
    surveys = {
        "survey, rao_wu": fit("y", survey=by_strata),
        "survey, binomial": fit("I(y > 1)", family="binomial", survey=by_strata),
        "survey, replicates": fit("y", survey=rj.Survey("w", replicates="r", fay=0.5)),
    }
    return {
        "known variances": lambda: rj.bootstrap(known, **options),
        "areas, known variances": areas(known),
        "areas, headcount": areas(units, indicator="headcount", line=1, scheme="cgr"),
        "areas, gini": areas(units, indicator="gini", scheme="preb1"),
        "areas, binomial": areas(fit("I(y > 1)", family="binomial")),
        **{name: partial(rj.bootstrap, model, **options) for name, model in surveys.items()},
    }


def calls(dtype: str) -> dict:
    """A new kind of kernel gets a line here."""
    models, options = {name: model for name, (model, _) in examples().items()}, {"seed": 0, "dtype": dtype}
    plain, slope = models["random intercept"], models["random slope"]

    def run(name: str, scheme: str, **others):
        return lambda: rj.bootstrap(models[name], scheme, **options, **others)

    def study(scheme: str, intervals: list[str], **others):
        return lambda: rj.study(
            plain, scheme, n_datasets=1000, n_resamples=200, intervals=intervals, **options, **others
        )

    def many(count: int, dtype: str, missing: float = 0.0) -> rj.Fits:
        generator, design = np.random.default_rng(0), {"g": np.arange(100) // 4, "x": np.arange(100) % 4}
        Y = generator.normal(size=(100, count))
        return rj.fit_many(
            np.where(generator.random(Y.shape) < missing, np.nan, Y), "~ x + (1 | g)", design, dtype=dtype
        )

    further = further_families()
    inflated = rj.bootstrap(further["zero-inflated"], n_resamples=20, **options)
    fits, with_gaps = many(200, "float64"), many(200, "float64", missing=0.1)
    schemes = ("preb1", "parametric", "cgr", "wild", "cluster", "generalized_cluster", "within", "two_stage")
    return {
        **{f"intercept, {scheme}": run("random intercept", scheme) for scheme in schemes},
        "15 columns, cluster": run("15 columns", "cluster"),
        "slope, preb1": run("random slope", "preb1"),
        "slope, a statistic": run("random slope", "preb1", statistic=lambda r: (r.y - r.fitted).std()),
        "slope, two_stage": run("random slope", "two_stage"),
        "nested, cluster": run("nested", "cluster"),
        "AR(1), parametric": run("AR(1)", "parametric"),
        "CAR(1), parametric": run("CAR(1), nested", "parametric"),
        "unstructured, cluster": run("unstructured", "cluster"),
        "unstructured, studentized": lambda: models["unstructured"].confint(**options),
        "crossed, unequal": run("crossed, unequal", "parametric"),
        "crossed, parametric": run("crossed", "parametric"),
        "crossed, large": run("crossed, large", "cgr"),
        "binomial, parametric": run("binomial", "parametric"),
        "negative binomial, cgr": run("negative binomial", "cgr"),
        **{name: partial(rj.bootstrap, model, **options) for name, model in further.items()},
        "ordinal, studentized": lambda: further["ordinal"].confint(**options),
        "averaged means": lambda: inflated.marginal_means("x", at={"x": [0, 1]}, random="average"),
        "an average effect": run("binomial", "parametric", statistic=rj.average_effect(models["binomial"], "x0")),
        "diagnose": lambda: further["zero-inflated"].diagnose(**options),
        **areas_and_surveys(options),
        "binomial, studentized": lambda: models["binomial"].confint(**options),
        "studentized": lambda: slope.confint(**options),
        "refit": lambda: rj.refit(plain, plain.y, dtype=dtype),
        "several models": lambda: rj.bootstrap({"a": plain, "b": slope}, **options),
        "fit_many": lambda: many(20_000, dtype),
        "fit_many, own rows": lambda: many(2000, dtype, missing=0.1),
        "fit_many's test": lambda: fits.test("x", **options),
        "fit_many's test, own rows": lambda: with_gaps.test("x", **options),
        "resample": lambda: rj.resample(plain, "preb1", 2000, **options),
        "coef_test": lambda: rj.coef_test(plain, **options),
        "compare": lambda: rj.compare(plain, slope, **options),
        "anova": lambda: rj.anova(models["15 columns"], **options),
        "variance_test": lambda: rj.variance_test(plain, **options),
        "means": lambda: pivots_of(run_of(slope, None, 0, Settings.of(dtype), default_scheme), 2000, np.eye(2)),
        "wide, cluster": lambda: rj.bootstrap(wide_model(), "cluster", **options),
        "bands": lambda: PredictionErrors.of(
            run_of(slope, None, 0, Settings.of(dtype), default_scheme), 2000, [np.arange(9)]
        ),
        "power": lambda: rj.power(plain, plain.fixef.index[-1], **options),
        "study": study("preb1", ["percentile"]),
        "study, a statistic": study("preb1", ["percentile"], statistic=rj.icc),
        "study, all methods": study("cluster", ["bca", "expanded", "double"]),
    }


class Captured(Exception):
    pass


def job_of(call):
    """The first job that a call would give to one A100, and the footprint by which it guessed its tile."""
    guesses = []

    def capture(job, devices):
        raise Captured(job)

    def tile(hardware, needed, widest, original=Hardware.tile):
        guesses.append(needed)
        return original(hardware, needed, widest)

    with (
        patch.object(local, "Loaded", capture),
        patch.object(Settings, "hardware", Hardware("gpu", 1, MEMORY)),
        patch.object(Hardware, "tile", tile),
    ):
        try:
            call()
        except Captured as caught:
            return caught.args[0], guesses[-1]
    raise AssertionError("the call ran no kernel")


def compile_for(device: jax.Device, job):
    def shaped(shape, dtype):
        return jax.ShapeDtypeStruct(shape, dtype, sharding=jax.sharding.SingleDeviceSharding(device))

    def named_loop(proceeds, body, state, original=jax.lax.while_loop):
        with jax.named_scope(f"<{body.__name__}>"):
            return original(proceeds, body, state)

    inputs = jax.tree.map(lambda values: shaped(values.shape, values.dtype), cast(job.inputs, job.dtype))
    fed = job.feed and shaped((1, job.tile, job.feed.width), job.dtype)
    with precision(job.dtype), patch.object(jax.lax, "while_loop", named_loop):
        return compile_now(tile_loop(job.kernel, job.tile), "gpu", (inputs, shaped((1, 2), np.int32), fed))


def contents(text: str) -> Counter:
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))
    found = Counter(kernels=0, loops=0, open=0, scatters=text.count(" scatter("), launches=0, waits=0)

    def visit(name: str, times: int) -> None:
        for line in bodies[name].splitlines():
            if loop := re.search(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", line):
                fixed, label = re.search(r'known_trip_count":\{"n":"(\d+)', line), re.search(r'<(\w+)>\)*/while"', line)
                turns = int(fixed[1]) if fixed else TURNS.get(label and label[1], 1)
                found.update(loops=1, open=not fixed, waits=0 if fixed else times * (turns + 1))
                visit(loop[1], 0 if fixed else times * (turns + 1))
                visit(loop[2], times * turns)
            elif inner := re.search(r" (?:call|command-buffer)\(.*to_apply=%([\w.-]+)", line):
                visit(inner[1], times)
            elif re.search(LAUNCHED, line):
                found.update(kernels=1, launches=times)

    visit(re.search(r"^ENTRY %(\S+)", text, re.M)[1], 1)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", help="parts of their names; by default all")
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rj.RebjaxWarning)
    device, failures = a100(), 0
    print(f"{'':36}", *(f"{name:>8}" for name in COLUMNS))
    for dtype in arguments.dtypes:
        for name, call in calls(dtype).items():
            if arguments.kinds and not any(part in name for part in arguments.kinds):
                continue
            job, guess = job_of(call)
            try:
                code = compile_for(device, job)
            except RuntimeError as error:
                failures += 1
                print(f"{dtype} {name:28} FAILED: {str(error)[:300]}", flush=True)
                continue
            row = dict(
                contents(code.as_text()), tile=job.tile, kB=working_memory(code) / job.tile / 1e3, guess=guess / 1e3
            )
            print(f"{dtype} {name:28}", *(f"{row[column]:8,.0f}" for column in COLUMNS), flush=True)
    raise SystemExit(f"{failures} kernel(s) did not compile." if failures else 0)


if __name__ == "__main__":
    main()
