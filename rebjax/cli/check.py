"""`rebjax check`: run each model class on the default device, and compare it with the CPU in float64."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import rebjax as rj
from rebjax.cli.output import Report
from rebjax.common.limits import RESAMPLES
from rebjax.errors import InputError
from rebjax.runtime.hardware import default_devices
from rebjax.runtime.progress import progress_bar, waiting
from rebjax.runtime.resources import cores
from rebjax.runtime.threads import Threads, result_of

_ALLOWED = {"float64": 1e-3, "float32": 0.05}  # standard errors
_DEAR = ("crossed", "crossed, large", "binomial", "negative binomial", "CAR(1), nested", "crossed, unequal", "survey")
_SHARE_IF_DEAR, _FEWEST = 0.05, 20  # of the replicates


class _Run(NamedTuple):
    model: rj.Fit
    scheme: str
    n_resamples: int
    dtypes: list[str]


def examples() -> dict[str, tuple[rj.Fit, str]]:
    """A model for each solver, and the scheme to run it with."""
    generator = np.random.default_rng(0)
    g = np.repeat(np.arange(160), generator.integers(3, 13, 160))
    frame = pd.DataFrame(generator.normal(size=(len(g), 14))).add_prefix("x").assign(g=g, top=g // 4)
    intercepts, slopes, tops = generator.normal(size=(3, 160))
    frame["y"] = tops[g // 4] + intercepts[g] + (1 + slopes[g] / 2) * frame["x0"] + generator.normal(size=len(g))
    for name, count in (("rater", 12), ("item", 70)):
        frame[name] = generator.integers(count, size=len(g))
        frame["y"] += generator.normal(size=count)[frame[name]] / 2
    frame["count"] = generator.poisson(np.exp(1 + frame["y"] / 2))
    frame["time"] = generator.integers(1, 4, len(g)).cumsum()
    trial = frame.assign(visit=frame.groupby("g").cumcount()).query("visit < 5")
    sample = frame.assign(weight=1 + np.arange(len(g)) % 3, cluster_weight=1 + g % 4)
    survey = rj.Survey(weights="weight", cluster_weights="cluster_weight")
    return {
        "random intercept": (rj.fit("y ~ x0 + (1 | g)", frame), "preb1"),
        "15 columns": (rj.fit(f"y ~ {' + '.join(frame.columns[:14])} + (1 | g)", frame), "cluster"),
        "random slope": (rj.fit("y ~ x0 + (x0 | g)", frame), "parametric"),
        "nested": (rj.fit("y ~ x0 + (1 | top/g)", frame), "cluster"),
        "crossed": (rj.fit("y ~ x0 + (1 | g) + (1 | rater)", frame), "parametric"),
        "crossed, large": (rj.fit("y ~ x0 + (1 | g) + (1 | item)", frame), "cgr"),
        "binomial": (rj.fit("I(y > 0) ~ x0 + (1 | g)", frame, family="binomial"), "cluster"),
        "negative binomial": (rj.fit("count ~ x0 + (1 | top/g)", frame, family="negative_binomial"), "cluster"),
        "AR(1)": (rj.fit("y ~ x0 + (1 | g)", frame, correlation=rj.AR1()), "parametric"),
        "CAR(1), nested": (rj.fit("y ~ x0 + (1 | top/g)", frame, correlation=rj.CAR1("time")), "parametric"),
        "unstructured": (rj.fit("y ~ x0", trial, cluster="g", correlation=rj.Unstructured("visit")), "cluster"),
        "crossed, unequal": (rj.fit("y ~ x0 + (1 | g) + (1 | rater)", frame, dispersion="~ x0"), "parametric"),
        "survey": (rj.fit("y ~ x0 + (1 | g)", sample, survey=survey), "rao_wu"),
    }


def check(count: int, seed: int, dtype: str | None, progress: bool | None) -> Report:
    count, devices = RESAMPLES.checked(count, _FEWEST), default_devices()
    try:
        _cpu()
    except RuntimeError as error:
        raise InputError("check needs JAX's CPU back end as its reference; add cpu to JAX_PLATFORMS.") from error
    dtypes, rows = [dtype] if dtype else ["float32"] if devices[0].platform == "tpu" else list(_ALLOWED), []
    fewer = max(int(_SHARE_IF_DEAR * count), _FEWEST)
    if_dear = fewer, dtypes[:1] if devices[0].platform == "cpu" else dtypes  # each precision takes seconds to compile
    runs = {
        name: _Run(*example, *(if_dear if name in _DEAR else (count, dtypes))) for name, example in examples().items()
    }
    with progress_bar(progress, len(runs), "check", "model") as bar:
        with waiting("compiling"):
            _compile_side_by_side(runs.values())
        for name, (model, scheme, own_count, own_dtypes) in runs.items():
            label = {"model": name, "scheme": scheme, "n_resamples": own_count}
            rows += [label | row for row in _compared(model, scheme, own_count, seed, own_dtypes)]
            bar.update(1)
    table, device = pd.DataFrame(rows), f"{len(devices)} x {devices[0].device_kind}"
    lines = [
        f"rebjax {rj.__version__}, jax {jax.__version__}, up to {count:,} replicates on {device}",
        *["JAX has found no accelerator, so the CPU is compared with itself."] * (devices[0].platform == "cpu"),
        "",
        table.to_string(index=False, formatters={"gap": "{:.0e}".format}, float_format="{:.1f}".format),
        "",
        "gap: a replicate's largest distance from the CPU's in float64, in standard errors.",
        "us, cpu_us: microseconds per replicate, without compiling.",
        "All agree." if table["agrees"].all() else "SOME DO NOT AGREE. Use devices='cpu', and please report this.",
    ]
    facts = {"device": device, "jax": jax.__version__, "n_resamples": count, "seed": seed}
    return Report("\n".join(lines), table, facts | {"agrees": bool(table["agrees"].all())})


def _cpu() -> tuple[Any, ...]:
    return tuple(jax.local_devices(backend="cpu")[:1])


def _compile_side_by_side(runs: Iterable[_Run]) -> None:
    """Compiling is most of the wait. One thread traces the next kernel while another waits for the compiler."""
    with Threads(cores(), "rebjax") as threads:
        futures = [
            threads.submit(rj.bootstrap, model, scheme, count, seed=0, progress=False, dtype=dtype, devices=devices)
            for model, scheme, count, dtypes in runs
            for dtype, devices in dict.fromkeys([("float64", _cpu()), *((own, default_devices()) for own in dtypes)])
        ]
        for future in futures:
            result_of(future)


def _compared(model: rj.Fit, scheme: str, count: int, seed: int, dtypes: list[str]) -> Iterator[dict[str, Any]]:
    @functools.cache
    def timed(dtype: str, devices: tuple[Any, ...]) -> tuple[pd.DataFrame, float]:
        started = time.perf_counter()
        boot = rj.bootstrap(model, scheme, count, seed=seed, progress=False, dtype=dtype, devices=devices)
        return boot.replicates, 1e6 * (time.perf_counter() - started) / count

    expected, on_cpu = timed("float64", _cpu())
    for dtype in dtypes:
        found, taken = timed(dtype, default_devices())
        gap = float(((found - expected).abs() / expected.std()).max(axis=None))
        failed = int((found.isna().any(axis=1) & expected.notna().all(axis=1)).sum())
        agrees = gap < _ALLOWED[dtype] and not failed
        yield {"dtype": dtype, "gap": gap, "failed": failed, "agrees": agrees, "us": taken, "cpu_us": on_cpu}
