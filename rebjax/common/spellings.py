"""What other packages call things, so that a habit from one of them gets a message that names our spelling."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NoReturn, ParamSpec, TypeVar

from rebjax.errors import UnknownArgument

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_ARGUMENTS = {
    "seed": ("rng", "random_state"),
    "n_resamples": ("B", "R", "nsim", "n_boot"),
    "level": ("alpha", "conf", "confidence_level"),
    "terms": ("parm",),
    "reml": ("REML",),
    "n_quadrature": ("nAGQ",),
    "dispersion": ("dispformula",),
    "df": ("ddf",),
    "new_data": ("newdata", "exog"),
}
_BY_VISIT = " with dispersion='~ visit'"
OF_A_STRUCTURE = {  # mmrm's, glmmTMB's, SAS's and nlme's names
    **dict.fromkeys(("us", "un", "corSymm"), "rebjax.Unstructured('visit')"),
    **dict.fromkeys(("cs", "homcs", "corCompSymm"), "rebjax.CompoundSymmetry()"),
    **dict.fromkeys(("ar1", "corAR1"), "rebjax.AR1('visit', gaps=True)"),
    **dict.fromkeys(("ou", "sp_exp", "corCAR1", "corExp"), "rebjax.CAR1('time')"),
    **dict.fromkeys(("toep", "corARMA"), "rebjax.Toeplitz('visit')"),
    **dict.fromkeys(("ar1h", "hetar1"), "rebjax.AR1('visit', gaps=True)" + _BY_VISIT),
    "ad": "rebjax.AnteDependence('visit')",
    "adh": "rebjax.AnteDependence('visit')" + _BY_VISIT,
    "csh": "rebjax.CompoundSymmetry()" + _BY_VISIT,
    "toeph": "rebjax.Toeplitz('visit')" + _BY_VISIT,
}
OF_THE_PACKAGE = {
    **{name: f"correlation={ours}" for name, ours in OF_A_STRUCTURE.items()},
    "varIdent": "fit(..., dispersion='~ sex')",
    "varExp": "fit(..., dispersion='~ x')",
    "varPower": "fit(..., dispersion='~ log(x)')",
    **dict.fromkeys(("gls", "mmrm"), "fit('y ~ x', data, cluster='id', correlation=rebjax.Unstructured('visit'))"),
}
OF_A_FIT = {
    "conf_int": ".confint()",
    "bse": ".se",
    "pvalues": ".coefficients['p_value']",
    "tvalues": ".coefficients['t']",
    "fe_params": ".fixef",
    "random_effects": ".ranef",
    "cov_re": ".varcomp",
    "cov_params": ".vcov",
    "llf": ".loglik",
    "resid": ".residuals()",
    "fittedvalues": ".fitted",
    "emmeans": ".marginal_means(...)",
    **dict.fromkeys(("getVarCov", "VarCorr"), ".varcomp, or .residual_covariance()"),
    "anova": "rebjax.anova(model)",
}
OF_A_BOOTSTRAP = {
    **dict.fromkeys(("conf_int", "confidence_interval"), ".confint()"),
    **dict.fromkeys(("bse", "standard_error"), ".summary()['se']"),
    "pvalues": ".p_value(), or rebjax.coef_test(model) for a test that imposes the null",
    "bootstrap_distribution": ".replicates",
}


def spelt(**advice: str) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Answer other packages' names for a function's arguments. `advice` adds to the usual ones."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        own = inspect.signature(function).parameters
        known = {other: f"{ours}=" for ours, others in _ARGUMENTS.items() if ours in own for other in others} | advice

        @functools.wraps(function)
        def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
            for name in options.keys() & known.keys() - own.keys():
                raise UnknownArgument(f"{function.__name__} has no argument {name!r}. Use {known[name]}")
            return function(*arguments, **options)

        return call

    return decorate


def no_attribute(owner: object, name: str, known: Mapping[str, str]) -> NoReturn:
    advice = f". Use {known[name]}" if name in known else ""
    raise AttributeError(f"{type(owner).__name__!r} object has no attribute {name!r}{advice}", name=name, obj=owner)
