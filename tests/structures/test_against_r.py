"""FitBatch, standard errors and degrees of freedom of repeated measures, against R's packages."""

import functools
import json
from pathlib import Path

import datasets
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from repeated_measures import CASES

import rebjax as rj

IN_R = json.loads((Path(__file__).parents[1] / "reference" / "repeated.json").read_text())


@functools.cache
def fitted(name):
    return CASES[name].fit()


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_that_of_r(name):
    model, expected = fitted(name), IN_R[name]
    assert model.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    if CASES[name].options.get("reml", True):  # under ML, glmmTMB and lme each define their errors otherwise
        assert_allclose(model.se, expected["se"], rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if "covariance" in IN_R[name]])
def test_the_residual_covariance_is_that_of_mmrm(name):
    assert_allclose(fitted(name).residual_covariance(), IN_R[name]["covariance"], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "df"), [(name, df) for name in CASES for df in ("satterthwaite", "kenward_roger") if df in IN_R[name]]
)
def test_pairs_of_means_are_those_of_emmeans(name, df):
    factor, by = CASES[name].means
    table = fitted(name).pairwise(factor, by=by, df=df)
    for column, expected in IN_R[name][df].items():
        assert_allclose(table[column], expected, rtol=1e-3, err_msg=column)


@pytest.mark.parametrize(
    ("correlation", "dispersion", "deviance", "effect", "se", "df", "se_of_kenward_roger"),
    [
        (rj.Unstructured("AVISIT"), None, 3667.96277, 3.81984, 0.63888, 160.711, 0.66127),
        (rj.CompoundSymmetry(), None, 3890.97897, 4.19664, 0.79560, 177.038, 0.79647),
        (rj.CompoundSymmetry(), "~ AVISIT", 3754.18490, 3.77101, 0.66120, 190.668, 0.67412),
        (rj.AR1("AVISIT", gaps=True), None, 3855.12434, 4.22574, 0.95987, 188.470, 0.96058),
        (rj.AR1("AVISIT", gaps=True), "~ AVISIT", 3715.28044, 3.72672, 0.74568, 188.211, 0.75925),
        (rj.Toeplitz("AVISIT"), None, 3830.79966, 4.47050, 0.87461, 160.014, 0.87843),
        (rj.AnteDependence("AVISIT"), None, 3831.45719, 4.16151, 0.70973, 117.036, 0.71720),  # it has two maxima
    ],
)
def test_fev_data_gives_the_figures_of_mmrm(correlation, dispersion, deviance, effect, se, df, se_of_kenward_roger):
    data = pd.read_csv(datasets.shared_file("fev_data.csv")).dropna(subset="FEV1")
    model = rj.fit("FEV1 ~ ARMCD", data, cluster="USUBJID", correlation=correlation, dispersion=dispersion)
    assert -2 * model.loglik == pytest.approx(deviance, abs=1e-4)
    assert_allclose(model.coefficients.iloc[1, :3], [effect, se, df], rtol=1e-3)
    assert_allclose(model.pairwise("ARMCD", df="kenward_roger")[["se", "df"]], [[se_of_kenward_roger, df]], rtol=1e-3)
