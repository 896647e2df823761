"""A linear loss that a user defines by `row_losses` alone."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox.penalties import L1
from tests.closeness import assert_allclose
from tests.reference import SOLVERS, each_container, lasso_optimum, name_of, sample, solve

X, y = sample(40, 12)
WEIGHTS = np.linspace(0, 2, 40)


class Expectile(jp.losses.LinearLoss):
    level: float
    constant: float = 0.0

    def row_losses(self, z):
        squares = (self.y - z) ** 2
        return jnp.where(self.y > z, self.level, 1 - self.level) * squares + self.constant


def optimum(level, strength):
    v = cp.Variable(12)
    r = y + 100 - X @ v - cp.Variable()
    terms = level * cp.square(cp.pos(r)) + (1 - level) * cp.square(cp.neg(r))
    return solve(WEIGHTS @ terms / WEIGHTS.sum() + strength * cp.norm1(v))


def expectile(level, X=X, **fields):
    return Expectile(X, y + 100, level=level, sample_weight=WEIGHTS, fit_intercept=True, **fields)


@pytest.mark.parametrize(
    "solver", [None, *SOLVERS[1:], jp.solvers.CoordinateDescent()], ids=name_of
)
def test_it_is_solved(solver):
    solution = jp.minimize(expectile(0.8), L1(0.05), solver=solver)
    assert solution.converged and np.isnan(solution.gap)
    assert_allclose(solution.value, optimum(0.8, 0.05), rtol=1e-6)


@each_container
def test_a_constant_in_it_does_not_loosen_the_tolerance(container):
    solution = jp.minimize(expectile(0.8, container(X), constant=1e5), L1(0.05))
    assert_allclose(solution.value - 1e5, optimum(0.8, 0.05), rtol=1e-6)


def test_paths_and_derivatives_in_its_fields():
    fits = jp.cross_validate(expectile(0.8), L1(1.0), num_strengths=4, folds=2).path
    assert not fits.x[0].any() and fits.x[1].any()
    assert_allclose(fits.value[2], optimum(0.8, float(fits.strengths[2])), rtol=1e-6)
    slope = jax.grad(lambda level: jp.minimize(expectile(level), L1(0.05)).value)(0.8)
    assert_allclose(slope, (optimum(0.801, 0.05) - optimum(0.799, 0.05)) / 0.002, rtol=1e-3)


def test_it_is_pickled_with_its_fields():
    loss = expectile(0.7)
    assert pickle.loads(pickle.dumps(loss))(np.ones(12)) == loss(np.ones(12))


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="needs the keyword argument level"):
        Expectile(X, y)
    with pytest.raises(TypeError, match="must define row_losses"):
        jp.minimize(jp.losses.LinearLoss(X, y))
    with pytest.raises(TypeError, match="Subclass LinearLoss instead"):

        class Quartic(jp.losses.Squared):
            def row_losses(self, z):
                return (z - self.y) ** 4

    class Mixin:
        def row_losses(self, z):
            return (z - self.y) ** 4

    with pytest.raises(TypeError, match="Subclass LinearLoss instead"):

        class Mixed(Mixin, jp.losses.Squared):
            pass


class Ridged(jp.losses.Squared):
    def __call__(self, x):
        return super().__call__(x) + jnp.sum(x**2) / 2


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_value_that_a_subclass_overrides_is_what_is_solved(transform, each_form):
    v = cp.Variable(12)
    squares = cp.sum_squares(y - X @ v - cp.Variable()) / 80
    expected = solve(squares + cp.sum_squares(v) / 2 + 0.05 * cp.norm1(v))
    fit = transform(jp.minimize)(Ridged(X, y, fit_intercept=True), L1(0.05))
    assert fit.converged and np.isnan(fit.gap)
    assert_allclose(fit.value, expected, 1e-6)


def test_products_that_a_subclass_overrides_are_what_is_solved():
    class Doubled(jp.linalg.SparseMatrix):
        def matvec(self, x):
            return 2 * super().matvec(x)

        def rmatvec(self, r):
            return 2 * super().rmatvec(r)

    fit = jp.minimize(jp.losses.Squared(Doubled(scipy.sparse.csr_array(X)), y), L1(0.05))
    assert_allclose(fit.value, lasso_optimum(2 * X, y, 0.05), 1e-6)
