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
    "zero_inflation": ("ziformula", "zi", "zi_formula", "zero_inflated", "exog_infl"),
    "hurdle": ("hu",),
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
_ZEROS = "family={!r} with {}='~ 1'"
OF_A_FAMILY = {  # glmmTMB's and brms's names
    **dict.fromkeys(("truncated_poisson", "hurdle_poisson"), _ZEROS.format("poisson", "hurdle")),
    **dict.fromkeys(("truncated_nbinom2", "hurdle_negbinomial"), _ZEROS.format("negative_binomial", "hurdle")),
    **dict.fromkeys(("zigamma", "hurdle_gamma"), _ZEROS.format("gamma", "hurdle")),
    **dict.fromkeys(("zip", "zero_inflated_poisson"), _ZEROS.format("poisson", "zero_inflation")),
    **dict.fromkeys(("zinb", "zero_inflated_negbinomial"), _ZEROS.format("negative_binomial", "zero_inflation")),
    "zero_inflated_beta": _ZEROS.format("beta", "hurdle"),
    **dict.fromkeys(("nbinom1", "quasipoisson"), "family='negative_binomial', whose variance is nbinom2's"),
    "quasibinomial": "family='beta_binomial'",
    "lognormal": "the response log(y), with no family",
}
OF_THE_PACKAGE = {
    **dict.fromkeys(("clmm", "clm", "polr"), "fit(..., family='ordinal')"),
    **dict.fromkeys(("glmmTMB", "glmer"), "fit(..., family=...)"),
    "simulateResiduals": "model.diagnose(), or model.residuals('quantile')",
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
