"""The general solver where a search is hard: several maxima, many effects, and float32."""

import datasets
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import rebjax as rj
from rebjax.design import from_formula
from rebjax.models.samples import Sample
from rebjax.models.search import point_at
from rebjax.runtime.backend import cast, on_host
from rebjax.runtime.compiling import compile_now


def unequal(seed):
    generator, g = np.random.default_rng(seed), np.repeat(np.arange(14), [2] * 8 + [3] * 4 + [30, 25])
    x, (intercepts, slopes) = generator.normal(size=len(g)), generator.normal(size=(2, 14))[:, g]
    return pd.DataFrame({"g": g, "x": x, "y": 0.5 * intercepts + 0.4 * slopes * x + generator.normal(size=len(g))})


def test_refits_find_the_higher_of_two_maxima():
    frame, formula = unequal(3), "y ~ x + (x | g)"
    model = rj.fit(formula, frame)
    problem, Y = model._problem, rj.resample(model, "parametric", 512, seed=1)
    refits = rj.refit(model, Y)
    # Those that one start gets wrong are found on the host, and then fitted by brute force.
    search = problem.model.plan.search
    once = type(problem.model)(
        problem.layout, problem.model.plan._replace(search=search._replace(starts=search.starts._replace(wanted=0)))
    )
    response = (Y - problem.marginal).T[problem.source] * problem.layout.mask[:, None] / problem.units.scale
    with np.errstate(all="ignore"):
        hard = np.flatnonzero(refits.loglik - problem.loglik(once.solve(Sample(response)).deviance) > 0.01)
    assert len(hard) >= 2
    for b in hard[:3]:

        def loss(theta, y=Y[b]):
            varcomp = [theta[0] ** 2, theta[1] ** 2 + theta[2] ** 2, theta[0] * theta[1], 1]
            return -oracle.profile(y, problem.design.X, oracle.covariance(problem.design, varcomp), True)[0]

        best = min(minimize(loss, start).fun for start in np.random.default_rng(0).normal(size=(6, 3)))
        assert refits.loglik[b] >= -best - 1e-6
        assert refits.loglik[b] == pytest.approx(rj.fit(formula, frame.assign(y=Y[b])).loglik, abs=1e-6)


def test_only_small_unequal_designs_pay_for_further_starts():
    for name in ("sleep_slope", "exam_slope", "dialyzer", "machines"):
        assert datasets.model(name)._problem.model.plan.search.starts.wanted == 0


def test_a_singular_fit_has_exactly_singular_covariances():
    frame = datasets.clustered([6] * 15, seed=2)
    model = rj.fit("y ~ x + (w | g)", frame)
    var_0, var_1, cov, _ = model.varcomp
    assert model.singular
    assert cov**2 == pytest.approx(var_0 * var_1, rel=1e-12)


def test_sixteen_correlated_effects_give_the_anova_estimates():
    """In a balanced design the covariance of the cell means, less their error, is the REML estimate."""
    generator, (clusters, q, repeats) = np.random.default_rng(0), (60, 16, 3)
    cells = 2 * generator.normal(size=(clusters, q, 1)) + generator.normal(size=(clusters, q, repeats))
    g, f, _ = np.indices(cells.shape).reshape(3, -1)
    model = rj.fit("y ~ 0 + factor(f) + (0 + factor(f) | g)", pd.DataFrame({"g": g, "f": f, "y": cells.ravel()}))
    var_e = cells.var(axis=2, ddof=1).mean()
    expected = np.cov(cells.mean(axis=2).T) - var_e / repeats * np.eye(q)
    assert np.linalg.eigvalsh(expected)[0] > 0
    assert_allclose(model.varcomp, [*np.diag(expected), *expected[np.triu_indices(q, 1)], var_e], atol=1e-5)


@pytest.mark.parametrize(("levels", "bar", "message"), [(25, "|", "300 variances"), (65, "||", "64 random effects")])
def test_too_many_effects_are_refused_at_once(levels, bar, message):
    rows = np.arange(20 * levels)
    frame = pd.DataFrame({"g": rows // (2 * levels), "f": rows % levels, "y": np.sin(rows)})
    with pytest.raises(rj.FormulaError, match=message):
        from_formula(f"y ~ 1 + (factor(f) {bar} g)", frame)


@pytest.mark.filterwarnings("ignore:.*refits failed")
def test_a_float32_replicate_is_close_to_its_twin_or_has_failed(optimised):
    frame = datasets.data("four_levels")
    effects = np.random.default_rng(0).normal(size=10)[frame.a]
    failed = []
    for sd, count in ((0, 1000), (30, 200), (400, 60)):
        model = rj.fit(datasets.MODELS["four_levels"][1], frame.assign(y=frame.y + sd * effects))
        single, double = (rj.bootstrap(model, "cluster", count, seed=0, dtype=d) for d in ("float32", "float64"))
        assert not ((single.replicates - double.replicates).abs() > 0.02 * double.replicates.std()).any(axis=None)
        assert double.n_failed == 0
        failed.append(single.n_failed / count)
    assert failed[0] <= 0.001
    assert failed[1] < 0.5 < failed[2]


@pytest.mark.parametrize(
    ("name", "scheme", "numbers"),
    [
        ("four_levels", "cluster", [1235]),  # a shoulder, on which the deviance is flat to float32
        ("machines", "parametric", [116001, 165479]),  # a step that lands on a variance of zero, which is a saddle
        ("machines", "parametric", [281089, 359777, 451754, 626397]),  # an inverse Hessian that collapses there
    ],
)
def test_float32_does_not_stop_short_of_a_minimum(name, scheme, numbers):
    single, double = (
        rj.bootstrap(datasets.model(name), scheme, 200, seed=0, dtype=dtype) for dtype in ("float32", "float64")
    )
    for number in numbers:
        found, twin = (boot._replicated.run.replicates(range(number, number + 1))[0][0] for boot in (single, double))
        assert (np.abs(found - twin) < 0.02 * double.replicates.std()).all()


def test_a_compiled_gradient_of_many_effects_is_numpys():
    """At these sizes, in float32, the fused sums of jaxlib 0.10.2 gave values near 1e30."""
    frame = datasets.clustered([17] * 25).assign(f=np.arange(425) % 10)
    problem = rj.fit("y ~ factor(f) + (factor(f) | g)", frame)._problem
    errors = problem.fitted.residuals + np.outer(problem.layout.mask, np.linspace(0, 0.1, 32))
    arguments = problem.model, Sample(errors), np.repeat(problem.model.plan.search.starts.theta, 32, axis=1)

    def gradient(model, sample, theta):
        return point_at(model._objective(sample), model.plan.search.embeddings, theta).gradient

    with on_host(np.float32):
        single = cast(arguments, np.float32)
        found = compile_now(gradient, "cpu", single)(*single)
    assert_allclose(found, gradient(*arguments), atol=2e-3)
