"""The functional core, inside a caller's own `jit`."""

import datasets
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rebjax as rj
from rebjax import schemes
from rebjax.engine import core
from rebjax.runtime.backend import on_host


@pytest.mark.parametrize(
    ("name", "scheme"), [("sleep", "preb1"), ("ovary_car1", "cluster"), ("cbpp_rate", "parametric")]
)
def test_plan_draw_and_fit_give_a_runs_replicates(name, scheme):
    model = datasets.model(name)
    problem, numbers = model._problem, np.array([7, 0, 3], np.int32)
    bound = schemes.bind(rj.SCHEMES[scheme], problem.model, problem.design.groups)

    @jax.jit
    def replicates(plan, numbers):
        estimate = core.fit(plan, core.draw(plan, bound, numbers))
        return problem.units.params(estimate.vector(plan.model.layout.structure))

    with on_host():
        found = np.asarray(replicates(core.plan(problem, bound, seed=4), numbers)).T
    assert_allclose(found, rj.bootstrap(model, scheme, 8, seed=4).replicates.iloc[numbers], rtol=1e-5)
