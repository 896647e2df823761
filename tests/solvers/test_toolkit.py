"""The contract of `test_contract.py`, for the solvers that a user reaches for less often."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.losses import Huber, Poisson, Squared
from jaxprox.penalties import L1, MCP, Box, GroupL2, L1Ball, Nuclear, Simplex
from jaxprox.solvers import (
    FISTA,
    OBA,
    OWLQN,
    Continuation,
    CoordinateDescent,
    FrankWolfe,
    HeavyBall,
    InteriorPoint,
    NonlinearCG,
    ShrinkNewton,
    SpaRSA,
)
from tests.contract import check, honest_solves, problem
from tests.reference import SOLVERS, TOOLKIT, mean_loss, name_of, sample, solve

ELASTIC = "Logistic", "sparse", (40, 300), (), "ElasticNet", True
BOX = "Squared", "operator", (40, 12), (), "Box", False
CLASSES = "Multinomial", "sparse", (60, 12), (3,), "L1", True
WEIGHTED = "Poisson", "sparse", (60, 12), (), "WeightedL1", True
BOUNDED = "Huber", "dense", (40, 12), (), "Bounded", False
GROUPS = "Huber", "sparse", (40, 150), (), "SparseGroup", True
ROWS = "Squared", "dense", (40, 12), (3,), "RowL2", True
TREE = "Logistic", "dense", (60, 12), (), "TreeNorm", True
SIMPLEX = "Squared", "dense", (40, 12), (), "Simplex", False
BALL = "SquaredHinge", "operator", (40, 12), (), "L1Ball", True

# Every option once. A solver's cases take the two precisions in turn.
CASES = [
    (SpaRSA(rule="long"), TREE),
    (SpaRSA(rule="alternate", memory=1), WEIGHTED),
    (HeavyBall(), GROUPS),
    (HeavyBall(), SIMPLEX),
    (FISTA(strong_convexity=0.05, restart=False), BOX),
    (Continuation(FISTA(), factor=0.2), TREE),
    (NonlinearCG(), BOUNDED),
    (NonlinearCG(formula="fletcher-reeves"), ELASTIC),
    (OWLQN(), WEIGHTED),
    (OWLQN(memory=3), BOX),
    (OBA(), ELASTIC),
    (OBA(), BOUNDED),
    (ShrinkNewton(subsample=0.5), GROUPS),
    (ShrinkNewton(subsample=0.5, key=jax.random.key(1)), ROWS),
    (InteriorPoint(), BOUNDED),
    (InteriorPoint(), CLASSES),
    (CoordinateDescent(order="cyclic", curvature="bound"), CLASSES),
    (CoordinateDescent(order="lipschitz", key=jax.random.key(1)), ROWS),
    (CoordinateDescent(accelerate=True), GROUPS),
    (CoordinateDescent(accelerate=True), WEIGHTED),
    (FrankWolfe(), SIMPLEX),
    (FrankWolfe(), BALL),
]


@pytest.mark.parametrize(
    ("solver", "case", "dtype"),
    [
        pytest.param(solver, case, (np.float64, np.float32)[k % 2], id=f"{name_of(solver)}-{k}")
        for k, (solver, case) in enumerate(CASES)
    ],
)
def test_optima_and_early_gaps(solver, case, dtype):
    make_loss, penalty, optimum = problem(*case)
    check(make_loss(dtype), penalty, optimum, solver, dtype)


@pytest.mark.parametrize("solver", [*TOOLKIT, FrankWolfe()], ids=name_of)
def test_one_program_under_jit_vmap_and_grad(solver):
    """With a bad member, one that starts at its optimum, and the closed form of the derivative."""
    X, y = sample(30, 6)
    constrained = isinstance(solver, FrankWolfe)

    def fit(level, y):
        penalty = L1Ball(level) if constrained else L1(level)
        solution = jp.minimize(Squared(X, y), penalty, solver=solver, tol=1e-11)
        return solution.x.sum(), solution

    levels, targets = np.array([0.2, 0.2, -1, 0.2]), np.array([y, y * np.nan, y, 0 * y])
    slopes, fits = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(levels, targets)
    assert fits.status.tolist() == [0, jp.Status.INVALID_INPUT, jp.Status.INVALID_INPUT, 0]
    assert fits.num_steps[1:].tolist() == [0, 0, 0]

    v = cp.Variable(6)
    loss = mean_loss("Squared", X @ v, y)
    solve(loss, [cp.norm1(v) <= 0.2]) if constrained else solve(loss + 0.2 * cp.norm1(v))
    support = abs(v.value) > 1e-6
    assert_allclose(fits.x[0], v.value, atol=1e-6)
    assert (support == (fits.x[0] != 0)).all() and not support.all()
    signs = np.sign(v.value[support])
    response = np.linalg.solve(X[:, support].T @ X[:, support] / 30, signs)
    assert_allclose(slopes[0], response.sum() / (signs @ response if constrained else -1), 1e-6)


# Of 60. Those that take one step size for all coordinates give up on the badly scaled ones.
FEWEST = {
    "SpaRSA": 21, "HeavyBall": 21, "Continuation": 21, "NonlinearCG": 39, "OWLQN": 44,
    "CoordinateDescent": 44, "InteriorPoint": 55, "OBA": 56, "ShrinkNewton": 56,
}  # fmt: skip


@pytest.mark.parametrize("solver", TOOLKIT, ids=name_of)
def test_no_false_promise_on_hard_data_in_float32(solver):
    @jax.jit
    def fit(X, y, weights):
        return jp.minimize(Squared(X, y), L1(1.0, weights), solver=solver, max_steps=3000)

    assert honest_solves(fit, np.float32, lambda seed: 3 * (seed % 2)) >= FEWEST[name_of(solver)]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS + TOOLKIT, ids=name_of)
def test_a_path_from_where_the_loss_has_no_curvature(solver):
    X, y = sample(30, 6)
    strengths = [0.1, 0.01]
    fits = jp.path(Huber(X, 100 * y + 1000, delta=0.5), L1(1.0), strengths, solver=solver)
    for strength, value in zip(strengths, fits.value, strict=True):
        v = cp.Variable(6)
        optimum = solve(
            mean_loss("Huber", X @ v, 100 * y + 1000, delta=0.5) + strength * cp.norm1(v)
        )
        assert_allclose(value, optimum, rtol=1e-6)


def iterates(solver, task, number, x0=None):
    def advance(state, _):
        return solver.step(task, state), state.x

    return np.array(
        jax.jit(lambda: jax.lax.scan(advance, solver.init(task, x0), length=number))()[1]
    )


KAPPA = 400
EIGENVALUES = np.linspace(1, KAPPA, 300)
QUADRATIC = jp.Problem(lambda x: jnp.sum(EIGENVALUES * x**2) / 2)
STEPS = np.arange(300)


def test_the_heavy_ball_has_the_rate_that_wright_states():
    solver = HeavyBall(strong_convexity=1, lipschitz=KAPPA)
    errors = np.linalg.norm(iterates(solver, QUADRATIC, 300, np.ones(300)), axis=1)
    # The extreme eigenvalues give double roots, hence the factor k.
    rate = (errors[299] / 299 / (errors[99] / 99)) ** (1 / 200)
    assert_allclose(1 - rate, 2 / (KAPPA**0.5 + 1), rtol=0.01)


def test_nesterovs_scheme_has_the_rate_that_wright_states():
    def values(**options):
        solver = FISTA(lipschitz=KAPPA, restart=False, **options)
        return iterates(solver, QUADRATIC, 300, np.ones(300)) ** 2 @ EIGENVALUES / 2

    bound = 2 * EIGENVALUES.sum() / 2 * (1 - KAPPA**-0.5) ** STEPS
    assert (values(strong_convexity=1) <= bound).all()
    assert not (values(accelerate=False) <= bound).all()


@pytest.mark.parametrize("formula", ["polak-ribiere", "fletcher-reeves"])
def test_conjugate_gradients_have_the_rate_that_wright_states(formula):
    found = iterates(NonlinearCG(formula=formula), QUADRATIC, 120, np.ones(300))
    errors = np.sqrt(found**2 @ EIGENVALUES)
    assert (errors <= 2 * errors[0] * (1 - 2 / (KAPPA**0.5 + 1)) ** STEPS[:120]).all()
    A = scipy.sparse.diags_array(EIGENVALUES)
    linear = scipy.sparse.linalg.cg(A, np.zeros(300) + EIGENVALUES, maxiter=20, rtol=0)[0]
    assert_allclose(1 - found[20], linear, atol=1e-9)


def test_barzilai_borwein_rises_but_never_above_its_last_ten_values():
    values = iterates(SpaRSA(rule="long"), QUADRATIC, 100, np.ones(300)) ** 2 @ EIGENVALUES
    assert (np.diff(values) > 0).any()
    assert all(values[k] <= values[max(k - 10, 0) : k].max() for k in range(1, 100))


def test_a_cyclic_sweep_is_tangs_cd1():
    X, y = sample(20, 5, kind="Logistic")
    signs, x = 2 * y - 1, np.zeros(5)
    for j in [*range(5)] * 2:
        slope, bound = -X[:, j] @ (signs / (1 + np.exp(signs * (X @ x)))), X[:, j] @ X[:, j] / 4
        pulled = x[j] - slope / bound
        x[j] = np.sign(pulled) * max(abs(pulled) - 20 * 0.05 / bound, 0)
    task = jp.Problem(jp.losses.Logistic(X, y), L1(0.05))
    assert_allclose(iterates(CoordinateDescent(order="cyclic", curvature="bound"), task, 3)[2], x)


def test_draws_follow_the_lipschitz_constants():
    sizes = np.repeat([1.0, 3.0], 500)
    task = jp.Problem(Squared(scipy.sparse.diags_array(sizes), np.ones(1000)))
    visited = iterates(CoordinateDescent(order="lipschitz"), task, 2)[1] != 0
    assert_allclose(visited.reshape(2, -1).mean(axis=1), 1 - np.exp([-0.2, -1.8]), atol=0.05)


def test_acceleration_helps_coordinate_descent_on_collinear_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 20)) + 10 * rng.normal(size=(40, 1))
    task = jp.Problem(Squared(X, X @ rng.normal(size=20)))
    plain, fast = (iterates(CoordinateDescent(accelerate=a), task, 400)[-1] for a in (False, True))
    assert task(fast) < task(plain) / 100


def test_continuation_spares_steps_at_a_weak_penalty():
    X = sample(40, 200)[0]
    task = jp.Problem(Squared(X, X[:, :3].sum(axis=1)), L1(1e-4))
    plain, led = (iterates(solver, task, 150)[-1] for solver in (SpaRSA(), Continuation()))
    assert np.flatnonzero(led).tolist() == [0, 1, 2] and np.count_nonzero(plain) > 100


def test_away_steps_drop_vertices_that_frank_wolfe_only_dilutes():
    task = jp.Problem(Squared(np.eye(4), [0.6, 0.5, 0, 0]), Simplex())
    plain, away = (iterates(FrankWolfe(away=a), task, 30)[-1] for a in (False, True))
    assert_allclose(away, [0.55, 0.45, 0, 0], atol=1e-12)
    assert (away[2:] == 0).all() and (plain[2:] > 0).all() and np.isclose(plain.sum(), 1)


OPERATOR = Squared(jp.linalg.LinearOperator(jnp.cumsum, (2, 2)), [1.0, 2.0])
DENSE = Squared(np.eye(2), np.eye(2))


@pytest.mark.parametrize(
    ("solver", "loss", "penalty", "message"),
    [
        (OWLQN(), DENSE, GroupL2(1.0, None), "sum over real entries"),
        (OBA(), Squared([[1j]], [1.0]), L1(1.0), "sum over real entries"),
        (NonlinearCG(), DENSE, Simplex(), "sum over real entries"),
        (InteriorPoint(), DENSE, MCP(1.0), "convex"),
        (ShrinkNewton(), DENSE, Nuclear(1.0), "separable"),
        (ShrinkNewton(subsample=0.5), OPERATOR, None, "dense or sparse"),
        (CoordinateDescent(), Squared([[1j]], [1.0]), None, "real linear model"),
        (CoordinateDescent(curvature="bound"), Poisson([[1.0]], [1]), None, "bounded curvature"),
        (FrankWolfe(), DENSE, L1(1.0), "L1Ball or a Simplex"),
        (Continuation(), DENSE, Box(0, 1), "vanishes"),
    ],
    ids=name_of,
)
def test_an_unsuitable_pair_names_a_solver_that_works(solver, loss, penalty, message):
    with pytest.raises(TypeError, match=f"{message}.*Use ProxNewton"):
        jp.minimize(loss, penalty, solver=solver)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (SpaRSA, {"rule": "medium"}),
        (SpaRSA, {"memory": 0}),
        (HeavyBall, {"lipschitz": 1.0}),
        (HeavyBall, {"strong_convexity": 0.0, "lipschitz": 1.0}),
        (FISTA, {"strong_convexity": 2.0, "lipschitz": 1.0}),
        (FISTA, {"strong_convexity": -1.0}),
        (FISTA, {"lipschitz": [1.0, 2.0]}),
        (Continuation, {"factor": 1.0}),
        (ShrinkNewton, {"subsample": 0}),
        (CoordinateDescent, {"accelerate": True, "order": "cyclic"}),
    ],
)
def test_a_bad_option_is_named(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(**options)


def test_bounds_that_are_wrong_give_honest_statuses():
    def status(low, high):
        solver = HeavyBall(strong_convexity=low, lipschitz=high)
        return jp.minimize(Squared(np.diag([1.0, 9.0]), [1, 1]), L1(0.1), solver=solver).status

    found = jax.vmap(status)(np.array([0.5, 0.5, 2.0]), np.array([40.5, 1.0, 1.0]))
    assert found.tolist() == [jp.Status.CONVERGED, jp.Status.NON_FINITE, jp.Status.INVALID_INPUT]


def test_a_solver_pickled_before_it_had_an_option_still_works():
    stored = (
        b"\x80\x02cjaxprox.solvers._fista\nFISTA\n)\x81}(X\n\x00\x00\x00accelerate\x89"
        b"X\x07\x00\x00\x00restart\x88ub."
    )
    assert jax.tree.structure(pickle.loads(stored)) == jax.tree.structure(FISTA(accelerate=False))


def test_coordinate_descent_on_long_dense_columns():
    X, y = sample(5000, 3)
    solution = jp.minimize(Squared(X, y), solver=CoordinateDescent(order="cyclic"))
    assert_allclose(solution.x, np.linalg.lstsq(X, y)[0], rtol=1e-4)
