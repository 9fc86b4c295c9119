"""Each private part of a dependency that rebjax relies on, so that a change in one is named by the test that fails."""

import argparse
import inspect
import re

import datasets
import jax
import pandas as pd
import pytest
from formulaic import model_matrix
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import C

from rebjax.cli.parser import build_parser
from rebjax.common.display import Table
from rebjax.design.language.coding import Materializer, has_own_coding, unwrapped
from rebjax.runtime.primitives import home_of

# What each module may name, and no other.
PRIVATE = {
    "design/language/coding.py": r"__formulaic_metadata__|__wrapped__|_simplify_scoped_terms",
    "cli/parser.py": r"_get_option_tuples",
    "common/display.py": r"\b_constructor\b",
    "runtime/primitives.py": r"jax\._src",
    "reading/excel.py": r"_worksheet_path",
}


@pytest.mark.parametrize("module", PRIVATE)
def test_each_is_behind_one_module(module):
    package = datasets.ROOT / "rebjax"
    users = [path for path in package.rglob("*.py") if re.search(PRIVATE[module], path.read_text(encoding="utf-8"))]
    assert users == [package / module]


def test_formulaic_keeps_its_notes_on_a_value():
    column = pd.Series(["a", "b"])
    assert unwrapped(C(column)) is column
    assert has_own_coding(C(column)) and not has_own_coding(column)


def test_formulaic_reduces_the_rank_through_our_method_and_to_the_same_columns(monkeypatch):
    frame, formula, calls = datasets.factorial(), "a * b * c + a:x", []
    ours = Materializer._simplify_scoped_terms
    expected = model_matrix(formula, frame)
    assert inspect.ismethod(PandasMaterializer._simplify_scoped_terms)
    monkeypatch.setattr(Materializer, "_simplify_scoped_terms", lambda self, terms: calls.append(1) or ours(terms))
    assert list(Materializer(frame).get_model_matrix(formula)) == list(expected)
    assert calls


def test_argparse_resolves_abbreviations_through_our_method():
    assert hasattr(argparse.ArgumentParser, "_get_option_tuples")
    arguments = build_parser().parse_args(["fit", "data.csv", "y ~ (1 | g)", "--f", "json"])  # --family came later
    assert (arguments.format, arguments.family) == ("json", "gaussian")


def test_pandas_keeps_a_table_a_table():
    assert repr(Table.of(pd.DataFrame({"a": [1.0, 2.0]}), "A title").iloc[:1]).startswith("A title")


def test_jax_keeps_its_primitives_in_private_modules():
    assert home_of(jax.lax.add_p)[0].startswith("jax._src.")
