"""The commands for the rest of an analysis: checks, tests of terms and variances, means, predictions and power."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd

import rebjax as rj
from rebjax.cli.files import read_data, read_like
from rebjax.cli.models import Outcome, facts_of, models_of, models_on, report_of, scheme_of, settings_of
from rebjax.cli.output import Report
from rebjax.common.display import as_text
from rebjax.errors import InputError


def _tests(test: Any, arguments: Namespace) -> Outcome:
    (model,) = models_of(arguments, arguments.formula)
    own_options = {"type": arguments.type} if "type" in arguments else {}
    table = test(model, arguments.scheme, **settings_of(arguments), **own_options)
    return report_of(model, table, {"n_resamples": arguments.n_resamples}), None, None


def _diagnose(arguments: Namespace) -> Outcome:
    (model,) = models_of(arguments, arguments.formula)
    table = model.diagnose(**settings_of(arguments))
    return report_of(model, table, {"n_resamples": arguments.n_resamples}), None, model.plot


def _bootstrap(data: pd.DataFrame, arguments: Namespace) -> tuple[rj.Bootstrap, dict[str, Any]]:
    (model,) = models_on(data, arguments, arguments.formula)
    boot = rj.bootstrap(model, scheme_of(arguments), **settings_of(arguments))
    return boot, {"scheme": boot.scheme, "n_resamples": len(boot), "seed": boot.seed, "level": arguments.level}


def _means(arguments: Namespace) -> Outcome:
    options = {
        "at": dict(map(_values, arguments.at)),
        "level": arguments.level,
        "weights": arguments.mean_weights,
    }
    source: rj.Bootstrap | rj.Fit
    if arguments.df is None:
        source, facts = _bootstrap(read_data(arguments), arguments)
        model = source.model
    elif arguments.scheme or arguments.strata:
        raise InputError("--df needs no bootstrap, so leave out --scheme and --strata.")
    else:
        source = model = models_of(arguments, arguments.formula)[0]
        options["df"], facts = arguments.df, {"level": arguments.level}
    is_compared = arguments.pairs or arguments.contrasts or arguments.control or arguments.reverse
    if is_compared:
        options |= {"adjust": arguments.pairs or "max_t", "contrasts": arguments.contrasts or "pairs"}
        options |= {"control": arguments.control, "reverse": arguments.reverse}
    if arguments.slope is None:
        options |= {"by": arguments.by, "scale": arguments.scale, "random": "average" if arguments.average else False}
        table = (source.pairwise if is_compared else source.marginal_means)(arguments.factor, **options)
    elif arguments.average or arguments.scale != "link":
        raise InputError("--slope is on the link's scale, so leave out --scale and --average.")
    else:
        table = source.slopes(arguments.slope, by=arguments.factor, within=arguments.by, **options)
    return report_of(model, table, facts), None, partial(rj.plot_means, table)


def _values(text: str) -> tuple[str, list[str]]:
    name, sign, listed = text.partition("=")
    if not sign:
        raise InputError(f"--at takes COLUMN=VALUE or COLUMN=A,B, not {text!r}.")
    return name, listed.split(",")


def _predict(arguments: Namespace) -> Outcome:
    if bool(arguments.plot) != bool(arguments.x):
        raise InputError("--plot and --x go together: the figure's file, and the column of its horizontal axis.")
    data = read_data(arguments)
    new = read_like(arguments.new, data, arguments)
    boot, facts = _bootstrap(data, arguments)
    options = {name: getattr(arguments, name) for name in ("interval", "random", "level", "scale")}
    options |= {"weights": arguments.new_weights}
    options |= {"random": "average"} if arguments.average else {}
    bands = boot.predict(new, **options)
    results = bands.reset_index("category") if "category" in bands.index.names else bands
    table = new.rename(columns={name: f"{name}_given" for name in results}).join(results)
    table.attrs = bands.attrs
    return report_of(boot.model, table, facts), None, partial(rj.plot_bands, boot, new, arguments.x, **options)


def _power(arguments: Namespace) -> Outcome:
    data = read_data(arguments)
    (model,) = models_on(data, arguments, arguments.formula)
    names = ("effect", "clusters", "size", "trials", "n_datasets", "seed", "alpha", "group", "dtype", "progress")
    options = {name: getattr(arguments, name) for name in names}
    options["design"] = arguments.design and read_like(arguments.design, data, arguments)
    if arguments.show_design:
        options["n_datasets"] = 1
        design = rj.power(model, arguments.term, **options).design()
        return Report(as_text(design, index=False), design, facts_of(model)), None, None
    result = rj.power(model, arguments.term, **options)
    facts = {name: getattr(result, name) for name in ("term", "alpha", "n_datasets", "seed")}
    return report_of(model, result.table, facts), None, result.plot


COMMANDS: dict[str, Any] = {
    "anova": partial(_tests, rj.anova),
    "variance-test": partial(_tests, rj.variance_test),
    "diagnose": _diagnose,
    "means": _means,
    "predict": _predict,
    "power": _power,
}
