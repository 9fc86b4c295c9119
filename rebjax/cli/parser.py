"""The command line's arguments."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from rebjax import __version__
from rebjax.common.defaults import PERCENTILE, RESPONSE

_SCHEMES = (
    "preb0, preb1, preb2, mreb1, reb0, reb1, reb2, reb1_adj, rebnc0, rebnc1, parametric, cgr, wild, "
    "cluster, generalized_cluster, within, two_stage, rao_wu"
)
_METHODS = "percentile, basic, normal, shortest, bca, studentized, studentized_root, studentized_log, expanded, double"
_FOR_TESTS = "default: by the design and the data, usually preb1, cgr or parametric"
_NEWER_FLAGS = {"dayfirst", "rows", "weights", "family", "link", "n_quadrature", "trials", "design", "show_design"}
_NEWER_FLAGS |= {"correlation", "order", "cluster", "dispersion", "correlation_by", "gaps", "df", "strata"}
_NEWER_FLAGS |= {"zero_inflation", "hurdle", "average", "effect_of", "effect_scale", "sampling_variance"}
_NEWER_FLAGS |= {"survey_weights", "cluster_weights", "scaling", "survey_strata", "psu", "single_unit", "replicates"}
_NEWER_FLAGS |= {"replicate_type", "fay", "replicate_scale", "type", "contrasts", "reverse", "control", "mean_weights"}
_NEWER_FLAGS |= {"slope"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"rebjax: error: {message} (see '{self.prog} --help')\n")

    def _get_option_tuples(self, option_string: str) -> Any:
        """An abbreviation that a newer flag would make ambiguous keeps its meaning."""
        matches = super()._get_option_tuples(option_string)
        return [match for match in matches if match[0].dest not in _NEWER_FLAGS] or matches


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rebjax", description="Bootstrap mixed models, fast.")
    parser.add_argument("--version", action="version", version=f"rebjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str) -> Any:
        return commands.add_parser(name, help=purpose, description=purpose, epilog=f"example: rebjax {name} {example}")

    data = 'data.csv "y ~ x + (1 | school)"'
    fit = command("fit", "Fit a model and print its summary.", data)
    _model(fit)
    _output(fit, plot="a residual lineup", save=True)
    fit.add_argument("--seed", type=int, help="for the lineup's decoys")

    diagnose = command("diagnose", "Check a fit against data that are simulated from it.", f"{data} --family poisson")
    _model(diagnose, takes_survey=False)
    _run(diagnose, 500)
    _output(diagnose, plot="the residuals and the effects")

    boot = command("bootstrap", "Bootstrap a model and print intervals.", f"{data} --scheme preb1 -B 10000 --seed 1")
    _model(boot)
    group = _run(boot, 2000)
    _scheme_and_level(group)
    group.add_argument(
        "--method",
        "--interval",
        default=PERCENTILE,
        help=f"auto, which picks for each term and is recommended; profile; wald; or for one scheme: "
        f"{_METHODS} (default: percentile)",
    )
    group.add_argument(
        "--derive",
        type=_list,
        action="extend",
        default=[],
        metavar="NAMES",
        help="icc, icc_by_level, standard_deviations, correlations, variance_ratio, r2_marginal, r2_conditional, "
        "variance_shares, odds_ratios, rate_ratios",
    )
    group.add_argument("--effect-of", metavar="COLUMN", help="add this variable's population-averaged effect")
    group.add_argument("--effect-scale", choices=["difference", "ratio", "odds_ratio"], help="default: difference")
    _output(boot, plot="the bootstrap densities", save=True)

    test = command(
        "test", "Test each coefficient, or the model against a smaller one.", f'{data} --null "y ~ 1 + (1 | school)"'
    )
    _model(test)
    group = _run(test, 2000)
    group.add_argument("--null", metavar="FORMULA", help="a nested model, for a likelihood-ratio test")
    group.add_argument("--scheme", help=_FOR_TESTS)
    _output(test)

    for name, purpose in (("anova", "Test each fixed term."), ("variance-test", "Test each random effect.")):
        tests = command(name, purpose, data)
        _model(tests)
        _run(tests, 2000).add_argument("--scheme", help=_FOR_TESTS)
        if name == "anova":
            tests.add_argument("--type", type=int, choices=[2, 3], default=3, help="of the hypotheses (default: 3)")
        _output(tests)
    _means(command("means", "Give a factor's marginal means, or their differences.", f"{data} diet --pairs"))
    _predict(
        command("predict", "Predict the rows of another file, with bands.", f"{data} new.csv --interval observation")
    )
    _power(
        command("power", "Simulate the power of a coefficient's test.", f"{data} x --effect 0.3 --clusters 20 40 80")
    )
    poverty = 'survey.csv "log(income) ~ age + (1 | area)" census.csv --indicator headcount --line 6000'
    _areas(command("areas", "Estimate an indicator for each small area, with its error.", poverty))
    genes = 'samples.csv "~ arm + (1 | donor)" --responses genes.csv --id sample --test arm'
    _many(command("many", "Fit one model to each of many responses, and test them together.", genes))

    study = command(
        "study",
        "Measure the coverage of intervals by simulation.",
        "--sizes 7x100 --errors chi2 --schemes preb1,cluster",
    )
    _model(study, optional=True, takes_survey=False)
    group = study.add_argument_group("scenario (or FILE and FORMULA, to take that fit as the truth)")
    group.add_argument(
        "--sizes",
        metavar="SIZES",
        help="cluster sizes: 7x100 for 100 clusters of 7, a list such as 2x50,30x5, or a file of them",
    )
    group.add_argument("--beta", type=float, nargs="+", help="intercept and slopes (default: 1 2)")
    group.add_argument("--var-u", type=float, help="variance of the effects (default: 0.04)")
    group.add_argument("--var-e", type=float, help="variance of the errors (default: 0.16)")
    group.add_argument("--effects", default="normal", metavar="LAW", help="normal, chi2, t, lognormal")
    group.add_argument("--errors", default="normal", metavar="LAW", help="the same, or ar1, ar1_across, spatial")
    group = _run(study, 500)
    group.add_argument("-R", "--datasets", "--n-datasets", type=int, default=500, help="data sets (default: 500)")
    group.add_argument(
        "--schemes", "--scheme", type=_list, action="extend", help="comma-separated (default: as for bootstrap)"
    )
    group.add_argument(
        "--intervals",
        "--method",
        type=_list,
        action="extend",
        help="comma-separated; auto, profile and wald need no scheme (default: percentile)",
    )
    group.add_argument("--level", type=float, default=0.95, help="confidence level (default: 0.95)")
    group.add_argument("--checkpoint", metavar="FOLDER", help="resume from here if the study is stopped")
    _output(study, plot="the coverage", save=True)

    check = command("check", "Compare the default device with the CPU, for agreement and speed.", "-B 100000")
    _run(check, 10_000, seed=0)
    _output(check)
    check.set_defaults(file=None)
    return parser


def _means(parser: Any) -> None:
    _model(parser)
    parser.add_argument("factor", nargs="+", metavar="FACTOR", help="one column or several")
    group = parser.add_argument_group("means")
    group.add_argument(
        "--by", type=_list, action="extend", default=[], metavar="COLUMNS", help="at each level of these"
    )
    group.add_argument(
        "--at", action="append", default=[], metavar="COLUMN=A,B", help="a covariate's values, or levels"
    )
    group.add_argument(
        "--pairs",
        nargs="?",
        const="max_t",
        choices=["max_t", "holm", "bonferroni", "none"],
        help="compare each pair, with this adjustment (default: max_t)",
    )
    group.add_argument("--contrasts", choices=["control", "consecutive", "polynomial"], help="in place of all pairs")
    group.add_argument("--control", metavar="LEVEL", help="compare each other level with this one")
    group.add_argument("--reverse", action="store_true", help="take each difference the other way round")
    group.add_argument("--slope", metavar="COLUMN", help="give this covariate's slopes in place of the means")
    group.add_argument(
        "--mean-weights",
        choices=["equal", "proportional", "cells"],
        default="equal",
        help="of the other factors' levels",
    )
    group.add_argument(
        "--scale",
        choices=["link", "response", "difference", "ratio"],
        default="link",
        help="the last two go with --pairs (default: link)",
    )
    group.add_argument("--average", action="store_true", help="over the random effects, for the population's means")
    group.add_argument("--df", metavar="METHOD", help="satterthwaite or kenward_roger, in place of a bootstrap")
    _scheme_and_level(_run(parser, 2000))
    _output(parser, plot="the table")


def _predict(parser: Any) -> None:
    _model(parser)
    parser.add_argument("new", metavar="NEW", help="a file of the rows to predict")
    group = parser.add_argument_group("bands")
    group.add_argument("--interval", choices=["mean", "observation"], default="mean", help="default: mean")
    group.add_argument(
        "--no-random",
        dest="random",
        action="store_false",
        help="for an average cluster's mean, or a row of a new cluster",
    )
    group.add_argument("--average", action="store_true", help="over the random effects, for the population's mean")
    group.add_argument("--scale", choices=["link", "response", "original"], default=RESPONSE, help="default: response")
    group.add_argument("--new-weights", metavar="COLUMN", help="of NEW: the observations' precisions or trials")
    group.add_argument("--x", metavar="COLUMN", help="of NEW: the horizontal axis of --plot")
    _scheme_and_level(_run(parser, 2000))
    _output(parser, plot="the bands")


def _power(parser: Any) -> None:
    _model(parser, takes_survey=False)
    parser.add_argument("term", metavar="TERM", help="a coefficient, as `rebjax fit` names it, or a whole term")
    group = parser.add_argument_group("plans (each is the fit's by default, and all their combinations are tried)")
    group.add_argument("--effect", type=float, nargs="+", help="the coefficient's true value")
    group.add_argument("--clusters", type=int, nargs="+", help="the number of clusters, in all arms together")
    group.add_argument("--size", type=int, nargs="+", help="the rows of each cluster")
    group.add_argument("--trials", type=int, nargs="+", help="the trials of each row of a binomial response")
    group.add_argument("--design", metavar="PLAN", help="a file of planned rows, to take in place of the pilot's")
    group.add_argument("--show-design", action="store_true", help="give the first plan's rows in place of the power")
    group.add_argument("--group", help="the grouping factor that --clusters counts")
    group = _run(parser, None)
    group.add_argument(
        "-R", "--datasets", "--n-datasets", dest="n_datasets", type=int, default=1000, help="default: 1000"
    )
    group.add_argument("--alpha", type=float, default=0.05, help="the test's size (default: 0.05)")
    _output(parser, plot="the power curves")


def _areas(parser: Any) -> None:
    _model(parser, takes_survey=False)
    parser.add_argument("population", nargs="?", metavar="POPULATION", help="a file of the units' areas and covariates")
    group = parser.add_argument_group("areas")
    group.add_argument(
        "--indicator", default="mean", help="total, headcount, gap, gini, median, or a probability (default: mean)"
    )
    group.add_argument("--line", type=float, help="the poverty line, in the response's own units")
    group.add_argument("--count", metavar="COLUMN", help="of POPULATION: how many units each row stands for")
    group.add_argument(
        "--without-sample", dest="includes_sample", action="store_false", help="POPULATION lacks the sampled units"
    )
    group.add_argument("--regions", metavar="COLUMN", help="of POPULATION: add the areas up to these")
    group = _run(parser, 2000)
    group.add_argument("--scheme", help="parametric, cgr or a block scheme (default: by the data)")
    group.add_argument("--level", type=float, default=0.95, help="confidence level (default: 0.95)")
    group.add_argument("--simultaneous", action="store_true", help="intervals that hold for all the areas at once")
    _output(parser, plot="the estimates against the direct ones")


def _survey(parser: Any) -> None:
    group = parser.add_argument_group("survey (any of these asks for a fit by pseudo-likelihood)")
    group.add_argument("--survey-weights", metavar="COLUMN", help="each row's, given its cluster")
    group.add_argument("--cluster-weights", metavar="COLUMN", help="each outermost cluster's")
    group.add_argument("--scaling", choices=["size", "effective", "none"], help="of the rows' weights (default: size)")
    group.add_argument("--survey-strata", metavar="COLUMN")
    group.add_argument("--psu", metavar="COLUMN", help="the primary sampling units (default: the outermost clusters)")
    group.add_argument("--single-unit", choices=["error", "certainty"], help="of a stratum (default: error)")
    group.add_argument(
        "--replicates", metavar="NAMES", help="replicate weights: A,B,C or the text before their numbers"
    )
    group.add_argument("--replicate-type", choices=["bootstrap", "brr", "fay", "jackknife"])
    group.add_argument("--fay", type=float, metavar="K", help="Fay's coefficient")
    group.add_argument(
        "--replicate-scale", type=float, help="of a squared deviation, if it is not the type's usual one"
    )


def _many(parser: Any) -> None:
    _model(parser, takes_survey=False)
    group = parser.add_argument_group("responses")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument("--responses", metavar="PATH", help="a file with a column for each response")
    source.add_argument("--columns", nargs="+", metavar="NAME", help="or columns of FILE, by name or as in 'gene*'")
    group.add_argument("--id", metavar="COLUMN", help="match the files' rows by these labels (default: by their order)")
    group.add_argument(
        "--transposed", action="store_true", help="each response is a row, with its name first, under the labels"
    )
    group.add_argument("--response-weights", metavar="PATH", help="a file like --responses, of their own weights")
    result = parser.add_argument_group("in place of the parameters").add_mutually_exclusive_group()
    result.add_argument("--test", metavar="TERM", help="test this coefficient in all responses")
    result.add_argument("--shares", action="store_true", help="give each response's shares of variance")
    _scheme_and_level(_run(parser, 2000), usually="wild")
    _output(parser, plot="the estimates of --test, with their joint band")


def _scheme_and_level(group: Any, usually: str = "preb1 or cluster") -> None:
    group.add_argument("--scheme", help=f"{_SCHEMES} (default: by the design, usually {usually})")
    group.add_argument("--strata", metavar="COLUMN", help="draw whole clusters within each of its levels")
    group.add_argument("--level", type=float, default=0.95, help="confidence level (default: 0.95)")


def _list(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _model(parser: Any, optional: bool = False, takes_survey: bool = True) -> None:
    count = "?" if optional else None
    parser.add_argument("file", nargs=count, metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R")
    parser.add_argument("formula", nargs=count, metavar="FORMULA", help="an lme4 formula; it is run as code")
    group = parser.add_argument_group("model")
    group.add_argument("--ml", action="store_true", help="maximum likelihood instead of REML")
    group.add_argument("--cluster", metavar="COLUMN", help="the clusters, where the formula has no term for them")
    errors = group.add_mutually_exclusive_group()
    errors.add_argument(
        "--correlation",
        metavar="NAME",
        help="of the errors in each cluster: unstructured, toeplitz, antedependence, compound_symmetry, ar1 or car1",
    )
    errors.add_argument(
        "--ar1", nargs="?", const="", metavar="COLUMN", help="short for --correlation ar1 --order COLUMN"
    )
    group.add_argument(
        "--order", metavar="COLUMN", help="the visits or times of correlated errors (default: the rows' order)"
    )
    group.add_argument("--gaps", action="store_true", help="for ar1: a missed visit counts as a step")
    group.add_argument("--correlation-by", metavar="COLUMN", help="give each of its levels a matrix of its own")
    group.add_argument("--dispersion", metavar="TERMS", help="of the log variance or dispersion, such as '~ sex'")
    group.add_argument("--zero-inflation", metavar="TERMS", help="of the log odds of an extra zero, such as '~ 1'")
    group.add_argument("--hurdle", metavar="TERMS", help="of the log odds of any zero")
    group.add_argument(
        "--weights", metavar="COLUMN", help="precisions: a row's error variance is var(Residual) / weight; or trials"
    )
    group.add_argument("--sampling-variance", metavar="COLUMN", help="the known variance of each row's error")
    group.add_argument(
        "--family",
        default="gaussian",
        help="binomial, poisson, negative_binomial, gamma, beta, beta_binomial or ordinal (default: gaussian)",
    )
    group.add_argument("--link", help="for proportions and categories: logit (the default), probit or cloglog; or log")
    group.add_argument(
        "--n-quadrature", type=int, default=1, metavar="N", help="quadrature nodes (default: 1, Laplace)"
    )
    if takes_survey:
        _survey(parser)
    group = parser.add_argument_group("reading the file (each is detected where it can be)")
    group.add_argument("--sheet", help="Excel sheet or R data frame")
    group.add_argument("--sep", type=lambda text: {"\\t": "\t", "tab": "\t"}.get(text, text), help="cell separator")
    group.add_argument("--decimal", help="decimal mark, . or , (for one column: COLUMN=MARK)")
    group.add_argument("--encoding", help="such as cp1251")
    group.add_argument("--header", type=int, metavar="LINE", help="line of the column names")
    group.add_argument("--text", action="append", default=[], metavar="COLUMN", help="keep this column as labels")
    group.add_argument("--missing", action="append", default=[], metavar="CODE", help="another spelling of missing")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is 1 February")
    group.add_argument("--rows", type=int, metavar="N", help="read only this many data rows")


def _run(parser: Any, n_resamples: int | None, seed: int | None = None) -> Any:
    group = parser.add_argument_group("resampling")
    if n_resamples:
        group.add_argument(
            "-B",
            "--n-resamples",
            type=int,
            default=n_resamples,
            metavar="B",
            help=f"replicates (default: {n_resamples})",
        )
    group.add_argument(
        "--seed", type=int, default=seed, help=f"default: {'drawn, and reported' if seed is None else seed}"
    )
    group.add_argument("--dtype", choices=["float32", "float64"])
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help="default: on long runs in a terminal")
    return group


def _output(parser: Any, plot: str | None = None, save: bool = False) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "--format",
        choices=["table", "csv", "json", "latex", "markdown", "html", "docx"],
        help="default: table, or by the ending of --output",
    )
    group.add_argument("-o", "--output", metavar="PATH", help="write the result here instead of to stdout")
    parser.set_defaults(plot=None, save=None)
    if plot:
        group.add_argument("--plot", metavar="PATH", help=f"draw {plot} (.png, .pdf or .svg)")
    if save:
        group.add_argument("--save", metavar="PATH", help="save the result for rebjax.load (.npz)")
