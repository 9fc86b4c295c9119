import io
import json
import subprocess
import sys

import datasets
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax.cli import check, main, parser
from rebjax.inference.formulas.methods import METHODS
from rebjax.models import MODELS

MODEL = ["data.csv", "y ~ x + (1 | g)"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    datasets.small_data().assign(**{"=cmd": lambda d: d.w}).to_csv("data.csv", index=False, sep=";", decimal=",")
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            code = main(arguments)
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_many_responses_from_columns_or_from_a_file_either_way_up(run, folder):
    data = datasets.small_data().reset_index(names="row")
    Y = data.assign(gene1=data["y"], gene2=data["w"] - data["y"], gene3=1.0).filter(like="gene")
    data.join(Y).to_csv("samples.csv", index=False)
    Y[::-1].to_csv("genes.csv", index_label="row")
    Y[::-1].T.to_csv("by_gene.csv", index_label="gene")
    Y.T.to_csv("no_corner.csv")
    Y.T.to_csv("as_in_r.csv", index_label=False)
    command = "many", "samples.csv", "~ x + (1 | g)"
    expected = rj.fit("y ~ x + (1 | g)", data)
    transposed = [f"--responses {name}.csv --id row --transposed" for name in ("by_gene", "no_corner", "as_in_r")]
    for source in ("--columns gene*", "--responses genes.csv --id row", *transposed):
        code, out, err = run(*command, *source.split(), "--format", "csv")
        table = pd.read_csv(io.StringIO(out), index_col="response")
        assert (code, table["status"]["gene3"]) == (0, "constant")
        assert "1 of 3 responses have no fit" in err
        assert_allclose(table.loc["gene1", ["x", "se(x)"]].astype(float), [expected.params["x"], expected.se["x"]])

    flags = "--columns y w --test x --seed 1 --format json --plot band.png"
    result = json.loads(run(*command, *flags.split())[1])
    with_library = rj.fit_many(data[["y", "w"]], command[2], data).test("x", seed=1)
    assert_allclose([row["upper"] for row in result["table"]], with_library["upper"])
    assert (folder / "band.png").exists()
    assert "Residual" in run(*command, "--columns", "y", "--shares")[1]
    for mistake, message in {
        "--columns protein*": "matches none",
        "--responses by_gene.csv": "add --transposed",
        "--responses genes.csv --id g": "its own label",
        "--responses genes.csv -o genes.csv": "would overwrite the responses",
        "--columns y --plot band.png": "goes with --test",
    }.items():
        code, _, err = run(*command, *mistake.split())
        assert (code, message in err) == (2, True), err


def test_weights_and_crossed_factors(run):
    frame = datasets.data("weighted_items")
    frame.to_csv("items.csv", index=False)
    arguments = "items.csv", datasets.CROSSED_OR_WEIGHTED["weighted_items"][1], "--weights", "w", "--format", "csv"
    code, out, _ = run("fit", *arguments)
    assert code == 0
    assert_allclose(pd.read_csv(io.StringIO(out)).estimate, datasets.model("weighted_items").params, rtol=1e-6)
    assert "not with --sizes" in run("study", "--sizes", "5x9", "--weights", "w")[2]


def test_counts(run):
    datasets.data("cbpp").to_csv("herds.csv", index=False)
    arguments = "herds.csv", datasets.COUNTS["cbpp"][1], "--family", "binomial"
    code, out, _ = run("bootstrap", *arguments, "-B", "200", "--seed", "1", "--derive", "icc,odds_ratios")
    assert code == 0 and "odds_ratio[factor(period)[T.2]]" in out and "pi^2 / 3" in out
    assert "adaptive quadrature, 9 nodes" in run("fit", *arguments, "--link", "probit", "--n-quadrature", "9")[1]


def test_the_rest_of_an_analysis_is_the_librarys(run, folder):
    model, options = datasets.small_model(), {"n_resamples": 200, "seed": 0}
    boot, new = rj.bootstrap(model, **options), datasets.small_data()[["x", "g"]][-3:]
    new.to_csv("new.csv", index=False)
    expected = {
        ("anova",): rj.anova(model, **options),
        ("variance-test",): rj.variance_test(model, **options).drop(columns="scheme"),
        ("means", "x", "--at", "x=0,0.5", "--plot", "a.png"): boot.marginal_means("x", at={"x": [0, 0.5]}),
        ("means", "x", "--at", "x=0,0.5,1", "--pairs"): boot.pairwise("x", at={"x": [0, 0.5, 1]}).iloc[:, 1:],
        ("predict", "new.csv", "--interval", "observation", "--plot", "b.png", "--x", "x"): boot.predict(
            new, interval="observation"
        ),
        ("power", "x", "--effect", "0", "1", "--plot", "c.png"): rj.power(
            model, "x", effect=[0, 1], n_datasets=200, seed=0
        ).table,
    }
    for (command, *flags), table in expected.items():
        count = "-R" if command == "power" else "-B"
        code, out, _ = run(command, *MODEL, *flags, count, "200", "--seed", "0", "--format", "json")
        assert code == 0 and json.loads(out)["seed"] == 0
        assert_allclose(pd.DataFrame(json.loads(out)["table"])[table.columns], table, rtol=1e-6)
    assert len(list(folder.glob("?.png"))) == 3
    assert "--at takes COLUMN=VALUE" in run("means", *MODEL, "x", "--at", "3")[2]
    assert "would overwrite the new data" in run("predict", *MODEL, "new.csv", "-o", "new.csv")[2]


def test_check_runs_every_model_class_and_notices_a_wrong_device(run, monkeypatch):
    assert {type(model._problem.model) for model, _ in check.examples().values()} == set(MODELS)
    monkeypatch.setattr(check, "examples", lambda: {"small": (datasets.small_model(), "preb1")})
    code, out, _ = run("check", "-B", "200", "--format", "json")
    table = pd.DataFrame(json.loads(out)["table"]).set_index("dtype")
    assert (code, table.gap["float64"], table.agrees.all()) == (0, 0, True)
    assert 0 < table.gap["float32"] < 0.01

    def faulty(*arguments, seed, dtype, bootstrap=rj.bootstrap, **options):
        return bootstrap(*arguments, seed=seed + (dtype == "float32"), dtype=dtype, **options)

    monkeypatch.setattr(rj, "bootstrap", faulty)
    code, out, _ = run("check", "-B", "200", "--dtype", "float32")
    assert code == 1
    assert "DO NOT AGREE" in out


@pytest.mark.parametrize("command", [[], ["bootstrap"]])
def test_help_imports_nothing_heavy(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rebjax", *command, "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "usage: rebjax" in done.stdout
    assert not {"jax", "numpy", "pandas"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_help_lists_every_scheme_and_method():
    assert parser._SCHEMES.split(", ") == list(rj.SCHEMES)
    assert parser._METHODS.split(", ") == list(METHODS)


def test_fit(run):
    assert run("fit", *MODEL) == (0, datasets.small_model().summary() + "\n", "")
    report = json.loads(run("fit", *MODEL, "--ml", "--format", "json")[1])
    assert report["loglik"] == pytest.approx(datasets.small_model(False).loglik)
    assert report["table"][-1]["se"] is None


def test_bootstrap_with_every_output(run, folder):
    options = ["--scheme", "PREB-1", "-B", "300", "--seed", "1", "--derive", "icc", "--level", "0.9"]
    code, out, err = run(
        "bootstrap", *MODEL, *options, "--format", "csv", "--save", "run.npz", "--plot", "run.png", "--progress"
    )
    expected = rj.bootstrap(datasets.small_model(), "preb1", 300, seed=1).derive(rj.icc)
    assert code == 0
    assert "300/300" in err
    assert_allclose(pd.read_csv(io.StringIO(out))[["lower", "upper"]], expected.confint(0.9)[["lower", "upper"]])
    assert_allclose(rj.load("run.npz").replicates, expected.replicates)
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")
    assert run("bootstrap", *MODEL, *options, "-o", "run.json") == (0, "", "")
    assert json.loads((folder / "run.json").read_text())["seed"] == 1
    assert "90% percentile intervals" in run("bootstrap", *MODEL, *options)[1]


def test_the_methods_of_a_fit(run):
    code, out, _ = run(
        "bootstrap", *MODEL, "--method", "auto", "--derive", "icc", "-B", "200", "--seed", "1", "--format", "csv"
    )
    expected = datasets.small_model().confint(n_resamples=200, seed=1, statistic=rj.icc)
    assert code == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out), index_col="term"), expected)
    assert "90% wald intervals" in run("bootstrap", *MODEL, "--method", "wald", "--level", "0.9")[1]
    out = run(
        "study", "--sizes", ",".join(["2,5,9"] * 6), "-R", "30", "--seed", "1", "--method", "wald", "--format", "csv"
    )[1]
    assert set(pd.read_csv(io.StringIO(out))["scheme"]) == {"wald"}


def test_tests(run):
    common = ["-B", "99", "--seed", "0", "--format", "json"]
    rows = json.loads(run("test", *MODEL, *common)[1])["table"]
    assert [row["p_value"] for row in rows] == rj.coef_test(
        datasets.small_model(), n_resamples=99, seed=0
    ).p_value.tolist()
    (row,) = json.loads(run("test", "data.csv", "y ~ x + w + (1 | g)", "--null", MODEL[1], *common)[1])["table"]
    assert (
        row["p_value"]
        == rj.compare(
            datasets.small_model(), rj.fit("y ~ x + w + (1 | g)", datasets.small_data()), n_resamples=99, seed=0
        ).p_value
    )


def test_study(run):
    _, out, _ = run(
        "study", "--sizes", ",".join(["2,5x1,9"] * 6), "-R", "30", "-B", "50", "--seed", "1", "--format", "csv"
    )
    expected = rj.study(rj.Scenario([2, 5, 9] * 6), "preb1", n_datasets=30, n_resamples=50, seed=1).table
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected)


def test_names_stay_text_in_a_spreadsheet(run):
    assert "\n'=cmd," in run("fit", "data.csv", "y ~ `=cmd` + (1 | g)", "--format", "csv")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv", MODEL[1]], "does not exist"),
        (["fit", "data.csv", "Y ~ x + (1 | g)"], "Did you mean 'y'"),
        (["fit", "data.csv", "y ~ x +* (1 | g)"], "own parentheses"),
        (["fit", "data.csv"], "required"),
        (["fit", *MODEL, "-o", "data.csv"], "would overwrite the data file"),
        (["bootstrap", *MODEL, "--scheme", "preb9"], "Unknown scheme"),
        (["bootstrap", *MODEL, "-B", "many"], "invalid int"),
        (["bootstrap", *MODEL, "--level", "95"], "level"),
        (["bootstrap", *MODEL, "--save", "nowhere/run.npz"], "folder that exists"),
        (["bootstrap", *MODEL, "--method", "auto", "--scheme", "preb1"], "no single run for --scheme"),
        (["test", *MODEL, "--scheme", "cluster"], "cannot impose a null"),
        (["study", "--sizes", "7 by 100"], "--sizes"),
        (["study"], "either --sizes"),
    ],
)
def test_a_mistake_gives_one_line_and_a_non_zero_exit(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_second_file_is_read_in_the_terms_of_the_first(run):
    labels = ["A1", "A2", "A3", "1.10", "1.1", *"BCDEFGH"]
    frame = datasets.small_data().assign(y=lambda d: d.y + 10 * d.g, g=lambda d: [labels[k] for k in d.g])
    frame.to_csv("data.csv", index=False)
    new = pd.DataFrame({"g": ["1.10", "1.1"], "x": 0, "day": "2024-03-01", "=1+1": 0, "estimate": 7})
    new.to_csv("new.csv", index=False)
    arguments = "predict", *MODEL, "new.csv", "-B", "50", "--seed", "0", "--format"
    rows = json.loads(run(*arguments, "json")[1])["table"]
    assert_allclose([row["estimate"] for row in rows], rj.fit(MODEL[1], frame).predict(new))
    assert (rows[0]["g"], rows[0]["day"], rows[0]["estimate_given"]) == ("1.10", "2024-03-01T00:00:00", 7)
    assert run(*arguments, "csv")[1].startswith("g,x,day,'=1+1,")


def test_a_fault_counts_only_in_a_column_that_is_used(run):
    frame = datasets.small_data().astype({"w": object})
    frame.loc[5, "w"] = "see note"
    pd.concat([frame, frame[["y", "y"]].add_prefix("old_")], axis=1).to_csv("data.csv", index=False)
    assert run("fit", *MODEL)[::2] == (0, "")
    assert "'see note', but the rest are numbers" in run("fit", "data.csv", "y ~ log(w) + (1 | g)")[2]


def test_power_shows_and_takes_a_design(run):
    options = "x", "-R", "50", "--seed", "0", "--format", "csv"
    assert run("power", *MODEL, *options, "--clusters", "20", "--show-design", "-o", "plan.csv")[0] == 0
    assert run("power", *MODEL, *options, "--design", "plan.csv") == run("power", *MODEL, *options, "--clusters", "20")


def test_questions_and_papers_on_the_command_line(tmp_path, capsys):
    frame, formula = datasets.factorial(), "y ~ b * x + (1 | g)"
    frame.to_csv(path := str(tmp_path / "data.csv"), index=False)
    model = rj.fit(formula, frame)
    expected = {
        ("--control", "q", "--reverse"): model.pairwise("b", control="q", reverse=True),
        ("--slope", "x", "--contrasts", "consecutive"): model.slopes("x", by="b", contrasts="consecutive"),
    }
    for flags, table in expected.items():
        assert main(["means", path, formula, "b", "--df", "satterthwaite", *flags, "--format", "markdown"]) == 0
        assert capsys.readouterr().out == table.to_markdown()
    assert main(["anova", path, formula, "--type", "2", "-B", "19", "--seed", "1", "-o", str(tmp_path / "a.tex")]) == 0
    assert (tmp_path / "a.tex").read_text() == rj.anova(model, n_resamples=19, seed=1, type=2).to_latex()
    assert main(["fit", path, formula, "--save", str(tmp_path / "fit.npz"), "-o", str(tmp_path / "fit.docx")]) == 0
    assert rj.load(tmp_path / "fit.npz").loglik == pytest.approx(model.loglik)
    assert (tmp_path / "fit.docx").read_bytes().startswith(b"PK")
