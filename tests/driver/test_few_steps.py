"""`derivative="unrolled"` and `"inexact"`, for solves that are cut short on purpose."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import L1, TreeNorm
from tests.reference import sample

X, Y = sample(40, 12)
SHIFT, SCORE = np.random.default_rng(1).normal(size=X.shape), np.linspace(-1, 2, 12)


def squares(x, X):
    return jnp.mean((X @ x - Y) ** 2) / 2


def difference(function, *args, h=1e-6):
    return (function(h, *args) - function(-h, *args)) / (2 * h)


@pytest.mark.parametrize(
    ("solver", "steps"),
    [
        (None, 13),
        (None, None),
        *(
            pytest.param(s, 4, marks=pytest.mark.slow)
            for s in (jp.solvers.FaRSA(), jp.solvers.LHAC())
        ),
    ],
)
def test_unrolled_matches_finite_differences(solver, steps):
    @jax.jit
    def results(t):
        loss = Logistic(X + t * SHIFT, Y > 0, fit_intercept=True)
        options = {"solver": solver, "max_steps": steps, "derivative": "unrolled"}
        fit = jp.minimize(loss, L1(0.03 + t / 10), (1 + t) * SCORE / 10, **options)
        return fit.x @ SCORE + 10 * fit.value

    assert_allclose(jax.jit(jax.grad(results))(0.0), difference(results), rtol=1e-5)


def test_unrolled_on_a_function_in_a_batch_whose_members_stop_apart():
    def score(t, strength):
        def loss(x):
            return squares(x, X + t * SHIFT)

        fit = jp.minimize(loss, L1(strength), jnp.zeros(12), tol=1e-3, derivative="unrolled")
        return fit.x @ SCORE, fit.num_steps

    strengths = np.array([0.003, 0.1, 50.0])
    found, steps = jax.jit(jax.vmap(jax.grad(score, has_aux=True), (None, 0)))(0.0, strengths)
    scores = jax.jit(jax.vmap(lambda t, s: score(t, s)[0], (None, 0)))
    assert len(set(steps.tolist())) == 3
    assert_allclose(found, difference(scores, strengths), rtol=1e-5, atol=1e-9)


def test_unrolled_stores_about_the_root_of_its_steps():
    def memory(steps):
        def score(strength, X):
            options = {"max_steps": steps, "derivative": "unrolled"}
            return jp.minimize(Squared(X, X[:, 0]), L1(strength), **options).x.sum()

        program = jax.jit(jax.grad(score)).lower(0.1, np.ones((200, 2000))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(100_000) < 1000 * 8 * 2000  # ten thousand blocks, each of several vectors


@pytest.mark.parametrize("written", ["built-in", "function"])
def test_inexact_is_the_formula_where_the_solve_stopped(written):
    def fit(strength):
        loss, args = (Squared(X, Y), ()) if written == "built-in" else (squares, (X,))
        options = {"solver": jp.solvers.FISTA(), "max_steps": 2, "derivative": "inexact"}
        solution = jp.minimize(loss, L1(strength), np.zeros(12), args=args, **options)
        return solution.x, solution

    found, solution = jax.jit(jax.jacrev(fit, has_aux=True))(0.1)
    kept, expected = np.asarray(solution.x != 0), np.zeros(12)
    expected[kept] = -np.linalg.solve(X[:, kept].T @ X[:, kept] / 40, np.sign(solution.x[kept]))
    assert solution.status == jp.Status.MAX_STEPS and not kept.all()
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    "make", [L1, lambda s: TreeNorm(s, np.arange(60) // 2 - 1)], ids=["l1", "tree"]
)
def test_inexact_has_a_derivative_with_more_non_zeros_than_rows(make):
    def size(strength):
        options = {"solver": jp.solvers.FISTA(), "max_steps": 3, "derivative": "inexact"}
        x = jp.minimize(Squared(*sample(10, 60)), make(strength), **options).x
        return make(1.0)(x), x

    gradient, x = jax.jit(jax.grad(size, has_aux=True))(0.002)
    assert np.count_nonzero(x) > 10 and -np.inf < gradient < 0


def test_only_the_step_limit_goes_without_a_warning():
    loss, solver = Squared(X, Y), jp.solvers.FISTA()
    for derivative in ("inexact", "unrolled"):
        with warnings.catch_warnings(action="error"):
            fit = jp.minimize(loss, L1(0.01), solver=solver, max_steps=2, derivative=derivative)
        assert fit.status == jp.Status.MAX_STEPS and not fit.converged
    with pytest.warns(jp.ConvergenceWarning, match="stalled"):
        jp.minimize(loss, L1(0.01), solver=solver, tol=0.0, derivative="inexact")


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="derivative must be one of"):
        jp.minimize(Squared(X, Y), derivative="exact")
    with pytest.raises(ValueError, match=r"unrolled.*concrete max_steps"):
        jax.jit(lambda n: jp.minimize(Squared(X, Y), max_steps=n, derivative="unrolled"))(3)
