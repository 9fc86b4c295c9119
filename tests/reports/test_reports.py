"""Models side by side, tables for a paper, p-values at their floor, `Fit.update` and the methods sentence."""

import io
import pickle
import re
from html.parser import HTMLParser

import datasets
import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.common.exports import figure
from rebjax.reports.citations import REFERENCES, scheme_in_words

FRAME = datasets.factorial()
NASTY = r"<b>50% & $x_1$|[a]* \input{f} #β~^"


@pytest.fixture(scope="module")
def model():
    return rj.fit("y ~ b + x + (1 | g)", FRAME)


@pytest.fixture(scope="module")
def boot(model):
    return rj.bootstrap(model, "cgr", 200, seed=7)


@pytest.fixture(scope="module")
def with_nasty_names():
    frame = FRAME.assign(b=FRAME["b"].replace({"p": NASTY}))
    return rj.bootstrap(rj.fit("y ~ b + (1 | g)", frame), "parametric", 50, seed=123).marginal_means("b")


def test_models_stand_side_by_side(model, boot):
    slopes = model.update(". ~ . - (1 | g) + (x | g)")
    table = rj.table({"plain": boot, "slopes": slopes}, n_resamples=99, seed=1, digits=3)
    assert table.index.tolist() == [
        *slopes.params.index,
        "Number of rows",
        "Levels of g",
        "Log-likelihood",
        "AIC",
        "BIC",
    ]
    for name, intervals in {"plain": boot.confint(), "slopes": slopes.confint(n_resamples=99, seed=1)}.items():
        shown = table[name][intervals.index].str.findall(r"[-\d.]+").tolist()
        assert_allclose(np.array(shown, float), intervals[["estimate", "lower", "upper"]], rtol=5e-3)
    assert table.loc["var(x | g)", "plain"] == ""
    assert table.loc[["Number of rows", "Levels of g", "AIC"], "plain"].tolist() == [
        str(len(FRAME)),
        "18",
        f"{model.aic:.1f}",
    ]
    assert "cgr, 200 replicates, seed 7" in repr(table)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"formula": ". ~ . - x"}, "by REML with different fixed effects"),
        ({"formula": ". ~ C(b, Sum) + x + (1 | g)"}, "by REML with different fixed effects"),
        ({"reml": False}, "only one is by REML"),
        ({"data": FRAME[1:]}, "different rows"),
        ({"formula": "log(. + 9) ~ ."}, "responses differ"),
    ],
)
def test_likelihoods_that_cannot_be_compared_bring_a_warning(model, change, reason):
    with pytest.warns(rj.RebjaxWarning, match=f"Model 1 and Model 2 cannot be compared: .*{reason}"):
        assert reason in rj.table(model, model.update(**change), method="wald").to_latex()


def test_likelihoods_that_can_be_compared_bring_none(model):
    reordered = model.update(". ~ x + b + (1 | g) + (1 | item)", FRAME[::-1])
    by_ml = model.update(reml=False)
    for pair in [(model, reordered), (by_ml, by_ml.update("- x"))]:
        assert "compared" not in repr(rj.table(pair, method="wald"))
    counts = by_ml.update("count ~ .")
    with pytest.warns(rj.RebjaxWarning, match="one gives chances"):
        rj.table(counts, counts.update(family="poisson"), method="wald")


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (". ~ . + c", "y ~ b + x + c + (1 | g)"),
        ("+ (1 | item)", "y ~ b + x + (1 | g) + (1 | item)"),
        ("~ . - x", "y ~ b + (1 | g)"),
        (". ~ . - (1|g) + (x | g)", "y ~ b + x + (x | g)"),
        ("sqrt(. + 9.5) ~ .", "sqrt(y + 9.5) ~ b + x + (1 | g)"),
        (". ~ . * c", "y ~ (b + x) * c + (1 | g)"),
        (". ~ . + b:x - x", "y ~ b + b:x - x + (1 | g)"),
        (". ~ . - 1", "y ~ b + x - 1 + (1 | g)"),
        (". ~ I(b == '.') + I(b == 'q') - I(b == '.') + (1 | g)", "y ~ I(b == 'q') + (1 | g)"),
    ],
)
def test_update_reads_rs_dots(model, change, expected):
    assert model.update(change).formula == expected


def test_update_keeps_the_other_arguments(tmp_path):
    model = rj.fit("y ~ half(x) + (1 | g)", FRAME, weights="w", reml=False, context={"half": lambda x: x / 2})
    expected = rj.fit("y ~ I(x / 2) + c + (1 | g)", FRAME, weights="w", reml=False)
    assert rj.bootstrap(model, n_resamples=2, seed=0).model.update("+ c").loglik == pytest.approx(expected.loglik)
    assert model.update(weights=None).weights is None
    with pytest.raises(rj.InputError, match="an array for the old data's rows"):
        model.update(weights=FRAME["w"].to_numpy()).update(data=FRAME[::-1])
    with pytest.raises(rj.FormulaError, match=r"no term \(1 \| item\) to take away"):
        model.update("- (1 | item)")
    expected.save(tmp_path / "fit.npz")
    for copy in (rj.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(expected))):
        with pytest.raises(rj.InputError, match="does not hold the call"):
            copy.update(reml=True)


def test_a_p_value_at_the_floor_prints_as_a_bound():
    model = rj.fit("Reaction ~ Days + (1 | Subject)", datasets.data("sleep_slope"))
    boot = rj.bootstrap(model, n_resamples=2000, seed=0)
    tests = rj.coef_test(model, n_resamples=2000, seed=0, terms="Days")
    assert tests["p_value"].item() == 1 / 2001
    assert boot.p_value()["Days"] == 0
    pairs = boot.pairwise("Days", at={"Days": [0, 9]})
    others = rj.anova(model, seed=0), rj.variance_test(model, seed=0), rj.compare(model.update("- Days"), model, seed=0)
    for text in (*map(repr, (tests, pairs, boot.p_value(), *others)), tests.to_markdown(), repr(tests.round(9))):
        assert "< 0.0005" in text
    assert "< 0.0005" in repr(tests[["p_value"]])
    assert "< 0.0015" in repr(boot.pairwise("Days", at={"Days": [0, 5, 9]}, adjust="holm"))
    assert "&lt; 0.0005" in tests._repr_html_()
    assert "$<$ 0.0005" in tests.to_latex()
    assert re.search(r"Intercept .* < 1e-300", repr(model.test("Intercept", null=-1e300)))


def test_latex_escapes_every_special_character(with_nasty_names):
    text = with_nasty_names.to_latex(label="tab:means")
    assert r"$<$b$>$50\% \& \$x\_1\$$|${[}a{]}{*} \textbackslash{}input\{f\} \#$\beta$\textasciitilde{}" in text
    assert r"\caption{Marginal means with 95\% intervals}" in text
    assert r"\label{tab:means}" in text and "seed 123" in text


def test_markdown_keeps_its_columns(with_nasty_names):
    title, body, method = with_nasty_names.to_markdown().strip().split("\n\n")
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in body.splitlines()} == {6}
    assert re.sub(r"\\(.)", r"\1", body.splitlines()[2]).startswith(f"| {NASTY} |")
    assert title == "**Marginal means with 95% intervals**" and method.endswith("seed 123")


def test_html_and_word_hold_the_names_as_text(with_nasty_names):
    class Texts(HTMLParser):
        found = ()

        def handle_data(self, data):
            self.found += (data,)

    (parser := Texts()).feed(with_nasty_names.to_html())
    assert {NASTY, "Marginal means with 95% intervals"} <= set(parser.found)
    with_nasty_names.to_docx(file := io.BytesIO(), digits=3)
    document = docx.Document(file)
    cells = [cell.text for cell in document.tables[0].rows[1].cells]
    assert cells[0] == NASTY
    assert_allclose(np.array(cells[1:], float), with_nasty_names.iloc[0, 1:].astype(float), rtol=5e-3)
    assert document.paragraphs[-1].text.endswith("seed 123")


def test_the_options_of_pandas_still_give_its_own_output(boot, tmp_path):
    table = boot.confint()
    with pytest.warns(rj.RebjaxWarning, match="With 'border', this is the output of pandas"):
        assert table.to_html(border=3) == pd.DataFrame(table).to_html(border=3)
    with pytest.warns(rj.RebjaxWarning, match="Round with digits="):
        assert table.to_markdown(floatfmt=".1f") == pd.DataFrame(table).to_markdown(floatfmt=".1f")
    assert table.to_latex(tmp_path / "table.tex") is None
    assert (tmp_path / "table.tex").read_text() == table.to_latex()


@pytest.mark.parametrize(
    ("value", "text"), [(0.5, "0.5000"), (123456.7, "123457"), (9.99999, "10.00"), (2e-7, "2e-07"), (-np.inf, "-inf")]
)
def test_figures(value, text):
    assert figure(value) == text


def test_every_result_says_what_it_did_and_goes_to_a_paper(model, boot):
    few = {"n_resamples": 39, "seed": 7}
    many = rj.fit_many(FRAME[["y", "w"]], "~ x + (1 | g)", FRAME)
    tables = {
        "percentile intervals from 200 replicates of the bootstrap of reflated": boot.confint(),
        "Standard errors and biases": boot.summary(),
        "widened where needed to contain the intervals from 99 replicates of the bootstrap of whole": model.confint(
            n_resamples=99, seed=7
        ),
        "Kenward and Roger 1997), and were adjusted": model.pairwise("b", df="kenward_roger"),
        "slopes of x, averaged over b, rest on Student's t, widened": boot.slopes("x"),
        "coefficients were tested by Wald tests": model.coefficients,
        "type II hypotheses": rj.anova(model, type=2, **few),
        "variance parameters were tested": rj.variance_test(model, **few),
        "nested models were tested by referring their ML": rj.compare(model.update("- x"), model, **few).summary(),
        "predicted means": boot.predict(FRAME[:2]),
        "clusters' effects": boot.ranef_intervals(),
        "We checked the fit": model.diagnose(**few),
        "tested x in all responses": many.test("x", n_resamples=39, seed=7),
        "empirical best predictor": rj.small_area(model, FRAME, **few),
        "power of the t test of x": rj.power(model, "x", n_datasets=20, seed=7).table,
        "coverage of 95% intervals by wald (wald) in 20 simulated": rj.study(
            model, "wald", n_datasets=20, seed=7
        ).summary(),
        "We fitted the linear mixed model y ~ b + x + (1 | g) to": rj.table(boot),
    }
    for words, table in tables.items():
        sentence, *references = rj.methods(table).split("\n\n")
        assert words in sentence
        assert len(references) == len(set(re.findall(r"\(([^()]* \d{4})\)", sentence)))
        assert ("seed 7" in sentence) == ("seed 7" in table.to_html()) == ("seed 7" in table.to_latex())
    assert "each of 2 responses" in rj.methods(many)
    assert rj.methods(model, rj.table(model, method="wald")).count("We fitted") == 1
    comparison = rj.compare(model.update("- x"), model, **few)
    assert comparison.to_markdown(digits=3) == comparison.summary().to_markdown(digits=3)
    with pytest.raises(rj.InputError, match="cannot tell how this DataFrame"):
        rj.methods(FRAME)


def test_every_scheme_has_words_and_a_source():
    assert all(scheme_in_words(name)[1] in REFERENCES for name in rj.SCHEMES)


def test_a_narrow_interval_gets_the_digits_that_show_it():
    model = rj.fit("y ~ b + (1 | g)", FRAME.assign(y=1000 + FRAME["y"] / 20))
    means = model.marginal_means("b")
    first_row = means.to_markdown().split("\n\n")[1].splitlines()[2].split("|")
    assert_allclose(np.array(first_row[-3:-1], float), means.loc[0, ["lower", "upper"]].astype(float), 0, 1e-3)
    assert len(set(re.findall(r"[\d.]+", rj.table(model, method="wald").iloc[0, 0]))) == 3


def test_models_with_other_reference_levels_bring_a_warning(model):
    by_ml = model.update(reml=False)
    reordered = by_ml.update(data=FRAME.assign(b=pd.Categorical(FRAME["b"], sorted(set(FRAME["b"]))[::-1])))
    with pytest.warns(rj.RebjaxWarning, match="The first level of b differs: p in Model 1"):
        assert "The first level of b" in repr(rj.table(by_ml, reordered, method="wald"))


def test_a_sentence_names_what_was_estimated_and_how(model):
    few = {"n_resamples": 39, "seed": 7}
    binary = rj.fit("I(y > 0) ~ b + (1 | g)", FRAME, family="binomial")
    visits = FRAME.assign(visit=FRAME.groupby("g").cumcount()).query("visit < 3")
    mmrm = rj.fit("y ~ x", visits, cluster="g", correlation=rj.Unstructured("visit"))
    least_squares = rj.fit("y ~ b", FRAME, cluster="g")
    survey = rj.Survey("w", strata="stratum")
    in_strata = FRAME.assign(stratum=pd.factorize(FRAME["g"])[0] // 6)
    results = {
        "differences of the population-averaged marginal means on the response scale": binary.pairwise(
            "b", scale="difference", random="average"
        ),
        "including those of the population-averaged ratio": binary.confint(
            method="wald", statistic=rj.average_effect(binary, "b", scale="ratio")
        ),
        "and the cluster-robust t intervals (Bell and McCaffrey 2002)": least_squares.confint(**few),
        "rest on the cluster-robust t": rj.bootstrap(least_squares, **few).marginal_means("b"),
        "from a refit by REML": model.update(reml=False).confint(**few),
        "with unstructured errors over visit and a variance for each visit, to": mmrm,
        "within each b rest on": model.update(". ~ . - x + a").pairwise("a", by="b"),
        "18 sampling units in 3 strata": rj.fit("y ~ x + (1 | g)", in_strata, survey=survey),
        "headcount of y below 0.5": rj.small_area(model, FRAME, indicator="headcount", line=0.5, **few),
    }
    for words, result in results.items():
        assert words in rj.methods(result)
    assert "with unstructured errors" in repr(rj.table(mmrm, method="wald"))
