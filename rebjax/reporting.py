"""From results to a paper: models side by side, and a sentence for its methods section."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from rebjax import __version__
from rebjax.common.defaults import PERCENTILE
from rebjax.common.display import Table, Text, WithOneTable, numbered, shown
from rebjax.common.exports import DIGITS, digits_for, figure
from rebjax.errors import InputError, confidence_level, warn, whole_number
from rebjax.joint_results import JointBootstrap
from rebjax.model import Fit
from rebjax.reports import sentences
from rebjax.reports.citations import cited_in
from rebjax.reports.likelihoods import why_incomparable
from rebjax.responses import Fits
from rebjax.results import Bootstrap
from rebjax.runtime.settings import Seed, choose_seed


class _Column(NamedTuple):
    name: str
    model: Fit
    intervals: pd.DataFrame


def table(
    *models: Any,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    method: str | None = None,
    digits: int = DIGITS,
    n_resamples: int = 2000,
    seed: Seed = None,
    statistic: Any = None,
    **settings: Any,
) -> pd.DataFrame:
    """Models side by side: each parameter with its interval, and then the sizes, log-likelihoods, AIC and BIC.

    It warns if the likelihoods cannot be compared.

    Parameters
    ----------
    *models : Fit or Bootstrap
        Or one list of them, or one dict by name.
    names : sequence of str, optional
        By default "Model 1", "Model 2" and so on.
    level : float
    method : str, optional
        As for each one's `confint`, whose default it is: "auto" for a fit, and "percentile" for a bootstrap.
    digits : int
        Significant digits. A narrow interval gets more.
    n_resamples, seed, statistic, **settings
        As for `Fit.confint`. A bootstrap has its own.

    Returns
    -------
    DataFrame
        Of text, with a column for each model. Like every table of results it has `to_latex`, `to_markdown`, `to_html`
        and `to_docx`.

    Examples
    --------
    >>> slopes = model.update(". ~ Days + (Days | Subject)")
    >>> rj.table(model, slopes, method="wald").loc["Days"].tolist()
    ['10.47 [8.879, 12.06]', '10.47 [7.206, 13.73]']
    """
    level = confidence_level(level)
    digits = whole_number(digits, "digits", 1)
    seed = choose_seed(seed)
    columns = []
    for name, given in _named(models, names).items():
        if isinstance(given, Bootstrap):
            columns.append(_Column(name, given.model, given.confint(level, method or PERCENTILE)))
        else:
            options = {"n_resamples": n_resamples, "seed": seed, "statistic": statistic, **settings}
            columns.append(_Column(name, given, given.confint(level, method or "auto", **options)))

    cells = {
        column.name: _estimates(column, digits) | _sizes(column.model) | _criteria(column.model) for column in columns
    }
    result = pd.DataFrame(cells, _rows(columns)).fillna("").rename_axis("term")
    said = [sentence for column in columns for sentence in _sentences_of(column, is_alone=len(columns) == 1)]
    result.attrs.update(analysis="models", level=level, sentences=said)
    notes = [*map(_note_on_method, columns), *_notes_on_references(columns), *_notes_on_likelihoods(columns)]
    return Table.of(result, f"Estimates with {100 * level:g}% intervals", *notes)


def _sentences_of(column: _Column, is_alone: bool) -> list[str]:
    said = [_sentence(column.model), _sentence(column.intervals)]
    return said if is_alone else [f"For {column.name}, {sentence[0].lower()}{sentence[1:]}" for sentence in said]


def _named(models: tuple[Any, ...], names: Sequence[str] | None) -> dict[str, Any]:
    if len(models) == 1 and isinstance(models[0], Mapping):
        (by_name,) = models
        names = names or list(by_name)
        models = tuple(by_name.values())
    elif len(models) == 1 and isinstance(models[0], list | tuple):
        models = tuple(models[0])
    if not models:
        raise InputError("table needs one model or several.")
    for model in models:
        if not isinstance(model, Fit | Bootstrap):
            raise InputError(f"table takes fits and bootstraps, not a {type(model).__name__}. Name them with names=.")
    names = [names] if isinstance(names, str) else names
    names = [f"Model {k + 1}" for k in range(len(models))] if names is None else list(map(str, names))
    if len(names) != len(models):
        raise InputError(f"names must have one for each of the {len(models)} models, and has {len(names)}.")
    return dict(zip(numbered(names), models))


def _estimates(column: _Column, digits: int) -> dict[str, str]:
    cells = {}
    for term, row in column.intervals.iterrows():
        needed = digits_for(row["lower"], row["upper"], digits)
        estimate, lower, upper = (figure(row[name], needed) for name in ("estimate", "lower", "upper"))
        cells[str(term)] = f"{estimate} [{lower}, {upper}]" if lower and upper else f"{estimate} [no interval]"
    return cells


def _sizes(model: Fit) -> dict[str, str]:
    units = {f"Levels of {level.name}": f"{len(level.labels):,}" for level in model._design.levels}
    return {"Number of rows": f"{model.nobs:,}"} | units


def _criteria(model: Fit) -> dict[str, str]:
    if not model._problem.model.has_likelihood:
        return {}
    values = {"Log-likelihood": model.loglik, "AIC": model.aic, "BIC": model.bic}
    return {name: f"{value:.1f}" for name, value in values.items()}


def _rows(columns: list[_Column]) -> list[str]:
    """All the models' coefficients, then their effects' variances, and so on. The residual variance follows those."""
    models = [column.model for column in columns]
    of_effects = (model.varcomp.index[: len(model._design.parameters.entries)] for model in models)
    parts = [*(model.fixef.index for model in models), *of_effects, *(model.varcomp.index for model in models)]
    terms = dict.fromkeys(
        str(term) for part in [*parts, *(column.intervals.index for column in columns)] for term in part
    )
    others = dict.fromkeys(name for part in (_sizes, _criteria) for model in models for name in part(model))
    if clashes := sorted(terms.keys() & others.keys()):
        raise InputError(f"The term {clashes[0]!r} has the name of one of the table's own rows. Rename its column.")
    return [*terms, *others]


def _note_on_method(column: _Column) -> str:
    model = column.model._title().removeprefix("Fit: ")
    if features := sentences.features(column.model._design):
        model += f", with {features}"
    intervals = column.intervals.attrs
    return ". ".join([f"{column.name}: {model}", intervals["title"], *intervals.get("notes", ())])


def _notes_on_references(columns: list[_Column]) -> list[str]:
    """A coefficient's name gives its level, but not the one that it is measured from."""
    references: dict[str, dict[str, str]] = defaultdict(dict)  # by factor, and then by model
    for column in columns:
        encoder = column.model._design.encoder
        for variable in encoder.fixed.by_key.values() if encoder else ():
            if variable.levels is not None:
                references[variable.name][column.name] = shown(variable.levels[0])
    notes = [
        f"The first level of {factor} differs: {', '.join(f'{level} in {name}' for name, level in levels.items())}"
        for factor, levels in references.items()
        if len(set(levels.values())) > 1
    ]
    if notes:
        warn(f"{'. '.join(notes)}. So one row of the table may hold different contrasts.")
    return notes


def _notes_on_likelihoods(columns: list[_Column]) -> list[str]:
    """Each model is held against those before it, and has the first reason that is found."""
    notes = []
    for k, column in enumerate(columns):
        reasons = (
            (earlier.name, why_incomparable(earlier.model._problem, column.model._problem)) for earlier in columns[:k]
        )
        if found := next((pair for pair in reasons if pair[1]), None):
            notes.append(f"The likelihoods of {found[0]} and {column.name} cannot be compared: {found[1]}")
    if notes:
        warn(f"{'. '.join(notes)}. The same holds for AIC and BIC.")
    return notes


def methods(*results: Any) -> Text:
    """Say what each result did, in a sentence for a paper's methods section. The references follow.

    Parameters
    ----------
    *results
        Fits of one response or of many, bootstraps, comparisons, powers, studies, or any of their tables.

    Examples
    --------
    >>> rj.methods(boot.confint(0.9)).splitlines()[0][:88]
    'The 90% confidence intervals are percentile intervals from 200 replicates of the proport'
    """
    if not results:
        raise InputError("methods needs a result, such as a fit or a table of intervals.")
    said = (getattr(result, "attrs", {}).get("sentences") or [_sentence(result)] for result in results)
    text = f"{'. '.join(dict.fromkeys(sentence for part in said for sentence in part))}, using rebjax {__version__}."
    return Text("\n\n".join([text, *cited_in(text)]))


def _sentence(result: Any) -> str:
    if isinstance(result, Fit):
        return sentences.of_a_fit(result._problem)
    if isinstance(result, Bootstrap):
        facts = result.summary().attrs
        return f"{_sentence(result.model)}, and refitted it to {sentences.drawn(facts)}"
    if isinstance(result, Fits):
        return sentences.of_many(result._whole, result._formula, len(result))
    described = result._main_table() if isinstance(result, WithOneTable) else result
    described = result.summary() if isinstance(result, JointBootstrap) else described
    facts = getattr(described, "attrs", {})
    if facts.get("analysis") not in sentences.BY_ANALYSIS:
        raise InputError(
            f"methods cannot tell how this {type(result).__name__} was made. Pass a fit, a bootstrap, or a table of "
            "results as rebjax returned it."
        )
    return sentences.BY_ANALYSIS[facts["analysis"]](facts)
