"""Case schemes, against fresh fits of the data sets that they stand for."""

import datasets
import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import rebjax as rj
from rebjax.numerics.streams import Streams, root_key


def weights(r):
    return {"w": r.weights}


def trees(boot):
    """For each replicate, a frame of its rows: the data row, and the copy it is in at each level."""
    run = boot._replicated.run
    problem, streams = run.problem, Streams.start(root_key(run.seed), jax.numpy.arange(len(boot)))
    tree = jax.device_get(jax.jit(run.scheme.draw)(problem.model, problem.pools(run.scheme), streams).tree)
    for b in range(len(boot)):
        count = tree.counts[-1][b]
        rows, copies = {"row": problem.source[tree.sources[-1][:count, b]]}, tree.parents[-1][:count, b]
        for level in reversed(range(len(problem.design.levels))):
            assert (tree.sources[level][copies, b] == problem.design.levels[level].codes[rows["row"]]).all()
            rows[f"copy{level}"], copies = copies, tree.parents[level][copies, b]
        yield pd.DataFrame(rows)


def assert_is_fit_of(replicate, design, rows, copies):
    """The replicate's parameters maximise the dense likelihood of the explicit, relabelled data."""
    from dataclasses import replace

    from scipy.optimize import minimize

    levels = tuple(replace(level, codes=codes, Z=level.Z[rows]) for level, codes in zip(design.levels, copies))
    sequence = None if design.sequence is None else design.sequence[rows]
    built = replace(design, y=design.y[rows], X=design.X[rows], levels=levels, sequence=sequence)
    p, residual = design.X.shape[1], -1 - (sequence is not None)
    varcomp = replicate[p:]
    loglik, beta, factor = oracle.profile(built.y, built.X, oracle.covariance(built, varcomp), True)
    assert_allclose(replicate[:p], beta, rtol=1e-6)
    assert factor == pytest.approx(1, abs=1e-6)

    def loss(change):
        moved = varcomp + change * np.where(np.arange(len(varcomp)) <= len(varcomp) + residual, varcomp[residual], 1)
        return -oracle.profile(built.y, built.X, oracle.covariance(built, moved), True)[0]

    bounds = [(max(-0.01, -value / varcomp[residual]) if value >= 0 else -0.01, 0.01) for value in varcomp]
    assert -minimize(loss, np.zeros(len(varcomp)), bounds=bounds, options={"maxiter": 5}).fun < loglik + 1e-6


def test_a_cluster_drawn_twice_is_two_clusters():
    frame, model = datasets.small_data(), datasets.small_model()
    boot = rj.bootstrap(model, "cluster", 40, seed=0, statistic=weights)
    for values in boot.replicates.to_numpy():
        counts = pd.Series(values[4:]).groupby(frame.g).first().astype(int)
        assert counts.sum() == 12
        built = pd.concat([frame[frame.g == g].assign(g=new) for new, g in enumerate(counts.index.repeat(counts))])
        expected = oracle.intercept_fit(built.y.to_numpy(), model.X.loc[built.index].to_numpy(), built.g.to_numpy())[0]
        assert_allclose(values[:4], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["machines", "sleep_slope", "orthodont_ar1"])
def test_cluster_refits_equal_fresh_fits_in_every_model_class(name):
    frame, model = datasets.data(name), datasets.model(name)
    _, formula, correlation = datasets.MODELS[name]
    group, size = next(iter(model.ranef)), len(model.params)
    for values in rj.bootstrap(model, "cluster", 5, seed=0, statistic=weights).replicates.to_numpy():
        counts = pd.Series(values[size:]).groupby(frame[group]).first().astype(int)
        built = pd.concat(
            [frame[frame[group] == g].assign(**{group: new}) for new, g in enumerate(counts.index.repeat(counts))]
        )
        assert_allclose(values[:size], rj.fit(formula, built, correlation=correlation).params, rtol=1e-4, atol=1e-5)


def test_weighted_fits_find_the_global_optimum():
    """Two maxima are common with sizes like these."""
    generator, n_bimodal = np.random.default_rng(0), 0
    groups = np.repeat(np.arange(8), [1, 1, 1, 1, 2, 2, 12, 13])
    X = np.ones((len(groups), 1))
    for seed in range(15):
        y = (generator.normal(size=8) * [2, 2, 2, 2, 1, 1, 0.1, 0.1])[groups] + generator.normal(size=len(groups))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("rebjax.engine.run.Run.report", lambda run, status: None)
            boot = rj.bootstrap(rj.fit_arrays(y, X, groups), "cluster", 8, seed=seed, statistic=weights)
        for values in boot.replicates.dropna().to_numpy():
            drawn = np.repeat(np.arange(8), values[3:][np.searchsorted(groups, np.arange(8))].astype(int))
            rows = np.concatenate([np.flatnonzero(groups == g) for g in drawn])
            expected, _, n_maxima = oracle.intercept_fit(
                y[rows], X[rows], np.repeat(np.arange(8), np.bincount(groups)[drawn])
            )
            assert_allclose(values[:3], expected, rtol=1e-4, atol=1e-6)
            n_bimodal += n_maxima > 1
    assert n_bimodal >= 5


@pytest.mark.parametrize("reml", [True, False])
def test_generalized_cluster_maximises_the_weighted_likelihood(reml):
    frame, model = datasets.small_data(), datasets.small_model(reml)
    boot = rj.bootstrap(model, "generalized_cluster", 2000, seed=0, statistic=weights)
    drawn = boot.replicates.to_numpy()[:, 4:]
    assert_allclose([drawn.mean(), drawn.var()], 1, rtol=0.05)
    columns, same = (np.column_stack([model.X, frame.y]), np.equal.outer(frame.g.to_numpy(), frame.g.to_numpy()))
    sizes = same.sum(axis=1)
    for values, w in zip(boot.replicates.to_numpy()[:5], drawn):

        def solve(ratio, w=w):
            F = (columns.T * w) @ np.linalg.solve(np.eye(len(w)) + ratio * same, columns)
            beta = np.linalg.solve(F[:2, :2], F[:2, 2])
            rss, dof = F[2, 2] - F[2, :2] @ beta, w.sum() - 2 * reml
            loss = (w / sizes) @ np.log1p(ratio * sizes) + reml * np.linalg.slogdet(F[:2, :2])[1] + dof * np.log(rss)
            return loss, [*beta, ratio * rss / dof, rss / dof]

        best = minimize_scalar(lambda ratio: solve(ratio)[0], bounds=(0, 30), options={"xatol": 1e-10}).x
        assert_allclose(values[:4], solve(best)[1], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("small", "within"),
        ("small", "two_stage"),
        ("small", rj.Cases(("row",), pooled=True)),
        ("pastes", rj.Cases(("batch", "sample", "row"))),
        ("machines", rj.Cases(("Machine",))),
        ("pastes", rj.Cases(("sample",), pooled=True)),
    ],
    ids=str,
)
def test_copies_are_independent_units(name, scheme):
    model = datasets.small_model() if name == "small" else datasets.model(name)
    design, size = model._problem.design, len(model.params)
    with pytest.MonkeyPatch.context() as patch:  # copying machines can lose one
        patch.setattr("rebjax.engine.run.Run.report", lambda run, status: None)
        boot = rj.bootstrap(model, scheme, 400, seed=0, statistic=weights)
    run, values = boot._replicated.run, boot.replicates.to_numpy()
    assert boot.n_failed <= 2
    assert_allclose(np.nanmean(values[:, size:], axis=0), 1, atol=0.4)
    for replicate, rows in list(zip(values, trees(boot)))[:4]:
        assert (replicate[size:] == np.bincount(rows.row, minlength=model.nobs)).all()
        copies = [rows[f"copy{k}"].to_numpy() for k in range(len(design.levels))]
        assert_is_fit_of(replicate[:size], design, rows.row.to_numpy(), copies)
        by_copy = rows.groupby(copies[-1]).row
        if not run.scheme.pooled or name != "small":  # each copy is as large as its original
            assert (
                by_copy.size() == np.bincount(design.levels[-1].codes)[design.levels[-1].codes[by_copy.first()]]
            ).all()
        if run.scheme.pooled:
            assert (len(rows) if name == "small" else by_copy.ngroups) == (model.nobs if name == "small" else 30)
        assert (by_copy.nunique() < by_copy.size()).any() == (len(design.levels) in run.scheme.depths)


def test_two_stage_neither_truncates_nor_pads_to_the_largest_cluster():
    model = rj.fit("y ~ x + (1 | g)", datasets.clustered([100] + [2] * 100))
    boot = rj.bootstrap(model, "two_stage", 1000, seed=0, statistic=lambda r: r.weights.sum())
    copies_of_largest = (boot.replicates.statistic - 202) / 98
    assert_allclose(copies_of_largest, copies_of_largest.round())
    assert copies_of_largest.max() >= 4
    assert boot._replicated.run.scheme.capacities[-1] < 101 * 100 / 4


def test_a_resample_that_outgrows_its_capacity_fails_openly(monkeypatch):
    monkeypatch.setattr("rebjax.schemes.capacity._OVERFLOW_RISK", 0.5)
    with pytest.warns(rj.RebjaxWarning, match="not_converged"):
        boot = rj.bootstrap(datasets.small_model(), "two_stage", 200, seed=0)
    monkeypatch.undo()
    whole = rj.bootstrap(datasets.small_model(), "two_stage", 200, seed=0, statistic=weights).replicates
    too_large = whole.iloc[:, 4:].sum(axis=1) > boot._replicated.run.scheme.capacities[-1]
    assert ((boot.status == "not_converged") == too_large).all()
    assert_allclose(boot.replicates[~too_large], whole.iloc[:, :4][~too_large], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("random", "dtype"), [("(1 | g)", "float64"), ("(1 | g)", "float32"), ("(w | g)", "float64")])
def test_a_lost_level_is_rank_deficient_and_counted(random, dtype):
    frame = datasets.small_data().assign(f=lambda d: np.where(d.index == 20, "rare", "usual"))
    model = rj.fit(f"y ~ x + f + {random}", frame)
    with pytest.warns(rj.RebjaxWarning, match="rank_deficient") as caught:
        boot = rj.bootstrap(model, "cluster", 300, seed=0, dtype=dtype)
    assert len(caught) == 1
    lost = rj.bootstrap(datasets.small_model(), "cluster", 300, seed=0, statistic=weights).replicates["w[20]"] == 0
    assert ((boot.status == "rank_deficient") == lost).all()
    assert (boot.replicates.isna().all(axis=1) == lost).all()
    assert (boot.confint().n_used == 300 - lost.sum()).all()
    assert (boot.summary().failed == lost.sum()).all()
    assert boot.confint().notna().all(axis=None)


@pytest.mark.filterwarnings("ignore:.*refits failed")
@pytest.mark.parametrize(("outlier", "single_fails"), [(100, False), (30_000, True)])
def test_a_resample_without_a_huge_outlier_is_right_or_fails(outlier, single_fails):
    frame = datasets.small_data()
    frame.loc[71, "y"] += outlier
    model = rj.fit("y ~ x + (1 | g)", frame)
    double, single = (rj.bootstrap(model, "within", 40, seed=0, dtype=dtype) for dtype in ("float64", "float32"))
    for replicate, tree in zip(double.replicates.to_numpy(), trees(double)):
        assert_allclose(replicate, rj.fit("y ~ x + (1 | g)", frame.iloc[tree["row"]]).params, rtol=1e-6, atol=1e-6)
    assert bool(single.n_failed) == single_fails
    if single_fails:
        with pytest.warns(rj.RebjaxWarning, match="dtype='float64' resolves"):
            single.extend(40)
    errors = (single.replicates / double.replicates - 1)["var(Residual)"]
    assert errors.abs().max() < 1e-3
