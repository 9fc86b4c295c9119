"""A traced program computes what its function did, wherever and whenever it runs."""

import pickle

import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from rebjax.runtime import compiling
from rebjax.runtime.backend import on_host
from rebjax.runtime.program import Program

X = np.array([0.3, -1.2, 2.0, 0.7])
LARGE = np.linspace(0, 1, 400)


@jax.jit
def weighted(x):
    return (LARGE * x).sum()


def with_key(x):
    return jax.random.normal(KEY, (4,)) * x + jax.random.gamma(jax.random.key(3), 2.0, (4,))


KEY = jax.random.key(7)
FUNCTIONS = {
    "constant": lambda x: 3.5,
    "order statistics": lambda x: jnp.stack([jnp.median(x), jnp.quantile(x, 0.3), x[jnp.argmax(x)], x.cumsum()[2]]),
    "indexing": lambda x: x.at[np.array([0, 0, 3])].add(2.0)[np.array([3, 0])] + jnp.take(x, np.array([1, 2])),
    "loops": lambda x: lax.fori_loop(0, 5, lambda k, total: total + weighted(x[k % 4]), 0.0),
    "while": lambda x: lax.while_loop(lambda v: v < 50, lambda v: 2 * v + x[0], 1.0),
    "branches": lambda x: lax.cond(x[0] > 0, lambda: weighted(x[1]), lambda: -x[2]),
    "algebra": lambda x: jnp.linalg.solve(jnp.outer(x, x) + np.eye(4), x) * jnp.linalg.slogdet(jnp.diag(x))[1],
    "rules": lambda x: jax.nn.relu(x) + jnp.logaddexp(x, 1) + jax.scipy.stats.norm.logcdf(x),
    "checkpoint": lambda x: jax.checkpoint(jnp.sin)(x),
    "gradient": lambda x: jax.grad(lambda v: jnp.tanh(v).prod())(x),
    "random": with_key,
}


def trace(function):
    with on_host():
        return Program.trace(function, X)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_pickled_program_gives_the_functions_values_and_equals_a_fresh_trace(name):
    program = pickle.loads(pickle.dumps(trace(FUNCTIONS[name])))
    batch = np.stack([X, -X])
    with on_host():
        found, expected = jax.jit(lambda p, b: (jax.vmap(p.__call__)(b), jax.vmap(FUNCTIONS[name])(b)))(program, batch)
    assert_allclose(found, expected, rtol=1e-12)
    assert jax.tree.structure(program) == jax.tree.structure(trace(FUNCTIONS[name]))
    assert not program.calls_back


@pytest.mark.parametrize(
    ("make", "values", "shared"),
    [
        (lambda v: lambda x: v * x, [2.0, 3.0], True),
        (lambda v: lambda x: (v * x[0]).sum(), [LARGE, LARGE[::-1]], True),
        (lambda v: lambda x: jax.random.normal(v, (4,)), [KEY, jax.random.key(8)], True),
        (lambda v: lambda x: x[v], [0, 1], False),
        (lambda v: lambda x: x**v, [2, 3], False),
        (lambda v: lambda x: lax.fori_loop(0, 2, lambda k, t: t / v, x), [0.0, -0.0], False),
        (lambda v: lambda x: lax.map(jax.jit(lambda one: (v * one).sum()), x), [LARGE, 2 * LARGE], False),
    ],
)
def test_programs_share_their_operations_only_if_they_differ_in_constants_alone(make, values, shared):
    first, second = (trace(make(value)) for value in values)
    assert (jax.tree.structure(first) == jax.tree.structure(second)) == shared
    assert not shared or any((a != b).any() for a, b in zip(first.constants, second.constants))


def test_a_program_keeps_its_own_copy_of_an_array():
    weights = np.ones(4)
    program = trace(lambda x: weights @ x)
    weights[:] = 0
    with on_host():
        assert program(X) == pytest.approx(X.sum())


def test_only_the_most_recent_machine_code_is_kept(monkeypatch):
    monkeypatch.setattr(compiling, "_entries", type(compiling._entries)())
    monkeypatch.setattr(compiling, "_MOST_KERNELS", 3)
    monkeypatch.setenv("REBJAX_CACHE", "off")
    client = jax.devices("cpu")[0].client

    def run(size):
        with on_host():
            return float(
                compiling.compiled("sum", lambda: jnp.sum, jax.devices("cpu")[:1], np.ones(size))(np.ones(size))
            )

    run(100)  # a first compilation may try out the options too
    before = len(client.live_executables()) - 1
    assert [run(size) for size in range(1, 9)] == list(range(1, 9))
    assert len(client.live_executables()) <= before + 3
    assert run(1) == 1
