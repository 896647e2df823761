"""Each result `u` of a prox at `x` has `x - u` in the subdifferential at `u`."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxprox import prox
from tests.reference import random_forest, subtrees

SIZE = 8
# Round numbers make ties and exact kinks likely.
numbers = st.integers(-4, 4).map(float) | st.floats(-50, 50).map(lambda v: round(v, 4))
vectors = arrays(float, SIZE, elements=numbers)
thresholds = numbers.map(abs)
labels = arrays(int, SIZE, elements=st.integers(-1, 2))


def assert_norm_condition(x, u, t, order):
    """`x - u` lies in the dual ball of radius `t`, and attains the norm of `u`."""
    dual = {1: np.inf, 2: 2, np.inf: 1}[order]
    assert np.linalg.norm(x - u, dual) <= t + 1e-10
    np.testing.assert_allclose(np.vdot(x - u, u).real, t * np.linalg.norm(u, order), atol=1e-8)


@given(vectors, vectors, thresholds)
def test_l1(x, imaginary, t):
    for point in (x, x + 1j * imaginary):
        assert_norm_condition(point, np.asarray(prox.l1(point, t)), t, 1)


@given(vectors, thresholds)
def test_nonnegative_l1(x, t):
    u = np.asarray(prox.l1(x, t, nonnegative=True))
    assert np.all(u >= 0) and np.all(x - u <= t + 1e-12)
    np.testing.assert_allclose((x - u - t) * u, 0, atol=1e-10)


@given(vectors, thresholds, thresholds)
def test_elastic_net_and_squared_l2(x, t_l1, t_l2):
    u = np.asarray(prox.elastic_net(x, t_l1, t_l2))
    assert_norm_condition(x - t_l2 * u, u, t_l1, 1)
    u = np.asarray(prox.squared_l2(x, t_l2))
    np.testing.assert_allclose(x - u, t_l2 * u, atol=1e-12)


@given(vectors, thresholds, labels)
def test_groups(x, t, groups):
    for operator, order in ((prox.group_l2, 2), (prox.group_linf, np.inf)):
        u = np.asarray(jax.jit(operator)(x, t, groups))
        for label in set(groups):
            assert_norm_condition(x[groups == label], u[groups == label], t, order)


@given(vectors, thresholds, thresholds, labels)
def test_sparse_group(x, t_l1, t_group, groups):
    u = np.asarray(jax.jit(prox.sparse_group)(x, t_l1, t_group, groups))
    for label in set(groups):
        x_g, u_g = x[groups == label], u[groups == label]
        if u_g.any():
            assert_norm_condition(x_g - t_group * u_g / np.linalg.norm(u_g), u_g, t_l1, 1)
        else:
            assert np.linalg.norm(np.maximum(abs(x_g) - t_l1, 0)) <= t_group + 1e-10


@given(vectors, thresholds, st.integers(0, 1000))
def test_tree(x, t, seed):
    rng = np.random.default_rng(seed)
    parents, t = random_forest(SIZE, rng), t / 8
    u = np.asarray(prox.tree(x, t, parents))

    def norm(v):
        return t * sum(np.linalg.norm(v[nodes]) for nodes in subtrees(parents))

    np.testing.assert_allclose((x - u) @ u, norm(u), atol=1e-8)
    for other in (x, x - u, *np.diag(np.sign(x)), *(u + 0.01 * rng.normal(size=(20, SIZE)))):
        assert (x - u) @ other <= norm(other) + 1e-8


@given(vectors, thresholds)
def test_nuclear(x, t):
    x = x.reshape(2, 4)
    u = np.asarray(prox.nuclear(x, t))
    assert np.linalg.norm(x - u, 2) <= t + 1e-10
    np.testing.assert_allclose(np.vdot(x - u, u), t * np.linalg.norm(u, "nuc"), atol=1e-8)


@given(vectors, thresholds)
def test_projections(x, size):
    """`u` is feasible, and maximises the inner product with `x - u` over the set."""
    sets = [
        (lambda: prox.box(x, -size, size), lambda u: abs(u).max(), lambda v: abs(v).sum()),
        (lambda: prox.l1_ball(x, size), lambda u: abs(u).sum(), lambda v: abs(v).max()),
        (lambda: prox.l2_ball(x, size), np.linalg.norm, np.linalg.norm),
        (lambda: jax.jit(prox.simplex)(x, size), lambda u: abs(u).sum(), np.max),
    ]
    for project, gauge, support in sets:
        u = np.asarray(project())
        assert gauge(u) <= size + 1e-10
        np.testing.assert_allclose((x - u) @ u, size * support(x - u), atol=1e-8)
    assert u.min() >= 0 and abs(u.sum() - size) < 1e-10


@given(vectors, arrays(float, SIZE, elements=thresholds))
def test_slope(x, t):
    t = -np.sort(-t)
    u = np.asarray(prox.slope(x, t))
    assert np.all(np.cumsum(-np.sort(-abs(x - u)) - t) <= 1e-10)
    np.testing.assert_allclose((x - u) @ u, t @ -np.sort(-abs(u)), atol=1e-8)


@given(vectors, arrays(float, SIZE - 1, elements=thresholds))
def test_total_variation(x, t):
    u = np.asarray(prox.total_variation(x, t))
    *pulls, balance = np.cumsum(u - x)
    assert abs(balance) < 1e-10 and np.all(np.abs(pulls) <= t + 1e-10)
    np.testing.assert_allclose(pulls * np.diff(u), t * abs(np.diff(u)), atol=1e-8)


@given(vectors, thresholds, st.floats(2.1, 6), st.sampled_from([0.1, 1.0, 2.0, 3.0, 20.0]))
def test_concave_operators_find_the_global_minimum(x, t, gamma, step):
    def mcp(a):
        return np.where(a < gamma * t, t * a - a**2 / (2 * gamma), gamma * t**2 / 2)

    def scad(a):
        middle = (2 * gamma * t * a - a**2 - t**2) / (2 * (gamma - 1))
        return np.select([a < t, a < gamma * t], [t * a, middle], (gamma + 1) * t**2 / 2)

    for operator, h in ((prox.mcp, mcp), (prox.scad, scad)):
        u = np.asarray(operator(x, t, gamma, step=step))
        tried = np.vstack([u, np.linspace(0, x, 2001)])
        costs = (tried - x) ** 2 / 2 + step * h(abs(tried))
        assert np.all(costs[0] <= costs.min(axis=0) + 1e-9)
