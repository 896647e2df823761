"""Derivatives of solutions, against finite differences and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.losses import Logistic, Multinomial, Squared
from jaxprox.penalties import L1, GroupL2, TreeNorm
from tests.reference import VECTOR_PENALTIES, each_setting, penalty_pair, sample

PARENTS = [-1, 0, 0, 1, 1, 2, 2, 6]


def check_derivatives(solve, inputs, rtol=2e-5, step=1e-5):
    """Both modes along a random direction, for a random function of `x` and `value`."""
    rng = np.random.default_rng(0)
    inputs = jax.tree.map(lambda a: np.asarray(a, float), inputs)
    direction = jax.tree.map(lambda a: a * rng.normal(size=a.shape), inputs)

    def outcome(inputs):
        solution = solve(*inputs)
        x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(solution.x)])
        return jnp.cos(x + np.arange(x.size)).real.sum() + 3 * solution.value.sum()

    @jax.jit
    def both_modes(inputs):
        value, linear = jax.linearize(outcome, inputs)
        (gradient,) = jax.linear_transpose(linear, inputs)(jnp.ones_like(value))
        return value, linear(direction), tree_dot(gradient, direction)

    def moved(length):
        return both_modes(jax.tree.map(lambda a, d: a + length * d, inputs, direction))[0]

    expected = (moved(step) - moved(-step)) / (2 * step)
    assert abs(expected) > 1e-3
    assert_allclose(both_modes(inputs)[1:], [expected] * 2, rtol=rtol)


def tree_dot(one, other):
    return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, one, other)))


@each_setting
@pytest.mark.sampled(2)
def test_off_the_support_the_derivative_is_zero(container, solver, dtype):
    def fit(strength):
        loss = Squared(container(np.array([[1, 0.5]], dtype)), [3])
        return jp.minimize(loss, L1(strength), solver=solver).x

    jacobians = jax.jit(lambda s: (jax.jacfwd(fit)(s), jax.jacrev(fit)(s)))(dtype(1))
    for jacobian in jacobians:
        assert jacobian.dtype == dtype and jacobian[1] == 0
        assert_allclose(jacobian[0], -1, rtol=1e-5)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("kind", ["l1", "group", "tree"])
@pytest.mark.sampled(2)
def test_every_input(kind, sparse):
    p = 8 if kind == "tree" else 140
    X, y = sample(40, p, kind="Logistic")
    pattern = BCOO.fromdense(X)

    def solve(X, sample_weight, strength, weights):
        X = BCOO((X, pattern.indices), shape=pattern.shape) if sparse else X
        penalty = {
            "l1": lambda: L1(strength, weights),
            "group": lambda: GroupL2(strength, np.arange(p) // 2, weights[::2]),
            "tree": lambda: TreeNorm(strength, PARENTS, weights),
        }[kind]()
        loss = Logistic(X, y, sample_weight=sample_weight, fit_intercept=True)
        return jp.minimize(loss, penalty, tol=1e-13)

    inputs = pattern.data if sparse else X, np.linspace(1, 2, 40), 0.04, np.linspace(0.5, 2, p)
    check_derivatives(solve, inputs)


@pytest.mark.parametrize(
    "kind",
    ["WeightedL1", "NonnegativeL1", "ElasticNet", "SparseGroup", "Box", "GroupLinf", "Simplex",
     "L1Ball", "L2Ball", "Nuclear"],
)  # fmt: skip
def test_every_penalty(kind):
    X, y = sample(30, 8)
    y = np.c_[y, y[::-1], X[:, 0]] if kind == "Nuclear" else y
    variable = cp.Variable((8, *y.shape[1:]))
    penalty = penalty_pair(kind, variable, np.random.default_rng(0), strength=0.15)[0]

    def solve(y, scale):
        def scaled(leaf):
            return jnp.where(np.isinf(leaf), leaf, scale * np.nan_to_num(leaf, posinf=0))

        names = [
            n for n in ("strength", "lower", "upper", "total", "radius") if hasattr(penalty, n)
        ]
        moved = penalty._replace(**{name: scaled(getattr(penalty, name)) for name in names})
        return jp.minimize(Squared(X, y), moved, tol=1e-14)

    check_derivatives(solve, (y, 1.0), rtol=2e-4, step=1e-4)


def test_several_classes():
    X, y = sample(40, 5)
    classes = np.digitize(y, [-0.7, 0.7])

    def solve(X, strength):
        loss = Multinomial(X, classes, fit_intercept=True)
        return jp.minimize(loss, GroupL2(strength, None), tol=1e-14)

    check_derivatives(solve, (X, 0.05), rtol=1e-4)


def test_args_closures_and_pytrees():
    X, y = sample(30, 8)

    def solve(X, y, strength):
        def loss(x, X):
            return jnp.mean(jnp.logaddexp(0, X @ x["w"] + x["b"] - y) * 2 - X @ x["w"] - x["b"])

        penalty, x0 = {"w": L1(strength), "b": None}, {"w": np.zeros(8), "b": 0.0}
        return jp.minimize(loss, penalty, x0, args=(X,), tol=1e-14)

    check_derivatives(solve, (X, y, 0.05), rtol=1e-4)


def test_complex_data():
    X = np.random.default_rng(0).normal(size=(15, 6, 2)) @ [1, 1j]

    def solve(y, strength):
        return jp.minimize(Squared(X, y @ np.array([1, 1j])), L1(strength), tol=1e-14)

    check_derivatives(solve, (np.random.default_rng(1).normal(size=(15, 2)), 0.3), rtol=1e-4)


def test_a_path():
    X, y = sample(30, 8)

    def solve(y, strengths):
        return jp.path(Squared(X, y, fit_intercept=True), L1(1.0), strengths, tol=1e-13)

    check_derivatives(solve, (y, np.array([0.05, 0.3, 0.1])))


@pytest.mark.parametrize("kind", ["l1", "group", "tree"])
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_batched_and_second_derivatives(kind):
    X, y = sample(40, 8, kind="Logistic")
    loss = Logistic(scipy.sparse.csr_array(X), y, fit_intercept=True)

    def score(strength):
        penalty = {
            "l1": L1(strength),
            "group": GroupL2(strength, np.arange(8) // 2),
            "tree": TreeNorm(strength, PARENTS),
        }[kind]
        solution = jp.minimize(loss, penalty, tol=1e-14)
        return jnp.sin(solution.x).sum() + loss.intercept(solution.x) + solution.value

    def derivatives(strength):
        return jax.jvp(jax.value_and_grad(score), (strength,), (1.0,))

    step = 3e-5  # a gap of 1e-14 leaves x an error of up to 1e-7, which this divides
    (values, reverse), (forward, second) = jax.jit(jax.vmap(derivatives))(
        0.03 + step * np.arange(-1.0, 2)
    )
    assert np.isfinite([values, reverse]).all()
    assert_allclose([forward[1], reverse[1]], (values[2] - values[0]) / (2 * step), rtol=1e-5)
    assert_allclose(second[1], (reverse[2] - reverse[0]) / (2 * step), rtol=1e-3)


@pytest.mark.parametrize("kind", ["l1", "tree"])
def test_a_singular_system_gives_nan(kind):
    def fit(weights):
        penalty = L1(0.1, weights) if kind == "l1" else TreeNorm(0.1, [-1, -1], weights)
        return jp.minimize(Squared([[1.0, 1.0]], [3.0]), penalty, np.array([1.45, 1.45])).x

    jacobians = jax.jit(lambda w: (jax.jacfwd(fit)(w), jax.jacrev(fit)(w)))(np.ones(2))
    assert np.isnan(jacobians).all()


def test_an_unfinished_solve_gives_nan_and_memory_ignores_the_steps():
    X, y = sample(30, 8)

    def gradient(max_steps):
        def score(strength):
            solver = jp.solvers.FISTA()
            return jp.minimize(Squared(X, y), L1(strength), solver=solver, max_steps=max_steps).x[0]

        program = jax.jit(jax.grad(score)).lower(0.05).compile()
        return program(0.05), program.memory_analysis().temp_size_in_bytes

    (early, few), (late, many) = gradient(1), gradient(10**6)
    assert np.isnan(early) and np.isfinite(late) and many < 2 * few


def test_matrix_completion_although_the_loss_ignores_most_entries():
    rng = np.random.default_rng(0)
    truth, seen = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 7)), rng.random((6, 7)) < 0.6

    def complete(values, strength):
        def misfit(x):
            return jnp.sum((x - values)[seen] ** 2) / 2

        return jp.minimize(misfit, jp.penalties.Nuclear(strength), 0 * truth, tol=1e-12)

    check_derivatives(complete, (truth, 0.5), rtol=1e-3, step=1e-3)


def test_second_derivatives_on_a_ball():
    def value(radius):
        return jp.minimize(Squared(np.eye(2), [1.0, 2]), jp.penalties.L2Ball(radius)).value

    assert_allclose(jax.jit(jax.hessian(value))(0.5), 0.5, rtol=1e-5)


CURVED = [*VECTOR_PENALTIES, "TotalVariation", "Nuclear", "MCP", "SCAD", "Custom"]


@pytest.mark.parametrize("kind", CURVED)
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_second_derivatives_of_every_penalty(kind):
    X, y = sample(30, 8)
    y = np.c_[y, y[::-1], X[:, 0], X[:, 1] / 9] if kind == "Nuclear" else y
    rng, strength = np.random.default_rng(0), 0.3 if kind == "Nuclear" else 0.1
    if kind in ("MCP", "SCAD"):
        penalty = getattr(jp.penalties, kind)(strength, 12.0)
    else:
        penalty = penalty_pair(kind, cp.Variable((8, *y.shape[1:])), rng, strength)[0]
    shift, tilt = rng.normal(size=y.shape), rng.normal(size=X.shape) / 3

    def outcomes(a):
        def moved(path, leaf):
            if "ratio" in jax.tree_util.keystr(path) or np.asarray(leaf).dtype.kind != "f":
                return leaf
            return leaf + a * np.where(np.isinf(leaf), 0, leaf)

        loss = Squared(X + a * tilt, y + a * shift)
        solution = jp.minimize(loss, jax.tree.map_with_path(moved, penalty), tol=1e-15)
        return jnp.stack([jnp.sin(solution.x + 1).sum(), solution.value])

    @jax.jit
    def derivatives(a):
        return jax.jvp(lambda a: (outcomes(a), jax.jacrev(outcomes)(a)), (a,), (1.0,))

    step = 1e-3
    below, (at, (_, second)), above = (derivatives(a) for a in (-step, 0.0, step))
    first, curvature = (np.subtract(above[0], below[0])) / (2 * step)
    assert_allclose(at[1], first, rtol=1e-3, equal_nan=False)
    assert_allclose(second, curvature, rtol=2e-3, equal_nan=False)
