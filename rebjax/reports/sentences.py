"""What a result did, in one sentence without its full stop. A table says so through its `attrs`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from rebjax.design import Design
from rebjax.design.survey import Sampling
from rebjax.engine.problem import Problem
from rebjax.reports.citations import scheme_in_words

Facts = Mapping[str, Any]

_DEGREES_OF_FREEDOM = {
    "satterthwaite": "Student's t with Satterthwaite's degrees of freedom (Satterthwaite 1946)",
    "kenward_roger": "Student's t with adjusted standard errors and degrees of freedom (Kenward and Roger 1997)",
    "design": "Student's t with the survey design's standard errors and degrees of freedom",
    "normal": "the normal approximation",
}
_ADJUSTMENTS = {
    "max_t": ", and were adjusted for their number{} by the max-t method (Hothorn et al. 2008)",
    "holm": ", and were adjusted for their number{} by Bonferroni's method, with step-down p-values (Holm 1979)",
    "bonferroni": ", and were adjusted for their number{} by Bonferroni's method",
    "none": ", without adjustment for their number",
}


def of_many(problem: Problem, formula: str, n_responses: int) -> str:
    """`problem` is that of their shared design."""
    return of_a_fit(problem, formula, f"each of {n_responses:,} responses, on up to ")


def of_a_fit(problem: Problem, written: str | None = None, to_what: str = "") -> str:
    design = problem.design
    family = problem.design.family
    kind = "mixed model" if design.has_effects else "model"
    model = (
        f"linear {kind}"
        if design.is_additive
        else f"{family.plain.title.replace('_', ' ')} {kind} with the {family.link} link"
    )
    written = written or design.formula
    formula = f" {' '.join(written.split())}" if written else ""
    further = f", with {described}," if (described := features(design)) else ""
    units = [f"{len(level.labels):,} levels of {level.name}" for level in design.levels]
    is_weighted = design.weights is not None or design.survey is not None
    incomplete = "rows with missing values" + " or no weight" * is_weighted
    dropped = f", after dropping {design.n_dropped:,} {incomplete}" * bool(design.n_dropped)
    return (
        f"We fitted the {model.replace(' link', ' link,') if formula else model}{formula}{further} to "
        f"{to_what}{len(design.y):,} observations in {_listed(units)}{dropped}, by {_criterion(problem)}"
    )


def features(design: Design) -> str:
    """What the formula does not say, to follow "a model with". It may be empty."""
    family = design.family
    correlation = design.correlation
    parts = []
    if design.has_series:
        order = "" if correlation.order is None else f" over {correlation.order}"
        groups = "" if correlation.by is None else f" for each {correlation.by}"
        parts.append(f"{correlation.description}{order}{groups}")
    of_structure = {correlation.by, correlation.order if correlation.has_variances else None}
    for submodel in design.submodels:
        variables = list(submodel.settings)
        if not (submodel.is_relative and set(variables) <= of_structure):
            parts.append(f"a {submodel.argument.replace('_', ' ')} model{_depending_on(variables)}")
        elif correlation.has_variances:
            parts.append(f"a variance for each {correlation.order}")
    parts += ["known sampling variances"] * family.knows_variances
    parts += ["precision weights"] * (design.weights is not None and not (family.has_trials or family.knows_variances))
    if design.survey is not None:
        parts.append(_sampling(design.survey))
    return _listed(parts) if parts else ""


def _sampling(sampling: Sampling) -> str:
    if sampling.factors is not None:
        return f"a survey design of {sampling.factors.shape[1]:,} replicate weights"
    n_strata = int(sampling.stratum.max()) + 1
    return f"a survey design of {len(sampling.stratum):,} sampling units" + f" in {n_strata:,} strata" * (n_strata > 1)


def _depending_on(variables: list[Any]) -> str:
    return f" in {_listed(list(map(str, variables)))}" if variables else ""


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _criterion(problem: Problem) -> str:
    design = problem.design
    if not problem.model.has_likelihood:
        criterion = "survey-weighted pseudo-likelihood (Rabe-Hesketh and Skrondal 2006)"
    else:
        criterion = (
            "restricted maximum likelihood (Harville 1977)" if problem.layout.structure.reml else "maximum likelihood"
        )
    if design.is_additive or not design.has_effects:
        return criterion
    if design.family.n_quadrature > 1:
        return f"{criterion} with adaptive Gauss-Hermite quadrature on {design.family.n_quadrature} nodes"
    return f"{criterion} with Laplace's approximation (Breslow and Clayton 1993)"


def drawn(facts: Facts) -> str:
    """The replicates behind a result, and their scheme or schemes."""
    names = facts["scheme"] if isinstance(facts["scheme"], list) else [facts["scheme"]]
    schemes = [words + f" ({source})" * bool(source) for words, source in map(scheme_in_words, names)]
    seed = f" with the seed {facts['seed']}" * (names != ["replicate_weights"])
    return f"{facts['n_resamples']:,} replicates of {_listed(schemes)}{seed}"


def _percent(facts: Facts) -> str:
    return f"{100 * facts['level']:g}%"


def _intervals_of_a_fit(facts: Facts) -> str:
    start = f"The {_percent(facts)} confidence intervals{_of_statistics(facts)} are"
    if facts["method"] != "auto":
        kind = "Wald intervals" if facts["method"] == "wald" else "profile-likelihood intervals"
        return f"{start} {kind}" + (
            f", and for some functions of the fit rest on {drawn(facts)}" if facts["scheme"] else ""
        )
    theory = f"{start} those of normal theory, by Student's t or the profile likelihood"
    if facts["is_by_design"]:
        theory = f"{start} Wald intervals with the survey design's standard errors"
    theory += ", from a refit by REML" * facts["is_refitted"]
    others = [f"the intervals from {drawn(facts)}"] if facts["scheme"] else []
    others += ["the cluster-robust t intervals (Bell and McCaffrey 2002)"] * facts["has_robust_t"]
    return theory + (f", widened where needed to contain {_listed(others)}" if others else "")


def _of_statistics(facts: Facts) -> str:
    return f", including those of {_listed(facts['statistics'])}," if facts.get("statistics") else ""


def _intervals_of_a_run(facts: Facts) -> str:
    method = {"bca": "BCa intervals (Efron 1987)", "t": "t intervals"}.get(facts["method"])
    method = method or f"{facts['method'].replace('_', ' ')} intervals"
    return f"The {_percent(facts)} confidence intervals{_of_statistics(facts)} are {method} from {drawn(facts)}"


def _by_t(facts: Facts) -> str:
    if "scheme" not in facts:
        return _DEGREES_OF_FREEDOM[facts["law"]]
    held = "with standard errors" if facts["scheme"] == "replicate_weights" else "widened to contain the bootstrap-t"
    law = "the cluster-robust t (Bell and McCaffrey 2002)" if facts["has_robust_t"] else "Student's t"
    return f"{law}, {held} from {drawn(facts)}"


def _wald_tests(facts: Facts) -> str:
    law = _by_t(facts)
    if facts.get("is_joint"):
        law = law.replace("Student's t", "the F law").replace("the normal", "the chi-squared")
    return f"The {facts['subject']} were tested by Wald tests that rest on {law}"


def _subject(facts: Facts) -> str:
    within = f" within each {_listed(list(map(str, facts['by'])))}" if facts["by"] else ""
    return facts["subject"] + within + (f", averaged {facts['averaged']}," if facts["averaged"] else "")


def _means(facts: Facts) -> str:
    return f"The {_percent(facts)} intervals of the {_subject(facts)} rest on {_by_t(facts)}"


def _comparisons(facts: Facts) -> str:
    where = " in each of those" if facts["by"] else ""
    adjustment = "" if facts["is_alone"] else _ADJUSTMENTS[facts["adjust"]].format(where)
    return f"The tests and {_percent(facts)} intervals of the {_subject(facts)} rest on {_by_t(facts)}{adjustment}"


def _tests(facts: Facts) -> str:
    if facts["scheme"] == "replicate_weights":
        return f"The {facts['subject']} were tested by adjusted Wald tests, with standard errors from {drawn(facts)}"
    how = "centred on the fit" if facts.get("is_around_fit") else "simulated under the null hypothesis"
    held = f", or by {facts['rival']} where that gave the larger p-value" if facts.get("rival") else ""
    return f"The {facts['subject']} were tested by referring {facts['statistic']} to {drawn(facts)}, {how}{held}"


def _small_areas(facts: Facts) -> str:
    intervals = f"{_percent(facts)} {'simultaneous ' * facts['simultaneous']}bootstrap-t intervals"
    line = f" below {facts['line']:.8g}" if "line" in facts else ""
    return (
        f"Each area's {facts['indicator']} of {facts['response']}{line} is the empirical best predictor "
        f"(Molina and Rao 2010), with root mean squared errors and {intervals} from {drawn(facts)}"
    )


def _many_responses(facts: Facts) -> str:
    return (
        f"We tested {facts['term']} in all responses by step-down max-t tests (Westfall and Young 1993) on "
        f"{drawn(facts)}, and also give false discovery rates (Benjamini and Hochberg 1995)"
    )


def _power(facts: Facts) -> str:
    return (
        f"The power of the {facts['subject']} at the {100 * facts['alpha']:g}% level is its share of rejections in "
        f"{facts['n_datasets']:,} data sets, simulated from the model with the seed {facts['seed']}"
    )


def _study(facts: Facts) -> str:
    compared = f"{_listed(facts['schemes'])} ({', '.join(facts['intervals'])})"
    return (
        f"We measured the coverage of {_percent(facts)} intervals by {compared} in {facts['n_datasets']:,} simulated "
        f"data sets from each of {len(facts['scenarios'])} scenario(s), with {facts['n_resamples']:,} replicates for "
        f"each bootstrap and the seed {facts['seed']}"
    )


BY_ANALYSIS: dict[str, Callable[[Facts], str]] = {
    "bootstrap": lambda facts: f"Standard errors and biases are from {drawn(facts)}",
    "intervals of a fit": _intervals_of_a_fit,
    "intervals of a run": _intervals_of_a_run,
    "Wald tests": _wald_tests,
    "bootstrap tests": _tests,
    "means": _means,
    "comparisons": _comparisons,
    "bands": lambda facts: f"The {_percent(facts)} intervals of the {facts['subject']} rest on {drawn(facts)}",
    "checks": lambda facts: f"We checked the fit by comparing its residuals and effects with those in {drawn(facts)}",
    "small areas": _small_areas,
    "many responses": _many_responses,
    "power": _power,
    "study": _study,
}
