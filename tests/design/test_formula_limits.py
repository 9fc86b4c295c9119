"""Whatever the text, a formula quickly gives a design or an InputError."""

import contextlib
import os
import pickle
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from formula_data import design, new_rows, rows
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.design import from_formula

# Nothing here can reach a file or a process.
VALUES = ["x", "w", "k", "f", "flag", "b", "g", "`x`", "Q('w')", "0", "1", "2", "3L", ".5", "1e308", "99999", "'a'"]
VALUES += ["TRUE", "NA", "NULL", "pi", "[1, 2]", "contr.sum", "np", "x.mean()", "f.str", "x.values", "own", "None"]
CALLS = ["I", "log", "sqrt", "ns", "bs", "cr", "poly", "scale", "factor", "C", "relevel", "ifelse", "pmin", "c", "Q"]
CALLS += ["min", "sd", "quantile", "as.numeric", "as.character", "rank", "offset", "np.abs", "range", "round", "", ""]
OPERATORS = ["+", "+", "-", "*", "/", ":", "^", "%in%", ">", "==", "&", "|", ",", ", df=", ", levels="]
NOISE = [*"()[]{}~`'\"\\.!$#%=;@<_\n\0\u00a0\u00b2\u00e9\ud800", "::", "||", " if ", " lambda ", " in ", "_rj0_"]


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(VALUES[:7] if rng.random() < 0.6 else VALUES)
    if rng.random() < 0.55:
        return f"{rng.choice(CALLS)}({expression(rng, depth - 1)})"
    return f"{expression(rng, depth - 1)} {rng.choice(OPERATORS)} {expression(rng, depth - 1)}"


def random_formula(rng):
    response, effects, group = (expression(rng, 2) if rng.random() < 0.12 else usual for usual in "y1g")
    formula = f"{response} ~ {expression(rng, rng.randint(1, 4))} + ({effects} | {group})"
    while rng.random() < 0.25:
        at = rng.randrange(len(formula))
        formula = formula[:at] + rng.choice(NOISE + OPERATORS) + formula[at + rng.randint(0, 2) :]
    return formula


def test_fuzz():
    """REBJAX_FUZZ sets the number of formulas, for a longer run."""
    frame, new, n_built = rows()[:32], new_rows(), 0
    for seed in range(int(os.environ.get("REBJAX_FUZZ", 300))):
        formula = random_formula(random.Random(seed))
        try:
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(rj.InputError):
                built = from_formula(formula, frame, context={"own": np.arange(3.0)})
                n_built += 1
                assert_allclose(built.encoder.apply(frame[3:5], True).X, built.X[3:5], rtol=1e-9, atol=1e-9)
                built.encoder.apply(new, True)
        except Exception as error:
            error.add_note(f"seed {seed}: {formula!r}")
            raise
    assert n_built > 25


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(320, 300))).add_prefix("v")
WIDE = WIDE.assign(y=np.sin(np.arange(320)), g=np.arange(320) % 8, id=np.arange(320))


def joined(sign, count, form="v{}"):
    return sign.join(form.format(j) for j in range(count))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("v0 + " * 20_000 + "v1", "50,000 characters"),
        ("(" * 5000 + "v0" + ")" * 5000, "50 nested brackets"),
        ("I(" + "-" * 9000 + "v0)", "250 chained"),
        ("I(" + "v0 + " * 9000 + "1)", "250 chained"),
        ("I(" + "v0 + " * 260 + "1)", "250 chained"),
        ("I(" + "v0^" * 9000 + "1)", "250 chained"),
        (f"({joined('+', 30)})^20", "5,000 terms"),
        (joined("*", 40), "5,000 terms"),
        (joined(":", 30, "I(v{} > 0)"), "10 factors"),
        ("factor(id):factor(id + 1)", "10,000 columns"),
        ("poly(v0, 10^9)", "1,000 columns"),
        ("(0 + factor(id) | g)", "64 random effects"),
        ("(1 | g) + " * 300 + "v0", "200 random terms"),
        ("v0^9^9^9", "one positive whole number"),
        ("I(v0 * 9^9^9)", "infinite"),
        ("I([0] * 10^12)", "items in a list"),
    ],
    ids=lambda value: value[:20],
)
def test_limits(terms, message):
    with pytest.raises(rj.InputError, match=message) as caught:
        design(terms, WIDE)
    assert len(str(caught.value)) < 500


def test_large_models_are_within_the_limits():
    assert_allclose(design(joined(" + ", 300), WIDE).X[:, 1:], WIDE.iloc[:, :300])
    assert len(design("(v0 + v1 + v2)^999999999", WIDE).columns) == 8
    total = pickle.loads(pickle.dumps(design(f"I({joined(' + ', 240)})", WIDE)))
    assert_allclose(total.X[:, 1], WIDE.iloc[:, :240].sum(axis=1))
    assert_allclose(design("I(" * 50 + "v0" + ")" * 50, WIDE).X[:, 1], WIDE.v0)
