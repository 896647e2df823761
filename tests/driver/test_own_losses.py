"""`converged` keeps its promise where no dual is known and an estimate has to decide."""

import collections

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox._driver import _certificate
from jaxprox.penalties import L1, Bounded, Box, Penalty
from tests.own_losses import FORMS, outcome
from tests.reference import PROMISE, each_dtype, each_solver, mean_loss, sample, solve


@each_dtype
@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.sampled(5)
@pytest.mark.slow
def test_a_sample_of_generated_problems(form, dtype):
    seeds = range(FORMS.index(form), 1000, len(FORMS))
    with jax.enable_x64(dtype == np.float64):
        found = collections.Counter(outcome(form, dtype, seed) for seed in seeds)
    # float32 cannot resolve a small loss beside a large constant, and says so.
    assert not found["false"] and found["CONVERGED"] >= (24 if dtype == np.float64 else 16), found


def differences(u):
    """Forward differences along both axes, with zeros at the far edges."""
    return jnp.stack([jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, axis=1, append=u[:, -1:])])


def dual_of_total_variation(p, y):
    return jnp.sum((y - jax.linear_transpose(differences, y)(p)[0]) ** 2) / 2


def dual_optimum(y):
    G = np.reshape(jax.jacobian(differences)(y), (-1, y.size))
    p = cp.Variable(len(G))
    return solve(cp.sum_squares(y.ravel() - G.T @ p) / 2, [cp.abs(p) <= 1])


@each_solver
@pytest.mark.sampled(2)
def test_unused_coordinates_spoil_no_estimate(solver):
    for seed in range(6):
        y = np.random.default_rng(seed).normal(size=(4, 4))
        start, box = np.zeros((2, 4, 4)), Box(-1, 1)
        solution = jp.minimize(dual_of_total_variation, box, start, args=(y,), solver=solver)
        assert solution.converged
        assert_allclose(solution.value, dual_optimum(y) if seed else 0.677871, rtol=1e-6)


def test_no_guess_of_the_curvature_eases_the_stop(monkeypatch):
    exact = _certificate.exact_hessian

    @jax.jit
    def fit(y, factor):
        def guess(*arguments):
            hessian = exact(*arguments)
            return hessian._replace(_diagonal=factor * hessian.diagonal())

        monkeypatch.setattr(_certificate, "exact_hessian", guess)
        objective, point = jp.solvers.Objective.start(
            jp.Problem(dual_of_total_variation, Box(-1, 1), args=(y,)), jnp.full((2, 4, 4), 0.1)
        )
        return _certificate.seems_optimal(
            objective, point, objective.level(point), 1e-6, point, False
        )

    y = np.random.default_rng(0).normal(size=(4, 4))
    assert not any(fit(y, 10.0**power) for power in range(-30, 61, 3))


class SumsToOne(Penalty):
    def __call__(self, x):
        return 0

    def prox(self, x, step=1.0):
        return x - (x.sum() - 1) / x.size


@pytest.mark.parametrize("solver", [None, jp.solvers.LHAC(), jp.solvers.SpaRSA()])
def test_a_projection_whose_value_is_zero(solver):
    X, y = sample(30, 6)
    v = cp.Variable(6)
    solve(mean_loss("Squared", X @ v, y / 100), [cp.sum(v) == 1])
    solution = jp.minimize(jp.losses.Squared(X, y / 100), SumsToOne(), np.zeros(6), solver=solver)
    assert solution.converged
    assert_allclose(solution.x, v.value, atol=1e-4)


@jax.jit
def bounded_huber(X, y, sample_weight, delta, strength, weights, lower, upper):
    loss = jp.losses.Huber(X, y, delta=delta, sample_weight=sample_weight)
    return jp.minimize(loss, Bounded(L1(strength, weights), lower, upper))


def heavy_rows(seed):
    """A problem in which two rows set the curvature, and leave directions without any."""
    rng, n, p = np.random.default_rng(seed), 20, 30
    X = rng.normal(size=(n, p)) + rng.choice([0, 0, 1]) * rng.normal(size=(n, 1))
    unit = 10 ** rng.uniform(-1, 2.5)
    y = X @ (rng.normal(size=p) * (rng.random(p) < 0.6))
    y = unit * (y + 10 ** rng.uniform(-2, 0) * rng.normal(size=n))
    bound, unbounded = unit * 10 ** rng.uniform(-1, 1.5), rng.choice([0, 0.5, 1])
    X = X * 10 ** (rng.choice([0, 1]) * rng.uniform(-1, 1, p)) + rng.choice([0, 0, 5])
    strength = 10 ** rng.uniform(-5, 0)
    lower = np.where(rng.random(p) < unbounded, -np.inf, -bound * rng.choice([0, 1, 1]))
    upper = np.where(rng.random(p) < unbounded, np.inf, bound)
    delta, weights = rng.choice([1, unit, unit / 100]), rng.random(p) > rng.choice([0, 0.2])
    rows = np.where(np.arange(n) < 2, 1000, 1)
    return [np.float32(a) for a in (X, y, rows, delta, strength, weights, lower, upper)]


def test_a_few_heavy_rows_do_not_end_a_solve_early(each_form):
    converged = 0
    for seed in range(1300, 1330):
        solution = bounded_huber(*heavy_rows(seed))
        if not solution.converged:
            continue
        X, y, rows, delta, strength, weights, lower, upper = map(np.float64, heavy_rows(seed))
        v = cp.Variable(X.shape[1], value=np.asarray(solution.x, float))
        objective = mean_loss("Huber", X @ v, y, rows, delta) + strength * weights @ cp.abs(v)
        reached, low, high = objective.value, np.isfinite(lower), np.isfinite(upper)
        optimum = solve(objective, [v[low] >= lower[low], v[high] <= upper[high]])
        assert reached <= optimum * (1 + PROMISE[np.float32]) + 1e-9, seed
        converged += 1
    assert converged >= 10
