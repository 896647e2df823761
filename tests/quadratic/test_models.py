import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jaxprox import losses
from jaxprox.quadratic import CompactLBFGS, LocalHessian
from jaxprox.solvers import Objective, Problem
from tests.reference import hessian_at


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csc_array])
def test_hessians_agree_with_automatic_differentiation(wrap):
    rng = np.random.default_rng(0)
    X, x = rng.normal(1, size=(25, 6)), rng.normal(size=6)
    loss = losses.Logistic(wrap(X), X[:, 0] > 1, sample_weight=rng.random(25), fit_intercept=True)
    hessian = np.asarray(jax.jit(jax.hessian(loss))(x))
    objective, point = Objective.start(Problem(loss), jnp.asarray(x))
    part = LocalHessian("gram").subproblem(objective.loss, point, objective.terms, None, 0.0)
    exact, gram = hessian_at(loss, x), part.model
    assert_allclose(exact.matvec(x), hessian @ x)
    assert_allclose(exact.diagonal(), np.diag(hessian))
    assert_allclose(gram.matvec(x), hessian @ x)
    assert_allclose(gram.diagonal(), np.diag(hessian))


def test_exact_hessian_of_a_callable_on_a_pytree():
    def loss(x, scale):
        return scale * x["a"] ** 2 * x["b"].sum()

    hessian = hessian_at(lambda x: loss(x, 2.0), {"a": 1.0, "b": [2.0, 3.0]})
    assert_allclose(hessian.matvec(jnp.array([1.0, 0, 0])), [20, 4, 4])


def test_compact_lbfgs_equals_the_bfgs_recursion():
    rng, size, memory = np.random.default_rng(0), 7, 3
    model, pairs = CompactLBFGS.identity(size, memory), []
    update = jax.jit(CompactLBFGS.update)
    as_matrix = jax.jit(lambda model: (jax.vmap(model.matvec)(jnp.eye(size)), model.diagonal()))
    for _ in range(8):
        step = rng.normal(size=size)
        pairs.append((step, step * rng.uniform(0.5, 5, size)))
        model = update(update(model, *pairs[-1]), step, -step)  # the second pair is skipped
        step, change = pairs[-1]
        B = change @ change / (step @ change) * np.eye(size)
        for s, y in pairs[-memory:]:
            B = B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (s @ y)
        matrix, diagonal = as_matrix(model)
        assert_allclose(matrix, B, atol=1e-10)
        assert_allclose(diagonal, np.diag(B))
