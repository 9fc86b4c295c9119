"""What each release offered is still offered. Additions pass; a removal or a change fails."""

import json
from pathlib import Path

import pytest
from reference import interface

import rebjax as rj
from rebjax.inference.formulas.methods import METHODS
from rebjax.schemes import choose


@pytest.fixture(params=["0.1.0", "0.2.0"])
def released(request):
    return json.loads((Path(__file__).parent / "reference" / f"interface-{request.param}.json").read_text())


@pytest.fixture(scope="module")
def tables():
    return interface.tables()


def accepts_the_same_calls(old, new):
    """Positions stay, keyword-only arguments may move, any may gain a default, and whatever is added has one."""

    def positional(arguments):
        return [text.partition("=")[0] for text in arguments if not text.startswith(("keyword-only: ", "variadic "))]

    def is_kept(text):
        return any(one in (text, text.removeprefix("keyword-only: ")) or one.startswith(f"{text}=") for one in new)

    added = [text for text in new if text not in old]
    return (
        positional(new)[: len(positional(old))] == positional(old)
        and all(map(is_kept, old))
        and all("=" in text or text.startswith("variadic ") for text in added)
    )


def breaks(old, new, where=""):
    """The places where `new` does not offer what `old` did."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{where}/{key} is gone" for key in old if key not in new]
        return gone + [fault for key in old if key in new for fault in breaks(old[key], new[key], f"{where}/{key}")]
    if where.endswith("/arguments"):
        is_kept = accepts_the_same_calls(old, new)
    elif where.endswith(("/bases", "/choices")):
        is_kept = set(old) <= set(new)
    elif where.endswith("/columns"):
        is_kept = [name for name in new if name in old] == old
    else:
        is_kept = old == new
    return [] if is_kept else [f"{where} was {old}, and is {new}"]


def test_names_members_and_arguments(released):
    for module, old in released["names"].items():
        home = interface.module_named(module)
        assert not breaks(old, {name: interface.describe(getattr(home, name)) for name in old if hasattr(home, name)})


def test_a_star_import_gives_the_released_names(released):
    assert set(released["names"]["rebjax"]) <= set(rj.__all__) & set(dir(rj))


def test_schemes_methods_and_laws(released):
    assert {spelling: choose(spelling).name for spelling in released["schemes"]} == released["schemes"]
    assert set(released["schemes"].values()) <= {*rj.SCHEMES, "cgr_wild"}
    assert set(released["interval methods"]) <= set(METHODS)
    assert set(released["laws"]) <= set(rj.laws.LAWS)


def test_table_columns(released, tables):
    assert not breaks(released["tables"], tables)


def test_commands_and_flags(released):
    assert not breaks(released["commands"], interface.commands())


@pytest.mark.parametrize(
    ("function", "is_compatible"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, new=0, *, newer=0, c=2, **rest: 0, True),
        (lambda a, b=1, c=2: 0, True),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, new: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda renamed, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_the_comparison_tells_additions_from_changes(function, is_compatible):
    old = {"f": interface.describe(lambda a, b=1, *, c=2: 0)}
    assert (not breaks(old, {"f": interface.describe(function), "new": {}})) == is_compatible
    assert breaks(old, {}) == ["/f is gone"]
