"""A loaded fit answers as the one that was saved, and its file can make it run nothing but rebjax's own functions."""

import copy
import json
import pickle
import random
import warnings

import datasets
import every_class
import family_cases
import formula_data
import numpy as np
import pandas as pd
import pytest
from damage import FIXTURES, VALUES, changed, mutants, pack, unpack
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import rebjax as rj
from rebjax.storage.terms.trees import ATTRIBUTES, BUILT_IN

R = json.loads((datasets.ROOT / "tests" / "reference" / "formulas.json").read_text())


def with_other_types(frame):
    day = pd.Timestamp("2024-03-01") + pd.to_timedelta(frame["k"] * 20, unit="D")
    return frame.assign(
        f=frame["f"].astype("category"),
        text=frame["f"],
        day=day,
        zoned=day.dt.tz_localize("Europe/Paris"),
        date=day.dt.date,
        month=day.dt.to_period("M"),
        wait=pd.to_timedelta(frame["x"], unit="h").dt.round("s"),
        band=pd.cut(frame["x"], [0, 2, 3, 10]),
        grade=pd.Categorical(frame["f"], ["c", "unused", "a", "b"], ordered=True),
        nullable=frame["k"].astype("Int64"),
        mixed=frame["k"].map({0: "none", 1: 1, 2: 2, 3: "many", 4: "many"}),
        **{"odd name": frame["w"].astype(np.float32)},
    )


ROWS, NEW = with_other_types(formula_data.rows()), with_other_types(formula_data.new_rows())
FURTHER = [
    *("C(f, contr.sum) * x", "C(f, contr.treatment('b'))", "C(k, Helmert)", "relevel(f, 'c'):w", "cr(x, df=3)"),
    *("factor(k, levels=c(4, 3, 2, 1, 0))", "I(f %in% c('a', 'b'))", "poly(x, 2)[:, 0]", "np.where(w > 0, x, 0)"),
    *(
        "x + offset(log(x))",
        "text.map({'a': 1, 'b': 5, 'c': 2})",
        "I(x - x.mean())",
        "x.clip(2, 4)",
        "text.str.upper()",
    ),
    *("day", "I(day - min(day))", "factor(zoned.dt.hour + k)", "factor(date)", "factor(month)", "wait", "band"),
    *(
        "I((day - min(day)).dt.days)",
        "grade",
        "I(grade > 'c')",
        "nullable",
        "`odd name`",
        "I(x > cut)",
        "I(x * table[0])",
    ),
]


def reloaded(result, folder, **options):
    result.save(folder / "saved.npz")
    return rj.load(folder / "saved.npz", **options)


@pytest.mark.parametrize(
    "terms", [*list(R["fixed"])[::4], *R["values"], *(f"I(x / {s})" for s in R["summaries"]), *FURTHER]
)
@pytest.mark.filterwarnings("ignore:Dropped the aliased", "ignore:.*depend on an aliased")
def test_a_loaded_fit_predicts_new_rows(terms, tmp_path):
    model = rj.fit(f"y ~ {terms} + (1 | g)", ROWS, context={"cut": 2.5, "table": np.array([2.0, 3.0])})
    assert_series_equal(reloaded(model, tmp_path).predict(NEW), model.predict(NEW), rtol=1e-10)


@pytest.mark.parametrize("name", every_class.ALL)
def test_every_model_class_answers_as_before(name, tmp_path):
    model, new = every_class.fit(name), every_class.data().iloc[::17].assign(x=0.3)
    loaded = reloaded(reloaded(model, tmp_path), tmp_path)
    assert str(loaded.summary()) == str(model.summary())
    assert_series_equal(loaded.predict(new), model.predict(new))
    assert_frame_equal(loaded.pairwise("arm", weights="cells"), model.pairwise("arm", weights="cells"))
    assert_frame_equal(loaded.test("arm"), model.test("arm"))


@pytest.mark.parametrize("name", ["ordinal, logit", "hurdle negative binomial"])
def test_a_loaded_run_gives_means_bands_and_tests(name, tmp_path):
    boot = rj.bootstrap(family_cases.fit(name), "parametric", 40, seed=0)
    rows = boot.model._design.source.rows.iloc[:3]

    def answers(run):
        means = run.marginal_means("x", at={"x": [0, 1]}, scale="response", random="average")
        return means, run.predict(rows), rj.anova(run.model, n_resamples=9, seed=0)

    for found, expected in zip(answers(reloaded(boot, tmp_path)), answers(boot), strict=True):
        assert_frame_equal(found, expected)


def hinge(x, knot=2):
    return np.maximum(x - knot, 0)


def test_own_functions_are_passed_again(tmp_path):
    model = rj.fit("y ~ f + hinge(x, median(x)) + (1 | g)", ROWS, context={"hinge": hinge})
    without = reloaded(model, tmp_path)
    assert_frame_equal(without.test("f"), model.test("f"))
    with pytest.raises(rj.InputError, match=r"context=\{'hinge': hinge\}"):
        without.predict(NEW)
    again = reloaded(without, tmp_path, context={"hinge": hinge})
    assert_series_equal(pickle.loads(pickle.dumps(again)).predict(NEW), model.predict(NEW))
    with pytest.raises(rj.FormulaError, match="no longer gives the values"):
        reloaded(model, tmp_path, context={"hinge": lambda x, knot: x}).predict(NEW)


def test_a_file_cannot_choose_among_a_modules_functions(tmp_path):
    model = rj.fit("y ~ pd.cut(x, [0, 3, 9]) + np.log(x) + (1 | g)", ROWS, context={"pd": pd, "np": np})
    with pytest.raises(rj.InputError, match=r"context=\{'pd.cut': pd.cut\}"):
        reloaded(model, tmp_path, context={"pd": pd}).predict(NEW)
    assert_series_equal(reloaded(model, tmp_path, context={"pd.cut": pd.cut}).predict(NEW), model.predict(NEW))


@pytest.mark.parametrize("term", ["x.map(lambda w: w * w)", "np.sinc(x)", "[2 * w for w in x]"])
def test_python_that_a_file_cannot_hold_is_named_when_it_is_saved(term, tmp_path):
    model = rj.fit(f"y ~ f + I({term}) + (1 | g)", ROWS)
    with pytest.warns(rj.RebjaxWarning, match="which a file cannot hold"):
        loaded = reloaded(model, tmp_path)
    assert_frame_equal(reloaded(loaded, tmp_path).test("f"), model.test("f"))
    with pytest.raises(rj.InputError, match="Make it a column"):
        loaded.predict(NEW)


def test_one_of_many_responses_knows_its_own_rows(tmp_path):
    Y = pd.DataFrame({"whole": ROWS["y"], "part": ROWS["y"].where(ROWS["g"] != 0)})
    with warnings.catch_warnings(action="ignore"):
        part = rj.fit_many(Y, "~ f + log(x) + (1 | g)", ROWS)["part"]
    alone = rj.fit("y ~ f + log(x) + (1 | g)", ROWS[ROWS["g"] != 0])
    for model in (part, reloaded(part, tmp_path)):
        assert_allclose(model.predict(NEW[1:]), alone.predict(NEW[1:]), rtol=1e-6)
        assert_allclose(model.marginal_means("f")["estimate"], alone.marginal_means("f")["estimate"], rtol=1e-6)
        assert_allclose(model.test("f"), alone.test("f"), rtol=1e-4)


def test_a_fit_of_arrays_is_saved(tmp_path):
    X = np.column_stack([np.ones(len(ROWS)), ROWS["x"]])
    model = rj.fit_arrays(ROWS["y"], X, ROWS["g"])
    assert_series_equal(reloaded(model, tmp_path).predict((X, ROWS["g"])), model.predict((X, ROWS["g"])))


def test_a_run_of_an_earlier_release_says_why_it_cannot_predict():
    with pytest.raises(rj.InputError, match="saved by an earlier release"):
        rj.anova(rj.load(FIXTURES / "intercept_v2.npz").model)


# Files that were made to do harm, or were damaged.


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("terms") / "fit.npz"
    formula = "y ~ log(x - min(x) + 1) * C(f, Sum) + ns(w, 2) + I(band == band.min()) + offset(k / 9) + (1 | g)"
    rj.fit(formula, ROWS, dispersion="~ flag").save(path)
    return path


def calling(function, *arguments, **options):
    return {"call": [function, *({"constant": value} for value in arguments)], "options": options}


COLUMN = {"column": 0}


@pytest.mark.parametrize(
    "tree",
    [
        "open('marker', 'w')",
        calling({"built_in": "eval"}, "open('marker', 'w')"),
        calling({"built_in": "getattr"}, "", "__class__"),
        calling({"built_in": "np.save"}, "marker", 1),
        calling({"attribute": "save", "of": [{"built_in": "np"}]}, "marker", 1),
        calling({"attribute": "to_csv", "of": [COLUMN]}, "marker"),
        calling({"attribute": "apply", "of": [COLUMN]}, "to_csv"),
        {"pass_to": "apply", "of": [COLUMN, {"constant": "to_csv"}]},
        {"attribute": "__class__", "of": [COLUMN]},
        calling({"built_in": "scale"}, 1, _context={"constant": 1}),
        {"constant": {"time": ["2020-01-01", "dateutil/marker"]}},
    ],
)
def test_a_term_can_name_only_what_is_listed(tree, saved, tmp_path):
    (path := tmp_path / "changed.npz").write_bytes(changed(saved, {"header.terms.variables.0.tree": tree}))
    with pytest.raises(rj.FileError, match="none of rebjax's functions|which is no value"):
        rj.load(path)


def test_the_lists_hold_nothing_that_reaches_python_or_the_disk():
    assert not BUILT_IN & {"np", "contr", "Q", "getattr", "map", "filter", "sorted", "np.load", "np.frompyfunc"}
    assert not [name for name in ATTRIBUTES if name.startswith(("_", "eval", "query", "apply", "agg", "format"))]
    assert [name for name in ATTRIBUTES if name.startswith("to_")] == ["to_numpy"]


def test_a_loaded_fit_never_evaluates_text(saved, monkeypatch):
    from rebjax.design.language import evaluation

    monkeypatch.setattr(evaluation, "eval", lambda *_: pytest.fail("text was evaluated"), raising=False)
    assert rj.load(saved).predict(NEW).notna().all()


def test_other_learnt_values_are_noticed(saved, tmp_path):
    for entry in ("column0", "variable0"):
        (path := tmp_path / "changed.npz").write_bytes(changed(saved, {entry: lambda values: values[::-1]}))
        with pytest.raises(rj.InputError, match="no longer give"):
            rj.load(path).predict(NEW)


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def mutants_of_terms(path, count, seed):
    """Each has one field of the terms replaced, by a stray value or by another field."""
    parts, generator = unpack(path), random.Random(seed)
    for _ in range(count):
        header = copy.deepcopy(parts["header"])
        (holder, key), (source, other) = generator.sample(list(places(header["terms"])), 2)
        holder[key] = copy.deepcopy(generator.choice([source[other], generator.choice(VALUES)]))
        yield pack(parts | {"header": header})


def fuzz_terms(saved, path, count, seed=0):
    """How many of the mutants predicted."""
    n_predicted = 0
    for content in (*mutants(saved, count // 2, seed), *mutants_of_terms(saved, count, seed)):
        path.write_bytes(content)
        with warnings.catch_warnings(action="ignore"):
            try:
                loaded = rj.load(path)
                assert loaded.summary()
                loaded.test("C(f, Sum)")
                assert len(loaded.marginal_means("f")) and len(loaded.predict(NEW)) == len(NEW)
            except rj.InputError:
                continue
        n_predicted += 1
    return n_predicted


def test_fuzzed_fits_are_refused_or_answer(saved, tmp_path):
    assert 0 < fuzz_terms(saved, tmp_path / "mutant.npz", 160) < 100
