"""A new family or structure is one module, because other code does not ask which one a model has."""

import ast
import re

import datasets
import pytest

from rebjax.families import FAMILIES
from rebjax.structures import STRUCTURES

PACKAGE = datasets.ROOT / "rebjax"


def modules_where(is_found):
    paths = (path for path in PACKAGE.rglob("*.py") if path.parent.name not in ("families", "structures"))
    return {path.relative_to(PACKAGE).as_posix() for path in paths if is_found(path.read_text(encoding="utf-8"))}


def test_few_modules_ask_whether_a_model_is_gaussian():
    assert modules_where(re.compile(r"\.has_errors|[=!]= GAUSSIAN").search) == {
        "design/arrays.py",  # and the next: which model class takes a design
        "models/generalized/__init__.py",
        "design/response.py",  # and the next: refusals
        "schemes/needs.py",
        "reports/summary.py",
        "storage/models.py",  # and the next: formats that earlier releases fixed
        "studies/scenario.py",
    }


@pytest.mark.parametrize("kind", [*FAMILIES.values(), *STRUCTURES.values()], ids=lambda kind: kind.name)
def test_no_other_code_names_a_family_or_a_structure(kind):
    def names_it(text):
        imports = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom))
        ours = (node for node in imports if (node.module or "").startswith(("rebjax.families", "rebjax.structures")))
        return any(name.name == kind.__name__ for node in ours for name in node.names)

    # AR(1) has a fast path, and a law of errors in studies.
    assert modules_where(names_it) == (
        {"models/autoregressive.py", "studies/scenario.py"} if kind.name == "ar1" else set()
    )
