"""Every call crossed with every model class. Each gives an answer that another route confirms, or a true refusal."""

import functools
import json

import numpy as np
import pytest
from every_class import ALL, CLASSES, VARIANTS, data, fit
from numpy.testing import assert_allclose
from own_parts import Amounts, Widening

import rebjax as rj
from rebjax.cli import main
from rebjax.models import MODELS
from rebjax.models.surveyed import Surveyed  # surveys/test_calls.py crosses that one with the calls

pytestmark = pytest.mark.filterwarnings("ignore::rebjax.errors.CoverageWarning")

CALLS = {}
B, ENDS = 96, ["lower", "upper"]


@functools.cache
def model_and_run(name):
    model = fit(name)
    return model, rj.bootstrap(model, "parametric", B, seed=0)


def call(check):
    CALLS[check.__name__] = check
    return check


def assert_near_normal_theory(limits, estimate, se):
    """Each arm of a 95% interval is two standard errors, give or take what 96 replicates and few clusters do."""
    arms = np.abs(np.asarray(limits, float).T - np.asarray(estimate)) / np.asarray(se)
    assert ((arms > 1.3) & (arms < 3.5)).all()


@call
def summary(name, model, boot, **_):
    assert f"{model.fixef['x']:.6g}" in str(model.summary())
    assert_allclose(model.fitted + model.residuals(), model.y)
    assert_allclose(model.predict(data()), model.fitted)
    assert 0.7 < model.residuals("quantile" if name == "known variances" else "normalized").std() < 1.1


@call
def confint_of_the_fit(name, model, boot, **_):
    for method in ("wald", "profile", "auto"):
        table = model.confint(method=method, n_resamples=B, seed=0, statistic=rj.icc if model.ranef else rj.r2_marginal)
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
        assert_near_normal_theory(table.loc["x", ENDS], model.fixef["x"], model.se["x"])


@call
def confint_of_a_run(name, model, boot, **_):
    for method in ("percentile", "basic", "studentized", "expanded"):
        assert_near_normal_theory(boot.confint(method=method).loc["x", ENDS], model.fixef["x"], model.se["x"])
    if "crossed" in name:
        with pytest.raises(rj.DataError, match="crossed factors have none"):
            boot.confint(method="bca")
    else:
        assert_near_normal_theory(boot.confint(method="bca").loc["x", ENDS], model.fixef["x"], model.se["x"])
    return boot.replicates, boot.confint(method="studentized")[ENDS]


@call
def resample_and_refit(name, model, boot, **_):
    responses = rj.resample(model, "parametric", 2, seed=0)
    assert_allclose(rj.refit(model, responses).params, boot.replicates[:2], rtol=1e-4, atol=1e-7)
    assert_allclose(
        fit(name, frame=data().assign(y=responses[1])).params, boot.replicates.iloc[1], rtol=1e-3, atol=1e-7
    )
    return (responses,)


@call
def hypotheses(name, model, boot, **_):
    assert rj.coef_test(model, "parametric", 19, seed=0, terms="x")["p_value"].item() == 0.05
    assert_allclose(rj.anova(model, "parametric", 19, seed=0, terms="x")["F"], model.coefficients["t"]["x"] ** 2)
    if model.ranef or len(model.varcomp) > 1:
        part = model.varcomp.index[0] if model.ranef else "correlation"
        assert rj.variance_test(model, "parametric", 19, seed=0, terms=part)["p_value"].item() == 0.05
    else:
        with pytest.raises(rj.InputError, match="no random effect, correlation or dispersion"):
            rj.variance_test(model)
    return (rj.coef_test(model, "parametric", 19, seed=0, terms="arm[T.b]")["p_value"],)


@call
def means_and_bands(name, model, boot, **_):
    means = boot.marginal_means("arm")
    assert_near_normal_theory(means[ENDS], means["estimate"], means["se"])
    assert boot.pairwise("arm")["estimate"][0] == pytest.approx(-model.fixef["arm[T.b]"])
    of_mean, of_row = boot.predict(data()), boot.predict(data(), interval="observation", weights=model.weights)
    assert_allclose(of_mean["estimate"], model.fitted)
    assert ((of_row["lower"] < of_mean["lower"]) & (of_mean["upper"] < of_row["upper"])).all()
    assert model.y.between(of_row["lower"], of_row["upper"]).mean() > 0.93
    of_fit = model.marginal_means("arm")
    assert_allclose(of_fit["estimate"], means["estimate"])
    if ALL[name][1].get("cluster") == "row":  # the run's errors are robust where those are larger
        assert (means["se"] / of_fit["se"]).between(1 - 1e-9, 1.3).all()
    else:
        assert_allclose(of_fit["se"], means["se"])
    if not model.ranef:
        with pytest.raises(rj.InputError, match="no random effects"):
            boot.ranef_intervals()
        return means[ENDS], of_row[ENDS]
    effects = boot.ranef_intervals()
    assert_allclose(effects["estimate"], np.concatenate([u["Intercept"] for u in model.ranef.values()]))
    return means[ENDS], of_row[ENDS], effects[ENDS]


@call
def power(name, model, boot, **_):
    table = rj.power(model, "x", effect=2.8 * model.se["x"], n_datasets=128, seed=0).table
    assert table["power"].item() == pytest.approx(0.8, abs=0.11)  # three standard errors


@call
def study(name, model, boot, **_):
    table = rj.study(model, "wald", n_datasets=128, seed=0).table.set_index("term")
    assert_allclose(table["truth"][: len(model.params)], model.params)
    assert table.loc["x", "coverage"] == pytest.approx(0.95, abs=0.058)
    last = "var(Residual)" if "dispersion" in ALL[name][1] else model.params.index[-1]  # a log ratio can be zero
    assert abs(table.loc[last, "bias"]) < 0.15 * model.params[last]


@call
def save_and_extend(name, model, boot, tmp_path, **_):
    boot.save(tmp_path / "run.npz")
    loaded = rj.load(tmp_path / "run.npz")
    assert_allclose(loaded.model.params, model.params)
    assert_allclose(loaded.extend(4).replicates, boot.extend(4).replicates, rtol=1e-6)


@call
def command_line(name, model, boot, tmp_path, capsys):
    data().to_csv(path := str(tmp_path / "data.csv"), index=False)
    assert main(["fit", path, model.formula, *ALL[name][2], "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(model.loglik)


EITHER_WAY = ["confint_of_a_run", "resample_and_refit", "hypotheses", "means_and_bands"]  # between them, every kernel


@pytest.mark.parametrize(
    ("name", "check"), [(name, check) for name in ALL for check in CALLS if name in VARIANTS or check not in EITHER_WAY]
)
def test_call(name, check, tmp_path, capsys):
    CALLS[check](name, *model_and_run(name), tmp_path=tmp_path, capsys=capsys)


@pytest.mark.parametrize("check", EITHER_WAY)
@pytest.mark.parametrize("name", CLASSES)
def test_call_gives_the_same_compiled_or_not(name, check, monkeypatch):
    model, results = model_and_run(name)[0], []
    for way in ("never", "always"):
        monkeypatch.setenv("REBJAX_COMPILE", way)
        results.append(CALLS[check](name, model, rj.bootstrap(model, "parametric", B, seed=0)))
    for on_numpy, compiled in zip(*results, strict=True):
        assert_allclose(on_numpy, compiled, rtol=1e-5, atol=1e-6)


def test_every_model_class_is_crossed_with_the_calls():
    assert {type(fit(name)._problem.model) for name in CLASSES} == set(MODELS) - {Surveyed}


@pytest.mark.parametrize(
    "options", [{"correlation": Widening()}, {"family": Amounts("log")}], ids=["structure", "family"]
)
def test_a_part_of_ones_own_fits_and_says_why_it_cannot_be_saved(options, tmp_path):
    model = rj.fit("y ~ x + arm + (1 | g)", data(), **options)
    boot = rj.bootstrap(model, "parametric", B, seed=0)
    assert_near_normal_theory(boot.confint().loc["x", ENDS], model.fixef["x"], model.se["x"])
    with pytest.raises(rj.InputError, match="holds no code.*your own"):
        boot.save(tmp_path / "run.npz")
