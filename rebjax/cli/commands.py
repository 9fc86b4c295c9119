"""What each command does."""

from __future__ import annotations

import os
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import rebjax as rj
from rebjax.cli import analyses
from rebjax.cli.areas import areas
from rebjax.cli.check import check
from rebjax.cli.many import many
from rebjax.cli.models import Outcome, correlation_of, facts_of, models_of, report_of, scheme_of, settings_of
from rebjax.cli.output import Report, style_of, write
from rebjax.common import limits
from rebjax.common.display import as_text
from rebjax.errors import FileError, InputError, confidence_level, optional_module, suggestion
from rebjax.inference.formulas.methods import OF_A_FIT, method_named
from rebjax.inference.policy import default_scheme
from rebjax.statistics import BY_NAME

_INPUTS = {
    "file": "the data file",
    "new": "the new data",
    "population": "the population",
    "design": "the design",
    "responses": "the responses",
    "response_weights": "the responses' weights",
}


def run(arguments: Namespace) -> int:
    """The exit status."""
    _check_destinations(arguments)
    commands = {"fit": _fit, "bootstrap": _bootstrap, "test": _test, "study": _study, "check": _check, "many": many}
    commands |= analyses.COMMANDS | {"areas": areas}
    report, result, draw = commands[arguments.command](arguments)
    if arguments.save:
        result.save(arguments.save)
    write(report, arguments.format, arguments.output)
    if arguments.plot and draw:
        draw().savefig(arguments.plot, dpi=150)
    if arguments.seed is None and "seed" in report.facts and arguments.format == "csv":
        print(f"rebjax: seed {report.facts['seed']}", file=sys.stderr)
    return 0 if report.facts.get("agrees", True) else 1


def _check_destinations(arguments: Namespace) -> None:
    """Refuse a bad path before the run, not after it."""
    style_of(arguments.format, arguments.output)
    used = {Path(path).resolve(): role for name, role in _INPUTS.items() if (path := getattr(arguments, name, None))}
    for flag in ("output", "plot", "save"):
        if getattr(arguments, flag) is not None:
            path = Path(getattr(arguments, flag))
            if path.is_dir() or not path.parent.is_dir():
                raise FileError(f"--{flag} needs a file in a folder that exists, not {str(path)!r}.")
            if path.resolve() in used:
                raise FileError(f"--{flag} {str(path)!r} would overwrite {used[path.resolve()]}.")
            used[path.resolve()] = f"the file of --{flag}"
    if arguments.plot:
        optional_module("matplotlib", "plot").use("Agg")
        if Path(arguments.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
            raise FileError(f"--plot must end in .png, .pdf or .svg, not {arguments.plot!r}.")


def _fit(arguments: Namespace) -> Outcome:
    (model,) = models_of(arguments, arguments.formula)
    table = pd.DataFrame({"estimate": model.params}).join(model.coefficients[["se", "t", "df", "p_value"]])

    def draw() -> Any:
        figure: Any = rj.plot_lineup(model, seed=arguments.seed)
        print(f"rebjax: the observed residuals are in panel {figure.observed_panel} of the lineup", file=sys.stderr)
        return figure

    return Report(model.summary(), table.reset_index(names="term"), facts_of(model)), model, draw


def _bootstrap(arguments: Namespace) -> Outcome:
    level, method = confidence_level(arguments.level), arguments.method
    is_of_fit = method.lower() in OF_A_FIT
    if not is_of_fit:
        method_named(method)
    elif flags := [f"--{flag}" for flag in ("scheme", "strata", "save", "plot") if getattr(arguments, flag)]:
        raise InputError(
            f"--method {method} works term by term, so there is no single run for {' or '.join(flags)}. "
            "Leave that out, or use a method such as percentile."
        )
    for name in arguments.derive:
        if name not in BY_NAME:
            raise InputError(f"Unknown statistic {name!r} for --derive. {suggestion(name, BY_NAME)}")
    if arguments.effect_scale and not arguments.effect_of:
        raise InputError("--effect-scale goes with --effect-of COLUMN.")
    (model,) = models_of(arguments, arguments.formula)
    functions = [BY_NAME[name] for name in arguments.derive]
    if arguments.effect_of:
        functions.append(rj.average_effect(model, arguments.effect_of, arguments.effect_scale or "difference"))
    if is_of_fit:
        table = model.confint(level, method, statistic=functions, **settings_of(arguments))
        return report_of(model, table), None, None
    boot = rj.bootstrap(model, scheme_of(arguments), **settings_of(arguments))
    for function in functions:
        boot = boot.derive(function)
    summary = boot.summary()
    intervals = boot.confint(level, method)
    used = "t" if intervals.attrs["method"] == "t" else method
    table, notes = intervals.join(summary[["se", "bias"]]), summary.attrs.get("notes", [])
    shown = table[["estimate", "se", "bias", "lower", "upper"]].join(
        table[["lower_mcse", "upper_mcse"]].map("{:.2g}".format)
    )
    titles = [repr(model).splitlines()[0], repr(boot).splitlines()[0], f"{100 * level:g}% {used} intervals"]
    facts = {"scheme": boot.scheme, "n_resamples": len(boot), "seed": boot.seed, "failed": boot.n_failed}
    facts |= {"level": level, "method": used} | ({"notes": notes} if notes else {})
    table.attrs = intervals.attrs
    report = Report("\n".join([*titles, "", as_text(shown), *notes]), table.reset_index(), facts_of(model) | facts)
    return report, boot, lambda: boot.plot(level=level, method=method)


def _test(arguments: Namespace) -> Outcome:
    full, *null = models_of(arguments, arguments.formula, *([arguments.null] if arguments.null else []))
    facts = facts_of(full) | {"n_resamples": arguments.n_resamples}
    if null:
        result = rj.compare(null[0], full, *[arguments.scheme] * bool(arguments.scheme), **settings_of(arguments))
        text = f"Null: {arguments.null}\nFull: {arguments.formula}\n{result!r}"
        facts |= {"null": arguments.null, "scheme": result.scheme, "seed": result.seed}
        return Report(text, result.summary().reset_index(), facts), None, None
    return report_of(full, rj.coef_test(full, arguments.scheme, **settings_of(arguments)), facts), None, None


def _study(arguments: Namespace) -> Outcome:
    laws = {"effects": arguments.effects, "errors": arguments.errors}
    given = {name: value for name in ("beta", "var_u", "var_e") if (value := getattr(arguments, name)) is not None}
    scenario: Any
    if arguments.formula and not (arguments.sizes or given):
        (model,) = models_of(arguments, arguments.formula)
        scenario = rj.Scenario.from_fit(model, **laws)
        default: Any = default_scheme(model._problem.model)
    elif arguments.sizes and not arguments.file:
        if arguments.sampling_variance:
            raise InputError("--sampling-variance names a column, so it goes with FILE and FORMULA.")
        if arguments.weights or arguments.family != "gaussian" or arguments.link or arguments.n_quadrature != 1:
            raise InputError(
                "--weights and --family describe a fit, so they go with FILE and FORMULA, and not with --sizes."
            )
        if arguments.cluster or arguments.dispersion or arguments.zero_inflation or arguments.hurdle:
            raise InputError("--cluster and --dispersion name columns, so they go with FILE and FORMULA.")
        fitting: dict[str, Any] = {"correlation": correlation_of(arguments), "reml": not arguments.ml}
        scenario, default = rj.Scenario(_sizes(arguments.sizes), **laws, **given, **fitting), "preb1"
    else:
        raise InputError("study needs either --sizes (with any of --beta, --var-u, --var-e), or FILE and FORMULA.")
    methods = arguments.intervals or ["percentile"]
    of_fit, of_runs = ([name for name in methods if (name.lower() in OF_A_FIT) == wanted] for wanted in (True, False))
    result = rj.study(
        scenario,
        [*(arguments.schemes or [default] * bool(of_runs)), *of_fit],
        n_datasets=arguments.datasets,
        intervals=of_runs or "percentile",
        level=arguments.level,
        checkpoint=arguments.checkpoint,
        **settings_of(arguments),
    )
    facts = {name: getattr(result, name) for name in ("n_datasets", "n_resamples", "level", "seed")}
    return Report(repr(result), result.table, facts), result, result.plot


def _check(arguments: Namespace) -> Outcome:
    return check(arguments.n_resamples, arguments.seed, arguments.dtype, arguments.progress), None, None


def _sizes(argument: str) -> list[int]:
    text = Path(argument).read_text(encoding="utf-8-sig", errors="replace") if os.path.isfile(argument) else argument
    parts = [re.fullmatch(r"(\d+)(?:x(\d+))?", part) for part in re.split(r"[\s,;]+", text.strip())]
    if not all(parts):
        raise InputError(f"--sizes must be sizes such as 7x100 or 2,2,30, or a file of them, not {argument!r}.")
    repeats = [(int(part[1]), int(part[2] or 1)) for part in parts if part]
    limits.CLUSTERS.checked(sum(count for _, count in repeats), 0, "The number of clusters in --sizes")
    limits.ROWS.checked(sum(size * count for size, count in repeats), 0)
    return [size for size, count in repeats for _ in range(count)]
