import io

import datasets
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj


@pytest.fixture(autouse=True)
def close_figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO())
    plt.close("all")


@pytest.fixture(scope="module")
def boots():
    return [rj.bootstrap(datasets.small_model(), scheme, 4000, seed=0) for scheme in ("preb1", "cgr")]


def test_densities_show_the_estimate_and_interval(boots):
    figure = boots[0].plot(level=0.8)
    assert [ax.get_title() for ax in figure.axes] == list(boots[0].observed.index)
    density, bar, estimate = figure.axes[1].lines
    assert_allclose(bar.get_xdata(), boots[0].confint(0.8).loc["x", ["lower", "upper"]])
    assert estimate.get_xdata()[0] == boots[0].observed["x"]
    assert_allclose(density.get_ydata(), stats.gaussian_kde(boots[0].replicates.x)(density.get_xdata()), atol=0.02)
    assert figure.axes[2].lines[0].get_xdata().min() >= 0


def test_schemes_overlaid_and_side_by_side(boots):
    assert [text.get_text() for text in rj.plot_densities(boots, ["x"]).legends[0].texts] == ["preb1", "cgr"]
    (ax,) = rj.plot_intervals({"$a_$": boots[0], "b": boots[1]}, "x").axes
    assert_allclose(ax.lines[2].get_xdata(), boots[1].confint().loc["x", ["lower", "upper"]])
    with pytest.raises(rj.InputError, match="Did you mean 'x'"):
        rj.plot_intervals(boots, ["X"])


def test_constant_and_missing_columns(boots):
    figure = boots[0].derive(lambda r: {"one": 1.0, "nothing": np.nan}).plot(["one", "nothing"])
    assert [list(ax.lines[0].get_xdata()) for ax in figure.axes] == [[1, 1], []]


def test_coverage():
    result = rj.study(rj.Scenario([2, 5, 9] * 6), ["preb1", "wild"], n_datasets=30, n_resamples=50, seed=1)
    points = result.plot().axes[3].containers[0].lines[0]
    assert_allclose(points.get_xdata().astype(float), result.table.coverage[[3, 8]])


def test_lineup_hides_the_observed_residuals_among_refitted_decoys():
    model = datasets.small_model()
    figure = rj.plot_lineup(model, "x", seed=3)
    panels = [ax.collections[0].get_offsets() for ax in figure.axes]
    assert_allclose(panels.pop(figure.observed_panel - 1), np.column_stack([model.X.x, model.residuals()]))
    decoy = rj.fit(model.formula, datasets.small_data().assign(y=rj.resample(model, "parametric", 1, seed=3)[0]))
    assert len(panels) == 19
    assert_allclose(panels[0][:, 1], decoy.residuals(), atol=1e-8)
