"""Losses and proxes that lack some of JAX's derivatives, and closures that are made anew."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.losses import Squared
from jaxprox.penalties import L1, Penalty
from tests.reference import PROMISE, SOLVERS, each_dtype, name_of, sample

X, Y = sample(30, 6)
WEIGHTS = np.array([0.0, 1, 1, 1, 1, 1])  # a free coordinate, so that the estimate has to decide


def on_host(function, like, *args):
    return jax.pure_callback(function, like, *args, vmap_method="sequential")


@jax.custom_vjp
def with_own_rule(x, y):
    return jnp.mean((X.astype(x.dtype) @ x - y) ** 2) / 2


def _backward(saved, cotangent):
    x, y = saved
    residuals = cotangent * (X.astype(x.dtype) @ x - y) / 30
    return residuals @ X.astype(x.dtype), -residuals


with_own_rule.defvjp(lambda x, y: (with_own_rule(x, y), (x, y)), _backward)


@jax.custom_vjp
def with_callbacks(x, y):
    return on_host(lambda x, y: np.mean((X @ x - y) ** 2 / 2).astype(x.dtype), x[0], x, y)


with_callbacks.defvjp(
    lambda x, y: (with_callbacks(x, y), (x, y)),
    lambda at, c: (
        c * on_host(lambda x, y: ((X @ x - y) @ X / 30).astype(x.dtype), at[0], *at),
        None,
    ),
)


def optimum(strength=0.1):
    return jp.minimize(Squared(X, Y), L1(strength, WEIGHTS), tol=1e-12)


@each_dtype
@pytest.mark.parametrize("solver", [None, *SOLVERS], ids=name_of)
@pytest.mark.parametrize("loss", [with_own_rule, with_callbacks], ids=["custom_vjp", "callback"])
@pytest.mark.sampled(3)
def test_a_loss_with_only_a_reverse_rule(loss, solver, dtype):
    x0, args = np.zeros(6, dtype), (Y.astype(dtype),)
    solution = jp.minimize(loss, L1(0.1, WEIGHTS), x0, args=args, solver=solver)
    assert solution.converged
    assert_allclose(solution.value, optimum().value, rtol=PROMISE[dtype])


@pytest.mark.parametrize("loss", [with_own_rule, with_callbacks], ids=["custom_vjp", "callback"])
def test_its_solution_has_a_gradient(loss):
    def total(loss, args, strength):
        options = {"args": args, "tol": 1e-10, "solver": jp.solvers.FISTA()}
        return jp.minimize(loss, L1(strength), np.zeros(6), **options).x.sum()

    found = jax.grad(partial(total, loss, (Y,)))(0.1)
    assert_allclose(found, jax.grad(partial(total, Squared(X, Y), ()))(0.1), rtol=1e-5)


@pytest.mark.parametrize("penalty", [L1(0.1), jp.penalties.L1Ball(1.0)], ids=name_of)
def test_the_gradient_reaches_its_data(penalty):
    def total(make, y):
        fit = jp.minimize(make(y), penalty, np.zeros(6), tol=1e-10, solver=jp.solvers.FISTA())
        return fit.x @ WEIGHTS + fit.value

    makers = lambda y: lambda x: with_own_rule(x, y), partial(Squared, X)
    found, expected = (jax.jit(jax.grad(partial(total, make)))(Y) for make in makers)
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    "solver", [None, pytest.param(SOLVERS[0], marks=pytest.mark.slow)], ids=name_of
)
def test_the_rates_of_a_differential_equation(solver):
    times, rates = np.linspace(0, 2, 6), np.array([0.7, 0.0, 1.5])

    def misfit(rates, flow):
        return jnp.sum((flow(rates) - np.exp(-np.outer(times, [0.7, 0.0, 1.5]))) ** 2)

    def integrated(rates):
        return odeint(lambda y, t, k: -k * y, jnp.ones(3), times, rates, rtol=1e-11, atol=1e-11)

    found, expected = (
        jp.minimize(partial(misfit, flow=flow), L1(0.01), np.ones(3), solver=solver)
        for flow in (integrated, lambda k: jnp.exp(-jnp.outer(times, k)))
    )
    assert found.converged and found.x[1] == 0
    assert_allclose(found.x, expected.x, atol=1e-4)
    assert_allclose(found.x, rates, atol=0.1)


class OnHost(Penalty):
    strength: float

    def __call__(self, x):
        return self.strength * jnp.abs(x) @ WEIGHTS

    def prox(self, x, step=1.0):
        return on_host(
            lambda x, t: x - np.clip(x, -t * WEIGHTS, t * WEIGHTS), x, x, step * self.strength
        )


@pytest.mark.parametrize("solver", [None, jp.solvers.FISTA(), jp.solvers.LHAC()], ids=name_of)
def test_a_prox_without_a_derivative(solver):
    solution = jp.minimize(Squared(X, Y), OnHost(0.1), solver=solver)
    assert solution.converged
    assert_allclose(solution.value, optimum().value, rtol=1e-6)


def test_a_new_closure_over_the_same_code_is_not_compiled_again(compilations):
    def fit(y, ridge):
        return jp.minimize(
            lambda x: jnp.mean((X @ x - y) ** 2) / 2 + ridge * x @ x, L1(0.1), np.zeros(6)
        )

    fit(Y, 0.5)
    compilations.clear()
    solution = fit(-2 * Y, 0.2)
    assert not compilations
    expected = jp.minimize(Squared(X, -2 * Y), jp.penalties.ElasticNet(0.5, 0.2), tol=1e-12)
    assert_allclose(solution.value, expected.value, rtol=1e-6)


def test_closures_that_only_look_alike_are_kept_apart():
    def fit(target_of):
        def loss(x):
            return jnp.sum((x - target_of(x)) ** 2)

        return jp.minimize(loss, None, np.zeros(1), solver=jp.solvers.FISTA()).x[0]

    def in_a_loop(value):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + value, 0.0)

    def by_callback(value):
        return lambda x: on_host(lambda: np.float64(value), jnp.zeros(()))

    def by_index(value):
        return lambda x: jnp.arange(5.0)[value]

    found = [fit(make(value)) for make in (in_a_loop, by_callback, by_index) for value in (1, 2)]
    assert_allclose(found, [2, 4, 1, 2, 1, 2], atol=1e-6)


def test_newton_takes_over_where_the_quick_solver_is_slow():
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(200, 80)) + 30 * rng.normal(size=(200, 1))) * np.geomspace(1e-3, 1e3, 80)
    b = A @ (1 / abs(A).mean(axis=0)) + rng.normal(size=200)
    solution = jp.minimize(lambda x: jnp.mean((A @ x - b) ** 2) / 2, None, np.zeros(80))
    best = np.linalg.lstsq(A, b)[1][0] / 400
    assert solution.converged and solution.num_steps > 400
    assert_allclose(solution.value, best, rtol=1e-6)


@pytest.mark.parametrize("constant", [-1e3, 0, 1e3])
def test_no_constant_eases_the_gap_of_a_function(constant):
    for strength in (0.01, 0.3, 30.0):
        solution = jp.minimize(
            lambda x, c: jnp.mean((X @ x - Y) ** 2) / 2 + c,
            L1(strength),
            np.zeros(6),
            args=(float(constant),),
        )
        best = jp.minimize(Squared(X, Y), L1(strength), tol=1e-12).value
        assert solution.converged and np.isnan(solution.gap)
        assert_allclose(solution.value - constant, best, rtol=1e-6)


@pytest.mark.parametrize("solver", [None, jp.solvers.FISTA()], ids=name_of)
def test_a_loss_that_is_zero_at_the_start_and_negative_beyond(solver):
    Q, b = X.T @ X / 30, Y @ X / 30
    for strength in (0.1, 0.999 * abs(b).max(), 2 * abs(b).max()):
        solution = jp.minimize(
            lambda x: x @ Q @ x / 2 - b @ x, L1(strength), np.zeros(6), solver=solver
        )
        best = jp.minimize(Squared(X, Y), L1(strength), tol=1e-13).x
        assert solution.converged
        assert_allclose(
            solution.value, best @ Q @ best / 2 - b @ best + strength * abs(best).sum(), rtol=1e-6
        )
