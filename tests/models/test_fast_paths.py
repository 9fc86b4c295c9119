"""Each fast path gives what the general solver gives on the same design."""

from dataclasses import replace

import datasets
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rebjax.engine import planning
from rebjax.models import MODELS, Autoregressive, Correlated, Intercept, Nested
from rebjax.models.samples import Sample
from rebjax.models.takes_copies import TakesCopies

CASES = {
    "sleep": Intercept,
    "dyestuff2": Intercept,
    "sleep_slope": Nested,
    "four_levels": Nested,
    "weighted_nested": Nested,
    "ovary": Autoregressive,
    "weighted_ar1": Autoregressive,
}


def test_every_fast_path_has_a_case():
    """The pooled solver, which takes no effects, has its own in structures/test_dense.py."""
    assert set(CASES.values()) == {kind for kind in MODELS if issubclass(kind, TakesCopies)} - {Correlated}


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_fits_and_by_products_agree(name, reml, monkeypatch):
    fast = datasets.model(name, reml)._problem
    assert type(fast.model) is CASES[name]
    design = fast.design if fast.design.has_series else replace(fast.design, sequence=1.0 * fast.position)
    monkeypatch.setattr(planning, "class_for", lambda design: Correlated)
    general = planning.prepare(design, reml)
    assert_allclose(general.params, fast.params, rtol=1e-5, atol=1e-8)
    assert (general.position == fast.position).all()

    layout, generator = fast.layout, np.random.default_rng(0)
    noise = 0.3 * generator.normal(size=(len(layout.mask), 4)) * layout.mask[:, None]
    weights = generator.exponential(size=(layout.structure.units[0], 4))
    for sample in (Sample(fast.fitted.residuals + noise), Sample(fast.fitted.residuals, weights=weights)):
        with np.errstate(all="ignore"), jax.enable_x64():
            expected, found = (jax.tree.map(np.asarray, problem.model.solve(sample)) for problem in (fast, general))
        assert_allclose(found.deviance, expected.deviance, atol=1e-7)
        assert_allclose(found.vector(layout.structure), expected.vector(layout.structure), atol=1e-5)
        assert (found.status == expected.status).all()
        for method in ("predicted_effects", "studentizing"):
            ours, theirs = (getattr(problem.model, method)(sample, expected) for problem in (general, fast))
            for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
                assert_allclose(a, b, rtol=1e-7, atol=1e-9)
