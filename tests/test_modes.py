"""JAX's checking modes change no answer, and raise nothing from inside the library.

Promotion is refused while tracing, so the grids only trace. `--exhaustive` runs all of them.
"""

import contextlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import penalties, prox, solvers
from jaxprox.quadratic import CompactLBFGS, Gram
from tests.reference import (
    SOLVERS,
    TOOLKIT,
    VECTOR_PENALTIES,
    build,
    hessian_at,
    lasso_optimum,
    name_of,
    penalty_pair,
    sample,
    targets,
)

PRECISIONS = {"default": (False, np.float32), "float32": (True, np.float32)}
PRECISIONS["float64"] = True, np.float64


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(params=PRECISIONS)
def real(request):
    """The type of the data, with the strict modes on and `jax_enable_x64` on or off."""
    x64, dtype = PRECISIONS[request.param]
    with jax.enable_x64(x64), strictly():
        yield dtype


def penalty_of(kind, shape):
    if kind in ("MCP", "SCAD"):
        return getattr(penalties, kind)(0.1, weights=np.linspace(1, 2, shape[0]))
    if kind == "Bounded":
        return penalties.Bounded(penalties.L1(0.1), upper=np.linspace(1, 2, shape[0]))
    return penalty_pair(kind, cp.Variable(shape), np.random.default_rng(0))[0]


def problem_of(kind, matrix, shape, outputs, penalty, dtype):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=shape) * (rng.random(shape) < 0.3)).astype(dtype)
    y = targets(kind, rng.normal(size=(shape[0], *outputs)), rng)
    if matrix == "sparse":
        X = scipy.sparse.csr_array(X)
    elif matrix == "operator":
        X = jp.linalg.LinearOperator(lambda x, X: X @ x, shape, args=(X,), dtype=dtype)
    loss = build(kind, X, y, sample_weight=rng.random(shape[0]), fit_intercept=True)
    return loss, penalty_of(penalty, (shape[1], *outputs))


# Between them these reach every form of the Hessian.
PROBLEMS = {
    "gram": ("Logistic", "dense", (40, 12), (), "L1"),
    "blocks": ("Squared", "dense", (40, 600), (), "ElasticNet"),
    "sparse-gram": ("Poisson", "sparse", (40, 12), (), "Bounded"),
    "sparse-columns": ("Huber", "sparse", (40, 300), (), "WeightedL1"),
    "groups": ("SquaredHinge", "dense", (40, 600), (), "SparseGroup"),
    "classes": ("Multinomial", "sparse", (40, 12), (3,), "L1"),
    "targets": ("Squared", "dense", (40, 12), (3,), "MCP"),
    "survival": ("Cox", "sparse", (40, 12), (), "L1"),
    "amounts": ("Tweedie", "dense", (40, 12), (), "L1"),
    "quantile": ("Quantile", "dense", (40, 12), (), "L1"),
    "tree": ("Squared", "operator", (40, 12), (), "TreeNorm"),
    "ball": ("Squared", "dense", (40, 12), (), "L1Ball"),
}
EVERY_SOLVER = [
    *SOLVERS,
    *TOOLKIT,
    solvers.FrankWolfe(),
    solvers.FISTA(strong_convexity=0.1, lipschitz=9.0),
    solvers.HeavyBall(strong_convexity=0.1, lipschitz=9.0),
    solvers.LHAC(order="cyclic", search="armijo", working_set="greedy"),
    solvers.CoordinateDescent(accelerate=True),
    solvers.CoordinateDescent(order="lipschitz"),
    solvers.ShrinkNewton(subsample=0.5),
    solvers.SpaRSA(rule="alternate"),
    solvers.NonlinearCG(formula="fletcher-reeves"),
]


def takes(solver, case):
    match name_of(solver):
        case "FrankWolfe":
            return case == "ball"
        case "FaRSA" | "CoordinateDescent" | "ShrinkNewton":
            return case not in ("tree", "ball")
        case "NonlinearCG" | "OWLQN" | "OBA":
            return case not in ("tree", "ball", "groups")
        case "InteriorPoint":
            return case not in ("tree", "ball", "groups", "targets")
        case "Continuation":
            return case not in ("ball", "targets")
    return True


@pytest.mark.parametrize(
    "pair",
    [(solver, case) for solver in EVERY_SOLVER for case in PROBLEMS if takes(solver, case)],
    ids=lambda pair: f"{name_of(pair[0])}-{pair[1]}",
)
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.sampled(16)
def test_a_step_of_every_solver(pair, precision):
    (solver, case), (x64, dtype) = pair, PRECISIONS[precision]
    with jax.enable_x64(x64), strictly():
        problem = jp.Problem(*problem_of(*PROBLEMS[case], dtype))
        x = jax.eval_shape(lambda task: solver.step(task, solver.init(task)).x, problem)
    assert x.dtype == dtype


def solved(loss, penalty):
    return jp.minimize(loss, penalty, history=True).x


def at_strength(loss, penalty):
    return lambda strength: jp.minimize(loss, penalty._with_strength(strength)).x


DRIVERS = {
    "minimize": solved,
    "path": lambda *problem: jp.path(*problem, num_strengths=3).x,
    "cross_validate": lambda *problem: jp.cross_validate(*problem, folds=2, num_strengths=3).scores,
    "vmap": lambda *problem: jax.vmap(at_strength(*problem))(jnp.array([0.1, 0.2])),
    "grad": lambda *problem: (
        jax.grad(lambda loss: solved(loss, problem[1]).sum(), allow_int=True)(
            problem[0]
        ).sample_weight
    ),
    "jvp": lambda *problem: jax.jvp(at_strength(*problem), (0.1,), (1.0,))[1],
}


@pytest.mark.parametrize("case", [case for case in PROBLEMS if case != "ball"])
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.sampled(13)
def test_every_way_to_solve(driver, case, real):
    problem = problem_of(*PROBLEMS[case], real)
    assert jax.eval_shape(DRIVERS[driver], *problem).dtype == real


PENALTIES = [*VECTOR_PENALTIES, "RowL2", "TotalVariation", "Nuclear", "MCP", "SCAD"]
ONLY_REAL = {"NonnegativeL1", "Box", "Bounded", "Simplex", "TotalVariation", "MCP", "SCAD"}
ONLY_REAL |= {kind for kind in VECTOR_PENALTIES if kind.startswith(("Positive", "Boxed"))}


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        (kind, form)
        for kind in PENALTIES
        for form in ("vector", "matrix", "complex")
        if (form != "complex" or kind not in ONLY_REAL) and (kind, form) != ("Nuclear", "vector")
    ],
)
@pytest.mark.sampled(3)
def test_every_penalty(kind, form, real):
    shape = (9,) if form == "vector" else (9, 2)
    penalty = penalty_of(kind, shape)
    x = np.ones(shape, np.result_type(real, np.complex64) if form == "complex" else real)

    def everything(penalty, x):
        def size(penalty, x):
            return penalty(penalty.prox(x, 0.5))

        numbers = [size(penalty, x)]
        if isinstance(penalty, penalties.Norm):
            numbers += [penalty.dual_norm(x), penalty._lambda_max(x)]
        if kind not in ("MCP", "SCAD"):
            numbers += [penalty._dual_scale(x), penalty._conjugate(x)]
        batch = jax.vmap(penalty.prox)(jnp.stack([x] * 40))
        return numbers, [batch, jax.grad(size, 1)(penalty, x)], penalty._separable(x)

    numbers, arrays, _ = jax.eval_shape(everything, penalty, x)
    assert all(number.dtype == real and number.shape == () for number in numbers)
    assert all(array.dtype == x.dtype for array in arrays)


@pytest.mark.parametrize("kind", [*VECTOR_PENALTIES, "MCP"])
@pytest.mark.parametrize("other", [np.float64, np.complex64])
@pytest.mark.sampled(2)
def test_leaves_of_several_types(kind, other):
    penalty = penalty_of(kind, (9,))
    x = {"a": np.ones(4, np.float32), "b": np.ones(5, np.float64 if kind in ONLY_REAL else other)}

    def everything(x):
        norm = penalty.dual_norm(x) if isinstance(penalty, penalties.Norm) else None
        return penalty.prox(x), penalty(x), norm, penalty._separable(x)

    with jax.enable_x64(True), strictly():
        shrunk, value, *_ = jax.eval_shape(everything, x)
    assert all(shrunk[name].dtype == x[name].dtype for name in x)
    assert value.dtype == np.finfo(x["b"].dtype).dtype


def test_parameters_of_the_elementwise_operators_broadcast(real):
    x, t = np.array([[3.0, -0.5], [-2.0, 9.0]], real), np.array([1.0, 2.0])
    soft = [[2, 0], [-1, 7]]
    assert_allclose(prox.l1(x, t), soft)
    assert_allclose(prox.l1(1j * x, t), 1j * np.array(soft), rtol=1e-6)
    assert_allclose(prox.elastic_net(x, t, t), soft / (1 + t), rtol=1e-6)
    assert_allclose(prox.box(x, -t, t), [[1, -0.5], [-1, 2]])
    assert_allclose(jax.jit(prox.box)(x, -t, x * x), [[3, -0.5], [-1, 9]])
    assert_allclose(jax.jit(prox.mcp)(x, t, t + 2), [[3, 0], [-1.5, 9]], rtol=1e-6)
    assert_allclose(jax.jit(prox.bi_simplex)(x, x > 0), [[0, 0], [-1, 1]])


def test_matrices_take_operands_of_other_types(real):
    X = np.array([[1.0, 0.0], [2.0, 3.0]], real)
    sparse = jp.linalg.SparseMatrix(scipy.sparse.csr_array(X))
    for operand in (np.array([1, 2]), np.array([1.0, 2.0]), np.array([[1j], [2.0]])):
        assert_allclose(sparse.matvec(operand), X @ operand)
        assert_allclose(sparse.rmatvec(operand), X.T @ operand)


def test_quadratic_models(real):
    loss, _ = problem_of(*PROBLEMS["sparse-gram"], real)

    def products(loss, x):
        lbfgs = CompactLBFGS.identity(x.size, dtype=real).update(x, x)
        models = hessian_at(loss, x), Gram(jnp.diag(x), x.size), lbfgs
        return [part for model in models for part in (model.matvec(x), model.diagonal())]

    assert {part.dtype.type for part in jax.eval_shape(products, loss, np.ones(12, real))} == {real}


def test_a_log_determinant(real):
    S = np.array([[6, 2], [2, 1]], real)
    fit = jax.eval_shape(lambda S: jp.models.covariance.graphical_lasso(S, 0.1), S)
    assert {leaf.dtype.type for leaf in jax.tree.leaves(fit) if leaf.ndim == 2} == {real}


@pytest.mark.parametrize(
    ("container", "dtype"), [(np.asarray, np.float64), (scipy.sparse.csr_array, np.float32)]
)
def test_a_strict_solve_finds_the_optimum(container, dtype):
    X, y = sample(30, 8)
    with jax.enable_x64(dtype == np.float64), strictly():
        solution = jp.minimize(
            jp.losses.Squared(container(X), y, fit_intercept=True), penalties.L1(0.1)
        )
    assert solution.converged and solution.x.dtype == dtype
    assert_allclose(solution.value, lasso_optimum(X, y, 0.1, intercept=True), rtol=1e-4)


@contextlib.contextmanager
def debugging():
    with jax.debug_nans(True), jax.debug_infs(True):
        yield


# The weights of WeightedL1 hold an infinity of the user's own.
@pytest.mark.parametrize("kind", [kind for kind in PENALTIES if kind != "WeightedL1"])
def test_eager_penalties_make_no_nan_or_infinity_on_the_way(kind):
    penalty = penalty_of(kind, (9, 2))

    def numbers(x):
        shrunk = penalty.prox(x, 2.0)
        results = [shrunk, penalty(shrunk), jax.grad(lambda x: penalty.prox(x).sum())(x)]
        if isinstance(penalty, penalties.Norm):
            results.append(penalty.dual_norm(x))
        return results

    # Zeros and ties, in columns that sum to zero as the dual norm of total variation needs.
    for x in (jnp.zeros((9, 2)), jnp.array([[0.0, 0.0], [1.0, 1.0], [-1.0, -1.0]] * 3)):
        with debugging():
            checked = numbers(x)
        for actual, expected in zip(checked, numbers(x), strict=True):
            np.testing.assert_array_equal(actual, expected)


def test_eager_projections_make_no_infinity_on_the_way():
    with debugging():
        assert prox.box([-1.0, 2.0], 0.0).tolist() == [0, 2]
        assert prox.bi_simplex([2.0, -1.0, 1.0], [True, False, False]).tolist() == [1, -1, 0]


@pytest.mark.parametrize("solver", [*SOLVERS, *TOOLKIT, solvers.FrankWolfe()], ids=name_of)
@pytest.mark.sampled(4)
def test_steps_by_hand_make_no_nan_or_infinity(solver):
    """The start has no gradient, and the steps go on at the optimum, so both divide zeros."""
    target = np.array([3.0, 0.5])
    loss = jp.losses.Squared(np.eye(2), target)
    if not isinstance(solver, solvers.CoordinateDescent):
        loss = lambda x: jnp.sum((x - target) ** 2) / 4  # noqa: E731
    on_ball = isinstance(solver, solvers.FrankWolfe)
    with debugging():
        problem = jp.Problem(loss, penalties.L1Ball(2.0) if on_ball else penalties.L1(0.5))
        state = solver.init(problem, target)
        for _ in range(60):
            state = solver.step(problem, state)
    assert_allclose(state.x, [2, 0], atol=1e-5)
