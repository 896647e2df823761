"""A user's own loop over `solver.step` is an ordinary JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.linalg import shard_rows
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import L1, GroupL2, L1Ball, TreeNorm
from jaxprox.solvers import FISTA, LHAC, FaRSA, FrankWolfe, ProxNewton
from tests.reference import SOLVERS, TOOLKIT, each_solver, lasso_optimum, name_of, sample

X, Y = sample(40, 12, kind="Logistic")
RNG = np.random.default_rng(1)
SHIFT, SCORE = RNG.normal(size=X.shape), RNG.normal(size=12)


def iterates(solver, problem, length, x0=None):
    def advance(state, _):
        new = solver.step(problem, state)
        return new, new.x

    return jax.lax.scan(advance, solver.init(problem, x0), length=length)[1]


def difference(function, *args, h=1e-6):
    return (function(h, *args) - function(-h, *args)) / (2 * h)


def check_every_stage(solver, penalty_at):
    """Along a move of the data and the strength, early on and long after convergence."""

    @jax.jit
    def score(t, step):
        problem = jp.Problem(Logistic(X + t * SHIFT, Y, fit_intercept=True), penalty_at(1 + t))
        return iterates(solver, problem, 400)[step] @ SCORE

    gradient = jax.jit(jax.grad(score))
    for step in (0, 1, 4, 399):
        assert_allclose(
            gradient(0.0, step), difference(score, step), rtol=5e-3 if step < 9 else 1e-5
        )


@pytest.mark.parametrize(
    "solver",
    [
        FISTA(),
        FaRSA(),
        *(
            pytest.param(s, marks=pytest.mark.slow)
            for s in (ProxNewton(), LHAC(), *TOOLKIT, FrankWolfe())
        ),
    ],
    ids=name_of,
)
def test_gradients_match_finite_differences(solver):
    is_ball = isinstance(solver, FrankWolfe)
    check_every_stage(solver, lambda t: L1Ball(2 * t) if is_ball else L1(0.03 * t))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "make"),
    [
        (FaRSA(), lambda t: GroupL2(0.08 * t, np.arange(12) // 3)),
        (LHAC(), lambda t: GroupL2(0.08 * t, np.arange(12) // 3)),
        (FISTA(), lambda t: TreeNorm(0.02 * t, (np.arange(12) - 1) // 2)),
    ],
    ids=["FaRSA-groups", "LHAC-groups", "FISTA-tree"],
)
def test_gradients_under_other_penalties(solver, make):
    check_every_stage(solver, make)


@pytest.mark.parametrize(
    "solver", [LHAC(), pytest.param(ProxNewton(), marks=pytest.mark.slow)], ids=name_of
)
def test_an_inexact_inner_solve_has_the_derivative_of_its_own_value(solver):
    X, y = sample(60, 400, kind="Logistic")

    @jax.jit
    def early(t):
        return iterates(solver, jp.Problem(Logistic(X, y), L1(0.03 + t)), 4)[:, :12] @ SCORE

    assert_allclose(jax.jacfwd(early)(0.0), difference(early, h=1e-7), rtol=1e-4)


@each_solver
@pytest.mark.sampled(2)
def test_both_modes_reach_the_derivative_of_a_lasso_in_float32(solver):
    X, y = (a.astype(np.float32) for a in sample(40, 12))

    def fit(strength):
        return iterates(solver, jp.Problem(Squared(X, y), L1(strength)), 150)[-1]

    x, forward = jax.jit(lambda s: jax.jvp(fit, (s,), (jnp.ones_like(s),)))(np.float32(0.1))
    kept, expected = np.asarray(x != 0), np.zeros(12)
    expected[kept] = -np.linalg.solve(X[:, kept].T @ X[:, kept] / 40, np.sign(x[kept]))
    assert forward.dtype == np.float32 and not kept.all()
    assert_allclose(forward, expected, atol=2e-3)
    reverse = jax.jit(jax.grad(lambda s: fit(s).sum()))(np.float32(0.1))
    assert_allclose(reverse, expected.sum(), atol=5e-3)


def test_a_learned_fista_has_the_gradients_of_the_textbook():
    X, y = sample(20, 30)
    bounds = np.linalg.norm(X, 2) ** 2 / 20 * np.linspace(2, 1, 6)

    def ours(bounds, strength, y):
        problem = jp.Problem(Squared(X, y), L1(strength))

        def layer(state, bound):
            return FISTA(lipschitz=bound, restart=False).step(problem, state), None

        return jax.lax.scan(layer, FISTA(lipschitz=bounds[0]).init(problem), bounds)[0].x.sum()

    def textbook(bounds, strength, y):
        x, ahead, t = jnp.zeros(30), jnp.zeros(30), 1.0
        for bound in bounds:
            new = jp.prox.l1(ahead - (X @ ahead - y) @ X / 20 / bound, strength / bound)
            t, before = (1 + (1 + 4 * t**2) ** 0.5) / 2, t
            x, ahead = new, new + (before - 1) / t * (new - x)
        return x.sum()

    found, expected = (jax.jit(jax.grad(f, (0, 1, 2)))(bounds, 0.1, y) for f in (ours, textbook))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, expected)


@each_solver
def test_a_loop_inside_shard_map(solver):
    mesh, strengths = jax.make_mesh((4,), ("grid",)), np.array([0.01, 0.02, 0.04, 0.08])

    def fit(strength):
        return iterates(
            solver, jp.Problem(Logistic(X, Y, fit_intercept=True), L1(strength[0])), 200
        )[-1:]

    with jax.set_mesh(mesh):
        found = jax.jit(jax.shard_map(fit, out_specs=P("grid")))(
            jax.device_put(strengths, P("grid"))
        )
    expected = jp.path(Logistic(X, Y, fit_intercept=True), L1(1.0), strengths, tol=1e-12).x
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
@pytest.mark.sampled(2)
def test_a_loop_on_explicit_axes(solver):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Explicit,))

    def fit(X, y):
        return iterates(solver, jp.Problem(Logistic(X, y, fit_intercept=True), L1(0.02)), 200)[-1]

    with jax.set_mesh(mesh):
        found = jax.jit(fit)(shard_rows(X, mesh), shard_rows(Y, mesh))
    expected = jp.minimize(Logistic(X, Y, fit_intercept=True), L1(0.02), tol=1e-12).x
    assert_allclose(found, expected, atol=1e-5)


def test_a_gradient_inside_shard_map():
    def score(strength):
        return iterates(FISTA(), jp.Problem(Logistic(X, Y), L1(strength[0])), 8)[-1] @ SCORE

    strengths = np.array([0.01, 0.02, 0.04, 0.08])
    with jax.set_mesh(jax.make_mesh((4,), ("grid",))):
        mapped = jax.shard_map(jax.grad(score), out_specs=P("grid"))
        found = jax.jit(mapped)(jax.device_put(strengths, P("grid")))
    assert_allclose(found, jax.jit(jax.vmap(jax.grad(score)))(strengths[:, None])[:, 0], rtol=1e-9)


def test_a_subclass_that_wraps_the_step_is_obeyed():
    class Twice(FISTA):
        def step(self, problem, state):
            return super().step(problem, super().step(problem, state))

    loss, options = Logistic(X, Y, fit_intercept=True), {"derivative": "inexact", "max_steps": 3}
    found = jp.minimize(loss, L1(0.02), solver=Twice(), **options)
    assert_allclose(found.x, iterates(FISTA(), jp.Problem(loss, L1(0.02)), 6)[-1], atol=1e-12)


def test_a_loop_can_stop_by_the_gap():
    X, y = sample(30, 8)
    problem, solver = jp.Problem(jp.losses.Squared(X, y), L1(0.1)), jp.solvers.FISTA()
    optimum, first = lasso_optimum(X, y, 0.1), solver.init(problem)
    x = jax.lax.while_loop(
        lambda at: problem.gap(at.x) > 1e-8, lambda at: solver.step(problem, at), first
    ).x
    assert problem(x) - optimum < 1e-8 and problem.gap(first.x) >= problem(first.x) - optimum > 0.1
    np.testing.assert_allclose(problem.optimality(first.x), abs(X.T @ y).max() / 30 - 0.1)


@pytest.mark.parametrize("solver", [*SOLVERS, jp.solvers.PrimalDual()], ids=name_of)
def test_steps_follow_new_data(solver):
    problems = [jp.Problem(jp.losses.Squared(*sample(30, 8, seed)), L1(0.1)) for seed in (0, 1)]
    state = solver.init(problems[0])
    for problem, steps in zip(problems, (3, 150), strict=True):
        for _ in range(steps):
            state = solver.step(problem, state)
    np.testing.assert_allclose(problem(state.x), lasso_optimum(*sample(30, 8, 1), 0.1), 1e-8)


def test_steps_on_the_same_data_keep_their_memory():
    problem, solver = jp.Problem(jp.losses.Squared(*sample(30, 8, 0)), L1(0.1)), jp.solvers.FISTA()
    watched = solver.init(problem)
    blind = watched._replace(fingerprint=None)
    for _ in range(6):
        watched, blind = solver.step(problem, watched), solver.step(problem, blind)
    np.testing.assert_allclose(watched.x, blind.x, 1e-12)
