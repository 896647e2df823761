"""Statuses, history, and what the driver asks of a solver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.losses import Squared
from jaxprox.penalties import L1
from tests.reference import each_solver, lasso_optimum, sample

X, y = sample(30, 8)


@each_solver
def test_history_holds_every_step(solver):
    solution = jp.minimize(Squared(X, y), L1(0.05), solver=solver, history=True, max_steps=300)
    history, last = solution.history, int(solution.num_steps)
    assert history.value.shape == (301,) and np.isnan(history.value[last + 1 :]).all()
    assert_allclose(history.value[0], np.mean(y**2) / 2)
    assert (history.value[last], history.gap[last]) == (solution.value, solution.gap)
    assert np.all((history.value - history.gap)[: last + 1] <= lasso_optimum(X, y, 0.05) + 1e-9)


@jax.custom_jvp
def wrong_gradient(x):
    return jnp.sum((x - 1) ** 2)


wrong_gradient.defjvps(lambda change, value, x: -2 * (x - 1) @ change)


@each_solver
def test_a_wrong_gradient_fails_the_line_search(solver):
    with pytest.warns(jp.ConvergenceWarning, match="gradient"):
        solution = jp.minimize(wrong_gradient, L1(0.1), jnp.zeros(3), solver=solver)
    assert solution.status == jp.Status.LINE_SEARCH_FAILED


@each_solver
def test_an_unbounded_problem_ends_without_converging(solver):
    with pytest.warns(jp.ConvergenceWarning):
        solution = jp.minimize(jnp.sum, L1(0.5), jnp.zeros(3), solver=solver)
    assert not solution.converged


def barrier(x):
    return jnp.sum(10 * x - jnp.log(x))


@each_solver
def test_steps_stay_in_the_domain_of_the_loss(solver):
    solution = jp.minimize(barrier, L1(1.0), jnp.array([5.0, 1e-4]), solver=solver)
    assert_allclose(solution.x, 1 / 11, rtol=1e-3)
    with pytest.raises(ValueError, match="inside the domain"):
        jp.minimize(barrier, L1(1.0), -jnp.ones(2), solver=solver)


def rosenbrock(x):
    return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@each_solver
def test_a_non_convex_loss_reaches_a_stationary_point(solver):
    solution = jp.minimize(rosenbrock, None, jnp.array([-1.2, 1.0]), solver=solver)
    assert_allclose(solution.x, 1, atol=1e-3)


class Iterate(NamedTuple):
    x: jax.Array


class FixedStep(jp.solvers.Solver):
    length: float

    def init(self, problem, x0):
        return Iterate(x0)

    def step(self, problem, state):
        x = state.x - self.length * jax.grad(problem.loss)(state.x)
        return Iterate(problem.penalty.prox(x, self.length))


def test_a_solver_of_ones_own():
    solution = jp.minimize(Squared(X, y), L1(0.05), solver=FixedStep(0.5))
    assert_allclose(solution.value, lasso_optimum(X, y, 0.05), rtol=1e-6)


def test_the_whole_solve_is_one_program_without_a_host_callback(without_engine):
    text = jax.jit(jp.minimize).lower(Squared(X, y), L1(0.05)).as_text()
    assert "callback" not in text and "while" in text
