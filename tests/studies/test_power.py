"""`power`, against the noncentral t."""

import datasets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rebjax as rj
from rebjax.design.resizing import resized


def noncentral(effect, se, dof):
    critical = stats.t.ppf(0.975, dof)
    return stats.nct.sf(critical, dof, effect / se) + stats.nct.sf(critical, dof, -effect / se)


@pytest.fixture(scope="module")
def trial():
    frame = datasets.clustered([6] * 10, seed=1).eval("treated = g >= 5")
    return rj.fit("y ~ treated + (1 | g)", frame)


def test_a_cluster_randomised_trial(trial):
    truth = rj.Scenario.from_fit(trial, params={"var(Intercept | g)": 0.5, "var(Residual)": 1})
    table = rj.power(truth, "treated", effect=[0, 0.8], clusters=[12, 30], size=[4, 10], n_datasets=4000, seed=0).table
    assert table[["clusters", "size"]].drop_duplicates().to_numpy().tolist() == [[12, 4], [12, 10], [30, 4], [30, 10]]
    exact = noncentral(table.effect, np.sqrt(4 * (0.5 + 1 / table["size"]) / table.clusters), table.clusters - 2)
    assert (np.abs(table.power - exact) < 3 * table.power_se).all()


def test_a_scenario_and_its_seed():
    scenario = rj.Scenario([5] * 10, beta=(1, 0.3))
    table = rj.power(scenario, "x", clusters=[10, 40], n_datasets=500, seed=1).table
    se = np.sqrt(12 * 0.16 / (np.array([10, 40]) * 4.44))  # within the clusters, and a little between them
    assert_allclose(table.power, noncentral(0.3, se, np.array([45, 180])), atol=0.1)
    pd.testing.assert_frame_equal(
        rj.power(scenario, "x", clusters=40, n_datasets=500, seed=1).table, table[1:].reset_index(drop=True)
    )


def test_crossed_factors_and_counts():
    crossed = rj.power(datasets.analysis("crossed"), "a[T.top]", effect=1, clusters=36, n_datasets=200, seed=0).table
    assert crossed.power.item() == pytest.approx(
        noncentral(1, datasets.analysis("crossed").se["a[T.top]"] / 2**0.5, 35), abs=0.1
    )
    model = datasets.analysis("poisson")
    counts = rj.power(model, "b[T.q]", effect=[0, model.fixef["b[T.q]"]], n_datasets=400, seed=0).table
    assert_allclose(counts.power, [0.05, noncentral(model.fixef["b[T.q]"], model.se["b[T.q]"], 1000)], atol=0.07)


@pytest.mark.parametrize(("name", "clusters", "size"), [("machines", 9, 2), ("sleep", 5, 20), ("items", 30, None)])
def test_a_resized_design_keeps_its_structure(name, clusters, size):
    pilot = datasets.model(name)._problem.design
    design = resized(pilot, pilot.levels[0], clusters, size)
    counts = {level.name: len(level.labels) for level in design.levels}
    assert counts[pilot.groups[0]] == clusters and design.is_crossed == pilot.is_crossed
    assert size is None or (np.bincount(design.levels[-1].codes) == size).all()
    assert_allclose(design.X.mean(axis=0), pilot.X.mean(axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "treat"}, "Did you mean 'treated'"),
        ({"clusters": 1}, "clusters must be a whole number of at least 2"),
        ({"size": 1}, "cannot be told from the residual"),
        ({"alpha": 0.95}, "alpha is the test's size"),
        ({"effect": "large"}, "effect must be a number"),
        ({"group": "G"}, "Did you mean 'g'"),
        ({"nsim": 100}, "Use n_datasets="),
    ],
)
def test_mistakes(trial, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.power(trial, **{"term": "treated"} | options)
