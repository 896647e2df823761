"""Every solver against every kind of loss, matrix and penalty, in both precisions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.contract import check, problem
from tests.reference import (
    SOLVERS,
    each_dtype,
    each_solver,
    mean_loss,
    name_of,
    solve,
)

# loss, matrix, shape of X, targets, penalty, intercept
SEPARABLE = [
    ("Squared", "dense", (40, 300), (), "L1", True),
    ("Squared", "operator", (40, 12), (), "Box", False),
    ("Squared", "dense", (40, 12), (3,), "RowL2", True),
    ("Logistic", "sparse", (40, 300), (), "ElasticNet", True),
    ("Logistic", "dense", (60, 150), (), "GroupL2", False),
    ("Logistic", "dense", (80, 6), (), "None", True),
    ("Multinomial", "sparse", (60, 12), (3,), "L1", True),
    ("Poisson", "sparse", (60, 12), (), "WeightedL1", True),
    ("Huber", "sparse", (40, 150), (), "SparseGroup", True),
    ("Huber", "dense", (40, 12), (), "NonnegativeL1", False),
    ("SquaredHinge", "dense", (30, 400), (), "SquaredL2", True),
]
OTHERS = [
    ("Logistic", "dense", (60, 12), (), "TreeNorm", True),
    ("Squared", "sparse", (40, 12), (), "GroupLinf", False),
    ("Multinomial", "dense", (60, 8), (3,), "Nuclear", False),
    ("Squared", "dense", (40, 12), (), "Simplex", False),
    ("SquaredHinge", "operator", (40, 12), (), "L1Ball", True),
    ("Poisson", "dense", (40, 12), (), "L2Ball", False),
    ("Huber", "dense", (40, 12), (), "Custom", True),
]


@each_dtype
@each_solver
@pytest.mark.parametrize("case", SEPARABLE + OTHERS, ids=lambda c: f"{c[0]}-{c[1]}-{c[4]}")
@pytest.mark.sampled(8)
def test_linear_models(case, solver, dtype):
    make_loss, penalty, optimum = problem(*case)
    if case in OTHERS and isinstance(solver, jp.solvers.FaRSA):
        with pytest.raises(TypeError, match="Use ProxNewton"):
            jp.minimize(make_loss(dtype), penalty, solver=solver)
        return
    solution = check(make_loss(dtype), penalty, optimum, solver, dtype)
    assert np.isnan(solution.gap) == (case[4] == "Custom")
    if case[4] not in ("None", "WeightedL1", "Custom") and dtype == np.float64:
        assert solution.gap <= 1e-6 * abs(optimum)


def two_part_loss(x, A, B, y):
    return jnp.mean(jax.nn.softplus(-y * (A @ x["sparse"] + B @ x["grouped"].ravel() + x["free"])))


@each_dtype
@each_solver
@pytest.mark.sampled(2)
def test_a_callable_on_a_pytree(solver, dtype):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(60, 5)), rng.normal(size=(60, 6))
    y = np.sign(A[:, 0] + B[:, 0] + rng.normal(size=60))
    a, b = cp.Variable(5), cp.Variable((3, 2))
    z = A @ a + B @ cp.vec(b, "C") + cp.Variable()
    optimum = solve(mean_loss("Logistic", z, y) + 0.05 * (cp.norm1(a) + cp.mixed_norm(b, 2, 1)))
    x0 = {"sparse": np.ones(5, dtype), "grouped": np.zeros((3, 2), dtype), "free": dtype(0)}
    penalty = {
        "sparse": jp.penalties.L1(0.05),
        "grouped": jp.penalties.GroupL2(0.05, None),
        "free": None,
    }
    args = tuple(array.astype(dtype) for array in (A, B, y))
    solution = check(two_part_loss, penalty, optimum, solver, dtype, x0, args)
    assert np.isnan(solution.gap)
    np.testing.assert_array_equal(solution.x["sparse"] == 0, abs(a.value) < 1e-6)


@each_solver
def test_complex_data(solver):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(15, 20, 2)) @ [1, 1j], rng.normal(size=(15, 2)) @ [1, 1j]
    v = cp.Variable(20, complex=True)
    optimum = solve(cp.sum_squares(X @ v - y) / 30 + 0.2 * cp.norm1(v))
    check(jp.losses.Squared(X, y), jp.penalties.L1(0.2), optimum, solver, np.float64)


VARIANTS = {
    "ISTA": jp.solvers.FISTA(accelerate=False),
    "no-restart": jp.solvers.FISTA(restart=False),
    "cyclic-armijo": jp.solvers.LHAC(order="cyclic", search="armijo", memory=3),
    "greedy": jp.solvers.LHAC(working_set="greedy", key=jax.random.key(1)),
    "no-gram": jp.solvers.FaRSA(gram=False),
}


@pytest.mark.parametrize("solver", VARIANTS.values(), ids=VARIANTS)
def test_variants(solver):
    make_loss, penalty, optimum = problem(*SEPARABLE[0])
    check(make_loss(np.float64), penalty, optimum, solver, np.float64)


@pytest.mark.usefixtures("without_engine")
@pytest.mark.parametrize("solver", SOLVERS[:3], ids=name_of)
@pytest.mark.parametrize("case", [SEPARABLE[0], SEPARABLE[3]], ids=["dense", "sparse"])
def test_the_kernels_of_accelerators(case, solver):
    make_loss, penalty, optimum = problem(*case)
    check(make_loss(np.float64), penalty, optimum, solver, np.float64)


@each_solver
def test_init_and_step_by_hand(solver):
    make_loss, penalty, optimum = problem(*SEPARABLE[9])
    task = jp.Problem(make_loss(np.float64), penalty)

    @jax.jit
    def run(task, x0):
        def advance(state, _):
            return solver.step(task, state), task(state.x)

        return jax.lax.scan(advance, solver.init(task, x0), length=150)[1]

    values = run(task, -np.ones(12))  # infeasible, so it is projected
    assert np.isfinite(values).all() and abs(values[-1] - optimum) < 1e-7
