"""Describe rebjax's public interface as plain data.

Each `interface-<version>.json` is this script's output with that release first on the path:

    PYTHONPATH=<its source> python tests/reference/interface.py > tests/reference/interface-<version>.json

They are promises to users, so never record one again from later code.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import rebjax as rj

MODULES = ("rebjax", "rebjax.errors", "rebjax.statistics", "rebjax.plots", "rebjax.laws")
# The manual offers these names too, for a scheme of one's own.
FOR_OWN_SCHEMES = {"rebjax.schemes": ["Scheme"], "rebjax.models.samples": ["Sample"]}
RESULTS = ("Fit", "Bootstrap", "Replicate", "Refits", "Comparison", "Study", "Power")
SPECIAL_METHODS = ("__len__", "__getitem__", "_repr_html_")
# These are between a scheme or law and the engine. They take private types, and no user calls them.
SCHEME_CONTRACT = ("adjustment", "applies", "bind", "cautions", "draw", "draws_effects", "pools", "resamples_cases")
LAW_CONTRACT = ("traced",)


def module_named(name):
    return rj.laws if name == "rebjax.laws" else importlib.import_module(name)


def public_names(name):
    """What the package exports, or a module's own classes and the functions that the package exports from it."""
    if name == "rebjax":
        return sorted(rj.__all__)
    if name in FOR_OWN_SCHEMES:
        return FOR_OWN_SCHEMES[name]
    module = module_named(name)
    own = {k: v for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__ and k[0] != "_"}
    return sorted(k for k, v in own.items() if inspect.isclass(v) or k in rj.__all__)


def arguments(function):
    """Each as 'name=default', after its kind unless it can be passed both by position and by name."""
    described = []
    for p in inspect.signature(function).parameters.values():
        kind = "" if p.kind is p.POSITIONAL_OR_KEYWORD else f"{p.kind.description}: "
        described += [kind + p.name + ("" if p.default is p.empty else f"={p.default!r}")] * (p.name != "self")
    return described


def describe(value):
    if not inspect.isclass(value):
        return {"arguments": arguments(value)} if callable(value) else {}
    if issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__[1:-1]]}
    members = (
        {field.name: "attribute" for field in dataclasses.fields(value) if field.name[0] != "_"}
        if dataclasses.is_dataclass(value)
        else {}
    )
    for name in dir(value):
        if (name[0] != "_" or name in SPECIAL_METHODS) and name not in members:
            member = getattr(value, name)
            members[name] = {"arguments": arguments(member)} if inspect.isroutine(member) else "attribute"
    for name in SCHEME_CONTRACT if value.__name__ in ("Wild", "Cases") else LAW_CONTRACT:
        members.pop(name, None)
    return {"members": members} | ({} if value.__name__ in RESULTS else {"arguments": arguments(value)})


def describe_flag(action):
    settings = {name: getattr(action, name) for name in ("default", "nargs", "const", "required")}
    kind = {
        "action": type(action).__name__.strip("_"),
        "type": action.type.__name__ if action.type in (int, float) else None,
    }
    return kind | settings | ({"choices": list(action.choices)} if action.choices else {})


def commands():
    from rebjax.cli.parser import build_parser

    parser = build_parser()
    (subcommands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    described = {"rebjax": {flag: {} for action in parser._actions for flag in action.option_strings}}
    for name, command in subcommands.choices.items():
        positional = [action for action in command._actions if not action.option_strings]
        flags = {
            f"argument {k + 1}": describe_flag(action) | {"name": action.dest} for k, action in enumerate(positional)
        }
        for action in command._actions:
            flags |= {flag: describe_flag(action) | {"sets": action.dest} for flag in action.option_strings}
        described[name] = flags
    return described


def tables():
    """The columns and index names of every table, on a design whose kernels other tests compile too."""
    import datasets

    model = datasets.small_model()
    boot = rj.bootstrap(model, "preb1", 60, seed=0)
    study = rj.study(rj.Scenario([2, 5, 9] * 6), "preb1", n_datasets=30, n_resamples=50, seed=1)
    found = {
        "Bootstrap.summary": boot.summary(),
        "Bootstrap.confint": boot.confint(),
        "Bootstrap.replicates": boot.derive(rj.icc).replicates,
        "Fit.ranef": model.ranef["g"],
        "Fit.vcov": model.vcov,
        "Refits.params": rj.refit(model, model.y.to_numpy()[None]).params,
        "coef_test": rj.coef_test(model, "preb1", 20, seed=0),
        "Study.table": study.table,
        "Study.summary": study.summary(),
        "Fit.coefficients": model.coefficients,
        "Fit.confint": model.confint(method="wald"),
        "anova": rj.anova(model, "preb1", 20, seed=0),
        "variance_test": rj.variance_test(model, "parametric", 20, seed=0),
        "Bootstrap.marginal_means": boot.marginal_means("x", at={"x": [0, 1]}),
        "Bootstrap.pairwise": boot.pairwise("x", at={"x": [0, 1]}),
        "Bootstrap.predict": boot.predict(datasets.small_data().head(2)),
        "Bootstrap.ranef_intervals": boot.ranef_intervals(),
        "Power.table": rj.power(model, "x", n_datasets=20, seed=0).table,
    }
    described = {name: {"columns": list(t.columns), "index": list(t.index.names)} for name, t in found.items()}
    return described | {"Bootstrap.status": {"columns": list(boot.status.cat.categories)}}


def record():
    from rebjax.inference.formulas.methods import METHODS
    from rebjax.schemes import _SYNONYMS

    modules = (*MODULES, *FOR_OWN_SCHEMES)
    names = {m: {name: describe(getattr(module_named(m), name)) for name in public_names(m)} for m in modules}
    return {
        "names": names,
        "schemes": {name: name for name in (*rj.SCHEMES, "cgr_wild")}
        | _SYNONYMS
        | {"PREB-1": "preb1", "REB/0": "reb0"},
        "interval methods": list(METHODS),
        "laws": list(rj.laws.LAWS),
        "tables": tables(),
        "commands": commands(),
    }


def readable(value, indent=0):
    """JSON with each item on one line if it fits."""
    line = json.dumps(value)
    if len(line) + indent <= 150 or not isinstance(value, dict | list):
        return line
    if isinstance(value, dict):
        items = [f"{json.dumps(key)}: {readable(item, indent + 2)}" for key, item in value.items()]
    else:
        items = [readable(item, indent + 2) for item in value]
    return line[0] + ",".join(f"\n{' ' * (indent + 2)}{item}" for item in items) + f"\n{' ' * indent}{line[-1]}"


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
    print(readable(record()))
