"""Fast bootstrap inference for linear mixed models, on JAX.

>>> import rebjax as rj
>>> model = rj.fit("Reaction ~ Days + (1 | Subject)", sleep)
>>> rj.bootstrap(model, "preb1", n_resamples=2000, seed=0).confint().shape
(4, 6)
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Names load on first use, so that the command line can answer without importing JAX.
_MODULES = {
    "design": ["AR1"],
    "engine.replicate": ["Replicate"],
    "errors": ["DataError", "FileError", "FormulaError", "InputError", "RebjaxWarning", "SchemeError", "TooLargeError"],
    "loading": ["load"],
    "reading.tables": ["read_table"],
    "inference.hypotheses": ["Comparison"],
    "model": ["Fit", "fit", "fit_arrays"],
    "plots": ["plot_coverage", "plot_densities", "plot_intervals", "plot_lineup"],
    "resampling": ["bootstrap", "coef_test", "compare", "refit", "resample"],
    "results": ["Bootstrap", "Refits"],
    "schemes": ["SCHEMES", "Cases", "Wild"],
    "statistics": [
        "cluster_means",
        "contrast",
        "icc",
        "predicted_means",
        "r2_conditional",
        "r2_marginal",
        "variance_ratio",
    ],
    "studies": ["laws"],
    "studies.result": ["Study"],
    "studies.run": ["study"],
    "studies.scenario": ["Scenario"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

if TYPE_CHECKING:
    from rebjax.design import AR1
    from rebjax.engine.replicate import Replicate
    from rebjax.errors import DataError, FileError, FormulaError, InputError, RebjaxWarning, SchemeError, TooLargeError
    from rebjax.inference.hypotheses import Comparison
    from rebjax.loading import load
    from rebjax.model import Fit, fit, fit_arrays
    from rebjax.plots import plot_coverage, plot_densities, plot_intervals, plot_lineup
    from rebjax.reading.tables import read_table
    from rebjax.resampling import bootstrap, coef_test, compare, refit, resample
    from rebjax.results import Bootstrap, Refits
    from rebjax.schemes import SCHEMES, Cases, Wild
    from rebjax.statistics import (
        cluster_means,
        contrast,
        icc,
        predicted_means,
        r2_conditional,
        r2_marginal,
        variance_ratio,
    )
    from rebjax.studies import laws
    from rebjax.studies.result import Study
    from rebjax.studies.run import study
    from rebjax.studies.scenario import Scenario

__all__ = [
    "AR1",
    "SCHEMES",
    "Bootstrap",
    "Cases",
    "Comparison",
    "DataError",
    "FileError",
    "Fit",
    "FormulaError",
    "InputError",
    "RebjaxWarning",
    "Refits",
    "Replicate",
    "Scenario",
    "SchemeError",
    "Study",
    "TooLargeError",
    "Wild",
    "bootstrap",
    "cluster_means",
    "coef_test",
    "compare",
    "contrast",
    "fit",
    "fit_arrays",
    "icc",
    "laws",
    "load",
    "plot_coverage",
    "plot_densities",
    "plot_intervals",
    "plot_lineup",
    "predicted_means",
    "r2_conditional",
    "r2_marginal",
    "read_table",
    "refit",
    "resample",
    "study",
    "variance_ratio",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rebjax' has no attribute {name!r}")
    globals()[name] = getattr(__import__(f"rebjax.{_HOMES[name]}", fromlist=[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
