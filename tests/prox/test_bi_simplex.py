import cvxpy as cp
import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jaxprox.prox import bi_simplex

project = jax.jit(bi_simplex)


def test_no_corner_of_the_set_is_at_an_acute_angle():
    rng = np.random.default_rng(0)
    for trial in range(500):
        x = rng.normal(size=9) * rng.choice([0.1, 1, 10])
        x = x.round() if trial % 3 == 0 else x
        positive, total = rng.permutation(9) < rng.integers(1, 9), rng.choice([0, 0.3, 2, 50])
        p = np.asarray(project(x, positive, total))
        assert p[positive].min() >= 0 >= p[~positive].max()
        assert abs(p.sum()) < 1e-10 and p[positive].sum() <= total + 1e-10
        pull = x - p
        assert total * max(pull[positive].max() - pull[~positive].min(), 0) <= pull @ p + 1e-9


@pytest.mark.parametrize("total", [0.5, 100.0])
def test_against_cvxpy_and_finite_differences(total):
    x, positive, v = np.random.default_rng(1).normal(size=9), np.arange(9) < 4, cp.Variable(9)
    constraints = [v[:4] >= 0, v[4:] <= 0, cp.sum(v) == 0, cp.sum(v[:4]) <= total]
    cp.Problem(cp.Minimize(cp.sum_squares(v - x)), constraints).solve()
    assert_allclose(project(x, positive, total), v.value, atol=1e-6)
    check_grads(lambda x, total: project(x, positive, total), (x, total), 1)


def test_edge_cases():
    assert_allclose(bi_simplex(np.float32([1e9, 1e9, -3e8]), [True, True, False]), [0.5, 0.5, -1])
    assert_allclose(bi_simplex([3.0, -1.0], [True, False], np.inf), [2, -2])
    assert not bi_simplex([3.0, -1.0], [True, True]).any()
    with pytest.raises(ValueError, match="positive must be booleans"):
        bi_simplex([3.0, -1.0], [0, 1])
