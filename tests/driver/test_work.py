"""The work that a solve does, counted and not timed."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from benchmarks.datasets import correlated
from jaxprox.linalg import DenseMatrix
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import L1, GroupL2, TreeNorm

PASSES = []


class Counted(DenseMatrix):
    def matvec(self, x):
        jax.debug.callback(lambda: PASSES.append(1))
        return super().matvec(x)

    def rmatvec(self, r):
        jax.debug.callback(lambda: PASSES.append(1))
        return super().rmatvec(r)


def passes_of(solve):
    PASSES.clear()
    assert solve().converged.all()
    jax.effects_barrier()
    return len(PASSES)


@pytest.fixture(scope="module")
def wide():
    X, y = correlated(200, 2000)
    return Squared(Counted(jax.numpy.asarray(X)), y), np.abs(y @ X).max() / len(y)


def test_a_wide_lasso_takes_a_few_passes(wide, without_engine):
    loss, top = wide
    assert 0 < passes_of(lambda: jp.minimize(loss, L1(0.03 * top))) <= 8


def test_a_path_takes_about_one_pass_per_strength(wide, without_engine):
    loss, top = wide
    assert 50 <= passes_of(lambda: jp.path(loss, L1(1.0), top * np.geomspace(1, 0.1, 50))) <= 55


def test_a_logistic_path_predicts_its_next_point(without_engine):
    X, y = correlated(300, 1000)
    loss, strengths = (
        Logistic(X[:, :20], y + X[:, :20].sum(axis=1) > 0),
        np.geomspace(0.02, 1e-3, 40),
    )
    solve = jax.jit(lambda strength, x0: jp.minimize(loss, L1(strength), x0).num_steps)
    fits = jp.path(loss, L1(1.0), strengths)
    warm = sum(map(solve, strengths[1:], fits.x))
    assert fits.converged.all() and fits.num_steps[1:].sum() < 0.85 * warm


def test_short_sparse_columns_join_the_working_set_in_large_numbers(without_engine):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((10_000, 40_000), density=5e-4, random_state=rng)
    y = X @ (rng.normal(size=40_000) * (rng.random(40_000) < 0.05))
    solution = jp.minimize(Squared(X, y), L1(0.05 * abs(y @ X).max() / len(y)), tol=1e-2)
    doublings = np.log2(np.count_nonzero(solution.x) / 128)
    assert solution.converged and solution.num_steps <= doublings + 2


def test_the_engine_spares_the_products_of_a_large_support(engine):
    X, y = correlated(500, 5000)
    loss = Squared(Counted(jax.numpy.asarray(X)), y)
    penalty = GroupL2(0.1 * np.abs(y @ X).max() / len(y), np.arange(5000) // 20)
    solve = partial(jp.minimize, loss, penalty, tol=1e-3, solver=jp.solvers.ProxNewton())
    assert np.count_nonzero(solve().x) > 1024 and passes_of(solve) <= 12


def test_a_gradient_through_a_tree_takes_about_the_passes_of_its_solve(without_engine):
    X, y = correlated(250, 1000)
    loss, parents = Squared(Counted(jax.numpy.asarray(X)), y), (np.arange(1000) - 1) // 10
    strength = 0.025 * np.abs(y @ X).max() / len(y)

    def fit(strength):
        solution = jp.minimize(loss, TreeNorm(strength, parents))
        return solution.x.sum(), solution

    solve = passes_of(lambda: fit(strength)[1])
    both = passes_of(lambda: jax.grad(fit, has_aux=True)(strength)[1])
    assert solve < both < 2.5 * solve


def test_stretching_spares_newton_steps(without_engine):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 10))
    y = X @ np.arange(10) + 3 * rng.logistic(size=2000) > 0
    values = jp.minimize(Logistic(X, y), L1(5e-4), history=True).history.value
    assert values[5] / np.nanmin(values) - 1 < 1e-6
