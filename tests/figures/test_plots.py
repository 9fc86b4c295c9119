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


def drawn_limits(ax, k=0):
    return np.array(ax.collections[k].get_segments())[:, :, 1]


def test_many_means_share_a_caterpillar(boots):
    model = datasets.small_model()
    boot = rj.bootstrap(model, "preb1", 200, seed=0, statistic=rj.cluster_means(model))
    table = boot.confint().iloc[4:].sort_values("estimate")
    for figure in (boot.plot(), rj.plot_intervals(boot)):
        assert [ax.get_title() for ax in figure.axes] == [*model.params.index, "mean"]
        assert_allclose(drawn_limits(figure.axes[-1]), table[["lower", "upper"]])
        assert [f"mean[{label.get_text()}]" for label in figure.axes[-1].get_xticklabels()] == list(table.index)
    assert len(boot.plot(list(table.index)).axes) == 12
    (ax,) = rj.plot_effects(boots[0]).axes
    assert_allclose(drawn_limits(ax), boots[0].ranef_intervals().sort_values("estimate")[["lower", "upper"]])


def test_means_bands_and_power(boots):
    means = boots[0].marginal_means("x", at={"x": [0, 1]})
    assert_allclose(drawn_limits(rj.plot_means(means).axes[0]), means[["lower", "upper"]])
    grid = datasets.small_data().assign(x=lambda rows: rows.index % 2).query("g > 9")[["x", "g"]].drop_duplicates()
    figure = rj.plot_bands(boots[0], grid, "x")
    assert [text.get_text() for text in figure.legends[0].texts] == ["g = 10", "g = 11"]
    assert_allclose(figure.axes[0].lines[1].get_ydata(), boots[0].model.predict(grid.query("g == 11")).sort_values())
    result = rj.power(boots[0].model, "x", clusters=[11, 12], n_datasets=200, seed=0)
    assert result.table["size"].nunique() == 2
    assert_allclose(result.plot().axes[0].lines[0].get_ydata().astype(float), result.table.power)
    with pytest.raises(rj.InputError, match="takes the table that"):
        rj.plot_means(boots[0])


def test_a_long_title_stays_whole_and_within_its_panel(boots):
    names = [f"var(a rather long name of an effect | school:classroom {k})" for k in range(3)]
    figure = boots[0].derive(lambda r: dict.fromkeys(names, r["x"])).plot(names)
    figure.canvas.draw()
    boxes = [ax.title.get_window_extent() for ax in figure.axes]
    assert [ax.get_title() for ax in figure.axes] == names
    assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 and box.count_overlaps(boxes) == 1 for box in boxes)


def test_labels_are_never_mathematics_and_never_dropped():
    frame = datasets.small_data().assign(price=lambda d: np.where(d.index % 2, "$5_to_$10", "free"))
    frame["_arm"] = np.where(frame.index % 3, "a", "b")
    boot = rj.bootstrap(rj.fit("y ~ price + _arm + (1 | g)", frame), "parametric", 50, seed=0)
    bands = rj.plot_bands(boot, frame[["price", "_arm"]].drop_duplicates(), "price", random=False)
    densities = rj.plot_densities({"_first": boot, "$a_$": boot}, "Intercept")
    for figure in (bands, densities, rj.plot_lineup(boot.model, frame.price[::-1], n=2, seed=0)):
        figure.savefig(io.BytesIO(), format="png")
    assert [label.get_text() for label in bands.axes[0].get_xticklabels()] == [r"\$5_to_\$10", "free"]
    assert sorted(text.get_text() for text in bands.legends[0].get_texts()) == ["_arm = a", "_arm = b"]
    assert [text.get_text() for text in densities.legends[0].get_texts()] == ["_first", r"\$a_\$"]
