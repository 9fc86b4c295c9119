"""The designs that `power` simulates keep what a pilot was designed to have."""

import datasets
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from studies.test_power import noncentral

import rebjax as rj
from rebjax.design import from_formula
from rebjax.design.planned import as_table, on_table
from rebjax.design.resizing import resized
from rebjax.families import Binomial


def cells(**counts):
    frame = pd.DataFrame(np.indices(counts.values()).reshape(len(counts), -1).T, columns=list(counts))
    return frame.assign(y=np.random.default_rng(0).normal(size=len(frame)))


def planned(formula, frame, group, clusters=None, size=None, **options):
    design = from_formula(formula, frame, **options)
    return as_table(resized(design, design.levels[design.groups.index(group)], clusters, size))


def shuffled(frame, column, seed):
    """With other labels for one factor, and the rows in another order."""
    labels = np.random.default_rng(seed).permutation(frame[column].max() + 1)
    return frame.assign(**{column: labels[frame[column]]}).sample(frac=1, random_state=seed)


@given(st.sampled_from([2, 3, 4]), st.integers(1, 9), st.sampled_from(["subject", "item"]), st.integers(0, 99))
def test_lists_stay_counterbalanced(n_lists, per_list, group, seed):
    frame = cells(subject=24, item=12).assign(condition=lambda d: (d.subject + d.item) % n_lists)
    formula = "y ~ factor(condition) + (1 | subject) + (1 | item)"
    table = planned(formula, shuffled(frame, group, seed), group, n_lists * per_list)
    other = "item" if group == "subject" else "subject"
    assert (pd.crosstab(table[other], table.condition) == per_list).all(axis=None)


@given(st.integers(1, 8), st.integers(0, 99))
def test_arms_and_sequences_keep_their_shares(per_cell, seed):
    frame = cells(patient=24, period=2).assign(arm=lambda d: d.patient % 3, drug=lambda d: (d.patient + d.period) % 2)
    frame["age"] = np.random.default_rng(seed).normal(size=24)[frame.patient]
    formula = "y ~ factor(arm) + period + drug + age + (1 | patient)"
    first = planned(formula, shuffled(frame, "patient", seed), "patient", 6 * per_cell).query("period == 0")
    assert (pd.crosstab(first.arm, first.drug) == per_cell).all(axis=None)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_thinned_rows_keep_a_factorial_balanced(size):
    table = planned("y ~ a * b + (1 | g)", cells(g=12, a=2, b=2), "g", size=size)
    assert (pd.crosstab(table.a, table.b) == 3 * size).all(axis=None)
    assert (table.groupby("g")[["a", "b"]].sum() - size / 2).abs().max(axis=None) <= 0.5


def test_a_series_goes_on_in_time():
    frame = cells(g=5, t=6).eval("alternating = t % 2").eval("late = 1 * (t >= 3)").sample(frac=1, random_state=0)
    frame["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * frame.t, "D")
    formula = "y ~ alternating + late + I(t^2) + (1 | g)"
    design = from_formula(formula, frame, rj.AR1("day"))
    longer = resized(design, design.levels[0], 7, 10)
    first = as_table(longer).query("g == 1")
    assert first.alternating.tolist() == [0, 1] * 5 and first.late.tolist() == [0] * 5 + [1] * 5
    assert first.day.tolist() == list(pd.date_range("2024-01-01", periods=10, freq="7D"))
    assert_allclose(longer.X[:10, 3], np.arange(10) ** 2)
    with pytest.raises(rj.InputError, match="a coefficient for each of its values"):
        planned("y ~ factor(t) + (1 | g)", frame, "g", size=10, correlation=rj.AR1("t"))


def test_a_column_that_was_worked_out_from_the_time():
    frame = cells(g=6, t=6).eval("arm_time = t * (g % 2)").eval("squared = t ** 2").eval("since = (t - 2) * (t > 2)")
    table = planned("y ~ t + arm_time + (1 | g)", frame, "g", size=10, correlation=rj.AR1("t"))
    assert table.arm_time.tolist() == ([0] * 10 + list(range(10))) * 3
    for name in ("squared", "since"):
        with pytest.raises(rj.InputError, match=f"cannot tell how '{name}' goes on in time"):
            planned(f"y ~ t + {name} + (1 | g)", frame, "g", size=10, correlation=rj.AR1("t"))


def test_an_odd_size_keeps_the_periods_of_a_crossover_balanced():
    table = planned("y ~ drug + period + (1 | g)", cells(g=12, period=2).eval("drug = (g + period) % 2"), "g", size=3)
    assert (pd.crosstab(table.drug, table.period) == 9).all(axis=None)


def test_copies_that_a_table_cannot_label_are_pointed_out():
    with pytest.warns(rj.RebjaxWarning, match="share their labels"):
        table = planned("y ~ factor(period) + (1 | g/period)", cells(g=4, period=3, row=2), "g:period", 24)
    assert table["unit of g:period"].nunique() == 24


def test_a_design_gives_its_trials_as_the_formula_does():
    pilot = from_formula("cbind(k, n - k) ~ x + (1 | g)", cells(g=5, x=2).assign(k=3, n=20), family=Binomial("logit"))
    assert (on_table(pilot, cells(g=8, x=2).assign(n=80)).weights == 80).all()


def test_a_longer_series_has_the_power_of_generalised_least_squares():
    pilot = rj.fit("y ~ x + (1 | g)", cells(g=24, t=8).eval("x = t % 2"), correlation=rj.AR1("t"))
    truth = rj.Scenario.from_fit(pilot, params={"var(Intercept | g)": 1, "var(Residual)": 1, "ar1": 0.6})
    steps = np.arange(16)
    X, V = np.column_stack([steps**0, steps % 2]), 1 + 0.6 ** np.abs(steps - steps[:, None])
    se = np.sqrt(np.linalg.inv(24 * X.T @ np.linalg.solve(V, X))[1, 1])
    table = rj.power(truth, "x", effect=0.15, size=16, n_datasets=600, seed=0).table
    assert table.power.item() == pytest.approx(noncentral(0.15, se, 300), abs=0.05)


def test_a_design_can_be_seen_and_passed():
    pilot = rj.fit("y ~ scale(x) + (1 | g)", datasets.small_data().eval("w = 1 + x"), weights="w")
    options = {"effect": 0.2, "n_datasets": 100, "seed": 0}
    result = rj.power(pilot, "scale(x)", clusters=[12, 20], **options)
    assert list(result.design(1).columns) == ["x", "g", "w"] and result.design(1).g.nunique() == 20
    again = rj.power(pilot, "scale(x)", design=result.design(1), **options)
    assert_allclose(again.table, result.table[1:])
    with pytest.raises(rj.DataError, match="needs a column 'w'"):
        rj.power(pilot, "scale(x)", design=result.design().drop(columns="w"))
    with pytest.raises(rj.InputError, match="cannot estimate 'scale"):
        rj.power(pilot, "scale(x)", design=result.design().assign(x=1))
    with pytest.raises(rj.InputError, match="trials goes with a binomial"):
        rj.power(pilot, "scale(x)", trials=5)


def test_trials_are_apart_from_rows():
    frame = cells(g=20, x=2).assign(k=lambda d: np.random.default_rng(1).binomial(20, 0.4 + d.g / 100))
    pilot = rj.fit("cbind(k, 20 - k) ~ x + (1 | g)", frame, family="binomial")
    truth = rj.Scenario.from_fit(pilot, params={"Intercept": -0.15, "var(Intercept | g)": 0.05})
    result = rj.power(truth, "x", effect=0.3, trials=[10, 40], n_datasets=400, seed=0)
    assert result.table[["size", "trials"]].to_numpy().tolist() == [[2, 10], [2, 40]]
    assert_allclose(result.table.power, noncentral(0.3, np.sqrt(8 / (20 * result.table.trials)), 1000), atol=0.07)
    assert "size counts rows" in repr(result) and (result.design(1).trials == 40).all()
